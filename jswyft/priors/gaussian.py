"""The standard normal distribution, accurate far out in either tail and on narrow intervals."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from jswyft.priors.arrays import Array, clip, namespace, safe_log

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
FAR = 1e6  # stands in for an infinite z
_UNDERFLOW = -300.0  # a log mass above this leaves room in float64 for any share of it


def special(x: Array) -> Any:
    """The special functions that suit `x`."""
    if namespace(x) is jnp:
        return jax.scipy.special
    from scipy import special as functions

    return functions


def log_density(z: Array) -> Array:
    """log φ(z)."""
    return -0.5 * z * z - LOG_SQRT_2PI


def is_narrow(middle: Array, width: Array) -> Array:
    """Whether φ is so nearly linear on an interval that differences of Φ would be less exact."""
    return width * namespace(width).maximum(1, abs(middle)) < np.finfo(width.dtype).eps ** (1 / 3)


def log_mass(a: Array, b: Array, width: Array) -> Array:
    """log(Φ(b) − Φ(a)). `width` is b − a, which the caller may know more precisely."""
    xp = namespace(a, b)
    a, b = clip(a, -FAR, FAR), clip(b, -FAR, FAR)
    middle = (a + b) / 2
    near = special(a).log_ndtr(xp.where(middle > 0, -a, b))
    far = special(a).log_ndtr(xp.where(middle > 0, -b, a))
    wide = near + safe_log(-xp.expm1(far - near))
    return xp.where(is_narrow(middle, width), log_density(middle) + safe_log(width), wide)


def quantile(log_below: Array, log_above: Array) -> Array:
    """The z with these log masses below and above it, from the smaller of the two."""
    xp = namespace(log_below)
    z = _lower_quantile(xp.minimum(log_below, log_above))
    return xp.where(log_below < log_above, z, -z)


def quantile_within(log_masses: Sequence[Array], below: Array, above: Array) -> Array:
    """The z that parts an interval's mass into the shares `below` and `above`.

    `log_masses` are those below, within and above that interval.
    """
    xp, (log_below, log_within, log_above) = namespace(below), log_masses
    if xp is np and np.all(log_within > _UNDERFLOW):  # logarithms would take thrice the time
        within = np.exp(log_within)
        lower, upper = np.exp(log_below) + below * within, np.exp(log_above) + above * within
        return np.copysign(special(below).ndtri(np.minimum(lower, upper)), lower - upper)
    return quantile(
        xp.logaddexp(log_below, xp.log(below) + log_within),
        xp.logaddexp(log_above, xp.log(above) + log_within),
    )


def _lower_quantile(log_p: Array) -> Array:
    if namespace(log_p) is np:
        return special(log_p).ndtri_exp(log_p)
    # Where exp(log_p) underflows, solve Φ(z) = φ(z) / |z| · (1 − 1/z² + 3/z⁴) for z².
    square = -2 * log_p
    for _ in range(3):
        square = -2 * (log_p + LOG_SQRT_2PI) - jnp.log(square) - (2 - 5 / square) / square
    underflows = log_p < math.log(np.finfo(log_p.dtype).tiny) + 2
    return jnp.where(underflows, -jnp.sqrt(square), jax.scipy.special.ndtri(jnp.exp(log_p)))
