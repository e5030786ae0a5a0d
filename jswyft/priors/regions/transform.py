"""The coordinates in which networks see a region."""

import math
from collections.abc import Iterable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.priors.arrays import (
    Array,
    clip,
    is_traced,
    namespace,
    numpy_or_jax,
    on_device,
    on_host,
    pytree,
)
from jswyft.priors.component import DISCRETE, GAUSSIAN, Kind
from jswyft.priors.regions.box import Box, Interval, pick, union

_REACH = 30  # deviations, after which an interval of a normal is treated as ended
_SHARES = (np.arange(256) + 0.5) / 256


@pytree
class Transform:
    """A coordinate for each column, with mean about 0 and deviation about 1 in the intervals.

    It is the base coordinate with the gaps between the intervals closed, shifted and scaled. An
    integer is a cell of width `step`. Array methods act elementwise on (..., d), in NumPy float64
    for NumPy input, and trace for JAX input.

    Attributes:
        start, end: finite edges of the intervals in the base coordinate, (d, slots).
        offset: the coordinate at `start`.
        scale: the length in the base coordinate of one unit, (d,).
        low, high: the ends, (d,).
        step: the width in s of an integer's cell, and 0 for a continuous column, (d,).
    """

    box: Box
    start: Array
    end: Array
    offset: Array
    scale: Array
    low: Array
    high: Array
    step: Array

    @classmethod
    def of(cls, box: Box) -> Self:
        """The transform of a box, on the host."""
        with np.errstate(all="ignore"):
            start, end, mean, std = _interval_moments(box)
        # Work in units of the total length, so that no square overflows.
        following = np.pad(box.slots.low[:, 1:], [(0, 0), (0, 1)], constant_values=np.inf)
        is_last = following > box.slots.low  # of its repeats
        total = ((end - start) * is_last).sum(-1, keepdims=True)
        length = (end - start) / total * is_last
        before = np.cumsum(length, axis=-1) - length
        share = np.diff(box.slots.before, append=1.0)
        place = before + (mean - start) / total
        center = (share * place).sum(-1, keepdims=True)
        spread = np.sqrt((share * ((place - center) ** 2 + (std / total) ** 2)).sum(-1))
        offset, scale = (before - center) / spread[:, None], spread * total[:, 0]
        high = offset[:, -1] + (end - start)[:, -1] / scale
        step = box.factors.among(DISCRETE) / scale
        return cls(box, start, end, offset, scale, offset[:, 0].copy(), high, step)

    def take(self, columns: Array) -> "Transform":
        """The transform of some columns. Their indices may be traced."""
        index: Array
        if is_traced((self, columns)):
            transform, index = on_device(self), jnp.asarray(columns, int)
        else:
            transform, index = self, np.asarray(jax.device_get(columns), int)
        arrays = (
            transform.start,
            transform.end,
            transform.offset,
            transform.scale,
            transform.low,
            transform.high,
            transform.step,
        )
        return Transform(transform.box.take(index), *(array[index] for array in arrays))

    @numpy_or_jax
    def encode(self, theta: Array) -> Array:
        """Coordinates at θ: the centre of the cell for an integer, and clipped for a θ outside."""
        slot, theta = self.box.nearest(theta)
        start = pick(self.start, slot)
        y = clip(self.box.factors.to_base(theta), start, pick(self.end, slot))
        return clip((y - start) / self.scale + pick(self.offset, slot), self.low, self.high)

    @numpy_or_jax
    def decode(self, coords: Array) -> Array:
        """θ at `coords`: always inside the intervals, and whole for an integer."""
        coords = clip(coords, self.low, self.high)
        slot = self.box.locate(self.offset, coords)
        y = pick(self.start, slot) + (coords - pick(self.offset, slot)) * self.scale
        return self.box.settle(slot, y)

    @numpy_or_jax
    def inside(self, theta: Array) -> Array:
        """Whether each value lies in its column's intervals."""
        return self.box.inside(theta)

    @numpy_or_jax
    def log_jacobian(self, theta: Array) -> Array:
        """log ds/dθ, and 0 for an integer. It is finite for a θ outside too."""
        xp = namespace(theta)
        log_slope = self.box.factors.log_slope(self.box.nearest(theta)[1])
        return xp.where(self.step > 0, 0.0, log_slope - xp.log(self.scale))

    @numpy_or_jax
    def log_prior(self, theta: Array) -> Array:
        """The normalised log density (or mass) in θ of the prior cut to the intervals."""
        log_density = self.box.factors.log_density(self.box.nearest(theta)[1]) - self.box.log_mass
        return namespace(theta).where(self.box.inside(theta), log_density, -math.inf)

    @numpy_or_jax
    def to_base(self, theta: Array) -> Array:
        """The base coordinate at θ."""
        return self.box.factors.to_base(theta)

    @numpy_or_jax
    def from_base(self, y: Array) -> Array:
        """θ at a base coordinate, whether or not it lies in the intervals."""
        return self.box.factors.from_base(y)

    def intervals(self, column: int, ranges: Iterable[Interval]) -> list[Interval]:
        """The intervals in θ that `ranges` of one coordinate cover, split at the closed gaps.

        A range that reaches an interval's end gives that end exactly, also an infinite one. An
        integer is included if a range reaches into its cell.
        """
        transform = on_host(self).take([column])
        slots = range(len(transform.box.intervals(0)))
        with np.errstate(all="ignore"):
            parts = [transform._part(slot, float(a), float(b)) for a, b in ranges for slot in slots]
        return union(filter(None, parts), discrete=bool(transform.step[0]))

    def _part(self, slot: int, a: float, b: float) -> Interval | None:
        """The part of one interval between the coordinates a and b, for a single column."""
        start, offset, scale = self.start[0, slot], self.offset[0, slot], self.scale[0]
        stop = offset + (self.end[0, slot] - start) / scale
        # Ranges may have passed through float32: they reach an end if they are that close.
        slack = min(1e-6 * max(1, abs(offset), abs(stop)), (stop - offset) / 4, (b - a) / 4)
        if not (a <= b and a <= stop - slack and b >= offset + slack):
            return None
        inset = min(slack, self.step[0] / 4)
        y = start + (np.array([[a + inset], [b - inset]]) - offset) * scale
        low, high = self.box.settle(slot, y)[:, 0].tolist()
        low = float(self.box.slots.low[0, slot]) if a <= offset + slack else low
        high = float(self.box.slots.high[0, slot]) if b >= stop - slack else high
        return (low, high) if low < high or self.step[0] else None


def _interval_moments(box: Box) -> tuple[Array, Array, Array, Array]:
    """Finite edges, the mean and the deviation of y in each slot, (d, slots)."""
    slots, factors = box.slots, box.factors
    below = np.repeat(_SHARES[:, None], len(slots.low), axis=1)
    y = np.stack([box.quantile(slot, below, 1 - below) for slot in range(box.used)], axis=-1)
    origin, unit = y[0], np.maximum(y[-1] - y[0], np.finfo(float).tiny)
    mean, std = origin + unit * ((y - origin) / unit).mean(0), unit * ((y - origin) / unit).std(0)
    std = np.hypot(std, factors.among({Kind.MASSES})[:, None] / math.sqrt(12))  # within a cell
    source = np.minimum(np.arange(slots.low.shape[-1]), box.used - 1)
    mean, std = mean[:, source], std[:, source]
    reach = np.where(factors.among(GAUSSIAN)[:, None] & (std > 0), _REACH * std, np.inf)
    return np.maximum(slots.start, mean - reach), np.minimum(slots.end, mean + reach), mean, std
