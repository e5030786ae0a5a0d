"""A test of a likelihood: does it tell rightly which of two nearby points made the data?"""

from typing import Any

import jax
import numpy as np
from scipy.special import expit, log_expit

from jswyft import devices

_CHANCE = 8.0  # nats: what recalibrating gains by chance once in 3,000 times
_TOLERANCE = 1e-3  # nats per pair: that of a posterior 4% too narrow, or shifted by 0.07σ


@devices.jit
def of_pairs(likelihood: Any, points: Any, x: jax.Array) -> jax.Array:
    """Log-likelihoods (2, n) of data (n, elements), each at its own two `points` (2, n, ...)."""
    return jax.vmap(jax.vmap(likelihood.log_prob), (None, 0))(x, points)


def power(log_ratio: np.ndarray, log_prior_odds: np.ndarray) -> float:
    """The power, up to 1, at which likelihood ratios best predict that the first was the source."""
    powers = np.geomspace(1, 1e-3, 140)[:, None]
    merit = log_expit(powers * np.nan_to_num(log_ratio) + log_prior_odds).clip(min=-10).sum(axis=1)
    return float(powers[np.argmax(merit > merit.max() - 1), 0])


def is_calibrated(log_odds: np.ndarray, first: np.ndarray) -> bool:
    """Whether `log_odds` (n,) are the odds that the `first` point of each pair was the source.

    It is Rao's score test of a slope of 1 and an intercept of 0 in a logistic regression.
    """
    log_odds = log_odds.clip(-8, 8)
    chance, terms = expit(log_odds), np.stack([np.ones_like(log_odds), log_odds])
    slope = terms @ (first - chance)
    information = terms * chance * (1 - chance) @ terms.T + 1e-9 * np.eye(2)
    return bool(slope @ np.linalg.solve(information, slope) / 2 < _CHANCE + _TOLERANCE * len(first))
