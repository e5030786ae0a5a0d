"""How the chains of a gradient search change their integers, which gradients cannot move.

A chain holds an integer at the middle of its cell of normal scores, where its runs lie too.
"""

import dataclasses
import functools

import numpy as np
from scipy.special import ndtr

from jswyft.estimation.space import Space
from jswyft.likelihood.hamiltonian import Chains, HeldValues, Jump
from jswyft.strategies.search import integers

_SPREAD = 1e-5  # of a normal score: far within any cell
_SHORT = 0.6  # the share of the steps that go to the next value


@dataclasses.dataclass(frozen=True)
class Integers:
    """The integers of a `space`, if any, and moves of points z (n, d) among their values."""

    space: Space

    @functools.cached_property
    def places(self) -> np.ndarray:
        return integers.places(self.space.region)

    def snapped(self, z: np.ndarray) -> np.ndarray:
        """With each integer at the middle of its cell."""
        return self._with(z, self.space.scores.theta(z)) if len(self.places) else z

    def through_middles(self, nodes: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """A table θ (nodes, d), where an integer's stairs become a line through their middles."""
        smooth, middles = theta.copy(), self.snapped(np.outer(nodes, np.ones(theta.shape[1])))
        for place in self.places:
            smooth[:, place] = np.interp(nodes, middles[:, place], theta[:, place])
        return smooth

    def spread(self, rng: np.random.Generator, z: np.ndarray) -> np.ndarray:
        """With the integers a little apart, so that no covariance of draws is singular."""
        if not len(self.places):
            return z
        apart = z.copy()
        apart[:, self.places] += _SPREAD * rng.uniform(-1, 1, (len(z), len(self.places)))
        return apart

    def scattered(self, rng: np.random.Generator, chains: Chains) -> Chains:
        """With many of the chains at other values, which a better emulator may favour after all."""
        if not len(self.places):
            return chains
        tried, log_factor = self.step(rng, chains.z)
        moves = rng.random(len(tried)) < 0.75  # some steps lead nowhere
        moves &= np.isfinite(log_factor) & self.space.allows(tried)
        return chains._replace(z=np.where(moves[:, None], tried, chains.z))

    def step(self, rng: np.random.Generator, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The jump of one integer alone: to the next value, or else to a draw of its prior."""
        n, scores, region = len(z), self.space.scores, self.space.region
        theta, is_short = scores.theta(z), rng.random(n) < _SHORT
        chosen = np.arange(n), np.take(region.columns.free, rng.choice(self.places, n))
        drawn, proposed = scores.theta(rng.standard_normal(z.shape)), theta.copy()
        proposed[chosen] = np.where(is_short, theta[chosen] + rng.choice([-1, 1], n), drawn[chosen])
        possible = region.covers(proposed)
        tried = self._with(z, np.where(possible[:, None], proposed, theta))
        log_factor = np.where(is_short, self._log_mass(tried) - self._log_mass(z), 0)
        return tried, np.where(possible, log_factor, -np.inf)

    def between(self, groups: HeldValues) -> Jump:
        """The jump among the integers of some `groups`, which takes the other columns along.

        It maps the normal of one onto that of another (Green 2003, "Trans-dimensional Markov chain
        Monte Carlo"). So it works where the values favour other nuisances, or use other ones.
        """
        points = groups.points
        moving = np.delete(np.arange(points.shape[1]), self.places)
        log_volume = self._log_mass(points) + np.linalg.slogdet(groups.factor)[1]

        def jump(rng: np.random.Generator, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            matches = (z[:, None, self.places] == points[:, self.places]).all(axis=2)
            source = matches.argmax(axis=1)
            target = (source + rng.integers(1, len(points), len(z))) % len(points)
            offset = (z[:, moving] - groups.mean[source])[..., None]
            mapped = groups.factor[target] @ np.linalg.solve(groups.factor[source], offset)
            tried = points[target]
            tried[:, moving] = groups.mean[target] + mapped[..., 0]
            log_factor = log_volume[target] - log_volume[source]
            return tried, np.where(matches.any(axis=1), log_factor, -np.inf)

        return jump

    def _with(self, z: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """`z`, with the integers of `theta`."""
        placed = z.copy()
        placed[:, self.places] = self.space.scores.of(theta)[:, self.places]
        return placed

    def _log_mass(self, z: np.ndarray) -> np.ndarray:
        """The prior's, of each point's integers."""
        scores = self.space.scores
        theta, side = scores.theta(z), np.where(z[:, self.places] > 0, -1, 1)
        low, high = (scores.of(theta, np.full(theta.shape, end))[:, self.places] for end in (0, 1))
        return np.log(np.abs(ndtr(side * high) - ndtr(side * low)) + 1e-300).sum(axis=1)
