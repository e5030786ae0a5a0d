"""The one training loop, for any loss. It runs on the device, and decides there when to stop.

A model is a flax dataclass with `params`, which are trained, and `variables`, which its loss may
update, as batch statistics are.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax.sharding import Mesh

from jswyft import devices
from jswyft.errors import TrainingError
from jswyft.keys import from_seed

Model = TypeVar("Model", bound=Any)
Loss = Callable[[Any, Any, jax.Array | None], tuple[jax.Array, Any]]

_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 0.01
_WARM_UP = 50  # steps
_ANNEALING = 0.6  # of the steps before the learning rate falls
_STRETCH = 100  # steps between looks at the validation rows
_MOST_STRETCHES = 400
_PATIENCE = 600  # steps without progress, at least, before the learning rate falls
_TOLERANCE = 2e-3  # nats: a smaller gain is no progress
_DIVERGED = 3.0  # nats above the first validation loss
_MEMORY = 100  # steps in the moving average of the weights
_BLOCK = 128  # validation rows at a time, which stay in the processor's cache
_ON_MESH = threading.Lock()  # or two trainings could each wait for devices that the other holds

# TPUs and recent GPUs round the inputs of a product to 8 or 11 bits unless told otherwise, which
# would blur any posterior much narrower than a hundredth of its region.
full_precision = functools.partial(jax.default_matmul_precision, "highest")


class Curves(NamedTuple):
    """The course of one training: the mean loss of a head after each of `steps`.

    `start` and `best` are the held-out losses of the first weights and of the best ones.
    """

    steps: np.ndarray
    training: np.ndarray
    held_out: np.ndarray
    start: float
    best: float

    def mean(self, other: "Curves") -> "Curves":
        """Over two trainings of as many heads. The shorter one stays at its last losses."""
        steps = max(self.steps, other.steps, key=len)
        both = self, other
        training = sum(np.interp(steps, each.steps, each.training) for each in both)
        held_out = sum(np.interp(steps, each.steps, each.held_out) for each in both)
        start, best = self.start + other.start, self.best + other.best
        return Curves(steps, np.divide(training, 2), np.divide(held_out, 2), start / 2, best / 2)


class Objective(NamedTuple):
    """What is minimised. All that compiled code depends on is here, besides shapes.

    Attributes:
        loss: `loss(model, batch, key)` gives an array of losses, whose sum is minimised, and the
            model's new `variables`. `key` is None for validation rows.
        batch: `batch(key, rows, n)` draws a batch from the first `n` rows.
        optimizer: None is AdamW with a schedule.
        separate: whether each loss has its own weights, along their first axes. The best weights
            are then kept for each.
        slack: nats by which later weights may be worse, and still be kept.
        rate: the highest learning rate of the default optimiser.
        clip: the largest norm of a gradient that it follows; None for any.
        anneals: whether `loss` takes a `heat`, which falls from 1 to 0 early in the training.
    """

    loss: Loss
    batch: Callable[[jax.Array, Any, jax.Array], Any]
    optimizer: optax.GradientTransformation | None = None
    mesh: Mesh | None = None
    separate: bool = False
    slack: float = 0.0
    rate: float = _LEARNING_RATE
    clip: float | None = None
    anneals: bool = False

    def optimizer_at(self, rate: Any) -> optax.GradientTransformation:
        if self.optimizer is not None:
            return self.optimizer
        adam = optax.adamw(self.rate * rate, b2=0.99, weight_decay=_WEIGHT_DECAY)
        return optax.chain(optax.clip_by_global_norm(self.clip), adam) if self.clip else adam


class _Schedule(struct.PyTreeNode):
    """The learning rate holds until progress stalls, then falls to zero at `end`."""

    now: Any
    cooling: Any
    end: Any
    adaptive: Any
    record: Any  # the validation loss at the last real gain
    record_at: Any

    @classmethod
    def of(cls, steps: int, adaptive: bool) -> "_Schedule":
        now, cooling, end, record_at = np.array([0, steps * 2 // 3, steps, 0], np.int32)
        return cls(now, cooling, end, np.bool_(adaptive), np.float32(np.inf), record_at)

    def rate(self) -> jax.Array:
        cooled = (self.end - self.now) / (self.end - self.cooling)
        return jnp.minimum((self.now + 1) / _WARM_UP, jnp.minimum(cooled, 1)).astype(jnp.float32)

    def heat(self) -> jax.Array:
        return (1 - self.now / (_ANNEALING * jnp.maximum(self.cooling, 1))).clip(min=0).astype("f4")

    def review(self, loss: jax.Array) -> "_Schedule":
        gained = loss < self.record - _TOLERANCE
        record_at = jnp.where(gained, self.now, self.record_at)
        stalled = self.now - record_at >= jnp.maximum(_PATIENCE, self.now // 4)
        cool = self.adaptive & stalled & (self.now < self.cooling)
        return self.replace(
            record=jnp.where(gained, loss, self.record),
            record_at=record_at,
            cooling=jnp.where(cool, self.now, self.cooling),
            end=jnp.where(cool, jnp.minimum(self.end, self.now * 3 // 2), self.end),
        )


class _TrainState(struct.PyTreeNode):
    model: Any
    opt_state: optax.OptState
    average: Any  # a moving average of the weights
    best: Any  # the averages that did best in validation, with the variables of the time
    best_loss: Any
    head_start: Any
    schedule: _Schedule
    curves: Any  # (stretches, 3)
    looks: Any


def minimise(
    rng: np.random.Generator,
    objective: Objective,
    model: Model,
    pools: Iterator[tuple[Any, int]],
    validation: Any,
    steps: int,
    *,
    adaptive: bool = True,
    head_start: float = 0.0,
    report: Callable[[int, int], None] | None = None,
) -> tuple[Model, Curves]:
    """Train `model`, and return it with the weights that did best on `validation`.

    Args:
        pools: padded rows with their true number: one pool, or a new one for every stretch.
        validation: a batch with a `weight` for each row, whose number is a power of two.
        steps: the longest training. If `adaptive`, it ends sooner once progress stalls.
        head_start: nats by which training has to beat the first weights.
        report: told the steps done, and the most there can be.
    """
    put = functools.partial(jax.device_put, device=devices.everywhere(objective.mesh))
    stretch, validation, pool = max(_STRETCH, -(-steps // _MOST_STRETCHES)), put(validation), None
    start = put((model, _Schedule.of(steps, adaptive), np.float32(head_start)))
    state = _begin(objective, validation, *start)
    # The first stretch has no steps: it validates the start, which training then has to beat.
    for until in range(0, steps + stretch, stretch):
        if (fresh := next(pools, None)) is not None:
            if pool is not None and _finished(state):  # streaming: spare the disk
                break
            pool = put(fresh)
        seed = rng.integers(2**32, size=2, dtype=np.uint32)
        with contextlib.nullcontext() if objective.mesh is None else _ON_MESH:
            state = _advance(objective, state, pool, validation, *put((seed, np.int32(until))))
            jax.block_until_ready(state.looks)
        if report is not None:
            report(min(until, steps), steps)
    found = jax.device_get((state.best, state.best_loss, state.curves, state.looks))
    return _conclude(model, *found)


def descend(
    loss: Loss,
    key: jax.Array,
    model: Model,
    opt_state: optax.OptState,
    batch: Any,
    optimizer: optax.GradientTransformation,
) -> tuple[Model, optax.OptState, jax.Array]:
    """One optax step. Also returns the losses before it."""

    def total(params: Any) -> tuple[jax.Array, Any]:
        losses, variables = loss(model.replace(params=params), batch, key)
        return losses.sum(), (losses, variables)

    with full_precision():
        gradient, (losses, variables) = jax.grad(total, has_aux=True)(model.params)
    updates, opt_state = optimizer.update(gradient, opt_state, model.params)
    params = optax.apply_updates(model.params, updates)
    return model.replace(params=params, variables=variables), opt_state, losses


def _finished(state: _TrainState) -> bool:
    now, end = jax.device_get((state.schedule.now, state.schedule.end))
    return bool(now >= end)


def _conclude(
    model: Model, best: Any, best_loss: np.ndarray, curves: np.ndarray, looks: int
) -> tuple[Model, Curves]:
    steps, training, held_out = curves[:looks].T
    # Rare rows can lift the mean of either loss. Weights that have diverged lift both.
    late = min(np.median(training[looks // 2 :]), training[-1], held_out[-1])
    if not np.isfinite(curves[:looks]).all() or late > held_out[0] + _DIVERGED:
        raise TrainingError(
            f"Training diverged: the loss went from {held_out[0]:.3g} to {training[-1]:.3g}. If "
            "you chose the optimiser, lower its learning rate. If you chose the featurizer, "
            "check that it gives finite values and gradients."
        )
    course = Curves(
        steps[1:].astype(int), training[1:], held_out[1:], held_out[0], best_loss.mean()
    )
    return model.replace(params=best[0], variables=best[1]), course


@functools.partial(devices.jit, static=(0,))
def _begin(
    objective: Objective, validation: Any, model: Any, schedule: _Schedule, head_start: Any
) -> _TrainState:
    shape = jax.eval_shape(functools.partial(_validate, objective.loss), model, validation).shape
    return _TrainState(
        model,
        objective.optimizer_at(1.0).init(model.params),
        average=model.params,
        best=(model.params, model.variables),
        best_loss=jnp.full(shape, jnp.inf, jnp.float32),
        head_start=head_start,
        schedule=schedule,
        curves=jnp.zeros((_MOST_STRETCHES + 2, 3), jnp.float32),
        looks=jnp.int32(0),
    )


@functools.partial(devices.jit, static=(0,), use="long")
def _advance(
    objective: Objective, state: _TrainState, pool: Any, validation: Any, seed: Any, until: Any
) -> _TrainState:
    """Train up to step `until` and look at the validation rows. Does nothing once time is up."""
    key = from_seed(seed)

    def one(now: jax.Array, carry: tuple[_TrainState, jax.Array]) -> tuple[_TrainState, jax.Array]:
        state, losses = _learn(objective, jax.random.fold_in(key, now), carry[0], *pool)
        return state, carry[1] + losses.mean(dtype=jnp.float32)

    def stretch() -> _TrainState:
        start, stop = state.schedule.now, jnp.minimum(until, state.schedule.end)
        trained, total = jax.lax.fori_loop(start, stop, one, (state, jnp.float32(0)))
        return _keep_best(objective, trained, validation, total / jnp.maximum(stop - start, 1))

    return jax.lax.cond(state.schedule.now < state.schedule.end, stretch, lambda: state)


def _learn(
    objective: Objective, key: jax.Array, state: _TrainState, rows: Any, n: jax.Array
) -> tuple[_TrainState, jax.Array]:
    keys, schedule = jax.random.split(key), state.schedule
    batch, optimizer = objective.batch(keys[0], rows, n), objective.optimizer_at(schedule.rate())
    options = {"heat": schedule.heat()} if objective.anneals else {}
    loss = functools.partial(objective.loss, **options)
    model, opt_state, losses = descend(
        loss, keys[1], state.model, state.opt_state, batch, optimizer
    )
    share = jnp.maximum(1 / _MEMORY, 10 / (10 + schedule.now)).astype(jnp.float32)
    return state.replace(
        model=model,
        opt_state=opt_state,
        average=optax.incremental_update(model.params, state.average, share),
        schedule=schedule.replace(now=schedule.now + 1),
    ), losses


def _keep_best(
    objective: Objective, state: _TrainState, validation: Any, training_loss: jax.Array
) -> _TrainState:
    losses = _validate(objective.loss, state.model.replace(params=state.average), validation)
    if objective.separate:
        better = losses < state.best_loss + objective.slack
    else:
        better = losses.mean() < state.best_loss.mean() + objective.slack

    def keep(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(better.reshape(better.shape + (1,) * (new.ndim - better.ndim)), new, old)

    variables = state.model.variables
    if not objective.separate:
        variables = jax.tree.map(keep, variables, state.best[1])
    handicap = (state.looks == 0) * (state.head_start + objective.slack)
    best_loss = jnp.fmin(losses - handicap, state.best_loss)
    point = jnp.array([state.schedule.now, training_loss, losses.mean()], jnp.float32)
    return state.replace(
        best=(jax.tree.map(keep, state.average, state.best[0]), variables),
        best_loss=best_loss,
        schedule=state.schedule.review(best_loss.mean()),
        curves=state.curves.at[state.looks].set(point),
        looks=state.looks + 1,
    )


@functools.partial(jax.jit, static_argnums=0, inline=True)  # `_begin` and `_advance` share a trace
def _validate(loss: Loss, model: Any, rows: Any) -> jax.Array:
    blocks = jax.tree.map(
        lambda a: a.reshape(max(1, len(a) // _BLOCK), min(len(a), _BLOCK), *a.shape[1:]), rows
    )
    with full_precision():
        losses = jax.lax.map(lambda block: loss(model, block, None)[0], blocks)
    return jnp.average(losses, axis=0, weights=blocks.weight.sum(axis=1)).astype(jnp.float32)
