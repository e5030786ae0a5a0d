"""Importing an existing table of simulations."""

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import google_crc32c
import jax
import numpy as np

from jswyft.cache import intensity, misfit, overlap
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
from jswyft.outputs import PyTree, Structure, as_labelled, as_tree, by_rows
from jswyft.outputs.catalog import packed, ragged
from jswyft.outputs.trees import is_pandas, without_saved_index
from jswyft.priors import Columns, Region

_BLOCK_BYTES = 1 << 19
_NOT_FINITE = "The imported output is not finite."


def add_samples(
    key: jax.Array,
    cache: Cache | str | os.PathLike[str] | None,
    prior: Mapping[Any, Any],
    theta: Any,
    output: PyTree,
    *,
    version: str | None = None,
) -> Cache:
    """Add a table of simulations to a cache, once, however often this is called.

    The table is known by its rows, in any order. Of one that has grown since it was added, the new
    rows are added. Any other that shares rows with the cache is refused, and so is one that is
    clearly not a sample of `prior`.

    A value that rounding has put just past an end of the prior is moved inside. Tables and Series
    that share any label of their index must have the same index; others go by position. A table has
    a fixed size, so the number of rows drawn from it varies less than a Poisson count.

    Args:
        key: places the rows among the cache's.
        cache: a `Cache`, a path, or None for a new cache in memory.
        prior: the distribution that the rows were drawn from.
        theta: a dict of arrays (n, ...) or a DataFrame. A vector parameter may come as the
            columns "z[0]", "z[1]", ….
        output: the model's outputs before noise, a pytree of arrays (n, ...) or memory maps. A
            DataFrame is one array, whose columns are matched by name; pass `dict(frame)` for a
            model that returns a dict. A row with a non-finite value is a failed run.
        version: that of the model which made the table.

    >>> prior = {"a": js.Uniform(0, 1)}
    >>> a = np.random.default_rng(0).uniform(size=500)
    >>> cache = js.add_samples(jax.random.key(0), js.Cache(), prior, {"a": a}, 2 * a)
    >>> len(js.add_samples(jax.random.key(1), cache, prior, {"a": a}, 2 * a))
    500
    """
    key, region = as_key(key), Region(prior)
    matrix, labelled = read_table(region, theta, output)
    table = _Table.of(region, matrix, labelled)
    version = None if version is None else str(version)
    cache = as_cache(cache)
    with writing_to(cache) as writer:
        while True:
            now = writer.snapshot()
            check_columns(cache, now.columns, region.columns)
            if now.structure and now.structure.labels not in ((), table.structure.labels):
                table = _Table.of(region, matrix, _arranged(cache, now.structure, labelled))
            check_structure(cache, now.structure, table.structure)
            check_version(cache, now.version, version)
            new = _new_part(cache, now, table)
            if new is None or writer.append(new.commit(key, now, version), replan=True):
                break
        return writer.cache()


def _arranged(cache: Cache, held: Structure, output: PyTree) -> PyTree:
    if Structure.of(output).nesting != held.nesting:
        return output
    try:
        return held.unflatten(held.arrange(jax.tree.leaves(output), "`output`", "its outputs"))
    except InputError as error:
        raise CacheError(f"{title(cache)} cannot take this table. {error}") from None


@dataclasses.dataclass(frozen=True)
class _Table:
    """A checked table. Its rows are in a canonical order, which `order` gives `leaves`."""

    region: Region
    theta: np.ndarray
    ok: np.ndarray
    checksums: np.ndarray
    order: np.ndarray
    leaves: list[np.ndarray]
    structure: Structure

    @classmethod
    def of(cls, region: Region, theta: np.ndarray, output: PyTree) -> "_Table":
        tree, structure = as_tree(output), Structure.of(output, batched=True)
        leaves, (ok, checksums) = jax.tree.leaves(tree), inspect_rows(tree)
        order = np.lexsort((checksums, misfit.row_hashes(theta)))
        misfit.check_fit(region, theta[order])
        return cls(region, theta[order], ok[order], checksums[order], order, leaves, structure)

    @functools.cached_property
    def layer(self) -> Layer:
        digest = hashlib.sha256(self.region.prior.digest.encode())
        digest.update(self.theta.tobytes() + self.checksums.tobytes())
        return Layer(self.region, float(len(self.theta)), "imported", digest.hexdigest())

    def part(self, chosen: np.ndarray) -> "_Table":
        """The table of the rows that the mask `chosen` marks."""
        fields = ("theta", "ok", "checksums", "order")
        return dataclasses.replace(self, **{name: getattr(self, name)[chosen] for name in fields})

    def without(self, layer: Layer, theta: np.ndarray) -> "_Table":
        """This table without the rows of an imported `layer` at `theta`, if it has them all."""
        same = np.isin(misfit.row_hashes(self.theta), misfit.row_hashes(theta))
        # Where parameters repeat, as integers do, they cannot tell which rows are the old ones.
        first = np.argsort(np.argsort(self.order)) < len(theta)
        for old in (same, first):
            if old.sum() == len(theta) and self.part(old).layer.table == layer.table:
                return self.part(~old)
        return self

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


def read_table(region: Region, theta: Any, output: PyTree) -> tuple[np.ndarray, PyTree]:
    """`read_design`, for a table that has to lie in `region`."""
    matrix, tree = read_design(region, theta, output)
    return misfit.in_support(region, matrix), tree


def read_design(region: Region, theta: Any, output: PyTree) -> tuple[np.ndarray, PyTree]:
    """A user's table as θ (n, d), and the outputs of the same rows with their labels."""
    theta = without_saved_index(theta) if is_pandas(theta) else theta
    names = _names(region.columns, theta)
    parameters = tuple(_parameter(name, theta[name]) for name in names)
    parameters, tree = by_rows((parameters, output))
    matrix = _matrix(region.columns, names, parameters)
    tree = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, tree)
    tree = packed(tree, batched=True)
    _check_length(tree, len(matrix))
    return matrix, tree


def _names(columns: Columns, theta: Any) -> list[str]:
    """The keys of `theta`, if they are whole parameters or components that cover the prior."""
    if not hasattr(theta, "keys"):
        raise InputError(
            f"`theta` must be a dict of arrays or a DataFrame, not a {type(theta).__name__}."
        )
    known, names = {*columns.names, *dict(columns.shapes)}, _without_fixed(columns, theta)
    found = [i for name in names if name in known for i in columns.index(name)]
    if sorted(found) != list(range(len(columns))) or not set(names) <= known:
        raise InputError(
            f"`theta` has {names}, but must have each parameter of the prior once and nothing "
            f"else: {[name for name, _ in columns.shapes]}, or their components such as 'z[0]'."
        )
    return names


def _without_fixed(columns: Columns, theta: Any) -> list[str]:
    """The keys of `theta`. It may list fixed parameters, at the prior's values."""
    names = list(theta.keys())
    for fixed in (each for each in columns.fixed if each.name in names):
        given = np.asarray(theta[fixed.name])
        same_shape = fixed.shape in (given.shape, given.shape[1:]) and given.dtype.kind in "biuf"
        if not (same_shape and np.allclose(given, fixed.array, rtol=2.0**-23, atol=0)):
            raise InputError(f"The prior fixes {fixed}, but `theta` has other values of it.")
    return [name for name in names if not columns.is_fixed(name)]


def _parameter(name: str, given: Any) -> Any:
    wanted = f"theta[{name!r}] must be an array of real numbers."
    is_boxed = isinstance(given, np.ndarray) and given.dtype == object
    try:
        array = as_labelled(list(given) if is_boxed or isinstance(given, tuple) else given, True)
    except InputError as error:
        raise InputError(f"{wanted} {error}") from None
    if not hasattr(array, "shape") or array.dtype.kind == "c":
        raise InputError(wanted)
    return array


def _matrix(columns: Columns, names: list[str], parameters: Sequence[Any]) -> np.ndarray:
    """The parameters as (n, d), in the units of the prior."""
    shapes = dict.fromkeys(columns.names, ()) | dict(columns.shapes)
    pairs = zip(names, parameters, strict=True)
    arrays = [_values(name, columns.plain(name, given), shapes[name]) for name, given in pairs]
    if len(lengths := {len(array) for array in arrays}) > 1:
        raise InputError(f"The arrays of `theta` must have one length, not {sorted(lengths)}.")
    return np.hstack(arrays)[:, np.argsort(columns.index(names))]


def _values(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(given, np.float64)
    if values.ndim == 0 or values.shape[1:] != shape or not len(values):
        raise InputError(
            f"theta[{name!r}] has shape {values.shape}, but must have at least one row, each of "
            f"shape {shape}."
        )
    return values.reshape(len(values), -1)


def _check_length(tree: PyTree, count: int) -> None:
    leaves = jax.tree.leaves(tree)
    if not leaves or any(leaf.shape[:1] != (count,) for leaf in leaves):
        raise InputError(
            f"`theta` has {count} rows, so each array of `output` must have {count} along its "
            f"first axis, but it has {Structure.of(tree)}."
        )


def inspect_rows(output: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """Per row: whether its output is finite, and if so a checksum, which no padding changes."""
    leaves = jax.tree.leaves(output)
    count = len(leaves[0])
    ok, checksums = np.ones(count, bool), np.zeros(count, np.uint32)
    for leaf, is_ragged in zip(leaves, ragged(output), strict=True):
        if not leaf.size:
            continue
        step = math.ceil(_BLOCK_BYTES * count / leaf.nbytes)
        for part in (slice(start, start + step) for start in range(0, count, step)):
            block = np.ascontiguousarray(leaf[part], leaf.dtype.newbyteorder("="))
            block = block.reshape(len(block), -1)
            ok[part] &= np.isfinite(block).all(axis=1)
            data: Any = block.view(np.uint8)
            data = [row.tobytes().rstrip(b"\0") for row in data] if is_ragged else data
            checksums[part] = list(map(google_crc32c.extend, checksums[part].tolist(), data))
    if not ok.any():
        raise InputError("No row of `output` is finite. Check the table for an empty column.")
    return ok, checksums * ok


def _new_part(cache: Cache, now: Snapshot, table: _Table) -> _Table | None:
    """What is left of `table` without the tables that the cache has; None if nothing is."""
    if any(layer.table == table.layer.table for layer in now.layers):
        return None
    new, held = table, list(zip(now.layers, (points.theta for points in now.points), strict=True))
    for layer, theta in held:
        new = new.without(layer, theta) if layer.table else new
    if not len(new.theta):
        return None
    drawn = [theta for layer, theta in held if not layer.table]
    samples = [theta for layer, theta in held if layer.table]
    samples += [np.concatenate(drawn)] if drawn else []
    if shared := sum(overlap.shared_rows(table.region, new.theta, theta) for theta in samples):
        raise CacheError(
            f"{title(cache)} already has the parameters of {shared:,} of the table's "
            f"{len(table.theta):,} rows, to the digits that both have, but not a part of this "
            "table with these outputs and this prior. Add only the rows that are new, or use a "
            "new cache."
        )
    if new is not table:
        misfit.check_fit(table.region, new.theta)
    return new
