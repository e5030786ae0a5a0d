"""Truncation rounds: train heads on rows of the prior in a region, and cut the region by them.

This is Algorithm 1 of Miller, Cole, Louppe and Weniger (2020), arXiv:2011.13951.
"""

import dataclasses
import functools
import math
from typing import ClassVar

import jax

from jswyft.cache import Rows
from jswyft.estimation import constraint, correlation, diagnostics, precision, review
from jswyft.estimation.dataset import Dataset, validation_first
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.estimate import Estimate, TrainingSet, estimate, extend, prepare
from jswyft.keys import subkey, subkeys
from jswyft.priors import Region
from jswyft.strategies import requests
from jswyft.strategies.budget import RoundPlan, Zoom, plan
from jswyft.strategies.protocol import Refusal, Request, Result, Setup, Update

Heads = tuple[TrainingSet, Estimate]

ZOOM_EFFORT = 0.3  # a round that only has to find the region trains for this share of the steps
_SHARP = 1.8  # nats: a marginal six times narrower than its region; a cut normal has about 1
_LEARNING = 0.25  # nats gained in the second half of a training that had not finished


@dataclasses.dataclass(frozen=True)
class Truncation:
    """The strategy that serves any model of whole data sets. Its state is a `Zoom`."""

    setup: Setup
    name: ClassVar[str] = "truncation rounds"
    guided: ClassVar[bool] = False

    def refuses(self) -> Refusal | None:
        return Refusal("a run is a single trial") if self.setup.problem.trials else None

    def init(self) -> Zoom:
        return Zoom()

    def propose(self, key: jax.Array, state: Zoom, data: Dataset) -> Request:
        setup = self.setup
        return self.request(plan(state, len(data.used), setup.budget, setup.rounds), data)

    def update(self, key: jax.Array, state: Zoom, data: Dataset, fresh: Rows) -> Update:
        heads = self.fit(key, fresh, effort=1 if state.has_stalled else ZOOM_EFFORT)
        result = self.truncate(key, heads)
        return Update(self.advance(state, result.following, result), result.following, result)

    def result(self, key: jax.Array, state: Zoom, data: Dataset) -> Result:
        rows = data.rows()
        review.failures(rows, retryable=not data.is_table)
        return self.conclude(key, self.fit(key, rows, second_opinion=True), data)

    def request(self, step: RoundPlan, data: Dataset) -> Request:
        """Rows of the prior in the region, as many as `step` says."""
        request = requests.to_add(data, self.setup.region, step.added, step.limit)
        return request._replace(final=step.final)

    def fit(
        self, key: jax.Array, rows: Rows, effort: float = 1.0, second_opinion: bool = False
    ) -> Heads:
        """Fresh 1-dim heads on the raw outputs. A `second_opinion` tests if they have settled."""
        setup, keys = self.setup, subkeys(key, 3)
        order = validation_first(rows.id, rows.output)
        table = prepare(keys[1], setup.problem, setup.region, rows, setup.noise, order=order)
        train = functools.partial(estimate, keys[2], setup.problem, table, setup.monitor, effort)
        if second_opinion:
            return table, diagnostics.against_half(keys[2], setup.problem, table, train)
        return table, train()

    def truncate(self, key: jax.Array, heads: Heads, ellipsoid: bool = True) -> Result:
        """The `heads` with the region that they leave: intervals, and perhaps an `ellipsoid`."""
        (table, found), setup = heads, self.setup
        region, fitted = setup.region, setup.problem.fitted
        tabulated = found.posterior.tabulate()
        following = constraint.constrain(region, fitted, tabulated, setup.epsilon, table.blind)
        if ellipsoid:
            following = self._within_ellipsoid(subkey(key, 3), heads, following)
        if setup.noise is None:
            following = precision.resolvable(region, following, fitted)
        posterior = with_diagnostics(found.posterior, uncovered=diagnostics.uncovered(found))
        return Result(posterior, found.curves, following, tabulated)

    def conclude(self, key: jax.Array, heads: Heads, data: Dataset) -> Result:
        """The last `heads`, with the diagnostics of an analysis that has run out of budget."""
        result = self.truncate(key, heads, ellipsoid=False)
        posterior = with_diagnostics(result.posterior, few=diagnostics.few(len(data.used)))
        if self.setup.rounds is None:
            shrinking = diagnostics.shrinking(posterior, result.following)
            posterior = with_diagnostics(posterior, shrinking=shrinking)
        return result._replace(posterior=posterior)

    def advance(self, zoom: Zoom, following: Region, result: Result | None) -> Zoom:
        """After a round that leaves the region `following`, and trained any heads of `result`."""
        kept = math.exp(following.log_mass - self.setup.region.log_mass)
        return Zoom(zoom.rounds + 1, kept, result is not None and is_promising(result))

    def _within_ellipsoid(self, key: jax.Array, heads: Heads, box: Region) -> Region:
        """`box`, within an ellipsoid if the 1-dim heads' errors show that one may pay."""
        (table, found), setup = heads, self.setup
        if setup.problem.settings.regions == "boxes" or len(table.blind):
            return box
        discrete = correlation.unfit(box.columns)[list(setup.problem.fitted)]
        slots = correlation.correlated(found.ranks, found.sample_size, discrete)
        if not slots:
            return box
        joint = extend(
            key, setup.problem, table, found.posterior, (slots,), setup.monitor, effort=ZOOM_EFFORT
        )
        return correlation.enclose(subkey(key, 3), joint, box, setup.epsilon)


def is_promising(result: Result) -> bool:
    """Whether better heads might cut more: these were still learning, or are sharp."""
    losses = result.curves.held_out
    still_learning = losses[len(losses) // 2] - losses[-1] > _LEARNING
    tabulated = result.tabulated or result.posterior.tabulate()
    return bool(still_learning or tabulated.information().max() >= _SHARP)
