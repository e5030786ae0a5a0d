"""How the residuals of a noise depend on each other: by a few lags, or by a dense covariance."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import linalg

from jswyft.likelihood.regression import Regression

CLIP = 3.0  # deviations: how far a residual counts in a regression, so that outliers do not
MOST_DENSE = 1536  # elements, of which every pair is looked at
_MEMORY_COST = 2**14  # elements times lags, beyond which there are no more than 24 lags
_MOST_LAGS = 64
_PROBES = 192  # elements of longer data, which are paired with all others


def fit_lags(residual: np.ndarray, terms: np.ndarray, f: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """A regression of each element on earlier ones: its lags, coefficients and residuals.

    Lags are added in stages, each time those that go with what is still unexplained.
    """
    count, clipped = residual.shape[1], residual.clip(-2 * CLIP, 2 * CLIP)
    most = int(np.clip(_MEMORY_COST // count, 24, _MOST_LAGS))
    distances, lags = list[int](), list[tuple[int, int]]()
    ar_coefficients, left = np.zeros((0, count)), residual

    def earlier(values: np.ndarray) -> list[np.ndarray]:
        past = np.pad(values.astype(np.float32), [(0, 0), (max(distances), 0)])
        shifted = {lag: past[:, max(distances) - lag : -lag] for lag in distances}
        return [shifted[lag] * terms[:, [t]].astype("f4") if t else shifted[lag] for lag, t in lags]

    for size in (1, 3, 8, 24, most):
        more = [lag for lag in _correlated_lags(left, clipped) if lag not in distances]
        if not (more := more[: size - len(distances)]):
            break
        distances += more
        # The first lags change freely with the noise's parameters, and the next in proportion.
        widths = [terms.shape[1]] * 3 + [1 + f] * 9 + [1] * most
        lags = [
            (lag, t) for lag, width in zip(distances, widths, strict=False) for t in range(width)
        ]
        ar_coefficients = Regression(earlier(clipped), residual.shape)(clipped)
        ar_coefficients = ar_coefficients * (np.arange(count) >= np.array(lags)[:, :1])
        left = residual - sum(
            slope * past for slope, past in zip(ar_coefficients, earlier(residual), strict=True)
        )
    used = np.flatnonzero(np.abs(ar_coefficients).max(axis=1, initial=0) > 1e-6)
    return tuple(lags[i] for i in used), ar_coefficients[used], left


def _correlated_lags(left: np.ndarray, residual: np.ndarray) -> list[int]:
    """The distances back to the elements of `residual` that go with `left`, the strongest first."""
    scores = _z_values(residual[:4096, :MOST_DENSE], left[:4096, :MOST_DENSE])
    rows, columns = np.triu_indices(len(scores), 1)
    near = _clear_lags(columns - rows, scores[rows, columns])
    if (count := left.shape[1]) <= MOST_DENSE:
        return near
    probes = np.unique(np.linspace(MOST_DENSE, count - 1, _PROBES).astype(int))
    scores, lags = _z_values(residual[:256], left[:256, probes]), probes - np.arange(count)[:, None]
    far = _clear_lags(lags[lags > 0], scores[lags > 0])
    return list(dict.fromkeys([*(lag for lag in far[:8] if lag > MOST_DENSE / 2), *near]))


def _z_values(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The correlation of each column of `a` with each of `b`, in its standard errors."""
    a, b = (x.clip(-2 * CLIP, 2 * CLIP).astype("f4") for x in (a, b))
    # Each product has its own error, since sizes may vary together from draw to draw.
    return a.T @ b / np.sqrt((a * a).T @ (b * b) + 1e-30)


def _clear_lags(lags: np.ndarray, z: np.ndarray) -> list[int]:
    """The `lags` whose z-values agree in sign or are too large, the strongest first."""
    pairs = np.bincount(lags).clip(min=1)
    common = np.abs(np.bincount(lags, z)) / np.sqrt(pairs)
    own = np.bincount(lags, z**2 - 1) / np.sqrt(2 * pairs)
    clear = np.flatnonzero((common > 5) | (own > 15))
    return clear[np.argsort(-(own + common)[clear], kind="stable")].tolist()


def is_correlated(residual: np.ndarray) -> bool:
    """Whether the pairs of elements, all taken together, show a correlation."""
    z = _z_values(residual[:4096], residual[:4096])[np.triu_indices(residual.shape[1], 1)]
    return bool((z**2 - 1).sum() > 8 * math.sqrt(2 * len(z)) + 20)


def design_effect(residual: np.ndarray) -> float:
    """The most that correlation multiplies the variance of a sum over elements (Kish, 1965)."""
    clipped = residual[:2048].clip(-2 * CLIP, 2 * CLIP)
    vector = clipped[0]
    for _ in range(20):  # the power method
        vector = clipped.T @ (clipped @ (vector / np.linalg.norm(vector))) / len(clipped)
    return max(1.0, float(np.linalg.norm(vector)))


def fit_whitening(batches: Iterable[np.ndarray]) -> np.ndarray | None:
    """The inverse Cholesky factor of the covariance of residuals, which come in `batches`.

    A whole row is scaled down if it is an outlier, which keeps the correlations as they are.
    """
    total, count = np.zeros(()), 0
    for rows in batches:
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        rows = rows * np.minimum(1, 2 * CLIP * np.median(norms) / (norms + 1e-300))
        total, count = total + rows.T @ rows, count + len(rows)
    try:
        factor = np.linalg.cholesky(total / count + 1e-10 * np.diag(np.diag(total / count)))
    except np.linalg.LinAlgError:
        return None
    return linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
