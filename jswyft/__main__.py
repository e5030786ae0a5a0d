"""The command line: `python -m jswyft info|verify|repair|pending|tell PATH`, and `check`."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from jswyft import selfcheck
from jswyft.cache import Cache, as_cache, asked, headers, repair, sheets, told, verify
from jswyft.errors import InputError, JswyftError


def _info(path: str) -> int:
    """Show a cache's rows, layers, shapes and size."""
    print(Cache.open(path, read_only=True))
    return 0


def _verify(path: str) -> int:
    """Check every checksum, and exit with status 1 if there is damage."""
    faults = verify(path)
    advice = "The cache is damaged. `python -m jswyft repair PATH` recovers its good rows."
    print(*faults, advice if faults else "The cache is sound: every checksum matches.", sep="\n")
    return 1 if faults else 0


def _repair(path: str) -> int:
    """Keep the good rows of a damaged cache, and mark the others to be simulated again."""
    print(repair(path))
    return 0


def _pending(path: str) -> int:
    """Print as CSV the id and the parameters of each point that was asked for and not told."""
    sheets.write_points(asked.pending(Cache.open(path, read_only=True)), sys.stdout)
    return 0


def _tell(path: str, files: list[str], missing: bool) -> int:
    """Store results from CSV files with the column `id`, and then the output's numbers."""
    cache, status = as_cache(path, create=False), 0
    had_header = bool(cache._now().header)
    for name in files:
        try:
            sheet = sheets.read_sheet(_read(name), "standard input" if name == "-" else name)
            results = sheets.given_up(sheet) if missing else sheets.as_told(cache._now(), sheet)
            _, good, failed, lost, known = told.store(cache, results)
        except InputError as error:  # one bad file holds back no other
            print(error, file=sys.stderr)
            status = 1
        else:
            print(f"{name}: {good:,} good, {failed:,} failed, {lost:,} missing, {known:,} known")
    if not had_header and (header := cache._now().header):  # nothing else can check their order
        print(f"From now on the output's numbers are, in this order: {headers.some(header)}")
    print(f"{len(asked.pending(cache)):,} still pending")
    return status


def _check() -> int:
    """Test this machine: run a small analysis of each method against its exact answer."""
    return 0 if selfcheck.check() else 1


def _read(name: str) -> bytes:
    try:
        return sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m jswyft", description="Look after a cache on disk, or test this machine."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for run in (_info, _verify, _repair, _pending, _tell):
        command = commands.add_parser(run.__name__[1:], help=run.__doc__, description=run.__doc__)
        command.add_argument("path", metavar="PATH", help="the cache's folder")
        command.set_defaults(run=run)
    check = commands.add_parser("check", help=_check.__doc__, description=_check.__doc__)
    check.set_defaults(run=_check)
    tell = commands.choices["tell"]
    tell.add_argument("files", metavar="FILE", nargs="+", help="results; - for standard input")
    tell.add_argument("--missing", action="store_true", help="give up on the points in the files")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    given = vars(_parser().parse_args(arguments))
    try:
        return int(given.pop("run")(**given))
    except JswyftError as error:
        print(error, file=sys.stderr)
        return 1
    except BrokenPipeError:  # as under `head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


if __name__ == "__main__":
    sys.exit(main())
