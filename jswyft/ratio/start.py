"""Where heads start: a linear-Gaussian fit, and the features that each head depends on.

Everything here is fitted once, on the host, and then stays fixed while the heads train.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from flax import struct

Conditional = tuple[
    int, tuple[int, ...]
]  # a head's target coordinate, and those it is conditioned on

MOST_INPUTS = 32  # features that one head reads, so that its cost does not grow with their number
_DEGREE = 3  # of the polynomials that detect dependence
_QUIET = 0.1  # the gain of a feature on which a head shows no dependence


class Linear(struct.PyTreeNode):
    """What all heads share: standard features, and the linear estimate of each coordinate."""

    center: Any  # (features,)
    factor: Any  # (features,)
    whitening: Any  # (features, features), or None where there are many
    slope: Any  # (features, d)
    intercept: Any  # (d,)

    @classmethod
    def fit(cls, features: np.ndarray, coords: np.ndarray, rows: int, learned: bool) -> Self:
        """Fit to `features` and coordinates `coords`, which come from `rows` independent rows.

        Features that are `learned` will move, so their weak directions are not amplified. Nor
        are those so much weaker than the strongest that they are mostly its rounding error.
        """
        center, std = features.mean(axis=0), features.std(axis=0)
        floor = max(0.01 * np.median(std), 1e-3 * std.max()) if learned else 0
        factor = np.where(std > 1e-6 * np.abs(center), 1 / np.maximum(std, floor + 1e-12), 0)
        z = (features - center) * factor
        gram, cross = z.T @ z / len(z), z.T @ (coords - coords.mean(axis=0)) / len(z)
        ridge = 1e-3 if learned else 1e-8
        pairs = zip(cross.T, coords.var(axis=0), strict=True)
        slope = np.stack([_select(gram, c, v, rows, ridge) for c, v in pairs], axis=1)
        whitening = _whiten(gram, 0.3 if learned else 1e-3) if len(gram) <= MOST_INPUTS else None
        return cls(center, factor, whitening, slope, coords.mean(axis=0))

    def __call__(self, features: Any) -> tuple[Any, Any]:
        """The inputs of the heads (..., features) and the linear estimates (..., d)."""
        z = (features - self.center) * self.factor
        inputs = z if self.whitening is None else z @ self.whitening
        return inputs, z @ self.slope + self.intercept


def _select(
    gram: np.ndarray, cross: np.ndarray, variance: float, rows: int, ridge: float
) -> np.ndarray:
    """Least squares on the features that help significantly, added one at a time.

    A slope that is only noise would cost a sharp posterior more than a missing one does.
    """
    chosen: list[int] = []
    basis = np.zeros((0, len(gram)))
    left, unexplained = np.diag(gram) + ridge, cross.copy()
    threshold = (2 * np.log(len(gram)) + 8) / rows
    while len(chosen) < min(2 * MOST_INPUTS, len(gram), rows // 8):
        gain = unexplained**2 / np.maximum(left, ridge)
        gain[chosen] = 0
        best = int(gain.argmax())
        if gain[best] <= threshold * max(variance, 1e-12):
            break
        direction = (gram[best] - basis[:, best] @ basis) / np.sqrt(left[best])
        unexplained = unexplained - direction * unexplained[best] / np.sqrt(left[best])
        left, variance = left - direction**2, variance - gain[best]
        chosen, basis = [*chosen, best], np.vstack([basis, direction])
    slope = np.zeros(len(gram))
    block = gram[np.ix_(chosen, chosen)] + ridge * np.eye(len(chosen))
    slope[chosen] = np.linalg.solve(block, cross[chosen])
    return slope


def _whiten(gram: np.ndarray, floor: float) -> np.ndarray:
    """The whitening that stays closest to the features as they are."""
    values, vectors = np.linalg.eigh(gram)
    return vectors / np.sqrt(np.maximum(values, floor)) @ vectors.T


class Conditioning(struct.PyTreeNode):
    """What each head reads, stacked along a first axis over heads."""

    target: Any  # () the coordinate whose density the head gives
    given: Any  # (c,) the coordinates it is conditioned on, padded
    mask: Any  # (c,) 1 for those, 0 for the padding
    decorrelate: Any  # (c, c) from their linear residuals to independent unit ones
    slope: Any  # (c,) of the target on those
    std: Any  # () of the target about its linear estimate
    reads: Any  # (k,) the features it reads
    gain: Any  # (k,) of each

    @classmethod
    def fit(
        cls,
        conditionals: Sequence[Conditional],
        inputs: np.ndarray,
        coords: np.ndarray,
        residual: np.ndarray,
        n: int,
    ) -> Self:
        """Fit to the `inputs`, coordinates and linear residuals of `n` independent rows."""
        covariance = residual.T @ residual / len(residual) + 1e-10 * np.eye(coords.shape[1])
        evidence = np.maximum(_dependence(coords, inputs), _dependence(residual, inputs)) * n
        width = max(len(given) for _, given in conditionals)
        heads = [
            (
                *_condition(target, given, covariance, width, n),
                *_attend(evidence[[target, *given]].max(axis=0)),
            )
            for target, given in conditionals
        ]
        return cls(*map(np.stack, zip(*heads, strict=True)))

    @property
    def size(self) -> int:
        """The number of a head's inputs."""
        return self.reads.shape[-1] + 2 * self.given.shape[-1] + 1

    def __call__(self, inputs: Any, estimate: Any, coordinates: Any) -> tuple[Any, Any]:
        """For one head: what it sees (n, size), and the linear estimate of its target (n,).

        Args:
            inputs: (n, features).
            estimate: (n, d) the linear estimate of each coordinate from the features alone.
            coordinates: (n, d), of which only the given ones are read.
        """
        inputs, estimate = inputs.T, estimate.T
        given = coordinates.T[self.given] * self.mask[:, None]
        residual = self.decorrelate @ (given - estimate[self.given])
        center = estimate[self.target] + self.slope @ residual
        read = inputs if len(inputs) == len(self.reads) else inputs[self.reads]
        seen = jnp.concatenate([read * self.gain[:, None], given, residual, center[None]])
        return seen.T, center


def _condition(
    target: int, given: tuple[int, ...], covariance: np.ndarray, width: int, rows: int
) -> tuple[np.ndarray, ...]:
    order, padding = [*given, target], (0, width - len(given))
    factor = np.linalg.cholesky(covariance[np.ix_(order, order)])
    slope, std = factor[-1, :-1], factor[-1, -1]
    significant = rows * (slope / std) ** 2 > 9
    return (
        np.array(target, np.int32),
        np.pad(np.array(given, np.int32), padding),
        np.pad(np.ones(len(given)), padding),
        np.pad(np.linalg.inv(factor)[:-1, :-1], padding),
        np.pad(slope * significant, padding),
        np.sqrt(std**2 + np.sum(slope[~significant] ** 2)),
    )


def _attend(evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Read the most telling features. Those that tell nothing start quiet, but can be learned."""
    reads = np.sort(np.argsort(-evidence, kind="stable")[:MOST_INPUTS]).astype(np.int32)
    return reads, np.clip((evidence[reads] - 20) / 30, _QUIET, 1)


def _dependence(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For each pair of columns, the squared correlations of their ranks' polynomials, summed.

    Times the number of rows, it is χ² with nine degrees of freedom for independent columns.
    """
    correlation = _polynomials(a).T @ _polynomials(b) / len(a)
    return (correlation.reshape(a.shape[1], _DEGREE, -1, _DEGREE) ** 2).sum(axis=(1, 3))


def _polynomials(x: np.ndarray) -> np.ndarray:
    ranks = [np.searchsorted(np.sort(column), column) for column in x.T]
    u = 2 * np.stack(ranks, axis=1).astype(np.float32) / len(x) - 1
    basis = np.polynomial.legendre.legvander(u, _DEGREE)[..., 1:].reshape(len(x), -1)
    return (basis - basis.mean(axis=0)) / (basis.std(axis=0) + 1e-6)
