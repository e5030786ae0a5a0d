"""A user's JAX function as a static argument, which is compiled again when it computes otherwise.

JAX keeps compiled code by function, so an edited constant would go unnoticed. Whatever the
constant is and however the function reaches it, the edit shows in a fresh trace.
"""

import collections
import dataclasses
import functools
import hashlib
import itertools
import pickle
import re
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import cloudpickle
import jax
import numpy as np
from jax.extend import core

from jswyft import devices
from jswyft.errors import InputError

_MOST_SIGNATURES = 16  # of one pin; tracing more of them again would cost more than compiling
_MOST_DEPTH = 6  # to which the functions that a callback closes over are followed
_ADDRESS = re.compile(r"0x[0-9a-f]+|id=\d+")

# JAX also keeps the traces of inner functions, such as a user's `jit` or the body of a `scan`.
# Under a new value of this context it makes them afresh.
_epoch, _epochs = jax.make_user_context(), itertools.count()
_pins: "weakref.WeakValueDictionary[int, Pinned]" = weakref.WeakValueDictionary()


class _Signature(NamedTuple):
    """All that a trace depends on, besides the function."""

    tree: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool
    mesh: jax.sharding.AbstractMesh


class _Trace(NamedTuple):
    digest: bytes | None  # of what the function computes; None if that cannot be told
    explicit: bool = False  # whether it holds arrays that were made on an explicit mesh


class Pinned:
    """A function `(key, theta, ...)` as it computed when it was traced. Make one with `pin`.

    JAX sorts a dict by its keys, so `theta` may come as an `OrderedDict`, which keeps the order of
    the prior. The function gets a plain dict in that order.
    """

    def __init__(self, function: Callable[..., Any], role: str) -> None:
        self.__wrapped__, self._role, self._epoch = function, role, next(_epochs)
        self._traces: dict[_Signature, _Trace] = {}

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return self._call(*arguments)
        shapes, current = tuple(map(_shape, leaves)), jax.sharding.get_abstract_mesh()
        signature = _Signature(tree, shapes, jax.enable_x64.value, current)
        with _epoch(self._epoch):
            if signature not in self._traces:
                self._traces[signature] = self._trace(signature)
            meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves)
            mesh = next((mesh for mesh in meshes if mesh.are_all_axes_auto), None)
            if mesh is None or not self._traces[signature].explicit:
                return self._call(*arguments)
            # jswyft shares rows automatically, and such arrays mix only with explicit ones.
            whole = jax.tree.map(lambda _: jax.sharding.PartitionSpec(), arguments)
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.explicit_axes(self._call, in_sharding=whole)(*arguments)

    def _call(self, key: Any, theta: Any, *rest: Any) -> Any:
        ordered = isinstance(theta, collections.OrderedDict)
        return self.__wrapped__(key, dict(theta) if ordered else theta, *rest)

    def _trace(self, signature: _Signature) -> _Trace:
        digest = hashlib.sha256()
        traced = jax.make_jaxpr(lambda *arguments: self._call(*arguments), return_shape=True)
        try:
            with (
                devices.defaults(keep_mesh=not signature.mesh.empty),
                jax.enable_x64(signature.x64),
                jax.sharding.use_abstract_mesh(signature.mesh),
            ):
                jaxpr, output = traced(*signature.tree.unflatten(signature.leaves))
            for part in _parts((jaxpr, str(jax.tree.structure(output))), 0):
                digest.update(part.encode() if isinstance(part, str) else part)
        except Exception:  # the call itself will report it
            return _Trace(None)
        explicit = any(out.sharding.mesh.explicit_axes for out in jaxpr.out_avals)
        return _Trace(digest.digest(), explicit)

    def is_current(self) -> bool:
        """Whether the function still computes what it did in every trace so far."""
        with _epoch(next(_epochs)):
            return len(self._traces) <= _MOST_SIGNATURES and all(
                trace.digest is not None and trace == self._trace(signature)
                for signature, trace in list(self._traces.items())
            )

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> Any:
        """By value if need be, since plain pickle takes no lambda and no notebook's function."""
        try:
            pickled = cloudpickle.dumps((self.__wrapped__, self._traces))
        except Exception as error:
            raise InputError(
                f"`{self._role}` cannot be pickled ({error}). Define it at the top of a module, or "
                "keep the posterior with js.save and the runs in a cache folder."
            ) from error
        return _unpickled, (pickled, self._role)


def pin(function: Callable[..., Any], role: str) -> Pinned:
    """The pin of `function`: the same as last time, unless it now computes something else."""
    function = function.__wrapped__ if isinstance(function, Pinned) else function
    pinned = _pins.get(id(function))
    if pinned is None or not pinned.is_current():
        pinned = _pins[id(function)] = Pinned(function, role)
    return pinned


def _unpickled(pickled: bytes, role: str) -> Pinned:
    function, traces = pickle.loads(pickled)
    pinned = Pinned(function, role)
    pinned._traces = traces
    return pin(pinned, role) if pinned.is_current() else pinned


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def _parts(value: Any, depth: int) -> Iterator[Any]:
    """Text and bytes that tell one jaxpr from another. Its printed form lacks the constants."""
    if isinstance(value, core.Jaxpr):
        yield from _equations(value)
        yield from _parts(tuple(getattr(value, "consts", ())), 0)  # here from JAX 0.12 on
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _parts(jax.random.key_data(value), depth)
    elif hasattr(value, "__array__") and not isinstance(value, type | jax.core.Tracer):
        array = np.asarray(jax.device_get(value))
        yield f"{array.dtype}{array.shape}"
        yield repr(array) if array.dtype.hasobject else array.ravel().view(np.uint8)
    elif (inner := _contents(value)) is None:
        yield value if isinstance(value, str) else _ADDRESS.sub("", repr(value))
    elif depth < _MOST_DEPTH:
        for item in inner:
            yield from _parts(item, depth + (not isinstance(value, tuple)))
            yield ","


def _equations(jaxpr: core.Jaxpr) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def names(variables: Any) -> list[Any]:
        return [
            (v.val if isinstance(v, core.Literal) else numbers.setdefault(v, len(numbers)), v.aval)
            for v in variables
        ]

    yield from _parts(names([*jaxpr.constvars, *jaxpr.invars]), 0)
    for step in jaxpr.eqns:
        yield from _parts((step.primitive.name, step.params, names(step.invars + step.outvars)), 0)
    yield from _parts(names(jaxpr.outvars), 0)


def _is_stack(value: Any) -> bool:
    """The error callbacks of Equinox and Diffrax hold the stack of their trace, which varies."""
    return isinstance(value, list) and any(isinstance(x, str) and 'File "' in x for x in value)


def _contents(value: Any) -> Any:
    """What `value` is made of. A callback is a new closure in each trace, so it counts by code."""
    if isinstance(value, core.ClosedJaxpr):
        return value.jaxpr, value.consts
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, dict):
        return value.items()
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.FunctionType):
        cells = (cell for cell in value.__closure__ or () if cell != types.CellType())
        held = (cell.cell_contents for cell in cells)
        return hash(value.__code__), value.__defaults__, *itertools.filterfalse(_is_stack, held)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    return None
