"""The evidence of one analysis, as the integral of a likelihood that it has learned."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from jswyft import normals
from jswyft.cache import Proposal
from jswyft.comparison.analysis import Analysis
from jswyft.devices import in_blocks
from jswyft.errors import InputError
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.missing import presence
from jswyft.inference.loop import setup_of
from jswyft.keys import host_rng
from jswyft.likelihood.sampling import LogLikelihood
from jswyft.normals import Normals
from jswyft.progress import Progress
from jswyft.simulators.noise import as_noise, with_density
from jswyft.strategies.learned.surrogate import Learned
from jswyft.strategies.search.likelihood import Likelihood
from jswyft.strategies.search.steering import Emulated

_REPEATS = 4  # fits of a likelihood, whose spread is its error
_POINTS, _BLOCK = 8192, 512  # of an integral
_RESOLUTION = 0.005  # nats per element: all fits of the noise leave out the same, smaller effects
_CONSTANT = 0.05  # the same: a stated density that differs more from a fit lacks a constant
_SETTINGS = 16  # for each real row, of the parameters that only `noise` reads


class Evidence(NamedTuple):
    """The log of p(observation | model), and its standard error."""

    log: float
    error: float


def by_noise(key: jax.Array, analysis: Analysis) -> Evidence | None:
    """After a search, from the noise's density. None if that fails its test."""
    rng, surrogate, found = host_rng(key), analysis.surrogate, list[tuple[float, float]]()
    assert surrogate is not None
    for _ in range(_REPEATS):
        likelihood = surrogate.refit(rng, analysis.simulator.noise)
        if not found and not _holds(rng, analysis, likelihood):
            return None
        if surrogate.real is None:
            emulated = Emulated(likelihood, surrogate.emulated.emulator)
            log, error = _integral(rng, emulated, surrogate.draws)
            error = math.hypot(error, analysis.state.history[-1].emulator_error or 0)
        else:
            log, error = _sum(key, rng, likelihood, surrogate.real.runs, surrogate.draws)
        found.append((log + likelihood.log_constant - analysis.log_normaliser, error))
    logs, errors = np.transpose(found)
    shared = 0 if likelihood.is_known else _RESOLUTION * math.sqrt(len(likelihood.elements))
    return Evidence(logs.mean(), math.hypot(logs.std(ddof=1), errors.mean(), shared))


def _holds(rng: np.random.Generator, analysis: Analysis, likelihood: Likelihood) -> bool:
    """Whether the density gives the right odds, and is normalised.

    A user's `log_prob` may lack a constant, which no posterior feels. An estimate from the draws of
    its `sample` shows that.
    """
    surrogate, noise = analysis.surrogate, with_density(analysis.simulator.noise)
    assert surrogate is not None
    if noise is not None and likelihood.is_known and not noise.is_normalised:
        estimate = surrogate.refit(rng, as_noise(noise.sample))
        z = rng.choice(surrogate.draws, _BLOCK)
        y = surrogate.emulated.output(z)[0]
        own, estimated = (each(y, z) + each.log_constant for each in (likelihood, estimate))
        tolerance = _CONSTANT * math.sqrt(len(likelihood.elements))
        if estimate.is_known or not abs(np.median(own - estimated)) < tolerance:
            return False
    return surrogate.is_calibrated(rng, likelihood)


def by_trials(key: jax.Array, analysis: Analysis, display: Progress) -> Evidence:
    """From the likelihood of single trials. Fits to half of the rows give its error."""
    rng, rows = host_rng(key), analysis.rows
    state = analysis.state.replace(region=analysis.posterior.region)
    setup = setup_of(state, analysis.simulator, display)

    def fitted(kept: np.ndarray) -> Evidence:
        some = dataclasses.replace(rows, ok=rows.ok & kept, missing=rows.missing | ~kept)
        learned = Learned.fit(rng, setup, state.data, [some])
        if learned is None:
            raise InputError("Too few trials have an output to compare models. Raise the budget.")
        # Failed trials are left out, as the posterior has it.
        return _integral(rng, dataclasses.replace(learned, outcomes=None), learned.wide.z)

    log, error = fitted(np.ones(len(rows), bool))
    halves = [fitted(rng.random(len(rows)) < 0.5).log - log for _ in range(_REPEATS)]
    error = math.sqrt(error**2 + np.mean(np.square(halves)))
    return Evidence(log - analysis.log_normaliser, error)


def _around(rng: np.random.Generator, draws: np.ndarray, columns: np.ndarray) -> Proposal:
    """A density with wider tails than some columns of the `draws`."""
    fitted = normals.fit(rng, draws[:, columns], len(draws) / 4)
    mixture = Normals.join([fitted.widened(1.1), fitted.widened(2)], [0.8, 0.2])
    return Proposal(tuple(columns.tolist()), mixture)


def _integral(rng: np.random.Generator, likelihood: LogLikelihood, draws: np.ndarray) -> Evidence:
    """Over the prior, by importance sampling around `draws` of the posterior's scores."""
    proposal = _around(rng, draws, np.arange(draws.shape[1]))
    z = proposal.sample(rng, _POINTS, draws.shape[1])
    terms = in_blocks(lambda i: likelihood(z[i]), _POINTS, _BLOCK) - proposal.log_ratio(z)
    total = logsumexp(terms)
    return Evidence(total - math.log(_POINTS), np.exp(terms - total).std() * math.sqrt(_POINTS))


def _sum(
    key: jax.Array,
    rng: np.random.Generator,
    likelihood: Likelihood,
    runs: Dataset,
    draws: np.ndarray,
) -> Evidence:
    """Over real rows, each weighted by the prior over the intensity that it was drawn at.

    Later rounds draw around earlier rows, which makes those weights too small. So the sum is
    divided by that of a density like the posterior, whose integral is known.
    """
    log_weight = runs.log_weight - np.log(presence(key, runs.z.astype(np.float32), runs.missing))
    steered = likelihood.steered
    control = Proposal(
        tuple(steered.tolist()), normals.fit(rng, draws[:, steered], len(runs.z) / 4)
    )
    z = rng.choice(draws, _POINTS)
    z[:, steered] = control.normals.sample(rng, _POINTS)
    inside = likelihood.space.allows(z).mean()
    terms = np.full((2, len(runs.z)), -np.inf)
    terms[0, runs.ok] = _over_free(rng, likelihood, runs, draws)
    terms[1, ~runs.missing] = control.log_ratio(runs.z[~runs.missing]) - math.log(inside)
    totals = logsumexp(terms + log_weight, axis=1)
    shares = np.exp(terms + log_weight - totals[:, None])
    return Evidence(totals[0] - totals[1], float(np.linalg.norm(shares[0] - shares[1])))


def _over_free(
    rng: np.random.Generator, likelihood: Likelihood, runs: Dataset, draws: np.ndarray
) -> np.ndarray:
    """The good rows' log-likelihoods, averaged over the parameters that only `noise` reads."""
    free, z, values = likelihood.free, runs.good, []
    if not len(free):
        return likelihood(runs.output, z)
    proposal = _around(rng, draws, free)
    for _ in range(_SETTINGS):
        z[:, free] = proposal.normals.sample(rng, len(z))
        own = likelihood(runs.output, z) - proposal.log_ratio(z)
        values.append(np.where(likelihood.space.allows(z), own, -np.inf))
    return logsumexp(values, axis=0) - math.log(_SETTINGS)
