"""Sequential Monte Carlo on the host, for a standard normal prior and any log-likelihood.

The likelihoods here are NumPy functions of a batch in float64, which blackjax cannot trace.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jswyft import normals
from jswyft.likelihood.charts import Chart, straightest
from jswyft.normals import Normals

LogLikelihood = Callable[[np.ndarray], np.ndarray]

_KEPT = 0.5  # the share of effective particles that a step in temperature keeps
_MOST_STEPS = 60
_MOVES = 6  # after each step
_RIDGE_MOVES = 60  # in which particles spread to the ends of a straight ridge
_RENEWED = 0.85  # of the particles: a sweep ends once so many are independent draws


class Particles(NamedTuple):
    """Points `z` (n, d) that follow the posterior at the inverse temperature `beta`."""

    z: np.ndarray
    log_likelihood: np.ndarray
    beta: float

    def take(self, index: np.ndarray) -> "Particles":
        return Particles(self.z[index], self.log_likelihood[index], self.beta)


def normalised(log_weight: np.ndarray) -> np.ndarray:
    """Weights that sum to one."""
    weight = np.exp(log_weight - log_weight.max())
    return weight / weight.sum()


def effective_size(weight: np.ndarray) -> float:
    """Kish's number of equally weighted points that `weight` is worth."""
    return float(weight.sum() ** 2 / (weight**2).sum())


def resample(rng: np.random.Generator, weight: np.ndarray, n: int) -> np.ndarray:
    """Indices (n,) by systematic resampling, in a random order."""
    total = np.cumsum(weight)
    return rng.permutation(np.searchsorted(total, (np.arange(n) + rng.random()) / n * total[-1]))


def inverse_temperature(
    log_likelihood: np.ndarray, log_weight: np.ndarray | float, size: float, most: float
) -> float:
    """The largest inverse temperature, up to `most`, that leaves `size` effective points.

    If none does, it is the largest that leaves nearly as many as any.
    """
    gaps = log_likelihood.max() - log_likelihood
    least = min(most, 0.01 / (np.quantile(gaps, 0.9) + 1e-300))
    betas = np.geomspace(most, least, min(2 + int(6 * math.log(most / least)), 500))
    sizes = []
    for beta in betas:
        sizes.append(effective_size(normalised(log_weight - beta * gaps)))
        if sizes[-1] >= size:
            return float(beta)
    return float(betas[np.argmax(np.array(sizes) >= 0.9 * max(sizes))])


def anneal(
    rng: np.random.Generator,
    log_likelihood: LogLikelihood,
    z: np.ndarray,
    start: float,
    end: float,
    *,
    charts: Sequence[Chart] = (),
) -> Particles:
    """From points `z` at about the inverse temperature `start` to particles at `end`.

    Args:
        charts: other coordinates, in one of which a ridge may be straight.
    """
    particles = Particles(z, log_likelihood(z), min(start, end))
    if len(alive := np.flatnonzero(particles.log_likelihood > -np.inf)):
        settling = 2 * _MOVES * (start > 0)  # draws of the prior are exact already
        particles = move(rng, log_likelihood, particles.take(np.resize(alive, len(z))), settling)
    for left in reversed(range(_MOST_STEPS * bool(len(alive)))):
        if (gap := end - particles.beta) <= 0:
            break
        step = (
            inverse_temperature(particles.log_likelihood, 0, _KEPT * len(z), gap) if left else gap
        )
        chosen = resample(rng, normalised(step * particles.log_likelihood), len(z))
        particles = particles.take(chosen)._replace(
            beta=end if step == gap else particles.beta + step
        )
        particles = move(rng, log_likelihood, particles, _MOVES + z.shape[1] // 2)
    if len(alive) and (chart := straightest(charts, particles.z)) is not None:
        particles = _move_in(rng, chart, log_likelihood, particles, _RIDGE_MOVES)
    return particles


def move(
    rng: np.random.Generator,
    log_likelihood: LogLikelihood,
    particles: Particles,
    steps: int,
    proposal: Normals | None = None,
) -> Particles:
    """Metropolis steps: by differential evolution, or to draws of an independence `proposal`."""
    z, here, beta = particles
    n, d = z.shape
    for _ in range(steps):
        if proposal is not None:
            tried = proposal.sample(rng, n)
            log_odds = proposal.log_prob(z) - proposal.log_prob(tried)
        else:  # lengths over two decades; one step in ten is whole, and can change modes
            length = np.exp(np.minimum(rng.uniform(-3.2, 0.35, (n, 1)), 0))
            alone = rng.random((n, 1)) < 0.15  # whole steps in one column, for its own modes
            length = np.where(alone, np.arange(d) == rng.integers(d, size=(n, 1)), length)
            tried = z + length * (z[rng.permutation(n)] - z[rng.permutation(n)])
            tried += 1e-3 * length * (z.std(axis=0) + 1e-9) * rng.standard_normal((n, d))
            log_odds = np.zeros(n)
        there = log_likelihood(tried)
        with np.errstate(invalid="ignore"):
            log_odds += beta * (there - here) + ((z**2).sum(axis=1) - (tried**2).sum(axis=1)) / 2
        taken = -rng.exponential(size=n) < log_odds
        z, here = np.where(taken[:, None], tried, z), np.where(taken, there, here)
    return Particles(z, here, beta)


def _move_in(
    rng: np.random.Generator,
    chart: Chart,
    log_likelihood: LogLikelihood,
    particles: Particles,
    steps: int,
) -> Particles:
    """Steps of differential evolution (ter Braak 2006) in the coordinates of `chart`."""
    z, here, beta = particles
    n = len(z)
    for _ in range(steps):
        u, length = chart.forward(z), np.exp(np.minimum(rng.uniform(-3.2, 0.35, (n, 1)), 0))
        u = u + length * (u[rng.permutation(n)] - u[rng.permutation(n)])
        tried = chart.inverse(u)
        there = np.where(chart.holds(tried) & chart.holds(z), log_likelihood(tried), -np.inf)
        with np.errstate(invalid="ignore"):
            log_odds = beta * (there - here) + chart.log_prior(tried) - chart.log_prior(z)
        taken = -rng.exponential(size=n) < log_odds
        z, here = np.where(taken[:, None], tried, z), np.where(taken, there, here)
    return Particles(z, here, beta)


def chains(
    rng: np.random.Generator,
    log_likelihood: LogLikelihood,
    particles: Particles,
    sweeps: int,
    *,
    charts: Sequence[Chart] = (),
) -> Particles:
    """The particles after each of `sweeps`, once they have settled. The last ones come last."""
    kept: list[Particles] = []
    chart = straightest(charts, particles.z)
    for sweep in range(-4, sweeps):
        if sweep in (-4, -2, 0):
            seen = np.concatenate([particles.z, *(part.z for part in kept)])
            proposal, kept = normals.fit(rng, seen, len(seen) / 2), []
            proposal = Normals.join([proposal, proposal.widened(1.6)], [0.75, 0.25])
        particles = _sweep(rng, log_likelihood, particles, proposal, settled=sweep >= 0)
        if chart is not None:
            particles = _move_in(rng, chart, log_likelihood, particles, _MOVES)
        kept.append(particles)
    z, values = (np.concatenate(each) for each in list(zip(*kept, strict=True))[:2])
    return Particles(z, values, particles.beta)


def _sweep(
    rng: np.random.Generator,
    log_likelihood: LogLikelihood,
    particles: Particles,
    proposal: Normals,
    settled: bool,
) -> Particles:
    """Draws of `proposal`, and then local steps, which a proposal that fits makes idle."""
    start = particles.z
    for _ in range(_MOVES // 2):
        particles = move(rng, log_likelihood, particles, 1, proposal)
        if renewed := (particles.z != start).any(axis=1).mean() > _RENEWED:
            break
    return move(rng, log_likelihood, particles, 0 if renewed and settled else _MOVES // 2)
