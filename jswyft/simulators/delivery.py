"""Handing results over while the model goes on running."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import jax

from jswyft.simulators.results import Results

_INTERVAL = 0.25  # seconds that a result may wait for others
_MOST_BYTES = 1 << 26  # of results that wait, after which the model has to wait instead


class Batcher:
    """Delivers results in batches from a thread, so that a run that hangs holds back no other.

    Leaving the block delivers the rest, also after an error or Ctrl-C. No delivery runs in the
    main thread, where Ctrl-C could cut it short.
    """

    def __init__(self, deliver: Callable[[Results], None]) -> None:
        self._deliver = deliver
        self._waiting: list[Results] = []
        self._bytes, self._last_added = 0, time.monotonic()
        self._changed = threading.Condition()
        self._urgent = self._closed = self._busy = False

    def __enter__(self) -> Self:
        self._thread = ThreadPoolExecutor(1, "jswyft-batcher")
        self._work = self._thread.submit(self._serve)
        self._work.add_done_callback(lambda _: self._notify())
        return self

    def __exit__(self, *error: object) -> None:
        self._closed = True
        self._notify()
        self._thread.shutdown()
        self._work.result()

    def add(self, results: Results) -> None:
        """Queue `results`, and raise the error of any earlier delivery."""
        now = time.monotonic()
        with self._changed:
            self._waiting.append(results)
            self._bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(results.output))
            # A slow model may hold Python's lock throughout its next run, and starve the thread.
            if self._bytes > _MOST_BYTES or now - self._last_added > _INTERVAL:
                self._urgent = True
                self._changed.notify_all()
                self._changed.wait_for(
                    lambda: self._work.done() or not (self._urgent or self._busy)
                )
        self._last_added = time.monotonic()
        if self._work.done():
            self._work.result()

    def _notify(self) -> None:
        with self._changed:
            self._changed.notify_all()

    def _serve(self) -> None:
        last = False
        while not last:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._urgent or self._closed, _INTERVAL)
                parts, last = self._waiting, self._closed
                self._waiting, self._bytes, self._urgent, self._busy = [], 0, False, True
            if parts:
                self._deliver(Results.join(parts))
