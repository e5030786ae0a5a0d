"""Fixed statistics of a series, an image or a cube, with its channels and its mask.

They are means and powers in blocks, spectra in bands, the histogram, and moments at each scale.
Saved posteriors evaluate these functions, so other statistics need another class.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from scipy.special import ndtri

_LEVELS = np.array([0.001, 0.005, 0.02, 0.06, 0.15, 0.3, 0.5, 0.7, 0.85, 0.94, 0.98, 0.995, 0.999])
_FEWEST_MODES = 2  # in a band
_FEWEST_CELLS = 64  # in a level of the pyramid
_ALL_PAIRS = 4  # with more channels, only neighbours are correlated
_LARGEST, _TINY = 1e9, 1e-12  # in units of the observation's spread, so that float32 holds squares


class Groups(NamedTuple):
    """Statistics in groups, each of which held-out runs may keep or drop as a whole.

    Attributes:
        log_powers: the groups that are logarithms of mean squares.
    """

    log_powers: list[jax.Array]
    others: list[jax.Array]


class Field(struct.PyTreeNode):
    """Numbers on a grid. The first three arrays have the shape (channels, *grid).

    Attributes:
        index: their places in the flattened data.
        location, weight: the residual is (x − location) · weight. A masked number has no weight.
        templates: (k, channels, *grid) patterns by which the parameters move the residual's mean.
        knots, scores: (channels, levels) quantiles of the observed residual, and their normal
            scores.
    """

    index: Any
    location: Any
    weight: Any
    templates: Any
    knots: Any = None
    scores: Any = None

    @classmethod
    def of(cls, index: np.ndarray, x: np.ndarray, observed: np.ndarray, templates: int) -> Self:
        """From the flattened observation `x` alone, with room for some `templates`."""
        location, weight = np.zeros((2, *index.shape), np.float32)
        for channel, places in enumerate(index):
            if (seen := observed[places]).any():
                values = x[places[seen]]
                location[channel], weight[channel] = values.mean(), seen / (values.std() or 1)
        blank = np.zeros((templates, *index.shape), np.float32)
        return cls(index.astype(np.int32), location, weight, blank).with_knots(x)

    def with_knots(self, x: np.ndarray) -> Self:
        """With the quantiles of the observation `x`. Where values are tied, knots repeat."""
        knots, scores = np.zeros((2, len(self.index), len(_LEVELS)), np.float32)
        for channel, residual in enumerate(self.residual(x)):
            values = np.sort(residual[self.weight[channel] > 0])
            if len(values):
                own = np.quantile(values, _LEVELS, method="nearest")
                ranks = np.searchsorted(values, own) + np.searchsorted(values, own, "right")
                knots[channel], scores[channel] = own, ndtri(ranks / (2 * len(values)))
        return self.replace(knots=knots, scores=scores)

    def residual(self, x: Any) -> Any:
        """(..., channels, *grid) of flattened data (..., elements), in NumPy or in JAX."""
        return ((x[..., self.index] - self.location) * self.weight).clip(-_LARGEST, _LARGEST)

    def __call__(self, x: jax.Array) -> Groups:
        """The statistics of one flattened data set."""
        residual = self.residual(x)
        seen, detail = (self.weight > 0).astype(residual.dtype), min(1, 2 / len(residual))
        of_channel = jax.vmap(functools.partial(_of_channel, detail=detail))
        own, modes = of_channel(residual, seen, self.knots, self.scores)
        others = [*own.others, *self._projections(residual)]
        for count in (1, 24 * detail) if len(residual) > 1 else ():
            bands = _bands(residual.shape[1:], count)
            pairs = [_coherence(modes[a], modes[b], bands) for a, b in _pairs(len(residual))]
            others += list(jnp.stack(pairs, axis=1))
        return Groups(own.log_powers, others)

    def _projections(self, residual: jax.Array) -> jax.Array:
        """A few channels are also projected on each other's patterns, to cancel shared noise."""
        flat = residual.reshape(len(residual), -1)
        templates = self.templates.reshape(-1, *flat.shape)
        return templates @ flat.T if len(flat) <= _ALL_PAIRS else (templates * flat).sum(axis=2)


def _pairs(channels: int) -> Iterator[tuple[int, int]]:
    if channels <= _ALL_PAIRS:
        return itertools.combinations(range(channels), 2)
    return itertools.pairwise(range(channels))


def _of_channel(
    x: jax.Array, seen: jax.Array, knots: jax.Array, scores: jax.Array, *, detail: float
) -> tuple[Groups, jax.Array]:
    """A channel's statistics and its Fourier modes. `detail`, up to 1, scales their number."""
    most = min(160, 2 * math.sqrt(x.size)) if x.ndim == 1 else min(64, 0.75 * max(x.shape))
    fine, coarse = (
        _bands(x.shape, detail * most),
        _bands(x.shape, max(3, detail * min(most / 2, 24))),
    )
    modes, steps = _modes(x, seen), jnp.stack([step for step, _ in _steps(x, seen)])
    histogram, normal = _gaussianised(x, seen, knots, scores)
    normal_modes, square_modes = _modes(normal, seen), _modes(normal**2, seen)
    # Unlike the field itself, its steps leak little power at edges and gaps.
    step_power = _power(jnp.fft.rfftn(steps, axes=tuple(range(1, steps.ndim)), norm="ortho")).sum(
        axis=0
    )
    variances, shapes = zip(*_pyramid(x, seen), strict=True)
    log_powers = [
        variances[0][:1],
        jnp.concatenate(variances),
        jnp.log(_block_means((steps**2).sum(axis=0), 16 * detail) + _TINY),
        _log_means(_power(modes), fine),
        *(_log_means(_power(each), coarse) for each in (modes, normal_modes, square_modes)),
        _log_means(step_power, coarse),
    ]
    if x.ndim > 1:
        log_powers.append(_log_means(_power(modes), _wedges(x.shape, max(2, 8 * detail))))
    skew_spectrum = _coherence(normal_modes, square_modes, coarse)[0]
    means = [_mean(x, seen), _block_means(x, 32 * detail)]
    return Groups(log_powers, [*means, skew_spectrum, histogram, *shapes]), modes


def _mean(x: jax.Array, seen: jax.Array) -> jax.Array:
    return (x * seen).sum() / jnp.maximum(seen.sum(), _TINY)


def _modes(x: jax.Array, seen: jax.Array) -> jax.Array:
    return jnp.fft.rfftn((x - _mean(x, seen)) * seen, norm="ortho")


def _power(modes: jax.Array) -> jax.Array:
    return modes.real**2 + modes.imag**2


def _steps(x: jax.Array, seen: jax.Array) -> list[tuple[jax.Array, jax.Array]]:
    """For each axis, the differences between neighbours, and the weight of each."""
    steps = []
    for axis, length in enumerate(x.shape):
        inside = (np.arange(length) > 0).reshape(-1, *[1] * (x.ndim - 1 - axis))
        both = jnp.minimum(seen, jnp.roll(seen, 1, axis)) * inside
        steps.append(((x - jnp.roll(x, 1, axis)) * (both > 0), both))
    return steps


def _gaussianised(
    x: jax.Array, seen: jax.Array, knots: jax.Array, scores: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A smooth cumulative histogram, and `x` under the map that makes the observation normal.

    The spectrum of that keeps much of what a skewed field's own loses (Neyrinck et al. 2009).
    """
    gaps = jnp.diff(knots)
    ramps = [
        ((x - knots[i]) / jnp.where(gaps[i] > 0, gaps[i], jnp.inf)).clip(0, 1)
        for i in range(len(gaps))
    ]
    beyond = jnp.arcsinh(x - x.clip(knots[0], knots[-1]))
    normal = scores[0] + beyond + sum(r * s for r, s in zip(ramps, jnp.diff(scores), strict=True))
    shares = jnp.stack([_mean(ramp, seen) for ramp in ramps])
    return jnp.arcsin(jnp.sqrt(shares.clip(0, 1))), normal


def _pyramid(x: jax.Array, seen: jax.Array) -> Iterator[tuple[jax.Array, jax.Array]]:
    """At growing scales: log variances of the field and of its Haar wavelets, and other moments.

    The wavelets' mean modulus is the first order of a scattering transform (Mallat 2012).
    """
    while x.size >= _FEWEST_CELLS and min(x.shape) >= 2:
        centred = x - _mean(x, seen)
        variance = _mean(centred**2, seen) + _TINY
        unit = centred / jnp.sqrt(variance)
        variances, moments = [variance], [jnp.arcsinh(_mean(unit**3, seen)), _mean(abs(unit), seen)]
        for step, both in _steps(x, seen):
            power = _mean(step**2, both) + _TINY
            modulus = abs(step) / jnp.sqrt(power)
            variances.append(power)
            moments += [_mean(modulus, both), _mean(modulus * unit, both)]
        yield jnp.log(jnp.stack(variances)), jnp.stack(moments)
        factor = 4 if x.ndim == 1 else 2
        total, seen = _pooled(x * seen, factor), _pooled(seen, factor)
        x = total / jnp.maximum(seen, _TINY)


def _pooled(x: jax.Array, factor: int) -> jax.Array:
    whole = x[tuple(slice(length - length % factor) for length in x.shape)]
    split = [size for length in whole.shape for size in (length // factor, factor)]
    return whole.reshape(split).mean(axis=tuple(range(1, len(split), 2)))


def _block_means(x: jax.Array, count: float) -> jax.Array:
    """In about `count` blocks."""
    side = max(2, round(count ** (1 / x.ndim)))
    for length in x.shape:
        member = np.arange(length)[:, None] * side // length == np.arange(side)
        x = jnp.tensordot(x, (member / member.sum(axis=0).clip(min=1)).astype(x.dtype), (0, 0))
    return x.ravel()


def _sums(values: jax.Array, bands: np.ndarray) -> jax.Array:
    return jax.ops.segment_sum(values.ravel(), bands, int(bands.max()) + 1)[1:]


def _log_means(power: jax.Array, bands: np.ndarray) -> jax.Array:
    return jnp.log(_sums(power, bands) / np.bincount(bands)[1:].astype(np.float32) + _TINY)


def _coherence(first: jax.Array, second: jax.Array, bands: np.ndarray) -> jax.Array:
    """The correlation of two fields in each band, as real and imaginary parts (2, bands)."""
    sizes = [jnp.sqrt(_sums(_power(modes), bands) + _TINY) for modes in (first, second)]
    cross = first * second.conj()
    parts = [_sums(part, bands) / sizes[0] / sizes[1] for part in (cross.real, cross.imag)]
    return jnp.arctanh(0.9999 * jnp.stack(parts))


def _waves(shape: tuple[int, ...]) -> np.ndarray:
    """The frequencies (axes, modes) of the flattened modes of `rfftn`."""
    axes = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    return np.reshape(np.meshgrid(*axes, indexing="ij"), (len(shape), -1))


@functools.lru_cache(16)
def _bands(shape: tuple[int, ...], count: float) -> np.ndarray:
    """Each mode's band, from 1 to at most `count`. The mean has band 0.

    Bands are even in the square root of a series' frequency and in the fourth root of an image's.
    They are joined where they would hold too few modes. Modes that mirror others have band 0 too.
    """
    waves = _waves(shape)
    frequency = np.linalg.norm(waves, axis=0)
    counts = (frequency > 0) & ((waves[-1] > 0) | (waves[0] >= 0))
    root = (frequency[counts] / frequency.max()) ** (1 / 2 if len(shape) == 1 else 1 / 4)
    rings = (0.999 * math.ceil(count) * root).astype(int)
    sizes = np.bincount(rings)
    band_of_ring, band, held = np.zeros(len(sizes), np.int32), 1, 0
    for ring, size in enumerate(sizes.tolist()):
        if min(held, int(sizes[ring:].sum())) >= _FEWEST_MODES:
            band, held = band + 1, 0
        band_of_ring[ring], held = band, held + size
    bands = np.zeros(len(frequency), np.int32)
    bands[counts] = band_of_ring[rings]
    return bands


def _wedges(shape: tuple[int, ...], rings: float) -> np.ndarray:
    """Bands that also part four directions in the plane of the first and the last axis."""
    waves, bands = _waves(shape), _bands(shape, rings)
    direction = np.round(4 * np.arctan2(waves[0], waves[-1]) / np.pi) % 4
    is_large = (bands > 0) & (np.bincount(bands)[bands] >= 12 * _FEWEST_MODES)
    return np.unique(4 * bands + direction * is_large, return_inverse=True)[1].astype(np.int32)
