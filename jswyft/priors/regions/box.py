"""A prior cut to a union of intervals in each column.

As in `factors`, methods act elementwise on (..., d) and trust their arguments.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Self

import jax
import numpy as np

from jswyft.priors import gaussian
from jswyft.priors.arrays import Array, clip, finite, namespace, pytree
from jswyft.priors.component import DISCRETE, FLAT, GAUSSIAN
from jswyft.priors.factors import Factors

Interval = tuple[float, float]
SLOTS = 8  # up to this many intervals per column, the arrays keep their shapes


@pytree
class Slots:
    """The intervals of each column in rising order, (d, slots). Spare slots repeat the last.

    Attributes:
        low, high: the ends in θ.
        low32, high32: the nearest float32 values inside those ends.
        start, end: the edges in the base coordinate.
        before: the share of the column's mass in earlier intervals.
        log_below, log_within, log_above: the standard normal's mass around the interval.
        middle, width: of the interval, in that normal's deviations.
    """

    low: Array
    high: Array
    low32: Array
    high32: Array
    start: Array
    end: Array
    before: Array
    log_below: Array
    log_within: Array
    log_above: Array
    middle: Array
    width: Array


@pytree
class Box:
    """The factors of a prior, their intervals, and the log of each column's prior mass (d,)."""

    factors: Factors
    slots: Slots
    log_mass: Array

    @classmethod
    def of(cls, factors: Factors, intervals: Sequence[Sequence[Interval]]) -> Self:
        """The box of disjoint, rising intervals in each column's support, on the host."""
        counts = np.array([len(column) for column in intervals])
        used = counts.max()
        padded = [[*column, *[column[-1]] * (used - len(column))] for column in intervals]
        low, high = np.array(padded, np.float64).T  # (used, d)
        with np.errstate(all="ignore"):
            slots, log_mass = _measure(factors, low, high, np.arange(used)[:, None] < counts)
        size = max(SLOTS, 1 << int(used - 1).bit_length())
        source = np.minimum(np.arange(size), counts[:, None] - 1)
        slots = jax.tree.map(lambda leaf: np.take_along_axis(leaf.T, source, axis=1), slots)
        return cls(factors, slots, log_mass)

    def take(self, index: Array) -> "Box":
        """The box of some columns."""
        slots = jax.tree.map(lambda leaf: leaf[index], self.slots)
        return Box(self.factors.take(index), slots, self.log_mass[index])

    def intervals(self, column: int) -> list[Interval]:
        """One column's intervals in θ, on the host."""
        ends = zip(self.slots.low[column].tolist(), self.slots.high[column].tolist(), strict=True)
        return list(dict.fromkeys(ends))

    @functools.cached_property
    def used(self) -> int:
        """The most intervals in any column, on the host."""
        return 1 + int((self.slots.low[..., 1:] > self.slots.low[..., :-1]).sum(-1).max(initial=0))

    def locate(self, starts: Array, x: Array) -> Array:
        """The last slot whose entry in `starts` (d, slots) is at most `x`, or else the first."""
        if namespace(starts, x) is np:
            return sum(x >= starts[..., slot] for slot in range(1, self.used))
        return (x[..., None] >= starts[..., 1:]).sum(-1)

    def inside(self, theta: Array) -> Array:
        """Whether each value lies in one of its column's intervals."""
        low, high = self.slots.low, self.slots.high
        if namespace(theta) is np:
            hits = ((theta >= low[..., i]) & (theta <= high[..., i]) for i in range(self.used))
            found = functools.reduce(np.logical_or, hits)
        else:
            found = ((theta[..., None] >= low) & (theta[..., None] <= high)).any(-1)
        return found & self.factors.admits(theta)

    def nearest(self, theta: Array) -> tuple[Array, Array]:
        """The slot at or below θ, and θ clipped to its interval."""
        slot = self.locate(self.slots.low, theta)
        return slot, finite(clip(theta, pick(self.slots.low, slot), pick(self.slots.high, slot)))

    def settle(self, slot: Array, y: Array) -> Array:
        """The θ at `y`, whole for an integer, and inside the slot's interval despite rounding."""
        xp, slots = namespace(y), self.slots
        theta = self.factors.from_base(y)
        theta = self.factors.where(DISCRETE, lambda _, x: xp.floor(x + 0.5), theta, theta)
        low, high = (
            (slots.low32, slots.high32) if y.dtype == np.float32 else (slots.low, slots.high)
        )
        return clip(theta, pick(low, slot), pick(high, slot))

    def quantile(self, slot: Array, below: Array, above: Array) -> Array:
        """The y that has the shares `below` and `above` of a slot's mass on its two sides.

        They sum to 1. Both are given, since only a small float is a precise one.
        """
        xp, factors = namespace(below), self.factors
        start, end = pick(self.slots.start, slot), pick(self.slots.end, slot)
        if factors.kinds <= FLAT:
            return _between(start, end, below, above)
        middle, width = pick(self.slots.middle, slot), pick(self.slots.width, slot)
        narrow = factors.among(GAUSSIAN) & gaussian.is_narrow(middle, width)
        log_masses = self.slots.log_below, self.slots.log_within, self.slots.log_above
        z = gaussian.quantile_within([pick(each, slot) for each in log_masses], below, above)
        is_linear, curved = narrow | factors.among(FLAT), factors.from_normal(z)
        if xp is np and not is_linear.any():
            return curved
        lean = xp.where(narrow, middle * width, 0.0) * below * above / 2  # a linear density
        return xp.where(is_linear, _between(start, end, below - lean, above + lean), curved)

    def draw(self, choice: Array, below: Array, above: Array) -> Array:
        """Points θ from independent uniforms `choice` and `below`, with `above` = 1 − `below`."""
        slot = self.locate(self.slots.before, choice)
        return self.settle(slot, self.quantile(slot, below, above))

    def too_fine_for_float32(self) -> np.ndarray:
        """Whether float32 has too few values for each column's heaviest interval, on the host."""
        slot = np.argmax(self.slots.log_within, axis=-1)
        shares = np.array([[0.1], [0.9]]) + np.zeros(slot.shape)
        with np.errstate(all="ignore"):
            low, high = self.settle(slot, self.quantile(slot, shares, 1 - shares))
            size = np.maximum(abs(low), abs(high))
            spacing = np.maximum(np.spacing(size.astype(np.float32)), np.finfo(np.float32).tiny)
        return ~np.where(self.factors.among(DISCRETE), size <= 2**22, high - low > 16 * spacing)


def pick(table: Array, slot: Array) -> Array:
    """The entries of `table` (d, slots) in the slots (..., d)."""
    if isinstance(slot, int):
        return table[..., slot]
    rows = np.arange(0, table.size, table.shape[-1]).reshape(table.shape[:-1])
    return namespace(table, slot).take(table.reshape(-1), rows + slot, mode="clip")


def _between(start: Array, end: Array, below: Array, above: Array) -> Array:
    width = end - start
    return namespace(below).where(below < above, start + below * width, end - above * width)


def _measure(factors: Factors, low: Array, high: Array, real: Array) -> tuple[Slots, Array]:
    """The slots (used, d) of intervals, of which the `real` ones count, and the masses (d,)."""
    start, end = factors.edges(low, high)
    a, b = (factors.to_normal(y).clip(-gaussian.FAR, gaussian.FAR) for y in (start, end))
    log_within = factors.log_measure(start, end)
    running = np.logaddexp.accumulate(np.where(real, log_within, -np.inf))
    slots = Slots(
        low=low,
        high=high,
        low32=_round_up32(low),
        high32=-_round_up32(-high),
        start=start,
        end=end,
        before=np.vstack([np.zeros_like(low[:1]), np.exp(running[:-1] - running[-1])]),
        log_below=gaussian.special(a).log_ndtr(a),
        log_within=log_within,
        log_above=gaussian.special(b).log_ndtr(-b),
        middle=(a + b) / 2,
        width=np.minimum((end - start) / factors.base_normal[1], gaussian.FAR),
    )
    return slots, np.minimum(running[-1] - factors.log_total, 0.0)


def _round_up32(x: np.ndarray) -> np.ndarray:
    rounded = finite(x.astype(np.float32))
    return np.asarray(
        np.where(rounded < x, np.nextafter(rounded, np.float32(np.inf)), rounded), float
    )


def union(intervals: Iterable[Interval], discrete: bool) -> list[Interval]:
    """Sort intervals, and merge those that overlap or touch."""
    merged: list[Interval] = []
    for low, high in sorted(intervals):
        if merged and low <= merged[-1][1] + discrete:
            merged[-1] = (merged[-1][0], max(merged[-1][1], high))
        else:
            merged.append((low, high))
    return merged
