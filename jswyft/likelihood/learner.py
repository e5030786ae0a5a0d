"""Learners and the surrogate likelihoods that they fit: the protocol for a method of your own.

A learner knows arrays only. Parameters come as coordinates of order one, and data as one vector.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from flax import struct

from jswyft import devices
from jswyft.errors import InputError
from jswyft.keys import from_seed
from jswyft.training import full_precision


class Task(NamedTuple):
    """What a learner is told of a problem.

    Attributes:
        is_integer: for each parameter, whether it is a whole number.
        shapes: those of the arrays in one data set. Flattened and joined, they make the vector x.
        observed: (elements,) False where the observation is masked.
        trials: the number on the first axis of each array, if a run gives one trial.
        effort: 1 for the last fit, and less for one that only has to find the region.
        report: may be told the training steps that are done, and the most there can be.
    """

    is_integer: tuple[bool, ...]
    shapes: tuple[tuple[int, ...], ...]
    observed: np.ndarray
    trials: int | None = None
    effort: float = 1.0
    report: Callable[[int, int], None] | None = None


class Pairs(NamedTuple):
    """Runs to learn from.

    Attributes:
        theta: (n, d) the parameters, centred and whitened in the current region.
        x: (n, elements) the data, with their noise.
        held_out: how many of the first rows judge the result. Do not train on those.
    """

    theta: np.ndarray
    x: np.ndarray
    held_out: int


class Traits(NamedTuple):
    """What a likelihood knows of itself, and an analysis can use to save work.

    Attributes:
        density: a form of it that can be saved, if its values are better features than raw data.
        members: the networks that one evaluation runs.
        costly: whether an evaluation is so slow that fewer particles have to do.
        repeats: the independent trials in one data set.
        found_period: whether held-out rows found that trials or steps share one distribution.
        random: False if it found the data to be a function of the parameters.
    """

    density: Any = None
    members: int = 1
    costly: bool = False
    repeats: int = 1
    found_period: bool = False
    random: bool = True


class SurrogateLikelihood(struct.PyTreeNode):
    """A learned q(x | θ). A subclass lists its arrays as fields, and so is a frozen pytree."""

    footprint = 1  # roughly the numbers that an evaluation holds for each element

    def log_prob(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        """The log density of one data set (elements,) at one point (d,). It must trace."""
        raise NotImplementedError

    def sample(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        """One data set (elements,) at one point (d,). It must trace."""
        raise NotImplementedError

    @property
    def traits(self) -> Traits:
        return Traits()

    @property
    def unwrapped(self) -> Any:
        """The innermost pytree with this `log_prob`, whose compiled code others may share."""
        return self

    def log_probs(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        """(n,) of one data set, at points (n, d)."""
        return _log_probs(self, x, theta)

    def samples(self, seed: jax.Array, theta: jax.Array) -> jax.Array:
        """(n, observed elements) at points (n, d)."""
        return _samples(self, seed, theta)


class Learner(Protocol):
    """Fits a surrogate likelihood, which then guides the rounds and makes data for the heads.

    Held-out rows test its calibration, and heads on the raw outputs take over if they do better.
    `examples/learner.py` has one.
    """

    def refuses(self, task: Task) -> str | None:
        """Why it cannot serve, in words that follow "since"; else None. The reason is shown."""

    def fit(
        self, key: jax.Array, task: Task, data: Pairs, previous: Any | None
    ) -> SurrogateLikelihood:
        """A likelihood for `data`. `previous` is the last round's, in that round's coordinates."""


def check_learner(learner: Any) -> None:
    """Refuse what is no `Learner`."""
    methods = (getattr(learner, name, None) for name in ("refuses", "fit"))
    if isinstance(learner, type) or not all(map(callable, methods)):
        raise InputError(
            "learner must be an object with the methods refuses(task) and "
            f"fit(key, task, data, previous), not {learner!r}. See js.Learner."
        )


@devices.jit
def _log_probs(likelihood: SurrogateLikelihood, x: jax.Array, theta: jax.Array) -> jax.Array:
    with full_precision():
        return jax.vmap(likelihood.log_prob, (None, 0))(x, theta)


@devices.jit
def _samples(likelihood: SurrogateLikelihood, seed: jax.Array, theta: jax.Array) -> jax.Array:
    with full_precision():
        return jax.vmap(likelihood.sample)(jax.random.split(from_seed(seed), len(theta)), theta)
