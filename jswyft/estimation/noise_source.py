"""Draws of the user's noise near the points that matter, and the density that they show."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jswyft.estimation.space import Space
from jswyft.likelihood import noise_fit
from jswyft.likelihood.noise import NoiseDensity
from jswyft.ratio.table import draw_seeds


class Near(NamedTuple):
    """Draws of the noise, all (n, ...).

    Attributes:
        y, z: flattened outputs, and all normal scores.
        u: the scores that the noise reads, standardised.
        x, twin: two independent draws of the data for each.
        seeds: (n, 2, 2) the keys of those two.
    """

    y: np.ndarray
    z: np.ndarray
    u: np.ndarray
    x: np.ndarray
    twin: np.ndarray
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
        x, twin = (self.space.observe(own, y, z) for own in seeds)
        if (finite := np.isfinite(x + twin).all(axis=1)).mean() < 0.5:
            return None
        return Near(*(a[finite] for a in (y, z, u, x, twin, seeds.swapaxes(0, 1))))

    def estimate(self, rng: np.random.Generator, near: Near, effort: int) -> NoiseDensity | None:
        """None if part of the data varies and has no noise."""
        # The density leaves out constants, unless they could be counts.
        x, twin = (np.where(self.space.output.observed, a, -1) for a in (near.x, near.twin))
        draws = noise_fit.Draws(near.y, near.u, x, twin)
        with np.errstate(all="ignore"):
            return noise_fit.fit_noise(rng, draws, self.space.observation, self.scores)
