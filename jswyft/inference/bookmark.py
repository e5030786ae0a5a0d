"""Where the last `ask` stopped, so that the next in this process need not repeat every round.

An analysis is a function of its arguments and of the runs that it has used. A bookmark counts only
if all of those are known to be the same, so it saves time and changes no result.
"""

import hashlib
import pickle
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from jswyft.cache import Cache
from jswyft.cache.lookup import rows_with
from jswyft.errors import CacheError
from jswyft.inference.state import State
from jswyft.simulators import ExternalSimulator


class Bookmark(NamedTuple):
    """A `state` between two rounds, with the `arguments` and the digest of the `runs` behind it."""

    arguments: tuple[Any, ...]
    runs: bytes
    state: State


_bookmarks: "weakref.WeakKeyDictionary[ExternalSimulator, Bookmark]" = weakref.WeakKeyDictionary()


def resume(key: jax.Array, start: State, simulator: ExternalSimulator) -> State:
    """The state at which this analysis was left, on the cache of `start`; or else `start`."""
    mark = _bookmarks.get(simulator)
    if mark is None or mark.arguments != _arguments(key, start, simulator):
        return start
    try:
        same_runs = mark.runs == _runs(start.cache, mark.state.used)
    except CacheError:  # another cache, which lacks them
        return start
    return mark.state.replace(cache=start.cache) if same_runs else start


def leave(key: jax.Array, start: State, simulator: ExternalSimulator, state: State) -> None:
    """Note that the analysis which began at `start` has got to `state`."""
    if state.history and (arguments := _arguments(key, start, simulator)):
        _bookmarks[simulator] = Bookmark(arguments, _runs(state.cache, state.used), state)


def _arguments(key: jax.Array, start: State, simulator: ExternalSimulator) -> tuple[Any, ...]:
    """All that decides the rounds. Empty if that includes code whose edits would go unnoticed."""
    problem, options = start.problem, start.options
    code = simulator.allowed, options.derived, options.learner, problem.featurizer
    if any(each is not None for each in code):
        return ()
    return (
        jax.random.key_data(key).tolist(),
        start.cache.path,
        (start.region.digest, start.region.columns),
        pickle.dumps(problem.observation),
        (problem.labels, problem.fitted, problem.trials, problem.settings),
        (options.budget, options.rounds, options.epsilon, repr(options.marginals)),
        (simulator.noise, simulator.workers, jax.enable_x64.value),
    )


def _runs(cache: Cache, ids: np.ndarray) -> bytes:
    rows = rows_with(cache, ids)
    digest = hashlib.sha256(rows.ok.tobytes() + rows.missing.tobytes())
    for leaf in jax.tree.leaves(rows.output):
        for row in leaf:  # one at a time, since large outputs stay on disk
            digest.update(np.asarray(row).tobytes())
    return digest.digest()
