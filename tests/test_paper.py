"""What goes into a paper: the table, the names in exported files, and a corner plot."""

import itertools
import re
from types import SimpleNamespace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser
from scipy import stats

import jswyft as js
from jswyft.plot.densities import tabulate
from jswyft.posterior import latex

KEY = jax.random.key(0)
LEVELS = np.array([latex._TAIL, *latex._BULK, 1 - latex._TAIL])
ODD = ("chain", "draw", "[Fe/H]_%", "M*", "M!", "θ#~^&")


@pytest.fixture(scope="module")
def odd():
    """Each parameter is measured with an error of 500. Two lie at an edge of the prior."""
    rng = np.random.default_rng(0)
    theta = rng.uniform(10_000, 20_000, (4000, len(ODD)))
    prior = dict.fromkeys(ODD, js.Uniform(10_000, 20_000))
    output, x = theta + rng.normal(0, 500, theta.shape), [10e3, 20e3, 15e3, 15e3, 15e3, 15e3]
    linear_start = js.Settings(steps=5, steer=False)
    options = {"marginals": [ODD], "settings": linear_start, "progress": False}
    return js.fit(KEY, prior, dict(zip(ODD, theta.T, strict=True)), output, x, **options)


@pytest.mark.parametrize(
    ("median", "below", "above", "text"),
    [
        (0.123456, 0.0101, 0.0099, "0.1235^{+0.0099}_{-0.0101}"),
        (-0.0001, 0.0996, 0.0998, r"0.00 \pm 0.10"),
        (14321.0, 567.0, 1234.0, "14320^{+1230}_{-570}"),
        (0.00035, 0.00034, 0.11871, "0.00035^{+0.119}_{-0.00034}"),
        (1126259462.4, 0.02, 0.02, r"1126259462.400 \pm 0.020"),
        (3.217e-21, 4.4e-23, 4.4e-23, r"(3.217 \pm 0.044) \times 10^{-21}"),
        (1.5e14, 2e13, 3e13, r"(1.50^{+0.30}_{-0.20}) \times 10^{14}"),
    ],
)
def test_the_errors_set_the_digits(median, below, above, text):
    assert latex._estimate(median, median - below, median + above, discrete=False) == text


@pytest.mark.parametrize(
    ("exact", "edges", "log", "text"),
    [
        (stats.halfnorm(), (0, np.inf), False, r"$< 2.0$ (95\%)"),
        (stats.beta(30, 1), (0, 1), False, r"$> 0.905$ (95\%)"),
        (stats.loguniform(1e-9, 1e-5), (1e-9, 1), True, r"$< 6.3 \times 10^{-6}$ (95\%)"),
        (stats.uniform(), (0, 1), False, "unconstrained"),
        (stats.truncnorm(-2.5, 9), (-2.5, 9), False, None),
        (stats.gamma(2), (0, np.inf), False, None),
    ],
)
def test_a_marginal_that_presses_on_an_edge_gets_a_limit(exact, edges, log, text):
    assert latex._limit(exact.ppf(LEVELS), edges, log) == text


@pytest.mark.slow
def test_the_table_has_limits_labels_and_escaped_names(odd):
    rows = js.export.to_latex(odd, labels={"M*": r"M_\star"}).splitlines()[4:-2]
    titles, cells = zip(*(row.split(" & ") for row in rows), strict=True)
    escaped = r"$\theta$\#\textasciitilde{}\textasciicircum{}\&"
    assert titles == ("chain", "draw", r"{}[Fe/H]\_\%", r"$M_\star$", "M!", escaped)
    assert [cell[:2] for cell in cells[:3]] == ["$<", "$>", "$1"]
    first = [float(re.search(r"\d+", cell)[0]) for cell in cells]
    np.testing.assert_allclose(first, [10_980, 19_020, *[15_000] * 4], atol=250)
    with pytest.raises(js.JswyftError, match="Did you mean 'chain'"):
        js.export.to_latex(odd, labels={"chains": "c"})


@pytest.mark.slow
def test_every_name_survives_in_arviz_and_in_getdists_files(odd, tmp_path):
    import getdist

    variables = js.export.to_arviz(KEY, odd, 500).posterior.data_vars
    assert list(variables) == ["chain_", "draw_", "[Fe\N{DIVISION SLASH}H]_%", *ODD[3:]]
    assert float(variables["chain_"].mean()) < 11_000 < float(variables["draw_"].mean())
    samples = js.export.to_getdist(KEY, odd, 500, labels={"draw": r"$a\!b\#$"})
    samples.saveAsText(str(tmp_path / "chain"))
    again = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    written, read = ([(p.name, p.label) for p in s.paramNames.names] for s in (samples, again))
    assert written == read
    assert len({name for name, _ in read}) == len({label for _, label in read}) == len(ODD)
    np.testing.assert_array_equal(again.samples, samples.samples)
    for _, label in read:
        MathTextParser("path").parse(f"${label}$")


@pytest.mark.parametrize("ends", [(12_900, 16_100), (-0.00042, 0.00011), (1e9, 1e9 + 0.013)])
@pytest.mark.parametrize("inches", [1.2, 4])
def test_tick_labels_never_collide(ends, inches):
    figure, panel = plt.subplots(figsize=(inches, 1))
    panel.set_xlim(ends)
    js.plot.canvas.name_axis(panel.xaxis, js.Region({"a": js.Normal(0, 1)}).columns, "a", {})
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in panel.get_xticklabels()]
    plt.close(figure)
    assert len(boxes) >= (3 if inches > 2 else 1)
    assert all(left.x1 + 2 < right.x0 for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize("n", [2000, 50_000])
def test_the_contours_of_draws_are_single_smooth_curves_of_the_right_size(n):
    from contourpy import contour_generator

    u, v = np.random.default_rng(0).normal(size=(2, n))
    draws = SimpleNamespace(a=u, b=0.8 * u + 0.6 * v)
    columns = js.Region({"a": js.Normal(0, 1), "b": js.Normal(0, 1)}).columns
    grid, levels = tabulate(vars(draws), columns, ["a", "b"]), np.array([0.997, 0.95, 0.68])
    lines = contour_generator(*grid.centres, grid.density.T).lines
    for height, radius in zip(grid.thresholds(levels), stats.chi(2).ppf(levels), strict=True):
        (curve,) = lines(height)
        found = np.hypot(curve[:, 0], (curve[:, 1] - 0.8 * curve[:, 0]) / 0.6)
        np.testing.assert_allclose(found, radius, rtol=0.12)
