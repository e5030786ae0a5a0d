"""A truncation round of a size that the user chooses, and the marginals that rounds allow."""

import dataclasses
import math

import jax

from jswyft import blas
from jswyft.cache import Rows
from jswyft.cache.lookup import rows_with
from jswyft.errors import InputError, warn
from jswyft.estimation import diagnostics, review
from jswyft.estimation.dataset import validation_first
from jswyft.estimation.derived import DerivedLike
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.estimate import TrainingSet, estimate, prepare
from jswyft.estimation.joint_check import with_joints_checked
from jswyft.estimation.marginals import complete
from jswyft.estimation.problem import Marginals, Problem
from jswyft.inference import loop
from jswyft.inference.allowed import constrained
from jswyft.inference.checks import (
    cache_on_error,
    check_epsilon,
    check_round,
    check_state,
    check_whole_rows,
)
from jswyft.inference.state import EPSILON, Round, State
from jswyft.keys import as_key, subkey, subkeys
from jswyft.posterior import Posterior
from jswyft.progress import Progress, as_display
from jswyft.ratio.table import Noise
from jswyft.simulators import BaseSimulator
from jswyft.strategies.budget import Zoom
from jswyft.strategies.protocol import Request
from jswyft.strategies.truncation import ZOOM_EFFORT, Truncation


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
    key = as_key(key)
    check_round(state, simulator, expected)
    check_epsilon(epsilon)
    check_whole_rows(state, "js.run_round")
    state = constrained(state, simulator)
    effort = ZOOM_EFFORT if final is False and not _zoom(state).has_stalled else 1
    with as_display(progress) as display, simulator.running(), blas.one_thread():
        request = Request(state.region, expected, limit)
        state, rows = loop.simulate(key, state, simulator, request, display)
        setup = dataclasses.replace(loop.setup_of(state, simulator, display), epsilon=epsilon)
        with cache_on_error(state.cache):
            if final is not False:
                review.failures(rows)
            heads = Truncation(setup).fit(key, rows, effort)
            result = Truncation(setup).truncate(key, heads, ellipsoid=not final)
            state = loop.record(state, result, simulator.noise)
    for finding in result.posterior.findings() if final is not False else ():
        warn(finding.message)
    return state, state.history[-1]


def _zoom(state: State) -> Zoom:
    """How far the rounds of `state` have come."""
    if not state.history:
        return Zoom()
    rounds = sum(info.purpose in ("heads", "learn") for info in state.history)
    return Zoom(rounds, math.exp(state.region.log_mass - state.history[-1].region.log_mass))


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

    A derived parameter may read nuisances, and may be a number, a whole number, a boolean or an
    array. It has no `log_ratio`. A marginal that holds it together with all its arguments lies on a
    thin sheet: its draws are of use, but its density is not.

    Example:
        >>> js.fit_marginals(jax.random.key(1), state, simulator, [("b", "c")]).marginals
        (('a',), ('b',), ('c',), ('b', 'c'))
    """
    keys = subkeys(subkey(as_key(key), 0), 4)  # rounds count from 1
    check_state(state)
    if state.posterior is None or not state.history[-1].trained:
        raise InputError(
            "No round has run, or the last one trained no heads. Call js.step until state.done, or "
            "call js.run_round first."
        )
    last, posterior, noise = state.history[-1], state.posterior, simulator.noise
    problem = state.problem.deriving(derived, state.data.prior)
    orders = problem.orders(last.region.columns, marginals)
    with as_display(progress) as display, cache_on_error(state.cache), blas.one_thread():
        outdated = noise != state.noise or _was_retried(state, simulator)
        if orders != posterior.orders or outdated or problem.derived:
            display.stage("marginals")
            data = _training_set(keys[1], state, problem, noise, outdated)
            if outdated:
                fresh = estimate(keys[2], problem, data, display).posterior
                posterior = fresh.replace(method=posterior.method)
            posterior = complete(keys[3], problem, data, posterior, orders, display)
        opinions = state.source.data.opinions if state.source else None
        posterior = with_joints_checked(keys[3], problem, posterior, opinions)
        cores = [info.core if info.trained else None for info in state.history[:-1]]
        if any(cores):
            posterior = with_diagnostics(posterior, moved=diagnostics.moved(posterior, cores))
        elif posterior.evidence is None:
            posterior = with_diagnostics(posterior)
        review.posterior(posterior)
    return posterior


def last_rows(state: State) -> Rows:
    """Those of the last round, as the cache has them now."""
    return rows_with(state.cache, state.data.members[-1])


def _was_retried(state: State, simulator: BaseSimulator) -> bool:
    """Whether rows that the last heads learned from have got other results since."""
    last = state.history[-1]
    if not last.rows:
        return False
    state.cache.check(last.region.columns, simulator)
    return bool(last.failed) and last.failed != (~last_rows(state).ok).sum()


def _training_set(
    key: jax.Array, state: State, problem: Problem, noise: Noise | None, outdated: bool
) -> TrainingSet:
    """What the last heads learned from, made anew for this `noise` if it is `outdated`."""
    source = state.source
    if source is not None and not outdated:
        return source.data
    if source is not None and source.surrogate is not None:
        return source.surrogate.data(key, problem, noise)
    check_whole_rows(state, "another noise or retried rows")
    region, rows = state.history[-1].region, last_rows(state)
    order = validation_first(rows.id, rows.output)
    return prepare(key, problem, region, rows, noise, order=order)
