"""The points that were asked of a simulator which the user runs elsewhere."""

import dataclasses
import os
import re
import shlex
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from jswyft.cache.cache import (
    Cache,
    Writer,
    as_cache,
    declared_structure,
    model_arguments,
    version_of,
    writing_to,
)
from jswyft.cache.snapshot import PENDING, Snapshot
from jswyft.cache.store import Commit
from jswyft.errors import PendingRuns
from jswyft.outputs import Structure
from jswyft.simulators import ExternalSimulator

# No reader of tables takes this for a number, a date or a formula, and it can name a file.
_ID = re.compile(r"run_([0-9a-f]{16})", re.IGNORECASE)


def id_text(key: int) -> str:
    """A row's 64-bit id as the user sees it."""
    return f"run_{key:016x}"


def id_number(text: Any) -> int | None:
    """The inverse of `id_text`; None for anything else."""
    match = _ID.fullmatch(text.strip()) if isinstance(text, str) else None
    return int(match[1], 16) if match else None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class AskedPoints:
    """Points at which to run the model.

    Attributes:
        id: (n,) text, such as "run_5f0c9a3e71b2d846". Its hex digits can seed the run.
        theta: arrays (n, ...) by name, as a model takes them.
        cache: the cache to pass to `js.tell`.
    """

    id: np.ndarray
    theta: dict[str, np.ndarray]
    cache: Cache

    @classmethod
    def of(cls, cache: Cache, now: Snapshot, rows: np.ndarray) -> "AskedPoints":
        ids = np.array([id_text(key) for key in now.take(rows).id.tolist()], str)
        return cls(ids, arguments_of(now, rows), cache)

    def __len__(self) -> int:
        return len(self.id)

    def __repr__(self) -> str:
        return f"AskedPoints({len(self):,} points of {', '.join(self.theta)})"


def arguments_of(now: Snapshot, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The parameters of `rows` as a model takes them, in arrays of their own."""
    theta = model_arguments(now.columns, now.take(rows).theta) if now.columns else {}
    return {name: np.array(values) for name, values in theta.items()}


def pending(cache: Cache | str | os.PathLike[str]) -> AskedPoints:
    """All points that were asked for and have not been told, in the order of the cache."""
    cache = as_cache(cache, create=False)
    now = cache._now()
    return AskedPoints.of(cache, now, np.flatnonzero(now.awaited))


def expect(cache: Cache, forms: Sequence[Structure]) -> Cache:
    """Record the `forms` that a first output may have. Flat numbers are read into the first."""
    with writing_to(cache) as writer:
        _expect(writer, forms)
        return writer.cache()


def _expect(writer: Writer, forms: Sequence[Structure]) -> None:
    now = writer.snapshot()
    if now.structure is None and now.forms != tuple(forms):
        writer.append(Commit({"forms": [form.to_data() for form in forms]}))


def ask_for(writer: Writer, simulator: ExternalSimulator, needed: np.ndarray) -> NoReturn:
    """Record the next batch of the `needed` rows as asked for, and raise `PendingRuns`."""
    now = writer.snapshot()
    assert now.columns is not None
    if declared := declared_structure(simulator, now.columns):
        _expect(writer, [declared])
    rows, layers = _next_batch(now, needed, simulator.workers), len(now.layers)
    if (now.results["asked"][rows] != layers).any():
        asked = {"rows": rows.tolist(), "layers": layers}
        writer.append(Commit({"asked": asked, "version": version_of(simulator)}))
    points = AskedPoints.of(writer.cache(), now, rows)
    error = PendingRuns(_message(points, later=len(needed) - len(rows)))
    error.points = points
    raise error


def _next_batch(now: Snapshot, needed: np.ndarray, workers: int) -> np.ndarray:
    """What is left of this request's last batch, or else a full one."""
    if (now.status[needed] != PENDING).any():  # a retry: rows that fail again would fill each batch
        return needed
    left = needed[now.results["asked"][needed] == len(now.layers)]
    return (left if len(left) else needed)[: workers or None]


def _message(points: AskedPoints, later: int) -> str:
    count = f"{len(points):,} runs are" if len(points) > 1 else "1 run is"
    more = f", and {later:,} more of this request come after them" if later else ""
    calls = "run them, pass the outputs to js.tell, and call this again"
    give_up = "Give up on points that will never return with js.tell(cache, ids, missing=True)."
    if points.cache.path is None:
        return (
            f"{count} pending in a cache in memory{more}. This error has them as `points`, and the "
            f"cache as `cache`: {calls} with the cache that js.tell returns. {give_up}"
        )
    path = shlex.quote(points.cache.path)
    return (
        f"{count} pending in the cache at {points.cache.path}{more}. js.ask returns an analysis's "
        f"points, and this error has them as `points`: {calls}. In a shell, use `python -m jswyft "
        f"pending {path}` and `python -m jswyft tell {path} results.csv`. {give_up}"
    )
