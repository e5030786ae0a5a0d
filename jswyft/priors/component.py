"""The prior of one column, as plain data."""

import dataclasses
import enum
import math

from jswyft.priors.tables import Masses, Spline


class Kind(enum.IntEnum):
    """The families to which every prior is reduced. Their names are stored."""

    UNIFORM = 0
    LOG_UNIFORM = 1
    NORMAL = 2
    LOG_NORMAL = 3
    SPLINE = 4
    INTEGER = 5
    MASSES = 6


LOGARITHMIC = frozenset({Kind.LOG_UNIFORM, Kind.LOG_NORMAL})
GAUSSIAN = frozenset({Kind.NORMAL, Kind.LOG_NORMAL, Kind.SPLINE})  # in the base coordinate
DISCRETE = frozenset({Kind.INTEGER, Kind.MASSES})
FLAT = frozenset({Kind.UNIFORM, Kind.LOG_UNIFORM, Kind.INTEGER})


@dataclasses.dataclass(frozen=True)
class Component:
    """One scalar distribution.

    Attributes:
        low, high: the support in θ, ends included.
        loc, scale: the mean and deviation of a normal, or the center and unit of a spline's warp.
    """

    kind: Kind
    low: float = -math.inf
    high: float = math.inf
    loc: float = 0.0
    scale: float = 1.0
    table: Spline | Masses | None = None

    def moved(self, loc: float, scale: float) -> "Component":
        """The distribution of loc + scale · θ, for a spline."""
        low, high, center = (loc + scale * x for x in (self.low, self.high, self.loc))
        return Component(self.kind, low, high, center, scale * self.scale, self.table)
