import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks import measures
from examples.benchmarks.problems import centres
from tests import exact
from tests.cache.helpers import assert_follows

KEY = jax.random.key(0)


@pytest.mark.parametrize("x", [[0.8, -0.4], [-1.0, 0.5]])
def test_the_ratio_is_that_of_the_conjugate_gaussian(gaussian, x):
    posterior, truth = gaussian.posterior.given(x), exact.posterior_of(x)
    theta = truth.rvs(2000, np.random.default_rng(0))
    log_ratio = truth.logpdf(theta) - stats.norm.logpdf(theta).sum(axis=1)
    # A shift of a fifth of the width gives 0.16, and leaving out the prior more than 0.3.
    assert np.abs(posterior["a", "b"].log_ratio(theta) - log_ratio).mean() < 0.1
    np.testing.assert_array_equal(
        posterior["b", "a"].log_prob(theta[:, ::-1]), posterior["a", "b"].log_prob(theta)
    )


def test_training_finds_a_curved_posterior_and_its_start_does_not(curved):
    def ratio_error(posterior):
        return np.std(posterior["a", "b"].log_ratio(theta) - log_likelihood)

    theta = curved.exact(np.random.default_rng(0), 2000)
    log_likelihood = exact.bend_log_likelihood(curved.observation, *theta.T)
    start = curved.posterior.replace(params=jax.tree.map(np.zeros_like, curved.posterior.params))
    assert ratio_error(curved.posterior) < 0.25 < 0.5 < ratio_error(start)
    assert exact.error(curved.posterior, curved.exact) < 0.05 < exact.error(start, curved.exact) / 2


def test_summaries_are_those_of_the_conjugate_gaussian(gaussian):
    posterior, truth = gaussian.posterior, exact.posterior_of(gaussian.observation)
    a = stats.norm(truth.mean[0], truth.cov[0, 0] ** 0.5)
    found = [posterior.mean()["a"], posterior.std()["a"], *posterior["a"].interval(0.9)]
    np.testing.assert_allclose(found, [a.mean(), a.std(), *a.interval(0.9)], atol=0.1 * a.std())
    assert f"{posterior['a'].median():.2f}" in str(posterior).splitlines()[1]


@pytest.mark.slow
def test_log_prob_integrates_to_one_and_draws_follow_it(ring):
    pair, grid = ring.posterior["a", "b"], centres(0.3, 1, 700)
    mass = np.exp(pair.log_prob(np.stack(np.meshgrid(grid, grid, indexing="ij"), -1))) * 1e-6
    assert mass.sum() == pytest.approx(1, abs=2e-3)
    np.testing.assert_allclose(
        np.exp(ring.posterior["a"].log_prob(grid)), 1e3 * mass.sum(1), atol=0.05
    )
    for n in (4000, 100_000):  # factor by factor, and from a table
        for axis, draws in enumerate(np.transpose(pair.sample(KEY, n))):
            below = np.cumsum(mass.sum(axis=1 - axis))
            assert_follows(draws[:20_000], lambda x, below=below: np.interp(x, grid + 5e-4, below))
    truth = ring.exact(np.random.default_rng(0), 400_000)[:, :2]
    assert measures.error_2d(np.asarray(pair.sample(KEY, 100_000)), truth) < 0.06


def test_outside_the_intervals_there_is_no_mass_and_no_nan(ring):
    value, slope = jax.value_and_grad(ring.posterior["a"].log_prob)(0.01)
    assert (value, slope) == (-np.inf, 0)


@pytest.mark.slow
def test_gradients_match_finite_differences_under_jit_and_vmap(curved):
    def log_ratio(inputs):
        theta, x, params = inputs
        return curved.posterior.replace(params=params).given(x)["a", "b"].log_ratio(theta)

    def along(direction, step):
        return log_ratio(jax.tree.map(lambda a, d: a + step * d, point, direction))

    rng = np.random.default_rng(0)
    point = np.array([0.6, -0.1]), curved.observation, curved.posterior.params
    # Three directions: in θ alone, in the observation alone, and in the weights alone.
    directions = tuple(
        jax.tree.map(lambda a, i=i: np.multiply.outer(np.eye(3)[i], rng.normal(size=a.shape)), part)
        for i, part in enumerate(point)
    )
    with jax.enable_x64():
        both = jax.jit(jax.vmap(jax.value_and_grad(along, 1), (0, None)))
        slope = np.asarray(both(directions, 0.0)[1])
        above, below = (np.asarray(both(directions, step)[0]) for step in (1e-6, -1e-6))
    assert np.abs(slope).min() > 0.01
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-4)


def test_a_posterior_passes_through_jit_and_vmap(curved):
    sample = jax.jit(jax.vmap(lambda p, x: p.given(x)["b"].sample(KEY, 4000), (None, 0)))
    observations, rng = jnp.array([[0.8, -0.4], [0.0, 1.0]]), np.random.default_rng(0)
    means = [exact.bend_posterior_of(x)(rng, 40_000)[:, 1].mean() for x in np.array(observations)]
    np.testing.assert_allclose(sample(curved.posterior, observations).mean(1), means, atol=0.06)


@pytest.mark.parametrize("form", [list, tuple, jnp.array, pd.Series, np.atleast_2d])
def test_an_observation_may_come_in_any_form(gaussian, form):
    given = gaussian.posterior.given(form([0.5, 0.25]))
    np.testing.assert_array_equal(given.observation, np.array([0.5, 0.25]), strict=True)


def test_other_observations_are_valid_only_where_the_region_holds_them(ring):
    assert ring.posterior.valid_for([0.58, 0.025, 0.8])
    assert not ring.posterior.valid_for([0.2, 0.5, 0.8])
    assert "unlike anything" in ring.posterior.given(1000 * ring.observation).doubts()[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p["a", "c"], r"js.fit_marginals\(key, state, simulator, \[\('a', 'c'\)\]\)"),
        (lambda p: p["d"], "not a parameter"),
        (lambda p: p["a", "b"].log_prob(np.zeros(3)), "last axis of length 2"),
        (lambda p: p.given(np.zeros(4)), r"\(4,\).*\(3,\)"),
        (lambda p: p["a"].interval(95), "between 0 and 1"),
        (lambda p: p["a"].sample(0, 10), "PRNG key"),
    ],
)
def test_wrong_requests_are_refused(ring, call, message):
    with pytest.raises(js.JswyftError, match=message):
        call(ring.posterior)


def test_all_methods_and_marginals_share_one_compilation_of_the_first_network(
    gaussian, compilations, monkeypatch
):
    posterior, traced, density = gaussian.posterior, [], js.ratio.Network.density
    posterior["a"].sample(KEY, 11)
    monkeypatch.setattr(js.ratio.Network, "density", lambda *a: traced.append(a) or density(*a))
    with compilations() as compiled:
        single = posterior["b"]
        single.sample(KEY, 13), single.log_prob(np.zeros(13)), single.quantile(np.zeros(13))
        assert compiled and not traced
        posterior["a", "b"].sample(KEY, 13)
    assert {len(network.wiring.target) for network, *_ in traced} == {1}  # the conditioned head
