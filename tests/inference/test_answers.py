"""Whole analyses of awkward problems, against their exact posteriors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks import measures, problems
from examples.benchmarks.problems import centres, normal_noise, on_grid
from jswyft.priors import Ellipsoid
from tests import exact

KEY = jax.random.key(0)
UNIT = {"a": js.Uniform(0, 1)}
NOISE, UNIT_NOISE = normal_noise(0.2), normal_noise(1.0)


def infer(simulator, prior, observation, steer=True, **options):
    options = {"progress": False, "settings": js.Settings(steer=steer)} | options
    return js.infer(KEY, simulator, prior, observation, **options)[0]


@pytest.mark.slow
@pytest.mark.parametrize("steer", [True, False])
def test_the_two_modes_of_the_eggbox_become_two_intervals(steer):
    simulator = js.Simulator(problems.eggbox().simulator.model, normal_noise(0.02))
    posterior = infer(simulator, {"z": js.Uniform(0, 1)}, np.sin(np.pi / 4), steer, budget=3000)
    modes = [i for i in posterior.region.intervals["z"] if np.diff(i) > 0.05]
    (a, b), (c, d) = modes
    assert a < 0.22 < 0.28 < b < 0.45 < 0.55 < c < 0.72 < 0.78 < d
    assert np.mean(posterior["z"].sample(KEY, 40_000) < 0.5) == pytest.approx(0.5, abs=0.05)


@pytest.mark.slow
def test_a_failure_counts_against_its_parameters():
    def model(rng, theta):
        return theta["a"] if theta["a"] < 0.5 or rng.random() < 0.1 else np.nan

    with pytest.warns(js.InferenceWarning, match=r"runs \(4\d.\d%\) failed.*not finite"):
        posterior = infer(js.HostSimulator(model, NOISE), UNIT, 0.5, budget=5000, rounds=1)
    assert np.mean(posterior["a"].sample(KEY, 40_000) > 0.5) == pytest.approx(1 / 11, abs=0.03)


@pytest.mark.slow
def test_missing_runs_bias_nothing():
    def model(rng, theta):
        if theta["a"] > 0.5 and rng.random() < 0.8:
            raise MemoryError
        return theta["a"]

    with pytest.warns(js.InferenceWarning, match="missing data"):
        posterior = infer(js.HostSimulator(model, NOISE), UNIT, 0.5, budget=5000, rounds=1)
    # Taken for outcomes, they would leave 1/6.
    assert np.mean(posterior["a"].sample(KEY, 40_000) > 0.5) == pytest.approx(0.5, abs=0.07)


@pytest.mark.slow
def test_no_region_is_cut_because_it_was_slow():
    def model(rng, theta):
        if theta["a"] > 0.6:
            raise MemoryError
        return theta["a"]

    simulator = js.HostSimulator(model, normal_noise(0.01))
    state, _ = js.run_round(KEY, js.init(UNIT, 0.2), simulator, 1000, final=False)
    assert state.region.contains({"a": np.array([0.2, 0.7, 0.99])}).all()


@pytest.mark.slow
def test_a_cut_keeps_the_side_that_the_prior_pulls_towards():
    simulator = js.Simulator(lambda key, theta: theta["a"], UNIT_NOISE)
    state = js.init({"a": js.Normal(0, 1)}, 5.0)
    state, _ = js.run_round(KEY, state, simulator, 4000, final=False)
    kept = np.diff(stats.norm(2.5, 0.5**0.5).cdf(state.region.intervals["a"])).sum()
    assert kept > 1 - 2e-3


@pytest.mark.slow
def test_correlated_parameters_get_an_ellipsoid_and_keep_their_marginals():
    problem = problems.correlated(d=3)
    posterior = infer(
        problem.simulator, problem.prior, problem.observation, steer=False, budget=5000
    )
    assert posterior.region.mass < 0.1 * posterior.region.box.mass
    assert measures.lost_mass(posterior, problem.exact(np.random.default_rng(0), 50_000)) < 2e-3
    assert exact.error(posterior, problem.exact) < 0.06


@pytest.mark.slow
def test_in_an_ellipsoid_the_ratio_is_to_the_users_prior():
    truth = exact.posterior_of([0.8, -0.4])
    ellipsoid = Ellipsoid((0, 1), truth.mean, 4.5 * np.linalg.cholesky(truth.cov))
    region = js.Region(exact.GAUSSIAN.prior).within(ellipsoid)
    posterior = infer(exact.GAUSSIAN.simulator, region, [0.8, -0.4], budget=4000, rounds=1)
    assert exact.error(posterior, exact.GAUSSIAN.exact) < 0.05
    a = np.linspace(0, 1.2, 5)
    difference = posterior["a"].log_prob(a) - posterior["a"].log_ratio(a)
    np.testing.assert_allclose(difference, stats.norm.logpdf(a), atol=1e-3)


@pytest.mark.slow
def test_units_clutter_nuisances_and_nesting_do_not_matter():
    def model(rng, theta):
        signal = 1e-21 * (theta["m"] / 1e30 + 0.06 * theta["z"].sum() + 0.16 * rng.normal())
        return {
            "wave": {"h": signal * 1j, "on": rng.random() < 0.5},
            "junk": [7, rng.standard_cauchy()],
        }

    prior = {"m": js.Uniform(0, 1e30), "z": js.Normal(np.zeros(4), 1)}
    observation = {"junk": [7, 0.3], "wave": {"on": True, "h": 0.7e-21j}}
    posterior = infer(
        js.HostSimulator(model), prior, observation, budget=6000, rounds=1, nuisance=["z"]
    )
    truth = stats.truncnorm(-3.5, 1.5, 0.7e30, 0.2e30)
    assert posterior.names == ("m",)
    assert exact.error(posterior, lambda rng, n: truth.rvs((n, 1), rng)) < 0.06


@pytest.mark.slow
def test_with_x64_a_gps_time_is_resolved():
    t = 1126259462.4
    with jax.enable_x64():
        simulator = js.Simulator(lambda key, theta: theta["t"], normal_noise(0.01))
        posterior = infer(simulator, {"t": js.Uniform(t - 0.1, t + 0.1)}, t, budget=3000, rounds=1)
        assert exact.error(posterior, lambda rng, n: rng.normal(t, 0.01, (n, 1))) < 0.06


@pytest.mark.parametrize(
    ("most", "n", "std", "rounds"),
    [(5, 1.2, 1, 1), (9, 4.3, 0.5, 1), (9, 4, 0.05, 2), (10**6, 4e5, 3e4, 1)],
    ids=["broad", "narrower than a step", "decided, with no warning", "a million values"],
)
@pytest.mark.slow
def test_an_integer_and_a_gamma_parameter(most, n, std, rounds):
    simulator = js.Simulator(lambda key, theta: [theta["n"] / std, theta["g"]], UNIT_NOISE)
    prior = {"n": js.Integer(0, most), "g": js.Gamma(2, rate=1)}
    posterior = infer(simulator, prior, [n / std, 0.5], budget=4000, rounds=rounds)
    masses = stats.norm.pdf(np.arange(most + 1), n, std)
    found = np.exp(posterior["n"].log_prob(np.arange(most + 1)))
    assert found.sum() == pytest.approx(1, abs=1e-3)
    assert np.abs(found - masses / masses.sum()).sum() / 2 < 0.04
    g = on_grid(
        np.random.default_rng(0),
        40_000,
        lambda g: np.log(g) - g - (g - 0.5) ** 2 / 2,
        centres(0, 9, 9000),
    )
    assert measures.error_1d(posterior["g"].sample(KEY, 40_000)[:, None], g) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("featurizer", [None, js.featurizers.Enrich()], ids=["Auto", "Enrich"])
def test_plain_heads_learn_a_spread_without_noise(featurizer):
    def model(key, theta):
        return jnp.exp(theta["s"]) * jax.random.normal(key, (6,))

    def exact_draws(rng, n):
        return on_grid(rng, n, lambda s: -6 * s - 3 * np.exp(-2 * s), centres(-2, 2, 4000))

    arguments = js.Simulator(model), {"s": js.Uniform(-2, 2)}, [1, -1, 1, 1, -1, 1]
    posterior = infer(*arguments, budget=6000, rounds=1, featurizer=featurizer)
    assert exact.error(posterior, exact_draws) < 0.15  # the prior gives 0.66


@pytest.mark.slow
def test_the_papers_boxes_and_classifier_find_a_curved_posterior():
    problem, settings = exact.CURVED, js.Settings(estimator="paper", regions="boxes")
    arguments = problem.simulator, problem.prior, problem.observation
    posterior = infer(*arguments, budget=6000, settings=settings)
    assert not posterior.region.ellipsoids
    assert exact.error(posterior, problem.exact) < 0.06


@pytest.mark.slow
def test_the_featurizer_of_trials_finds_their_spread():
    def exact_draws(rng, n):
        return on_grid(rng, n, lambda s: -20 * s - 10 * np.exp(-2 * s), centres(-2, 2, 4000))

    simulator = js.Simulator(lambda key, t: jnp.exp(t["s"]) * jax.random.normal(key, (20,)))
    x = stats.zscore(stats.norm.ppf(centres(0, 1, 20)))
    options = {"budget": 6000, "rounds": 1, "featurizer": js.featurizers.Trials()}
    posterior = infer(simulator, {"s": js.Uniform(-2, 2)}, x, **options)
    assert exact.error(posterior, exact_draws) < 0.1  # the prior gives 0.8


@pytest.mark.slow
def test_an_image_from_its_whole_prior():
    problem = problems.blob()
    posterior = infer(problem.simulator, problem.prior, problem.observation, budget=2000)
    assert exact.error(posterior, problem.exact) < 0.05


@pytest.mark.slow
def test_the_convolutions_of_an_image_learn_in_a_few_steps(monkeypatch):
    monkeypatch.setattr(js.ratio.network, "_SAMPLE_ROWS", 2**12)  # for a quicker start
    problem, settings = problems.blob(), js.Settings(steps=300, ensemble=1)
    region = js.Region(problem.prior).restrict({"theta[0]": (0.3, 0.5), "theta[1]": (0.45, 0.65)})
    arguments = problem.simulator, region, problem.observation
    posterior, _ = js.infer(KEY, *arguments, budget=2000, rounds=1, settings=settings)
    assert exact.error(posterior, problem.exact) < 0.15  # the region's prior gives over 0.6
