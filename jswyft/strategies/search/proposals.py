"""Where a search draws next: mixtures of normals around good rows, other peaks, or particles."""

import numpy as np

from jswyft import normals
from jswyft.likelihood.sampling import resample
from jswyft.normals import Normals

_CENTERS = 96
_BANDWIDTH = 0.7  # of a normal, against the spread of its center's neighbours
_BEST, _CLIMBING = 24, 0.3  # rows that are climbed from, and the share of draws for that
_MOST_MODES, _STEPS = 4, (0.35, 1.0, 3.0, 9.0)  # other peaks that are climbed, and by what steps
_STRIDES = np.array([3.0, 9.0, 27.0, 81.0])  # times the way that a cloud has just come


def around_rows(
    rng: np.random.Generator, z: np.ndarray, weight: np.ndarray, order: np.ndarray
) -> Normals:
    """Normals around rows (n, k), each shaped as its neighbours among the good rows lie.

    Most are drawn by `weight`, and follow clusters and curved ridges. The first rows in `order`
    also get short steps, since the first row on a needle has far neighbours, and long ones, or a
    cloud on a slope would shrink before it reached the top.
    """
    k, best = z.shape[1], order[:_BEST]
    centers, count = np.unique(resample(rng, weight, _CENTERS), return_counts=True)
    good = z[np.union1d(resample(rng, weight, 4 * _CENTERS), order[: 2 * k + 3])]
    white = np.linalg.inv(normals.covariance_factor(good)).T
    wide = _shaped(z[centers], count, good, white, max(4 * k, len(good) // 8))
    wide = wide.widened(_BANDWIDTH * np.exp(rng.uniform(-0.5, 0.5, (len(centers), 1, 1))))
    local = _shaped(z[best], 1 / np.arange(1, len(best) + 1), good, white, 2 * k + 2)
    parts = wide, local.widened(_BANDWIDTH / 2), local.widened(2 * _BANDWIDTH)
    return Normals.join(parts, [1 - _CLIMBING, _CLIMBING * 2 / 3, _CLIMBING / 3])


def secondary_modes(z: np.ndarray, log_likelihood: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """The best few `eligible` rows that fit better than all their neighbours: other peaks."""
    from scipy.spatial import KDTree

    order = np.argsort(-log_likelihood, kind="stable")
    order = order[eligible[order]][:512]
    near = KDTree(z).query(z[order], min(3 * z.shape[1] + 3, len(z)))[1]
    return order[log_likelihood[near].max(axis=1) <= log_likelihood[order]][:_MOST_MODES]


def around_peaks(z: np.ndarray, log_likelihood: np.ndarray, peaks: np.ndarray) -> Normals:
    """Normals around some rows, each shaped as the better of its neighbours lie."""
    k, parts = z.shape[1], []
    for peak in peaks:
        near = np.argsort(((z - z[peak]) ** 2).sum(axis=1), kind="stable")[: 8 * k + 8]
        better = near[np.argsort(-log_likelihood[near], kind="stable")[: 4 * k + 4]]
        part = _shaped(z[[peak]], np.ones(1), z[better], np.eye(k), len(better))
        parts.append(Normals.join([part.widened(step) for step in _STEPS], np.ones(len(_STEPS))))
    return Normals.join(parts, 1 / np.arange(1, len(peaks) + 1))


def _shaped(
    centers: np.ndarray, shares: np.ndarray, among: np.ndarray, white: np.ndarray, count: int
) -> Normals:
    """With the second moments of the steps to each center's `count` nearest of `among`."""
    gaps = ((among @ white) ** 2).sum(axis=1) - 2 * centers @ white @ (among @ white).T
    steps = among[np.argsort(gaps, axis=1, kind="stable")[:, :count]] - centers[:, None]
    factors = [normals.covariance_factor(np.concatenate([s, -s])) for s in steps]
    return Normals(shares / shares.sum(), centers, np.stack(factors))


def ahead(before: np.ndarray, after: np.ndarray) -> Normals:
    """Ever longer strides along the way from one cloud (n, k) to the next: a line search.

    An emulator reaches only a little beyond its rows. Rows that crowd on a slope would otherwise
    shorten its trust radius in every round, and the search would crawl.
    """
    middle, way = after.mean(axis=0), after.mean(axis=0) - before.mean(axis=0)
    own = after - middle
    spread = (
        np.concatenate([own + stride / 2 * way, own - stride / 2 * way]) for stride in _STRIDES
    )
    factors = np.stack([normals.covariance_factor(points) for points in spread])
    return Normals(
        np.full(len(_STRIDES), 1 / len(_STRIDES)), middle + np.outer(_STRIDES, way), factors
    )


def around(rng: np.random.Generator, z: np.ndarray) -> Normals:
    """A mixture a little wider than a cloud (n, k), in which points may repeat."""
    return normals.fit(rng, z, len(np.unique(z, axis=0))).widened(1.15)
