"""The numerical error of a posterior, from the gaps between it and second opinions.

A gap is an array (2, ...): the shift of a median in deviations, and the logarithm of a ratio of
68% widths. Each check sees another stage of the analysis, so their gaps add in squares.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from flax import struct

# The names of the checks, which are stored. docs/trust.md says what each compares.
HEADS, CHAINS, REAL_RUNS, HALF = "heads", "chains", "real runs", "half of the runs"
HELD_OUT, NOISE, ROUNDS, TEMPERING = "held-out runs", "noise", "earlier rounds", "tempering"
JOINTS, DERIVED = "joints", "derived parameters"
OBSERVATION, EDGES, OTHER_MODES = "observation", "edges", "other modes"


class NumericalError(NamedTuple):
    """How far a marginal may lie from the exact one. It is rough, and often too small.

    Attributes:
        shift: of its median, in deviations: its own, or a second opinion's if those are smaller.
        width: the factor, from 1, by which its 68% interval may be too wide or too narrow.
    """

    shift: float
    width: float

    @property
    def distance(self) -> float:
        """The total variation between two normals that differ so, to first order."""
        by_width = math.log(self.width) * math.sqrt(2 / (math.pi * math.e))
        return math.hypot(self.shift / math.sqrt(2 * math.pi), by_width)

    def __str__(self) -> str:
        return f"±{self.shift:.2f}σ ×{self.width:.2f}"


class Audit(struct.PyTreeNode):
    """What the checks of an analysis have measured.

    Attributes:
        own, derived: by check, the gaps (2, columns) of the fitted and of the derived columns.
        joints: by check, the gaps (2, orders) along the worst axis of each higher marginal.
        outcomes: each check that applies, with why it could not run, or else "".
    """

    own: Mapping[str, Any] = struct.field(default_factory=dict)
    derived: Mapping[str, Any] = struct.field(default_factory=dict)
    joints: Mapping[str, Any] = struct.field(default_factory=dict)
    outcomes: tuple[tuple[str, str], ...] = struct.field(pytree_node=False, default=())

    def noting(self, outcomes: Mapping[str, str]) -> Self:
        """With more `outcomes`, which replace earlier ones of the same checks."""
        return self.replace(outcomes=tuple(sorted((dict(self.outcomes) | dict(outcomes)).items())))

    def errors(self) -> list[NumericalError]:
        """Of the fitted columns, then any derived ones, then any joints; empty if none is known."""
        if not self.own:
            return []
        parts = [_total(self.own)]
        for gaps in filter(None, (self.derived, self.joints)):
            # A check that saw only the parameters counts here as it does for the worst of them.
            unseen = {name: np.max(x, axis=1, keepdims=True) for name, x in self.own.items()}
            parts.append(_total(unseen | dict(gaps)))
        return [NumericalError(float(a), float(np.exp(b))) for a, b in np.hstack(parts).T]


def _total(gaps: Mapping[str, Any]) -> np.ndarray:
    """(2, columns). One refit is one draw of its error, so that borrows from all its other gaps."""
    total = np.zeros((2, 1))
    for name, gap in sorted(gaps.items()):
        squares = np.asarray(gap, float) ** 2
        total = total + ((squares + squares.mean()) / 2 if name == HALF else squares)
    return np.sqrt(total)
