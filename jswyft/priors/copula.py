"""How the columns of a joint prior depend on each other: a mixture of normals.

It lies in their standardised base coordinates u, in which independent columns would be standard
normal. One component is a Gaussian copula, and several follow curves and separate modes.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from jswyft.normals import Normals
from jswyft.priors import gaussian
from jswyft.priors.arrays import Array, from_json, matmul, namespace, pytree, static, to_json

_MOST_STEPS, _TOLERANCE = 100, 1e-11  # of the search for a quantile


@pytree
class Copula:
    """Weights (K,), means (K, k) and Cholesky factors (K, k, k) in u of some `columns`."""

    columns: tuple[int, ...] = static()
    weight: Array
    mean: Array
    factor: Array
    inverse: Array  # of `factor`

    @classmethod
    def of(cls, columns: Sequence[int], normals: Normals) -> Self:
        inverse = np.tril(np.linalg.inv(normals.factor))
        return cls(tuple(columns), normals.weight, normals.mean, normals.factor, inverse)

    @property
    def log_heights(self) -> Array:
        """(K,) the log of each component's peak, over that of a standard normal."""
        xp = namespace(self.weight)
        return xp.log(self.weight) - xp.log(xp.diagonal(self.factor, axis1=1, axis2=2)).sum(-1)

    def log_ratio(self, u: Array) -> Array:
        """The log of its density over the standard normal's: (..., k) -> (...)."""
        rows = u.reshape(1, -1, u.shape[-1])
        white = matmul(rows - self.mean[:, None], self.inverse.swapaxes(1, 2))
        terms = self.log_heights[:, None] - (white * white).sum(-1) / 2
        return _log_sum(terms).reshape(u.shape[:-1]) + (u * u).sum(-1) / 2

    def log_ceiling(self, low: np.ndarray, high: np.ndarray) -> float:
        """A bound on `log_ratio` between the corners (k,) of a box. It is tight in a small one."""
        if not np.isfinite(high - low).all():
            return np.inf
        middle, half = (low + high) / 2, (high - low) / 2
        precision, offset = self.inverse.swapaxes(1, 2) @ self.inverse, middle - self.mean
        pull = np.einsum("kij,kj->ki", precision, offset)
        curvature = np.eye(len(half)) - precision
        curvature = np.where(np.eye(len(half)), curvature.clip(min=0), abs(curvature))
        at_middle = self.log_heights + (middle @ middle - (offset * pull).sum(-1)) / 2
        return float(_log_sum(at_middle + abs(middle - pull) @ half + half @ curvature @ half / 2))

    def to_scores(self, u: np.ndarray) -> np.ndarray:
        """Independent standard normals (n, k): each column's rank, given those before it."""
        white = (u - self.mean[:, None]) @ self.inverse.swapaxes(1, 2)
        if len(self.weight) == 1:
            return white[0]
        log_shares, z = np.log(self.weight)[:, None], np.empty(u.shape)
        for i in range(u.shape[1]):
            z[:, i] = score(log_shares, white[..., i])
            log_shares = _given(log_shares, white[..., i], self.factor[:, i, i, None])
        return z

    def from_scores(self, z: np.ndarray) -> np.ndarray:
        """The inverse of `to_scores`."""
        if len(self.weight) == 1:
            return self.mean[0] + z @ self.factor[0].T
        log_shares, u = np.log(self.weight)[:, None], np.empty(z.shape)
        white = np.zeros((len(self.weight), *z.shape))
        for i in range(z.shape[1]):
            mean = self.mean[:, i, None] + np.einsum("knj,kj->kn", white, self.factor[:, i])
            std = self.factor[:, i, i, None]
            u[:, i] = quantile(log_shares, mean, std, z[:, i])
            white[..., i] = (u[:, i] - mean) / std
            log_shares = _given(log_shares, white[..., i], std)
        return u

    def to_data(self) -> dict[str, Any]:
        """The copula as JSON values."""
        return {
            "columns": list(self.columns),
            "weights": to_json(self.weight),
            "means": to_json(self.mean),
            "factors": to_json(self.factor),
        }

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        arrays = (from_json(data[name]) for name in ("weights", "means", "factors"))
        return cls.of(data["columns"], Normals(*arrays))


def _log_sum(terms: Array) -> Array:
    xp, top = namespace(terms), terms.max(axis=0)
    return top + xp.log(xp.exp(terms - top).sum(axis=0))


def _given(log_shares: np.ndarray, white: np.ndarray, std: np.ndarray) -> np.ndarray:
    """The components' shares (K, n), once one more column is known."""
    log_shares = log_shares - white**2 / 2 - np.log(std)
    return log_shares - _log_sum(log_shares)


def score(log_shares: np.ndarray, white: np.ndarray) -> np.ndarray:
    """Φ⁻¹(F) (n,) of 1-dim mixtures, at points that are `white` (K, n) in each component."""
    special = gaussian.special(white)
    side = np.where((np.exp(log_shares) * special.ndtr(white)).sum(axis=0) > 0.5, -1, 1)
    return side * special.ndtri_exp(_log_sum(log_shares + special.log_ndtr(side * white)))


def quantile(
    log_shares: np.ndarray, mean: np.ndarray, std: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Where 1-dim mixtures (K, n) have the `score` z (n,): Newton's steps, within a bracket."""
    log_shares, own = np.broadcast_arrays(log_shares, mean + std * z)
    mean, low, high = np.broadcast_to(mean, own.shape), own.min(axis=0), own.max(axis=0)
    x, left = (np.exp(log_shares) * own).sum(axis=0), np.arange(len(z))
    for step in range(_MOST_STEPS):
        here, white = x[left], (x[left] - mean[:, left]) / std
        found = score(log_shares[:, left], white)
        slope = np.exp(_log_sum(log_shares[:, left] - white**2 / 2 - np.log(std)) + found**2 / 2)
        excess = found - z[left]
        low[left] = a = np.where(excess < 0, here, low[left])
        high[left] = b = np.where(excess > 0, here, high[left])
        tried, unsettled = here - excess / np.maximum(slope, 1e-300), abs(excess) > _TOLERANCE
        newton = (a < tried) & (tried < b) & (step < 8 or step % 2 == 1)
        left = left[unsettled]
        x[left] = np.where(newton, tried, (a + b) / 2)[unsettled]
        if not len(left):
            break
    return x
