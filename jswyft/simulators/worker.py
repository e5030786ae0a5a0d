"""What happens where a host model runs: seeding, catching its failures, and enforcing a timeout.

This module imports nothing of jswyft and is pickled by value. So a worker starts without JAX, and
the nodes of a cluster need only NumPy, cloudpickle and the model's own packages.
"""

import contextlib
import multiprocessing
import os
import pickle
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

# A kind, and the output or a reason. "fatal" is a fault of the setup, and stops the analysis.
Outcome = tuple[str, Any]
Job = Callable[[np.ndarray, dict[str, Any]], Outcome]

REASON_LENGTH = 2000
_CHILD = """
import pathlib, pickle, sys
folder = pathlib.Path(sys.argv[1])
with open(folder / "task", "rb") as file:
    sys.path[:] = pickle.load(file)
    pickle.load(file)(folder)
"""


def call(model: Callable[..., Any], keys: np.ndarray, theta: dict[str, Any]) -> Outcome:
    """Run `model` with generators that depend on `keys` alone, the global ones included."""
    seeds = np.random.SeedSequence(keys.ravel())
    words = seeds.generate_state(12)[8:]  # the first eight seed the model's own generator
    np.random.seed(words[:2])
    random.seed(int(words[2]) << 32 | int(words[3]))
    try:
        return "ok", model(np.random.default_rng(seeds), theta)
    except MemoryError as error:  # says more of the machine than of the point
        return "missing", describe(error)
    except (Exception, SystemExit) as error:
        return "failed", describe(error)


def describe(error: BaseException) -> str:
    """The end of the traceback, from the user's own code on."""
    frames = error.__traceback__ and error.__traceback__.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).strip()[-REASON_LENGTH:]


def timed_out(timeout: float | None) -> Outcome:
    """The outcome of a run that was ended."""
    return "missing", f"The run took longer than timeout={timeout:g} seconds."


def end_group(leader: int) -> None:
    """Kill a process that leads its own group, and all that it started."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(leader, signal.SIGKILL)
        else:
            os.kill(leader, signal.SIGTERM)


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


def packed(job: Job, keys: np.ndarray, theta: dict[str, Any]) -> bytes:
    """The outcome of `job`, pickled so that classes from a notebook travel too."""
    outcome = job(keys, theta)
    try:
        return bytes(cloudpickle.dumps(outcome))
    except Exception as error:
        return pickle.dumps(("fatal", f"The output cannot be pickled ({error}). Return arrays."))


def on_executor(payload: bytes, timeout: float | None, keys: np.ndarray, theta: Any) -> bytes:
    """One task of a user's executor. No executor can end a task, so a timeout needs a child."""
    if timeout is None:
        return packed(load(payload), keys, theta)

    def task(folder: Path) -> None:
        job = load(payload)
        _follow_parent()
        (folder / "started").touch()
        (folder / "draft").write_bytes(packed(job, keys, theta))
        (folder / "draft").rename(folder / "outcome")

    with tempfile.TemporaryDirectory(prefix="jswyft-") as name:
        folder = Path(name)
        (folder / "task").write_bytes(pickle.dumps(sys.path) + cloudpickle.dumps(task))
        child = subprocess.Popen([sys.executable, "-c", _CHILD, name], start_new_session=True)
        try:
            while child.poll() is None and not (folder / "started").exists():
                time.sleep(0.01)
            child.wait(timeout)
        except subprocess.TimeoutExpired:
            return pickle.dumps(timed_out(timeout))
        finally:
            end_group(child.pid)
            child.wait()
        if (folder / "outcome").exists():
            return (folder / "outcome").read_bytes()
        return pickle.dumps(("missing", f"The run's process died with status {child.returncode}."))


def install(payload: bytes) -> int:
    """Make this process a worker of the job in `payload`, and return its id."""
    if hasattr(os, "setsid"):  # so that Ctrl-C is left to the parent, which can end the group
        os.setsid()
    _follow_parent()
    # A module that is pickled by value has new globals in every task, so the process keeps it.
    vars(multiprocessing.current_process())["jswyft_job"] = load(payload)
    return os.getpid()


def on_worker(keys: np.ndarray, theta: dict[str, Any]) -> bytes:
    """One task of an installed worker."""
    return packed(vars(multiprocessing.current_process())["jswyft_job"], keys, theta)


def _follow_parent() -> None:
    """End this process's group when its parent is gone, even by `kill -9`."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        end_group(os.getpid())

    threading.Thread(target=watch, daemon=True).start()


cloudpickle.register_pickle_by_value(sys.modules[__name__])
