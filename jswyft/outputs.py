"""Outputs and observations: from what people have to pytrees of arrays, and their description."""

import collections
import dataclasses
import functools
import json
import numbers
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.errors import InputError

PyTree = Any
_NUMBERS = (numbers.Number, np.generic)


def as_tree(value: Any) -> PyTree:
    """Return `value` as nested dicts, tuples and named tuples of numeric arrays.

    Scalars, pandas objects and lists that stack become arrays; other lists become tuples.
    Dataclasses become named tuples with the same fields, so that they can be stored without
    pickle. JAX arrays and tracers pass through.
    """
    if value is None or isinstance(value, jax.Array):
        return value
    if isinstance(value, np.ndarray | np.generic | numbers.Number):
        return _numeric(value)
    if isinstance(value, Mapping):
        return _as_dict(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return _record(tuple(fields))(*map(as_tree, fields.values()))
    if isinstance(value, tuple):
        items = map(as_tree, value)
        return _record(value._fields)(*items) if hasattr(value, "_fields") else tuple(items)
    if isinstance(value, list):
        return _as_stack(value)
    if not jax.tree_util.all_leaves([value]):  # any other registered pytree
        return tuple(map(as_tree, jax.tree.leaves(value)))
    return _numeric(value)


def _numeric(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise InputError("An output or observation has masked entries. Fill or remove them.")
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise InputError(
            f"An output or observation must hold numbers, but has a {type(value).__name__} of "
            f"dtype {array.dtype}. Use arrays of numbers, or dicts and tuples of them."
        )
    return array


def _as_dict(value: Mapping[Any, Any]) -> dict[Any, PyTree]:
    if not (all(isinstance(k, str) for k in value) or all(isinstance(k, int) for k in value)):
        raise InputError(
            f"The keys of an output must be all strings or all integers, not {list(value)}."
        )
    return {name: as_tree(value[name]) for name in sorted(value)}


def _as_stack(value: list[Any]) -> PyTree:
    if all(isinstance(item, _NUMBERS) for item in value):
        return _numeric(value)
    items = tuple(map(as_tree, value))
    if not all(hasattr(item, "shape") and item.shape == items[0].shape for item in items):
        return items
    return (jnp if any(isinstance(item, jax.Array) for item in items) else np).stack(items)


@functools.cache
def _record(fields: tuple[str, ...]) -> Any:
    """One class per set of fields, so that equal outputs have equal tree structures."""
    make: Any = collections.namedtuple
    record = make("Output", fields)
    record.__reduce__ = lambda self: (_rebuild_record, (fields, tuple(self)))
    return record


def _rebuild_record(fields: tuple[str, ...], items: tuple[Any, ...]) -> Any:
    return _record(fields)(*items)


@dataclasses.dataclass(frozen=True)
class Structure:
    """The nesting, shapes and dtypes of one output, as hashable plain data.

    Leaves are in the order of `jax.tree.leaves`.
    """

    nesting: str  # JSON: "leaf", null, or {"dict" | "record": [[name, node], …]}, {"tuple": […]}
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]

    @classmethod
    def of(cls, tree: PyTree, batched: bool = False) -> Self:
        """Describe a result of `as_tree`; with `batched`, one row of its leading axis."""
        leaves = jax.tree.leaves(tree)
        shapes = tuple(tuple(leaf.shape[batched:]) for leaf in leaves)
        return cls(json.dumps(_describe(tree)), shapes, tuple(x.dtype.name for x in leaves))

    @property
    def paths(self) -> list[str]:
        """Each leaf's place as Python would index it, such as `['flux']`; empty for an array."""
        places = jax.tree.leaves_with_path(self.unflatten([0] * len(self.shapes)))
        return [jax.tree_util.keystr(path) for path, _ in places]

    def unflatten(self, leaves: list[Any]) -> PyTree:
        """Put `leaves` in this nesting."""
        return _build(json.loads(self.nesting), iter(leaves).__next__)

    def matches(self, other: "Structure") -> bool:
        """Whether nesting and shapes agree, whatever the dtypes."""
        return (self.nesting, self.shapes) == (other.nesting, other.shapes)

    def to_data(self) -> dict[str, Any]:
        """The structure as JSON values."""
        shapes = [list(shape) for shape in self.shapes]
        return {"nesting": json.loads(self.nesting), "shapes": shapes, "dtypes": list(self.dtypes)}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        shapes = tuple(tuple(shape) for shape in data["shapes"])
        return cls(json.dumps(data["nesting"]), shapes, tuple(data["dtypes"]))

    def __str__(self) -> str:
        pairs = zip(self.paths, self.shapes, strict=True)
        return (
            ", ".join(
                f"{path} of shape {shape}" if path else f"shape {shape}" for path, shape in pairs
            )
            or "no arrays"
        )


def _describe(tree: PyTree) -> Any:
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {"dict": [[name, _describe(tree[name])] for name in sorted(tree)]}
    if hasattr(tree, "_fields"):
        return {"record": [[name, _describe(item)] for name, item in tree._asdict().items()]}
    if isinstance(tree, tuple):
        return {"tuple": [_describe(item) for item in tree]}
    return "leaf"


def _build(node: Any, next_leaf: Callable[[], Any]) -> PyTree:
    if node is None:
        return None
    if node == "leaf":
        return next_leaf()
    if "tuple" in node:
        return tuple(_build(item, next_leaf) for item in node["tuple"])
    ((kind, pairs),) = node.items()
    items = {name: _build(item, next_leaf) for name, item in pairs}
    return items if kind == "dict" else _record(tuple(items))(**items)
