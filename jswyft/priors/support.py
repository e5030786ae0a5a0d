"""The limits of a prior that are no intervals: slanted edges, sums of one, and `allowed`."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jswyft.priors.allowed import Allowed
from jswyft.priors.arrays import Array, matmul, namespace, put

_ROUNDING = 1e-5  # of a sum of one, which may have passed through float32


class Edge(NamedTuple):
    """The half-space θ[columns] · normal ≤ offset."""

    columns: tuple[int, ...]
    normal: tuple[float, ...]
    offset: float


@dataclasses.dataclass(frozen=True)
class Limits:
    """Those limits, for points (..., k) of some `columns`. It is false if there are none.

    Attributes:
        log_inside: the log of the mass within the `edges`, before the prior is renormalised.
    """

    columns: tuple[int, ...] = ()
    simplexes: tuple[tuple[int, ...], ...] = ()
    edges: tuple[Edge, ...] = ()
    log_inside: float = 0.0
    allowed: Allowed | None = None

    def __bool__(self) -> bool:
        return bool(self.simplexes or self.edges or self.allowed)

    @property
    def log_share(self) -> float:
        """The log of the mass within all limits, by which the prior is renormalised."""
        return self.log_inside + (self.allowed.log_share if self.allowed else 0.0)

    def on(self, columns: tuple[int, ...]) -> "Limits":
        """The limits that some of the columns must obey, whatever the others are."""
        return _part(self, columns) if self else Limits()

    @property
    def determined(self) -> tuple[int, ...]:
        """The places of the components that follow from the others: each whole simplex's last."""
        whole = (own for own in self.simplexes if set(own) <= set(self.columns))
        return tuple(max(self._places(own).tolist()) for own in whole)

    def complete(self, theta: Array) -> Array:
        """θ, with the values in the places that are `determined`."""
        for own in map(self._places, self.simplexes):
            if own.max() in self.determined:
                rest = theta[..., np.sort(own)[:-1]].sum(-1, keepdims=True)
                theta = put(theta, own.max(keepdims=True), 1 - rest)
        return theta

    def holds(self, theta: Array) -> Array:
        """Whether each point lies within the limits: (..., k) -> (...)."""
        xp = namespace(theta)
        inside = xp.ones(theta.shape[:-1], bool)
        for own in map(self._places, self.simplexes):
            excess = theta[..., own].sum(-1) - 1
            inside &= abs(excess) < _ROUNDING if own.max() in self.determined else excess <= 0
            inside &= (theta[..., own] >= 0).all(-1)
        for edge in self.edges:
            normal = xp.asarray(edge.normal, theta.dtype)
            inside &= matmul(theta[..., self._places(edge.columns)], normal) <= edge.offset
        if self.allowed:
            others = xp.asarray(self.allowed.examples[0], theta.dtype)
            others = xp.broadcast_to(others, (*theta.shape[:-1], len(others)))
            own = np.flatnonzero(np.array(self.columns) < others.shape[-1])  # of the prior
            inside &= self.allowed(put(others, np.take(self.columns, own), theta[..., own]))
        return inside

    def _places(self, columns: tuple[int, ...]) -> np.ndarray:
        return np.array([self.columns.index(c) for c in columns if c in self.columns])


@functools.lru_cache(64)
def _part(support: Limits, columns: tuple[int, ...]) -> Limits:
    allowed = support.allowed
    part = Limits(
        columns,
        tuple(own for own in support.simplexes if len(set(own) & set(columns)) > 1),
        tuple(edge for edge in support.edges if set(edge.columns) <= set(columns)),
        allowed=allowed if allowed and allowed.separates(columns) else None,
    )
    return part or Limits()  # so that marginals without limits share their compiled code
