"""The last heads of a compressed likelihood: on its synthetic data, unless real runs know more.

Heads on the last round's runs assume nothing of the statistics' distribution, and heads on raw
outputs nothing of the statistics. Held-out runs decide whether either takes over.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jswyft.cache import Rows
from jswyft.estimation import diagnostics, review
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.estimate import FEWEST_ROWS, TrainingSet, estimate, held_out_losses, prepare
from jswyft.estimation.opinions import Opinion, Opinions
from jswyft.estimation.space import unflatten
from jswyft.keys import host_rng, subkey
from jswyft.likelihood.summary import Summary, flatten, take
from jswyft.posterior.numerical import HALF
from jswyft.priors import Region
from jswyft.ratio.training import hold_out
from jswyft.strategies.compressed.digest import Digest
from jswyft.strategies.compressed.local import LocalLikelihood, features, fewest_rows
from jswyft.strategies.observed import ObservedLikelihood
from jswyft.strategies.protocol import Refusal, Result, Setup, Source
from jswyft.strategies.truncation import ZOOM_EFFORT, Heads, Truncation

Fit = Callable[[Digest, Dataset, np.ndarray], LocalLikelihood]

_DRAWS, _SECOND_DRAWS = 12288, 2048
MOST_FAILED = 0.02  # of the last runs. The likelihood knows nothing of failures.
_LEAST_INSIDE = 0.5  # of its posterior, in the region
_LOCAL = 0.08  # nats: heads on synthetic data are best at the observation, and only fair elsewhere


def conclude(
    key: jax.Array,
    setup: Setup,
    data: Dataset,
    likelihood: LocalLikelihood,
    *,
    has_baseline: bool,
    fit: Fit = LocalLikelihood.fit,
) -> Result:
    """The best heads, and how they came about.

    Args:
        has_baseline: whether heads on raw outputs compete.
        fit: what made the `likelihood`. It gives a second opinion, from half of the rows.
    """
    last, truncation = _LastRound(key, setup, data, likelihood), Truncation(setup)
    review.failures(last.rows, retryable=not data.is_table)
    if len(last.own) < FEWEST_ROWS:
        heads = truncation.fit(key, last.rows, second_opinion=True)
        refusal = Refusal("too few runs gave an output")
        return truncation.conclude(key, heads, data)._replace(
            method=Truncation.name, refusal=refusal
        )

    heads = last.on_synthetic_data() if last.may_make_data else last.on_runs(1.0)
    if last.may_make_data:
        heads = last.challenged(heads, last.on_runs)
    if has_baseline:
        heads = last.challenged(heads, last.on_raw_outputs)
    table, result = heads[0], truncation.conclude(key, heads, data)
    if table.origin is None:
        refusal = Refusal("heads on the raw outputs predict held-out runs better")
        return result._replace(method=Truncation.name, refusal=refusal)

    used = np.count_nonzero(likelihood.synthetic.compression.matrix.any(axis=1))
    remark = f"{used:,} statistics of the data were compressed to {len(likelihood.observed)}."
    result = result._replace(source=Source(table), remark=remark)
    if not table.is_synthetic:
        return result
    posterior = diagnostics.against_likelihood(result.posterior, last.draws)
    halved, opinions = last.against_half(fit)
    return result._replace(
        posterior=with_diagnostics(posterior, halved=halved),
        source=Source(table._replace(opinions=opinions)),
        emulated=len(table.simulated or ()),
        likelihood=ObservedLikelihood(setup.region, likelihood.log_prob),
    )


def _within(region: Region, data: Dataset) -> Rows:
    """The last round's rows, or those of a table that lie in `region`."""
    rows = data.rows()
    if not data.is_table or (inside := region.covers(data.theta)).all():
        return rows
    fields = (getattr(rows, field.name) for field in dataclasses.fields(rows))
    return Rows(*(take(each, np.flatnonzero(inside)) for each in fields))


class _LastRound:
    """The runs that follow the prior in the last region, and the heads that may serve there.

    Attributes:
        own: the rows of the likelihood's digest that belong to them.
        draws: θ (n, d) of the likelihood's posterior, as far as they lie in the region.
    """

    def __init__(
        self, key: jax.Array, setup: Setup, data: Dataset, likelihood: LocalLikelihood
    ) -> None:
        self._key, self._setup, self._data, self._likelihood = key, setup, data, likelihood
        self._rng, self.rows = host_rng(key, 2), _within(setup.region, data)
        self._ids = data.id[likelihood.digest.index]
        self.own = np.flatnonzero(np.isin(self._ids, self.rows.id))
        draws = likelihood.space.scores.theta(likelihood.draws(self._rng, 1.0, _DRAWS))
        inside = setup.region.covers(draws)
        self.may_make_data = bool(
            setup.problem.settings.emulate
            and inside.mean() > _LEAST_INSIDE
            and (~self.rows.ok).mean() <= MOST_FAILED
        )
        self.draws = draws[inside] if inside.any() else draws

    def on_synthetic_data(self) -> Heads:
        setup, likelihood = self._setup, self._likelihood.throughout(self._data, self.own)
        theta = self._data.theta[likelihood.digest.index[self.own]]
        errors = likelihood.compressed(self.own) - likelihood.mean(theta)
        table = likelihood.synthetic_rows(
            self._rng, setup.problem, setup.region, self._summary, draws=self.draws, errors=errors
        )
        return table, estimate(subkey(self._key, 2), setup.problem, table, setup.monitor)

    def on_runs(self, effort: float) -> Heads:
        problem, key, table = self._setup.problem, subkey(self._key, 3), self._real
        train = functools.partial(estimate, key, problem, table, self._setup.monitor, effort)
        return table, train() if effort < 1 else diagnostics.against_half(
            key, problem, table, train
        )

    def on_raw_outputs(self, effort: float) -> Heads:
        return Truncation(self._setup).fit(self._key, self.rows, effort, second_opinion=effort == 1)

    def challenged(self, heads: Heads, train: Callable[[float], Heads]) -> Heads:
        """`heads`, unless others win twice: after a brief training, and after a full one."""
        if not self._data.follows_prior:
            return heads
        if self._wins(train(ZOOM_EFFORT), heads) and self._wins(full := train(1.0), heads):
            return full
        return heads

    def against_half(self, fit: Fit) -> tuple[np.ndarray, Opinions]:
        """For each head, how far the posterior of a likelihood from half of the runs lies."""
        likelihood, fitted = self._likelihood, list(self._setup.problem.fitted)
        if len(likelihood.offered) < 2 * fewest_rows(likelihood.z.shape[1]):
            return np.ones(len(fitted)), Opinions(self.draws, {}, {HALF: "they are too few"})
        half = fit(likelihood.digest, self._data, likelihood.offered[::2])
        draws = half.space.scores.theta(half.draws(self._rng, 1.0, _SECOND_DRAWS))
        opinions = Opinions.of_refit(self.draws, Opinion.between(self.draws, draws))
        return diagnostics.distance(self.draws, draws)[fitted], opinions

    @functools.cached_property
    def _summary(self) -> Summary:
        return self._likelihood.summary(self._rng, self.draws, self.own)

    @functools.cached_property
    def _real(self) -> TrainingSet:
        """The runs as features. Those whose statistics are not finite count as failed."""
        setup, space, rows = self._setup, self._likelihood.space, self.rows
        by_id = np.argsort(rows.id)
        places = by_id[np.searchsorted(rows.id[by_id], self._ids[self.own])]
        known = features(self._summary, self._likelihood.compressed(self.own))
        output = np.zeros((len(rows), known.shape[1]), np.float32)
        output[places] = known
        rows = dataclasses.replace(rows, output=output, ok=np.isin(np.arange(len(rows)), places))
        table = prepare(subkey(self._key, 1), setup.problem, setup.region, rows, None)
        return table._replace(summary=self._summary, origin=(space.output, space.noise))

    def _wins(self, challenger: Heads, heads: Heads) -> bool:
        """Whether the `challenger` knows clearly more of the runs that neither was trained on."""
        held = (hold_out(data.table)[0].index for data in (self._real, challenger[0]))
        places = functools.reduce(np.intersect1d, held)
        if len(places) < FEWEST_ROWS:
            return False
        gains = self._losses(heads, places) - self._losses(challenger, places)
        lead = gains.mean() - gains.std() / math.sqrt(len(gains))
        return bool(lead > _LOCAL * heads[0].is_synthetic)

    def _losses(self, heads: Heads, places: np.ndarray) -> np.ndarray:
        posterior, theta = heads[1].posterior, self._real.theta[places]
        if heads[0].summary is not None:
            bare = posterior.replace(networks=(posterior.networks[0].replace(summary=None),))
            return held_out_losses(bare, theta, self._real.table.rows.output[places])
        space, x = self._likelihood.space, flatten(take(self.rows.output, places))
        if space.noise is not None:
            x = np.nan_to_num(space.redraw(self._rng, x, space.scores.of(theta)))
        return held_out_losses(posterior, theta, unflatten(posterior.structure, x))
