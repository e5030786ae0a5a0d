"""Keeping a bounded number of runs in flight, and taking each result as it comes."""

import collections
import contextlib
import pickle
import queue
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any

import numpy as np

from jswyft.errors import SimulatorError
from jswyft.simulators.base import Intake
from jswyft.simulators.pools import Pool
from jswyft.simulators.worker import Outcome

_ATTEMPTS = 3  # of a run that is lost with its worker


def dispatch(
    pool: Pool,
    batches: Iterable[np.ndarray],
    arguments: Callable[[np.ndarray], tuple[np.ndarray, dict[str, Any]]],
    finish: Callable[[np.ndarray, Outcome], None],
    intake: Intake,
) -> None:
    """Run each of `batches` of points on `pool`, and `finish` it with its outcome."""
    waiting = collections.deque((index, 1) for index in batches)
    flying: dict[Any, tuple[np.ndarray, int]] = {}
    landed: queue.SimpleQueue[Any] = queue.SimpleQueue()
    started = 0
    try:
        while waiting or flying:
            width = pool.width()
            while waiting and len(flying) < width:
                index, attempt = waiting[0]
                # Quick failures must not burn the budget while a slow first run is under way.
                if (
                    not intake.proven
                    and attempt == 1
                    and index[0] >= intake.trial
                    and started >= width
                ):
                    break
                future = _submit(pool, *arguments(index))
                flying[future], started = waiting.popleft(), started + 1
                future.add_done_callback(landed.put)
            try:
                future = landed.get(timeout=1)
            except queue.Empty:  # look again at the width: a cluster may have grown
                continue
            index, attempt = flying.pop(future)
            outcome = _outcome(future)
            if outcome[0] == "lost" and attempt < _ATTEMPTS:
                waiting.appendleft((index, attempt + 1))
            else:
                finish(index, outcome)
    except BaseException:
        _salvage(flying, finish)
        raise


def _submit(pool: Pool, keys: np.ndarray, theta: dict[str, Any]) -> Any:
    try:
        return pool.submit(keys, theta)
    except Exception as error:
        raise SimulatorError(
            f"The executor takes no more tasks ({type(error).__name__}: {error}). Finished runs "
            "are kept: run again with a new executor, or with workers=, which survives crashes."
        ) from error


def _outcome(future: Any) -> Outcome:
    """The model's own errors come as outcomes, so an exception here is the executor's."""
    try:
        packed = future.result()
    except (Exception, futures.CancelledError) as error:
        return (
            "lost",
            f"The run was lost with its worker, {_ATTEMPTS} times: {type(error).__name__}",
        )
    return pickle.loads(packed) if isinstance(packed, bytes) else packed  # type: ignore[no-any-return]


def _salvage(flying: dict[Any, tuple[np.ndarray, int]], finish: Callable[..., None]) -> None:
    """After an error or Ctrl-C, keep what has finished and withdraw the rest."""
    for future, (index, _) in flying.items():
        with contextlib.suppress(Exception):  # the first error is the one to report
            if not future.done():
                future.cancel()
            elif (outcome := _outcome(future))[0] == "ok":
                finish(index, outcome)
