"""What the floats in use cannot resolve, where the answer would be wrong in silence."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jswyft import devices
from jswyft.devices import PRECISION_REMEDY
from jswyft.errors import InputError, warn
from jswyft.keys import from_seed
from jswyft.outputs import PyTree, as_tree
from jswyft.priors import Region
from jswyft.ratio.scaling import as_real
from jswyft.ratio.table import Noise, for_device

_STEPS = 32  # of float32 that a spread must span
_NOISE_STEPS = 4  # noise of this many steps gains under 1% in variance from rounding
_SINGLE = np.finfo(np.float32)
_SMALLEST, _LARGEST = 1e-34, 1e37
_SHARPEST = 1e-4  # of a region: near this, the heads' own rounding sets a posterior's width
_NO_NOISE = (
    "The model seems to have no noise, or too little to measure. If the data have errors, add "
    "them to the model, or pass noise=."
)


def is_double() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def _out_of_range(size: np.ndarray) -> np.ndarray:
    return (size < _SMALLEST) | (size > _LARGEST)


def _unresolved(low: np.ndarray, high: np.ndarray, steps: float = _STEPS) -> np.ndarray:
    size = np.maximum(np.abs(low), np.abs(high))
    return (high - low < steps * _SINGLE.eps * size) | _out_of_range(size)


def _blurred(region: Region, fitted: Sequence[int], ends: np.ndarray, steps: float) -> list[int]:
    """The places in `fitted` whose range `ends` (2, columns) is blurred, in θ or in its base."""
    if is_double():
        return []
    base = region.transform().take(np.array(fitted)).to_base(ends)
    blurred = _unresolved(ends[0], ends[1], steps) | _unresolved(base[0], base[1], steps / 4)
    discrete = np.array(region.columns.discrete)[list(fitted)]
    return np.flatnonzero(np.where(discrete, np.abs(ends).max(axis=0) > 2**22, blurred)).tolist()


def _ends(region: Region, fitted: Sequence[int]) -> np.ndarray:
    theta = region.product.draw_matrix(np.random.default_rng(0), 256)
    return np.stack([theta.min(axis=0), theta.max(axis=0)])[:, fitted]


def check_region(region: Region, fitted: Sequence[int]) -> None:
    """Refuse a region whose parameters a posterior could not return."""
    ends = _ends(region, fitted)
    for slot in _blurred(region, fitted, ends, 16 * _STEPS):
        raise InputError(
            f"float32 cannot resolve {region.columns.names[fitted[slot]]!r} between "
            f"{ends[0, slot]:.12g} and {ends[1, slot]:.12g}. {PRECISION_REMEDY}"
        )


def resolvable(region: Region, following: Region, fitted: Sequence[int]) -> Region:
    """`following`, but as wide as `region` wherever the floats in use would blur it.

    The region of a model without noise would otherwise shrink for ever.
    """
    ends = _ends(following, fitted)
    blurred = _blurred(following, fitted, ends, 16 * _STEPS)
    if is_double():
        narrow = np.ptp(ends, axis=0) < 16 * _STEPS * np.spacing(np.abs(ends).max(axis=0))
        blurred = np.flatnonzero(narrow & (following.transform().step[list(fitted)] == 0)).tolist()
    if not blurred:
        return following
    kept = {following.columns.names[fitted[slot]] for slot in blurred}
    return region.narrowed({n: cut for n, cut in following.intervals.items() if n not in kept})


def check_range(
    region: Region, fitted: Sequence[int], ends: np.ndarray, steps: float = _STEPS
) -> None:
    """Warn if the floats or the heads, and not the data, set a posterior's range `ends`."""
    transform, names = region.transform().take(np.array(fitted)), region.columns.names
    width, whole = (np.ptp(transform.encode(x), axis=0) for x in (ends, _ends(region, fitted)))
    sharp = np.flatnonzero((width < _SHARPEST * whole) & (transform.step == 0)).tolist()
    blurred = _blurred(region, fitted, ends, steps)
    for slot in (blurred or sharp)[:1]:
        warn(
            f"The posterior of {names[fitted[slot]]!r}, from {ends[0, slot]:.12g} to "
            f"{ends[1, slot]:.12g}, is as narrow as {'float32' if blurred else 'its region'} can "
            f"resolve, so its place holds but its width may not. {_NO_NOISE} Otherwise: "
            + (PRECISION_REMEDY if blurred else "Use more rounds, or a narrower prior.")
        )


def check_outputs(
    output: PyTree, noise: Noise | None = None, theta: Any = None, zoomed: bool = False
) -> None:
    """Refuse a batch of outputs of which float32 would round away what `noise` leaves visible.

    Args:
        theta: the rows' parameters, as `noise` takes them.
        zoomed: whether they come from a small part of the prior. Without noise, they then vary
            little because the answer has been found, which takes only a warning.
    """
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(output)):
        rows = as_real(leaf).reshape(len(leaf), -1)
        if rows.dtype.itemsize == 8 and is_double():
            continue
        low, high = np.quantile(rows.astype(float), [0.02, 0.98], axis=0)
        size = np.maximum(np.abs(low), np.abs(high))
        # Tiny values beside ordinary ones, as in the wings of a line, are as good as zero.
        matters = size >= min(_SMALLEST, size.max(initial=0))
        coarse = _unresolved(low, high)
        lost = coarse & matters & (size > 0)
        name = f"output{jax.tree_util.keystr(path)}"
        if rows.dtype == np.float32:
            _check_single(name, size[lost])
            continue
        lost &= high - low > 1e-13 * size
        if not lost.any():
            continue
        in_range = not _out_of_range(size[lost]).any()
        if in_range and noise is not None and _is_hidden(noise, theta, output, number, lost):
            continue
        # As the wings of a line on a baseline are, beside its core.
        beside = _has_near(np.sort(np.abs([low, high])[:, ~coarse], axis=None), size)
        first = np.argmax(lost & ~beside if np.any(lost & ~beside) else lost)
        finding = (
            f"float32 cannot resolve the {name} between {low[first]:.12g} and {high[first]:.12g}"
        )
        if not in_range or not (beside[first] or (zoomed and noise is None)):
            raise InputError(f"{finding}. {PRECISION_REMEDY}")
        warn(
            f"{finding}, in {lost.sum():,} of its {len(lost):,} numbers, so the posterior may be "
            f"too wide. The model has no noise there to hide it. {PRECISION_REMEDY}"
        )


def _check_single(name: str, size: np.ndarray) -> None:
    """Rounded already, these may be constants. But at some sizes whole numbers have been lost."""
    for value in size[(size > 2**24) & (size < 1e13)][:1]:
        warn(
            f"The {name} is about {value:.6g} in every row, where float32 has steps of "
            f"{np.spacing(np.float32(value)):g}. If it should vary by less, that is lost. "
            + PRECISION_REMEDY
        )


def _has_near(ascending: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Whether one of `ascending` lies within a factor of two of each `size`."""
    return np.searchsorted(ascending, 2 * size) > np.searchsorted(ascending, size / 2)


def _is_hidden(noise: Noise, theta: Any, output: PyTree, number: int, lost: np.ndarray) -> bool:
    """Whether moving the `lost` elements of one leaf by a few steps does less than new noise."""
    leaves, tree = jax.tree.flatten(output)
    leaf = leaves[number]
    where = lost.reshape(*leaf.shape[1:], -1).any(axis=-1)
    leaves[number] = leaf * (1 + _NOISE_STEPS * float(_SINGLE.eps) * where)
    moved = jax.tree.unflatten(tree, leaves)
    first, second = np.random.default_rng(0).integers(2**32, size=(2, len(leaf), 2), dtype="u4")
    cases = (first, theta, output), (second, theta, output), (first, theta, moved)
    rows = jax.tree.map(lambda *parts: for_device(np.concatenate(parts)), *cases)
    for noisy in jax.tree.leaves(jax.device_get(_observe(noise, *jax.device_put(rows)))):
        seen = np.nan_to_num(as_real(noisy).astype(float), posinf=0, neginf=0)
        seen = seen.reshape(3, len(leaf), -1)
        by_noise, by_move = np.abs(seen[1:] - seen[0]).mean(axis=1)
        if np.any(by_move > by_noise):
            return False
    return True


@functools.partial(devices.jit, static=(0,))
def _observe(noise: Noise, seeds: jax.Array, theta: Any, output: PyTree) -> PyTree:
    return jax.vmap(lambda *row: as_tree(noise(*row)))(from_seed(seeds), theta, output)
