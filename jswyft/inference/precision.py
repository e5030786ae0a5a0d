"""Refusing what the floats in use cannot resolve, where the answer would be wrong in silence."""

from collections.abc import Sequence

import jax
import numpy as np

from jswyft.devices import PRECISION_REMEDY
from jswyft.errors import InputError, warn
from jswyft.outputs import PyTree
from jswyft.priors import Region
from jswyft.ratio.scaling import as_real

_STEPS = 32  # of float32 that a spread must span
_SINGLE = np.finfo(np.float32)
_SMALLEST, _LARGEST = 1e-34, 1e37


def is_double() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _unresolved(low: np.ndarray, high: np.ndarray, steps: float = _STEPS) -> np.ndarray:
    size = np.maximum(np.abs(low), np.abs(high))
    return (high - low < steps * _SINGLE.eps * size) | (size < _SMALLEST) | (size > _LARGEST)


def check_region(region: Region, fitted: Sequence[int]) -> None:
    """Refuse a region whose parameters a posterior could not return."""
    if not is_double():
        theta = region.box.draw_matrix(np.random.default_rng(0), 256)
        ends = np.stack([theta.min(axis=0), theta.max(axis=0)])[:, fitted]
        check_range(region, fitted, ends, 16 * _STEPS)


def check_range(
    region: Region, fitted: Sequence[int], ends: np.ndarray, steps: float = _STEPS
) -> None:
    """Refuse if float32 blurs the range `ends` (2, columns), in θ or in its base coordinate."""
    if is_double():
        return
    base = region.chart().take(np.array(fitted)).to_base(ends)
    blurred = _unresolved(ends[0], ends[1], steps) | _unresolved(base[0], base[1], steps / 4)
    discrete = np.array(region.columns.discrete)[list(fitted)]
    for slot in np.flatnonzero(
        np.where(discrete, np.abs(ends).max(axis=0) > 2**22, blurred)
    ).tolist():
        raise InputError(
            f"float32 cannot resolve {region.columns.names[fitted[slot]]!r} between "
            f"{ends[0, slot]:.12g} and {ends[1, slot]:.12g}. {PRECISION_REMEDY}"
        )


def check_outputs(output: PyTree) -> None:
    """Refuse a batch of outputs whose variation float32 would round away."""
    for path, leaf in jax.tree.leaves_with_path(output):
        rows = as_real(leaf).reshape(len(leaf), -1)
        if rows.dtype.itemsize == 8 and is_double():
            continue
        low, high = np.quantile(rows.astype(float), [0.02, 0.98], axis=0)
        size = np.maximum(np.abs(low), np.abs(high))
        # Tiny values beside ordinary ones, as in the wings of a line, are as good as zero.
        matters = size >= min(_SMALLEST, size.max(initial=0))
        lost = _unresolved(low, high) & matters & (size > 0)
        name = f"output{jax.tree_util.keystr(path)}"
        if rows.dtype != np.float32:
            for i in np.flatnonzero(lost & (high - low > 1e-13 * size)):
                raise InputError(
                    f"float32 cannot resolve the {name} between {low[i]:.12g} and {high[i]:.12g}. "
                    + PRECISION_REMEDY
                )
        # Rounded already, these may be constants. But at this size whole numbers have been lost.
        elif np.any(suspect := lost & (size > 2**24) & (size < 1e13)):
            warn(
                f"The {name} is about {size[suspect][0]:.6g} in every row, where float32 has steps "
                f"of {np.spacing(np.float32(size[suspect][0])):g}. If it should vary by less, "
                f"that is lost. {PRECISION_REMEDY}"
            )
