"""The rows that a request returns, and the gathering of their outputs."""

import dataclasses
import math
import operator
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jswyft.cache.files import StoredArray
from jswyft.cache.snapshot import MISSING, OK, Snapshot, common_dtype, groups
from jswyft.outputs import PyTree, Structure
from jswyft.outputs.catalog import catalogs, padded_length
from jswyft.priors import Columns

LAZY_BYTES = 1 << 30  # outputs on disk that are larger stay there


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rows:
    """The answer to a request, one entry per point, in ascending order of height.

    Attributes:
        theta: the parameters by name, in float64.
        output: the model's pytree, before noise. Where `ok` is false it is NaN, or 0 in a leaf
            of integers. More than 1 GiB of a cache on disk comes as lazy arrays, which read
            the rows that are indexed. None if the shape of the output is not known yet.
        ok: whether the run gave an output.
        new: whether this call ran the model for the row.
        missing: whether the run timed out or was killed. Other failures are outcomes.
        reason: why the run failed; empty where `ok`.
        id: the row's PRNG key as one uint64, which identifies it.
    """

    theta: dict[str, np.ndarray]
    output: PyTree
    ok: np.ndarray
    new: np.ndarray
    missing: np.ndarray
    reason: np.ndarray
    id: np.ndarray

    def __len__(self) -> int:
        return len(self.id)

    def __repr__(self) -> str:
        return f"Rows({len(self):,} rows: {self.new.sum():,} new, {(~self.ok).sum():,} failed)"


class LazyArray:
    """One leaf of the outputs of some rows. Indexing reads them; nothing is kept in memory.

    A catalogue's is padded to `length`, or else to the longest that its commits hold.
    """

    def __init__(
        self, snapshot: Snapshot, rows: np.ndarray, leaf: int, like: Structure, length: int = 0
    ) -> None:
        self._sources, self._results, self._leaf = snapshot.sources, snapshot.results[rows], leaf
        used = np.unique(self._results["source"][self._results["status"] == OK])
        # Only these rows decide, so that rows added later cannot change the answer.
        arrays = [self._sources[source].outputs[leaf] for source in used]
        self.dtype = common_dtype([array.dtype for array in arrays] or [like.dtypes[leaf]])
        if like.ragged[leaf] and not length:
            length = max((array.shape[1] for array in arrays), default=1)
        self.shape = (len(rows), *like.shapes_for(length)[leaf])
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"LazyArray(shape={self.shape}, dtype={self.dtype})"

    def __iter__(self) -> Iterator[np.ndarray]:
        step = max(1, (1 << 24) * len(self) // max(1, self.nbytes))
        for start in range(0, len(self), step):
            yield from self[start : start + step]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("An array on disk cannot be read without a copy.")
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = index if isinstance(index, tuple) and index else (index,)
        if first is Ellipsis or first is None:
            return self[:][index]
        if not isinstance(first, slice):
            first = operator.index(first) if np.ndim(first) == 0 else np.asarray(first)
        chosen = np.asarray(self._results[first if np.size(first) else slice(0)])
        read = self._read(chosen.reshape(-1))
        if not rest:
            return read.reshape(chosen.shape + self.shape[1:])[()]
        places = np.arange(chosen.size).reshape(chosen.shape)
        return read[(slice(None) if isinstance(first, slice) else places, *rest)]

    def _read(self, results: np.ndarray) -> np.ndarray:
        out = np.empty((len(results), *self.shape[1:]), self.dtype)
        ok = results["status"] == OK
        out[~ok] = 0 if self.dtype.kind in "biu" else np.nan
        good, offsets = np.flatnonzero(ok), results["offset"]
        for source, members in groups(results["source"][good]):
            array, places = self._sources[source].outputs[self._leaf], good[members]
            places = places[np.argsort(offsets[places], kind="stable")]
            if array.shape[1:] == self.shape[1:]:
                _copy(array, offsets[places], out, places)
                continue
            own = np.empty((len(places), *array.shape[1:]), array.dtype)
            _copy(array, offsets[places], own, np.arange(len(places)))
            shared = min(own.shape[1], out.shape[1])  # beyond it, none of these has a row
            out[places, :shared], out[places, shared:] = own[:, :shared], 0
        return out


def _copy(array: Any, rows: np.ndarray, out: np.ndarray, places: np.ndarray) -> None:
    if isinstance(array, StoredArray):
        array.copy_rows(rows, out, places)
    else:
        out[places] = array[rows]


def lazy_leaves(snapshot: Snapshot, rows: np.ndarray, like: Structure) -> list[LazyArray]:
    """The outputs of `rows`. Only these rows set the padding, however they were committed."""
    lengths: dict[int, int] = {}
    for catalog in catalogs(like.unflatten(list(range(len(like.shapes))))):
        counts = map(np.count_nonzero, LazyArray(snapshot, rows, catalog.present, like))
        lengths |= dict.fromkeys(jax.tree.leaves(catalog), padded_length(max(counts, default=0)))
    return [LazyArray(snapshot, rows, i, like, lengths.get(i, 0)) for i in range(len(like.shapes))]


def gather(snapshot: Snapshot, rows: np.ndarray, like: Structure | None, on_disk: bool) -> PyTree:
    """The outputs of `rows`, which have the structure `like`."""
    if like is None:
        return None
    leaves = lazy_leaves(snapshot, rows, like)
    lazy = on_disk and sum(leaf.nbytes for leaf in leaves) > LAZY_BYTES
    return like.unflatten([leaf if lazy else leaf[:] for leaf in leaves])


def as_rows(
    snapshot: Snapshot, rows: np.ndarray, columns: Columns, output: PyTree, new: np.ndarray
) -> Rows:
    """The numbered `rows` as the user sees them."""
    points, status = snapshot.take(rows), snapshot.status[rows]
    theta = columns.unpack(points.theta.reshape(len(rows), len(columns)))
    return Rows(
        {name: np.asarray(value, np.float64) for name, value in theta.items()},
        output,
        status == OK,
        new,
        status == MISSING,
        snapshot.reasons(rows),
        points.id,
    )
