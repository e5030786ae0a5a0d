"""A chain of heads, q(a | x)·q(b | a, x)·…, as the density of a few parameters.

A chain holds arrays only, so all marginals of one size share their compiled code.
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
from jswyft.priors import Chart
from jswyft.ratio import Network
from jswyft.ratio.densities import Density, quantile

_ANCHORS = 2048  # values of a pair's first parameter at which the second's density is tabulated
_TABLE_FROM = 2**16  # draws; for fewer, compiling the table takes longer than it saves
_NODES = 512
_PATHS = 512  # through the links that are integrated out


class Chain(struct.PyTreeNode):
    """Heads that multiply to one marginal.

    Attributes:
        first: the network of the 1-dim heads.
        later: the network of the conditioned heads, or None for a 1-dim marginal.
        heads: (k,) each link's head in its network.
        slots: (k,) each link's place among the networks' coordinates.
        chart: of the k parameters, in the order of the links.
    """

    first: Network
    later: Network | None
    heads: Any
    slots: Any
    chart: Chart
    observation: PyTree

    def features(self, network: Network) -> jax.Array:
        return network.features(jax.tree.map(lambda a: jnp.asarray(a)[None], self.observation))[0]

    def start(self) -> Density:
        """The density of the first link."""
        return self.first.density(self.heads[0], self.features(self.first), self.blank())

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


@functools.partial(devices.jit, static=(2,))
def _log_prob(chain: Chain, theta: jax.Array, skipped: tuple[int, ...]) -> jax.Array:
    chart, start = chain.chart, chain.start()
    features = chain.features(chain.later or chain.first)

    def row(s: jax.Array) -> jax.Array:
        total = _log_factor(start, s[0], chart.step[0])
        if chain.later is None:
            return total
        later, known = chain.later, chain.blank().at[chain.slots].set(s)

        def link(rest: tuple[jax.Array, ...]) -> jax.Array:
            return _log_factor(later.density(rest[0], features, known), *rest[1:])

        terms = jax.lax.map(link, (chain.heads[1:], s[1:], chart.step[1:]))
        return total + jnp.delete(terms, np.array(skipped, int) - 1).sum()

    return _in_theta(chain, chart, row, theta, skipped)


def log_prob(chain: Chain, theta: jax.Array, skipped: tuple[int, ...] = ()) -> jax.Array:
    """The log density (n,) in θ (n, k): a mass for integers, and −∞ outside the intervals.

    The `skipped` links follow from the earlier ones, and have no density.
    """
    return _log_prob(chain, theta, skipped)


@functools.partial(devices.jit, static=(2,))
def log_prob_of_part(chain: Chain, theta: jax.Array, links: tuple[int, ...]) -> jax.Array:
    """`log_prob` of the ascending `links` alone, at θ (n, len(links)).

    Each path draws the other links in turn, from fixed quasi-random numbers, and multiplies the
    densities of these. The mean over paths is smooth and normalised, however few they are.
    """
    from scipy.stats import qmc

    later, count = chain.later, len(chain.heads)
    assert later is not None
    start, features, steps = chain.start(), chain.features(later), jnp.asarray(chain.chart.step)
    is_given = jnp.asarray(np.isin(range(count), links))
    paths = (qmc.Sobol(2 * count, scramble=False).random(_PATHS) + 0.5 / _PATHS).reshape(
        -1, count, 2
    )

    def path(given: jax.Array, u: jax.Array) -> jax.Array:
        def link(density: Density, i: Any, known: jax.Array) -> tuple[jax.Array, jax.Array]:
            drawn = jax.lax.stop_gradient(_settle(chain, i, density.sample(u[i])))
            s = jnp.where(is_given[i], given[i], drawn)
            term = _log_factor(density, s, steps[i])
            # The term of a drawn link is zero, and has the gradient of its density.
            term -= jnp.where(is_given[i], 0, jax.lax.stop_gradient(term))
            return known.at[chain.slots[i]].set(s), term

        def following(known: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
            return link(later.density(chain.heads[i], features, known), i, known)

        known, first = link(start, 0, chain.blank())
        return first + jax.lax.scan(following, known, jnp.arange(1, count))[1].sum()

    def row(s: jax.Array) -> jax.Array:
        given = jnp.zeros(count, s.dtype).at[np.array(links)].set(s)
        terms = jax.lax.map(functools.partial(path, given), jnp.asarray(paths, float))
        return jax.nn.logsumexp(terms) - np.log(_PATHS)

    return _in_theta(chain, chain.chart.take(np.array(links)), row, theta)


def _in_theta(
    chain: Chain,
    chart: Chart,
    row: Callable[[Any], Any],
    theta: jax.Array,
    skipped: tuple[int, ...] = (),
) -> jax.Array:
    """A log density of one `row` of the coordinates of `chart`, as one of θ (n, k)."""
    inside = chart.inside(theta)
    safe = _harmless(chart, theta)
    log_jacobian = jnp.delete(chart.log_jacobian(safe), np.array(skipped, int), axis=1)
    total = chain.over_rows(row, chart.encode(safe)) + log_jacobian.sum(axis=1)
    return jnp.where(inside.all(axis=1), total, -jnp.inf)


def _harmless(chart: Chart, theta: jax.Array) -> jax.Array:
    """θ, or for one outside the intervals a value that puts no NaN in the gradient."""
    return jnp.where(chart.inside(theta), theta, chart.decode(jnp.zeros(theta.shape[1])))


def _log_factor(density: Density, s: jax.Array, step: jax.Array) -> jax.Array:
    return jax.lax.cond(
        step > 0, lambda: density.log_cell(s, step) + jnp.log(step), lambda: density.log_prob(s)
    )


@functools.partial(devices.jit, static=(2,))
def log_prior(chain: Chain, theta: jax.Array, links: tuple[int, ...]) -> jax.Array:
    """The log of the prior of `links`, cut to the intervals. It is finite outside them."""
    chart = chain.chart.take(np.array(links))
    return chart.log_prior(_harmless(chart, theta)).sum(axis=1)


@functools.partial(devices.jit, static=(2,))
def sample(chain: Chain, key: jax.Array, n: int) -> jax.Array:
    """Independent draws of θ, (n, k)."""
    links, start = len(chain.heads), chain.start()
    u = jax.random.uniform(key, (n, links, 2))
    s = jax.vmap(start.sample)(u[:, 0])[:, None]
    if links == 2 and n > _TABLE_FROM:
        s = _pair_from_table(chain, start, s, u[:, 1])
    elif links > 1:
        s = _link_by_link(chain, s, u[:, 1:])
    return chain.chart.decode(s)


def _settle(chain: Chain, link: Any, s: jax.Array) -> jax.Array:
    """Move an integer to the centre of its cell, where the heads conditioned on it expect it."""
    low, step = chain.chart.low[link], chain.chart.step[link]
    cell = jnp.floor((s - low) / jnp.where(step > 0, step, 1))
    return jnp.where(
        step > 0, jnp.minimum(low + (cell + 0.5) * step, chain.chart.high[link] - step / 2), s
    )


def _link_by_link(chain: Chain, first: jax.Array, u: jax.Array) -> jax.Array:
    later = chain.later
    assert later is not None
    features = chain.features(later)

    def row(numbers: jax.Array) -> jax.Array:
        def link(i: jax.Array, known: jax.Array) -> jax.Array:
            s = later.density(chain.heads[i], features, known).sample(uniform[i - 1])
            return known.at[chain.slots[i]].set(_settle(chain, i, s))

        uniform = numbers[1:].reshape(-1, 2)
        known = chain.blank().at[chain.slots[0]].set(_settle(chain, 0, numbers[0]))
        return jax.lax.fori_loop(1, len(chain.heads), link, known)[chain.slots]

    return chain.over_rows(row, jnp.concatenate([first, u.reshape(len(u), -1)], axis=1))


def _pair_from_table(chain: Chain, start: Density, first: jax.Array, u: jax.Array) -> jax.Array:
    """Draw the second parameter at the nearest of anchors 0.005σ apart: no network per draw."""
    later = chain.later
    assert later is not None
    features = chain.features(later)

    def second(anchor: jax.Array) -> Density:
        return later.density(
            chain.heads[1], features, chain.blank().at[chain.slots[0]].set(anchor[0])
        )

    anchors = _settle(chain, 0, _quantiles(start, _ANCHORS))
    table = chain.over_rows(second, anchors[:, None])
    nearest = jnp.searchsorted((anchors[1:] + anchors[:-1]) / 2, _settle(chain, 0, first[:, 0]))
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


@devices.jit
def moments(chain: Chain) -> tuple[jax.Array, jax.Array]:
    """The mean and the standard deviation in θ of the first link."""
    start = chain.start()
    s = jax.lax.stop_gradient(nodes(start))
    mass = jnp.diff(jax.vmap(start.cdf)(s))
    theta = chain.chart.decode((s[1:] + s[:-1])[:, None] / 2)[:, 0]
    # About a middle value and in units of the range, so that 1e30 and 1e-21 survive squaring.
    middle = theta[jnp.argmax(mass)]
    distance = jnp.where(mass > 1e-12, theta - middle, 0)
    unit = jnp.maximum(jnp.abs(distance).max(), jnp.finfo(theta.dtype).tiny)
    shift = (mass * (distance / unit)).sum()
    return middle + unit * shift, unit * jnp.sqrt((mass * (distance / unit - shift) ** 2).sum())


@devices.jit
def quantiles(chain: Chain, levels: jax.Array) -> jax.Array:
    """The quantiles in θ of the first link, at `levels` (n,)."""
    s = jax.vmap(quantile, (None, 0))(chain.start(), levels)
    return chain.chart.decode(s[:, None])[:, 0]
