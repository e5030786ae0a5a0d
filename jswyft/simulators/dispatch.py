"""Keeping a bounded number of runs in flight, and taking each result as it comes."""

import collections
import contextlib
import heapq
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from jswyft.errors import SimulatorError
from jswyft.simulators.base import Collector
from jswyft.simulators.pools import Pool
from jswyft.simulators.worker import ATTEMPTS, Outcome, lost

Arguments = Callable[[np.ndarray], tuple[np.ndarray, dict[str, Any]]]
Finish = Callable[[np.ndarray, Outcome], list[np.ndarray]]  # gives the batches to run instead

_MOST_REFUSALS = ATTEMPTS + 1  # of one run while no other ends, after which the pool is given up


class Dispatch:
    """Runs batches of points on `pool`, lowest first, and gives each outcome to `finish`."""

    def __init__(
        self, pool: Pool, arguments: Arguments, finish: Finish, collector: Collector
    ) -> None:
        self._pool, self._arguments, self._finish, self._intake = pool, arguments, finish, collector
        self._waiting: list[tuple[int, int, np.ndarray]] = []  # a heap of first point and attempt
        self._flying: dict[Any, tuple[int, int, np.ndarray]] = {}
        self._landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._refusals: collections.Counter[int] = collections.Counter()
        self._name, self._started = uuid.uuid4().hex[:12], 0

    def run(self, batches: Iterable[np.ndarray]) -> None:
        """Return when every point has its outcome."""
        self._add(batches)
        try:
            while self._waiting or self._flying:
                self._fill()
                if self._waiting or self._flying:
                    self._take_one()
        except BaseException:
            self._salvage()
            raise

    def _add(self, batches: Iterable[np.ndarray], attempt: int = 1) -> None:
        for index in batches:
            heapq.heappush(self._waiting, (int(index[0]), attempt, index))

    def _fill(self) -> None:
        with self._giving_up():
            width = self._pool.width()
        while self._waiting and len(self._flying) < width:
            first, _, index = self._waiting[0]
            # Quick failures must not burn the budget while a slow first run is under way.
            if not self._intake.proven and first >= self._intake.trial and self._started >= width:
                break
            if not self._intake.claim(index):
                heapq.heappop(self._waiting)
                continue
            # An executor that is shutting down still finishes the runs that it has.
            with self._giving_up(drain=True):
                run = f"{self._name}-{first}-{len(index)}"
                future = self._pool.submit(run, *self._arguments(index))
                self._flying[future] = heapq.heappop(self._waiting)
                future.add_done_callback(self._landed.put)
            self._started += 1

    @contextlib.contextmanager
    def _giving_up(self, drain: bool = False) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            while drain and any(getattr(future, "running", bool)() for future in self._flying):
                time.sleep(0.05)
            raise SimulatorError(
                f"The executor takes no more tasks ({type(error).__name__}: {error}). Finished "
                "runs are kept and the others stay pending: run again with a new executor, or "
                "with workers=, which survives crashes."
            ) from error

    def _take_one(self) -> None:
        try:
            future = self._landed.get(timeout=1)
        except queue.Empty:  # look again at the width: a cluster may have grown or closed
            return
        first, attempt, index = self._flying.pop(future)
        kind, value = self._pool.outcome(future)
        if kind == "unbegun":
            self._refusals[first] += 1
            if self._refusals[first] >= _MOST_REFUSALS:
                raise SimulatorError(
                    f"No worker began a run that was sent {_MOST_REFUSALS} times, so it stays "
                    "pending. Finished runs are kept. Check that the workers can import the "
                    f"model and have the memory for it, and run again. The last cause: {value}"
                )
            self._add([index], attempt)
        elif kind == "lost" and attempt < ATTEMPTS:
            self._add([index], attempt + 1)
        else:
            self._refusals.clear()
            self._add(self._finish(index, lost(value) if kind == "lost" else (kind, value)))

    def _salvage(self) -> None:
        """After an error or Ctrl-C, keep what has finished and withdraw the rest."""
        for future, (_, _, index) in self._flying.items():
            with contextlib.suppress(Exception):  # the first error is the one to report
                if not future.done():
                    future.cancel()
                elif (outcome := self._pool.outcome(future))[0] in ("ok", "doubted"):
                    self._finish(index, outcome)
