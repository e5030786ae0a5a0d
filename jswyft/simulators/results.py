"""What runs of a model gave: an output, or the reason why there is none."""

import dataclasses
import enum
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import jax
import numpy as np

from jswyft.errors import InputError, SimulatorError
from jswyft.outputs import Labelled, Labels, PyTree, Structure, as_labelled, as_tree, by_rows
from jswyft.outputs.catalog import catalogs, equally_long, is_formless, packed

NOT_FINITE = "The model returned values that are not finite."
_FEW = 8  # rows whose labels can be a shuffle of 0, 1, 2, … by chance


class Status(enum.IntEnum):
    """The state of a row. These numbers are stored in caches."""

    PENDING = 0
    OK = 1
    FAILED = 2  # an outcome: the model raised, exited with an error or gave non-finite values
    MISSING = 3  # no outcome: a timeout or a killed worker


class Results(NamedTuple):
    """The results of some points.

    Attributes:
        index: (n,) each one's place among the points that were asked for.
        status: (n,) int8.
        output: the outputs of the good ones alone, stacked; None if there are none.
        reasons: why each failed; empty for the good ones.
        labels: those of each leaf of one output, or none.
    """

    index: np.ndarray  # type: ignore[assignment]
    status: np.ndarray
    output: PyTree
    reasons: Sequence[str]
    labels: tuple[Labels, ...] = ()

    @classmethod
    def failure(cls, index: np.ndarray, status: Status, reason: str) -> "Results":
        """The same failure for all of `index`."""
        return cls(index, np.full(len(index), status, np.int8), None, [reason] * len(index))

    @classmethod
    def of(cls, index: np.ndarray, output: Any, batched: bool) -> "Results":
        """A copy of what a model returned, for one point or for a batch. Non-finite rows fail."""
        try:
            read = _as_batch(output) if batched else as_labelled(output)
            leaves, tree = jax.tree.flatten(packed(read, batched))
        except InputError as error:
            raise SimulatorError(f"The model returned no usable output. {error}") from None
        if not leaves:
            return cls.failure(index, Status.FAILED, f"The model returned {output!r}.")
        labels = tuple(Labelled.of(leaf).labels for leaf in leaves)
        leaves = [np.array(Labelled.of(leaf).values) for leaf in leaves]
        leaves = leaves if batched else [leaf[None] for leaf in leaves]
        ok = np.ones(len(index), bool)
        for leaf in leaves:
            if leaf.shape[:1] != index.shape:
                raise SimulatorError(
                    f"The batched model was given {len(index)} points, and returned an array of "
                    f"shape {leaf.shape}. Put the points along the first axis of every array."
                )
            ok &= np.isfinite(leaf).reshape(len(index), -1).all(axis=1)
        if ok.all():
            output = jax.tree.unflatten(tree, leaves)
            return cls(index, np.ones(len(index), np.int8), output, [""] * len(ok), labels)
        good = jax.tree.unflatten(tree, [leaf[ok] for leaf in leaves]) if ok.any() else None
        status = np.where(ok, Status.OK, Status.FAILED).astype(np.int8)
        return cls(index, status, good, ["" if fine else NOT_FINITE for fine in ok], labels)

    @classmethod
    def join(cls, parts: Sequence["Results"]) -> "Results":
        """All of `parts`, whose outputs have one structure, in order."""
        good = [part for part in parts if part.output is not None]
        outputs = equally_long([part.output for part in good])
        return cls(
            np.concatenate([part.index for part in parts]),
            np.concatenate([part.status for part in parts]),
            jax.tree.map(lambda *leaves: np.concatenate(leaves), *outputs) if outputs else None,
            [reason for part in parts for reason in part.reasons],
            good[-1].labels if good else (),
        )

    def like(self, held: Structure | None) -> "Results":
        """These results in the order and the units of earlier outputs, whose labels they take."""
        if held is not None and self.has_formless:
            labelled = map(Labelled, jax.tree.leaves(self.output), self.labels or repeat(Labels()))
            tree = held.completed(jax.tree.unflatten(jax.tree.structure(self.output), labelled))
            leaves, nesting = jax.tree.flatten(tree)
            output = jax.tree.unflatten(nesting, [leaf.values for leaf in leaves])
            self = self._replace(output=output, labels=tuple(leaf.labels for leaf in leaves))
        if held is None or not held.labels or self.labels == held.labels:
            return self
        if (found := self.structure) is None or found.nesting != held.nesting:
            return self
        leaves = list(map(Labelled, jax.tree.leaves(self.output), found.leaf_labels))
        try:
            arranged = held.arrange(leaves, "The model's output", "earlier outputs")
        except InputError as error:
            raise SimulatorError(f"{error} If the model has changed, use a new cache.") from None
        labels = tuple(old | new.labels for old, new in zip(held.labels, arranged, strict=True))
        return self._replace(output=as_tree(held.unflatten(arranged)), labels=labels)

    @property
    def has_formless(self) -> bool:
        """Whether a catalogue has no rows in any of them, and shows no columns."""
        return any(map(is_formless, catalogs(self.output)))

    @property
    def structure(self) -> Structure | None:
        """That of one output; None if no run was good."""
        if self.output is None:
            return None
        return dataclasses.replace(Structure.of(self.output, batched=True), labels=self.labels)


def _as_batch(output: Any) -> PyTree:
    tree = as_labelled(output, batched=True)
    for leaf in map(Labelled.of, jax.tree.leaves(tree)):
        if leaf.shape[:1] > (_FEW,) and leaf.axes[0].is_renumbered:
            raise InputError(
                "The rows of its table were sorted or shuffled. Call .sort_index(), so that they "
                "have the order of the points, or .to_numpy() if they have it already."
            )
    return by_rows(tree)
