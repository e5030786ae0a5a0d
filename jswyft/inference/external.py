"""An analysis whose runs the user makes elsewhere."""

from collections.abc import Mapping
from typing import Any

import jax

from jswyft import blas
from jswyft.cache.asked import AskedPoints
from jswyft.errors import InputError, PendingRuns
from jswyft.inference import bookmark
from jswyft.inference.infer import init
from jswyft.inference.loop import propose, round_key, simulate, step
from jswyft.inference.state import CacheLike, State
from jswyft.keys import as_key
from jswyft.priors import Region
from jswyft.progress import Progress
from jswyft.simulators import ExternalSimulator
from jswyft.strategies.budget import check_budget


def ask(
    key: jax.Array,
    simulator: ExternalSimulator,
    prior: Mapping[Any, Any] | Region,
    observation: Any,
    *,
    budget: int,
    cache: CacheLike = None,
    progress: bool = True,
    **options: Any,
) -> AskedPoints | None:
    """The points that `infer` needs next, or None once it needs no more. It takes its arguments.

    Each call follows the analysis from its start, through the runs that the cache holds, up to
    the first that it lacks. So keep the key and the arguments the same. Until a batch is told in
    full, the points that remain of it are returned again.

    With `workers=0` a batch is a whole round. That saves time without an emulator, since a new
    process repeats the fits of all earlier rounds. An id is text, of which `int(id[4:], 16)` is a
    seed.

    Returns:
        At most `simulator.workers` points, with `id`, `theta` by name, and their `cache`.

    Example:
        >>> simulator, prior = js.ExternalSimulator(workers=50), {"a": js.Uniform(0, 1)}
        >>> points = js.ask(jax.random.key(0), simulator, prior, 0.3, budget=1000, cache=js.Cache())
        >>> points.id.shape, points.theta["a"].shape
        ((50,), (50,))
    """
    _check(simulator, cache)
    key, budget = as_key(key), check_budget(budget, options.get("rounds"))
    start = init(prior, observation, cache, budget=budget, **options)
    start.cache.check(start.region.columns, simulator)
    with _Bars(progress) as bars, simulator.running(), blas.one_thread():
        state, points = _follow(key, bookmark.resume(key, start, simulator), simulator, bars)
        bookmark.leave(key, start, simulator, state)
    if points:
        number, told = len(state.history) + 1, len(state.used)
        Progress(progress).report(f"round {number}: {len(points):,} points, after {told:,} runs")
    return points


def _follow(
    key: jax.Array, state: State, simulator: ExternalSimulator, display: Progress
) -> tuple[State, AskedPoints | None]:
    """The state before the first round that lacks runs, and their next batch.

    It stops short of the last heads, which ask for nothing.
    """
    try:
        while True:
            state, request = propose(key, state, simulator, display)
            if request is None:
                return state, None
            if request.final:
                simulate(round_key(key, state), state, simulator, request, display)
                return state, None
            state, _ = step(key, state, simulator, progress=display)
    except PendingRuns as pending:
        return state, pending.points


class _Bars(Progress):
    """Shows that earlier rounds are being repeated, but not their lines once more."""

    def report(self, line: str) -> None:
        self._end()


def _check(simulator: Any, cache: CacheLike) -> None:
    if not isinstance(simulator, ExternalSimulator):
        raise InputError(
            f"js.ask needs a js.ExternalSimulator, not a {type(simulator).__name__}. A simulator "
            "that jswyft can run itself goes to js.infer."
        )
    if cache is None:
        raise InputError(
            'js.ask needs a cache in which the points wait for js.tell. Pass cache="runs", or for '
            "one in memory js.Cache(), and from then on the cache that js.tell returns."
        )
