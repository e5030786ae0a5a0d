"""What the model depends on, from twins: runs that repeat a point, or all of it but one column."""

import numpy as np

from jswyft.cache import Proposal, Rows
from jswyft.likelihood.summary import flatten, take
from jswyft.normals import Normals
from jswyft.strategies.search.runs import Runs
from jswyft.strategies.search.steering import Weighed

TWINS = 5  # of each kind, on average
_WIDTH = 1e-7  # of a normal that repeats a point
_RANDOM = 0.3  # of the noise's size: a model whose twins differ by more is random inside
_ROUNDING = 1e-5


def proposal(runs: Runs, rows: Weighed) -> Proposal:
    """Twins of the first row, of the best, and of the best with each parameter of `noise` loose."""
    d, parents = runs.z.shape[1], _parents(rows)
    loose = np.concatenate([np.zeros((2, d), bool), np.eye(d, dtype=bool)[rows.likelihood.columns]])
    mean, factor = (
        np.where(loose, 0, runs.good[parents]),
        np.where(loose, 1, _WIDTH)[:, None] * np.eye(d),
    )
    return Proposal(tuple(range(d)), Normals(np.full(len(parents), 1 / len(parents)), mean, factor))


def free_columns(runs: Runs, rows: Weighed, drawn: Proposal, twins: Rows) -> np.ndarray | None:
    """The columns that only `noise` reads; None if the model is random inside.

    A column that happened to get no twin counts as read by the model, which is safe.
    """
    likelihood, parents = rows.likelihood, _parents(rows)
    space, unit = likelihood.space, likelihood.unit()
    index = np.flatnonzero(twins.ok & ~np.isin(twins.id, runs.id))
    changes = np.full(len(parents), np.nan)
    if len(index):
        z = space.scores.of(space.region.columns.pack(twins.theta)[index])
        kind, y = drawn.normals.component(z), flatten(take(twins.output, index)).astype(float)
        np.fmax.at(changes, kind, _size((y - runs.output[parents[kind]]) / unit))
    own, rounding = np.nan_to_num(changes[:2]), _ROUNDING * _size(runs.output[parents[:2]] / unit)
    # Far from the observation an output may be huge, and sensitive to the last digit of θ.
    if np.any(own > _RANDOM + rounding * [100, 1]):
        return None
    return likelihood.columns[changes[2:] <= 3 * own[1] + rounding[1]]


def _parents(rows: Weighed) -> np.ndarray:
    return np.array([0, *[rows.focus[0]] * (1 + len(rows.likelihood.columns))])


def _size(y: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(y**2, axis=1))
