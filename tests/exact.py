"""A curved problem, a conjugate Gaussian one, and comparisons with exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jswyft as js
from examples.benchmarks import measures
from examples.benchmarks.problems import Problem, centres, normal_noise, on_grid

MIXING, STD = np.array([[1.0, 0.5], [0.0, 1.0]]), 0.5
COVARIANCE = np.linalg.inv(np.eye(2) + MIXING.T @ MIXING / STD**2)
NOISE = normal_noise(STD)


def model(key, theta):
    return MIXING @ jnp.array([theta["a"], theta["b"]])


def posterior_of(x):
    return stats.multivariate_normal(COVARIANCE @ MIXING.T @ np.asarray(x) / STD**2, COVARIANCE)


GAUSSIAN = Problem(
    {"a": js.Normal(0, 1), "b": js.Normal(0, 1)},
    js.Simulator(model, NOISE),
    np.array([0.8, -0.4]),
    lambda rng, n: posterior_of([0.8, -0.4]).rvs(n, rng),
)

BEND_STD = np.array([0.8, 0.3])


def bend(key, theta):
    return jnp.array([theta["a"], theta["b"] + theta["a"] ** 2])


def bend_log_likelihood(x, a, b):
    return -(((x[0] - a) / BEND_STD[0]) ** 2 + ((x[1] - b - a**2) / BEND_STD[1]) ** 2) / 2


def bend_posterior_of(x):
    def log_density(a, b):
        return bend_log_likelihood(x, a, b) - (a**2 + b**2) / 2

    return lambda rng, n: on_grid(rng, n, log_density, *[centres(-5, 5, 500)] * 2)


# A banana, which the linear fit that heads start from cannot follow.
CURVED = Problem(
    GAUSSIAN.prior,
    js.Simulator(bend, normal_noise(BEND_STD)),
    np.array([0.3, 1.2]),
    bend_posterior_of([0.3, 1.2]),
)


def table(n=3000):
    """θ and outputs before noise, of the Gaussian problem."""
    matrix = np.random.default_rng(0).standard_normal((n, 2))
    return {"a": matrix[:, 0], "b": matrix[:, 1]}, (matrix @ MIXING.T).astype(np.float32)


def error(posterior, exact):
    """The 1-dim error against `exact(rng, n)`. Sampling noise alone gives 0.012.

    A normal that is shifted by a fifth of its width, or is a fifth too wide, gives 0.08.
    """
    draws = measures.marginal_draws(jax.random.key(1), posterior, 40_000)
    return measures.error_1d(draws, exact(np.random.default_rng(1), 40_000))


def assert_identical(first, second):
    """Two pytrees have the same structure and the same bits."""
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)
