"""A conjugate Gaussian problem, and comparisons with exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jswyft as js
from examples.benchmarks import measures
from examples.benchmarks.problems import Problem, normal_noise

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
