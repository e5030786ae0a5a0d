"""The cache as users hold it, and the writer through which every change goes."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jswyft.cache import summary
from jswyft.cache.intensity import Layer
from jswyft.cache.snapshot import Snapshot, described, rows_of
from jswyft.cache.store import Commit, Store, resolve
from jswyft.errors import CacheError, InputError
from jswyft.outputs import Structure
from jswyft.priors import Columns
from jswyft.priors.allowed import ask
from jswyft.simulators import BaseSimulator


# With no leaves, JAX passes a cache through whole and never rounds its float64 to float32.
@jax.tree_util.register_static
class Cache:
    """Simulations, with the intensity of the point process that they are a sample of.

    `Cache()` is empty, in memory and immutable: calls that add rows return a new value.
    `Cache.open(path)` is a handle on a folder, and always shows its newest commits.

    >>> simulator = js.Simulator(lambda key, theta: 2 * theta["a"])
    >>> region = js.Region({"a": js.Uniform(0, 1)})
    >>> empty = js.Cache()
    >>> cache, rows = js.draw(jax.random.key(0), empty, simulator, region, expected=100)
    >>> len(empty), len(cache) == len(rows)
    (0, True)
    """

    def __init__(self) -> None:
        self._seen = Snapshot()
        self._store: Store | None = None

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, read_only: bool = False) -> "Cache":
        """Open the cache in the folder `path`, and create it if that is missing or empty.

        With `read_only`, nothing is ever written: requests that the cache covers are served,
        and others refused.
        """
        cache = cls()
        cache._store = Store(resolve(path), read_only)
        if not read_only:
            cache._store.create()
        cache._now()
        return cache

    def _now(self) -> Snapshot:
        seen = self._seen
        if self._store is not None:
            self._seen = seen = seen.after(self._store.commits_after(seen.count))
        return seen

    def __getstate__(self) -> dict[str, Any]:
        """A copy of a handle holds the path alone, and reads the folder again."""
        return {"_store": self._store, "_seen": Snapshot() if self._store else self._seen}

    def __len__(self) -> int:
        """The number of rows: done, failed and pending."""
        return len(self._now())

    def __bool__(self) -> bool:
        return True  # or `cache or js.Cache()` would swap an empty folder for memory

    @property
    def path(self) -> str | None:
        """The absolute path of the folder; None in memory."""
        return self._store.root if self._store else None

    @property
    def structure(self) -> Structure | None:
        """The nesting, shapes, dtypes and labels of one output; None before the first good run."""
        return self._now().structure

    @property
    def columns(self) -> Columns | None:
        """The parameters; None before the first request."""
        return self._now().columns

    @property
    def layers(self) -> tuple[Layer, ...]:
        """The terms of the intensity, oldest first."""
        return self._now().layers

    @property
    def version(self) -> str | None:
        """The version of the model that made the rows, if one was given."""
        return self._now().version

    def points(self) -> tuple[dict[str, np.ndarray], np.ndarray, np.ndarray]:
        """Every row's θ by name, layer and status: 0 pending, 1 ok, 2 failed, 3 missing."""
        now = self._now()
        theta = now.columns.unpack(now.take(np.arange(len(now))).theta) if now.columns else {}
        return theta, np.repeat(np.arange(len(now.layers)), np.diff(now.starts)), now.status.copy()

    def check(self, columns: Columns, simulator: BaseSimulator) -> None:
        """Refuse other parameters, another version or other outputs. Simulates nothing."""
        if not isinstance(simulator, BaseSimulator):
            raise InputError(
                f"The simulator must be a js.Simulator, js.HostSimulator, js.CommandSimulator or "
                f"js.ExternalSimulator, not a {type(simulator).__name__}. Wrap the model in one."
            )
        now = self._now()
        check_columns(self, now.columns, columns)
        check_version(self, now.version, version_of(simulator))
        if now.structure is not None:
            check_structure(self, now.structure, declared_structure(simulator, columns))

    def _summary(self) -> summary.Overview:
        return summary.Overview.of(self._now(), self._store)

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def as_cache(cache: Cache | str | os.PathLike[str] | None, *, create: bool = True) -> Cache:
    """A new cache in memory for None, the cache at a path, or `cache` itself."""
    if cache is None:
        return Cache()
    if isinstance(cache, Cache):
        return cache
    if not create:
        Store(resolve(cache)).check_marker()
    return Cache.open(cache)


def title(cache: Cache) -> str:
    """How a message begins that is about `cache`."""
    return f"The cache at {cache.path}" if cache.path else "The cache"


def version_of(simulator: BaseSimulator) -> str | None:
    """The version as it is stored."""
    return None if simulator.version is None else str(simulator.version)


def model_arguments(columns: Columns, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The matrix `theta` by name in the prior's order, with int64 for discrete parameters.

    The fixed parameters follow, repeated for each row.
    """
    return columns.arguments(np.asarray(theta))


def allowed_rows(now: Snapshot, simulator: BaseSimulator, rows: np.ndarray) -> np.ndarray:
    """Those of `rows` at which the simulator may run."""
    if simulator.allowed is None or now.columns is None:
        return rows
    return rows[ask(simulator.allowed, now.columns, now.take(rows).theta)]


def declared_structure(simulator: BaseSimulator, columns: Columns) -> Structure | None:
    """The structure of the model's output, if it is known without a run."""
    return simulator.output_structure(model_arguments(columns, np.zeros(len(columns))))


def check_columns(cache: Cache, held: Columns | None, given: Columns) -> None:
    """Refuse parameters of other names, shapes or kinds, and other fixed values."""
    if held is not None and (held.shapes, held.discrete) != (given.shapes, given.discrete):
        raise CacheError(
            f"{title(cache)} holds the parameters {summary.parameters(held)}, but the prior has "
            f"{summary.parameters(given)}. Use the same parameters, or a new cache."
        )
    if held is not None and held.fixed != given.fixed:
        old_values, new_values = (
            ", ".join(str(each) for each in ours if each not in theirs) or "no such value"
            for ours, theirs in ((held.fixed, given.fixed), (given.fixed, held.fixed))
        )
        raise CacheError(
            f"{title(cache)} holds runs with other fixed parameters: it has {old_values}, and the "
            f"prior has {new_values}. Use the same values, or a new cache."
        )
    if held is not None and held.simplexes != given.simplexes:
        raise CacheError(
            f"{title(cache)} and the prior differ in which parameters sum to one, as those of a "
            "Dirichlet do, so they can share no run. Use a new cache."
        )
    for name, old, new in zip(given.names, held.units if held else (), given.units, strict=False):
        if None not in (old, new) and old != new:
            raise CacheError(
                f"{title(cache)} holds {name!r} in {old}, but the prior has it in {new}. Give the "
                f"prior in {old}, or use a new cache."
            )


def check_version(cache: Cache, held: str | None, given: str | None) -> None:
    """Refuse another version. With none on either side, there is nothing to compare."""
    if held is not None and given is not None and held != given:
        raise CacheError(
            f"{title(cache)} holds runs of version {held!r} of the model, but this is version "
            f"{given!r}. If the model has changed, use a new cache. If it gives the same "
            f"outputs as before, pass version={held!r}."
        )


def check_structure(cache: Cache, held: Structure | None, given: Structure | None) -> None:
    """Refuse outputs of another nesting or shape, or that do not have the cache's order."""
    if held is not None and given is not None and not held.matches(given):
        raise CacheError(
            f"{title(cache)} holds outputs with {held}, but the new ones have {given}. "
            "Restore the model that filled it, or use a new cache." + held.advice(given)
        )
    if held is not None and given is not None and not held.agrees(given):
        raise CacheError(
            f"{title(cache)} was meanwhile given outputs with other labels, in another order or in "
            "other units. Run this again, or if the models differ, use a cache for each."
        )


class Writer:
    """The changes that one call makes. Commits are folded only on demand, so each is cheap."""

    def __init__(self, cache: Cache) -> None:
        self._cache, self._store, self._snapshot = cache, cache._store, cache._now()
        self._unfolded: list[Commit] = []
        self._described = self._snapshot.structure, self._snapshot.version

    def snapshot(self) -> Snapshot:
        """The cache with every commit that this writer has made or met."""
        snapshot = self._snapshot.after(self._unfolded)
        self._snapshot, self._unfolded = snapshot, []
        return snapshot

    def cache(self) -> Cache:
        """The cache to return to the caller."""
        cache = self._cache if self._store or self.snapshot() is self._cache._seen else Cache()
        cache._seen = self.snapshot()
        return cache

    @property
    def store(self) -> Store | None:
        """The cache's folder; None in memory."""
        return self._store

    def refresh(self, version: str | None) -> Snapshot:
        """The cache with other writers' commits, unless those are of another `version`."""
        if self._store and self._store.has_commit(self._next):
            self._catch_up(self._store)
            check_version(self._cache, self._described[1], version)
        return self.snapshot()

    def require_writable(self) -> None:
        """Refuse a read-only cache, before a simulation is spent."""
        if self._store:
            self._store.require_writable()

    def append(self, commit: Commit, *, replan: bool = False, exclusive: bool = False) -> bool:
        """Commit, or return False if another writer has come between.

        Args:
            replan: give way to a commit that adds a layer.
            exclusive: give way to a commit with a result for one of the same rows.
        """
        self._check(commit)
        commit = self._without_known_labels(commit)
        if self._store is None:  # copy, since the caller may change its arrays
            outputs = tuple(np.array(leaf[:]) for leaf in commit.outputs)
            self._add(dataclasses.replace(commit, outputs=outputs))
            return True
        record = self._store.stage(commit)
        while not self._store.publish(self._next, record):
            try:
                met = self._catch_up(self._store)
                self._check(commit)
            except CacheError:
                self._store.discard(record)
                raise
            outdated = replan and any("layer" in other.fields for other in met)
            if outdated or (exclusive and _share_rows(commit, met)):
                self._store.discard(record)
                return False
        self._add(dataclasses.replace(commit, outputs=self._store.decode(record).outputs))
        return True

    @property
    def _next(self) -> int:
        return self._snapshot.count + len(self._unfolded) + 1

    def _catch_up(self, store: Store) -> list[Commit]:
        """Read the commits that came first."""
        met = [store.read_commit(self._next), *store.commits_following(self._next)]
        for commit in met:
            self._add(commit)
        return met

    def _add(self, commit: Commit) -> None:
        self._unfolded.append(commit)
        self._described = described(*self._described, [commit])

    def _without_known_labels(self, commit: Commit) -> Commit:
        """Labels can be as large as an output, so they are stored once."""
        held, (given, _) = self._described[0], described(None, None, [commit])
        if held is None or given is None or not given.labels or held.labelled_as(given) != held:
            return commit
        plain = dataclasses.replace(given, labels=()).to_data()
        return dataclasses.replace(commit, fields=commit.fields | {"structure": plain})

    def _check(self, commit: Commit) -> None:
        structure, version = described(None, None, [commit])
        check_structure(self._cache, self._described[0], structure)
        check_version(self._cache, self._described[1], version)


def _share_rows(commit: Commit, others: list[Commit]) -> bool:
    return bool(np.isin(rows_of(commit), np.concatenate(list(map(rows_of, others)))).any())


@contextlib.contextmanager
def writing_to(cache: Cache) -> Iterator[Writer]:
    """A writer. An error or Ctrl-C that ends its block carries the cache as it then is."""
    writer = Writer(cache)
    try:
        yield writer
    except BaseException as error:
        error.cache = cache if cache.path else writer.cache()  # type: ignore[attr-defined]
        raise
