"""What runs show of each number of a field: its mean, its spread, and its slopes in θ.

Each pattern is estimated twice, from halves of the runs. The gap between the two is its noise, and
a Wiener filter keeps it at the scales where it stands above that.
"""

import math
from typing import Any

import numpy as np
from scipy import fft
from scipy.special import fdtri

from jswyft.likelihood.fields import Field

TEMPLATES = 6  # that one look at the runs adds. Those of the look before it are kept.
_FEWEST_MODES = 16  # in a band
_CHANCE = 1e-3  # that noise alone passes for a pattern, in one band
_FILLINGS = 6  # of the gaps of a mask


class Moments:
    """Running sums over the residuals of a field, kept apart for two halves of the runs."""

    def __init__(self, field: Field) -> None:
        self._field, self._counts = field, np.zeros(2, int)
        self._sums, self._squares = np.zeros((2, 2, *field.index.shape))
        self._parameters: list[Any] = [0.0, 0.0]
        self._products: list[Any] = [0.0, 0.0]

    def add(self, u: np.ndarray, x: np.ndarray) -> None:
        """Count runs with whitened parameters `u` (n, d) and flattened data `x`."""
        residual = self._field.residual(x).astype(np.float32)
        halves = (self._counts.sum() + np.arange(len(x))) % 2
        for half in (0, 1):
            own, parameters = residual[halves == half], u[halves == half].astype(np.float32)
            self._counts[half] += len(own)
            self._sums[half] += own.sum(axis=0)
            self._squares[half] += (own**2).sum(axis=0)
            self._parameters[half] += parameters.sum(axis=0)
            self._products[half] += np.tensordot(parameters, own, (0, 0))

    def field(self) -> Field:
        """The field in units of each number's own mean and spread, as far as the halves agree."""
        field, seen = self._field, self._field.weight > 0
        counts = self._counts.reshape(2, *[1] * seen.ndim).clip(min=1)
        means = self._sums / counts
        slopes = np.stack(
            [
                (products - np.multiply.outer(parameters, mean.astype(np.float32))) / int(count)
                for products, parameters, mean, count in zip(
                    self._products, self._parameters, means, counts.flat, strict=True
                )
            ]
        )
        explained = (slopes.mean(axis=0) ** 2).sum(axis=0)
        variances = (self._squares / counts - means**2 - explained).clip(min=0)
        grid = tuple(range(2, variances.ndim))
        floor = 0.03 * variances.mean(axis=(0, *grid), keepdims=True) + 1e-12
        shift = _reliable(means, seen)
        precision = np.exp(-_reliable(np.log(variances + floor), seen) / 2).astype(np.float32)
        location = field.location + shift / np.where(seen, field.weight, np.inf)
        newer = _templates(slopes * precision, seen)
        return field.replace(
            location=location.astype(np.float32),
            weight=(field.weight * precision).astype(np.float32),
            templates=np.concatenate([newer, field.templates[:TEMPLATES] * precision]),
        )


def _templates(slopes: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The first principal patterns of `slopes` (2, d, channels, *grid): of unit length, or zero."""
    flat = slopes.reshape(*slopes.shape[:2], -1)
    shared = flat[0] @ flat[1].T
    axes = np.linalg.eigh(shared + shared.T)[1][:, ::-1][:, :TEMPLATES]
    templates = np.zeros((TEMPLATES, *seen.shape), np.float32)
    for template, axis in zip(templates, axes.T, strict=False):
        pattern = _reliable((axis @ flat).reshape(2, *seen.shape), seen)
        template[...] = pattern / (np.linalg.norm(pattern) + 1e-300)
    return templates


def _reliable(halves: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The pattern (channels, *grid) that two estimates share, about each channel's mean."""
    pattern, bands = np.zeros(seen.shape), _bands(seen.shape[1:])
    for channel, own in enumerate(seen):
        if not own.any():
            continue
        first, second = (own * (half[channel] - half[channel][own].mean()) for half in halves)
        mean = (first + second) / 2
        gain = _wiener(mean, (first - second) / 2, bands, own.mean())[bands]
        for _ in range(1 if own.all() else _FILLINGS):
            pattern[channel] = fft.idctn(gain * fft.dctn(np.where(own, mean, pattern[channel])))
    return pattern * seen


def _wiener(mean: np.ndarray, noise: np.ndarray, bands: np.ndarray, share: float) -> np.ndarray:
    """For each band, the signal's part of the power of `mean`; zero where an F test finds none."""
    power, noise = (
        np.bincount(bands.ravel(), fft.dctn(each, norm="ortho").ravel() ** 2)
        for each in (mean, noise)
    )
    freedom = share * np.bincount(bands.ravel())
    is_clear = power > noise * fdtri(freedom, freedom, 1 - _CHANCE)
    return is_clear * (1 - noise / np.where(is_clear, power, 1))


def _bands(shape: tuple[int, ...]) -> np.ndarray:
    """The band of each mode of a cosine transform. Each holds as many as all before it."""
    axes = np.meshgrid(*(np.arange(side) / side for side in shape), indexing="ij", sparse=True)
    rank = np.argsort(np.argsort(sum(axis**2 for axis in axes), axis=None))
    count = max(1, int(math.log2(len(rank) / _FEWEST_MODES)) + 1)
    ends = len(rank) / 2.0 ** np.arange(count - 1, 0, -1)
    return np.searchsorted(ends, rank).reshape(shape)
