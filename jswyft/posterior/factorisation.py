"""A product of heads, q(a | x)·q(b | a, x)·…, as the density of a few parameters.

It holds arrays only, so all marginals of one size share their compiled code. The first factor is
evaluated apart, so its network is compiled once for all methods, marginals and numbers of draws.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from scipy.special import ndtr

from jswyft import devices
from jswyft.outputs import PyTree
from jswyft.priors import Transform
from jswyft.ratio import Network
from jswyft.ratio.densities import Density, quantile

_ANCHORS = 2048  # values of a pair's first parameter at which the second's density is tabulated
_TABLE_FROM = 2**16  # draws; for fewer, compiling the table takes longer than it saves
_NODES = 512
_PATHS = 512  # through the factors that are integrated out


class Factorisation(struct.PyTreeNode):
    """Heads that multiply to one marginal.

    Attributes:
        first: the network of the 1-dim heads.
        later: the network of the conditioned heads, or None for a 1-dim marginal.
        heads: (k,) each factor's head in its network.
        slots: (k,) each factor's place among the networks' coordinates.
        transform: of the k parameters, in the order of the factors.
    """

    first: Network
    later: Network | None
    heads: Any
    slots: Any
    transform: Transform
    observation: PyTree

    def features(self, network: Network) -> jax.Array:
        return _features(network, self.observation)

    def start(self) -> Density:
        """The density of the first factor."""
        return _first_density(self.first, self.heads[0], self.observation)

    def blank(self) -> jax.Array:
        return jnp.zeros((self.later or self.first).linear.intercept.shape)

    def over_rows(self, function: Callable[[Any], Any], rows: Any) -> Any:
        """vmap, in blocks that bound the memory."""
        n = len(rows)
        block = 64 if n <= 64 or self.first.gridded else 4096
        if n <= block:
            return jax.vmap(function)(rows)
        blocks = jnp.pad(rows, [(0, -n % block), (0, 0)], "edge").reshape(-1, block, rows.shape[1])
        results = jax.lax.map(jax.vmap(function), blocks)
        return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:n], results)


def _features(network: Network, observation: PyTree) -> jax.Array:
    return network.features(jax.tree.map(lambda a: jnp.asarray(a)[None], observation))[0]


@devices.jit
def _first_density(network: Network, head: jax.Array, observation: PyTree) -> Density:
    blank = jnp.zeros(network.linear.intercept.shape)
    return network.density(head, _features(network, observation), blank)


@functools.partial(devices.jit, static=(3,))
def _log_prob(
    product: Factorisation, start: Density, theta: jax.Array, skipped: tuple[int, ...]
) -> jax.Array:
    transform, later = product.transform, product.later
    features = None if later is None else product.features(later)

    def row(coords: jax.Array) -> jax.Array:
        total = _log_factor(start, coords[0], transform.step[0])
        if later is None or features is None:
            return total
        known = product.blank().at[product.slots].set(coords)

        def factor(rest: tuple[jax.Array, ...]) -> jax.Array:
            return _log_factor(later.density(rest[0], features, known), *rest[1:])

        terms = jax.lax.map(factor, (product.heads[1:], coords[1:], transform.step[1:]))
        return total + jnp.delete(terms, np.array(skipped, int) - 1).sum()

    return _in_theta(product, transform, row, theta, skipped)


def log_prob(product: Factorisation, theta: jax.Array, skipped: tuple[int, ...] = ()) -> jax.Array:
    """The log density (n,) in θ (n, k): a mass for integers, and −∞ outside the intervals.

    The `skipped` factors follow from the earlier ones, and have no density.
    """
    return _log_prob(product, product.start(), theta, skipped)


@functools.partial(devices.jit, static=(2,))
def log_prob_of_part(
    product: Factorisation, theta: jax.Array, factors: tuple[int, ...]
) -> jax.Array:
    """`log_prob` of the ascending `factors` alone, at θ (n, len(factors)).

    Each path draws the other factors in turn, from fixed quasi-random numbers, and multiplies the
    densities of these. The mean over paths is smooth and normalised, however few they are.
    """
    from scipy.stats import qmc

    later, count = product.later, len(product.heads)
    assert later is not None
    start, features, steps = (
        product.start(),
        product.features(later),
        jnp.asarray(product.transform.step),
    )
    is_given = jnp.asarray(np.isin(range(count), factors))
    paths = (qmc.Sobol(2 * count, scramble=False).random(_PATHS) + 0.5 / _PATHS).reshape(
        -1, count, 2
    )

    def path(given: jax.Array, u: jax.Array) -> jax.Array:
        def factor(density: Density, i: Any, known: jax.Array) -> tuple[jax.Array, jax.Array]:
            drawn = jax.lax.stop_gradient(_settle(product, i, density.sample(u[i])))
            coords = jnp.where(is_given[i], given[i], drawn)
            term = _log_factor(density, coords, steps[i])
            # The term of a drawn factor is zero, and has the gradient of its density.
            term -= jnp.where(is_given[i], 0, jax.lax.stop_gradient(term))
            return known.at[product.slots[i]].set(coords), term

        def following(known: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
            return factor(later.density(product.heads[i], features, known), i, known)

        known, first = factor(start, 0, product.blank())
        return first + jax.lax.scan(following, known, jnp.arange(1, count))[1].sum()

    def row(coords: jax.Array) -> jax.Array:
        given = jnp.zeros(count, coords.dtype).at[np.array(factors)].set(coords)
        terms = jax.lax.map(functools.partial(path, given), jnp.asarray(paths, float))
        return jax.nn.logsumexp(terms) - np.log(_PATHS)

    return _in_theta(product, product.transform.take(np.array(factors)), row, theta)


def _in_theta(
    product: Factorisation,
    transform: Transform,
    row: Callable[[Any], Any],
    theta: jax.Array,
    skipped: tuple[int, ...] = (),
) -> jax.Array:
    """A log density of one `row` of the coordinates of `transform`, as one of θ (n, k)."""
    inside = transform.inside(theta)
    safe = _harmless(transform, theta)
    log_jacobian = jnp.delete(transform.log_jacobian(safe), np.array(skipped, int), axis=1)
    total = product.over_rows(row, transform.encode(safe)) + log_jacobian.sum(axis=1)
    return jnp.where(inside.all(axis=1), total, -jnp.inf)


def _harmless(transform: Transform, theta: jax.Array) -> jax.Array:
    """θ, or for one outside the intervals a value that puts no NaN in the gradient."""
    return jnp.where(transform.inside(theta), theta, transform.decode(jnp.zeros(theta.shape[1])))


def _log_factor(density: Density, coords: jax.Array, step: jax.Array) -> jax.Array:
    return jax.lax.cond(
        step > 0,
        lambda: density.log_cell(coords, step) + jnp.log(step),
        lambda: density.log_prob(coords),
    )


@functools.partial(devices.jit, static=(2,))
def log_prior(product: Factorisation, theta: jax.Array, factors: tuple[int, ...]) -> jax.Array:
    """The log of the prior of `factors`, cut to the intervals. It is finite outside them."""
    transform = product.transform.take(np.array(factors))
    return transform.log_prior(_harmless(transform, theta)).sum(axis=1)


def sample(product: Factorisation, key: jax.Array, n: int) -> jax.Array:
    """Independent draws of θ, (n, k)."""
    return _sample(product, product.start(), key, n)


@functools.partial(devices.jit, static=(3,))
def _sample(product: Factorisation, start: Density, key: jax.Array, n: int) -> jax.Array:
    factors = len(product.heads)
    u = jax.random.uniform(key, (n, factors, 2))
    coords = jax.vmap(start.sample)(u[:, 0])[:, None]
    if factors == 2 and n > _TABLE_FROM:
        coords = _pair_from_table(product, start, coords, u[:, 1])
    elif factors > 1:
        coords = _factor_by_factor(product, coords, u[:, 1:])
    return product.transform.decode(coords)


def _settle(product: Factorisation, factor: Any, coords: jax.Array) -> jax.Array:
    """Move an integer to the centre of its cell, where the heads conditioned on it expect it."""
    low, step = product.transform.low[factor], product.transform.step[factor]
    cell = jnp.floor((coords - low) / jnp.where(step > 0, step, 1))
    return jnp.where(
        step > 0,
        jnp.minimum(low + (cell + 0.5) * step, product.transform.high[factor] - step / 2),
        coords,
    )


def _factor_by_factor(product: Factorisation, first: jax.Array, u: jax.Array) -> jax.Array:
    later = product.later
    assert later is not None
    features = product.features(later)

    def row(numbers: jax.Array) -> jax.Array:
        def factor(i: jax.Array, known: jax.Array) -> jax.Array:
            coords = later.density(product.heads[i], features, known).sample(uniform[i - 1])
            return known.at[product.slots[i]].set(_settle(product, i, coords))

        uniform = numbers[1:].reshape(-1, 2)
        known = product.blank().at[product.slots[0]].set(_settle(product, 0, numbers[0]))
        return jax.lax.fori_loop(1, len(product.heads), factor, known)[product.slots]

    return product.over_rows(row, jnp.concatenate([first, u.reshape(len(u), -1)], axis=1))


def _pair_from_table(
    product: Factorisation, start: Density, first: jax.Array, u: jax.Array
) -> jax.Array:
    """Draw the second parameter at the nearest of anchors 0.005σ apart: no network per draw."""
    later = product.later
    assert later is not None
    features = product.features(later)

    def second(anchor: jax.Array) -> Density:
        return later.density(
            product.heads[1], features, product.blank().at[product.slots[0]].set(anchor[0])
        )

    anchors = _settle(product, 0, _quantiles(start, _ANCHORS))
    table = product.over_rows(second, anchors[:, None])
    nearest = jnp.searchsorted((anchors[1:] + anchors[:-1]) / 2, _settle(product, 0, first[:, 0]))
    return jnp.column_stack([first, table.sample_rows(nearest, u)])


def _quantiles(density: Density, n: int) -> jax.Array:
    """Quantiles at even steps from −5σ to 5σ, without a gradient."""
    levels = jnp.asarray(ndtr(np.linspace(-5, 5, n)), float)
    return jnp.sort(jax.vmap(quantile, (None, 0))(jax.lax.stop_gradient(density), levels))


def nodes(density: Density) -> jax.Array:
    """Ascending points from end to end, dense wherever the mass is, however narrow."""
    core = _quantiles(density, _NODES)
    margin = (core[-1] - core[0]) / 2
    near = jnp.linspace(core[0] - margin, core[-1] + margin, 2 * _NODES)
    whole = jnp.linspace(density.low, density.high, _NODES)
    return jnp.sort(jnp.clip(jnp.concatenate([core, near, whole]), density.low, density.high))


def moments(product: Factorisation) -> tuple[jax.Array, jax.Array]:
    """The mean and the standard deviation in θ of the first factor."""
    return _moments(product.start(), product.transform)


@devices.jit
def _moments(start: Density, transform: Transform) -> tuple[jax.Array, jax.Array]:
    coords = jax.lax.stop_gradient(nodes(start))
    mass = jnp.diff(jax.vmap(start.cdf)(coords))
    theta = transform.decode((coords[1:] + coords[:-1])[:, None] / 2)[:, 0]
    # About a middle value and in units of the range, so that 1e30 and 1e-21 survive squaring.
    middle = theta[jnp.argmax(mass)]
    distance = jnp.where(mass > 1e-12, theta - middle, 0)
    unit = jnp.maximum(jnp.abs(distance).max(), jnp.finfo(theta.dtype).tiny)
    shift = (mass * (distance / unit)).sum()
    return middle + unit * shift, unit * jnp.sqrt((mass * (distance / unit - shift) ** 2).sum())


def quantiles(product: Factorisation, levels: jax.Array) -> jax.Array:
    """The quantiles in θ of the first factor, at `levels` (n,)."""
    return _quantiles_in_theta(product.start(), product.transform, levels)


@devices.jit
def _quantiles_in_theta(start: Density, transform: Transform, levels: jax.Array) -> jax.Array:
    return transform.decode(jax.vmap(quantile, (None, 0))(start, levels)[:, None])[:, 0]
