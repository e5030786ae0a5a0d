"""The digits to which the values of a table were written."""

import dataclasses
from typing import Self

import numpy as np

FINEST = 2.0**-22  # of the prior's mass: a table may have been made from float32 uniforms
_SAMPLE = 100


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
