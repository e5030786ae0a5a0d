"""Integer parameters in a search.

To the search, an integer is a stretch of its normal score on which the model does not change
(dequantisation). A layer of the cache has an exact intensity only if its proposal is continuous.
So a round leaves the integers to their prior, within the values that the search has asked for.
"""

import dataclasses
import functools

import numpy as np

from jswyft.cache import Layer, Proposal, Rows
from jswyft.cache.intensity import log_intensity
from jswyft.estimation.dataset import Dataset
from jswyft.normals import Normals
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores
from jswyft.strategies.protocol import Request

MOST_COMBINATIONS = 10_000  # of all integers' values, since a round draws as many points per run
_PROBES = 2048
_RARE = 0.05  # of the commonest value's share in a proposal: a rarer one gets no runs
_MOST_VALUES = 32  # beyond so many, a round takes one interval
_MOST_GROWTH = 4  # as in `Dataset.expected_to_add`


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


def request(
    rng: np.random.Generator, data: Dataset, region: Region, wanted: Proposal, added: float
) -> Request:
    """A round that adds about so many runs, near where `wanted` would put them."""
    scores = NormalScores(region.prior)
    theta = scores.theta(wanted.sample(rng, _PROBES, scores.width))
    narrow, proposal = (
        _with_values(region, theta[region.covers(theta)]),
        _continuous(region, wanted),
    )
    theta = scores.theta(proposal.sample(rng, _PROBES, scores.width))
    whole = np.array(region.columns.discrete)
    theta[:, whole] = narrow.product.draw_matrix(rng, _PROBES)[:, whole]
    theta = theta[narrow.covers(theta)]
    # As in `Dataset.expected_to_add`, but only this share of a request has the right integers.
    share = _share(region, narrow)
    log_held = log_intensity(data.layers, theta)
    log_held -= Layer(narrow, 1.0, proposal=proposal).log_density(theta)
    held = np.sort(np.exp(log_held.clip(max=50)))
    sizes = (added / share * _PROBES + np.cumsum(held)) / np.arange(1, len(held) + 1)
    expected = min(sizes.min(initial=np.inf), (added + _MOST_GROWTH * len(data.used)) / share)
    return Request(narrow, float(round(expected)), None, proposal, purpose="search")


def replicates(request: Request, best: np.ndarray) -> Request:
    """A `request` for replicate runs, all with the integers of the `best` run's θ (d,)."""
    assert request.proposal is not None
    narrow = _with_values(request.region, best[None])
    return request._replace(
        region=narrow,
        expected=request.expected / _share(request.region, narrow),
        proposal=_continuous(request.region, request.proposal),
    )


def true_replicates(data: Dataset, rows: Rows) -> Rows:
    """`rows`, less any that repeat the first run with other integers. They repeat nothing."""
    columns = data.prior.columns
    same = columns.pack(rows.theta) == data.theta[data.ok][0]
    z = NormalScores(data.prior.prior).of(columns.pack(rows.theta))
    gaps = np.delete(np.abs(z - data.good[0]), places(data.prior), axis=1)
    false = (gaps < 1e-5).all(axis=1) & ~same[:, list(columns.discrete)].all(axis=1)
    return dataclasses.replace(rows, ok=rows.ok & ~false)


def _with_values(region: Region, theta: np.ndarray) -> Region:
    """`region`, with each integer kept to the values that are common among points (n, d)."""
    cuts = {}
    for column in np.flatnonzero(region.columns.discrete) if len(theta) else ():
        values, counts = np.unique(theta[:, column], return_counts=True)
        common = values[counts >= _RARE * counts.max()]
        spans = np.column_stack([common, common])
        if len(common) > _MOST_VALUES:
            spans = np.quantile(theta[:, column], [[0.01, 0.99]], method="nearest")
        cuts[region.columns.names[column]] = spans
    return region.restrict(cuts)


def _share(region: Region, narrow: Region) -> float:
    """The prior's mass of the integers' values in `narrow`."""
    log_masses = narrow.cut.log_mass[list(region.columns.discrete)]
    return max(float(np.exp(log_masses.sum())), 0.01 / MOST_COMBINATIONS)


def _continuous(region: Region, proposal: Proposal) -> Proposal:
    """The marginal of `proposal` in its continuous columns."""
    kept, normals = ~np.isin(proposal.columns, places(region)), proposal.normals
    upper = np.asarray(np.linalg.qr(normals.factor[:, kept].swapaxes(1, 2), mode="r"))
    triangles = upper.swapaxes(1, 2)
    factor = triangles * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
    columns = tuple(np.compress(kept, proposal.columns).tolist())
    return Proposal(columns, Normals(normals.weight, normals.mean[:, kept], factor))
