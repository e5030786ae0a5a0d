"""A synthetic likelihood (Wood 2010): a normal of compressed statistics, about a polynomial mean.

Its covariance is that of errors on rows that were left out. So what the polynomial misses counts as
noise, and a likelihood from too wide a region errs on the wide side.
"""

import itertools
import math
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from jswyft.likelihood.compression import Compression, compress
from jswyft.likelihood.statistics import Kinds
from jswyft.normals import covariance_factor

_ROWS_PER_TERM = 3
_MOST_TERMS = 1200
_RIDGES = np.geomspace(1e-5, 1e3, 17)  # relative to the number of rows
_LEVEL_ROWS, _MOST_LEVELS = 4, 64  # a value of an integer gets a term if so many rows have it
_CONTRASTS = 2048
_TRUST = 1.3  # times the distance of the farthest row


class Terms(NamedTuple):
    """Functions of the parameters y (n, d): a constant, y whitened, and then the curved ones.

    Attributes:
        products: for each degree from 2, the factors (count, degree) of its products.
        levels: (count, 2) a column and a value of an integer, each pair with its indicator.
    """

    location: np.ndarray
    whitening: np.ndarray
    products: tuple[np.ndarray, ...]
    levels: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, is_integer: np.ndarray, degree: int) -> Self:
        """As many as these rows can fit, up to a `degree`."""
        n, d = y.shape
        levels = []
        for column in np.flatnonzero(is_integer):
            values, counts = np.unique(y[:, column], return_counts=True)
            if len(values) <= _MOST_LEVELS:
                levels += [(column, value) for value in values[counts >= _LEVEL_ROWS][2:]]
        room = min(n // _ROWS_PER_TERM, _MOST_TERMS) - 1 - d
        levels = levels if len(levels) <= room else []
        products: list[np.ndarray] = []
        for power in range(2, degree + 1):
            room_left = room - len(levels) - sum(map(len, products))
            every = itertools.combinations_with_replacement(range(d), power)
            factors = np.array(list(itertools.islice(every, max(room_left, 0) + 1)))
            if len(factors) > room_left:
                factors = np.repeat(np.arange(d)[:, None], power, axis=1)
            if len(factors) <= room_left:
                products.append(factors)
        spread = y + is_integer * np.random.default_rng(0).uniform(-0.5, 0.5, y.shape)
        whitening = _symmetric_whitening(spread)
        return cls(y.mean(axis=0), whitening, tuple(products), np.reshape(levels, (-1, 2)))

    def whitened(self, y: Any) -> Any:
        return (y - self.location) @ self.whitening

    def __call__(self, y: Any, xp: Any = np) -> Any:
        """(n, terms), in NumPy or in JAX."""
        u = self.whitened(y).T.copy()
        parts = [xp.ones((1, len(y))), u]
        for factors in self.products:
            scale = 2.0 ** (2 - factors.shape[1])  # so that a ridge damps high degrees more
            parts.append(
                math.prod((u[column] for column in factors.T[1:]), start=(scale * u)[factors[:, 0]])
            )
        parts.append(3.0 * (y.T[self.levels[:, 0].astype(int)] == self.levels[:, 1:]))
        return xp.concatenate(parts).T


def _symmetric_whitening(y: np.ndarray) -> np.ndarray:
    """The whitening whose axes stay closest to the parameters' own."""
    std = y.std(axis=0) + 1e-300
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov((y / std).T)))
    return (vectors / np.sqrt(values.clip(min=1e-14))) @ vectors.T / std[:, None]


class PolynomialNormal(NamedTuple):
    """t(s) ~ N(terms(y) @ coefficients, 1), for statistics s and their compression t.

    Attributes:
        radius: in whitened parameters, beyond which it knows nothing.
        ends: (2, d) the same for each integer, and infinite for other parameters.
        unseen: (n, k) t of its own rows, each under a compression that never saw it.
        errors: (n, k) those less the mean of a fit without the row.
    """

    compression: Compression
    terms: Terms
    coefficients: np.ndarray
    radius: float
    ends: np.ndarray
    unseen: np.ndarray
    errors: np.ndarray

    @classmethod
    def fit(
        cls,
        y: np.ndarray,
        s: np.ndarray,
        kinds: Kinds,
        *,
        is_integer: np.ndarray,
        curved: int,
        folds: int,
        select: bool = True,
        degree: int = 2,
    ) -> Self:
        """From parameters (n, d) and statistics (n, p), with the keywords of `compress`.

        The `degree` is that of the polynomial about which it takes the statistics' covariance.
        """
        d, few = y.shape[1], len(y) * (folds - 1) // folds
        terms = Terms.of(y[:few], is_integer, degree)(y)
        options: dict[str, Any] = {"curved": curved, "folds": folds, "select": select}
        compression, t = compress(s, kinds, terms, linear=d, **options)
        return cls.of(y, t, compression, is_integer)

    @classmethod
    def of(
        cls, y: np.ndarray, t: np.ndarray, compression: Compression, is_integer: np.ndarray
    ) -> Self:
        """From parameters (n, d) and their t (n, k) under a `compression` that never saw them."""
        terms, d = Terms.of(y, is_integer, 3), y.shape[1]
        coefficients, errors, unit = _ridge(terms(y), t, 1 + d)
        return cls(
            compression=compression.replace(matrix=compression.matrix @ unit),
            terms=terms,
            coefficients=coefficients @ unit,
            radius=_TRUST * np.linalg.norm(terms.whitened(y), axis=1).max(),
            ends=np.where(is_integer, [y.min(axis=0), y.max(axis=0)], [[-np.inf], [np.inf]]),
            unseen=t @ unit,
            errors=errors @ unit,
        )

    def refitted(self, y: np.ndarray, t: np.ndarray, is_integer: np.ndarray) -> Self:
        """With the mean that other rows give its t, in the same units."""
        terms = Terms.of(y, is_integer, 3)
        coefficients, errors, _ = _ridge(terms(y), t, 1 + y.shape[1])
        return self._replace(terms=terms, coefficients=coefficients, unseen=t, errors=errors)

    def gains(self, rows: np.ndarray) -> np.ndarray:
        """For some of its `rows`, left out, the log of the chance of their own θ among these."""
        t = self.unseen[rows[-_CONTRASTS:]]
        means = t - self.errors[rows[-_CONTRASTS:]]
        logits = t @ means.T - (means**2).sum(axis=1) / 2
        return (np.diag(logits) - logsumexp(logits, axis=1)).clip(min=-20)

    def mean(self, y: np.ndarray) -> np.ndarray:
        """(n, k) of t."""
        blocks = np.array_split(y, 1 + len(y) // 1024)
        return np.concatenate([self.terms(block) @ self.coefficients for block in blocks])

    def trusts(self, y: Any) -> Any:
        """Whether each of some points (n, d) lies within its radius and its ends."""
        between = ((self.ends[0] <= y) & (y <= self.ends[1])).all(axis=1)
        return between & ((self.terms.whitened(y) ** 2).sum(axis=1) < self.radius**2)

    def log_prob(self, t: np.ndarray, y: Any, xp: Any = np) -> Any:
        """(n,) of one t at points (n, d), up to a constant, in NumPy or in JAX."""
        errors = self.terms(y, xp) @ self.coefficients - t
        return xp.where(self.trusts(y), -(errors**2).sum(axis=1) / 2, -np.inf)


def _ridge(terms: np.ndarray, t: np.ndarray, free: int) -> tuple[np.ndarray, ...]:
    """Coefficients, leave-one-out errors, and the matrix that whitens those.

    The first `free` terms have no penalty. That of the others is chosen by those errors, for each
    axis along which curvature is independent, since a few axes hold nearly all of it.
    """
    n, flat = len(t), np.linalg.pinv(terms[:, :free], rcond=1e-10)
    curved = terms[:, free:] - terms[:, :free] @ (flat @ terms[:, free:])
    rest = t - terms[:, :free] @ (flat @ t)
    power, axes = np.linalg.eigh(curved.T @ curved)
    power, components = power.clip(min=0), curved @ axes
    leverage = np.einsum("ij,ji->i", terms[:, :free], flat)

    white = np.linalg.inv(covariance_factor(rest)).T
    explained = components.T @ rest @ white / np.sqrt(power + n * _RIDGES[0])[:, None]
    rotation = white @ np.linalg.eigh(explained.T @ explained)[1]
    target = rest @ rotation
    pull, squares = components.T @ target, components**2
    errors, weights = np.full(t.shape, np.inf), np.zeros(pull.shape)
    for ridge in n * _RIDGES:
        tried = pull / (power + ridge)[:, None]
        kept = (1 - leverage - squares @ (1 / (power + ridge))).clip(min=1e-3)
        left_out = (target - components @ tried) / kept[:, None]
        better = (left_out**2).sum(axis=0) < (errors**2).sum(axis=0)
        errors[:, better], weights[:, better] = left_out[:, better], tried[:, better]
    back = np.linalg.inv(rotation)
    bends, errors = axes @ weights @ back, errors @ back
    coefficients = np.vstack([flat @ (t - terms[:, free:] @ bends), bends])
    return coefficients, errors, np.linalg.inv(covariance_factor(errors)).T
