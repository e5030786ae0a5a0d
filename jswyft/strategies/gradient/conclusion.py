"""The last step of a gradient search: long chains, a region, the heads, and their diagnostics."""

import math

import jax
import numpy as np

from jswyft import threads
from jswyft.cache import Rows
from jswyft.estimation import review
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.estimate import estimate, higher_heads, with_higher
from jswyft.keys import host_rng, subkeys
from jswyft.strategies.gradient import rounds
from jswyft.strategies.gradient.agreement import Agreement, near
from jswyft.strategies.gradient.rounds import Approximation
from jswyft.strategies.gradient.surrogate import SmoothSurrogate
from jswyft.strategies.protocol import Result, Setup, Source
from jswyft.strategies.search.callback import observed_likelihood
from jswyft.strategies.search.opinions import opinions_on

_MIXED = 200  # effective draws. Chains that never leave their modes are worth one each.


def columns_with_heads(setup: Setup) -> np.ndarray:
    """The places of the fitted columns among the normal scores."""
    return np.flatnonzero(np.isin(setup.region.columns.free, setup.problem.fitted))


def conclude(
    key: jax.Array,
    setup: Setup,
    learned: Approximation,
    agreement: Agreement,
    runs: Dataset,
    *,
    cap: int,
) -> Result:
    """The heads of a search that could use `cap` runs, and how they came about."""
    keys, problem, orders = subkeys(key, 3), setup.problem, setup.early_orders
    own = near(learned, runs.z)
    ok, missing, reason, ids = (a[own] for a in (runs.ok, runs.missing, runs.reason, runs.id))
    review.failures(Rows({}, None, ok, np.zeros_like(ok), missing, reason, ids))

    learned, effective = rounds.finish(host_rng(keys[0]), learned, columns_with_heads(setup))
    surrogate = SmoothSurrogate.of_chains(learned, float(effective.min()), setup.epsilon)
    data = surrogate.data(keys[1], problem, setup.noise)
    data = data._replace(opinions=opinions_on(surrogate, agreement.tested))
    with threads.submit(higher_heads, keys[2], problem, data, orders, setup.monitor) as higher:
        heads = estimate(keys[2], problem, data, setup.monitor)
        posterior = with_higher(heads.posterior, orders, higher())

    assert learned.fitted is not None
    error = agreement.error if math.isfinite(agreement.error) else learned.fitted.error
    posterior = surrogate.second_opinion(posterior, data)
    posterior = with_diagnostics(posterior, unmixed=effective * (effective < _MIXED))
    if not agreement.tolerable:
        doubt = {"capped": len(runs.used)} if cap < setup.budget else {"emulator": error}
        posterior = with_diagnostics(posterior, **doubt)
    return Result(
        posterior,
        heads.curves,
        following=surrogate.region,
        source=Source(data, surrogate),
        likelihood=observed_likelihood(surrogate),
        emulated=len(data.simulated or ()),
        emulator_error=error,
        confirmed=agreement.settled,
        remark=_describe(agreement, setup.budget - len(runs.used)),
    )


def _describe(agreement: Agreement, left: int) -> str:
    if not agreement.covered:
        return "The search is over before real runs have covered the emulator's posterior."
    moved = f"move no marginal by more than {agreement.moved.possible:.1g} of its deviation"
    if agreement.settled:
        return f"Real runs confirm the emulator: they {moved}. {left:,} runs are left unspent."
    return f"The search has used all its runs. They {moved}."
