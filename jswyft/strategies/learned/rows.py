"""The rows that a learned likelihood gives the heads: synthetic ones, or features of real ones."""

import numpy as np

from jswyft.estimation.estimate import NoisyRows, TrainingSet, summarised, synthetic_set
from jswyft.estimation.problem import Problem
from jswyft.estimation.space import unflatten
from jswyft.likelihood.summary import Summary, typical
from jswyft.outputs import PyTree
from jswyft.ratio.training import hold_out
from jswyft.strategies.learned.surrogate import Learned

_WORK = 2**23  # elements, times members and points, whose likelihood the heads' rows may cost
_MOST_ROWS, _IMITATIONS = 2**15, 1024
_SYNTHETIC_NUMBERS = 2**22  # in all rows, where very many trials leave room for few
_BLUR = 2.0  # nats of noise on the features of few rows, or heads would learn those by heart


def imitated(learned: Learned, rng: np.random.Generator) -> tuple[np.ndarray, PyTree]:
    """The θ of the held-out rows, with data that the likelihood makes."""
    theta = np.resize(learned.theta[: learned.held], (_IMITATIONS, learned.theta.shape[1]))
    return theta, unflatten(learned.structure, learned.simulate(rng, theta))


def synthetic_data(
    learned: Learned, rng: np.random.Generator, problem: Problem, draws: np.ndarray
) -> TrainingSet:
    """Rows that the likelihood makes in its region, and the `draws` of its posterior."""
    cost = learned.structure.observed.sum() * learned.traits.members * (2 * draws.shape[1] + 8)
    fewest = np.clip(_SYNTHETIC_NUMBERS // len(learned.space.observation), 2**8, 2**11)
    n = int(np.clip(_WORK // cost, fewest, _MOST_ROWS)) if learned.summarises else _MOST_ROWS
    theta = learned.region.draw_matrix(rng, n if learned.outcomes is None else 4 * n)
    theta = theta[rng.random(len(theta)) < learned.success(learned.frame(theta))][:n]
    rows, observed = _summarised(learned, rng, theta, learned.simulate(rng, theta), draws)
    blur = _BLUR * (1 - n / _MOST_ROWS) * learned.summarises
    return synthetic_set(rng, problem, rows, draws, observed, blur)


def real_rows(learned: Learned, rng: np.random.Generator, problem: Problem) -> TrainingSet:
    """The round's rows, as the likelihood's features."""
    draws = learned.space.scores.theta(learned.wide.z)
    return summarised(rng, problem, _summarised(learned, rng, learned.theta, learned.x, draws)[0])


def _summarised(
    learned: Learned, rng: np.random.Generator, theta: np.ndarray, x: np.ndarray, draws: np.ndarray
) -> tuple[NoisyRows, PyTree]:
    """Rows with the data `x`, and the observation, as heads see them."""
    summary, origin = None, (learned.space.output, learned.space.noise)
    if learned.summarises:
        summary, values = _summary(learned, rng, theta, x, draws)
        output, observed = summary.reduce(values[1:]), summary.reduce(values[:1])
    else:
        output = unflatten(learned.structure, x)
        observed = unflatten(learned.structure, learned.space.observation[None])
    return NoisyRows(learned.region, summary, origin, theta, output), observed


def _summary(
    learned: Learned, rng: np.random.Generator, theta: np.ndarray, x: np.ndarray, draws: np.ndarray
) -> tuple[Summary, np.ndarray]:
    """With the log-likelihoods at its points: of the observation, and then of `x`."""
    d, cost = theta.shape[1], x.size * learned.traits.members
    half = int(np.clip(_WORK // cost, d + 1, d + 4))
    points = np.concatenate([draws[typical(rng, draws, half)], rng.choice(theta, half)])
    summary = Summary(learned.traits.density, learned.frame(points))
    values = summary.log_likelihoods(np.concatenate([learned.space.observation[None], x]))
    return summary.fit(values[1:], values[0], most=2 * half - 1), values


def held_out(learned: Learned, *others: TrainingSet) -> tuple[np.ndarray, PyTree]:
    """θ and data of the real rows that trained neither the likelihood nor heads on `others`."""
    n = min(learned.held, *(len(hold_out(data.table)[0]) for data in others))
    return learned.theta[:n], unflatten(learned.structure, learned.x[:n])
