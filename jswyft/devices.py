"""How functions are compiled, once and to the same bits on every run, and where they run."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import cloudpickle
import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jswyft.errors import InputError

PRECISION_REMEDY = (
    'Call jax.config.update("jax_enable_x64", True) before anything else, or subtract an offset '
    "or change the units in the model, the prior and the observation."
)
_OPTIONS: dict[str, dict[str, Any]] = {
    "gpu": {"xla_gpu_deterministic_ops": True},  # or scatters and autotuning vary between runs
    "cpu": {"xla_cpu_use_fusion_emitters": False},  # compiles in half the time, and runs as fast
}


class jit:
    """`jax.jit`, with this backend's `compiler_options` unless another `jit` is being traced.

    The backend is looked up at the first call, so that importing jswyft starts no device.
    """

    def __init__(self, function: Callable[..., Any], static: tuple[int, ...] = ()) -> None:
        functools.update_wrapper(self, function)
        self.static, self._nested = static, jax.jit(function, static_argnums=static)
        self._outermost = functools.cache(
            lambda backend: jax.jit(
                function, static_argnums=static, compiler_options=compiler_options(backend)
            )
        )

    def __call__(self, *arguments: Any) -> Any:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            try:
                return self._outermost(jax.default_backend())(*arguments)
            except ValueError as error:  # constants alone do not show that a trace is under way
                if "compiler_options" not in str(error):
                    raise
        return self._nested(*arguments)


@functools.cache
def compiler_options(backend: str) -> dict[str, Any]:
    """Those of `_OPTIONS` that this release of XLA knows."""
    options = _OPTIONS.get(backend, {})
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def check_mesh(mesh: Mesh | None, name: str, rows: int | None) -> None:
    """Refuse what is no mesh, or one whose devices cannot share `rows` evenly."""
    if not isinstance(mesh, Mesh | None):
        raise InputError("mesh must be a jax.sharding.Mesh, or None for one device.")
    if mesh is not None and rows is not None and rows % mesh.size:
        raise InputError(
            f"{name}={rows} does not divide among the mesh's {mesh.size} devices. Choose a "
            f"multiple of {mesh.size}."
        )


def by_rows(mesh: Mesh | None) -> NamedSharding | None:
    """The first axis split over all devices of `mesh`, whatever its own axes."""
    return None if mesh is None else _sharding(mesh, "rows")


def everywhere(mesh: Mesh | None) -> NamedSharding | None:
    """A copy on each device of `mesh`."""
    return None if mesh is None else _sharding(mesh)


def _sharding(mesh: Mesh, *axes: str) -> NamedSharding:
    return NamedSharding(Mesh(mesh.devices.ravel(), "rows"), PartitionSpec(*axes))


class Pinned:
    """A user's function as a static argument, with the values that it captures at this moment.

    JAX keeps compiled code by function, so a global that is changed in a notebook would go
    unnoticed. Two pins are equal if the function is the same and what it captures is too.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__: Callable[..., Any] = (
            function.__wrapped__ if isinstance(function, Pinned) else function
        )
        try:
            self._captured: object = hashlib.sha256(cloudpickle.dumps(self.__wrapped__)).digest()
        except Exception:  # it cannot be looked into, so it is compiled afresh
            self._captured = object()

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*arguments)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Pinned) and self.__wrapped__ is other.__wrapped__
        return same and self._captured == other._captured  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self._captured)
