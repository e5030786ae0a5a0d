"""The state of an analysis, and the record of one round."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np
from flax import struct

from jswyft.cache import Cache, Layer, Proposal, Rows
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.derived import DerivedLike
from jswyft.estimation.estimate import Orders
from jswyft.estimation.problem import Marginals, Problem
from jswyft.inference.methods import Course, Method
from jswyft.likelihood.learner import Learner
from jswyft.outputs import PyTree
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.strategies.observed import ObservedLikelihood
from jswyft.strategies.protocol import Request, Source
from jswyft.training import Curves

EPSILON = 1e-4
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
        purpose: `"heads"` trained heads on its rows. `"search"` was guided by an emulator,
            `"learn"` by a learned likelihood, and `"probe"` made replicate runs; their `curves` are
            NaN, and their `core` is the range of their rows. `"fit"` ends a search: it runs
            nothing, and trains the heads.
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
    def of(cls, rows: Rows, request: Request) -> "Round":
        new, columns = int(rows.new.sum()), request.region.columns
        ranges = ([(x.min(), x.max())] if len(x) else [] for x in columns.pack(rows.theta).T)
        return cls(
            new=new,
            reused=len(rows) - new,
            failed=int((~rows.ok).sum()),
            region=request.region,
            expected=float(request.expected),
            core=dict(zip(columns.names, ranges, strict=True)),
            purpose=request.purpose,
            proposal=request.proposal,
        )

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
            where = "to repeat a few points" if self.purpose == "probe" else "near the posterior"
        return f"round {number}: {self.new:,} new runs, {self.reused:,} reused{failed}, {where}"

    @property
    def rows(self) -> int:
        """All the rows of its request."""
        return self.new + self.reused


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """Arguments of `init`. `orders` stands for the `marginals`, once the first round has begun."""

    budget: int | None
    rounds: int | None
    epsilon: float
    marginals: Marginals
    derived: DerivedLike
    learner: Learner | None
    progress: bool
    orders: Orders = ()


def _static(**options: Any) -> Any:
    return struct.field(pytree_node=False, **options)


class State(struct.PyTreeNode):
    """An analysis between two rounds. It never changes: `replace` gives an altered copy.

    Its leaves are those of `posterior`. All else passes through `jit` as it is, in 64 bits.

    Attributes:
        cache: every simulation so far.
        region: the next round's region.
        posterior: the last round's marginals, at least the 1-dim ones; None before the first.
        history: the `info` of each round.
        likelihood: the observation's, from the emulator or the learned likelihood that the last
            heads rest on; else None.
    """

    cache: Cache
    region: Region = _static()
    problem: Problem = _static()
    options: Options = _static()
    data: Dataset = _static()
    posterior: Posterior | None = None
    history: tuple[Round, ...] = _static(default=())
    likelihood: ObservedLikelihood | None = _static(default=None)
    course: Course | None = _static(default=None)
    noise: Any = _static(default=None)  # that `posterior` was trained with
    source: Source | None = _static(default=None)

    @property
    def used(self) -> np.ndarray:
        """The ids of the distinct rows that the rounds have used, which a budget counts."""
        return self.data.used

    @property
    def done(self) -> bool:
        """Whether `step` has made its last round."""
        return self.course is not None and self.course.done

    @property
    def method(self) -> Method | None:
        """The method in use, and why better ones were refused; None before the first `step`."""
        return None if self.course is None else self.course.method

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
