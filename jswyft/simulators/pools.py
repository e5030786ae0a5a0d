"""Where the runs of a host model go: to worker processes, to threads, or to a user's executor.

A pool has a `width`, the runs that it should have in flight, and `submit`, which gives the future
of an outcome, or of its pickle.
"""

import functools
import os
import pickle
import queue
import threading
import time
from concurrent import futures
from typing import Any, Protocol

import cloudpickle
import numpy as np

from jswyft.errors import SimulatorError
from jswyft.simulators import worker

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_UNKNOWN_WIDTH = 256  # for an executor that does not tell its size


class Pool(Protocol):
    def width(self) -> int: ...

    def submit(self, keys: np.ndarray, theta: dict[str, Any]) -> Any: ...

    def close(self) -> None: ...


def _payload(job: worker.Job) -> bytes:
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        raise SimulatorError(
            f"The model cannot be sent to another process ({error}). Open files, locks and "
            "libraries inside the model, or put it in a module that workers can import."
        ) from error


class Threads:
    """Threads, for a job that only waits for a program. Closing calls the job's `stop`."""

    def __init__(self, job: Any, count: int) -> None:
        self._job, self._count = job, count
        self._threads = futures.ThreadPoolExecutor(count, "jswyft-run")

    def width(self) -> int:
        return self._count

    def submit(self, keys: np.ndarray, theta: dict[str, Any]) -> futures.Future[Any]:
        return self._threads.submit(self._job, keys, theta)

    def close(self) -> None:
        self._job.stop()
        self._threads.shutdown(cancel_futures=True)


class Processes:
    """A job that runs in worker processes, each the only one of its own loky executor.

    So a crash or a timeout costs one run. loky starts a fresh interpreter and never forks.
    Each of `count` threads may call this at once.
    """

    def __init__(self, job: worker.Job, count: int, timeout: float | None) -> None:
        import loky

        self._payload, self._timeout = _payload(job), timeout
        threads = str(max(1, loky.cpu_count() // count))
        self._env = {name: os.environ.get(name, threads) for name in _THREAD_VARIABLES}
        self._env |= {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._alive: dict[Any, int | None] = {}  # each executor's process
        self._lock, self._stopped = threading.Lock(), False

    def __call__(self, keys: np.ndarray, theta: dict[str, Any]) -> bytes | worker.Outcome:
        try:
            executor = self._idle.get_nowait()
        except queue.Empty:
            executor = self._start()
        try:
            result = executor.submit(worker.on_worker, keys, theta).result(self._timeout)
        except futures.TimeoutError:
            outcome = worker.timed_out(self._timeout)
        except futures.BrokenExecutor:
            outcome = "missing", "The worker died: a crash in compiled code, or out of memory."
        else:
            self._idle.put(executor)
            return bytes(result)
        self._end(executor)
        return outcome

    def _start(self) -> Any:
        import loky

        with self._lock:
            if self._stopped:
                raise futures.CancelledError
            executor = loky.ProcessPoolExecutor(1, env=self._env)
            self._alive[executor] = None
            started = executor.submit(worker.install, self._payload)
        process = started.result()  # starting is no part of any run's time
        with self._lock:
            if executor in self._alive:
                self._alive[executor] = process
        return executor

    def _end(self, executor: Any) -> None:
        with self._lock:
            if executor not in self._alive:
                return
            process = self._alive.pop(executor)
        if process is not None:
            worker.end_group(process)
        executor.shutdown(kill_workers=True)

    def stop(self) -> None:
        """End every worker, and whatever it started."""
        with self._lock:
            self._stopped, executors = True, list(self._alive)
        for executor in executors:
            self._end(executor)


class Borrowed:
    """A user's `concurrent.futures.Executor`, which is left running."""

    def __init__(self, job: worker.Job, executor: Any, count: int, timeout: float | None) -> None:
        self._executor, self._count = executor, count
        if timeout is None and isinstance(executor, futures.ThreadPoolExecutor):
            self._task = functools.partial(worker.packed, job)
        else:
            self._task = _Parcel(worker.on_executor, _payload(job), timeout)

    def width(self) -> int:
        return self._count or 2 * getattr(self._executor, "_max_workers", _UNKNOWN_WIDTH // 2)

    def submit(self, keys: np.ndarray, theta: dict[str, Any]) -> Any:
        return self._executor.submit(self._task, keys, theta)

    def close(self) -> None:
        pass


class _Parcel(functools.partial[bytes]):
    """A partial function that plain pickle sends by value too."""

    def __reduce__(self) -> Any:
        return pickle.loads, (cloudpickle.dumps(functools.partial(self.func, *self.args)),)


class Dask:
    """A Dask `Client`. It is left running, and may gain and lose workers at any time."""

    def __init__(self, job: worker.Job, client: Any, count: int, timeout: float | None) -> None:
        self._client, self._count, self._timeout = client, count, timeout
        # As a task, unlike scattered data, the model reaches the scheduler once and outlives any
        # worker. Tasks are never pure: two with the same arguments are still two runs.
        self._payload = client.submit(bytes, _payload(job), pure=False)
        self._threads, self._asked = 0, -np.inf

    def width(self) -> int:
        if not self._count and time.monotonic() - self._asked > 1:
            self._threads, self._asked = sum(self._client.nthreads().values()), time.monotonic()
        # More than the threads, so that none waits and an adaptive cluster sees cause to grow.
        return self._count or 3 * self._threads + 4

    def submit(self, keys: np.ndarray, theta: dict[str, Any]) -> Any:
        return self._client.submit(
            worker.on_executor, self._payload, self._timeout, keys, theta, pure=False
        )

    def close(self) -> None:
        self._payload.release()


def is_dask(executor: Any) -> bool:
    """Whether `executor` is a Dask `Client`, without importing Dask."""
    return hasattr(executor, "nthreads") and hasattr(executor, "scatter")
