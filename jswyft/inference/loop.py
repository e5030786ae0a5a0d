"""The one loop of every analysis: propose, simulate, update.

Only this touches the cache, the budget, the history and the display. A `Strategy` decides the rest.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jswyft import blas
from jswyft.cache import Layer, Rows, check_model, draw
from jswyft.cache.intensity import log_intensity
from jswyft.errors import InputError
from jswyft.estimation import constraint
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.expected import announce
from jswyft.inference.allowed import constrained
from jswyft.inference.batches import batch_note
from jswyft.inference.checks import cache_on_error, check_round, check_state
from jswyft.inference.methods import Course
from jswyft.inference.state import Round, State
from jswyft.keys import as_key, subkey
from jswyft.progress import Progress, as_display
from jswyft.simulators import BaseSimulator
from jswyft.strategies.protocol import Refusal, Request, Result, Setup

_IMPORTED_SHARE = 0.8  # of the budget: the most for the rows of imported tables


def step(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    *,
    progress: Progress | bool | None = None,
) -> tuple[State, Round]:
    """One round of the analysis that `init` set up. Repeat it until `state.done`.

    Args:
        key: the same in every round. The rounds are then those of `infer`, bit for bit.
        progress: whether to show a progress display. None does as `init` was told.

    Returns:
        The next state, and this round's `info`.

    Example:
        >>> noise = lambda key, theta, output: output + 0.01 * jax.random.normal(key)
        >>> key, simulator = jax.random.key(0), js.Simulator(lambda key, t: t["a"] ** 2, noise)
        >>> state = js.init({"a": js.Uniform(0, 1)}, 0.25, budget=1000)
        >>> while not state.done:
        ...     state, info = js.step(key, state, simulator)
        >>> round(float(js.fit_marginals(key, state, simulator)["a"].median()), 1)
        0.5
    """
    key = as_key(key)
    _check_unfinished(state)
    state.cache.check(state.region.columns, simulator)
    shown = as_display(state.options.progress if progress is None else progress)
    with shown as display, simulator.running(), blas.one_thread():
        state, request = propose(key, state, simulator, display)
        key = round_key(key, state)
        if request is None:
            display.stage("heads")
            state = _append(state, Round(0, 0, 0, state.region, 0.0, purpose="fit"))
            state = _conclude(key, state, simulator, display)
        else:
            state, fresh = simulate(key, state, simulator, request, display)
            if request.final:
                state = _conclude(key, state, simulator, display)
            else:
                state = _update(key, state, simulator, fresh, display)
    return state, state.history[-1]


def propose(
    key: jax.Array, state: State, simulator: BaseSimulator, display: Progress
) -> tuple[State, Request | None]:
    """The state with a strategy, and its next request. None if it wants no more runs."""
    if state.course is None:
        state = _begin(state, simulator, display)
    check_round(state, simulator)
    assert state.course is not None
    note = batch_note(key, state, simulator)
    setup = dataclasses.replace(setup_of(state, simulator, display), workers=note["workers"])
    strategy = state.course.strategy(setup)
    request = strategy.propose(round_key(key, state), state.course.state, state.data)
    if request is None:
        return state, None
    return state, _with_imported_rows(state, request)._replace(note=note)


def round_key(key: jax.Array, state: State) -> jax.Array:
    """The key of the next round, from that of the analysis."""
    return subkey(key, len(state.history) + 1)


def simulate(
    key: jax.Array, state: State, simulator: BaseSimulator, request: Request, display: Progress
) -> tuple[State, Rows]:
    """The rows of `request`, and the state with them in its cache, its dataset and its history."""
    columns, number = state.region.columns, len(state.history) + 1
    display.stage(f"round {number}")
    if not state.history:
        check_model(state.cache, simulator, columns)
        state = state.replace(cache=announce(state.cache, state.problem, columns, simulator))
    cache, rows = draw(
        subkey(key, 0),
        state.cache,
        simulator,
        request.region,
        request.expected,
        limit=request.limit,
        known=state.used,
        proposal=request.proposal,
        note=request.note,
        label=f"round {number}",
        progress=display,
        on_first=lambda output: state.problem.validate(columns, output, simulator.noise),
    )
    with cache_on_error(cache):
        info = Round.of(rows, request)
        display.report(info.describe(number))
        data = state.data.after(cache, info.layer, rows, request.replicates)
        problem = state.problem.with_output(cache.structure)
    return _append(state.replace(cache=cache, data=data, problem=problem), info), rows


def record(state: State, result: Result, noise: Any) -> State:
    """The state with new heads, and with their training in the last entry of its history."""
    posterior, problem = result.posterior, result.problem or state.problem
    tabulated = result.tabulated or posterior.tabulate()
    info = dataclasses.replace(
        state.history[-1],
        purpose="heads" if state.history[-1].rows else "fit",
        region=posterior.region,
        curves=result.curves,
        core=constraint.cores(posterior.region, problem.fitted, tabulated),
        emulated=result.emulated,
        emulator_error=result.emulator_error,
        confirmed=result.confirmed,
    )
    return state.replace(
        region=result.following,
        problem=problem,
        posterior=posterior,
        history=(*state.history[:-1], info),
        noise=noise,
        source=result.source,
        likelihood=result.likelihood,
    )


def setup_of(state: State, simulator: BaseSimulator, display: Progress) -> Setup:
    """What a strategy may know of the next round."""
    options = state.options
    return Setup(
        problem=state.problem,
        region=state.region,
        noise=simulator.noise,
        budget=options.budget or 0,
        rounds=options.rounds,
        epsilon=options.epsilon,
        learner=options.learner,
        orders=options.orders,
        monitor=display,
    )


def _begin(state: State, simulator: BaseSimulator, display: Progress) -> State:
    """What needs the simulator and costs no run: its constraints, and the choice of method."""
    state, options = constrained(state, simulator), state.options
    problem = state.problem.deriving(options.derived, state.region)
    orders = problem.orders(state.region.columns, options.marginals)
    state = state.replace(problem=problem, options=dataclasses.replace(options, orders=orders))
    course = Course.begin(setup_of(state, simulator, display))
    display.report(str(course.method))
    return state.replace(course=course)


def _with_imported_rows(state: State, request: Request) -> Request:
    """A first `request`, grown to take in the user's imported tables. Some runs are left over."""
    layers, region = state.cache.layers, request.region
    tables = [number for number, layer in enumerate(layers) if layer.table]
    if state.history or state.options.rounds or request.final or not tables:
        return request
    most = int(_IMPORTED_SHARE * min(state.options.budget or 0, request.cap))
    theta = region.draw_matrix(np.random.default_rng(0), 256)
    held = log_intensity(layers[: tables[-1] + 1], theta) - Layer(region, 1.0).log_density(theta)
    expected = min(round(math.exp(np.median(held))), most)
    if expected <= request.expected:
        return request
    return request._replace(expected=expected, limit=most)


def _update(
    key: jax.Array, state: State, simulator: BaseSimulator, fresh: Rows, display: Progress
) -> State:
    """Let the strategy learn from a round. If it steps aside, the next one takes over."""
    course, setup = state.course, setup_of(state, simulator, display)
    assert course is not None
    with cache_on_error(state.cache):
        update = course.strategy(setup).update(key, course.state, state.data, fresh)
        if isinstance(update, Refusal):
            course = course.after_refusal(setup, update)
            display.report(str(course.method))
            return state.replace(course=course)
        if update.result is not None:
            state = record(state, update.result, simulator.noise)
    course = dataclasses.replace(course, state=update.state, precompile=update.precompile)
    return state.replace(region=update.region, course=course)


def _conclude(key: jax.Array, state: State, simulator: BaseSimulator, display: Progress) -> State:
    """The finished analysis, whose posterior names its method."""
    course, setup = state.course, setup_of(state, simulator, display)
    assert course is not None
    with cache_on_error(state.cache):
        result, method = course.strategy(setup).result(key, course.state, state.data), course.method
        if result.remark:
            display.report(result.remark)
        if result.refusal is not None:
            method = method.replaced_by(result.method, result.refusal.reason)
            display.report(str(method))
        posterior = with_diagnostics(
            result.audited(), runs=len(state.used), budget=setup.budget, confirmed=result.confirmed
        )
        result = result._replace(posterior=posterior.replace(method=str(method)))
        state = record(state, result, simulator.noise)
    return state.replace(course=Course(course.strategy, None, method, done=True))


def _append(state: State, info: Round) -> State:
    return state.replace(history=(*state.history, info))


def _check_unfinished(state: State) -> None:
    check_state(state)
    if state.options.budget is None:
        raise InputError(
            "js.step needs a budget, and this state has none. Make it with "
            "js.init(prior, observation, budget=3000), or size rounds yourself with js.run_round."
        )
    if state.done:
        raise InputError(
            "This analysis is done. js.fit_marginals gives its posterior. For more runs, call "
            "js.init again with state.cache and a larger budget."
        )
