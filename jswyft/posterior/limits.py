"""A product cut to the prior's support, whose sharp edges its heads can only come close to."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.keys import from_seed
from jswyft.posterior import factorisation
from jswyft.posterior.factorisation import Factorisation
from jswyft.priors.support import Limits

_MOST_TRIES = 64
_PROBES = 2**13


def _inside(
    product: Factorisation, theta: jax.Array, factors: tuple[int, ...], support: Limits
) -> jax.Array:
    transform = product.transform.take(np.array(factors))
    return support.holds(theta) & transform.inside(theta).all(axis=1)


def _draws(
    product: Factorisation, key: jax.Array, n: int, factors: tuple[int, ...], support: Limits
) -> tuple[jax.Array, jax.Array]:
    theta = support.complete(factorisation.sample(product, key, n)[:, np.array(factors)])
    return theta, _inside(product, theta, factors, support)


@functools.partial(devices.jit, static=(2, 3, 4))
def sample(
    product: Factorisation, key: jax.Array, n: int, factors: tuple[int, ...], support: Limits
) -> jax.Array:
    """Draws (n, factors) within `support`. They are NaN if the heads put nearly no mass there."""

    def unfinished(state: tuple[Any, jax.Array]) -> jax.Array:
        return (state[0] < _MOST_TRIES) & jnp.isnan(state[1]).any()

    def fill(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        theta, inside = _draws(product, jax.random.fold_in(key, state[0]), n, factors, support)
        return state[0] + 1, jnp.where(inside[:, None] & jnp.isnan(state[1]), theta, state[1])

    product = jax.lax.stop_gradient(product)
    return jax.lax.while_loop(unfinished, fill, (0, jnp.full((n, len(factors)), jnp.nan, float)))[1]


@functools.partial(devices.jit, static=(3, 4))
def renormalised(
    product: Factorisation,
    log_prob: jax.Array,
    theta: jax.Array,
    factors: tuple[int, ...],
    support: Limits,
) -> jax.Array:
    """The product's `log_prob` (n,) at θ (n, factors), cut to `support`."""
    key = from_seed(jnp.zeros(2, np.uint32))
    share = _draws(jax.lax.stop_gradient(product), key, _PROBES, factors, support)[1].mean()
    return jnp.where(support.holds(theta), log_prob - jnp.log(share), -jnp.inf)
