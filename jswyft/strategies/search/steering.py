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

BETA = 0.5  # the inverse temperature of the likelihood that the last rounds follow
REGION_BETA = 0.7  # the inverse temperature that the region is drawn around, as a margin
_ROWS_PER_COLUMN = 15  # the best rows that count alike
_ELITE_SIZE, _PARTICLES = 512, 256
_LEADING = 0.35  # of the spread of the best rows' fit: an emulator with smaller errors may lead
_BOLDNESS = 2.0  # its errors are smaller at its peak than at the rows, so it may lead farther
_SECONDARY_SHARE = 0.12  # of a round
_AHEAD = 0.15  # of a round, for strides beyond the emulator's trust radius
_APART = 4.0  # radii of the best rows' clusters, beyond which a peak is another one
_TRUST_RADIUS = (
    1.5  # times the distance of its farthest row: beyond that, an emulator knows nothing
)
_FEWEST_FRESH = 12
_MISSED = 0.03  # of the real rows' posterior mass, which may lie where the emulator's has none
_FAILING = 0.01  # the share of the posterior where runs may fail, and the emulator still serve


@dataclasses.dataclass(frozen=True)
class Emulated:
    """The log-likelihood of the emulator's outputs, which is −∞ beyond its rows."""

    likelihood: Likelihood
    emulator: Emulator

    def output(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.emulator(self.likelihood.space.transformed(z, self.likelihood.steered))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        def block(z: np.ndarray) -> np.ndarray:
            y, distance = self.output(z)
            return np.where(distance < _TRUST_RADIUS, self.likelihood(y, z), -np.inf)

        size = self.likelihood.block()
        blocks = threads.each(block, np.split(z, range(size, len(z), size)))
        return np.where(self.likelihood.space.allows(z), np.concatenate(blocks), -np.inf)


class Weighed(NamedTuple):
    """The good rows, weighed by their fit.

    Attributes:
        rank: higher for a row that fits better, or stands for more of the prior.
        elite: the rows that matter, the best first, each as often as its weight deserves.
    """

    likelihood: Likelihood
    scored: Scored
    rank: np.ndarray
    weight: np.ndarray
    elite: np.ndarray

    @property
    def beta(self) -> float:
        """The inverse temperature that the elite set follows, were the likelihood normal."""
        values, k = self.scored.log_likelihood, len(self.likelihood.steered)
        return k / max(2 * np.median(values.max() - values[self.elite]), k)


class Fit(NamedTuple):
    """All that a round learns.

    Attributes:
        error: the emulator's in the log-likelihood, at rows of the elite set that it has not seen.
        secondary_modes: rows on other peaks than those of the elite set, the best first.
    """

    rows: Weighed
    emulated: Emulated
    error: float
    secondary_modes: np.ndarray

    @property
    def lead(self) -> float:
        """Nats by which the best row beats the best secondary mode."""
        values = self.rows.scored.log_likelihood
        return values.max() - values[self.secondary_modes].max(initial=-np.inf)


class Candidate(NamedTuple):
    """An emulator whose posterior fresh runs are to test.

    Attributes:
        particles: its posterior, at the inverse temperature `BETA`.
        error: in the log-likelihood there. Infinite until enough runs have judged it.
        rim_error: in the output, in units of the noise, for nine in ten runs in the region.
        missed: whether the runs put mass outside the region, as in a mode that particles lost, or
            beyond the emulator's trust radius, as in a gap between its clusters.
        tested: the scores of the runs that judged it, and their real minus emulated log-likelihood.
    """

    emulated: Emulated
    particles: Particles
    region: Region
    error: float = math.inf
    rim_error: float = math.inf
    missed: bool = False
    tested: tuple[np.ndarray, np.ndarray] | None = None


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
        elite = resample(rng, weight, _ELITE_SIZE)
        elite = elite[np.argsort(-scored.log_likelihood[elite], kind="stable")]
        stale = attempt == 0 and likelihood.moves_with_output
        if attempt == 3 or (likelihood.covers(scored.z[elite]) and not stale):
            break
        likelihood, scored = likelihood.refit(rng, runs.output[elite], scored.z[elite]), None
    assert scored is not None
    return Weighed(likelihood, scored, rank, weight, elite)


def fit(rng: np.random.Generator, runs: Dataset, rows: Weighed, last: Fit | None = None) -> Fit:
    """An emulator for the rows that matter, its error, and the peaks that it leaves aside."""
    likelihood, values = rows.likelihood, rows.scored.log_likelihood
    transformed = likelihood.space.transformed(runs.good, likelihood.steered)
    earlier, rough = (last.emulated.emulator, not _leads(last)) if last else (None, True)
    emulator = Emulator.fit(
        rng, transformed, runs.output, rows.elite, likelihood.unit(), earlier, rough
    )
    some, z = rows.elite[::2], rows.scored.z[rows.elite[::2]]
    with np.errstate(invalid="ignore"):
        errors = likelihood(emulator.left_out(transformed, some), z) - likelihood(
            runs.output[some], z
        )
    error = float(np.quantile(np.nan_to_num(np.abs(errors)), 0.8)) + 1e-9
    # A secondary mode must beat most rows of the prior, and lie far from the elite set.
    apart = (
        emulator.clusters.distances(transformed[0]).min(axis=1) > _APART**2 * transformed.shape[2]
    )
    notable = values > np.quantile(values[runs.from_prior[runs.ok]], 0.5)
    secondary_modes = proposals.secondary_modes(transformed[0], values, apart & notable)
    return Fit(rows, Emulated(likelihood, emulator), error, secondary_modes)


def _leads(found: Fit) -> bool:
    spread = found.rows.scored.log_likelihood[found.rows.elite].std()
    return found.error < max(1, _LEADING * spread)


def choose(
    rng: np.random.Generator, runs: Dataset, found: Fit, epsilon: float
) -> tuple[Normals, Candidate | None]:
    """The next proposal, and the candidate emulator that it tests, if there is one.

    The likelihood of an emulator that is off by e nats is tempered with β = min(0.5, 2 / e).
    """
    beta = min(BETA, _BOLDNESS / found.error)
    particles = _tempered_posterior(rng, found, beta)
    at_edge = particles is not None and _crowds_the_edge(found.emulated, particles)
    settled = particles is not None and beta == BETA and not at_edge
    candidate = None
    if particles is not None and settled and _failing(runs, found.emulated, particles) <= _FAILING:
        candidate = _candidate(rng, found.emulated, particles, epsilon)

    weighed, steered = found.rows, found.rows.likelihood.steered
    elite = runs.good[:, steered][weighed.elite]
    best_first = np.argsort(-weighed.rank, kind="stable")
    best_runs = proposals.around_rows(rng, runs.good[:, steered], weighed.weight, best_first)
    if candidate is not None:
        parts = _to_test(rng, candidate, best_runs)
    elif weighed.beta > BETA:
        parts = _to_train_on(rng, elite, best_runs)
    elif particles is not None and not settled:
        parts = _to_follow(rng, particles.z[:, steered], best_runs)
    else:
        parts = [Part(best_runs, share=1.0)]

    if len(found.secondary_modes):
        parts.append(Part(around_secondary_modes(runs, found), share=_SECONDARY_SHARE))
    if particles is not None and at_edge:
        parts.append(Part(proposals.ahead(elite, particles.z[:, steered]), share=_AHEAD))
    mixture = Normals.join([part.normals for part in parts], [part.share for part in parts])
    return mixture, candidate


class Part(NamedTuple):
    """A part of a proposal, with its share of the round."""

    normals: Normals
    share: float


def _to_test(rng: np.random.Generator, candidate: Candidate, best_runs: Normals) -> list[Part]:
    """Runs that judge a candidate: most at its posterior, and some in all of its region."""
    likelihood = candidate.emulated.likelihood
    in_region = likelihood.space.draw_scores(rng, candidate.region, 4 * _PARTICLES)
    posterior = proposals.around(rng, candidate.particles.z[:, likelihood.steered])
    region = proposals.around(rng, in_region[:, likelihood.steered])
    return [Part(posterior, share=0.65), Part(region, share=0.25), Part(best_runs, share=0.1)]


def _to_train_on(rng: np.random.Generator, elite: np.ndarray, best_runs: Normals) -> list[Part]:
    """The runs have reached the posterior without an emulator. Heads may need them, tails too."""
    core = proposals.around(rng, elite)
    tails = core.widened(2)
    return [Part(best_runs, share=0.3), Part(core, share=0.45), Part(tails, share=0.25)]


def _to_follow(rng: np.random.Generator, particles: np.ndarray, best_runs: Normals) -> list[Part]:
    """The emulator is good enough to lead towards the posterior, and not yet to be tested."""
    return [Part(proposals.around(rng, particles), share=0.8), Part(best_runs, share=0.2)]


def _tempered_posterior(rng: np.random.Generator, found: Fit, beta: float) -> Particles | None:
    """The emulator's, if that knows more than the runs do, and has it within its trust radius."""
    if not _leads(found):
        return None
    start = found.rows.scored.z[rng.permutation(found.rows.elite)[:_PARTICLES]]
    charts = found.rows.likelihood.space.charts
    particles = sampling.anneal(rng, found.emulated, start, found.rows.beta, beta, charts=charts)
    return particles if np.isfinite(particles.log_likelihood).all() else None


def _crowds_the_edge(emulated: Emulated, particles: Particles) -> bool:
    """Whether particles press on the trust radius, which shows that the peak lies farther on."""
    _, distance = emulated.output(particles.z)
    return bool(np.mean(distance > (1 + _TRUST_RADIUS) / 2) > 0.1)


def around_secondary_modes(runs: Dataset, found: Fit) -> Normals:
    """A proposal that climbs the other peaks."""
    z = runs.good[:, found.rows.likelihood.steered]
    return proposals.around_peaks(z, found.rows.scored.log_likelihood, found.secondary_modes)


def _candidate(
    rng: np.random.Generator, emulated: Emulated, start: Particles, epsilon: float
) -> Candidate:
    """Longer chains, which also find any peak that the emulator has made up."""
    particles = sampling.chains(rng, emulated, start, 8, charts=emulated.likelihood.space.charts)
    weight = normalised((REGION_BETA - BETA) * particles.log_likelihood)
    z = particles.z[resample(rng, weight, len(weight))]
    return Candidate(
        emulated, particles, enclose(rng, emulated.likelihood.space, z, len(z) / 2, epsilon)
    )


def validate(candidate: Candidate, runs: Dataset, before: int, scored: Scored) -> Candidate:
    """`candidate` with its errors on the good rows from `before` on, which it has not seen.

    The log-likelihood is compared wherever either the emulator or the runs put the posterior.
    """
    z, y, likelihood = scored.z[before:], runs.output[before:], candidate.emulated.likelihood
    if not len(z) or _failing(runs, candidate.emulated, candidate.particles) > _FAILING:
        return candidate
    covered = candidate.region.covers(likelihood.space.scores.theta(scored.z))
    mass = normalised(runs.log_weight[runs.ok] + scored.log_likelihood)
    held = covered & (mass > 1e-3 / len(mass))
    if not held.any() or mass[held] @ np.isfinite(candidate.emulated(scored.z[held])) < 1 - _MISSED:
        return candidate._replace(missed=True)
    emulated = candidate.emulated.output(z)[0]
    guess, truth = likelihood(emulated, z), likelihood(y, z)
    matter = np.maximum(guess, truth) > np.quantile(candidate.particles.log_likelihood, 0.2)
    if matter.sum() < _FEWEST_FRESH:
        return candidate
    inside = matter | covered[before:]
    misses = np.linalg.norm((emulated - y) / likelihood.unit(), axis=1)[inside]
    error = float(np.std(guess[matter] - truth[matter]))
    candidate = candidate._replace(tested=(z[matter], truth[matter] - guess[matter]))
    return candidate._replace(error=error, rim_error=float(np.quantile(misses, 0.9)))


def _failing(runs: Dataset, emulated: Emulated, particles: Particles) -> float:
    """The share of the emulator's posterior where runs failed. Missing ones are no outcome."""
    if (runs.ok | runs.missing).all():
        return 0.0
    z, free = runs.z[~runs.missing], emulated.likelihood.free
    z[:, free] = np.median(particles.z[:, free], axis=0)
    weight = normalised(runs.log_weight[~runs.missing] + BETA * emulated(z).clip(min=-1e300))
    return float(weight[~runs.ok[~runs.missing]].sum())
