import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks.problems import normal_noise
from jswyft.diagnostics import LEVELS, ByMarginal, Coverage
from tests import exact

KEY = jax.random.key(1)


def with_width(posterior, factor):
    """The exact posterior of the Gaussian problem, up to 1%, with its width times `factor`.

    Heads with no last layer are the linear-Gaussian fit that training starts from.
    """
    params = jax.tree.map(np.zeros_like, posterior.params)
    networks = tuple(
        n.replace(wiring=n.wiring.replace(std=factor * n.wiring.std)) for n in posterior.networks
    )
    return posterior.replace(params=params, networks=networks)


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1, "calibrated"), (1.4, "conservative"), (0.7, "overconfident")]
)
def test_coverage_is_that_of_a_normal_of_the_given_width(gaussian, factor, verdict):
    posterior = with_width(gaussian.posterior, factor)
    report, _ = js.coverage(KEY, posterior, gaussian.state, gaussian.simulator, n=1000)
    assert set(report.verdicts.values()) == {verdict}
    assert verdict in str(report).splitlines()[-1]
    for names, k in [("a", 1), (("b", "a"), 2)]:
        expected = stats.chi2.cdf(factor**2 * stats.chi2.ppf(report.levels, k), k)
        np.testing.assert_allclose(report.observed[names], expected, atol=4 * 0.5 / 1000**0.5)
    counts = report.histogram("a")
    assert (stats.chisquare(counts).pvalue > 1e-5) == (factor == 1)


@pytest.mark.slow
def test_the_rows_are_new_to_training_and_are_paid_for_once(ring):
    report, state = js.coverage(KEY, ring.posterior, ring.state, ring.simulator)
    done = [np.count_nonzero(s.cache.points()[2]) for s in (ring.state, state)]
    assert done[1] - done[0] == report.n == 500
    again, later = js.coverage(KEY, ring.posterior, state, ring.simulator)
    assert np.count_nonzero(later.cache.points()[2]) == done[1]
    np.testing.assert_array_equal(again.observed["a", "b"], report.observed["a", "b"])
    for observed in report.observed.values():
        np.testing.assert_allclose(observed, report.levels, atol=4 * 0.5 / 500**0.5)
    first, later = ring.posterior.params
    narrow = first | {"heads": js.ratio.MixtureDensity().widened(first["heads"], -1.0)}
    posterior = ring.posterior.replace(params=(narrow, later))
    assert js.coverage(KEY, posterior, state, ring.simulator)[0].verdicts["c"] == "overconfident"


def test_failed_rows_are_counted_and_left_out(gaussian):
    def flaky(key, theta):
        return jnp.where(jax.random.bernoulli(key, 0.3), jnp.nan, exact.model(key, theta))

    state = js.init(gaussian.prior, gaussian.observation)
    posterior, simulator = with_width(gaussian.posterior, 1), js.Simulator(flaky, normal_noise(0.5))
    report, _ = js.coverage(KEY, posterior, state, simulator, n=1000)
    assert report.n + report.failed == 1000
    assert stats.binomtest(report.failed, 1000, 0.3).pvalue > 1e-5
    assert report.verdict == "calibrated"


@pytest.mark.parametrize(("stretch", "explained"), [(1.0, False), (1.035, True), (1.3, False)])
def test_the_printout_says_why_a_level_outside_its_band_is_still_calibrated(stretch, explained):
    even, columns = (np.arange(500) + 0.5) / 500, js.Region({"a": js.Normal(0, 1)}).columns
    stretched = np.interp(even, [0, 0.68 / stretch**2, 0.9, 1], [0, 0.68, 0.9, 1])
    values = ByMarginal({("a",): stretched}, columns)
    report = Coverage(LEVELS, values, values, n=500, failed=0)
    assert (report.verdict == "calibrated") == (stretch < 1.3)
    assert ("1 time in 20, and 11 levels" in str(report)) == explained
