"""The two forms in which a head gives a normalised density of one coordinate."""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from flax import struct
from jax.scipy.special import erfc, logsumexp, ndtri

_THIN = 0.03  # deviations: across a thinner cell, float32 cannot take the difference of Φ


class Mixture(struct.PyTreeNode):
    """A mixture of normals, cut to [low, high]. The weights need not be normalised.

    Args:
        log_weight, mean, log_std: (components,).
        low, high: the ends.
    """

    log_weight: Any
    mean: Any
    log_std: Any
    low: Any
    high: Any

    @classmethod
    def average(cls, members: Self) -> Self:
        """One mixture from several, stacked along a leading axis, with equal shares."""
        log_weight = jax.vmap(lambda m: m.log_weight - m._top() - jnp.log(m._masses().sum()))(
            members
        )
        log_weight, mean, log_std = map(
            jnp.concatenate, (log_weight, members.mean, members.log_std)
        )
        return cls(log_weight, mean, log_std, members.low[0], members.high[0])

    def log_prob(self, x: jax.Array) -> jax.Array:
        """The log density at `x`, which is taken to lie within the ends."""
        return logsumexp(self._log_terms(x), axis=0) - jnp.log(self._masses().sum(axis=0))

    def shares(self) -> jax.Array:
        """Each component's share of the mass between the ends."""
        masses = self._masses()
        return masses / masses.sum(axis=0)

    def log_cell(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """The log of the mean density from x − step/2 to x + step/2, accurate in both tails."""
        inside = self._masses(x - step / 2, x + step / 2)
        wide = (step * jnp.exp(-self.log_std) > _THIN) & (inside > 1e-30)
        mean = jnp.log(jnp.maximum(inside, 1e-30)) - jnp.log(jnp.maximum(step, 1e-30))
        terms = jnp.where(wide, mean, self._log_terms(x))
        return logsumexp(terms, axis=0) - jnp.log(self._masses().sum(axis=0))

    def cdf(self, x: jax.Array) -> jax.Array:
        """The probability below `x`."""
        return self._masses(self.low, x).sum(axis=0) / self._masses().sum(axis=0)

    def sample(self, u: jax.Array) -> jax.Array:
        """One draw, from two uniform numbers."""
        total = self._cumulative()
        chosen = jnp.sum(total[:-1] <= u[0] * total[-1])
        return _cut_normal(self.mean[chosen], self.log_std[chosen], self.low, self.high, u[1])

    def sample_rows(self, rows: jax.Array, u: jax.Array) -> jax.Array:
        """Of densities stacked along a leading axis, one draw from each of `rows` (n,)."""
        chosen = rows, _search(jax.vmap(Mixture._cumulative)(self), rows, u[:, 0])
        return _cut_normal(
            self.mean[chosen], self.log_std[chosen], self.low[0], self.high[0], u[:, 1]
        )

    def _cumulative(self) -> jax.Array:
        return jnp.cumsum(self._masses())

    def _log_terms(self, x: jax.Array) -> jax.Array:
        log_height = self.log_weight - self._top() - self.log_std - math.log(2 * math.pi) / 2
        return log_height - self._standard(x) ** 2 / 2

    def _standard(self, x: Any) -> jax.Array:
        return (x - self.mean) * jnp.exp(-self.log_std)

    def _top(self) -> jax.Array:
        return jax.lax.stop_gradient(self.log_weight.max(axis=0))

    def _masses(self, low: Any = None, high: Any = None) -> jax.Array:
        """Each component's weight between two points, by default the ends."""
        a = self._standard(self.low if low is None else low)
        b = self._standard(self.high if high is None else high)
        below, above = _lower_tail(a, b)
        return jnp.exp(self.log_weight - self._top()) * (above - below)


def _lower_tail(a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Φ at the ends of [a, b] or of its mirror image, whichever is lower, where floats are dense.

    No sign is chosen: compiled code may evaluate a comparison twice, and round it differently.
    """
    return _phi(jnp.minimum(a, -b)), _phi(jnp.minimum(b, -a))


def _phi(z: jax.Array) -> jax.Array:
    return erfc(-z * math.sqrt(0.5)) / 2


def _cut_normal(mean: Any, log_std: Any, low: Any, high: Any, u: jax.Array) -> jax.Array:
    std = jnp.exp(log_std)
    a, b = (low - mean) / std, (high - mean) / std
    (below, above), u = _lower_tail(a, b), jnp.clip(u, 6e-8, 1 - 6e-8)
    z = ndtri(jnp.clip(below * (1 - u) + above * u, 1e-30, 1 - 6e-8))
    return jnp.clip(mean + std * jnp.where(a + b > 0, -z, z), low, high)


def _search(cumulative: jax.Array, rows: jax.Array, u: jax.Array) -> jax.Array:
    """For each of `rows`, the cell of `cumulative[row]` where the share `u` of its sum is."""
    last = cumulative.shape[1] - 1
    goal, cell = u * cumulative[rows, last], jnp.zeros_like(rows)

    def halve(i: jax.Array, cell: jax.Array) -> jax.Array:
        further = jnp.minimum(cell + (2 ** last.bit_length() >> (i + 1)), last).astype(cell.dtype)
        return jnp.where(cumulative[rows, further - 1] <= goal, further, cell)

    return jax.lax.fori_loop(0, last.bit_length(), halve, cell)


class Grid(struct.PyTreeNode):
    """A density known at evenly spaced nodes from `low` to `high`, up to a factor.

    Args:
        log_values: (nodes,) the log density.
        low, high: the first node and the last.
    """

    log_values: Any
    low: Any
    high: Any

    @classmethod
    def average(cls, members: Self) -> Self:
        """One density from several, stacked along a leading axis, with equal shares."""
        values = jax.vmap(lambda m: m.log_values - m._log_total())(members)
        return cls(logsumexp(values, axis=0), members.low[0], members.high[0])

    def log_prob(self, x: jax.Array) -> jax.Array:
        """The log density at `x`, interpolated; beyond the nodes it falls like a normal's."""
        beyond = x - jnp.clip(x, self.low, self.high)
        inside = jnp.interp(x, self._nodes(), self.log_values) - self._log_total()
        return inside - beyond * (x - beyond / 2)

    def log_cell(self, x: jax.Array, step: jax.Array) -> jax.Array:
        """The log of the mean density from x − step/2 to x + step/2."""
        inside = self.cdf(x + step / 2) - self.cdf(x - step / 2)
        mean = jnp.log(jnp.maximum(inside, 1e-30) / jnp.maximum(step, 1e-30))
        return jnp.where((step > self._spacing()) & (inside > 1e-5), mean, self.log_prob(x))

    def cdf(self, x: jax.Array) -> jax.Array:
        """The probability below `x`."""
        return jnp.interp(x, self._nodes(), self._cumulative())

    def sample(self, u: jax.Array) -> jax.Array:
        """One draw, from two uniform numbers."""
        cell = jnp.searchsorted(self._cumulative()[1:-1], u[0], side="right")
        return self.low + (cell + u[1]) * self._spacing()

    def sample_rows(self, rows: jax.Array, u: jax.Array) -> jax.Array:
        """Of densities stacked along a leading axis, one draw from each of `rows` (n,)."""
        cell = _search(jax.vmap(Grid._cumulative)(self)[:, 1:], rows, u[:, 0])
        return self.low[0] + (cell + u[:, 1]) * jax.vmap(Grid._spacing)(self)[0]

    def _nodes(self) -> jax.Array:
        return self.low + self._spacing() * jnp.arange(len(self.log_values))

    def _spacing(self) -> jax.Array:
        return (self.high - self.low) / (len(self.log_values) - 1)

    def _log_cells(self) -> jax.Array:
        trapezia = jnp.logaddexp(self.log_values[1:], self.log_values[:-1])
        return trapezia + jnp.log(self._spacing() / 2)

    def _log_total(self) -> jax.Array:
        return logsumexp(self._log_cells())

    def _cumulative(self) -> jax.Array:
        return jnp.cumulative_sum(jax.nn.softmax(self._log_cells()), include_initial=True)


Density = Mixture | Grid


def quantile(density: Density, level: jax.Array) -> jax.Array:
    """The point below which `level` of the mass lies, with its implicit gradient."""
    fixed, goal = jax.lax.stop_gradient((density, level))

    def halve(_: Any, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        below = fixed.cdf(middle) < goal
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    x = jax.lax.fori_loop(0, 32, halve, (fixed.low, fixed.high))[1]
    excess = density.cdf(x) - level
    return x - (excess - jax.lax.stop_gradient(excess)) / (jnp.exp(fixed.log_prob(x)) + 1e-20)
