"""Training heads: which rows are held out, how batches are drawn, and for how long."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jswyft import devices, threads
from jswyft.keys import as_key, host_rng
from jswyft.ratio.featurizers import Flatten
from jswyft.ratio.network import Network, init, losses_and_variables
from jswyft.ratio.settings import Settings
from jswyft.ratio.start import Conditional
from jswyft.ratio.table import Batch, Noise, Table, add_noise, draw_seeds, observe
from jswyft.training import Curves, Objective, minimise

_STEPS, _ROWS = 3000, 4000  # the longest training on this many rows; it grows as their square root
_SLACK = 3e-3  # nats that later weights may be worse by and still be kept, if noise is redrawn
_EVIDENCE = 4.0  # nats, over all held-out rows, by which training has to beat the linear start
_HELD_OUT, _HELD_OUT_BYTES, _HELD_OUT_ROWS = 0.1, 2**26, 2048
_MANY_HEADS = 4  # with fewer, a step is mostly overhead


def train(
    key: jax.Array,
    table: Table,
    links: Sequence[Conditional],
    featurizer: nn.Module | None = None,
    settings: Settings | None = None,
    report: Callable[[int, int], None] | None = None,
    effort: float = 1.0,
) -> tuple[Network, Curves]:
    """Train a fresh network with a head for each of `links`. A tenth of the rows validates it.

    Args:
        report: told the steps done, and the most there can be.
        effort: scales the longest training that the default settings allow.
    """
    settings, rng = settings or Settings(), host_rng(as_key(key), 1)
    held_out, table = hold_out(table)
    network = init(key, table, links, featurizer, settings)
    validation = held_out.filled(held_out.fitting(_HELD_OUT_BYTES, _HELD_OUT_ROWS))
    validation = observe(table.noise, draw_seeds(rng, len(validation.weight)), validation)
    objective = Objective(
        losses_and_variables,
        _Batches(table.noise, settings.batch_size, settings.mesh),
        settings.optimizer,
        settings.mesh,
        separate=not jax.tree.leaves(network.params["featurizer"]),
        slack=0 if table.noise is None else _SLACK,
        anneals=True,
    )
    steps = settings.steps or int(effort * _STEPS * max(1, len(table) / _ROWS) ** 0.5)
    sample_size = len(held_out) if table.noise is None else len(validation.weight)

    def trained(rng: np.random.Generator, heads: Network, report: Any) -> tuple[Network, Curves]:
        return minimise(
            rng, objective, heads, table.pools(rng), validation, steps,
            adaptive=settings.steps is None, head_start=_EVIDENCE / sample_size, report=report,
        )  # fmt: skip

    # Heads on a summary share no work, and two cores take half the time only as two trainings.
    share_nothing = isinstance(featurizer, Flatten) and settings.mesh is None and not table.streams
    if not share_nothing or len(links) < _MANY_HEADS or jax.default_backend() != "cpu":
        return trained(rng, network, report)
    size = -(-len(links) // 2)  # an odd head is in both, so that they share compiled code
    halves = _some_heads(network, slice(size)), _some_heads(network, slice(-size, None))
    jobs = list(zip(rng.spawn(2), halves, (report, None), strict=True))
    (first, curves), (second, other_curves) = threads.each(lambda job: trained(*job), jobs)
    weights = jax.tree.map(
        lambda a, b: np.concatenate([a[: len(links) - size], b]),
        first.params["heads"],
        second.params["heads"],
    )
    return network.replace(params=network.params | {"heads": weights}), curves.mean(other_curves)


def _some_heads(network: Network, chosen: slice) -> Network:
    parts = network.params["heads"], network.wiring, network.support
    weights, wiring, support = jax.tree.map(lambda a: a[chosen], parts)
    params = network.params | {"heads": weights}
    return network.replace(params=params, wiring=wiring, support=support)


def hold_out(table: Table) -> tuple[Table, Table]:
    """The rows that judge a training, and those that it learns from."""
    most = table.fitting(_HELD_OUT_BYTES, _HELD_OUT_ROWS)
    return table.split(int(np.clip(_HELD_OUT * len(table), 1, most)))


@dataclasses.dataclass(frozen=True)
class _Batches:
    """Random rows with fresh noise, shared among the devices of `mesh`."""

    noise: Noise | None
    size: int
    mesh: Mesh | None

    def __call__(self, key: jax.Array, rows: Batch, n: jax.Array) -> Batch:
        keys, sharding = jax.random.split(key, self.size), devices.by_rows(self.mesh)
        # A key's two words pick its row and its contrast; the noise hashes the key again.
        picks = jax.random.key_data(keys) % n.astype(jnp.uint32)
        batch = jax.tree.map(lambda a: a[picks[:, 0]], rows)
        batch = batch.replace(contrast=rows.contrast[picks[:, 1]])
        if sharding is not None:
            batch = jax.lax.with_sharding_constraint(batch, sharding)
        return add_noise(self.noise, keys, batch)
