"""One output as a vector of real numbers, under JAX: array by array, real parts first."""

import math

import jax
import jax.numpy as jnp

from jswyft.outputs.structure import Structure
from jswyft.outputs.trees import PyTree


def ravel(output: PyTree) -> jax.Array:
    """The numbers of `output`, as floats."""
    leaves = [jnp.ravel(leaf) for leaf in jax.tree.leaves(output)]
    parts = [p for a in leaves for p in ([a.real, a.imag] if jnp.iscomplexobj(a) else [a])]
    return jnp.concatenate([part.astype(float) for part in parts])


def unravel(structure: Structure, numbers: jax.Array, integers: bool = False) -> PyTree:
    """The inverse of `ravel`. With `integers`, the arrays that hold such get their dtypes back."""
    leaves, start = [], 0
    for shape, dtype in zip(structure.shapes, map(jnp.dtype, structure.dtypes), strict=True):
        size = math.prod(shape)
        leaf, start = numbers[start : start + size], start + size
        if dtype.kind == "c":
            leaf, start = jax.lax.complex(leaf, numbers[start : start + size]), start + size
        if integers and dtype.kind in "biu":
            leaf = jnp.round(leaf).astype(jax.dtypes.canonicalize_dtype(dtype))
        leaves.append(leaf.reshape(shape))
    return structure.unflatten(leaves)
