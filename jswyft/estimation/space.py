"""Between an analysis and `likelihood`, which knows only normal scores and flat arrays."""

import dataclasses
import functools
import math

import jax
import numpy as np

from jswyft.estimation.problem import noise_arguments
from jswyft.likelihood.charts import Chart
from jswyft.likelihood.summary import flatten
from jswyft.outputs import PyTree, Structure
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores
from jswyft.ratio.table import Batch, Noise, draw_seeds, for_device, observe


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The parameters as normal scores z (n, width), and outputs as matrices (n, elements).

    Attributes:
        region: the user's prior, with any cuts of their own.
        output: the structure of the model's output.
        observation: flattened.
    """

    region: Region
    output: Structure
    noise: Noise | None
    observation: np.ndarray

    @functools.cached_property
    def scores(self) -> NormalScores:
        return NormalScores(self.region.prior)

    @functools.cached_property
    def _is_whole(self) -> bool:
        return self.region == Region(self.region.prior) and not self.region.prior.support

    @functools.cached_property
    def leaves(self) -> np.ndarray:
        """(elements,) the array of the output that each number belongs to."""
        sizes = _sizes(self.output)
        return np.repeat(np.arange(len(sizes)), sizes)

    @functools.cached_property
    def data(self) -> Structure:
        """The structure of an output with its noise, without labels or masks."""
        y, z = np.ones((1, len(self.leaves))), np.zeros((1, self.scores.width))
        return Structure.of(self._noisy(np.zeros((1, 2), np.uint32), y, z).output, batched=True)

    def allows(self, z: np.ndarray) -> np.ndarray:
        """Whether each point lies in the region."""
        if self._is_whole:
            return np.ones(len(z), bool)
        return self.region.covers(self.scores.theta(z))

    def entangled(self, z: np.ndarray) -> np.ndarray:
        """The columns whose range depends on the others, as points `z` of the region show."""
        if self.region.prior.is_product:
            return np.zeros(0, int)
        columns, shifts = np.arange(z.shape[1]), range(1, 17)
        others = np.concatenate([np.roll(z, shift, axis=0) for shift in shifts])
        mixed = (np.where(columns == c, others, np.tile(z, (len(shifts), 1))) for c in columns)
        return np.flatnonzero([not self.allows(points).all() for points in mixed])

    def transformed(self, z: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(3, n, k): some columns as scores, as θ, and as log θ where θ is positive."""
        own = np.take(self.region.columns.free, columns)
        theta, positive = self.scores.theta(z)[:, own], self.region.prior.factors.low[own] >= 0
        logs = np.where(positive, np.log(np.maximum(theta, 1e-300)), theta)
        return np.stack([z[:, columns], theta, logs])

    def draw_scores(self, rng: np.random.Generator, region: Region, n: int) -> np.ndarray:
        """Those of n draws of the prior in `region`. An integer's spread over its cell."""
        theta = region.draw_matrix(rng, n)
        within = rng.random(theta.shape) if any(region.columns.discrete) else None
        return self.scores.of(theta, within)

    def along_scores(self, nodes: np.ndarray) -> np.ndarray:
        """(nodes, width) each free θ at these values of its own score, with the others at zero."""
        free, units = self.region.columns.free, np.eye(self.scores.width)
        if not self.region.prior.joint:
            return self.scores.theta(np.outer(nodes, units.sum(axis=0)))[:, free]
        along = (self.scores.theta(np.outer(nodes, unit)) for unit in units)
        return np.column_stack([theta[:, own] for theta, own in zip(along, free, strict=True)])

    @functools.cached_property
    def charts(self) -> tuple[Chart, Chart]:
        """θ, and log θ where θ is positive."""
        nodes = np.linspace(-6, 6, 4097)
        theta = self.along_scores(nodes)
        logs = np.where(theta.min(axis=0) > 0, np.log(np.maximum(theta, 1e-300)), theta)
        return Chart.of(nodes, theta), Chart.of(nodes, logs)

    def observe(self, seeds: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The user's noise on each row, with the key of its `seeds`. NaN where that fails."""
        noisy = self._noisy(seeds, y, z)
        x = flatten(noisy.output)
        x[noisy.weight == 0] = np.nan
        return x

    def _noisy(self, seeds: np.ndarray, y: np.ndarray, z: np.ndarray) -> Batch:
        theta = jax.tree.map(for_device, noise_arguments(self.region.columns, self.scores.theta(z)))
        batch = Batch(None, unflatten(self.output, y), np.ones(len(y), np.float32), None, theta)
        return observe(self.noise, seeds, batch)

    def redraw(self, rng: np.random.Generator, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """`observe`, with fresh keys."""
        return self.observe(draw_seeds(rng, len(y)), y, z)

    def read_by_noise(self, rng: np.random.Generator, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The columns whose change alters the noise of some of these rows."""
        rows = rng.integers(len(y), size=64)
        seeds, y, z, others = draw_seeds(rng, 64), y[rows], z[rows], rng.standard_normal((64, 1))
        before, columns = self.observe(seeds, y, z), np.arange(z.shape[1])
        after = (self.observe(seeds, y, np.where(columns == c, others, z)) for c in columns)
        return np.flatnonzero([not np.array_equal(x, before, equal_nan=True) for x in after])


def unflatten(structure: Structure, y: np.ndarray) -> PyTree:
    """The inverse of `flatten`, in the dtypes of `structure`."""
    sizes, ragged = _sizes(structure), np.array(structure.ragged)
    fixed, rows = np.split(y, [sizes[~ragged].sum()], axis=1)
    rows = rows.reshape(len(y), -1, sizes[ragged].sum()) if ragged.any() else rows
    parts = [
        iter(np.split(numbers, np.cumsum(own), axis=-1))
        for numbers, own in ((fixed, sizes[~ragged]), (rows, sizes[ragged]))
    ]
    leaves, shapes = [], structure.shapes_for(rows.shape[1])
    for shape, name, is_ragged in zip(shapes, structure.dtypes, structure.ragged, strict=True):
        leaf, dtype = next(parts[is_ragged]), np.dtype(name)
        if dtype.kind == "c":
            real, imaginary = np.split(leaf, 2, axis=-1)
            leaf = real + 1j * imaginary
        leaf = np.round(leaf) if dtype.kind in "biu" else leaf
        leaves.append(for_device(leaf.astype(dtype, copy=False).reshape(len(y), *shape)))
    return structure.unflatten(leaves)


def _sizes(structure: Structure) -> np.ndarray:
    """The real numbers in each leaf, or in one row of a catalogue's."""
    pairs = zip(structure.shapes, structure.dtypes, strict=True)
    return np.array(
        [math.prod(shape) * (1 + dtype.startswith("complex")) for shape, dtype in pairs]
    )
