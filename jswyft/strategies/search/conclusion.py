"""The last step of a search: trust the emulator or the real rows, and train the heads."""

import contextlib
import math

import jax
import numpy as np

from jswyft import threads
from jswyft.cache import Rows
from jswyft.estimation import constraint, diagnostics, review
from jswyft.estimation.estimate import Orders, estimate, higher_heads, with_higher
from jswyft.estimation.problem import Problem
from jswyft.estimation.space import Space
from jswyft.inference.rounds import cache_on_error
from jswyft.inference.state import Round, Source, State
from jswyft.keys import fold_in, split
from jswyft.posterior import Posterior
from jswyft.progress import Progress
from jswyft.simulators import BaseSimulator
from jswyft.strategies.search.rehearsal import rehearse
from jswyft.strategies.search.rounds import CONFIRMED, Found, search
from jswyft.strategies.search.surrogate import Surrogate

_ENOUGH = 300  # effective real rows, whose noise alone is an error of about 0.05
_TOLERABLE = 1.0  # nats: an emulator this good is still better than fewer rows than that


def analyse(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    orders: Orders,
    budget: int,
    epsilon: float,
    display: Progress,
) -> tuple[State, str | None]:
    """The state after a search and its conclusion; or after a few rounds, and why it gave up."""
    with contextlib.ExitStack() as stack:

        def on_steering(problem: Problem, space: Space) -> None:
            if threads.cores() > 1:
                stack.enter_context(threads.beside(rehearse, key, problem, space, orders))

        state, found = search(key, state, simulator, budget, epsilon, display, on_steering)
        if isinstance(found, str):
            return state, found
        return _conclude(key, state, found, orders, epsilon, budget, display), None


def _conclude(
    key: jax.Array,
    state: State,
    found: Found,
    orders: Orders,
    epsilon: float,
    budget: int,
    display: Progress,
) -> State:
    """The state with the marginals, and a last entry in its history that tells how."""
    keys, problem = split(fold_in(key, len(state.history) + 1), 3), state.problem
    space, confirmed = found.fit.rows.likelihood.space, found.error < CONFIRMED
    with cache_on_error(state.cache):
        display.stage("heads")
        surrogate = _choose(keys[0], found, epsilon)
        display.report(_describe(surrogate, found.error, budget - len(state.used)))
        region = surrogate.region
        problem = problem.replace(stated_edges=(*problem.stated_edges, *surrogate.cliffs))
        review.failures(_within(found, surrogate))
        data = surrogate.data(keys[1], problem, space.noise)
        with threads.beside(higher_heads, keys[2], problem, data, orders, display) as higher:
            heads = estimate(keys[2], problem, data, display)
            posterior = _with_evidence(heads.posterior, surrogate, found)
            posterior = with_higher(posterior, orders, higher())
    info = Round(
        0, 0, 0, region, 0.0, heads.curves,
        constraint.cores(region, problem.fitted, heads.posterior.tabulate()),
        purpose="fit",
        emulated=len(data.simulated or ()) if surrogate.real is None else 0,
        emulator_error=found.error if math.isfinite(found.error) else None,
        confirmed=confirmed,
    )  # fmt: skip
    return state.replace(
        region=region,
        problem=problem,
        posterior=posterior,
        history=(*state.history, info),
        noise=space.noise,
        source=Source(data, surrogate),
    )


def _choose(key: jax.Array, found: Found, epsilon: float) -> Surrogate:
    if found.trial is None or found.error >= CONFIRMED:
        real = Surrogate.of_runs(key, found, epsilon)
        if found.trial is None or real.independent >= _ENOUGH or found.error > _TOLERABLE:
            return real
    return Surrogate.of_emulator(key, found.trial, epsilon)


def _within(found: Found, surrogate: Surrogate) -> Rows:
    """The outcomes of the runs in the region, whatever their parameters that only `noise` reads."""
    runs, likelihood = found.runs, found.fit.rows.likelihood
    z = runs.z.copy()
    z[:, likelihood.free] = np.median(surrogate.draws[:, likelihood.free], axis=0)
    theta = likelihood.space.scores.theta(z)
    inside = surrogate.whole.covers(theta)
    ok, missing, reason, ids = (a[inside] for a in (runs.ok, runs.missing, runs.reason, runs.id))
    return Rows({}, None, ok, np.zeros_like(ok), missing, reason, ids)


def _describe(surrogate: Surrogate, error: float, left: int) -> str:
    if surrogate.real is not None:
        return f"No emulator is used. The real runs are worth {surrogate.independent:,.0f} draws."
    if error >= CONFIRMED:
        return f"The budget is spent, and the emulator is off by {error:.2g} in the log-likelihood."
    return (
        f"Fresh runs confirm the emulator, to {error:.1g} in the log-likelihood. "
        f"{left:,} runs of the budget are left unspent."
    )


def _with_evidence(posterior: Posterior, surrogate: Surrogate, found: Found) -> Posterior:
    """With the evidence of the search. Once that has settled, its draws are a second opinion."""
    if surrogate.real is None and found.error >= CONFIRMED:
        return diagnostics.noted(posterior, emulator=found.error)
    if surrogate.real is not None and surrogate.independent < _ENOUGH:
        return diagnostics.noted(posterior, scarce=surrogate.independent)
    scores = found.fit.rows.likelihood.space.scores
    return diagnostics.against_likelihood(posterior, scores.theta(surrogate.draws))
