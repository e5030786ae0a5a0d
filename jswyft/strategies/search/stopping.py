"""When a search stops, and which emulator it keeps. These rules read a few numbers only."""

import enum
import math
from typing import NamedTuple, Self

from jswyft.strategies.search.steering import Candidate

CONFIRMED = 0.1  # nats: the emulator's error in the log-likelihood on fresh runs
_REFUTED = 1.0  # nats: an error that undoes an earlier confirmation
_RIM, _RIM_ROUNDS = 0.5, 3  # its error in the whole region, and the most rounds spent on only that
_GAINING = 0.1  # a secondary mode that takes this share off the lead in a round is followed further


class Phase(enum.Enum):
    """What the next round of a search is for."""

    OPEN = "the first runs of the prior"
    REPLICATE = "replicate runs"
    EXPLORE = "more runs of the prior, to look for other modes"
    ADAPT = "runs from the adaptive proposal"
    SECONDARY = "runs around secondary modes, once the emulator is confirmed"
    FINISHED = "none"


class Record(NamedTuple):
    """What fresh runs have said of the candidate emulators so far.

    Attributes:
        best: the last one that they confirmed, or else the last that they judged.
        passes: how many they have confirmed since they last refuted one.
    """

    best: Candidate | None = None
    passes: int = 0

    @property
    def error(self) -> float:
        """The best one's, in the log-likelihood."""
        return math.inf if self.best is None else self.best.error

    @property
    def is_confirmed(self) -> bool:
        """Whether it is good at the posterior, and either in the whole region or long enough."""
        if self.best is None or not self.passes:
            return False
        return self.best.rim_error < _RIM or self.passes > _RIM_ROUNDS

    def after(self, candidate: Candidate) -> Self:
        """With one more `candidate`, whose error is infinite if too few runs could judge it."""
        if candidate.missed or _REFUTED < candidate.error < math.inf:
            return type(self)(candidate, 0)
        if candidate.error < CONFIRMED:
            return type(self)(candidate, self.passes + 1)
        unjudged = candidate.error == math.inf and self.error < math.inf
        return self if self.passes or unjudged else type(self)(candidate, 0)


def next_phase(record: Record, has_secondary_modes: bool) -> Phase:
    """Adapt until the emulator is confirmed. Secondary modes then get a round of their own."""
    if not record.is_confirmed:
        return Phase.ADAPT
    return Phase.SECONDARY if has_secondary_modes else Phase.FINISHED


def is_gaining(lead_before: float, lead_after: float) -> bool:
    """Whether a round has brought the best secondary mode clearly nearer to the main one."""
    return lead_before - lead_after > max(1, _GAINING * lead_before)
