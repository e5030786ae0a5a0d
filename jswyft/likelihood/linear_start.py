"""Where a learned likelihood starts: a normal whose mean and log deviation are regressions.

With a few hundred rows, held-out ones cannot prove that training helps, and this is all there is.
"""

import numpy as np

from jswyft.likelihood.autoregressive import RECENT, TILT, Autoregressive, regressors

_SIGNIFICANT = 2.0  # standard errors, within which a slope of the log deviation is dropped
_WILDEST = 30.0  # a squared residual counts for no more, so that heavy tails do not decide


def linear_start(
    model: Autoregressive, u: np.ndarray, v: np.ndarray, period: int
) -> tuple[np.ndarray, ...]:
    """The `slope`, `std` and `tilt` of each of `period` kinds, for scaled values (n, elements)."""
    (n, count), window = v.shape, model.sees.shape[1]
    n = min(n, max(256, 2**17 * min(period, 4) // count))  # each kind needs its own examples
    u, v = u[:n], v[:n]
    padded = np.pad(v, [(0, 0), (window, 0)])

    def design(place: int) -> np.ndarray:
        past = padded[:, place : place + window][:, ::-1] * model.sees[place]
        terms = np.column_stack([regressors(u, past, np), v[:, place]])
        if period == count:  # an element by itself has too few rows for the products
            terms[:, -1 - RECENT * u.shape[1] : -1] = 0
        return terms

    tilt = np.zeros((period, u.shape[1]))
    for _ in range(2):  # the second time, quiet rows weigh more
        gram = np.zeros((period, *design(0).shape[1:] * 2))
        weight = np.exp(-(u @ tilt.T).clip(-TILT, TILT))
        for place in range(count):
            terms = design(place) * weight[:, place % period, None]
            gram[place % period] += terms.T @ terms
        slope = _sparse_regression(gram, n * count / period)
        residuals = [design(place) @ np.append(-slope[place % period], 1) for place in range(count)]
        std, tilt = _deviation(u, np.transpose(residuals).reshape(n, -1, period))
    return slope, std, tilt


def _sparse_regression(gram: np.ndarray, count: float) -> np.ndarray:
    """Slopes of the last term on the others, with automatic relevance determination."""
    square, cross, total = gram[:, :-1, :-1], gram[:, :-1, -1], gram[:, -1, -1]
    prior, variance = np.ones_like(cross), total / count + 1e-8
    for _ in range(12):  # MacKay's updates
        covariance = np.linalg.inv(
            square / variance[:, None, None] + np.eye(cross.shape[1]) / prior[:, None]
        )
        slope = np.einsum("kij,kj->ki", covariance, cross) / variance[:, None]
        known = (1 - np.diagonal(covariance, axis1=1, axis2=2) / prior).clip(1e-6, 1)
        left = total - np.einsum(
            "ki,ki->k", slope, 2 * cross - np.einsum("kij,kj->ki", square, slope)
        )
        prior = slope**2 / known + 1e-10
        variance = np.maximum(left / np.maximum(count - known.sum(axis=1), 1), 1e-8)
    return slope


def _deviation(u: np.ndarray, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The deviation at u = 0 of residuals (n, steps, kinds), and the slopes of its logarithm."""
    squares, inverse = (residuals**2).mean(axis=1) + 1e-8, np.linalg.pinv(u - u.mean(axis=0))

    def standard(tilt: np.ndarray) -> np.ndarray:
        return squares * np.exp(-2 * (u @ tilt).clip(-TILT, TILT))

    tilt = inverse @ np.log(squares) / 2
    for _ in range(8):  # Fisher's scoring
        scores = (standard(tilt) / standard(tilt).mean(axis=0)).clip(max=_WILDEST) / 2
        tilt += 0.5 * inverse @ scores
    error = np.outer((inverse**2).sum(axis=1), scores.var(axis=0))
    tilt *= (1 - _SIGNIFICANT**2 * error / (tilt**2 + 1e-300)).clip(min=0)
    return np.sqrt(standard(tilt).mean(axis=0)), tilt.T
