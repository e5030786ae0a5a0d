"""The cache's intensity, and the points of a unit-rate Poisson process on (θ, h) under it.

Intensities and heights are densities in θ, which can be of any size, so all are kept as logs.
"""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from jswyft.cache.proposal import Proposal
from jswyft.keys import host_rng
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores
from jswyft.priors.support import Limits

_BLOCK = 1 << 16  # values handled at a time, so that temporaries stay in the processor's cache


@dataclasses.dataclass(frozen=True, eq=False)
class Layer:
    """One term of the intensity: `expected` times the prior cut to `region` and normalised.

    Attributes:
        label: what asked for the layer.
        table: the digest of an imported table, which adds to the layers before it.
            None for a drawn layer, which combines with them by the maximum.
        proposal: a density that takes the place of the normalised prior. The layer is then
            `expected` times that density, within `region`.
        note: JSON values from whoever asked for the layer. They have no part in the intensity.
    """

    region: Region
    expected: float
    label: str = ""
    table: str | None = None
    proposal: Proposal | None = None
    note: Mapping[str, Any] | None = None

    @property
    def log_scale(self) -> float:
        """log c, where on its region the layer is c times the density of prior or proposal."""
        return math.log(self.expected) - self._log_norm

    @property
    def _log_norm(self) -> float:
        """A proposal is not renormalised to the support, as the prior is."""
        return -self.region.prior.support.log_share if self.proposal else self.region.log_mass

    def storable(self) -> "Layer":
        """Without a simulator's `allowed`: a layer of the same intensity wherever that holds."""
        if (allowed := self.region.prior.support.allowed) is None:
            return self
        region = self.region.allowing(None)
        growth = math.exp(region.log_mass - self.region.log_mass - allowed.log_share)
        expected = self.expected if self.proposal else self.expected * growth
        return dataclasses.replace(self, region=region, expected=expected)

    @functools.cached_property
    def scores(self) -> NormalScores:
        """The coordinates of the proposal."""
        return NormalScores(self.region.prior)

    def log_density(self, theta: np.ndarray) -> np.ndarray:
        """log p̃, the intensity over `expected`, at rows of `theta` that lie in the region."""
        value = log_prior(self.region, theta) - self._log_norm
        return value + self.proposal.log_ratio(self.scores.of(theta)) if self.proposal else value

    @functools.cached_property
    def _bounds(self) -> list[tuple[int, float, float]]:
        """(column, low, high) of a box around the region, for the columns that are cut."""
        cut, whole = self.region.intervals, Region(self.region.prior).intervals
        named = enumerate(self.region.columns.names)
        return [(i, cut[n][0][0], cut[n][-1][1]) for i, n in named if cut[n] != whole[n]]

    def inside(self, theta: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Those of the indices `among` whose row of `theta` lies in the region."""
        for column, low, high in self._bounds:  # most points fail this cheap test early
            values = theta[:, column][among]
            among = among[(values >= low) & (values <= high)]
        parts = [part[self.region.covers(theta[part])] for part in _blocks(among, theta.shape[1])]
        return np.concatenate([among[:0], *parts])


@dataclasses.dataclass(frozen=True, eq=False)
class MarkedPoints:
    """Marked points: `theta` (n, d), `log_height` (n,), and `id` (n,), each one's PRNG key."""

    FIELDS: ClassVar[tuple[str, ...]] = ("theta", "log_height", "id")

    theta: np.ndarray
    log_height: np.ndarray
    id: np.ndarray

    def __len__(self) -> int:
        return len(self.id)

    def take(self, index: np.ndarray) -> "MarkedPoints":
        """A copy of some of the points."""
        return MarkedPoints(self.theta[index], self.log_height[index], self.id[index])

    @property
    def keys(self) -> np.ndarray:
        """The ids as key data, (n, 2) uint32, high word first."""
        return np.stack([self.id >> 32, self.id & 0xFFFFFFFF], axis=1).astype(np.uint32)


def _blocks(index: np.ndarray, width: int) -> Iterator[np.ndarray]:
    size = max(256, _BLOCK // width)
    return (index[start : start + size] for start in range(0, len(index), size))


def log_prior(region: Region, theta: np.ndarray) -> np.ndarray:
    """The log density of the region's whole prior at the rows of `theta`."""
    parts = [region.prior.log_prob(part) for part in _blocks(theta, theta.shape[1])]
    return np.concatenate([np.zeros(0), *parts])


def _with_densities(
    layers: Sequence[Layer], theta: np.ndarray
) -> Iterator[tuple[Layer, np.ndarray]]:
    """Each layer with its log intensity at `theta`, as if its region were the whole prior."""
    densities: dict[tuple[str, Limits], np.ndarray] = {}
    scores: dict[str, np.ndarray] = {}
    for layer in layers:
        digest, support = layer.region.prior.digest, layer.region.prior.support
        if (digest, support) not in densities:
            densities[digest, support] = log_prior(layer.region, theta)
        value = layer.log_scale + densities[digest, support]
        if layer.proposal:
            if digest not in scores:
                scores[digest] = layer.scores.of(theta)
            possible = np.flatnonzero(value > -np.inf)
            value[possible] += layer.proposal.log_ratio(scores[digest][possible])
        yield layer, value


def log_intensity(
    layers: Sequence[Layer], theta: np.ndarray, height: np.ndarray | None = None
) -> np.ndarray:
    """log λ at the rows of `theta`; given log heights, only as exact as comparing them needs."""
    total = np.full(len(theta), -np.inf)
    last_table = max((i for i, layer in enumerate(layers) if layer.table), default=-1)
    for i, (layer, value) in enumerate(_with_densities(layers, theta)):
        if layer.table:
            total = np.logaddexp(total, value)
            continue
        matters = value > total
        if height is not None and i > last_table:
            matters &= (total <= height) & (height < value)
        raised = layer.inside(theta, np.flatnonzero(matters))
        total[raised] = value[raised]
    return total


def is_covered(layers: Sequence[Layer], request: Layer) -> bool:
    """Whether layers of the request's own prior are known to lie above it everywhere."""
    floor = -math.inf
    for layer in layers:
        if _shape(layer) == _shape(request) and _encloses(layer.region, request.region):
            floor = (np.logaddexp if layer.table else max)(floor, layer.log_scale)
    return bool(floor >= request.log_scale)


def _shape(layer: Layer) -> list[str]:
    return [layer.proposal.digest] if layer.proposal else []


def _encloses(outer: Region, inner: Region) -> bool:
    if outer.prior.digest != inner.prior.digest:
        return False
    if not set(outer.ellipsoids) <= set(inner.ellipsoids):
        return False
    wide = outer.intervals
    return all(
        any(low <= a and b <= high for low, high in wide[name])
        for name, intervals in inner.intervals.items()
        for a, b in intervals
    )


def seeded(key: jax.Array, *parts: str) -> np.random.Generator:
    """A generator for `key` folded with a digest of `parts`."""
    digest = hashlib.sha256("\n".join(parts).encode()).digest()
    return host_rng(key, *np.frombuffer(digest, "<u4").tolist())


def new_points(key: jax.Array, layers: Sequence[Layer], request: Layer) -> MarkedPoints:
    """The points under `request` and above the intensity of `layers`.

    A request is drawn into a cache at most once, so its digest makes the candidates independent
    of every drawn row. The tables count too: one may hold rows that this key drew elsewhere.
    """
    region = request.region
    tables = [layer.table for layer in layers if layer.table]
    rng = seeded(key, region.digest, request.expected.hex(), *tables, *_shape(request))
    theta, rank = _candidates(rng, request)
    with np.errstate(divide="ignore"):
        height = np.log(rank) + request.log_density(theta)
    points = MarkedPoints(theta, height, rng.integers(0, 2**64, len(theta), dtype=np.uint64))
    return points.take(np.flatnonzero(height >= log_intensity(layers, theta, height)))


def stacked(
    rng: np.random.Generator, layers: Sequence[Layer], table: Layer, theta: np.ndarray
) -> MarkedPoints:
    """The shuffled rows of a table, at ascending heights in its band on top of `layers`."""
    with np.errstate(divide="ignore"):
        band = np.log(np.sort(rng.random(len(theta)))) + table.log_scale
    height = np.logaddexp(log_intensity(layers, theta), band + log_prior(table.region, theta))
    return MarkedPoints(theta, height, rng.integers(0, 2**64, len(theta), dtype=np.uint64))


def replacement(key: jax.Array, layers: Sequence[Layer], lost: Layer, count: int) -> MarkedPoints:
    """Points for a layer on top of `layers` that has lost its own, given that it had `count`."""
    rng = seeded(key, "replacement")
    if lost.table:
        return stacked(rng, layers, lost, lost.region.draw_matrix(rng, count))
    parts: list[MarkedPoints] = []
    while sum(map(len, parts)) < count:
        parts.append(new_points(jax.random.fold_in(key, len(parts)), layers, lost))
    pool = MarkedPoints(
        *(np.concatenate([getattr(p, name) for p in parts]) for name in MarkedPoints.FIELDS)
    )
    return pool.take(np.sort(rng.choice(len(pool), count, replace=False)))


def _candidates(rng: np.random.Generator, request: Layer) -> tuple[np.ndarray, np.ndarray]:
    """θ and ascending h/p̃ of the Poisson process under `request`."""
    if request.proposal is None:
        theta = request.region.draw_process(rng, request.expected)
    else:
        count, width = rng.poisson(request.expected), request.scores.width
        theta = request.scores.theta(request.proposal.sample(rng, count, width))
        theta = theta[request.inside(theta, np.arange(count))]
    return theta, np.sort(rng.uniform(0, request.expected, len(theta)))


def under(request: Layer, points: MarkedPoints, above: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices and log h/p̃ of the points under `request` whose h/p̃ is at least `above`."""
    inside = request.inside(points.theta, np.arange(len(points)))
    with np.errstate(invalid="ignore"):
        rank = points.log_height[inside] - request.log_density(points.theta[inside])
    keep = (rank >= (math.log(above) if above else -math.inf)) & (rank < math.log(request.expected))
    return inside[keep], rank[keep]
