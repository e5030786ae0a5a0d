"""Fixed parameters: plain numbers in a prior, which the model gets and nothing infers."""

import dataclasses
import numbers
import reprlib
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jswyft.errors import InputError
from jswyft.outputs import Labelled, as_labelled
from jswyft.priors.arrays import is_traced

_DTYPES = {"b": "bool", "i": "int64", "u": "int64", "f": "float64", "V": "float64"}


@dataclasses.dataclass(frozen=True)
class Fixed:
    """One such parameter. Two are equal if their numbers are, whole or not."""

    name: str
    shape: tuple[int, ...]
    values: tuple[float, ...]  # in C order
    dtype: str = dataclasses.field(compare=False)

    @classmethod
    def of(cls, name: str, value: Any) -> Self:
        """Check a value for which `is_fixed` holds."""
        if is_traced(value):
            raise InputError("The value is traced. Make the prior outside jit and vmap.")
        plain = as_labelled(value)
        array = np.asarray(plain.values if isinstance(plain, Labelled) else plain)
        if array.dtype.kind not in _DTYPES or not array.size or np.isnan(array + 0.0).any():
            raise InputError(f"A fixed value must be real numbers, not {reprlib.repr(value)}.")
        dtype = _DTYPES[array.dtype.kind]
        return cls(name, array.shape, tuple(array.astype(dtype).ravel().tolist()), dtype)

    @property
    def array(self) -> np.ndarray:
        return np.array(self.values, self.dtype).reshape(self.shape)

    def to_data(self) -> dict[str, Any]:
        """The parameter as JSON values. JSON has no infinities: they become "inf" and "-inf"."""
        values = [x if np.isfinite(x) else str(x) for x in self.values]
        return {"name": self.name, "shape": list(self.shape), "dtype": self.dtype, "values": values}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        values = tuple(float(x) if isinstance(x, str) else x for x in data["values"])
        return cls(data["name"], tuple(data["shape"]), values, data["dtype"])

    def __str__(self) -> str:
        shown = np.array2string(self.array, threshold=8, separator=", ", floatmode="unique")
        return f"{self.name} = {shown if self.shape else self.values[0]}"


def is_fixed(value: Any) -> bool:
    """Whether `value` is a number or an array. A tuple or a list of two may be meant as a range."""
    if isinstance(value, list):
        return len(value) != 2 or np.ndim(value[0]) > 0
    return isinstance(value, numbers.Number) or hasattr(value, "__array__")
