"""How truncation spends a budget: small rounds while the region shrinks, then the rest in one."""

import math
import numbers
from typing import NamedTuple

from jswyft.errors import InputError

SMALLEST_BUDGET = 100
SHRINKING = 0.4  # a region of more than this share of the last has stopped shrinking
_ZOOM_SHARE = 0.12  # of the budget, for each round that looks for the region
_ZOOM_ROWS = 200  # the fewest that may decide a cut
_FINAL_SHARE = 0.35  # of the budget, kept for the last round


class Zoom(NamedTuple):
    """How far truncation has come.

    Attributes:
        rounds: those that it has made.
        kept: the share of its region's prior mass that the last one kept.
        promising: whether better heads might cut more than the last ones did.
    """

    rounds: int = 0
    kept: float = 1.0
    promising: bool = False

    @property
    def has_stalled(self) -> bool:
        """Whether the last round cut little. The first may have had too few rows to count."""
        return self.rounds >= 2 and self.kept > SHRINKING

    @property
    def has_settled(self) -> bool:
        """Whether to stop. Looking again costs no run: if nothing is cut, all rows are reused."""
        return self.has_stalled and not self.promising


class RoundPlan(NamedTuple):
    """The next round: the runs to add on average and at most, and whether it is the last."""

    added: float
    limit: int
    final: bool


def plan(zoom: Zoom, used: int, budget: int, rounds: int | None) -> RoundPlan:
    """The next round of an analysis that has `used` some of its `budget` of distinct rows."""
    left = budget - used
    if rounds is None:
        share = max(_ZOOM_SHARE * budget, _ZOOM_ROWS)
        final = left - share < _FINAL_SHARE * budget or zoom.has_settled
    else:
        share = max(min(_ZOOM_SHARE, 0.5 / rounds) * budget, min(_ZOOM_ROWS, budget / rounds))
        share = min(share, left / max(1, rounds - zoom.rounds))
        final = zoom.rounds + 1 >= rounds
    return last_round(left) if final else RoundPlan(share, int(share + 3 * math.sqrt(share)), False)


def last_round(left: int) -> RoundPlan:
    """Aim two deviations short, so that the limit seldom cuts a draw and leaves points pending."""
    return RoundPlan(left - 2 * math.sqrt(left), left, True)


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
