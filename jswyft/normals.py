"""Mixtures of multivariate normals, on the host: to propose points, and to describe a cloud."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from scipy.special import logsumexp

_SIZES = (1, 2, 3, 4, 6, 8, 12, 16)  # the numbers of components that a fit tries
_SWEEPS = 30  # of expectation and maximisation
_MOST_POINTS = 3000


@dataclasses.dataclass(frozen=True, eq=False)
class Normals:
    """Weights (K,) that sum to one, means (K, k), and Cholesky factors (K, k, k)."""

    weight: np.ndarray
    mean: np.ndarray
    factor: np.ndarray

    @classmethod
    def join(cls, parts: Sequence[Self], shares: Iterable[float]) -> Self:
        """One mixture, in which each of `parts` has its share."""
        weight = np.concatenate([s * p.weight for p, s in zip(parts, shares, strict=True)])
        mean, factor = (np.concatenate([getattr(p, f) for p in parts]) for f in ("mean", "factor"))
        return cls(weight / weight.sum(), mean, factor)

    @functools.cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self.factor)

    def widened(self, factor: float | np.ndarray) -> Self:
        """With every deviation multiplied by `factor`."""
        return dataclasses.replace(self, factor=factor * self.factor)

    def distances(self, x: np.ndarray) -> np.ndarray:
        """The squared Mahalanobis distances (n, K) of points (n, k)."""
        white = ((x - m) @ inverse.T for m, inverse in zip(self.mean, self._inverse, strict=True))
        return np.stack([np.einsum("ij,ij->i", w, w) for w in white], axis=1)

    def log_terms(self, x: np.ndarray) -> np.ndarray:
        """The log of each component's weight times its density, (n, K)."""
        log_width = np.log(np.diagonal(self.factor, axis1=1, axis2=2) * math.sqrt(2 * math.pi))
        return np.log(self.weight) - log_width.sum(axis=1) - self.distances(x) / 2

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        """The log density (n,)."""
        blocks = np.array_split(x, 1 + len(x) * len(self.weight) // 2**21)
        return np.concatenate([logsumexp(self.log_terms(block), axis=1) for block in blocks])

    def component(self, x: np.ndarray) -> np.ndarray:
        """The likeliest component (n,) of each point."""
        return self.log_terms(x).argmax(axis=1)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Independent draws (n, k)."""
        chosen = rng.choice(len(self.weight), n, p=self.weight / self.weight.sum())
        normal = rng.standard_normal((n, self.mean.shape[1]))
        return self.mean[chosen] + np.einsum("nij,nj->ni", self.factor[chosen], normal)


def covariance_factor(x: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the covariance of points (n, k), also if that is nearly singular."""
    std = x.std(axis=0) + 1e-13 * np.abs(x).max(axis=0) + 1e-300
    u = (x - x.mean(axis=0)) / std
    return std[:, None] * np.linalg.cholesky(u.T @ u / len(u) + 1e-10 * np.eye(len(std)))


def fit(rng: np.random.Generator, x: np.ndarray, sample_size: float, most: int = 16) -> Normals:
    """A mixture for points (n, k) of an effective `sample_size`. BIC chooses the components."""
    x = rng.permutation(x)[:_MOST_POINTS]
    center, root, k = x.mean(axis=0), covariance_factor(x), x.shape[1]
    white, sample_size = np.linalg.solve(root, (x - center).T).T, min(sample_size, len(x))
    cost = (k + 1) * (k + 2) / 4 * math.log(max(sample_size, 2)) / sample_size
    best, record, misses = Normals(np.ones(1), np.zeros((1, k)), np.eye(k)[None]), -np.inf, 0
    for size in (size for size in _SIZES if size <= max(1, min(most, sample_size / (3 * k + 3)))):
        found = best if size == 1 else _expect_and_maximise(rng, white, size)
        score = found.log_prob(white).mean() - cost * len(found.weight)
        best, record, misses = (found, score, 0) if score > record else (best, record, misses + 1)
        if misses == 2:
            break
    return Normals(best.weight, center + best.mean @ root.T, root @ best.factor)


def _expect_and_maximise(rng: np.random.Generator, x: np.ndarray, size: int) -> Normals:
    squares = np.sum((x - rng.choice(x)) ** 2, axis=1)[:, None]
    for _ in range(size - 1):  # the seeds of k-means++
        chance = squares.min(axis=1) + 1e-300
        seed = rng.choice(x, p=chance / chance.sum())
        squares = np.column_stack([squares, np.sum((x - seed) ** 2, axis=1)])
    shares, k = np.eye(size)[:, squares.argmin(axis=1)], x.shape[1]
    # Both steps are linear in the points' powers, so each is one product.
    powers = np.column_stack([x, (x[:, :, None] * x[:, None]).reshape(len(x), -1)])
    for _ in range(_SWEEPS):
        count = shares.sum(axis=1)
        kept = count >= min(k + 2, count.max())
        count, moments = count[kept], shares[kept] @ powers / count[kept, None]
        mean = moments[:, :k]
        covariance = moments[:, k:].reshape(-1, k, k) - mean[:, :, None] * mean[:, None]
        floor = 1e-10 + 0.03 * np.trace(covariance, axis1=1, axis2=2) / (k * count)
        covariance += floor[:, None, None] * np.eye(k)
        precision = np.linalg.inv(covariance)
        pull = np.einsum("kij,kj->ki", precision, mean)
        level = np.log(count) - (np.linalg.slogdet(covariance)[1] + (pull * mean).sum(axis=1)) / 2
        terms = np.hstack([pull, -precision.reshape(-1, k * k) / 2]) @ powers.T + level[:, None]
        shares = np.exp((terms - terms.max(axis=0)).clip(min=-100))
        shares /= shares.sum(axis=0)
    return Normals(count / count.sum(), mean, np.linalg.cholesky(covariance))
