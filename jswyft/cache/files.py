"""Durable files and checksummed zarr3 arrays. The one module that imports tensorstore."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from io import FileIO
from typing import Any

import google_crc32c
import numpy as np

from jswyft.errors import CacheError

CHUNK_BYTES = 1 << 19  # one checksum, and the least that can be read
SHARD_BYTES = 1 << 24  # one file
_IN_FLIGHT = 4  # files read or written at once; bounds the memory that they take
_ZARR_FLOATS = {"float16", "float32", "float64", "complex64", "complex128"}
_CHECKED = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


class Damaged(CacheError):
    """A file of a cache is missing or fails its checksum."""


class Unwritable(CacheError):
    """A cache is read-only."""


def damaged(root: str, what: str) -> Damaged:
    """The error for damage to `what` in the cache at `root`."""
    return Damaged(
        f"The cache at {root} is damaged: {what}. js.repair({root!r}) keeps every good row and "
        "marks the others to be simulated again."
    )


@functools.cache
def _started() -> tuple[Any, Any, int]:
    import tensorstore

    return tensorstore, tensorstore.Context(), os.getpid()


def _tensorstore() -> tuple[Any, Any]:
    module, context, process = _started()
    if process != os.getpid():  # tensorstore would abort the process
        raise CacheError(
            "A forked child of a process that has written to a cache cannot write to one. "
            'Start the child with multiprocessing.get_context("spawn").'
        )
    return module, context


def _cause(error: Exception) -> str:
    return str(error).split(" [")[0]  # tensorstore appends its whole spec


@contextlib.contextmanager
def writing(root: str) -> Iterator[None]:
    """Turn a refusal of the file system into a `CacheError`."""
    try:
        yield
    except CacheError:
        raise
    except (OSError, ValueError, RuntimeError) as error:  # tensorstore raises any of them
        if "Failed to lock file" in str(error):
            raise CacheError(
                f"Cannot write to the cache at {root}, since its file system refuses locks "
                f"({_cause(error).rpartition(': ')[2]}). Put the cache on a local disk, or have "
                "the file system mounted with locks: `flock` for Lustre, a running lock daemon "
                "for NFS. What it holds is safe, and can be opened with read_only=True."
            ) from error
        signs = ("permission", "read-only", "not permitted")
        kind = Unwritable if any(sign in str(error).lower() for sign in signs) else CacheError
        raise kind(
            f"Cannot write to the cache at {root}: {_cause(error)}. What it holds is safe. Free "
            "some space, or copy the cache to a writable place, and run again."
        ) from error


def write_file(root: str, name: str, data: bytes, replace: bool = False) -> bool:
    """Write and sync a file atomically. Without `replace`, return False if it exists."""
    ts, context = _tensorstore()
    with writing(root):
        folder = ts.KvStore.open({"driver": "file", "path": root + "/"}, context=context).result()
        condition = {} if replace else {"if_equal": _absent()}
        return bool(folder.write(name, data, **condition).result().generation)


@functools.cache
def _absent() -> bytes:
    """The generation that tensorstore gives a key with no value."""
    ts, _ = _tensorstore()
    return ts.KvStore.open({"driver": "memory"}).result().read("x").result().stamp.generation


def _overlapped(futures: Iterable[Any]) -> None:
    """Wait for writes a few at a time, so that one is prepared while another is synced."""
    waiting: collections.deque[Any] = collections.deque()
    try:
        for future in futures:
            waiting.append(future)
            if len(waiting) >= _IN_FLIGHT:
                waiting.popleft().result()
        while waiting:
            waiting.popleft().result()
    finally:  # nothing may go on writing after an error
        for future in waiting:
            future.exception()


@dataclasses.dataclass(frozen=True)
class StoredArray:
    """An immutable zarr3 array, cut into chunks and shards along its first axis."""

    root: str
    path: str
    dtype: np.dtype
    shape: tuple[int, ...]
    chunk: int  # rows per chunk
    shard: int  # rows per file

    @classmethod
    def write(cls, root: str, path: str, source: Any) -> "StoredArray":
        """Write and sync `source`, of which only a few shards are in memory at a time."""
        rows, size = source.shape[0], source.dtype.itemsize * math.prod(source.shape[1:])
        chunk = _even_part(rows, CHUNK_BYTES // size)
        shard = chunk * _even_part(math.ceil(rows / chunk), SHARD_BYTES // (chunk * size))
        self = cls(root, path, source.dtype, tuple(source.shape), chunk, shard)
        self.fill(source)
        return self

    def fill(self, source: Any) -> None:
        """Write the array's files."""
        with writing(self.root):
            _overlapped(self._writes(source))

    def _writes(self, source: Any) -> Iterator[Any]:
        target = self._open()
        yield target.kvstore.write("zarr.json", self.metadata)
        for start in range(0, self.shape[0], self.shard):
            piece = self._as_stored(np.ascontiguousarray(source[start : start + self.shard]))
            part = target[start : start + len(piece)]
            yield part.write(piece, can_reference_source_data_indefinitely=True).commit

    @property
    def _is_native(self) -> bool:
        return self.dtype.kind in "biu" or self.dtype.name in _ZARR_FLOATS

    def _as_stored(self, array: np.ndarray) -> np.ndarray:
        """Types that zarr lacks, such as bfloat16, are bytes along one more axis."""
        return array if self._is_native else array[..., None].view(np.uint8)

    @property
    def _stored_shape(self) -> tuple[int, ...]:
        return self.shape if self._is_native else (*self.shape, self.dtype.itemsize)

    @property
    def _description(self) -> dict[str, Any]:
        rest = self._stored_shape[1:]
        inner = {"chunk_shape": [self.chunk, *rest], "codecs": _CHECKED, "index_codecs": _CHECKED}
        sharded = [{"name": "sharding_indexed", "configuration": inner}]
        fills: dict[str, Any] = {"b": False, "c": [0, 0]}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [self.shape[0], *rest],
            "data_type": self.dtype.name if self._is_native else "uint8",
            "fill_value": fills.get(self.dtype.kind, 0) if self._is_native else 0,
            "chunk_grid": {
                "name": "regular",
                "configuration": {"chunk_shape": [self.shard, *rest]},
            },
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "codecs": sharded if self.shard > self.chunk else _CHECKED,
        }

    @property
    def metadata(self) -> bytes:
        """The content of `zarr.json`."""
        return json.dumps(self._description).encode()

    def _open(self) -> Any:
        ts, context = _tensorstore()
        spec = {
            "driver": "zarr3",
            "kvstore": {"driver": "file", "path": f"{self.root}/{self.path}/"},
            "metadata": self._description,
            "fill_missing_data_reads": False,
            "store_data_equal_to_fill_value": True,
        }
        return ts.open(spec, open=True, assume_metadata=True, context=context).result()

    def copy_rows(self, rows: np.ndarray, out: np.ndarray, places: np.ndarray) -> None:
        """Set `out[places] = self[rows]` for ascending `rows`, reading each needed chunk once.

        The files are read directly: through tensorstore it takes four times as long.
        """

        def copy(run: tuple[int, slice]) -> None:
            shard, part = run
            name = f"{self.path}/c.{shard}" + ".0" * (len(self._stored_shape) - 1)
            with _reading(self.root, name) as file:
                self._copy_shard(file, rows[part] % self.shard, out, places[part])

        runs = list(_runs(rows // self.shard))
        with ThreadPoolExecutor(_IN_FLIGHT) as pool:  # it starts no thread until it is used
            list((pool.map if len(runs) > 1 else map)(copy, runs))

    def _copy_shard(
        self, file: FileIO, rows: np.ndarray, out: np.ndarray, places: np.ndarray
    ) -> None:
        buffer = np.empty((self.chunk, *self.shape[1:]), self.dtype)
        index = np.zeros((self.shard // self.chunk, 2), "<u8")  # each chunk's start and length
        if len(index) > 1:
            _read_checked(file, os.fstat(file.fileno()).st_size - index.nbytes - 4, index)
        in_order = out.dtype == self.dtype and _is_range(rows) and _is_range(places)
        for chunk, part in _runs(rows // self.chunk):
            if in_order and part.stop - part.start == self.chunk:
                first = places[part.start]
                _read_checked(file, int(index[chunk, 0]), out[first : first + self.chunk])
            else:
                _read_checked(file, int(index[chunk, 0]), buffer)
                out[places[part]] = buffer[rows[part] % self.chunk]

    def read(self) -> np.ndarray:
        """The whole array."""
        out, rows = np.empty(self.shape, self.dtype), np.arange(self.shape[0])
        self.copy_rows(rows, out, rows)
        return out


def _even_part(total: int, most: int) -> int:
    """The size of equal parts of at most `most`, so that the last needs little padding."""
    return math.ceil(total / math.ceil(total / max(1, most)))


def _runs(ascending: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each distinct value, with where it stands."""
    cuts = (np.flatnonzero(ascending[1:] != ascending[:-1]) + 1).tolist()
    for start, stop in itertools.pairwise([0, *cuts, len(ascending)] if len(ascending) else ()):
        yield int(ascending[start]), slice(start, stop)


def _is_range(index: np.ndarray) -> bool:
    return bool((index[1:] - index[:-1] == 1).all())


@contextlib.contextmanager
def _reading(root: str, name: str) -> Iterator[FileIO]:
    try:
        with FileIO(f"{root}/{name}") as file:
            yield file
    except (FileNotFoundError, NotADirectoryError, EOFError) as error:
        raise damaged(root, f"{name} is missing or fails its checksum") from error
    except OSError as error:  # the file may be sound, so a repair must not discard it
        raise CacheError(
            f"Cannot read the cache at {root}: {error}. Check the permissions and the file system."
        ) from error


def _read_checked(file: FileIO, start: int, target: np.ndarray) -> None:
    """Fill `target` with the bytes from `start`, which their crc32c must follow."""
    data = rest = target.reshape(-1).view(np.uint8)
    file.seek(max(start, 0))
    while len(rest) and (count := file.readinto(rest.data)):
        rest = rest[count:]
    if len(rest) or file.read(4) != google_crc32c.value(data).to_bytes(4, "little"):
        raise EOFError
