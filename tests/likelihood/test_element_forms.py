"""Point masses and hard ends of the data, against distributions that are known to have them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jswyft.likelihood import autoregressive, element_forms
from jswyft.likelihood.autoregressive_fit import Layout, _start
from jswyft.likelihood.element_forms import NO_ATOM, form_of
from jswyft.likelihood.learner import Pairs

N = 8000
RNG = np.random.default_rng(0)
NORMAL, IS_ZERO = RNG.normal(size=N), RNG.random(N) < 0.3


def form(x, terms=None):
    terms = np.ones((N, 1)) if terms is None else terms
    return form_of(np.float32(x).astype(float)[:, None], terms, is_integer=False)


@pytest.mark.parametrize(
    ("x", "masses"),
    [
        (NORMAL, {}),
        (NORMAL.round(1), {}),
        (np.where(IS_ZERO, 0, NORMAL), {0: 0.3}),
        (np.where(IS_ZERO, 0, np.exp(NORMAL)), {0: 0.3}),
        (NORMAL.clip(-1, 0.5), {0.5: stats.norm.sf(0.5), -1: stats.norm.cdf(-1)}),
    ],
)
def test_values_that_recur_get_their_mass_but_rounded_ones_do_not(x, masses):
    values, odds = form(x).atoms
    shares = np.exp(odds) / (1 + np.exp(odds).sum())
    found = dict(zip(values[odds > NO_ATOM], shares[odds > NO_ATOM], strict=True))
    assert found == pytest.approx(masses, abs=4 * 0.5 / N**0.5)


def test_shares_get_both_ends_and_a_deadline_gets_one():
    shares, times = form(RNG.beta(0.7, 0.5, N)), form(np.minimum(NORMAL, -0.5))
    assert (shares.scaling[0], shares.upper[0]) == pytest.approx((0, 1), abs=1e-4)
    assert times.scaling[0] == pytest.approx(-0.5, abs=5e-3) and not times.upper.any()


def test_the_ends_of_a_prior_are_not_taken_for_ends_of_the_noise():
    theta = RNG.uniform(-1, 1, N)
    found = form(theta + 1e-4 * NORMAL, np.column_stack([np.ones(N), theta]))
    assert abs(found.scaling[0]) < 0.1 and not found.upper.any()


@pytest.mark.parametrize("upper", [None, (0.0, 0.0), (3.0, 1e-3)])
def test_a_stretch_has_its_inverse_and_its_slope_also_beyond_the_ends(upper):
    x = np.array([-5, 1 - 1e-6, 1, 1 + 1e-4, 2, 3 - 1e-4, 3.01, 9])
    scale = 1.0, 1e-5, upper
    y = element_forms.stretched(x, *scale)
    np.testing.assert_allclose(element_forms.unstretched(y, *scale), x, rtol=1e-9)
    in_float32 = element_forms.unstretched(jnp.float32(y), *scale, jnp)
    np.testing.assert_allclose(in_float32, x, rtol=1e-5)
    slope = (element_forms.stretched(x + 1e-9, *scale) - y) / 1e-9
    np.testing.assert_allclose(np.exp(element_forms.log_stretch(x, *scale)), slope, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("iid", [True, False])
def test_masses_and_density_sum_to_one_and_are_what_is_drawn(iid):
    rng = np.random.default_rng(1)
    x = np.float32(np.where(IS_ZERO, 0, rng.beta(0.8, 0.8, N)))[:, None]
    model = _start(rng, Pairs(NORMAL[:, None], x, 10), 1, Layout(), 2).replace(iid=iid)
    edges = 1 / (1 + np.exp(-np.linspace(-12, 12, 2001)))
    points = np.append(0, (edges[1:] + edges[:-1]) / 2)[:, None]
    found = np.exp(
        jax.jit(jax.vmap(jax.device_put(model).log_prob, (0, None)))(points, np.zeros(1))
    )
    masses = np.append(found[0], found[1:] * np.diff(edges))
    assert masses[0] == pytest.approx(0.3, abs=0.02) and masses.sum() == pytest.approx(1, abs=0.01)
    made = np.asarray(autoregressive.sample(model, np.zeros(2, "u4"), np.zeros((N, 1))))[:, 0]
    below = np.searchsorted(np.sort(made), edges) / N
    assert np.abs(below - np.cumsum(masses)).max() < 0.01 + 2 / N**0.5  # Kolmogorov's test
