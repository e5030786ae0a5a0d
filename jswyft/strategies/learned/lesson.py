"""What a learner is given: the task, and an analysis's rows in coordinates of order one."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jswyft.cache import Rows
from jswyft.errors import InputError
from jswyft.estimation.dataset import validation_first
from jswyft.estimation.estimate import FEWEST_ROWS
from jswyft.estimation.space import Space
from jswyft.keys import key_from
from jswyft.likelihood.autoregressive_fit import SHORT
from jswyft.likelihood.autoregressive_learner import AutoregressiveLearner
from jswyft.likelihood.emulator import frame
from jswyft.likelihood.learner import Learner, Pairs, SurrogateLikelihood, Task
from jswyft.likelihood.summary import flatten, take
from jswyft.outputs import Structure
from jswyft.priors import Prior
from jswyft.ratio import featurizers
from jswyft.strategies.protocol import Setup

_NEAR = 3.5  # deviations of a region's rows, within which earlier rows are of use
_LEAST_STD = 0.25  # of an integer: the neighbours of a single value are not near
_GUIDING_NUMBERS = 2**11  # of single trials: more would only narrow a region beyond learning
_EXPLODED = 1e3  # times the observation's largest number
_RARE = 0.1  # of the runs: so few explosions leave the scale alone, and are learned from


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


def thinned(task: Task) -> Task:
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


def explosions_as_failures(space: Space, rounds: Sequence[Rows]) -> Sequence[Rows]:
    """`rounds`, in which a long output fails if it outgrows the observation by far.

    The observation did not, so its likelihood is the chance of that, times the density of the other
    runs. Exploded runs would set the scale of all data, on which the others look alike.
    """
    limit = _EXPLODED * np.nanmax(np.abs(space.observation))
    if len(space.observation) <= SHORT or not limit > 0:
        return rounds

    def tamed(rows: Rows) -> Rows:
        ok, index = rows.ok.copy(), np.flatnonzero(rows.ok)
        if not len(index):
            return rows
        x = flatten(take(rows.output, index))
        if space.noise is not None:  # any draw of it will do
            z = space.scores.of(space.region.columns.pack(rows.theta)[index])
            x = space.redraw(np.random.default_rng(0), x, z)
        ok[index] = ~(np.abs(x).max(axis=1) > limit)
        return dataclasses.replace(rows, ok=ok)

    own = tamed(rounds[0])
    if not 2 * FEWEST_ROWS <= own.ok.sum() <= (1 - _RARE) * rounds[0].ok.sum():
        return rounds
    return [own, *map(tamed, rounds[1:])]


def good_rows(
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
