"""The independent factors of a prior, evaluated for all columns at once.

Each column has a base coordinate y = g(θ) in which its prior is flat or normal. Methods here act
elementwise on (..., d), and trust that arguments and leaves are all NumPy or all JAX.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, Self

import jax
import numpy as np

from jswyft.errors import InputError
from jswyft.priors import gaussian
from jswyft.priors.arrays import (
    Array,
    clip,
    from_json,
    namespace,
    pytree,
    safe_exp,
    safe_log,
    static,
    to_json,
)
from jswyft.priors.component import DISCRETE, FLAT, GAUSSIAN, LOGARITHMIC, Component, Kind
from jswyft.priors.tables import Masses, Spline, Warp, at, search

_NUMBERS = ("low", "high", "loc", "scale")


@pytree
class Factors:
    """The components of a prior, with one entry per column in each array.

    Attributes:
        kinds: the kinds that occur. It is static, so that the others cost nothing.
        kind, low, high, loc, scale: as in `Component`.
        first, last: each column's entries in `spline` or `masses`.
        log_total: the `log_measure` of the whole support.
    """

    kinds: frozenset[Kind] = static()
    kind: Array
    low: Array
    high: Array
    loc: Array
    scale: Array
    first: Array
    last: Array
    log_total: Array
    spline: Any
    masses: Any

    @classmethod
    def of(cls, components: Sequence[Component]) -> "Factors":
        """Gather components in arrays, on the host."""
        rows = [(c.kind, c.low, c.high, c.loc, c.scale) for c in components]
        kind, low, high, loc, scale = np.array(rows, np.float64).T.copy()
        first, last = np.zeros_like(kind), np.ones_like(kind)
        spline, masses = (_join(components, table, first, last) for table in (Spline, Masses))
        kinds = frozenset(c.kind for c in components)
        factors = cls(kinds, kind, low, high, loc, scale, first, last, 0 * kind, spline, masses)
        with np.errstate(all="ignore"):
            log_total = factors.log_measure(*factors.edges(low, high))
        return dataclasses.replace(factors, log_total=log_total)

    def take(self, index: Array) -> Self:
        """The factors of some columns. The tables are shared."""
        names = ("kind", "low", "high", "loc", "scale", "first", "last", "log_total")
        return dataclasses.replace(self, **{name: getattr(self, name)[index] for name in names})

    def table(self, column: int) -> Spline | Masses | None:
        """The table of one column, on the host."""
        joined = {Kind.SPLINE: self.spline, Kind.MASSES: self.masses}.get(self.kind[column])
        own = slice(int(self.first[column]), int(self.last[column]) + 1)
        return jax.tree.map(lambda leaf: leaf[own], joined)

    def among(self, kinds: Set[Kind]) -> Array:
        """Whether each column is of one of `kinds`."""
        found = self.kind < 0
        for kind in sorted(kinds & self.kinds):
            found = found | (self.kind == int(kind))
        return found

    def where(
        self, kinds: Set[Kind], function: Callable[..., Array], other: Array, *xs: Array
    ) -> Array:
        """`function(factors, *xs)` in the columns of `kinds`, and `other` in the rest."""
        if not kinds & self.kinds:
            return other
        if self.kinds <= kinds:
            return function(self, *xs)
        xp, chosen = namespace(*xs), self.among(kinds)
        if xp is np and chosen.ndim == 1 and all(x.shape[-1:] == chosen.shape for x in xs):
            index = np.flatnonzero(chosen)  # NumPy can afford to skip the other columns
            result = np.array(np.broadcast_to(other, np.broadcast(other, *xs).shape))
            result[..., index] = function(self.take(index), *(x[..., index] for x in xs))
            return result
        # The inner `where` keeps the other columns' NaN out of the gradient.
        return xp.where(chosen, function(self, *(xp.where(chosen, x, 1.0) for x in xs)), other)

    def to_base(self, theta: Array) -> Array:
        """y = g(θ). It is finite at the ends of the support."""
        y = self.where(LOGARITHMIC, lambda _, x: safe_log(x), theta, theta)
        return self.where({Kind.SPLINE}, lambda f, x: f._gaussianise(x)[0], y, theta)

    def from_base(self, y: Array) -> Array:
        """θ = g⁻¹(y)."""
        theta = self.where(LOGARITHMIC, lambda _, x: safe_exp(x), y, y)
        return self.where({Kind.SPLINE}, Factors._ungaussianise, theta, y)

    def log_slope(self, theta: Array) -> Array:
        """log dy/dθ."""
        slope = self.where(
            LOGARITHMIC, lambda _, x: -safe_log(x), namespace(theta).zeros_like(theta), theta
        )
        return self.where({Kind.SPLINE}, lambda f, x: f._gaussianise(x)[1], slope, theta)

    def _gaussianise(self, theta: Array) -> tuple[Array, Array]:
        t, log_slope = Warp(self.low, self.high, self.loc, self.scale).forward(theta)
        z, slope = self.spline.forward(self.first, self.last, t)
        return z, log_slope + safe_log(slope)

    def _ungaussianise(self, z: Array) -> Array:
        t = self.spline.inverse(self.first, self.last, clip(z, -gaussian.FAR, gaussian.FAR))
        return Warp(self.low, self.high, self.loc, self.scale).inverse(t)

    @property
    def base_normal(self) -> tuple[Array, Array]:
        """The mean and the deviation of y, for the columns in which it is normal."""
        xp, tabulated = namespace(self.loc), self.among({Kind.SPLINE})
        return xp.where(tabulated, 0.0, self.loc), xp.where(tabulated, 1.0, self.scale)

    def standardise(self, theta: Array) -> Array:
        """y in deviations from its mean, for the columns in which it is normal."""
        mean, std = self.base_normal
        return clip((self.to_base(theta) - mean) / std, -gaussian.FAR, gaussian.FAR)

    def edges(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The ends in y of an interval in θ. An integer is a cell of width 1."""
        xp = namespace(low, high)
        half, endless = 0.5 * self.among(DISCRETE), self.among({Kind.LOG_NORMAL, Kind.SPLINE})
        start = xp.where(endless & (low <= self.low), -np.inf, self.to_base(low) - half)
        return start, xp.where(endless & (high >= self.high), np.inf, self.to_base(high) + half)

    def to_normal(self, y: Array) -> Array:
        """The standard normal z at an edge `y`, for the columns that are not flat."""
        mean, std = self.base_normal
        return self.where(
            {Kind.MASSES}, lambda f, x: at(f.masses.z, f._entry(x + 0.5)), (y - mean) / std, y
        )

    def from_normal(self, z: Array) -> Array:
        """The y at a standard normal `z`, for the columns that are not flat."""
        mean, std = self.base_normal
        return self.where(
            {Kind.MASSES},
            lambda f, x: search(f.masses.z, f.first, f.last, x) - f.first + f.low,
            mean + std * z,
            z,
        )

    def _entry(self, integer: Array) -> Array:
        return self.first + clip(integer - self.low, 0.0, self.last - self.first)

    def log_measure(self, start: Array, end: Array) -> Array:
        """The log of the prior's mass between two edges, before normalising by `log_total`."""
        flat = safe_log(end - start)
        return self.where(self.kinds - FLAT, Factors._log_normal_mass, flat, start, end)

    def _log_normal_mass(self, start: Array, end: Array) -> Array:
        a, b = self.to_normal(start), self.to_normal(end)
        width = (end - start) / self.base_normal[1]
        return gaussian.log_mass(a, b, namespace(a).where(self.among(DISCRETE), b - a, width))

    def admits(self, theta: Array) -> Array:
        """Whether θ is a value of the right sort: finite, and whole or positive if it must be."""
        xp = namespace(theta)
        valid = xp.isfinite(theta)
        if self.kinds & DISCRETE:
            valid &= (theta == xp.floor(theta)) | ~self.among(DISCRETE)
        if Kind.LOG_NORMAL in self.kinds:
            valid &= (theta > 0) | ~self.among({Kind.LOG_NORMAL})
        return valid

    def log_density(self, theta: Array) -> Array:
        """The log density, or log mass, at a θ that lies in the support."""
        value = self.where(GAUSSIAN, Factors._log_gaussian, 0.0, theta)
        value = self.where({Kind.LOG_UNIFORM}, lambda _, x: -safe_log(x), value, theta)
        value = self.where(
            {Kind.MASSES}, lambda f, x: at(f.masses.log_mass, f._entry(x)), value, theta
        )
        return value - self.log_total

    def _log_gaussian(self, theta: Array) -> Array:
        mean, std = self.base_normal
        z = clip((self.to_base(theta) - mean) / std, -1e18, 1e18)
        return gaussian.log_density(z) - namespace(std).log(std) + self.log_slope(theta)

    def cdf(self, theta: Array) -> Array:
        """The prior's mass up to and including θ."""
        xp, discrete = namespace(theta), self.among(DISCRETE)
        start, end = self.edges(self.low, self.high)
        y = self.to_base(clip(theta, self.low, self.high))
        y = xp.where(discrete, xp.floor(y) + 0.5, y)
        share = self.where(FLAT, lambda _, x, a, b: (x - a) / (b - a), 0.0, y, start, end)
        share = self.where(
            self.kinds - FLAT,
            lambda f, x, a: xp.exp(f._log_normal_mass(a, x) - f.log_total),
            share,
            y,
            start,
        )
        below = xp.where(discrete, theta < self.low, theta <= self.low)
        share = xp.where(below, 0.0, xp.where(theta >= self.high, 1.0, clip(share, 0.0, 1.0)))
        return xp.where(xp.isnan(theta), np.nan, share)

    def to_data(self) -> dict[str, Any]:
        """The factors as JSON values, on the host."""
        places: dict[tuple[Kind, float], int] = {}
        components = []
        tables: list[dict[str, Any]] = []
        for column, kind in enumerate(Kind(int(k)) for k in self.kind):
            entry = {name: to_json(getattr(self, name)[column]) for name in _NUMBERS}
            if kind in (Kind.SPLINE, Kind.MASSES):
                entry["table"] = places.setdefault((kind, self.first[column]), len(tables))
                if entry["table"] == len(tables):
                    tables.append(_table_to_data(self.table(column)))
            components.append({"kind": kind.name.lower(), **entry})
        return {"components": components, "tables": tables}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Factors":
        """The inverse of `to_data`."""
        tables = [_table_from_data(table) for table in data["tables"]]
        components = [
            Component(
                kind=Kind[entry["kind"].upper()],
                table=tables[entry["table"]] if "table" in entry else None,
                **{name: float(entry[name]) for name in _NUMBERS},
            )
            for entry in data["components"]
        ]
        return cls.of(components)


def _table_to_data(table: Any) -> dict[str, Any]:
    if isinstance(table, Masses):
        return {"log_mass": to_json(table.log_mass[:-1])}
    return {"t": to_json(table.t), "z": to_json(table.z), "slope": to_json(table.slope)}


def _table_from_data(data: Mapping[str, Any]) -> Spline | Masses:
    arrays = {name: from_json(values) for name, values in data.items()}
    return Masses.of(**arrays) if "log_mass" in arrays else Spline(**arrays)


def _join(components: Sequence[Component], sort: type, first: Array, last: Array) -> Any:
    """Lay the distinct tables of one sort end to end, and note their places in `first`, `last`."""
    starts: dict[bytes, int] = {}
    tables, size = [], 0
    for column, component in enumerate(components):
        if isinstance(component.table, sort):
            leaves = jax.tree.leaves(component.table)
            content = b"".join(leaf.tobytes() for leaf in leaves)
            if content not in starts:
                starts[content], size = size, size + len(leaves[0])
                tables.append(component.table)
            first[column], last[column] = starts[content], starts[content] + len(leaves[0]) - 1
    if size > 2**24:  # the places are float32 under jit
        raise InputError(
            f"The tables of this prior have {size:,} entries, and at most {2**24:,} are allowed. "
            "Use Uniform, Normal or Integer for more of the parameters."
        )
    return jax.tree.map(lambda *parts: np.concatenate(parts), *tables) if tables else None
