"""What heads see of the data: its log-likelihood at a few points, reduced to principal axes.

If the likelihood is right, such values are sufficient statistics. If it is only roughly right,
heads that train on them lose some sharpness, and stay calibrated.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft import devices
from jswyft.errors import InputError
from jswyft.outputs import PyTree
from jswyft.outputs.catalog import catalogs, is_catalog, nodes
from jswyft.training import full_precision

_WEAKEST = 0.02  # nats: an axis that moves the log-likelihood by less is left out
_REACH = 3.0  # posterior deviations by which other data may move the posterior
_TRIED_SETS = 512
_AT_ONCE = 12  # points, where they share the work on the data
_NEEDS_NOISE = (
    "For other data this posterior needs the log_prob of its js.Noise, and code is never stored. "
    "Pass that noise again: js.load(path, noise=noise)."
)


def flatten(output: PyTree) -> Any:
    """A batch of outputs as real numbers (n, elements), in NumPy or in JAX as they come.

    Catalogues come last, side by side and row by row. So further rows only add elements at the end.
    """
    xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output)) else np

    def joined(arrays: list[Any]) -> Any:
        parts = [p for a in arrays for p in ([a.real, a.imag] if a.dtype.kind == "c" else [a])]
        return xp.concatenate([p if p.dtype.char in "fd" else p.astype(float) for p in parts], -1)

    leaves = [node for node in nodes(output) if not is_catalog(node)]
    if columns := jax.tree.leaves(catalogs(output)):
        length = max(a.shape[1] for a in columns)
        columns = [a.reshape(*a.shape[:2], math.prod(a.shape[2:])) for a in columns]
        leaves.append(
            joined([xp.pad(a, [(0, 0), (0, length - a.shape[1]), (0, 0)]) for a in columns])
        )
    return joined([leaf.reshape(len(leaf), -1) for leaf in leaves])


def take(output: PyTree, index: np.ndarray) -> PyTree:
    """Some rows of a batch of outputs, which may lie on disk."""
    return jax.tree.map(lambda leaf: np.asarray(leaf[index]), output)


def typical(rng: np.random.Generator, draws: np.ndarray, count: int) -> np.ndarray:
    """The places of `count` of some `draws` (n, d), which spread as all do in every direction.

    A random few would misjudge how far other data move the posterior. Of many random sets, this
    one has the least mean square error of its variance, over whitened directions.
    """
    centred = (draws - draws.mean(axis=0)) / np.where(np.ptp(draws, axis=0), draws.std(axis=0), 1)
    white = math.sqrt(len(draws)) * np.linalg.svd(centred, full_matrices=False)[0]
    sets = rng.integers(len(draws), size=(_TRIED_SETS, count))
    offsets = white[sets] - white[sets].mean(axis=1, keepdims=True)
    gaps = offsets.mT @ offsets / count - np.eye(white.shape[1])
    return sets[np.argmin(2 * (gaps**2).sum(axis=(1, 2)) + np.trace(gaps, axis1=1, axis2=2) ** 2)]


class Summary(struct.PyTreeNode):
    """A fixed map from outputs with their noise to a few features.

    Attributes:
        likelihood: has `log_prob(x, point)` for flattened data, and a `footprint`: roughly the
            numbers that this holds for each element.
        points: stacked along a first axis. The first half are draws of the posterior: `typical`
            ones, where they are few.
        axes: (points, features).
        observed: (points,) the log-likelihoods of the observation that it was made for.
        worst: the least log-likelihood that data may have at their best point.
    """

    likelihood: Any
    points: Any
    axes: Any = None
    observed: Any = None
    worst: Any = None

    def fit(self, values: np.ndarray, observed: np.ndarray, most: int) -> Self:
        """With at most `most` axes, from the `log_likelihoods` of simulated data."""
        shapes = values - values.mean(axis=1, keepdims=True)
        sizes = np.abs(shapes).max(axis=1, keepdims=True)
        shapes = shapes / np.maximum(sizes / np.quantile(sizes, 0.9).clip(min=1e-30), 1)
        power, vectors = np.linalg.eigh(np.cov(shapes.T) / values.shape[1])
        axes = vectors[:, ::-1][:, : np.clip((power > _WEAKEST**2).sum(), 1, most)]
        axes = np.pad(axes - axes.mean(axis=0), [(0, 0), (0, most - axes.shape[1])])
        best = values.max(axis=1)
        worst = np.quantile(best, 1e-3) - (np.median(best) - np.quantile(best, 1e-3)) / 2
        return self.replace(axes=axes.astype(np.float32), observed=observed, worst=np.array(worst))

    def reduce(self, values: Any) -> Any:
        """Features (n, features) from `log_likelihoods`."""
        return (values - values.max(axis=1, keepdims=True)).clip(min=-1e12) @ self.axes

    def __call__(self, output: PyTree) -> jax.Array:
        """The features of a batch."""
        with full_precision():
            if self.lacks_code:
                return self.reduce(self._remembered(flatten(output), jnp))
            return self.reduce(_log_likelihoods(self.likelihood, self.points, flatten(output)))

    @property
    def lacks_code(self) -> bool:
        """Whether it was loaded without the user's noise, and so knows one observation only."""
        return getattr(self.likelihood, "lacks_code", False)

    def check_can_read(self, observation: PyTree) -> None:
        """Refuse other data than its own, if it lacks the user's noise."""
        if not self.lacks_code:
            return
        is_traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(observation))
        if is_traced or np.isnan(self.log_likelihoods(_as_row(observation))).any():
            raise InputError(_NEEDS_NOISE)

    def _remembered(self, x: Any, xp: Any) -> Any:
        """The log-likelihoods (1, points) of the observation, and NaN for any other `x`."""
        if len(x) > 1:
            raise InputError(_NEEDS_NOISE)
        stored = self.likelihood.distribution
        same = xp.isclose(x, stored.observation, rtol=1e-6, atol=0) | ~stored.observed
        return xp.where(same.all(axis=1, keepdims=True), self.observed, xp.nan)

    def on_host(self, output: PyTree) -> np.ndarray:
        """The same in NumPy."""
        values = self.log_likelihoods(flatten(jax.device_get(output)))
        return self.replace(axes=jax.device_get(self.axes)).reduce(values)

    def log_likelihoods(self, x: np.ndarray) -> np.ndarray:
        """(n, points) for flattened data on the host. Any number of rows shares compiled code."""
        if self.lacks_code:
            return jax.device_get(self)._remembered(x, np).astype(float)
        held = jax.device_put((self.likelihood, self.points))

        def block(index: np.ndarray) -> np.ndarray:
            return jax.device_get(_log_likelihoods(*held, jax.device_put(x[index])))

        size = devices.block_size(x.shape[1] * self.likelihood.footprint)
        return devices.in_blocks(block, len(x), size).astype(float)

    def distrust(self, observation: PyTree) -> tuple[bool, bool]:
        """Whether `observation` fits no point, and whether it moves the posterior out of reach.

        The spread over the posterior of the change in log-likelihood is, for a normal, the
        distance that the posterior moves, in its own deviations.
        """
        values = self.log_likelihoods(_as_row(observation))[0]
        observed, worst = jax.device_get((self.observed, self.worst))
        return bool(values.max() < worst), bool(
            (values - observed)[: len(values) // 2].std() > _REACH
        )


def _as_row(observation: PyTree) -> np.ndarray:
    return flatten(jax.tree.map(lambda leaf: leaf[None], jax.device_get(observation)))


@devices.jit
def _log_likelihoods(likelihood: Any, points: Any, x: jax.Array) -> jax.Array:
    likelihood, points = jax.tree.map(jnp.asarray, (likelihood, points))

    def at(point: Any) -> jax.Array:
        return jax.vmap(likelihood.log_prob, (0, None))(x, point)

    at_once = _AT_ONCE if getattr(likelihood, "shares_work", False) else None
    return jax.lax.map(at, points, batch_size=at_once).T
