import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jswyft as js
from jswyft.priors import Ellipsoid
from tests.cache.helpers import assert_follows

WHOLE = js.Region({"a": js.Uniform(0, 1), "b": js.Normal(0, 1)})
SPLIT = WHOLE.restrict({"a": [(0.1, 0.3), (0.6, 0.7)], "b": (0, np.inf)})
INTERVALS = st.lists(
    st.lists(st.integers(-30, 30), min_size=2, max_size=2, unique=True).map(sorted), min_size=1
).map(lambda ends: np.array(ends) / 10)


def test_a_union_of_intervals_has_its_mass_and_its_draws():
    theta = SPLIT.sample(jax.random.key(0), 4000)
    assert SPLIT.mass == pytest.approx(0.15)
    assert SPLIT.contains(theta).all()
    assert_follows(theta["a"], lambda a: np.interp(a, [0.1, 0.3, 0.6, 0.7], [0, 2 / 3, 2 / 3, 1]))
    assert_follows(theta["b"], stats.halfnorm.cdf)
    assert SPLIT.contains({"a": [0.2, 0.5, 0.2], "b": [1, 1, -1]}).tolist() == [True, False, False]


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(INTERVALS, INTERVALS)
def test_restricting_twice_is_the_intersection(first, second):
    b = np.arange(-30, 30) / 10 + 0.05
    inside = np.all([((i[:, :1] < b) & (b < i[:, 1:])).any(axis=0) for i in (first, second)], 0)
    if not inside.any():
        with pytest.raises(js.JswyftError, match="empty"):
            WHOLE.restrict({"b": first}).restrict({"b": second})
        return
    region = WHOLE.restrict({"b": first}).restrict({"b": second})
    assert region == WHOLE.restrict({"b": second}).restrict({"b": first})
    assert region.contains({"a": 0.5, "b": b}).tolist() == inside.tolist()
    cells = stats.norm.cdf(b + 0.05) - stats.norm.cdf(b - 0.05)
    assert region.mass == pytest.approx(cells[inside].sum())


def test_the_chart_closes_gaps_and_can_be_undone():
    theta, transform = SPLIT.draw_matrix(np.random.default_rng(0), 4000), SPLIT.transform()
    s = transform.encode(theta)
    assert_follows(s[:, 0], stats.uniform(-math.sqrt(3), math.sqrt(12)).cdf)
    np.testing.assert_allclose(transform.decode(s), theta, atol=1e-12)


def test_an_ellipsoid_that_is_a_tiny_part_of_its_box_is_sampled_evenly():
    factor = 0.3 * np.linalg.cholesky(0.998 + 0.002 * np.eye(8))
    ellipsoid = Ellipsoid(range(8), np.zeros(8), factor)
    region = js.Region({"z": js.Uniform(np.full(8, -0.3), 0.3)}).within(ellipsoid)
    exact = math.pi**4 / 24 * np.linalg.det(factor) / 0.6**8
    assert exact < 1e-8
    assert region.mass == pytest.approx(exact, rel=0.02)
    assert region.acceptance > 0.1
    u = np.linalg.solve(factor, np.transpose(region.sample(jax.random.key(0), 4000)["z"]))
    assert_follows(np.linalg.norm(u, axis=0), lambda r: np.minimum(r, 1) ** 8)


def test_an_ellipsoid_keeps_the_shape_of_a_normal_prior():
    disc = Ellipsoid((0, 1), np.zeros(2), 1.5 * np.eye(2))
    region = js.Region({"z": js.Normal(np.zeros(2), 1)}).within(disc)
    inside = stats.chi2.cdf(1.5**2, 2)
    assert region.mass == pytest.approx(inside, rel=0.02)
    squares = (region.draw_matrix(np.random.default_rng(0), 4000) ** 2).sum(axis=1)
    assert_follows(squares, lambda x: stats.chi2.cdf(x, 2) / inside)


@pytest.mark.parametrize(
    ("intervals", "message"),
    [
        ({"c": (0, 1)}, "not a parameter"),
        ({"a": (0.5, 0.2)}, "reversed"),
        ({"a": (2, 3)}, "empty"),
        ({"a": (0, np.nan)}, "low, high"),
    ],
)
def test_wrong_intervals_are_refused(intervals, message):
    with pytest.raises(js.JswyftError, match=message):
        WHOLE.restrict(intervals)
