"""An emulator on the host as a differentiable JAX function, for `state.likelihood`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.strategies.observed import ObservedLikelihood
from jswyft.strategies.search.surrogate import Surrogate

_STEP = 1e-3  # of the posterior's deviation, for a central difference


def observed_likelihood(surrogate: Surrogate) -> ObservedLikelihood | None:
    """The noise's density at the emulator's outputs. None if real runs took its place."""
    if surrogate.real is not None:
        return None
    likelihood, region = surrogate.emulated.likelihood, surrogate.region
    scores, elements = likelihood.space.scores, len(likelihood.space.observation)

    def output_and_scores(theta: np.ndarray) -> np.ndarray:
        z = scores.of(theta)
        return np.hstack([surrogate.emulated.output(z)[0], z[:, likelihood.columns]])

    is_continuous = ~np.array(region.columns.discrete)
    steps = _STEP * scores.theta(surrogate.draws).std(axis=0) * is_continuous
    on_host = _differentiable(output_and_scores, elements + len(likelihood.columns), steps)

    def log_prob(theta: jax.Array) -> jax.Array:
        density = jax.tree.map(jnp.asarray, likelihood.density)
        output, own_scores = jnp.split(on_host(theta), [elements])
        return density.log_prob(jnp.asarray(likelihood.space.observation), (output, own_scores))

    return ObservedLikelihood(region, log_prob)


def _differentiable(
    function: Callable[[np.ndarray], np.ndarray], size: int, steps: np.ndarray
) -> Callable[[jax.Array], jax.Array]:
    """A NumPy function from (n, d) to (n, size), as a JAX function of one point.

    Interpolation needs float64, which the user's own trace may lack. So it runs on the host, and
    its Jacobian comes from central differences with these `steps` (d,).
    """
    d = len(steps)

    def values(theta: np.ndarray) -> np.ndarray:
        points = np.asarray(theta, float).reshape(-1, d)
        return function(points).reshape(*theta.shape[:-1], size)

    def jacobians(theta: np.ndarray) -> np.ndarray:
        middle = np.asarray(theta, float)[..., None, :]
        rise = values(middle + np.diag(steps)) - values(middle - np.diag(steps))
        return rise / np.where(steps > 0, 2 * steps, 1)[:, None]

    def call(host: Callable[[np.ndarray], np.ndarray], shape: Any, theta: jax.Array) -> jax.Array:
        def narrowed(points: np.ndarray) -> np.ndarray:
            return np.nan_to_num(host(np.asarray(points))).astype(points.dtype)

        result = jax.ShapeDtypeStruct(shape, theta.dtype)
        return jax.pure_callback(narrowed, result, theta, vmap_method="expand_dims")

    @jax.custom_jvp
    def of_point(theta: jax.Array) -> jax.Array:
        return call(values, (size,), theta)

    @of_point.defjvp
    def with_tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        jacobian = call(jacobians, (d, size), primals[0])
        return of_point(primals[0]), jnp.matmul(tangents[0], jacobian, precision="highest")

    return of_point
