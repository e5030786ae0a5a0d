"""One round of nested ratio estimation, and the marginals that its rows allow."""

import contextlib
import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jswyft import blas
from jswyft.cache import Proposal, Rows, check_model, draw
from jswyft.cache.cache import declared_structure
from jswyft.errors import InputError, warn
from jswyft.estimation import constraint, correlation, diagnostics, precision, review
from jswyft.estimation.derived import DerivedLike
from jswyft.estimation.estimate import FEWEST_ROWS, Estimate, TrainingSet, estimate, extend, prepare
from jswyft.estimation.marginals import complete
from jswyft.estimation.problem import Marginals, Problem
from jswyft.inference.allowed import obeying
from jswyft.inference.state import Round, State
from jswyft.keys import fold_in, split
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.progress import Progress, as_display
from jswyft.simulators import BaseSimulator
from jswyft.strategies.budget import Plan, has_stalled

EPSILON = 1e-4
ZOOM_EFFORT = 0.3  # a round that only has to find the region trains for this share of the steps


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
    check_round(state, simulator, epsilon, expected)
    check_whole_rows(state, "js.run_round")
    state = obeying(state, simulator)
    with as_display(progress) as display, simulator.running(), blas.one_thread():
        state, info = plain_round(
            key, state, simulator, Plan(expected, limit, final), epsilon, display
        )
    assert state.posterior is not None
    for finding in state.posterior.findings() if final is not False else ():
        warn(finding.message)
    return state, info


def plain_round(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    plan: Plan,
    epsilon: float,
    display: Progress,
    second_opinion: bool = False,
) -> tuple[State, Round]:
    """The three steps of `run_round`. A `second_opinion` tests whether the heads have settled."""
    keys, (expected, limit, final) = split(key, 4), plan
    drawn, rows = draw_round(keys[0], state, simulator, expected, limit, display)
    with cache_on_error(drawn.cache):
        if final is not False:
            review.failures(rows)
        effort = ZOOM_EFFORT if final is False and not has_stalled(state) else 1
        data, found = fit_heads(keys, drawn, rows, simulator.noise, effort, display, second_opinion)
        return close_round(
            keys[3], drawn, rows, expected, data, found, simulator, epsilon, final, display
        )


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
    with cache_on_error(cache):
        problem = state.problem.knowing(cache.structure)
    return state.replace(cache=cache, problem=problem, used=np.union1d(state.used, rows.id)), rows


def fit_heads(
    keys: list[jax.Array],
    state: State,
    rows: Rows,
    noise: Any,
    effort: float,
    display: Progress,
    second_opinion: bool = False,
) -> tuple[TrainingSet, Estimate]:
    """A round's second step: its rows as a table, and the 1-dim heads that were trained on it."""
    data = prepare(keys[1], state.problem, state.region, rows, noise)
    train = functools.partial(estimate, keys[2], state.problem, data, display, effort)
    if second_opinion:
        return data, diagnostics.against_half(keys[2], state.problem, data, train)
    return data, train()


def close_round(
    key: jax.Array,
    state: State,
    rows: Rows,
    expected: float,
    data: TrainingSet,
    found: Estimate,
    simulator: BaseSimulator,
    epsilon: float,
    final: bool | None,
    display: Progress,
) -> tuple[State, Round]:
    """A round's last step: choose the next region, and record the round."""
    problem, region, tabulated = state.problem, state.region, found.posterior.tabulate()
    following = constraint.constrain(region, problem.fitted, tabulated, epsilon, data.blind)
    if not final:
        following = _follow(key, problem, data, found, following, epsilon, display)
    if simulator.noise is None:
        following = precision.resolvable(region, following, problem.fitted)
    core = constraint.cores(region, problem.fitted, tabulated)
    info = Round.of(rows, region, expected, curves=found.curves, core=core)
    display.report(info.describe(len(state.history) + 1))
    return state.replace(
        region=following,
        posterior=diagnostics.noted(found.posterior, uncovered=diagnostics.uncovered(found)),
        history=(*state.history, info),
        noise=simulator.noise,
        source=None,
    ), info


def _follow(
    key: jax.Array,
    problem: Problem,
    data: TrainingSet,
    found: Estimate,
    box: Region,
    epsilon: float,
    display: Progress,
) -> Region:
    """`box`, within an ellipsoid if the 1-dim heads' errors show that one may pay."""
    if problem.settings.regions == "boxes" or len(data.blind):
        return box
    discrete = correlation.unfit(box.columns)[list(problem.fitted)]
    slots = correlation.correlated(found.ranks, found.independent, discrete)
    if not slots:
        return box
    joint = extend(key, problem, data, found.posterior, (slots,), display, ZOOM_EFFORT)
    return correlation.enclose(fold_in(key, 3), joint, box, epsilon)


def fit_marginals(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    marginals: Marginals = (),
    *,
    progress: Progress | bool = False,
    derived: DerivedLike = None,
) -> Posterior:
    """The posterior from the last round's rows, with these `marginals`. Simulates nothing.

    The 1-dim marginals are the last round's own, so asking for more never changes them.
    `derived` adds functions of the parameters to those of the analysis, as in `infer`.

    Example:
        >>> js.fit_marginals(jax.random.key(1), state, simulator, [("b", "c")]).marginals
        (('a',), ('b',), ('c',), ('b', 'c'))
    """
    keys = split(key, 4)
    check_state(state)
    if state.posterior is None:
        raise InputError("No round has run, so there are no rows. Call js.run_round first.")
    last, posterior = state.history[-1], state.posterior
    problem = state.problem.deriving(derived, state.history[0].region)
    orders = problem.orders(last.region.columns, marginals)
    with as_display(progress) as display, cache_on_error(state.cache), blas.one_thread():
        noise, source = simulator.noise, state.source
        changed = noise != state.noise
        if source is None or source.surrogate is None:
            rows = last_rows(keys[0], state, simulator)
            changed |= last.failed != (~rows.ok).sum()  # by a retry, say
        if orders != posterior.orders or changed or problem.derived:
            display.stage("marginals")
            if source is not None and not changed:
                data = source.data
            elif source is not None and source.surrogate is not None:
                data = source.surrogate.data(keys[1], problem, noise)
            else:
                check_whole_rows(state, "another noise or retried rows")
                data = prepare(keys[1], problem, last.region, rows, noise)
            if changed:
                posterior = estimate(keys[2], problem, data, display).posterior
            posterior = complete(keys[3], problem, data, posterior, orders, display)
        posterior = diagnostics.noted(posterior, moved=diagnostics.moved(posterior, state.history))
        review.posterior(posterior)
    return posterior


def last_rows(key: jax.Array, state: State, simulator: BaseSimulator) -> Rows:
    """Those of the last round, which the cache has."""
    last = state.history[-1]
    return draw(key, state.cache, simulator, last.region, last.expected, limit=last.rows)[1]


@contextlib.contextmanager
def cache_on_error(cache: Any) -> Iterator[None]:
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


def check_whole_rows(state: State, what: str) -> None:
    """Refuse what needs a whole data set from each run, if a run is a single trial."""
    if state.problem.trials:
        raise InputError(
            f"With trials=True a run is one trial, and {what} would need whole data sets. Call "
            "js.infer again on the same cache, or let the model return all trials at once."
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
    with cache_on_error(state.cache):
        state.cache.check(columns, simulator)
        precision.check_region(state.region, state.problem.fitted)
        if output := state.cache.structure or declared_structure(simulator, columns):
            state.problem.meet(columns, output, simulator.noise)
