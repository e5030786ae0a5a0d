"""The rules that size rounds and stop them, on scripted inputs; and that a budget is a cap."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswyft as js
from examples.benchmarks import noisy, problems
from jswyft.inference import loop
from jswyft.progress import Progress
from jswyft.strategies.budget import Zoom, plan
from jswyft.strategies.search import doubt
from jswyft.strategies.search.doubt import Survey
from jswyft.strategies.search.sizes import Sizes
from jswyft.strategies.search.steering import Candidate
from jswyft.strategies.search.stopping import Phase, Record, is_gaining, next_phase

KEY = jax.random.key(0)
UNJUDGED = math.inf


def after(*errors, rim=0.1):
    """The record of candidates with these errors. None stands for one that missed a mode."""
    candidates = (Candidate(None, None, None, e or math.inf, rim, missed=e is None) for e in errors)
    return functools.reduce(Record.after, candidates, Record())


@pytest.mark.parametrize(
    ("errors", "kept", "confirmed"),
    [
        ((), math.inf, False),
        ((0.5,), 0.5, False),
        ((0.5, 0.05), 0.05, True),
        ((0.05, 0.5), 0.05, True),
        ((0.05, 2.0), 2.0, False),
        ((0.05, None), math.inf, False),
        ((0.5, UNJUDGED), 0.5, False),
        ((0.05, UNJUDGED), 0.05, True),
    ],
)
def test_which_emulator_is_kept(errors, kept, confirmed):
    record = after(*errors)
    assert (record.error, record.is_confirmed) == (kept, confirmed)


def test_the_edge_of_the_region_gets_a_few_more_rounds_and_secondary_modes_come_last():
    assert next_phase(after(0.05, 0.05, 0.05, rim=2), False) is Phase.ADAPT
    assert next_phase(after(0.05, 0.05, 0.05, 0.05, rim=2), False) is Phase.FINISHED
    assert next_phase(after(0.5), True) is Phase.ADAPT
    assert next_phase(after(0.05), True) is Phase.SECONDARY
    assert is_gaining(100, 80) and not is_gaining(100, 95) and not is_gaining(3, 2.5)


@pytest.mark.parametrize(
    ("survey", "budget", "totals"),
    [
        (Survey(0.001, 0.02, 3), 10**5, [100]),
        (Survey(0.2, 3.0, 4), 10**5, [100, 200]),
        (Survey(0.9, 1.5, 2), 10**5, [100, 200, 800]),
        (Survey(0.9, 1.5, 6), 10**5, [100, 200, 800, 2400]),
        (Survey(0.9, 1.5, 6), 3000, [100, 200, 600]),
        (Survey(0.9, 1.5, 6), 500, [100]),
    ],
)
def test_the_look_at_the_prior_grows_with_the_doubt_and_not_with_the_budget(survey, budget, totals):
    sizes = Sizes(budget, elements=10)
    found = [sizes.first()]
    while more := sizes.before_adapting(survey, found[-1]):
        found.append(found[-1] + more)
    assert found == totals


def test_many_workers_get_whole_batches_within_the_budget():
    sizes = Sizes(3000, elements=10)
    assert sizes.batch(50, used=200, workers=8) == (50, 2800)
    assert sizes.batch(50, used=200, workers=100) == (90, 100)
    assert sizes.batch(380, used=200, workers=100) == (380, 400)
    assert sizes.batch(50, used=2964, workers=100) == (30, 36)
    assert sizes.batch(50, used=0, workers=10**4).limit == 600


@pytest.mark.parametrize(
    ("zoom", "used", "rounds", "final"),
    [
        (Zoom(1, kept=1.0), 1200, None, False),
        (Zoom(2, kept=0.1), 2400, None, False),
        (Zoom(2, kept=0.9), 2400, None, True),
        (Zoom(2, kept=0.9, promising=True), 2400, None, False),
        (Zoom(5, kept=0.1), 6000, None, True),
        (Zoom(2, kept=0.9), 2400, 4, False),
        (Zoom(3, kept=0.1), 3600, 4, True),
    ],
)
def test_when_truncation_makes_its_last_round(zoom, used, rounds, final):
    step = plan(zoom, used, 10_000, rounds)
    assert step.final == final and step.added < step.limit <= 10_000 - used


def searched(simulator, prior, observation, budget, key=KEY, cache=None):
    """The state once it wants no more runs."""
    state = js.init(prior, observation, cache, budget=budget)
    while loop.propose(key, state, simulator, Progress(False))[1] is not None:
        state, _ = js.step(key, state, simulator)
    return state


def test_a_hundred_times_the_budget_buys_no_more_runs(ring):
    arguments = ring.simulator, ring.prior, ring.observation
    small, large = (len(searched(*arguments, budget).used) for budget in (500, 50_000))
    assert large < 1.5 * small < 600


def test_a_slope_is_told_from_a_mode_by_the_valley_between():
    problem = noisy.unequal_modes()
    state = searched(problem.simulator, problem.prior, problem.observation, 600)
    data, weighed = state.data, state.course.state.fit.rows
    best = data.theta[weighed.elite[0], 0]
    slope, other = (
        np.argmin(np.linalg.norm(data.theta - point, axis=1))
        for point in ([(0.1, 0.4), (0.7, 0.3)] if best < 0.5 else [(0.9, 0.4), (0.2, 0.6)])
    )
    rng = np.random.default_rng(0)
    assert doubt.is_slope(rng, data, weighed, slope)
    assert not doubt.is_slope(rng, data, weighed, other)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_that_does_not_explain_the_data_buys_a_look_for_a_needle(seed):
    """A false peak at 0.3, a rough corner, and a well of 0.2% of the prior that has the data."""

    def model(key, t):
        elsewhere = jnp.array([t["a"] - 0.3 + (t["a"] > 0.85) * (2 + jnp.sin(400 * t["a"])), 1])
        return jnp.where(abs(t["a"] - 0.7) < 0.001, 100 * (t["a"] - 0.7), elsewhere)

    simulator, key = js.Simulator(model, problems.normal_noise(0.05)), jax.random.key(seed)
    state = js.init({"a": js.Uniform(0, 1)}, np.zeros(2), budget=20_000)
    while not np.any(abs(state.data.theta - 0.7) < 0.001):
        assert loop.propose(key, state, simulator, Progress(False))[1] is not None
        state, _ = js.step(key, state, simulator)


@pytest.mark.parametrize(("before", "later"), [(0, 100), (100, 4)])
def test_resuming_with_other_workers_pays_nothing(ring, before, later, tmp_path):
    def run(workers):
        simulator = js.Simulator(ring.simulator.model, ring.simulator.noise)
        simulator.workers = workers
        return searched(simulator, ring.prior, ring.observation, 3000, cache=tmp_path)

    first, again = run(before), run(later)
    assert not any(info.new for info in again.history)
    np.testing.assert_array_equal(again.used, first.used)
    if before:
        assert all(70 < info.new <= 100 for info in first.history) and len(first.history) <= 6
