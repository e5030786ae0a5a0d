"""Rows whose number varies. In a batch they are padded to one length, and marked as present.

Any length describes the same catalogue, so a `Structure` states none, and a cache pads on reading.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError
from jswyft.outputs.labels import Labelled

MOST_ROWS = 2**16
DECLARE = (
    "If the number of rows varies from run to run, wrap them as js.Catalog(rows), in the model's "
    "output and in the observation."
)
_SHORTEST = 16


@jax.tree_util.register_pytree_with_keys_class
class Catalog:
    """Unordered rows whose number varies, such as events, in any leaf of an output or observation.

    Their number counts as data. It may be zero, and at most 65,536. In a batch, as `js.predict`
    gives, both attributes have one more first axis, and `batch[i]` is one catalogue, unpadded.

    Args:
        rows: an array (n, ...), a table, or a dict of columns.
        present: (n,) booleans, which say which rows count. By default all do. A JAX model needs
            it, since its arrays have fixed shapes. The other rows may hold anything.

    Example:
        >>> len(js.Catalog(np.ones((5, 2)), np.arange(5) < 3))
        3
    """

    rows: Any
    present: Any

    def __init__(self, rows: Any, present: Any = None) -> None:
        self.rows = rows
        self.present = np.ones(_length(rows), bool) if present is None else present

    def __len__(self) -> int:
        """The rows that are present, or the catalogues of a batch."""
        return len(self.present) if np.ndim(self.present) > 1 else int(np.sum(self.present))

    def __getitem__(self, index: Any) -> "Catalog":
        if np.ndim(self.present) < 2:
            raise TypeError("Only a batch of catalogues can be indexed. This one has `rows`.")
        chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[index], self)
        if chosen.present.ndim == 1:
            return jax.tree.map(lambda leaf: leaf[chosen.present], chosen)  # type: ignore[no-any-return]
        return chosen  # type: ignore[no-any-return]

    def __repr__(self) -> str:
        return f"Catalog(rows={self.rows!r}, present={self.present!r})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        key = jax.tree_util.GetAttrKey
        return [(key("rows"), self.rows), (key("present"), self.present)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Sequence[Any]) -> "Catalog":
        catalog = object.__new__(cls)
        catalog.rows, catalog.present = children
        return catalog


def _length(rows: Any) -> int:
    if isinstance(rows, Mapping):
        return _length(next(iter(rows.values()), []))
    try:
        return _length(rows[0]) if isinstance(rows, tuple) and rows else len(rows)
    except TypeError:
        raise InputError(
            f"js.Catalog takes an array (n, ...), a table or a dict of columns, not {rows!r}."
        ) from None


def is_catalog(node: Any) -> bool:
    return isinstance(node, Catalog)


def nodes(tree: Any) -> list[Any]:
    """The arrays and the whole catalogues of `tree`."""
    return jax.tree.leaves(tree, is_leaf=is_catalog)


def catalogs(tree: Any) -> list[Catalog]:
    """Those in `tree`."""
    return list(filter(is_catalog, nodes(tree)))


def with_catalogs(tree: Any, new: Sequence[Any]) -> Any:
    """`tree`, with the items of `new` in the places of its catalogues."""
    items = iter(new)
    return jax.tree.map(lambda n: next(items) if is_catalog(n) else n, tree, is_leaf=is_catalog)


def ragged(tree: Any) -> list[bool]:
    """For each leaf, whether it belongs to a catalogue."""
    return [is_catalog(node) for node in nodes(tree) for _ in jax.tree.leaves(node)]


def is_formless(catalog: Catalog) -> bool:
    """Whether it has no rows and shows no columns, as `js.Catalog([])`."""
    present = Labelled.of(catalog.present).values
    if isinstance(present, jax.Array) or not hasattr(catalog.rows, "shape"):
        return False
    row = catalog.rows.shape[present.ndim :]
    return not (row and math.prod(row)) and not present.any()


def padded_length(count: Any) -> int:
    """One of a few lengths that holds `count` rows, so that little is compiled."""
    return max(_SHORTEST, 1 << (int(count) - 1).bit_length())


def each_array(function: Callable[[Any], Any], tree: Any) -> Any:
    """`function` of the values of each leaf, which keeps any labels."""

    def changed(leaf: Any) -> Any:
        if isinstance(leaf, Labelled):
            return Labelled(function(leaf.values), leaf.labels)
        return function(leaf)

    return jax.tree.map(changed, tree)


def packed(tree: Any, batched: bool, length: Callable[[int], int] = lambda n: max(n, 1)) -> Any:
    """`tree` with the present rows of each catalogue first, in the `length` for the longest."""

    def pack(catalog: Catalog) -> Catalog:
        if len(catalog.present.shape) != 1 + batched:
            raise InputError(
                "A batch needs a list of js.Catalog, or one whose `present` is (runs, rows)."
                if batched
                else "A js.Catalog of one run needs a `present` with one axis, along its rows."
            )
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(catalog)):
            return catalog
        present = np.asarray(catalog.present)
        counts = present.sum(axis=-1, keepdims=True)
        if (most := int(counts.max(initial=0))) > MOST_ROWS:
            raise InputError(
                f"A js.Catalog has {most:,} rows, and may have at most {MOST_ROWS:,}. Return the "
                "rows' counts in fixed cells, or narrow the prior."
            )
        filled = np.arange(length(most)) < counts

        def moved(values: Any) -> np.ndarray:
            out = np.zeros(filled.shape + values.shape[filled.ndim :], values.dtype)
            out[filled] = np.asarray(values)[present]
            return out

        return each_array(moved, catalog)  # type: ignore[no-any-return]

    found = catalogs(tree)
    return with_catalogs(tree, list(map(pack, found))) if found else tree


def equally_long(trees: Sequence[Any], batched: bool = True) -> list[Any]:
    """Outputs of one structure, with each catalogue padded to its greatest length among them."""
    if not trees or not catalogs(trees[0]):
        return list(trees)
    found = list(map(catalogs, trees))
    lengths = np.max([[each.present.shape[-1] for each in own] for own in found], axis=0)

    def pad(catalog: Catalog, length: int) -> Any:
        ends = [(0, 0)] * batched + [(0, length - catalog.present.shape[-1])]
        return each_array(lambda a: np.pad(a, ends + [(0, 0)] * (a.ndim - len(ends))), catalog)

    pairs = zip(trees, found, strict=True)
    return [with_catalogs(tree, list(map(pad, own, lengths))) for tree, own in pairs]
