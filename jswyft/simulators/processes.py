"""Worker processes on this machine."""

import contextlib
import math
import os
import queue
import threading
import time
from concurrent import futures
from typing import Any

import numpy as np

from jswyft.simulators import remote, worker
from jswyft.simulators.guard import Guard, end

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_DIED = "The worker died: a crash in compiled code, or out of memory."


class Processes:
    """A job that runs in worker processes, so that a crash or a timeout costs one run.

    loky starts each as a fresh interpreter, which does not run the user's script again. Its
    executor is not used, since that replaces a worker whose model has loaded a large table.
    Each of `count` threads may call this at once.
    """

    def __init__(
        self, payload: bytes, count: int, timeout: float | None, env: dict[str, str]
    ) -> None:
        import loky

        self._payload, self._timeout = payload, timeout
        threads = str(max(1, loky.cpu_count() // count))
        self._env = {name: os.environ.get(name, threads) for name in _THREAD_VARIABLES}
        self._env |= env | {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
        self._idle: queue.SimpleQueue[tuple[Any, Any]] = queue.SimpleQueue()
        self._alive: set[Any] = set()
        self._lock, self._stopped, self._guard = threading.Lock(), False, Guard()

    def __call__(self, keys: np.ndarray, theta: dict[str, Any]) -> bytes | worker.Outcome:
        try:
            (process, connection), fresh = self._idle.get_nowait(), False
        except queue.Empty:
            (process, connection), fresh = self._start(), True
        outcome: worker.Outcome = "unbegun", f"{_DIED} It was loading the model, or idle."
        try:
            if fresh:
                connection.send_bytes(self._payload)
            connection.send((keys, theta))
            _receive(process, connection, None)  # starting is no part of any run's time
            outcome = "missing", _DIED
            result = _receive(process, connection, self._timeout)
        except TimeoutError:
            outcome = worker.timed_out(self._timeout)
        except (EOFError, OSError):
            pass
        else:
            self._idle.put((process, connection))
            return result
        self._end(process)
        connection.close()
        # All idle workers may have died together, which is no sign that a new one would.
        return self(keys, theta) if outcome[0] == "unbegun" and not fresh else outcome

    def _start(self) -> tuple[Any, Any]:
        from loky.backend import get_context

        context = get_context("loky")
        with self._lock:
            if self._stopped:
                raise futures.CancelledError
            ours, theirs = context.Pipe()
            with theirs:
                process = context.Process(target=remote.serve, args=(theirs,), env=self._env)
                process.start()
            self._alive.add(process)
            self._guard.watch(process.pid)
        return process, ours

    def _end(self, process: Any) -> None:
        with self._lock:
            if process in self._alive:
                end(process.pid)
                process.join()
                self._guard.forget(process.pid)
                self._alive.remove(process)

    def stop(self) -> None:
        """End every worker, and whatever it started."""
        with self._lock:
            self._stopped, processes = True, list(self._alive)
        for process in processes:
            self._end(process)
        self._guard.close()
        with contextlib.suppress(queue.Empty):
            while True:
                self._idle.get_nowait()[1].close()


def _receive(process: Any, connection: Any, timeout: float | None) -> bytes:
    """The worker's next message. A child that compiled code forked can hide the pipe's end."""
    deadline = time.monotonic() + (timeout or math.inf)
    while not connection.poll(max(0, min(0.5, deadline - time.monotonic()))):
        if not process.is_alive() and not connection.poll():
            raise EOFError
        if time.monotonic() >= deadline:
            raise TimeoutError
    return bytes(connection.recv_bytes())
