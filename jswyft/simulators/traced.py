"""Models written in JAX: jitted and vmapped, in chunks of one size."""

import contextlib
import functools
import math
import operator
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jswyft import devices
from jswyft.errors import InputError, JswyftError, SimulatorError, check_count
from jswyft.keys import from_seed
from jswyft.outputs import PyTree, Structure, as_tree
from jswyft.outputs.catalog import MOST_ROWS
from jswyft.simulators.base import MAX_FAILURES, BaseSimulator, Collector, Theta
from jswyft.simulators.blame import plain
from jswyft.simulators.functions import check_function
from jswyft.simulators.pinned import Pinned, pin
from jswyft.simulators.results import Results

_CHUNK_ROWS, _CHUNK_BYTES = 128, 1 << 26
_FIXED_SHAPES = (
    " If the number of rows varies, make more than enough, and return js.Catalog(rows, present)."
)


class Simulator(BaseSimulator):
    """A model that JAX can trace.

    Args:
        model: `model(key, theta)` for one point, where `theta` is a dict of arrays. It returns an
            array or any pytree of arrays. A non-finite value marks a failed run.
        noise: `noise(key, theta, output)`, a cheap JAX function that is redrawn in training.
        version: is stored in the cache and compared, in place of replaying one row.
        chunk: the points per call; by default 128, or fewer for large outputs. The last chunk is
            padded with repeats, so choose 1 for a model that gains nothing from `vmap`.
        mesh: devices that share each chunk.
        max_failures: stop if this many first runs all fail while the cache has no good row.
        allowed: `allowed(theta)` says for a dict of arrays (n, ...) which points may run. The prior
            is cut to those and renormalised, and the others cost no budget.

    Example:
        >>> simulator = js.Simulator(
        ...     model=lambda key, theta: jnp.sin(theta["a"]),
        ...     noise=lambda key, theta, output: output + 0.1 * jax.random.normal(key),
        ... )
    """

    def __init__(
        self,
        model: Callable[..., Any],
        noise: Callable[..., Any] | None = None,
        *,
        version: str | int | None = None,
        chunk: int | None = None,
        mesh: Mesh | None = None,
        max_failures: int = MAX_FAILURES,
        allowed: Callable[..., Any] | None = None,
    ) -> None:
        check_function("model", model, "key", "theta")
        super().__init__(noise, version, max_failures, allowed)
        if chunk is not None:
            check_count("chunk", chunk)
        devices.check_mesh(mesh, "chunk", chunk)
        self.model, self.chunk, self.mesh = pin(model, "model"), chunk, mesh

    def _refresh(self) -> None:
        super()._refresh()
        self.model = pin(self.model, "model")

    def output_structure(self, theta: Theta) -> Structure:
        """The structure of the output, from tracing the model."""
        if not self._blocks:
            self.model = pin(self.model, "model")
        dtype = jax.dtypes.canonicalize_dtype
        point = tuple((name, a.shape, dtype(a.dtype)) for name, a in theta.items())
        return _structure(self.model, point, dtype(float))

    def check_resolution(self, theta: Theta) -> None:
        for name, values in theta.items():
            narrow, wide = _narrowed(values), values.astype(np.float64)
            error, spread = np.abs(narrow - wide).max(axis=0), np.ptp(wide, axis=0)
            # A fixed parameter is only checked for overflow and underflow.
            if np.any(error > np.where(spread > 0, spread, np.abs(wide).max(axis=0)) / 64):
                raise InputError(
                    f"{narrow.dtype} cannot resolve {name!r} between {values.min():.12g} and "
                    f"{values.max():.12g}. {devices.PRECISION_REMEDY}"
                )

    def _run(self, keys: np.ndarray, theta: Theta, collector: Collector) -> None:
        size = self._chunk_size(self.output_structure({name: a[0] for name, a in theta.items()}))
        points = keys, OrderedDict((name, _narrowed(a)) for name, a in theta.items())
        for start in range(0, len(keys), size):
            index = np.arange(start, min(start + size, len(keys)))
            if not collector.claim(index):
                continue
            chunk = jax.tree.map(operator.itemgetter(np.resize(index, size)), points)
            output = jax.tree.map(operator.itemgetter(slice(len(index))), self._run_chunk(chunk))
            collector(Results.of(index, output, batched=True))

    def _run_chunk(self, chunk: Any) -> PyTree:
        # The model may rely on the user's current mesh, unless the simulator has one of its own.
        with jax.set_mesh(None) if self.mesh else contextlib.nullcontext():
            placed = jax.device_put(chunk, devices.by_rows(self.mesh))
            try:
                return jax.device_get(_simulate(self.model, *placed))
            except JswyftError:
                raise
            except Exception as error:
                raise SimulatorError(
                    f"The model raised {type(error).__name__} while it ran. Finished chunks are "
                    "kept, and the other points stay pending. To fail one point, return NaN for "
                    f"it. If memory ran out, pass a smaller chunk=.\n\n{plain(str(error))}"
                ) from error

    def _chunk_size(self, output: Structure) -> int:
        row = 8 * sum(map(math.prod, output.shapes_for(MOST_ROWS)))
        size = self.chunk or min(_CHUNK_ROWS, max(1, _CHUNK_BYTES // max(row, 1)))
        return size + -size % (self.mesh.size if self.mesh else 1)


def _one(model: Pinned, seed: jax.Array, theta: Any) -> PyTree:
    return as_tree(model(from_seed(seed), theta))


@functools.partial(devices.jit, static=(0,), use="users")
def _simulate(model: Pinned, seeds: jax.Array, theta: Any) -> PyTree:
    return jax.vmap(functools.partial(_one, model))(seeds, theta)


@functools.lru_cache(64)
def _structure(model: Pinned, point: tuple[Any, ...], precision: Any) -> Structure:
    """`precision` is only part of the key: enabling x64 changes what a model returns."""
    theta = OrderedDict((name, jax.ShapeDtypeStruct(shape, dtype)) for name, shape, dtype in point)
    seed = jax.ShapeDtypeStruct((2,), jnp.uint32)
    try:
        output = jax.eval_shape(functools.partial(_one, model), seed, theta)
    except JswyftError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise SimulatorError(
            f"The model could not be traced. It raised {type(error).__name__}: {cause}\nMend that, "
            f"or if the model is not written in JAX, use js.HostSimulator. theta has {list(theta)}."
            + _FIXED_SHAPES
            * ("concrete" in str(error).lower())
        ) from error
    if not jax.tree.leaves(output):
        raise SimulatorError(f"The model returns {output!r}. Return an array or a dict of arrays.")
    return Structure.of(output)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """`values` in the dtype that JAX will use."""
    with np.errstate(over="ignore", invalid="ignore"):
        return values.astype(jax.dtypes.canonicalize_dtype(values.dtype))
