"""PRNG keys as people pass them."""

from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError


def as_key(key: Any) -> jax.Array:
    """Return one typed key, from `jax.random.key` or the older `jax.random.PRNGKey`."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key, impl="threefry2x32")
    found = type(key).__name__ + (f" of shape {shape}" if shape else "")
    raise InputError(
        f"The first argument must be one PRNG key, such as jax.random.key(0), not a {found}."
    )


def host_rng(key: jax.Array, *words: int) -> np.random.Generator:
    """A NumPy generator that depends on `key` and `words` alone."""
    return np.random.default_rng([*jax.device_get(jax.random.key_data(key)).tolist(), *words])
