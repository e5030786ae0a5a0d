"""The statistics of an analysis's runs. Outputs are read a few at a time, and none is kept."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import jax
import numpy as np

from jswyft.estimation.dataset import Dataset
from jswyft.estimation.space import Space
from jswyft.likelihood.statistics import Kinds, Statistics
from jswyft.likelihood.summary import flatten
from jswyft.normals import covariance_factor
from jswyft.outputs import PyTree, Structure
from jswyft.outputs.catalog import catalogs
from jswyft.ratio.table import for_device
from jswyft.strategies.protocol import Setup

_BLOCK_NUMBERS = 2**23
_BLOCK_CATALOGS = 64  # any of which may be far longer than the observation


def statistics_for(observation: PyTree, structure: Structure) -> tuple[Statistics, np.ndarray]:
    """The statistics for data of this `structure`, and the flattened observation."""
    x = flatten(jax.tree.map(lambda leaf: np.asarray(leaf)[None], observation))[0]
    arrays = [
        (mask, dtype.startswith(("int", "uint")))
        for mask, dtype, ragged in zip(
            structure.masks, structure.dtypes, structure.ragged, strict=True
        )
        for _ in range(0 if ragged else 1 + dtype.startswith("complex"))
    ]
    none = np.zeros(0, bool)
    observed = np.concatenate([none, *(~mask.ravel() for mask, _ in arrays)])
    is_count = np.concatenate([none, *(np.full(mask.size, whole) for mask, whole in arrays)])
    first_rows = (jax.tree.map(lambda a: a[:1], each.rows) for each in catalogs(observation))
    widths = [flatten(row).size for row in first_rows]
    return Statistics.of([mask.shape for mask, _ in arrays], x, observed, is_count, widths), x


@dataclasses.dataclass(frozen=True, eq=False)
class Digest:
    """Some runs of a dataset, as `statistics` see them with their noise.

    Attributes:
        index: (n,) their places in the dataset.
        values: (n, statistics).
        read: how many of the dataset's runs have been looked at.
    """

    space: Space
    statistics: Statistics
    kinds: Kinds
    index: np.ndarray
    values: np.ndarray
    read: int = 0

    @classmethod
    def empty(cls, setup: Setup, data: Dataset) -> Self:
        """For a dataset in which some run has given an output."""
        assert data.structure is not None
        met = setup.problem.validate(data.prior.columns, data.structure, setup.noise)
        statistics, x = statistics_for(*met)
        space = Space(data.prior, data.structure, setup.noise, x)
        kinds = statistics.kinds(len(x))
        return cls(space, statistics, kinds, np.zeros(0, int), np.zeros((0, len(kinds.group))))

    @property
    def observed(self) -> np.ndarray:
        """(statistics,) of the observation."""
        return self.statistics.of_rows(for_device(self.space.observation[None]))[0].astype(float)

    @property
    def is_lossy(self) -> bool:
        """Whether some numbers of the data are seen through statistics alone."""
        direct = np.concatenate(self.statistics.direct)
        seen = (field.index[field.weight > 0] for field in self.statistics.fields)
        return bool(self.statistics.catalogs) or not all(np.isin(p, direct).all() for p in seen)

    def extended(self, rng: np.random.Generator, data: Dataset) -> Self:
        """With the runs that `data` has gained."""
        gained = self.including(rng, data, self.read + np.flatnonzero(data.ok[self.read :]))
        return dataclasses.replace(gained, read=len(data))

    def with_last_round(self, rng: np.random.Generator, data: Dataset) -> Self:
        """With every good run of the last round, so that they follow its intensity.

        Some of those shaped the statistics, and serve no fit.
        """
        last = np.flatnonzero(np.isin(data.id, data.members[-1]) & data.ok)
        return self.including(rng, data, np.setdiff1d(last, self.index))

    def adapted(self, rng: np.random.Generator, data: Dataset, index: np.ndarray) -> Self:
        """With no runs, and with statistics that suit those at `index`."""
        y = data.prior.prior.to_base(data.theta[index])
        u = np.linalg.solve(covariance_factor(y), (y - y.mean(axis=0)).T).T
        blocks = self._blocks(rng, data, index)
        pairs = ((u[np.searchsorted(index, own)], x) for own, x in blocks)
        statistics = self.statistics.adapted(pairs, self.space.observation)
        return dataclasses.replace(
            self, statistics=statistics, index=self.index[:0], values=self.values[:0]
        )

    def including(self, rng: np.random.Generator, data: Dataset, index: np.ndarray) -> Self:
        """With those of the good runs at `index` whose statistics are finite."""
        blocks = [(own, self.statistics.of_rows(x)) for own, x in self._blocks(rng, data, index)]
        index = np.concatenate([self.index, *(own for own, _ in blocks)])
        values = np.concatenate([self.values, *(values for _, values in blocks)])
        finite = np.isfinite(values).all(axis=1)
        return dataclasses.replace(self, index=index[finite], values=values[finite])

    def _blocks(
        self, rng: np.random.Generator, data: Dataset, index: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Places in the dataset, and the flattened data of those runs with fresh noise."""
        size = max(2, _BLOCK_NUMBERS // max(len(self.space.observation), len(self.space.leaves)))
        size = min(size, _BLOCK_CATALOGS) if self.statistics.catalogs else size
        for start in range(0, len(index), size):
            own = index[start : start + size]
            x = flatten(data.outputs_at(own))
            if self.space.noise is not None:
                x = self.space.redraw(rng, x, data.z[own])
            if (finite := np.isfinite(x).all(axis=1)).any():
                yield own[finite], for_device(x[finite])
