"""Ellipsoids, which let a region follow correlations."""

import functools
import math
import numbers
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jswyft.errors import InputError
from jswyft.priors.arrays import Array, digest_of, matmul, on_host, pytree, static, to_json


@pytree
class Ellipsoid:
    """The points y[columns] = center + factor @ u with |u| ≤ 1, in base coordinates.

    Args:
        columns: the indices of k distinct continuous columns; see `Columns.index`.
        center: (k,).
        factor: (k, k), lower triangular: a radius times the Cholesky factor of a covariance.

    >>> from jswyft.priors import Ellipsoid
    >>> disc = Ellipsoid((0, 1), [0.5, 0.5], 0.1 * np.eye(2))
    >>> region = js.Region({"z": js.Uniform(np.zeros(2), 1)}).within(disc)
    >>> round(region.mass, 2)
    0.03
    """

    columns: tuple[int, ...] = static()
    center: Array
    factor: Array
    inverse: Array  # of `factor`

    def __init__(self, columns: Iterable[int], center: Any, factor: Any) -> None:
        from scipy.linalg import solve_triangular

        columns = _checked_columns(columns)
        center, factor = np.array(center, np.float64), np.array(factor, np.float64)
        _check_arrays(len(columns), center, factor)
        inverse = solve_triangular(factor, np.eye(len(columns)), lower=True)
        vars(self).update(columns=columns, center=center, factor=factor, inverse=inverse)

    @property
    def log_volume(self) -> float:
        """The log of the volume in base coordinates."""
        half = len(self.columns) / 2
        log_ball = half * math.log(math.pi) - math.lgamma(half + 1)
        return log_ball + float(np.log(abs(np.diag(on_host(self).factor))).sum())

    def holds(self, y: Array) -> Array:
        """Whether it holds the base coordinates (..., k) of its own columns."""
        return _holds(self.center, self.inverse, y)

    def to_data(self) -> dict[str, Any]:
        """The ellipsoid as JSON values."""
        center, factor = to_json(self.center), to_json(self.factor)
        return {"columns": list(self.columns), "center": center, "factor": factor}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Ellipsoid":
        """The inverse of `to_data`."""
        whole = Ellipsoid(data["columns"], data["center"], data["factor"])
        return Union(whole, data["centers"], data["factors"]) if "centers" in data else whole

    @property
    def digest(self) -> str:
        """A hash of the definition, in hex."""
        return digest_of(self.to_data())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ellipsoid) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


@pytree
class Union(Ellipsoid):
    """The points of an ellipsoid that lie in any of several smaller ones, its parts.

    It follows a curved ridge or separate modes. Draws are proposed within the `whole`.
    """

    centers: Array  # (parts, k)
    factors: Array  # (parts, k, k)
    inverses: Array

    def __init__(self, whole: Ellipsoid, centers: Any, factors: Any) -> None:
        parts = [Ellipsoid(whole.columns, *pair) for pair in zip(centers, factors, strict=True)]
        vars(self).update(vars(whole))
        for name in ("center", "factor", "inverse"):
            vars(self)[name + "s"] = np.stack([getattr(part, name) for part in parts])

    def holds(self, y: Array) -> Array:
        """Whether it holds the base coordinates (..., k) of its own columns."""
        inside = Ellipsoid.holds(self, y)
        parts = list(zip(self.centers, self.inverses, strict=True))
        if not isinstance(inside, np.ndarray):
            return inside & _any_holds(parts, y)
        # NumPy can skip the points outside the whole, and the parts that are only padding.
        distinct = {b"".join(map(np.ndarray.tobytes, part)): part for part in parts}
        inside[inside] = _any_holds(distinct.values(), y[inside])
        return inside

    def to_data(self) -> dict[str, Any]:
        """The union as JSON values."""
        parts = {"centers": to_json(self.centers), "factors": to_json(self.factors)}
        return Ellipsoid.to_data(self) | parts


def _any_holds(parts: Iterable[tuple[Array, Array]], y: Array) -> Array:
    return functools.reduce(operator.or_, (_holds(center, inverse, y) for center, inverse in parts))


def _holds(center: Array, inverse: Array, y: Array) -> Array:
    u = matmul(y - center, inverse.T)
    return matmul(u * u, np.ones(u.shape[-1], u.dtype)) <= 1  # NumPy sums a short axis slowly


def _checked_columns(columns: Any) -> tuple[int, ...]:
    found = np.asarray(list(columns) if isinstance(columns, Iterable) else None).tolist()
    if not found or not all(isinstance(i, numbers.Integral) for i in found) or min(found) < 0:
        raise InputError(
            f"The columns of an ellipsoid are indices, not {columns!r}. "
            'Get them from region.columns.index(("a", "b")).'
        )
    if len(set(found)) < len(found):
        raise InputError(f"The columns {found} of an ellipsoid repeat. Give each once.")
    return tuple(found)


def _check_arrays(k: int, center: np.ndarray, factor: np.ndarray) -> None:
    if center.shape != (k,) or factor.shape != (k, k):
        raise InputError(
            f"An ellipsoid in {k} columns needs a center of shape {(k,)} and a factor of shape "
            f"{(k, k)}, not {center.shape} and {factor.shape}."
        )
    if not (np.isfinite(center).all() and np.isfinite(factor).all()):
        raise InputError("The center and the factor of an ellipsoid must be finite.")
    if np.triu(factor, 1).any() or not np.diag(factor).all():
        raise InputError(
            "The factor of an ellipsoid must be lower triangular with no zero on its diagonal. "
            "Use radius * np.linalg.cholesky(covariance)."
        )
