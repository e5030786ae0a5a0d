"""Outputs and observations: from what people have to pytrees of arrays, and their description."""

from jswyft.outputs.catalog import Catalog
from jswyft.outputs.labels import Axis, Labelled, Labels
from jswyft.outputs.structure import Structure
from jswyft.outputs.trees import PyTree, as_labelled, as_tree, by_rows

__all__ = [
    "Axis",
    "Catalog",
    "Labelled",
    "Labels",
    "PyTree",
    "Structure",
    "as_labelled",
    "as_tree",
    "by_rows",
]
