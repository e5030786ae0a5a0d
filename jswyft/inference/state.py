"""The state of an analysis, and the record of one round."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from flax import struct

from jswyft.cache import Cache, Layer, Proposal, Rows, as_cache
from jswyft.estimation.estimate import TrainingSet
from jswyft.estimation.problem import Problem
from jswyft.outputs import PyTree
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.ratio import Settings
from jswyft.training import Curves

CacheLike = Cache | str | os.PathLike[str] | None
_UNTRAINED = Curves(np.zeros(1, int), np.full(1, np.nan), np.full(1, np.nan), np.nan, np.nan)


@dataclasses.dataclass(frozen=True, eq=False)
class Round:
    """What one round did.

    Attributes:
        new: rows that it simulated.
        reused: rows that were in the cache.
        failed: rows, new or reused, without an output.
        region: where it drew.
        expected: the mean number of rows that it asked for.
        curves: the training and held-out losses, by step.
        core: by name, the intervals that held 99.9% of its estimate of the marginal.
        purpose: `"heads"` trained heads on its rows. `"search"` was steered by the fit, `"learn"`
            by a learned likelihood, and `"probe"` repeated a few points; their `curves` are NaN,
            and their `core` is the range of their rows. `"fit"` ends a search: it runs nothing,
            and trains the heads.
        proposal: the density that it drew from, if that was not the prior.
        emulated: rows that a learned model made for its heads.
        emulator_error: in the log-likelihood, on the last fresh runs. None if none judged it.
        confirmed: whether those runs confirmed the emulator.
    """

    new: int
    reused: int
    failed: int
    region: Region = dataclasses.field(repr=False)
    expected: float = dataclasses.field(repr=False)
    curves: Curves = dataclasses.field(default=_UNTRAINED, repr=False)
    core: dict[str, list[tuple[float, float]]] = dataclasses.field(default_factory=dict, repr=False)
    purpose: str = "heads"
    proposal: Proposal | None = dataclasses.field(default=None, repr=False)
    emulated: int = 0
    emulator_error: float | None = None
    confirmed: bool = False

    @classmethod
    def of(cls, rows: Rows, region: Region, expected: float, **others: Any) -> "Round":
        new, failed = int(rows.new.sum()), int((~rows.ok).sum())
        theta = region.columns.pack(rows.theta).T
        ranges = ([(x.min(), x.max())] if len(x) else [] for x in theta)
        others.setdefault("core", dict(zip(region.columns.names, ranges, strict=True)))
        return cls(new, len(rows) - new, failed, region, float(expected), **others)

    @property
    def trained(self) -> bool:
        return self.purpose in ("heads", "fit")

    @property
    def layer(self) -> Layer:
        return Layer(self.region, self.expected, proposal=self.proposal)

    def describe(self, number: int) -> str:
        failed = f", {self.failed:,} failed" if self.failed else ""
        where = f"in {float(self.region.mass):.3g} of the prior"
        if self.proposal:
            where = "to repeat a few points" if self.purpose == "probe" else "where the fit is good"
        return f"round {number}: {self.new:,} new runs, {self.reused:,} reused{failed}, {where}"

    @property
    def rows(self) -> int:
        """All the rows of its request."""
        return self.new + self.reused


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """What the last heads learned from, where that was not simply their round's rows.

    Attributes:
        surrogate: after a search, what makes such `data` for another noise.
    """

    data: TrainingSet
    surrogate: Any = None


class State(struct.PyTreeNode):
    """An analysis between two rounds. It never changes: `replace` gives an altered copy.

    Attributes:
        cache: every simulation so far.
        region: the next round's region.
        posterior: the last round's marginals, at least the 1-dim ones; None before the first.
        history: the `info` of each round.
        used: the ids of the distinct rows that the rounds have used, which a budget counts.
    """

    cache: Cache
    region: Region
    problem: Problem
    posterior: Posterior | None
    used: np.ndarray
    history: tuple[Round, ...] = struct.field(pytree_node=False)
    noise: Any = struct.field(pytree_node=False)  # that `posterior` was trained with
    source: Source | None = struct.field(pytree_node=False, default=None)

    @property
    def params(self) -> Any:
        """The weights of the last round's network; None before the first."""
        return None if self.posterior is None else self.posterior.params[0]

    @property
    def observation(self) -> PyTree:
        """The data that the analysis is about, with their masks."""
        return jax.tree.map(
            lambda leaf: np.ma.masked_invalid(leaf) if np.isnan(leaf).any() else leaf,
            self.problem.observation,
        )

    def __repr__(self) -> str:
        return (
            f"State({len(self.history)} rounds, {len(self.used):,} rows used, "
            f"next region of mass {float(self.region.mass):.3g})"
        )


def init(
    prior: Mapping[Any, Any] | Region,
    observation: Any,
    cache: CacheLike = None,
    *,
    nuisance: str | Sequence[str] = (),
    featurizer: nn.Module | None = None,
    settings: Settings | None = None,
) -> State:
    """The state before the first round. The arguments are those of `infer`.

    Example:
        >>> js.init({"a": js.Uniform(0, 1)}, 0.3)
        State(0 rounds, 0 rows used, next region of mass 1)
    """
    region = prior if isinstance(prior, Region) else Region(prior)
    problem = Problem.of(region, observation, nuisance, featurizer, settings)
    return State(as_cache(cache), region, problem, None, np.zeros(0, np.uint64), (), None)
