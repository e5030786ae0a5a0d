"""Ending a run with all that it started, also when the process that owns it is killed.

Like `worker`, this module is pickled by value. Its source is also the program of the guard.

Each worker and program has a session of its own, which is ended with all its descendants. Only a
daemon that has left both its session and its parent survives. Windows has no guard.
"""

import contextlib
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Iterator


def end(leader: int, thorough: bool = True) -> None:
    """Kill the session of `leader` and, if `thorough`, the descendants that have left it.

    A group would not do: launchers such as `timeout` and `mpirun` make groups of their own.
    """
    if not hasattr(os, "killpg"):
        if thorough:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
        return
    found: set[int] = set()
    # Stopped processes start no others, and their children can still be traced to them.
    while new := _relatives(leader, found, thorough) - found:
        found |= new
        for process in new:
            _send(process, signal.SIGSTOP)
    for process in found:
        _send(process, signal.SIGKILL)
    _send(-leader, signal.SIGKILL)


def _send(process: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.kill(process, number)


def _relatives(leader: int, known: set[int], thorough: bool) -> set[int]:
    """The processes whose session or parent is `leader` or one of the `known`."""
    family, found = known | {leader}, set()
    for process, parent in _processes(thorough):
        with contextlib.suppress(OSError):
            if process == leader or parent in family or os.getsid(process) in family:
                found.add(process)
    return found if thorough else found - {leader}


def _processes(thorough: bool) -> Iterator[tuple[int, int | None]]:
    """Each process with its parent. Those take longer to find, so only `thorough` looks."""
    if sys.platform == "linux":
        for process in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with contextlib.suppress(OSError, IndexError):
                yield process, _parent(process) if thorough else None
    elif thorough:
        table = subprocess.run(["ps", "-A", "-o", "pid=", "-o", "ppid="], capture_output=True)
        for line in table.stdout.splitlines():
            yield int(line.split()[0]), int(line.split()[1])


def _parent(process: int) -> int:
    with open(f"/proc/{process}/stat", "rb") as file:
        return int(file.read().rpartition(b")")[2].split()[1])


class Guard:
    """A small process that ends the runs which it watches as soon as this process is gone.

    Runs have sessions of their own, so no signal to the analysis reaches them, and after
    `kill -9` nothing in the analysis can pass one on.
    """

    def __init__(self) -> None:
        self._process = None
        if hasattr(os, "killpg"):
            self._process = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _SOURCE, str(os.getpid())],
                stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, bufsize=0, start_new_session=True,
            )  # fmt: skip

    def watch(self, leader: int) -> None:
        """Add the session of `leader`."""
        self._tell(leader)

    def forget(self, leader: int) -> None:
        """Drop a session that has ended, since its number will be used again."""
        self._tell(-leader)

    def _tell(self, number: int) -> None:
        if self._process and self._process.stdin:
            with contextlib.suppress(OSError, ValueError):  # the runs go on without a guard
                self._process.stdin.write(b"%d\n" % number)

    def close(self) -> None:
        """End the guard alone."""
        if self._process:
            with self._process:
                self._process.kill()


def _keep_watch(owner: int) -> None:
    leaders: set[int] = set()
    rest = b""
    while True:
        # A forked child of the owner may hold the pipe open, so its end is not the only sign.
        if not select.select([0], [], [], 0.5)[0]:
            if os.getppid() != owner:
                break
        elif data := os.read(0, 1 << 16):
            *lines, rest = (rest + data).split(b"\n")
            for number in map(int, lines):
                (leaders.add if number > 0 else leaders.discard)(abs(number))
            time.sleep(0.01)  # so that quick runs do not wake it one by one
        else:
            break
    for leader in leaders:
        end(leader)


if __name__ == "__main__":
    _keep_watch(int(sys.argv[1]))
else:
    import inspect

    import cloudpickle

    _SOURCE = inspect.getsource(sys.modules[__name__])
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
