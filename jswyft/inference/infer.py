"""The whole analysis in one call: a short recipe over `init`, `step` and `fit_marginals`."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax

from jswyft import blas, threads
from jswyft.cache import as_cache
from jswyft.errors import InputError
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.derived import DerivedLike
from jswyft.estimation.problem import Marginals, Problem, region_of
from jswyft.inference.checks import check_epsilon
from jswyft.inference.loop import step
from jswyft.inference.rounds import fit_marginals
from jswyft.inference.state import EPSILON, CacheLike, Options, State
from jswyft.keys import as_key
from jswyft.likelihood.learner import Learner, check_learner
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.progress import Progress
from jswyft.ratio import Settings
from jswyft.simulators import BaseSimulator
from jswyft.strategies.budget import check_budget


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
    learner: Learner | None = None,
) -> tuple[Posterior, State]:
    """Estimate marginal posteriors for one observation, from at most `budget` simulations.

    Args:
        key: the same key gives the same result, so running a script again resumes it.
        simulator: a `Simulator`, `HostSimulator`, `CommandSimulator` or `ExternalSimulator`.
        prior: a dict of distributions and fixed values, or a `Region` of one.
        observation: data in the form of one output with its noise. Numbers that a `np.ma` array
            masks were not observed.
        budget: the most rows to use, reused and new together; at least 100. It is a cap: an
            emulator stops when fresh runs confirm it. One more run may check that a filled cache
            belongs to this model.
        marginals: tuples of names to fit besides every 1-dim marginal, or `"pairs"`.
        cache: None for one in memory, a path, or a `Cache` such as an earlier `state.cache`.
        rounds: None lets a learned model of the data guide the rounds. A number gives that many
            truncation rounds, and 1 the whole prior.
        epsilon: the cutoff on the ratio, and the posterior mass that a cut may lose.
        nuisance: names that are simulated, but get no head. Only a learned model cuts them.
        featurizer: a flax linen module from a batch of scaled outputs to (rows, features).
        settings: a `Settings`, to choose how heads are built and trained.
        progress: False silences the progress display.
        trials: True if the model gives one trial, and the observation has any number of them on
            its first axis. The budget then counts single trials.
        derived: functions of the parameters by name, which get marginals too. Each takes a dict of
            arrays with the points along their first axis.
        learner: a `Learner` of your own, whose likelihood then guides the rounds.

    Returns:
        The posterior, and the state, which holds the cache and each round's `info`.

    Example:
        >>> simulator = js.Simulator(lambda key, t: t["a"] + 0.05 * jax.random.normal(key))
        >>> prior = {"a": js.Uniform(0, 1)}
        >>> posterior, state = js.infer(jax.random.key(0), simulator, prior, 0.3, budget=1000)
        >>> round(float(posterior["a"].mean()), 1)
        0.3
    """
    key = as_key(key)
    state = init(
        prior,
        observation,
        cache,
        budget=check_budget(budget, rounds),
        marginals=marginals,
        rounds=rounds,
        epsilon=epsilon,
        nuisance=nuisance,
        featurizer=featurizer,
        settings=settings,
        trials=trials,
        derived=derived,
        learner=learner,
    )
    state.cache.check(state.region.columns, simulator)
    with Progress(progress) as display, simulator.running(), blas.one_thread():
        with contextlib.ExitStack() as background:
            while not state.done:
                state, _ = step(key, state, simulator, progress=display)
                if state.course and state.course.precompile and threads.cores() > 1:
                    background.enter_context(threads.submit(state.course.precompile))
        posterior = fit_marginals(key, state, simulator, marginals, progress=display)
    return posterior, state


def init(
    prior: Mapping[Any, Any] | Region,
    observation: Any,
    cache: CacheLike = None,
    *,
    budget: int | None = None,
    marginals: Marginals = (),
    rounds: int | None = None,
    epsilon: float = EPSILON,
    nuisance: str | Sequence[str] = (),
    featurizer: nn.Module | None = None,
    settings: Settings | None = None,
    progress: bool = False,
    trials: bool = False,
    derived: DerivedLike = None,
    learner: Learner | None = None,
) -> State:
    """The state before the first round. The arguments are those of `infer`.

    `step` needs a `budget`, and `run_round` none. Give any `marginals` to `fit_marginals` too.

    Example:
        >>> js.init({"a": js.Uniform(0, 1)}, 0.3)
        State(0 rounds, 0 rows used, next region of mass 1)
    """
    if budget is not None:
        budget = check_budget(budget, rounds)
    check_epsilon(epsilon)
    if learner is not None:
        check_learner(learner)
    if learner is not None and trials:
        raise InputError(
            "A learner of your own gets whole data sets, so it does not go with trials=True. Let "
            "the model return all trials at once."
        )
    region = region_of(prior, nuisance)
    problem = Problem.of(region, observation, nuisance, featurizer, settings)
    options = Options(
        budget=budget,
        rounds=rounds,
        epsilon=epsilon,
        marginals=marginals,
        derived=derived,
        learner=learner,
        progress=progress,
    )
    return State(
        cache=as_cache(cache),
        region=region,
        problem=problem.of_trials() if trials else problem,
        options=options,
        data=Dataset.empty(region),
    )
