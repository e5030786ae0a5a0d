"""Models in any Python: in this process, in workers, or on an executor."""

import contextlib
import functools
import math
import numbers
import os
import random
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from jswyft.errors import InputError, SimulatorError, check_count
from jswyft.simulators import capture, pools, worker
from jswyft.simulators.adopt import Conditions
from jswyft.simulators.base import MAX_FAILURES, BaseSimulator, Collector, Theta
from jswyft.simulators.dispatch import Dispatch
from jswyft.simulators.functions import check_function
from jswyft.simulators.processes import Processes
from jswyft.simulators.results import Results, Status
from jswyft.simulators.witness import Witness


class PoolPlan(NamedTuple):
    """How to run the model as it is now.

    Attributes:
        identity: all that the workers depend on. While it stays equal, they are kept.
        open: starts the pool.
        job: what the workers run, for this process.
    """

    identity: Any
    open: Callable[[], pools.Pool]
    job: worker.Job


class PooledSimulator(BaseSimulator):
    """Runs a job point by point or batch by batch, on a pool that starts at the first run."""

    batched, batch_size = False, 1

    def _place(self, workers: int, executor: Any, timeout: float | None) -> None:
        check_count("workers", workers, least=0)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(
                "executor must be a concurrent.futures.Executor or a Dask Client, not a "
                f"{type(executor).__name__}. For a Dask cluster, pass Client(cluster)."
            )
        if timeout is not None and not (
            isinstance(timeout, numbers.Real) and 0 < timeout < math.inf
        ):
            raise InputError(
                f"timeout must be a positive number of seconds or None, not {timeout!r}."
            )
        self.workers, self.executor, self.timeout = int(workers), executor, timeout
        self._pool: pools.Pool | None = None
        self._plan: PoolPlan | None = None  # what the pool was opened for
        self._witness: Witness | None = None

    def _close(self) -> None:
        pool, self._pool, self._plan = self._pool, None, None
        if pool is not None:
            pool.close()

    def _open(self) -> pools.Pool:
        """The open pool, or a new one if its workers would run an outdated model."""
        plan = self._planned()
        if self._pool is None or self._plan is None or plan.identity != self._plan.identity:
            self._close()
            self._pool, self._plan = plan.open(), plan
            self._witness = Witness(self.batched, vouched=self.version is not None)
        return self._pool

    def _planned(self) -> PoolPlan:
        raise NotImplementedError

    def _borrow(self, job: worker.Job, timeout: float | None, *functions: Any) -> PoolPlan:
        conditions, options = Conditions.here(), (self.executor, self.workers, timeout)
        if timeout is None and isinstance(self.executor, futures.ThreadPoolExecutor):
            local = functools.partial(conditions.run, job)
            return PoolPlan(local, lambda: pools.Borrowed(local, *options), job)
        payload = capture.payload(job, conditions, *functions)
        kind = pools.Dask if pools.is_dask(self.executor) else pools.Borrowed
        return PoolPlan((payload, options), lambda: kind(payload, *options), job)

    def _run(self, keys: np.ndarray, theta: Theta, collector: Collector) -> None:
        arguments = functools.partial(self._arguments, keys, theta)

        def finish(index: np.ndarray, outcome: worker.Outcome) -> list[np.ndarray]:
            if outcome[0] == "doubted":
                names, outcome = outcome[1]
                assert self._plan is not None and self._witness is not None
                job = self._plan.job
                if self._witness.check(names, index, outcome, lambda: job(*arguments(index))):
                    self._plan = self._planned()  # what that run has changed here is no edit
            return self._finish(collector, index, outcome)

        dispatch = Dispatch(self._open(), arguments, finish, collector)
        try:
            dispatch.run(self._batches(len(keys), collector))
        except BaseException:
            self._close()  # runs may still be under way
            raise

    def _batches(self, n: int, collector: Collector) -> list[np.ndarray]:
        # A first batch of one shows the output's shape, so that a wrong observation costs one run.
        first = 1 if collector.structure is None else self.batch_size
        return np.split(np.arange(n), range(first, n, self.batch_size))

    def _arguments(self, keys: np.ndarray, theta: Theta, index: np.ndarray) -> tuple[Any, Theta]:
        rows = index if self.batched else index[0]
        return keys[rows], {name: values[rows].copy() for name, values in theta.items()}

    def _finish(
        self, collector: Collector, index: np.ndarray, outcome: worker.Outcome
    ) -> list[np.ndarray]:
        """Take an outcome. A batch that has none gives its halves, to find the points at fault."""
        kind, value = outcome
        if kind == "fatal":
            raise SimulatorError(value)
        if kind == "ok":
            collector(Results.of(index, value, self.batched))
        elif len(index) > 1:
            return np.array_split(index, 2)
        else:
            status = Status.FAILED if kind == "failed" else Status.MISSING
            collector(Results.failure(index, status, value))
        return []


class HostSimulator(PooledSimulator):
    """A model in any Python, such as NumPy or a wrapper of compiled code.

    Workers start once per analysis. They see no GPU, and share the cores among their BLAS threads
    unless you have set a count. One is replaced only after a crash, a timeout or an edit of the
    model, however much memory it takes. Workers and executors follow your `np.errstate`, and JAX's
    settings for precision, random numbers, promotion and debugging.

    NumPy's and Python's global generators are seeded for each run, and yours are left as they were.
    Threads share them, so runs that draw from them take turns: draw from `rng` to stay parallel.

    A worker imports your modules afresh: the model's own package, and all outside `site-packages`.
    It then gets the constants, dicts, class attributes and functions that the model can reach in
    them by name. It keeps its own:

    - globals that the model assigns, and those that are still None or empty, or have a setter and
      are unchanged, since an executor's initializer may have set them;
    - generators, open files, locks, memory maps, handles, and what derives from the process;
    - absolute paths, if the module is in another folder there;
    - whatever cannot be pickled or exceeds 64 MiB, and the settings of installed packages.

    These are compared after its first run, and an array that differs is an error. If anything else
    may differ, that run is repeated in your process, outside the budget. Another output is an error
    that names the value; with `version`, or if the run cannot be repeated, it is a warning.

    A run that is lost with its worker on an executor is begun three times at most, each alone in
    its process, and is then missing. Dask's scheduler keeps outputs of up to 1 MiB until they are
    fetched.

    Args:
        model: `model(rng, theta)`, with a NumPy `Generator` and a dict of float64 values. It
            returns an array or any pytree of arrays. Raising or a non-finite value fails the run.
        noise: `noise(key, theta, output)`, a cheap JAX function that is redrawn in training.
        workers: processes on this machine; 0 runs in this one. With `executor`, the most tasks in
            flight, in place of a few per thread.
        executor: a `concurrent.futures.Executor` or a Dask `Client`, which is left running.
        timeout: seconds after which a run is ended and counts as missing. The model then runs in
            another process, also with `workers=0`.
        batched: whether `theta` and the output have a first axis over up to `batch_size` points.
            A batch that fails is halved until the points at fault are found. The halves get other
            random numbers, so return NaN for a point that fails by chance.
        version: is stored in the cache and compared, in place of replaying one row.
        max_failures: stop if this many first runs all fail while the cache has no good row.
        allowed: `allowed(theta)` says for a dict of arrays (n, ...) which points may run. The prior
            is cut to those and renormalised, and the others cost no budget.

    Example:
        >>> simulator = js.HostSimulator(lambda rng, theta: rng.poisson(theta["rate"], size=5))
        >>> region = js.Region({"rate": js.Uniform(1, 10)})
        >>> js.draw(jax.random.key(0), None, simulator, region, 100)[1].output.shape[1:]
        (5,)
    """

    def __init__(
        self,
        model: Callable[..., Any],
        noise: Callable[..., Any] | None = None,
        workers: int = 0,
        executor: Any = None,
        timeout: float | None = None,
        batched: bool = False,
        *,
        batch_size: int = 256,
        version: str | int | None = None,
        max_failures: int = MAX_FAILURES,
        allowed: Callable[..., Any] | None = None,
    ) -> None:
        check_function("model", model, "rng", "theta")
        check_count("batch_size", batch_size)
        super().__init__(noise, version, max_failures, allowed)
        self._place(workers, executor, timeout)
        self.model, self.batched, self.replayable = model, bool(batched), not batched
        self.batch_size = int(batch_size) if batched else 1

    def _planned(self) -> PoolPlan:
        if self.executor is not None:
            return self._borrow(worker.Threadsafe(self.model), self.timeout, self.model)
        conditions, count = Conditions.here(), max(1, self.workers)
        job = functools.partial(worker.call, self.model)
        payload = capture.payload(job, conditions, self.model)
        setup = payload, count, self.timeout, conditions.environment()
        identity = setup, dict(os.environ), os.getcwd()
        return PoolPlan(identity, lambda: pools.Threads(Processes(*setup), count), job)

    def _run(self, keys: np.ndarray, theta: Theta, collector: Collector) -> None:
        with _global_generators_restored():
            if self.workers or self.executor is not None or self.timeout:
                super()._run(keys, theta, collector)
                return
            waiting = self._batches(len(keys), collector)[::-1]
            while waiting:
                index = waiting.pop()
                if not collector.claim(index):
                    continue
                outcome = worker.call(self.model, *self._arguments(keys, theta, index))
                waiting += self._finish(collector, index, outcome)[::-1]


@contextlib.contextmanager
def _global_generators_restored() -> Iterator[None]:
    numpys, pythons = np.random.get_state(legacy=False), random.getstate()
    try:
        yield
    finally:
        np.random.set_state(numpys)
        random.setstate(pythons)
