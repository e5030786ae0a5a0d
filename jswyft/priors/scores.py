"""Normal scores: the coordinates z = Φ⁻¹(F(θ)), in which every prior is a standard normal."""

import numpy as np
from scipy.special import ndtr

from jswyft.priors import gaussian
from jswyft.priors.arrays import on_host
from jswyft.priors.component import DISCRETE
from jswyft.priors.prior import Prior
from jswyft.priors.regions.box import Box

FARTHEST = 37.0  # beyond this, Φ underflows


class NormalScores:
    """The map between θ (n, d) and z (n, d), on the host and accurate in both tails.

    An integer stands for a stretch of z, and `of` gives the middle of its cell.
    """

    def __init__(self, prior: Prior) -> None:
        factors = on_host(prior).factors
        self._box = Box.of(factors, [[e] for e in zip(factors.low, factors.high, strict=True)])

    def of(self, theta: np.ndarray) -> np.ndarray:
        """z at θ."""
        factors = self._box.factors
        with np.errstate(all="ignore"):
            y = factors.to_base(theta)
            start, end = (
                np.broadcast_to(e, y.shape) for e in factors.edges(factors.low, factors.high)
            )
            sides = [y + half * factors.among(DISCRETE) for half in (-0.5, 0.5)]
            below = np.logaddexp(*(factors.log_measure(start, side) for side in sides))
            above = np.logaddexp(*(factors.log_measure(side, end) for side in sides))
            total = np.logaddexp(below, above)
            return gaussian.quantile(below - total, above - total).clip(-FARTHEST, FARTHEST)

    def theta(self, z: np.ndarray) -> np.ndarray:
        """θ at z."""
        z = z.clip(-FARTHEST, FARTHEST)
        with np.errstate(all="ignore"):
            return self._box.settle(0, self._box.quantile(0, ndtr(z), ndtr(-z)))
