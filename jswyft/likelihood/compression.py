"""Linear compression of many statistics to the few that the parameters move.

With a mean that is linear in θ this is MOPED (Heavens, Jimenez and Lahav 2000, astro-ph/9911102),
t = Bᵀ C⁻¹ s, for slopes B and a covariance C. A curved mean adds its strongest directions.
"""

import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from scipy.linalg import solve_triangular

from jswyft.likelihood.statistics import Kinds, Statistics
from jswyft.training import full_precision

_LINEAR = 5.0  # deviations within which a statistic is left alone; beyond, it is logarithmic
_MOST_BEND = 0.45  # of a power, per deviation
_OPTIMISM = 1.2  # of Akaike's 2, what remains if shrinkage finds the covariance diagonal
_MOST_SPENT = 0.8  # of the rows' degrees of freedom, on the weights of selected statistics
_ABOVE_CHANCE = 2.0  # times the largest signal that the errors of the slopes could feign


class Compression(struct.PyTreeNode):
    """The map from statistics (..., p) to a few numbers (..., k), in NumPy or in JAX.

    Attributes:
        bend: turns a log power back towards the power, in which a normal field's score is linear.
    """

    location: Any
    factor: Any
    bend: Any
    matrix: Any

    def standardised(self, s: Any, xp: Any = np) -> Any:
        z = ((s - self.location) * self.factor).clip(-1e30, 1e30)
        z = xp.where(
            self.bend > 0, xp.expm1((self.bend * z).clip(max=30)) / self.bend.clip(min=1e-30), z
        )
        core = z.clip(-_LINEAR, _LINEAR)
        return core + xp.sign(z) * xp.log1p(abs(z - core))

    def __call__(self, s: Any, xp: Any = np) -> Any:
        return self.standardised(s, xp) @ self.matrix


class CompressedNormal(struct.PyTreeNode):
    """A density of whole data sets for a `Summary`: a unit normal of their compressed statistics.

    A term that is the same at all points marks data that are strange in any other statistic.
    """

    statistics: Statistics
    compression: Compression

    footprint = 4
    shares_work = True

    def log_prob(self, x: jax.Array, mean: jax.Array) -> jax.Array:
        z = self.compression.standardised(self.statistics(x), jnp)
        with full_precision():
            return -(((z @ self.compression.matrix - mean) ** 2).sum() + z @ z) / 2


def compress(
    s: np.ndarray,
    kinds: Kinds,
    terms: np.ndarray,
    *,
    linear: int,
    curved: int,
    folds: int,
    select: bool,
) -> tuple[Compression, np.ndarray]:
    """A compression for statistics `s` (n, p), and each row (n, k) under one that never saw it.

    Args:
        terms: (n, T) functions of the parameters. After a constant come the `linear` ones.
        curved: the most directions to add to theirs.
        select: whether to drop the groups of statistics that tell less than they cost.
    """
    location = np.median(s, axis=0)
    spread = np.maximum(np.ptp(np.quantile(s, [0.16, 0.84], axis=0), axis=0) / 2, _tails(s))
    varies = spread > 1e-6 * abs(location)
    bend = kinds.is_log_power * spread.clip(max=_MOST_BEND)
    compression = Compression(location, varies / np.where(varies, spread, 1), bend, None)
    z, basis = compression.standardised(s), _orthonormal(terms)
    loadings, freedom = basis.T @ z, len(z) - basis.shape[1]
    residual, used = z - basis @ loadings, np.flatnonzero(varies)
    mixing = _directions(
        loadings[:, used], _Precision.of(residual[:, used], freedom), linear, curved
    )
    if select:
        signals = loadings[:, used].T @ np.linalg.qr(mixing)[0]
        used = used[_selected(residual[:, used], signals, kinds.group[used], freedom)]
        mixing = _directions(
            loadings[:, used], _Precision.of(residual[:, used], freedom), linear, curved
        )
    z, loadings, residual = z[:, used], loadings[:, used], residual[:, used]
    signals = loadings.T @ mixing

    matrices, unseen = [], np.zeros((len(z), mixing.shape[1]))
    for fold in range(folds):
        held = np.arange(len(z)) % folds == fold
        gram = np.eye(basis.shape[1]) * (1 + 1e-6) - basis[held].T @ basis[held]
        change = np.linalg.solve(gram, basis[held].T @ residual[held])  # on leaving these out
        rest = residual[~held] + basis[~held] @ change
        precision = _Precision.of(rest, len(rest) - basis.shape[1])
        matrix = precision.times((loadings - change).T @ mixing)
        # Each fold then estimates the amplitudes of the same signals, so folds can be pooled.
        matrices.append(matrix @ np.linalg.pinv(signals.T @ matrix))
        unseen[held] = z[held] @ matrices[-1]
    matrix = np.zeros((s.shape[1], mixing.shape[1]))
    matrix[used] = np.mean(matrices, axis=0)
    return compression.replace(matrix=matrix), unseen


def _tails(s: np.ndarray) -> np.ndarray:
    """A spread for statistics that are mostly constant."""
    wide = np.ptp(np.quantile(s, [0.02, 0.98], axis=0), axis=0) / 16
    return np.where(wide > 0, wide, np.ptp(s, axis=0) / 16)


def _orthonormal(terms: np.ndarray) -> np.ndarray:
    """Gram and Schmidt's basis, in which a term that repeats earlier ones has almost no length."""
    gram = terms.T @ terms
    root = np.linalg.cholesky(gram + 1e-9 * np.diag(np.diag(gram) + 1))
    return terms @ np.linalg.inv(root).T


def _directions(
    loadings: np.ndarray, precision: "_Precision", linear: int, curved: int
) -> np.ndarray:
    """Combinations (T, k) of terms: the linear ones, and any others that add a clear signal."""
    information = loadings @ precision.times(loadings.T)
    own, rest = slice(1, 1 + linear), slice(1 + linear, None)
    count, p = len(loadings) - 1 - linear, precision.rank
    values, vectors = np.linalg.eigh(information[own, own])
    kept = np.flatnonzero(values > 1e-10 * values[-1])[-p:]
    straight = np.zeros((len(loadings), len(kept)))
    straight[own] = vectors[:, kept] / np.sqrt(values[kept])
    shared = information[rest] @ straight
    values, vectors = np.linalg.eigh(information[rest, rest] - shared @ shared.T)
    chance = (
        math.sqrt(p) + math.sqrt(count)
    ) ** 2  # the edge of Marchenko and Pastur's distribution
    kept = np.flatnonzero(values > _ABOVE_CHANCE * chance)[::-1][:curved]
    bent = -straight @ (shared.T @ vectors[:, kept])
    bent[rest] += vectors[:, kept]
    return np.hstack([straight, bent / np.sqrt(values[kept])])


def _selected(
    residual: np.ndarray, signals: np.ndarray, group: np.ndarray, freedom: int
) -> np.ndarray:
    """Whether each statistic's group tells more of the `signals` (p, k) than it costs to weigh.

    Weights from n rows add about p / n to a posterior's variance. So groups are dropped and added,
    one at a time, while that raises log det(1 + Fisher matrix), less its optimism.
    """
    gram, k = residual.T @ residual, signals.shape[1]
    gram += np.diag(1e-7 * np.diag(gram) + 1e-9)

    @functools.cache
    def merit(groups: frozenset[int]) -> float:
        own = np.flatnonzero(np.isin(group, list(groups)))
        overlapping = len(own) - np.bincount(group[own]).max(initial=0)  # groups repeat each other
        if not 0 < len(own) + overlapping < _MOST_SPENT * freedom:
            return -np.inf
        white = solve_triangular(
            np.linalg.cholesky(gram[np.ix_(own, own)]), signals[own], lower=True
        )
        optimism = -_OPTIMISM * k * math.log1p(-(len(own) + overlapping) / freedom)
        return float(np.linalg.slogdet(np.eye(k) + white.T @ white)[1] - optimism)

    every, chosen = np.unique(group).tolist(), frozenset[int]()
    while merit(best := max((chosen ^ {each} for each in every), key=merit)) > merit(chosen):
        chosen = best
    return np.isin(group, every if merit(frozenset(every)) >= merit(chosen) else list(chosen))


class _Precision(NamedTuple):
    """An inverse covariance: a `unit` for each statistic, and then a value along each of `axes`.

    `elsewhere` holds in the directions that too few rows have left unexplored.
    """

    unit: np.ndarray
    axes: np.ndarray
    values: np.ndarray
    elsewhere: float

    @classmethod
    def of(cls, residual: np.ndarray, freedom: int) -> Self:
        """By the quadratic-inverse shrinkage of Ledoit and Wolf (2022), Bernoulli 28, 1519."""
        unit = np.sqrt((residual**2).sum(axis=0) / freedom)
        unit = np.where(unit > 1e-7, unit, 1)
        scaled = residual / unit / math.sqrt(freedom)
        is_wide = scaled.shape[1] > len(scaled)
        values, axes = np.linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
        kept = np.flatnonzero(values > 1e-9 * values[-1])[-freedom:]
        values, axes = values[kept], axes[:, kept]
        axes = scaled.T @ axes / np.sqrt(values) if is_wide else axes
        p = len(unit) if len(kept) == freedom else len(kept)  # else some repeat others
        ratio, inverse = p / freedom, 1 / values
        width = (min(ratio, 1 / ratio) ** 2 / p) ** 0.35
        transform = (inverse / (inverse * (1 - 1j * width) - inverse[:, None])).mean(axis=1)
        if ratio <= 1:
            return cls(unit, axes, inverse * abs(1 - ratio + ratio * transform) ** 2, 0.0)
        return cls(unit, axes, inverse * abs(transform) ** 2, (ratio - 1) * inverse.mean())

    @property
    def rank(self) -> int:
        return len(self.unit) if self.elsewhere else len(self.values)

    def times(self, matrix: np.ndarray) -> np.ndarray:
        scaled = matrix / self.unit[:, None]
        along = (self.axes * (self.values - self.elsewhere)) @ (self.axes.T @ scaled)
        return (along + self.elsewhere * scaled) / self.unit[:, None]
