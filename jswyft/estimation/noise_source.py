"""Draws of the user's noise near the points that matter, and the density that they show."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jswyft.estimation.space import Space
from jswyft.likelihood.clipping import MASKED, Clipping
from jswyft.likelihood.noise import NoiseDensity
from jswyft.likelihood.noise_fit import Draws, Redraws, fit_noise
from jswyft.ratio.table import draw_seeds


class Near(NamedTuple):
    """Draws of the noise, all (n, ...).

    Attributes:
        y, z: flattened outputs, and all normal scores.
        u: the scores that the noise reads, standardised.
        x, replicate: two independent draws of the data for each.
        seeds: (n, 2, 2) the keys of those two.
    """

    y: np.ndarray
    z: np.ndarray
    u: np.ndarray
    x: np.ndarray
    replicate: np.ndarray
    seeds: np.ndarray


@dataclasses.dataclass(frozen=True)
class NoiseSource:
    """The noise near some rows.

    Attributes:
        y, z: their outputs and normal scores, the best first.
        columns: the scores that the noise reads.
        scores: the middle and the width from which those are drawn anew.
    """

    space: Space
    y: np.ndarray
    z: np.ndarray
    columns: np.ndarray
    scores: tuple[np.ndarray, np.ndarray]

    def draw(self, rng: np.random.Generator, n: int) -> Near | None:
        """The finite ones of `n` draws. None if most fail."""
        index, u = np.arange(n) % len(self.y), rng.standard_normal((n, len(self.columns)))
        y, z = self.y[index], self.z[index]
        z[:, self.columns] = self.scores[0] + self.scores[1] * u
        seeds = draw_seeds(rng, 2, n)
        x, replicate = (self.space.observe(own, y, z) for own in seeds)
        if (finite := np.isfinite(x + replicate).all(axis=1)).mean() < 0.5:
            return None
        return Near(*(a[finite] for a in (y, z, u, x, replicate, seeds.swapaxes(0, 1))))

    def sample(self, seeds: np.ndarray, y: np.ndarray, u: np.ndarray) -> np.ndarray:
        """The data at any outputs `y`. Masked numbers are a constant, which no density reads."""
        z = np.repeat(self.z[:1], len(y), axis=0)
        z[:, self.columns] = self.scores[0] + self.scores[1] * u
        return self._hidden(self.space.observe(seeds, y, z))

    def _hidden(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.space.output.observed, x, MASKED)

    def estimate(self, rng: np.random.Generator, near: Near, careful: bool) -> NoiseDensity | None:
        """None if part of the data varies and has no noise."""
        x, seeds = self._hidden(np.stack([near.x, near.replicate])), near.seeds.swapaxes(0, 1)
        y, u, space = near.y, near.u, self.space
        with np.errstate(all="ignore"):
            clipping = Clipping.find(self.sample, seeds, y, u, x)
            if clipping is not None:
                x = np.stack([clipping.undo(s, y, u, own) for s, own in zip(seeds, x, strict=True)])
            redraws = Redraws(rng, clipping or self.sample, y, u, careful)
            return fit_noise(Draws(y, u, *x), redraws, space.observation, self.scores, space.leaves)
