"""The constraint rule: which intervals of each parameter the next round keeps."""

from collections.abc import Sequence

import numpy as np

from jswyft.posterior.tabulated import Tabulated
from jswyft.priors import Region, Transform

_MOST_INTERVALS = 4
_WORTHWHILE = 0.75  # a cut that keeps more of a parameter discards more rows than it gains
_CORE = 0.999
_STEPS = 8  # the fewest steps of the grid that an interval spans

Intervals = list[tuple[float, float]]


def constrain(
    region: Region, fitted: Sequence[int], tabulated: Tabulated, epsilon: float, blind: np.ndarray
) -> Region:
    """`region`, cut to where each 1-dim marginal may have mass.

    Args:
        blind: (n, columns) coordinates to keep whatever the heads say.
    """
    cuts, transform, whole = {}, region.transform(), Region(region.prior).transform()
    for slot, column in enumerate(fitted):
        keep = _plausible(tabulated, slot, epsilon) | _around(
            tabulated.coords[slot], blind[:, slot]
        )
        spans = _bridged(tabulated.spans(slot, keep))
        intervals = _in_theta(
            transform, column, spans
        )  # none, if float64 cannot tell their ends apart
        if intervals and _prior_share(tabulated, slot, spans) < _WORTHWHILE:
            cuts[region.columns.names[column]] = _snapped(whole, column, intervals)
    return region.narrowed(cuts) if cuts else region


def cores(region: Region, fitted: Sequence[int], tabulated: Tabulated) -> dict[str, Intervals]:
    """By name, the intervals that hold nearly all of each marginal."""
    spans = (tabulated.spans(slot, tabulated.densest(slot, _CORE)) for slot in range(len(fitted)))
    pairs = zip(fitted, spans, strict=True)
    transform = region.transform()
    return {region.columns.names[c]: _in_theta(transform, c, span) for c, span in pairs}


def _plausible(tabulated: Tabulated, slot: int, epsilon: float) -> np.ndarray:
    """The paper's set, r / max r > ε, with the highest-density set of mass 1 − ε.

    The first alone cuts off the side of a posterior that the prior pulls it towards. The maximum
    is taken where the posterior is, because far out in a prior's tail no row has trained a head.
    """
    dense, log_ratio = tabulated.densest(slot, 1 - epsilon), tabulated.log_ratio[slot]
    return dense | (log_ratio > log_ratio[dense].max() + np.log(epsilon))


def _around(coords: np.ndarray, points: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.zeros(len(coords), bool)
    margin = 0.1 + 8 * np.ptp(points) / len(points)
    return (coords >= points.min() - margin) & (coords <= points.max() + margin)


def _bridged(spans: np.ndarray) -> np.ndarray:
    """Close the gaps that are narrow beside what is kept, and all but the widest few."""
    gaps = spans[1:, 0] - spans[:-1, 1]
    widest = np.argsort(-gaps, kind="stable")[: _MOST_INTERVALS - 1]
    kept = np.sort(widest[gaps[widest] > 0.1 * np.diff(spans).sum()])
    return np.column_stack([spans[[0, *(kept + 1)], 0], spans[[*kept, -1], 1]])


def _prior_share(tabulated: Tabulated, slot: int, spans: np.ndarray) -> float:
    coords, log_prior = tabulated.coords[slot], tabulated.log_prob[slot] - tabulated.log_ratio[slot]
    below = np.cumsum(np.exp(log_prior - log_prior.max()) * np.gradient(coords))
    return float(np.diff(np.interp(spans, coords, below)).sum() / below[-1])


def _in_theta(transform: Transform, column: int, spans: np.ndarray) -> Intervals:
    low, high = transform.low[column], transform.high[column]
    # The heads' ends are those of the transform rounded to float32, and must not shave the region.
    spans = np.where(np.isclose(spans, low, rtol=1e-6), low, spans)
    spans = np.where(np.isclose(spans, high, rtol=1e-6), high, spans)
    return transform.intervals(column, [(a, b) for a, b in spans.tolist()])


def _snapped(whole: Transform, column: int, intervals: Intervals) -> Intervals:
    """Move the ends outwards to a grid of the whole prior, so that similar analyses share rows."""
    if whole.step[column]:
        return intervals
    coords = whole.take(np.array([column])).encode(np.array(intervals)[..., None])[..., 0]
    step = 2 ** np.floor(np.log2(np.maximum(np.diff(coords), 1e-12) / _STEPS))
    spans = step * np.column_stack([np.floor(coords[:, :1] / step), np.ceil(coords[:, 1:] / step)])
    return [*intervals, *whole.intervals(column, spans)]  # their union survives any rounding
