"""`NormalScores.theta` for a few columns, as a differentiable JAX function."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.scipy.special import log_ndtr, logsumexp
from scipy.special import ndtr

from jswyft.priors.arrays import on_host
from jswyft.priors.columns import Columns
from jswyft.priors.copula import Copula
from jswyft.priors.latent import Latent
from jswyft.priors.prior import Prior
from jswyft.priors.regions.box import Box

_FARTHEST, _NODES = 16.0, 2049  # of the scores at which a quantile function is tabulated
_BISECTIONS, _NEWTON_STEPS = 20, 2


class ScoreMap(struct.PyTreeNode):
    """θ by name from some of its normal scores. The others stay at the prior's median.

    Attributes:
        quantiles: (nodes, k) the latent coordinates of the `moving` columns, at even scores.
        medians: (d,) those of all columns.
        ends: (2, d) their least and greatest values.
        copulas: those that bind a moving column.
    """

    quantiles: Any
    medians: Any
    ends: Any
    copulas: tuple[Copula, ...]
    moving: tuple[int, ...] = struct.field(pytree_node=False)
    columns: Columns = struct.field(pytree_node=False)

    @classmethod
    def of(cls, prior: Prior, places: np.ndarray) -> Self:
        """For the scores at these `places` among `columns.free`."""
        latent, moving = on_host(prior).latent, np.array(prior.columns.free)[places]
        factors = latent.factors
        box = Box.of(factors, [[ends] for ends in zip(factors.low, factors.high, strict=True)])
        nodes = np.linspace(-_FARTHEST, _FARTHEST, _NODES)[:, None] + np.zeros(len(prior.columns))
        with np.errstate(all="ignore"):
            base = box.quantile(0, ndtr(nodes), ndtr(-nodes))  # an integer is not yet rounded
            values = np.where(prior.columns.discrete, factors.from_base(base), box.settle(0, base))
        table = np.asarray(values).clip(-1e30, 1e30)
        copulas = tuple(c for c in latent.copulas if np.isin(c.columns, moving).any())
        return cls(
            quantiles=table[:, moving],
            medians=table[_NODES // 2],
            ends=np.clip([factors.low, factors.high], -1e30, 1e30),
            copulas=copulas,
            moving=tuple(moving.tolist()),
            columns=prior.columns,
        )

    def __call__(self, z: jax.Array) -> dict[str, jax.Array]:
        """θ as a model takes it, at the scores `z` (k,)."""
        moving = np.array(self.moving, int)
        u = jnp.zeros(len(self.columns)).at[moving].set(z)
        for copula in jax.tree.map(jnp.asarray, self.copulas):
            own = np.array(copula.columns)
            u = u.at[own].set(_from_scores(copula, u[own]))
        v = jnp.asarray(self.medians).at[moving].set(_interpolate(self.quantiles, u[moving]))
        whole = jnp.round(v).clip(*self.ends)
        v = jnp.where(np.array(self.columns.discrete), whole, v)
        factors: Any = None  # a simplex needs none
        return self.columns.arguments(Latent(self.columns.simplexes, factors, ()).from_latent(v))


def _interpolate(table: Any, u: jax.Array) -> jax.Array:
    """Each column of `table` at its own score, by Lagrange's cubic through four nodes."""
    steps = (_NODES - 1) / (2 * _FARTHEST) * u.clip(-_FARTHEST, _FARTHEST)
    left = jnp.floor(steps).clip(1 - _NODES // 2, _NODES // 2 - 2)
    t, rows = steps - left, left.astype(int) + _NODES // 2 + np.arange(-1, 3)[:, None]
    a, b, c, d = jnp.asarray(table)[rows, np.arange(len(u))]
    curved = (t - 2) * (b - a) / 6 + (t + 1) * (d - b) / 6
    return b + t * ((t - 1) * curved - (t + 1) * (t - 2) * (c - b) / 2)


def _from_scores(copula: Copula, z: jax.Array) -> jax.Array:
    """Each coordinate as the quantile of a mixture, given those before it (Rosenblatt, 1952)."""
    if len(copula.weight) == 1:
        return copula.mean[0] + (copula.factor[0] * z).sum(axis=1)
    log_shares, white, found = jnp.log(copula.weight), jnp.zeros(copula.mean.shape), []
    for i in range(len(z)):
        mean = copula.mean[:, i] + (white * copula.factor[:, i]).sum(axis=1)
        std = copula.factor[:, i, i]
        found.append(_quantile(log_shares, mean, std, z[i]))
        white = white.at[:, i].set((found[-1] - mean) / std)
        log_shares = jax.nn.log_softmax(log_shares - white[:, i] ** 2 / 2 - jnp.log(std))
    return jnp.stack(found)


def _quantile(log_shares: Any, mean: Any, std: Any, z: jax.Array) -> jax.Array:
    """By bisection, and then by steps of Newton's, which carry the derivative."""
    side = jnp.where(z > 0, -1.0, 1.0)

    def excess(x: jax.Array) -> jax.Array:
        tail = logsumexp(log_shares + log_ndtr(side * (x - mean) / std))
        return side * (tail - log_ndtr(side * z))

    def halve(_: Any, ends: jax.Array) -> jax.Array:
        middle = ends.mean()
        halves = jnp.where(excess(middle) < 0, ends.at[0].set(middle), ends.at[1].set(middle))
        return jax.lax.stop_gradient(halves)

    own = jax.lax.stop_gradient(mean + std * z)
    x = jax.lax.fori_loop(0, _BISECTIONS, halve, jnp.stack([own.min(), own.max()])).mean()
    for _ in range(_NEWTON_STEPS):
        value, slope = jax.value_and_grad(excess)(x)
        x = x - value / jnp.maximum(slope, 1e-2)
    return x
