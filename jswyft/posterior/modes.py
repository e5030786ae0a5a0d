"""The separate modes of a 1-dim marginal, for its table."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from jswyft.posterior.tabulated import Tabulated
from jswyft.priors import Transform

_VALLEY = 0.2  # of the lower peak: two equal normals are separate from 4.3 deviations apart
_LIGHTEST = 0.02  # a lighter mode lies outside the 95% interval, and is not listed
_WRAPPED = 0.002  # the least mass beyond an angle's end that counts
_TURNS = (2 * math.pi, 360.0)


class Mode(NamedTuple):
    """A mode's mass and its own quantiles in θ. With a `period`, it runs over an angle's end."""

    mass: float
    quantiles: np.ndarray
    period: float | None = None


def find(tabulated: Tabulated, transform: Transform, slot: int, levels: np.ndarray) -> list[Mode]:
    """The modes of a continuous column, the heaviest first; none if it has one plain mode."""
    coords, cdf, transform = (
        tabulated.coords[slot],
        tabulated.cdf[slot],
        transform.take(np.array([slot])),
    )
    density = np.exp(tabulated.log_prob[slot] - tabulated.log_prob[slot].max())
    gaps = np.unique(transform.offset[0])[1:]  # between intervals, which the coordinate has closed
    density[np.searchsorted(coords, gaps).clip(max=len(coords) - 1)] = 0
    ends = [0, *_valleys(density, cdf, 0, len(coords)), len(coords) - 1]

    def theta(shares: np.ndarray) -> np.ndarray:
        return transform.decode(np.interp(shares, cdf, coords)[:, None])[:, 0]

    pieces = itertools.pairwise(cdf[ends])
    modes = [Mode(high - low, theta(low + (high - low) * levels)) for low, high in pieces]
    if len(modes) > 1 and (period := _period(transform)):
        first, last = modes[0].mass, modes[-1].mass
        peak = min(density[: ends[1]].max(), density[ends[-2] :].max())
        if min(density[0], density[-1]) > _VALLEY * peak and min(first, last) > _WRAPPED:
            shares = (first + last) * levels - last  # below zero on the far side of the end
            values = theta(shares % 1) - period * (shares < 0) + period * (last > first)
            modes = [Mode(first + last, values, period), *modes[1:-1]]
    modes = sorted((m for m in modes if m.mass >= _LIGHTEST), key=lambda m: -m.mass)
    return modes if len(modes) > 1 or any(m.period for m in modes) else []


def _valleys(density: np.ndarray, cdf: np.ndarray, start: int, stop: int) -> list[int]:
    """The nodes in a range, ascending, where the density is far below a peak on either side."""
    own = density[start:stop]
    if len(own) < 3 or cdf[stop - 1] - cdf[start] < _WRAPPED:
        return []
    peak = np.minimum(np.maximum.accumulate(own), np.maximum.accumulate(own[::-1])[::-1])
    depth = (own + 1e-30) / (peak + 1e-30)
    if depth.min() > _VALLEY:
        return []
    node = start + int(np.argmin(depth))
    return [*_valleys(density, cdf, start, node), node, *_valleys(density, cdf, node + 1, stop)]


def _period(transform: Transform) -> float | None:
    """The span of a column's intervals, if that is one turn in radians or in degrees."""
    intervals = transform.box.intervals(0)
    span = intervals[-1][1] - intervals[0][0]
    return span if any(math.isclose(span, turn, rel_tol=1e-3) for turn in _TURNS) else None
