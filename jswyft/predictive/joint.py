"""The posterior of all columns, nuisance parameters too, as draws and a density on the host."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jswyft import normals
from jswyft.cache import Layer, Proposal
from jswyft.cache.intensity import log_prior
from jswyft.devices import in_blocks
from jswyft.errors import InferenceWarning, InputError
from jswyft.estimation.problem import MOST_HEADS
from jswyft.inference import State, fit_marginals
from jswyft.keys import from_seed
from jswyft.normals import Normals
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores
from jswyft.progress import Progress
from jswyft.simulators import BaseSimulator

_DRAWS = 4096
_AGREEMENT = 0.1  # the largest gap between the distribution functions of emulator and heads


class JointPosterior(NamedTuple):
    """A joint posterior. No key of the user's enters, so each call asks for the same rows.

    Attributes:
        draws: (n, d) θ.
        log_prob: the normalised log density (n,) at θ (n, d).
        cover: a layer of one expected point, whose density resembles it.
    """

    draws: np.ndarray
    log_prob: Callable[[np.ndarray], np.ndarray]
    cover: Layer


def joint_of(
    posterior: Posterior, state: State, simulator: BaseSimulator, display: Progress
) -> JointPosterior:
    """From the posterior's own heads, else from the search's emulator, else from new heads."""
    if posterior.region.columns.names in posterior:
        return _of_heads(posterior)
    if state.posterior is None or state.posterior.region != posterior.region:
        raise InputError(
            "js.predict needs the joint posterior of all parameters. This posterior lacks it, and "
            "the state is not that of its analysis, so it cannot be fitted. Pass the state that "
            "js.infer returned with it; on the same cache, js.infer simulates nothing again."
        )
    if _emulator_agrees(posterior, state, simulator):
        return _of_emulator(posterior.region, state)
    return _of_heads(_fit(state, simulator, display).replace(observation=posterior.observation))


def _fit(state: State, simulator: BaseSimulator, display: Progress) -> Posterior:
    names = state.region.columns.names
    if len(names) > MOST_HEADS:
        raise InputError(
            f"js.predict needs the joint posterior of all {len(names):,} components, and at most "
            f"{MOST_HEADS:,} get a head. Let the model draw those that the data do not constrain."
        )
    state = state.replace(problem=state.problem.replace(derived=None))
    if len(state.problem.fitted) < len(names):  # with a noise that equals none, all heads are new
        problem = state.problem.replace(fitted=tuple(range(len(names))))
        state = state.replace(problem=problem, noise=object())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InferenceWarning)  # the analysis has given them already
        return fit_marginals(_fixed_key(), state, simulator, [names], progress=display)


def _fixed_key() -> jax.Array:
    return from_seed(jax.device_put(np.zeros(2, np.uint32)))


def _of_heads(posterior: Posterior) -> JointPosterior:
    region = posterior.region
    marginal = posterior[region.columns.names]

    def log_prob(theta: np.ndarray) -> np.ndarray:
        return in_blocks(lambda i: jax.device_get(marginal.log_prob(theta[i])), len(theta), _DRAWS)

    draws = jax.device_get(marginal.sample(_fixed_key(), _DRAWS)).astype(float)
    draws = draws[region.covers(draws)]
    if len(draws) < _DRAWS // 10:
        raise InputError(
            "The posterior lies outside the region that it was trained in, so nothing can be "
            "predicted from it. Run js.infer again on the same cache, for this observation."
        )
    return JointPosterior(draws, log_prob, _cover(region, draws))


def _emulator_agrees(posterior: Posterior, state: State, simulator: BaseSimulator) -> bool:
    """Whether the emulator's posterior is for these data, and has the heads' marginals."""
    surrogate = state.source.surrogate if state.source else None
    if surrogate is None or surrogate.real is not None or simulator.noise != state.noise:
        return False
    assert state.posterior is not None
    observations = (jax.tree.leaves(p.observation) for p in (posterior, state.posterior))
    if not all(map(np.array_equal, *observations)):
        return False
    levels = np.linspace(0.05, 0.95, 19)
    theta = NormalScores(posterior.region.prior).theta(surrogate.draws)[:, posterior.fitted]
    below = theta[..., None] < posterior.tabulate().quantiles(levels, posterior.transform)
    return bool(np.abs(below.mean(axis=0) - levels).max() < _AGREEMENT)


def _of_emulator(region: Region, state: State) -> JointPosterior:
    assert state.source is not None
    surrogate, scores = state.source.surrogate, NormalScores(region.prior)

    def unnormalised(theta: np.ndarray) -> np.ndarray:
        return log_prior(region, theta) + surrogate.emulated(scores.of(theta))

    rng = np.random.default_rng(0)
    draws = scores.theta(rng.permutation(surrogate.draws)[:_DRAWS])
    draws = draws[region.covers(draws)]
    cover = _cover(region, draws)
    assert cover.proposal is not None  # a search has no integers
    theta = scores.theta(cover.proposal.sample(rng, _DRAWS, scores.width))
    theta = theta[region.covers(theta)]
    log_total = logsumexp(unnormalised(theta) - cover.log_density(theta)) - np.log(_DRAWS)
    return JointPosterior(draws, lambda theta: unnormalised(theta) - log_total, cover)


def _cover(region: Region, draws: np.ndarray) -> Layer:
    """Normals a little wider than the draws. Integers follow their prior, in the draws' range."""
    discrete, names = np.array(region.columns.discrete), region.columns.names
    ranges = {names[c]: (draws[:, c].min(), draws[:, c].max()) for c in np.flatnonzero(discrete)}
    region, columns = region.restrict(ranges), np.flatnonzero(~discrete[list(region.columns.free)])
    if not len(columns):
        return Layer(region, 1.0)
    z = NormalScores(region.prior).of(draws)[:, columns]
    fitted = normals.fit(np.random.default_rng(0), z, len(z))
    parts = fitted.widened(1 + 0.5 / max(len(columns), 4)), fitted.widened(2)
    proposal = Proposal(tuple(columns.tolist()), Normals.join(parts, [0.85, 0.15]))
    return Layer(region, 1.0, proposal=proposal)
