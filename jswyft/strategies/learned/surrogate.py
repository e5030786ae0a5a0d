"""A learned likelihood within an analysis: its rows, its posterior, and what it gives the heads."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import threads
from jswyft.cache import Rows
from jswyft.devices import in_blocks
from jswyft.errors import InputError
from jswyft.estimation.dataset import MOST_HELD_OUT, Dataset, validation_first
from jswyft.estimation.estimate import (
    FEWEST_ROWS,
    NoisyRows,
    TrainingSet,
    summarised,
    synthetic_set,
)
from jswyft.estimation.problem import Problem
from jswyft.estimation.space import Space, unflatten
from jswyft.keys import key_from
from jswyft.likelihood import autoregressive, autoregressive_fit, calibration, sampling
from jswyft.likelihood.autoregressive import Autoregressive
from jswyft.likelihood.autoregressive_fit import Layout
from jswyft.likelihood.autoregressive_learner import AutoregressiveLearner
from jswyft.likelihood.emulator import frame
from jswyft.likelihood.learner import Learner, Pairs, SurrogateLikelihood, Task, Traits
from jswyft.likelihood.sampling import Particles
from jswyft.likelihood.summary import Summary, flatten, take, typical
from jswyft.outputs import PyTree, Structure
from jswyft.priors import Prior, Region
from jswyft.ratio import featurizers
from jswyft.ratio.table import draw_seeds, for_device
from jswyft.ratio.training import hold_out
from jswyft.strategies.protocol import Setup

_REGION_BETA = 0.6  # of the β at which the likelihood is calibrated: a region's margin
_ROWS_PER_PAIR = 4  # of parameters: with so few, its error is as large as the posterior's width
_EXACT = 0.85  # a β above this is 1 within its error
_NEAR = 3.5  # deviations of a region's rows, within which earlier rows are of use
_LEAST_STD = 0.25  # of an integer: the neighbours of a single value are not near
_GUIDING_NUMBERS = 2**11  # of single trials: more would only narrow a region beyond learning
_LEARNING_ERROR = 4.0  # its variance over the posterior's, with as many rows as observed trials
_WORK = 2**23  # elements, times members and points, whose likelihood the heads' rows may cost
_MOST_ROWS, _IMITATIONS = 2**15, 1024
_SYNTHETIC_NUMBERS = 2**22  # in all rows, where very many trials leave room for few
_BLUR = 2.0  # nats of noise on the features of few rows, or heads would learn those by heart
_HALF_EFFORT, _SECOND_DRAWS = 0.4, 2048  # of a second opinion from half the rows
_SURE_TO_FAIL = 1e-3  # a smaller chance of success counts as none


def learner_of(setup: Setup) -> Learner:
    """The user's, or else the built-in one."""
    if setup.learner is not None:
        return setup.learner
    return AutoregressiveLearner(exchangeable=type(setup.problem.featurizer) is featurizers.Trials)


def task_of(setup: Setup, structure: Structure, effort: float = 1.0) -> Task:
    """What a learner is told of data with this `structure`. Complex arrays count as two."""
    arrays = zip(structure.shapes, structure.dtypes, strict=True)
    shapes = (shape for shape, dtype in arrays for _ in range(1 + dtype.startswith("complex")))
    columns = setup.region.columns
    return Task(
        is_integer=tuple(columns.discrete[column] for column in columns.free),
        shapes=tuple(shapes),
        observed=structure.observed,
        trials=setup.problem.trials,
        effort=effort,
        report=setup.monitor.training,
    )


def _thinned(task: Task) -> Task:
    """`task` with a random share of very many trials masked, if it only has to find a region."""
    if not task.trials or task.effort >= 1 or task.observed.sum() <= _GUIDING_NUMBERS:
        return task
    kept = np.random.default_rng(0).random(task.trials) < _GUIDING_NUMBERS / task.observed.sum()
    masks = [np.repeat(kept, math.prod(shape[1:])) for shape in task.shapes]
    observed = task.observed & np.concatenate(masks)
    return task._replace(observed=observed) if observed.any() else task


class Frame(NamedTuple):
    """The coordinates that a learner sees: the prior's base coordinates, whitened."""

    prior: Prior
    location: np.ndarray
    whitening: np.ndarray

    @classmethod
    def of(cls, prior: Prior, theta: np.ndarray) -> Self:
        """For rows (n, d). An integer keeps an axis of its own, on which its values stay apart."""
        y, is_integer = prior.to_base(theta), np.take(prior.columns.discrete, prior.columns.free)
        whitening = np.diag(1 / np.maximum(y.std(axis=0), _LEAST_STD))
        if len(own := np.flatnonzero(~is_integer)):
            whitening[np.ix_(own, own)] = frame(y[:, own])[1]
        return cls(prior, y.mean(axis=0), whitening)

    def __call__(self, theta: Any) -> Any:
        return (self.prior.to_base(theta) - self.location) @ self.whitening


class Lesson(NamedTuple):
    """All that a likelihood was fitted with, but for the key."""

    learner: Learner
    task: Task
    pairs: Pairs

    def fit(
        self, rng: np.random.Generator, previous: SurrogateLikelihood | None
    ) -> SurrogateLikelihood:
        likelihood = self.learner.fit(key_from(rng), self.task, self.pairs, previous)
        if not isinstance(likelihood, SurrogateLikelihood):
            raise InputError(
                f"The learner's fit returned a {type(likelihood).__name__}. Return an instance of "
                "a subclass of js.SurrogateLikelihood."
            )
        return jax.device_get(likelihood)


@dataclasses.dataclass(frozen=True, eq=False)
class Learned:
    """The likelihood of one round.

    Attributes:
        space: with the user's whole region, and the observation.
        region: the round's, beyond which the likelihood knows nothing.
        structure: of the data with their noise.
        theta, x: the round's own good rows, with their noise. The first `held` never trained it.
        outcomes: a likelihood of whether a run works; None if all did.
        beta: the inverse temperature, up to 1, at which held-out rows find it calibrated.
        wide: its posterior at a lower one, from which a region is made.
    """

    space: Space
    region: Region
    structure: Structure
    likelihood: SurrogateLikelihood
    frame: Frame
    lesson: Lesson
    theta: np.ndarray
    x: np.ndarray
    outcomes: Autoregressive | None
    beta: float = 1.0
    wide: Any = None

    @classmethod
    def fit(
        cls,
        rng: np.random.Generator,
        setup: Setup,
        data: Dataset,
        rounds: Sequence[Rows],
        *,
        effort: float = 1.0,
        previous: "Learned | None" = None,
    ) -> Self | None:
        """From the last round's rows, and then earlier ones. None if there is nothing to learn."""
        own, prior = rounds[0], data.prior
        if data.structure is None or own.ok.sum() < 2 * FEWEST_ROWS:
            return None
        observation, structure = setup.problem.validate(prior.columns, data.structure, setup.noise)
        x_observed = flatten(jax.tree.map(lambda leaf: np.asarray(leaf)[None], observation))[0]
        space = Space(prior, data.structure, setup.noise, x_observed)
        points = prior.columns.pack(own.theta)
        coordinates = Frame.of(prior.prior, points[own.ok])

        theta, x, own_count = _good_rows(rng, space, rounds, coordinates)
        held_out = int(np.clip(min(len(theta) // 10, MOST_HELD_OUT * own_count), 1, 2048))
        pairs = Pairs(coordinates(theta), for_device(x), held_out)
        lesson = Lesson(learner_of(setup), _thinned(task_of(setup, structure, effort)), pairs)

        finished = coordinates(points[~own.missing]), own.ok[~own.missing]
        with threads.submit(_outcomes, *rng.spawn(1), *finished, effort) as learn_outcomes:
            likelihood = lesson.fit(rng, previous.likelihood if previous else None)
            if not likelihood.traits.random:
                return None
            outcomes = learn_outcomes()
        learned = cls(
            space=space,
            region=setup.region,
            structure=structure,
            likelihood=likelihood,
            frame=coordinates,
            lesson=lesson,
            theta=theta[:own_count],
            x=x[:own_count],
            outcomes=outcomes,
        )
        return learned._explored(rng, bool(setup.problem.trials), for_region=effort < 1)

    @property
    def held(self) -> int:
        """The first rows of `theta` and `x`, which never trained it."""
        return self.lesson.pairs.held_out

    @functools.cached_property
    def traits(self) -> Traits:
        return self.likelihood.traits

    @property
    def summarises(self) -> bool:
        """Whether its features beat the raw data: where those are many, or have a structure."""
        return self.traits.density is not None

    @property
    def is_calibrated(self) -> bool:
        """Whether held-out rows ask for no tempering, within their error."""
        return self.beta > _EXACT

    @property
    def proven(self) -> bool:
        """Whether held-out rows found that trials or steps are alike, and find it calibrated.

        It has then learned from several times the examples that heads on whole rows would get.
        """
        return self.traits.found_period and self.is_calibrated

    @property
    def failing(self) -> bool:
        """Whether runs fail in more than 1% of the posterior."""
        theta = self.space.scores.theta(self.wide.z)
        return bool(self._success(self.frame(theta)).mean() < 0.99)

    def held_out(self, *others: TrainingSet) -> tuple[np.ndarray, PyTree]:
        """θ and data of the real rows that neither it nor heads on `others` were trained on."""
        n = min(self.held, *(len(hold_out(data.table)[0]) for data in others))
        return self.theta[:n], self._tree(self.x[:n])

    def log_prob(self, theta: jax.Array) -> jax.Array:
        """The observation's log-likelihood at one θ (d,), in JAX, tempered as in `posterior`."""
        likelihood, outcomes = jax.tree.map(jnp.asarray, (self.likelihood, self.outcomes))
        u = self.frame(theta)
        value = likelihood.log_prob(jnp.asarray(self.space.observation), u)
        if outcomes is not None:
            value += outcomes.log_prob(jnp.ones(1), u)
        return self._calibrated_beta * value

    def imitated(self, rng: np.random.Generator) -> tuple[np.ndarray, PyTree]:
        """The same θ, with data that it makes."""
        theta = np.resize(self.theta[: self.held], (_IMITATIONS, self.theta.shape[1]))
        return theta, self._tree(self._simulate(rng, theta))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The observation's log-likelihood at scores (n, d), which is −∞ outside the region."""
        theta = self.space.scores.theta(z)
        u, values = self.frame(theta), np.full(len(z), -np.inf)
        with np.errstate(divide="ignore"):
            log_success = np.log(self._success(u))
        inside = np.flatnonzero(self.region.covers(theta) & (log_success > -np.inf))
        likelihood, observation = self._on_device

        def block(index: np.ndarray) -> np.ndarray:
            points = jax.device_put(u[inside[index]])
            return jax.device_get(likelihood.log_probs(observation, points))

        if len(inside):
            values[inside] = in_blocks(block, len(inside), 32 if self.traits.costly else 128)
        return np.nan_to_num(values + log_success, nan=-np.inf, neginf=-np.inf)

    def posterior(self, rng: np.random.Generator) -> Particles:
        """Draws of its posterior at the observation, at the β at which it is calibrated."""
        beta = self._calibrated_beta
        start = rng.choice(self.wide.z, 128 if self.traits.costly else 512)
        return sampling.chains(
            rng, self, sampling.anneal(rng, self, start, self.wide.beta, beta), 24
        )

    def halved(self, rng: np.random.Generator) -> Self:
        """Another likelihood, from half of the rows."""
        learner, task, (theta, x, held) = self.lesson
        index = np.append(np.arange(held), np.arange(held, len(x), 2))
        task = task._replace(effort=_HALF_EFFORT, report=None)
        half = Lesson(learner, task, Pairs(theta[index], x[index], held))
        return dataclasses.replace(self, likelihood=half.fit(rng, self.likelihood))

    def resampled(self, rng: np.random.Generator, draws: Particles) -> np.ndarray:
        """θ (2, n, d): some `draws` under another likelihood, and those resampled for this one."""
        some = draws.take(rng.permutation(len(draws.z))[:_SECOND_DRAWS])
        weight = sampling.normalised(draws.beta * (self(some.z) - some.log_likelihood))
        pair = some.z, some.z[sampling.resample(rng, weight, len(weight))]
        return np.stack([self.space.scores.theta(z) for z in pair])

    def synthetic_data(
        self, rng: np.random.Generator, problem: Problem, draws: np.ndarray
    ) -> TrainingSet:
        """Rows that it makes in its region, and the `draws` of its posterior at the observation."""
        cost = self.structure.observed.sum() * self.traits.members * (2 * draws.shape[1] + 8)
        fewest = np.clip(_SYNTHETIC_NUMBERS // len(self.space.observation), 2**8, 2**11)
        n = int(np.clip(_WORK // cost, fewest, _MOST_ROWS)) if self.summarises else _MOST_ROWS
        theta = self.region.draw_matrix(rng, n if self.outcomes is None else 4 * n)
        theta = theta[rng.random(len(theta)) < self._success(self.frame(theta))][:n]
        rows, observed = self._summarised(rng, theta, self._simulate(rng, theta), draws)
        blur = _BLUR * (1 - n / _MOST_ROWS) * self.summarises
        return synthetic_set(rng, problem, rows, draws, observed, blur)

    def real_rows(self, rng: np.random.Generator, problem: Problem) -> TrainingSet:
        """The round's rows, as its features."""
        draws = self.space.scores.theta(self.wide.z)
        return summarised(rng, problem, self._summarised(rng, self.theta, self.x, draws)[0])

    def _simulate(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        seeds = draw_seeds(rng, len(theta))

        def block(index: np.ndarray) -> np.ndarray:
            arguments = jax.device_put((seeds[index[0]], self.frame(theta[index])))
            return jax.device_get(self._on_device[0].samples(*arguments))

        repeats = self.traits.repeats
        values = in_blocks(block, len(theta), max(1024 // repeats, min(16, 2**15 // repeats), 1))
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
        d, cost = theta.shape[1], x.size * self.traits.members
        half = int(np.clip(_WORK // cost, d + 1, d + 4))
        points = np.concatenate([draws[typical(rng, draws, half)], rng.choice(theta, half)])
        summary = Summary(self.traits.density, self.frame(points))
        values = summary.log_likelihoods(np.concatenate([self.space.observation[None], x]))
        return summary.fit(values[1:], values[0], most=2 * half - 1), values

    def _explored(self, rng: np.random.Generator, trials: bool, for_region: bool) -> Self:
        """With its posterior, at a β that allows for how wrong held-out rows find it.

        A single trial says too little to judge a sum over many. That gets a wider margin instead,
        and the β at which the posterior's variance gains that of an estimate from the rows. Few
        rows for many parameters get a margin too, since the few held-out ones show no error.
        """
        n, d = self.lesson.pairs.theta.shape
        beta = _REGION_BETA / (1 + trials) / (1 + _ROWS_PER_PAIR * d**2 / n)
        start = self.space.draw_scores(rng, self.region, 128 if self.traits.costly else 512)
        if trials:
            inverse_temperature = 1 / (1 + _LEARNING_ERROR * self.traits.repeats / n)
            particles = sampling.anneal(rng, self, start, 0.0, beta * inverse_temperature)
        else:
            particles = sampling.anneal(rng, self, start, 0.0, beta)
            if (inverse_temperature := self._calibration(rng, particles)) < 0.9:
                particles = sampling.anneal(rng, self, start, 0.0, beta * inverse_temperature)
        if for_region:  # which needs the tails
            particles = sampling.chains(rng, self, particles, 4)
        return dataclasses.replace(self, beta=inverse_temperature, wide=particles)

    def _calibration(self, rng: np.random.Generator, particles: Particles) -> float:
        """Each held-out row's θ against one a posterior's width away."""
        base, n = self.region.prior.to_base(self.space.scores.theta(particles.z)), 1024
        step = (rng.choice(base, n) - rng.choice(base, n)) * math.sqrt(min(1, 2 / base.shape[1]))
        rows, columns = np.arange(n) % self.held, self.region.columns
        pairs = np.stack([self.theta[rows], self.theta[rows]])
        pairs[1] = self.region.prior.from_base(self.region.prior.to_base(pairs[0]) + 0.7 * step)
        pairs[1] = np.where(columns.discrete, pairs[1].round(), pairs[1])
        valid = np.flatnonzero(self.region.covers(pairs[1]))
        if len(valid) < FEWEST_ROWS:
            return 0.5
        x = self.x[rows[valid]]
        density = self.likelihood.unwrapped
        own, other = (calibration.of_rows(density, x, self.frame(p[valid])) for p in pairs)
        prior = self.region.prior
        log_prior = prior.log_prob(pairs[:, valid]) - prior.log_slope(pairs[:, valid])
        return calibration.inverse_temperature(own - other, log_prior[0] - log_prior[1])

    @property
    def _calibrated_beta(self) -> float:
        return 1.0 if self.is_calibrated else self.beta

    @functools.cached_property
    def _on_device(self) -> tuple[SurrogateLikelihood, jax.Array]:
        return jax.device_put((self.likelihood, self.space.observation))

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
    rows = Pairs(u[order], ok[order, None].astype("f4"), len(u) // 10)
    return autoregressive_fit.learn(rng, rows, 1, [Layout()], effort / 2)[0]


def _good_rows(
    rng: np.random.Generator, space: Space, rounds: Sequence[Rows], place: Frame
) -> tuple[np.ndarray, np.ndarray, int]:
    """θ and data with noise: the first round's own rows, and then the others that lie near."""
    thetas, values, seen = [], [], np.zeros(0, np.uint64)
    for rows in rounds:
        theta = space.region.columns.pack(rows.theta)
        near = (np.abs(place(theta)).max(axis=1) < _NEAR) | (rows is rounds[0])
        order = validation_first(rows.id)
        index = order[(rows.ok & near & ~np.isin(rows.id, seen))[order]]
        if len(index):
            x, seen = flatten(take(rows.output, index)), np.union1d(seen, rows.id[index])
            x = x if space.noise is None else space.redraw(rng, x, space.scores.of(theta[index]))
            finite = (np.abs(x) < 1e37).all(axis=1)
            thetas.append(theta[index[finite]])
            values.append(x[finite])
    return np.concatenate(thetas), np.concatenate(values), len(thetas[0])
