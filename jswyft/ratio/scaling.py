"""Scaling that makes units irrelevant: every element of an output becomes of order one."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from scipy.special import ndtri

from jswyft.outputs import PyTree
from jswyft.outputs.catalog import is_catalog, nodes

_LEVELS = np.array([0.02, 0.06, 0.16, 0.3, 0.5, 0.7, 0.84, 0.94, 0.98])
_LINEAR = 4.0  # deviations within which the scaling is linear; beyond, it is logarithmic
_LARGEST = 16.0  # no outlier is larger than this after scaling
_HUGE = 1e30


class Scaling(struct.PyTreeNode):
    """The scaling of one leaf, element by element, fitted to quantiles that outliers cannot move.

    Attributes:
        knee: positive where an element spans decades, and is first mapped to asinh(x / knee).
        center: the median.
        factor: one over the spread, or 0 for a constant element.
    """

    knee: Any
    center: Any
    factor: Any

    @classmethod
    def fit(cls, rows: np.ndarray, pooled: bool = False) -> Self:
        """Fit to `rows` of shape (n, ...). With `pooled`, the first axis of a row is pooled too."""
        rows = as_real(rows)
        rows = rows.reshape(-1, *rows.shape[2:]) if pooled and rows.ndim > 1 else rows
        table = np.sort(rows.reshape(len(rows), -1).T.copy(), axis=1)
        quantiles = table[:, np.round(_LEVELS * (len(rows) - 1)).astype(int)].astype(float)
        ends = table[:, [0, -1]].astype(float)
        knee = _knee(quantiles)
        quantiles, ends = _bend(quantiles, knee[:, None]), _bend(ends, knee[:, None])
        spread = _spread(quantiles, ends)
        factor = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
        return cls(*(a.reshape(rows.shape[1:]) for a in (knee, quantiles[:, 4], factor)))

    def without(self, mask: np.ndarray) -> Self:
        """This scaling, but with the elements of `mask` as constants, which all scale to zero."""
        return jax.tree.map(lambda a: np.where(mask, 0, a), self)

    def __call__(self, x: jax.Array) -> jax.Array:
        """Scale `x` of shape (..., *leaf). A complex leaf gains a last axis of 2."""
        x = jnp.asarray(as_real(x), float)
        x = jax.lax.cond(jnp.any(self.knee > 0), lambda: _bend(x, self.knee, jnp), lambda: x)
        z = jnp.clip((x - self.center) * self.factor, -_HUGE, _HUGE)
        core = jnp.clip(z, -_LINEAR, _LINEAR)
        return jnp.clip(core + jnp.sign(z) * jnp.log(1 + jnp.abs(z - core)), -_LARGEST, _LARGEST)


def fit_scalings(output: PyTree, good: np.ndarray, pooled: bool) -> tuple[Scaling, ...]:
    """One for each leaf, from the `good` rows. A catalogue's serves all its rows."""
    scalings = []
    for node in nodes(output):
        if not is_catalog(node):
            scalings.append(Scaling.fit(node[good], pooled))
            continue
        counted = node.present & good[:, None]
        for leaf in jax.tree.leaves(node.rows):
            scalings.append(Scaling.fit(leaf[counted] if counted.any() else leaf[0]))
        scalings.append(Scaling(np.zeros(()), np.zeros(()), np.ones(())))
    return tuple(scalings)


def scale(scalings: tuple[Scaling, ...], output: PyTree, dtype: Any = jnp.float32) -> PyTree:
    """Apply each leaf's scaling. With x64 on, that is done in float64 whatever the `dtype`."""
    leaves, tree = jax.tree.flatten(output)
    return jax.tree.unflatten(
        tree, [f(x).astype(dtype) for f, x in zip(scalings, leaves, strict=True)]
    )


def as_real(x: Any) -> Any:
    """Booleans and narrow floats as float32, complex numbers as pairs along a new last axis."""
    if x.dtype.kind == "c":
        return x.__array_namespace__().stack([x.real, x.imag], axis=-1)
    return x.astype(np.float32) if x.dtype.itemsize < 4 else x


def _bend(x: Any, knee: Any, xp: Any = np) -> Any:
    ratio = xp.clip(x / xp.where(knee > 0, knee, 1), -_HUGE, _HUGE)
    return xp.where(knee > 0, xp.arcsinh(ratio), x)


def _knee(quantiles: np.ndarray) -> np.ndarray:
    """A small typical size for the elements whose logarithm is clearly closer to normal."""
    sizes = np.abs(quantiles)
    knee = np.where(sizes > 0, sizes, np.inf).min(axis=1) / 2
    knee = np.where(np.isfinite(knee), np.maximum(knee, sizes.max(axis=1) / _HUGE), 0)
    plain, bent = _misfit(quantiles), _misfit(_bend(quantiles, knee[:, None]))
    return np.where((plain > 0.01) & (bent < plain / 2), knee, 0)


def _misfit(quantiles: np.ndarray) -> np.ndarray:
    """One minus the squared correlation with the quantiles of a normal."""
    span = np.ptp(quantiles, axis=1, keepdims=True)
    centered = (quantiles - quantiles.mean(axis=1, keepdims=True)) / np.where(span > 0, span, 1)
    normal = ndtri(_LEVELS) / np.linalg.norm(ndtri(_LEVELS))
    return 1 - (centered @ normal) ** 2 / np.maximum((centered**2).sum(axis=1), 1e-12)


def _spread(quantiles: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A deviation from the core; from the tails for sparse elements; 0 for rounding noise."""
    core, tails = quantiles[:, 6] - quantiles[:, 2], quantiles[:, 8] - quantiles[:, 0]
    spread = np.where(tails > 0, np.maximum(core / 2, tails / 16), np.ptp(ends, axis=1) / 4)
    return np.where(spread > 1e-14 * np.abs(quantiles[:, 4]), spread, 0)
