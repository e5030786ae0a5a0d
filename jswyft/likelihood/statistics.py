"""The statistics of a whole data set, chosen by the shapes of its arrays."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft import devices
from jswyft.likelihood.census import Census
from jswyft.likelihood.fields import Field, Groups
from jswyft.likelihood.patterns import TEMPLATES, Moments
from jswyft.training import full_precision

_DIRECT = 1024  # the most numbers that are statistics themselves. The smallest arrays come first.
_SHORTEST_AXIS, _SMALLEST_GRID = 9, 100
_CHANNEL_RATIO = 32  # an axis so much shorter than the longest holds channels
_MOST_CHANNELS = 32
_LEARNED_ROWS = 2048  # of each run's catalogue, on average


class Kinds(NamedTuple):
    """For each statistic: the number of its group, and whether it is the log of a mean square."""

    group: np.ndarray
    is_log_power: np.ndarray


class Statistics(struct.PyTreeNode):
    """A map from flattened data (elements,) to some hundred numbers.

    Attributes:
        direct: the places of the numbers that pass as they are: of short arrays, and of others.
        is_count: for each of those, whether its root is taken, which steadies a count's variance.
        fields: the long arrays. Those on one grid are channels of one field.
        catalogs: one for each catalogue. Their rows lie side by side, from the element `start` on.
    """

    direct: tuple[Any, ...]
    is_count: tuple[Any, ...]
    fields: tuple[Field, ...]
    catalogs: tuple[Census, ...] = ()
    start: int = struct.field(pytree_node=False, default=0)

    @classmethod
    def of(
        cls,
        shapes: Sequence[tuple[int, ...]],
        x: np.ndarray,
        observed: np.ndarray,
        is_count: np.ndarray,
        widths: Sequence[int] = (),
    ) -> Self:
        """For arrays of these `shapes`, and then catalogues with so many columns as `widths` say.

        `x` is the observation, and the two flags are for each element of the arrays.
        """
        ends = np.cumsum([0, *(math.prod(shape) for shape in shapes)])
        places = np.split(np.arange(ends[-1]), ends[1:-1])
        arrays = sorted(map(np.reshape, places, shapes), key=np.size)
        direct, room = [np.zeros(0, np.int32)] * 2, _DIRECT
        by_grid: dict[tuple[int, ...], list[np.ndarray]] = {}
        for array in arrays:
            channels = _as_channels(array)
            is_grid = channels[0].size >= _SMALLEST_GRID
            if (room := room - array.size) >= 0 or not is_grid:
                seen = array[observed[array]]
                direct[is_grid] = np.concatenate([direct[is_grid], seen], dtype=np.int32)
            if is_grid:
                by_grid.setdefault(channels.shape[1:], []).append(channels)
        grids = (np.concatenate(channels) for channels in by_grid.values())
        fields = tuple(Field.of(index, x, observed, 2 * TEMPLATES) for index in grids)
        tables = _tables(x[ends[-1] :], widths)
        catalogs = tuple(Census.of(rows[present > 0]) for rows, present in tables)
        counts = tuple(is_count[places] for places in direct)
        return cls(tuple(direct), counts, fields, catalogs, int(ends[-1]))

    def __call__(self, x: jax.Array) -> jax.Array:
        return jnp.concatenate([group.ravel() for group in jax.tree.leaves(self._groups(x))])

    def kinds(self, elements: int) -> Kinds:
        """Those of its statistics, for data of so many `elements`."""
        data = jax.ShapeDtypeStruct((elements,), np.float32)
        with devices.defaults():
            groups = jax.eval_shape(Statistics._groups, self, data)
        sizes = [group.size for group in jax.tree.leaves(groups)]
        numbers = np.repeat(np.arange(len(sizes)), sizes)
        return Kinds(numbers, numbers < len(groups.log_powers))

    def _groups(self, x: jax.Array) -> Groups:
        groups = Groups([], [])
        for places, is_count in zip(self.direct, self.is_count, strict=True):
            own = x[places]
            roots = jnp.sign(own) * (jnp.sqrt(abs(own) + 3 / 8) - math.sqrt(3 / 8))  # Anscombe's
            groups.others.append(jnp.where(is_count, roots, own))
        with full_precision():
            for log_powers, others in (field(x) for field in self.fields):
                groups.log_powers.extend(log_powers)
                groups.others.extend(others)
            for census, table in zip(self.catalogs, self._tables(x), strict=True):
                groups.others.extend(census(*table))
        return groups

    def _tables(self, x: Any) -> list[tuple[Any, Any]]:
        return _tables(x[..., self.start :], [census.width for census in self.catalogs])

    def of_rows(self, x: np.ndarray) -> np.ndarray:
        """(n, statistics) for flattened data on the host. Any n shares compiled code."""
        held = jax.device_put(self)

        def block(index: np.ndarray) -> np.ndarray:
            return jax.device_get(_of_rows(held, jax.device_put(x[index])))

        return devices.in_blocks(block, len(x), devices.block_size(4 * x.shape[1]))

    def adapted(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]], x: np.ndarray) -> Self:
        """With what runs show of each number's own mean, spread and slopes, and of a row's score.

        Those runs have then shaped the statistics, and must not be used to judge them.

        Args:
            blocks: whitened parameters (n, d) and flattened data (n, elements), a few at a time.
            x: the observation.
        """
        moments = [Moments(field) for field in self.fields]
        samples: list[list[tuple[np.ndarray, np.ndarray]]] = [[] for _ in self.catalogs]
        for u, block in blocks:
            for each in moments:
                each.add(u, block)
            for sample, (rows, present) in zip(samples, self._tables(block), strict=True):
                run, place = np.nonzero(present)
                kept = np.random.default_rng(0).permutation(len(run))[: _LEARNED_ROWS * len(u)]
                sample.append((rows[run[kept], place[kept]], u[run[kept]].astype(np.float32)))
        catalogs = (
            Census.learned(rows[present > 0], *map(np.concatenate, zip(*sample, strict=True)))
            for sample, (rows, present) in zip(samples, self._tables(x), strict=True)
        )
        fields = tuple(each.field().with_knots(x) for each in moments)
        return self.replace(fields=fields, catalogs=tuple(catalogs))


def _tables(x: Any, widths: Sequence[int]) -> list[tuple[Any, Any]]:
    """Each catalogue's rows (..., length, columns) and presence, from their part of flat data."""
    if not widths:
        return []
    ends = np.cumsum(np.add(widths, 1)).tolist()
    rows = x.reshape(*x.shape[:-1], -1, ends[-1])
    pairs = zip(widths, ends, strict=True)
    return [(rows[..., end - 1 - width : end - 1], rows[..., end - 1]) for width, end in pairs]


@devices.jit
def _of_rows(statistics: Statistics, x: jax.Array) -> jax.Array:
    return jax.vmap(statistics)(x)


def _as_channels(array: np.ndarray) -> np.ndarray:
    """(channels, *grid): short axes hold channels, and up to three long ones are the grid."""
    shortest = max(
        _SHORTEST_AXIS, min(max(array.shape, default=0) / _CHANNEL_RATIO, _MOST_CHANNELS)
    )
    grid = [axis for axis, length in enumerate(array.shape) if length >= shortest]
    shape = [array.shape[axis] for axis in grid]
    if not 1 <= len(grid) <= 3 or not 0 < array.size <= _MOST_CHANNELS * math.prod(shape):
        return array.reshape(1, array.size)
    return np.moveaxis(array, grid, range(-len(grid), 0)).reshape(-1, *shape)
