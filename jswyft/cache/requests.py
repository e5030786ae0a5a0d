"""Requests to a cache: plan the points, commit them, then simulate those that are needed."""

import contextlib
import dataclasses
import json
import math
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jswyft.cache import intensity
from jswyft.cache.cache import (
    Cache,
    Writer,
    allowed_rows,
    as_cache,
    check_columns,
    declared_structure,
    model_arguments,
    version_of,
    writing_to,
)
from jswyft.cache.files import Unwritable
from jswyft.cache.intensity import Layer
from jswyft.cache.proposal import Proposal
from jswyft.cache.rows import Rows, as_rows, gather
from jswyft.cache.running import Running
from jswyft.cache.snapshot import (
    FAILED,
    MISSING,
    PENDING,
    Snapshot,
    layer_commit,
)
from jswyft.cache.store import Commit
from jswyft.errors import InputError
from jswyft.keys import as_key
from jswyft.outputs import Structure
from jswyft.priors import Region
from jswyft.progress import Progress, as_display
from jswyft.simulators import BaseSimulator

MAX_VALUES = 5 * 10**8  # of θ and the marks of one request, which are held in memory: 4 GB
_KINDS = {"all": (FAILED, MISSING), "failed": (FAILED,), "missing": (MISSING,)}


def draw(
    key: jax.Array,
    cache: Cache | str | os.PathLike[str] | None,
    simulator: BaseSimulator,
    region: Region,
    expected: float,
    *,
    above: float = 0.0,
    limit: int | None = None,
    known: np.ndarray | None = None,
    label: str = "",
    progress: Progress | bool | None = None,
    on_first: Callable[[Structure], Any] | None = None,
    proposal: Proposal | None = None,
    choose: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    note: Mapping[str, Any] | None = None,
) -> tuple[Cache, Rows]:
    """Draw a Poisson sample of the prior in `region`, and simulate only what the cache lacks.

    This is Algorithm 2 of the paper. Each row has a height h, and the request returns those with
    h/p̃(θ) in [above, above + expected), ascending, where p̃ is the prior cut to the region. The
    same request gives the same rows whatever was added since, and whatever the key.

    Parameters are held in memory, so a request of d parameters has at most 5·10⁸ / (d + 10) points.

    Args:
        key: decides the points that the cache lacks.
        cache: a `Cache`, a path, or None for a new cache in memory.
        simulator: runs the rows that have no result yet. Its `allowed` cuts the prior, which is
            renormalised; the points outside stay pending.
        region: where to draw, and from which prior.
        expected: the mean number of rows.
        above: bands of heights that do not overlap are independent samples.
        limit: return the longest prefix with at most this many rows that are not `known`.
        known: the `Rows.id` of rows that do not count against `limit`.
        label: is stored with a new layer, for display.
        progress: True shows a progress display.
        on_first: is shown the structure of a cache's very first output, and may stop by raising.
        proposal: a density to take for p̃, such as a `Round.proposal`. Its points outside the
            region are dropped.
        choose: is shown θ (n, d) and log h (n,) of the request, and returns the indices of the
            rows to run and return. The others stay pending, as those beyond `limit` do.
        note: JSON values that are stored with a new layer, and come back as its `note`.

    Returns:
        The cache with the new rows, and the rows of the request. An error or Ctrl-C carries the
        cache with every finished run as its attribute `cache`.

    >>> simulator = js.Simulator(lambda key, theta: 2 * theta["a"])
    >>> region = js.Region({"a": js.Uniform(0, 1)})
    >>> cache, rows = js.draw(jax.random.key(0), js.Cache(), simulator, region, expected=1000)
    >>> half = region.restrict({"a": (0, 0.5)})
    >>> cache, rows = js.draw(jax.random.key(1), cache, simulator, half, expected=400)
    >>> int(rows.new.sum())
    0
    """
    key = as_key(key)
    expected, above = _amount("expected", expected), _amount("above", above)
    _check_request(region, above + expected, limit)
    display, cache = as_display(progress), as_cache(cache)
    with writing_to(cache) as writer:
        cache.check(region.columns, simulator)
        declared = declared_structure(simulator, region.columns)
        region = region.allowing(simulator.allowed)
        rows = np.zeros(0, np.int64)
        if expected > 0:
            some = region.draw_matrix(np.random.default_rng(0), 32)
            simulator.check_resolution(model_arguments(region.columns, some))
            wanted = Layer(
                region, above + expected, str(label), proposal=proposal, note=_json(note)
            )
            request = wanted.storable()
            _check_request(region, request.expected, limit)
            request = _plan(key, cache, writer, request)
            rows = _select(writer.snapshot(), request, request.expected / wanted.expected * above)
            rows = allowed_rows(writer.snapshot(), simulator, rows)
            if choose is not None:
                points = writer.snapshot().take(rows)
                theta = points.theta.reshape(len(rows), len(region.columns))
                rows = rows[choose(theta, points.log_height)]
            rows = _prefix(writer.snapshot(), rows, limit, known)
        lacking = rows[writer.snapshot().status[rows] == PENDING]
        with display as shown:
            shown.simulating(len(rows), len(rows) - len(lacking))
            ran = Running(writer, simulator, region.columns, "run", shown, on_first).finish(lacking)
        _adopt_version(writer, simulator)
        now = writer.snapshot()
        output = gather(now, rows, now.structure or declared, on_disk=cache.path is not None)
        return writer.cache(), as_rows(now, rows, region.columns, output, np.isin(rows, ran))


def retry(
    cache: Cache | str | os.PathLike[str],
    simulator: BaseSimulator,
    *,
    kind: str = "all",
    progress: Progress | bool | None = None,
) -> Cache:
    """Run the failed rows again, each with its own key, and return the cache with the results.

    Args:
        cache: a `Cache` or a path.
        simulator: the same model, perhaps with a longer timeout or a fault mended.
        kind: "missing" for timeouts and killed workers, "failed" for runs that raised or gave
            non-finite values, or "all".
        progress: True shows a progress display.

    >>> flaky = js.HostSimulator(lambda rng, theta: theta["a"] if theta["a"] < 0.5 else np.nan)
    >>> region = js.Region({"a": js.Uniform(0, 1)})
    >>> cache, rows = js.draw(jax.random.key(0), js.Cache(), flaky, region, expected=100)
    >>> mended = js.HostSimulator(lambda rng, theta: theta["a"])
    >>> cache = js.retry(cache, mended)
    >>> bool(js.draw(jax.random.key(0), cache, mended, region, expected=100)[1].ok.all())
    True
    """
    if not isinstance(kind, str) or kind not in _KINDS:
        raise InputError(f"`kind` must be one of {', '.join(map(repr, _KINDS))}, not {kind!r}.")
    display, cache = as_display(progress), as_cache(cache, create=False)
    with writing_to(cache) as writer:
        now = writer.snapshot()
        if now.columns is not None:
            cache.check(now.columns, simulator)
            rows = allowed_rows(now, simulator, np.flatnonzero(np.isin(now.status, _KINDS[kind])))
            with display as shown:
                shown.simulating(len(rows), 0)
                Running(writer, simulator, now.columns, "retry", shown).finish(rows)
        return writer.cache()


def _amount(name: str, value: Any) -> float:
    number = np.asarray(value)
    if number.shape or number.dtype.kind not in "iuf" or not 0 <= number < math.inf:
        raise InputError(f"`{name}` must be a finite number that is not negative, not {value!r}.")
    return float(number)


def _json(note: Mapping[str, Any] | None) -> dict[str, Any] | None:
    """A copy of `note` as a folder would give it back."""
    try:
        return None if note is None else json.loads(json.dumps(dict(note), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"`note` must be a dict of JSON values: {error}.") from None


def _check_request(region: Region, top: float, limit: int | None) -> None:
    if not isinstance(region, Region):
        raise InputError(
            f"`region` must be a js.Region, not a {type(region).__name__}. "
            "For a whole prior, pass js.Region(prior)."
        )
    if limit is not None and not (isinstance(limit, numbers.Integral) and limit >= 0):
        raise InputError(f"`limit` must be None or a whole number of rows, not {limit!r}.")
    most = MAX_VALUES // (len(region.columns) + 10)
    if top > most:
        raise InputError(
            f"A request for {top:.3g} points is too large: with {len(region.columns)} "
            f"parameters, `above + expected` can be at most {most:,}. Ask for fewer."
        )


def _plan(key: jax.Array, cache: Cache, writer: Writer, request: Layer) -> Layer:
    """Raise the cache's intensity to the request, and return the request as the cache has it."""
    while True:
        now = writer.snapshot()
        check_columns(cache, now.columns, request.region.columns)
        request = _with_stored_mass(now, request)
        if intensity.is_covered(now.layers, request):
            return request
        points = intensity.new_points(key, now.layers, request)
        try:  # also with no points: that there are none is part of the sample
            if writer.append(layer_commit(now.layers, request, points), replan=True):
                return request
        except Unwritable:
            if len(points):
                raise
            return request


def _with_stored_mass(now: Snapshot, request: Layer) -> Layer:
    """Another machine may estimate a region's mass differently, and the first estimate stands."""
    digest = request.region.digest
    for layer in now.layers:
        if layer.region.digest == digest and layer.region.log_mass != request.region.log_mass:
            return dataclasses.replace(request, region=layer.region)
    return request


def _select(now: Snapshot, request: Layer, above: float) -> np.ndarray:
    rows, ranks = [np.zeros(0, np.int64)], [np.zeros(0)]
    for start, points in zip(now.starts, now.points, strict=False):
        index, rank = intensity.under(request, points, above)
        rows.append(start + index)
        ranks.append(rank)
    return np.concatenate(rows)[np.argsort(np.concatenate(ranks), kind="stable")]


def _prefix(
    now: Snapshot, rows: np.ndarray, limit: int | None, known: np.ndarray | None
) -> np.ndarray:
    if limit is None or known is None:
        return rows[:limit]
    unknown = ~np.isin(now.take(rows).id, np.asarray(known, np.uint64))
    return rows[np.cumsum(unknown) <= limit]


def _adopt_version(writer: Writer, simulator: BaseSimulator) -> None:
    """Rows of no version take the first one that is given, so that the next can be compared."""
    now, version = writer.snapshot(), version_of(simulator)
    if version is not None and now.version is None and (now.status != PENDING).any():
        with contextlib.suppress(Unwritable):
            writer.append(Commit({"version": version}))
