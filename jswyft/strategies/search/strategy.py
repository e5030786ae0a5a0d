"""The rounds of a search: fit an emulator, propose near its posterior, and test it on those runs.

It ends when fresh runs confirm the emulator, or with the budget. Active learning of a Gaussian
process is the idea of Gutmann and Corander (2016), arXiv:1501.03291, and of El Gammal et al.
(2023), arXiv:2211.02045; here it models the output, and not the likelihood.
"""

import dataclasses
import functools
from typing import Any, ClassVar, Self

import jax
import numpy as np

from jswyft.cache import Proposal, Rows
from jswyft.estimation.dataset import Dataset
from jswyft.keys import fold_in, host_rng
from jswyft.strategies.protocol import Refusal, Request, Result, Setup, Update, unguided
from jswyft.strategies.search import conclusion, opening, steering, stopping
from jswyft.strategies.search.precompile import precompile
from jswyft.strategies.search.sizes import Sizes
from jswyft.strategies.search.steering import Fit, Trial, Weighed
from jswyft.strategies.search.stopping import Phase, Record
from jswyft.strategies.search.surrogate import Found

MOST_COLUMNS, MOST_ELEMENTS = 16, 2**15
_MOST_ROUNDS = 49  # twice what the budget pays for, in case rounds add few rows


@dataclasses.dataclass(frozen=True, eq=False)
class SearchState:
    """A search between two rounds.

    Attributes:
        weighed: the runs, weighed by the noise's density, until there is a `fit`.
        plain: whether runs of the prior show the model everywhere, so that it hides no needle.
        proposal: the next round's, in the phases that have one.
        candidate: the emulator that the next round's runs will test.
    """

    phase: Phase = Phase.OPEN
    weighed: Weighed | None = None
    plain: bool = False
    fit: Fit | None = None
    proposal: Proposal | None = None
    candidate: Trial | None = None
    record: Record = dataclasses.field(default_factory=Record)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)


@dataclasses.dataclass(frozen=True)
class Search:
    """The strategy for a smooth, deterministic model whose noise is given apart."""

    setup: Setup
    name: ClassVar[str] = "emulator"
    guided: ClassVar[bool] = True

    def refuses(self) -> Refusal | None:
        setup, problem, columns = self.setup, self.setup.problem, self.setup.region.columns
        if refusal := unguided(setup):
            return refusal
        reasons = {
            "a learner was given": setup.learner is not None,
            "a run is a single trial": bool(problem.trials),
            "the simulator has no separate noise": setup.noise is None,
            "a featurizer was given": problem.featurizer is not None,
            f"there are more than {MOST_COLUMNS} parameters": len(columns) > MOST_COLUMNS,
            "a parameter is an integer": any(columns.discrete),
            f"the observation has more than {MOST_ELEMENTS:,} numbers": problem.size
            > MOST_ELEMENTS,
        }
        return next((Refusal(reason) for reason, holds in reasons.items() if holds), None)

    def init(self) -> SearchState:
        return SearchState()

    def propose(self, key: jax.Array, state: SearchState, data: Dataset) -> Request | None:
        sizes, region = self._sizes, self.setup.region
        left = sizes.cap - len(data.used)
        match state.phase:
            case Phase.FINISHED:
                return None
            case Phase.REPLICATE:
                assert state.weighed is not None
                rng = host_rng(key, 1)
                return opening.request_replicates(rng, self.setup, data, state.weighed, (0, left))
            case Phase.OPEN:
                added = sizes.first()
            case Phase.EXPLORE:
                added = sizes.more_of_prior(len(data))
            case _:
                added = sizes.adaptive(tests_candidate=state.candidate is not None)
        expected = data.expected_to_add(region, min(added, left), state.proposal)
        return Request(region, expected, left, state.proposal, purpose="search")

    def update(
        self, key: jax.Array, state: SearchState, data: Dataset, fresh: Rows
    ) -> Update | Refusal:
        rng = host_rng(key, 0)
        match state.phase:
            case Phase.OPEN:
                following = self._after_first_runs(rng, data, fresh)
            case Phase.REPLICATE:
                following = self._after_replicates(rng, state, data, fresh)
            case Phase.EXPLORE:
                following = self._start_adapting(rng, state, data)
            case _:
                following = self._adapt(rng, state, data)
        if isinstance(following, Refusal):
            return following
        job = None
        if state.fit is None and following.fit is not None:  # it will not step aside any more
            space = following.fit.rows.likelihood.space
            job = functools.partial(precompile, fold_in(key, 1), self.setup, space)
        return Update(following, self.setup.region, precompile=job)

    def result(self, key: jax.Array, state: SearchState, data: Dataset) -> Result:
        assert state.fit is not None
        found = Found(data, state.fit, state.record.best)
        return conclusion.conclude(key, self.setup, found, self._sizes.cap)

    @property
    def _sizes(self) -> Sizes:
        return Sizes(self.setup.budget, self.setup.problem.size, self.setup.workers)

    def _after_first_runs(
        self, rng: np.random.Generator, data: Dataset, fresh: Rows
    ) -> SearchState | Refusal:
        weighed = opening.first_look(rng, self.setup, data, fresh)
        return weighed if isinstance(weighed, Refusal) else SearchState(Phase.REPLICATE, weighed)

    def _after_replicates(
        self, rng: np.random.Generator, state: SearchState, data: Dataset, fresh: Rows
    ) -> SearchState | Refusal:
        assert state.weighed is not None
        likelihood = opening.after_replicates(data, state.weighed, fresh)
        if isinstance(likelihood, Refusal):
            return likelihood
        plain = steering.is_plain(rng, data, likelihood)
        state = state.replace(weighed=state.weighed._replace(likelihood=likelihood), plain=plain)
        if not plain and self._sizes.more_of_prior(len(data)):
            return state.replace(phase=Phase.EXPLORE)
        return self._start_adapting(rng, state, data)

    def _start_adapting(
        self, rng: np.random.Generator, state: SearchState, data: Dataset
    ) -> SearchState | Refusal:
        assert state.weighed is not None
        weighed = steering.weigh(rng, data, state.weighed.likelihood)
        if not state.plain and steering.is_diffuse(data, weighed):
            return Refusal("the data barely narrow the prior", guided=True)
        state = state.replace(weighed=None, fit=steering.fit(rng, data, weighed))
        return self._plan(rng, state, data)

    def _adapt(self, rng: np.random.Generator, state: SearchState, data: Dataset) -> SearchState:
        """Refit to all runs, and judge by the fresh ones what the round was drawn for."""
        last, record = state.fit, state.record
        assert last is not None
        first_fresh = len(last.rows.weight)
        scored = last.rows.likelihood.score(rng, data.output, data.good)
        fit = steering.fit(rng, data, steering.weigh(rng, data, last.rows.likelihood, scored), last)
        if state.candidate is not None and self.setup.problem.settings.emulate:
            judged = steering.validate(state.candidate, data, first_fresh, scored)
            record = record.after(judged._replace(error=max(judged.error, fit.error)))
        elif state.phase is Phase.SECONDARY:
            if fit.rows.focus.max() >= first_fresh:  # another mode matters, and is not emulated
                record = Record()
            elif not stopping.is_gaining(last.lead, fit.lead):
                return state.replace(phase=Phase.FINISHED, fit=fit)
        return self._plan(rng, state.replace(fit=fit, record=record), data)

    def _plan(self, rng: np.random.Generator, state: SearchState, data: Dataset) -> SearchState:
        """`state` with the next phase, and its proposal."""
        fit, sizes = state.fit, self._sizes
        assert fit is not None
        phase = stopping.next_phase(state.record, len(fit.rivals) > 0 and not state.plain)
        exhausted = (
            sizes.cap - len(data.used) <= sizes.round / 4 or len(data.layers) >= _MOST_ROUNDS
        )
        if exhausted or phase is Phase.FINISHED:
            return state.replace(phase=Phase.FINISHED)
        if phase is Phase.SECONDARY:
            normals, candidate = steering.among_rivals(data, fit), None
        else:
            normals, candidate = steering.choose(rng, data, fit, self.setup.epsilon)
        proposal = Proposal(tuple(fit.rows.likelihood.steered.tolist()), normals)
        return state.replace(phase=phase, proposal=proposal, candidate=candidate)
