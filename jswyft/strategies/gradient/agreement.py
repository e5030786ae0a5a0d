"""What the real runs say of an emulator: how far their weights would move its marginals."""

import math
from typing import NamedTuple

import numpy as np

from jswyft import normals
from jswyft.cache import Proposal
from jswyft.likelihood.emulated import Movement, movement
from jswyft.strategies.gradient.rounds import Approximation

_SETTLED, _TOLERABLE = 0.1, 0.2  # deviations by which the real runs may still move a marginal
_CHANCE = 4.5  # standard errors, which chance seldom reaches in any of a few hundred statistics
_FEWEST_NEAR = 30
_ROUGH = 3.0  # of the noise: with larger errors, the posterior may yet move away from failures


class Agreement(NamedTuple):
    """How the real runs near the posterior judge the emulator, each left out of it in turn.

    Attributes:
        error: the spread of its errors in the log-likelihood.
        moved: what those do to the marginals.
        covered: whether the last runs were drawn all over the posterior.
        tested: the scores of those runs, and their real minus emulated log-likelihood.
    """

    error: float = math.inf
    moved: Movement = Movement(math.inf, 0.0)
    covered: bool = False
    tested: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def settled(self) -> bool:
        return self.covered and self.moved.possible < _SETTLED

    @property
    def tolerable(self) -> bool:
        """Whether a search that ends here needs no warning."""
        return self.covered and self.moved.possible < _TOLERABLE


def near(learned: Approximation, z: np.ndarray) -> np.ndarray:
    """Whether each point (n, d) might have been drawn from a normal around the posterior."""
    steered = learned.likelihood.steered
    draws, k = learned.draws[:, steered], len(steered)
    white = np.linalg.solve(normals.covariance_factor(draws), (z[:, steered] - draws.mean(0)).T)
    return (white**2).sum(axis=0) < 1.6 * k + 4 * math.sqrt(2 * k)


def check(
    rng: np.random.Generator,
    learned: Approximation,
    z: np.ndarray,
    output: np.ndarray,
    *,
    drawn: Proposal | None,
    heads: np.ndarray,
) -> Agreement:
    """Weigh the good runs near the posterior by their real likelihood over the emulated one.

    Runs come from normals, so they lie beside a curved posterior, where the fit is poor and any
    error is magnified. So each lends its error to the draw whose output is nearest.

    Args:
        drawn: where the last runs came from.
        heads: the columns whose marginals are wanted.
    """
    assert learned.fitted is not None
    likelihood, own = learned.likelihood, near(learned, z[learned.fitted.rows])
    if drawn is None or own.sum() < _FEWEST_NEAR:
        return Agreement()
    rows, left_out = learned.fitted.rows[own], learned.fitted.left_out[own]
    components = learned.emulator.components(learned.draws[:, likelihood.steered], np)
    gaps = (components**2).sum(axis=1) - 2 * left_out @ components.T
    closest = np.argsort(gaps.min(axis=1) + (left_out**2).sum(axis=1))[: 3 * len(rows) // 4]
    rows, left_out, partners = rows[closest], left_out[closest], gaps[closest].argmin(axis=1)
    emulated = learned.emulator.decode(components[partners], np)
    real = emulated + (output[rows] - learned.emulator.decode(left_out, np))
    errors = likelihood(real, learned.draws[partners])
    errors -= likelihood(emulated, learned.draws[partners])
    if not np.isfinite(errors).all():
        return Agreement()
    points = learned.draws[partners]
    points[:, likelihood.steered] = z[rows][:, likelihood.steered]
    moved = movement(points[:, heads], errors)
    covered = _covers(rng, drawn, learned.draws)
    return Agreement(float(errors.std()), moved, covered, tested=(points, errors))


def failures_matter(
    learned: Approximation, z: np.ndarray, ok: np.ndarray, missing: np.ndarray
) -> bool:
    """Whether runs (n, d) near the posterior fail in a part of it, and not just at random.

    An emulator gives an output everywhere, so it would put mass there.
    """
    assert learned.fitted is not None
    own = near(learned, z) & ~missing
    if learned.fitted.error > _ROUGH or own.sum() < _FEWEST_NEAR or ok[own].all():
        return False
    if not ok[own].any():
        return True
    moved = movement(z[own], np.where(ok[own], 0, -np.inf))
    return moved.seen > max(_TOLERABLE, _CHANCE * moved.noise)


def _covers(rng: np.random.Generator, drawn: Proposal, draws: np.ndarray) -> bool:
    """Whether no marginal of the draws has moved or grown out of the proposal's."""
    before, after = drawn.normals.sample(rng, 2048), draws[:, drawn.columns]
    reach = np.sqrt(np.mean((after - before.mean(axis=0)) ** 2, axis=0))
    return bool(np.all(reach < 1.25 * before.std(axis=0)))
