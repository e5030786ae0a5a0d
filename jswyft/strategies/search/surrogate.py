"""From the end of a search to what heads train on: a region, rows in it, and their features.

The rows come from the emulator if fresh runs confirmed it, and else are the real ones. Either way
their data come from the user's own noise, so its density only has to give good features. Where
that density passes a test, the heads also learn from draws of its posterior at the observation.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import numpy as np

from jswyft import normals, threads
from jswyft.devices import block_size, in_blocks
from jswyft.estimation import enclosure
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.diagnostics import against_likelihood
from jswyft.estimation.estimate import NoisyRows, TrainingSet, synthetic_set
from jswyft.estimation.missing import presence
from jswyft.estimation.problem import Problem
from jswyft.estimation.space import Space
from jswyft.keys import host_rng
from jswyft.likelihood import sampling
from jswyft.likelihood.calibration import is_calibrated, of_rows
from jswyft.likelihood.sampling import Particles, effective_size, normalised, resample
from jswyft.likelihood.summary import Summary, typical
from jswyft.posterior import Posterior
from jswyft.posterior.diagnostics import Edges, edges_of
from jswyft.priors import Region
from jswyft.ratio.table import Noise, draw_seeds, for_device
from jswyft.strategies.search.cells import Cells
from jswyft.strategies.search.likelihood import Likelihood
from jswyft.strategies.search.steering import REGION_BETA, Candidate, Emulated, Fit

_CHAINS, _SWEEPS = 512, 32
_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**25, 2**13, 2**15  # of the rows that are made for the heads
_CARE = 16  # times the draws of the noise that serve a search, for the last fit of its density
_POINTS = 48  # at which features take the likelihood
_PAIRS, _PAIR_DRAWS = 256, 16  # for each parameter, in the test of the noise's density
_FEW_COLUMNS = 3  # up to which a row's cell gives a steadier weight than the intensity does
_FEWEST_EFFECTIVE = 50  # real rows behind a posterior. With fewer it is tempered, and so too wide.


class Found(NamedTuple):
    """The end of a search, with the last emulator that fresh runs confirmed, or else judged."""

    runs: Dataset
    fit: Fit
    candidate: Candidate | None

    @property
    def error(self) -> float:
        """That emulator's, in the log-likelihood."""
        return math.inf if self.candidate is None else self.candidate.error


@dataclasses.dataclass(frozen=True, eq=False)
class Surrogate:
    """What stands in for the simulator when heads are trained.

    Attributes:
        whole: `region`, before it was cut short of where runs fail.
        draws: (n, d) scores that follow the posterior under the noise's density.
        sample_size: their effective sample size.
        real: None with an emulator. Else the real rows.
        sources: with real rows, the one behind each draw.
        withheld: with too few of those, what tempering took from each draw's log-likelihood.
    """

    emulated: Emulated
    region: Region
    whole: Region
    draws: np.ndarray
    sample_size: float
    real: Cells | None = None
    sources: np.ndarray | None = None
    withheld: np.ndarray | None = None

    @property
    def cliffs(self) -> Edges:
        """The edges of `region` beyond which runs fail."""
        return tuple(sorted(set(edges_of(self.region)) - set(edges_of(self.whole))))

    @classmethod
    def of_emulator(cls, key: jax.Array, candidate: Candidate, epsilon: float) -> Self:
        """Sample the emulator's posterior, with the noise's density fitted anew where that lies."""
        rng, emulated = host_rng(key), candidate.emulated
        wide = candidate.particles.take(np.arange(-_CHAINS, 0))
        for attempt in range(5):
            wide = sampling.anneal(rng, emulated, wide.z, wide.beta, REGION_BETA)
            last = attempt == 4 or emulated.likelihood.covers(wide.z)
            z = wide.z[np.argsort(-wide.log_likelihood)]
            likelihood = emulated.likelihood.refit(
                rng, emulated.output(z)[0], z, _CARE if last else 1
            )
            emulated = Emulated(likelihood, emulated.emulator)
            if last:
                break
        charts = likelihood.space.charts
        wide = sampling.anneal(rng, emulated, wide.z, REGION_BETA, REGION_BETA, charts=charts)
        wide = sampling.chains(rng, emulated, wide, _SWEEPS // 4, charts=charts)
        region = enclosure.enclose(rng, likelihood.space, wide.z, len(wide.z) / 2, epsilon)
        chosen = resample(rng, normalised((1 - wide.beta) * wide.log_likelihood), _CHAINS)
        start = wide.take(chosen)._replace(beta=1.0)
        draws = sampling.chains(rng, emulated, start, _SWEEPS, charts=charts).z
        return cls(emulated, region, region, draws, len(draws) / 2)

    @classmethod
    def of_runs(cls, key: jax.Array, found: Found, epsilon: float) -> Self:
        """Weigh the real rows by their likelihood over the intensity that they were drawn at."""
        rng, runs, z = host_rng(key), found.runs, found.runs.good
        elite, earlier = found.fit.rows.elite, found.fit.rows.scored.z
        likelihood = found.fit.rows.likelihood.refit(rng, runs.output[elite], earlier[elite], _CARE)
        present = presence(key, runs.z.astype(np.float32), runs.missing)
        scored = likelihood.score(rng, runs.output, z)
        values = scored.log_likelihood - scored.log_likelihood.max()

        def at(beta: float, log_weight: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, float]:
            beta = sampling.inverse_temperature(values, log_weight, _FEWEST_EFFECTIVE, beta)
            weight = normalised(log_weight + beta * values)
            rows = resample(rng, weight, n)
            draws = _with_free(rng, likelihood, runs.output[rows], scored.z[rows], max(beta, 0.5))
            return rows, draws, effective_size(weight)

        log_weight = (runs.log_weight - np.log(present))[runs.ok]
        _, wide, sample_size = at(REGION_BETA, log_weight, 4096)
        region = enclosure.enclose(rng, likelihood.space, wide, sample_size, epsilon)
        theta, whole = likelihood.space.scores.theta(runs.z), region
        failed = theta[~runs.ok & ~runs.missing]
        near = theta[runs.ok][region.covers(likelihood.space.scores.theta(scored.z))]
        if len(near) >= _FEWEST_EFFECTIVE:
            region = enclosure.short_of_failures(region, near, failed[region.covers(failed)])
        cells = Cells.of(runs, likelihood.steered, wide)
        if len(likelihood.steered) <= _FEW_COLUMNS:
            log_weight = cells.log_masses(rng, likelihood.space, wide)
        sources, draws, sample_size = at(1.0, log_weight, _FEWEST_ROWS)
        emulated = Emulated(likelihood, found.fit.emulated.emulator)
        beta = sampling.inverse_temperature(values, log_weight, _FEWEST_EFFECTIVE, 1.0)
        withheld = (1 - beta) * values[sources] if beta < 1 else None
        return cls(emulated, region, whole, draws, sample_size, cells, sources, withheld)

    def data(self, key: jax.Array, problem: Problem, noise: Noise | None) -> TrainingSet:
        """Rows of the region with this `noise`, as their features."""
        rng, likelihood = host_rng(key), self.emulated.likelihood
        space = dataclasses.replace(likelihood.space, noise=noise)
        n = int(np.clip(_NUMBERS // len(space.observation), _FEWEST_ROWS, _MOST_ROWS))
        z, rows = self._in_region(rng, n)
        n, seeds = len(z), draw_seeds(rng, len(z))
        some = typical(rng, self.draws, _POINTS // 2)
        points = np.concatenate([self.draws[some], z[: len(some)]])
        behind = None if self.sources is None else np.append(self.sources[some], rows[: len(some)])
        summary = Summary(
            likelihood.density, (self._output(points, behind), points[:, likelihood.columns])
        )

        def simulated(index: np.ndarray) -> np.ndarray:
            x = space.observe(seeds[index], self._output(z[index], rows[index]), z[index])
            return np.where(np.isfinite(x).all(axis=1)[:, None], summary.log_likelihoods(x), np.nan)

        values = in_blocks(simulated, n, block_size(len(space.observation)))
        observed = summary.log_likelihoods(space.observation[None])
        good = np.isfinite(values).all(axis=1)
        summary = summary.fit(values[good], observed[0], most=feature_count(space))
        theta, output = space.scores.theta(z[good]), summary.reduce(values[good])
        noisy = NoisyRows(self.region, summary, (space.output, noise), theta, output)
        draws = space.scores.theta(self.draws)
        trusted = self.is_calibrated(rng, dataclasses.replace(likelihood, space=space))
        draws = draws[self.region.covers(draws) & trusted]
        return synthetic_set(rng, problem, noisy, draws, summary.reduce(observed))

    def simulate(
        self, rng: np.random.Generator, n: int, noise: Noise | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """θ, flattened data and the row behind each, for those of `n` points where runs work."""
        space = dataclasses.replace(self.emulated.likelihood.space, noise=noise)
        z, rows = self._in_region(rng, n)
        seeds = draw_seeds(rng, len(z))

        def block(index: np.ndarray) -> np.ndarray:
            return space.observe(seeds[index], self._output(z[index], rows[index]), z[index])

        return (
            space.scores.theta(z),
            in_blocks(block, len(z), block_size(len(space.observation))),
            rows,
        )

    def refit(self, rng: np.random.Generator, noise: Noise | None) -> Likelihood:
        """The density of `noise` near the posterior, from fresh draws of it."""
        likelihood, some = self.emulated.likelihood, rng.integers(len(self.draws), size=_CHAINS)
        space, z = dataclasses.replace(likelihood.space, noise=noise), self.draws[some]
        y = self._output(z, None if self.sources is None else self.sources[some])
        order = np.argsort(-likelihood(y, z))
        return dataclasses.replace(likelihood, space=space).refit(rng, y[order], z[order], _CARE)

    def second_opinion(self, posterior: Posterior, data: TrainingSet) -> Posterior:
        """`posterior`, whose heads learned from `data`, with its distance from the `draws`."""
        likelihood = self.emulated.likelihood
        failed_test = len(data.table) == len(data.simulated or ())  # or the draws would be there
        theta = likelihood.space.scores.theta(self.draws)
        return against_likelihood(
            posterior, theta, doubts_noise=failed_test and not likelihood.is_known
        )

    def _output(self, z: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
        return self.emulated.output(z)[0] if self.real is None else self.real.runs.output[rows]

    def _in_region(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Points that follow the prior in the region, and the number of the row behind each.

        With real rows, a point takes the output of the nearest. Where they are sparse, that blurs
        what the heads learn, which errs on the wide side.
        """
        z = self.emulated.likelihood.space.draw_scores(rng, self.region, n)
        rows = np.arange(n) if self.real is None else self.real.nearest(z)
        return z[rows >= 0], rows[rows >= 0]

    def is_calibrated(self, rng: np.random.Generator, likelihood: Likelihood) -> bool:
        """Whether the noise's density tells rightly which way each parameter has moved."""
        clusters, rngs = (
            normals.fit(rng, self.draws, self.sample_size),
            rng.spawn(len(self.draws.T)),
        )
        # The other choice is heads alone, which get worse with each further parameter.
        leniency = np.clip(len(rngs) - 2, 1, 4)

        def along(column: int) -> bool:
            middle = rngs[column].choice(self.draws, _PAIRS)
            factor = clusters.factor[clusters.component(middle)]
            way = factor[:, column] / np.linalg.norm(factor[:, column], axis=1, keepdims=True)
            step = 0.8 * np.einsum("nij,nj->ni", factor, way)
            pairs = np.stack([middle + step, middle - step])
            return self._tells_apart(rngs[column], likelihood, pairs, leniency)

        return all(threads.each(along, range(len(rngs))))

    def _tells_apart(
        self, rng: np.random.Generator, likelihood: Likelihood, z: np.ndarray, leniency: float
    ) -> bool:
        """Whether the density gives the right odds within pairs of points (2, n, d)."""
        y = for_device(np.stack([self.emulated.output(side)[0] for side in z]))
        points = list(zip(y, z[..., likelihood.columns], strict=True))
        sides, odds = rng.integers(2, size=(_PAIR_DRAWS, z.shape[1])), []
        for side in sides:
            source = side, np.arange(len(side))
            x = likelihood.space.redraw(rng, y[source], z[source])
            first, second = (of_rows(likelihood.density, x, point) for point in points)
            odds.append(np.where(np.isfinite(x).all(axis=1), first - second, np.nan))
        good = np.isfinite(odds)
        return is_calibrated(np.array(odds)[good], sides[good] == 0, leniency)


def feature_count(space: Space) -> int:
    """The features that heads get: enough for a mean and a width of each parameter."""
    return min(2 * space.scores.width + 2, 24)


def _with_free(
    rng: np.random.Generator, likelihood: Likelihood, y: np.ndarray, z: np.ndarray, beta: float
) -> np.ndarray:
    """`z`, with the parameters that only `noise` reads drawn anew for each row's output."""
    if not len(likelihood.free):
        return z

    def placed(free: np.ndarray) -> np.ndarray:
        moved = z.copy()
        moved[:, likelihood.free] = free
        return moved

    def log_likelihood(free: np.ndarray) -> np.ndarray:
        return np.where(likelihood.space.allows(placed(free)), likelihood(y, placed(free)), -np.inf)

    start = z[:, likelihood.free]
    return placed(
        sampling.move(rng, log_likelihood, Particles(start, log_likelihood(start), beta), 30).z
    )
