"""Second opinions on the posterior of a learned likelihood.

Under the true likelihood, the score ∇ log q(x | θ) of runs at their own θ has a mean of zero. A
mean of b tilts the log-likelihood of N trials by N b. A refit on half of the runs shares that bias.
"""

from typing import Any

import numpy as np

from jswyft.estimation.opinions import Opinion, Opinions
from jswyft.likelihood import calibration
from jswyft.likelihood.autoregressive import Autoregressive
from jswyft.likelihood.sampling import Particles
from jswyft.posterior.numerical import HALF, HELD_OUT, REAL_RUNS, TEMPERING
from jswyft.strategies.learned.surrogate import Learned

_STEP = 0.02  # of a central difference, in the learner's coordinates


def opinions_on(learned: Learned, draws: Particles, refit: Opinion) -> Opinions:
    """On its `draws`: a `refit`, the same with no tempering, and with no bias of the score."""
    theta, others = learned.space.scores.theta(draws.z), {HALF: refit}
    if draws.beta < 1:
        others[TEMPERING] = Opinion.reweighted(theta, (1 - draws.beta) * draws.log_likelihood)
    (_, task, (points, x, _)), model = learned.lesson, learned.likelihood.unwrapped
    if not task.trials:  # held-out runs have chosen the tempering
        return Opinions(theta, others, {HELD_OUT: ""})
    assert isinstance(model, Autoregressive)  # a user's learner takes no single trials
    one_trial, u = model.replace(order=model.order[:1].argsort().argsort()), learned.frame(theta)
    nearer_half = np.argsort(np.linalg.norm(points - u.mean(axis=0), axis=1))[: len(x) // 2]
    bias = mean_score(one_trial, x[nearer_half], points[nearer_half], task.is_integer)
    tilt = draws.beta * learned.traits.repeats * u @ bias
    return Opinions(theta, others | {REAL_RUNS: Opinion.reweighted(theta, -tilt)})


def mean_score(
    density: Any, x: np.ndarray, points: np.ndarray, is_integer: tuple[bool, ...]
) -> np.ndarray:
    """(d,) the mean gradient of the log density of runs (n, elements) at their `points` (n, d)."""
    score = np.zeros(len(is_integer))
    for axis in np.flatnonzero(np.logical_not(is_integer)):
        step = _STEP * np.eye(len(score))[axis]
        above, below = (calibration.of_rows(density, x, points + each) for each in (step, -step))
        slopes = (above - below) / (2 * _STEP)
        score[axis] = np.mean(np.where(np.isfinite(slopes), slopes, 0))
    return score
