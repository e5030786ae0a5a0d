"""The diagnostics for a verdict, from the rows at hand. None of it costs a simulation.

Most of it is a second opinion: another estimate of the same marginals, whose distance from the
first is an estimate of their error.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jswyft import threads
from jswyft.errors import TrainingError
from jswyft.estimation.constraint import Intervals
from jswyft.estimation.estimate import Estimate, TrainingSet, train_heads
from jswyft.estimation.opinions import LEVELS, are_discrete, gaps_between, with_gaps, with_outcomes
from jswyft.estimation.problem import Problem
from jswyft.keys import subkey
from jswyft.posterior import Posterior
from jswyft.posterior.numerical import HALF
from jswyft.posterior.tabulated import Tabulated, tabulate
from jswyft.posterior.verdict import CHECK_OF, FEW_RUNS, no_evidence
from jswyft.priors import Region
from jswyft.progress import Progress
from jswyft.ratio import Network
from jswyft.ratio.start import Conditional

_BINS = 10
_HALF_EFFORT = 0.4  # of the training on half the rows
DIVERGED = "the training on them failed"
_WIDER = 0.8  # a second opinion with less than this share of the width says "too wide"


def with_diagnostics(posterior: Posterior, **values: Any) -> Posterior:
    """`posterior` with more diagnostics, by the tags of `CHECKS`."""
    known = posterior.evidence or no_evidence(len(posterior.fitted))
    more = {tag: np.full(np.shape(known[tag]), x, np.float32) for tag, x in values.items()}
    ran = {CHECK_OF[tag]: "" for tag in values if tag in CHECK_OF}
    return with_outcomes(posterior.replace(evidence={**known, **more}), ran)


def few(runs: int) -> int:
    """The `runs` of an analysis without an emulator, if they are too few to test it; else 0."""
    return runs if runs < FEW_RUNS else 0


def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each column of two sets of draws, their total variation over bins of the first."""
    edges = np.quantile(first, np.arange(1, _BINS) / _BINS, axis=0, method="nearest")

    def shares(draws: np.ndarray) -> np.ndarray:
        return np.diff((draws <= edges[:, None]).mean(axis=1), axis=0, prepend=0, append=1)

    return np.abs(shares(first) - shares(second)).sum(axis=0) / 2


def distance_from(posterior: Posterior, theta: np.ndarray) -> np.ndarray:
    """For each head, its `distance` from draws θ (n, d)."""
    return distance(theta[:, list(posterior.fitted)], _draws(posterior.tabulate(), posterior))


def against_likelihood(
    posterior: Posterior, theta: np.ndarray, *, doubts_noise: bool = False
) -> Posterior:
    """With the distance of the heads from draws (n, d) of a learned likelihood's posterior.

    Args:
        doubts_noise: whether that rests on an estimate of the noise's density that failed its test.
    """
    own, other = _draws(posterior.tabulate(), posterior), theta[:, list(posterior.fitted)]
    widths = [np.diff(np.quantile(x, [0.1, 0.9], axis=0), axis=0)[0] for x in (own, other)]
    wider, gaps = widths[1] < _WIDER * widths[0], distance(other, own)
    if doubts_noise:
        return with_diagnostics(posterior, noise=gaps)
    return with_diagnostics(posterior, wider=gaps * wider, shifted=gaps * ~wider)


def against_half(
    key: jax.Array, problem: Problem, data: TrainingSet, train: Callable[[], Estimate]
) -> Estimate:
    """What `train` gives, with its distance from heads that meanwhile learn from half the rows."""
    conditionals = [(slot, ()) for slot in range(len(problem.fitted))]
    first = train() if data.table.streams else None  # two at once would take twice the memory
    with threads.submit(heads_on_half, key, problem, data, conditionals) as others:
        found = first or train()
        posterior = found.posterior
        if (network := others()) is None:
            posterior = with_diagnostics(posterior, halved=1)
            return found._replace(posterior=with_outcomes(posterior, {HALF: DIVERGED}))
    both = posterior.tabulate(), tabulate(network, posterior.observation, posterior.transform)
    own, other = (_draws(each, posterior) for each in both)
    posterior = with_gaps(posterior, {HALF: gaps_between(own, other, are_discrete(posterior))})
    return found._replace(posterior=with_diagnostics(posterior, halved=distance(own, other)))


def heads_on_half(
    key: jax.Array, problem: Problem, data: TrainingSet, conditionals: Sequence[Conditional]
) -> Network | None:
    """Heads from a brief training on every second row; None if that fails."""
    half = data._replace(table=dataclasses.replace(data.table, index=data.table.index[1::2]))
    try:
        network, _ = train_heads(
            subkey(key, 2), problem, half, conditionals, Progress(False), effort=_HALF_EFFORT
        )
    except TrainingError:
        return None
    return network.replace(summary=data.summary)


def _draws(tabulated: Tabulated, posterior: Posterior) -> np.ndarray:
    return tabulated.quantiles(LEVELS, posterior.transform).T


def uncovered(estimate: Estimate) -> np.ndarray:
    """The share of held-out truths outside each central 90% interval, where clearly too large."""
    posterior = estimate.posterior
    missed = np.mean(np.abs(estimate.ranks - 0.5) >= 0.45, axis=0)
    continuous = ~are_discrete(posterior)
    return missed * continuous * (missed > 0.13 + 4 * math.sqrt(0.09 / estimate.sample_size))


def moved(posterior: Posterior, cores: Sequence[Mapping[str, Intervals] | None]) -> np.ndarray:
    """For each head, the first round that saw almost no mass where half of it lies; else 0.

    Args:
        cores: for each earlier round, where its heads saw the mass. None if it trained none.
    """
    draws, first = _draws(posterior.tabulate(), posterior).T, np.zeros(len(posterior.fitted))
    for number, core in reversed(list(enumerate(cores, 1))):
        if core is None:
            continue
        for slot, column in enumerate(posterior.fitted):
            intervals, x = core[posterior.region.columns.names[column]], draws[slot]
            if sum(np.mean((low <= x) & (x <= high)) for low, high in intervals) < 0.5:
                first[slot] = number
    return first


def shrinking(posterior: Posterior, following: Region) -> np.ndarray:
    """The factor by which the next region would cut each head's prior mass."""
    log_factor = np.asarray(posterior.region.cut.log_mass - following.cut.log_mass)
    return np.exp(log_factor[list(posterior.fitted)].clip(max=80))
