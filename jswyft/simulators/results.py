"""What runs of a model gave: an output, or the reason why there is none."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jswyft.errors import InputError, SimulatorError
from jswyft.outputs import PyTree, Structure, as_tree

NOT_FINITE = "The model returned values that are not finite."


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
    """

    index: np.ndarray  # type: ignore[assignment]
    status: np.ndarray
    output: PyTree
    reasons: Sequence[str]

    @classmethod
    def failure(cls, index: np.ndarray, status: Status, reason: str) -> "Results":
        """The same failure for all of `index`."""
        return cls(index, np.full(len(index), status, np.int8), None, [reason] * len(index))

    @classmethod
    def of(cls, index: np.ndarray, output: Any, batched: bool) -> "Results":
        """A copy of what a model returned, for one point or for a batch. Non-finite rows fail."""
        try:
            leaves, tree = jax.tree.flatten(as_tree(output))
        except InputError as error:
            raise SimulatorError(f"The model returned no usable output. {error}") from None
        if not leaves:
            return cls.failure(index, Status.FAILED, f"The model returned {output!r}.")
        leaves = [np.array(leaf) if batched else np.array(leaf)[None] for leaf in leaves]
        ok = np.ones(len(index), bool)
        for leaf in leaves:
            if leaf.shape[:1] != index.shape:
                raise SimulatorError(
                    f"The batched model was given {len(index)} points, and returned an array of "
                    f"shape {leaf.shape}. Put the points along the first axis of every array."
                )
            ok &= np.isfinite(leaf).reshape(len(index), -1).all(axis=1)
        if ok.all():
            return cls(
                index,
                np.ones(len(index), np.int8),
                jax.tree.unflatten(tree, leaves),
                [""] * len(ok),
            )
        good = jax.tree.unflatten(tree, [leaf[ok] for leaf in leaves]) if ok.any() else None
        status = np.where(ok, Status.OK, Status.FAILED).astype(np.int8)
        return cls(index, status, good, ["" if fine else NOT_FINITE for fine in ok])

    @classmethod
    def join(cls, parts: Sequence["Results"]) -> "Results":
        """All of `parts`, whose outputs have one structure, in order."""
        outputs = [part.output for part in parts if part.output is not None]
        return cls(
            np.concatenate([part.index for part in parts]),
            np.concatenate([part.status for part in parts]),
            jax.tree.map(lambda *leaves: np.concatenate(leaves), *outputs) if outputs else None,
            [reason for part in parts for reason in part.reasons],
        )

    @property
    def structure(self) -> Structure | None:
        """That of one output; None if no run was good."""
        return None if self.output is None else Structure.of(self.output, batched=True)
