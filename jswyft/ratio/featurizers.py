"""Featurizers: flax modules from a batch of scaled outputs to features of shape (batch, n)."""

import itertools
import math
from collections.abc import Callable
from typing import ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from jswyft.outputs import Catalog, PyTree
from jswyft.outputs.catalog import is_catalog, nodes

__all__ = ["Auto", "Compress", "Convolve", "Enrich", "Flatten", "Trials"]

SHORT = 32  # a leaf of at most this many numbers is not compressed
_LONG = 512  # a leaf of more numbers is seen through its compression alone
_SMALLEST_SIDE = 8  # of an image


class Flatten(nn.Module):
    """Every number of the output, as it is.

    Example:
        >>> js.featurizers.Flatten().apply({}, {"a": jnp.ones((5, 2, 3)), "b": jnp.ones(5)}).shape
        (5, 7)
    """

    def __call__(self, x: PyTree) -> jax.Array:
        leaves = [leaf.reshape(len(leaf), math.prod(leaf.shape[1:])) for leaf in jax.tree.leaves(x)]
        return jnp.concatenate(leaves, axis=1)


class Compress(nn.Module):
    """A learned linear compression for long vectors, such as spectra and time series.

    It starts from the principal axes of the batch that initialises it, so that a few thousand
    rows suffice. The power and the roughness of the rest, in a few bands, are appended: they
    carry what a parameter of the noise does, which no linear map can see.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (64, 1000))
        >>> js.featurizers.Compress(8, bands=2).init_with_output(jax.random.key(1), x)[0].shape
        (64, 12)
    """

    features: int = 24
    bands: int = 4

    @nn.compact
    def __call__(self, x: PyTree) -> jax.Array:
        x = Flatten()(x)
        axes = self.variable("start", "axes", self._principal_axes, x).value
        change = self.param("change", nn.initializers.zeros, axes.shape, x.dtype)
        # Adam moves every weight alike, so that a long vector's many would soon swamp the start.
        # They are kept small, and off the principal axes, whose signal would drown a weak feature.
        change = (change - axes @ (axes.T @ change)) * 0.1 / math.sqrt(x.shape[1])
        linear = x @ (axes + change)
        moments = self._moments(x - jax.lax.stop_gradient(linear) @ axes.T)
        # Kept to what the parameters can cause, or an observation without noise would lie far out.
        low, high = self.variable("start", "limits", _limits, moments).value
        return jnp.column_stack([linear, jnp.clip(moments, low, high)])

    def _moments(self, rest: jax.Array) -> jax.Array:
        bands = jnp.array_split(rest, min(self.bands, max(1, rest.shape[1] // 2)), axis=1)
        power = [jnp.mean(band**2, axis=1) for band in bands]
        rough = [jnp.sum(jnp.diff(band) ** 2, axis=1) / band.shape[1] for band in bands]
        return jnp.log(1e-3 + jnp.column_stack(power + rough))

    def _principal_axes(self, x: jax.Array) -> jax.Array:
        """By subspace iteration, at a cost linear in the rows and in their length."""
        x = x - x.mean(axis=0)
        shape = (x.shape[1], min(self.features, x.shape[1]))
        start = jax.random.normal(self.make_rng("params"), shape, x.dtype)
        basis = jax.lax.fori_loop(0, 6, lambda _, q: jnp.linalg.qr(((x @ q).T @ x).T)[0], start)
        scores = x @ basis
        return basis @ jnp.linalg.eigh(scores.T @ scores)[1][:, ::-1]


def _limits(moments: jax.Array) -> jax.Array:
    low, high = moments.min(axis=0), moments.max(axis=0)
    return jnp.stack([low - (high - low) / 8, high + (high - low) / 8])


class Convolve(nn.Module):
    """Strided convolutions for images of shape (height, width) or (height, width, channels).

    Example:
        >>> images = jnp.ones((5, 32, 32))
        >>> js.featurizers.Convolve(8).init_with_output(jax.random.key(0), images)[0].shape
        (5, 8)
    """

    features: int = 16
    channels: int = 16

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(*x.shape[:3], -1)
        stride = 4
        while max(x.shape[1:3]) > 4:
            x = nn.silu(nn.Dense(self.channels)(_patches(x, stride)))
            stride = 2
        whole = jnp.concatenate([x.reshape(len(x), -1), x.mean(axis=(1, 2))], axis=1)
        return nn.Dense(self.features)(whole)


def _patches(x: jax.Array, side: int) -> jax.Array:
    """Tiles as channels. A dense layer on them is a strided convolution, and far faster on CPUs."""
    x = jnp.pad(x, [(0, 0), (0, -x.shape[1] % side), (0, -x.shape[2] % side), (0, 0)])
    n, rows, columns = len(x), x.shape[1] // side, x.shape[2] // side
    return x.reshape(n, rows, side, columns, -1).swapaxes(2, 3).reshape(n, rows, columns, -1)


class Trials(nn.Module):
    """For independent trials along the first axis of every leaf; their order does not matter.

    Of a `js.Catalog` it reads the rows that are present, and their number.

    Example:
        >>> trials = jnp.ones((5, 100, 2))
        >>> js.featurizers.Trials(8).init_with_output(jax.random.key(0), trials)[0].shape
        (5, 12)
    """

    features: int = 16
    width: int = 32
    exchangeable: ClassVar[bool] = True  # asks for one scaling for all trials

    @nn.compact
    def __call__(self, x: PyTree) -> jax.Array:
        if any(map(is_catalog, parts := nodes(x))):
            return Flatten()([self._of_catalog(p) if is_catalog(p) else p for p in parts])
        x = _side_by_side(x)
        learned = self._learned(x, lambda hidden: hidden.mean(axis=1))
        return jnp.column_stack([x.mean(axis=1), jnp.log(1e-6 + x.var(axis=1)), learned])

    def _of_catalog(self, catalog: Catalog) -> jax.Array:
        x, present = _side_by_side(catalog.rows), catalog.present[..., None]
        count = present.sum(axis=1)

        def mean(values: jax.Array) -> jax.Array:
            return (present * values).sum(axis=1) / jnp.maximum(count, 1)

        spread = jnp.sqrt(1e-6 + mean((x - mean(x)[:, None]) ** 2))
        return jnp.column_stack([jnp.sqrt(count), mean(x), spread, self._learned(x, mean)])

    def _learned(self, x: jax.Array, pool: Callable[[jax.Array], jax.Array]) -> jax.Array:
        hidden = nn.silu(nn.Dense(self.width)(nn.silu(nn.Dense(self.width)(x))))
        return nn.Dense(self.features)(pool(hidden))


def _side_by_side(x: PyTree) -> jax.Array:
    return jnp.concatenate([a.reshape(*a.shape[:2], -1) for a in jax.tree.leaves(x)], axis=2)


class Enrich(nn.Module):
    """A short output as it is, and features of it that all heads learn together, with dropout.

    Example:
        >>> module, x = js.featurizers.Enrich(8), jnp.ones((5, 3))
        >>> module.init_with_output(jax.random.key(0), x)[0].shape
        (5, 11)
    """

    features: int = 24
    width: int = 128

    @nn.compact
    def __call__(self, x: PyTree, train: bool = False) -> jax.Array:
        x, drop = Flatten()(x), nn.Dropout(0.25, deterministic=not train)
        hidden = nn.relu(nn.Dense(self.width)(x))
        for _ in range(2):
            hidden += nn.relu(nn.Dense(self.width)(drop(hidden)))
        return jnp.column_stack([x, nn.Dense(self.features)(drop(hidden))])


class Auto(nn.Module):
    """The default: chosen per leaf, from its shape.

    Up to 512 numbers pass as they are. More than 32 also go through `Compress`, and images with
    sides of at least 8 through `Convolve` too. A catalogue goes through `Trials`.

    Example:
        >>> js.featurizers.Auto().apply({}, jnp.ones((5, 3))).shape
        (5, 3)
    """

    @nn.compact
    def __call__(self, x: PyTree) -> jax.Array:
        parts, compressed, convolved = [], itertools.count(), itertools.count()
        for place, leaf in enumerate(nodes(x)):
            if is_catalog(leaf):
                parts.append(Trials(name=f"Trials_{place}")(leaf))
                continue
            size = math.prod(leaf.shape[1:])
            if size <= _LONG:
                parts.append(leaf)
            if size > SHORT:  # the names are tags of saved weights
                parts.append(Compress(name=f"Compress_{next(compressed)}")(leaf))
            if leaf.ndim in (3, 4) and min(leaf.shape[1:3]) >= _SMALLEST_SIDE:
                parts.append(Convolve(name=f"Convolve_{next(convolved)}")(leaf))
        return Flatten()(parts)
