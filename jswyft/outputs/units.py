"""Units of measure, as astropy and pint attach them. A quantity is converted by its own library."""

import dataclasses
from typing import Any

import numpy as np

from jswyft.errors import InputError, warn


@dataclasses.dataclass(frozen=True)
class Unit:
    """A unit, known by its text.

    Attributes:
        example: a quantity in this unit, which can convert. None if the unit came as text alone.
    """

    text: str
    example: Any = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def matters(self) -> bool:
        """Whether it is a quantity's, and says more than that the values are pure numbers."""
        return self.example is not None and self.text not in ("", "dimensionless")


def split_unit(value: Any) -> tuple[Any, Unit | None]:
    """The numbers of a quantity and its unit. Anything else passes through, with None."""
    if hasattr(getattr(value, "unit", None), "to") and not hasattr(value, "iloc"):  # astropy
        return value, Unit(str(value.unit), 1.0 << value.unit)
    if hasattr(type(value), "units") and hasattr(type(value), "to"):  # pint and its kin
        example = type(value)(1.0, value.units)
        return getattr(value, "magnitude", value), Unit(str(value.units), example)
    return value, None


def _in_unit(values: np.ndarray, given: Unit, wanted: Unit) -> np.ndarray:
    example = given.example if given.example is not None else wanted.example
    try:
        quantity = type(example)(values, getattr(given.example, "unit", None) or given.text)
        return np.asarray(split_unit(quantity.to(wanted.text))[0])
    except Exception:  # each library has errors of its own
        raise InputError(
            f"its unit is {given.text!r}, which cannot be converted to {wanted.text!r}. Give it "
            "in that unit."
        ) from None


def convert(values: np.ndarray, given: Any, wanted: Any) -> np.ndarray:
    """`values` from the units `given` to those `wanted`. Where either is None, nothing changes.

    Both are a `Unit`, None, or nested tuples of these that broadcast to `values`.
    """
    old, new = np.broadcast_arrays(np.array(given, object), np.array(wanted, object))
    for pair in set(zip(old.flat, new.flat, strict=True)):
        if None not in pair and pair[0] != pair[1]:
            here = (old == pair[0]) & (new == pair[1])
            values = np.where(here, _in_unit(values, *pair), values)
    return values


def warn_if_dropped(given: Any, wanted: Any, what: str, other: str) -> None:
    """Warn if `what` is a quantity, while `other` has no unit to convert it to."""
    for old, new in np.broadcast(np.array(given, object), np.array(wanted, object)):
        if old is not None and old.matters and new is None:
            warn(
                f"{what} is in {old.text}, but no unit is known for {other}, so it is read as "
                f"plain numbers in {old.text}. Give units to both, or to neither."
            )
            return


def compact(grid: np.ndarray) -> Any:
    """An object array of units as nested tuples, or as one unit if all are equal."""
    if len(set(grid.flat)) <= 1:
        return next(grid.flat, None)
    return nested(grid.tolist(), lambda unit: unit)


def nested(units: Any, function: Any) -> Any:
    """Nested tuples of `function` of each unit, where None stays None."""
    if isinstance(units, list | tuple):
        return tuple(nested(item, function) for item in units)
    return None if units is None else function(units)
