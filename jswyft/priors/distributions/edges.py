"""The hard edges of a cloud of draws: where its density ends at once, and not in a tail."""

import itertools
from collections.abc import Iterator

import numpy as np

from jswyft.priors.support import Edge

# The outermost draws take an eighth of the room of eight times as many where the density ends in a
# step, 0.35 of it where that falls to zero in a line, and 0.6 in a normal's tail.
_OUTERMOST, _END, _SLANTED = 60, 0.42, 0.22
_FEWEST = 500  # draws that can show a slanted edge
_SIDES = 6  # of the outline of each pair of columns, the longest
_PARALLEL = 0.98  # the cosine between edges that are the same
_ROUND = 0.03  # an edge this close to a = b or to a sum is taken to be that
_MOST_EDGES = 16
_REACH = 0.5  # deviations, over which the mirror image of the draws fades out


def bluntness(values: np.ndarray, effective: float) -> float:
    """That ratio, at the upper end of equally weighted `values`."""
    few = max(1, round(len(values) * min(_OUTERMOST / effective, 1 / 16)))
    top = -np.sort(np.partition(-values, 8 * few)[: 8 * few + 1])
    return float((top[0] - top[few]) / max(top[0] - top[-1], 1e-300))


def ends(values: np.ndarray, even: np.ndarray, effective: float) -> tuple[float, float]:
    """The support of one column, whose draws are `even` when resampled to equal weights.

    A hard end is the last draw. A tail has no end, but keeps the draws' sign.
    """

    def upper(sign: int) -> float:
        last = (sign * values).max()
        if bluntness(np.append(sign * even, last), effective) < _END:
            return float(last)
        return 0.0 if last < 0 else np.inf

    return 0.0 - upper(-1), upper(1)


def slanted(draws: np.ndarray, even: np.ndarray, effective: float) -> tuple[Edge, ...]:
    """The straight, hard edges of draws (n, k) that are no end of one column."""
    if effective < _FEWEST:
        return ()
    covariance, found = np.cov(even.T), []
    known = list(np.vstack([np.eye(len(covariance)), -np.eye(len(covariance))]))
    known = [n for n in known if bluntness(even @ n, effective) < _SLANTED]
    for normal in _directions(even):
        variances = [n @ covariance @ n for n in known]
        cosines = np.array([n @ covariance @ normal for n in known]) / np.sqrt(variances)
        if np.any(cosines > _PARALLEL * np.sqrt(normal @ covariance @ normal)):
            continue
        own = np.flatnonzero(normal)
        offset = (draws[:, own] @ normal[own]).max()
        if bluntness(np.append(even[:, own] @ normal[own], offset), effective) < _SLANTED:
            known.append(normal)
            found.append(Edge(tuple(own.tolist()), tuple(normal[own].tolist()), float(offset)))
    return tuple(found[:_MOST_EDGES])


def _directions(draws: np.ndarray) -> Iterator[np.ndarray]:
    """Outward normals (k,) that an edge may have: of each pair's outline, and of the whole sum."""
    from scipy.spatial import ConvexHull

    k, std = draws.shape[1], draws.std(axis=0)
    for pair in map(list, itertools.combinations(range(k), 2)):
        points = (draws[:, pair] - draws[0, pair]) / std[pair]
        hull = ConvexHull(points)
        lengths = np.linalg.norm(np.diff(points[hull.simplices], axis=1)[:, 0], axis=1)
        for side in np.argsort(-lengths, kind="stable")[:_SIDES]:
            own = hull.equations[side, :2] / std[pair]
            own /= abs(own).max()
            yield (np.sign(own) if abs(own).min() > 1 - _ROUND else own) @ np.eye(k)[pair]
    yield from (np.ones(k), -np.ones(k))


def mirrored(
    draws: np.ndarray, weight: np.ndarray, edges: tuple[Edge, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The draws and their fading mirror images beyond the edges, so that a fit meets no step."""
    covariance = np.cov(draws.T, aweights=weight)
    least = 0.01 * np.average(weight, weights=weight)
    for edge in edges:
        normal = np.array(edge.normal) @ np.eye(len(covariance))[list(edge.columns)]
        std = np.sqrt(normal @ covariance @ normal)
        depth = (edge.offset - draws @ normal) / std
        faded = weight * np.exp(-((depth / _REACH) ** 2) / 2)
        near = (faded > least) & (depth > 0)
        images = draws[near] + 2 * depth[near, None] * (covariance @ normal) / std
        draws, weight = np.vstack([draws, images]), np.append(weight, faded[near])
    return draws, weight
