"""Observations as people have them, brought into the form of the simulator's output."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError
from jswyft.outputs import Axis, Labelled, Labels, PyTree, Structure, as_labelled, as_tree
from jswyft.outputs.catalog import catalogs, is_catalog, packed, padded_length
from jswyft.outputs.trees import is_pandas, stack
from jswyft.outputs.units import warn_if_dropped

_MASK = (
    "If they were not observed, mask them: pass np.ma.masked_invalid(x) in place of the array x."
)


def as_observation(value: Any) -> PyTree:
    """A copy of `value` with its labels, which is NaN where it was masked and else finite.

    So a mask follows its numbers through any change of order or unit, until `validate` lifts it.
    """
    filled = _read(value, fill=0)
    _check_finite(catalogs(filled), "'s catalogue", "Leave out those rows.")
    _check_finite(filled)
    return packed(jax.tree.map(_copy, _read(value, fill=np.nan)), False, padded_length)


def _read(value: Any, fill: float) -> PyTree:
    """A Series of named values is an ordered dict."""
    tree: PyTree
    if isinstance(value, OrderedDict):
        tree = OrderedDict((label, as_labelled(item, fill=fill)) for label, item in value.items())
    else:
        tree = as_labelled(value, fill=fill)
    if is_pandas(value) and value.ndim == 1 and all(isinstance(x, str) for x in value.index):
        labels = tree.axes[0].ticks
        if len(set(labels)) == len(labels):
            tree = OrderedDict((label, tree.taken(0, i)) for i, label in enumerate(labels))
    if not jax.tree.leaves(tree):
        raise InputError("The observation is empty. Pass data in the form of the model's output.")
    return tree


def _copy(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        return leaf
    if isinstance(leaf, Labelled):
        values = _copy(leaf.values)
        return Labelled(values, leaf.labels) if leaf.labels else values
    return np.array(jax.device_get(leaf))


def _check_finite(tree: PyTree, place: str = "", remedy: str = _MASK) -> None:
    for path, array in jax.tree.leaves_with_path(tree):
        leaf = _copy(Labelled.of(array).values)
        if not isinstance(leaf, jax.core.Tracer) and not np.isfinite(leaf).all():
            raise InputError(
                f"The observation{place or jax.tree_util.keystr(path)} has values that are not "
                f"finite ({np.sum(~np.isfinite(leaf))} of {leaf.size}). {remedy}"
            )


def conform(observation: PyTree, structure: Structure) -> PyTree:
    """A result of `as_observation` in the given `structure`, as floats or complex numbers.

    It is zero wherever `structure` is masked, and may not be masked anywhere else.
    """
    tree, own = validate(observation, structure)
    for path, mask, known in zip(structure.paths, own.masks, structure.masks, strict=True):
        if count := np.sum(mask & ~known):
            raise InputError(
                f"The observation{path} has {count:,} masked numbers that this posterior reads. "
                "Run js.infer for it on the same cache, whose rows serve any mask."
            )
    return structure.hide(tree)


def validate(observation: PyTree, structure: Structure) -> tuple[PyTree, Structure]:
    """The observation in `structure`, with zeros where it is masked, and its own structure.

    That has the observation's masks, and its names and units where `structure` has none. So a
    second observation is read as the first was, even if the model gives plain arrays.
    """
    template = structure.unflatten(list(range(len(structure.shapes))))
    parts = _align(template, structure.completed(observation), structure)
    if parts is not None:
        arrays = structure.arrange(parts, "The observation", "the simulator's output")
        shapes = [
            array.shape[:1] + shape[1:] if is_ragged else shape
            for array, shape, is_ragged in zip(
                arrays, structure.shapes, structure.ragged, strict=True
            )
        ]
        pairs = list(zip(arrays, shapes, strict=True))
        if all(array.shape in (shape, (1, *shape)) for array, shape in pairs):
            for array, held in zip(arrays, structure.leaf_labels, strict=True):
                warn_if_dropped(array.labels.units, held.units, "The observation", "the outputs")
            leaves = [array.values.reshape(shape) for array, shape in pairs]
            seen = dataclasses.replace(structure, labels=tuple(_lasting(*pair) for pair in pairs))
            tree = structure.unflatten(list(map(_cast, leaves, structure.dtypes)))
            for catalog in catalogs(tree):
                catalog.present = catalog.present > 0
            masked = structure.labelled_as(seen).with_masks(list(map(_mask, leaves)))
            return masked.hide(tree), masked
    found = Structure.of(as_tree(observation))
    raise InputError(
        f"The observation has {found}, but the simulator gives {structure}. Pass one observation, "
        f"in the form of one output with its noise.{structure.advice(found)}"
    )


def _mask(leaf: Any) -> np.ndarray:
    return np.zeros(leaf.shape, bool) if isinstance(leaf, jax.core.Tracer) else np.isnan(leaf)


def _lasting(array: Labelled, shape: tuple[int, ...]) -> Labels:
    """The labels that other data should share. Their dates and row numbers may well differ."""
    array = array if array.shape == shape else array.taken(0, 0)
    axes = (axis if axis.has_words else Axis(axis.name) for axis in array.axes)
    return Labels(tuple(axes), array.labels.units)


def _align(template: PyTree, value: Any, structure: Structure) -> list[Any] | None:
    """The arrays of `value` for the numbered leaves of `template`, or None if there are none."""
    if template is None:
        return [] if value is None else None
    if is_catalog(template) or is_catalog(value):
        if not (is_catalog(template) and is_catalog(value)):
            return None
        rows = _align(template.rows, value.rows, structure)
        return rows and [*rows, value.present]
    if isinstance(template, int):
        value = _as_leaf(value, structure.leaf_labels[template], structure.shapes[template])
        return [value] if hasattr(value, "shape") else None
    named = template._asdict() if hasattr(template, "_fields") else template
    if hasattr(value, "_fields") and isinstance(named, dict):
        by_name = isinstance(template, dict) or set(value._fields) == set(named)
        value = value._asdict() if by_name else value
    if isinstance(value, Labelled) and isinstance(named, dict):
        value = _split(value, list(named))
    if isinstance(value, Mapping):
        if not isinstance(named, dict) or set(named) != set(value):
            return None
        pairs = [(item, value[name]) for name, item in named.items()]
    elif isinstance(template, tuple) and _length(value) == len(template):
        is_array = isinstance(value, Labelled)
        pairs = [(t, value.taken(0, i) if is_array else value[i]) for i, t in enumerate(template)]
    else:
        return None
    parts = [_align(*pair, structure) for pair in pairs]
    return None if any(p is None for p in parts) else [a for p in parts for a in p or ()]


def _as_leaf(value: Any, held: Labels, shape: tuple[int, ...]) -> Any:
    """One array, from a sequence or from values by name, for a leaf with the labels `held`."""
    axes = held.last(len(shape))
    if isinstance(value, Labelled) and value.shape == (*shape, 1) != (1, *shape):
        return value.taken(len(shape), 0) if value.axes[-1].ticks else value  # a table's one column
    if hasattr(value, "_fields") and any(axis.has_words for axis in axes):
        value = value._asdict()
    if not isinstance(value, Mapping):
        return as_labelled(list(value)) if isinstance(value, tuple | list) else value
    keys, array = Axis(None, tuple(value)), stack(list(value.values()))
    named = [i for i, axis in enumerate(axes) if keys.has_ticks_of(axis)]
    if not named and (isinstance(value, OrderedDict) or any(axis.has_words for axis in axes)):
        named = [next((i for i in reversed(range(len(axes))) if axes[i].has_words), 0)]
    if not named or isinstance(array, tuple):
        return None
    array = Labelled.of(array)
    array = Labelled(array.values, Labels((keys, *array.axes[1:]), array.labels.units))
    order = list(range(1, len(array.shape)))
    order.insert(named[-1] + max(0, len(array.shape) - len(shape)) * bool(held.axes), 0)
    return array.transposed(order)


def _split(array: Labelled, names: list[Any]) -> Any:
    """`array` as a dict, along the axis that `names` label. None if it has other names."""
    wanted, axes = Axis(None, tuple(names)), list(enumerate(array.axes))[::-1]
    for i, axis in axes:
        if axis.has_ticks_of(wanted):
            places = {str(tick): place for place, tick in enumerate(axis.ticks or ())}
            return {name: array.taken(i, places[str(name)]) for name in names}
    return None if any(axis.has_words for _, axis in axes) else array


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
