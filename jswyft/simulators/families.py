"""The noises that are built in: normal with deviations or a covariance, and Poisson."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from scipy import linalg

from jswyft.errors import InputError
from jswyft.outputs import Labelled, PyTree, Structure, as_labelled, as_tree
from jswyft.outputs.flat import ravel, unravel

_ASYMMETRY = 1e-4  # of a correlation, which rounding may explain
_MANY_COUNTS = 1e4  # beyond this mean, JAX's Poisson sampler loses accuracy in float32


class Deviations:
    """Independent normal errors. `std` is numbers, or a function of (theta, output)."""

    def __init__(self, std: Any) -> None:
        self.std = std if callable(std) else _numbers("std", std, fill=1.0)
        if not callable(std) and any(np.any(leaf <= 0) for leaf in jax.tree.leaves(self.std)):
            raise InputError(
                "std must be positive everywhere. To leave a number out, mask it in the "
                "observation with np.ma, and give it any positive std."
            )
        # In the form of a log_prob, and always the same object, so that it can be pinned.
        self.as_function: Callable[..., jax.Array] = lambda x, theta, y: self.at(theta, y)

    def at(self, theta: Any, output: PyTree) -> jax.Array:
        """The deviation of each number of the flattened `output`."""
        std = as_tree(self.std(theta, output)) if callable(self.std) else self.std
        try:
            leaves = _broadcast(std, output)
        except (ValueError, TypeError):
            raise InputError(
                f"std has {Structure.of(std)}, but the output has {Structure.of(output)}. Give one "
                "number, or an array of that shape for each array of the output."
            ) from None
        copies = (1 + jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(output))
        return ravel([leaf for leaf, n in zip(leaves, copies, strict=True) for _ in range(n)])

    def flattened(self, output: Structure) -> np.ndarray:
        """The same on the host, in float64, for deviations that are numbers."""
        blank = output.unflatten(list(map(np.zeros, output.shapes)))
        leaves = zip(_broadcast(self.std, blank, np), output.dtypes, strict=True)
        return np.concatenate([np.tile(a.ravel(), 1 + t.startswith("complex")) for a, t in leaves])

    def sample(self, key: jax.Array, theta: Any, output: PyTree) -> PyTree:
        output = as_tree(output)
        mean = ravel(output)
        return _like(output, mean + self.at(theta, output) * jax.random.normal(key, mean.shape))

    def log_prob(self, x: PyTree, theta: Any, output: PyTree) -> jax.Array:
        std = jnp.abs(self.at(theta, as_tree(output)))
        white = (ravel(as_tree(x)) - ravel(as_tree(output))) / std
        return -(white**2 + math.log(2 * math.pi)) / 2 - jnp.log(std)


class Covariance:
    """Normal errors with one matrix for all numbers, or one for each array of the output."""

    def __init__(self, covariance: Any) -> None:
        if callable(covariance):
            raise InputError(
                "covariance must be a matrix. For one that depends on the parameters, use "
                "js.Noise.of(lambda theta, output: dist.MultivariateNormal(output, ...))."
            )
        self._blocks = jax.tree.map(np.atleast_2d, _numbers("covariance", covariance))
        self.factor = linalg.block_diag(*map(_cholesky, jax.tree.leaves(self._blocks)))
        self._whitening = np.zeros(0, int), np.zeros((0, 0))

    def whitening(self, index: np.ndarray) -> np.ndarray:
        """The inverse Cholesky factor of the marginal covariance of the numbers `index`."""
        known, whitening = self._whitening  # a search asks again in each round
        if not np.array_equal(index, known):
            factor = np.linalg.cholesky(self.factor[index] @ self.factor[index].T)
            whitening = linalg.solve_triangular(factor, np.eye(len(index)), lower=True)
            self._whitening = index, whitening
        return whitening

    def check_size(self, size: int) -> None:
        """Refuse an output of another `size` than the matrix."""
        if size != len(self.factor):
            raise InputError(
                f"The covariance is of {len(self.factor):,} numbers, but the output has {size:,}. "
                "Give a row and a column for every number, masked ones included."
            )

    def _mean(self, output: PyTree) -> jax.Array:
        mean = ravel(output)
        self.check_size(len(mean))
        if not hasattr(self._blocks, "shape"):
            sizes = [len(ravel(leaf)) for leaf in jax.tree.leaves(output)]
            named = isinstance(self._blocks, dict) and isinstance(output, dict)
            other_names = named and set(self._blocks) != set(output)
            if other_names or sizes != [len(block) for block in jax.tree.leaves(self._blocks)]:
                raise InputError(
                    f"The covariance has {Structure.of(self._blocks)}, but the output has "
                    f"{Structure.of(output)}. Give a matrix for each of its arrays, or one for all."
                )
        return mean

    def sample(self, key: jax.Array, theta: Any, output: PyTree) -> PyTree:
        output = as_tree(output)
        mean = self._mean(output)
        white = jax.random.normal(key, mean.shape)
        return _like(output, mean + jnp.matmul(self.factor, white, precision="highest"))

    def log_prob(self, x: PyTree, theta: Any, output: PyTree) -> jax.Array:
        residual = ravel(as_tree(x)) - self._mean(as_tree(output))
        white = jax.scipy.linalg.solve_triangular(self.factor, residual, lower=True)
        return -(white**2 + math.log(2 * math.pi)) / 2 - np.log(np.diag(self.factor))


def poisson_sample(key: jax.Array, theta: Any, output: PyTree) -> PyTree:
    """Counts as floats, which hold any mean. Large ones follow the Cornish–Fisher expansion."""
    output, keys = as_tree(output), jax.random.split(key)
    mean = jnp.maximum(ravel(output), 0)
    few = jax.random.poisson(keys[0], jnp.nan_to_num(mean).clip(max=_MANY_COUNTS))
    white = jax.random.normal(keys[1], mean.shape)
    many = jnp.round(mean + jnp.sqrt(mean) * white + (white**2 - 1) / 6)
    return _like(output, jnp.where(mean < _MANY_COUNTS, few.astype(float), many))


def poisson_log_prob(x: PyTree, theta: Any, output: PyTree) -> jax.Array:
    """The log mass of each count."""
    counts, mean = ravel(as_tree(x)), jnp.maximum(ravel(as_tree(output)), 0)
    return xlogy(counts, mean) - mean - gammaln(counts + 1)


def _like(output: PyTree, numbers: jax.Array) -> PyTree:
    return unravel(Structure.of(output), numbers)


def _numbers(name: str, value: Any, fill: float | None = None) -> PyTree:
    """A copy of the user's `value`, as a tree of finite real arrays."""
    try:
        tree = as_labelled(value, fill=fill)
    except InputError as error:
        raise InputError(f"{name} must hold plain numbers. {error}") from None
    arrays = [Labelled.of(leaf) for leaf in jax.tree.leaves(tree)]
    if any(isinstance(array.values, jax.core.Tracer) for array in arrays):
        raise InputError(f"{name} is traced. Make the noise outside jit and vmap.")
    if any(array.labels.units is not None for array in arrays):
        raise InputError(f"{name} has units. Pass plain numbers, in the units of the output.")
    if not arrays or any(np.iscomplexobj(a.values) or ~np.isfinite(a.values).all() for a in arrays):
        raise InputError(
            f"{name} must hold finite real numbers. To leave a number out, mask it in the "
            "observation with np.ma, and give it any positive variance."
        )
    return jax.tree.map(lambda leaf: np.array(Labelled.of(leaf).values), tree)


def _broadcast(std: PyTree, output: PyTree, xp: Any = jnp) -> list[Any]:
    """`std` in the shape of each array of `output`. It may stop short of that nesting."""
    if output is None:
        return []
    if hasattr(output, "shape"):
        return [xp.broadcast_to(xp.asarray(std, float), output.shape)]
    given, items = (x._asdict() if hasattr(x, "_fields") else x for x in (std, output))
    if isinstance(given, dict) and isinstance(items, dict) and set(given) == set(items):
        pairs = [(given[name], item) for name, item in items.items()]
    elif isinstance(output, tuple) and (isinstance(std, tuple) or np.shape(std) == (len(output),)):
        pairs = list(zip(std, output, strict=True))
    elif hasattr(std, "shape"):
        pairs = [(std, leaf) for leaf in jax.tree.leaves(output)]
    else:
        raise ValueError
    return [leaf for pair in pairs for leaf in _broadcast(*pair, xp)]


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower factor of a user's covariance, in float64."""
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise InputError(
            f"A covariance must be a square matrix, not of shape {matrix.shape}. For independent "
            "errors, pass their deviations as js.Noise.normal(std)."
        )
    rounding = max(4 * np.finfo(np.result_type(matrix, np.float32)).eps, 1e-13)
    std = np.sqrt(np.abs(np.diag(matrix)).astype(float).clip(min=1e-300))
    correlation = matrix / std / std[:, None]
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise InputError(
            "A covariance must be symmetric and positive definite, and this one is not symmetric. "
            "If it is a Cholesky factor L, pass L @ L.T."
        )
    factor, failed = linalg.lapack.dpotrf((correlation + correlation.T) / 2, lower=True)
    if failed or np.diag(factor).min() ** 2 < rounding:
        raise InputError(
            "The covariance is not positive definite: the least eigenvalue of its correlations is "
            f"{np.linalg.eigvalsh(correlation)[0]:.2g}. Add each number's own variance to the "
            "diagonal, or drop the numbers that follow from others."
        )
    return std[:, None] * factor
