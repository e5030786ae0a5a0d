"""Records whose checksum holds, but which jswyft cannot have written.

No accident of a disk makes one: it was edited, or comes from another program. So a repair does
not guess, and every reader refuses it before any array is read.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jswyft.errors import CacheError

_RAW = (ArithmeticError, AttributeError, LookupError, StopIteration, TypeError, ValueError)


class Malformed(CacheError):
    """A record of a cache passes its checksum, but does not follow the format."""


@contextlib.contextmanager
def interpreting(number: int | None) -> Iterator[None]:
    """Turn any error in making sense of commit `number` into `Malformed`. None is in memory."""
    try:
        yield
    except _RAW as error:
        if number is None or isinstance(error, CacheError):
            raise
        raise Malformed(
            f"The cache's record commits/{number:012d}.json passes its checksum, but does not "
            f"follow the format or the records before it ({type(error).__name__}: {error}). If it "
            "was edited, put back its copy under spare/, or one from a backup."
        ) from error


def require(holds: Any, what: str) -> None:
    """Within `interpreting`, refuse the record unless a condition `holds` of `what`."""
    if not holds:
        raise ValueError(f"wrong {what}")


def are(kind: type, values: Any) -> bool:
    """Whether `values` is a list of exactly this type."""
    return isinstance(values, list) and all(type(value) is kind for value in values)


def check_entry(entry: Mapping[str, Any]) -> None:
    """That of an array in a record."""
    shape, dtype = entry["shape"], np.dtype(entry["dtype"])
    require(dtype.name == entry["dtype"] and dtype.kind in "biufcV" and dtype.itemsize, "dtype")
    require(are(int, shape) and shape and min(shape) >= 0, "shape of an array")
    if "base64" not in entry:
        chunk, shard = entry["chunk"], entry["shard"]
        require(re.fullmatch(r"segments/\w+/\w+", entry["path"]), "path of an array")
        require(are(int, [chunk, shard]) and 0 < chunk <= shard < 2 * shape[0], "chunks")
        require(math.prod(shape) and shard % chunk == 0, "chunks")
