"""The training loop: it runs on the device, and decides there when it has done enough."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax.sharding import Mesh

from jswyft import devices
from jswyft.errors import TrainingError
from jswyft.keys import as_key, from_seed, host_rng
from jswyft.ratio.network import Network, init, loss, step
from jswyft.ratio.settings import Settings
from jswyft.ratio.start import Link
from jswyft.ratio.table import Batch, Noise, Table, add_noise, draw_seeds, observe

_LEARNING_RATE, _WEIGHT_DECAY = 6e-3, 0.01
_WARM_UP = 50  # steps
_STEPS, _ROWS = 3000, 4000  # the longest training on this many rows; it grows as their square root
_STRETCH = 100  # steps between looks at the held-out rows
_MOST_STRETCHES = 400
_PATIENCE = 600  # steps without progress, at least, before the learning rate falls
_TOLERANCE = 2e-3  # nats per head: a smaller gain is no progress
_SLACK = 3e-3  # nats that later weights may be worse by and still be kept, if noise is redrawn
_EVIDENCE = 4.0  # nats, over all held-out rows, by which training has to beat the linear start
_MEMORY = 100  # steps in the moving average of the weights
_HELD_OUT, _HELD_OUT_BYTES, _HELD_OUT_ROWS = 0.1, 2**26, 2048


class Curves(NamedTuple):
    """The course of one training: the mean loss of a head after each of `steps`.

    `start` and `best` are the held-out losses of the first weights and of the best ones.
    """

    steps: np.ndarray
    training: np.ndarray
    held_out: np.ndarray
    start: float
    best: float


class _Clock(struct.PyTreeNode):
    """The learning rate holds until progress stalls, then falls to zero at `end`."""

    now: Any
    cooling: Any
    end: Any
    adaptive: Any
    record: Any  # the held-out loss at the last real gain
    record_at: Any

    def rate(self) -> jax.Array:
        cooled = (self.end - self.now) / (self.end - self.cooling)
        return jnp.minimum((self.now + 1) / _WARM_UP, jnp.minimum(cooled, 1)).astype(jnp.float32)

    def review(self, held_out: jax.Array) -> "_Clock":
        gained = held_out < self.record - _TOLERANCE
        record_at = jnp.where(gained, self.now, self.record_at)
        stalled = self.now - record_at >= jnp.maximum(_PATIENCE, self.now // 4)
        cool = self.adaptive & stalled & (self.now < self.cooling)
        return self.replace(
            record=jnp.where(gained, held_out, self.record),
            record_at=record_at,
            cooling=jnp.where(cool, self.now, self.cooling),
            end=jnp.where(cool, jnp.minimum(self.end, self.now * 3 // 2), self.end),
        )


class _Run(struct.PyTreeNode):
    network: Network
    opt_state: optax.OptState
    average: Any  # a moving average of the weights
    best: Any  # the averages that did best on held-out rows, with the variables of the time
    best_loss: Any  # (heads, members)
    head_start: Any  # of the first weights, in nats per row
    clock: _Clock
    curves: Any  # (stretches, 3)
    looks: Any


def train(
    key: jax.Array,
    table: Table,
    links: Sequence[Link],
    featurizer: nn.Module | None = None,
    settings: Settings | None = None,
    report: Callable[[int, int], None] | None = None,
    effort: float = 1.0,
) -> tuple[Network, Curves]:
    """Train a fresh network with one head per link. A tenth of the rows is held out to judge it.

    Args:
        report: told the steps done, and the most there can be.
        effort: scales the longest training that the default settings allow.
    """
    settings, rng = settings or Settings(), host_rng(as_key(key), 1)
    held_out, table = hold_out(table)
    network = init(key, table, links, featurizer, settings)
    judge = held_out.filled(held_out.fitting(_HELD_OUT_BYTES, _HELD_OUT_ROWS))
    judge = observe(table.noise, draw_seeds(rng, len(judge.weight)), judge)
    steps = settings.steps or int(effort * _STEPS * max(1, len(table) / _ROWS) ** 0.5)
    put = functools.partial(jax.device_put, device=devices.everywhere(settings.mesh))
    static = _Static(table.noise, settings.optimizer, settings.batch_size, settings.mesh)

    stretch = max(_STRETCH, -(-steps // _MOST_STRETCHES))
    judges = len(held_out) if table.noise is None else len(judge.weight)
    clock = _start_clock(steps, settings.steps is None)
    run = _begin(static, *put((network, clock, np.float32(_EVIDENCE / judges))))
    judge, pools, pool = put(judge), table.pools(rng), None
    # The first stretch has no steps: it judges the start, which training then has to beat.
    for until in range(0, steps + stretch, stretch):
        if (fresh := next(pools, None)) is not None:
            if pool is not None and _finished(run):  # streaming: spare the disk
                break
            pool = put(fresh)
        run = _advance(static, run, pool, judge, *put((draw_seeds(rng), np.int32(until))))
        jax.block_until_ready(run.looks)
        if report is not None:
            report(min(until, steps), steps)
    return _conclude(network, *jax.device_get((run.best, run.best_loss, run.curves, run.looks)))


def hold_out(table: Table) -> tuple[Table, Table]:
    """The rows that judge a training, and those that it learns from."""
    most = table.fitting(_HELD_OUT_BYTES, _HELD_OUT_ROWS)
    return table.split(int(np.clip(_HELD_OUT * len(table), 1, most)))


def _start_clock(steps: int, adaptive: bool) -> _Clock:
    now, cooling, end, record_at = np.array([0, steps * 2 // 3, steps, 0], np.int32)
    return _Clock(now, cooling, end, np.bool_(adaptive), np.float32(np.inf), record_at)


def _finished(run: _Run) -> bool:
    now, end = jax.device_get((run.clock.now, run.clock.end))
    return bool(now >= end)


def _conclude(
    network: Network, best: Any, best_loss: np.ndarray, curves: np.ndarray, looks: int
) -> tuple[Network, Curves]:
    steps, training, held_out = curves[:looks].T
    if not np.isfinite(curves[:looks]).all() or training[-1] > held_out[0] + 3:
        raise TrainingError(
            f"Training diverged: the loss went from {held_out[0]:.3g} to {training[-1]:.3g}. If "
            "you chose the optimiser, lower its learning rate. If you chose the featurizer, "
            "check that it gives finite values and gradients."
        )
    network = network.replace(params=best[0], variables=best[1])
    return network, Curves(
        steps[1:].astype(int), training[1:], held_out[1:], held_out[0], best_loss.mean()
    )


class _Static(NamedTuple):
    """All that compiled code depends on, besides shapes."""

    noise: Noise | None
    optimizer: optax.GradientTransformation | None
    batch_size: int
    mesh: Mesh | None

    def optimizer_at(self, rate: Any) -> optax.GradientTransformation:
        if self.optimizer is not None:
            return self.optimizer
        return optax.adamw(_LEARNING_RATE * rate, b2=0.99, weight_decay=_WEIGHT_DECAY)

    def shard(self, rows: Any) -> Any:
        sharding = devices.by_rows(self.mesh)
        return rows if sharding is None else jax.lax.with_sharding_constraint(rows, sharding)


@functools.partial(devices.jit, static=(0,))
def _begin(static: _Static, network: Network, clock: _Clock, head_start: Any) -> _Run:
    params, shape = network.params, network.params["heads"]["last"]["bias"].shape[:2]
    return _Run(
        network,
        static.optimizer_at(1.0).init(params),
        average=params,
        best=(params, network.variables),
        best_loss=jnp.full(shape, jnp.inf, jnp.float32),
        head_start=head_start,
        clock=clock,
        curves=jnp.zeros((_MOST_STRETCHES + 2, 3), jnp.float32),
        looks=jnp.int32(0),
    )


@functools.partial(devices.jit, static=(0,))
def _advance(
    static: _Static, run: _Run, pool: tuple[Batch, Any], judge: Batch, seed: Any, until: Any
) -> _Run:
    """Train up to step `until` and look at the held-out rows. Does nothing once time is up."""
    key = from_seed(seed)

    def one(now: jax.Array, carry: tuple[_Run, jax.Array]) -> tuple[_Run, jax.Array]:
        run, losses = _learn(static, jax.random.fold_in(key, now), carry[0], *pool)
        return run, carry[1] + losses.mean(dtype=jnp.float32)

    def stretch() -> _Run:
        start, stop = run.clock.now, jnp.minimum(until, run.clock.end)
        trained, total = jax.lax.fori_loop(start, stop, one, (run, jnp.float32(0)))
        return _judge(static, trained, judge, total / jnp.maximum(stop - start, 1))

    return jax.lax.cond(run.clock.now < run.clock.end, stretch, lambda: run)


def _learn(
    static: _Static, key: jax.Array, run: _Run, rows: Batch, n: jax.Array
) -> tuple[_Run, jax.Array]:
    keys = jax.random.split(key, static.batch_size + 1)
    # A key's two words pick its row and its contrast; the noise hashes the key again.
    picks = jax.random.key_data(keys[1:]) % n.astype(jnp.uint32)
    batch = jax.tree.map(lambda a: a[picks[:, 0]], rows).replace(
        contrast=rows.contrast[picks[:, 1]]
    )
    batch = add_noise(static.noise, keys[1:], static.shard(batch))
    optimizer = static.optimizer_at(run.clock.rate())
    network, opt_state, losses = step(keys[0], run.network, run.opt_state, batch, optimizer)
    share = jnp.maximum(1 / _MEMORY, 10 / (10 + run.clock.now)).astype(jnp.float32)
    average = optax.incremental_update(network.params, run.average, share)
    clock = run.clock.replace(now=run.clock.now + 1)
    return run.replace(network=network, opt_state=opt_state, average=average, clock=clock), losses


def _judge(static: _Static, run: _Run, judge: Batch, training_loss: jax.Array) -> _Run:
    """Keep each head's best weights; or the best of all together, if they share learned ones."""
    losses = _loss_in_blocks(run.network.replace(params=run.average), judge)
    slack = 0 if static.noise is None else _SLACK
    if jax.tree.leaves(run.average["featurizer"]):
        better = losses.mean() < run.best_loss.mean() + slack
    else:
        better = losses < run.best_loss + slack

    def keep(new: jax.Array, old: jax.Array) -> jax.Array:
        return jnp.where(better.reshape(better.shape + (1,) * (new.ndim - better.ndim)), new, old)

    variables = run.network.variables
    if better.ndim == 0:
        variables = jax.tree.map(keep, variables, run.best[1])
    best_loss = jnp.fmin(losses - (run.looks == 0) * (run.head_start + slack), run.best_loss)
    point = jnp.array([run.clock.now, training_loss, losses.mean()], jnp.float32)
    return run.replace(
        best=(jax.tree.map(keep, run.average, run.best[0]), variables),
        best_loss=best_loss,
        clock=run.clock.review(best_loss.mean()),
        curves=run.curves.at[run.looks].set(point),
        looks=run.looks + 1,
    )


def _loss_in_blocks(network: Network, rows: Batch) -> jax.Array:
    """`loss`, a few rows at a time, which needs less memory and stays in the processor's cache."""
    blocks = jax.tree.map(
        lambda a: a.reshape(max(1, len(a) // 128), min(len(a), 128), *a.shape[1:]), rows
    )
    losses = jax.lax.map(functools.partial(loss, network), blocks)
    return jnp.average(losses, axis=0, weights=blocks.weight.sum(axis=1)).astype(jnp.float32)
