"""Distributions without a closed form, as tables of z = Φ⁻¹(F(θ)).

The tables of all columns lie end to end in flat arrays, and a column owns the entries `first` to
`last`. So one trace serves any number of columns, also when they are chosen by a traced index.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.priors import gaussian
from jswyft.priors.arrays import Array, clip, finite, namespace, pytree, safe_exp, safe_log


@pytree
class Spline:
    """A rising rational-quadratic spline z(t), continued by straight lines.

    Attributes:
        t, z: the knots.
        slope: dz/dt at the knots.
    """

    t: Array
    z: Array
    slope: Array

    def forward(self, first: Array, last: Array, t: Array) -> tuple[Array, Array]:
        """z and dz/dt at `t`."""
        t0, dt, z0, dz, a, b = self._cell(search(self.t, first, last, t))
        x = clip((t - t0) / dt, 0.0, 1.0)
        mixed = x * (1 - x)
        denominator = 1 + (a + b - 2) * mixed
        slope = dz / dt * (b * x * x + 2 * mixed + a * (1 - x) ** 2) / denominator**2
        beyond = t - clip(t, at(self.t, first), at(self.t, last))
        return z0 + dz * (x * x + a * mixed) / denominator + beyond * slope, slope

    def inverse(self, first: Array, last: Array, z: Array) -> Array:
        """t at `z`."""
        xp = namespace(z)
        t0, dt, z0, dz, a, b = self._cell(search(self.z, first, last, z))
        y = clip((z - z0) / dz, 0.0, 1.0)
        # The root of the quadratic, in the form that cancels no digits.
        lean, mixed = a * (1 - y) - b * y, 4 * y * (1 - y)
        root = xp.sqrt(lean * lean + mixed) + xp.where(lean >= 0, lean, -lean)
        x = 2 * y / (2 * y + xp.where(lean >= 0, root, mixed / root))
        beyond = z - clip(z, at(self.z, first), at(self.z, last))
        return t0 + dt * (x + beyond / (dz * xp.where(beyond < 0, a, b)))

    def _cell(self, index: Array) -> tuple[Array, ...]:
        """The start and size in t and in z, and both end slopes in units of the mean slope."""
        xp = namespace(index)
        t0, z0 = at(self.t, index), at(self.z, index)
        dt = xp.maximum(at(self.t, index + 1) - t0, 1e-14)  # float32 may merge two knots
        dz = xp.maximum(at(self.z, index + 1) - z0, 1e-14)
        a, b = (clip(at(self.slope, i) * dt / dz, 1e-6, 1e6) for i in (index, index + 1))
        return t0, dt, z0, dz, a, b


@pytree
class Masses:
    """The masses of consecutive integers. A table of n integers has n + 1 entries.

    Attributes:
        log_mass: of each integer, and then -inf.
        z: Φ⁻¹ of the mass below each integer, and then of all the mass.
    """

    log_mass: Array
    z: Array

    @classmethod
    def of(cls, log_mass: np.ndarray) -> Self:
        """The table of normalised log masses (n,)."""
        padded = np.append(log_mass, -np.inf)
        below = np.append(-np.inf, np.logaddexp.accumulate(log_mass))
        above = np.logaddexp.accumulate(padded[::-1])[::-1]
        return cls(padded, np.maximum.accumulate(gaussian.quantile(below, above)))


def at(table: Array, index: Array) -> Array:
    """`table[index]`, for an index that may be a float or out of range."""
    xp = namespace(table, index)
    return xp.take(table, xp.asarray(index).astype(int), mode="clip")


def search(knots: Array, first: Array, last: Array, x: Array) -> Array:
    """The last index in [first, last) whose knot is at most `x`, or else `first`."""
    if namespace(knots, x) is np:
        return _search_on_host(knots, np.asarray(first, int), np.asarray(last, int), x)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) // 2
        right = at(knots, middle) <= x
        return jnp.where(right, middle, ends[0]), jnp.where(right, ends[1], middle)

    low, high, _ = jnp.broadcast_arrays(first.astype(int), last.astype(int), x)
    return jax.lax.fori_loop(0, len(knots).bit_length(), halve, (low, high))[0]


def _search_on_host(knots: Array, first: Array, last: Array, x: Array) -> Array:
    x = np.broadcast_to(x, np.broadcast_shapes(np.shape(x), first.shape))
    found = np.empty(x.shape, int)
    for column in np.ndindex(first.shape):
        axes = (i if n > 1 else slice(None) for i, n in zip(column, first.shape, strict=True))
        place = (..., *axes)
        inner = knots[first[column] + 1 : last[column]]
        found[place] = first[column] + np.searchsorted(inner, x[place], "right")
    return found


@pytree
class Warp:
    """A rising map t(θ) from the support onto the whole line, in which tails are smooth.

    It is a logit between two ends, the log of the distance from one end, and asinh without ends.
    """

    low: Array
    high: Array
    center: Array
    unit: Array

    def forward(self, theta: Array) -> tuple[Array, Array]:
        """t and log dt/dθ at `theta`."""
        xp = namespace(theta)
        has_low, has_high, low, high = self._ends()
        left = safe_log(xp.maximum(theta - low, _resolution(low)) / self.unit)
        right = safe_log(xp.maximum(high - theta, _resolution(high)) / self.unit)
        left, right = xp.where(has_low, left, 0), xp.where(has_high, right, 0)
        free = xp.arcsinh(finite((theta - self.center) / self.unit))
        log_cosh = xp.logaddexp(free, -free) - np.log(2).item()
        log_slope = -xp.where(has_low | has_high, left + right, log_cosh) - xp.log(self.unit)
        return xp.where(has_low | has_high, left - right, free), log_slope

    def inverse(self, t: Array) -> Array:
        """θ at `t`: finite, and never on an end, where the density may be infinite."""
        xp = namespace(t)
        has_low, has_high, low, high = self._ends()
        up, down = safe_exp(t), safe_exp(-t)
        from_low = has_low & (~has_high | (t < 0))
        distance = xp.where(from_low, up, down)
        distance = self.unit * distance / xp.where(has_low & has_high, 1 + distance, 1)
        bounded = xp.where(
            from_low,
            low + xp.maximum(distance, _resolution(low)),
            high - xp.maximum(distance, _resolution(high)),
        )
        free = self.center + self.unit * (up - down) / 2
        return finite(xp.where(has_low | has_high, bounded, free))

    def _ends(self) -> tuple[Array, Array, Array, Array]:
        xp = namespace(self.low)
        has_low, has_high = xp.isfinite(self.low), xp.isfinite(self.high)
        return has_low, has_high, xp.where(has_low, self.low, 0), xp.where(has_high, self.high, 0)


def _resolution(end: Array) -> Array:
    limits = np.finfo(end.dtype)
    return namespace(end).maximum(abs(end) * limits.eps, limits.tiny)
