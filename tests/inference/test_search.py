"""Analyses that an emulator guides, with default settings, against their exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks import measures, noisy, problems
from examples.benchmarks.problems import Problem, centres, normal_noise, on_grid
from jswyft.strategies.search import sizes, steering
from jswyft.strategies.search.stopping import Phase
from jswyft.strategies.search.surrogate import Found, Surrogate
from tests import exact
from tests.conftest import analysis

KEY = jax.random.key(0)
TIMES = np.linspace(-1, 1, 40)
READINGS = 3 + 40 * TIMES + 0.5 * np.random.default_rng(0).standard_normal(40)
WIDE = {"a": js.Uniform(-1000, 1000), "b": js.Uniform(-1000, 1000), "s": js.LogUniform(0.01, 100)}


def line(rng, theta):
    return {
        "early": theta["a"] + theta["b"] * TIMES[:25],
        "late": theta["a"] + theta["b"] * TIMES[25:],
    }


def scatter(key, theta, output):
    noise = theta["s"] * jax.random.normal(key, (40,))
    return {"early": output["early"] + noise[:25], "late": output["late"] + noise[25:]}


def nested(x):
    return {"early": x[:25], "late": x[25:]}


def line_posterior(x):
    """Under flat priors on the line and on the log of the level."""
    design = np.column_stack([np.ones(40), TIMES])
    best, (squares,), *_ = np.linalg.lstsq(design, x)

    def draws(rng, n):
        s = np.sqrt(squares / rng.chisquare(38, (n, 1)))
        steps = rng.multivariate_normal([0, 0], np.linalg.inv(design.T @ design), n)
        return np.hstack([best + s * steps, s])

    return draws


LINE = Problem(WIDE, js.HostSimulator(line, scatter), nested(READINGS), line_posterior(READINGS))


@pytest.fixture(scope="module")
def needle():
    return analysis(LINE, budget=1000)


def runs(state):
    return sum(info.new for info in state.history)


def search(key, state, simulator):
    """All steps but the last, which would train the heads."""
    while not state.course or state.course.state.phase is not Phase.FINISHED:
        state, _ = js.step(key, state, simulator)
    return state, Found(state.data, state.course.state.fit, state.course.state.record.best)


def assert_right(found, most=0.035):
    assert exact.error(found.posterior, found.exact) < most
    assert measures.lost_mass(found.posterior, found.exact(np.random.default_rng(0), 50_000)) < 2e-3


def test_a_needle_in_a_wide_prior_with_noise_of_unknown_level(needle):
    assert_right(needle)
    last = needle.state.history[-1]
    assert last.confirmed and last.emulator_error < 0.1 and last.emulated > 1000
    assert runs(needle.state) == len(needle.state.used) < 500
    assert np.count_nonzero(needle.state.cache.points()[2]) == runs(needle.state)  # none emulated
    assert needle.posterior.region.mass < 1e-6


def test_the_level_costs_no_runs_and_a_parameter_that_both_read_is_steered(needle):
    assert {info.proposal.columns for info in needle.state.history[2:-1]} == {(0, 1)}

    def noise(key, theta, output):
        return output + 0.01 * theta["a"] * jax.random.normal(key, output.shape)

    simulator = js.Simulator(lambda key, theta: theta["a"] * jnp.ones(2), noise)
    state, found = search(
        KEY, js.init({"a": js.Uniform(1, 100)}, [7.0, 7.0], budget=500), simulator
    )
    assert (
        found.fit.rows.likelihood.columns.tolist()
        == [0]
        == found.fit.rows.likelihood.steered.tolist()
    )
    assert found.error < 0.1 and runs(state) < 400


def test_given_is_right_where_it_is_valid_and_says_where_it_is_not(needle):
    near = READINGS + 0.1 - 0.1 * TIMES  # over one deviation in each
    assert needle.posterior.valid_for(nested(near))
    assert exact.error(needle.posterior.given(nested(near)), line_posterior(near)) < 0.08
    assert "three of its deviations" in needle.posterior.given(nested(READINGS + 0.3)).doubts()[0]
    assert not needle.posterior.valid_for(nested(READINGS + 30))
    assert not needle.posterior.valid_for(nested(READINGS + np.sin(20 * TIMES)))


@pytest.mark.slow
def test_the_mean_moves_with_the_data_as_that_of_least_squares_does(needle):
    slope = jax.jit(jax.grad(lambda x: needle.posterior.given(nested(x))["b"].mean()))(READINGS)
    assert np.linalg.norm(slope - TIMES / (TIMES @ TIMES)) < 0.25 * np.linalg.norm(slope)


def test_real_runs_in_the_region_find_it_calibrated_and_the_file_keeps_it(needle, tmp_path):
    report, state = js.coverage(KEY, needle.posterior, needle.state, needle.simulator, n=400)
    # Each share is binomial if the heads are calibrated. Both too narrow and too wide fail.
    error = np.sqrt(report.levels * (1 - report.levels) / 400)
    for observed in report.observed.values():
        assert np.all(np.abs(observed - report.levels) < 0.02 + 3.5 * error)
    assert np.count_nonzero(state.cache.points()[2]) - runs(needle.state) == report.n == 400
    js.save(tmp_path / "p", needle.posterior)
    exact.assert_identical(js.load(tmp_path / "p"), needle.posterior)


@pytest.mark.slow
def test_another_noise_gets_its_own_posterior_without_a_run(needle):
    louder = js.HostSimulator(line, lambda key, t, y: scatter(key, t | {"s": 1.2 * t["s"]}, y))
    posterior = js.fit_marginals(KEY, needle.state, louder)
    assert posterior["s"].median() / needle.posterior["s"].median() == pytest.approx(1 / 1.2, 0.05)


@pytest.mark.slow
def test_without_the_emulator_real_runs_spend_the_budget_and_give_the_answer(capsys):
    problem = problems.frequency()
    settings = js.Settings(emulate=False)
    posterior, state = js.infer(
        KEY, problem.simulator, problem.prior, problem.observation, budget=1500, settings=settings
    )
    assert runs(state) > 1400 and not any(info.emulated for info in state.history)
    assert exact.error(posterior, problem.exact) < 0.05
    assert "No emulator is used" in capsys.readouterr().err


@pytest.mark.slow
def test_a_detector_that_saturates_over_nearly_all_the_prior(capsys):
    def draws(rng, n):
        return on_grid(
            rng, n, lambda a: stats.norm.logpdf(-0.3, np.tanh(a - 70), 0.02), centres(69, 71, 4000)
        )

    simulator = js.Simulator(lambda key, theta: jnp.tanh(theta["a"] - 70), normal_noise(0.02))
    posterior, _ = js.infer(KEY, simulator, {"a": js.Uniform(-300, 300)}, -0.3, budget=3000)
    assert exact.error(posterior, draws) < 0.035
    assert "Fresh runs confirm the emulator" in capsys.readouterr().err


def search_of_tanh(seed, reach, budget):
    simulator = js.Simulator(lambda key, theta: jnp.tanh(theta["a"]), normal_noise(0.01))
    state = js.init({"a": js.Uniform(-reach, reach)}, 0.5, budget=budget)
    return search(jax.random.key(seed), state, simulator)[1]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_rows_that_crowd_on_a_steep_slope_still_give_its_whole_peak(seed):
    found = search_of_tanh(seed, 500, 3000)
    assert np.abs(found.runs.output - 0.5).min() < 0.001
    surrogate = Surrogate.of_emulator(KEY, found.candidate, 1e-4)
    draws = surrogate.emulated.likelihood.space.scores.theta(surrogate.draws)
    truth = on_grid(
        np.random.default_rng(0),
        100_000,
        lambda a: stats.norm.logpdf(0.5, np.tanh(a), 0.01),
        centres(0.4, 0.7, 3000),
    )
    assert measures.error_1d(draws, truth) < 0.05


@pytest.mark.slow
def test_an_emulator_that_reaches_only_part_of_the_posterior_is_refuted(monkeypatch):
    runs, fit, candidate = search_of_tanh(0, 2, 400)
    assert not steering.validate(candidate, runs, 0, fit.rows.scored).missed
    reach = np.median(candidate.emulated.output(candidate.particles.z)[1])
    monkeypatch.setattr(steering, "_TRUST_RADIUS", reach)
    assert steering.validate(candidate, runs, 0, fit.rows.scored).missed


@pytest.mark.slow
@pytest.mark.parametrize("make", [noisy.unequal_modes, noisy.student])
def test_a_narrow_mode_beside_a_wide_one_and_heavy_tails(make):
    assert_right(analysis(make(), budget=3000))


@pytest.mark.slow
def test_a_rough_model_that_fails_in_places_gets_real_rows_only():
    with pytest.warns(js.InferenceWarning, match="gave no valid output"):
        found = analysis(noisy.rough(), budget=3000)
    assert not found.state.history[-1].confirmed and not found.state.history[-1].emulated
    assert_right(found, 0.05)  # the same model without its jumps and failures gives 0.2


@pytest.mark.slow
def test_a_stochastic_model_is_not_scored_by_its_luckiest_runs(capsys):
    def model(key, theta):
        return jnp.exp(theta["s"]) * jax.random.normal(key, (6,))

    def draws(rng, n):
        return on_grid(
            rng,
            n,
            lambda s: stats.norm.logpdf(1, 0, np.hypot(np.exp(s), 0.05)) * 6,
            centres(-3, 3, 4000),
        )

    simulator, x = js.Simulator(model, normal_noise(0.05)), [1, -1, 1, 1, -1, 1]
    posterior, _ = js.infer(KEY, simulator, {"s": js.Uniform(-3, 3)}, x, budget=2000)
    assert "the model is stochastic" in capsys.readouterr().err
    assert exact.error(posterior, draws) < 0.08


@pytest.mark.slow
def test_an_observation_in_the_wrong_units_warns():
    simulator = js.Simulator(lambda key, theta: theta["a"] * TIMES, normal_noise(0.1))
    problem = Problem({"a": js.Uniform(0, 1)}, simulator, 1000 * TIMES, None)
    with pytest.warns(js.InferenceWarning) as caught:
        analysis(problem, budget=400, settings=js.Settings(steps=100))
    assert any("unlike anything simulated" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_search_that_the_budget_cuts_short_warns():
    problem = noisy.rough()
    with pytest.warns(js.InferenceWarning) as caught:
        analysis(problem, budget=130, settings=js.Settings(steps=100))
    assert any("before the search had settled" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_search_at_its_own_cap_of_runs_does_not_advise_a_larger_budget(monkeypatch):
    monkeypatch.setattr(sizes, "_MOST_RUNS", 130)
    with pytest.warns(js.InferenceWarning):
        found = analysis(noisy.rough(), budget=3000, settings=js.Settings(steps=100))
    (finding,) = found.posterior.findings()
    assert f"its cap of {len(found.state.used)} runs" in finding.message
    assert finding.budget is None and len(found.state.used) <= 130
