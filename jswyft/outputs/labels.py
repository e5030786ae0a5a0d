"""What the numbers of an array mean, and how one array is brought into the order of another."""

import dataclasses
import functools
import re
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from jswyft.errors import InputError
from jswyft.outputs.units import Unit, compact, convert, nested

_NEAR = 0.01  # of the smallest gap between numeric labels: closer ones differ by rounding


@dataclasses.dataclass(frozen=True)
class Axis:
    """The name of an axis and the label of each place along it, as far as they are known."""

    name: str | None = None
    ticks: tuple[str | int | float, ...] | None = None

    @functools.cached_property
    def numbers(self) -> np.ndarray | None:
        """The labels as floats, if all are numbers. A CSV file turns those into text."""
        try:
            return None if self.ticks is None else np.array(self.ticks, float)
        except ValueError:
            return None

    @property
    def counts(self) -> bool:
        """Whether the labels are 0, 1, 2, …, which pandas gives where there are none."""
        return self.numbers is not None and np.array_equal(self.numbers, range(len(self.numbers)))

    @property
    def is_renumbered(self) -> bool:
        """Whether the labels are those of pandas itself, after sorting or shuffling."""
        if self.name is not None or self.numbers is None or self.counts:
            return False
        return np.array_equal(np.sort(self.numbers), range(len(self.numbers)))

    @property
    def has_words(self) -> bool:
        """Whether the labels are names, and not numbers or dates."""
        if not self.ticks or self.numbers is not None:
            return False
        return not re.match(r"\d{4}-\d\d|-?\d+ days", str(self.ticks[0]))

    def has_ticks_of(self, other: "Axis") -> bool:
        """Whether both have labels, and the same ones in any order."""
        if self.ticks is None or other.ticks is None:
            return False
        return sorted(map(str, self.ticks)) == sorted(map(str, other.ticks))

    def order_for(self, held: "Axis") -> np.ndarray | None:
        """The places that give this axis the order of `held`; None if it stays as it is."""
        if self.ticks is None or held.ticks is None:
            if self.name and held.name and self.name != held.name:
                raise InputError(f"it has the axis {self.name!r} for {held.name!r}. Rename it.")
            return None
        if self.ticks == held.ticks:
            return None
        order = self._permutation(held)
        if order is None and (self.counts or held.counts):
            return None
        if order is None:
            raise InputError(self._difference(held))
        if np.array_equal(order, range(len(order))):
            return None
        if len(set(self.ticks)) < len(order):
            raise InputError("its labels repeat, and have another order. Make them unique.")
        if self.is_renumbered or held.is_renumbered:
            raise InputError(
                "its row numbers have another order, as after sorting. Call .sort_index() on both "
                "to match them by number, or .to_numpy() to match them by position."
            )
        return order

    def _permutation(self, held: "Axis") -> np.ndarray | None:
        numeric = self.numbers is not None and held.numbers is not None
        new, old = (np.array(a.numbers if numeric else a.ticks, None if numeric else str)
                    for a in (self, held))  # fmt: skip
        if len(new) != len(old):
            return None
        order = np.argsort(new, kind="stable")[np.argsort(np.argsort(old, kind="stable"))]
        if not numeric:
            return order if np.array_equal(new[order], old) else None
        gap = min(np.diff(np.unique(old)), default=1e-4 * np.abs(old).max(initial=0))
        return order if np.all(np.abs(new[order] - old) <= _NEAR * gap) else None

    def _difference(self, held: "Axis") -> str:
        new, old = list(self.ticks or ()), list(held.ticks or ())
        extra, lacking = ([x for x in a if x not in b] for a, b in ((new, {*old}), (old, {*new})))
        if extra and lacking:
            finding = f"has the labels {reprlib.repr(extra)}, where {reprlib.repr(lacking)} are"
        elif extra or lacking:
            finding = f"{'has' if extra else 'lacks'} the labels {reprlib.repr(extra or lacking)}, "
            finding += "which are not" if extra else "which are"
        else:
            finding = "repeats its labels otherwise than"
        return f"it {finding} expected. Use the same labels, or .to_numpy() to match by position."


@dataclasses.dataclass(frozen=True)
class Labels:
    """The labels of an array. They count from its last axis, so a batch has those of one row.

    Attributes:
        axes: the last axes, as far as any has a label.
        units: a `Unit`, None, or nested tuples of these that broadcast to the array.
    """

    axes: tuple[Axis, ...] = ()
    units: Any = None

    def __post_init__(self) -> None:
        while self.axes and self.axes[0] == Axis():
            object.__setattr__(self, "axes", self.axes[1:])

    def __bool__(self) -> bool:
        return bool(self.axes) or self.units is not None

    def last(self, count: int) -> tuple[Axis, ...]:
        """The last `count` axes, with blank ones where nothing is known."""
        return ((Axis(),) * count + self.axes)[len(self.axes) :]

    def agrees(self, other: "Labels") -> bool:
        """Whether both say the same, wherever both say anything. An axis's name is no matter."""
        pairs = zip(self.axes[::-1], other.axes[::-1], strict=False)
        same_units = None in (self.units, other.units) or self.units == other.units
        return same_units and all(
            None in (a.ticks, b.ticks) or a.ticks == b.ticks for a, b in pairs
        )

    def __or__(self, other: "Labels") -> "Labels":
        """These labels, and those of `other` where these have none."""
        count = max(len(self.axes), len(other.axes))
        axes = (
            Axis(a.name or b.name, a.ticks or b.ticks)
            for a, b in zip(self.last(count), other.last(count), strict=True)
        )
        return Labels(tuple(axes), other.units if self.units is None else self.units)

    def to_data(self) -> dict[str, Any]:
        """The labels as JSON values."""
        axes = [{"name": axis.name, "ticks": axis.ticks} for axis in self.axes]
        return {"axes": axes, "units": nested(self.units, lambda unit: unit.text)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        axes = (Axis(a["name"], a["ticks"] and tuple(a["ticks"])) for a in data["axes"])
        return cls(tuple(axes), nested(data["units"], Unit))


@dataclasses.dataclass(frozen=True, eq=False)
class Labelled:
    """An array with its labels, between where it enters and where they are matched."""

    values: Any
    labels: Labels

    @classmethod
    def of(cls, leaf: Any) -> "Labelled":
        """`leaf` itself, or a plain array with no labels."""
        return leaf if isinstance(leaf, Labelled) else cls(leaf, Labels())

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def axes(self) -> tuple[Axis, ...]:
        """One for every axis of the array."""
        return self.labels.last(len(self.shape))

    def _changed(self, function: Any, axes: Sequence[Axis]) -> "Labelled":
        units = self.labels.units
        if isinstance(units, tuple):
            units = compact(function(np.broadcast_to(np.array(units, object), self.shape)))
        return Labelled(function(self.values), Labels(tuple(axes), units))

    def transposed(self, order: Sequence[int]) -> "Labelled":
        """With its axes in this order."""
        if list(order) == sorted(order):
            return self
        return self._changed(lambda x: x.transpose(order), [self.axes[i] for i in order])

    def taken(self, axis: int, places: Any) -> "Labelled":
        """The `places` along one axis, which loses its labels. A single place removes the axis."""
        axes = [*self.axes[:axis], *[Axis()] * np.ndim(places), *self.axes[axis + 1 :]]
        return self._changed(lambda x: x[(*[slice(None)] * axis, places, ...)], axes)

    def like(self, held: Labels) -> "Labelled":
        """In the order and the units of `held`, wherever both sides have labels.

        The message of an error goes on from "… does not match …: ".
        """
        if not self.labels or self.labels == held or len(held.axes) > len(self.shape):
            return self
        wanted = held.last(len(self.shape))
        array = self.transposed(_by_name(self.axes, wanted))
        for i, axis in enumerate(wanted):
            if (order := array.axes[i].order_for(axis)) is not None:
                array = array.taken(i, order)
        try:
            np.broadcast_to(np.array(held.units, object), array.shape)
        except ValueError:  # another shape, which the caller refuses in its own words
            return array
        values = convert(array.values, array.labels.units, held.units)
        return Labelled(values, held | array.labels)


def _by_name(given: Sequence[Axis], wanted: Sequence[Axis]) -> list[int]:
    """For each of the `wanted` axes, the given one of its name; the others keep their order."""
    places = {axis.name: i for i, axis in enumerate(given) if axis.name}
    found = [places.pop(axis.name or "", None) for axis in wanted]
    rest = iter(i for i in range(len(given)) if i not in found)
    return [next(rest) if i is None else i for i in found]
