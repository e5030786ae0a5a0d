"""The command line: `python -m jswyft info|verify|repair PATH`."""

import argparse
import sys
from collections.abc import Sequence

from jswyft.cache import Cache, repair, verify
from jswyft.errors import JswyftError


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


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = argparse.ArgumentParser("python -m jswyft", description="Look after a cache on disk.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, run in {"info": _info, "verify": _verify, "repair": _repair}.items():
        command = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
        command.add_argument("path", metavar="PATH", help="the cache's folder")
        command.set_defaults(run=run)
    given = parser.parse_args(arguments)
    try:
        return int(given.run(given.path))
    except JswyftError as error:
        print(error, file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
