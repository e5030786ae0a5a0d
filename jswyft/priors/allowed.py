"""A simulator's `allowed`, as a function of matrices, with what draws of the prior show of it."""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from jswyft.errors import InputError
from jswyft.priors.arrays import Array, namespace
from jswyft.priors.columns import Columns

Function = Callable[[dict[str, Any]], Any]
Interval = tuple[float, float]

_SMALLEST_BATCH = 256
_GAP = 30  # allowed points missing in a stretch of one column, which may lie behind a wall
_MOST_GAPS = 16
_FACING = 0.02  # the share of allowed points that may move right up to a wall
_RULE = (
    "allowed(theta) takes a dict of arrays with the points along the first axis, and returns one "
    'boolean for each. Combine conditions with & and |, and index vectors as theta["z"][..., 0].'
)


@dataclasses.dataclass(frozen=True, eq=False)
class Allowed:
    """The function with its answers at some `probes` (n, d) of the prior, which tell of an edit.

    Attributes:
        log_share: of the prior's mass that it allows.
    """

    function: Function
    columns: Columns
    probes: np.ndarray
    answers: np.ndarray
    log_share: float

    def __call__(self, theta: Array) -> Array:
        """Whether it allows each point: (..., d) -> (...)."""
        if namespace(theta) is np:
            return ask(self.function, self.columns, theta)
        theta = jax.lax.stop_gradient(theta)
        if self._traces:
            return self._in_jax(theta.reshape(-1, theta.shape[-1])).reshape(theta.shape[:-1])
        return jax.pure_callback(
            lambda points: self(np.asarray(points, np.float64)),
            jax.ShapeDtypeStruct(theta.shape[:-1], bool),
            theta,
            vmap_method="expand_dims",
        )

    def _in_jax(self, rows: jax.Array) -> jax.Array:
        return jnp.broadcast_to(self.function(self.columns.arguments(rows)), len(rows))

    @functools.cached_property
    def _traces(self) -> bool:
        try:
            jax.eval_shape(self._in_jax, jax.ShapeDtypeStruct(self.probes.shape, np.float32))
        except Exception:  # it works on the host, so it is written in NumPy or pandas
            return False
        return True

    def is_current(self, function: Function) -> bool:
        """Whether `function` is this one, and still answers as it did."""
        return function is self.function and np.array_equal(self(self.probes), self.answers)

    @functools.cached_property
    def examples(self) -> np.ndarray:
        """The probes that it allows."""
        return self.probes[self.answers]

    def separates(self, columns: tuple[int, ...]) -> bool:
        """Whether what it allows in these columns is the same whatever the others are."""
        own = np.isin(range(len(self.columns)), columns)
        points = self.examples
        mixed = [np.where(own, points, np.roll(points, shift, axis=0)) for shift in (1, 2, 3)]
        return bool(self(np.concatenate(mixed)).all())

    @functools.cached_property
    def walls(self) -> dict[str, list[Interval]]:
        """By name, the intervals that it leaves of each parameter that it limits on its own."""
        if self.answers.all():
            return {}
        found = {name: self._between_walls(c) for c, name in enumerate(self.columns.names)}
        return {name: kept for name, kept in found.items() if kept != [(-np.inf, np.inf)]}

    def _between_walls(self, column: int) -> list[Interval]:
        order = np.argsort(self.probes[:, column], kind="stable")
        values, answers = self.probes[order, column], self.answers[order]
        gaps = np.flatnonzero(np.diff(~answers, prepend=False, append=False)).reshape(-1, 2)
        gaps = gaps[np.diff(gaps)[:, 0] * answers.mean() > _GAP]
        ends = [-np.inf]
        for start, stop in gaps[:_MOST_GAPS]:
            middle = values[(start + stop) // 2]
            low = self._wall(column, values[start - 1], middle) if start else -np.inf
            high = self._wall(column, values[stop], middle) if stop < len(values) else np.inf
            if low is not None and high is not None:
                ends += [low, high]
        pairs = np.reshape([*ends, np.inf], (-1, 2)).tolist()
        return [(a, b) for a, b in pairs if a < np.inf and b > -np.inf]

    def _wall(self, column: int, inside: float, outside: float) -> float | None:
        """The last allowed value on the way `outside`; None if the edge there is a slanted one."""
        points, whole = self.examples[:_SMALLEST_BATCH].copy(), self.columns.discrete[column]

        def share(value: float) -> float:
            points[:, column] = value
            return float(self(points).mean())

        if share(outside) > 0:
            return None
        for _ in range(64):
            middle = (inside + outside) // 2 if whole else (inside + outside) / 2
            inside, outside = (middle, outside) if share(middle) > 0 else (inside, middle)
        return inside if share(inside) > max(_FACING, 1.5 / len(points)) else None

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Allowed)
            and self.function is other.function
            and np.array_equal(self.probes, other.probes)
            and np.array_equal(self.answers, other.answers)
        )

    def __hash__(self) -> int:
        return id(self.function)

    def __reduce__(self) -> Any:
        """By value, since plain pickle takes no lambda. Nothing that jswyft stores has it."""
        rest = self.columns, self.probes, self.answers, self.log_share
        return _unpickled, (cloudpickle.dumps(self.function), *rest)


def _unpickled(function: bytes, *rest: Any) -> Allowed:
    return Allowed(pickle.loads(function), *rest)


def ask(function: Function, columns: Columns, theta: np.ndarray) -> np.ndarray:
    """A user's `allowed` at θ (..., d), in batches of a few sizes, since JAX compiles for each."""
    rows = theta.reshape(-1, theta.shape[-1])
    if not len(rows):
        return np.zeros(theta.shape[:-1], bool)
    size = max(_SMALLEST_BATCH, 1 << (len(rows) - 1).bit_length())
    try:
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            answers = np.asarray(function(columns.arguments(np.resize(rows, (size, len(columns))))))
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"`allowed` raised {type(error).__name__}: {cause}\n{_RULE} The prior has {columns}."
        ) from error
    if answers.dtype != bool or answers.shape not in ((size,), ()):
        raise InputError(
            f"For {size} points, `allowed` returned {answers.dtype} of shape {answers.shape}. "
            + _RULE
        )
    return np.broadcast_to(answers, size)[: len(rows)].reshape(theta.shape[:-1])
