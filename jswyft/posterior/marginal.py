"""One marginal of a posterior, as a distribution."""

import functools
import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft.errors import InputError
from jswyft.keys import as_key, from_seed
from jswyft.outputs import Labelled, as_labelled, by_rows
from jswyft.outputs.trees import is_pandas
from jswyft.posterior import factorisation, limits, rounding
from jswyft.posterior.factorisation import Factorisation
from jswyft.priors import Columns
from jswyft.priors.arrays import as_count
from jswyft.priors.support import Limits

_TRIED = 1024  # points at each step of the search for a mode

Method = TypeVar("Method", bound=Callable[..., jax.Array])


def _precise(gives_values: bool) -> Callable[[Method], Method]:
    """Run a method in float64 if its marginal needs that, whatever JAX has.

    Values of the parameters, which it gives or else takes, must then survive float32.
    """

    def decorate(method: Method) -> Method:
        @functools.wraps(method)
        def run(self: "Marginal", *arguments: Any, **options: Any) -> jax.Array:
            call = functools.partial(method, self, *arguments, **options)
            if not self.float64 or rounding.is_double():
                return call()
            result = rounding.computed_in_float64(call, (self, arguments, options), self.names)
            dtypes = [getattr(x, "dtype", None) for x in jax.tree.leaves((arguments, options))]
            takes_rounded = any(dtype == "float32" for dtype in dtypes if dtype is not None)
            unheld = self._unheld() if gives_values or takes_rounded else []
            return rounding.as_float32(result, unheld)

        return cast(Method, run)

    return decorate


class Marginal(struct.PyTreeNode):
    """The posterior of one parameter, `posterior["a"]`, or of several, `posterior["a", "b"]`.

    Values of one parameter have any shape `(...)`; values of k have the shape `(..., k)`, in the
    order of `names`. A dict, a DataFrame or another labelled array is read by name. Every method
    works under `jit` and `vmap`, and all but `sample` and `mode` have gradients.

    Attributes:
        names: the components, such as `("a", "z[0]")`.
    """

    product: Factorisation
    singles: tuple[Factorisation, ...]  # the 1-dim marginal of each name
    names: tuple[str, ...] = struct.field(pytree_node=False)
    order: tuple[int, ...] = struct.field(pytree_node=False)  # each of `factors`' place in `names`
    scalar: bool = struct.field(pytree_node=False)
    factors: tuple[int, ...] = struct.field(pytree_node=False)  # the others are integrated out
    columns: Columns = struct.field(pytree_node=False)
    prior_support: Limits = struct.field(pytree_node=False, default_factory=Limits)
    float64: bool = struct.field(pytree_node=False, default=False)  # whether it needs that

    @property
    def support(self) -> Limits:
        """The limits on `factors`. Those on one parameter alone are in its intervals."""
        if len(self.names) == 1:
            return Limits()
        return self.prior_support.on(self.columns.index(self.names[i] for i in self.order))

    @property
    def is_part(self) -> bool:
        """Whether it is found from a larger joint, so that each density takes an integral."""
        return len(self.factors) < len(self.product.heads)

    @_precise(gives_values=True)
    def sample(self, key: jax.Array, n: int) -> jax.Array:
        """Independent draws: (n,) for one parameter, else (n, k)."""
        key, n = as_key(key), as_count(n, "n")
        if support := self.support:
            return limits.sample(self.product, key, n, self.factors, support)[
                :, np.argsort(self.order)
            ]
        draws = factorisation.sample(self.product, key, n)
        return (
            draws[:, 0] if self.scalar else draws[:, np.take(self.factors, np.argsort(self.order))]
        )

    @_precise(gives_values=False)
    def log_prob(self, values: Any) -> jax.Array:
        """The normalised log density, a log mass for integers; −∞ outside the intervals."""
        rows, shape = self._as_rows(values)
        return self._log_prob(rows).reshape(shape)

    @_precise(gives_values=False)
    def log_ratio(self, values: Any) -> jax.Array:
        """`log_prob` minus the log of each parameter's own prior, cut to its intervals."""
        rows, shape = self._as_rows(values)
        return (
            self._log_prob(rows) - factorisation.log_prior(self.product, rows, self.factors)
        ).reshape(shape)

    @_precise(gives_values=True)
    def mean(self) -> jax.Array:
        """The mean: () for one parameter, else (k,)."""
        return self._stack([factorisation.moments(single)[0] for single in self.singles])

    @_precise(gives_values=True)
    def std(self) -> jax.Array:
        """The standard deviation: () for one parameter, else (k,)."""
        return self._stack([factorisation.moments(single)[1] for single in self.singles])

    @_precise(gives_values=True)
    def median(self) -> jax.Array:
        """The median: () for one parameter, else (k,)."""
        return self.quantile(0.5)

    @_precise(gives_values=True)
    def mode(self) -> jax.Array:
        """Where `log_prob` is highest: () for one parameter, else (k,), the peak of their joint."""
        fixed, count = jax.lax.stop_gradient(self), len(self.names)
        draws = fixed.sample(from_seed(np.zeros(2, np.uint32)), _TRIED)
        whole = np.array([self.columns.discrete[c] for c in self.columns.index(self.names)])
        # Differences of draws have the marginal's shape, and their lengths here span three decades.
        lengths = np.append(0, np.geomspace(1e-3, 1, _TRIED - 1)).astype(draws.dtype)
        steps = (draws - jnp.roll(draws, 1, axis=0)).reshape(_TRIED, count) * lengths[:, None]
        steps = jnp.where(whole[None], jnp.round(steps), steps).reshape(draws.shape)
        best = draws[jnp.argmax(fixed.log_prob(draws))]
        for _ in range(3 * count):
            tried = best[None] + steps
            best = tried[jnp.argmax(fixed.log_prob(tried))]
        return best

    @_precise(gives_values=True)
    def quantile(self, q: Any) -> jax.Array:
        """The quantiles at levels `q` of shape (...): (...) for one parameter, else (..., k)."""
        q = _as_levels("q", q)
        return self._stack(
            [factorisation.quantiles(c, q.ravel()).reshape(q.shape) for c in self.singles]
        )

    @_precise(gives_values=True)
    def interval(self, level: Any = 0.68) -> jax.Array:
        """The credible interval with equal tails, as `low, high = marginal.interval(0.95)`."""
        level = _as_levels("level", level)
        return self.quantile(jnp.stack([1 - level, 1 + level]) / 2)

    def _unheld(self) -> list[str]:
        """Those of `names` whose values float32 cannot resolve."""
        with jax.enable_x64():
            quantiles = np.asarray(self.quantile(rounding.LEVELS)).reshape(-1, len(self.names))
        discrete = [self.columns.discrete[c] for c in self.columns.index(self.names)]
        parts = zip(self.names, quantiles.T, discrete, strict=True)
        return [name for name, exact, is_whole in parts if not rounding.is_held(exact, is_whole)]

    def _stack(self, values: Sequence[jax.Array]) -> jax.Array:
        return values[0] if self.scalar else jnp.stack(values, axis=-1)

    def _log_prob(self, rows: jax.Array) -> jax.Array:
        support = self.support
        if self.is_part:
            free = np.setdiff1d(range(len(self.factors)), support.determined)
            factors = tuple(self.factors[i] for i in free)
            value = factorisation.log_prob_of_part(self.product, rows[:, free], factors)
        else:
            value = factorisation.log_prob(self.product, rows, support.determined)
        return (
            limits.renormalised(self.product, value, rows, self.factors, support)
            if support
            else value
        )

    def _as_array(self, values: Any) -> jax.Array:
        """`values` in the order of `names`, and in the units of the prior."""
        if isinstance(values, Mapping):
            by_rows(tuple(v for v in values.values() if is_pandas(v) and v.ndim == 1))
            parts = self.columns.select(values, self.names)
            try:
                return self._stack(jnp.broadcast_arrays(*parts))
            except (TypeError, ValueError):
                raise InputError(f"Give equally many values of each of {self.names}.") from None
        try:
            array = as_labelled(list(values) if isinstance(values, tuple | range) else values)
        except InputError:
            array = None
        if isinstance(array, dict):
            return self._as_array(array)
        if not isinstance(array, Labelled):
            if not hasattr(array, "shape"):
                raise InputError(
                    f"Values of {self.names} must be an array of numbers, or a dict of such by "
                    f"name, not {reprlib.repr(values)}."
                )
            return jnp.asarray(array, float)
        return self._by_label(array)

    def _by_label(self, array: Labelled) -> jax.Array:
        last = len(array.shape) - 1
        named = [i for i, axis in enumerate(array.axes) if {*(axis.ticks or ())} & {*self.names}]
        if not named and last >= self.scalar and array.axes[last].has_words:
            named = [last]  # names, but none of these
        if named and not (self.scalar and array.axes[last].ticks == self.names and last):
            ticks = array.axes[named[-1]].ticks or ()
            return self._as_array({t: array.taken(named[-1], i) for i, t in enumerate(ticks)})
        if self.scalar:
            return jnp.asarray(self.columns.plain(self.names[0], array), float)
        if array.shape[-1:] != (len(self.names),):
            return jnp.asarray(array.values, float)
        return self._as_array({name: array.taken(last, i) for i, name in enumerate(self.names)})

    def _as_rows(self, values: Any) -> tuple[jax.Array, tuple[int, ...]]:
        values = self._as_array(values)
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
