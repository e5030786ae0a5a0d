"""A posterior that was made in float64, in a process that has only float32.

Its numbers are computed in float64 all the same. They reach tables, plots and exports as they
are. They become JAX arrays only if float32 can hold them, and are refused otherwise.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.errors import InputError
from jswyft.outputs import PyTree
from jswyft.posterior.verdict import listing
from jswyft.priors.arrays import is_traced

LEVELS = np.linspace(0.05, 0.95, 19)  # of the quantiles by which two precisions are compared
_TOLERANCE = 0.25  # of the gap between two such quantiles: for a normal, 0.04 deviations
_LARGEST_INTEGER = 2**22  # up to here, float32 can tell an integer from the edges of its cell
_REMEDY = (
    'Call jax.config.update("jax_enable_x64", True) before anything else. Without that, '
    "print(posterior), js.plot and js.export still give the right numbers."
)


def is_double() -> bool:
    """Whether JAX computes in float64 here."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def float64_if(needed: bool) -> contextlib.AbstractContextManager[Any]:
    """A block in which JAX has float64, or else is left as it is."""
    return jax.enable_x64() if needed else contextlib.nullcontext()


def agree(exact: np.ndarray, rounded: np.ndarray, discrete: bool) -> bool:
    """Whether `rounded` can stand for the `exact` quantiles at `LEVELS` of one parameter."""
    if discrete and np.abs(exact).max() > _LARGEST_INTEGER:
        return False
    return bool(np.all(np.abs(rounded - exact) <= _TOLERANCE * np.median(np.diff(exact))))


def is_held(exact: np.ndarray, discrete: bool) -> bool:
    """Whether float32 has values close enough to the `exact` quantiles at `LEVELS`."""
    with np.errstate(over="ignore"):
        return agree(exact, exact.astype(np.float32), discrete)


def jittered(observation: PyTree) -> PyTree:
    """`observation`, with each number that float32 rounds moved by about one of its steps."""
    rng = np.random.default_rng(0)

    def moved(leaf: np.ndarray) -> np.ndarray:
        if leaf.dtype == bool:  # which rows of a catalogue are present
            return leaf
        with np.errstate(over="ignore"):
            inexact = leaf.astype(np.complex64) != leaf
        step = float(np.finfo(np.float32).eps) / 2 * rng.choice([-1, 1], leaf.shape)
        return np.asarray(leaf * (1 + step * inexact))

    return jax.tree.map(moved, jax.device_get(observation))


def computed_in_float64(
    function: Callable[[], jax.Array], inputs: Any, names: Sequence[str]
) -> np.ndarray:
    """The result of `function`, which reads `inputs`, about the parameters `names`."""
    if not is_traced(inputs):
        with jax.enable_x64():
            result = function()
        if not is_traced(result):
            return np.asarray(result)
    raise InputError(
        f"The posterior of {listing(names)} was made in float64 and needs it, which jit, vmap and "
        f"grad do not have in this process. {_REMEDY}"
    )


def as_float32(result: np.ndarray, unheld: Sequence[str]) -> jax.Array:
    """`result` for JAX, unless it depends on values of `unheld`, which float32 cannot resolve."""
    if unheld:
        raise InputError(
            f"The posterior of {listing(unheld)} was made in float64, and float32 cannot hold its "
            f"values. {_REMEDY}"
        )
    with np.errstate(over="ignore"):  # a log density far out becomes −∞
        return jnp.asarray(result.astype(np.float32))
