"""Truncation rounds that a surrogate likelihood guides, as in Papamakarios et al. (2019).

The last rows follow the prior in their region, so heads on raw outputs can always step in: they
are the baseline. Held-out rows decide between those and the heads that the likelihood has helped.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jswyft import normals, threads
from jswyft.cache import Proposal, Rows
from jswyft.errors import InputError, TrainingError, warn
from jswyft.estimation import diagnostics, precision, review
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.enclosure import enclose
from jswyft.estimation.estimate import estimate, held_out_losses
from jswyft.estimation.opinions import Opinion
from jswyft.keys import host_rng, subkey
from jswyft.outputs import PyTree, Structure
from jswyft.priors import Region
from jswyft.ratio import featurizers
from jswyft.strategies import requests
from jswyft.strategies.budget import SHRINKING, Zoom, last_round, plan
from jswyft.strategies.learned.lesson import learner_of, task_of
from jswyft.strategies.learned.opinions import opinions_on
from jswyft.strategies.learned.rows import held_out, imitated, real_rows, synthetic_data
from jswyft.strategies.learned.surrogate import Learned
from jswyft.strategies.observed import ObservedLikelihood
from jswyft.strategies.protocol import Refusal, Request, Result, Setup, Source, Update, unguided
from jswyft.strategies.truncation import ZOOM_EFFORT, Heads, Truncation

_CAUTION = 0.03  # on ε: tempering gives no margin where the prior, and not the data, sets the width
_FEW_ROWS = 4000  # with fewer in a region, the likelihood also learns from earlier rounds
_NEAR_SHARE, _NEAR_WIDTH = 0.5, 1.2  # of the last runs; on the tempered posterior's width
_LOCAL = 0.05  # nats: the likelihood has extra rows near the posterior, which held-out ones miss
_CALIBRATED = 0.6  # the least inverse temperature at which the likelihood may make synthetic data
_MOST_MISSING = 0.02  # of the runs. Only the baseline weighs its rows for missing ones.


class Guidance(NamedTuple):
    """The strategy's state.

    Attributes:
        learned: the last round's likelihood; None if none could be learned.
        near: the dataset's number of the round near the posterior, once that has been drawn.
    """

    zoom: Zoom
    learned: Learned | None = None
    near: int | None = None


@dataclasses.dataclass(frozen=True)
class LearnedLikelihood:
    """Zoom in by the likelihood, add one round near its posterior, and end in the last region."""

    setup: Setup
    name: ClassVar[str] = "learned likelihood"
    guided: ClassVar[bool] = True

    def refuses(self) -> Refusal | None:
        setup, problem = self.setup, self.setup.problem
        leaves = jax.tree.leaves(problem.observation)
        structure = Structure.of(problem.observation).with_masks([np.isnan(x) for x in leaves])
        if refusal := unguided(setup):
            return refusal
        if problem.has_catalog:
            return Refusal("the data hold a catalogue")
        if problem.featurizer is not None and type(problem.featurizer) is not featurizers.Trials:
            return Refusal("a featurizer was given")
        if problem.trials and not problem.settings.emulate:
            return Refusal("emulate=False was given")
        if setup.learner is not None and structure.masked:
            return Refusal("a learner of your own cannot be told of masks")
        reason = learner_of(setup).refuses(task_of(setup, structure))
        return None if reason is None else Refusal(str(reason))

    def init(self) -> Guidance:
        return Guidance(Zoom())

    def propose(self, key: jax.Array, state: Guidance, data: Dataset) -> Request:
        setup, used = self.setup, len(data.used)
        if state.near is not None:
            return self._truncation.request(last_round(setup.budget - used), data)
        step = plan(state.zoom, used, setup.budget, setup.rounds)
        if not step.final:
            return self._truncation.request(step, data)._replace(purpose="learn")
        may_propose = setup.rounds is None and not all(setup.region.columns.discrete)
        if may_propose and state.learned and self._may_make_data(state.learned):
            return self._near_posterior(host_rng(key), state.learned, data)
        return self._truncation.request(step, data)

    def update(self, key: jax.Array, state: Guidance, data: Dataset, fresh: Rows) -> Update:
        """Cut the region by the likelihood. Where that cuts little, the baseline has its try."""
        region = self.setup.region
        if data.layers[-1].proposal is not None:
            return Update(state._replace(near=len(data.layers) - 1), region)
        learned = self._fit(key, state, data, fresh, ZOOM_EFFORT)
        following = region if learned is None else self._enclose(key, learned)
        result = None
        if self._needs_baseline(learned, following, data.prior):
            result = self._truncation.truncate(key, self._truncation.fit(key, fresh, ZOOM_EFFORT))
            following = min(result.following, following, key=lambda each: each.log_mass)
        elif region.log_mass <= following.log_mass:
            following = region
        zoom = self._truncation.advance(state.zoom, following, result)
        return Update(Guidance(zoom, learned), following, result)

    def result(self, key: jax.Array, state: Guidance, data: Dataset) -> Result:
        """Train the heads that the likelihood helps and the baseline, and keep the better."""
        rows = data.rows()
        baseline = functools.partial(self._truncation.fit, key, rows)
        with contextlib.ExitStack() as background:
            brief: Callable[[], Heads] = functools.partial(baseline, ZOOM_EFFORT)
            if self._has_baseline and state.learned and not state.learned.proven:
                brief = background.enter_context(threads.submit(brief))  # on an idle core
            learned = self._fit(key, state, data, rows, effort=1.0)
            review.failures(rows, retryable=not data.is_table)
            if reason := self._why_useless(learned, rows):
                table, found = baseline(second_opinion=True)
            else:
                assert learned is not None
                table, found = self._with_help(key, data, learned, (brief, baseline))
        result = self._truncation.conclude(key, (table, found), data)
        if table.origin is None:
            refusal = Refusal(reason or "heads on the raw outputs predict held-out runs better")
            return result._replace(method=Truncation.name, refusal=refusal)
        assert learned is not None
        result = result._replace(likelihood=ObservedLikelihood(learned.region, learned.log_prob))
        if not table.is_synthetic:
            remark = "The heads take their features from the learned likelihood."
            return result._replace(source=Source(table), remark=remark)
        made = len(table.simulated or ())
        remark = f"The heads learn from {made:,} rows that the learned likelihood made."
        return result._replace(source=Source(table), emulated=made, remark=remark)

    @property
    def _truncation(self) -> Truncation:
        return Truncation(self.setup)

    @property
    def _has_baseline(self) -> bool:
        """Single trials give it no rows, and `Trials` has said what the likelihood assumes."""
        return not self.setup.problem.trials and self.setup.problem.featurizer is None

    def _may_make_data(self, learned: Learned) -> bool:
        problem = self.setup.problem
        return bool(problem.trials) or (learned.beta > _CALIBRATED and problem.settings.emulate)

    def _near_posterior(self, rng: np.random.Generator, learned: Learned, data: Dataset) -> Request:
        """A likelihood learns from rows wherever they were drawn."""
        z, region = learned.wide.z, self.setup.region
        near = normals.fit(rng, z, len(z) / 3).widened(_NEAR_WIDTH)
        proposal = Proposal(tuple(range(z.shape[1])), near)
        added = _NEAR_SHARE * (self.setup.budget - len(data.used))
        limit = int(added + 3 * math.sqrt(added))
        return requests.to_add(data, region, added, limit, proposal, purpose="learn")

    def _fit(
        self, key: jax.Array, state: Guidance, data: Dataset, rows: Rows, effort: float
    ) -> Learned | None:
        """From the last round and the one near the posterior. If few, from the earlier ones too."""
        are_few = len(rows) < _FEW_ROWS or self.setup.problem.trials
        earlier = [
            data.rows(number)
            for number, layer in enumerate(data.layers[:-1])
            if number == state.near or (layer.proposal is None and are_few)
        ]
        rng, rounds = host_rng(subkey(key, 4)), [rows, *earlier]
        try:
            learned = Learned.fit(
                rng, self.setup, data, rounds, effort=effort, previous=state.learned
            )
        except TrainingError:
            learned = None
        if learned is None and self.setup.problem.trials:
            raise InputError(
                "No likelihood could be learned from these trials: too few have an output, or "
                "they are not random. Check the model, or raise the budget."
            )
        return learned

    def _enclose(self, key: jax.Array, learned: Learned) -> Region:
        """A region around the likelihood's tempered posterior."""
        z, region, rng = learned.wide.z, self.setup.region, host_rng(subkey(key, 5))
        enclosing = enclose(rng, learned.space, z, len(z) / 3, self.setup.epsilon * _CAUTION)
        return precision.resolvable(region, enclosing, range(len(region.columns)))

    def _needs_baseline(self, learned: Learned | None, following: Region, prior: Region) -> bool:
        """Whether heads on raw outputs might cut the region where the likelihood has not.

        They are slow on long outputs, and there only try until something has been cut.
        """
        if learned is None:
            return True
        region, least_cut = self.setup.region, math.log(SHRINKING)
        shrinks = following.log_mass < region.log_mass + least_cut
        was_cut = region.log_mass < prior.log_mass + least_cut
        is_idle = shrinks or learned.proven or (was_cut and learned.summarises)
        return self._has_baseline and not is_idle

    def _why_useless(self, learned: Learned | None, rows: Rows) -> str | None:
        """Why the likelihood has neither data nor features for the heads, if so."""
        if learned is None:
            return "the runs are too few or not random, or its training diverged"
        if self.setup.problem.trials:
            return None
        if rows.missing.mean() > _MOST_MISSING:
            return "too many runs are missing"
        if self._may_make_data(learned) or learned.summarises:
            return None
        if not self.setup.problem.settings.emulate:
            return "emulate=False was given"
        return "held-out runs do not find it calibrated"

    def _with_help(
        self,
        key: jax.Array,
        data: Dataset,
        learned: Learned,
        baselines: tuple[Callable[[], Heads], Callable[[], Heads]],
    ) -> Heads:
        """The better of the heads that the likelihood helps and the baseline, with diagnostics.

        The baseline must win twice: after a brief training, and then after a full one.
        """
        problem, rng, heads_key = self.setup.problem, host_rng(subkey(key, 5)), subkey(key, 2)
        brief_baseline, baseline = baselines
        makes_data = self._may_make_data(learned)
        if problem.trials and learned.failing:
            warn(
                "Some trials failed near the posterior. They were left out, as if the observation "
                "had been filtered in the same way. Return a marked value if failures count."
            )
        with contextlib.ExitStack() as background:
            if makes_data:
                halved = background.enter_context(threads.submit(learned.halved, *rng.spawn(1)))
                draws = learned.posterior(rng)
                theta = learned.space.scores.theta(draws.z)
                table = synthetic_data(learned, rng, problem, theta)
            else:
                table = real_rows(learned, rng, problem)
            found = estimate(heads_key, problem, table, self.setup.monitor)
            if self._has_baseline and data.follows_prior and not (makes_data and learned.proven):
                wins = functools.partial(_baseline_wins, rng, learned, (table, found))
                if wins(brief_baseline()) and wins(full := baseline()):
                    table, found = full
            if makes_data:  # the likelihood is calibrated, so even the baseline must agree with it
                posterior = diagnostics.against_likelihood(found.posterior, theta)
                found = found._replace(posterior=posterior)
            if not table.is_synthetic:
                return table, diagnostics.against_half(heads_key, problem, table, lambda: found)
            both = halved().resampled(rng, draws)
        gaps = diagnostics.distance(*both)[list(problem.fitted)]
        table = table._replace(opinions=opinions_on(learned, draws, Opinion.between(*both)))
        return table, found._replace(posterior=with_diagnostics(found.posterior, halved=gaps))


def _baseline_wins(
    rng: np.random.Generator, learned: Learned, helped: Heads, baseline: Heads
) -> bool:
    """Whether the `baseline` knows clearly more of held-out rows than the `helped` heads do.

    Heads on synthetic data are best at the observation, and only fair elsewhere. So what a baseline
    gains even on the likelihood's own data says nothing against the likelihood, and does not count.
    """

    def gains(theta: np.ndarray, x: PyTree) -> np.ndarray:
        losses = [held_out_losses(found.posterior, theta, x) for _, found in (helped, baseline)]
        return losses[0] - losses[1]

    is_synthetic = helped[0].is_synthetic
    real_sets = [table for table, _ in (helped, baseline) if not table.is_synthetic]
    real = gains(*held_out(learned, *real_sets))
    lead = real.mean() - real.std() / math.sqrt(len(real))
    if not is_synthetic:
        return bool(lead > 0)
    return bool(lead > _LOCAL and lead - _LOCAL > gains(*imitated(learned, rng)).mean())
