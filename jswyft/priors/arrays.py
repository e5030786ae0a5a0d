"""What it takes to write a formula once, for NumPy in float64 and for JAX."""

import dataclasses
import functools
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.errors import InputError, check_count

Array = Any  # a NumPy array, a JAX array or a tracer
T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def static() -> Any:
    """Mark a field of a `pytree` as part of its structure."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and a pytree. JAX rebuilds it without `__init__` and its checks."""
    init = "__init__" not in vars(cls)
    dataclasses.dataclass(frozen=True, eq=False, init=init)(cls)
    fields = dataclasses.fields(cast(Any, cls))
    fixed = [field.name for field in fields if field.metadata]
    nodes = [field.name for field in fields if not field.metadata]

    def flatten(tree: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in nodes]
        return children, tuple(getattr(tree, name) for name in fixed)

    def unflatten(structure: Any, children: Any) -> T:
        return assemble(cls, **dict(zip(fixed + nodes, (*structure, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def assemble(cls: type[T], **fields: Any) -> T:
    """An instance with these fields, unchecked."""
    instance = object.__new__(cls)
    vars(instance).update(fields)
    return instance


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(tree: T) -> T:
    """`tree` with NumPy float64 leaves."""
    leaves = jax.tree.leaves(tree)
    if all(isinstance(leaf, np.ndarray) and leaf.dtype == np.float64 for leaf in leaves):
        return tree
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), jax.device_get(tree))


def on_device(tree: T) -> T:
    """`tree` with JAX leaves of the default float type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)


def numpy_or_jax(method: F) -> F:
    """Run `method(self, x)` jitted if `x` is a JAX array or `self` is traced, else in NumPy."""

    @devices.defaults()
    @jax.jit
    @functools.wraps(method)
    def jitted(self: Any, x: Array) -> Array:
        return method(*on_device((self, x)))

    @functools.wraps(method)
    def dispatch(self: Any, x: Array) -> Array:
        if isinstance(x, jax.Array):
            return jitted(self, x)
        if is_traced((self, x)):
            return jitted(self, jnp.asarray(x))
        with np.errstate(all="ignore"):  # branches that `where` discards may overflow
            return method(on_host(self), np.asarray(x, np.float64))

    return cast(F, dispatch)


def namespace(*arrays: Array) -> Any:
    """`jax.numpy` if any of `arrays` belongs to JAX, else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def clip(x: Array, low: Array, high: Array) -> Array:
    """Clip, with the full gradient at the ends themselves. NaN becomes `low`."""
    if namespace(x, low, high) is np:
        return np.minimum(np.fmax(x, low), high)
    return jnp.where(x >= low, jnp.where(x <= high, x, high), low)


def finite(x: Array) -> Array:
    """`x` with the largest floats in place of infinities."""
    largest = np.finfo(x.dtype).max
    return clip(x, -largest, largest)


def safe_exp(x: Array) -> Array:
    """An exponential that neither overflows nor reaches zero."""
    limit = -math.log(np.finfo(x.dtype).tiny) - 0.01
    return namespace(x).exp(clip(x, -limit, limit))


def safe_log(x: Array) -> Array:
    """A logarithm that is finite everywhere."""
    limits = np.finfo(x.dtype)
    return namespace(x).log(clip(x, limits.tiny, limits.max))


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision, which accelerators do not give by default."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def put(matrix: Array, columns: np.ndarray, values: Array) -> Array:
    """A copy of `matrix` (..., d) with `values` (..., k) in some columns."""
    if namespace(matrix, values) is jnp:
        return jnp.asarray(matrix).at[..., columns].set(values)
    matrix = np.array(matrix)
    matrix[..., columns] = values
    return matrix


def as_count(value: Any, name: str) -> int:
    """Check that `value` can be the length of an array."""
    if isinstance(value, jax.core.Tracer):
        raise InputError(f"`{name}` sets a shape, so under jit it must be a static argument.")
    if isinstance(value, jax.Array | np.ndarray) and value.shape == ():
        value = value.item()
    check_count(name, value, least=0)
    return int(value)


def to_json(values: Array) -> Any:
    """Floats as JSON values. JSON has no infinities: they become "inf" and "-inf"."""
    array = np.asarray(values, np.float64) + 0.0  # -0.0 and 0.0 must have one digest
    items = array.astype(object) if array.ndim else np.array(float(array), object)
    items[array == np.inf], items[array == -np.inf] = "inf", "-inf"
    return items.tolist()


def from_json(values: Any) -> np.ndarray:
    """The inverse of `to_json`."""
    return np.array(values, object).astype(np.float64)


def digest_of(data: Any) -> str:
    """A canonical hash of JSON values, in hex."""
    return hashlib.sha256(json.dumps(data, sort_keys=True, allow_nan=False).encode()).hexdigest()
