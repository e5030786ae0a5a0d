"""The description of an output, by which later outputs and observations are read."""

import dataclasses
import functools
import json
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np

from jswyft.errors import InputError
from jswyft.outputs.catalog import (
    DECLARE,
    Catalog,
    catalogs,
    is_catalog,
    is_formless,
    ragged,
    with_catalogs,
)
from jswyft.outputs.labels import Labelled, Labels
from jswyft.outputs.trees import PyTree, record


@dataclasses.dataclass(frozen=True)
class Structure:
    """The nesting, shapes, dtypes and labels of one output, as hashable plain data.

    Leaves are in the order of `jax.tree.leaves`. That of an observation also has its masks. The
    arrays of a catalogue have the length 1 here, which stands for any.
    """

    # JSON: "leaf", null, {"dict" | "record": [[name, node], …]}, {"tuple": […]}, {"catalog": node}
    nesting: str
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str, ...]
    labels: tuple[Labels, ...] = ()  # one per leaf, or none at all
    masked: tuple[str, ...] = ()  # the same: the packed bits, in hex, of what was not observed

    def __post_init__(self) -> None:
        if not any(self.labels):
            object.__setattr__(self, "labels", ())

    @classmethod
    def of(cls, tree: PyTree, batched: bool = False) -> Self:
        """Describe a result of `as_tree` or `as_labelled`; with `batched`, one row of a batch."""
        leaves = jax.tree.leaves(tree)
        shapes = tuple(
            (1, *leaf.shape[batched + 1 :]) if is_ragged else tuple(leaf.shape[batched:])
            for leaf, is_ragged in zip(leaves, ragged(tree), strict=True)
        )
        dtypes = tuple(leaf.dtype.name for leaf in leaves)
        labels = tuple(Labelled.of(leaf).labels for leaf in leaves)
        return cls(json.dumps(_describe(tree)), shapes, dtypes, labels)

    @property
    def leaf_labels(self) -> tuple[Labels, ...]:
        """The labels of every leaf, blank where it has none."""
        return self.labels or (Labels(),) * len(self.shapes)

    @functools.cached_property
    def ragged(self) -> list[bool]:
        """For every leaf, whether it belongs to a catalogue."""
        return ragged(self.unflatten([0] * len(self.shapes)))

    def shapes_for(self, length: int) -> list[tuple[int, ...]]:
        """The shapes, if each catalogue is padded to `length`."""
        pairs = zip(self.shapes, self.ragged, strict=True)
        return [(length, *shape[1:]) if is_ragged else shape for shape, is_ragged in pairs]

    def completed(self, tree: PyTree) -> PyTree:
        """One output or a batch, where each catalogue that shows no columns has these."""
        own, places = catalogs(tree), catalogs(self.unflatten(list(range(len(self.shapes)))))
        if len(own) != len(places) or not any(map(is_formless, own)):
            return tree

        def blank(present: Any, place: int) -> Labelled:
            values = np.zeros(present.shape + self.shapes[place][1:], self.dtypes[place])
            return Labelled(values, self.leaf_labels[place])

        filled = (
            jax.tree.map(functools.partial(blank, each.present), like)
            if is_formless(each)
            else each
            for each, like in zip(own, places, strict=True)
        )
        return with_catalogs(tree, list(filled))

    def advice(self, other: "Structure") -> str:
        """A sentence to add to an error, if a catalogue may be what `other` differs by."""
        tails = ([shape[1:] for shape in each.shapes if shape] for each in (self, other))
        in_length = self.nesting == other.nesting and operator.eq(*tails)
        return f" {DECLARE}" if in_length or any(self.ragged) != any(other.ragged) else ""

    @property
    def masks(self) -> list[np.ndarray]:
        """For every leaf, in its shape, whether each number was not observed."""
        packed = self.masked or ("",) * len(self.shapes)
        return [_unpack(*pair) for pair in zip(packed, self.shapes, strict=True)]

    @property
    def observed(self) -> np.ndarray:
        """Whether each real number was observed: leaf by leaf, real parts before imaginary."""
        pairs = zip(self.masks, self.dtypes, strict=True)
        return ~np.concatenate([np.tile(m.ravel(), 1 + t.startswith("complex")) for m, t in pairs])

    def with_masks(self, masks: Sequence[np.ndarray]) -> Self:
        """This structure, with these `masks` in place of its own."""
        packed = tuple(np.packbits(mask).tobytes().hex() if mask.any() else "" for mask in masks)
        return dataclasses.replace(self, masked=packed if any(packed) else ())

    def hide(self, tree: PyTree) -> PyTree:
        """One output or a batch, with zeros for the masked numbers."""
        if not self.masked:
            return tree
        leaves, nesting = jax.tree.flatten(tree)
        return jax.tree.unflatten(nesting, list(map(_zeroed, leaves, self.masks)))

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

    def agrees(self, other: "Structure") -> bool:
        """Whether a matching `other` has the same order and units, wherever both have labels."""
        pairs = zip(self.labels, other.labels, strict=False)
        return all(own.agrees(theirs) for own, theirs in pairs)

    def labelled_as(self, other: "Structure | None") -> Self:
        """This structure, with the labels of a matching `other` wherever it has none."""
        if other is None or other.labels in ((), self.labels) or not self.matches(other):
            return self
        pairs = zip(self.leaf_labels, other.labels, strict=True)
        return dataclasses.replace(self, labels=tuple(own | theirs for own, theirs in pairs))

    def arrange(self, leaves: Sequence[Any], what: str, whose: str) -> list[Labelled]:
        """The `leaves` of one output or of a batch, in the order and the units of these labels."""
        arranged = []
        for i, (leaf, labels) in enumerate(zip(leaves, self.leaf_labels, strict=True)):
            try:
                arranged.append(Labelled.of(leaf).like(labels))
            except InputError as error:
                raise InputError(f"{what}{self.paths[i]} does not match {whose}: {error}") from None
        return arranged

    def to_data(self) -> dict[str, Any]:
        """The structure as JSON values."""
        shapes = [list(shape) for shape in self.shapes]
        data = {"nesting": json.loads(self.nesting), "shapes": shapes, "dtypes": list(self.dtypes)}
        optional = {"labels": [x.to_data() for x in self.labels], "masked": list(self.masked)}
        return data | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        shapes = tuple(tuple(shape) for shape in data["shapes"])
        labels = tuple(map(Labels.from_data, data.get("labels", ())))
        masked = tuple(data.get("masked", ()))
        structure = cls(json.dumps(data["nesting"]), shapes, tuple(data["dtypes"]), labels, masked)
        if not structure._is_consistent():
            raise ValueError("the nesting, shapes, types and masks of the output do not fit")
        return structure

    def _is_consistent(self) -> bool:
        """Whether the fields describe the same arrays. None is allocated to find out."""
        count = len(self.shapes)
        return (
            len(self.paths) == len(self.dtypes) == count
            and {len(self.labels), len(self.masked)} <= {0, count}
            and all(type(size) is int and size >= 0 for shape in self.shapes for size in shape)
            and self.shapes_for(1) == list(self.shapes)
            and all(isinstance(dtype, str) for dtype in self.dtypes)
            and all(
                len(bytes.fromhex(bits)) in (0, (math.prod(shape) + 7) // 8)
                for bits, shape in zip(self.masked, self.shapes, strict=False)
            )
        )

    def __str__(self) -> str:
        arrays = zip(self.paths, self.shape_texts, strict=True)
        parts = (f"{path} of shape {shape}" if path else f"shape {shape}" for path, shape in arrays)
        return ", ".join(parts) or "no arrays"

    @property
    def shape_texts(self) -> list[str]:
        """The shapes as Python prints them, with n for the length of a catalogue."""
        return [str(shape).replace("-1", "n") for shape in self.shapes_for(-1)]


def _unpack(bits: str, shape: tuple[int, ...]) -> np.ndarray:
    if not bits:
        return np.zeros(shape, bool)
    packed = np.frombuffer(bytes.fromhex(bits), np.uint8)
    return np.unpackbits(packed, count=math.prod(shape)).astype(bool).reshape(shape)


def _zeroed(leaf: Any, mask: np.ndarray) -> Any:
    xp: Any = jax.numpy if isinstance(leaf, jax.Array) else np
    return xp.where(np.broadcast_to(mask, leaf.shape), xp.zeros_like(leaf), leaf)


def _describe(tree: PyTree) -> Any:
    if tree is None:
        return None
    if is_catalog(tree):
        return {"catalog": _describe(tree.rows)}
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
    if "catalog" in node:
        return Catalog.tree_unflatten(None, (_build(node["catalog"], next_leaf), next_leaf()))
    if "tuple" in node:
        return tuple(_build(item, next_leaf) for item in node["tuple"])
    ((kind, pairs),) = node.items()
    items = {name: _build(item, next_leaf) for name, item in pairs}
    return items if kind == "dict" else record(tuple(items))(**items)
