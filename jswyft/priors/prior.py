"""A prior: named distributions, as arrays."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jswyft.errors import InputError
from jswyft.priors import declaration
from jswyft.priors.allowed import Allowed
from jswyft.priors.arrays import (
    Array,
    clip,
    digest_of,
    finite,
    namespace,
    numpy_or_jax,
    on_host,
    put,
    pytree,
    static,
)
from jswyft.priors.columns import Columns
from jswyft.priors.component import DISCRETE, LOGARITHMIC, Component
from jswyft.priors.copula import Copula
from jswyft.priors.declaration import Entry
from jswyft.priors.distributions.joint import sticks
from jswyft.priors.factors import Factors
from jswyft.priors.latent import Latent
from jswyft.priors.support import Edge, Limits

_MOST_COMPONENTS = 16**3  # of all copulas multiplied out, as an envelope has them


@pytree
class Prior:
    """A dict of distributions as a pytree. Its methods take matrices (..., d) of `columns`.

    They compute in NumPy float64 for NumPy input, and trace for JAX input. The density is that of
    the `latent`, cut to the `support` and renormalised.

    Attributes:
        factors: each column's marginal, whatever `allowed` takes from it.
        joint: the `latent`, or None if the columns are independent.

    >>> prior = js.Region({"a": js.Uniform(0, 4), "b": js.Normal(0, 1)}).prior
    >>> prior.cdf(np.array([1.0, 0.0])).round(6)
    array([0.25, 0.5 ])
    """

    columns: Columns = static()
    support: Limits = static()
    factors: Factors
    joint: Latent | None

    @classmethod
    def of(cls, prior: "Mapping[Any, Any] | Prior") -> "Prior":
        """Check and convert a dict of distributions. A `Prior` passes through."""
        if isinstance(prior, Prior):
            return prior
        columns, entries = declaration.read(prior)
        marginals = declaration.in_columns(
            entries, [distribution.components for distribution, _ in entries]
        )
        edges = tuple(
            edge._replace(columns=tuple(own[i] for i in edge.columns))
            for distribution, own in entries
            for edge in distribution.edges
        )
        support = _support(
            columns, edges, sum(distribution.log_inside for distribution, _ in entries)
        )
        return cls(columns, support, Factors.of(marginals), _joint(columns, entries))

    @property
    def latent(self) -> Latent:
        """The latent coordinates, in which regions are sampled."""
        return self.joint or Latent((), self.factors, ())

    @property
    def is_product(self) -> bool:
        """Whether the density is the product of the `factors`."""
        return self.joint is None and not self.support

    @property
    def product(self) -> "Prior":
        """The prior of independent columns with these `factors`."""
        columns = dataclasses.replace(self.columns, simplexes=())
        return Prior(columns, _support(columns, (), 0.0), self.factors, None)

    def allowing(self, allowed: Allowed | None) -> "Prior":
        """The prior cut to what a simulator allows. That is no part of its data or its digest."""
        return dataclasses.replace(self, support=dataclasses.replace(self.support, allowed=allowed))

    @numpy_or_jax
    def log_prob(self, theta: Array) -> Array:
        """The log density (mass, for integers) in θ, and -inf outside: (..., d) -> (...).

        On a simplex it is the density of all components but one.
        """
        self.columns.check(theta)
        xp, factors = namespace(theta), self.factors
        inside = ((theta >= factors.low) & (theta <= factors.high) & factors.admits(theta)).all(-1)
        if self.support:
            inside &= self.support.holds(theta)
        if xp is not np:  # points outside must not put NaN in a gradient
            theta = finite(clip(theta, factors.low, factors.high))
        log_density = self.latent.log_density(theta) - self.support.log_share
        return xp.where(inside, log_density, -math.inf)

    @numpy_or_jax
    def cdf(self, theta: Array) -> Array:
        """The mass of each column's factor up to and including θ: (..., d) -> (..., d)."""
        self.columns.check(theta)
        return self.factors.cdf(theta)

    @numpy_or_jax
    def to_base(self, theta: Array) -> Array:
        """The coordinates in which each prior is flat or normal: θ, log θ or Φ⁻¹(F(θ)).

        There is one for each of `columns.free`.
        """
        self.columns.check(theta)
        y = self.latent.factors.to_base(self.latent.to_latent(theta))
        return y[..., np.array(self.columns.free)] if self.columns.simplexes else y

    @numpy_or_jax
    def from_base(self, y: Array) -> Array:
        """The inverse of `to_base`."""
        if self.columns.simplexes:
            blank = namespace(y).zeros((*y.shape[:-1], len(self.columns)), y.dtype)
            y = put(blank, np.array(self.columns.free), y)
        self.columns.check(y)
        return self.latent.from_latent(self.latent.factors.from_base(y))

    @numpy_or_jax
    def log_slope(self, theta: Array) -> Array:
        """The log of the Jacobian of `to_base`: (..., d) -> (...)."""
        latent = self.latent
        own = latent.factors.log_slope(latent.to_latent(theta))
        return own.sum(-1) + latent.log_slope(theta)

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the definition, in hex, whatever the order of the dict."""
        data = self.to_data()
        columns = data.pop("columns")
        data |= {name: columns[name] for name in ("fixed", "simplexes") if name in columns}
        return digest_of({**data, "columns": columns["shapes"]})

    def to_data(self) -> dict[str, Any]:
        """The prior as JSON values."""
        prior = on_host(self)
        data = {"columns": self.columns.to_data(), **prior.factors.to_data()}
        if prior.joint:
            edges = [[list(e.columns), list(e.normal), e.offset] for e in self.support.edges]
            limits = {"edges": edges, "log_inside": self.support.log_inside}
            data["joint"] = prior.joint.to_data() | limits
        return data

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Prior":
        """The inverse of `to_data`."""
        columns, factors = Columns.from_data(data["columns"]), Factors.from_data(data)
        kinds = tuple(factors.among(DISCRETE)), tuple(factors.among(LOGARITHMIC))
        if kinds != (columns.discrete, columns.log):
            raise ValueError("the prior's distributions are not those of its columns")
        if (joint := data.get("joint")) is None:
            return cls(columns, _support(columns, (), 0.0), factors, None)
        edges = tuple(Edge(tuple(own), tuple(normal), x) for own, normal, x in joint["edges"])
        support = _support(columns, edges, joint["log_inside"])
        return cls(columns, support, factors, Latent.from_data(joint, columns.simplexes))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Prior({self.columns})"


def _support(columns: Columns, edges: tuple[Edge, ...], log_inside: float) -> Limits:
    return Limits(tuple(range(len(columns))), columns.simplexes, edges, log_inside)


def _joint(columns: Columns, entries: list[Entry]) -> Latent | None:
    copulas = tuple(
        Copula.of(own, distribution.copula) for distribution, own in entries if distribution.copula
    )
    if not copulas and not columns.simplexes:
        return None
    if math.prod(len(copula.weight) for copula in copulas) > _MOST_COMPONENTS:
        raise InputError(
            "The prior has too many separate distributions from draws. Join some of their chains "
            "side by side, each in a random order, in one js.FromSamples."
        )
    latent = declaration.in_columns(entries, [_latent(entry) for entry in entries])
    return Latent(columns.simplexes, Factors.of(latent), copulas)


def _latent(entry: Entry) -> list[Component]:
    distribution, order = entry.distribution, np.argsort(entry.columns)
    if distribution.concentration is None:
        return list(distribution.latent or distribution.components)
    shares = sticks(
        distribution.concentration[order]
    )  # the stick is broken in the order of the columns
    return [shares[i] for i in np.argsort(order)]
