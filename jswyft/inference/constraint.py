"""The constraint rule: which intervals of each parameter the next round keeps."""

from collections.abc import Sequence

import numpy as np

from jswyft.posterior.profile import Profile
from jswyft.priors import Region

_MOST_INTERVALS = 4
import os
_WORTHWHILE = float(os.environ.get("WORTH", 0.75))  # a cut that keeps more of a parameter discards more rows than it gains
_CORE = 0.999

Intervals = list[tuple[float, float]]


def constrain(
    region: Region, fitted: Sequence[int], profile: Profile, epsilon: float, blind: np.ndarray
) -> Region:
    """`region`, cut to where each 1-dim marginal may have mass.

    Args:
        blind: (n, columns) coordinates to keep whatever the heads say.
    """
    cuts = {}
    for slot, column in enumerate(fitted):
        keep = _plausible(profile, slot, epsilon) | _around(profile.s[slot], blind[:, slot])
        spans = _bridged(profile.spans(slot, keep))
        if _prior_share(profile, slot, spans) < _WORTHWHILE:
            cuts[region.columns.names[column]] = _in_theta(region, column, spans)
    return region.restrict(cuts) if cuts else region


def cores(region: Region, fitted: Sequence[int], profile: Profile) -> dict[str, Intervals]:
    """By name, the intervals that hold nearly all of each marginal."""
    spans = (profile.spans(slot, profile.densest(slot, _CORE)) for slot in range(len(fitted)))
    pairs = zip(fitted, spans, strict=True)
    return {region.columns.names[c]: _in_theta(region, c, span) for c, span in pairs}


def _plausible(profile: Profile, slot: int, epsilon: float) -> np.ndarray:
    """The paper's set, r / max r > ε, with the highest-density set of mass 1 − ε.

    The first alone cuts off the side of a posterior that the prior pulls it towards. The maximum
    is taken where the posterior is, because far out in a prior's tail no row has trained a head.
    """
    dense, log_ratio = profile.densest(slot, 1 - epsilon), profile.log_ratio[slot]
    return dense | (log_ratio > log_ratio[dense].max() + np.log(epsilon))


def _around(s: np.ndarray, points: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.zeros(len(s), bool)
    margin = 0.1 + 8 * np.ptp(points) / len(points)
    return (s >= points.min() - margin) & (s <= points.max() + margin)


def _bridged(spans: np.ndarray) -> np.ndarray:
    """Close the gaps that are narrow beside what is kept, and all but the widest few."""
    gaps = spans[1:, 0] - spans[:-1, 1]
    widest = np.argsort(-gaps, kind="stable")[: _MOST_INTERVALS - 1]
    kept = np.sort(widest[gaps[widest] > 0.1 * np.diff(spans).sum()])
    return np.column_stack([spans[[0, *(kept + 1)], 0], spans[[*kept, -1], 1]])


def _prior_share(profile: Profile, slot: int, spans: np.ndarray) -> float:
    s, log_prior = profile.s[slot], profile.log_prob[slot] - profile.log_ratio[slot]
    below = np.cumsum(np.exp(log_prior - log_prior.max()) * np.gradient(s))
    return float(np.diff(np.interp(spans, s, below)).sum() / below[-1])


def _in_theta(region: Region, column: int, spans: np.ndarray) -> Intervals:
    chart = region.chart()
    low, high = chart.low[column], chart.high[column]
    # The heads' ends are those of the chart rounded to float32, and must not shave the region.
    spans = np.where(np.isclose(spans, low, rtol=1e-6), low, spans)
    spans = np.where(np.isclose(spans, high, rtol=1e-6), high, spans)
    return chart.intervals(column, [(a, b) for a, b in spans.tolist()])
