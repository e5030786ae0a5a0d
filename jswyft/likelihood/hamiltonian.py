"""Hamiltonian Monte Carlo (Neal 2011) in many chains, for a standard normal prior.

The transitions are blackjax's. The mass matrix comes from the positions and gradients of all
chains, as in nutpie (Seyboldt, Carlson and Carpenter), which is exact for a normal even while the
chains are far from it. So they can start from the prior. Columns that stand for integers are held
fixed, and change only by jumps.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jswyft import devices
from jswyft.keys import from_seed
from jswyft.likelihood.kriging import float64
from jswyft.normals import Normals

Allows = Callable[[np.ndarray], np.ndarray]
# From points (n, d) to proposed ones, and the log of the Hastings factor (n,) of each. That
# includes any change in the prior of the held columns.
Jump = Callable[[np.random.Generator, np.ndarray], tuple[np.ndarray, np.ndarray]]

CHAINS = 64
_WINDOW, _MOST_WINDOWS = 6, 16  # transitions between two estimates of the mass matrix
_ACCEPTANCE = 0.85
_CAREFUL = 0.15  # of the transitions take short steps, which get into the neck of a funnel and out
_LENGTH = 1.8  # of a trajectory, in deviations: a quarter of a normal's period, once it is jittered
_LEAPFROGS, _WARM_LEAPFROGS = (4, 128), 16


class Chains(NamedTuple):
    """Positions (CHAINS, d), the inverse mass matrix (c, c), and each chain's step size.

    Attributes:
        moving: (c,) the columns that are not held.
        width: the posterior's largest deviation in the metric's units. A normal's is 1.
    """

    z: np.ndarray
    metric: np.ndarray
    step_size: np.ndarray
    moving: np.ndarray
    width: float = 1.0

    @classmethod
    def at(cls, z: np.ndarray, held: Any = ()) -> "Chains":
        """Chains that start from points (n, d) of the prior."""
        start = z[np.arange(CHAINS) % len(z)]
        moving = np.setdiff1d(np.arange(z.shape[1]), held).astype(int)
        return cls(start, np.eye(len(moving)), np.full(CHAINS, 0.02), moving)

    def groups(self, z: np.ndarray) -> np.ndarray:
        """A number (n,) for each point, which those with the same held columns share."""
        held = np.delete(z, self.moving, axis=1)
        if not held.size:
            return np.zeros(len(z), int)
        return np.unique(held, axis=0, return_inverse=True)[1].ravel()

    def centered(self, z: np.ndarray) -> np.ndarray:
        """The moving columns (n, c) of points, less the mean of each one's group."""
        groups, own = self.groups(z), z[:, self.moving]
        means = np.stack([own[groups == each].mean(axis=0) for each in range(groups.max() + 1)])
        return own - means[groups]

    @property
    def leapfrogs(self) -> int:
        """The gradients that a transition takes."""
        return int(
            np.clip(math.ceil(_LENGTH * self.width / np.median(self.step_size)), *_LEAPFROGS)
        )


class HeldValues(NamedTuple):
    """A point (g, d) for each value of the held columns, and a normal of the moving ones there."""

    points: np.ndarray
    mean: np.ndarray
    factor: np.ndarray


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
        metric = _metric(chains.centered(z), gradient, chains.metric)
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
    jumps: Sequence[Jump] = (),
) -> tuple[Chains, np.ndarray]:
    """The chains after more transitions, and their draws (steps, CHAINS, d).

    Args:
        jumps: Metropolis-Hastings moves between transitions, to other modes or held values.
    """
    draws = []
    with float64():
        likelihood = jax.device_put(likelihood)
    for _ in range(steps):
        visit = _advance(rng, likelihood, chains, allows, chains.leapfrogs)
        z, log_density = visit.z, visit.log_density
        for jump in jumps:
            tried, log_factor = jump(rng, z)
            there = _advance(rng, likelihood, chains._replace(z=tried), allows, 0).log_density
            accepted = -rng.exponential(size=CHAINS) < there - log_density + log_factor
            accepted &= allows(tried)
            z = np.where(accepted[:, None], tried, z)
            log_density = np.where(accepted, there, log_density)
        chains = chains._replace(z=z)
        draws.append(z)
    return chains._replace(width=_width(chains, np.stack(draws))), np.stack(draws)


def independence(modes: Normals, moving: np.ndarray) -> Jump:
    """The jump that draws the `moving` columns anew from `modes`."""

    def jump(rng: np.random.Generator, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tried = z.copy()
        tried[:, moving] = modes.sample(rng, len(z))
        return tried, modes.log_prob(z[:, moving]) - modes.log_prob(tried[:, moving])

    return jump


def groups_of(
    rng: np.random.Generator, likelihood: Any, chains: Chains, draws: np.ndarray
) -> HeldValues:
    """A normal for each group among draws (steps, CHAINS, d).

    The gradients make it exact for a normal posterior, from few draws and unmixed ones too. All
    factors are alike but for a symmetric stretch, so the map from one to another turns nothing.
    """
    with float64():
        likelihood = jax.device_put(likelihood)
    visits = [_advance(rng, likelihood, chains._replace(z=z), _everywhere, 0) for z in draws]
    z, gradient = np.concatenate(draws), np.concatenate([each.gradient for each in visits])
    groups, own, root = chains.groups(z), z[:, chains.moving], np.linalg.cholesky(chains.metric)
    points, means, factors = [], [], []
    for members in groups == np.arange(groups.max() + 1)[:, None]:
        covariance = chains.metric
        if members.sum() > 2 * len(root):
            covariance = _metric(own[members], gradient[members], chains.metric)
        stretch = np.linalg.solve(root, np.linalg.solve(root, covariance).T)
        points.append(z[members][0])
        means.append(own[members].mean(axis=0) + covariance @ gradient[members].mean(axis=0))
        factors.append(root @ _power(stretch, 0.5))
    return HeldValues(np.array(points), np.array(means), np.array(factors))


def _everywhere(z: np.ndarray) -> np.ndarray:
    return np.ones(len(z), bool)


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
        arguments = likelihood, seeds, chains._replace(step_size=step_size), np.int32(leapfrogs)
        before, after = jax.device_get(_transition(*arguments))
    moves = allows(after.z)
    z, gradient = (np.where(moves[:, None], after[i], before[i]) for i in (0, 2))
    log_density = np.where(moves, after.log_density, before.log_density)
    # A wall that is met shortens the steps less than an error of the integrator does.
    acceptance = np.nan_to_num(after.acceptance) * np.where(moves, 1, 0.6)
    return _Visit(z, np.nan_to_num(log_density, nan=-1e300), np.nan_to_num(gradient), acceptance)


@functools.partial(devices.jit, use="long")
def _transition(
    likelihood: Any, seeds: jax.Array, chains: Chains, leapfrogs: jax.Array
) -> tuple[Any, Any]:
    import blackjax  # takes a second, which other analyses need not spend

    def one(seed: jax.Array, z: Any, step_size: Any) -> Any:
        def whole(moving: jax.Array) -> jax.Array:
            return moving if len(moving) == len(z) else z.at[chains.moving].set(moving)

        def log_density(moving: jax.Array) -> jax.Array:
            return likelihood.log_prob(whole(moving)) - moving @ moving / 2

        hmc = blackjax.hmc(log_density, step_size, chains.metric, leapfrogs)
        before = hmc.init(z[chains.moving])
        after, info = hmc.step(from_seed(seed), before)
        return tuple(
            _Visit._make([whole(position), *rest, info.acceptance_rate])
            for position, *rest in (before, after)
        )

    return jax.vmap(one)(seeds, chains.z, chains.step_size)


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


def _width(chains: Chains, draws: np.ndarray) -> float:
    """The largest deviation that draws (steps, chains, d) show within a chain, less chance."""
    metric, own = chains.metric, draws
    if len(metric) < draws.shape[2]:
        own = chains.centered(np.concatenate(draws)).reshape(*draws.shape[:2], -1)
    moves = np.concatenate(own - own.mean(axis=0))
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
