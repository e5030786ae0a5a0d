import jax
import numpy as np
import pytest
from scipy import stats

import jswyft as js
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
