"""The digits to which the values of a table were written."""

import dataclasses
from typing import Self

import numpy as np

FINEST = 2.0**-22  # of the prior's mass: a table may have been made from float32 uniforms
_SAMPLE = 100
_COARSEST = 0.01  # of a vector's largest number: the widest step that still counts as rounding


@dataclasses.dataclass(frozen=True)
class Rounding:
    """Per column, the most decimals and the most significant digits that its values have.

    Whichever of the two a file was written with, the other is then no limit.
    """

    decimals: np.ndarray
    digits: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray) -> Self:
        """Judged by some rows of `table` (n, d), of which a few may have been edited."""
        sample = table[:: max(1, len(table) // _SAMPLE)]
        counts = np.array([_counts(column) for column in sample.T])
        return cls(*np.quantile(counts, 0.97, axis=1, method="higher").T)

    def coarser(self, other: "Rounding") -> "Rounding":
        """The digits that both have."""
        return Rounding(
            np.minimum(self.decimals, other.decimals), np.minimum(self.digits, other.digits)
        )

    def step(self, values: np.ndarray) -> np.ndarray:
        """The place value of the last digit of each of `values` (n, d)."""
        with np.errstate(divide="ignore"):
            first = np.floor(np.log10(np.abs(np.nan_to_num(values, posinf=0, neginf=0))))
        return 10.0 ** np.maximum(np.maximum(-self.decimals, first + 1 - self.digits), -300)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """`values` (n, d), rounded."""
        step = self.step(values)
        return np.round(values / step) * step


def _counts(column: np.ndarray) -> list[tuple[int, int]]:
    """The decimals and the significant digits that it takes to write each value."""
    column = np.nan_to_num(column, posinf=0, neginf=0)
    with np.errstate(over="ignore"):
        single = column.astype(np.float32)
    counts = []
    for value in single if np.array_equal(single, column) else column:
        digits, exponent = np.format_float_scientific(value).split("e")
        places = len(digits.split(".")[1])
        counts.append((places - int(exponent), places + 1))
    return counts


def last_digit(value: float) -> float:
    """The place value of the last digit that it takes to write `value`."""
    digits, exponent = np.format_float_scientific(value).split("e")
    return 10.0 ** (int(exponent) - len(digits.split(".")[1])) if value else 0.0


def same_when_rounded(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For two vectors, where one's number may be the other's, in float32 or with fewer digits.

    A rounding must keep the largest number to about three digits, or 1 would pass for 1.4.
    """
    if "c" in (first.dtype.kind, second.dtype.kind):
        real = same_when_rounded(first.real, second.real)
        return real & same_when_rounded(first.imag, second.imag)
    a, b = first.astype(float), second.astype(float)
    same = np.isfinite(a) & np.isfinite(b)
    a, b = np.where(same, a, 0), np.where(same, b, 0)
    size = np.maximum(np.abs(a), np.abs(b))
    with np.errstate(over="ignore"):
        excess = np.abs(a - b) - 2.0**-23 * size
    largest = size.max(initial=0)
    for i in np.flatnonzero(excess > 0):
        step = max(last_digit(a[i]), last_digit(b[i])) if a[i] and b[i] else np.inf
        are_counts = a[i].is_integer() and b[i].is_integer() and size[i] < 1e6
        same[i] = not are_counts and excess[i] <= min(step, _COARSEST * largest) / 2
    return same
