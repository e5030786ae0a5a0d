"""The progress display: a bar in terminals and notebooks, and a few lines in a log file."""

import contextlib
import sys
import threading
import time
from typing import Any, Protocol, Self

from tqdm import tqdm

from jswyft.errors import InputError

_FIRST_LOG_LINE = 60.0  # seconds into a phase; each further line waits twice as long
_FORMAT = "{desc} {percentage:3.0f}%|{bar:20}| {n:,}/{total:,}{postfix} [{remaining} left]"


class TrainingMonitor(Protocol):
    """As much of a display as a training needs."""

    def training(self, step: int, steps: int) -> None: ...


class Progress:
    """Shows one phase at a time, and keeps one line for each that is reported."""

    def __init__(self, enabled: bool = True) -> None:
        if enabled not in (None, True, False):
            raise InputError(f"`progress` must be True or False, not {enabled!r}.")
        notebook = type(sys.stdout).__module__.startswith(("ipykernel", "google.colab"))
        self._enabled, self._stream = bool(enabled), sys.stdout if notebook else sys.stderr
        self._live = notebook or getattr(self._stream, "isatty", bool)()
        self._title, self._phase = "draw", ""
        self._bar: Any = None
        self._total = self._reused = self._done = self._failed = 0
        self._started = self._wait = 0.0
        self._thread = threading.get_ident()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._end()

    def stage(self, title: str) -> None:
        """Name the phases that follow, as in "round 2"."""
        self._end()
        self._title = title

    def simulating(self, total: int, reused: int) -> None:
        """Begin a request of `total` rows, of which the cache has `reused`."""
        self._reused, self._done, self._failed = reused, 0, 0
        self._begin("simulating", total - reused)
        self.advance(0, 0)

    def advance(self, done: int, failed: int) -> None:
        """Count `done` more runs, of which `failed` gave no output."""
        self._done, self._failed = self._done + done, self._failed + failed
        self._show(self._done, f"{self._reused:,} reused, {self._failed:,} failed")

    def training(self, step: int, steps: int) -> None:
        """Show that `step` of at most `steps` are done. Step 0 begins a training."""
        if threading.get_ident() != self._thread:  # one bar: trainings beside it are not shown
            return
        if step == 0:
            self._begin("training", steps)
        self._show(step, "")

    def report(self, line: str) -> None:
        """End the phase, and leave `line` in its place."""
        self._end()
        if self._enabled:
            print(line, file=self._stream, flush=True)

    def _begin(self, phase: str, total: int) -> None:
        self._end()
        self._phase, self._total = f"{self._title}: {phase}", total
        self._started, self._wait = time.monotonic(), _FIRST_LOG_LINE
        if self._enabled and self._live and total:
            self._bar = tqdm(
                desc=self._phase, total=total, file=self._stream, leave=False, bar_format=_FORMAT
            )

    def _show(self, count: int, note: str) -> None:
        elapsed = time.monotonic() - self._started
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count - self._bar.n)
        elif self._enabled and self._total and elapsed >= self._wait:
            self._wait = 2 * elapsed
            line = tqdm.format_meter(
                count, self._total, elapsed, prefix=self._phase, ascii=True, bar_format=_FORMAT,
                postfix=note,
            )  # fmt: skip
            print(line, file=self._stream, flush=True)

    def _end(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def as_display(progress: Progress | bool | None) -> contextlib.AbstractContextManager[Progress]:
    """A caller's display, which stays open, or a new one that is shown if `progress` is true."""
    if isinstance(progress, Progress):
        return contextlib.nullcontext(progress)
    return Progress(progress)  # type: ignore[arg-type]
