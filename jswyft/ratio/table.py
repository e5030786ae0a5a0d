"""The rows that heads train on, and how they reach the device: whole if they fit, else in pools."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft import devices
from jswyft.keys import from_seed
from jswyft.outputs import PyTree, as_tree

Noise = Callable[[jax.Array, Any, PyTree], PyTree]

NODES = 1024  # of the grid on which the paper's heads are normalised
POOL_BYTES = 2**28  # rows on a CPU at a time; an accelerator takes a quarter of its memory
_PADDING_BYTES = 2**25  # every smaller table is padded to one size, and shares compiled code
_MOST_PADDED_ROWS = 2**16
_RUNS = 16  # stretches of consecutive rows that make a streamed pool


class Support(struct.PyTreeNode):
    """Where each coordinate lives. Coordinates should be of order one under the prior.

    Attributes:
        low, high: (d,) the ends.
        step: (d,) the width of an integer's cell, 0 for a continuous coordinate.
        log_prior: (d, NODES) the prior's log density at `nodes()`, up to a constant.
    """

    low: Any
    high: Any
    step: Any
    log_prior: Any

    @classmethod
    def flat(cls, low: Any, high: Any) -> Self:
        """Continuous coordinates with uniform priors."""
        low, high = np.asarray(low, np.float32), np.asarray(high, np.float32)
        return cls(low, high, np.zeros_like(low), np.zeros((*low.shape, NODES), np.float32))

    def nodes(self) -> Any:
        """(d, NODES) even steps over the part that a prior of order one can reach."""
        low, high = self.low.clip(min=-7.0)[..., None], self.high.clip(max=7.0)[..., None]
        return low + (high - low) * np.linspace(0, 1, NODES, dtype=np.float32)


class Batch(struct.PyTreeNode):
    """Rows, along the first axis of every leaf.

    Attributes:
        coordinates: (n, d) the parameters as heads see them.
        output: the outputs.
        weight: (n,) each row's weight in the loss.
        contrast: (n, d) independent draws of the prior, for the paper's loss.
        theta: the parameters as `noise` takes them.
    """

    coordinates: Any
    output: PyTree
    weight: Any
    contrast: Any
    theta: Any = None


@dataclasses.dataclass(frozen=True)
class Table:
    """Everything that training needs to know of a problem.

    Attributes:
        rows: on the host. Outputs may be lazy arrays that stay on disk.
        support: of the coordinates.
        index: the rows to use, in a random order.
        noise: `noise(key, theta, output)`, redrawn whenever a row is used.
        masks: for each leaf of an output with its noise, True where heads must not look.
    """

    rows: Batch
    support: Support
    index: np.ndarray
    noise: Noise | None = None
    masks: tuple[np.ndarray, ...] = ()

    @classmethod
    def of(cls, coordinates: Any, output: PyTree, noise: Noise | None = None) -> Self:
        """A table of (n, d) uniformly drawn `coordinates`, which are also the θ of `noise`."""
        coords = np.asarray(coordinates, np.float32)
        rows = Batch(
            coords,
            as_tree(output),
            np.ones(len(coords), np.float32),
            np.roll(coords, 1, axis=0),
            coords,
        )
        return cls(
            rows,
            Support.flat(coords.min(axis=0), coords.max(axis=0)),
            np.arange(len(coords)),
            noise,
        )

    def __len__(self) -> int:
        return len(self.index)

    @property
    def streams(self) -> bool:
        """Whether the rows are too many to lie on the device at once."""
        return len(self) > self.fitting(_device_bytes(), 2**30)

    def split(self, n: int) -> tuple[Self, Self]:
        """The first `n` rows, and the rest."""
        parts = self.index[:n], self.index[n:]
        return dataclasses.replace(self, index=parts[0]), dataclasses.replace(self, index=parts[1])

    def fitting(self, size: int, most: int) -> int:
        """The power of two of rows, at most `most`, that fits in `size` bytes."""
        leaves = jax.tree.leaves(self.rows)
        row = sum(math.prod(a.shape[1:]) * max(4, min(a.dtype.itemsize, 8)) for a in leaves)
        return min(most, 2 ** max(3, int(math.log2(max(1, size // row)))))

    def take(self, positions: np.ndarray, size: int | None = None) -> Batch:
        """Read rows, repeated in turn until there are `size` of them."""
        index = self.index[positions]
        again = np.arange(size or len(index)) % len(index)

        def read(leaf: Any) -> np.ndarray:
            rows = for_device(np.asarray(leaf[index]))
            return rows if len(again) == len(index) else rows[again]

        return jax.tree.map(read, self.rows)

    def filled(self, size: int) -> Batch:
        """Exactly `size` rows: the first ones, or all of them repeated."""
        return self.take(np.arange(min(size, len(self))), size)

    def pools(self, rng: np.random.Generator) -> Iterator[tuple[Batch, int]]:
        """Padded rows with their true number: once if all fit the device, else without end."""
        if not self.streams:
            least = self.fitting(_PADDING_BYTES, _MOST_PADDED_ROWS)
            yield self.filled(max(least, 2 ** math.ceil(math.log2(len(self))))), len(self)
            return
        most, stored = self.fitting(_device_bytes(), 2**30), np.argsort(self.index)
        run = np.arange(max(1, most // _RUNS))
        while True:
            starts = rng.integers(len(self), size=(most // len(run), 1))
            yield self.take(stored[(starts + run).ravel() % len(self)]), most


def _device_bytes() -> int:
    memory = jax.local_devices()[0].memory_stats() or {}
    return max(POOL_BYTES, memory.get("bytes_limit", 0) // 4)


def for_device(x: np.ndarray) -> np.ndarray:
    """Cast as JAX would, except that integers too large for it become floats, and do not wrap."""
    dtype = jax.dtypes.canonicalize_dtype(x.dtype)
    if dtype != x.dtype and dtype.kind in "iu" and np.any(x.astype(dtype) != x):
        return x.astype(np.float32)
    if dtype != x.dtype and dtype.kind == "f":  # a huge outlier stays finite
        x = np.where(np.isfinite(x), np.clip(x, np.finfo(dtype).min, np.finfo(dtype).max), x)
    return x.astype(dtype, copy=False)


def add_noise(noise: Noise | None, keys: jax.Array, batch: Batch) -> Batch:
    """Apply `noise` to each row with its key. A row that is not finite then has no weight."""
    if noise is None:
        return batch
    output = jax.vmap(lambda *row: as_tree(noise(*row)))(keys, batch.theta, batch.output)
    finite = [jnp.isfinite(a).reshape(len(a), -1).all(axis=1) for a in jax.tree.leaves(output)]
    return batch.replace(
        output=jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, jnp.zeros_like(a)), output),
        weight=batch.weight * functools.reduce(jnp.logical_and, finite),
    )


def observe(noise: Noise | None, seeds: np.ndarray, batch: Batch) -> Batch:
    """`add_noise` from host to host, with a key from each row's two uint32 `seeds`."""
    return _observe_each(noise, [seeds], batch)[0]


def observe_twice(noise: Noise | None, seeds: np.ndarray, batch: Batch) -> list[Batch]:
    """`observe`, and again with one seed for all rows: what then varies between them is signal."""
    return _observe_each(noise, [seeds, np.broadcast_to(seeds[0], seeds.shape)], batch)


def _observe_each(noise: Noise | None, seeds: list[np.ndarray], batch: Batch) -> list[Batch]:
    """In blocks of one size, so that a noise is compiled once."""
    if noise is None:
        return [batch] * len(seeds)
    n, rows = len(batch.weight), (seeds, batch.weight, batch.theta, batch.output)
    size = devices.block_size(sum(a[0].size for a in jax.tree.leaves(batch.output)))
    blocks = jax.device_put([jax.tree.map(itemgetter(i), rows) for i in devices.blocks(n, size)])
    noisy = jax.device_get([[_observe(noise, s, *rest) for s in own] for own, *rest in blocks])
    joined = jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *noisy)
    return [batch.replace(output=output, weight=weight) for output, weight in joined]


@functools.partial(devices.jit, static=(0,))
def _observe(noise: Noise, seeds: jax.Array, weight: jax.Array, theta: Any, output: PyTree) -> Any:
    batch = add_noise(noise, from_seed(seeds), Batch(None, output, weight, None, theta))
    return batch.output, batch.weight


def draw_seeds(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """The data of PRNG keys, drawn on the host."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)
