"""A prior: named, independent distributions, as arrays."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jswyft.errors import InputError
from jswyft.priors.arrays import (
    Array,
    clip,
    digest_of,
    finite,
    from_json,
    namespace,
    numpy_or_jax,
    on_host,
    pytree,
    static,
    to_json,
)
from jswyft.priors.columns import Columns, split_name
from jswyft.priors.component import DISCRETE, LOGARITHMIC, Component, Kind
from jswyft.priors.distributions.foreign import Parts, parts_of, units_of
from jswyft.priors.factors import Factors
from jswyft.priors.tables import Masses, Spline

_NUMBERS = ("low", "high", "loc", "scale")


@pytree
class Prior:
    """A dict of distributions as a pytree. Its methods take matrices (..., d) of `columns`.

    They compute in NumPy float64 for NumPy input, and trace for JAX input.

    >>> prior = js.Region({"a": js.Uniform(0, 4), "b": js.Normal(0, 1)}).prior
    >>> prior.cdf(np.array([1.0, 0.0])).round(6)
    array([0.25, 0.5 ])
    """

    columns: Columns = static()
    factors: Factors

    @classmethod
    def of(cls, prior: "Mapping[str, Any] | Prior") -> "Prior":
        """Check and convert a dict of distributions. A `Prior` passes through."""
        if isinstance(prior, Prior):
            return prior
        if not isinstance(prior, Mapping) or not prior:
            raise InputError(
                'A prior is a dict of distributions by name, such as {"a": js.Uniform(0, 1)}, '
                f"not {prior!r}."
            )
        parts = {_checked_name(name): _named_parts(name, value) for name, value in prior.items()}
        owners = [name for name in sorted(parts) for _ in parts[name][1]]
        components = [component for name in sorted(parts) for component in parts[name][1]]
        units = [unit for name in sorted(parts) for unit in units_of(prior[name], parts[name][0])]
        rank = {name: i for i, name in enumerate(parts)}
        columns = Columns(
            shapes=tuple((name, parts[name][0]) for name in sorted(parts)),
            discrete=tuple(c.kind in DISCRETE for c in components),
            log=tuple(c.kind in LOGARITHMIC for c in components),
            declared=tuple(sorted(range(len(owners)), key=lambda i: rank[owners[i]])),
            units=tuple(units) if any(units) else (),
        )
        return cls(columns, Factors.of(components))

    @numpy_or_jax
    def log_prob(self, theta: Array) -> Array:
        """The log density (mass, for integers) in θ, and -inf outside: (..., d) -> (...)."""
        self.columns.check(theta)
        xp, factors = namespace(theta), self.factors
        inside = (theta >= factors.low) & (theta <= factors.high) & factors.admits(theta)
        if xp is not np:  # points outside must not put NaN in a gradient
            theta = finite(clip(theta, factors.low, factors.high))
        return xp.where(inside.all(-1), factors.log_density(theta).sum(-1), -math.inf)

    @numpy_or_jax
    def cdf(self, theta: Array) -> Array:
        """Each column's mass up to and including θ: (..., d) -> (..., d)."""
        self.columns.check(theta)
        return self.factors.cdf(theta)

    @numpy_or_jax
    def to_base(self, theta: Array) -> Array:
        """The coordinates in which each prior is flat or normal: θ, log θ or Φ⁻¹(F(θ))."""
        self.columns.check(theta)
        return self.factors.to_base(theta)

    @numpy_or_jax
    def from_base(self, y: Array) -> Array:
        """The inverse of `to_base`."""
        self.columns.check(y)
        return self.factors.from_base(y)

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the definition, in hex, whatever the order of the dict."""
        data = self.to_data()
        return digest_of({**data, "columns": data["columns"]["shapes"]})

    def to_data(self) -> dict[str, Any]:
        """The prior as JSON values."""
        factors = on_host(self.factors)
        places: dict[tuple[Kind, float], int] = {}
        components = []
        tables: list[dict[str, Any]] = []
        for column, kind in enumerate(Kind(int(k)) for k in factors.kind):
            entry = {name: to_json(getattr(factors, name)[column]) for name in _NUMBERS}
            if kind in (Kind.SPLINE, Kind.MASSES):
                entry["table"] = places.setdefault((kind, factors.first[column]), len(tables))
                if entry["table"] == len(tables):
                    tables.append(_table_to_data(factors.table(column)))
            components.append({"kind": kind.name.lower(), **entry})
        return {"columns": self.columns.to_data(), "components": components, "tables": tables}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Prior":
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
        return cls(Columns.from_data(data["columns"]), Factors.of(components))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Prior({self.columns})"


def _checked_name(name: Any) -> str:
    if not (isinstance(name, str) and name.strip() and name.isprintable()) or split_name(name)[1]:
        raise InputError(
            f"{name!r} cannot name a parameter. Use printable text that does not end in an index "
            'in brackets, which marks a component: js.Uniform(np.zeros(2), 1) as "z" gives "z[0]" '
            'and "z[1]".'
        )
    return str(name)


def _named_parts(name: str, value: Any) -> Parts:
    try:
        return parts_of(value)
    except InputError as error:
        raise InputError(f"The prior of {name!r}: {error}") from None


def _table_to_data(table: Any) -> dict[str, Any]:
    if isinstance(table, Masses):
        return {"log_mass": to_json(table.log_mass[:-1])}
    return {"t": to_json(table.t), "z": to_json(table.z), "slope": to_json(table.slope)}


def _table_from_data(data: Mapping[str, Any]) -> Spline | Masses:
    arrays = {name: from_json(values) for name, values in data.items()}
    return Masses.of(**arrays) if "log_mass" in arrays else Spline(**arrays)
