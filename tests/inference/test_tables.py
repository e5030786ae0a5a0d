"""Posteriors from tables of finished runs, against exact ones."""

import io
import itertools
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks.problems import centres, normal_noise, on_grid
from examples.learner import SyntheticLikelihood
from jswyft.strategies.truncation import Truncation
from tests import exact
from tests.cache.helpers import Counted

KEY = jax.random.key(0)
TIMES, STD = np.linspace(0, 3, 30), 0.01
PRIOR = {"height": js.Uniform(0.5, 2), "rate": js.Uniform(0.3, 1.5)}
GRID = np.array(list(itertools.product(np.linspace(0.5, 2, 8), np.linspace(0.3, 1.5, 8))))


def decay(height, rate):
    return height[..., None] * np.exp(-rate[..., None] * TIMES)


X = decay(np.array(1.2), np.array(0.8)) + STD * np.random.default_rng(0).standard_normal(30)


def posterior_draws(rng, n):
    def log_density(height, rate):
        return -(((X - decay(height, rate)) / STD) ** 2).sum(axis=-1) / 2

    return on_grid(rng, n, log_density, centres(1.16, 1.24, 200), centres(0.76, 0.84, 200))


def fit(points, model=decay, **options):
    theta = dict(zip(PRIOR, points.T, strict=True))
    return js.fit(KEY, PRIOR, theta, model(*points.T), X, noise=normal_noise(STD), **options)


def hypercube(n, low=(0.5, 0.3), high=(2, 1.5)):
    return stats.qmc.scale(stats.qmc.LatinHypercube(2, seed=0).random(n), low, high)


@pytest.mark.slow
@pytest.mark.parametrize(
    "points",
    [
        hypercube(60),
        GRID,
        hypercube(150, low=(0, 0), high=(2.5, 2)),
    ],
    ids=["hypercube", "grid", "wider box"],
)
def test_sixty_runs_of_any_design_give_a_posterior_that_holds_none_of_them(points):
    posterior = fit(points)
    assert exact.error(posterior, posterior_draws) < 0.04
    assert posterior.method.startswith("method: emulator.")
    assert posterior.verdict.ok and posterior.verdict.complete
    assert ("rows lie outside the prior" in posterior.method) == (len(points) == 150)


@pytest.mark.slow
def test_a_table_that_is_sparse_near_the_posterior_says_where_to_run_next():
    """Its rates end at 0.6, and the posterior lies at 0.8."""
    points = hypercube(100, high=(2, 0.6))
    with pytest.warns(js.InferenceWarning, match=r"too sparse.*posterior\.region\.sample"):
        sparse = fit(points)
    assert all(finding.budget is None for finding in sparse.verdict.findings)
    more = sparse.region.columns.pack(jax.device_get(sparse.region.sample(KEY, 40)))
    mended = fit(np.vstack([points, more]))
    assert mended.verdict.ok and exact.error(mended, posterior_draws) < 0.04


@pytest.mark.slow
def test_a_grid_that_misses_a_ripple_between_its_levels_does_not_pass_in_silence():
    """The model is linear in the height, so each run is predicted by those of the same rate."""

    def rippled(height, rate):
        return decay(height, rate + 0.02 * np.sin(15 * rate))

    with pytest.warns(js.InferenceWarning):
        assert not fit(GRID, rippled, settings=js.Settings(steps=200)).verdict.ok


@pytest.mark.slow
def test_heads_on_long_outputs_get_no_full_training_after_a_hopeless_brief_one(monkeypatch):
    efforts, train = [], Truncation.fit

    def counted(self, key, rows, effort=1.0):
        efforts.append(effort)
        return train(self, key, rows, effort)

    monkeypatch.setattr(Truncation, "fit", counted)
    monkeypatch.setattr("jswyft.strategies.table._LONG", len(X) - 1)
    assert exact.error(fit(hypercube(60)), posterior_draws) < 0.04
    assert len(efforts) == 1 and efforts[0] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize("long", [False, True])
def test_heads_that_the_emulator_confirms_go_on_serving_the_whole_prior(monkeypatch, long):
    if long:
        monkeypatch.setattr("jswyft.strategies.table._LONG", 0)
    terminal = io.StringIO()
    monkeypatch.setattr(terminal, "isatty", lambda: True, raising=False)
    monkeypatch.setattr(sys, "stderr", terminal)
    problem, (theta, output), far = exact.GAUSSIAN, exact.table(), np.array([-2.0, 1.5])
    posterior = js.fit(KEY, problem.prior, theta, output, problem.observation, noise=exact.NOISE)
    assert posterior.valid_for(far) and posterior.verdict.complete
    assert (
        exact.error(posterior.given(far), lambda rng, n: exact.posterior_of(far).rvs(n, rng)) < 0.05
    )
    assert "fit: training" in terminal.getvalue()


@pytest.mark.slow
def test_a_stochastic_table_need_not_follow_the_prior():
    """Heads on these rows would be off by 0.3."""
    rng = np.random.default_rng(0)
    points = rng.normal([1.2, -1.2], 1.0, (3000, 2))
    output = points @ exact.MIXING.T + exact.STD * rng.standard_normal((3000, 2))
    problem, theta = exact.GAUSSIAN, dict(zip("ab", points.T, strict=True))
    arguments = KEY, problem.prior, theta, output, problem.observation
    posterior = js.fit(*arguments, learner=SyntheticLikelihood())
    assert exact.error(posterior, problem.exact) < 0.045
    with pytest.warns(js.InferenceWarning, match="the table's own distribution"):
        js.fit(*arguments, settings=js.Settings(steer=False, steps=100))


def test_a_table_in_other_units_than_the_prior_is_refused():
    with pytest.raises(js.JswyftError, match="rules out"):
        fit(1000 * hypercube(100))


@pytest.mark.parametrize(("budget", "used"), [(3000, 1000), (500, 400)])
def test_infer_starts_from_all_rows_of_an_imported_table_that_its_budget_allows(budget, used):
    points = hypercube(1000)
    cache = js.add_samples(
        KEY, None, PRIOR, dict(zip(PRIOR, points.T, strict=True)), decay(*points.T)
    )
    counted = Counted(lambda rng, t: decay(*map(np.array, t.values())), noise=normal_noise(STD))
    _, info = js.step(KEY, js.init(PRIOR, X, cache, budget=budget), counted.simulator)
    assert not counted.calls and 0.9 * used < info.reused <= used
