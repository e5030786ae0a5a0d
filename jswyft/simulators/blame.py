"""Telling the machine's faults from the model's, and wording the reason of a failed run.

A failure of the model counts against its parameters. One of the machine must not, so whatever
shows a sign of one is missing data. Like `worker`, this module is pickled by value.

The machine's faults are a lack of memory, disk, quota, threads or open files, an error of the disk
or the network, and a timeout within the model. An exception, its causes or their usual words show
them.
"""

import errno
import multiprocessing
import os
import re
import signal
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Iterator
from concurrent import futures
from typing import Any

import cloudpickle

REASON_LENGTH = 2000
_LINE_LENGTH = 300
# Batch systems announce their limits with SIGXCPU, SIGUSR1 and SIGUSR2.
_FROM_OUTSIDE = (
    "SIGKILL", "SIGTERM", "SIGINT", "SIGHUP", "SIGXCPU", "SIGXFSZ", "SIGUSR1", "SIGUSR2",
)  # fmt: skip
_TIMED_OUT = 124  # the exit status of the launcher `timeout`
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ERRNOS = (
    *_NO_ROOM, errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EAGAIN, errno.ENOBUFS,
    errno.EIO, errno.ESTALE, errno.EROFS, errno.ENETDOWN, errno.ENETUNREACH, errno.EHOSTUNREACH,
)  # fmt: skip
_ERRORS = (
    MemoryError, TimeoutError, ConnectionError,
    subprocess.TimeoutExpired, multiprocessing.TimeoutError, futures.BrokenExecutor,
)  # fmt: skip
# Programs and wrappers of compiled code have only words for the same faults.
_WORDS = re.compile(
    "|".join(
        [
            *(re.escape(os.strerror(number)) for number in _ERRNOS),
            r"disk (is )?full|quota exceeded|not enough (free )?(disk )?space|file size limit",
            r"\d+ requested and \d+ written|no usable temporary directory",  # NumPy and tempfile
            r"resource_exhausted|out.?of.?memory|memoryerror|bad_alloc|oom.kill|memory exhausted",
            r"(cannot|can't|could not|unable to|failed to) allocate|error allocating \d+ bytes",
            r"(insufficient|not enough)( virtual)? memory|would exceed memory limit",
            r"can't start new thread|due to time limit|timeoutexpired|timeouterror",
            # How a shell that goes on to its next command reports a child that was killed.
            r"^(\S.*: line \d+: +\d+ )?(?-i:Killed|Terminated)(:? \d+)?(\s{2,}.*)?$",
        ]
    ),
    re.IGNORECASE,
)
_TERMINAL_CODES = re.compile(
    r"\x1b\[[0-?]*[ -/]*[@-~]|\x1b\][^\x07\x1b\n]*(\x07|\x1b\\)?|\x1b[ -/]*[0-~]"
    r"|[\x00-\x08\x0b-\x1f\x7f-\x9f]"
)


def plain(text: str | bytes) -> str:
    """`text` without colours or other codes for a terminal."""
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return _TERMINAL_CODES.sub("", re.sub(r"\r\n?", "\n", text)).strip()


def ending_in(text: str, cause: str) -> str:
    """The end of `text`, with `cause` as its last line, which is the one that warnings quote."""
    if not text.rpartition("\n")[2].startswith(cause):
        text = f"{text}\n{cause}".strip()
    return text[-REASON_LENGTH:]


def describe(error: BaseException) -> str:
    """The end of the traceback, from the user's own code on."""
    frames = error.__traceback__ and error.__traceback__.tb_next
    text = plain("".join(traceback.format_exception(type(error), error, frames)))
    return ending_in(text, _headline(error))


def fault_behind(error: BaseException) -> str | None:
    """The fault of the machine that `error` or one of its causes shows, if any."""
    for each in _with_causes(error, set()):
        if isinstance(each, _ERRORS) or (isinstance(each, OSError) and each.errno in _ERRNOS):
            return _headline(each)
        if isinstance(each, subprocess.CalledProcessError):
            if ended_from_outside(each.returncode, each.cmd):
                return _headline(each)
            if line := fault_in(plain(each.stderr or each.output or "")):
                return line
        if line := fault_in("\n".join(_message(each))):
            return line
    return None


def fault_in(text: str) -> str | None:
    """The last line of `text` that tells of a fault of the machine, if any."""
    lines = (line.strip()[:REASON_LENGTH] for line in reversed(text.splitlines()))
    return next((line[:_LINE_LENGTH] for line in lines if _WORDS.search(line)), None)


def full_disk(folder: Any = None) -> str | None:
    """Why not one more byte fits in `folder`, by default the temporary one, if that is so.

    Few programs check their writes, so the disk itself has to be asked.
    """
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"0")
    except OSError as error:
        if error.errno in _NO_ROOM:
            return f"The disk of {tempfile.gettempdir()} is full: {error.strerror}."
    return None


def ended_from_outside(status: int, command: Any) -> str | None:
    """The signal from outside, or the launcher, that an exit status of `command` stands for.

    Python reports signal n as −n, a shell as 128 + n, and a Python script that passes −n on as
    256 − n.
    """
    for name in _FROM_OUTSIDE:
        number = getattr(signal, name, None)
        passed_on = name in ("SIGKILL", "SIGTERM")  # the others would claim 254 and 255
        if number and (status in (-number, 128 + number) or (passed_on and status == 256 - number)):
            return name
    return "timeout" if status == _TIMED_OUT and re.search(r"\btimeout\b", str(command)) else None


def _with_causes(error: BaseException | None, seen: set[int]) -> Iterator[BaseException]:
    if error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        members = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
        for cause in (error.__cause__, error.__context__, *members):
            yield from _with_causes(cause, seen)


def _message(error: BaseException) -> list[str]:
    """The lines of the error's type and message, and of its notes."""
    return plain("".join(traceback.format_exception_only(error))).splitlines()


def _headline(error: BaseException) -> str:
    """The error's type, and the first line of its message that has any text."""
    lines = [line for line in _message(error) if line.strip()]
    if isinstance(error, SyntaxError):
        return lines[-1][:_LINE_LENGTH]
    return " ".join(lines[: 2 if lines[0].rstrip().endswith(":") else 1])[:_LINE_LENGTH]


cloudpickle.register_pickle_by_value(sys.modules[__name__])
