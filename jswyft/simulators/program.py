"""One run of a program in a scratch folder. Like `worker`, this module is pickled by value."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

import cloudpickle
import numpy as np

from jswyft.simulators.blame import (
    REASON_LENGTH,
    ended_from_outside,
    ending_in,
    fault_in,
    full_disk,
    plain,
)
from jswyft.simulators.guard import Guard, end
from jswyft.simulators.printout import Unreadable, read_numbers
from jswyft.simulators.worker import Outcome, attempt, timed_out

_FIELD = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_MOST_PRINTED = 1 << 28
_MAKE_ROOM = "Free some space, or set TMPDIR to another folder, and run again. No run is lost."


def fill(command: Sequence[str], seed: int, theta: dict[str, Any]) -> list[str]:
    """The arguments for one point. Raises KeyError for a placeholder that names nothing."""
    values = {"seed": [str(seed)]}
    for name, value in theta.items():
        values[name] = [repr(x) for x in np.ravel(value).tolist()]
        for index, text in zip(np.ndindex(np.shape(value)), values[name], strict=True):
            values[f"{name}[{','.join(map(str, index))}]"] = [text]

    def replace(match: re.Match[str]) -> str:
        return match[0][0] if match[1] is None else ",".join(values[match[1]])

    arguments = []
    for argument in command:
        whole = _FIELD.fullmatch(argument)
        arguments += values[whole[1]] if whole and whole[1] else [_FIELD.sub(replace, argument)]
    return arguments


class Program:
    """The job of running `command` at one point. Without a `guard`, each run starts its own."""

    def __init__(
        self,
        command: Sequence[str],
        read: Callable[[Path], Any] | None,
        write: Callable[[Path, dict[str, Any]], Any] | None,
        timeout: float | None,
        guard: Guard | None = None,
    ) -> None:
        self._command, self._read, self._write, self._timeout = command, read, write, timeout
        self._running: set[int] = set()
        self._stopped, self._guard = False, guard

    def stop(self) -> None:
        """End the programs that threads of this process are running."""
        self._stopped = True
        for leader in list(self._running):
            end(leader)
        if self._guard:
            self._guard.close()

    def __call__(self, keys: np.ndarray, theta: dict[str, Any]) -> Outcome:
        # Positive and within 31 bits, which any language's integer and generator accept.
        seed = 1 + (int(keys[0]) << 32 | int(keys[1])) % (2**31 - 2)
        try:
            with tempfile.TemporaryDirectory(prefix="jswyft-", ignore_cleanup_errors=True) as name:
                if full := full_disk(name):
                    return "fatal", f"{full} {_MAKE_ROOM}"
                return self._in_folder(Path(name), fill(self._command, seed, theta), theta)
        except OSError as error:
            return "fatal", f"Cannot run {self._command[0]}: {error}. Check the path and the disk."

    def _in_folder(self, folder: Path, arguments: list[str], theta: dict[str, Any]) -> Outcome:
        if self._write and (written := attempt(self._write, folder, theta))[0] != "ok":
            return written
        with open(folder / "stdout", "wb") as out, tempfile.TemporaryFile() as err:
            status = self._execute(arguments, folder, out, err)
            err.seek(max(0, err.seek(0, os.SEEK_END) - 4 * REASON_LENGTH))
            complaint = plain(err.read())
            no_room = full_disk(folder) or _cut_short(folder)
        if self._stopped:
            return "unbegun", "The analysis has stopped."
        if status is None:
            return timed_out(self._timeout)
        if no_room:  # even numbers that can be read may then lack their last digits
            return "missing", ending_in(complaint, no_room)
        if status:
            kind, value = _failure(status, arguments, complaint)
        elif self._read:
            kind, value = attempt(self._read, folder)
        else:
            kind, value = _printed(folder / "stdout", complaint)
        gave_nan = kind == "ok" and isinstance(value, np.ndarray | float) and _has_nan(value)
        if (kind == "failed" or gave_nan) and (fault := fault_in(complaint)):
            reason = complaint if gave_nan else value
            is_quoted = fault in reason.rpartition("\n")[2]
            return "missing", reason[-REASON_LENGTH:] if is_quoted else ending_in(reason, fault)
        return kind, value

    def _execute(
        self, arguments: list[str], folder: Path, out: IO[Any], err: IO[Any]
    ) -> int | None:
        """The exit status, or None after a timeout."""
        with contextlib.ExitStack() as stack:
            guard = self._guard or stack.enter_context(contextlib.closing(Guard()))
            process = subprocess.Popen(
                arguments, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err,
                start_new_session=True,
            )  # fmt: skip
            guard.watch(process.pid)
            self._running.add(process.pid)
            try:
                return None if self._stopped else process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                return None
            finally:
                end(process.pid, thorough=process.returncode is None)
                process.wait()
                self._running.discard(process.pid)
                guard.forget(process.pid)


def _has_nan(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "fc" and not np.isfinite(value).all()


def _cut_short(folder: Path) -> str | None:
    """Which file in `folder` has reached the limit on a file's size, if any."""
    if os.name != "posix":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    for path in () if limit == resource.RLIM_INFINITY else folder.rglob("*"):
        if path.is_file() and path.lstat().st_size == limit:
            return f"File too large: {path.name} reached the limit of {limit:,} bytes (ulimit -f)."
    return None


def _failure(status: int, arguments: list[str], complaint: str) -> Outcome:
    outside = ended_from_outside(status, arguments)
    name = outside or next((s.name for s in signal.Signals if s == -status), None)
    what = f"was ended by {name}" if name else f"exited with status {status}"
    what += f" (status {status})" if name and status > 0 else ""
    # The last line is the one that warnings quote, so it has both the status and the message.
    before, _, last = complaint[-REASON_LENGTH:].rpartition("\n")
    reason = f"{before}\nThe program {what}{': ' if last else '.'}{last}".strip()
    return "missing" if outside else "failed", reason


def _printed(path: Path, complaint: str) -> Outcome:
    remedy = "Start other lines with #, print them to standard error, or pass read= to parse them."
    if path.stat().st_size > _MOST_PRINTED:
        return (
            "fatal",
            f"The program printed over {_MOST_PRINTED >> 20} MiB. Read a file with read=.",
        )
    try:
        numbers = read_numbers(path.read_bytes())
    except Unreadable as error:
        return "fatal", f"{error}. Print numbers with decimal points, apart by spaces. {remedy}"
    if not numbers.size:
        return "failed", ending_in(complaint, "The program printed no numbers.")
    return "ok", numbers


cloudpickle.register_pickle_by_value(sys.modules[__name__])
