"""A test of a likelihood: does it tell rightly which of two nearby points made the data?"""

from typing import Any

import jax
import numpy as np
from scipy.special import expit, log_expit

from jswyft import devices

_CHANCE = 8.0  # nats: what recalibrating gains by chance once in 3,000 times
_TOLERANCE = 1e-3  # nats per pair: that of a posterior 4% too narrow, or shifted by 0.07σ


def of_rows(likelihood: Any, x: np.ndarray, points: Any) -> np.ndarray:
    """Log-likelihoods (n,) of data (n, elements), each at its own of `points` (n, ...)."""
    held = jax.device_put(likelihood)

    def block(index: np.ndarray) -> np.ndarray:
        rows = jax.tree.map(lambda leaf: leaf[index], (x, points))
        return jax.device_get(_of_rows(held, *jax.device_put(rows)))

    size = min(devices.block_size(x.shape[1] * likelihood.footprint), 256)
    return devices.in_blocks(block, len(x), size).astype(float)


@devices.jit
def _of_rows(likelihood: Any, x: jax.Array, points: Any) -> jax.Array:
    return jax.vmap(likelihood.log_prob)(x, points)


def inverse_temperature(log_ratio: np.ndarray, log_prior_odds: np.ndarray) -> float:
    """The β, up to 1, at which tempered likelihood ratios best predict the first as the source."""
    betas = np.geomspace(1, 1e-3, 140)[:, None]
    merit = log_expit(betas * np.nan_to_num(log_ratio) + log_prior_odds).clip(min=-10).sum(axis=1)
    return float(betas[np.argmax(merit > merit.max() - 1), 0])


def is_calibrated(log_odds: np.ndarray, first: np.ndarray, leniency: float = 1.0) -> bool:
    """Whether `log_odds` (n,) are the odds that the `first` point of each pair was the source.

    It is Rao's score test of a slope of 1 and an intercept of 0 in a logistic regression.
    `leniency` multiplies the loss that is tolerated beyond chance.
    """
    log_odds = log_odds.clip(-8, 8)
    chance, terms = expit(log_odds), np.stack([np.ones_like(log_odds), log_odds])
    slope = terms @ (first - chance)
    information = terms * chance * (1 - chance) @ terms.T + 1e-9 * np.eye(2)
    loss = slope @ np.linalg.solve(information, slope) / 2
    return bool(loss < _CHANCE + leniency * _TOLERANCE * len(first))
