"""PRNG keys as people pass them."""

from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError

_FOLD = 0x666F6C64  # keeps derived keys apart from the other uses of `host_rng`


def as_key(key: Any) -> jax.Array:
    """Return one typed key, from `jax.random.key` or the older `jax.random.PRNGKey`."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return from_seed(key)
    if dtype == np.uint32 and shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return jax.random.wrap_key_data(key)  # of another default generator, such as rbg
    found = type(key).__name__ + (f" of shape {shape}" if shape else "")
    raise InputError(
        f"The first argument must be one PRNG key, such as jax.random.key(0), not a {found}."
    )


def host_rng(key: jax.Array, *words: int) -> np.random.Generator:
    """A NumPy generator that depends on `key` and `words` alone."""
    return np.random.default_rng([*jax.device_get(jax.random.key_data(key)).tolist(), *words])


def subkey(key: jax.Array, number: int) -> jax.Array:
    """A new key for each `number`, as from `jax.random.fold_in`, with nothing to compile."""
    return key_from(host_rng(key, _FOLD, number))


def subkeys(key: jax.Array, count: int) -> list[jax.Array]:
    """`count` new keys from a user's."""
    return [subkey(as_key(key), number) for number in range(count)]


def key_from(rng: np.random.Generator) -> jax.Array:
    """A key that `rng` decides."""
    return from_seed(jax.device_put(rng.integers(2**32, size=2, dtype="u4")))


def from_seed(seed: Any) -> jax.Array:
    """Keys from pairs of uint32, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")
