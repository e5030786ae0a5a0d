"""The flat numbers of a line of results: their names, their order, and the output that they make.

An output's own order is leaf by leaf, each in C order, with each complex number as two.
"""

import itertools
import json
import math
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError
from jswyft.outputs import Labels, PyTree, Structure

Words = tuple[str | int, ...]


def _shapes(form: Structure) -> list[tuple[int, ...]]:
    """Each leaf's shape in real numbers."""
    pairs = zip(form.shapes, form.dtypes, strict=True)
    return [(*shape, 2) if dtype.startswith("complex") else shape for shape, dtype in pairs]


def width(form: Structure) -> int:
    """How many real numbers one output has."""
    return sum(map(math.prod, _shapes(form)))


def as_outputs(form: Structure, table: np.ndarray) -> PyTree:
    """The rows of `table` (n, width), which are in the output's own order, as a batch."""
    shapes = _shapes(form)
    blocks = np.split(table, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
    leaves = []
    for block, real, shape in zip(blocks, shapes, form.shapes, strict=True):
        values = block if real == shape else np.ascontiguousarray(block).view(complex)
        leaves.append(values.reshape(len(table), *shape))
    return form.unflatten(leaves)


def _leaf_names(form: Structure) -> list[str]:
    """Such as "flux" or "band.r"; empty for an output that is one array."""
    places = jax.tree.leaves_with_path(form.unflatten([0] * len(form.shapes)))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in places]


def names(form: Structure) -> list[str]:
    """The name of each number, such as "mass", "flux[3]", "output[0,1]" or a label."""
    leaves = zip(_leaf_names(form), form.shapes, form.leaf_labels, form.dtypes, strict=True)
    return [
        name + part
        for leaf, shape, labels, dtype in leaves
        for name in _element_names(leaf, shape, labels)
        for part in ((".real", ".imag") if dtype.startswith("complex") else ("",))
    ]


def _element_names(leaf: str, shape: tuple[int, ...], labels: Labels) -> Iterator[str]:
    axes = labels.last(len(shape))
    ticks = [a.ticks if a.has_words else range(n) for a, n in zip(axes, shape, strict=True)]
    for index in itertools.product(*ticks):  # type: ignore[arg-type]
        if not leaf and len(index) == 1 and axes[0].has_words:
            yield str(index[0])
        else:
            yield (leaf or "output") + (f"[{','.join(map(str, index))}]" if index else "")


def some(texts: Sequence[str]) -> str:
    """A short list for a message."""
    return ", ".join(texts if len(texts) <= 8 else [*texts[:5], "…", *texts[-2:]])


def _words(name: str) -> Words:
    """The letters and numbers of a name, so that "flux[3]", "Flux_3" and "flux03" are one."""
    found = re.findall(r"[^\W\d_]+|[0-9]{1,18}", name.casefold())
    return tuple(int(word) if word.isascii() and word.isdigit() else word for word in found)


def order_of(header: Sequence[str] | None, form: Structure, earlier: Sequence[str]) -> np.ndarray:
    """For each number of the output, its column among those of `header`, which are as many.

    Names decide where they can: the output's own, or those of an `earlier` file. Otherwise the
    order does, but never among the arrays of a dict, which have none.
    """
    own = names(form)
    if header is not None:
        for known in (own, earlier):
            if (order := _by_name(header, known)) is not None:
                return order
        if (order := _by_leaf(header, form)) is not None:
            return order
    if _has_no_order(json.loads(form.nesting)):
        raise InputError(
            "the output has several arrays by name, and the columns do not say which is which. "
            f"Give them a header with these names, in any order: {some(own)}."
        )
    if header is None:
        return np.arange(len(own))
    order = _by_number(header, _shapes(form)[0] if len(form.shapes) == 1 else (len(own),))
    labelled = any(axis.has_words for labels in form.labels for axis in labels.axes)
    for known in (own if labelled else (), earlier):
        _check_none_moved([header[column] for column in order], known)
    return order


def _by_name(header: Sequence[str], known: Sequence[str]) -> np.ndarray | None:
    spellings: list[Callable[[str], Hashable]] = [str, _words]
    for spelling in spellings:
        columns = {spelling(name): column for column, name in enumerate(header)}
        wanted = list(map(spelling, known))
        if len(columns) == len(header) == len(wanted) and set(columns) == set(wanted):
            return np.array([columns[name] for name in wanted])
    return None


def _by_leaf(header: Sequence[str], form: Structure) -> np.ndarray | None:
    """Give each column to the array that its name begins with, if that fills them all."""
    stems = [_words(name) for name in _leaf_names(form)]
    if len(stems) < 2 or any(axis.has_words for labels in form.labels for axis in labels.axes):
        return None
    members: list[list[int]] = [[] for _ in stems]
    for column, words in enumerate(map(_words, header)):
        fitting = [leaf for leaf, stem in enumerate(stems) if stem and words[: len(stem)] == stem]
        if not fitting:
            return None
        members[max(fitting, key=lambda leaf: len(stems[leaf]))].append(column)
    parts = []
    for columns, shape in zip(members, _shapes(form), strict=True):
        if len(columns) != math.prod(shape):
            return None
        parts.append(np.array(columns, int)[_by_number([header[c] for c in columns], shape)])
    return np.concatenate(parts)


def _by_number(header: Sequence[str], shape: tuple[int, ...]) -> np.ndarray:
    """Sort columns that count the places of one array, from 0 or 1. Others keep their order."""
    words = [_words(name) for name in header]
    patterns = {tuple(word if isinstance(word, str) else 0 for word in name) for name in words}
    as_given = np.arange(len(header))
    if len(patterns) != 1 or len(set(words)) < len(words) or len(words) < 2:
        return as_given
    indices = np.array([[word for word in name if isinstance(word, int)] for name in words])
    indices = indices[:, np.ptp(indices, axis=0) > 0]
    grid = tuple((np.ptp(indices, axis=0) + 1).tolist())
    if indices.min(axis=0).max() > 1 or math.prod(grid) != len(header):
        return as_given
    if len(grid) > 1 and len(shape) > 1 and grid != tuple(n for n in shape if n > 1):
        raise InputError(
            f"the columns {some(header)} number an array of shape {grid}, but the output has "
            f"shape {shape}. Number them as the output's axes are."
        )
    return np.lexsort(indices.T[::-1])


def _has_no_order(node: Any) -> bool:
    if not isinstance(node, dict):
        return False
    ((kind, items),) = node.items()
    children = items if kind == "tuple" else [child for _, child in items]
    return (kind != "tuple" and len(children) > 1) or any(map(_has_no_order, children))


def _check_none_moved(header: Sequence[str], known: Sequence[str]) -> None:
    """Refuse a header that has only some of the `known` names, and one of them in a new place."""
    places = {name: place for place, name in enumerate(known)}
    for place, name in enumerate(header):
        if name in places and known[place] != name:
            raise InputError(
                f"the column {name!r} has another place than among {some(known)}, but the other "
                "columns do not all have those names. Use those names, in any order."
            )
