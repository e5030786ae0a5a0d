"""Other coordinates for a sampler's moves, such as θ and log θ.

If the data fix only a sum or a product of parameters, the posterior is a thin ridge. It is curved
in the normal scores, where moves can only creep along it, and straight in one of these.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jswyft import normals

_GAIN = 1.0  # nats by which a normal must fit better, or the normal scores serve as well


class Chart(NamedTuple):
    """Coordinates that are piecewise linear in the normal scores, each in its own.

    Attributes:
        nodes: (m,) ascending scores.
        table: (m, d) the coordinates there, strictly ascending.
    """

    nodes: np.ndarray
    table: np.ndarray

    @classmethod
    def of(cls, nodes: np.ndarray, table: np.ndarray) -> "Chart":
        """A column of `table` that does not ascend keeps its scores."""
        ascends = np.isfinite(table).all(axis=0) & (np.diff(table, axis=0) > 0).all(axis=0)
        return cls(nodes, np.where(ascends, table, nodes[:, None]))

    def forward(self, z: np.ndarray) -> np.ndarray:
        pairs = zip(z.T, self.table.T, strict=True)
        return np.column_stack([np.interp(own, self.nodes, column) for own, column in pairs])

    def inverse(self, u: np.ndarray) -> np.ndarray:
        pairs = zip(u.T, self.table.T, strict=True)
        return np.column_stack([np.interp(own, column, self.nodes) for own, column in pairs])

    def holds(self, z: np.ndarray) -> np.ndarray:
        """Whether points (n, d) lie between the nodes, where the map is one to one."""
        return ((self.nodes[0] < z) & (z < self.nodes[-1])).all(axis=1)

    def log_jacobian(self, z: np.ndarray) -> np.ndarray:
        """log |du/dz| at points (n, d)."""
        cell = np.searchsorted(self.nodes[1:-1], z)
        rise = np.take_along_axis(np.diff(self.table, axis=0), cell, axis=0)
        return np.log(rise / np.diff(self.nodes)[cell]).sum(axis=1)

    def log_prior(self, z: np.ndarray) -> np.ndarray:
        """The prior's density in these coordinates, up to a constant."""
        return -(z**2).sum(axis=1) / 2 - self.log_jacobian(z)


def straightest(charts: Sequence[Chart], z: np.ndarray) -> Chart | None:
    """The chart in which a normal fits points (n, d) best; None if it gains little."""

    def entropy(points: np.ndarray) -> float:
        return float(np.log(np.diag(normals.covariance_factor(points))).sum())

    if not charts or len(np.unique(z, axis=0)) <= 4 * z.shape[1]:
        return None
    entropies = [entropy(chart.forward(z)) - chart.log_jacobian(z).mean() for chart in charts]
    return charts[int(np.argmin(entropies))] if min(entropies) < entropy(z) - _GAIN else None
