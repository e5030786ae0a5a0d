"""Importing an existing table of simulations."""

import dataclasses
import hashlib
import math
import os
from collections.abc import Mapping
from typing import Any

import google_crc32c
import jax
import numpy as np

from jswyft.cache import intensity, misfit
from jswyft.cache.cache import (
    Cache,
    as_cache,
    check_columns,
    check_structure,
    check_version,
    title,
    writing_to,
)
from jswyft.cache.intensity import Layer
from jswyft.cache.snapshot import FAILED, OK, Snapshot, layer_commit, results_commit
from jswyft.cache.store import Commit
from jswyft.errors import CacheError, InputError
from jswyft.keys import as_key
from jswyft.outputs import PyTree, Structure, as_tree
from jswyft.priors import Columns, Region

_BLOCK_BYTES = 1 << 19
_NOT_FINITE = "The imported output is not finite."


def add_samples(
    key: jax.Array,
    cache: Cache | str | os.PathLike[str] | None,
    prior: Mapping[str, Any],
    theta: Any,
    output: PyTree,
    *,
    version: str | None = None,
) -> Cache:
    """Add a table of simulations to a cache, once, however often this is called.

    The table is known by its rows, in any order. One that shares only some rows with the cache is
    refused, and so is one that is clearly not a sample of `prior`.

    Args:
        key: places the rows among the cache's.
        cache: a `Cache`, a path, or None for a new cache in memory.
        prior: the distribution that the rows were drawn from.
        theta: a dict of arrays (n, ...) or a DataFrame. A vector parameter may come as the
            columns "z[0]", "z[1]", ….
        output: the model's outputs before noise, a pytree of arrays (n, ...). A DataFrame is
            one array. A row with a non-finite value is a failed run.
        version: that of the model which made the table.

    >>> prior = {"a": js.Uniform(0, 1)}
    >>> a = np.random.default_rng(0).uniform(size=500)
    >>> cache = js.add_samples(jax.random.key(0), js.Cache(), prior, {"a": a}, 2 * a)
    >>> len(js.add_samples(jax.random.key(1), cache, prior, {"a": a}, 2 * a))
    500
    """
    key, region = as_key(key), Region(prior)
    table = _Table.of(region, theta, output)
    version = None if version is None else str(version)
    cache = as_cache(cache)
    with writing_to(cache) as writer:
        while True:
            now = writer.snapshot()
            check_columns(cache, now.columns, region.columns)
            check_structure(cache, now.structure, table.structure)
            check_version(cache, now.version, version)
            if any(layer.table == table.layer.table for layer in now.layers):
                break
            _check_new(cache, now, table)
            if writer.append(table.commit(key, now, version), replan=True):
                break
        return writer.cache()


@dataclasses.dataclass(frozen=True)
class _Table:
    """A checked table. `theta` and `ok` are in a canonical order, which `order` gives `leaves`."""

    layer: Layer
    theta: np.ndarray
    ok: np.ndarray
    order: np.ndarray
    leaves: list[np.ndarray]
    structure: Structure

    @classmethod
    def of(cls, region: Region, theta: Any, output: PyTree) -> "_Table":
        matrix, tree, ok, checksums = read_table(region, theta, output)
        leaves = jax.tree.leaves(tree)
        order = np.lexsort((checksums, misfit.row_hashes(matrix)))
        matrix = matrix[order]
        misfit.check_fit(region, matrix)
        digest = hashlib.sha256(region.prior.digest.encode())
        digest.update(matrix.tobytes() + checksums[order].tobytes())
        layer = Layer(region, float(len(matrix)), "imported", digest.hexdigest())
        return cls(layer, matrix, ok[order], order, leaves, Structure.of(tree, batched=True))

    def commit(self, key: jax.Array, now: Snapshot, version: str | None) -> Commit:
        """The layer, its rows and their results at once, stored in the order of their heights."""
        rng = intensity.seeded(key, self.layer.table or "")
        shuffle = rng.permutation(len(self.theta))
        points = intensity.stacked(rng, now.layers, self.layer, self.theta[shuffle])
        ok, count = self.ok[shuffle], len(shuffle)
        leaves = [_Reordered(leaf, self.order[shuffle][ok]) for leaf in self.leaves]
        rows, status = len(now) + np.arange(count), np.where(ok, OK, FAILED)
        reasons = [_NOT_FINITE] * count
        first = layer_commit(now.layers, self.layer, points)
        then = results_commit("import", rows, status, reasons, self.structure, leaves, version)
        return Commit(first.fields | then.fields, first.arrays | then.arrays, then.outputs)


class _Reordered:
    """`array[rows]`, a slice at a time, since the array may be a memory map larger than memory."""

    def __init__(self, array: np.ndarray, rows: np.ndarray) -> None:
        self._array, self._rows = array, rows
        self.shape, self.dtype = (len(rows), *array.shape[1:]), array.dtype.newbyteorder("=")

    def __getitem__(self, part: slice) -> np.ndarray:
        return np.asarray(self._array[self._rows[part]], self.dtype)


def read_table(
    region: Region, theta: Any, output: PyTree
) -> tuple[np.ndarray, PyTree, np.ndarray, np.ndarray]:
    """A user's table as θ (n, d) and outputs, with whether each row is finite, and its checksum."""
    _check_aligned(theta, output)
    matrix = misfit.in_support(region, _matrix(region.columns, theta))
    tree = jax.tree.map(np.asarray, as_tree(output))
    return matrix, tree, *_inspect(_leaves(tree, len(matrix)))


def _check_aligned(theta: Any, output: Any) -> None:
    """Refuse two pandas objects of which only one was sorted or shuffled."""
    if not (hasattr(theta, "loc") and hasattr(output, "loc")) or theta.index.equals(output.index):
        return
    if set(theta.index) == set(output.index):
        raise InputError(
            "`theta` and `output` have their rows in different orders. Align them first, as in "
            "output.loc[theta.index]."
        )


def _matrix(columns: Columns, theta: Any) -> np.ndarray:
    """The parameters as (n, d), from whole parameters or their components."""
    if not hasattr(theta, "keys"):
        raise InputError(
            f"`theta` must be a dict of arrays or a DataFrame, not a {type(theta).__name__}."
        )
    shapes = dict.fromkeys(columns.names, ()) | dict(columns.shapes)
    names = list(theta.keys())
    found = [i for name in names if name in shapes for i in columns.index(name)]
    if sorted(found) != list(range(len(columns))) or not set(names) <= set(shapes):
        raise InputError(
            f"`theta` has {names}, but must have each parameter of the prior once and nothing "
            f"else: {[name for name, _ in columns.shapes]}, or their components such as 'z[0]'."
        )
    arrays = [_values(name, theta[name], shapes[name]) for name in names]
    if len(lengths := {len(array) for array in arrays}) > 1:
        raise InputError(f"The arrays of `theta` must have one length, not {sorted(lengths)}.")
    return np.hstack(arrays)[:, np.argsort(found)]


def _values(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.asarray(given)
        array = np.array(array.tolist() if array.dtype == object else array)
        values = array.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(f"theta[{name!r}] must be an array of real numbers: {error}") from None
    if values.ndim == 0 or values.shape[1:] != shape or not len(values):
        raise InputError(
            f"theta[{name!r}] has shape {values.shape}, but must have at least one row, each of "
            f"shape {shape}."
        )
    return values.reshape(len(values), -1)


def _leaves(tree: PyTree, count: int) -> list[np.ndarray]:
    leaves = jax.tree.leaves(tree)
    if not leaves or any(leaf.shape[:1] != (count,) for leaf in leaves):
        raise InputError(
            f"`theta` has {count} rows, so each array of `output` must have {count} along its "
            f"first axis, but it has {Structure.of(tree)}."
        )
    return leaves


def _inspect(leaves: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Per row: whether its output is finite, and a checksum of it if so."""
    count = len(leaves[0])
    ok, checksums = np.ones(count, bool), np.zeros(count, np.uint32)
    for leaf in (leaf for leaf in leaves if leaf.size):
        step = math.ceil(_BLOCK_BYTES * count / leaf.nbytes)
        for part in (slice(start, start + step) for start in range(0, count, step)):
            block = np.ascontiguousarray(leaf[part], leaf.dtype.newbyteorder("="))
            block = block.reshape(len(block), -1)
            ok[part] &= np.isfinite(block).all(axis=1)
            so_far = checksums[part].tolist()
            checksums[part] = list(map(google_crc32c.extend, so_far, block.view(np.uint8)))
    if not ok.any():
        raise InputError("No row of `output` is finite. Check the table for an empty column.")
    return ok, checksums * ok


def _check_new(cache: Cache, now: Snapshot, table: _Table) -> None:
    if not len(now):
        return
    held = np.concatenate([points.theta for points in now.points])
    if shared := misfit.shared_rows(table.layer.region, table.theta, held):
        raise CacheError(
            f"{title(cache)} already has the parameters of {shared:,} of the table's "
            f"{len(table.theta):,} rows, but not this table with these outputs and this prior. "
            "Add only the rows that are new, or use a new cache."
        )
