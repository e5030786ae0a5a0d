import jax
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.cache import Layer, intensity
from tests.cache.helpers import assert_follows, assert_poisson

REGION = js.Region({"a": js.Uniform(0, 2)}).restrict({"a": (0, 1)})
KEYS = jax.random.split(jax.random.key(0), 500)


@jax.jit
@jax.vmap
def sample_and_thin(key):
    points = js.ppp.sample(key, REGION, 40.0, 100)
    return points, js.ppp.thin(key, points, points.theta["a"])


def test_counts_are_poisson_and_points_follow_the_region():
    points, _ = sample_and_thin(KEYS)
    assert not points.overflow.any()
    assert_poisson(np.sum(points.mask, axis=1), 40)
    assert_follows(points.theta["a"][points.mask], stats.uniform.cdf)


def test_thinning_multiplies_the_intensity():
    _, thinned = sample_and_thin(KEYS)
    assert_poisson(np.sum(thinned.mask, axis=1), 20)
    assert_follows(thinned.theta["a"][thinned.mask], np.square)


def test_overflow_is_flagged_as_often_as_it_happens():
    points = jax.vmap(lambda key: js.ppp.sample(key, REGION, 10, 10))(KEYS)
    assert stats.binomtest(int(points.overflow.sum()), 500, stats.poisson.sf(10, 10)).pvalue > 1e-5
    assert points.mask[points.overflow].all()


def test_wrong_arguments_are_refused():
    with pytest.raises(js.JswyftError, match="expected"):
        js.ppp.sample(KEYS[0], REGION, -1, 10)
    with pytest.raises(js.JswyftError, match="PRNG key"):
        js.ppp.sample(0, REGION, 1, 10)
    with pytest.raises(js.JswyftError, match=r"\[0, 1\]"):
        js.ppp.thin(KEYS[0], js.ppp.sample(KEYS[0], REGION, 10, 10), 1.5)


BROAD = js.Region({"a": js.Normal(0, 1), "b": js.Uniform(0, 1)})
NARROW = js.Region({"a": js.Normal(0.5, 0.4), "b": js.Uniform(0, 1)}).restrict({"b": (0, 0.8)})


def narrow_over_broad(theta, narrow, broad):
    """The ratio of the intensities of two requests with these expected counts, at most 1."""
    a, b = np.asarray(theta["a"], float), np.asarray(theta["b"], float)
    ratio = narrow * stats.norm.pdf(a, 0.5, 0.4) * (b <= 0.8) / 0.8 / (broad * stats.norm.pdf(a))
    return np.minimum(ratio, 1)


def thresholds(key, points):
    """The probability from which `thin` keeps each point, by bisection."""
    low, high = np.zeros(len(points.mask)), np.ones(len(points.mask))
    for _ in range(30):
        kept = np.asarray(js.ppp.thin(key, points, middle := (low + high) / 2).mask)
        low, high = np.where(kept, low, middle), np.where(kept, middle, high)
    return high


def test_the_cache_keeps_the_rows_that_thinning_keeps(monkeypatch):
    """The paper's Algorithm 2, by `ppp` and by the cache's heights, from the same uniforms."""
    points = js.ppp.sample(KEYS[0], BROAD, 2000, 2300)
    mask, held, request = np.asarray(points.mask), Layer(NARROW, 800.0), Layer(BROAD, 2000.0)
    theta = np.asarray(BROAD.columns.pack(points.theta), float)
    candidates = theta[mask], 2000 * thresholds(KEYS[1], points)[mask]
    monkeypatch.setattr(intensity, "_candidates", lambda rng, layer: candidates)
    covered = js.ppp.thin(KEYS[1], points, narrow_over_broad(points.theta, 800, 2000)).mask
    assert 500 < covered.sum() < 1000

    new = intensity.new_points(KEYS[2], [held], request)
    np.testing.assert_array_equal(new.theta, theta[mask & ~covered])
    everything = intensity.new_points(KEYS[2], [], request)
    reused, _ = intensity.under(held, everything, above=0)
    np.testing.assert_array_equal(everything.theta[reused], theta[covered])


def test_the_cache_draws_the_process_that_sample_draws():
    """Null: both have Poisson counts of one mean, and the same law of points and heights."""
    points, request = js.ppp.sample(KEYS[0], NARROW, 2000, 2300), Layer(NARROW, 2000.0)
    drawn = intensity.new_points(KEYS[1], [], request)
    assert_poisson([len(drawn), points.mask.sum()], 2000)
    heights = np.exp(intensity.under(request, drawn, above=0)[1])
    ours = points.theta["a"], points.theta["b"], points.height
    for own, theirs in zip(ours, (*drawn.theta.T, heights), strict=True):
        assert stats.ks_2samp(np.asarray(own)[points.mask], theirs).pvalue > 1e-5
