"""From θ to latent coordinates, whose density is a product of factors and of copulas.

They are θ itself, except on a simplex. There each is the share that a component takes of the stick
which the earlier ones left, and the last is a placeholder.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from jswyft.priors.arrays import Array, clip, namespace, put, pytree, safe_log, static
from jswyft.priors.copula import Copula
from jswyft.priors.factors import Factors

Interval = tuple[float, float]
PLACEHOLDER = 0.5


@pytree
class Latent:
    """The latent coordinates v of a prior. Methods take (..., d) and trust it, as `Factors` do.

    Attributes:
        simplexes: the ascending columns of each group that sums to one.
        factors: of v. Their base coordinates are those of ellipsoids and copulas.
    """

    simplexes: tuple[tuple[int, ...], ...] = static()
    factors: Factors
    copulas: tuple[Copula, ...]

    def to_latent(self, theta: Array) -> Array:
        """v at θ."""
        xp = namespace(theta)
        for own in map(np.array, self.simplexes):
            shares = clip(theta[..., own] / _sticks(theta[..., own]), 0.0, 1.0)
            theta = put(theta, own, xp.where(own == own[-1], PLACEHOLDER, shares))
        return theta

    def from_latent(self, v: Array) -> Array:
        """θ at v."""
        xp = namespace(v)
        for own in map(np.array, self.simplexes):
            shares, one = v[..., own[:-1]], xp.ones_like(v[..., :1])
            left = xp.concatenate([one, xp.cumprod(1 - shares, axis=-1)], axis=-1)
            parts = left * xp.concatenate([shares, one], axis=-1)
            v = put(v, own, xp.maximum(parts, np.finfo(v.dtype).tiny))
        return v

    def log_slope(self, theta: Array) -> Array:
        """log |dv/dθ| (...), without the last component of each simplex."""
        sticks = (_sticks(theta[..., np.array(own)])[..., :-1] for own in self.simplexes)
        return -sum(safe_log(lengths).sum(-1) for lengths in sticks)

    def log_density(self, theta: Array) -> Array:
        """The log density (...) at a θ that lies in the support."""
        v = self.to_latent(theta)
        total = self.factors.log_density(v).sum(-1) + self.log_slope(theta)
        for copula in self.copulas:
            own = np.array(copula.columns)
            total += copula.log_ratio(self.factors.take(own).standardise(v[..., own]))
        return total

    def around(self, intervals: Sequence[Sequence[Interval]]) -> list[list[Interval]]:
        """Intervals of v that hold those of θ. A column has none if they hold no point."""
        found = [list(column) for column in intervals]
        for own in self.simplexes:
            low, high = np.array([(intervals[c][0][0], intervals[c][-1][1]) for c in own]).T
            for column, (a, b) in zip(own, _share_ranges(low, high), strict=False):
                found[column] = [(a, b)] * (a < b)
            found[own[-1]] = [(0.0, 1.0)]
        return found

    def to_data(self) -> dict[str, Any]:
        """It as JSON values, without its simplexes, which `Columns` store."""
        return self.factors.to_data() | {"copulas": [c.to_data() for c in self.copulas]}

    @classmethod
    def from_data(cls, data: Mapping[str, Any], simplexes: tuple[tuple[int, ...], ...]) -> Self:
        """The inverse of `to_data`."""
        copulas = tuple(map(Copula.from_data, data["copulas"]))
        return cls(simplexes, Factors.from_data(data), copulas)


def _sticks(parts: Array) -> Array:
    """What is left for each part and the later ones. Their sum is more precise than 1 − earlier."""
    xp = namespace(parts)
    return xp.maximum(xp.cumsum(parts[..., ::-1], axis=-1)[..., ::-1], np.finfo(parts.dtype).tiny)


def _share_ranges(low: np.ndarray, high: np.ndarray) -> list[Interval]:
    """Bounds on each part's share of its stick, for parts between `low` and `high`."""
    least = np.maximum(_sticks(low), 1 - (np.cumsum(high) - high))
    most = np.minimum(_sticks(high), 1 - (np.cumsum(low) - low))
    low, high, rest = low[:-1], high[:-1], (least[1:], most[1:])
    with np.errstate(all="ignore"):
        lower = np.max([low / (low + rest[1]), low / most[:-1], 1 - rest[1] / least[:-1]], axis=0)
        upper = np.min(
            [high / (high + rest[0]), high / least[:-1], 1 - rest[0] / most[:-1]], axis=0
        )
    return list(zip(lower.clip(0, 1).tolist(), upper.clip(0, 1).tolist(), strict=True))
