"""Repeating a worker's run in this process, where the two hold values that may differ."""

from collections.abc import Callable, Sequence

import jax
import numpy as np

from jswyft.errors import SimulatorError, warn
from jswyft.simulators.results import Results
from jswyft.simulators.worker import Outcome

_MOST_NAMED = 5


class Witness:
    """Checks the first good run and the first failed run that the workers of one pool doubt.

    Args:
        batched: whether a run has a first axis over points.
        vouched: whether the simulator has a version, so that a difference takes only a warning.
    """

    def __init__(self, batched: bool, vouched: bool) -> None:
        self._batched, self._vouched = batched, vouched
        self._seen: set[str] = set()
        self._refusal = ""

    def check(
        self, names: Sequence[str], index: np.ndarray, outcome: Outcome, run: Callable[[], Outcome]
    ) -> bool:
        """Refuse a worker's `outcome` if `run` gives another here. Returns whether it was called.

        Args:
            names: of the values that were not sent, and are not the same in the worker.
        """
        is_new = not self._refusal and outcome[0] not in self._seen
        if is_new:
            self._seen.add(outcome[0])
            self._compare(", ".join(names[:_MOST_NAMED]), index, outcome, run)
        if self._refusal:
            raise SimulatorError(self._refusal)
        return is_new

    def _compare(
        self, names: str, index: np.ndarray, there: Outcome, run: Callable[[], Outcome]
    ) -> None:
        if self._agree(index, here := run(), there):
            return
        cause = (
            f"{names} could not be sent to the workers, and may not be the same there. If the "
            "script sets it, set it in the module's own file, or give it to the model as an "
            "argument, with functools.partial."
        )
        if here[0] != "ok" or not self._agree(index, here, run()):
            warn(f"This process cannot repeat a worker's run to check it. {cause}")
        elif self._vouched:
            warn(f"A worker gave another output than this process, and its runs are kept. {cause}")
        else:
            self._refusal = (
                f"A worker gave another output than this process, so its runs were not stored. "
                f"{cause} If the workers are right, pass version= to the simulator."
            )

    def _agree(self, index: np.ndarray, first: Outcome, second: Outcome) -> bool:
        if "ok" not in (first[0], second[0]) or first[0] != second[0]:
            return "ok" not in (first[0], second[0])
        one, other = (Results.of(index, value, self._batched) for _, value in (first, second))
        if not np.array_equal(one.status, other.status):
            return False
        ours, theirs = jax.tree.leaves(one.output), jax.tree.leaves(other.output)
        return len(ours) == len(theirs) and all(map(_is_close, ours, theirs))


def _is_close(a: np.ndarray, b: np.ndarray) -> bool:
    """Within the rounding of another processor, or of another number of threads."""
    if a.shape != b.shape or a.dtype.kind in "biu" or not a.size:
        return np.array_equal(a, b)
    tolerance = 1e-9 if a.real.dtype == np.float64 else 1e-4
    a, b = a.astype(complex), b.astype(complex)
    return np.allclose(a, b, rtol=tolerance, atol=tolerance * np.median(np.abs(a)))
