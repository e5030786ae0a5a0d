"""Integer parameters in a search.

To the search, an integer is a stretch of its normal score on which the model does not change
(dequantisation).
"""

import dataclasses
import functools

import numpy as np

from jswyft.cache import Rows
from jswyft.estimation.dataset import Dataset
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores


class _Dequantised(Dataset):
    @functools.cached_property
    def z(self) -> np.ndarray:
        """Each run lies somewhere in its integers' cells, as its random id decides."""
        scores = NormalScores(self.prior.prior)
        shape = len(self.prior.columns)
        within = [np.random.default_rng(each).random(shape) for each in self.id.tolist()]
        return scores.of(self.theta, within=np.reshape(within, self.theta.shape))


def dequantised(data: Dataset) -> Dataset:
    """`data`, with scores that spread over the cells of any integers."""
    if not any(data.prior.columns.discrete):
        return data
    return _Dequantised(**{f.name: getattr(data, f.name) for f in dataclasses.fields(data)})


def places(region: Region) -> np.ndarray:
    """Those of the integers among the normal scores."""
    return np.flatnonzero(np.take(region.columns.discrete, region.columns.free))


def combinations(region: Region) -> float:
    """The number of values that the integers take together, in the bulk of their prior."""
    ends = NormalScores(region.prior).theta(np.outer([-3, 3], np.ones(len(region.columns.free))))
    return float(np.prod((np.ptp(ends, axis=0) + 1)[list(region.columns.discrete)]))


def true_replicates(data: Dataset, rows: Rows) -> Rows:
    """`rows`, less any that repeat the first run with other integers. They repeat nothing."""
    columns = data.prior.columns
    same = columns.pack(rows.theta) == data.theta[data.ok][0]
    z = NormalScores(data.prior.prior).of(columns.pack(rows.theta))
    gaps = np.delete(np.abs(z - data.good[0]), places(data.prior), axis=1)
    false = (gaps < 1e-5).all(axis=1) & ~same[:, list(columns.discrete)].all(axis=1)
    return dataclasses.replace(rows, ok=rows.ok & ~false)
