"""From a distribution's functions to a table. The table then defines the prior."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jswyft.errors import InputError
from jswyft.priors import gaussian
from jswyft.priors.component import Component, Kind
from jswyft.priors.tables import Masses, Spline, Warp

MAX_INTEGERS = 100_000
_MAX_KNOTS = 4096
_GRID = np.linspace(0.0, 8.5, 69)  # of |z|
_BISECTIONS, _FARTHEST = 64, 1e150
_TOLERANCE = 1e-4  # of the log density


@functools.lru_cache(maxsize=1024)
def scipy_family(name: str, *shapes: float) -> Component:
    """The table of a continuous family of `scipy.stats`, with location 0 and scale 1."""
    from scipy import stats

    return continuous(getattr(stats, name)(*shapes))


def continuous(distribution: Any) -> Component:
    """Tabulate a `distribution` by SciPy's `support`, `ppf`, `isf`, `cdf`, `sf` and `logpdf`."""
    # Far tails overflow or converge badly. Knots that come out wrong are dropped.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        warp = _warp(distribution)
        tails = gaussian.special(_GRID).ndtr(-_GRID)
        theta = _quantiles(distribution, tails), _quantiles(distribution, tails[1:], upper=True)
        knots = _knots(distribution, warp, np.concatenate(theta))
        spline = _refine(distribution, warp, knots)
    return Component(Kind.SPLINE, warp.low, warp.high, warp.center, warp.unit, spline)


def _quantiles(distribution: Any, tails: np.ndarray, upper: bool = False) -> np.ndarray:
    """The points that have the masses `tails` below them, or else above.

    Where the library's own function is missing or raises, its distribution function is inverted.
    """
    try:
        return np.asarray((distribution.isf if upper else distribution.ppf)(tails))
    except Exception:
        if upper:
            return _bisect(lambda x: -distribution.sf(x), -tails, *distribution.support())
        return _bisect(distribution.cdf, tails, *distribution.support())


def _bisect(rising: Callable[[Any], Any], levels: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Where `rising` reaches `levels`. The first steps find the exponent, and the rest digits."""
    low, high = (np.full(levels.shape, np.clip(end, -_FARTHEST, _FARTHEST)) for end in (low, high))
    for step in range(_BISECTIONS):
        stretched = (np.arcsinh(low * _FARTHEST) + np.arcsinh(high * _FARTHEST)) / 2
        middle = np.sinh(stretched) / _FARTHEST if step < _BISECTIONS // 4 else (low + high) / 2
        middle = np.clip(middle, low, high)
        value = rising(middle)
        is_beyond = np.where(np.isnan(value), middle > 0, value >= levels)
        low, high = np.where(is_beyond, low, middle), np.where(is_beyond, middle, high)
    return high


def _warp(distribution: Any) -> Warp:
    low, high = np.asarray(distribution.support(), np.float64)
    lower, median, upper = _quantiles(distribution, np.array([0.25, 0.5, 0.75]))
    units = np.array([high - low, median - low, high - median, (upper - lower) / 2])
    units = units[np.isfinite(units)]
    if not (low < high and np.isfinite(median) and units.size and units[0] > 0):
        raise InputError(
            "The distribution has no quartiles that float64 tells apart. Check its arguments."
        )
    return Warp(low, high, median, units[0])


def _knots(distribution: Any, warp: Warp, theta: np.ndarray) -> np.ndarray:
    """Rows (t, z, dz/dt) at those of `theta` that rounding leaves well inside the support."""
    for end, side in ((warp.low, 1), (warp.high, -1)):
        margin = max(1e-13 * abs(end), 1e-300 * max(warp.unit, 1)) if np.isfinite(end) else 0
        theta = theta[side * (theta - end) > margin]
    t, log_slope = warp.forward(theta)
    z = gaussian.quantile(np.log(distribution.cdf(theta)), np.log(distribution.sf(theta)))
    slope = np.exp(distribution.logpdf(theta) - log_slope - gaussian.log_density(z))
    return np.stack([t, z, slope], axis=1)[np.isfinite(z)]


def _spline(knots: np.ndarray) -> Spline:
    """The spline through those knots that rise steadily from the median outwards."""
    t, z, slope = knots[np.unique(knots[:, 0], return_index=True)[1]].T
    if len(t) >= 8:
        middle = np.argmin(abs(z))
        left, right = z[middle::-1], z[middle:]
        keep = np.append(
            (left == np.minimum.accumulate(left))[:0:-1], right == np.maximum.accumulate(right)
        )
        t, z, slope = t[keep], z[keep], slope[keep]
    if len(t) < 8:
        raise InputError(
            "The distribution is too concentrated to tabulate in float64. Check its arguments, "
            "or put the prior on a transformed parameter, such as its logarithm."
        )
    z = z + 1e-13 * np.append(0, np.cumsum(np.diff(z) < 1e-13))  # rise across gaps in the support
    secant = np.diff(z) / np.diff(t)
    fallback = np.minimum(np.append(secant[0], secant), np.append(secant, secant[-1]))
    return Spline(t, z, np.where(np.isfinite(slope) & (slope > 0), slope, fallback))


def _refine(distribution: Any, warp: Warp, knots: np.ndarray) -> Spline:
    """Split the cells in which the density is off, such as those with a kink or a step."""
    spline = _spline(knots)
    for _ in range(24):
        # Slopes err least in the middle of a cell, so probe on both sides of it.
        places = spline.t[:-1, None] + np.diff(spline.t)[:, None] * np.array([0.3, 0.7])
        probes = _knots(distribution, warp, warp.inverse(places.ravel()))
        wrong = probes[_misses(spline, probes)]
        if not len(wrong) or len(knots) + len(wrong) > _MAX_KNOTS:
            break
        knots = np.concatenate([knots, wrong])
        spline = _spline(knots)
    return spline


def _misses(spline: Spline, probes: np.ndarray) -> np.ndarray:
    t, z, slope = probes.T
    cell = np.clip(np.searchsorted(spline.t, t) - 1, 0, len(spline.t) - 2)
    dz = np.diff(spline.z)[cell]
    fitted_z, fitted_slope = spline.forward(0, len(spline.t) - 1, t)
    error = np.fmin(np.maximum(abs(slope / fitted_slope - 1), abs(z - fitted_z) / dz), 1)
    misplaced = error * dz * np.exp(gaussian.log_density(z))  # rounding noise misplaces no mass
    return (error > _TOLERANCE) & (misplaced > 1e-8)


def discrete(distribution: Any, near: float) -> Component:
    """Tabulate a `distribution` by `support` and `logpmf`, whose bulk lies around `near`."""
    low, high = (float(end) for end in distribution.support())
    if not (low <= near <= high and np.isfinite(near)):
        raise InputError("The distribution is not defined. Check its arguments.")
    near = np.floor(near)
    values = np.arange(max(np.ceil(low), near - MAX_INTEGERS), min(high, near + MAX_INTEGERS) + 1)
    with np.errstate(all="ignore"):
        log_mass = np.asarray(distribution.logpmf(values), np.float64)
    mass = np.exp(log_mass)
    kept = np.flatnonzero((np.cumsum(mass) > 1e-17) & (np.cumsum(mass[::-1])[::-1] > 1e-17))
    if len(kept) > MAX_INTEGERS:
        below = np.append(0, np.cumsum(mass[kept]))
        kept = kept[np.argmax(below[MAX_INTEGERS:] - below[:-MAX_INTEGERS]) :][:MAX_INTEGERS]
    total = mass[kept].sum()
    if not abs(total - 1) < 1e-6:
        raise InputError(
            f"A discrete prior must have its mass on at most {MAX_INTEGERS:,} consecutive "
            f"integers, but only {total:.6g} of this one lies there. Use js.Integer or a "
            "continuous prior, and compute the value from it in the model."
        )
    table = Masses.of(log_mass[kept] - np.log(total))
    return Component(Kind.MASSES, values[kept[0]], values[kept[-1]], table=table)
