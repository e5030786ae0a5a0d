"""Modes, in the table and from `Marginal.mode`, and edges that the user has set."""

import jax
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.posterior import modes, summary
from jswyft.posterior.tabulated import Tabulated
from tests import exact

TURN = 2 * np.pi


def table(high, *normals, cut=None):
    """The modes and the table of a mixture of (mass, mean, deviation), under a uniform prior."""
    region = js.Region({"<a>": js.Uniform(0, high)})
    transform = region.restrict({"<a>": cut or (0, high)}).transform()
    s = np.linspace(transform.low[0], transform.high[0], 4000)
    theta = transform.decode(s[:, None])[:, 0]
    density = sum(mass * stats.norm.pdf(theta, mean, std) for mass, mean, std in normals) + 1e-200
    cdf = (np.cumsum(density) - density / 2) / density.sum()
    tabulated = Tabulated(s[None], np.log(density)[None], np.log(density)[None], cdf[None])
    found = modes.find(tabulated, transform, 0, summary.LEVELS)
    return found, summary.Report([summary.Line("<a>", found, False)], [])


def assert_normal(mode, mass, mean, std):
    assert mode.mass == pytest.approx(mass, abs=0.003)
    np.testing.assert_allclose(mode.quantiles, stats.norm.ppf(summary.LEVELS, mean, std), atol=0.01)


@pytest.mark.parametrize("cut", [None, [(1, 3), (5, 9)]])
def test_separate_modes_are_listed_with_their_masses(cut):
    (first, second), shown = table(10, (0.3, 2, 0.1), (0.7, 7, 0.3), cut=cut)
    assert_normal(first, 0.7, 7, 0.3)
    assert_normal(second, 0.3, 2, 0.1)
    assert shown.text().splitlines()[1].split()[:5] == ["<a>", "(mode", "1:", "70%)", "7.00"]
    assert "<td>&lt;a&gt; (mode 2: 30%)</td>" in shown.html()


@pytest.mark.parametrize("mean", [0.1, TURN - 0.1])
def test_an_angle_that_wraps_around_is_one_interval(mean):
    (mode,), shown = table(TURN, *[(1, mean + k * TURN, 0.2) for k in (-1, 0, 1)])
    assert_normal(mode, 1, mean, 0.2)
    assert shown.text().endswith("<a> wraps around: read its values modulo 6.283")


def test_what_is_no_turn_or_does_not_reach_the_ends_does_not_wrap():
    for high, inset in ((10, 0), (TURN, 0.8)):
        found, _ = table(high, (0.5, inset, 0.2), (0.5, high - inset, 0.2))
        assert [mode.period for mode in found] == [None, None]


def test_a_shoulder_or_a_speck_is_no_mode(gaussian):
    assert table(10, (0.5, 4, 0.5), (0.5, 5.5, 0.5))[0] == []
    assert table(10, (0.99, 4, 0.5), (0.01, 9, 0.01))[0] == []
    printed = str(gaussian.posterior.replace(method=""))
    first_words = [line.split()[0] for line in printed.splitlines()]
    assert first_words == ["parameter", "a", "b", "also", "verdict:"]
    assert "mode" not in str(gaussian.posterior)


@pytest.mark.slow
def test_the_mode_is_the_peak_of_the_density(curved):
    marginal, grid = curved.posterior["b"], np.linspace(-1, 2, 1024)
    peak = grid[np.argmax(marginal.log_prob(grid))]
    assert abs(peak - marginal.median()) > 0.05  # so that no other middle passes
    assert marginal.mode() == pytest.approx(peak, abs=0.003)


@pytest.mark.slow
def test_the_mode_of_a_pair_is_the_peak_of_their_joint_also_under_jit(curved):
    pair, grid = curved.posterior["b", "a"], np.linspace(-3, 3, 301)
    highest = pair.log_prob(np.stack(np.meshgrid(grid, grid), axis=-1)).max()
    assert pair.log_prob(jax.jit(js.Marginal.mode)(pair)) >= highest - 1e-4


@pytest.mark.parametrize("rounds", [1, pytest.param(None, marks=pytest.mark.slow)])
def test_an_edge_of_the_users_own_region_is_no_doubt_also_after_loading(tmp_path, rounds):
    problem = exact.GAUSSIAN
    region = js.Region(problem.prior).restrict({"a": (0.5, np.inf)})
    arguments = problem.simulator, region, problem.observation
    posterior, _ = js.infer(jax.random.key(0), *arguments, budget=1000, rounds=rounds)
    js.save(tmp_path / "p", posterior)
    assert js.load(tmp_path / "p").doubts() == []
    assert "'a' presses on an edge" in posterior.replace(stated_edges=()).doubts()[0]
