"""The last step of a search: trust the emulator or the real runs, and train the heads."""

import math

import jax
import numpy as np

from jswyft import threads
from jswyft.cache import Rows
from jswyft.estimation import review
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.estimate import TrainingSet, estimate, higher_heads, with_higher
from jswyft.estimation.opinions import with_outcomes
from jswyft.keys import subkeys
from jswyft.posterior import Posterior
from jswyft.posterior.numerical import OTHER_MODES
from jswyft.strategies.protocol import Refusal, Result, Setup, Source
from jswyft.strategies.search.callback import observed_likelihood
from jswyft.strategies.search.doubt import Survey
from jswyft.strategies.search.opinions import opinions_on
from jswyft.strategies.search.sizes import Sizes
from jswyft.strategies.search.stopping import CONFIRMED
from jswyft.strategies.search.surrogate import Found, Surrogate

_ENOUGH = 300  # effective real runs, whose noise alone is an error of about 0.05
_TOLERABLE = 1.0  # nats: an emulator this good is still better than fewer runs than that
_GLANCED = "the budget paid for too few runs of so rough a prior"


def conclude(key: jax.Array, setup: Setup, found: Found, cap: int) -> Result:
    """The heads of a search that could use `cap` runs, and how they came about."""
    keys = subkeys(key, 3)
    surrogate = _choose(keys[0], found, setup.epsilon)
    problem = setup.problem.replace(stated_edges=(*setup.problem.stated_edges, *surrogate.cliffs))
    review.failures(_within(found, surrogate))
    data = surrogate.data(keys[1], problem, setup.noise)
    tested = None if found.candidate is None else found.candidate.tested
    data = data._replace(opinions=opinions_on(surrogate, tested))
    orders = setup.early_orders
    with threads.submit(higher_heads, keys[2], problem, data, orders, setup.monitor) as higher:
        heads = estimate(keys[2], problem, data, setup.monitor)
        posterior = _with_diagnostics(
            heads.posterior, surrogate, data, found, capped=cap < setup.budget
        )
        posterior = with_higher(posterior, orders, higher())
    result = Result(
        posterior,
        heads.curves,
        following=surrogate.region,
        problem=problem,
        source=Source(data, surrogate),
        likelihood=observed_likelihood(surrogate),
        emulator_error=found.error if math.isfinite(found.error) else None,
        confirmed=found.error < CONFIRMED,
        remark=_describe(surrogate, found, setup.budget, cap),
    )
    if surrogate.real is None:
        return result._replace(emulated=len(data.simulated or ()))
    emulate = problem.settings.emulate
    reason = "fresh runs did not confirm it" if emulate else "emulate=False was given"
    return result._replace(method="weighted runs", refusal=Refusal(reason))


def with_modes_checked(result: Result, found: Found, survey: Survey, sizes: Sizes) -> Result:
    """Whether it saw enough of the prior. Real runs confirm an emulator only where it has mass."""
    if not (sizes.only_glances and survey.has_surprises):
        return result._replace(posterior=with_outcomes(result.posterior, {OTHER_MODES: ""}))
    posterior = with_outcomes(result.posterior, {OTHER_MODES: _GLANCED})
    if len(found.fit.secondary_modes) and not survey.is_resolved:
        posterior = with_diagnostics(posterior, glanced=found.runs.from_prior.sum())
    return result._replace(posterior=posterior)


def _choose(key: jax.Array, found: Found, epsilon: float) -> Surrogate:
    if found.candidate is None or found.error >= CONFIRMED:
        real = Surrogate.of_runs(key, found, epsilon)
        if found.candidate is None or real.sample_size >= _ENOUGH or found.error > _TOLERABLE:
            return real
    return Surrogate.of_emulator(key, found.candidate, epsilon)


def _within(found: Found, surrogate: Surrogate) -> Rows:
    """The outcomes of the runs in the region, whatever their parameters that only `noise` reads."""
    runs, likelihood = found.runs, found.fit.rows.likelihood
    z = runs.z.copy()
    z[:, likelihood.free] = np.median(surrogate.draws[:, likelihood.free], axis=0)
    theta = likelihood.space.scores.theta(z)
    inside = surrogate.whole.covers(theta)
    ok, missing, reason, ids = (a[inside] for a in (runs.ok, runs.missing, runs.reason, runs.id))
    return Rows({}, None, ok, np.zeros_like(ok), missing, reason, ids)


def _describe(surrogate: Surrogate, found: Found, budget: int, cap: int) -> str:
    error = found.error
    if surrogate.real is not None:
        return f"No emulator is used. The real runs are worth {surrogate.sample_size:,.0f} draws."
    if error < CONFIRMED:
        return (
            f"Fresh runs confirm the emulator, to {error:.1g} in the log-likelihood. "
            f"{budget - len(found.runs.used):,} runs of the budget are left unspent."
        )
    ended = "The budget is spent" if cap == budget else f"The search is at its cap of {cap:,} runs"
    return f"{ended}, and the emulator is off by {error:.2g} in the log-likelihood."


def _with_diagnostics(
    posterior: Posterior, surrogate: Surrogate, data: TrainingSet, found: Found, *, capped: bool
) -> Posterior:
    """With those of the search. Once that has settled, its draws are a second opinion."""
    if surrogate.real is None and found.error >= CONFIRMED:
        unsettled = {"emulator": found.error}
    elif surrogate.real is not None and surrogate.sample_size < _ENOUGH:
        unsettled = {"scarce": surrogate.sample_size}
    else:
        return surrogate.second_opinion(posterior, data)
    return with_diagnostics(
        posterior, **({"capped": len(found.runs.used)} if capped else unsettled)
    )
