"""A proposal: a density other than the prior that a layer may follow, known exactly."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jswyft.normals import Normals
from jswyft.priors import gaussian
from jswyft.priors.arrays import digest_of, from_json, to_json


@dataclasses.dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of normals in the normal scores z at some places, its `columns`.

    They are continuous. The other scores follow the prior.
    """

    columns: tuple[int, ...]
    normals: Normals

    def log_ratio(self, z: np.ndarray) -> np.ndarray:
        """The log of its density over the prior's, at the scores (n, d) of all columns."""
        own = z[:, self.columns]
        return self.normals.log_prob(own) - gaussian.log_density(own).sum(axis=1)

    def sample(self, rng: np.random.Generator, n: int, d: int) -> np.ndarray:
        """The scores (n, d) of independent draws."""
        z = rng.standard_normal((n, d))
        z[:, self.columns] = self.normals.sample(rng, n)
        return z

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the definition, in hex."""
        return digest_of(self.to_data())

    def to_data(self) -> dict[str, Any]:
        """The proposal as JSON values."""
        return {
            "columns": list(self.columns),
            "weights": to_json(self.normals.weight),
            "means": to_json(self.normals.mean),
            "factors": to_json(self.normals.factor),
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        arrays = (from_json(data[name]) for name in ("weights", "means", "factors"))
        return cls(tuple(data["columns"]), Normals(*arrays))
