"""Where the runs of a host model go: to threads of jswyft, or to a user's executor or cluster."""

import contextlib
import functools
import pickle
import time
import uuid
from collections.abc import Callable
from concurrent import futures
from typing import Any

import cloudpickle
import numpy as np

from jswyft.simulators import remote, worker

_UNKNOWN_WIDTH = 256  # for an executor that does not tell its size


class Pool:
    """Takes runs, and gives the futures of their outcomes or of the pickles of those."""

    def width(self) -> int:
        """The runs that it should have in flight. Raises if it can take none ever again."""
        raise NotImplementedError

    def submit(self, run: str, keys: np.ndarray, theta: dict[str, Any]) -> Any:
        """`run` is a name that all attempts at one run share."""
        raise NotImplementedError

    def outcome(self, future: Any) -> worker.Outcome:
        """That of a future which is done. The model's own errors are no exceptions here."""
        try:
            packed = future.result()
        except (Exception, futures.CancelledError) as error:
            return self._judge(error), f"{type(error).__name__}: {error}"
        return pickle.loads(packed) if isinstance(packed, bytes) else packed  # type: ignore[no-any-return]

    def _judge(self, error: BaseException) -> str:
        """Whether the run was "lost" in mid-course, or is "unbegun"."""
        return "unbegun"

    def close(self) -> None:
        pass


class Threads(Pool):
    """Threads, for a job that only waits for a process. Closing calls the job's `stop`."""

    def __init__(self, job: Any, count: int) -> None:
        self._job, self._count = job, count
        self._threads = futures.ThreadPoolExecutor(count, "jswyft-run")

    def width(self) -> int:
        return self._count

    def submit(self, run: str, keys: np.ndarray, theta: dict[str, Any]) -> futures.Future[Any]:
        return self._threads.submit(self._job, keys, theta)

    def close(self) -> None:
        self._job.stop()
        self._threads.shutdown(cancel_futures=True)


class Borrowed(Pool):
    """A user's `concurrent.futures.Executor`, which is left running.

    `job` is a payload, or the job itself for threads of this process.
    """

    def __init__(
        self, job: worker.Job | bytes, executor: Any, count: int, timeout: float | None
    ) -> None:
        self._job, self._executor, self._count = job, executor, count
        self._task = _Parcel(remote.on_executor)
        self._shared = uuid.uuid4().hex, job, timeout

    def width(self) -> int:
        return self._count or 2 * size_of(self._executor) or _UNKNOWN_WIDTH

    def submit(self, run: str, keys: np.ndarray, theta: dict[str, Any]) -> Any:
        if callable(job := self._job):
            return self._executor.submit(lambda: worker.packed(job(keys, theta)))
        return self._executor.submit(self._task, *self._shared, pickle.dumps((keys, theta)))

    def _judge(self, error: BaseException) -> str:
        undelivered = futures.CancelledError | ImportError | pickle.PickleError
        return "unbegun" if isinstance(error, undelivered) else "lost"


class _Parcel(functools.partial[bytes]):
    """A function that plain pickle sends by value too, so that its receiver needs no jswyft."""

    @functools.cached_property
    def _pickle(self) -> bytes:
        # As bytes within, so that a scheduler does not take the code apart for every task.
        task = functools.partial(remote.call_pickled, cloudpickle.dumps(self.func))
        return bytes(cloudpickle.dumps(task))

    def __reduce__(self) -> Any:
        return pickle.loads, (self._pickle,)


class Dask(Pool):
    """A Dask `Client`. It is left running, and may gain and lose workers or restart at any time.

    Its tasks count their own attempts, so whatever error Dask reports, the run is sent again.
    """

    def __init__(self, payload: bytes, client: Any, count: int, timeout: float | None) -> None:
        self._payload, self._client, self._count, self._timeout = payload, client, count, timeout
        self._name = f"jswyft-{uuid.uuid4().hex}"
        self._task = _Parcel(remote.on_dask)
        self._sent: Any = None
        self._runs: dict[str, str] = {}  # by task
        self._threads, self._asked = 0, -np.inf

    def _is_closed(self) -> bool:
        cluster = getattr(getattr(self._client.cluster, "status", None), "name", None)
        return bool({self._client.status, cluster} & {"closing", "closed"})

    def width(self) -> int:
        if self._is_closed():
            raise ConnectionError("the Dask client or its cluster is closed")
        if self._client.status != "running":  # it looks for its scheduler, and closes if in vain
            return 0
        if not self._count and time.monotonic() - self._asked > 1:
            self._threads, self._asked = size_of(self._client) or self._threads, time.monotonic()
        # More than the threads, so that none waits and an adaptive cluster sees cause to grow.
        return self._count or 3 * self._threads + 4

    def submit(self, run: str, keys: np.ndarray, theta: dict[str, Any]) -> Any:
        # As a task, unlike scattered data, the model reaches the scheduler once and outlives any
        # worker. Only a restart takes it away.
        if self._sent is None or self._sent.status in ("cancelled", "error"):
            self._sent = self._submit("model", bytes, self._payload)
        arguments = self._name, self._sent, self._timeout, pickle.dumps((keys, theta))
        try:
            future = self._submit("run", self._task, [self._name, run], *arguments)
        except futures.CancelledError as error:  # a restart came in between
            future, self._sent = futures.Future(), None
            future.set_exception(error)
            return future
        self._runs[future.key] = run
        return future

    def _submit(self, kind: str, task: Callable[..., Any], *arguments: Any) -> Any:
        return self._client.submit(task, *arguments, key=f"jswyft-{kind}-{uuid.uuid4().hex}")

    def outcome(self, future: Any) -> worker.Outcome:
        if self._is_closed():
            return "unbegun", "The Dask client or its cluster is closed."
        if (run := self._runs.pop(getattr(future, "key", ""), None)) is None:
            return super().outcome(future)
        outcome = self._recorded(run) or super().outcome(future)
        future.release()
        if outcome[0] != "unbegun":
            self._note([self._name, run], remote.TAKEN)
        return outcome

    def _recorded(self, run: str) -> worker.Outcome | None:
        """The outcome that the scheduler has. Asking a worker that has just died takes long."""
        with contextlib.suppress(OSError, RuntimeError):
            if self._client.status == "running":
                held = self._client.get_metadata([self._name, run], None)
                return pickle.loads(held) if isinstance(held, bytes) else None
        return None

    def _note(self, record: list[str], value: Any) -> None:
        """Write to the scheduler's records without waiting."""

        async def write() -> None:
            with contextlib.suppress(Exception):  # they are gone with the scheduler
                await self._client.scheduler.set_metadata(keys=record, value=value)

        if self._client.status == "running":
            self._client.loop.add_callback(write)

    def close(self) -> None:
        self._note([self._name], {})
        if self._sent is not None and not self._is_closed():
            self._sent.release()


def is_dask(executor: Any) -> bool:
    """Whether `executor` is a Dask `Client`, without importing Dask."""
    return hasattr(executor, "nthreads") and hasattr(executor, "scatter")


def size_of(executor: Any) -> int:
    """The tasks that `executor` runs at once; 0 if it does not tell."""
    if is_dask(executor):
        with contextlib.suppress(OSError, RuntimeError):  # its scheduler may have gone
            return sum(executor.nthreads().values()) if executor.status == "running" else 0
        return 0
    sizes = (getattr(executor, name, None) for name in ("_max_workers", "max_workers"))
    return next((size for size in sizes if isinstance(size, int)), 0)
