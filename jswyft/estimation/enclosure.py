"""A region around draws of a posterior: intervals, and a union of ellipsoids within them."""

import contextlib

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from jswyft import normals
from jswyft.errors import InputError
from jswyft.estimation.space import Space
from jswyft.priors import Ellipsoid, Region
from jswyft.priors.regions.box import union
from jswyft.priors.regions.ellipsoid import Union
from jswyft.priors.scores import NormalScores

_MOST_INTERVALS = 8
_PARTS = 16  # a union is padded to this many, so that all share their compiled code
_GAP = 0.15  # of the draws' range: a wider gap may part two intervals
_WORTHWHILE = 0.1  # of the prior mass that is kept
_RESOLVED = 7.0  # a larger score may round to the end of a bounded prior
_MARGIN = 1.05  # on a radius
_CLIFF = 20  # failed runs in a row, along a parameter
_LEAST_ACCEPTANCE = 0.01  # of proposals, or the region would be slow to sample


def enclose(
    rng: np.random.Generator, space: Space, z: np.ndarray, sample_size: float, epsilon: float
) -> Region:
    """A region for all but `epsilon` of the mass, from draws z (n, d) of this `sample_size`.

    The draws reach only so far into the tails, and a normal's tail takes it from there.
    """
    columns, theta = space.region.columns, space.scores.theta(z)
    box = _box(space, z, sample_size, epsilon)
    continuous = [column for column in columns.free if not columns.discrete[column]]
    if len(continuous) < 2:
        return box
    y = box.prior.to_base(theta)[:, np.isin(columns.free, continuous)]
    whole = _ellipsoids(normals.fit(rng, y, sample_size, most=1), y, epsilon)
    parts = _ellipsoids(normals.fit(rng, y, sample_size, _PARTS), y, epsilon)
    outer = Ellipsoid(continuous, whole.mean[0], 1.1 * whole.factor[0])
    padded = np.arange(_PARTS) % len(parts.weight)
    for growth in 1.2 ** np.arange(12):
        try:
            region = box.within(Union(outer, parts.mean[padded], growth * parts.factor[padded]))
        except InputError:  # too thin to sample
            continue
        if region.acceptance > _LEAST_ACCEPTANCE:
            return region
    return box


def enclose_widely(space: Space, z: np.ndarray, sample_size: float, epsilon: float) -> Region:
    """`enclose` for many columns: intervals, and one ellipsoid of twice the draws' reach.

    In many dimensions the prior within a tight ellipsoid is hardly wider than the posterior, and
    heads would learn its walls. The margin also holds what the draws miss of a curved tail.
    """
    columns = space.region.columns
    box = _box(space, z, sample_size / 4, epsilon / z.shape[1])  # each interval loses its own share
    continuous = [column for column in columns.free if not columns.discrete[column]]
    if len(continuous) < len(columns.free) and len(continuous) < 2:
        return box
    y = box.prior.to_base(space.scores.theta(z))[:, np.isin(columns.free, continuous)]
    center, factor = y.mean(axis=0), normals.covariance_factor(y)
    radius = np.linalg.norm(np.linalg.solve(factor, (y - center).T), axis=0).max()
    for growth in (2, 3, 5):
        ellipsoid = Ellipsoid(continuous, center, growth * radius * factor)
        with contextlib.suppress(InputError):  # too thin to sample
            if (region := box.within(ellipsoid)).acceptance > _LEAST_ACCEPTANCE:
                return region
    return box


def _box(space: Space, z: np.ndarray, sample_size: float, epsilon: float) -> Region:
    """The intervals around draws."""
    stretch = max(ndtri(epsilon / 8) / ndtri(0.5 / max(sample_size, 4)), 1.1)
    columns, theta = space.region.columns, space.scores.theta(z)
    # Intervals are those of θ, so a joint prior's come from the scores of each column alone.
    alone = NormalScores(space.region.prior.product) if space.region.prior.joint else space.scores
    own, cuts = z if alone is space.scores else alone.of(theta), {}
    for column, name in enumerate(columns.names):
        spans = _spans(np.sort(own[:, column]), stretch)
        ends = alone.theta(np.repeat(spans.reshape(-1, 1), len(columns), axis=1))[:, column]
        ends = np.where(np.isinf(spans), spans, ends.reshape(-1, 2))
        # Draws beyond all that θ can resolve, as for data in the wrong units, cut nothing.
        beyond = np.abs(own[:, column]).max() > _RESOLVED and not columns.discrete[column]
        if not (beyond and _has_no_mass(space.region, name, ends)):
            cuts[name] = ends
    return space.region.narrowed(cuts)


def _has_no_mass(region: Region, name: str, intervals: np.ndarray) -> bool:
    try:
        region.product.restrict({name: intervals})
    except InputError:
        return True
    return False


def short_of_failures(region: Region, good: np.ndarray, failed: np.ndarray) -> Region:
    """`region`, cut where every run with a larger or a smaller value of a parameter failed.

    A head follows such a cliff poorly, and an end of its support exactly. Both are θ (n, d).
    """
    cuts = {}
    for name, own, other in zip(region.columns.names, good.T, failed.T, strict=True):
        below, above = other[other < own.min()], other[other > own.max()]
        if max(len(below), len(above)) >= _CLIFF:
            low = below.max() if len(below) >= _CLIFF else -np.inf
            cuts[name] = low, above.min() if len(above) >= _CLIFF else np.inf
    return region.restrict(cuts) if cuts else region


def _spans(z: np.ndarray, stretch: float) -> np.ndarray:
    """Intervals (n, 2) around ascending scores."""
    gaps = np.diff(z)
    cuts = np.sort(np.argsort(-gaps)[: _MOST_INTERVALS - 1])
    cuts = cuts[gaps[cuts] > _GAP * np.ptp(z)]
    spans = np.column_stack([z[[0, *(cuts + 1)]], z[[*cuts, -1]]])
    # A cluster of few draws shows little of its width, so all get the margin of the widest.
    spans += (stretch - 1) / 2 * max(np.diff(spans).max(), 1e-9) * np.array([-1, 1])
    spans = np.array(union(map(tuple, spans.tolist()), discrete=False))
    # What lies between and beyond them is cut only if that takes enough of the prior away.
    cut = np.concatenate([[-np.inf], spans.ravel(), [np.inf]]).reshape(-1, 2)
    cut = cut[_mass(cut) >= _WORTHWHILE * _mass(spans).sum()]
    spans = np.concatenate([[-np.inf], cut.ravel(), [np.inf]]).reshape(-1, 2)
    return spans[spans[:, 0] < spans[:, 1]]


def _mass(spans: np.ndarray) -> np.ndarray:
    """The prior's, in each of some intervals of scores, and accurate in both tails."""
    return np.abs(np.diff(ndtr(spans * np.where(spans[:, :1] > 0, -1, 1))))[:, 0]


def _ellipsoids(mixture: normals.Normals, y: np.ndarray, epsilon: float) -> normals.Normals:
    """`mixture`, with each factor scaled to hold its own points, and a normal's 1 − ε."""
    owner, distances = mixture.component(y), mixture.distances(y)
    squares = np.full(len(mixture.weight), chdtri(y.shape[1], min(10 * epsilon, 0.5)))
    np.maximum.at(squares, owner, distances[np.arange(len(y)), owner])
    return mixture.widened(_MARGIN * np.sqrt(squares)[:, None, None])
