"""Independent work on several cores.

XLA gains little from a second core within one small training step, and nothing while it compiles.
Two such jobs in threads gain nearly all of it. Each job has its own random numbers, so a result
never depends on which runs first, or on whether threads are used at all.

Under one of JAX's context managers, and on an accelerator, the jobs run one after another.
"""

import contextlib
import contextvars
import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any, TypeVar

import jax

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST = 4  # threads that share one list of items, each with its memory
_abandoned = contextvars.ContextVar[tuple[threading.Event, ...]]("abandoned", default=())


@contextlib.contextmanager
def submit(job: Callable[..., Result], *arguments: Any) -> Iterator[Callable[[], Result]]:
    """Run `job` while the block does. The block gets a call that waits for the result.

    A job that is not finished when the block ends, as after Ctrl-C, stops at its next `checkpoint`.
    JAX's context managers do not reach another thread, so under one the job runs in that call.
    """
    here, settings = functools.partial(job, *arguments), _settings()
    if jax.default_backend() != "cpu":  # an accelerator's memory is planned for one job
        yield functools.cache(here)
        return
    future, abandoned = Future[Callable[[], Result]](), threading.Event()

    def work() -> None:
        _abandoned.set((*_abandoned.get(), abandoned))
        try:
            if _settings() == settings:
                result = here()
                future.set_result(lambda: result)
            else:
                future.set_result(functools.cache(here))
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=contextvars.copy_context().run, args=(work,))
    thread.start()
    try:
        yield lambda: future.result()()
    finally:
        abandoned.set()
        thread.join()


def each(job: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """`job` of every item, shared among the cores. The first item runs in the caller's thread."""
    results: list[Any] = [None] * len(items)
    numbers = itertools.count(1)

    def work(number: int | None = None) -> None:
        number = next(numbers) if number is None else number
        while number < len(items):
            results[number] = job(items[number])
            number = next(numbers)

    with contextlib.ExitStack() as stack:
        count = min(len(items), cores(), _MOST)
        others = [stack.enter_context(submit(work)) for _ in range(count - 1)]
        work(0)
        for finish in others:
            finish()
    return results


def checkpoint() -> None:
    """End this thread's job if nobody waits for it any more."""
    if any(event.is_set() for event in _abandoned.get()):
        raise CancelledError


def _settings() -> tuple[Any, ...]:
    return jax.config.values, jax.sharding.get_abstract_mesh()


def cores() -> int:
    """Those that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
