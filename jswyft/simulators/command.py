"""A program as a simulator."""

import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jswyft.errors import InputError, UnknownNameError
from jswyft.simulators import pools
from jswyft.simulators.base import MAX_FAILURES, Theta
from jswyft.simulators.functions import check_function
from jswyft.simulators.guard import Guard
from jswyft.simulators.host import PooledSimulator, PoolPlan
from jswyft.simulators.program import Program, fill


class CommandSimulator(PooledSimulator):
    """A program that is run once per point, with no shell, in a scratch folder of its own.

    Up to 256 MiB of printed numbers are read. They may be apart by spaces, tabs, commas or
    semicolons, and have Fortran's exponents. Several lines of equally many, more than one, are a
    table, and all else is a vector. Blank lines, comments (`#`, `!`, `%`, `//`) and a header above
    the first numbers are skipped. `nan`, `inf` or no number at all is a failed run. Words among the
    numbers, a labelled value, `****`, empty fields and commas that may be decimal marks are an
    error that quotes the line, and the point stays pending.

    A run is missing, and not failed, after SIGKILL, SIGTERM, SIGINT, SIGHUP, SIGXCPU, SIGXFSZ,
    SIGUSR1 or SIGUSR2, also if a shell reports that as status 128 + n or as "Killed". So is one
    that ends on a full scratch disk. If that disk is full before a run, the analysis stops.

    Args:
        command: the program and its arguments. `{a}` stands for a parameter at full precision,
            `{z[0]}` for a component, and `{seed}` for a positive 31-bit integer. A vector is one
            argument per component if `{z}` stands alone, and joined by commas if not. `{{` and
            `}}` are braces. Paths of other files must be absolute.
        noise: `noise(key, theta, output)`, a cheap JAX function that is redrawn in training.
        workers: programs at once on this machine. With `executor`, the most tasks in flight.
        executor: a `concurrent.futures.Executor` or a Dask `Client`, which is left running.
        timeout: seconds after which the program and all that it started are ended.
        read: `read(folder)` gives the output from the scratch folder, where the file `stdout` has
            what was printed. By default the output is the printed numbers.
        write: `write(folder, theta)` makes input files before the run.
        version: is stored in the cache and compared, in place of replaying one row.
        max_failures: stop if this many first runs all fail while the cache has no good row.
        allowed: `allowed(theta)` says for a dict of arrays (n, ...) which points may run. The prior
            is cut to those and renormalised, and the others cost no budget.

    Example:
        >>> simulator = js.CommandSimulator(["echo", "{a}", "1.5D+00"])
        >>> region = js.Region({"a": js.Normal(0, 1)})
        >>> rows = js.draw(jax.random.key(0), None, simulator, region, 20)[1]
        >>> bool((rows.output[:, 0] == rows.theta["a"]).all())
        True
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        noise: Callable[..., Any] | None = None,
        workers: int = 0,
        executor: Any = None,
        timeout: float | None = None,
        *,
        read: Callable[[Path], Any] | None = None,
        write: Callable[[Path, Theta], Any] | None = None,
        version: str | int | None = None,
        max_failures: int = MAX_FAILURES,
        allowed: Callable[..., Any] | None = None,
    ) -> None:
        super().__init__(noise, version, max_failures, allowed)
        self._place(workers, executor, timeout)
        if read is not None:
            check_function("read", read, "folder")
        if write is not None:
            check_function("write", write, "folder", "theta")
        self.command, self.read, self.write = _checked(command, executor is None), read, write

    def output_structure(self, theta: Theta) -> None:
        """Unknown without a run. This is where a wrong placeholder is refused."""
        if "seed" in theta and any("{seed}" in argument for argument in self.command):
            raise InputError("{seed} is the run's random seed. Rename the parameter 'seed'.")
        try:
            fill(self.command, 1, theta)
        except KeyError as error:
            raise UnknownNameError(
                f"The command has {{{error.args[0]}}}, which is neither {{seed}} nor one of the "
                f"parameters {list(theta)}. Placeholders take no format, and {{{{ is a brace."
            ) from None

    def _planned(self) -> PoolPlan:
        setup = self.command, self.read, self.write, self.timeout
        if self.executor is not None:  # the job keeps the time itself
            return self._borrow(Program(*setup), None, self.read, self.write)
        count, job = max(1, self.workers), Program(*setup)
        return PoolPlan((setup, count), lambda: pools.Threads(Program(*setup, Guard()), count), job)


def _checked(command: Any, local: bool) -> tuple[str, ...]:
    """The command as text, with the program's path fixed before any run changes folder."""
    listed = isinstance(command, list | tuple) and command
    if not listed or not all(isinstance(part, str | os.PathLike) for part in command):
        raise InputError(
            'The command must be a list of strings, such as ["./sim", "--a={a}"], since no shell '
            f"splits it. It is {command!r}."
        )
    if any("\0" in os.fspath(part) for part in command):
        raise InputError("An argument of the command has a null character. Remove it.")
    program = os.path.expanduser(command[0])
    if local and shutil.which(program) is None:
        raise InputError(
            f"The program {program!r} was not found, or is not executable. Give its path, as in "
            '"./sim", and each argument as a string of its own.'
        )
    program = os.path.abspath(program) if os.path.dirname(program) else program
    rest = [
        part if isinstance(part, str) else _literal(os.path.abspath(part)) for part in command[1:]
    ]
    return (_literal(program), *map(_anchored, rest))


def _literal(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")


def _anchored(argument: str) -> str:
    """A script, as in ["python", "sim.py"], would not be found from the scratch folder."""
    script = argument.endswith((".py", ".sh", ".R", ".jl", ".pl", ".m", ".jar"))
    return _literal(os.path.abspath(argument)) if script and os.path.isfile(argument) else argument
