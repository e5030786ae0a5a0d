"""The rounds of a gradient search, and the choice between it and the search for few parameters."""

import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jswyft.cache import Proposal, Rows
from jswyft.estimation.dataset import Dataset
from jswyft.keys import host_rng
from jswyft.likelihood import smooth
from jswyft.strategies import requests
from jswyft.strategies.gradient import conclusion, rounds
from jswyft.strategies.gradient.agreement import Agreement, check, failures_matter
from jswyft.strategies.gradient.rounds import Approximation
from jswyft.strategies.protocol import Refusal, Request, Result, Setup, Update
from jswyft.strategies.search import Search, doubt, integers, opening, steering
from jswyft.strategies.search.likelihood import Likelihood
from jswyft.strategies.search.sizes import Sizes
from jswyft.strategies.search.steering import Weighed
from jswyft.strategies.search.stopping import CONFIRMED, Phase
from jswyft.strategies.search.strategy import SearchState

FEW_COLUMNS, _FEWEST_COLUMNS = 12, 6  # up to which `Search` begins, and up to which it always ends
_MOST_RUNS = 8192  # twice what an emulator holds
_FIRST_ROWS, _ROUND_ROWS, _ROWS_PER_COLUMN = 100, 64, 3
_GROWTH = 0.2  # of the runs so far, which a round adds at least
_MOST_ROUNDS = 40
_FEWEST_RECENT = 32
_FAINT_TREND = 0.2  # the share of the outputs' variance that a linear fit explains


@dataclasses.dataclass(frozen=True, eq=False)
class GradientState:
    """A gradient search between two rounds.

    Attributes:
        weighed: the first runs, while replicate runs are to come.
        proposal: the next round's, once there is an emulator. None then means that it is over.
    """

    weighed: Weighed | None = None
    learned: Approximation | None = None
    agreement: Agreement = dataclasses.field(default_factory=Agreement)
    proposal: Proposal | None = None

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True)
class GradientSearch:
    """Emulate, sample the emulator's posterior, and run the model there, until the runs agree."""

    setup: Setup

    @property
    def sizes(self) -> Sizes:
        return Sizes(min(self.setup.budget, _MOST_RUNS), self.setup.problem.size)

    def round_size(self, runs: int) -> float:
        """After so many `runs`: enough for the model's slopes in a new place."""
        slopes = _ROWS_PER_COLUMN * len(self.setup.region.columns.free)
        if not runs:
            return min(max(_FIRST_ROWS, slopes), 0.75 * self.sizes.cap)
        return max(_ROUND_ROWS, slopes, _GROWTH * runs)

    def propose(self, key: jax.Array, state: GradientState, data: Dataset) -> Request | None:
        if state.learned is not None and state.proposal is None:
            return None
        setup, region = self.setup, self.setup.region
        if state.weighed is not None:
            batch = 0, self.sizes.cap - len(data.used)
            return opening.request_replicates(host_rng(key, 1), setup, data, state.weighed, batch)
        wanted = self.round_size(len(data))
        added, limit = self.sizes.batch(wanted, len(data.used), setup.workers)
        if not data.layers and added < wanted:  # a linear fit needs them all
            added, limit = wanted, self.sizes.cap
        request = requests.to_add(data, region, added, limit, state.proposal, purpose="search")
        return request._replace(cap=self.sizes.cap)

    def update(
        self, key: jax.Array, state: GradientState, data: Dataset, fresh: Rows
    ) -> GradientState | Refusal:
        rng = host_rng(key, 0)
        if state.learned is not None:
            return self._adapt(rng, state.learned, state.proposal, data)
        if state.weighed is None:
            weighed = opening.first_look(rng, self.setup, data, fresh)
            return weighed if isinstance(weighed, Refusal) else GradientState(weighed)
        likelihood = opening.after_replicates(data, state.weighed, fresh)
        if isinstance(likelihood, Refusal):
            return likelihood
        # With no trend and a good fit everywhere, there may be more modes than chains.
        trendless = _linear_fit(likelihood, data).explained < _FAINT_TREND
        spread = integers.dequantised(data)
        if trendless and doubt.is_diffuse(spread, steering.weigh(rng, spread, likelihood)):
            return Refusal("the data barely narrow the prior", guided=True)
        return self.start(rng, likelihood, data)

    def start(
        self, rng: np.random.Generator, likelihood: Likelihood, data: Dataset
    ) -> GradientState | Refusal:
        """The first emulator, from runs of the prior."""
        return self._adapt(rng, Approximation.start(likelihood, data.good), None, data)

    def take_over(
        self, rng: np.random.Generator, search: SearchState, data: Dataset
    ) -> GradientState:
        """A finished state from the runs of another `search`, with chains at its best ones."""
        assert search.fit is not None
        weighed, heads = search.fit.rows, conclusion.columns_with_heads(self.setup)
        start = Approximation.start(
            weighed.likelihood, rng.permutation(weighed.scored.z[weighed.elite])
        )
        learned = rounds.learn(rng, start, data.good, data.output, _recent(data))
        agreement = check(rng, learned, data.good, data.output, drawn=search.proposal, heads=heads)
        if failures_matter(learned, data.z, data.ok, data.missing):
            agreement = Agreement()
        return GradientState(learned=learned, agreement=agreement)

    def _adapt(
        self, rng: np.random.Generator, last: Approximation, drawn: Proposal | None, data: Dataset
    ) -> GradientState | Refusal:
        """Learn from all runs, of which the last were `drawn` from a proposal or the prior."""
        learned = rounds.learn(rng, last, data.good, data.output, _recent(data))
        heads = conclusion.columns_with_heads(self.setup)
        agreement = check(rng, learned, data.good, data.output, drawn=drawn, heads=heads)
        left = self.sizes.cap - len(data.used)
        exhausted = left <= _ROUND_ROWS / 2 or len(data.layers) >= _MOST_ROUNDS
        if drawn is not None and failures_matter(learned, data.z, data.ok, data.missing):
            if not exhausted:
                return Refusal("runs fail in a part of the posterior", guided=True)
            agreement = agreement._replace(covered=False)
        state = GradientState(learned=learned, agreement=agreement)
        if exhausted or agreement.settled:
            return state
        return state.replace(proposal=rounds.proposal(rng, learned))

    def result(self, key: jax.Array, state: GradientState, data: Dataset) -> Result:
        assert state.learned is not None
        return conclusion.conclude(
            key, self.setup, state.learned, state.agreement, data, cap=self.sizes.cap
        )


@dataclasses.dataclass(frozen=True)
class Emulation:
    """The strategy for a deterministic model whose noise is given apart: one of two searches.

    `Search` finds needles and weighs modes, but its emulator and its moves serve few parameters.
    A `GradientSearch` serves more. In between, it takes over if the model proves linear, or if
    `Search` ends without an emulator.
    """

    setup: Setup
    name: ClassVar[str] = Search.name
    guided: ClassVar[bool] = True

    def refuses(self) -> Refusal | None:
        refusal, columns = Search(self.setup).refuses(), len(self.setup.region.columns.free)
        if refusal is not None or columns <= FEW_COLUMNS:
            return refusal
        if not self.setup.problem.settings.emulate:
            return Refusal("emulate=False was given", guided=True)
        if GradientSearch(self.setup).sizes.cap < 4 * columns:
            return Refusal("the budget has fewer than four runs for each parameter")
        return None

    def init(self) -> Any:
        many = len(self.setup.region.columns.free) > FEW_COLUMNS
        return GradientState() if many else Search(self.setup).init()

    def propose(self, key: jax.Array, state: Any, data: Dataset) -> Request | None:
        return self._search(state).propose(key, state, data)

    def update(self, key: jax.Array, state: Any, data: Dataset, fresh: Rows) -> Update | Refusal:
        if isinstance(state, GradientState):
            following = GradientSearch(self.setup).update(key, state, data, fresh)
        elif (likelihood := self._if_linear(state, data, fresh)) is not None:
            following = GradientSearch(self.setup).start(host_rng(key, 0), likelihood, data)
        else:
            update = Search(self.setup).update(key, state, data, fresh)
            if (
                isinstance(update, Refusal)
                or state.fit is None
                or not self._may_take_over(update.state)
            ):
                return update
            following = GradientSearch(self.setup).take_over(host_rng(key, 2), state, data)
            if not following.agreement.tolerable:
                return update
        return following if isinstance(following, Refusal) else Update(following, self.setup.region)

    def result(self, key: jax.Array, state: Any, data: Dataset) -> Result:
        return self._search(state).result(key, state, data)

    def _search(self, state: Any) -> Any:
        return (GradientSearch if isinstance(state, GradientState) else Search)(self.setup)

    @property
    def _either_serves(self) -> bool:
        enough = len(self.setup.region.columns.free) > _FEWEST_COLUMNS
        return enough and self.setup.problem.settings.emulate

    def _may_take_over(self, state: SearchState) -> bool:
        """Whether `Search` has ended without an emulator. Its runs alone would blur the answer."""
        unconfirmed = state.phase is Phase.FINISHED and state.record.error >= CONFIRMED
        return unconfirmed and self._either_serves

    def _if_linear(self, state: Any, data: Dataset, fresh: Rows) -> Likelihood | None:
        """The likelihood, if the opening has just shown a linear model of enough parameters."""
        if not self._either_serves or state.phase is not Phase.REPLICATE or not data.ok.all():
            return None
        likelihood = opening.after_replicates(data, state.weighed, fresh)
        if isinstance(likelihood, Refusal):
            return None
        return likelihood if _linear_fit(likelihood, data).is_exact else None


def _linear_fit(likelihood: Likelihood, data: Dataset) -> smooth.LinearFit:
    design = rounds.design(likelihood, data.good, data.output, np.ones(len(data.output), bool))
    transform = rounds.input_transforms(likelihood.space, likelihood.steered)[-1]
    return smooth.linear_fit(design, transform)


def _recent(data: Dataset) -> np.ndarray:
    """Whether each good run belongs to the last round, or to the last few if that has too few."""
    recent = np.zeros(len(data.output), bool)
    for members in reversed(data.members):
        recent |= np.isin(data.id[data.ok], members)
        if recent.sum() >= _FEWEST_RECENT:
            break
    return recent
