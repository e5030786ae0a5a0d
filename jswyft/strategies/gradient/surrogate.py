"""What heads train on after a gradient search, where each needs features of its own."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jswyft import normals
from jswyft.devices import block_size, in_blocks
from jswyft.estimation.enclosure import enclose_widely
from jswyft.estimation.estimate import NoisyRows, TrainingSet, synthetic_set
from jswyft.estimation.problem import Problem
from jswyft.keys import host_rng
from jswyft.likelihood.smooth import SmoothEmulator
from jswyft.likelihood.summary import Summary
from jswyft.ratio.table import Noise, draw_seeds
from jswyft.strategies.gradient.rounds import Approximation
from jswyft.strategies.search.likelihood import Likelihood
from jswyft.strategies.search.steering import Emulated
from jswyft.strategies.search.surrogate import Surrogate

_ROWS, _DRAWS = 2**13, 2**14  # of synthetic data, and the most of the posterior
_SPARE_POINTS = 32  # at which features take the likelihood, beyond two for each parameter
_SHARED_FEATURES = 4
_PAIRS = 256  # in a test of the noise's density
_LENIENCY = 16  # in that test, about a shift of 0.3 deviations: heads alone do no better


class _OnHost(NamedTuple):
    """A smooth emulator, called as the search's own is. It claims no limit to its trust radius."""

    emulator: SmoothEmulator

    def __call__(self, transformed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = np.array_split(transformed[0], 1 + transformed.shape[1] // 64)
        output = np.concatenate([self.emulator(block, np) for block in blocks])
        return output, np.zeros(len(output))


@dataclasses.dataclass(frozen=True, eq=False)
class SmoothSurrogate(Surrogate):
    """A `Surrogate` whose cost grows only linearly with the number of parameters."""

    @classmethod
    def of_chains(cls, learned: Approximation, effective: float, epsilon: float) -> Self:
        """From the last draws, which are worth so many `effective` ones."""
        emulator: Any = _OnHost(learned.emulator)
        region = enclose_widely(learned.likelihood.space, learned.draws, effective, epsilon)
        return cls(Emulated(learned.likelihood, emulator), region, region, learned.draws, effective)

    def data(self, key: jax.Array, problem: Problem, noise: Noise | None) -> TrainingSet:
        """Rows of the region with this `noise`. Their features estimate one parameter each."""
        rng, likelihood = host_rng(key), self.emulated.likelihood
        space = dataclasses.replace(likelihood.space, noise=noise)
        draws = rng.permutation(self.draws)[:_DRAWS]
        points = draws[: 2 * draws.shape[1] + _SPARE_POINTS]
        outputs = self._output(points, None)
        summary = Summary(likelihood.density, (outputs, points[:, likelihood.columns]))
        theta, seeds = self.region.draw_matrix(rng, _ROWS), draw_seeds(rng, _ROWS)
        z = space.scores.of(theta)

        def simulated(index: np.ndarray) -> np.ndarray:
            x = space.observe(seeds[index], self._output(z[index], None), z[index])
            return np.where(np.isfinite(x).all(axis=1)[:, None], summary.log_likelihoods(x), np.nan)

        values = in_blocks(simulated, _ROWS, block_size(len(space.observation)))
        observed = summary.log_likelihoods(space.observation[None])
        good = np.isfinite(values).all(axis=1)
        theta, values = theta[good], values[good]
        coordinates = self.region.transform().encode(theta)[:, list(problem.fitted)]
        summary = summary.fit(values, observed[0], most=_SHARED_FEATURES)
        axes = np.hstack([_estimators(values, observed, coordinates), summary.axes])
        summary = summary.replace(axes=axes.astype(np.float32))
        noisy = NoisyRows(
            self.region, summary, (space.output, noise), theta, summary.reduce(values)
        )
        draws = space.scores.theta(draws)
        trusted = self.is_calibrated(rng, dataclasses.replace(likelihood, space=space))
        draws = draws[self.region.covers(draws) & trusted]
        return synthetic_set(rng, problem, noisy, draws, summary.reduce(observed))

    def is_calibrated(self, rng: np.random.Generator, likelihood: Likelihood) -> bool:
        """One test pools all parameters, and each that the noise reads has another to itself."""
        factor, d = normals.covariance_factor(self.draws), self.draws.shape[1]
        ways = factor / np.linalg.norm(factor, axis=1, keepdims=True) @ factor.T

        def along(columns: np.ndarray) -> bool:
            middle, step = rng.choice(self.draws, _PAIRS), 0.8 * ways[np.resize(columns, _PAIRS)]
            pairs = np.stack([middle + step, middle - step])
            return self._tells_apart(rng, likelihood, pairs, _LENIENCY)

        return all(map(along, [np.arange(d), *likelihood.columns[:4, None]]))


def _estimators(values: np.ndarray, observed: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """Axes (points, heads) along which log-likelihoods (n, points) estimate each coordinate.

    They are least squares (Fearnhead and Prangle 2012), in which rows far from the `observed`
    values count less. Each axis sums to zero, so the level of a row does not matter.
    """
    shapes = values - observed
    shapes = shapes - shapes.mean(axis=1, keepdims=True)
    distance = np.linalg.norm(shapes, axis=1, keepdims=True)
    weight = 1 / np.maximum(distance, np.quantile(distance, 0.25) + 1e-30)
    terms = np.hstack([shapes, np.full_like(distance, np.median(distance))])
    axes = np.linalg.lstsq(weight * terms, weight * coordinates, rcond=1e-5)[0][:-1]
    return axes - axes.mean(axis=0)
