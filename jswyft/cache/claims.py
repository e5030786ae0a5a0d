"""Which job runs which row, when several need the same ones from one folder.

Each job claims rows just before it runs them, in a table that is changed under a lock. It also
holds a lock on a file of its own, which the system frees when the job dies. Claims only save
runs: the first result of a row stands in any case, so a lost table or a broken lock harms nothing.

A job waits for a row that another runs, however long that takes. It takes the row if the other
ends, or gives no sign for 30 seconds. A job that may not write the table runs the row too.
"""

import base64
import contextlib
import os
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, Self

import numpy as np

from jswyft.cache.snapshot import PENDING, Snapshot
from jswyft.cache.store import Store, seal, unseal

TABLE = "claims"
PATIENCE = 30.0  # seconds after which a job that holds its lock, but gives no sign, is passed over
_BEAT = 2.0  # seconds between a job's signs of life
_FRESH = 0.25  # seconds for which a job relies on its last look, and that it claims ahead
_LOCK_WAIT = 5.0  # seconds, in case a job was suspended while it changed the table

Table = dict[str, dict[str, Any]]  # by job: its `rows`, and a `beat` that changes while it lives

_this_thread = threading.local()


class Claims:
    """One call's share in the runs of `rows`, which are open until any job has a new result."""

    def __init__(self, store: Store, now: Snapshot, rows: np.ndarray) -> None:
        self._store, self._now, self._rows, self._before = store, now, rows, now.results[rows]
        self._name = uuid.uuid4().hex
        self._open, self._mine, self._theirs = (np.full(len(rows), x) for x in (True, False, False))
        self._signs: dict[str, tuple[Any, float]] = {}  # each job's beat, and since when
        self._turn, self._head = np.zeros(0, int), 0  # places in `rows`, and how many are certain
        self._looked, self._ahead = 0.0, 1
        self._works = True
        # A call from within this thread's own model could wait for its caller for ever.
        self._callers: frozenset[str] = getattr(_this_thread, "jobs", frozenset())
        self._changing, self._left = threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        self._stack = contextlib.ExitStack()
        try:
            own = self._stack.enter_context(open(self._path(self._name), "wb"))
            self._works = _try_lock(own)
        except OSError:
            self._works = False
        _this_thread.jobs = self._callers | {self._name}
        self._heart = threading.Thread(target=self._beat, name="jswyft-claims", daemon=True)
        self._heart.start()
        return self

    def __exit__(self, *error: object) -> None:
        _this_thread.jobs = self._callers
        self._left.set()
        with self._stack:
            self._heart.join()
            with self._table():  # which now leaves this job out
                pass
        with contextlib.suppress(OSError):
            os.unlink(self._path(self._name))

    def turns(self, trial: Callable[[Snapshot, int], int]) -> Iterator[np.ndarray]:
        """Yield the rows that no job has claimed, or after a pause none, until none is open.

        Ask `claim` before running any of them.

        Args:
            trial: given the cache and a turn's length, how many first runs may fail before the
                model counts as broken; 0 if it is known to work. Those are claimed together.
        """
        pause = 0.01
        while True:
            with self._table() as table:
                self._mine[:] = False  # the last turn's results are committed by now
                self._pass_over_silent(table)
                self._look(table)
                free = np.flatnonzero(self._open & ~self._theirs)
                self._head = max(1, trial(self._now, len(free)))
                # A few failures must not condemn a model that another job is still trying.
                too_few = len(free) < min(self._head, self.remaining)
                self._turn = free[:0] if too_few else free
                self._mine[self._turn[: self._head]] = True
            if not self.remaining:
                return
            if not len(self._turn):
                time.sleep(pause := min(2 * pause, 2 * _FRESH))
            yield self._rows[self._turn]

    def claim(self, index: np.ndarray) -> bool:
        """Whether to run the points at `index` in this turn. If so, no other job will.

        Quick runs are claimed ever further ahead, so that the table is rarely changed.
        """
        places = self._turn[index]
        is_fresh = time.monotonic() - self._looked < _FRESH
        is_decided = self._mine[places] | self._theirs[places] | ~self._open[places]
        if not (is_fresh and is_decided.all()):
            self._ahead = max(len(index), 2 * self._ahead if is_fresh else self._ahead // 2)
            with self._table() as table:
                self._look(table)
                following = self._turn[index[0] :]
                free = following[self._open[following] & ~self._theirs[following]]
                self._mine[free[: self._ahead]] = True
        return bool(index[0] < self._head or (self._mine[places] & self._open[places]).all())

    @property
    def remaining(self) -> int:
        """How many rows were open at the last look."""
        return int(self._open.sum())

    def _look(self, table: Table) -> None:
        """Read the claims before the commits: a job drops a claim only after it has committed."""
        self._theirs = np.zeros(len(self._rows), bool)
        for name, entry in table.items():
            if name not in self._callers:
                self._theirs |= np.isin(self._rows, _decode(entry["rows"]))
        self._now = self._now.after(self._store.commits_following(self._now.count))
        results, before = self._now.results[self._rows], self._before
        same = (results["status"] == before["status"]) & (results["source"] == before["source"])
        self._open = same | (results["status"] == PENDING)
        self._looked = time.monotonic()

    def _pass_over_silent(self, table: Table) -> None:
        """Drop the claims of a job that is suspended or cut off. Only our own clock is trusted."""
        now = time.monotonic()
        for name, entry in list(table.items()):
            if name not in self._signs or self._signs[name][0] != entry["beat"]:
                self._signs[name] = entry["beat"], now
            elif now - self._signs[name][1] > PATIENCE:
                del table[name]

    def _beat(self) -> None:
        while not self._left.wait(_BEAT):
            with self._table():
                pass

    def _path(self, name: str = "") -> str:
        return f"{self._store.root}/{TABLE}" + (f".{name}" if name else "")

    @contextlib.contextmanager
    def _table(self) -> Iterator[Table]:
        """The claims of the other living jobs. This job's own are written when the block ends."""
        with self._changing, _locked(self._path() if self._works else None) as file:
            if file is None:
                self._works = False
                yield {}
                return
            held = unseal(file.read()) or {}  # a job may have died as it wrote
            table = {name: held[name] for name in held if name != self._name and self._lives(name)}
            yield table
            if not self._left.is_set():
                rows = self._rows[self._mine & self._open]
                table[self._name] = {"beat": uuid.uuid4().hex[:8], "rows": _encode(rows)}
            with contextlib.suppress(OSError):  # a full disk is the next commit's to report
                if not table:
                    os.unlink(self._path())
                    return
                file.seek(0)
                file.write(seal(table))
                file.truncate()

    def _lives(self, name: str) -> bool:
        """Whether a job still holds its lock. A dead one's file is removed."""
        if not name.isalnum():
            return False
        try:
            with open(self._path(name), "rb") as file:
                if not _try_lock(file, shared=True):
                    return True
            os.unlink(self._path(name))
        except OSError:
            pass
        return False


def _try_lock(file: IO[bytes], shared: bool = False) -> bool:
    """Lock until the file is closed, or return False if another holds the lock."""
    try:
        import fcntl
    except ImportError:
        raise OSError("This system has no advisory locks.") from None
    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _unlock(file: IO[bytes]) -> None:
    """Closing is not enough if another thread has forked meanwhile."""
    import fcntl

    with contextlib.suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_UN)


@contextlib.contextmanager
def _locked(path: str | None) -> Iterator[IO[bytes] | None]:
    """The file at `path`, created if it is missing and locked; None if that cannot be done."""
    file, deadline = None, time.monotonic() + _LOCK_WAIT
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            while path and file is None and time.monotonic() < deadline:
                handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
                opened = stack.enter_context(open(handle, "r+b", buffering=0))
                if _try_lock(opened) and _is_at(opened, path):
                    file = opened
                    stack.callback(_unlock, opened)
                else:
                    stack.close()
                    time.sleep(0.002)
        yield file


def _is_at(file: IO[bytes], path: str) -> bool:
    """False if the last job to leave has removed the file since it was opened."""
    try:
        return os.path.samestat(os.fstat(file.fileno()), os.stat(path))
    except FileNotFoundError:
        return False


def _encode(rows: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(np.packbits(np.bincount(rows)).tobytes(), 1)).decode()


def _decode(text: str) -> np.ndarray:
    bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8)
    return np.flatnonzero(np.unpackbits(bits))
