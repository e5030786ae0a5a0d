"""Weights that even out the chance clusters of the rows, since the prior they came from is known.

Where the noise is redrawn, those clusters are the main error left: a head takes them for the prior.
Fresh draws of the region, the probes, stand for that prior, and need no correction at an edge.
"""

import math

import jax
import numpy as np

from jswyft.priors import Region
from jswyft.ratio import Table
from jswyft.ratio.table import draw_seeds, observe_twice

_MOST_ROWS = 2**15  # with more, the clusters are negligible
_MOST_COLUMNS = 64
_MOST_NEAR_COLUMNS = 6  # in more, neighbours are too far apart to even out anything
_PROBES = 2**17
_NEIGHBOURS = 2
_MOST_STRETCH = 6  # of one direction against another
_SWEEPS = 10


def weights(
    rng: np.random.Generator,
    region: Region,
    coords: np.ndarray,
    rows: np.ndarray,
    table: Table,
    sample: int,
) -> np.ndarray:
    """Weights of mean 1, with which the points `coords[rows]` resemble the region more closely.

    Args:
        coords: (n, d) the coordinates of all rows behind `table`.
        table: those of `rows` that have an output. `sample` of them are read.
    """
    points, d = coords[rows], coords.shape[1]
    weight = np.ones(len(rows))
    if len(rows) > _MOST_ROWS or d > _MOST_COLUMNS:
        return weight
    drawn = region.draw_matrix(rng, min(64 * len(rows), _PROBES))
    probes = region.transform().encode(drawn).astype(coords.dtype)
    if d <= _MOST_NEAR_COLUMNS and not any(region.columns.discrete):
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(probes.T)))
        axes = vectors / np.sqrt(np.maximum(values, 1e-12))
        if d > 1:
            index, response = _response(rng, table, sample)
            axes = axes @ stretch(coords[index] @ axes, response)
        weight = _nearest_mass(points @ axes, probes @ axes)
    return rake(rng, points, probes, weight)


def _response(rng: np.random.Generator, table: Table, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Some rows, and their data in units of the noise, all with one and the same draw of it."""
    apart, alike = observe_twice(table.noise, draw_seeds(rng, size), table.filled(size))
    good = np.flatnonzero((alike.weight * apart.weight)[: len(table)])
    if len(good) < 2:
        return table.index[:0], np.zeros((0, 0))
    data, other = (
        np.hstack([a.reshape(size, -1)[good] * np.float64(1) for a in jax.tree.leaves(b.output)])
        for b in (alike, apart)
    )
    noise = np.std(data - other, axis=0)
    return table.index[good], data[:, noise > 0] / noise[noise > 0]


def stretch(points: np.ndarray, response: np.ndarray) -> np.ndarray:
    """A (d, d) map of `points` after which their `response` changes alike in all directions.

    Rows are then neighbours if the data can hardly tell them apart. The squared change between
    nearby points is fitted as a quadratic form; randomness in the model only makes that rounder.
    """
    from scipy.spatial import KDTree

    n, d = points.shape
    if n < 4 * d * d:
        return np.eye(d)
    near = KDTree(points).query(points, 5)[1].T[1:]
    steps = (points[near] - points).reshape(-1, d)
    change = np.concatenate([np.sum(np.abs(response[i] - response) ** 2, axis=1) for i in near])
    products = (steps[:, :, None] * steps[:, None]).reshape(-1, d * d)
    values, vectors = np.linalg.eigh(np.linalg.lstsq(products, change)[0].reshape(d, d))
    if not values[-1] > 0:
        return np.eye(d)
    return vectors * np.sqrt(np.maximum(values / values[-1], _MOST_STRETCH**-2))


def _nearest_mass(points: np.ndarray, probes: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    nearest = KDTree(points).query(probes, _NEIGHBOURS)[1]
    return np.bincount(nearest.ravel(), minlength=len(points)) + 0.5


def rake(
    rng: np.random.Generator, points: np.ndarray, probes: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """`weight`, adjusted until each column's coarse histogram is that of the probes.

    The bins shift at every sweep, so that the weights have no steps. They are few enough to
    leave most of the rows' freedom alone.
    """
    n, d = points.shape
    bins, weight = min(math.sqrt(n) / 2, n / (8 * d)), weight / weight.mean()
    if bins < 2:
        return weight
    columns = list(zip(points.T, np.sort(probes.T), strict=True))
    for values, ordered in columns * _SWEEPS:
        shares = np.arange(0.5 + rng.random(), bins - 0.5) / bins
        edges = ordered[(shares * len(ordered)).astype(int)]
        wanted = np.diff([0, *np.searchsorted(ordered, edges), len(ordered)]) * n / len(ordered)
        cell = np.searchsorted(edges, values, "right")
        weight = weight * np.sqrt((wanted[cell] + 1) / (np.bincount(cell, weight)[cell] + 1))
    return weight / weight.mean()
