"""Checks of an analysis's arguments, which come before any run, and the cache on an error."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

from jswyft.cache.cache import declared_structure
from jswyft.errors import InputError
from jswyft.estimation import precision
from jswyft.estimation.estimate import FEWEST_ROWS
from jswyft.estimation.noise_check import check_noise
from jswyft.inference.state import State
from jswyft.simulators import BaseSimulator


@contextlib.contextmanager
def cache_on_error(cache: Any) -> Iterator[None]:
    """Hand `cache` to whoever catches an error or Ctrl-C, so that no run is lost with it."""
    try:
        yield
    except BaseException as error:
        if getattr(error, "cache", None) is None:
            error.cache = cache  # type: ignore[attr-defined]
        raise


def check_state(state: State) -> None:
    """Refuse what is no state, as when two arguments are swapped."""
    if not isinstance(state, State):
        raise InputError(
            f"state must come from js.init or js.infer, and cannot be a {type(state).__name__}."
        )


def check_whole_rows(state: State, what: str) -> None:
    """Refuse what needs a whole data set from each run, if a run is a single trial."""
    if state.problem.trials:
        raise InputError(
            f"With trials=True a run is one trial, and {what} would need whole data sets. Call "
            "js.infer again on the same cache, or let the model return all trials at once."
        )


def check_epsilon(epsilon: float) -> None:
    """Refuse a cutoff that would keep everything or nothing."""
    if not (isinstance(epsilon, numbers.Real) and 0 < float(epsilon) < 1):
        raise InputError(f"epsilon must lie between 0 and 1, such as 1e-4, not {epsilon!r}.")


def check_round(state: State, simulator: BaseSimulator, expected: float = math.inf) -> None:
    """Refuse a round that could not succeed, before it costs a run."""
    check_state(state)
    if isinstance(expected, numbers.Real) and not float(expected) >= 2.5 * FEWEST_ROWS:
        raise InputError(
            f"expected={expected} is too few rows to train on. Ask for at least "
            f"{2.5 * FEWEST_ROWS:.0f}, and better a thousand."
        )
    columns = state.region.columns
    with cache_on_error(state.cache):
        state.cache.check(columns, simulator)
        precision.check_region(state.region, state.problem.fitted)
        output = state.cache.structure or declared_structure(simulator, columns)
        check_noise(state.problem, state.region, output, simulator.noise)
        if output:
            state.problem.validate(columns, output, simulator.noise)
