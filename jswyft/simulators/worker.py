"""What happens where a host model runs: seeding, and the outcome of each run.

This module is pickled by value, as are the few of jswyft that it imports. So a worker starts
without JAX, and the nodes of a cluster need only NumPy, cloudpickle and the model's own packages.
"""

import contextlib
import io
import multiprocessing
import pickle
import random
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from jswyft.simulators.blame import describe, ending_in, fault_behind, full_disk

# A kind, and the output or a reason. Besides "ok", "failed" and "missing", a run may be "unbegun",
# and is then sent again. "fatal" is a fault of the setup, and stops the analysis. "doubted" holds
# the names of values that may not be the analysis's, and the outcome itself.
Outcome = tuple[str, Any]
Job = Callable[[np.ndarray, dict[str, Any]], Outcome]

ATTEMPTS = 3  # of a run that is lost with the worker of an executor


def call(model: Callable[..., Any], keys: np.ndarray, theta: dict[str, Any]) -> Outcome:
    """Run `model` with generators that depend on `keys` alone, the global ones included."""
    seed_globals(keys)
    return call_unseeded(model, keys, theta)


def call_unseeded(model: Callable[..., Any], keys: np.ndarray, theta: dict[str, Any]) -> Outcome:
    """`call`, but the global generators are left alone."""
    return attempt(model, np.random.default_rng(np.random.SeedSequence(keys.ravel())), theta)


def seed_globals(keys: np.ndarray) -> None:
    """Seed the global generators of NumPy and Python."""
    # The first eight words seed the model's own generator.
    words = np.random.SeedSequence(keys.ravel()).generate_state(12)[8:]
    np.random.seed(words[:2])
    random.seed(int(words[2]) << 32 | int(words[3]))


def attempt(function: Callable[..., Any], *arguments: Any) -> Outcome:
    """The outcome of a call of the user's code."""
    try:
        return "ok", function(*arguments)
    except (Exception, SystemExit) as error:
        if fault := fault_behind(error) or full_disk():
            return "missing", ending_in(describe(error), fault)
        return "failed", describe(error)


def timed_out(timeout: float | None) -> Outcome:
    """The outcome of a run that was ended."""
    return "missing", f"The run took longer than timeout={timeout:g} seconds."


def lost(cause: str) -> Outcome:
    """The outcome of a run that is not tried again."""
    return "missing", f"The run was lost with its worker, {ATTEMPTS} times: {cause}"


def load(payload: bytes) -> Job:
    """The job in `payload`, or one that says why it cannot be loaded."""
    try:
        return pickle.loads(payload)  # type: ignore[no-any-return]
    except Exception as error:
        reason = (
            "A worker could not load the model. Install there the packages that it imports, and "
            f"the same version of Python.\n\n{describe(error)}"
        )
        return lambda keys, theta: ("fatal", reason)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """A JAX array travels as NumPy's, or it would take the receiver's precision."""
        if isinstance(value, getattr(sys.modules.get("jax"), "Array", ())):
            return np.asarray(value).__reduce__()
        return super().reducer_override(value)


def packed(outcome: Outcome) -> bytes:
    """`outcome`, pickled so that classes from a notebook travel too."""
    try:
        _Pickler(file := io.BytesIO()).dump(outcome)
        return file.getvalue()
    except Exception as error:
        return pickle.dumps(("fatal", f"The output cannot be pickled ({error}). Return arrays."))


def shared(name: str, new: Any) -> Any:
    """The one value of `name` in this process, which is `new` at first.

    A module that is pickled by value has other globals in every copy, so they will not do.
    """
    return vars(multiprocessing.current_process()).setdefault(f"jswyft_{name}", new)


class _Turns:
    """Lets the threads of a process run together, or one of them alone."""

    def __init__(self) -> None:
        self._changed, self._door = threading.Condition(), threading.Lock()
        self._inside, self._entries = 0, 0

    @contextlib.contextmanager
    def take(self, alone: bool, first: Callable[[], Any]) -> Iterator[Callable[[], bool]]:
        """Call `first` if no other thread is inside. Gives a test of whether none has been."""
        with contextlib.ExitStack() as door:
            door.enter_context(self._door)
            with self._changed:
                self._changed.wait_for(lambda: not (alone and self._inside))
                if empty := not self._inside:
                    first()
                self._inside, self._entries = self._inside + 1, self._entries + 1
                entry = self._entries
            if not alone:
                door.close()
            try:
                yield lambda: empty and self._entries == entry
            finally:
                with self._changed:
                    self._inside -= 1
                    self._changed.notify_all()


class Threadsafe:
    """The job of calling `model`, for threads that share the global generators.

    Runs overlap until one is seen to draw from those. It is then repeated alone, as are all
    that follow, so a row still depends on its key only.
    """

    def __init__(self, model: Callable[..., Any]) -> None:
        self._model, self._draws = model, False

    def __call__(self, keys: np.ndarray, theta: dict[str, Any]) -> Outcome:
        before: list[Any] = []

        def seed() -> None:
            seed_globals(keys)
            before.append(_global_states())

        alone = self._draws
        while True:
            with shared("generators", _Turns()).take(alone, seed) as undisturbed:
                start = before.pop() if before else _global_states()
                outcome = call_unseeded(self._model, keys, {k: v.copy() for k, v in theta.items()})
                drew = _global_states() != start
                if undisturbed():
                    self._draws |= drew
                    return outcome
                if not drew:
                    return outcome
            alone = True


def _global_states() -> tuple[bytes, Any]:
    return pickle.dumps(np.random.get_state(legacy=False)), random.getstate()


def turn(alone: bool) -> contextlib.AbstractContextManager[Any]:
    """A block for one task, in which no other of this process is under way if it is `alone`."""
    return shared("tasks", _Turns()).take(alone, lambda: None)  # type: ignore[no-any-return]


cloudpickle.register_pickle_by_value(sys.modules[__name__])
