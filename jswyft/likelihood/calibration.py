"""A test of a likelihood: does it tell rightly which of two nearby points made the data?"""

import numpy as np
from scipy.special import expit

_CHANCE = 8.0  # nats: what recalibrating gains by chance once in 3,000 times
_TOLERANCE = 1e-3  # nats per pair: that of a posterior 4% too narrow, or shifted by 0.07σ


def is_calibrated(log_odds: np.ndarray, first: np.ndarray) -> bool:
    """Whether `log_odds` (n,) are the odds that the `first` point of each pair was the source.

    It is Rao's score test of a slope of 1 and an intercept of 0 in a logistic regression.
    """
    log_odds = log_odds.clip(-8, 8)
    chance, terms = expit(log_odds), np.stack([np.ones_like(log_odds), log_odds])
    slope = terms @ (first - chance)
    information = terms * chance * (1 - chance) @ terms.T + 1e-9 * np.eye(2)
    return bool(slope @ np.linalg.solve(information, slope) / 2 < _CHANCE + _TOLERANCE * len(first))
