"""All rows of a search, with the intensity that they were drawn at."""

import dataclasses
from typing import Self

import numpy as np

from jswyft.cache import Layer, Rows
from jswyft.inference.space import Space
from jswyft.likelihood.summary import flatten, take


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
        flags, z = np.zeros(0, bool), np.zeros((0, len(space.region.columns)))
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


def _log_ratio(layer: Layer, z: np.ndarray) -> np.ndarray:
    """The layer's intensity over the prior's density, within its region."""
    return layer.log_scale + (layer.proposal.log_ratio(z) if layer.proposal else np.zeros(len(z)))
