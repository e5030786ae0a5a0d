"""What all simulators share: their options, and the checks on their first results."""

import abc
import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jswyft import blas
from jswyft.errors import InputError, SimulatorError, check_count
from jswyft.outputs import Structure
from jswyft.simulators.delivery import Batcher
from jswyft.simulators.functions import check_function
from jswyft.simulators.noise import as_noise
from jswyft.simulators.pinned import Pinned, pin
from jswyft.simulators.results import Results

Theta = dict[str, np.ndarray]
MAX_FAILURES = 50


class Collector:
    """Checks results as they arrive, and holds failures back until one run has worked.

    A model with a typo fails everywhere, and those failures must not be stored as outcomes.

    Attributes:
        proven: whether the model is known to work somewhere.
        trial: how many of the first points may fail before it is given up.
        structure: that of the outputs, once it is known.
        claim: is asked just before a batch is run. False leaves it to another job.
    """

    def __init__(
        self,
        send: Callable[[Results], None],
        structure: Structure | None,
        proven: bool,
        trial: int,
        on_first: Callable[[Structure], Any] | None,
        claim: Callable[[np.ndarray], bool] | None = None,
    ) -> None:
        self.proven, self.trial, self.structure = proven, trial, structure
        self.claim = claim or (lambda index: True)
        self._send, self._on_first = send, on_first
        self._held: list[Results] = []
        self._formless: list[Results] = []
        self._failed = 0

    def __call__(self, results: Results) -> None:
        if self.structure is None and results.has_formless:  # a later run will show its columns
            self.proven = True
            self._formless.append(results)
            return
        self._take(results)
        if self.structure is not None:
            self.flush()

    def flush(self) -> None:
        """Send the empty catalogues that have waited for another to show the columns."""
        while self._formless:
            self._take(self._formless.pop(0))

    def _take(self, results: Results) -> None:
        results = results.like(self.structure)
        found, first = results.structure, self.structure is None
        if found is None and not self.proven:
            self._hold(results)
            return
        if found is not None:
            self.structure = (self.structure or found).labelled_as(found)
            if not self.structure.matches(found):
                raise SimulatorError(
                    f"The model returned {found}, but earlier outputs have {self.structure}. Every "
                    f"run must give the same shapes.{self.structure.advice(found)} If the model "
                    "has changed, use a new cache."
                )
        self.proven = True
        while self._held:
            self._send(self._held.pop(0))
        self._send(results)
        if first and found is not None and self._on_first is not None:
            self._on_first(found)

    def _hold(self, results: Results) -> None:
        self._held.append(results)
        self._failed += int((results.index < self.trial).sum())
        if self._failed >= self.trial:
            first = min(self._held, key=lambda part: part.index[0])
            raise SimulatorError(
                f"The first {self.trial} runs of the model all failed, so they were left pending "
                "and nothing was stored. Mend the model and run again. If it really fails this "
                f"often, raise the simulator's max_failures=. The first failure:\n\n"
                + first.reasons[0]
            )


class BaseSimulator(abc.ABC):
    """A model, which is run once per point, and its cheap noise, which is redrawn in training."""

    replayable = True  # whether a row's output depends on its key alone

    def __init__(
        self,
        noise: Callable[..., Any] | None,
        version: Any,
        max_failures: int,
        allowed: Callable[..., Any] | None = None,
    ) -> None:
        if allowed is not None:
            check_function("allowed", allowed, "theta")
        check_count("max_failures", max_failures)
        if not isinstance(version, str | int | float | None):
            raise InputError(f'version must be text or a number, such as "2.1", not {version!r}.')
        self._noise, self._blocks = as_noise(noise), 0
        self.version, self.max_failures, self.allowed = version, int(max_failures), allowed

    @property
    def noise(self) -> Pinned | None:
        """The noise as a static argument. After an edit of what it computes, it is a new one."""
        if not self._blocks:
            self._refresh()
        return self._noise

    @noise.setter
    def noise(self, noise: Callable[..., Any] | None) -> None:
        self._noise = as_noise(noise)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """A block in which workers, once started, are kept from one request to the next."""
        self._refresh()
        self._blocks += 1
        try:
            yield
        finally:
            self._blocks -= 1
            if not self._blocks:
                self._close()

    def _refresh(self) -> None:
        """Notice edits of the JAX functions. It costs a trace, so a block does it on entry only."""
        self._noise = self._noise and pin(self._noise, "noise")

    def _close(self) -> None:  # noqa: B027
        """End the workers, if there are any."""

    def output_structure(self, theta: Theta) -> Structure | None:
        """The structure of the output at a point like `theta`, if it is known without a run."""
        return None

    def check_resolution(self, theta: Theta) -> None:  # noqa: B027
        """Refuse a region, of which `theta` are draws, that the model's floats would blur."""

    def run(
        self,
        keys: np.ndarray,
        theta: Theta,
        deliver: Callable[[Results], None],
        *,
        structure: Structure | None = None,
        proven: bool = False,
        on_first: Callable[[Structure], Any] | None = None,
        claim: Callable[[np.ndarray], bool] | None = None,
    ) -> None:
        """Run the model at every point, and `deliver` the results within a second of each run.

        Args:
            keys: (n, 2) uint32, the data of each point's PRNG key.
            theta: the points, as arrays (n, ...) by name.
            deliver: is called from another thread, one call at a time.
            structure: that of earlier outputs, which the new ones must match.
            proven: whether the model is known to work somewhere.
            on_first: is shown the first output's structure if there was none, and may raise.
            claim: is shown the places of points that are about to run. False skips them.
        """
        if len(keys):
            with self.running(), blas.one_thread(False), Batcher(deliver) as batcher:
                trial = min(self.max_failures, len(keys))
                collector = Collector(batcher.add, structure, proven, trial, on_first, claim=claim)
                self._run(keys, theta, collector)
                collector.flush()

    @abc.abstractmethod
    def _run(self, keys: np.ndarray, theta: Theta, collector: Collector) -> None:
        """Pass the result of every point to `collector`, in any order."""
