"""How a budget is spent: small rounds while the region shrinks, then the rest in one.

Nothing here looks at what the cache held before the analysis. So a script that runs again makes
the same requests, and resumes.
"""

import math
import numbers
from typing import NamedTuple

import numpy as np

from jswyft.cache import Layer, Proposal
from jswyft.cache.intensity import log_intensity
from jswyft.errors import InputError
from jswyft.inference.state import State

SMALLEST_BUDGET = 100
_ZOOM_SHARE = 0.12  # of the budget, for each round that looks for the region
_ZOOM_ROWS = 200  # the fewest that may decide a cut
_FINAL_SHARE = 0.35  # of the budget, kept for the last round
SHRINKING = 0.4  # a region of more than this share of the last has stopped shrinking
_SHARP = 1.8  # nats: a marginal six times narrower than its region; a cut normal has about 1
_PROBES = 2048  # points at which a request is compared with the earlier ones
_MOST_GROWTH = 4  # times the rows so far: a bound on a request that lies mostly outside the region
_LEARNING = 0.25  # nats gained in the second half of a training that had not finished


class Plan(NamedTuple):
    """The next round: the rows to ask for, the most that it may add, and whether it is the last."""

    expected: float
    limit: int | None
    final: bool | None


def check_budget(budget: int, rounds: int | None) -> int:
    """`budget` as an integer, if it can pay for `rounds`."""
    if rounds is not None and not (_is_whole(rounds) and rounds >= 1):
        raise InputError(f"rounds must be None or a whole number from 1, not {rounds!r}.")
    least = SMALLEST_BUDGET * int(rounds or 1)
    if not (_is_whole(budget) and budget >= least):
        raise InputError(
            f"budget must be a whole number of at least {least} simulations"
            f"{f' for {rounds} rounds' if least > SMALLEST_BUDGET else ''}, not {budget!r}. "
            "A few thousand give a good posterior."
        )
    return int(budget)


def _is_whole(value: object) -> bool:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return real and float(value).is_integer()  # type: ignore[arg-type]


def plan(state: State, budget: int, rounds: int | None) -> Plan:
    """The next round of an analysis that may use `budget` distinct rows."""
    left = budget - len(state.used)
    if rounds is None:
        share = max(_ZOOM_SHARE * budget, _ZOOM_ROWS)
        final = left - share < _FINAL_SHARE * budget or _has_settled(state)
    else:
        share = max(min(_ZOOM_SHARE, 0.5 / rounds) * budget, min(_ZOOM_ROWS, budget / rounds))
        share = min(share, left / max(1, rounds - len(state.history)))
        final = len(state.history) + 1 >= rounds
    # Aim two deviations short, so that the limit seldom cuts a draw and leaves points pending.
    added = left - 2 * math.sqrt(left) if final else share
    limit = left if final else int(share + 3 * math.sqrt(share))
    return Plan(expected_to_add(state, added), limit, final)


def _has_settled(state: State) -> bool:
    """Whether better heads would cut no more. They may if these were sharp, or still learning.

    Looking again costs no run: if nothing is cut, the last round uses every row.
    """
    if not has_stalled(state) or state.posterior is None or not state.history[-1].trained:
        return has_stalled(state)
    losses = state.history[-1].curves.held_out
    learning = losses[len(losses) // 2] - losses[-1] > _LEARNING
    return not learning and state.posterior.tabulate().information().max() < _SHARP


def has_stalled(state: State) -> bool:
    """Whether the last round cut little. The first may have had too few rows, and never counts."""
    if sum(info.purpose in ("heads", "learn") for info in state.history) < 2:
        return False
    return bool(state.region.log_mass - state.history[-1].region.log_mass > math.log(SHRINKING))


def expected_to_add(state: State, added: float, proposal: Proposal | None = None) -> float:
    """The size of a request in `state.region` that adds `added` rows to those of the analysis."""
    layers = [info.layer for info in state.history if info.expected]
    if not layers:
        return float(round(added))
    rng, request = np.random.default_rng(0), Layer(state.region, 1.0, proposal=proposal)
    if proposal is None:
        theta = state.region.draw_matrix(rng, _PROBES)
    else:
        theta = request.scores.theta(proposal.sample(rng, _PROBES, request.scores.width))
        theta = theta[state.region.covers(theta)]
    # A request of size N adds the mean of max(N − held, 0), where `held` is in units of its own.
    held = np.sort(np.exp((log_intensity(layers, theta) - request.log_density(theta)).clip(max=50)))
    sizes = (added * _PROBES + np.cumsum(held)) / np.arange(1, len(held) + 1)
    return float(round(min(sizes.min(initial=np.inf), added + _MOST_GROWTH * len(state.used))))
