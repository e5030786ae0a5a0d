"""A chain cut to the prior's support, whose sharp edges its heads can only come close to."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.keys import from_seed
from jswyft.posterior import chain as chains
from jswyft.posterior.chain import Chain
from jswyft.priors.support import Support

_MOST_TRIES = 64
_PROBES = 2**13


def _inside(chain: Chain, theta: jax.Array, links: tuple[int, ...], support: Support) -> jax.Array:
    return support.holds(theta) & chain.chart.take(np.array(links)).inside(theta).all(axis=1)


def _draws(
    chain: Chain, key: jax.Array, n: int, links: tuple[int, ...], support: Support
) -> tuple[jax.Array, jax.Array]:
    theta = support.complete(chains.sample(chain, key, n)[:, np.array(links)])
    return theta, _inside(chain, theta, links, support)


@functools.partial(devices.jit, static=(2, 3, 4))
def sample(
    chain: Chain, key: jax.Array, n: int, links: tuple[int, ...], support: Support
) -> jax.Array:
    """Draws (n, links) within `support`. They are NaN if the heads put nearly no mass there."""

    def unfinished(state: tuple[Any, jax.Array]) -> jax.Array:
        return (state[0] < _MOST_TRIES) & jnp.isnan(state[1]).any()

    def fill(state: tuple[Any, jax.Array]) -> tuple[Any, jax.Array]:
        theta, inside = _draws(chain, jax.random.fold_in(key, state[0]), n, links, support)
        return state[0] + 1, jnp.where(inside[:, None] & jnp.isnan(state[1]), theta, state[1])

    chain = jax.lax.stop_gradient(chain)
    return jax.lax.while_loop(unfinished, fill, (0, jnp.full((n, len(links)), jnp.nan, float)))[1]


@functools.partial(devices.jit, static=(3, 4))
def renormalised(
    chain: Chain, log_prob: jax.Array, theta: jax.Array, links: tuple[int, ...], support: Support
) -> jax.Array:
    """The chain's `log_prob` (n,) at θ (n, links), cut to `support`."""
    key = from_seed(jnp.zeros(2, np.uint32))
    share = _draws(jax.lax.stop_gradient(chain), key, _PROBES, links, support)[1].mean()
    return jnp.where(support.holds(theta), log_prob - jnp.log(share), -jnp.inf)
