"""Names: from a dict of parameters to the columns of a matrix, and back."""

import dataclasses
import difflib
import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.errors import InputError, UnknownNameError
from jswyft.outputs import Labelled, as_labelled
from jswyft.outputs.trees import is_pandas
from jswyft.outputs.units import Unit, convert, warn_if_dropped
from jswyft.priors.arrays import Array, namespace
from jswyft.priors.fixed import Fixed

_MOST_COMPARED = 5000  # names, in search of the one that was meant
_COMPONENT = re.compile(r"(.+)\[ *(\d+(?: *, *\d+)*) *\]")


@dataclasses.dataclass(frozen=True)
class Columns:
    """The scalar components of the parameters: sorted by name, and each in C order.

    Attributes:
        shapes: the name and the shape of each parameter.
        discrete: whether each column holds integers.
        log: whether each column has a prior that is simple in its logarithm.
        declared: the columns' indices, in the order of the prior's dict.
        units: each column's, or None; empty if the prior has no units at all.
        fixed: the parameters that have a value and no column.
        simplexes: the ascending columns of each group that sums to one.
    """

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    discrete: tuple[bool, ...]
    log: tuple[bool, ...]
    declared: tuple[int, ...]
    units: tuple[str | None, ...] = ()
    fixed: tuple[Fixed, ...] = ()
    simplexes: tuple[tuple[int, ...], ...] = ()

    @functools.cached_property
    def free(self) -> tuple[int, ...]:
        """The columns that do not follow from others, as the last of a simplex does."""
        last = {own[-1] for own in self.simplexes}
        return tuple(column for column in range(len(self)) if column not in last)

    def is_fixed(self, name: Any) -> bool:
        """Whether `name` is that of a fixed parameter."""
        return any(name == each.name for each in self.fixed)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each column, such as "a", "z[0]" or "m[0,1]"."""
        return tuple(
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes
            for index in np.ndindex(shape)
        )

    @functools.cached_property
    def _spans(self) -> dict[str, range]:
        """The columns of each parameter and of each component."""
        spans, start = {name: range(i, i + 1) for i, name in enumerate(self.names)}, 0
        for name, shape in self.shapes:
            spans[name] = range(start, start + math.prod(shape))
            start = spans[name].stop
        return spans

    def __len__(self) -> int:
        return len(self.discrete)

    def index(self, names: str | Iterable[str]) -> tuple[int, ...]:
        """The columns of one name or several. A vector's name stands for all its components."""
        several = isinstance(names, Iterable) and not isinstance(names, str)
        return tuple(i for name in (names if several else [names]) for i in self._span(name))

    def _span(self, name: Any) -> range:
        if isinstance(name, str):
            stem, index = split_name(name)
            if span := self._spans.get(f"{stem}[{','.join(map(str, index))}]" if index else name):
                return span
            if self.is_fixed(stem):
                raise UnknownNameError(f"{name!r} is fixed in the prior, which infers only {self}.")
        close = difflib.get_close_matches(str(name), list(self._spans)[:_MOST_COMPARED], n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise UnknownNameError(f"{name!r} is not a parameter. The prior has {self}.{hint}")

    def plain(self, name: str, value: Any) -> Any:
        """Values of a parameter or a component without their labels, in the unit of its prior."""
        try:
            array = as_labelled(list(value) if isinstance(value, tuple) else value)
        except InputError:  # the caller says what it needs
            return value
        if not isinstance(array, Labelled):
            return value
        units = [self.units[i] if self.units else None for i in self.index(name)]
        wanted = np.array([None if text is None else Unit(text) for text in units], object)
        wanted = wanted[0] if len(set(units)) == 1 else wanted.reshape(dict(self.shapes)[name])
        try:
            values = convert(array.values, array.labels.units, wanted)
        except ValueError as error:
            raise InputError(f"A value of {name!r} does not match its prior: {error}") from None
        warn_if_dropped(array.labels.units, wanted, f"A value of {name!r}", "its prior")
        return values

    def select(self, points: Mapping[str, Any], names: Sequence[str]) -> list[Array]:
        """The values of some components, from `points` that have them or their whole vectors."""
        found = []
        for name in names:
            (stem, index), shapes = split_name(name), dict(self.shapes)
            if name in points:
                found.append(_as_block(jnp, name, (), self.plain(name, points[name]))[..., 0])
            elif index and stem in points:
                block = _as_block(jnp, stem, shapes[stem], self.plain(stem, points[stem]))
                found.append(block[..., np.ravel_multi_index(index, shapes[stem])])
            else:
                raise UnknownNameError(
                    f"The points have {list(points)} and lack {name!r}. Give {list(names)} by "
                    "name, or a plain array with them along its last axis."
                )
        return found

    def pack(self, theta: Mapping[str, Any]) -> Array:
        """Join a dict of arrays (..., *shape) to a matrix (..., d): NumPy float64, or JAX."""
        theta = dict(theta.items()) if is_pandas(theta) else theta
        self._check_names(theta)
        theta = {name: self.plain(name, theta[name]) for name, _ in self.shapes}
        xp = namespace(*jax.tree.leaves(dict(theta)))
        blocks = [_as_block(xp, name, shape, theta[name]) for name, shape in self.shapes]
        try:
            batch = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
        except ValueError:
            found = {name: np.shape(value) for name, value in theta.items()}
            raise InputError(
                f"All parameters need the same number of points, but their shapes are {found}."
            ) from None
        return xp.concatenate([xp.broadcast_to(b, (*batch, b.shape[-1])) for b in blocks], axis=-1)

    def _check_names(self, theta: Any) -> None:
        if not isinstance(theta, Mapping):
            raise InputError(
                f"Points must be a dict of arrays for {self}, not a {type(theta).__name__}."
            )
        if missing := [name for name, _ in self.shapes if name not in theta]:
            raise InputError(f"The points have {list(theta)} and lack {missing}. Give {self}.")
        if extra := [n for n in theta if n not in dict(self.shapes) and not self.is_fixed(n)]:
            raise UnknownNameError(f"The points have {extra}, but the prior has only {self}.")

    def unpack(self, matrix: Array) -> dict[str, Array]:
        """Split a matrix (..., d) into a dict of arrays (..., *shape) of the same dtype."""
        self.check(matrix)
        spans, batch = self._spans, matrix.shape[:-1]
        return {
            name: matrix[..., spans[name].start : spans[name].stop].reshape((*batch, *shape))
            for name, shape in self.shapes
        }

    def arguments(self, matrix: Array) -> dict[str, Array]:
        """A matrix (..., d) as a model takes it: by name in the prior's order, then the fixed."""
        xp, values = namespace(matrix), self.unpack(matrix)
        found = {
            name: xp.array(values[name], int if self.discrete[self.index(name)[0]] else float)
            for name in sorted(values, key=lambda name: self.declared.index(self.index(name)[0]))
        }
        batch = matrix.shape[:-1]
        return found | {f.name: xp.broadcast_to(f.array, batch + f.shape) for f in self.fixed}

    def check(self, matrix: Array) -> None:
        """Refuse a matrix whose last axis is not these columns."""
        if matrix.shape[-1:] != (len(self),):
            raise InputError(
                f"Points of {self} need a last axis of length {len(self)}, "
                f"but have shape {matrix.shape}."
            )

    def to_data(self) -> dict[str, Any]:
        """The columns as JSON values."""
        optional = {
            "units": list(self.units),
            "fixed": [each.to_data() for each in self.fixed],
            "simplexes": [list(own) for own in self.simplexes],
        }
        return {
            "shapes": [[name, list(shape)] for name, shape in self.shapes],
            "discrete": list(self.discrete),
            "log": list(self.log),
            "declared": list(self.declared),
        } | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        shapes = tuple((name, tuple(shape)) for name, shape in data["shapes"])
        discrete, log, declared = (tuple(data[name]) for name in ("discrete", "log", "declared"))
        fixed = tuple(map(Fixed.from_data, data.get("fixed", ())))
        simplexes = tuple(map(tuple, data.get("simplexes", ())))
        columns = cls(
            shapes, discrete, log, declared, tuple(data.get("units", ())), fixed, simplexes
        )
        if not columns._is_consistent():
            raise ValueError("the names and shapes of the parameters do not fit their columns")
        return columns

    def _is_consistent(self) -> bool:
        """Whether the fields describe the same columns. No shape is expanded to find out."""
        names, sizes = [name for name, _ in self.shapes], [n for _, s in self.shapes for n in s]
        return (
            all(isinstance(name, str) for name in names)
            and len(set(names)) == len(names)
            and all(type(size) is int and size > 0 for size in sizes)
            and sum(math.prod(shape) for _, shape in self.shapes) == len(self) == len(self.log)
            and all(type(column) is int for column in self.declared)
            and sorted(self.declared) == list(range(len(self)))
            and len(self.units) in (0, len(self))
            and all(column in range(len(self)) for own in self.simplexes for column in own)
        )

    def __str__(self) -> str:
        return ", ".join(
            f"{name!r} of shape {shape}" if shape else repr(name) for name, shape in self.shapes
        )


def split_name(name: str) -> tuple[str, tuple[int, ...]]:
    """A component's vector and its index in it. Any other name has the index ()."""
    match = _COMPONENT.fullmatch(name)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())


def texts_by_name(labels: Any, names: Sequence[str]) -> dict[str, str]:
    """A user's `labels=`: a dict by name, or a sequence with one text for each of `names`."""
    if labels is None or hasattr(labels, "items"):
        texts = {} if labels is None else dict(labels.items())
    else:
        several = isinstance(labels, Iterable) and not isinstance(labels, str)
        listed = list(labels) if several else [labels]
        if listed and len(listed) != len(names):
            raise InputError(f"labels must be a dict, or one text for each of {list(names)}.")
        texts = dict(zip(names, listed, strict=False))
    if not all(isinstance(text, str) for text in texts.values()):
        raise InputError(f"Each of the labels must be text, unlike in {labels!r}.")
    return texts


def _as_block(xp: Any, name: str, shape: tuple[int, ...], value: Any) -> Array:
    """One parameter's values as (..., size)."""
    try:
        array = jnp.asarray(value, float) if xp is jnp else np.asarray(value, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"The values of {name!r} must be an array of real numbers.") from None
    batch = array.shape[: array.ndim - len(shape)]
    if (*batch, *shape) != array.shape:
        raise InputError(
            f"{name!r} has shape {shape} in the prior, so the shape of its values must end with "
            f"that, but it is {array.shape}."
        )
    return array.reshape((*batch, math.prod(shape)))
