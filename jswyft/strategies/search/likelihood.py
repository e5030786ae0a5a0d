"""How well outputs fit the observation under the user's noise, whose density follows the search."""

import dataclasses
from typing import NamedTuple, Self

import jax
import numpy as np
from scipy.special import logsumexp

from jswyft.devices import block_size, in_blocks
from jswyft.errors import warn
from jswyft.estimation import known_noise
from jswyft.estimation.noise_source import NoiseSource
from jswyft.estimation.space import Space
from jswyft.likelihood.known import KnownDensity
from jswyft.likelihood.noise import NoiseDensity, log_likelihoods
from jswyft.simulators.noise import with_density

_DRAWN_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 2**17, 256, 2048  # of the noise, for one fit
_SETTINGS = 32  # of the free parameters, over which a row's likelihood is averaged
_FAINT = 1e6  # the unit of a masked number over its noise: it is emulated, but never counts
_COVER = 1.5  # that width, over their spread in the rows that matter
_CANNOT_MASK = (
    "The noise's log_prob cannot leave out the masked numbers, so its density is estimated from "
    "draws. Let it return a term for each number that reads no other, or for correlated normal "
    "errors use js.Noise.normal(covariance=c)."
)


class Scored(NamedTuple):
    """Rows' log-likelihoods (n,), and their scores (n, d) with a draw of the free parameters."""

    log_likelihood: np.ndarray
    z: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """p(observation | output, z).

    Attributes:
        columns: those that `noise` reads.
        free: those of them that the model does not read. Every row serves each of their values.
        spread: (elements,) roughly the size of the noise, also where the observation is masked.
    """

    space: Space
    columns: np.ndarray
    free: np.ndarray
    density: NoiseDensity | KnownDensity
    spread: np.ndarray

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        space: Space,
        columns: tuple[np.ndarray, np.ndarray],
        rows: tuple[np.ndarray, np.ndarray],
        scores: tuple[np.ndarray, np.ndarray],
        effort: int = 1,
    ) -> Self | None:
        """None if the noise has no density.

        Args:
            columns: the attributes `columns` and `free`.
            rows: outputs and scores near which the density is wanted, the best first.
            scores: the middle and the width of the scores that `noise` reads.
        """
        source = NoiseSource(space, *rows, columns[0], scores)
        density: NoiseDensity | KnownDensity | None = None
        if (noise := with_density(space.noise)) and (near := source.draw(rng, known_noise.DRAWS)):
            density = known_noise.known_density(rng, source, noise, near)
        if density is None:
            fewest, most = _FEWEST_DRAWS * effort**0.5, effort * _MOST_DRAWS
            n = int(np.clip(effort * _DRAWN_NUMBERS // len(space.observation), fewest, most))
            if (near := source.draw(rng, n)) is None:
                return None
            density = source.estimate(rng, near, careful=effort > 1)
        if density is None or near is None:
            return None
        spread = np.abs(near.x - near.replicate)[:64].mean(axis=0, dtype=float)
        return cls(space, *columns, density, spread)

    @classmethod
    def first(
        cls, rng: np.random.Generator, space: Space, y: np.ndarray, z: np.ndarray
    ) -> Self | None:
        """From rows of the prior, near those that are closest by a distance that needs no noise."""
        columns, gaps = space.read_by_noise(rng, y, z), np.abs(y - space.observation.astype(float))
        gaps = gaps[:, space.output.observed]
        distance = np.log1p(gaps / (np.median(gaps, axis=0) + 1e-30 * gaps.max() + 1e-300))
        near = np.argsort(distance.sum(axis=1), kind="stable")[: len(y) // 4]
        prior = np.zeros(len(columns)), np.ones(len(columns))
        found = cls.fit(rng, space, (columns, columns), (y[near], z[near]), prior)
        if found is not None and with_density(space.noise) and not found.is_known:
            warn(_CANNOT_MASK)
        return found

    @property
    def is_known(self) -> bool:
        """Whether the density is the noise's own, and not an estimate."""
        return isinstance(self.density, KnownDensity)

    @property
    def steered(self) -> np.ndarray:
        """The columns that the model reads."""
        return np.setdiff1d(np.arange(self.space.scores.width), self.free)

    @property
    def elements(self) -> np.ndarray:
        """The places of the numbers that have a density: neither constants nor masked ones."""
        return np.sort(self.density.elements)

    @property
    def log_constant(self) -> float:
        """What the log-likelihoods lack of the observation's normalised log density."""
        return self.density.log_constant(self.space.observation.astype(float))

    def refit(
        self, rng: np.random.Generator, y: np.ndarray, z: np.ndarray, effort: int = 1
    ) -> Self:
        """The density near these rows, the best first."""
        rows, scores = (y, z), self._scores_for(z)
        return self.fit(rng, self.space, (self.columns, self.free), rows, scores, effort) or self

    def covers(self, z: np.ndarray) -> bool:
        """Whether the density was fitted at about the noise's parameters of these points."""
        (middle, width), density = self._scores_for(z), self.density
        near = np.abs(middle - density.middle) < density.width
        return bool(np.all(near & (np.abs(np.log(width / density.width)) < 0.55)))

    @property
    def moves_with_output(self) -> bool:
        """Whether the density would be another near other outputs."""
        return self.density.moves_with_output

    def _scores_for(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The width narrows by steps, and not while the middle moves: few settings were tried."""
        own, density = z[:, self.columns], self.density
        middle = own.mean(axis=0)
        least = np.maximum(0.3 * density.width, 0.5 * np.abs(middle - density.middle))
        return middle, np.maximum(_COVER * own.std(axis=0), least).clip(max=1.2)

    def unit(self) -> np.ndarray:
        """(elements,) the size of the noise. A constant's is so large that it never counts."""
        masked = ~self.space.output.observed & (self.spread > 0)
        unit = np.where(masked, _FAINT * self.spread, 1e30)
        unit[self.density.elements] = self.density.sizes
        return unit

    def __call__(self, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The log-likelihoods (n,), which are −∞ where the density was not fitted."""
        own, density = z[:, self.columns], self.density
        near = (np.abs(own - density.middle) < density.support * density.width).all(axis=1)
        return np.where(near, self._table(y, own[:, None])[:, 0], -np.inf)

    def score(self, rng: np.random.Generator, y: np.ndarray, z: np.ndarray) -> Scored:
        """Rows' likelihoods, averaged over the prior of the free parameters."""
        free = np.isin(self.columns, self.free)
        u = rng.standard_normal((_SETTINGS * min(int(free.sum()), 2) or 1, free.sum()))
        tried = self.density.middle[free] + self.density.width[free] * u
        settings = np.repeat(z[:, None, self.columns], len(u), axis=1)
        settings[..., free] = tried
        table = self._table(y, settings) + (u**2 - tried**2).sum(axis=1) / 2
        z = z.copy()
        z[:, self.columns[free]] = tried[np.argmax(table + rng.gumbel(size=table.shape), axis=1)]
        return Scored(logsumexp(table, axis=1), z)

    def block(self, settings: int = 1) -> int:
        """The rows, each with so many `settings`, whose work stays in the processor's cache."""
        return min(block_size(len(self.space.observation) * settings), 512)

    def _table(self, y: np.ndarray, settings: np.ndarray) -> np.ndarray:
        fixed = jax.device_put((self.density, self.space.observation))

        def block(index: np.ndarray) -> np.ndarray:
            own = jax.device_put((y[index].clip(-3e38, 3e38), settings[index]))
            return jax.device_get(log_likelihoods(*fixed, *own))

        return in_blocks(block, len(y), self.block(settings.shape[1])).astype(float)
