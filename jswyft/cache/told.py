"""Results of runs that were made elsewhere: checked as a whole, and then stored in one commit."""

import dataclasses
import numbers
import os
import reprlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jswyft.cache.asked import id_number, id_text
from jswyft.cache.cache import Cache, as_cache, writing_to
from jswyft.cache.rounding import same_when_rounded
from jswyft.cache.rows import gather
from jswyft.cache.snapshot import FAILED, MISSING, OK, PENDING, Snapshot, results_commit
from jswyft.cache.store import Commit
from jswyft.errors import InputError, SimulatorError
from jswyft.outputs import PyTree, Structure, as_labelled, by_rows
from jswyft.outputs.catalog import is_catalog, nodes
from jswyft.outputs.trees import is_pandas
from jswyft.simulators import Results, Status

GIVEN_UP = "The point was given up as missing."
BLANK = "The line of results was left empty."  # a failure, which a later output may replace
NOT_FINITE = "The output that was told is not finite."


def refusal(place: str, finding: str) -> InputError:
    """The error for one entry of what was told."""
    return InputError(
        f"{place}: {finding} Nothing was stored, and what the cache held is unchanged."
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Told:
    """What a user tells.

    Attributes:
        ids: one for each entry, as given.
        places: how a message names each entry, such as "results.csv, line 3".
        results: the entries' statuses and outputs, in the form of the cache's.
        header: the names of a file's columns, in the order of the output's numbers.
    """

    ids: Sequence[Any]
    places: Sequence[str]
    results: Results
    header: Sequence[str] = ()


class Receipt(NamedTuple):
    """How many entries were stored with each status, and how many were known before."""

    cache: Cache
    good: int
    failed: int
    missing: int
    known: int


def tell(
    cache: Cache | str | os.PathLike[str],
    ids: Any,
    outputs: PyTree = None,
    *,
    missing: bool = False,
) -> Cache:
    """Store the outputs of points that `js.ask` gave, and return the cache.

    Tell them in any order and any parts, from any process. Telling a result again changes nothing.
    An unknown id, another shape or a conflicting result is refused, and nothing is then stored.

    Args:
        cache: a path, or a `Cache` such as `points.cache`.
        ids: some of `points.id`, or a single one.
        outputs: the model's outputs before noise: a pytree of arrays (n, ...), or a list of n
            outputs. One with a NaN is a failed run, as is None in a list.
        missing: True gives up on these points, in place of `outputs`. Unlike a failure, that does
            not count against their parameters. Points that have a result keep it.

    Example:
        >>> simulator, prior = js.ExternalSimulator(workers=50), {"a": js.Uniform(0, 1)}
        >>> points = js.ask(jax.random.key(0), simulator, prior, 0.3, budget=1000, cache=js.Cache())
        >>> cache = js.tell(points.cache, points.id[:40], 2 * points.theta["a"][:40])
        >>> cache = js.tell(cache, points.id[40:], missing=True)
        >>> np.bincount(cache.points()[2])[1:]  # good, failed and missing
        array([40,  0, 10])
    """
    if cache is None:
        raise InputError("js.tell needs the cache that js.ask was given: a path, or points.cache.")
    if missing == (outputs is not None):
        raise InputError("js.tell takes either the `outputs` of the points, or missing=True.")
    cache = as_cache(cache, create=False)
    if np.ndim(ids) == 0 and isinstance(ids, str | numbers.Number):
        ids, outputs = [ids], [outputs]
    ids = _as_list(ids)
    places, index = [f"ids[{i}]" for i in range(len(ids))], np.arange(len(ids))
    if missing or not ids:
        results = Results.failure(index, Status.MISSING, GIVEN_UP)
    else:
        now = cache._now()
        find_rows(now, ids, places)  # first, since a wrong cache explains a wrong shape
        results = _read(outputs, ids, accepted_forms(now))
    return store(cache, Told(ids, places, results)).cache


def _as_list(ids: Any) -> list[Any]:
    try:
        return list(ids.tolist() if hasattr(ids, "tolist") else ids)
    except TypeError:
        raise InputError(f"`ids` must be some of `points.id`, not {reprlib.repr(ids)}.") from None


def accepted_forms(now: Snapshot) -> tuple[Structure, ...]:
    """The forms that an output may have; none if nothing is known of it."""
    return (now.structure,) if now.structure else now.forms


def _read(outputs: PyTree, ids: list[Any], forms: Sequence[Structure]) -> Results:
    """A batch of outputs, or a list of single ones, in one of `forms`."""
    index = np.arange(len(ids))
    if not isinstance(outputs, list):
        return _in_form(index, _aligned(outputs, ids), forms, "`outputs`")
    if len(outputs) != len(ids):
        raise refusal("`outputs`", f"it lists {len(outputs):,} outputs for {len(ids):,} ids.")
    parts = []
    for i, output in enumerate(outputs):
        parts.append(_in_form(index[i : i + 1], output, forms, f"outputs[{i}]", batched=False))
        forms = [found] if (found := parts[-1].structure) else forms
    return Results.join(parts)


def _aligned(outputs: PyTree, ids: list[Any]) -> PyTree:
    """Refuse a batch of another length, or a table whose own ids are in another order."""
    if is_pandas(outputs) and any(id_number(label) is not None for label in outputs.index):
        if list(map(id_number, outputs.index)) != list(map(id_number, ids)):
            raise refusal("`outputs`", "its index differs from `ids`. Pass the index as `ids`.")
        outputs = outputs.reset_index(drop=True)
    leaves = jax.tree.leaves(batch := by_rows(as_labelled(outputs, batched=True)))
    if not leaves or any(leaf.shape[:1] != (len(ids),) for leaf in leaves):
        raise refusal(
            "`outputs`",
            f"each of its arrays needs the {len(ids):,} points along its first axis, but it has "
            f"{Structure.of(batch)}.",
        )
    return outputs


def _in_form(
    index: np.ndarray, output: Any, forms: Sequence[Structure], place: str, batched: bool = True
) -> Results:
    """The results of `output` in the first of `forms` that fits. A failed run has no form."""
    try:
        results = Results.of(index, output, batched)
        fitting = (_reshaped(results.like(form), form) for form in forms)
        found = next(filter(None, fitting), None) if forms and results.structure else results
    except SimulatorError as error:
        raise refusal(place, str(error)) from None
    if found is None:
        assert results.structure is not None
        finding = f"one output has {results.structure}, but must have {wanted(forms)}"
        raise refusal(place, finding + forms[0].advice(results.structure))
    return found._replace(reasons=[NOT_FINITE] * len(index))


def wanted(forms: Sequence[Structure]) -> str:
    """How a message ends that is about an output of another form."""
    return (
        f"{forms[0]}, like the earlier outputs or else the observation. If the noise changes the "
        "form of an output, pass an example as js.ExternalSimulator(output=...) and ask again."
    )


def _reshaped(results: Results, form: Structure) -> Results | None:
    """`results` with the shapes of `form`, if they differ by axes of length one at most."""
    found = results.structure
    assert found is not None
    if form.matches(found):
        return results
    squeezed = [[[n for n in shape if n != 1] for shape in s.shapes] for s in (found, form)]
    if found.nesting != form.nesting or any(form.ragged) or squeezed[0] != squeezed[1]:
        return None
    pairs = zip(jax.tree.leaves(results.output), form.shapes, strict=True)
    leaves = [leaf.reshape(len(leaf), *shape) for leaf, shape in pairs]
    return results._replace(output=form.unflatten(leaves), labels=form.labels)


def find_rows(now: Snapshot, ids: Sequence[Any], places: Sequence[str]) -> np.ndarray:
    """The row of each id: text from `js.ask`, or the integer of `Rows.id`."""
    keys = [_key(given, place) for given, place in zip(ids, places, strict=True)]
    held = np.concatenate([np.zeros(0, np.uint64), *(points.id for points in now.points)])
    found = np.flatnonzero(np.isin(held, np.array(keys, np.uint64)))
    rows = dict(zip(held[found].tolist(), found.tolist(), strict=True))
    for key, given, place in zip(keys, ids, places, strict=True):
        if key not in rows:
            raise refusal(
                place,
                f"the cache has no point with the id {given}. Check that it is the cache that "
                "these points were asked from. In memory, that is points.cache.",
            )
    return np.array([rows[key] for key in keys], np.int64)


def _key(given: Any, place: str) -> int:
    if isinstance(given, numbers.Integral) and 0 <= int(given) < 2**64:
        return int(given)
    if (key := id_number(given)) is None:
        raise refusal(
            place,
            f"{reprlib.repr(given)} is an unknown id. Copy each id whole and as text: it looks "
            f"like {id_text(0x5F0C9A3E71B2D846)}.",
        )
    return key


def store(cache: Cache, told: Told) -> Receipt:
    """Commit what is new in `told`, unless any of it conflicts with a result."""
    with writing_to(cache) as writer:
        while True:  # again if another process tells one of these points meanwhile
            now = writer.snapshot()
            rows = find_rows(now, told.ids, told.places)
            news = _news(now, rows, told)
            if not len(news) or writer.append(_commit(now, rows, told, news), exclusive=True):
                break
        good, failed, missing = np.bincount(told.results.status[news], minlength=4)[1:].tolist()
        return Receipt(writer.cache(), good, failed, missing, known=len(rows) - len(news))


class _Result(NamedTuple):
    """One point's result, and where it comes from. `output` is a flat vector, or None."""

    status: int
    output: np.ndarray | None
    reason: str
    place: str


def _news(now: Snapshot, rows: np.ndarray, told: Told) -> np.ndarray:
    """The entries to store, at most one for each row."""
    results, awaited = told.results, now.awaited
    offsets = np.cumsum(results.status == OK) - 1
    standing, chosen = _held(now, np.unique(rows[~awaited[rows]])), {}
    for entry, (row, status) in enumerate(zip(rows.tolist(), results.status.tolist(), strict=True)):
        output = _flat(results.output, offsets[entry]) if status == OK else None
        new = _Result(status, output, results.reasons[entry], told.places[entry])
        if row not in standing or _replaces(new, standing[row], told.ids[entry]):
            standing[row], chosen[row] = new, entry
    return np.array(sorted(chosen.values()), np.int64)


def _held(now: Snapshot, rows: np.ndarray) -> dict[int, _Result]:
    """The results that the cache has for any of `rows`."""
    rows = rows[now.status[rows] != PENDING]
    output = gather(now, rows, now.structure, on_disk=False)
    entries = enumerate(zip(rows.tolist(), now.status[rows], now.reasons(rows), strict=True))
    return {
        row: _Result(status, _flat(output, i) if status == OK else None, reason, "the cache")
        for i, (row, status, reason) in entries
    }


def _flat(batch: PyTree, row: int) -> np.ndarray:
    """The numbers of one output, without the padding of its catalogues."""
    parts = [node[row].rows if is_catalog(node) else node[row] for node in nodes(batch)]
    return np.concatenate(list(map(np.ravel, jax.tree.leaves(parts))))


def _replaces(new: _Result, old: _Result, name: Any) -> bool:
    """Whether `new` takes the place of `old`. Raises if the two contradict each other."""
    if new.status == MISSING or (new.reason == BLANK and old.status != MISSING):
        return False
    if old.status == MISSING or old.reason == BLANK:
        return True
    if new.output is None and old.output is None:
        return False
    if new.output is None or old.output is None:
        told, held = ("a failure", "an output")[:: 1 if new.status == FAILED else -1]
        remedy = "remove it" if new.status == FAILED else "call js.retry, which asks for it again"
        finding = f"{name} is told as {told}, which conflicts with {held} in {old.place}"
        raise refusal(new.place, f"{finding}. If the id is right, {remedy}.")
    if len(new.output) != len(old.output):
        finding = f"{name} has another number of rows than in {old.place}"
        raise refusal(new.place, f"{finding}. Check that ids and outputs belong together.")
    if len(differing := np.flatnonzero(~same_when_rounded(new.output, old.output))):
        i = differing[0]
        raise refusal(
            new.place,
            f"the output of {name} conflicts with that in {old.place}: its number {i + 1} is "
            f"{new.output[i]}, against {old.output[i]}. Check that ids and outputs belong "
            "together. If the point was run twice, leave this result out.",
        )
    return False


def _commit(now: Snapshot, rows: np.ndarray, told: Told, news: np.ndarray) -> Commit:
    results = told.results
    good = (np.cumsum(results.status == OK) - 1)[news[results.status[news] == OK]]
    leaves = jax.tree.leaves(results.output) if len(good) else []
    commit = results_commit(
        "retry",  # which replaces any result but an output
        rows[news],
        results.status[news],
        reasons=[results.reasons[entry] for entry in news],
        structure=results.structure if leaves else None,
        leaves=[np.asarray(leaf[good], leaf.dtype.newbyteorder("=")) for leaf in leaves],
    )
    header = {"header": list(told.header)} if leaves and told.header and not now.header else {}
    return dataclasses.replace(commit, fields=commit.fields | {"told": True} | header)
