"""The odds that one of two models made a data set, from simulated data sets of both.

They start as the ratio of two synthetic likelihoods, which holds far into the tails if the data
are normal. A logistic regression corrects them wherever held-out rows find that they are not.
Everything is fitted to several random halves of the runs, and the other halves validate it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from jswyft.comparison.analysis import Simulated
from jswyft.comparison.synthetic import synthetic

_SPLITS = 8
_RAMPS = 64  # random features, for what is not quadratic
_RIDGES = (1e3, 30.0, 1.0)
_SURE = 30.0  # nats, beyond which odds are no surer for a regression
_UNSEEN = 0.25  # of 1 + |log odds|: an allowance for what features miss of data that are not normal


class TwoSamples(NamedTuple):
    """Rows of both models. The weights of each model's rows have the same sum.

    Attributes:
        sign: 1 for the first model, and −1 for the second.
    """

    sign: np.ndarray
    weight: np.ndarray

    def losses(self, log_odds: np.ndarray) -> np.ndarray:
        return -self.weight * log_expit(self.sign * log_odds.clip(-_SURE, _SURE))


def log_odds(
    rng: np.random.Generator, sides: Sequence[Simulated], x: np.ndarray, hints: np.ndarray
) -> tuple[float, float]:
    """The log of p(x | first) / p(x | second), and its error.

    Args:
        hints: (rows + 1, k) further features of the rows of both sides, and then of `x`.
    """
    data = np.concatenate([*(side.x for side in sides), x[None]]).astype(float)
    values, doubts = np.transpose([_of_half(rng, sides, data, hints) for _ in range(_SPLITS)])
    # An estimate from half of the rows varies about that from all as much as that itself errs.
    return values.mean(), math.sqrt(values.var(ddof=1) * (1 + 1 / _SPLITS) + np.mean(doubts) ** 2)


def _of_half(
    rng: np.random.Generator, sides: Sequence[Simulated], data: np.ndarray, hints: np.ndarray
) -> tuple[float, float]:
    """The odds at the last row of `data`, and how far the other half leaves them in doubt."""
    halves = [(rng.random(side.source.max() + 1) < 0.5)[side.source] for side in sides]
    start, features, normal = synthetic(rng, sides, halves, data)
    learned = np.flatnonzero(np.concatenate(halves))
    held = np.flatnonzero(~np.concatenate(halves))
    rows, validation = _labelled(sides, halves), _labelled(sides, [~half for half in halves])
    terms = _terms(rng, np.column_stack([features, hints]), start, learned)

    tried, slope = [], np.zeros(terms.shape[1])
    offset = start if _tells(start[learned], rows) else np.zeros_like(start)
    for ridge in _RIDGES:
        slope = _logistic(terms[learned], offset[learned], rows, ridge, slope)[0]
        tried.append(offset + terms @ slope)
    best = min(tried, key=lambda odds: validation.losses(odds[held]).sum())
    gains = validation.losses(start[held]) - validation.losses(best[held])
    odds = best if gains.sum() > 2 * np.linalg.norm(gains) else start
    unseen = 0 if normal and odds is start else _UNSEEN * (1 + abs(odds[-1]))
    return odds[-1], math.hypot(_doubt(odds[-1], odds[held], validation), unseen)


def _labelled(sides: Sequence[Simulated], chosen: Sequence[np.ndarray]) -> TwoSamples:
    weights = [side.weight[own] for side, own in zip(sides, chosen, strict=True)]
    sizes = [len(weight) for weight in weights]
    even = np.concatenate([weight * min(sizes) / weight.sum() for weight in weights])
    return TwoSamples(np.repeat([1, -1], sizes), even)


def _tells(log_odds: np.ndarray, rows: TwoSamples) -> bool:
    """Whether these odds are better than even ones."""
    return bool(rows.losses(log_odds).sum() < rows.losses(0 * log_odds).sum())


def _terms(
    rng: np.random.Generator, features: np.ndarray, start: np.ndarray, learned: np.ndarray
) -> np.ndarray:
    """The regressors, all of order one."""
    low, middle, high = np.quantile(features[learned], [0.16, 0.5, 0.84], axis=0)
    spread = np.where(high > low, (high - low) / 2, features[learned].std(axis=0) + 1e-30)
    u = 4 * np.arcsinh((features - middle) / spread / 4)
    u = np.column_stack([u, np.arcsinh(start)])
    directions = rng.standard_normal((u.shape[1], _RAMPS)) / math.sqrt(u.shape[1])
    ramps = np.logaddexp(0, 2 * (u @ directions + rng.standard_normal(_RAMPS))) / 2
    return np.column_stack([np.full(len(u), 3), start.clip(-_SURE, _SURE), u, u**2 / 2, ramps])


def _logistic(
    terms: np.ndarray, offset: np.ndarray, rows: TwoSamples, ridge: float, slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest coefficients and their precision, by damped Newton steps from `slope`."""

    def loss(slope: np.ndarray) -> float:
        fit = rows.weight @ log_expit(rows.sign * (offset + terms @ slope))
        return ridge * slope @ slope / 2 - fit

    for _ in range(20):
        wrong = expit(-rows.sign * (offset + terms @ slope))
        precision = terms.T * (rows.weight * wrong * (1 - wrong)) @ terms
        precision += ridge * np.eye(len(slope))
        gradient = terms.T @ (rows.weight * rows.sign * wrong) - ridge * slope
        step, before = np.linalg.solve(precision, gradient), loss(slope)
        if gradient @ step < 0.01:
            break
        steps = (slope + step / 2**halvings for halvings in range(20))
        slope = next((each for each in steps if loss(each) < before), slope)
    return slope, precision


def _doubt(value: float, odds: np.ndarray, validation: TwoSamples) -> float:
    """By how much held-out `odds` would correct a `value`, or fail to test it."""
    odds, at = odds.clip(-_SURE, _SURE), np.array([1, value])
    line = np.column_stack([np.ones_like(odds), odds])
    slope, precision = _logistic(line, odds, validation, 1.0, np.zeros(2))
    # The shift includes their own noise, so the two are not added.
    return max(abs(at @ slope), math.sqrt(at @ np.linalg.solve(precision, at)))
