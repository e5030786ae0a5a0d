import dataclasses
import io

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.plot.densities import tabulate
from tests import exact

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _no_global_style_changes():
    plt.switch_backend("agg")
    before = dict(plt.rcParams)
    yield
    for number in plt.get_fignums():
        plt.figure(number).savefig(io.BytesIO(), dpi=30)
    plt.close("all")
    assert dict(plt.rcParams) == before


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_contours_enclose_their_share_of_the_exact_posterior(gaussian):
    figure = js.plot.corner(gaussian.posterior)
    draws = gaussian.exact(np.random.default_rng(0), 20_000)
    contours = figure.axes[1].collections[-1].get_paths()
    shares = [path.contains_points(draws).mean() for path in contours]
    np.testing.assert_allclose(shares, [0.997, 0.95, 0.68], atol=0.04)


def test_a_corner_overlays_posteriors_draws_and_truths(ring):
    reference = dict(zip("abc", ring.exact(np.random.default_rng(0), 5000).T, strict=True))
    sources = {"_first $": ring.posterior, "$x^$": ring.posterior.given([0.58, 0.03, 0.9])}
    labels = {"a": r"$\theta_0$"}
    figure = js.plot.corner(sources, reference=reference, truth={"a": 0.57}, labels=labels)
    assert legend(figure) == ["_first $", "$x^$", "reference"]
    assert [axes.get_xlabel() for axes in figure.axes[-3:]] == [r"$\theta_0$", "b", "c"]
    assert figure.axes[0].lines[-1].get_xdata()[0] == 0.57


def test_a_log_prior_gets_a_log_axis_and_a_density_per_logarithm(gaussian):
    region = js.Region({"$a^$": js.LogNormal(0, 1), "b<i>": js.Normal(0, 1)})
    posterior = dataclasses.replace(gaussian.posterior, region=region, transform=region.transform())
    figure = js.plot.marginals(posterior)
    assert [axes.get_xscale() for axes in figure.axes] == ["log", "linear"]
    grid, truth = tabulate(posterior, region.columns, ["$a^$"]), exact.posterior_of([0.8, -0.4])
    density = stats.norm.pdf(np.log(grid.centres[0]), truth.mean[0], truth.cov[0, 0] ** 0.5)
    np.testing.assert_allclose(grid.density, density, atol=0.1)
    assert "b&lt;i&gt;" in posterior._repr_html_()


def test_the_course_of_an_analysis(ring):
    drawn = ring.state.history[:-1]  # the last entry trains the heads, and runs nothing
    rounds = [f"round {i + 1}" for i in range(len(drawn))]
    figure = js.plot.cache(ring.state.cache)
    assert legend(figure) == rounds
    counts = [len(points.get_offsets()) for points in figure.axes[0].collections]
    assert counts == [info.new for info in drawn]
    assert legend(js.plot.cache(ring.state, "c", by="analysis")) == ["analysis 1"]
    assert [axes.get_xlabel() for axes in js.plot.regions(ring.state).axes] == ["a", "b", "c"]
    last = js.plot.training(ring.state).axes[-1].lines[1].get_ydata()
    np.testing.assert_array_equal(last, ring.state.history[-1].curves.held_out)


def test_coverage_shows_every_marginal(gaussian):
    report, _ = js.coverage(KEY, gaussian.posterior, gaussian.state, gaussian.simulator)
    figure = js.plot.coverage(report)
    assert legend(figure) == ["a", "b", "a, b"]
    shown = figure.axes[0].lines[2].get_ydata()
    np.testing.assert_array_equal(shown, report.observed["a", "b"] - report.levels)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: js.plot.corner(r.state), "must be a posterior"),
        (lambda r: js.plot.corner(r.posterior, truth={"d": 1}), "not a parameter"),
        (lambda r: js.plot.corner(r.posterior, truth={"a": [1, 2]}), "one point"),
        (lambda r: js.plot.corner(r.posterior, levels=[68]), "between 0 and 1"),
        (lambda r: js.plot.cache(js.Cache()), "no simulated row"),
        (lambda r: js.plot.regions(js.init(r.prior, r.observation)), "No round"),
    ],
)
def test_wrong_requests_are_refused(ring, call, message):
    with pytest.raises(js.JswyftError, match=message):
        call(ring)
