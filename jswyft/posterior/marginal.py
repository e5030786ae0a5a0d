"""One marginal of a posterior, as a distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft.errors import InputError
from jswyft.keys import as_key
from jswyft.posterior import chain as chains
from jswyft.posterior.chain import Chain
from jswyft.priors.arrays import as_count


class Marginal(struct.PyTreeNode):
    """The posterior of one parameter, `posterior["a"]`, or of several, `posterior["a", "b"]`.

    Values of one parameter have any shape `(...)`; values of k have the shape `(..., k)`, in the
    order of `names`. Every method works under `jit` and `vmap`, and all but `sample` have
    gradients.

    Attributes:
        names: the components, such as `("a", "z[0]")`.
    """

    chain: Chain
    singles: tuple[Chain, ...]  # the 1-dim marginal of each name
    names: tuple[str, ...] = struct.field(pytree_node=False)
    order: tuple[int, ...] = struct.field(pytree_node=False)  # each link's place in `names`
    scalar: bool = struct.field(pytree_node=False)

    def sample(self, key: jax.Array, n: int) -> jax.Array:
        """Independent draws: (n,) for one parameter, else (n, k)."""
        draws = chains.sample(self.chain, as_key(key), as_count(n, "n"))
        return draws[:, 0] if self.scalar else draws[:, np.argsort(self.order)]

    def log_prob(self, values: Any) -> jax.Array:
        """The normalised log density, a log mass for integers; −∞ outside the intervals."""
        rows, shape = self._as_rows(values)
        return chains.log_prob(self.chain, rows).reshape(shape)

    def log_ratio(self, values: Any) -> jax.Array:
        """`log_prob` minus the log of the prior cut to the intervals; −∞ outside them."""
        rows, shape = self._as_rows(values)
        return chains.log_ratio(self.chain, rows).reshape(shape)

    def mean(self) -> jax.Array:
        """The mean: () for one parameter, else (k,)."""
        return self._stack([chains.moments(single)[0] for single in self.singles])

    def std(self) -> jax.Array:
        """The standard deviation: () for one parameter, else (k,)."""
        return self._stack([chains.moments(single)[1] for single in self.singles])

    def median(self) -> jax.Array:
        """The median: () for one parameter, else (k,)."""
        return self.quantile(0.5)

    def quantile(self, q: Any) -> jax.Array:
        """The quantiles at levels `q` of shape (...): (...) for one parameter, else (..., k)."""
        q = _as_levels("q", q)
        return self._stack([chains.quantiles(c, q.ravel()).reshape(q.shape) for c in self.singles])

    def interval(self, level: Any = 0.68) -> jax.Array:
        """The credible interval with equal tails, as `low, high = marginal.interval(0.95)`."""
        level = _as_levels("level", level)
        return self.quantile(jnp.stack([1 - level, 1 + level]) / 2)

    def _stack(self, values: list[jax.Array]) -> jax.Array:
        return values[0] if self.scalar else jnp.stack(values, axis=-1)

    def _as_rows(self, values: Any) -> tuple[jax.Array, tuple[int, ...]]:
        values = jnp.asarray(values, float)
        if self.scalar:
            return values.reshape(-1, 1), values.shape
        if values.shape[-1:] != (len(self.names),):
            raise InputError(
                f"Values of {self.names} need a last axis of length {len(self.names)}, but have "
                f"the shape {values.shape}. Stack them with jnp.stack([...], axis=-1)."
            )
        return values.reshape(-1, len(self.names))[:, np.array(self.order)], values.shape[:-1]

    def __repr__(self) -> str:
        return f"Marginal({', '.join(self.names)})"


def _as_levels(name: str, levels: Any) -> jax.Array:
    array = jnp.asarray(levels, float)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(levels))
    if not traced and not np.all((np.asarray(levels) >= 0) & (np.asarray(levels) <= 1)):
        raise InputError(f"{name} must lie between 0 and 1, such as 0.95, not {levels}.")
    return array
