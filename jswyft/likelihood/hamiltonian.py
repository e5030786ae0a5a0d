"""Hamiltonian Monte Carlo (Neal 2011) in many chains, for a standard normal prior.

The transitions are blackjax's. The mass matrix comes from the positions and gradients of all
chains, as in nutpie (Seyboldt, Carlson and Carpenter), which is exact for a normal even while the
chains are far from it. So they can start from the prior.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jswyft import devices
from jswyft.keys import from_seed
from jswyft.likelihood.kriging import float64
from jswyft.normals import Normals

Allows = Callable[[np.ndarray], np.ndarray]

CHAINS = 64
_WINDOW, _MOST_WINDOWS = 6, 16  # transitions between two estimates of the mass matrix
_ACCEPTANCE = 0.85
_CAREFUL = 0.15  # of the transitions take short steps, which get into the neck of a funnel and out
_LENGTH = 1.8  # of a trajectory, in deviations: a quarter of a normal's period, once it is jittered
_LEAPFROGS, _WARM_LEAPFROGS = (4, 128), 16


class Chains(NamedTuple):
    """Positions (CHAINS, d), the inverse mass matrix (d, d), and each chain's step size.

    Attributes:
        width: the posterior's largest deviation in the metric's units. A normal's is 1.
    """

    z: np.ndarray
    metric: np.ndarray
    step_size: np.ndarray
    width: float = 1.0

    @classmethod
    def at(cls, z: np.ndarray) -> "Chains":
        """Chains that start from points (n, d) of the prior."""
        start = z[np.arange(CHAINS) % len(z)]
        return cls(start, np.eye(z.shape[1]), np.full(CHAINS, 0.02))

    @property
    def leapfrogs(self) -> int:
        """The gradients that a transition takes."""
        return int(
            np.clip(math.ceil(_LENGTH * self.width / np.median(self.step_size)), *_LEAPFROGS)
        )


class _Visit(NamedTuple):
    z: np.ndarray
    log_density: np.ndarray
    gradient: np.ndarray
    acceptance: np.ndarray


def warm_up(rng: np.random.Generator, likelihood: Any, chains: Chains, allows: Allows) -> Chains:
    """Move the chains until their density stops rising, and adapt their steps and metric.

    Args:
        likelihood: a pytree with `log_prob(z)` for one point (d,).
        allows: whether the prior holds each of some points (n, d).
    """
    d, level = chains.z.shape[1], -np.inf
    with float64():
        likelihood = jax.device_put(likelihood)
    for window in range(_MOST_WINDOWS):
        visits = []
        for _ in range(_WINDOW):
            leapfrogs = min(chains.leapfrogs, _WARM_LEAPFROGS)
            visits.append(visit := _advance(rng, likelihood, chains, allows, leapfrogs))
            step_size = chains.step_size * np.exp(1.5 * (visit.acceptance - _ACCEPTANCE))
            chains = chains._replace(z=visit.z, step_size=step_size.clip(max=1.2))
        earlier, level = level, np.median(visit.log_density)
        settled = level - earlier < 1 + math.sqrt(d) / 3 and np.mean(visit.acceptance) > 0.5
        # A chain this far below the best quarter is stuck on a peak of no mass.
        sound = visit.log_density >= np.quantile(visit.log_density, 0.75) - 10 - d
        if (settled or window >= _MOST_WINDOWS // 2) and not sound.all():
            source = np.where(sound, np.arange(CHAINS), rng.choice(np.flatnonzero(sound), CHAINS))
            chains = chains._replace(z=chains.z[source], step_size=chains.step_size[source])
        elif settled:
            break
        sound |= visit.log_density >= level
        z = np.concatenate([each.z[sound] for each in visits[1:]])
        gradient = np.concatenate([each.gradient[sound] for each in visits[1:]])
        metric = _metric(z, gradient, chains.metric)
        # The stiffest direction limits the step, and has just been rescaled by this much.
        gain = _stiffness(gradient, chains.metric) / _stiffness(gradient, metric)
        chains = chains._replace(metric=metric, step_size=(chains.step_size * gain).clip(max=1.0))
    typical = np.exp(np.mean(np.log(chains.step_size)))
    return chains._replace(step_size=np.full(CHAINS, typical))


def sample(
    rng: np.random.Generator,
    likelihood: Any,
    chains: Chains,
    allows: Allows,
    *,
    steps: int,
    modes: Normals | None = None,
) -> tuple[Chains, np.ndarray]:
    """The chains after more transitions, and their draws (steps, CHAINS, d).

    Args:
        modes: an independence proposal, by which chains change modes between transitions.
    """
    draws = []
    with float64():
        likelihood = jax.device_put(likelihood)
    for _ in range(steps):
        visit = _advance(rng, likelihood, chains, allows, chains.leapfrogs)
        chains = chains._replace(z=visit.z)
        if modes is not None:
            tried = chains._replace(z=modes.sample(rng, CHAINS))
            log_odds = _advance(rng, likelihood, tried, allows, 0).log_density - visit.log_density
            log_odds += modes.log_prob(visit.z) - modes.log_prob(tried.z)
            jumps = (-rng.exponential(size=CHAINS) < log_odds) & allows(tried.z)
            chains = chains._replace(z=np.where(jumps[:, None], tried.z, visit.z))
        draws.append(chains.z)
    return chains._replace(width=_width(np.stack(draws), chains.metric)), np.stack(draws)


def effective_sizes(draws: np.ndarray) -> np.ndarray:
    """The effective sample size (d,) of draws (steps, chains, d), from the chains' means.

    Chains that stay in separate modes are worth about one draw each, however long they run.
    """
    steps, chains, _ = draws.shape
    between = draws.mean(axis=0).var(axis=0, ddof=1) + 1e-300
    return chains * np.minimum(draws.var(axis=(0, 1)) / between, steps)


def _advance(
    rng: np.random.Generator, likelihood: Any, chains: Chains, allows: Allows, leapfrogs: int
) -> _Visit:
    """One transition. A move out of the prior is rejected, which keeps detailed balance."""
    seeds = rng.integers(2**32, size=(CHAINS, 2), dtype=np.uint32)
    step_size = chains.step_size * rng.uniform(0.4, 1.3, CHAINS)
    step_size /= np.where(rng.random(CHAINS) < _CAREFUL, 3, 1)
    with float64():
        arguments = likelihood, seeds, chains.z, chains.metric, step_size, np.int32(leapfrogs)
        before, after = jax.device_get(_transition(*arguments))
    moves = allows(after.z)
    z, gradient = (np.where(moves[:, None], after[i], before[i]) for i in (0, 2))
    log_density = np.where(moves, after.log_density, before.log_density)
    # A wall that is met shortens the steps less than an error of the integrator does.
    acceptance = np.nan_to_num(after.acceptance) * np.where(moves, 1, 0.6)
    return _Visit(z, np.nan_to_num(log_density, nan=-1e300), np.nan_to_num(gradient), acceptance)


@devices.jit
def _transition(
    likelihood: Any,
    seeds: jax.Array,
    z: jax.Array,
    metric: jax.Array,
    step_size: jax.Array,
    leapfrogs: jax.Array,
) -> tuple[Any, Any]:
    import blackjax  # takes a second, which other analyses need not spend

    def log_density(z: jax.Array) -> jax.Array:
        return likelihood.log_prob(z) - z @ z / 2

    def one(seed: jax.Array, z: jax.Array, step_size: jax.Array) -> Any:
        hmc = blackjax.hmc(log_density, step_size, metric, leapfrogs)
        before = hmc.init(z)
        after, info = hmc.step(from_seed(seed), before)
        return tuple(_Visit._make([*state, info.acceptance_rate]) for state in (before, after))

    return jax.vmap(one)(seeds, z, step_size)


def _metric(z: np.ndarray, gradient: np.ndarray, previous: np.ndarray) -> np.ndarray:
    """The M with M Cov(gradient) M = Cov(z). It stays `previous` where the points say nothing."""
    root = np.linalg.cholesky(previous)
    white = np.linalg.solve(root, (z - z.mean(axis=0)).T).T
    pull = _trimmed(gradient @ root)
    pull = pull - pull.mean(axis=0)
    spread, stiffness = (a.T @ a / len(a) + 1e-3 * np.eye(len(root)) for a in (white, pull))
    half, inverse_half = _power(stiffness, 0.5), _power(stiffness, -0.5)
    factor = root @ inverse_half @ _power(half @ spread @ half, 0.25)
    metric = factor @ factor.T
    return metric + 1e-12 * np.diag(np.diag(metric))


def _width(draws: np.ndarray, metric: np.ndarray) -> float:
    """The largest deviation that chains (steps, chains, d) show within themselves, less chance."""
    moves = np.concatenate(draws - draws.mean(axis=0))
    white = np.linalg.solve(np.linalg.cholesky(metric), moves.T)
    chance = 1 + math.sqrt(2 * len(metric) / len(moves))
    return max(1.0, float(np.linalg.norm(white, 2)) / math.sqrt(len(moves)) / chance)


def _stiffness(gradient: np.ndarray, metric: np.ndarray) -> float:
    """The largest deviation of the gradients along any direction, in the metric's units."""
    pull = _trimmed(gradient @ np.linalg.cholesky(metric))
    return float(np.linalg.norm(pull - pull.mean(axis=0), 2)) + 1e-300


def _trimmed(vectors: np.ndarray) -> np.ndarray:
    """With none longer than three times the median."""
    lengths = np.linalg.norm(vectors.clip(-1e100, 1e100), axis=1, keepdims=True) + 1e-300
    return vectors.clip(-1e100, 1e100) * np.minimum(3 * np.median(lengths) / lengths, 1)


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(min=1e-15 * values[-1]) ** power @ vectors.T
