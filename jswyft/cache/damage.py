"""Finding damage to a cache on disk, and recovering from it."""

import dataclasses
import functools
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jswyft.cache import files, intensity
from jswyft.cache.cache import Cache
from jswyft.cache.files import Damaged, StoredArray
from jswyft.cache.intensity import MarkedPoints
from jswyft.cache.malformed import Malformed, interpreting
from jswyft.cache.snapshot import (
    OK,
    PENDING,
    LostLayer,
    Snapshot,
    check_shapes,
    groups,
    results_commit,
)
from jswyft.cache.store import (
    FORMAT,
    MARKER,
    SPARE,
    Commit,
    Store,
    commit_name,
    has_number,
    is_marker,
    new_marker,
    resolve,
    seal,
    unseal,
)
from jswyft.errors import CacheError, InputError

_LOST_LAYER = (
    "A commit that added a layer is lost together with its copy under spare/. Restore either file "
    "from a backup, or use a new cache."
)


def verify(path: str | os.PathLike[str]) -> list[str]:
    """Check every checksum that the cache relies on, and describe each fault. Writes nothing."""
    return _Survey(Store(resolve(path), read_only=True)).faults


def repair(cache: Cache | str | os.PathLike[str]) -> Cache:
    """Recover a damaged cache on disk, and return it.

    Every good row is kept. A row whose output is lost becomes pending, and the next request that
    needs it simulates it again from its key. A sound cache is left as it is.

    Outputs are lost by chunks of 512 KiB or files of 16 MiB. Any other file is restored from its
    spare. If the spare is lost too, results become pending and a layer's points are drawn anew. A
    layer's record is the exception: the repair then changes nothing, and needs a backup. Nor does
    it mend a record that was edited along with its checksum: put the spare in its place.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     len(js.repair(js.Cache.open(folder)))
    0
    """
    if isinstance(cache, Cache) and cache._store is None:
        raise InputError("A cache in memory needs no repair. Pass the path of a cache on disk.")
    given = cache._store if isinstance(cache, Cache) else Store(resolve(cache))
    assert given is not None
    while not _Survey(Store(given.root, given.read_only)).mend():
        pass  # another writer made a commit meanwhile
    return Cache.open(given.root, read_only=given.read_only)


class _Survey:
    """The faults of a cache and the steps that would mend them, found without writing."""

    def __init__(self, store: Store) -> None:
        self.faults: list[str] = []
        self._store, self._steps = store, list[Callable[[], Any]]()
        self._lost_points: dict[int, int] = {}  # the numbers of their commits, by layer
        self._newest = store.newest()
        self._marker()
        self._now: Snapshot | None = None
        self._obstacle = _LOST_LAYER
        try:
            self._now = Snapshot().after(map(self._commit, range(1, self._newest + 1)))
        except (LostLayer, Malformed) as error:
            self._obstacle = str(error) if isinstance(error, Malformed) else _LOST_LAYER
            self.faults.append(str(error))
        else:
            self._lost_rows = np.concatenate([np.zeros(0, int), *self._unreadable_rows(self._now)])

    def _file(
        self, name: str, is_newest: bool, fits: Callable[[Any], bool]
    ) -> dict[str, Any] | None:
        """The record in a file or its spare; None if both are lost."""
        copies = {path: self._store.read_file(path) for path in (name, SPARE + name)}
        records = {path: unseal(data) for path, data in copies.items()}
        sound = [p for p, r in records.items() if fits(r)]
        for path in (path for path in copies if path not in sound):
            # The spare is written second, so a crash can leave the newest file without one.
            if copies[path] is not None or path == name or not is_newest:
                self.faults.append(f"{path} is missing or fails its checksum")
                if sound:
                    self._rewrite(path, copies[sound[0]] or b"")
        return records[sound[0]] if sound else None

    def _rewrite(self, name: str, data: bytes) -> None:
        self._steps.append(lambda: files.write_file(self._store.root, name, data, replace=True))

    def _marker(self) -> None:
        record = self._file(MARKER, self._newest == 0, is_marker)
        if record is None or record["jswyft_cache_format"] > FORMAT:
            try:
                self._store.check_marker()  # refuses what is no cache, or a newer one
            except Damaged:
                if record is not None:
                    self._store.check_marker(SPARE + MARKER)
                self._steps.append(self._new_identity)

    def _new_identity(self) -> None:
        marker = new_marker()
        for name in (MARKER, SPARE + MARKER):
            files.write_file(self._store.root, name, marker, replace=True)

    def _commit(self, number: int) -> Commit:
        """What can be recovered of a commit."""
        fits = functools.partial(has_number, number=number)
        record = self._file(commit_name(number), number == self._newest, fits)
        if record is None:
            return self._replace({"number": number})
        commit = self._store.decode(record)
        with interpreting(number):
            check_shapes(commit)
        arrays = {name: self._array(array) for name, array in commit.arrays.items()}
        if any(arrays.get(name, ()) is None for name in MarkedPoints.FIELDS):
            self._lost_points[record["layer"]["index"]] = number
            arrays |= {n: _zeros_like(commit.arrays[n]) for n in MarkedPoints.FIELDS}
        if arrays.get("results", ()) is None:  # outputs are no use without knowing their rows
            kept = {k: v for k, v in record.items() if k not in ("results", "outputs")}
            kept["arrays"] = {k: v for k, v in record["arrays"].items() if k != "results"}
            commit = self._replace(kept)
        return dataclasses.replace(commit, arrays=arrays)

    def _replace(self, record: dict[str, Any]) -> Commit:
        for prefix in ("", SPARE):
            self._rewrite(prefix + commit_name(record["number"]), seal(record))
        return self._store.decode(record)

    def _array(self, array: np.ndarray | StoredArray) -> np.ndarray | None:
        """The values in an array or its spare; None if both are lost."""
        if not isinstance(array, StoredArray):
            return array
        values, broken = None, []
        for copy in _copies(array):
            try:
                values = copy.read()
                self._metadata(copy)
            except Damaged:
                broken.append(copy)
                self.faults.append(f"{copy.path} is missing or fails its checksum")
        if values is not None:
            self._steps += [functools.partial(_refill, copy, values) for copy in broken]
        return values

    def _metadata(self, array: StoredArray) -> None:
        name = f"{array.path}/zarr.json"
        if self._store.read_file(name) != array.metadata:
            self.faults.append(f"{name} is missing or differs from its commit")
            self._rewrite(name, array.metadata)

    def _unreadable_rows(self, now: Snapshot) -> Iterator[np.ndarray]:
        good = np.flatnonzero(now.status == OK)
        for source, members in groups(now.results["source"][good]):
            rows = good[members]
            for array in now.sources[source].outputs:
                if isinstance(array, StoredArray):
                    self._metadata(array)
                    if len(lost := rows[_unreadable(array, now.results["offset"][rows])]):
                        self.faults.append(f"{array.path} has lost {len(lost):,} of its rows")
                        yield lost
        for layer in self._lost_points:
            yield np.arange(now.starts[layer], now.starts[layer + 1])

    def mend(self) -> bool:
        """Repair the cache. Return False if another writer came between."""
        if not self.faults:
            return True
        if self._now is None:
            raise CacheError(
                f"The cache at {self._store.root} cannot be repaired, and was left as it is. "
                + self._obstacle
            )
        self._store.require_writable()
        for step in self._steps:
            step()
        if len(rows := np.unique(self._lost_rows)):
            record = self._store.stage(results_commit("repair", rows, np.full(len(rows), PENDING)))
            if not self._store.publish(self._newest + 1, record):
                self._store.discard(record)
                return False
        for layer, number in self._lost_points.items():
            self._redraw(self._now, layer, number)
        return True

    def _redraw(self, now: Snapshot, layer: int, number: int) -> None:
        """Fill the hole that lost points leave. Their rows are pending by now."""
        self._new_identity()  # so that no open handle commits a result for the old points
        key = jax.random.key(secrets.randbits(31))
        count = len(now.points[layer])
        points = intensity.replacement(key, now.layers[:layer], now.layers[layer], count)
        store = Store(self._store.root)
        staged = store.stage(
            Commit({}, {name: getattr(points, name) for name in MarkedPoints.FIELDS})
        )
        record = store.read_commit(number).fields
        data = seal(record | {"arrays": record["arrays"] | staged["arrays"]})
        for prefix in ("", SPARE):
            files.write_file(store.root, prefix + commit_name(number), data, replace=True)


def _zeros_like(array: np.ndarray | StoredArray) -> np.ndarray:
    return np.zeros(array.shape, array.dtype)


def _copies(array: StoredArray) -> tuple[StoredArray, StoredArray]:
    return array, dataclasses.replace(array, path=SPARE + array.path)


def _refill(array: StoredArray, values: np.ndarray) -> None:
    shutil.rmtree(f"{array.root}/{array.path}", ignore_errors=True)
    array.fill(values)


def _unreadable(array: StoredArray, rows: np.ndarray) -> np.ndarray:
    """Which of `rows` lie in a damaged chunk. Looks at chunks only inside a damaged file."""
    lost = np.zeros(len(rows), bool)
    for _, in_file in groups(rows // array.shard):
        if not _is_readable(array, rows[in_file]):
            for _, in_chunk in groups(rows[in_file] // array.chunk):
                lost[in_file[in_chunk]] = not _is_readable(array, rows[in_file[in_chunk]])
    return lost


def _is_readable(array: StoredArray, rows: np.ndarray) -> bool:
    out = np.empty((len(rows), *array.shape[1:]), array.dtype)
    try:
        array.copy_rows(np.sort(rows), out, np.arange(len(rows)))
    except Damaged:
        return False
    return True
