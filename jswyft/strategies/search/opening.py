"""How a search opens: runs of the prior, the noise's density, and then replicate runs.

Those repeat a point, or all of it but one column, and so show what the model depends on.
"""

import dataclasses

import jax
import numpy as np

from jswyft.cache import Proposal, Rows
from jswyft.estimation import precision
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.problem import noise_arguments
from jswyft.estimation.space import Space
from jswyft.likelihood.summary import flatten, take
from jswyft.normals import Normals
from jswyft.strategies import requests
from jswyft.strategies.protocol import Refusal, Request, Setup
from jswyft.strategies.search import integers, proposals
from jswyft.strategies.search.likelihood import Likelihood
from jswyft.strategies.search.steering import Weighed, weigh

_REPLICATES = 5  # of each kind, on average
_WIDTH = 1e-7  # of a normal that repeats a point
_RANDOM = 0.3  # of the noise's size: a model whose replicates differ by more is stochastic
_ROUNDING = 1e-5


def first_look(
    rng: np.random.Generator, setup: Setup, data: Dataset, rows: Rows
) -> Weighed | Refusal:
    """The first `rows` of the prior, weighed by a density of the noise that is estimated here."""
    columns, output, noise = setup.region.columns, data.structure, setup.noise
    if output is None or rows.ok.sum() < max(20, 2 * len(columns.free) + 4):
        return Refusal("too few runs gave an output")
    observation, noisy = setup.problem.validate(columns, output, noise)
    kinds = [[dtype.startswith("complex") for dtype in s.dtypes] for s in (output, noisy)]
    if noisy.shapes != output.shapes or kinds[0] != kinds[1]:
        return Refusal("the noise changes the shape of the output")
    theta = noise_arguments(columns, columns.pack(rows.theta))
    some_outputs, some_theta = take((rows.output, theta), np.flatnonzero(rows.ok)[:256])
    precision.check_outputs(some_outputs, noise, some_theta)
    x = flatten(jax.tree.map(lambda leaf: np.asarray(leaf)[None], observation))[0]
    space = Space(setup.region, output.with_masks(noisy.masks), noise, x)
    likelihood = Likelihood.first(rng, space, data.output, data.good)
    if likelihood is None:
        return Refusal("part of the output has no noise")
    return weigh(rng, data, likelihood)


def request_replicates(
    rng: np.random.Generator,
    setup: Setup,
    data: Dataset,
    weighed: Weighed,
    batch: tuple[float, int],
) -> Request:
    """Replicate runs. What they leave of a `batch` (mean, limit) goes near the best rows."""
    repeats, columns = _repeats(data, weighed), tuple(range(data.z.shape[1]))
    count, (added, limit) = len(repeats.weight), batch
    expected, normals = float(_REPLICATES * count), repeats
    has_integers = any(setup.region.columns.discrete)
    if added > 2 * expected and not has_integers:
        order = np.argsort(-weighed.rank, kind="stable")
        near = proposals.around_rows(rng, data.good, weighed.weight, order)
        rest = requests.to_add(data, setup.region, added - expected, None, Proposal(columns, near))
        others = rest.expected
        normals, expected = Normals.join([repeats, near], [expected, others]), expected + others
    proposal = Proposal(columns, normals)
    request = Request(setup.region, expected, limit, proposal, purpose="probe", replicates=count)
    best = data.theta[data.ok][weighed.elite[0]]
    return requests.with_integers_of(request, best) if has_integers else request


def after_replicates(data: Dataset, weighed: Weighed, rows: Rows) -> Likelihood | Refusal:
    """The likelihood, which now knows the columns that only `noise` reads.

    A column that happened to get no replicate counts as read by the model, which is safe.
    """
    likelihood, parents = weighed.likelihood, _parents(weighed)
    space, unit, rows = likelihood.space, likelihood.unit(), integers.true_replicates(data, rows)
    index = np.flatnonzero(rows.ok & np.isin(rows.id, data.replicates))
    changes = np.full(len(parents), np.nan)
    if len(index):
        z = space.scores.of(space.region.columns.pack(rows.theta)[index])
        kind, y = _repeats(data, weighed).component(z), flatten(take(rows.output, index))
        np.fmax.at(changes, kind, _size((y.astype(float) - data.output[parents[kind]]) / unit))
    own, rounding = np.nan_to_num(changes[:2]), _ROUNDING * _size(data.output[parents[:2]] / unit)
    # Far from the observation an output may be huge, and sensitive to the last digit of θ.
    if np.any(own > _RANDOM + rounding * [100, 1]):
        return Refusal("the model is stochastic")
    free = likelihood.columns[changes[2:] <= 3 * own[1] + rounding[1]]
    if len(free) == space.scores.width:
        return Refusal("the model reads no parameter")
    free = np.setdiff1d(free, space.entangled(data.z))  # no row serves all of their values
    likelihood = dataclasses.replace(likelihood, free=free)
    if np.isin(likelihood.steered, integers.places(space.region)).all():
        return Refusal("the model reads only integers")
    return likelihood


def _repeats(data: Dataset, weighed: Weighed) -> Normals:
    """At the first row, at the best, and at the best with each parameter of `noise` loose."""
    identity, parents = np.eye(data.z.shape[1]), _parents(weighed)
    loose = np.vstack([np.zeros((2, len(identity))), identity[weighed.likelihood.columns]]) > 0
    mean = np.where(loose, 0, data.good[parents])
    factor = np.where(loose, 1, _WIDTH)[:, None] * identity
    return Normals(np.full(len(parents), 1 / len(parents)), mean, factor)


def _parents(weighed: Weighed) -> np.ndarray:
    return np.array([0, *[weighed.elite[0]] * (1 + len(weighed.likelihood.columns))])


def _size(y: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(y**2, axis=1))
