"""Limits at which a noise clips its readings, and what those readings would have been without.

With its key held, a reading is a smooth function of the output. So move the output inwards until
the reading leaves the limit, and follow the line through two such readings back. The usual fit
then sees draws that were never clipped, and the density gives each limit the mass beyond it, as
in Tobin's censored regression (1958).
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import numpy as np

Sampler = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # (seeds, y, u) -> x

MASKED = -(2.0**24)  # the constant that stands for a masked number: neither a count nor a limit
_FEWEST_TIES = 4  # of an extreme value, and as a multiple of those of the next
_RUNGS = 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 12, 20, 40, 100, 1000  # of the noise, inside the limit
_LEFT = 1e-3  # the share of clipped readings that may stay unknown
_GAP, _GAP_DRAWS = 0.2, 50  # of the noise: a wider gap beside a limit, in so many draws, is real
_OUTWARD = np.array([-1, 1])[:, None]


@dataclasses.dataclass(frozen=True)
class Clipping:
    """A sampler without its limits. Arrays are (2, elements), for the lower and the upper end.

    Attributes:
        codes: the values that clipped readings take, and NaN where there is no limit.
        limits: beyond which a reading is clipped. That is its code, unless a detector reports, say,
            zero for all that is below a threshold. Infinite where there is none.
        step: (elements,) roughly the size of the noise.
    """

    sampler: Sampler
    codes: np.ndarray
    limits: np.ndarray
    step: np.ndarray

    @classmethod
    def find(
        cls, sampler: Sampler, seeds: np.ndarray, y: np.ndarray, u: np.ndarray, x: np.ndarray
    ) -> Self | None:
        """From two draws `x` (2, n, elements) and their `seeds`. None if nothing is clipped."""
        both = x.reshape(-1, x.shape[-1])
        codes = _tied_extremes(both, y)
        if np.isnan(codes).all():
            return None
        step = _step(x, y, codes)
        outward = _sides(x[0], codes)
        towards_zero = np.where(outward * y < 0, np.abs(y) / 2, np.inf)  # a mean may not cross it
        moved = sampler(seeds[0], y + outward * np.minimum(2 * step, towards_zero), u)
        for side, code in enumerate(codes):  # a true limit holds as the output moves beyond it
            tried = (x[0] == code) & np.isfinite(moved)
            codes[side, (tried & (moved == code)).sum(axis=0) <= 0.9 * tried.sum(axis=0)] = np.nan
        if np.isnan(codes).all():
            return None
        codes = _shared(codes, both)
        found = cls(sampler, codes, _limits(codes, both, step), step)
        rows = slice(256)
        latent, known = found._followed(seeds[0, rows], y[rows], u[rows], x[0, rows])
        for side, (code, limit) in enumerate(zip(codes, found.limits, strict=True)):
            clipped = x[0, rows] == code
            beyond = clipped & known & (np.abs(latent - limit) > 1e-2 * step)
            false = beyond.sum(axis=0) < 0.5 * clipped.sum(axis=0) - 1
            codes[side, false], found.limits[side, false] = np.nan, _OUTWARD[side] * np.inf
        return None if np.isnan(codes).all() else found

    def __call__(self, seeds: np.ndarray, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        return self.undo(seeds, y, u, self.sampler(seeds, y, u))

    def undo(self, seeds: np.ndarray, y: np.ndarray, u: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The draws `x` (n, elements) as they were before they were clipped."""
        return self._followed(seeds, y, u, x)[0]

    def _followed(
        self, seeds: np.ndarray, y: np.ndarray, u: np.ndarray, x: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those, and which of them are known and not guessed."""
        outward = _sides(x, self.codes)
        rows, columns = np.nonzero(outward)
        sign, own, step = outward[rows, columns], y[rows, columns], self.step[columns]
        limit = self.limits[(sign > 0).astype(int), columns]
        start = np.where(sign * (own - limit) > 0, limit, own)
        found, last = np.full(len(rows), np.nan), np.full((2, len(rows)), np.nan)
        left, moved = np.arange(len(rows)), y.copy()
        for rung in _RUNGS:
            if len(left) <= _LEFT * len(rows):
                break
            i, j = rows[left], columns[left]
            moved[i, j] = start[left] - sign[left] * rung * step[left]
            some, places = np.unique(i, return_inverse=True)
            reading = self.sampler(seeds[some], moved[some], u[some])[places, j].astype(float)
            reading[(reading == self.codes[:, j]).any(axis=0)] = np.nan
            slope = (reading - last[1, left]) / (moved[i, j] - last[0, left])
            found[left] = np.where(slope > 0, reading + slope * (own[left] - moved[i, j]), np.nan)
            last[:, left] = moved[i, j], reading
            left = left[np.isnan(found[left])]
        latent, known = x.astype(float), np.ones(x.shape, bool)
        known[rows, columns] = np.isfinite(found)
        found = np.where(np.isfinite(found), found, start + 4 * sign * step)
        latent[rows, columns] = np.where(sign * (found - limit) > 0, found, limit)
        return latent, known


def _sides(x: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """−1 where a reading is at its lower limit, 1 at its upper, and else 0."""
    return (x == codes[1]).astype(np.float32) - (x == codes[0])


def _tied_extremes(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(2, elements) each number's extreme values, where they are far commoner than the next."""
    codes = np.stack([x.min(axis=0), x.max(axis=0)])
    constant, is_integer = codes[0] == codes[1], (x == np.round(x)).all(axis=0)
    if is_integer.all():  # counts have a distribution of their own
        return np.full(codes.shape, np.nan)
    tied = np.zeros(codes.shape, bool)
    for side, (code, outward) in enumerate(zip(codes, _OUTWARD, strict=True)):
        ties = (x == code).sum(axis=0)
        some = np.flatnonzero((ties >= _FEWEST_TIES) & ~is_integer & ~constant)
        others = np.where(x[:, some] == code[some], -np.inf, outward * x[:, some])
        tied[side, some] = ties[some] >= _FEWEST_TIES * (others == others.max(axis=0)).sum(axis=0)
    # A constant may be at a limit that others show. Else it is at one if the output lies beyond.
    like_others = np.array(
        [np.isin(code, code[own]) for code, own in zip(codes, tied, strict=True)]
    )
    beyond = _OUTWARD * np.median(y[:256] - codes[0], axis=0) > 0
    tied |= constant & np.where(like_others.any(axis=0), like_others, beyond)
    return np.where(tied & (codes != MASKED), codes, np.nan)


def _step(x: np.ndarray, y: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The mean gap between two readings that are not clipped; without any, that of others."""
    free = (_sides(x, codes) == 0).all(axis=0)
    gaps = np.ma.array(np.abs(x[0] - x[1]), mask=~free)[:256]
    own = np.where(gaps.count(axis=0) >= 8, 1.2 * np.ma.median(gaps, axis=0).filled(0), 0)
    if own.any():
        return np.where(own > 0, own, np.median(own[own > 0]))
    return 0.1 * np.abs(y - x[0]).mean(axis=0)


def _shared(codes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A limit that all clipped numbers have also holds for those that never came to it."""
    extremes, varies = np.stack([x.min(axis=0), x.max(axis=0)]), np.ptp(x, axis=0) > 0
    real = varies & (x != np.round(x)).any(axis=0)
    for code, extreme, outward in zip(codes, extremes, _OUTWARD, strict=True):
        seen = code[np.isfinite(code)]
        if len(seen) > 1 and np.ptp(seen) == 0:
            code[real & (outward * (extreme - seen[0]) <= 0)] = seen[0]
    return codes


def _limits(codes: np.ndarray, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Each code, or the nearest other reading of the numbers with that code, if a gap is clear."""
    limits = np.where(np.isnan(codes), _OUTWARD * np.inf, codes).astype(float)
    for code, limit, (outward,) in zip(codes, limits, _OUTWARD, strict=True):
        clipped = x == code
        mixed = np.minimum(clipped.sum(axis=0), (~clipped).sum(axis=0))
        nearest = np.where(clipped, -np.inf, outward * x).max(axis=0)
        for value in np.unique(code[mixed > 0]):
            own = code == value
            gap = outward * value - nearest[own].max()
            if mixed[own].sum() >= _GAP_DRAWS and gap > _GAP * np.median(step[own & (mixed > 0)]):
                limit[own] = value - outward * gap
    return limits
