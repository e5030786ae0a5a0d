"""What runs in another process: a worker's loop, and the tasks of executors and clusters.

Like `worker`, this module is pickled by value.
"""

import contextlib
import faulthandler
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cloudpickle

from jswyft.simulators.guard import Guard, end
from jswyft.simulators.worker import ATTEMPTS, Job, load, lost, packed, shared, timed_out, turn

TAKEN = b""  # in the record of a run whose outcome has reached the analysis
_MOST_RECORDED = 1 << 20  # bytes of an outcome that the scheduler is asked to keep
_CHILD = """
import pathlib, pickle, sys
folder = pathlib.Path(sys.argv[1])
with open(folder / "task", "rb") as file:
    sys.path[:] = pickle.load(file)
    pickle.load(file)(folder)
"""


def serve(connection: Any) -> None:
    """The life of a worker: load a job, then announce and answer one run after another."""
    if hasattr(os, "setsid"):  # so that Ctrl-C is left to the parent, which can end the session
        os.setsid()
        # A child that held the connection open would hide this process's death.
        os.set_inheritable(connection.fileno(), False)
        os.register_at_fork(after_in_child=connection.close)
    if "PYTHONFAULTHANDLER" not in os.environ:
        faulthandler.enable()
    with contextlib.suppress(EOFError, ConnectionError):
        job = load(connection.recv_bytes())
        while True:
            arguments = connection.recv()
            connection.send_bytes(b"begun")
            outcome = packed(job(*arguments))
            for stream in (sys.stdout, sys.stderr):  # a worker ends by a signal
                with contextlib.suppress(Exception):
                    stream.flush()
            connection.send_bytes(outcome)


def call_pickled(function: bytes, *arguments: Any) -> Any:
    """Call the function in a pickle."""
    return pickle.loads(function)(*arguments)


def on_executor(name: str, payload: bytes, timeout: float | None, arguments: bytes) -> bytes:
    """One task of a user's executor. No executor can end a task, so a timeout needs a child."""
    if timeout is not None:
        return _in_child(payload, timeout, arguments)
    return packed(_loaded(name, payload)(*pickle.loads(arguments)))


def _loaded(name: str, payload: bytes) -> Job:
    """The job, which a process loads once and keeps until it gets another."""
    with shared("loading", threading.Lock()):
        jobs = shared("jobs", {})
        if name not in jobs:
            jobs.clear()
            jobs[name] = load(payload)
        return jobs[name]  # type: ignore[no-any-return]


def _in_child(payload: bytes, timeout: float, arguments: bytes) -> bytes:
    def task(folder: Path) -> None:
        job = load(payload)
        (folder / "begun").touch()
        (folder / "draft").write_bytes(packed(job(*pickle.loads(arguments))))
        (folder / "draft").rename(folder / "outcome")

    with (
        tempfile.TemporaryDirectory(prefix="jswyft-") as name,
        contextlib.closing(Guard()) as guard,
    ):
        folder = Path(name)
        (folder / "task").write_bytes(pickle.dumps(sys.path) + cloudpickle.dumps(task))
        child = subprocess.Popen([sys.executable, "-c", _CHILD, name], start_new_session=True)
        try:
            guard.watch(child.pid)
            while child.poll() is None and not (folder / "begun").exists():
                time.sleep(0.01)
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(timeout)
        finally:
            late = child.poll() is None
            end(child.pid, thorough=late)
            child.wait()
        if (folder / "outcome").exists():
            return (folder / "outcome").read_bytes()
        if late:
            return packed(timed_out(timeout))
        kind = "missing" if (folder / "begun").exists() else "unbegun"
        return packed((kind, f"The run's process died with status {child.returncode}."))


def on_dask(record: list[str], name: str, payload: bytes, *rest: Any) -> bytes:
    """One task of a Dask cluster, which keeps a record of its run on the scheduler.

    When a worker dies, Dask blames all its tasks alike and repeats them, whether they had begun,
    were waiting or were done. The record has how often this one began, and then its outcome.
    """
    read, write = _scheduler(record)
    held = read()
    if isinstance(held, bytes):
        return held
    if held >= ATTEMPTS:
        return packed(lost("a crash in compiled code, out of memory, or the end of a job"))
    with turn(alone=held > 0):  # so that a second crash takes no other run with it
        write(held + 1)
        outcome = on_executor(name, payload, *rest)
        write(outcome if len(outcome) <= _MOST_RECORDED else held)
    return outcome


def _scheduler(record: list[str]) -> tuple[Callable[[], Any], Callable[[Any], Any]]:
    """Functions that read and write `record`. They wait, so a crash cannot overtake them."""
    import distributed

    node, sync = distributed.get_worker(), distributed.utils.sync
    return (
        lambda: sync(node.loop, node.scheduler.get_metadata, keys=record, default=0),
        lambda value: sync(node.loop, node.scheduler.set_metadata, keys=record, value=value),
    )


cloudpickle.register_pickle_by_value(sys.modules[__name__])
