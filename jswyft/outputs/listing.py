"""Predicted catalogues beside the observed one, column by column."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jswyft.outputs.catalog import catalogs
from jswyft.outputs.structure import Structure
from jswyft.outputs.trees import PyTree


class Column(NamedTuple):
    """One number of each row, in n predicted catalogues and then in the observed one.

    Attributes:
        name: as Python would index it, such as `['events'].rows[:, 'energy']`.
        owner: for each of `values`, the number of its catalogue. The observation's is n.
    """

    name: str
    values: np.ndarray
    owner: np.ndarray

    def counts(self, edges: np.ndarray, n: int) -> np.ndarray:
        """(n + 1, cells) between `edges`. The outer cells hold all that lies beyond."""
        cells = len(edges) - 1
        place = cells * self.owner + np.searchsorted(edges[1:-1], self.values, side="right")
        return np.bincount(place, minlength=(n + 1) * cells).reshape(n + 1, cells)


class Listing(NamedTuple):
    """A catalogue's place, its number of rows (n + 1,) with the observed last, and its columns."""

    path: str
    lengths: np.ndarray
    columns: list[Column]


def listings(data: PyTree, observation: PyTree, structure: Structure) -> Iterator[Listing]:
    """One for each catalogue of the stacked `data`."""
    pairs = list(zip(jax.tree.leaves(data), jax.tree.leaves(observation), strict=True))
    for places in catalogs(structure.unflatten(list(range(len(pairs))))):
        present, seen = (np.asarray(each) > 0 for each in pairs[places.present])
        lengths = np.append(present.sum(axis=1), seen.sum())
        owner, columns = np.repeat(np.arange(len(lengths)), lengths), []
        for leaf in jax.tree.leaves(places.rows):
            values = np.concatenate([pairs[leaf][0][present], np.asarray(pairs[leaf][1])[seen]])
            columns += [Column(*pair, owner) for pair in _columns(values, structure, leaf)]
        yield Listing(structure.paths[places.present].removesuffix(".present"), lengths, columns)


def _columns(rows: np.ndarray, structure: Structure, leaf: int) -> Iterator[tuple[str, np.ndarray]]:
    axes = structure.leaf_labels[leaf].last(rows.ndim - 1)
    for place in np.ndindex(rows.shape[1:]):
        ticks = (repr(a.ticks[i]) if a.ticks else str(i) for i, a in zip(place, axes, strict=True))
        name = structure.paths[leaf] + (f"[:, {', '.join(ticks)}]" if place else "")
        values = rows[:, *place]
        if np.iscomplexobj(values):
            yield from ((f"{name}.real", values.real), (f"{name}.imag", values.imag))
        else:
            yield name, values.astype(float)
