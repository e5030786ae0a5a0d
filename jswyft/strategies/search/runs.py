"""All rows of a search, with the intensity that they were drawn at."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from jswyft import normals
from jswyft.cache import Layer, Proposal, Rows
from jswyft.estimation.space import Space
from jswyft.likelihood.sampling import normalised
from jswyft.likelihood.summary import flatten, take

_PROBES = 2**17


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """The distinct rows of some requests: a Poisson process under the highest of them.

    Attributes:
        z: (n, d) the scores of all rows, the failed ones too.
        ok, missing, reason, id: as in `Rows`.
        log_weight: (n,) the prior's density over the intensity. With it, rows follow the prior.
        output: the flattened outputs of the good rows.
    """

    layers: tuple[Layer, ...]
    z: np.ndarray
    ok: np.ndarray
    missing: np.ndarray
    reason: np.ndarray
    id: np.ndarray
    log_weight: np.ndarray
    output: np.ndarray
    prior_rows: int = 0

    @classmethod
    def none(cls, space: Space) -> Self:
        """Before the first request."""
        flags, z = np.zeros(0, bool), np.zeros((0, space.scores.width))
        output = np.zeros((0, len(space.observation)), np.float32)
        return cls((), z, flags, flags, np.zeros(0, object), np.zeros(0, "u8"), np.zeros(0), output)

    @property
    def good(self) -> np.ndarray:
        """The scores of the rows that have an output."""
        return self.z[self.ok]

    @property
    def from_prior(self) -> np.ndarray:
        """Whether each row was first drawn from the prior. Those rounds come first."""
        return np.arange(len(self.z)) < self.prior_rows

    def after(self, space: Space, layer: Layer, rows: Rows) -> Self:
        """With the `rows` of one more request, which lies in the region of `space`."""
        fresh, layers = ~np.isin(rows.id, self.id), (*self.layers, layer)
        z = space.scores.of(space.region.columns.pack(rows.theta)[fresh])
        index = np.flatnonzero(fresh & rows.ok)
        output = self.output
        if len(index):
            output = np.concatenate([output, flatten(take(rows.output, index))])
        log_weight = np.concatenate([
            np.minimum(self.log_weight, -_log_ratio(layer, self.z)),
            -np.max([_log_ratio(each, z) for each in layers], axis=0),
        ])  # fmt: skip
        flags = (
            np.concatenate([getattr(self, name), getattr(rows, name)[fresh]])
            for name in ("ok", "missing", "reason", "id")
        )
        ok, missing, reason, ids = flags
        z, prior_rows = np.concatenate([self.z, z]), self.prior_rows if layer.proposal else len(ids)
        return type(self)(layers, z, ok, missing, reason, ids, log_weight, output, prior_rows)


class Cells(NamedTuple):
    """Each run as the points nearest to it, in the `columns` that the model reads."""

    runs: Runs
    columns: np.ndarray
    whitening: np.ndarray

    @classmethod
    def of(cls, runs: Runs, columns: np.ndarray, cloud: np.ndarray) -> Self:
        """With distances in units of the spread of a `cloud` of scores."""
        return cls(runs, columns, np.linalg.inv(normals.covariance_factor(cloud[:, columns])).T)

    def nearest(self, z: np.ndarray) -> np.ndarray:
        """For each point, its row among the good ones; −1 if that run failed."""
        from scipy.spatial import KDTree

        runs, known = self.runs, ~self.runs.missing
        tree = KDTree(runs.z[known][:, self.columns] @ self.whitening)
        numbers = np.where(runs.ok, np.cumsum(runs.ok) - 1, -1)[known]
        return numbers[tree.query(z[:, self.columns] @ self.whitening, eps=0.05)[1]]

    def log_masses(self, rng: np.random.Generator, space: Space, cloud: np.ndarray) -> np.ndarray:
        """The log of the prior's mass in each good row's cell, as far as that is near `cloud`."""
        own = cloud[:, self.columns]
        near = normals.fit(rng, own, len(np.unique(own, axis=0))).widened(1.5)
        proposal = Proposal(tuple(self.columns.tolist()), near)
        z = cloud[rng.integers(len(cloud), size=_PROBES)]
        z[:, self.columns] = near.sample(rng, _PROBES)
        rows, weight = self.nearest(z), normalised(-proposal.log_ratio(z)) * space.allows(z)
        return np.log(np.bincount(rows + 1, weight, len(self.runs.output) + 1)[1:] + 1e-300)


def _log_ratio(layer: Layer, z: np.ndarray) -> np.ndarray:
    """The layer's intensity over the prior's density, within its region."""
    return layer.log_scale + (layer.proposal.log_ratio(z) if layer.proposal else np.zeros(len(z)))
