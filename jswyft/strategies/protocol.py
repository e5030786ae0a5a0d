"""What a strategy is given, and what it gives back. The loop in `inference` does all the rest.

A strategy has the shape of an algorithm in blackjax: pure functions of a key and a frozen state.
It runs no simulation and prints nothing. Nor may it depend on what the cache held before the
analysis, so that a script which runs again makes the same requests, and resumes.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import jax

from jswyft.cache import Proposal, Rows
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.estimate import Orders, TrainingSet
from jswyft.estimation.opinions import with_opinions
from jswyft.estimation.problem import Problem
from jswyft.likelihood.learner import Learner
from jswyft.posterior import Posterior
from jswyft.posterior.tabulated import Tabulated
from jswyft.priors import Region
from jswyft.progress import TrainingMonitor
from jswyft.ratio.table import Noise
from jswyft.strategies.observed import ObservedLikelihood
from jswyft.training import Curves

S = TypeVar("S")


@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """The circumstances of one round.

    Attributes:
        region: where it may draw.
        budget, rounds, epsilon, learner: as in `infer`.
        orders: the higher marginals that will be wanted at the end.
        monitor: is told how a training goes.
        workers: the runs that cost the user no more time than one. Only `propose` is told.
    """

    problem: Problem
    region: Region
    noise: Noise | None
    budget: int
    rounds: int | None
    epsilon: float
    learner: Learner | None
    orders: Orders
    monitor: TrainingMonitor
    workers: int = 0

    @property
    def early_orders(self) -> Orders:
        """Those `orders` that can be trained beside the 1-dim heads. Derived ones cannot."""
        return () if self.problem.derived else self.orders


class Request(NamedTuple):
    """The rows of one round: one layer of the cache.

    Attributes:
        expected: the mean number of rows, reused and new together.
        limit: the most rows that it may add to the dataset.
        proposal: the density to draw from, in place of the prior.
        purpose: as in `Round`.
        final: whether the strategy's `result` follows, and not its `update`.
        replicates: how many of the proposal's first normals only repeat a point.
        cap: the most runs of the whole strategy, if it has a limit of its own.
        note: what the loop stores with the layer.
    """

    region: Region
    expected: float
    limit: int | None
    proposal: Proposal | None = None
    purpose: str = "heads"
    final: bool = False
    replicates: int = 0
    cap: float = math.inf
    note: dict[str, Any] | None = None


class Refusal(NamedTuple):
    """Why a strategy cannot serve, in words that follow "since".

    Attributes:
        guided: whether the reason speaks against every strategy that a learned model guides.
    """

    reason: str
    guided: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """What heads learned from, where that was not simply their round's rows.

    Attributes:
        surrogate: makes such `data` for another noise, if anything can.
    """

    data: TrainingSet
    surrogate: Any = None


class Result(NamedTuple):
    """Trained heads, and how they came about.

    Attributes:
        following: the region for a further round.
        tabulated: the 1-dim marginals, if the strategy has tabulated them already.
        problem: the analysis's, if the strategy has added to it.
        likelihood: what was learned of the observation's, if the heads rest on one.
        emulated, emulator_error, confirmed: as in `Round`.
        method: what the heads rest on, if that is not what the strategy's `name` says.
        refusal: why it is not.
        remark: a line for the display.
    """

    posterior: Posterior
    curves: Curves
    following: Region
    tabulated: Tabulated | None = None
    problem: Problem | None = None
    source: Source | None = None
    likelihood: ObservedLikelihood | None = None
    emulated: int = 0
    emulator_error: float | None = None
    confirmed: bool = False
    method: str = ""
    refusal: Refusal | None = None
    remark: str = ""

    def audited(self) -> Posterior:
        """The posterior, with its gaps to the second opinions that came with its heads' data."""
        return with_opinions(self.posterior, self.source.data.opinions if self.source else None)


class Update(NamedTuple):
    """What a strategy made of a round.

    Attributes:
        state: its own, for the next round.
        region: the next round's.
        result: the heads, if it trained any on the way.
        precompile: work for an idle core that only saves time later.
    """

    state: Any
    region: Region
    result: Result | None = None
    precompile: Callable[[], object] | None = None


class Strategy(Protocol[S]):
    """Where to simulate next, and when to stop. `S` is its state, a frozen record."""

    name: ClassVar[str]
    guided: ClassVar[bool]  # whether a learned model of the data guides it

    def __init__(self, setup: Setup) -> None: ...

    def refuses(self) -> Refusal | None:
        """What speaks against it, as far as is known before the first run."""

    def init(self) -> S:
        """Its state before its first round. Another strategy may have left runs already."""

    def propose(self, key: jax.Array, state: S, data: Dataset) -> Request | None:
        """The next round, or None if it has enough runs. This should be quick."""

    def update(self, key: jax.Array, state: S, data: Dataset, fresh: Rows) -> Update | Refusal:
        """Learn from the `fresh` rows of a round, which `data` includes, or step aside."""

    def result(self, key: jax.Array, state: S, data: Dataset) -> Result:
        """The last heads."""


def unguided(setup: Setup) -> Refusal | None:
    """The argument by which the user has asked for truncation rounds alone, if any."""
    settings = setup.problem.settings
    if setup.rounds is not None and not setup.problem.trials:
        return Refusal("rounds= was given")
    if settings.steers:
        return None
    if settings.as_in_the_paper:
        return Refusal("the paper's estimator was asked for")
    return Refusal('regions="boxes" was given' if settings.steer else "steer=False was given")
