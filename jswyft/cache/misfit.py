"""Tests of whether a table is a sample of a prior.

Only a clear misfit is refused: a true sample fails less than once in a million. Latin hypercubes
and Sobol sequences pass, and so do values that were rounded to a thousandth of the prior's range.
"""

import math

import numpy as np
from scipy.special import ndtr

from jswyft.cache.intensity import log_prior
from jswyft.cache.rounding import FINEST, Rounding, last_digit
from jswyft.errors import InputError
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores

_ALARM = 1e-7  # the chance of a false alarm, for each kind of test
_COARSEST = 1e-3  # the prior mass between neighbouring values that still counts as rounding
_AT_EDGE = 1e-2  # the most prior mass that rounding may have carried over an end
_PAIRED_ROWS = 20_000  # enough to see a correlation of 0.05


def _refusal(finding: str) -> InputError:
    return InputError(
        f"The table does not follow the prior: {finding}. Pass the prior that its rows were drawn "
        "from, independently of each other. Keep failed runs in it, with NaN as their output."
    )


def in_support(region: Region, theta: np.ndarray) -> np.ndarray:
    """Refuse points that the prior cannot give; move back those that were rounded outside."""
    names, intervals = region.columns.names, region.intervals
    low, high = np.array([(intervals[name][0][0], intervals[name][-1][1]) for name in names]).T
    inside = np.clip(theta, low, high) + 0.0  # and -0.0 is 0.0
    slack, rows = np.zeros(theta.shape), np.flatnonzero(((theta <= low) | (theta >= high)).any(1))
    if len(rows):
        half = Rounding.of(theta).step(theta[rows]) / 2
        mass = region.prior.cdf(inside[rows] + half) - region.prior.cdf(inside[rows] - half)
        slack[rows] = np.where((mass < _AT_EDGE) & ~np.array(region.columns.discrete), half, 0)
    with np.errstate(invalid="ignore"):
        wrong = ~(np.abs(inside - theta) <= slack + 2.0**-23 * np.abs(inside))
    wrong |= np.array(region.columns.discrete) & (theta != np.round(theta))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise _refusal(f"row {row} has {names[column]} = {theta[row, column]}, which it rules out")
    # Many densities vanish at an end, which a value can only have reached by rounding.
    rows = rows[~(log_prior(region, inside[rows]) > -np.inf)]
    inside[rows] = np.clip(inside[rows], low + slack[rows] / 2, high - slack[rows] / 2)
    if len(rows := np.flatnonzero(~(log_prior(region, inside) > -np.inf))):
        raise _refusal(f"its density is zero at row {rows[0]}")
    return inside


def check_fit(region: Region, theta: np.ndarray) -> None:
    """Refuse a table, given in a canonical random order, that is clearly no sample of the prior."""
    columns = region.columns
    uniform, tested = _uniforms(region, theta)
    chances = _tie_chances(region, theta)
    for i, name in enumerate(columns.names):
        if name in tested:
            _check_spread(name, np.sort(uniform[:, tested.index(name)]), len(columns))
        if not columns.discrete[i]:
            chances[i] = min(chances[i], _COARSEST)
            if _too_many(_ties(theta[:, i]), math.comb(len(theta), 2) * chances[i], len(columns)):
                raise _refusal(f"values of {name} repeat, as on a grid or in duplicated rows")
    chance = chances[list(columns.free)].prod()
    if _too_many(_ties(row_hashes(theta)), math.comb(len(theta), 2) * chance):
        raise _refusal("it has duplicated rows")
    if tested:
        _check_independent(tested, uniform[:_PAIRED_ROWS])


def _uniforms(region: Region, theta: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Independent uniforms if the table follows the prior, and the names of their columns.

    An integer is spread over its mass. Columns that a slanted edge cuts have no such uniforms.
    """
    prior, columns = region.prior, region.columns
    uniform, discrete = np.array(prior.cdf(theta)), np.array(columns.discrete)
    if discrete.any():
        mass = uniform - region.prior.cdf(theta - discrete)
        uniform -= mass * np.random.default_rng(0).random(theta.shape)
    if prior.joint:
        free = list(columns.free)
        joint = ndtr(NormalScores(prior).of(theta))
        uniform[:, free] = np.where(discrete[free], uniform[:, free], joint)
    edged = {column for edge in prior.support.edges for column in edge.columns}
    cut = {c for own in prior.latent.copulas if edged & set(own.columns) for c in own.columns}
    tested = [column for column in columns.free if column not in cut]
    return uniform[:, tested], tuple(columns.names[column] for column in tested)


def _check_spread(name: str, ascending: np.ndarray, tests: int) -> None:
    n = len(ascending)
    distance = np.abs(ascending - (np.arange(n) + 0.5) / n).max() + 0.5 / n
    # The Dvoretzky-Kiefer-Wolfowitz bound, and that on the largest gap between n uniforms.
    if distance - 2 * _COARSEST > math.sqrt(math.log(2 * tests / _ALARM) / (2 * n)):
        raise _refusal(f"the distribution function of {name} is off by {distance:.2g}")
    gaps = np.diff(ascending, prepend=0.0, append=1.0)
    if gaps.max() - 4 * _COARSEST > math.log((n + 1) * tests / _ALARM) / n:
        raise _refusal(f"a range of {name} with {gaps.max():.1%} of the prior's mass has no row")
    if tests == 1 and n >= 10 and np.allclose(gaps[1:-1], gaps[1], rtol=1e-2, atol=0):
        raise _refusal(f"the values of {name} are evenly spaced, as on a grid")


def _check_independent(names: tuple[str, ...], uniform: np.ndarray) -> None:
    """Correlate each column, and its distance from the median, with those of the others."""
    scores = math.sqrt(12) * np.hstack([uniform - 0.5, np.abs(2 * uniform - 1) - 0.5])
    column = np.tile(np.arange(len(names)), 2)
    correlation = np.abs(scores.T @ scores / len(scores)) * (column[:, None] != column)
    i, j = np.unravel_index(correlation.argmax(), correlation.shape)
    deviations = math.sqrt(2 * math.log(correlation.size / _ALARM))
    if correlation[i, j] * math.sqrt(len(scores)) > deviations:
        raise _refusal(f"{names[column[i]]} and {names[column[j]]} depend on each other")


def _tie_chances(region: Region, theta: np.ndarray) -> np.ndarray:
    """Per column, about the chance that two independent rows agree, given their precision."""
    sample = theta[:500]
    discrete = np.array(region.columns.discrete)
    step = np.maximum(np.vectorize(last_digit, otypes=[float])(sample), 2.0**-23 * np.abs(sample))
    upper = region.prior.cdf(np.where(discrete, sample, sample + step / 2))
    lower = region.prior.cdf(np.where(discrete, sample - 1, sample - step / 2))
    return np.maximum(np.mean(upper - lower, axis=0), FINEST)


def row_hashes(theta: np.ndarray) -> np.ndarray:
    """A uint64 per row, which sorts rows into an order that looks random."""
    hashes = np.zeros(len(theta), np.uint64)
    for column in theta.T:
        hashes ^= np.ascontiguousarray(column).view(np.uint64)
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            hashes ^= hashes >> 31
            hashes *= np.uint64(multiplier)
    return hashes


def _ties(values: np.ndarray) -> int:
    """The number of pairs of equal values."""
    counts = np.unique(values, return_counts=True)[1]
    return int((counts * (counts - 1) // 2).sum())


def _too_many(pairs: int, expected: float, tests: int = 1) -> bool:
    """Whether chance cannot explain so many equal pairs, even at four times their expectation."""
    from scipy.special import pdtrc

    return pairs > 0 and pdtrc(pairs - 1, 4 * expected) < _ALARM / tests
