"""Where a learned likelihood starts: a normal whose mean and log deviation are regressions.

With a few hundred rows, held-out ones cannot prove that training helps, and this is all there is.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jswyft.likelihood.autoregressive import KNEE, RECENT, TILT, Autoregressive, polynomial

_EXAMPLES = 2**17
_PASSES, _PRODUCTS = 3, 12  # that add products; those of each, or twice as many with levels
_SIGNIFICANT = 2.0  # standard errors, within which a slope of the log deviation is dropped
_WILDEST = 30.0  # a squared residual counts for no more, so that heavy tails do not decide
_GROWTHS, _STRAYED = np.geomspace(1e-5, 10, 25), 256  # those that are tried; on so many series


def linear_start(
    model: Autoregressive, u: np.ndarray, v: np.ndarray, targets: np.ndarray, period: int
) -> Autoregressive:
    """`model` with its start, for scaled values `v` (n, elements) of `period` kinds.

    It predicts `targets` from the past of `v`. They differ where `v` has a point mass. With integer
    parameters, or in a series that strays, it adds the products that its residuals call for.
    """
    count = v.shape[1]
    adds_products = period < count and (model.levels is not None or model.strays)
    examples = _EXAMPLES * (4 if adds_products else min(period, 4))  # each kind needs its own
    n = max(256, examples // count)
    regression = _LaggedRegression(u[:n], v[:n], targets[:n], period)
    model, residuals = regression.fitted(model.replace(tilt=np.zeros((count, u.shape[1]))))
    for _ in range(_PASSES if adds_products else 1):  # from now on, quiet rows weigh more
        if adds_products:
            model = model.replace(products=regression.more_products(model, residuals))
        model, residuals = regression.fitted(model)
    return model


class _LaggedRegression(NamedTuple):
    u: np.ndarray
    v: np.ndarray
    targets: np.ndarray
    period: int

    def steps(self, model: Autoregressive) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each place, the past (n, window) that it sees, and the factors (n,) on its errors.

        An example may be weighted by its past without bias. Those that have strayed count little.
        """
        window = model.sees.shape[1]
        padded = np.pad(self.v, [(0, 0), (window, 0)])
        for place, sees in enumerate(model.sees):
            past = padded[:, place : place + window][:, ::-1] * sees
            precision = np.exp(-model.log_scale(self.u, place, np))
            yield place, past, precision * model.nearness(past, np) ** 2

    def fitted(self, model: Autoregressive) -> tuple[Autoregressive, np.ndarray]:
        """With a new `slope`, `std` and `tilt`; and its residuals (n, elements)."""
        (n, count), period = self.v.shape, self.period

        def design(place: int, past: np.ndarray) -> np.ndarray:
            target = model.straightened(self.targets[:, place], np)
            terms = np.column_stack([model.terms(self.u, past, np), target])
            if period == count:  # an element by itself has too few rows for the products
                terms[:, -1 - RECENT * self.u.shape[1] : -1] = 0
            return terms

        grams: list[Any] = [0] * period
        for place, past, weight in self.steps(model):
            terms = design(place, past) * weight[:, None]
            grams[place % period] += terms.T @ terms
        slope = _sparse_regression(np.array(grams), n * count / period)

        residuals, nearness = np.zeros((2, n, count))
        for place, past, _ in self.steps(model):
            residuals[:, place] = design(place, past) @ np.append(-slope[place % period], 1)
            nearness[:, place] = model.nearness(past, np)
        standard = residuals
        if model.strays:
            distance = (model.straightened(self.targets, np) - residuals) / KNEE
            model = model.replace(growth=_growth(residuals, distance))
            standard = residuals / np.hypot(1, model.growth * distance)
        weights = (nearness**2).reshape(n, -1, period)
        squares = (standard**2).reshape(weights.shape) * weights
        terms = self.u if period == count else polynomial(self.u, np)[:, 1:]
        std, tilt = _deviation(terms, squares.sum(axis=1) / (weights.sum(axis=1) + 1e-30))
        kind = model.kind
        return model.replace(slope=slope[kind], std=std[kind], tilt=tilt[kind]), residuals

    def more_products(self, model: Autoregressive, residuals: np.ndarray) -> np.ndarray:
        """Its `products`, and those that correlate most with the `residuals` of some kind.

        This is matching pursuit (Mallat and Zhang 1993). The regression prunes what is idle.
        """
        sums = np.zeros((len(self.u), self.period, 1 + model.sees.shape[1]))
        for place, past, weight in self.steps(model):
            near = np.column_stack([np.ones(len(past)), model.straightened(past, np)])
            sums[:, place % self.period] += near * (residuals[:, place] * weight**2)[:, None]
        levels, powers, _ = model.factors(self.u, past, np)
        z = np.zeros((levels.shape[1], powers.shape[1], sums.shape[2]))
        for level, rows in enumerate(levels.T > 0):
            total = np.einsum("np,nkw->pkw", powers[rows], sums[rows])
            variance = np.einsum("np,nkw->pkw", powers[rows] ** 2, sums[rows] ** 2)
            z[level] = (np.abs(total) / np.sqrt(variance + 1e-300)).max(axis=1)
        if model.levels is not None:  # within a level its integer is constant, and rows are few
            z[1 + np.arange(len(z) - 1), 1 + model.levels[0].astype(int)] = 0
            z[1:, 1 + self.u.shape[1] :] = 0
        known = np.zeros((3, 0), np.int32) if model.products is None else model.products
        z[tuple(known)] = 0
        best = np.argsort(-z.ravel())[: _PRODUCTS * (1 + (model.levels is not None))]
        return np.hstack([known, np.unravel_index(best, z.shape)]).astype(np.int32)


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


def _growth(residuals: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The likeliest g if series (n, steps) have a variance of s² (1 + g² distance²).

    Each series has an s of its own, so that g is told from how its noise changes as it strays.
    """
    farthest = np.argsort(-np.abs(distance).max(axis=1))[:_STRAYED]
    residuals, distance = residuals[farthest], distance[farthest]

    def loss(growth: float) -> float:
        variance = 1 + (growth * distance) ** 2
        own = np.mean(residuals**2 / variance, axis=1, keepdims=True)
        return float(np.log(own * variance + 1e-300).mean())

    return np.array(min(_GROWTHS, key=loss))


def _deviation(u: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The deviation where terms `u` are 0, and its logarithm's slopes, from squares (n, kinds)."""
    squares, inverse = squares + 1e-8, np.linalg.pinv(u - u.mean(axis=0), 1e-7)

    def standard(tilt: np.ndarray) -> np.ndarray:
        return squares * np.exp(-2 * (u @ tilt).clip(-TILT, TILT))

    tilt = inverse @ np.log(squares) / 2
    for _ in range(8):  # Fisher's scoring
        scores = (standard(tilt) / standard(tilt).mean(axis=0)).clip(max=_WILDEST) / 2
        tilt += 0.5 * inverse @ scores
    error = np.outer((inverse**2).sum(axis=1), scores.var(axis=0))
    tilt *= (1 - _SIGNIFICANT**2 * error / (tilt**2 + 1e-300)).clip(min=0)
    return np.sqrt(standard(tilt).mean(axis=0)), tilt.T
