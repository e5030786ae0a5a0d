"""A learned likelihood within an analysis: its fit, its calibration and its posterior."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import threads
from jswyft.cache import Rows
from jswyft.devices import in_blocks
from jswyft.estimation.dataset import MOST_HELD_OUT, Dataset
from jswyft.estimation.estimate import FEWEST_ROWS
from jswyft.estimation.space import Space
from jswyft.likelihood import autoregressive, autoregressive_fit, calibration, sampling
from jswyft.likelihood.autoregressive import Autoregressive
from jswyft.likelihood.autoregressive_fit import Layout
from jswyft.likelihood.learner import Pairs, SurrogateLikelihood, Traits
from jswyft.likelihood.sampling import Particles
from jswyft.likelihood.summary import flatten
from jswyft.outputs import Structure
from jswyft.priors import Region
from jswyft.ratio.table import draw_seeds, for_device
from jswyft.strategies.learned.lesson import (
    Frame,
    Lesson,
    explosions_as_failures,
    good_rows,
    learner_of,
    task_of,
    thinned,
)
from jswyft.strategies.protocol import Setup

_REGION_BETA = 0.6  # of the β at which the likelihood is calibrated: a region's margin
_ROWS_PER_PAIR = 4  # of parameters: with so few, its error is as large as the posterior's width
_EXACT = 0.85  # a β above this is 1 within its error
_LEARNING_ERROR = 4.0  # its variance over the posterior's, with as many rows as observed trials
_HALF_EFFORT, _SECOND_DRAWS = 0.4, 2048  # of a second opinion from half the rows
_SURE_TO_FAIL = 1e-3  # a smaller chance of success counts as none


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
        if not setup.problem.trials:
            rounds = explosions_as_failures(space, rounds)
        own, points = rounds[0], prior.columns.pack(own.theta)
        coordinates = Frame.of(prior.prior, points[own.ok])

        theta, x, own_count = good_rows(rng, space, rounds, coordinates)
        held_out = int(np.clip(min(len(theta) // 10, MOST_HELD_OUT * own_count), 1, 2048))
        pairs = Pairs(coordinates(theta), for_device(x), held_out)
        lesson = Lesson(learner_of(setup), thinned(task_of(setup, structure, effort)), pairs)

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
        return bool(self.success(self.frame(theta)).mean() < 0.99)

    def log_prob(self, theta: jax.Array) -> jax.Array:
        """The observation's log-likelihood at one θ (d,), in JAX, tempered as in `posterior`."""
        likelihood, outcomes = jax.tree.map(jnp.asarray, (self.likelihood, self.outcomes))
        u = self.frame(theta)
        value = likelihood.log_prob(jnp.asarray(self.space.observation), u)
        if outcomes is not None:
            value += outcomes.log_prob(jnp.ones(1), u)
        return self._calibrated_beta * value

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The observation's log-likelihood at scores (n, d), which is −∞ outside the region."""
        theta = self.space.scores.theta(z)
        u, values = self.frame(theta), np.full(len(z), -np.inf)
        with np.errstate(divide="ignore"):
            log_success = np.log(self.success(u))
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

    def simulate(self, rng: np.random.Generator, theta: np.ndarray) -> np.ndarray:
        """Synthetic data (n, elements) at θ (n, d). Masked numbers are 0."""
        seeds = draw_seeds(rng, len(theta))

        def block(index: np.ndarray) -> np.ndarray:
            arguments = jax.device_put((seeds[index[0]], self.frame(theta[index])))
            return jax.device_get(self._on_device[0].samples(*arguments))

        repeats = self.traits.repeats
        values = in_blocks(block, len(theta), max(1024 // repeats, min(16, 2**15 // repeats), 1))
        x = np.zeros((len(theta), len(self.space.observation)), values.dtype)
        x[:, self.structure.observed] = values
        return x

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

    def success(self, u: np.ndarray) -> np.ndarray:
        """The chance that a run works, at points (n, d) of the `frame`."""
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
