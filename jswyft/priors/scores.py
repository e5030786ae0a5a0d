"""Normal scores: the coordinates z in which every prior is a standard normal, within its support.

For an independent column, z = Φ⁻¹(F(θ)). In a joint prior, F is conditioned on the earlier columns.
"""

import numpy as np
from scipy.special import ndtr

from jswyft.priors import gaussian
from jswyft.priors.arrays import on_host, put
from jswyft.priors.component import DISCRETE
from jswyft.priors.prior import Prior
from jswyft.priors.regions.box import Box

FARTHEST = 37.0  # beyond this, Φ underflows


class NormalScores:
    """The map between θ (n, d) and z (n, width), on the host and accurate in both tails.

    z has a place for each of `columns.free`. An integer stands for a stretch of z, and `of` gives
    the middle of its cell.
    """

    def __init__(self, prior: Prior) -> None:
        self._latent, self._free = on_host(prior).latent, np.array(prior.columns.free)
        factors = self._latent.factors
        self._box = Box.of(factors, [[e] for e in zip(factors.low, factors.high, strict=True)])
        self.width = len(self._free)

    def of(self, theta: np.ndarray, within: np.ndarray | None = None) -> np.ndarray:
        """z at θ. An integer lies at the share `within` (n, d) of its cell's mass, if given."""
        factors = self._box.factors
        with np.errstate(all="ignore"):
            y = factors.to_base(self._latent.to_latent(theta))
            start, end = (
                np.broadcast_to(e, y.shape) for e in factors.edges(factors.low, factors.high)
            )
            sides = [y + half * factors.among(DISCRETE) for half in (-0.5, 0.5)]
            low, high = (0, 0) if within is None else np.log([1 - within, within])
            below = np.logaddexp(
                low + factors.log_measure(start, sides[0]),
                high + factors.log_measure(start, sides[1]),
            )
            above = np.logaddexp(
                low + factors.log_measure(sides[0], end), high + factors.log_measure(sides[1], end)
            )
            total = np.logaddexp(below, above)
            z = gaussian.quantile(below - total, above - total).clip(-FARTHEST, FARTHEST)
            for copula in self._latent.copulas:
                z[:, copula.columns] = copula.to_scores(z[:, copula.columns])
        return z.take(self._free, axis=-1).clip(-FARTHEST, FARTHEST)

    def theta(self, z: np.ndarray) -> np.ndarray:
        """θ at z."""
        blank = np.zeros((*z.shape[:-1], len(self._box.log_mass)))
        u = put(blank, self._free, z.clip(-FARTHEST, FARTHEST))
        with np.errstate(all="ignore"):
            for copula in self._latent.copulas:
                u[:, copula.columns] = copula.from_scores(u[:, copula.columns])
            u = u.clip(-FARTHEST, FARTHEST)
            v = self._box.settle(0, self._box.quantile(0, ndtr(u), ndtr(-u)))
            return self._latent.from_latent(v)
