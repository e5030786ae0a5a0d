"""One round of nested ratio estimation, and the marginals that its rows allow."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jswyft.cache import Proposal, Rows, check_model, draw
from jswyft.cache.cache import declared_structure
from jswyft.errors import InputError
from jswyft.inference import alarms, constraint, correlation, precision
from jswyft.inference.budget import has_stalled
from jswyft.inference.estimate import FEWEST_ROWS, Data, Estimate, estimate, extend, prepare
from jswyft.inference.problem import Marginals, Problem
from jswyft.inference.state import Round, State
from jswyft.keys import fold_in, split
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.progress import Progress, as_display
from jswyft.simulators import BaseSimulator

EPSILON = 1e-4
_ZOOM_EFFORT = 0.3  # a round that only has to find the region trains for this share of the steps


def run_round(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    expected: float,
    *,
    epsilon: float = EPSILON,
    limit: int | None = None,
    final: bool | None = None,
    progress: Progress | bool = False,
) -> tuple[State, Round]:
    """One round of the paper's Algorithm 1: draw, train fresh 1-dim heads, and constrain.

    Args:
        expected: the mean number of rows, reused and new together.
        epsilon: the cutoff on the ratio, and the posterior mass that a cut may lose.
        limit: the most rows to use that no earlier round of this analysis used.
        final: False trains briefly while the region shrinks, since only the region is wanted.
            True looks for no ellipsoid, since no round follows. None does both in full.

    Returns:
        The state, whose `region` is the next round's, and this round's `info`.

    Example:
        >>> simulator = js.Simulator(lambda key, t: t["a"] + 0.01 * jax.random.normal(key))
        >>> state = js.init({"a": js.Uniform(0, 1)}, 0.3)
        >>> state, info = js.run_round(jax.random.key(0), state, simulator, expected=1000)
        >>> bool(state.region.mass < 0.2), info.reused
        (True, 0)
    """
    keys = split(key, 4)
    check_round(state, simulator, epsilon, expected)
    with as_display(progress) as display, simulator.running():
        drawn, rows = draw_round(keys[0], state, simulator, expected, limit, display)
        problem, region = drawn.problem, state.region
        with keeping(drawn.cache):
            if final is not False:
                alarms.failures(rows)
            effort = _ZOOM_EFFORT if final is False and not has_stalled(state) else 1
            data = prepare(keys[1], problem, region, rows, simulator.noise)
            found = estimate(keys[2], problem, data, display, effort)
            if final is not False:
                alarms.overconfidence(found)
            following, core = _next_region(keys[3], problem, data, found, epsilon, final, display)
            if simulator.noise is None:
                following = precision.resolvable(region, following, problem.fitted)
        info = Round.of(rows, region, expected, curves=found.curves, core=core)
        display.report(info.describe(len(state.history) + 1))
    return drawn.replace(
        region=following,
        posterior=found.posterior,
        history=(*state.history, info),
        noise=simulator.noise,
        source=None,
    ), info


def draw_round(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    expected: float,
    limit: int | None,
    display: Progress,
    proposal: Proposal | None = None,
) -> tuple[State, Rows]:
    """A round's first step: its rows, and the state with them in its cache and its budget."""
    columns, label = state.region.columns, f"round {len(state.history) + 1}"
    display.stage(label)
    if not state.history:
        check_model(state.cache, simulator, columns)
    cache, rows = draw(
        key, state.cache, simulator, state.region, expected,
        limit=limit, known=state.used, label=label, progress=display, proposal=proposal,
        on_first=lambda output: state.problem.meet(columns, output, simulator.noise),
    )  # fmt: skip
    with keeping(cache):
        problem = state.problem.knowing(cache.structure)
    return state.replace(cache=cache, problem=problem, used=np.union1d(state.used, rows.id)), rows


def _next_region(
    key: jax.Array,
    problem: Problem,
    data: Data,
    found: Estimate,
    epsilon: float,
    final: bool | None,
    display: Progress,
) -> tuple[Region, dict[str, constraint.Intervals]]:
    """A round's last step: intervals, within an ellipsoid if that may pay. Also the cores."""
    profile = found.posterior.profiles()
    box = constraint.constrain(data.region, problem.fitted, profile, epsilon, data.blind)
    core = constraint.cores(data.region, problem.fitted, profile)
    if final or problem.settings.regions == "boxes" or len(data.blind):
        return box, core
    discrete = np.array(box.columns.discrete)[list(problem.fitted)]
    slots = correlation.correlated(found.ranks, found.independent, discrete)
    if not slots:
        return box, core
    joint = extend(key, problem, data, found.posterior, (slots,), display, _ZOOM_EFFORT)
    return correlation.enclose(fold_in(key, 3), joint, box, epsilon), core


def fit_marginals(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    marginals: Marginals = (),
    *,
    progress: Progress | bool = False,
) -> Posterior:
    """The posterior from the last round's rows, with these `marginals`. Simulates nothing.

    The 1-dim marginals are the last round's own, so asking for more never changes them.

    Example:
        >>> js.fit_marginals(jax.random.key(1), state, simulator, [("b", "c")]).marginals
        (('a',), ('b',), ('c',), ('b', 'c'))
    """
    keys = split(key, 4)
    check_state(state)
    if state.posterior is None:
        raise InputError("No round has run, so there are no rows. Call js.run_round first.")
    problem, last, posterior = state.problem, state.history[-1], state.posterior
    chains = problem.chains(last.region.columns, marginals)
    with as_display(progress) as display, keeping(state.cache):
        changed = simulator.noise != state.noise
        if state.source is None:
            rows = _last_rows(keys[0], state, simulator)
            changed |= last.failed != (~rows.ok).sum()  # by a retry, say
        if chains or changed:
            display.stage("marginals")
            if state.source is None:
                data = prepare(keys[1], problem, last.region, rows, simulator.noise)
            else:
                data = state.source.rows(keys[1], problem, simulator.noise)
            if changed:
                posterior = estimate(keys[2], problem, data, display).posterior
            posterior = extend(keys[3], problem, data, posterior, chains, display)
        alarms.review(posterior, state.history)
    return posterior


def _last_rows(key: jax.Array, state: State, simulator: BaseSimulator) -> Rows:
    last = state.history[-1]
    return draw(key, state.cache, simulator, last.region, last.expected, limit=last.rows)[1]


@contextlib.contextmanager
def keeping(cache: Any) -> Iterator[None]:
    """Hand `cache` to whoever catches an error or Ctrl-C, so that no run is lost with it."""
    try:
        yield
    except BaseException as error:
        if getattr(error, "cache", None) is None:
            error.cache = cache  # type: ignore[attr-defined]
        raise


def check_state(state: State) -> None:
    """Refuse what is no state, as when two arguments are swapped."""
    if not isinstance(state, State):
        raise InputError(
            f"state must come from js.init or js.infer, and cannot be a {type(state).__name__}."
        )


def check_epsilon(epsilon: float) -> None:
    """Refuse a cutoff that would keep everything or nothing."""
    if not (isinstance(epsilon, numbers.Real) and 0 < float(epsilon) < 1):
        raise InputError(f"epsilon must lie between 0 and 1, such as 1e-4, not {epsilon!r}.")


def check_round(
    state: State, simulator: BaseSimulator, epsilon: float, expected: float = math.inf
) -> None:
    """Refuse a round that could not succeed, before it costs a run."""
    check_state(state)
    check_epsilon(epsilon)
    if isinstance(expected, numbers.Real) and not float(expected) >= 2.5 * FEWEST_ROWS:
        raise InputError(
            f"expected={expected} is too few rows to train on. Ask for at least "
            f"{2.5 * FEWEST_ROWS:.0f}, and better a thousand."
        )
    columns = state.region.columns
    with keeping(state.cache):
        state.cache.check(columns, simulator)
        precision.check_region(state.region, state.problem.fitted)
        if output := state.cache.structure or declared_structure(simulator, columns):
            state.problem.meet(columns, output, simulator.noise)
