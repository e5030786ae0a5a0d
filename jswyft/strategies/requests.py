"""The request that adds so many runs to a dataset, whatever its earlier rounds hold already.

A layer of the cache has an exact intensity only if its proposal is continuous. So a round leaves
any integers to their prior, within the values that its proposal asks for.
"""

import numpy as np

from jswyft.cache import Layer, Proposal
from jswyft.cache.intensity import log_intensity
from jswyft.estimation.dataset import Dataset
from jswyft.normals import Normals
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores
from jswyft.strategies.protocol import Request

MOST_COMBINATIONS = 10_000  # of all integers' values, since a round draws as many points per run
_PROBES = 2048  # points at which a request is compared with the earlier ones
_MOST_GROWTH = 4  # times the rows so far: a bound on a request that lies mostly outside the region
_RARE = 0.05  # of the commonest value's share in a proposal: a rarer one gets no runs
_MOST_VALUES = 32  # beyond so many, a round takes one interval


def to_add(
    data: Dataset,
    region: Region,
    added: float,
    limit: int | None,
    proposal: Proposal | None = None,
    purpose: str = "heads",
) -> Request:
    """A round that adds `added` runs on average, from the `proposal` or else from the prior."""
    rng, share = np.random.default_rng(0), 1.0
    if proposal is not None and any(region.columns.discrete):
        narrow = _with_values(region, _probes(rng, region, proposal))
        region, proposal, share = narrow, _continuous(region, proposal), _share(region, narrow)
    expected = added / share  # only that share of a request has the right integers
    if data.layers:
        # A request of size N adds the mean of max(N − held, 0), with `held` in units of its own.
        theta, unit = _probes(rng, region, proposal), Layer(region, 1.0, proposal=proposal)
        log_held = log_intensity(data.layers, theta) - unit.log_density(theta)
        held = np.sort(np.exp(log_held.clip(max=50)))
        sizes = (expected * _PROBES + np.cumsum(held)) / np.arange(1, len(held) + 1)
        expected = min(sizes.min(initial=np.inf), expected + _MOST_GROWTH * len(data.used) / share)
    return Request(region, float(round(expected)), limit, proposal, purpose)


def with_integers_of(request: Request, best: np.ndarray) -> Request:
    """A `request` for replicate runs, all with the integers of the `best` run's θ (d,)."""
    assert request.proposal is not None
    narrow = _with_values(request.region, best[None])
    return request._replace(
        region=narrow,
        expected=request.expected / _share(request.region, narrow),
        proposal=_continuous(request.region, request.proposal),
    )


def _probes(rng: np.random.Generator, region: Region, proposal: Proposal | None) -> np.ndarray:
    """Those of `_PROBES` draws that lie in `region`. Integers with no proposal follow its prior."""
    if proposal is None:
        return region.draw_matrix(rng, _PROBES)
    scores = NormalScores(region.prior)
    theta = scores.theta(proposal.sample(rng, _PROBES, scores.width))
    unproposed = np.array(region.columns.discrete)
    unproposed[np.take(region.columns.free, proposal.columns)] = False
    if unproposed.any():
        theta[:, unproposed] = region.product.draw_matrix(rng, _PROBES)[:, unproposed]
    return theta[region.covers(theta)]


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
    is_integer = np.take(region.columns.discrete, region.columns.free)
    kept, normals = ~is_integer[list(proposal.columns)], proposal.normals
    upper = np.asarray(np.linalg.qr(normals.factor[:, kept].swapaxes(1, 2), mode="r"))
    triangles = upper.swapaxes(1, 2)
    factor = triangles * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
    columns = tuple(np.compress(kept, proposal.columns).tolist())
    return Proposal(columns, Normals(normals.weight, normals.mean[:, kept], factor))
