"""What a search learns from its rows in each round, and the proposal that follows from it."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jswyft import threads
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.enclosure import enclose
from jswyft.likelihood import sampling
from jswyft.likelihood.emulator import Emulator
from jswyft.likelihood.sampling import Particles, normalised, resample
from jswyft.normals import Normals
from jswyft.priors import Region
from jswyft.strategies.search import proposals
from jswyft.strategies.search.likelihood import Likelihood, Scored

BETA = 0.5  # the power of the likelihood that the last rounds follow
REGION_BETA = 0.7  # the power that the region is drawn around, as a margin
_ROWS_PER_COLUMN = 15  # the best rows that count alike
_FOCUS, _PARTICLES = 512, 256
_LEADING = 0.35  # of the spread of the best rows' fit: an emulator with smaller errors may lead
_BOLDNESS = 2.0  # its errors are smaller at its peak than at the rows, so it may lead farther
_AROUND_RIVALS = 0.12  # of a round
_AHEAD = 0.15  # of a round, for strides beyond the emulator's reach
_APART = 4.0  # radii of the best rows' clumps, beyond which a peak is another one
_REACH = 1.5  # times the distance of its farthest row: beyond that, an emulator knows nothing
_FEW_COLUMNS = 6
_FEWEST_FRESH = 12
_MISSED = 0.03  # of the real rows' posterior mass, which may lie where the emulator's has none
_FAILING = 0.01  # the share of the posterior where runs may fail, and the emulator still serve


@dataclasses.dataclass(frozen=True)
class Emulated:
    """The log-likelihood of the emulator's outputs, which is −∞ beyond its rows."""

    likelihood: Likelihood
    emulator: Emulator

    def output(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.emulator(self.likelihood.space.views(z, self.likelihood.steered))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        def block(z: np.ndarray) -> np.ndarray:
            y, reach = self.output(z)
            return np.where(reach < _REACH, self.likelihood(y, z), -np.inf)

        size = self.likelihood.block()
        blocks = threads.each(block, np.split(z, range(size, len(z), size)))
        return np.where(self.likelihood.space.allows(z), np.concatenate(blocks), -np.inf)


class Weighed(NamedTuple):
    """The good rows, weighed by their fit.

    Attributes:
        rank: higher for a row that fits better, or stands for more of the prior.
        focus: the rows that matter, the best first, each as often as its weight deserves.
    """

    likelihood: Likelihood
    scored: Scored
    rank: np.ndarray
    weight: np.ndarray
    focus: np.ndarray

    @property
    def beta(self) -> float:
        """The power of the likelihood that the focus roughly follows, were that a normal."""
        values, k = self.scored.log_likelihood, len(self.likelihood.steered)
        return k / max(2 * np.median(values.max() - values[self.focus]), k)


class Fit(NamedTuple):
    """All that a round learns.

    Attributes:
        error: the emulator's in the log-likelihood, at rows of the focus that it has not seen.
        rivals: rows on other peaks than those of the focus, the best first.
    """

    rows: Weighed
    emulated: Emulated
    error: float
    rivals: np.ndarray

    @property
    def lead(self) -> float:
        """Nats by which the best row beats the best rival."""
        values = self.rows.scored.log_likelihood
        return values.max() - values[self.rivals].max(initial=-np.inf)


class Trial(NamedTuple):
    """An emulator whose posterior fresh runs are to test.

    Attributes:
        particles: its posterior, at the power `BETA`.
        error: in the log-likelihood there. Infinite until enough runs have judged it.
        rim_error: in the output, in units of the noise, for nine in ten runs in the region.
        missed: whether the runs put mass outside the region, as in a mode that particles lost, or
            beyond the emulator's reach, as in a gap between its clumps.
    """

    emulated: Emulated
    particles: Particles
    region: Region
    error: float = math.inf
    rim_error: float = math.inf
    missed: bool = False


def weigh(
    rng: np.random.Generator, runs: Dataset, likelihood: Likelihood, scored: Scored | None = None
) -> Weighed:
    """Weigh the rows by their fit, and move the noise's density to those that matter.

    Weights are capped, so that the best few are equal. Unlike tempering, that follows the best
    fits past a broad, false peak. Half of the rank is the posterior's density, which climbs, and
    half is its mass, which fills in where rows are sparse.
    """
    z, k = runs.good, max(2, len(likelihood.steered))
    log_prior = (runs.log_weight[runs.ok] - (z[:, likelihood.steered] ** 2).sum(axis=1) / 2) / 2
    size = min(k * _ROWS_PER_COLUMN, len(z) // 4)
    for attempt in range(4):
        scored = scored or likelihood.score(rng, runs.output, z)
        rank = scored.log_likelihood - scored.log_likelihood.max() + log_prior
        weight = normalised(BETA * np.minimum(rank, np.sort(rank)[-size]))
        focus = resample(rng, weight, _FOCUS)
        focus = focus[np.argsort(-scored.log_likelihood[focus], kind="stable")]
        stale = attempt == 0 and likelihood.moves_with_output
        if attempt == 3 or (likelihood.covers(scored.z[focus]) and not stale):
            break
        likelihood, scored = likelihood.refit(rng, runs.output[focus], scored.z[focus]), None
    assert scored is not None
    return Weighed(likelihood, scored, rank, weight, focus)


def fit(rng: np.random.Generator, runs: Dataset, rows: Weighed, last: Fit | None = None) -> Fit:
    """An emulator for the rows that matter, its error, and the peaks that it leaves aside."""
    likelihood, values = rows.likelihood, rows.scored.log_likelihood
    views = likelihood.space.views(runs.good, likelihood.steered)
    earlier, rough = (last.emulated.emulator, not _leads(last)) if last else (None, True)
    emulator = Emulator.fit(rng, views, runs.output, rows.focus, likelihood.unit(), earlier, rough)
    some, z = rows.focus[::2], rows.scored.z[rows.focus[::2]]
    with np.errstate(invalid="ignore"):
        errors = likelihood(emulator.left_out(views, some), z) - likelihood(runs.output[some], z)
    error = float(np.quantile(np.nan_to_num(np.abs(errors)), 0.8)) + 1e-9
    # A rival must beat most rows of the prior, and lie far from the focus.
    apart = emulator.clumps.distances(views[0]).min(axis=1) > _APART**2 * views.shape[2]
    notable = values > np.quantile(values[runs.from_prior[runs.ok]], 0.5)
    rivals = proposals.rivals(views[0], values, apart & notable)
    return Fit(rows, Emulated(likelihood, emulator), error, rivals)


def _leads(found: Fit) -> bool:
    spread = found.rows.scored.log_likelihood[found.rows.focus].std()
    return found.error < max(1, _LEADING * spread)


def choose(
    rng: np.random.Generator, runs: Dataset, found: Fit, epsilon: float
) -> tuple[Normals, Trial | None]:
    """The next proposal, and the emulator on trial if that places it at the posterior.

    An error of e nats blurs the likelihood to a power of about 1/e, and it leads that far.
    """
    rows, emulated, steered = found.rows, found.emulated, found.rows.likelihood.steered
    z, beta = runs.good[:, steered], min(BETA, _BOLDNESS / found.error)
    by_rows = proposals.around_rows(rng, z, rows.weight, np.argsort(-rows.rank, kind="stable"))
    parts, trial, particles, strides = [(by_rows, 1.0)], None, None, []
    if _leads(found):
        start = rows.scored.z[rng.permutation(rows.focus)[:_PARTICLES]]
        particles = sampling.anneal(rng, emulated, start, rows.beta, beta)
    if particles is not None and np.isfinite(particles.log_likelihood).all():
        # Particles that crowd at the emulator's edge show that the peak lies farther on.
        beyond = np.mean(emulated.output(particles.z)[1] > (1 + _REACH) / 2) > 0.1
        if beyond:
            strides = [(proposals.ahead(z[rows.focus], particles.z[:, steered]), _AHEAD)]
        if beta < BETA or beyond:
            parts = [(proposals.around(rng, particles.z[:, steered]), 0.8), (by_rows, 0.2)]
        elif _failing(runs, emulated, particles) <= _FAILING:
            trial = _trial(rng, emulated, particles, epsilon)
            space = emulated.likelihood.space
            rim = space.scores.of(trial.region.draw_matrix(rng, 4 * _PARTICLES))
            clouds = (
                proposals.around(rng, cloud[:, steered]) for cloud in (trial.particles.z, rim)
            )
            parts = list(zip([*clouds, by_rows], (0.65, 0.25, 0.1), strict=True))
    if trial is None and rows.beta > BETA:  # heads may have to train on these rows, rim and all
        cloud = proposals.around(rng, z[rows.focus])
        parts = [(by_rows, 0.3), (cloud, 0.45), (cloud.widened(2), 0.25)]
    if len(found.rivals):
        parts.append((among_rivals(runs, found), _AROUND_RIVALS))
    return Normals.join(*zip(*parts, *strides, strict=True)), trial


def among_rivals(runs: Dataset, found: Fit) -> Normals:
    """A proposal that climbs the other peaks."""
    z = runs.good[:, found.rows.likelihood.steered]
    return proposals.around_peaks(z, found.rows.scored.log_likelihood, found.rivals)


def _trial(rng: np.random.Generator, emulated: Emulated, start: Particles, epsilon: float) -> Trial:
    """Longer chains, which also find any peak that the emulator has made up."""
    particles = sampling.chains(rng, emulated, start, 8)
    weight = normalised((REGION_BETA - BETA) * particles.log_likelihood)
    z = particles.z[resample(rng, weight, len(weight))]
    return Trial(
        emulated, particles, enclose(rng, emulated.likelihood.space, z, len(z) / 2, epsilon)
    )


def validate(trial: Trial, runs: Dataset, before: int, scored: Scored) -> Trial:
    """`trial` with its errors on the good rows from `before` on, which it has not seen.

    The log-likelihood is compared wherever either the emulator or the runs put the posterior.
    """
    z, y, likelihood = scored.z[before:], runs.output[before:], trial.emulated.likelihood
    if not len(z) or _failing(runs, trial.emulated, trial.particles) > _FAILING:
        return trial
    covered = trial.region.covers(likelihood.space.scores.theta(scored.z))
    mass = normalised(runs.log_weight[runs.ok] + scored.log_likelihood)
    held = covered & (mass > 1e-3 / len(mass))
    if not held.any() or mass[held] @ np.isfinite(trial.emulated(scored.z[held])) < 1 - _MISSED:
        return trial._replace(missed=True)
    emulated = trial.emulated.output(z)[0]
    guess, truth = likelihood(emulated, z), likelihood(y, z)
    matter = np.maximum(guess, truth) > np.quantile(trial.particles.log_likelihood, 0.2)
    if matter.sum() < _FEWEST_FRESH:
        return trial
    inside = matter | covered[before:]
    misses = np.linalg.norm((emulated - y) / likelihood.unit(), axis=1)[inside]
    error = float(np.std(guess[matter] - truth[matter]))
    return trial._replace(error=error, rim_error=float(np.quantile(misses, 0.9)))


def _failing(runs: Dataset, emulated: Emulated, particles: Particles) -> float:
    """The share of the emulator's posterior where runs failed. Missing ones are no outcome."""
    if (runs.ok | runs.missing).all():
        return 0.0
    z, free = runs.z[~runs.missing], emulated.likelihood.free
    z[:, free] = np.median(particles.z[:, free], axis=0)
    weight = normalised(runs.log_weight[~runs.missing] + BETA * emulated(z).clip(min=-1e300))
    return float(weight[~runs.ok[~runs.missing]].sum())


def is_plain(rng: np.random.Generator, runs: Dataset, likelihood: Likelihood) -> bool:
    """Whether rows of the prior give the model everywhere, so that it hides no needle."""
    rows, unit = np.arange(len(runs.output)), likelihood.unit()
    views = likelihood.space.views(runs.good, likelihood.steered)
    emulator = Emulator.fit(rng, views, runs.output, rows, unit, rough=True)
    errors = np.linalg.norm((emulator.left_out(views, rows) - runs.output) / unit, axis=1)
    spread = np.linalg.norm((runs.output - np.median(runs.output, axis=0)) / unit, axis=1)
    return bool(np.quantile(errors, 0.98) < 0.05 * np.median(spread))


def is_diffuse(runs: Dataset, rows: Weighed) -> bool:
    """Whether rows that fit well lie all over a prior of many dimensions.

    There may then be more modes than rows, and heads of one parameter each do better. A noise of
    unknown level explains any poor fit, so it gives no such sign.
    """
    many = len(rows.likelihood.steered) > _FEW_COLUMNS and not len(rows.likelihood.free)
    return many and rows.beta > 0.2 and runs.good[rows.focus].std(axis=0).min() > 0.5
