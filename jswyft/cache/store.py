"""A folder of numbered, create-only commit records and the segments that they make visible.

docs/cache-format.md describes every file.
"""

import base64
import contextlib
import dataclasses
import json
import math
import os
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator
from typing import Any, TypeGuard

import numpy as np

from jswyft.cache import files
from jswyft.cache.files import StoredArray
from jswyft.cache.malformed import check_entry, interpreting
from jswyft.errors import CacheError, InputError

FORMAT = 3
MARKER = "jswyft.json"
SPARE = "spare/"  # holds a second copy of all that no simulation can bring back
INLINE_BYTES = 4096  # smaller arrays live in their commit, so that small commits are cheap
_NOT_CONTENT = {MARKER + ".__lock", "lost+found", ".DS_Store", ".gitkeep"}


@dataclasses.dataclass(frozen=True)
class Commit:
    """One atomic change to a cache.

    Attributes:
        fields: JSON values.
        arrays: by name, those that describe rows. They are read when the cache is opened.
        outputs: one array per leaf. On disk they are read when a request needs them.
    """

    fields: dict[str, Any]
    arrays: dict[str, Any] = dataclasses.field(default_factory=dict)
    outputs: tuple[Any, ...] = ()


def commit_name(number: int) -> str:
    """The path of a commit's record inside the cache."""
    return f"commits/{number:012d}.json"


def seal(record: dict[str, Any]) -> bytes:
    """The record as JSON, wrapped with its checksum."""
    return _wrap(json.dumps(record, separators=(",", ":")).encode())


def _wrap(body: bytes) -> bytes:
    return b'{"crc32":"%08x","record":%s}\n' % (zlib.crc32(body), body)


def unseal(data: bytes | None) -> dict[str, Any] | None:
    """The inverse of `seal`; None if `data` is missing or damaged."""
    if not data or _wrap(data[29:-2]) != data:
        return None
    try:
        record = json.loads(data[29:-2])
    except (ValueError, RecursionError):
        return None
    return record if isinstance(record, dict) else None


def is_marker(record: dict[str, Any] | None) -> TypeGuard[dict[str, Any]]:
    """Whether `record` has a format, and an identity unless that format is a newer one."""
    if record is None or type(stated := record.get("jswyft_cache_format")) is not int:
        return False
    return stated > FORMAT or isinstance(record.get("id"), str)


def has_number(record: dict[str, Any] | None, number: int) -> TypeGuard[dict[str, Any]]:
    """Whether `record` is that of commit `number`."""
    return record is not None and type(record.get("number")) is int and record["number"] == number


def new_marker(identity: str | None = None) -> bytes:
    """The file that makes a folder a cache, by default with an identity of its own."""
    return seal({"jswyft_cache_format": FORMAT, "id": identity or uuid.uuid4().hex})


def resolve(path: Any) -> str:
    """The absolute path of a cache, so that a later change of directory does not move it."""
    if not isinstance(path, str | bytes | os.PathLike) or not (text := os.fsdecode(path)):
        raise InputError(f"A cache is None, the path of a folder or a js.Cache, not {path!r}.")
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+://|(gs|s3|https?):/", text):
        raise InputError(
            f"{text!r} is a URL. A cache is a folder on a local or shared file system: pass a path."
        )
    if re.search("[\0\ud800-\udfff]", text):
        raise InputError(f"The path {text!r} is not valid text. Choose another name.")
    root = os.path.realpath(os.path.expanduser(text))
    if os.sep == "/" and "\\" in root:  # tensorstore would take it for a separator
        raise InputError(f"The path {root!r} has a backslash. Choose a name without one.")
    return root


class Store:
    """The files of one cache. It keeps no state but the cache's identity."""

    def __init__(self, root: str, read_only: bool = False) -> None:
        self.root, self.read_only = root, read_only
        self._identity: str | None = None

    def create(self) -> None:
        """Make a missing or empty folder a cache. Of several processes that race, one wins."""
        if set(self._list("")) <= _NOT_CONTENT:
            self._put(MARKER, new_marker())

    def read_file(self, name: str) -> bytes | None:
        """The content of a file, or None if it is missing."""
        try:
            with open(f"{self.root}/{name}", "rb", buffering=0) as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise self._unreadable(error) from error

    def _list(self, folder: str) -> list[str]:
        try:
            return os.listdir(f"{self.root}/{folder}")
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            raise self._not_a_cache() from None
        except OSError as error:
            raise self._unreadable(error) from error

    def _unreadable(self, error: OSError) -> CacheError:
        return CacheError(f"Cannot read the cache at {self.root}: {error}. Check the path.")

    def _not_a_cache(self) -> CacheError:
        found = "is not a jswyft cache" if os.path.exists(self.root) else "does not exist"
        return CacheError(
            f"{self.root} {found}. Pass the path of a cache, or to make one, open a new or empty "
            "folder for writing."
        )

    def check_marker(self, name: str = MARKER) -> int:
        """The format. Refuses a folder that is no cache, newer, or no longer the one opened."""
        data = self.read_file(name)
        if data is None and self.read_file(SPARE + MARKER) is None and self.newest() == 0:
            raise self._not_a_cache()
        stated = re.search(rb'"jswyft_cache_format":\s*(\d+)', data or b"")
        if stated and int(stated[1]) > FORMAT:
            raise CacheError(
                f"The cache at {self.root} has format {int(stated[1])}, which is newer than "
                f"format {FORMAT} of this jswyft. Upgrade jswyft."
            )
        if not is_marker(marker := unseal(data)):
            raise files.damaged(self.root, f"{MARKER} is missing or fails its checksum")
        if self._identity not in (None, marker["id"]):
            raise CacheError(
                f"The cache at {self.root} was replaced after it was opened. Open it again."
            )
        self._identity = marker["id"]
        return marker["jswyft_cache_format"]

    def newest(self) -> int:
        """The highest number that a commit or its spare has; commits count from 1."""
        names = self._list(SPARE + "commits") + self._list("commits")
        numbers = (name[:12] for name in names if re.fullmatch(r"[0-9]{12}\.json", name))
        return int(max(numbers, default=0))

    def commits_after(self, count: int) -> Iterator[Commit]:
        """Read the commits that follow the first `count`."""
        self.check_marker()
        for number in range(count + 1, self.newest() + 1):
            yield self.read_commit(number)

    def commits_following(self, count: int) -> Iterator[Commit]:
        """Like `commits_after`, but blind to a gap, and as quick however many commits there are."""
        while self.has_commit(count := count + 1):
            yield self.read_commit(count)

    def has_commit(self, number: int) -> bool:
        """Whether commit `number` has been made."""
        return os.path.exists(f"{self.root}/{commit_name(number)}")

    def read_commit(self, number: int) -> Commit:
        """Read a commit that is known to have been made."""
        record = unseal(self.read_file(commit_name(number)))
        if not has_number(record, number):
            what = f"{commit_name(number)} is missing or fails its checksum"
            raise files.damaged(self.root, what)
        return self.decode(record)

    def decode(self, record: dict[str, Any]) -> Commit:
        """The commit of a record, with large arrays left on disk."""
        with interpreting(record.get("number")):
            arrays = {name: self._array(entry) for name, entry in record.get("arrays", {}).items()}
            return Commit(record, arrays, tuple(map(self._array, record.get("outputs", ()))))

    def _array(self, entry: dict[str, Any]) -> np.ndarray | StoredArray:
        check_entry(entry)
        dtype, shape = np.dtype(entry["dtype"]), tuple(entry["shape"])
        if "base64" in entry:
            return np.frombuffer(base64.b64decode(entry["base64"]), dtype).reshape(shape)
        return StoredArray(self.root, entry["path"], dtype, shape, entry["chunk"], entry["shard"])

    def require_writable(self) -> None:
        """Refuse if nothing can be written."""
        if self.read_only or not os.access(self.root, os.W_OK):
            raise files.Unwritable(
                f"The cache at {self.root} is read-only, and this call needs to add to it. Ask "
                "only for rows that it holds, or copy it and open the copy for writing."
            )

    def stage(self, commit: Commit) -> dict[str, Any]:
        """Write a commit's segment, which no reader sees yet, and return its record."""
        self.require_writable()
        if self.check_marker() < FORMAT:  # first, so that an older jswyft misreads nothing
            for name in (SPARE + MARKER, MARKER):
                files.write_file(self.root, name, new_marker(self._identity), replace=True)
        segment = f"segments/{uuid.uuid4().hex}"
        record = {**commit.fields, "segment": segment}
        try:
            record["arrays"] = {
                name: self._entry(f"{segment}/{name}", array, SPARE)
                for name, array in commit.arrays.items()
            }
            record["outputs"] = [
                self._entry(f"{segment}/output{i}", leaf) for i, leaf in enumerate(commit.outputs)
            ]
            self._sync_folders(segment)
        except BaseException:
            self.discard(record)
            raise
        return record

    def _entry(self, path: str, array: Any, spare: str = "") -> dict[str, Any]:
        entry = {"dtype": array.dtype.name, "shape": list(array.shape)}
        if array.dtype.itemsize * math.prod(array.shape) <= INLINE_BYTES:
            return entry | {"base64": base64.b64encode(array[:].tobytes()).decode()}
        stored = StoredArray.write(self.root, path, array)
        if spare:
            StoredArray.write(self.root, spare + path, array)
        return entry | {"path": path, "chunk": stored.chunk, "shard": stored.shard}

    def _sync_folders(self, segment: str) -> None:
        """tensorstore syncs a file and its folder, but not the new folders above them."""
        if os.path.isdir(f"{self.root}/{segment}"):
            for folder in (segment, "segments", SPARE + segment, SPARE + "segments", SPARE, ""):
                with contextlib.suppress(OSError):  # not every file system can
                    handle = os.open(f"{self.root}/{folder}", os.O_RDONLY)
                    try:
                        os.fsync(handle)
                    finally:
                        os.close(handle)

    def discard(self, record: dict[str, Any]) -> None:
        """Remove the segment of a record that was never published."""
        for prefix in ("", SPARE):
            shutil.rmtree(f"{self.root}/{prefix}{record['segment']}", ignore_errors=True)

    def publish(self, number: int, record: dict[str, Any]) -> bool:
        """Make a staged record commit `number`. Return False if another writer was first."""
        previous = commit_name(number - 1) if number > 1 else MARKER
        if not os.path.exists(f"{self.root}/{SPARE}{previous}"):  # its writer was interrupted
            files.write_file(self.root, SPARE + previous, self.read_file(previous) or b"")
        return self._put(commit_name(number), seal({"number": number, **record}))

    def _put(self, name: str, data: bytes) -> bool:
        if not files.write_file(self.root, name, data):
            return False
        with contextlib.suppress(CacheError):  # the commit stands; the next one adds its spare
            files.write_file(self.root, SPARE + name, data, replace=True)
        return True

    def size(self) -> int:
        """The bytes in all files."""
        total = 0
        for folder, _, names in os.walk(self.root):
            for name in names:
                with contextlib.suppress(OSError):  # a writer's lock file comes and goes
                    total += os.path.getsize(os.path.join(folder, name))
        return total
