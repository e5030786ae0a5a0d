"""Analyses of models that are random inside, against their exact posteriors."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import jswyft as js
from examples.benchmarks import random_inside, sbibm_tasks
from examples.benchmarks.problems import centres
from jswyft.estimation.space import Space
from jswyft.outputs import Structure
from jswyft.simulators.base import as_noise
from jswyft.strategies.learned.lesson import explosions_as_failures
from tests import exact
from tests.cache.helpers import Counted
from tests.conftest import analysis

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("steps", "exploded", "noise", "fails"),
    [
        (40, 50, None, True),
        (40, 50, lambda key, theta, output: output + 1, True),
        (40, 5, None, False),  # too few to set the scale
        (40, 190, None, False),  # too few others to learn from
        (8, 50, None, False),  # no series
    ],
)
def test_runs_that_outgrow_the_observation_by_far_count_as_failed(steps, exploded, noise, fails):
    region, simulator = js.Region({"a": js.Uniform(0, 1)}), js.HostSimulator(lambda rng, t: 0.0)
    rows = js.draw(KEY, None, simulator, region, expected=200)[1]
    is_wild = np.arange(len(rows)) < exploded * len(rows) / 200
    output = np.linspace(0, 1, steps) * np.where(is_wild, -1e6, 500)[:, None]
    rows = dataclasses.replace(rows, output=output)
    space = Space(region, Structure.of(output, batched=True), as_noise(noise), np.ones(steps))
    for each in explosions_as_failures(space, [rows, rows]):
        assert each.ok.tolist() == (~(is_wild & fails)).tolist()


@pytest.mark.slow
def test_a_series_that_explodes_in_half_of_its_prior():
    found = analysis(random_inside.resonance(), budget=3000)
    assert exact.error(found.posterior, found.exact) < 0.08  # on the scale of all runs, 0.6


@pytest.mark.slow
def test_one_cache_of_single_trials_serves_observations_of_5_and_of_50(tmp_path):
    few = analysis(random_inside.lifetimes(5), budget=6000, trials=True)
    assert exact.error(few.posterior, few.exact) < 0.1
    many = analysis(random_inside.lifetimes(50), budget=6000, trials=True, cache=few.state.cache)
    assert exact.error(many.posterior, many.exact) < 0.1
    assert sum(info.new for info in many.state.history) < 0.9 * len(many.state.used) <= 0.9 * 6000
    js.save(tmp_path / "p", many.posterior)
    exact.assert_identical(js.load(tmp_path / "p"), many.posterior)
    with pytest.raises(js.JswyftError, match="a run is one trial"):
        js.coverage(KEY, many.posterior, many.state, many.simulator)


@pytest.mark.slow
def test_a_series_with_hidden_regimes_is_right_at_the_observation_and_covers(compilations):
    problem = random_inside.regimes()
    with compilations() as compiled:
        found = analysis(problem, budget=3000)
    assert exact.error(found.posterior, found.exact) < 0.08
    report, _ = js.coverage(KEY, found.posterior, found.state, found.simulator, n=4000)
    for observed in report.observed.values():  # 0.02, and two errors of the sample
        assert np.all(observed > report.levels - 0.02 - 2 * 0.5 / 4000**0.5)
    # Single draws, larger trials and a series; and heads with and without the likelihood's help.
    names = [details["fun_name"] for details in compiled]
    assert names.count("jit(_of_rows)") <= 3 and 0 < names.count("jit(_advance)") <= 5


@pytest.mark.slow
def test_ten_numbers_that_look_alike_and_each_measure_a_parameter():
    prior, x = {"theta": js.Normal(np.zeros(10), np.sqrt(0.1))}, np.linspace(-0.6, 0.6, 10)
    simulator = js.Simulator(sbibm_tasks.gaussian_linear)
    posterior, _ = js.infer(KEY, simulator, prior, x, budget=1000, progress=False)
    error = exact.error(posterior, lambda rng, n: rng.normal(x / 2, np.sqrt(0.05), (n, 10)))
    assert error < 0.06  # as a series, 0.2


@pytest.mark.slow
def test_two_thin_crescents():
    def draws(rng, n):
        """Where the crescent would have to lie, for the observation 0."""
        angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, n), rng.normal(0.1, 0.01, n)
        total = rng.choice([-1, 1], n) * (radius * np.cos(angle) + 0.8)
        return np.column_stack([total + radius * np.sin(angle), total - radius * np.sin(angle)])

    def model(key, t):
        moon = sbibm_tasks.two_moons(key, {"theta": jax.numpy.array([t["a"], t["b"]])})
        return moon + np.array([0.55, 0])

    prior = {"a": js.Uniform(-1, 1), "b": js.Uniform(-1, 1)}
    posterior, state = js.infer(KEY, js.Simulator(model), prior, np.zeros(2), budget=4000)
    assert state.history[-1].emulated
    # A normal for each crescent gives 0.27.
    assert exact.error(posterior, lambda rng, n: draws(rng, n) / np.sqrt(2)) < 0.1


def assert_near_grid(posterior, axes, log_mass, tolerance):
    """Each marginal's distribution function against that of `log_mass` on a grid of `axes`."""
    mass = special.softmax(log_mass)
    for axis, (name, values) in enumerate(axes.items()):
        own = np.moveaxis(mass, axis, 0).reshape(len(values), -1).sum(axis=1)
        draws = np.sort(np.asarray(posterior[name].sample(KEY, 40_000)))
        below = np.searchsorted(draws, values + (values[1] - values[0]) / 2) / len(draws)
        assert np.abs(below - np.cumsum(own)).max() < tolerance, name


@pytest.mark.slow
def test_a_choice_between_laws_for_amounts_that_are_often_zero():
    laws = stats.expon(), stats.lognorm(0.8), stats.gamma(2, scale=0.5)

    def model(rng, t):
        amount = t["scale"] * laws[int(t["law"])].rvs(random_state=rng)
        return amount * (rng.random() < t["wet"])

    rng = np.random.default_rng(0)
    x = np.array([model(rng, {"law": 2, "scale": 4, "wet": 0.6}) for _ in range(40)])
    prior = {"law": js.Integer(0, 2), "scale": js.Uniform(1, 10), "wet": js.Uniform(0, 1)}
    options = {"budget": 10_000, "trials": True, "progress": False}
    posterior, _ = js.infer(KEY, js.HostSimulator(model), prior, x, **options)
    axes = {"law": np.arange(3), "scale": centres(1, 10, 200), "wet": centres(0, 1, 200)}
    scale = axes["scale"][:, None]
    amounts = np.array([(law.logpdf(x[x > 0] / scale) - np.log(scale)).sum(axis=1) for law in laws])
    days = stats.binom.logpmf(np.sum(x > 0), len(x), axes["wet"])
    # A law that is learned from 10,000 trials moves the posterior of 40 by about 0.13 deviations.
    assert_near_grid(posterior, axes, amounts[..., None] + days, 0.13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has not settled")
def test_more_trials_than_runs_widen_the_posterior_by_the_error_of_the_runs():
    x = np.random.default_rng(0).normal(0.3, 1, 6000)
    simulator = js.Simulator(lambda key, t: t["mean"] + jax.random.normal(key))
    options = {"budget": 4000, "trials": True, "progress": False}
    posterior, _ = js.infer(KEY, simulator, {"mean": js.Uniform(-3, 3)}, x, **options)
    least = np.sqrt(1 / 6000 + 1 / 4000)  # the error of the observed mean, less that of the runs
    assert least < posterior["mean"].std() < 3 * least
    assert posterior["mean"].mean() == pytest.approx(x.mean(), abs=3 / 4000**0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observation": 0.3}, "trials on its first axis"),
        ({"observation": {"a": np.ones(3), "b": np.ones(4)}}, "the same number"),
        ({"observation": np.ones((2, 3000))}, "a trial has more than 2,048 numbers"),
        ({"observation": np.ones((5, 2))}, r"\(5, 2\).*\(5,\)"),
        ({"prior": {"a": js.Uniform(np.zeros(17), 1)}}, "more than 16 parameters"),
        ({"settings": js.Settings(steer=False)}, "learned likelihood"),
    ],
)
def test_trials_that_cannot_work_cost_at_most_one_run(options, message):
    counted = Counted(lambda rng, theta: theta["a"] + rng.normal())
    options = {"prior": {"a": js.Uniform(0, 1)}, "observation": np.ones(5)} | options
    with pytest.raises(js.JswyftError, match=message):
        js.infer(KEY, counted.simulator, budget=1000, trials=True, progress=False, **options)
    assert len(counted.calls) <= 1
