"""Poisson point processes on a region: sampling and thinning, pure and fit for jit and vmap."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.errors import InputError
from jswyft.keys import as_key
from jswyft.priors import Region
from jswyft.priors.arrays import as_count, is_traced
from jswyft.priors.regions.sampling import lowest_points, uniforms

__all__ = ["Points", "sample", "thin"]


class Points(NamedTuple):
    """A random number of points in a fixed number of slots.

    Attributes:
        theta: a dict of arrays (capacity, *shape). Spare slots hold points of the region too.
        mask: (capacity,), whether each slot holds a point of the process.
        overflow: whether the process had more points than slots. The lowest ones are then kept.
        height: (capacity,), each point's mark h / p̃(θ), uniform on [0, expected) and ascending.
            Spare slots hold `expected`.
    """

    theta: dict[str, jax.Array]
    mask: jax.Array
    overflow: jax.Array
    height: jax.Array


def sample(key: jax.Array, region: Region, expected: Any, capacity: int) -> Points:
    """Draw a Poisson process whose intensity is `expected` times the constrained prior.

    That is exactly (expected / region.mass) · p(θ) in the region, also where the mass is an
    estimate. `region` and `expected` may be traced, and `capacity` is static. With a capacity of
    expected + 6 √expected + 10, fewer than one draw in 10⁸ overflows.

    >>> region = js.Region({"a": js.Uniform(0, 1)})
    >>> points = js.ppp.sample(jax.random.key(0), region, expected=100, capacity=170)
    >>> points.theta["a"].shape, bool(points.overflow)
    ((170,), False)
    """
    if not isinstance(region, Region):
        raise InputError(f"`region` must be a Region, not {region!r}. Use js.Region(prior).")
    region.check_resolution()
    return _sample(as_key(key), region, _checked_expected(expected), as_count(capacity, "capacity"))


@functools.partial(devices.jit, static=(3,))
def _sample(key: jax.Array, region: Region, expected: jax.Array, capacity: int) -> Points:
    expected = jnp.asarray(expected, float)
    matrix, height = lowest_points(key, region, capacity + 1, expected)  # one more shows overflow
    return Points(
        theta=region.columns.unpack(matrix[:-1]),
        mask=height[:-1] < expected,
        overflow=~(height[-1] >= expected),  # so that a NaN counts
        height=jnp.fmin(height[:-1], expected),
    )


def _checked_expected(expected: Any) -> Any:
    if is_traced(expected) and jnp.shape(expected) == ():
        return expected
    value = np.asarray(None if is_traced(expected) else jax.device_get(expected))
    if value.shape or value.dtype.kind not in "iuf" or not 0 <= value < np.inf:
        raise InputError(f"`expected` must be one finite number of at least 0, not {expected!r}.")
    return float(value)


def thin(key: jax.Array, points: Points, probability: Any) -> Points:
    """Keep each point independently, with one probability per slot or one for all.

    The result is a Poisson process whose intensity is multiplied by that probability. Only `mask`
    changes.

    >>> region = js.Region({"a": js.Uniform(0, 1)})
    >>> points = js.ppp.sample(jax.random.key(0), region, expected=100, capacity=170)
    >>> fewer = js.ppp.thin(jax.random.key(1), points, points.theta["a"])
    >>> bool(fewer.mask.sum() < points.mask.sum())
    True
    """
    return points._replace(mask=_thin(as_key(key), points.mask, _checked(probability, points.mask)))


@devices.jit
def _thin(key: jax.Array, mask: jax.Array, probability: jax.Array) -> jax.Array:
    # The fold keeps the thinning independent of points that were sampled with the same key.
    below, _ = uniforms(jax.random.fold_in(key, 0x7468696E), mask.shape)
    return mask & (below <= probability)


def _checked(probability: Any, mask: jax.Array) -> Any:
    traced = is_traced(probability)
    value = jnp.asarray(probability) if traced else np.asarray(jax.device_get(probability))
    if value.shape not in ((), mask.shape) or value.dtype.kind not in "biuf":
        raise InputError(
            f"`probability` must be one number, or one per slot in the shape {mask.shape}, but has "
            f"shape {value.shape} and dtype {value.dtype}."
        )
    if not traced and not is_traced(mask):
        wrong = ~((value >= 0) & (value <= 1)) & jax.device_get(mask)
        if wrong.any():
            raise InputError(
                f"`probability` must lie in [0, 1], but does not for {wrong.sum()} points. "
                "For a ratio of intensities, use jnp.minimum(ratio, 1)."
            )
    return value
