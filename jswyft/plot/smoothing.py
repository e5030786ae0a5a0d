"""A smooth density from the counts of draws in one or two dimensions.

It is the adaptive kernel estimate of Abramson (1982, Ann. Statist. 10, 1217): a draw's kernel is as
wide as a pilot density there to the power −1/2. So peaks stay sharp, and the tails, where draws are
few, have smooth contours. The pilot's width is chosen by leave-one-out likelihood.
"""

import numpy as np

_PILOTS = np.geomspace(0.03, 0.7, 8)  # widths, in units of the draws' spread
_FACTORS = 2.0 ** np.arange(0, 3.1, 0.5)  # on the pilot's width, for the densest to the sparsest
_SMOOTHER = 1.5  # the eye prefers more smoothing than the likelihood does
_LEAST = 0.7  # cells: a kernel's width in any direction


def smoothed(counts: np.ndarray) -> np.ndarray:
    """The expected counts in the same cells."""
    shape, filled = _shape(counts), counts > 0

    def left_out(width: float) -> float:
        density, own = _blurred(counts, width**2 * shape)
        floor = 1e-3 * counts.sum() / counts.size  # so that no lone draw decides
        return float(counts[filled] @ np.log(np.maximum((density - own)[filled], 0) + floor))

    width = _SMOOTHER * max(_PILOTS, key=left_out)
    log_pilot = np.log(_blurred(counts, width**2 * shape)[0].clip(min=1e-12))
    log_factor = (np.average(log_pilot, weights=counts) - log_pilot) / 2
    groups = np.abs(log_factor[..., None] - np.log(_FACTORS)).argmin(axis=-1)
    parts = (
        _blurred(counts * (groups == group), (width * _FACTORS[group]) ** 2 * shape)[0]
        for group in np.unique(groups[filled])
    )
    return np.maximum(sum(parts), 0)


def _shape(counts: np.ndarray) -> np.ndarray:
    """The draws' covariance in cells, with the spreads of normals of the same entropy.

    Unlike a deviation, such a spread does not grow with the distance between modes.
    """
    cells, axes = np.indices(counts.shape).reshape(counts.ndim, -1), range(counts.ndim)
    covariance = np.cov(cells, aweights=counts.ravel(), bias=True) + np.eye(counts.ndim) / 12
    shares = [np.bincount(cells[axis], counts.ravel()) / counts.sum() for axis in axes]
    entropy = np.array([-p @ np.log(p.clip(min=1e-300)) for p in shares])
    scale = np.exp(entropy) / np.sqrt(2 * np.pi * np.e * np.diag(covariance))
    return covariance * np.outer(scale, scale)


def _blurred(counts: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts under a normal kernel, and what one draw adds to its own cell."""
    from scipy.signal import fftconvolve

    covariance = covariance + _LEAST**2 * np.eye(counts.ndim)
    reach = np.minimum(6 * np.sqrt(np.diag(covariance)), counts.shape).astype(int)
    offsets = np.stack(np.meshgrid(*(np.arange(-n, n + 1) for n in reach), indexing="ij"), axis=-1)
    kernel = np.exp(-((offsets @ np.linalg.inv(covariance)) * offsets).sum(axis=-1) / 2)
    # Only the kernel's area within the grid counts, so the density stays up at a prior's edge.
    area = fftconvolve(np.ones(counts.shape), kernel, "same")
    return fftconvolve(counts, kernel, "same") / area, 1 / area
