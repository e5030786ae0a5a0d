"""A density for the user's `noise`, which itself can only be sampled. `noise_fit` estimates it.

It is local: near one output, and near one setting of the parameters that `noise` reads. Each
element has a center and a size that depend on both, a regression on earlier elements, and a law
that all elements share.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.scipy.special import gammaln, logsumexp

from jswyft import devices
from jswyft.training import full_precision

COUNTS = ("poisson", "negative binomial", "binomial")
_REACH = 3.5  # deviations of the parameters, beyond which only their linear terms go on
_LARGEST = 1e12  # of a residual, so that a sum of squares stays finite
_TINY = 1e-36


def parameter_terms(u: Any, xp: Any = jnp) -> Any:
    """The polynomial (..., terms) in the noise's standardised parameters (..., f). 1 is first."""
    near, f = xp.clip(u, -_REACH, _REACH), u.shape[-1]
    pairs = itertools.combinations(range(f if f <= 4 else 0), 2)
    mixed = [near[..., i, None] * near[..., j, None] for i, j in pairs]
    return xp.concatenate([xp.ones((*u.shape[:-1], 1)), u, near**2 - 1, *mixed, near**3 / 3], -1)


class Elements(struct.PyTreeNode):
    """The density of those elements of the data that share one law. Arrays end in (elements,).

    Attributes:
        index: their places in the flattened data.
        origin: the output that the fit is centred on.
        unit: the noise's size there, in the data or, with `log`, in their logarithm.
        span: (2, elements) the range of `growth` that the fit has seen.
        center, log_size: coefficients of the parameters' terms, and then of `output_terms`.
        memory: (len(lags), elements) coefficients of earlier residuals.
        log_innovation: coefficients for the size of what those leave unexplained.
        shape: the law's own coefficients; for a binomial, the numbers of trials.
        law: "normal", "mixture" or one of `COUNTS`.
        lags: pairs of a distance in the flattened data, and the term that multiplies it.
    """

    index: Any
    origin: Any
    unit: Any
    span: Any
    center: Any
    log_size: Any
    memory: Any
    log_innovation: Any
    shape: Any
    law: str = struct.field(pytree_node=False)
    log: bool = struct.field(pytree_node=False)
    lags: tuple[tuple[int, int], ...] = struct.field(pytree_node=False)

    def depends_on_output(self, f: int) -> bool:
        """Whether more than the center moves with the output. The noise reads `f` parameters."""
        count = parameter_terms(np.zeros(f), np).shape[-1]
        return any(a[count:].any() for a in (self.center, self.log_size, self.log_innovation))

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
        """The terms in the output (..., elements) of the center, and those of the size."""
        growth = xp.clip(self.growth(y, xp), *self.span)
        shift = xp.clip(self.offset(y, self.origin, xp), -_LARGEST, _LARGEST)
        factors = [1, growth, *(u[..., i, None] for i in range(u.shape[-1]))]
        return [shift * f for f in factors], [growth * f for f in factors]

    def log_prob(self, x: jax.Array, y: jax.Array, u: jax.Array) -> jax.Array:
        """The log density of flattened data `x`, given an output `y` and parameters `u`."""
        x, y, terms = x[self.index], y[self.index], parameter_terms(u)
        of_center, of_size = self.output_terms(y, u)
        center = combine(self.center, terms, of_center)
        if self.law in COUNTS:
            return log_count(self.law, self.shape, terms, x, y + center * self.unit).sum()
        log_size = combine(self.log_size, terms, of_size).clip(-25, 25)
        residual = ((self.offset(x, y) - center) * jnp.exp(-log_size)).clip(-_LARGEST, _LARGEST)
        if self.lags:
            longest = max(lag for lag, _ in self.lags)
            past = jnp.pad(residual, (longest, 0))
            for (lag, term), slope in zip(self.lags, self.memory, strict=True):
                residual -= slope * terms[term] * past[longest - lag : len(past) - lag]
            log_innovation = combine(self.log_innovation, terms, of_size).clip(-25, 25)
            residual, log_size = residual * jnp.exp(-log_innovation), log_size + log_innovation
        return (log_residual(self.law, self.shape, terms, residual) - log_size).sum()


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
        return any(p.law in COUNTS or p.depends_on_output(len(self.middle)) for p in self.parts)

    def log_constant(self, x: np.ndarray) -> float:
        """What `log_prob` lacks of the normalised log density of `x`."""
        parts = (part for part in self.parts if part.law not in COUNTS)
        return -sum(np.log(p.unit * (x[p.index] if p.log else 1)).sum() for p in parts)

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


def log_residual(law: str, shape: Any, terms: jax.Array, residual: jax.Array) -> jax.Array:
    """A standard normal, or a mixture of normals in asinh, which has any skew and heavy tails."""
    if law == "normal":
        return -(residual**2 + math.log(2 * math.pi)) / 2
    weight, mean, log_std = (
        jnp.moveaxis(a, -1, 0)[..., None] for a in jnp.split(terms @ shape, 3, -1)
    )
    white = (jnp.arcsinh(residual) - mean) * jnp.exp(-log_std)
    mixture = logsumexp(jax.nn.log_softmax(weight, axis=0) - log_std - white**2 / 2, axis=0)
    return mixture - (jnp.log1p(residual**2) + math.log(2 * math.pi)) / 2


def log_count(law: str, shape: Any, terms: jax.Array, x: jax.Array, mean: jax.Array) -> jax.Array:
    """The log mass of counts. Each law is a ratio of Poisson masses, which float32 can hold."""
    x, mean = jnp.maximum(x, 0), jnp.clip(mean, 1e-10, 1e20)
    if law == "poisson":
        return log_poisson(x, mean)
    if law == "binomial":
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
