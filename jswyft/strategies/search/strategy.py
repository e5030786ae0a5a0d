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
from jswyft.keys import host_rng, subkey
from jswyft.strategies import requests
from jswyft.strategies.protocol import Refusal, Request, Result, Setup, Update, unguided
from jswyft.strategies.search import conclusion, doubt, integers, opening, steering, stopping
from jswyft.strategies.search.doubt import Survey
from jswyft.strategies.search.precompile import precompile
from jswyft.strategies.search.sizes import Sizes
from jswyft.strategies.search.steering import Candidate, Fit, Weighed
from jswyft.strategies.search.stopping import Phase, Record
from jswyft.strategies.search.surrogate import Found

MOST_COLUMNS, MOST_ELEMENTS = 128, 2**15
_MOST_ROUNDS = 60  # more than the largest budget pays for, in case rounds add few runs


@dataclasses.dataclass(frozen=True, eq=False)
class SearchState:
    """A search between two rounds.

    Attributes:
        weighed: the runs, weighed by the noise's density, until there is a `fit`.
        plain: whether runs of the prior show the model everywhere, so that it hides no needle.
        survey: the last one of those runs.
        wanted: the runs that the next round should add.
        proposal: the next round's, in the phases that have one.
        candidate: the emulator that the next round's runs will test.
    """

    phase: Phase = Phase.OPEN
    weighed: Weighed | None = None
    plain: bool = False
    survey: Survey | None = None
    wanted: float = 0.0
    fit: Fit | None = None
    proposal: Proposal | None = None
    candidate: Candidate | None = None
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
            "the data hold a catalogue": problem.has_catalog,
            "a featurizer was given": problem.featurizer is not None,
            f"there are more than {MOST_COLUMNS} parameters": len(columns) > MOST_COLUMNS,
            "every parameter is an integer": len(integers.places(setup.region))
            == len(columns.free),
            f"the integers take more than {requests.MOST_COMBINATIONS:,} values together": (
                any(columns.discrete)
                and integers.combinations(setup.region) > requests.MOST_COMBINATIONS
            ),
            f"the observation has more than {MOST_ELEMENTS:,} numbers": problem.size
            > MOST_ELEMENTS,
        }
        return next((Refusal(reason) for reason, holds in reasons.items() if holds), None)

    def init(self) -> SearchState:
        return SearchState(wanted=self._sizes.first())

    def propose(self, key: jax.Array, state: SearchState, data: Dataset) -> Request | None:
        if state.phase is Phase.FINISHED:
            return None
        batch = self._sizes.batch(state.wanted, len(data.used), self.setup.workers)
        rng, region = host_rng(key, 1), self.setup.region
        if state.phase is Phase.REPLICATE:
            assert state.weighed is not None
            return opening.request_replicates(rng, self.setup, data, state.weighed, batch)
        request = requests.to_add(data, region, *batch, state.proposal, purpose="search")
        return request._replace(cap=self._sizes.cap)

    def update(
        self, key: jax.Array, state: SearchState, data: Dataset, fresh: Rows
    ) -> Update | Refusal:
        rng = host_rng(key, 0)
        match state.phase:
            case Phase.OPEN:
                following = self._after_first_runs(rng, data, fresh)
            case Phase.REPLICATE:
                following = self._after_replicates(rng, state, data, fresh)
            case Phase.EXPLORE if state.fit is None:
                following = self._after_prior_runs(rng, state, integers.dequantised(data))
            case _:
                following = self._adapt(rng, state, integers.dequantised(data))
        if isinstance(following, Refusal):
            return following
        job = None
        if state.fit is None and following.fit is not None:  # it will not step aside any more
            space = following.fit.rows.likelihood.space
            job = functools.partial(precompile, subkey(key, 1), self.setup, space)
        return Update(following, self.setup.region, precompile=job)

    def result(self, key: jax.Array, state: SearchState, data: Dataset) -> Result:
        assert state.fit is not None and state.survey is not None
        found = Found(integers.dequantised(data), state.fit, state.record.best)
        result = conclusion.conclude(key, self.setup, found, self._sizes.cap)
        return conclusion.with_modes_checked(result, found, state.survey, self._sizes)

    @property
    def _sizes(self) -> Sizes:
        return Sizes(self.setup.budget, self.setup.problem.size)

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
        state = state.replace(weighed=state.weighed._replace(likelihood=likelihood))
        return self._after_prior_runs(rng, state, integers.dequantised(data))

    def _after_prior_runs(
        self, rng: np.random.Generator, state: SearchState, data: Dataset
    ) -> SearchState | Refusal:
        """Look at more of the prior while its runs leave doubt, and then begin to adapt."""
        assert state.weighed is not None
        survey = Survey.of(rng, data, state.weighed.likelihood)
        if more := self._sizes.before_adapting(survey, int(data.from_prior.sum())):
            return state.replace(phase=Phase.EXPLORE, wanted=more)
        weighed = steering.weigh(rng, data, state.weighed.likelihood)
        if not survey.is_plain and doubt.is_diffuse(data, weighed):
            return Refusal("the data barely narrow the prior", guided=True)
        fit = steering.fit(rng, data, weighed)
        state = SearchState(plain=survey.is_plain, survey=survey, fit=fit)
        return self._plan(rng, state, data, Phase.ADAPT)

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
        elif record.is_confirmed and _found_another_mode(record, fit, first_fresh):
            record = Record()
        if record.is_confirmed:
            fit = _without_false_modes(rng, data, fit, state.plain)

        stalled = state.phase is Phase.SECONDARY and not stopping.is_gaining(last.lead, fit.lead)
        phase = stopping.next_phase(record, len(fit.secondary_modes) > 0 and not stalled)
        return self._plan(rng, state.replace(fit=fit, record=record), data, phase)

    def _plan(
        self, rng: np.random.Generator, state: SearchState, data: Dataset, phase: Phase
    ) -> SearchState:
        """`state` before a round of `phase`, if the budget allows one."""
        fit, sizes = state.fit, self._sizes
        assert fit is not None
        state = state.replace(phase=phase, proposal=None, candidate=None)
        if sizes.is_spent(len(data.used)) or len(data.layers) >= _MOST_ROUNDS:
            return state.replace(phase=Phase.FINISHED)
        if phase is Phase.FINISHED:
            more = 0 if state.plain else sizes.after_misfit(int(data.from_prior.sum()))
            looks_further = more > 0 and doubt.is_misfit(rng, data, fit.rows)
            return state.replace(phase=Phase.EXPLORE, wanted=more) if looks_further else state
        if phase is Phase.SECONDARY:
            normals, candidate = steering.around_secondary_modes(data, fit), None
        else:
            normals, candidate = steering.choose(rng, data, fit, self.setup.epsilon)
        return state.replace(
            wanted=sizes.adaptive(len(data), tests_candidate=candidate is not None),
            proposal=Proposal(tuple(fit.rows.likelihood.steered.tolist()), normals),
            candidate=candidate,
        )


def _found_another_mode(record: Record, fit: Fit, first_fresh: int) -> bool:
    """Whether fresh runs have joined the elite set outside the confirmed emulator's region."""
    assert record.best is not None
    joined = fit.rows.elite[fit.rows.elite >= first_fresh]
    theta = fit.rows.likelihood.space.scores.theta(fit.rows.scored.z[joined])
    return len(joined) > 0 and not record.best.region.covers(theta).all()


def _without_false_modes(rng: np.random.Generator, data: Dataset, fit: Fit, plain: bool) -> Fit:
    """`fit` with only those secondary modes that deserve runs. A `plain` model hides none."""
    modes = (
        []
        if plain
        else [m for m in fit.secondary_modes if not doubt.is_slope(rng, data, fit.rows, m)]
    )
    return fit._replace(secondary_modes=np.array(modes, int))
