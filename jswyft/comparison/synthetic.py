"""Synthetic likelihoods of two models: normal data, around a polynomial in the parameters."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jswyft.comparison.analysis import Simulated
from jswyft.likelihood.autoregressive import polynomial

_MOST_AXES = 12
_MOST_CORRELATED = 256  # elements, up to which their correlations are estimated
_ROWS_PER_TERM = 10
_FEW_POINTS = 2048  # of the prior, over which a simulated row's likelihood is averaged


class Synthetic(NamedTuple):
    """What the two likelihoods make of some data sets.

    Attributes:
        log_odds: (n,) along the few axes in which the models' means vary or differ.
        features: (n, k) the place along those axes, and the size, shape and memory of the rest.
        normal: whether the rows of both models scatter as normals do.
    """

    log_odds: np.ndarray
    features: np.ndarray
    normal: bool


class _Fit(NamedTuple):
    """A model's mean, as the `terms` of points of its prior times a `slope`, and what is left."""

    terms: np.ndarray
    slope: np.ndarray
    residual: np.ndarray


def synthetic(
    rng: np.random.Generator,
    sides: Sequence[Simulated],
    halves: Sequence[np.ndarray],
    data: np.ndarray,
) -> Synthetic:
    """Fit to the rows `halves` of both sides, and judge `data`, whose last is the observation."""
    fits = [_regress(rng, side, half) for side, half in zip(sides, halves, strict=True)]
    center = fits[0].terms.mean(axis=0) @ fits[0].slope
    scale, whitening = _whitening(np.concatenate([fit.residual for fit in fits]), data)

    def white(x: np.ndarray) -> np.ndarray:
        return x / scale if whitening is None else x / scale @ whitening

    axes, x = _axes(fits, white), white(data - center)
    place, densities = x @ axes, []
    for fit in fits:
        means = fit.terms @ (white(fit.slope) @ axes) - white(center) @ axes
        residual = white(fit.residual) @ axes
        rough = _log_mixture(place[:-1], means[:_FEW_POINTS], residual)
        densities.append(np.append(rough, _log_mixture(place[-1:], means, residual)))
    rest = x - place @ axes.T
    size = np.sqrt(np.mean(rest**2, axis=1)) + 1e-6
    rest = rest / size[:, None]
    shape = np.abs(rest).mean(axis=1), (rest**2 * rest).mean(axis=1), np.abs(rest).max(axis=1)
    memory = (rest[:, 1:] * rest[:, :-1]).sum(axis=1)
    return Synthetic(
        densities[0] - densities[1],
        np.column_stack([place, np.log(size), *shape, memory]),
        all(_is_normal(white(fit.residual)[:, np.isfinite(scale)]) for fit in fits),
    )


def _regress(rng: np.random.Generator, side: Simulated, half: np.ndarray) -> _Fit:
    """Least squares, with the linear terms and those others that the data show clearly."""
    x, coords, weight = side.x[half].astype(float), side.coords[half], side.weight[half]
    if side.points is None:
        points = rng.choice(coords, 4 * len(coords), p=weight / weight.sum())
    else:
        points = rng.choice(side.points, len(side.points) // 2, replace=False)
    terms, count = polynomial(coords, np), x.shape[1]
    kept = np.arange(min(terms.shape[1], max(2, len(x) // _ROWS_PER_TERM)))
    for _ in range(2):
        used, inverse = kept, np.linalg.pinv(terms[:, kept].T @ terms[:, kept], hermitian=True)
        slope = inverse @ (terms[:, kept].T @ x)
        residual = (x - terms[:, kept] @ slope) * math.sqrt(len(x) / (len(x) - len(kept)))
        variance = np.diag(inverse)[:, None] * residual.var(axis=0) + 1e-18 * slope**2 + 1e-300
        clear = (slope**2 / variance).sum(axis=1) > count + 6 * math.sqrt(2 * count)
        kept = kept[(kept <= coords.shape[1]) | clear]
    return _Fit(polynomial(points, np)[:, used], slope, residual)


def _is_normal(residual: np.ndarray) -> bool:
    """By the skew and the kurtosis of all elements together, to four standard errors."""
    u = residual / (residual.std(axis=0) + 1e-300)
    skew, kurtosis, error = np.mean(u**2 * u), np.mean((u**2) ** 2) - 3, 4 / math.sqrt(u.size)
    return bool(abs(skew) < 0.02 + error * 6**0.5 and abs(kurtosis) < 0.05 + error * 24**0.5)


def _whitening(residual: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Each element's deviation, and the whitening of correlations shrunk by their own noise."""
    n, count = residual.shape
    scale = np.maximum(residual.std(axis=0), 1e-6 * data.std(axis=0))
    scale = np.where(np.ptp(data[:-1], axis=0) > 0, scale, np.inf)
    if not 1 < count <= _MOST_CORRELATED:
        return scale, None
    correlation = (residual / scale).T @ (residual / scale) / n
    np.fill_diagonal(correlation, 0)
    chance = count * (count - 1) / n
    kept = max(0.0, 1 - chance / (np.sum(correlation**2) + 1e-300))
    values, vectors = np.linalg.eigh(np.eye(count) + kept * correlation)
    return scale, vectors / np.sqrt(values.clip(min=1e-6)) @ vectors.T


def _axes(fits: Sequence[_Fit], white: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """(elements, k) along which the means vary by more than the errors of their fits."""
    middles = [fit.terms.mean(axis=0) @ fit.slope for fit in fits]
    spreads = [np.linalg.qr(fit.terms - fit.terms.mean(axis=0), "r") @ fit.slope for fit in fits]
    spread = np.vstack(spreads) / math.sqrt(len(fits[0].terms))
    signal = white(np.vstack([spread, middles[0] - middles[1]]))
    _, sizes, axes = np.linalg.svd(signal, full_matrices=False)
    rows = min(len(fit.residual) for fit in fits)
    chance = 1.5 * sum(map(math.sqrt, signal.shape)) / math.sqrt(rows)
    return axes[: np.clip((sizes > chance).sum(), 1, _MOST_AXES)].T


def _log_mixture(x: np.ndarray, means: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """The log density (n,) of equal normals at `means`, up to a constant of the dimension."""
    factor = np.linalg.cholesky(residual.T @ residual / len(residual) + 1e-8 * np.eye(x.shape[1]))
    x, means = (np.linalg.solve(factor, a.T).T for a in (x, means))
    own, sums = (means**2).sum(axis=1) / 2, []
    for block in np.array_split(x, 1 + len(x) // 64):
        terms = block @ means.T - own
        most = terms.max(axis=1, keepdims=True)
        shares = np.exp((terms - most).clip(min=-80).astype(np.float32))
        sums.append(most[:, 0] + np.log(shares.mean(axis=1)))
    return np.concatenate(sums) - (x**2).sum(axis=1) / 2 - np.log(np.diag(factor)).sum()
