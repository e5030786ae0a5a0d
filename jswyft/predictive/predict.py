"""Data sets from the posterior predictive distribution, by real runs through the cache.

The cache is a unit-rate Poisson process on (θ, h), so its n points of lowest h/p(θ | x) are
independent draws of the posterior. A layer that covers them is planned, and only they are run.
"""

import functools
import math

import jax
import numpy as np

from jswyft import blas
from jswyft.cache import Rows, check_model, draw
from jswyft.errors import InputError, SimulatorError, check_count, warn
from jswyft.estimation.problem import noise_arguments
from jswyft.inference import State
from jswyft.inference.checks import (
    cache_on_error,
    check_round,
    check_state,
    check_whole_rows,
)
from jswyft.keys import as_key, host_rng
from jswyft.outputs import PyTree
from jswyft.posterior import Posterior
from jswyft.predictive.joint import JointPosterior, joint_of
from jswyft.predictive.misfit import misfits
from jswyft.priors import Columns, Region
from jswyft.progress import Progress
from jswyft.ratio.table import Batch, Noise, draw_seeds, for_device, observe
from jswyft.simulators import BaseSimulator

_UNCOVERED, _TOLERATED = 0.005, 0.1  # of the posterior's mass above the layer: the aim, the limit
_MOST_PLANNED = 64  # points that the cache stores for each one that is run
_MOST_PROPOSED = 8192  # the same, with those that fall outside the range of the integers
_MOST_RUNS = 10  # for each data set, where runs fail
_BLOCK = 64  # rows that get their noise at a time


def predict(
    key: jax.Array,
    posterior: Posterior,
    state: State,
    simulator: BaseSimulator,
    n: int = 300,
    *,
    progress: bool = False,
) -> tuple[PyTree, State]:
    """Simulate `n` data sets from the posterior, and warn if the observation is unlike them.

    All parameters, nuisance ones too, follow their joint posterior, which is fitted if need be.
    Each data set is a run of its own, outside the budget; one that fails is replaced. The runs go
    through the cache, so a second call on the returned state simulates nothing. With another key
    it gives the same runs with other noise.

    With `n` of 100 or more, it warns if a reading lies beyond those of all data sets, or if an
    array scatters more than in any of them; less scatter is not reported. Masked numbers are
    predicted too. The data have the order of the model's labels, as `posterior.observation` has.
    `trials=True` is refused.

    Returns:
        The data, in the form of one output with its noise, with `n` on a new first axis of each
        array; and the state with the runs in its cache.

    Example:
        >>> data, state = js.predict(jax.random.key(1), posterior, state, simulator, n=300)
        >>> data.shape
        (300, 3)
    """
    key = as_key(key)
    _check(posterior, state, simulator, n)
    columns, cache, runs = posterior.region.columns, state.cache, n
    with Progress(progress) as display, simulator.running(), blas.one_thread():
        joint = joint_of(posterior, state, simulator, display)
        cover, height = joint.cover, _height(joint)
        display.stage("predict")
        while True:
            cache, rows = draw(
                key, cache, simulator, cover.region, height * (runs + 5 * math.sqrt(runs) + 10),
                proposal=cover.proposal, choose=functools.partial(_lowest, joint, runs),
                label="predict", progress=display,
            )  # fmt: skip
            with cache_on_error(cache):
                data, good = _with_noise(host_rng(key, 1), columns, rows, simulator.noise)
                if len(good) >= n:
                    break
                if runs >= _MOST_RUNS * n:
                    raise SimulatorError(
                        f"Only {len(good):,} of {len(rows):,} runs of the posterior gave data, and "
                        f"{n:,} are wanted. Mend the model, and js.retry the error's cache."
                    )
            runs = min(math.ceil(runs * (n + 1) / (len(good) + 1)), _MOST_RUNS * n)
    with cache_on_error(cache):
        data = jax.tree.map(lambda leaf: leaf[good[:n]], data)
        posterior.given(jax.tree.map(lambda leaf: leaf[0], data))  # refuses another form
        for message in misfits(data, posterior.observation, posterior.structure):
            warn(message)
    return data, state.replace(cache=cache)


def _check(posterior: Posterior, state: State, simulator: BaseSimulator, n: int) -> None:
    call = "The call is js.predict(key, posterior, state, simulator)"
    if not isinstance(posterior, Posterior):
        raise InputError(f"{call}, but its second argument is a {type(posterior).__name__}.")
    check_state(state)
    if not isinstance(simulator, BaseSimulator):
        raise InputError(f"{call}, but its fourth argument is a {type(simulator).__name__}.")
    check_whole_rows(state, "js.predict")
    check_count("n", n)
    columns = posterior.region.columns
    if columns.shapes != state.region.columns.shapes:
        raise InputError(
            f"The posterior is one of {columns}, but the state has {state.region.columns}. Pass "
            "the state that js.infer returned with this posterior."
        )
    check_round(state, simulator)
    if not state.history:
        check_model(state.cache, simulator, columns)


def _height(joint: JointPosterior) -> float:
    """By how much the cover must be multiplied to lie above nearly all of the posterior."""
    region = joint.cover.region
    log_ratio = joint.log_prob(joint.draws) - joint.cover.log_density(joint.draws)
    integers = (
        name for name, d in zip(region.columns.names, region.columns.discrete, strict=True) if d
    )
    kept = Region(region.prior).restrict({name: region.intervals[name] for name in integers}).mass
    most = min(_MOST_PLANNED / kept, _MOST_PROPOSED) if joint.cover.proposal else _MOST_PLANNED
    for height in np.geomspace(1, most, 64):
        uncovered = np.mean(1 - np.exp(np.minimum(math.log(height) - log_ratio, 0)))
        if uncovered < _UNCOVERED:
            break
    if uncovered > _TOLERATED:
        warn(
            f"The predicted data follow the posterior only roughly: {uncovered:.0%} of its mass is "
            "drawn too rarely, since its shape is hard to cover. Use fewer parameters, or ones "
            "that depend less on each other."
        )
    return float(f"{height:.3g}")


def _lowest(
    joint: JointPosterior, count: int, theta: np.ndarray, log_height: np.ndarray
) -> np.ndarray:
    """The `count` points of lowest h/p(θ | x), and none where the posterior is zero."""
    rank = log_height - joint.log_prob(theta) if len(theta) else log_height
    order = np.argsort(rank, kind="stable")[:count]
    return order[np.isfinite(rank[order])]


def _with_noise(
    rng: np.random.Generator, columns: Columns, rows: Rows, noise: Noise | None
) -> tuple[PyTree, np.ndarray]:
    """The data of the rows that have an output, and the places of those that are finite."""
    index = np.flatnonzero(rows.ok)
    if noise is None or not len(index):
        return jax.tree.map(lambda leaf: leaf[index], rows.output), np.arange(len(index))
    clean = rows.output, noise_arguments(columns, np.asarray(columns.pack(rows.theta), float))

    def block(own: np.ndarray) -> tuple[PyTree, np.ndarray]:
        output, theta = jax.tree.map(lambda leaf: for_device(np.asarray(leaf[own])), clean)
        batch = Batch(None, output, np.ones(_BLOCK, np.float32), None, theta)
        noisy = observe(noise, draw_seeds(rng, _BLOCK), batch)
        return noisy.output, noisy.weight

    blocks = map(block, np.resize(index, (math.ceil(len(index) / _BLOCK), _BLOCK)))
    data, weight = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(index)], *blocks)
    return data, np.flatnonzero(weight)
