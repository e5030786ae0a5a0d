"""Points of a region in the order of their heights, under jit."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.priors.arrays import Array, on_device

if TYPE_CHECKING:
    from jswyft.priors.regions.region import Region


def uniforms(key: jax.Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Uniforms u in (0, 1), and 1 − u, each precise where it is small.

    `jax.random.uniform` lies on a grid of 2⁻²³ in float32, which would cut off the tails.
    """
    width = jnp.finfo(jnp.result_type(float)).bits
    bits = jax.random.bits(key, shape, f"uint{width}")
    small = ((bits >> 1).astype(float) + 0.5) * 2.0**-width
    flip = (bits & 1).astype(bool)
    return jnp.where(flip, 1 - small, small), jnp.where(flip, small, 1 - small)


@functools.partial(jax.jit, static_argnames="n")
def lowest_points(key: jax.Array, region: "Region", n: int, ceiling: Array) -> tuple[Array, Array]:
    """The lowest n points (n, d) of a Poisson process in the region, and their heights (n,).

    The intensity per unit of height is p(θ) / region.mass, exactly. Points with heights above
    `ceiling` may be left out: their slots repeat a point and have an infinite height. Should
    rounding make every proposal fail, the missing heights are NaN.
    """
    region = on_device(region)
    if region.envelope is None:
        for_points, below, above = _draw_uniforms(key, n, len(region.columns), spare=1)
        return region.cut.draw(*for_points), _arrivals(below[0], above[0])
    key, free_key = jax.random.split(key)
    constrained, height = _thinned(key, region, n, ceiling)
    free = np.setdiff1d(np.arange(len(region.columns)), region.envelope.columns)
    if not free.size:
        return constrained, height
    rest = region.cut.take(free).draw(*_draw_uniforms(free_key, n, len(free), spare=0)[0])
    order = np.argsort(np.concatenate([region.envelope.columns, free]))
    return jnp.concatenate([constrained, rest], axis=1)[:, order], height


def _draw_uniforms(key: jax.Array, n: int, d: int, spare: int) -> tuple[Array, Array, Array]:
    """The arguments of `Box.draw`, and (spare, n) more uniforms with their complements.

    They come from one call of the generator, since each call adds to the time to compile.
    """
    below, above = uniforms(key, (n, 2 * d + spare))
    choice = jnp.minimum(below[:, d : 2 * d], 1 - jnp.finfo(below.dtype).epsneg)
    return (choice, below[:, :d], above[:, :d]), below[:, 2 * d :].T, above[:, 2 * d :].T


def _arrivals(below: Array, above: Array) -> Array:
    """The times of a unit-rate Poisson process. `jax.random.poisson` is wrong at high rates."""
    times = jnp.cumsum(jnp.where(below < above, -jnp.log1p(-below), -jnp.log(above)))
    # A parallel sum may round a later time below an earlier one.
    return jax.lax.cummax(times) if times.dtype == np.float32 else times


class _Progress(NamedTuple):
    batches: Array
    time: Array  # the height of the last proposal
    count: Array
    theta: Array
    height: Array


def _thinned(key: jax.Array, region: "Region", n: int, ceiling: Array) -> tuple[Array, Array]:
    """`lowest_points` in the columns that ellipsoids constrain, by thinning the envelope."""
    envelope, rate = region.envelope, region.kept_share
    assert envelope is not None
    k, batch = len(envelope.columns), min(max(n, 256), 16384)

    def unfinished(state: _Progress) -> Array:
        return (state.count < n) & ((state.time < ceiling) | (state.count == 0))

    def hopeful(state: _Progress) -> Array:
        return unfinished(state) & (state.batches * (batch * rate) < 4.0 * n + 200)

    def extend(state: _Progress) -> _Progress:
        batch_key = jax.random.fold_in(key, state.batches)
        for_points, below, above = _draw_uniforms(batch_key, batch, k, spare=2)
        theta, chance = envelope.propose(region.cut, region.ellipsoids, *for_points)
        # The envelope has 1 / rate times the region's mass, so its points are that much denser.
        height = state.time + rate * _arrivals(below[0], above[0])
        kept = (below[1] <= chance) & (chance > 0)
        count = state.count + jnp.cumsum(kept)
        place = jnp.where(kept, count - 1, n)
        return _Progress(
            state.batches + 1,
            height[-1],
            count[-1],
            state.theta.at[place].set(theta, mode="drop"),
            state.height.at[place].set(height, mode="drop"),
        )

    zero = jnp.zeros((), int)
    state = _Progress(zero, jnp.zeros(()), zero, jnp.full((n, k), jnp.nan), jnp.zeros(n))
    state = jax.lax.while_loop(hopeful, extend, state)
    filled, stuck = jnp.arange(n) < state.count, unfinished(state)
    theta = jnp.where(filled[:, None] | stuck, state.theta, state.theta[:1])
    return theta, jnp.where(filled, state.height, jnp.where(stuck, jnp.nan, jnp.inf))
