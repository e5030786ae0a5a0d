"""One thread for NumPy's linear algebra, except while the user's model runs.

jswyft's matrices are small, and it has threads of its own. Those of BLAS would take the cores from
them, and their number would change the rounding, and so the course of a search.

The limit holds in the whole process. MKL, Accelerate and OpenMP builds are left alone.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import LibController, ThreadpoolController

_wanted = contextvars.ContextVar("one_thread", default=False)


class _SharedLimit:
    """The limit is the whole process's, so it holds while any of its threads wants it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._users: dict[LibController, int] = {}  # the user's settings, while the limit holds

    def change(self, holders: int) -> None:
        with self._lock:
            self._holders += holders
            if not self._holders:
                while self._users:
                    _resize(*self._users.popitem())
            elif not self._users:
                for pool in _pools():
                    self._users[pool] = pool.num_threads
                    _resize(pool, 1)


@functools.cache
def _pools() -> list[LibController]:
    """Those that all threads share, as in NumPy's and SciPy's wheels. MKL's and OpenMP's differ."""
    return ThreadpoolController().select(threading_layer="pthreads").lib_controllers


def _resize(pool: LibController, threads: int) -> None:
    pool.set_num_threads(threads)
    # Or threadpoolctl 3.8 would ignore what any other thread sets from now on.
    getattr(pool, "clear_controlling_thread", bool)()


_LIMIT = _SharedLimit()


@contextlib.contextmanager
def one_thread(wanted: bool = True) -> Iterator[None]:
    """A block with the limit; or, within one, a block with the user's own setting."""
    change, token = wanted - _wanted.get(), _wanted.set(wanted)
    try:
        _LIMIT.change(change)
        yield
    finally:
        _wanted.reset(token)
        _LIMIT.change(-change)
