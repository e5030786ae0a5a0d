"""Real runs in place of an emulator: each stands for the points that are nearest to it."""

from typing import NamedTuple, Self

import numpy as np

from jswyft import normals
from jswyft.cache import Proposal
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.space import Space
from jswyft.likelihood.sampling import normalised
from jswyft.priors.scores import NormalScores

_PROBES = 2**17
_APART = 100.0  # deviations


class Cells(NamedTuple):
    """Each run as the points nearest to it, in the `columns` that the model reads."""

    runs: Dataset
    columns: np.ndarray
    whitening: np.ndarray

    @classmethod
    def of(cls, runs: Dataset, columns: np.ndarray, cloud: np.ndarray) -> Self:
        """With distances in units of the spread of a `cloud` of scores."""
        return cls(runs, columns, np.linalg.inv(normals.covariance_factor(cloud[:, columns])).T)

    def nearest(self, z: np.ndarray) -> np.ndarray:
        """For each point, its row among the good ones; −1 if that run failed."""
        from scipy.spatial import KDTree

        runs, known = self.runs, ~self.runs.missing
        tree = KDTree(self._placed(runs.z[known]))
        numbers = np.where(runs.ok, np.cumsum(runs.ok) - 1, -1)[known]
        return numbers[tree.query(self._placed(z), eps=0.05)[1]]

    def _placed(self, z: np.ndarray) -> np.ndarray:
        """Points with other integers lie far apart, since the model may jump between them."""
        region, placed = self.runs.prior, z[:, self.columns] @ self.whitening
        if not any(region.columns.discrete):
            return placed
        integers = NormalScores(region.prior).theta(z)[:, list(region.columns.discrete)]
        return np.hstack([placed, _APART * integers])

    def log_masses(self, rng: np.random.Generator, space: Space, cloud: np.ndarray) -> np.ndarray:
        """The log of the prior's mass in each good row's cell, as far as that is near `cloud`."""
        own = cloud[:, self.columns]
        near = normals.fit(rng, own, len(np.unique(own, axis=0))).widened(1.5)
        proposal = Proposal(tuple(self.columns.tolist()), near)
        z = cloud[rng.integers(len(cloud), size=_PROBES)]
        z[:, self.columns] = near.sample(rng, _PROBES)
        rows, weight = self.nearest(z), normalised(-proposal.log_ratio(z)) * space.allows(z)
        return np.log(np.bincount(rows + 1, weight, len(self.runs.output) + 1)[1:] + 1e-300)
