"""An analysis whose runs the user makes elsewhere."""

from collections.abc import Mapping
from typing import Any

import jax

from jswyft.cache.asked import AskedPoints
from jswyft.errors import InputError, PendingRuns
from jswyft.estimation.expected import announce
from jswyft.inference.infer import infer, init
from jswyft.inference.state import CacheLike
from jswyft.priors import Region
from jswyft.simulators import ExternalSimulator


def ask(
    key: jax.Array,
    simulator: ExternalSimulator,
    prior: Mapping[Any, Any] | Region,
    observation: Any,
    *,
    budget: int,
    cache: CacheLike = None,
    **options: Any,
) -> AskedPoints | None:
    """The points that `infer` needs next, or None once it needs no more. It takes its arguments.

    Each call follows the analysis from its start, through the runs that the cache holds, up to
    the first that it lacks. So keep the key and the arguments the same. Until a batch is told in
    full, the points that remain of it are returned again.

    Returns:
        At most `simulator.workers` points, with `id`, `theta` by name, and their `cache`.

    Example:
        >>> simulator, prior = js.ExternalSimulator(workers=50), {"a": js.Uniform(0, 1)}
        >>> points = js.ask(jax.random.key(0), simulator, prior, 0.3, budget=1000, cache=js.Cache())
        >>> points.id.shape, points.theta["a"].shape
        ((50,), (50,))
    """
    _check(simulator, cache)
    state = init(prior, observation, cache)
    problem = state.problem.of_trials() if options.get("trials") else state.problem
    cache = announce(state.cache, problem, state.region.columns, simulator)
    options["progress"] = False
    try:
        infer(key, simulator, prior, observation, budget=budget, cache=cache, **options)
    except PendingRuns as pending:
        return pending.points
    return None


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
