"""Models that the user runs elsewhere: on a batch queue, in a laboratory, or by hand."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError, SimulatorError, check_count
from jswyft.outputs import Structure, as_labelled
from jswyft.simulators.base import MAX_FAILURES, BaseSimulator, Collector, Theta


class ExternalSimulator(BaseSimulator):
    """A model that jswyft never runs. `js.ask` gives its points, and `js.tell` takes the outputs.

    Any other call that needs a run records its points in the cache as asked for, and raises
    `js.PendingRuns`. Tell their outputs, and call it again.

    Args:
        noise: `noise(key, theta, output)`, a cheap JAX function that is redrawn in training.
        workers: how many runs you can make at once, which is the most points in a batch. With 0,
            a batch is a whole round.
        version: is stored in the cache and compared. Nothing else can reveal a changed model.
        allowed: `allowed(theta)` says for a dict of arrays (n, ...) which points may run. The prior
            is cut to those and renormalised, and the others are never asked for.
        output: an example of one output, if that has another form than the observation.

    Example:
        >>> simulator = js.ExternalSimulator(workers=50)
        >>> prior = {"a": js.Uniform(0, 1)}
        >>> js.ask(jax.random.key(0), simulator, prior, 0.3, budget=1000, cache=js.Cache())
        AskedPoints(50 points of a)
    """

    replayable = False

    def __init__(
        self,
        noise: Callable[..., Any] | None = None,
        workers: int = 0,
        *,
        version: str | int | None = None,
        allowed: Callable[..., Any] | None = None,
        output: Any = None,
    ) -> None:
        check_count("workers", workers, least=0)
        super().__init__(noise, version, MAX_FAILURES, allowed)
        self.workers, self._output = int(workers), None
        if output is not None:
            example = as_labelled(output, fill=0)
            if not jax.tree.leaves(example):
                raise InputError(f"`output` must be an example of one output, not {output!r}.")
            self._output = Structure.of(example)

    def output_structure(self, theta: Theta) -> Structure | None:
        return self._output

    def _run(self, keys: np.ndarray, theta: Theta, collector: Collector) -> None:
        raise SimulatorError(
            "A js.ExternalSimulator runs nothing. Get its points from js.ask, and pass their "
            "outputs to js.tell."
        )
