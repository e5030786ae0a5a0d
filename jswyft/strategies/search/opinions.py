"""Second opinions on the posterior of an emulator, or of weighted runs."""

import numpy as np

from jswyft.estimation.opinions import Opinion, Opinions
from jswyft.posterior.numerical import CHAINS, NOISE, REAL_RUNS, TEMPERING
from jswyft.strategies.search.surrogate import Surrogate

_UNTESTED = "too few of them lie near the emulator's posterior"


def opinions_on(surrogate: Surrogate, tested: tuple[np.ndarray, np.ndarray] | None) -> Opinions:
    """From groups of chains and the real runs' weights; with no emulator, from groups of runs.

    Args:
        tested: the scores of runs that the emulator never saw, and its errors in their likelihood.
    """
    likelihood = surrogate.emulated.likelihood
    scores, outcomes = likelihood.space.scores, {} if likelihood.is_known else {NOISE: ""}
    draws = scores.theta(surrogate.draws)
    if surrogate.sources is not None:
        others = {REAL_RUNS: Opinion.jackknife(draws, surrogate.sources)}
        if surrogate.withheld is not None:
            others[TEMPERING] = Opinion.reweighted(draws, surrogate.withheld)
        return Opinions(draws, others, outcomes)
    # Draws come step by step, from a multiple of eight chains.
    others = {CHAINS: Opinion.jackknife(draws, np.arange(len(draws)) % 8)}
    if tested is None or not np.isfinite(tested[1].max()):
        return Opinions(draws, others, outcomes | {REAL_RUNS: _UNTESTED})
    real = Opinion.reweighted(scores.theta(tested[0]), tested[1])
    return Opinions(draws, others | {REAL_RUNS: real}, outcomes)


def opinions_on_table(surrogate: Surrogate, shift: np.ndarray) -> Opinions:
    """The same, where left-out runs of a table may `shift` each fitted column so far."""
    opinions = opinions_on(surrogate, None)
    return opinions._replace(
        outcomes={**opinions.outcomes, REAL_RUNS: ""},
        measured={REAL_RUNS: np.stack([shift, np.zeros_like(shift)])},
    )
