"""An emulator from a table of finished runs: one search with no rounds.

No fresh runs can test it. So each run near the posterior is left out in turn, and the error of the
emulator at that run is put to the posterior: how far would such an error move a marginal?
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jswyft.cache import Rows
from jswyft.estimation import diagnostics, review
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.estimate import estimate
from jswyft.estimation.opinions import with_opinions
from jswyft.keys import host_rng, subkey
from jswyft.likelihood import kriging, smooth
from jswyft.strategies.gradient import rounds
from jswyft.strategies.gradient.agreement import failures_matter
from jswyft.strategies.gradient.conclusion import columns_with_heads
from jswyft.strategies.gradient.rounds import Approximation
from jswyft.strategies.gradient.surrogate import SmoothSurrogate
from jswyft.strategies.protocol import Refusal, Result, Setup, Source
from jswyft.strategies.search import Search, opening
from jswyft.strategies.search.opinions import opinions_on_table
from jswyft.strategies.truncation import Truncation

_MOST_NUMBERS = 2**27  # of a table's outputs, which are held in memory
_PASSES = 2  # the first finds the posterior, and the second is fitted for it
_NEAREST, _NEAREST_PER_COLUMN = 32, 3  # runs that judge the emulator
_DRAWS = 256  # of the posterior, to which their errors are put
_USELESS = 1.0  # deviations: an emulator that may shift a marginal so far is not used
_MIXED = 200  # effective draws. Chains that never leave their modes are worth one each.
_BEYOND, _MARGIN = 0.05, 0.1  # of the draws, which may lie farther outside the runs' range
_FARTHEST = 7.0  # a normal score
_AGREEING, _NEAR = 0.04, 0.1  # total variation
_LONG, _BRIEF = 512, 0.1  # numbers of an output; of the steps of a full training


class Judged(NamedTuple):
    """An emulator's posterior, and for each head how far its errors may shift it, in deviations."""

    surrogate: SmoothSurrogate
    shift: np.ndarray


@dataclasses.dataclass(frozen=True)
class TableEmulator:
    """The strategy for a table of a deterministic model, whose noise is given apart."""

    setup: Setup
    name: ClassVar[str] = Search.name
    guided: ClassVar[bool] = True

    def refuses(self) -> Refusal | None:
        if refusal := Search(self.setup).refuses():
            return refusal
        if not self.setup.problem.settings.emulate:
            return Refusal("emulate=False was given")
        if self.setup.budget * self.setup.problem.size > _MOST_NUMBERS:
            return Refusal(f"the table has more than {_MOST_NUMBERS:,} numbers")
        return None

    def init(self) -> None:
        return None

    def result(self, key: jax.Array, state: None, data: Dataset) -> Result | Refusal:
        """Heads on its synthetic data, unless heads on the table's own rows are as good.

        Those serve any observation in the prior, so they are kept if the emulator confirms them.
        """
        judged = self._emulate(host_rng(key, 0), data)
        if isinstance(judged, Refusal):
            return judged
        surrogate, setup, rows = judged.surrogate, self.setup, data.rows()
        opinions = opinions_on_table(surrogate, judged.shift)
        review.failures(rows, retryable=False)
        if data.follows_prior and self._own_rows_may_do(key, rows, opinions.draws):
            _, found = Truncation(setup).fit(key, rows)
            if diagnostics.distance_from(found.posterior, opinions.draws).max() < _AGREEING:
                posterior = with_opinions(found.posterior, opinions)
                posterior = with_diagnostics(posterior, sparse=judged.shift)
                refusal = Refusal("it confirms heads on the table's own rows")
                return Result(
                    posterior, found.curves, setup.region, method=Truncation.name, refusal=refusal
                )
        table = surrogate.data(subkey(key, 3), setup.problem, setup.noise)
        found = estimate(subkey(key, 4), setup.problem, table, setup.monitor)
        posterior = surrogate.second_opinion(found.posterior, table)
        return Result(
            with_diagnostics(posterior, sparse=judged.shift),
            found.curves,
            following=surrogate.region,
            source=Source(table._replace(opinions=opinions), surrogate),
            emulated=len(table.simulated or ()),
            remark=f"The emulator's errors may shift a marginal by {judged.shift.max():.1g} of "
            "its deviation.",
        )

    def _own_rows_may_do(self, key: jax.Array, rows: Rows, draws: np.ndarray) -> bool:
        """Heads on long outputs train slowly, so a brief training must first come near."""
        if self.setup.problem.size <= _LONG:
            return True
        _, found = Truncation(self.setup).fit(key, rows, _BRIEF)
        return bool(diagnostics.distance_from(found.posterior, draws).max() < _NEAR)

    def _emulate(self, rng: np.random.Generator, data: Dataset) -> Judged | Refusal:
        weighed = opening.first_look(rng, self.setup, data, data.rows())
        if isinstance(weighed, Refusal):
            return weighed
        # Without replicate runs, the model may read any parameter that the noise reads.
        likelihood = dataclasses.replace(weighed.likelihood, free=np.zeros(0, int))
        heads = columns_with_heads(self.setup)
        best_first = np.argsort(-weighed.scored.log_likelihood, kind="stable")
        approximate = Approximation.start(likelihood, weighed.scored.z[best_first[:128]])
        nearest = _nearest(data, likelihood.space.observation, likelihood.unit())
        for _ in range(_PASSES):
            approximate = rounds.learn(rng, approximate, data.good, data.output, nearest)
            middle = np.median(approximate.output(approximate.draws[-_DRAWS:]), axis=0)
            nearest = _nearest(data, middle, approximate.likelihood.unit())
        if np.abs(np.median(approximate.draws, axis=0)).max() > _FARTHEST:
            return Refusal("the observation lies far beyond the runs", guided=True)
        if not _shifts(rng, approximate, data, heads).max() < _USELESS:
            return Refusal("its runs predict each other too poorly")
        if failures_matter(approximate, data.z, data.ok, data.missing):
            return Refusal("runs fail in a part of the posterior")
        approximate, effective = rounds.finish(rng, approximate, heads)
        if effective.min() < _MIXED:
            return Refusal("its posterior has modes that the chains cannot weigh")
        shift = np.maximum(_shifts(rng, approximate, data, heads), _extrapolates(approximate, data))
        surrogate = SmoothSurrogate.of_chains(
            approximate, float(effective.min()), self.setup.epsilon
        )
        return Judged(surrogate, shift)


def _nearest(data: Dataset, output: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Whether each good run is among those whose outputs lie nearest to `output`."""
    count = max(_NEAREST, _NEAREST_PER_COLUMN * data.z.shape[1])
    distance = np.linalg.norm(((data.output - output) / unit).clip(-1e15, 1e15), axis=1)
    return np.isin(np.arange(len(distance)), np.argsort(distance, kind="stable")[:count])


def _shifts(
    rng: np.random.Generator, approximate: Approximation, data: Dataset, heads: np.ndarray
) -> np.ndarray:
    """For each head, the root mean square shift that the nearest runs' errors would cause.

    A change Δ of the log-likelihood moves the mean of z by Cov(z, Δ), to first order.
    """
    fitted, likelihood = approximate.fitted, approximate.likelihood
    assert fitted is not None
    z = rng.choice(approximate.draws, _DRAWS)
    output, standard = approximate.output(z), (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
    near, before = (
        _nearest(data, np.median(output, axis=0), likelihood.unit()),
        likelihood(output, z),
    )

    def shift(errors: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            changes = np.array([likelihood(output + error, z) - before for error in errors[:64]])
        shifts = np.nan_to_num(changes, posinf=0, neginf=0) @ standard[:, heads] / _DRAWS
        return np.sqrt(np.mean(shifts**2, axis=0))

    own = near[fitted.rows]
    alone = data.output[fitted.rows[own]] - fitted.emulator.decode(fitted.left_out[own], np)
    # An integer has no gaps to judge, if the table has each of the values that matter.
    snapped, places = approximate.integers.snapped(z), approximate.integers.places
    whole = [place for place in places if np.isin(snapped[:, place], data.good[:, place]).all()]
    gridded = np.setdiff1d(np.flatnonzero(kriging.is_gridded(data.good)), whole).tolist()
    by_level = (_errors_at_level(rng, approximate, data, near, column) for column in gridded)
    return np.max([shift(errors) for errors in (alone, *by_level)], axis=0)


def _errors_at_level(
    rng: np.random.Generator,
    approximate: Approximation,
    data: Dataset,
    near: np.ndarray,
    column: int,
) -> np.ndarray:
    """Errors (n, elements) when a whole level of a grid is left out: the one nearest the posterior.

    A single run of a grid is predicted by the others at its level, which shows nothing of the gaps.
    Without a level the gap is twice as wide, and the error of an interpolation at least four times.
    """
    values = data.good[:, column]
    inner = np.unique(values)[1:-1] if len(np.unique(values)) > 2 else np.unique(values)
    left_out = values == inner[np.abs(inner - np.median(approximate.draws[:, column])).argmin()]
    kept = ~left_out
    recent = near[kept] if (near & kept).sum() > 2 else np.ones(kept.sum(), bool)
    design = rounds.design(approximate.likelihood, data.good[kept], data.output[kept], recent)
    emulator = smooth.fit(rng, design, approximate.transforms, approximate.fitted).emulator
    judged = left_out & near if (left_out & near).any() else left_out
    return (data.output[judged] - emulator(data.good[judged], np)) / 4


def _extrapolates(approximate: Approximation, data: Dataset) -> float:
    """One deviation, if the posterior reaches out of the runs' range. None judges it there."""
    draws = approximate.likelihood.space.scores.theta(approximate.draws[-16 * _DRAWS :])
    low, high = data.theta[data.ok].min(axis=0), data.theta[data.ok].max(axis=0)
    margin = _MARGIN * (high - low)
    beyond = ((draws < low - margin) | (draws > high + margin)).mean(axis=0)
    return _USELESS * float(beyond.max() > _BEYOND)
