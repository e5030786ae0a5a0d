"""Second opinions on a posterior, in the one form that every method gives them, and their gaps.

An opinion is a set of points with several weightings. So it serves any function of the parameters.
"""

import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np

from jswyft.posterior import Posterior
from jswyft.posterior.numerical import HALF, HEADS, HELD_OUT, Audit

LEVELS = (np.arange(500) + 0.5) / 500  # the quantiles that stand for a head's draws
# Quantiles are averaged between these levels. In a normal, that gives −1, 0 and 1 deviations.
_WINDOWS = np.array([[0.07, 0.26], [0.35, 0.65], [0.74, 0.93]])
_WHOLE = 0.5  # the least deviation of an integer, whose 68% interval may be one value
_WIDEST = 100.0  # the largest ratio of widths that is told
_GROUPS = 8

Statistic = Callable[[np.ndarray], np.ndarray]  # from points (n, d) to values (n, m)


class Opinion(NamedTuple):
    """What one check says of a posterior.

    Attributes:
        theta: (n, d) points.
        weights: (1 + k, n). The first row gives the analysis's answer, and each other one a second.
        scale: the error of that answer, over the typical gap to a second.
    """

    theta: np.ndarray
    weights: np.ndarray
    scale: float = 1.0

    @classmethod
    def between(cls, first: np.ndarray, second: np.ndarray) -> Self:
        """From draws of the answer, and draws of another."""
        is_first = np.arange(len(first) + len(second)) < len(first)
        return cls(np.concatenate([first, second]), np.stack([is_first, ~is_first]))

    @classmethod
    def reweighted(cls, theta: np.ndarray, log_weight: np.ndarray) -> Self:
        """From points near the posterior, and errors of the log-likelihood there.

        Weights are truncated at √n times their mean (Ionides 2008).
        """
        weight = np.exp(log_weight - log_weight.max())
        weight = np.minimum(weight, weight.mean() * math.sqrt(len(weight)))
        return cls(theta, np.stack([np.ones(len(theta)), weight]))

    @classmethod
    def jackknife(cls, theta: np.ndarray, origin: np.ndarray) -> Self:
        """From draws, and the number of the chain or run behind each: leave out a group of those.

        See Shao and Tu (1995), The Jackknife and Bootstrap, on the grouped jackknife.
        """
        group = np.unique(origin, return_inverse=True)[1] % _GROUPS
        return cls(theta, group != np.arange(-1, _GROUPS)[:, None], math.sqrt(_GROUPS - 1))

    def gaps(self, statistic: Statistic, discrete: np.ndarray) -> np.ndarray:
        """(2, m) the root mean square gaps in the values of a `statistic`."""
        weights = self.weights[self.weights.any(axis=1)]
        middle, width = _measures(statistic(self.theta), weights, discrete)
        if len(weights) == 1:
            return np.zeros((2, middle.shape[1]))
        ratio = np.clip(width[1:] / width[0], 1 / _WIDEST, _WIDEST)
        unit = width[0] * np.minimum(ratio, 1)  # the narrower of the two
        each = np.stack([(middle[1:] - middle[0]) / unit, np.log(ratio)])
        return self.scale * np.sqrt(np.mean(each**2, axis=1))


class Opinions(NamedTuple):
    """All that a method knows of a posterior, apart from its heads.

    Attributes:
        draws: θ (n, d) from the posterior of its likelihood, which the heads should match.
        others: by check, the opinions on those draws.
        outcomes: other checks, each with why it could not run, or else "".
        measured: by check, gaps (2, fitted columns) that were found in another way.
    """

    draws: np.ndarray
    others: Mapping[str, Opinion]
    outcomes: Mapping[str, str] = MappingProxyType({})
    measured: Mapping[str, np.ndarray] = MappingProxyType({})

    @classmethod
    def of_refit(cls, draws: np.ndarray, refit: Opinion) -> Self:
        """Those of a learned likelihood, which was fitted again to half of the runs."""
        return cls(draws, {HALF: refit}, {HELD_OUT: ""})

    def gaps(
        self, heads: np.ndarray, statistic: Statistic, discrete: np.ndarray
    ) -> dict[str, np.ndarray]:
        """By check, the gaps (2, m) in a `statistic`, of which the `heads` give draws (n, m)."""
        found = {name: each.gaps(statistic, discrete) for name, each in self.others.items()}
        return found | {HEADS: gaps_between(heads, statistic(self.draws), discrete)}


def gaps_between(first: np.ndarray, second: np.ndarray, discrete: np.ndarray) -> np.ndarray:
    """(2, m) for each column of two sets of draws."""
    return Opinion.between(first, second).gaps(lambda values: values, discrete)


def _measures(
    values: np.ndarray, weights: np.ndarray, discrete: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The median and the deviation (k, m) of `values` (n, m) under each of `weights` (k, n).

    Both are means of quantiles, which are steady on few points, on integers and between modes.
    """
    shares = weights / weights.sum(axis=1, keepdims=True, dtype=float)
    means = np.zeros((len(_WINDOWS), len(weights), values.shape[1]))
    for column, x in enumerate(np.asarray(values, float).T):
        order = np.argsort(x)
        centred = x[order] - x[order[len(x) // 2]]
        for row, share in enumerate(shares[:, order]):
            mass, integral = (np.append(0, np.cumsum(each)) for each in (share, share * centred))
            ends = np.interp(_WINDOWS, mass, integral)
            means[:, row, column] = np.diff(ends)[:, 0] / np.diff(_WINDOWS)[:, 0]
    least = np.where(discrete, _WHOLE, 1e-9 * np.ptp(values, axis=0).astype(float) + 1e-300)
    return means[1], np.hypot((means[2] - means[0]) / 2, least)


def are_discrete(posterior: Posterior) -> np.ndarray:
    """For each fitted column, whether it is an integer."""
    return np.array(posterior.region.columns.discrete)[list(posterior.fitted)]


def with_gaps(posterior: Posterior, gaps: Mapping[str, np.ndarray]) -> Posterior:
    """`posterior` with the `gaps` (2, fitted columns) of more checks."""
    audit = (posterior.audit or Audit()).noting(dict.fromkeys(gaps, ""))
    return posterior.replace(audit=audit.replace(own={**audit.own, **as_stored(gaps)}))


def as_stored(gaps: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """In float32, as `jit` would leave them."""
    return {name: np.asarray(gap, np.float32) for name, gap in gaps.items()}


def with_outcomes(posterior: Posterior, outcomes: Mapping[str, str]) -> Posterior:
    """`posterior` with more checks, each with why it could not run, or else ""."""
    return posterior.replace(audit=(posterior.audit or Audit()).noting(outcomes))


def with_opinions(posterior: Posterior, opinions: Opinions | None) -> Posterior:
    """`posterior` with the gaps of its fitted columns to any `opinions`."""
    if opinions is None:
        return posterior
    heads, fitted = posterior.tabulate().quantiles(LEVELS, posterior.transform).T, posterior.fitted
    gaps = opinions.gaps(heads, lambda theta: theta[:, list(fitted)], are_discrete(posterior))
    return with_outcomes(with_gaps(posterior, {**gaps, **opinions.measured}), opinions.outcomes)
