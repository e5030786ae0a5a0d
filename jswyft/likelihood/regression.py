"""One least-squares fit per element of the data, which keeps only what the draws clearly show."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

_CLEAR = 4.5  # standard errors
_BLOCK = 2**18  # numbers of the terms that are held at a time


class Regression:
    """Of targets (n, elements) on `terms`, each of that shape or (n, 1).

    The terms are made orthogonal in their order. Each one's coefficient is then zero, common to all
    elements, or each element's own, shrunk by the James–Stein rule: the simplest that fits. So
    a dependence that is absent is exactly absent, and a shared one is measured on all elements.

    Where elements are correlated, `inflation` multiplies the standard errors.
    """

    def __init__(
        self, terms: Sequence[np.ndarray], shape: tuple[int, ...], inflation: float = 1.0
    ) -> None:
        self._inflation = inflation
        self._terms, self._shape, step = terms, shape, max(1, _BLOCK // (shape[0] * len(terms)))
        grams, block = [], np.empty((len(terms), shape[0], step))
        for start in range(0, shape[1], step):
            width = min(step, shape[1] - start)
            for place, term in zip(block, terms, strict=True):
                place[:, :width] = np.broadcast_to(term, shape)[:, start : start + width]
            x = np.ascontiguousarray(block[..., :width].transpose(2, 0, 1))
            grams.append(x @ x.swapaxes(1, 2))
        gram = np.concatenate(grams)
        size = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))[..., None] + 1e-150
        scaled = gram / size / size.swapaxes(1, 2) + 1e-9 * np.eye(len(terms))
        self._factor = size * np.linalg.cholesky(scaled)

    def __call__(self, target: np.ndarray) -> np.ndarray:
        """The coefficients (terms, elements)."""
        cross = [
            term[:, 0] @ target if term.shape[1] == 1 else np.einsum("ij,ij->j", term, target)
            for term in self._terms
        ]
        projections = np.linalg.solve(self._factor, np.transpose(cross)[..., None])[..., 0]
        total = np.einsum("ij,ij->j", target, target, dtype=float)
        left = np.maximum(total - (projections**2).sum(axis=1), 1e-12 * total + 1e-300)
        error = self._inflation * np.sqrt(left / max(1, len(target) - len(self._terms)))[:, None]
        reach = np.diagonal(self._factor, axis1=1, axis2=2) / error
        kept = error * _shrunk(projections / error, reach / reach.max(axis=0))
        return np.linalg.solve(self._factor.swapaxes(1, 2), kept[..., None])[..., 0].T

    def predict(self, coefficients: np.ndarray) -> np.ndarray:
        """The fitted values (n, elements)."""
        pairs = [pair for pair in zip(coefficients, self._terms, strict=True) if pair[0].any()]
        shared = [(slope, term[:, 0]) for slope, term in pairs if term.shape[1] == 1]
        total = np.zeros(self._shape)
        if shared:
            slopes, terms = map(np.array, zip(*shared, strict=True))
            np.matmul(terms.T, slopes, out=total)
        for slope, term in pairs:
            if term.shape[1] > 1:
                total += slope * term
        return total


def _shrunk(scores: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """`scores` (elements, terms) have unit errors, and a common coefficient adds `reach`."""
    direction = reach / np.linalg.norm(reach, axis=0)
    common = (scores * direction).sum(axis=0)
    common = direction * np.where(np.abs(common) > _CLEAR, common, 0)
    own, count = scores - common, len(scores)
    power = (own**2).sum(axis=0)
    share = np.where(power > chdtri(count, 1e-5), 1 - count / np.maximum(power, count), 0)
    return common + own * np.where(np.abs(own) > _CLEAR + 1, 1, share)
