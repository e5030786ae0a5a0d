"""A density for the user's `noise`, which itself can only be sampled. `noise_fit` estimates it.

It is local: near one output, and near one setting of the parameters that `noise` reads. Each
element has a location and a scale that depend on both, a regression on earlier elements, and a
distribution that it shares with others.
"""

import itertools
import math
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.scipy.special import gammaln, log_ndtr, logsumexp

from jswyft import devices
from jswyft.training import full_precision

COUNTS = ("poisson", "negative binomial", "binomial")
_REACH = 3.5  # deviations of the parameters, beyond which only their linear terms go on
_LARGEST = 1e12  # of a residual, so that a sum of squares stays finite
_TINY = 1e-36
_AT_LIMIT = 1e-4  # of the noise: a reading so near a limit is at it, but for rounding
QUASI = "quasi"


def parameter_terms(u: Any, xp: Any = jnp) -> Any:
    """The polynomial (..., terms) in the noise's standardised parameters (..., f). 1 is first."""
    near, f = xp.clip(u, -_REACH, _REACH), u.shape[-1]
    pairs = itertools.combinations(range(f if f <= 4 else 0), 2)
    mixed = [near[..., i, None] * near[..., j, None] for i, j in pairs]
    return xp.concatenate([xp.ones((*u.shape[:-1], 1)), u, near**2 - 1, *mixed, near**3 / 3], -1)


class Located(NamedTuple):
    """The parameters' terms, and the functions of them and of the output that `Elements` fit."""

    terms: Any
    location: Any
    log_scale: Any
    log_innovation: Any


class ResidualDistribution(struct.PyTreeNode):
    """The `distribution` and `shape` of the residuals at some places `index` of an `Elements`."""

    index: Any
    shape: Any
    distribution: str = struct.field(pytree_node=False)


class Elements(struct.PyTreeNode):
    """The density of elements that are independent of all others. Arrays end in (elements,).

    Attributes:
        index: their places in the flattened data.
        origin: the output that the fit is centred on.
        unit: the noise's size there, in the data or, with `log`, in their logarithm.
        span: (2, elements) the range of `growth` that the fit has seen.
        location, log_scale: coefficients of the parameters' terms, and then of `output_terms`.
        ar_coefficients: (len(lags), elements) coefficients of earlier residuals.
        log_innovation: coefficients for the size of what those leave unexplained.
        shape: the distribution's own coefficients; for a binomial, the numbers of trials.
        distribution: "normal", "mixture", `QUASI` or one of `COUNTS`.
        lags: pairs of a distance in the flattened data, and the term that multiplies it.
        whitening: in place of lags, the inverse Cholesky factor of the residuals' covariance.
        kinds: in place of `distribution`, one for each group of elements.
        limits: (2, elements) at which readings are clipped.
    """

    index: Any
    origin: Any
    unit: Any
    span: Any
    location: Any
    log_scale: Any
    ar_coefficients: Any
    log_innovation: Any
    shape: Any
    distribution: str = struct.field(pytree_node=False)
    log: bool = struct.field(pytree_node=False)
    lags: tuple[tuple[int, int], ...] = struct.field(pytree_node=False)
    whitening: Any = None
    kinds: tuple[ResidualDistribution, ...] = ()
    limits: Any = None

    @property
    def is_correlated(self) -> bool:
        return bool(self.lags) or self.whitening is not None

    @property
    def shares_work(self) -> bool:
        """Whether the same `whitening` holds at every point, so that data need it only once."""
        return self.whitening is not None and not len(self.log_scale) and self.limits is None

    def depends_on_output(self, f: int) -> bool:
        """Whether more than the location moves with the output. The noise reads `f` parameters."""
        count = parameter_terms(np.zeros(f), np).shape[-1]
        return any(a[count:].any() for a in (self.location, self.log_scale, self.log_innovation))

    def offset(self, a: Any, b: Any, xp: Any = jnp) -> Any:
        """How far `a` lies above `b`, in units of the noise."""
        if self.log:
            return (xp.log(xp.maximum(a, _TINY)) - xp.log(xp.maximum(b, _TINY))) / self.unit
        return (a - b) / self.unit

    def growth(self, y: Any, xp: Any = jnp) -> Any:
        """The output against the origin: logarithmic where it is large beside the noise."""
        if self.log:
            return self.offset(y, self.origin, xp) * self.unit
        scaled = xp.clip(y / self.unit, -_LARGEST, _LARGEST)
        return xp.arcsinh(scaled) - xp.arcsinh(self.origin / self.unit)

    def output_terms(self, y: Any, u: Any, xp: Any = jnp) -> tuple[list[Any], list[Any]]:
        """The terms in the output (..., elements) of the location, and those of the size."""
        growth = xp.clip(self.growth(y, xp), *self.span)
        shift = xp.clip(self.offset(y, self.origin, xp), -_LARGEST, _LARGEST)
        factors = [1, growth, *(u[..., i, None] for i in range(u.shape[-1]))]
        return [shift * f for f in factors], [growth * f for f in factors]

    def locate(self, y: Any, u: Any, xp: Any = jnp) -> Located:
        """The fit at outputs `y` (..., elements) and parameters `u` (..., f)."""
        terms, fitted = parameter_terms(u, xp), (self.location, self.log_scale, self.log_innovation)
        moves = any(len(a) > terms.shape[-1] for a in fitted)
        of_location, of_scale = self.output_terms(y, u, xp) if moves else ([], [])
        log_scale, log_innovation = (
            combine(a, terms, of_scale).clip(-25, 25) if len(a) else 0.0 for a in fitted[1:]
        )
        return Located(terms, combine(self.location, terms, of_location), log_scale, log_innovation)

    def decorrelated(self, residual: Any, past: Any, terms: Any, xp: Any = jnp) -> Any:
        """Each `residual` less its regression on the earlier elements of `past`."""
        if self.whitening is not None:
            own = xp.diagonal(self.whitening) * (residual - past) if past is not residual else 0
            return past @ self.whitening.T + own
        longest, count = max(lag for lag, _ in self.lags), past.shape[-1]
        past = xp.pad(past, [(0, 0)] * (past.ndim - 1) + [(longest, 0)])
        for (lag, term), slope in zip(self.lags, self.ar_coefficients, strict=True):
            earlier = past[..., longest - lag : longest - lag + count]
            residual = residual - slope * terms[..., term, None] * earlier
        return residual

    def standardise(self, x: Any, y: Any, u: Any, xp: Any = jnp, sides: Any = None) -> Any:
        """The data as independent residuals of size one, and the log of the size of each.

        Args:
            sides: −1 or 1 for a reading at its lower or upper limit, and else 0.
        """
        terms, location, log_scale, log_innovation = self.locate(y, u, xp)
        if self.shares_work:  # data and output apart, so that many pairs of them are cheap
            parts = self.offset(x, self.origin, xp), self.offset(y, self.origin, xp) + location
            data, mean = (a.clip(-_LARGEST, _LARGEST) @ self.whitening.T for a in parts)
            residual = data - mean
        else:
            residual = (self.offset(x, y, xp) - location) * xp.exp(-log_scale)
            residual = residual.clip(-_LARGEST, _LARGEST)
            if not self.is_correlated:
                return residual, log_scale
            past = residual if sides is None else _expected(residual, sides)
            residual = self.decorrelated(residual, past, terms, xp)
        if self.whitening is not None:
            log_scale = log_scale - xp.log(xp.diagonal(self.whitening))
        return residual * xp.exp(-log_innovation), log_scale + log_innovation

    def log_prob(self, x: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        """The log density of flattened data `x`, given an output `y` and parameters `u`."""
        x, y, terms = x[self.index], y[self.index], parameter_terms(u)
        if self.distribution in COUNTS:
            mean = y + self.locate(y, u).location * self.unit
            return log_count(self.distribution, self.shape, terms, x, mean).sum()
        if self.distribution == QUASI:
            return self._quasi_log_prob(x, y, u)
        sides = None if self.limits is None else self.sides(x)
        x = x if self.limits is None else x.clip(*self.limits)
        residual, log_scale = self.standardise(x, y, u, sides=sides)
        arrays = residual, jnp.broadcast_to(log_scale, x.shape), sides
        if not self.kinds:
            return _log_readings(self.distribution, self.shape, terms, *arrays).sum()
        total = jnp.zeros(())
        for kind in self.kinds:
            own = jax.tree.map(itemgetter(kind.index), arrays)
            total += _log_readings(kind.distribution, kind.shape, terms, *own).sum()
        return total

    def sides(self, x: Any) -> Any:
        """−1 or 1 for the readings that lie at their lower or upper limit, and else 0."""
        slack = _AT_LIMIT * self.unit * (abs(x) if self.log else 1)
        return 1.0 * (x >= self.limits[1] - slack) - 1.0 * (x <= self.limits[0] + slack)

    def _quasi_log_prob(self, x: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        """η·x − A(η), for the exponential family that has this mean and this covariance.

        That is Wedderburn's quasi-likelihood (1974). For a mean that lies m from the origin's,
        where the noise is s times as large, η = ∫ dm / s² ≈ m / s and 2A ≈ (m / s^⅔)².
        """
        start, here = self.locate(self.origin, u), self.locate(y, u)
        scale, log_s = jnp.exp(-start.log_scale), (here.log_scale - start.log_scale).clip(-3, 3)
        data = (self.offset(x, self.origin) - start.location) * scale
        m = (self.offset(y, self.origin) + here.location - start.location) * scale
        parts = [data, m * jnp.exp(-log_s), m * jnp.exp(-2 / 3 * log_s)]
        parts, log_scale = [a.clip(-_LARGEST, _LARGEST) for a in parts], start.log_scale
        if self.is_correlated:
            shrink = jnp.exp(-start.log_innovation)
            parts = [self.decorrelated(a, a, start.terms) * shrink for a in parts]
            log_scale = log_scale + start.log_innovation
        if self.whitening is not None:
            log_scale = log_scale - jnp.log(jnp.diagonal(self.whitening))
        data, natural, mean = parts
        normal = log_residual("normal", None, start.terms, data - mean) - log_scale
        return (normal + (natural - mean) * data).sum()


class NoiseDensity(struct.PyTreeNode):
    """p(x | y, z), up to a factor that depends on x alone.

    Attributes:
        parts: groups of elements that are independent of each other. Constants are in none.
        middle, width: (f,) of the normal scores of the parameters that the fit has seen.
    """

    parts: tuple[Elements, ...]
    middle: Any
    width: Any
    footprint = 1  # see `Summary`
    support = 5.0  # widths of the noise's parameters, beyond which this density says nothing

    @property
    def elements(self) -> np.ndarray:
        """The places of the numbers that have a density: neither constants nor masked ones."""
        return np.concatenate([part.index for part in self.parts])

    @property
    def sizes(self) -> np.ndarray:
        """The size of the noise of the `elements`."""
        return np.concatenate([part.unit * (part.origin if part.log else 1) for part in self.parts])

    @property
    def moves_with_output(self) -> bool:
        """Whether the density would be another near other outputs."""
        return any(
            part.distribution in COUNTS
            or part.limits is not None
            or part.depends_on_output(len(self.middle))
            for part in self.parts
        )

    @property
    def shares_work(self) -> bool:
        """Whether many points cost little more than one."""
        return any(part.shares_work for part in self.parts)

    def log_constant(self, x: np.ndarray) -> float:
        """What `log_prob` lacks of the normalised log density of `x`."""
        total = 0.0
        for part in (part for part in self.parts if part.distribution not in COUNTS):
            own = x[part.index]
            inside = np.ones(len(own), bool) if part.limits is None else part.sides(own) == 0
            total -= np.log((part.unit * (own if part.log else 1))[inside]).sum()
        return total

    def log_prob(self, x: jax.Array, point: tuple[jax.Array, jax.Array]) -> jax.Array:
        """At a `point` (y, z): a flattened output, and the scores that `noise` reads."""
        x, y, u = jnp.asarray(x, float), point[0], (point[1] - self.middle) / self.width
        with full_precision():
            total = sum(part.log_prob(x, y, u) for part in self.parts)
        return jnp.nan_to_num(total, nan=-1e30, neginf=-1e30)


@devices.jit
def log_likelihoods(density: Any, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
    """(n, m) of one observation, for outputs (n, elements) that each have m scores (n, m, f)."""
    each = jax.vmap(lambda y, z: density.log_prob(x, (y, z)), (None, 0))
    return jax.vmap(each)(y, z)


def combine(coefficients: Any, terms: Any, of_output: list[Any]) -> Any:
    """The sum of the parameters' `terms` and those of the output, each times its coefficients."""
    count = terms.shape[-1]
    pairs = zip(coefficients[count:], of_output, strict=False)  # those that are all zero are cut
    return terms @ coefficients[:count] + sum(slope * term for slope, term in pairs)


def log_residual(distribution: str, shape: Any, terms: jax.Array, residual: jax.Array) -> jax.Array:
    """A standard normal, or a mixture of normals in asinh, which has any skew and heavy tails."""
    if distribution == "normal":
        return -(residual**2 + math.log(2 * math.pi)) / 2
    log_weight, log_std, white = _components(shape, terms, residual)
    mixture = logsumexp(log_weight - log_std - white**2 / 2, axis=0)
    return mixture - (jnp.log1p(residual**2) + math.log(2 * math.pi)) / 2


def _components(shape: Any, terms: jax.Array, residual: jax.Array) -> tuple[jax.Array, ...]:
    """For each normal of a mixture: its log weight, its log deviation, and the residual in it."""
    weight, mean, log_std = (
        jnp.moveaxis(a, -1, 0)[..., None] for a in jnp.split(terms @ shape, 3, -1)
    )
    white = (jnp.arcsinh(residual) - mean) * jnp.exp(-log_std)
    return jax.nn.log_softmax(weight, axis=0), log_std, white


def _log_readings(
    distribution: str,
    shape: Any,
    terms: jax.Array,
    residual: jax.Array,
    log_scale: jax.Array,
    sides: Any,
) -> jax.Array:
    """The log density of each reading, or for one at a limit the log of the mass beyond."""
    inside = log_residual(distribution, shape, terms, residual) - log_scale
    if sides is None:
        return inside
    if distribution == "normal":
        return jnp.where(sides == 0, inside, log_ndtr(-sides * residual))
    log_weight, _, white = _components(shape, terms, residual)
    return jnp.where(sides == 0, inside, logsumexp(log_weight + log_ndtr(-sides * white), axis=0))


def _expected(residual: jax.Array, sides: jax.Array) -> jax.Array:
    """The residuals, with a normal's mean beyond the limit for those that lie at one."""
    depth = (sides * residual).clip(-30, 30)
    beyond = jnp.exp(-(depth**2 + math.log(2 * math.pi)) / 2 - log_ndtr(-depth))
    return jnp.where(sides == 0, residual, sides * jnp.maximum(beyond, sides * residual))


def log_count(
    distribution: str, shape: Any, terms: jax.Array, x: jax.Array, mean: jax.Array
) -> jax.Array:
    """The log mass of counts. Each is a ratio of Poisson masses, which float32 can hold."""
    x, mean = jnp.maximum(x, 0), jnp.clip(mean, 1e-10, 1e20)
    if distribution == "poisson":
        return log_poisson(x, mean)
    if distribution == "binomial":
        rest = log_poisson(jnp.maximum(shape - x, 0), jnp.maximum(shape - mean, 1e-7 * shape))
        return log_poisson(x, jnp.minimum(mean, shape)) + rest - log_poisson(shape, shape)
    r = jnp.exp((terms @ shape).clip(-7, 12))
    rate = (x + r) / (mean + r)
    both = log_poisson(x, rate * mean) + log_poisson(r, rate * r)
    return both - log_poisson(x + r, x + r) - jnp.log1p(x / r)


def log_poisson(x: jax.Array, mean: jax.Array) -> jax.Array:
    """The deviance about x, plus the log mass at mean = x, so that nothing large cancels."""
    some, few = jnp.maximum(x, 1e-10), jnp.clip(x, 1e-10, 10)
    stirling = -jnp.log(2 * math.pi * some) / 2 - 1 / (12 * jnp.maximum(x, 10))
    saturated = jnp.where(x < 10, few * jnp.log(few) - few - gammaln(few + 1), stirling)
    excess = (mean - x) / some
    log_ratio = jnp.where(
        jnp.abs(excess) < 0.5, jnp.log1p(excess.clip(min=-0.5)), jnp.log(mean / some)
    )
    return x * log_ratio - (mean - x) + saturated
