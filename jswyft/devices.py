"""How functions are compiled, once and to the same bits on every run, and where they run."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Literal

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jswyft import threads
from jswyft.errors import InputError

PRECISION_REMEDY = (
    'Call jax.config.update("jax_enable_x64", True) before anything else, or subtract an offset '
    "or change the units in the model, the prior and the observation."
)
_BLOCK_NUMBERS = 2**19

Options = dict[str, Any]
Use = Literal["brief", "long", "users"]  # how long compiled code runs, unless it is the user's

_SAME_BITS = {"xla_gpu_deterministic_ops": True}  # or scatters and autotuning vary between runs
_OLD_EMITTERS = {"xla_cpu_use_fusion_emitters": False}  # compile in half the time; not in JAX 0.12
_LESS_LLVM = {"xla_backend_optimization_level": 2}  # a third less; the old emitters then run slower
_CPU_OPTIONS: dict[Use, list[Options]] = {
    "brief": [_OLD_EMITTERS | _LESS_LLVM, _LESS_LLVM],
    "long": [_OLD_EMITTERS, _LESS_LLVM],
    "users": [_OLD_EMITTERS],
}


@contextlib.contextmanager
def defaults(keep_mesh: bool = False) -> Iterator[None]:
    """JAX as jswyft's own code expects it, whatever the user has set up for theirs.

    Arrays broadcast and promote as in NumPy, and there is no current mesh. Inside a user's trace
    the mesh has to stay.
    """
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.numpy_rank_promotion("allow"))
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        if not keep_mesh and not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # raised inside a trace
                stack.enter_context(jax.set_mesh(None))
        yield


class jit:
    """`jax.jit`, with this backend's `compiler_options` unless another `jit` is being traced.

    It runs under `defaults`, unless its `use` says that the code is the user's. The backend is
    looked up at the first call, so that importing jswyft starts no device.
    """

    def __init__(
        self, function: Callable[..., Any], static: tuple[int, ...] = (), *, use: Use = "brief"
    ) -> None:
        functools.update_wrapper(self, function)
        self._users = use == "users"
        self._on_mesh: set[Any] = set()  # static arguments that need the current mesh
        self.static, self._nested = static, jax.jit(function, static_argnums=static)
        self._outermost = functools.cache(
            lambda backend: jax.jit(
                function, static_argnums=static, compiler_options=compiler_options(backend, use)
            )
        )

    def __call__(self, *arguments: Any) -> Any:
        threads.checkpoint()
        if self._users:
            return self._run(arguments)
        arguments = tuple(a if i in self.static else _whole(a) for i, a in enumerate(arguments))
        mesh = jax.sharding.get_abstract_mesh()
        case = None if mesh.empty else (mesh, *(arguments[i] for i in self.static))
        if case not in self._on_mesh:
            try:
                with defaults():
                    return self._run(arguments)
            except ValueError as error:  # as when `noise` holds an array that was made on the mesh
                if mesh.empty or "mesh" not in str(error).lower():
                    raise
        with defaults(keep_mesh=True):
            result = self._run(arguments)
        self._on_mesh.add(case)
        return result

    def _run(self, arguments: tuple[Any, ...]) -> Any:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            try:
                return self._outermost(jax.default_backend())(*arguments)
            except ValueError as error:  # constants alone do not show that a trace is under way
                if "compiler_options" not in str(error):
                    raise
        return self._nested(*arguments)


def _whole(tree: Any) -> Any:
    """`tree` with a copy on each device of what an explicit mesh has split, as indexing needs."""

    def is_split(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)

    def gathered(leaf: Any) -> Any:
        mesh = (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding.mesh
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec()))

    if jax.device_count() == 1 or not any(map(is_split, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: gathered(leaf) if is_split(leaf) else leaf, tree)


@functools.cache
def compiler_options(backend: str, use: Use) -> Options:
    """The first choice of them that this release of XLA knows."""
    for options in {"cpu": _CPU_OPTIONS[use], "gpu": [_SAME_BITS]}.get(backend, []):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: None, compiler_options=options).lower().compile()
            return options
    return {}


def block_size(numbers: int) -> int:
    """The rows of so many `numbers` each that stay in the processor's cache: a power of two."""
    return 2 ** int(np.clip(math.log2(_BLOCK_NUMBERS / max(numbers, 1)), 1, 10))


def blocks(n: int, size: int) -> list[np.ndarray]:
    """The indices of n rows, always `size` at a time, so that code for them compiles once."""
    return [np.minimum(np.arange(start, start + size), n - 1) for start in range(0, n, size)]


def in_blocks(function: Callable[[np.ndarray], Any], n: int, size: int) -> np.ndarray:
    """`function(index)` for all `blocks`. They run in any order, so it may use no shared `rng`."""
    return np.concatenate(threads.each(function, blocks(n, size)))[:n]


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
    return None if mesh is None else _sharding(mesh, mesh.axis_names)


def everywhere(mesh: Mesh | None) -> NamedSharding | None:
    """A copy on each device of `mesh`."""
    return None if mesh is None else _sharding(mesh)


def _sharding(mesh: Mesh, *axes: Any) -> NamedSharding:
    automatic = (AxisType.Auto,) * len(mesh.axis_names)
    return NamedSharding(Mesh(mesh.devices, mesh.axis_names, automatic), PartitionSpec(*axes))
