"""The density that is estimated from draws of a noise, against that noise's exact density."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.estimation.space import Space
from jswyft.likelihood import calibration, noise_correlation
from jswyft.likelihood.regression import Regression
from jswyft.outputs import Structure
from jswyft.posterior import storage
from jswyft.simulators.noise import as_noise
from jswyft.strategies.search.likelihood import Likelihood

REGION = js.Region({"a": js.Normal(0, 1), "s": js.Normal(0, 1)})
SHAPE = 1 + np.sin(np.linspace(0, 3, 30))
ERRORS = np.linspace(0.2, 0.8, 30)
RED = np.linalg.cholesky(0.8 ** np.abs(np.arange(30) - np.arange(30)[:, None]))


def level(s):
    return np.e ** (s / 5)


# By name: the noise, given a key, s and the output; and its exact log density.
NOISES = {
    "unknown level": (
        lambda key, s, y: y + level(s) * ERRORS * jax.random.normal(key, y.shape),
        lambda x, s, y: stats.norm.logpdf(x, y, level(s) * ERRORS),
    ),
    "correlated": (
        lambda key, s, y: y + level(s) * RED @ jax.random.normal(key, y.shape),
        lambda x, s, y: stats.norm.logpdf(np.linalg.solve(RED, (x - y).T).T, 0, level(s)),
    ),
    "heavy tails": (
        lambda key, s, y: (
            y + 0.3 * jnp.tan(jax.random.uniform(key, y.shape, float, -1.5707, 1.5707))
        ),
        lambda x, s, y: stats.cauchy.logpdf(x, y, 0.3),
    ),
    "multiplicative": (
        lambda key, s, y: y * jnp.exp(0.2 * level(s) * jax.random.normal(key, y.shape)),
        lambda x, s, y: stats.lognorm.logpdf(x, 0.2 * level(s), scale=y),
    ),
    "counts with a background": (
        lambda key, s, y: jax.random.poisson(key, y / 2 + level(s)),
        lambda x, s, y: stats.poisson.logpmf(x, y / 2 + level(s)),
    ),
    "successes": (
        lambda key, s, y: jax.random.bernoulli(key, y / 10, (6, 30)).sum(axis=0),
        lambda x, s, y: stats.binom.logpmf(x, 6, y / 10),
    ),
}


def censored(distribution, x, low, high):
    return np.where(
        x <= low,
        distribution.logcdf(low),
        np.where(x >= high, distribution.logsf(high), distribution.logpdf(x)),
    )


def mixed_kinds(key, s, y):
    first, second = jax.random.split(key)
    wild = 0.2 * jnp.tan(jax.random.uniform(second, y.shape, float, -1.5707, 1.5707))
    return y + jnp.where(WILD, wild, 0.6 * jax.random.normal(first, y.shape))


def below_a_threshold(key, s, y):
    reading = y * jnp.exp(0.1 * jax.random.normal(key, y.shape))
    return jnp.where(reading < 5, 0, reading)


WILD = np.arange(30) % 3 == 0
NOISES |= {
    "clipped at both ends": (
        lambda key, s, y: (y + 0.4 * level(s) * jax.random.normal(key, y.shape)).clip(4, 5.75),
        lambda x, s, y: censored(stats.norm(y, 0.4 * level(s)), x, 4, 5.75),
    ),
    "zero below a threshold": (
        below_a_threshold,
        lambda x, s, y: censored(stats.lognorm(0.1, scale=y), x, 5, np.inf),
    ),
    "two kinds in one array": (
        mixed_kinds,
        lambda x, s, y: np.where(
            WILD, stats.cauchy.logpdf(x, y, 0.2), stats.norm.logpdf(x, y, 0.6)
        ),
    ),
}
QUICK = "unknown level", "correlated", "heavy tails", "multiplicative", "clipped at both ends"
LEVELLED = {*QUICK, "counts with a background"} - {"heavy tails"}


def outputs(z):
    return (3 + 0.1 * z[:, :1]) * SHAPE


def space_of(noise):
    x = np.asarray(noise(jax.random.key(0), 0.0, 3 * SHAPE), float)
    pinned = as_noise(lambda key, theta, output: noise(key, theta["s"], output))
    return Space(REGION, Structure.of(np.float32(SHAPE)), pinned, x)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in NOISES]
)
def test_the_estimated_likelihood_is_the_exact_one(name):
    (noise, log_density), rng = NOISES[name], np.random.default_rng(0)
    space, z = space_of(noise), rng.standard_normal((200, 2))
    first = Likelihood.first(rng, space, outputs(z), z)
    assert first.columns.tolist() == [1] * (name in LEVELLED)
    likelihood = first.refit(rng, outputs(z), z, effort=8)
    exact = log_density(space.observation, z[:, 1:], outputs(z)).sum(axis=1)
    # An error of 0.1 nats moves a posterior by a tenth of its width at most.
    assert np.std(likelihood(outputs(z), z) - exact) < 0.1 * max(1, exact.std() / 2) < exact.std()


def fitted(noise, x, y):
    """The careful density near `y` of a noise that reads no parameter, stored and read back."""
    rng, z = np.random.default_rng(0), np.zeros((len(y), 2))
    space = Space(REGION, Structure.of(np.float32(x)), as_noise(lambda k, t, y: noise(k, y)), x)
    likelihood = Likelihood.first(rng, space, y, z).refit(rng, y, z, effort=16)
    arrays = []
    stored = json.dumps(storage._encode(likelihood.density, arrays))
    return dataclasses.replace(likelihood, density=storage._decode(json.loads(stored), arrays)), z


def test_the_mass_at_a_limit_is_normalised():
    x, y = np.maximum(SHAPE, 1.5), SHAPE + np.linspace(-0.1, 0.1, 40)[:, None]
    likelihood, z = fitted(lambda k, y: (y + 0.3 * jax.random.normal(k, y.shape)).clip(1.5), x, y)
    exact = censored(stats.norm(y, 0.3), x, 1.5, np.inf).sum(axis=1)
    np.testing.assert_allclose(likelihood(y, z) + likelihood.log_constant, exact, atol=0.1)


@pytest.mark.slow
def test_a_dense_covariance_is_estimated():
    rng, count = np.random.default_rng(0), 100
    modes = rng.normal(size=(count, 10))
    root = np.linalg.cholesky(modes @ modes.T + np.eye(count))
    x, y = root @ rng.normal(size=count), np.linspace(-2, 2, 40)[:, None] * np.ones(count) / 10
    likelihood, z = fitted(lambda key, y: y + root @ jax.random.normal(key, y.shape), x, y)
    exact = stats.multivariate_normal.logpdf(x - y, cov=root @ root.T)
    assert np.std(likelihood(y, z) - exact) < 0.15  # 3√(p/n), for 400 draws of each number
    assert abs(np.mean(likelihood(y, z) + likelihood.log_constant - exact)) < 1


@pytest.mark.slow
def test_correlated_numbers_may_be_of_different_kinds():
    def noise(key, y):
        first, second = jax.random.split(key)
        shared = jax.random.normal(first, (15,))
        return y + jnp.append(shared, 0.8 * shared + 0.6 * jax.random.laplace(second, (15,)))

    x = np.float32(noise(jax.random.key(0), SHAPE))
    y = SHAPE + np.linspace(-0.3, 0.3, 40)[:, None] * (np.arange(30) >= 15)
    likelihood, z = fitted(noise, x, y)
    first, second = np.split(x - y, 2, axis=1)
    exact = stats.laplace.logpdf(second, 0.8 * first, 0.6).sum(axis=1)
    assert np.std(likelihood(y, z) - exact) < 0.15


def test_channels_that_lie_far_apart_are_found_to_be_correlated():
    first, second = np.random.default_rng(0).normal(size=(2, 256, 1700))
    signs = np.sign(np.sin(np.arange(1700)))
    residual = np.hstack([first, 0.6 * signs * first + 0.8 * second])
    assert noise_correlation.fit_lags(residual, np.ones((256, 1)), 0)[0] == ((1700, 0),)


@pytest.mark.slow
def test_spectra_with_few_modes_and_with_many_peak_at_data_without_noise():
    """Under Wishart's law, each number's skew and size pull apart, and their errors add up."""
    modes = np.geomspace(4, 3000, 100)

    def wishart(key, y):
        (a, b, c), keys = y.reshape(3, -1), jax.random.split(key, 2)
        first, second = jax.random.chisquare(keys[0], np.stack([modes, modes - 1]))
        rest = jnp.sqrt(c - b**2 / a)
        mixed = b * jnp.sqrt(first / a) + rest * jax.random.normal(keys[1], modes.shape)
        found = [a * first, jnp.sqrt(a * first) * mixed, mixed**2 + rest**2 * second]
        return (jnp.stack(found) / modes).ravel()

    x = np.concatenate([np.ones(100), 0.6 * np.sin(np.arange(100)), np.ones(100)])
    gain = 1 + np.random.default_rng(0).normal(size=200) / modes.sum() ** 0.5
    likelihood, z = fitted(wishart, x, gain[:, None] * x)
    exact = -modes.sum() * (np.log(gain) + 1 / gain)
    assert np.std(likelihood(gain[:, None] * x, z) - exact) < 0.1


def test_a_number_that_varies_without_noise_has_no_density():
    rng = np.random.default_rng(0)
    z, quiet = rng.standard_normal((200, 2)), np.arange(30) > 0
    space = space_of(lambda key, s, y: y + quiet * jax.random.normal(key, y.shape))
    assert Likelihood.first(rng, space, outputs(z), z) is None
    assert Likelihood.first(rng, space, outputs(z) * quiet, z) is not None  # a constant


def test_a_regression_keeps_what_is_absent_at_zero_and_pools_what_is_shared():
    rng = np.random.default_rng(0)
    terms, own = list(rng.standard_normal((3, 400, 50))), np.linspace(-1, 1, 50)
    target = 0.05 * terms[0] + rng.standard_normal((400, 50))
    shared, absent, _ = Regression(terms, target.shape)(target)
    np.testing.assert_allclose(shared, 0.05, atol=4 / 20_000**0.5)  # alone, each is off by 0.05
    np.testing.assert_allclose(absent, 0, atol=1e-12)
    each = Regression(terms, target.shape)(target + own * terms[2])[2]
    np.testing.assert_allclose(each, own, atol=4.5 / 400**0.5)


@pytest.mark.parametrize(
    ("slope", "shift", "passes"), [(1, 0, True), (1.3, 0, False), (0.7, 0, False), (1, 0.3, False)]
)
def test_a_likelihood_that_is_too_sharp_too_flat_or_shifted_fails_its_test(slope, shift, passes):
    rng = np.random.default_rng(0)
    first = rng.random(4096) < 0.5
    log_odds = slope * 1.6 * (np.where(first, 0.8, -0.8) + rng.standard_normal(4096)) + shift
    assert calibration.is_calibrated(log_odds, first) == passes
    power = calibration.inverse_temperature(np.where(first, log_odds, -log_odds), 0)
    assert power == pytest.approx(min(1, 1 / slope), rel=0.12)
