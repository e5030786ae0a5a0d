"""The whole analysis in one call: a short recipe over `init`, rounds and `fit_marginals`."""

from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax

from jswyft import blas
from jswyft.estimation import diagnostics
from jswyft.estimation.derived import DerivedLike
from jswyft.estimation.estimate import Orders
from jswyft.estimation.problem import Marginals
from jswyft.inference.allowed import obeying
from jswyft.inference.rounds import EPSILON, check_epsilon, check_round, fit_marginals, plain_round
from jswyft.inference.state import CacheLike, State, init
from jswyft.keys import as_key, fold_in
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.progress import Progress
from jswyft.ratio import Settings
from jswyft.simulators import BaseSimulator
from jswyft.strategies import search
from jswyft.strategies.budget import check_budget, plan
from jswyft.strategies.learned import rounds as learning


def infer(
    key: jax.Array,
    simulator: BaseSimulator,
    prior: Mapping[Any, Any] | Region,
    observation: Any,
    *,
    budget: int,
    marginals: Marginals = (),
    cache: CacheLike = None,
    rounds: int | None = None,
    epsilon: float = EPSILON,
    nuisance: str | Sequence[str] = (),
    featurizer: nn.Module | None = None,
    settings: Settings | None = None,
    progress: bool = True,
    trials: bool = False,
    derived: DerivedLike = None,
) -> tuple[Posterior, State]:
    """Estimate marginal posteriors for one observation, from at most `budget` simulations.

    Args:
        key: the same key gives the same result, so running a script again resumes it.
        simulator: a `Simulator`, `HostSimulator` or `CommandSimulator`.
        prior: a dict of distributions and fixed values, or a `Region` of one.
        observation: data in the form of one output with its noise. Numbers that a `np.ma` array
            masks were not observed.
        budget: the most rows to use, reused and new together; at least 100. One more run may
            check that a filled cache belongs to this model.
        marginals: tuples of names to fit besides every 1-dim marginal, or `"pairs"`.
        cache: None for one in memory, a path, or a `Cache` such as an earlier `state.cache`.
        rounds: None lets a learned model of the data steer, and stops when it has found the
            posterior. A number gives that many rounds of plain heads, and 1 the whole prior.
        epsilon: the cutoff on the ratio, and the posterior mass that a cut may lose.
        nuisance: names that are simulated, but get no head and no constraint.
        featurizer: a flax linen module from a batch of scaled outputs to (rows, features).
        settings: a `Settings`, to choose how heads are built and trained.
        progress: False silences the progress display.
        trials: True if the model gives one trial, and the observation has any number of them on
            its first axis. The budget then counts single trials.
        derived: functions of the parameters by name, which get marginals too. Each takes a dict of
            arrays with the points along their first axis.

    Returns:
        The posterior, and the state, which holds the cache and each round's `info`.

    Example:
        >>> simulator = js.Simulator(lambda key, t: t["a"] + 0.05 * jax.random.normal(key))
        >>> prior = {"a": js.Uniform(0, 1)}
        >>> posterior, state = js.infer(jax.random.key(0), simulator, prior, 0.3, budget=1000)
        >>> round(float(posterior["a"].mean()), 1)
        0.3
    """
    key, budget = as_key(key), check_budget(budget, rounds)
    check_epsilon(epsilon)
    state = init(
        prior, observation, cache, nuisance=nuisance, featurizer=featurizer, settings=settings
    )
    if trials:
        state = state.replace(problem=state.problem.of_trials())
        learning.check_trials(state)
    state.cache.check(state.region.columns, simulator)
    state = obeying(state, simulator)
    state = state.replace(problem=state.problem.deriving(derived, state.region))
    orders = state.problem.orders(state.region.columns, marginals)  # a wrong name costs no run
    with Progress(progress) as display, simulator.running(), blas.one_thread():
        state = _analyse(key, state, simulator, orders, budget, rounds, epsilon, display)
        state = state.replace(posterior=diagnostics.of_analysis(state, adaptive=rounds is None))
        posterior = fit_marginals(fold_in(key, 0), state, simulator, marginals, progress=display)
    return posterior, state


def _analyse(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    orders: Orders,
    budget: int,
    rounds: int | None,
    epsilon: float,
    display: Progress,
) -> State:
    """All rounds, by the first method that applies: the fit, a learned likelihood, or heads."""
    learns = bool(state.problem.trials) or (rounds is None and learning.applies(state))
    if rounds is None and not state.problem.trials and search.applies(state, simulator):
        check_round(state, simulator, epsilon)
        early = () if state.problem.derived else orders  # derived ones need further targets
        state, why_not = search.analyse(key, state, simulator, early, budget, epsilon, display)
        if why_not is None:
            return state
        learns &= why_not != search.DIFFUSE
    if learns:
        return learning.learn(key, state, simulator, budget, rounds, epsilon, display)
    while True:
        step, own = plan(state, budget, rounds), fold_in(key, len(state.history) + 1)
        check_round(state, simulator, epsilon)
        state, _ = plain_round(own, state, simulator, step, epsilon, display, bool(step.final))
        if step.final:
            return state
