"""A learned likelihood within an analysis: its rows, its posterior, and what it gives the heads."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from jswyft import threads
from jswyft.cache import Rows
from jswyft.devices import in_blocks
from jswyft.estimation.estimate import FEWEST_ROWS, NoisyRows, TrainingSet, made, summarised
from jswyft.estimation.problem import Problem
from jswyft.estimation.space import Space, unflatten
from jswyft.inference.state import State
from jswyft.likelihood import autoregressive, autoregressive_fit, calibration, sampling
from jswyft.likelihood.autoregressive import Autoregressive
from jswyft.likelihood.autoregressive_fit import SHORT, Layout
from jswyft.likelihood.emulator import frame
from jswyft.likelihood.sampling import Particles
from jswyft.likelihood.summary import Summary, flatten, take
from jswyft.outputs import PyTree, Structure
from jswyft.priors import Region
from jswyft.progress import Progress
from jswyft.ratio.table import Noise, draw_seeds, for_device

_REGION_BETA = 0.6  # of the power at which the likelihood is calibrated: a region's margin
_ROWS_PER_PAIR = 4  # of parameters: with so few, its error is as large as the posterior's width
_EXACT = 0.85  # a power above this is 1 within its error
_NEAR = 3.5  # deviations of a region's rows, within which earlier rows are of use
_WORK = 2**23  # elements, times members and points, whose likelihood the heads' rows may cost
_MOST_ROWS, _IMITATIONS = 2**15, 1024
_BLUR = 2.0  # nats of noise on the features of few rows, or heads would learn those by heart
_HALF_EFFORT, _SECOND_DRAWS = 0.4, 2048  # of a second opinion from half the rows
_SURE_TO_FAIL = 1e-3  # a smaller chance of success counts as none
_NO_NOISE = 3e-4  # of an element's spread: with less left over in all, the model is not random


@dataclasses.dataclass(frozen=True, eq=False)
class Learned:
    """The likelihood of one round.

    Attributes:
        space: with the user's whole region, and the observation.
        region: the round's, beyond which the likelihood knows nothing.
        structure: of the data with their noise.
        coordinates: the center and the whitening of the base coordinates that `model` sees.
        theta, x: the round's own good rows, with their noise. The first `held` never trained it.
        outcomes: a likelihood of whether a run works; None if all did.
        table: the rows that `model` has learned from, and their channels.
        beta: the power, up to 1, at which held-out rows find the likelihood calibrated.
        wide: its posterior at a lower power, from which a region is made.
    """

    space: Space
    region: Region
    structure: Structure
    model: Autoregressive
    layout: Layout
    coordinates: tuple[np.ndarray, np.ndarray]
    theta: np.ndarray
    x: np.ndarray
    held: int
    outcomes: Autoregressive | None
    table: tuple[autoregressive_fit.Sequences, int]
    beta: float = 1.0
    wide: Any = None

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        state: State,
        prior: Region,
        rows: Sequence[Rows],
        noise: Noise | None,
        effort: float,
        last: "Learned | None",
        display: Progress,
    ) -> Self | None:
        """From the round's `rows`, and then earlier ones. None if there is nothing to learn."""
        problem, output, columns = state.problem, state.cache.structure, prior.columns
        if output is None or rows[0].ok.sum() < 2 * FEWEST_ROWS:
            return None
        observation, structure = problem.meet(columns, output, noise)
        x = flatten(jax.tree.map(lambda leaf: np.asarray(leaf)[None], observation))[0]
        space, every = Space(prior, output, noise, x), columns.pack(rows[0].theta)
        center, whitening = frame(prior.prior.to_base(every[rows[0].ok]))

        def place(theta: np.ndarray) -> np.ndarray:
            return (prior.prior.to_base(theta) - center) @ whitening

        theta, values, own = _good_rows(rng, space, rows, place)
        held = int(np.clip(min(len(theta) // 10, own // 5), 1, 2048))
        order, channels = _arrange(structure, problem.trials)
        single = np.argsort(np.argsort(order[0])) if problem.trials else order[0]  # within one row
        table = autoregressive_fit.Sequences(place(theta), for_device(values[:, single]), held)
        candidates = autoregressive_fit.layouts(table.x, channels)
        if structure.masked and not problem.trials:  # after a gap, a step has a law of its own
            candidates = list(dict.fromkeys([*candidates, Layout()]))
        if problem.featurizer is not None and not (problem.trials or structure.masked):  # `Trials`
            candidates = [Layout(len(single) // structure.shapes[0][0], True)]
        elif last is not None and effort < 1:
            candidates = [last.layout]
        known = ~rows[0].missing
        tried = place(every[known]), rows[0].ok[known]
        with threads.beside(_outcomes, *rng.spawn(1), *tried, effort) as learn_outcomes:
            model, layout = autoregressive_fit.learn(
                rng, table, channels, candidates, effort, display.training
            )
            if not np.any(model.std * model.active > _NO_NOISE):
                return None
            outcomes = learn_outcomes()
        learned = cls(
            space, state.region, structure, model.replace(order=order), layout, (center, whitening),
            theta[:own], values[:own], held, outcomes, (table, channels),
        )  # fmt: skip
        return learned._explored(rng, bool(problem.trials), for_region=effort < 1)

    @property
    def elements(self) -> int:
        """The numbers in one data set."""
        return self.model.order.size

    @property
    def summarises(self) -> bool:
        """Whether its features beat the raw data: where those are many, or have a structure."""
        return self.elements > SHORT or self.layout.period is not None or len(self.model.order) > 1

    @property
    def proven(self) -> bool:
        """Whether held-out rows preferred independent trials to any order, and find it calibrated.

        It has then learned from several times the examples that heads on whole rows would get.
        """
        return self.layout.independent and self.layout.period is not None and self.beta > _EXACT

    @property
    def failing(self) -> bool:
        """Whether runs fail in more than 1% of the posterior."""
        theta = self.space.scores.theta(self.wide.z)
        return bool(self._success(self._place(theta)).mean() < 0.99)

    def held_out(self) -> tuple[np.ndarray, PyTree]:
        """θ and data of the real rows that nothing was trained on."""
        return self.theta[: self.held], self._tree(self.x[: self.held])

    def imitated(self, rng: np.random.Generator) -> tuple[np.ndarray, PyTree]:
        """The same θ, with data that it makes."""
        theta = np.resize(self.theta[: self.held], (_IMITATIONS, self.theta.shape[1]))
        return theta, self._tree(self._simulate(rng, theta))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The observation's log-likelihood at scores (n, d), which is −∞ outside the region."""
        theta = self.space.scores.theta(z)
        u, values = self._place(theta), np.full(len(z), -np.inf)
        with np.errstate(divide="ignore"):
            log_success = np.log(self._success(u))
        inside = np.flatnonzero(self.region.covers(theta) & (log_success > -np.inf))

        def block(index: np.ndarray) -> np.ndarray:
            points = jax.device_put(u[inside[index]])
            return jax.device_get(autoregressive.log_likelihoods(*self._on_device, points))

        if len(inside):
            values[inside] = in_blocks(block, len(inside), 32 if self._is_costly else 128)
        return np.nan_to_num(values + log_success, nan=-np.inf, neginf=-np.inf)

    def posterior(self, rng: np.random.Generator) -> Particles:
        """Draws of its posterior at the observation, at the power at which it is calibrated."""
        beta = 1.0 if self.beta > _EXACT else self.beta
        start = rng.choice(self.wide.z, 128 if self._is_costly else 512)
        return sampling.chains(
            rng, self, sampling.anneal(rng, self, start, self.wide.beta, beta), 24
        )

    def halved(self, rng: np.random.Generator) -> Self:
        """Another likelihood, from half of the rows."""
        rows, channels = self.table
        index = np.append(np.arange(rows.held_out), np.arange(rows.held_out, len(rows.x), 2))
        half = rows._replace(u=rows.u[index], x=rows.x[index])
        model, _ = autoregressive_fit.learn(rng, half, channels, [self.layout], _HALF_EFFORT)
        return dataclasses.replace(self, model=model.replace(order=self.model.order))

    def resampled(self, rng: np.random.Generator, draws: Particles) -> np.ndarray:
        """θ (2, n, d): some `draws` under another likelihood, and those resampled for this one."""
        some = draws.take(rng.permutation(len(draws.z))[:_SECOND_DRAWS])
        weight = sampling.normalised(draws.beta * (self(some.z) - some.log_likelihood))
        pair = some.z, some.z[sampling.resample(rng, weight, len(weight))]
        return np.stack([self.space.scores.theta(z) for z in pair])

    def made_rows(
        self, rng: np.random.Generator, problem: Problem, draws: np.ndarray
    ) -> TrainingSet:
        """Rows that it makes in its region, and the `draws` of its posterior at the observation."""
        cost = self.elements * len(self.model.params["first"]) * (2 * draws.shape[1] + 8)
        n = int(np.clip(_WORK // cost, 2**11, _MOST_ROWS)) if self.summarises else _MOST_ROWS
        theta = self.region.draw_matrix(rng, n if self.outcomes is None else 4 * n)
        theta = theta[rng.random(len(theta)) < self._success(self._place(theta))][:n]
        rows, observed = self._summarised(rng, theta, self._simulate(rng, theta), draws)
        blur = _BLUR * (1 - n / _MOST_ROWS) * self.summarises
        return made(rng, problem, rows, draws, observed, blur)

    def real_rows(self, rng: np.random.Generator, problem: Problem) -> TrainingSet:
        """The round's rows, as its features."""
        draws = self.space.scores.theta(self.wide.z)
        return summarised(rng, problem, self._summarised(rng, self.theta, self.x, draws)[0])

    def _simulate(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        seeds = draw_seeds(rng, len(theta))

        def block(index: np.ndarray) -> np.ndarray:
            arguments = jax.device_put((seeds[index[0]], self._place(theta[index])))
            return jax.device_get(autoregressive.sample(self._on_device[0], *arguments))

        values = in_blocks(block, len(theta), max(16, 1024 // len(self.model.order)))
        x = np.zeros((len(theta), len(self.space.observation)), values.dtype)
        x[:, self.structure.observed] = values
        return x

    def _summarised(
        self, rng: np.random.Generator, theta: np.ndarray, x: np.ndarray, draws: np.ndarray
    ) -> tuple[NoisyRows, PyTree]:
        """Rows with the data `x`, and the observation, as heads see them."""
        summary, origin = None, (self.space.output, self.space.noise)
        if self.summarises:
            summary, values = self._summary(rng, theta, x, draws)
            output, observed = summary.reduce(values[1:]), summary.reduce(values[:1])
        else:
            output, observed = self._tree(x), self._tree(self.space.observation[None])
        return NoisyRows(self.region, summary, origin, theta, output), observed

    def _summary(
        self, rng: np.random.Generator, theta: np.ndarray, x: np.ndarray, draws: np.ndarray
    ) -> tuple[Summary, np.ndarray]:
        """With the log-likelihoods at its points: of the observation, and then of `x`."""
        d, cost = theta.shape[1], x.size * len(self.model.params["first"])
        half = int(np.clip(_WORK // cost, d + 1, d + 4))
        points = np.concatenate([rng.choice(draws, half), rng.choice(theta, half)])
        summary = Summary(self.model, self._place(points))
        values = summary.log_likelihoods(np.concatenate([self.space.observation[None], x]))
        return summary.fit(values[1:], values[0], most=2 * half - 1), values

    def _explored(self, rng: np.random.Generator, trials: bool, for_region: bool) -> Self:
        """With its posterior, at a power that allows for how wrong held-out rows find it.

        A single trial says too little to judge a sum over many, which gets a wider margin instead.
        So do few rows for many parameters, whose error the few held-out ones cannot show.
        """
        n, d = self.table[0].u.shape
        beta = _REGION_BETA / (1 + trials) / (1 + _ROWS_PER_PAIR * d**2 / n)
        start = self.space.scores.of(self.region.draw_matrix(rng, 128 if self._is_costly else 512))
        particles = sampling.anneal(rng, self, start, 0.0, beta)
        power = 1.0 if trials else self._calibration(rng, particles)
        if power < 0.9:
            particles = sampling.anneal(rng, self, start, 0.0, beta * power)
        if for_region:  # which needs the tails
            particles = sampling.chains(rng, self, particles, 4)
        return dataclasses.replace(self, beta=power, wide=particles)

    def _calibration(self, rng: np.random.Generator, particles: Particles) -> float:
        """Each held-out row's θ against one a posterior's width away."""
        base, n = self.region.prior.to_base(self.space.scores.theta(particles.z)), 1024
        step = (rng.choice(base, n) - rng.choice(base, n)) * math.sqrt(min(1, 2 / base.shape[1]))
        rows = np.arange(n) % self.held
        pairs = np.stack([self.theta[rows], self.theta[rows]])
        pairs[1] = self.region.prior.from_base(self.region.prior.to_base(pairs[0]) + 0.7 * step)
        valid = np.flatnonzero(self.region.covers(pairs[1]))
        if len(valid) < FEWEST_ROWS:
            return 0.5
        x = self.x[rows[valid]]
        own, other = (calibration.of_rows(self.model, x, self._place(p[valid])) for p in pairs)
        prior = self.region.prior
        log_prior = prior.log_prob(pairs[:, valid]) - prior.log_slope(pairs[:, valid])
        return calibration.power(own - other, log_prior[0] - log_prior[1])

    @property
    def _is_costly(self) -> bool:
        return self.elements > 128 and not self.model.iid

    @functools.cached_property
    def _on_device(self) -> tuple[Autoregressive, jax.Array]:
        return jax.device_put((self.model, self.space.observation))

    def _place(self, theta: np.ndarray) -> np.ndarray:
        return (self.region.prior.to_base(theta) - self.coordinates[0]) @ self.coordinates[1]

    def _tree(self, x: np.ndarray) -> PyTree:
        return unflatten(self.structure, x)

    def _success(self, u: np.ndarray) -> np.ndarray:
        if self.outcomes is None:
            return np.ones(len(u))
        model = jax.device_put((self.outcomes, np.ones(1, np.float32)))

        def block(index: np.ndarray) -> np.ndarray:
            return jax.device_get(autoregressive.log_likelihoods(*model, jax.device_put(u[index])))

        chance = np.exp(in_blocks(block, len(u), 128).astype(float))
        return np.where(chance > _SURE_TO_FAIL, chance, 0)


def _outcomes(
    rng: np.random.Generator, u: np.ndarray, ok: np.ndarray, effort: float
) -> Autoregressive | None:
    """Whether a run works is one more whole number, whose likelihood is learned like any."""
    if ok.all():
        return None
    order = rng.permutation(len(u))
    if ok[order[len(u) // 10 :]].all():  # the few failures have to be learned from
        order = order[::-1]
    rows = autoregressive_fit.Sequences(u[order], ok[order, None].astype("f4"), len(u) // 10)
    return autoregressive_fit.learn(rng, rows, 1, [Layout()], effort / 2)[0]


def _arrange(structure: Structure, trials: int | None) -> tuple[np.ndarray, int]:
    """The places (repeats, elements) of the observed data in their order, and the channels."""
    pairs = zip(structure.shapes, structure.dtypes, strict=True)
    shapes = [shape for shape, dtype in pairs for _ in range(1 + dtype.startswith("complex"))]
    if not trials:
        order, channels = autoregressive_fit.arrange(shapes)
        seen = structure.observed[order].reshape(-1, channels)
        steps = np.unique(seen[seen.any(axis=1)], axis=0)  # with several kinds, channels are lost
        return order[seen.ravel()][None], int(steps.sum()) if len(steps) == 1 else 1
    sizes = [math.prod(shape) for shape in shapes]
    places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    order, channels = autoregressive_fit.arrange([shape[1:] for shape in shapes])
    order = np.hstack([part.reshape(trials, -1) for part in places])[:, order]
    return order[structure.observed[order].all(axis=1)], channels


def _good_rows(
    rng: np.random.Generator, space: Space, rounds: Sequence[Rows], place: Any
) -> tuple[np.ndarray, np.ndarray, int]:
    """θ and data with noise: the first round's own rows, and then the others that lie near."""
    thetas, values, seen = [], [], np.zeros(0, np.uint64)
    for rows in rounds:
        theta = space.region.columns.pack(rows.theta)
        near = (np.abs(place(theta)).max(axis=1) < _NEAR) | (rows is rounds[0])
        index = np.flatnonzero(rows.ok & near & ~np.isin(rows.id, seen))
        if len(index):
            x, seen = flatten(take(rows.output, index)), np.union1d(seen, rows.id[index])
            x = x if space.noise is None else space.redraw(rng, x, space.scores.of(theta[index]))
            finite = (np.abs(x) < 1e37).all(axis=1)
            thetas.append(theta[index[finite]])
            values.append(x[finite])
    return np.concatenate(thetas), np.concatenate(values), len(thetas[0])
