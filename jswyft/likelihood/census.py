"""Statistics of a catalogue: sums over its rows, which depend on no order and no padding.

The score of a Poisson process with the intensity λ is Σᵢ ∇ log λ(xᵢ), less a constant. If runs
have normal parameters u near a point, the mean of u given one row x is about Cov(u) ∇ log λ(x). So
a regression of u on single rows learns that sum's term. Counts in cells, moments and pair counts
stand beside it. Saved posteriors evaluate these functions, so other statistics need another class.
"""

import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from jswyft import devices
from jswyft.training import full_precision

_FEW_COLUMNS = 4  # with more, each has fewer knots, and only neighbours are paired
_FEWEST_ROWS = 256  # that set the knots. Runs add theirs to a shorter observation.
_COARSE = 4  # cells along each axis of a pair
_CROWDING = (4, 16, 64, 256, 1024, 4096)  # cells in which pairs of rows are counted
_WIDTHS, _SCORES = (32, 16), 12  # of the regression's hidden layers, and its outputs that are kept
_TRAINED_ROWS, _BATCH, _EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 2**19, 1024, 6, 200, 3000
_RATE = 1e-2


class Census(struct.PyTreeNode):
    """A map from rows (length, columns), of which some are present, to groups of statistics.

    Attributes:
        location, scale: (columns,) a value x is read as asinh((x − location) / scale).
        knots, ranks: (columns, levels) quantiles of that, and the share of the rows below each.
        layers: the weights and biases of the regression. They are zero until it has learned.
    """

    location: Any
    scale: Any
    knots: Any
    ranks: Any
    layers: Any

    @classmethod
    def of(cls, rows: np.ndarray) -> Self:
        """With the quantiles of some `rows` (n, columns). Where values are tied, knots repeat."""
        width = rows.shape[1]
        rows = np.sort(rows if len(rows) > 1 else np.outer([-1, 1], np.ones(width)), axis=0)
        low, location, high = np.quantile(rows, [0.16, 0.5, 0.84], axis=0)
        scale = np.where(high > low, (high - low) / 2, np.ptp(rows, axis=0))
        scale = np.where(scale > 0, scale, 1)
        values = np.arcsinh((rows - location) / scale).T
        levels = np.linspace(0, 1, 33 if width <= _FEW_COLUMNS else 13).clip(0.004, 0.996)
        knots = np.quantile(values, levels, axis=1, method="nearest").T
        ranks = np.array([levels @ _tied(own) for own in knots])
        sizes = (width * (len(levels) + 2), *_WIDTHS, _SCORES)
        layers = [(np.zeros(shape), np.zeros(shape[1])) for shape in itertools.pairwise(sizes)]
        return _single(cls(location, scale, knots, ranks, layers))  # type: ignore[no-any-return]

    @property
    def width(self) -> int:
        return len(self.location)

    def __call__(self, rows: jax.Array, present: jax.Array) -> list[jax.Array]:
        """The groups, for `present` (length,) of zeros and ones."""
        values, ranks, inputs = self._read(jnp.where(present[:, None] > 0, rows, self.location))
        hidden, scores = _apply(self.layers, inputs)
        groups = [_root(present.sum()), present @ scores, present @ hidden]
        groups += _moments(values, ranks, present, self._pairs)
        coarse, fine = _hats(ranks, _COARSE), _hats(ranks, self.knots.shape[1] - 1)
        for column in range(self.width):
            groups += [_root(present @ hats[:, column]) for hats in (coarse, fine)]
            groups.append(_crowding(ranks[:, [column]], present))
        for a, b in self._pairs:
            groups.append(_root((coarse[:, a].T * present) @ coarse[:, b]))
            groups.append(_crowding(ranks[:, [a, b]], present))
        return groups

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        if self.width <= _FEW_COLUMNS:
            return list(itertools.combinations(range(self.width), 2))
        return list(itertools.pairwise(range(self.width)))

    def _read(self, rows: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each row's values and ranks (length, columns), and the regression's inputs.

        Those are a ramp between each two knots, so sharp features are learned as soon as broad.
        """
        values = jnp.arcsinh(((rows - self.location) / self.scale).clip(-1e30, 1e30))
        gaps = jnp.diff(self.knots)
        ramps = (values[..., None] - self.knots[:, :-1]) / jnp.where(gaps > 0, gaps, jnp.inf)
        ramps = ramps.clip(0, 1)
        ranks = self.ranks[:, 0] + (ramps * jnp.diff(self.ranks)).sum(axis=2)
        below, above = (self.knots[:, 0] - values).clip(0), (values - self.knots[:, -1]).clip(0)
        inputs = [ramps.reshape(len(rows), -1) - 0.5, values, below, above]
        return values, ranks, jnp.concatenate(inputs, axis=1)

    @classmethod
    def learned(cls, observed: np.ndarray, rows: np.ndarray, u: np.ndarray) -> Self:
        """For the `observed` rows, from `rows` of runs, each with its run's whitened parameters."""
        rng = np.random.default_rng(0)
        order = rng.permutation(len(rows))[:_TRAINED_ROWS]
        added = rows[order[: max(0, _FEWEST_ROWS - len(observed))]]
        census = cls.of(np.concatenate([observed, added]))
        if len(rows) < _FEWEST_ROWS:
            return census
        sizes = (len(census.layers[0][0]), *_WIDTHS, u.shape[1])
        layers = [
            (rng.normal(0, gain / np.sqrt(shape[0]), shape), np.zeros(shape[1]))
            for gain, shape in zip((1, 1, 0), itertools.pairwise(sizes), strict=True)
        ]
        steps = np.clip(_EPOCHS * len(order) // _BATCH, _FEWEST_STEPS, _MOST_STEPS).astype(np.int32)
        order = np.resize(order, _TRAINED_ROWS)  # one shape, compiled once
        arguments = _single((census.replace(layers=layers), rows[order], (u - u.mean(0))[order]))
        *body, (last, _) = jax.device_get(_regress(*jax.device_put((*arguments, steps))))
        axes, strengths, _ = np.linalg.svd(last, full_matrices=False)
        kept = np.pad(axes * strengths, [(0, 0), (0, _SCORES)])[:, :_SCORES]
        if u.shape[1] <= _SCORES:
            kept = np.pad(last, [(0, 0), (0, _SCORES - u.shape[1])])
        return census.replace(layers=_single([*body, (kept, np.zeros(_SCORES))]))


def _single(tree: Any) -> Any:
    return jax.tree.map(lambda a: np.asarray(a, np.float32), tree)


def _tied(knots: np.ndarray) -> np.ndarray:
    """The matrix that averages over equal knots."""
    same = knots[:, None] == knots
    return same / same.sum(axis=0)


def _apply(layers: Any, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The last hidden layer, and the outputs."""
    for weight, bias in layers[:-1]:
        x = jax.nn.silu(x @ weight + bias)
    return x, x @ layers[-1][0] + layers[-1][1]


@devices.jit
def _regress(census: Census, rows: jax.Array, u: jax.Array, steps: jax.Array) -> Any:
    """The layers after least squares of `u` on shuffled `rows`."""
    optimizer = optax.adam(lambda step: _RATE * jnp.float32(1 - step / steps.astype(jnp.float32)))

    def loss(layers: Any, start: jax.Array) -> jax.Array:
        x, y = (jax.lax.dynamic_slice_in_dim(a, start, _BATCH) for a in (rows, u))
        return ((_apply(layers, census._read(x)[2])[1] - y) ** 2).mean()

    def step(number: jax.Array, state: Any) -> Any:
        layers, moments = state
        updates, moments = optimizer.update(
            jax.grad(loss)(layers, number * _BATCH % len(rows)), moments
        )
        return optax.apply_updates(layers, updates), moments

    with full_precision():
        return jax.lax.fori_loop(0, steps, step, (census.layers, optimizer.init(census.layers)))[0]


def _root(counts: jax.Array) -> jax.Array:
    """Anscombe's root, which steadies a count's variance."""
    return jnp.sqrt(counts + 3 / 8)


def _hats(ranks: jax.Array, cells: int) -> jax.Array:
    """(length, columns, cells + 1) each rank, shared between the two nearest of even nodes."""
    return (1 - abs(cells * ranks[..., None] - np.arange(cells + 1, dtype=np.float32))).clip(0)


def _moments(
    values: jax.Array, ranks: jax.Array, present: jax.Array, pairs: list[tuple[int, int]]
) -> list[jax.Array]:
    """Means, log variances, correlations of ranks, and extremes. With no row, each is constant."""
    share = present / jnp.maximum(present.sum(), 1)
    mean, centred = share @ values, ranks - share @ ranks
    inside: dict[str, Any] = {"axis": 0, "where": present[:, None] > 0}
    ends = values.min(**inside, initial=jnp.inf), values.max(**inside, initial=-jnp.inf)
    groups = [mean, jnp.log(share @ (values - mean) ** 2 + 1e-4)]
    groups += [jnp.where(present.any(), end, 0) for end in ends]
    covariances = [share @ (centred[:, a] * centred[:, b]) for a, b in pairs]
    return [*groups, jnp.stack(covariances)] if pairs else groups


def _crowding(ranks: jax.Array, present: jax.Array) -> jax.Array:
    """At several scales, the pairs of rows in one cell, over those of evenly spread rows."""
    count, axes, found = present.sum(), ranks.shape[1], []
    for cells in _CROWDING:
        side = round(cells ** (1 / axes))
        places = (side * ranks).astype(jnp.int32).clip(0, side - 1)
        cell = (places * side ** np.arange(axes, dtype=np.int32)).sum(axis=1)
        counts = jax.ops.segment_sum(present, cell, cells)
        found.append(jnp.log((counts @ (counts - 1) + 2) / (count * (count - 1) / cells + 2)))
    return jnp.stack(found)
