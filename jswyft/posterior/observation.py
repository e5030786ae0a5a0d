"""Observations as people have them, brought into the form of the simulator's output."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError
from jswyft.outputs import PyTree, Structure, as_tree


def as_observation(value: Any) -> PyTree:
    """A finite copy of `value`. A pandas Series keeps its labels, in case outputs are dicts."""
    labels = list(value.index) if hasattr(value, "iloc") and value.ndim == 1 else []
    if labels and all(isinstance(x, str) for x in labels) and len(set(labels)) == len(labels):
        tree = OrderedDict((label, as_tree(value[label])) for label in labels)
    elif isinstance(value, OrderedDict):
        tree = OrderedDict((label, as_tree(item)) for label, item in value.items())
    else:
        tree = as_tree(value)
    if not jax.tree.leaves(tree):
        raise InputError("The observation is empty. Pass data in the form of the model's output.")
    return jax.tree.map_with_path(_finite_copy, tree)


def _finite_copy(path: Any, leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        return leaf
    leaf = np.array(jax.device_get(leaf))
    if not np.isfinite(leaf).all():
        raise InputError(
            f"The observation{jax.tree_util.keystr(path)} has values that are not finite "
            f"({np.sum(~np.isfinite(leaf))} of {leaf.size}). Leave those entries out of both the "
            "observation and the model's output."
        )
    return leaf


def conform(observation: PyTree, structure: Structure) -> PyTree:
    """A result of `as_observation` in the given `structure`, as floats or complex numbers."""
    parts = _align(structure.unflatten([0] * len(structure.shapes)), observation)
    if parts is not None:
        pairs = list(zip(parts, structure.shapes, strict=True))
        if all(part.shape in (shape, (1, *shape)) for part, shape in pairs):
            leaves = [part.reshape(shape) for part, shape in pairs]
            return structure.unflatten(list(map(_cast, leaves, structure.dtypes)))
    raise InputError(
        f"The observation has {Structure.of(as_tree(observation))}, but the simulator gives "
        f"{structure}. Pass one observation, in the form of one output with its noise."
    )


def _align(template: PyTree, value: Any) -> list[Any] | None:
    """The arrays of `value` that stand for the leaves of `template`, or None if none do."""
    if template is None:
        return [] if value is None else None
    if isinstance(template, int):
        value = list(value.values()) if isinstance(value, OrderedDict) else value
        value = as_tree(list(value)) if isinstance(value, tuple | list) else value
        return [value] if hasattr(value, "shape") else None
    if hasattr(value, "_fields") and not isinstance(template, tuple):
        value = value._asdict()
    if isinstance(value, Mapping):
        named = template._asdict() if hasattr(template, "_fields") else template
        if not isinstance(named, dict) or set(named) != set(value):
            return None
        pairs = [(item, value[name]) for name, item in named.items()]
    elif isinstance(template, tuple) and _length(value) == len(template):
        pairs = list(zip(template, value, strict=True))
    else:
        return None
    parts = [_align(*pair) for pair in pairs]
    return None if any(p is None for p in parts) else [a for p in parts for a in p or ()]


def _length(value: Any) -> int | None:
    return len(value) if isinstance(value, tuple) or getattr(value, "shape", None) else None


def _cast(leaf: Any, dtype: str) -> Any:
    if dtype.startswith("complex"):
        return leaf.astype(complex)
    if leaf.dtype.kind == "c":
        raise InputError(
            "The observation is complex, but the simulator's output is real. Pass its real part "
            "or its modulus, as the model computes it."
        )
    return leaf.astype(float)
