"""Predicted data against exact predictive distributions, and what they say of an observation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks import problems
from jswyft.outputs import Structure
from jswyft.predictive.misfit import misfits
from tests import exact

KEY = jax.random.key(3)
N = 1000


def assert_follows(found, wanted):
    """Null: one distribution. At n = 1000, chance gives 0.06 once in 1,000; heads add 0.02."""
    for column in range(wanted.shape[1]):
        assert stats.ks_2samp(found[:, column], wanted[:, column]).statistic < 0.08


def gaussian_outputs(x):
    return exact.posterior_of(x).rvs(40_000, np.random.default_rng(0)) @ exact.MIXING.T


def with_noise(outputs, std):
    return outputs + std * np.random.default_rng(1).standard_normal(outputs.shape)


def runs(state):
    return len(state.cache._now().simulated())


def test_data_follow_the_exact_predictive_and_a_second_call_runs_nothing(gaussian):
    data, state = js.predict(KEY, gaussian.posterior, gaussian.state, gaussian.simulator, n=N)
    assert data.shape == (N, 2)
    assert_follows(data, with_noise(gaussian_outputs(gaussian.observation), exact.STD))
    assert 0 < runs(state) - runs(gaussian.state) < N
    again, after = js.predict(KEY, gaussian.posterior, state, gaussian.simulator, n=N)
    np.testing.assert_array_equal(again, data)
    other, after = js.predict(jax.random.key(4), gaussian.posterior, after, gaussian.simulator, n=N)
    assert runs(after) == runs(state)
    assert not np.array_equal(other, data)

    # The cache is still a Poisson process of the prior, also where the posterior has added rows.
    _, rows = js.draw(KEY, after.cache, gaussian.simulator, js.Region(gaussian.prior), 8000)
    assert abs(len(rows) - 8000) < 4 * 8000**0.5
    assert all(stats.kstest(rows.theta[name], "norm").pvalue > 1e-3 for name in "ab")


@pytest.mark.slow
def test_runs_follow_a_curved_joint_and_not_its_marginals(curved):
    bare = js.Simulator(exact.bend)
    data, _ = js.predict(KEY, curved.posterior, curved.state, bare, n=N)
    a, b = curved.exact(np.random.default_rng(0), 40_000).T
    assert_follows(data, np.column_stack([a, b + a**2]))


def test_after_a_search_no_joint_is_needed(ring):
    data, _ = js.predict(KEY, ring.posterior, ring.state, ring.simulator, n=N)
    a, b, c = ring.exact(np.random.default_rng(0), 40_000).T
    outputs = np.column_stack([a, np.hypot(a - 0.6, b - 0.8), c])
    assert_follows(data, with_noise(outputs, problems.RING_NOISE))


@pytest.mark.slow
def test_a_nuisance_parameter_follows_its_posterior_for_other_data_too(gaussian):
    arguments = gaussian.simulator, gaussian.prior, gaussian.observation
    options = {"budget": 4000, "rounds": 1, "cache": gaussian.state.cache, "progress": False}
    posterior, state = js.infer(KEY, *arguments, nuisance="b", **options)
    data, _ = js.predict(KEY, posterior.given([-0.5, 1.0]), state, gaussian.simulator, n=N)
    assert_follows(data, with_noise(gaussian_outputs([-0.5, 1.0]), exact.STD))


@pytest.mark.slow
def test_an_integer_an_angle_and_two_modes():
    def model(key, theta):
        phi = theta["phi"]
        return jnp.array([theta["k"], theta["m"] ** 2, jnp.cos(phi), jnp.sin(phi)])

    prior = {"k": js.Integer(0, 20), "m": js.Uniform(-2, 2), "phi": js.Uniform(0, 2 * np.pi)}
    std, x = np.float32([0.7, 0.15, 0.2, 0.2]), np.array([7, 1, 1, 0])
    simulator = js.Simulator(model, problems.normal_noise(std))
    posterior, state = js.infer(KEY, simulator, prior, x, budget=4000, rounds=1, progress=False)
    assert "m (mode 2: " in str(posterior)
    assert "phi wraps around" in posterior._repr_html_()
    assert posterior["k"].mode() == 7
    data, _ = js.predict(KEY, posterior, state, simulator, n=N)

    def drawn(grid, log_likelihood):
        mass = np.exp(log_likelihood(grid))
        return np.random.default_rng(0).choice(grid, 40_000, p=mass / mass.sum())

    k = drawn(np.arange(21), lambda k: -(((k - 7) / 0.7) ** 2) / 2)
    m = drawn(problems.centres(-2, 2, 4000), lambda m: -(((m**2 - 1) / 0.15) ** 2) / 2)
    phi = drawn(problems.centres(0, 2 * np.pi, 4000), lambda phi: np.cos(phi) / 0.2**2)
    assert_follows(data, with_noise(np.column_stack([k, m**2, np.cos(phi), np.sin(phi)]), std))


def test_failed_runs_are_replaced(gaussian):
    def flaky(rng, theta):
        return exact.MIXING @ [theta["a"], theta["b"]] * (np.nan if rng.random() < 0.3 else 1)

    state = js.init(gaussian.prior, gaussian.observation)
    data, _ = js.predict(KEY, gaussian.posterior, state, js.HostSimulator(flaky, exact.NOISE), n=N)
    assert data.shape == (N, 2)
    assert_follows(data, with_noise(gaussian_outputs(gaussian.observation), exact.STD))


def test_bad_input_is_refused(gaussian, ring):
    posterior, state, simulator = gaussian.posterior, gaussian.state, gaussian.simulator
    trials = state.replace(problem=state.problem.of_trials())
    cases = {
        "second argument is a State": (state, posterior, simulator),
        "fourth argument is a function": (posterior, state, exact.model),
        "n must be a whole number": (posterior, state, simulator, 0),
        "trials=True": (posterior, trials, simulator),
        "but the state has": (posterior, ring.state, simulator),
        "lacks it": (ring.posterior, js.init(ring.prior, ring.observation), ring.simulator),
    }
    for message, arguments in cases.items():
        with pytest.raises(js.JswyftError, match=message):
            js.predict(KEY, *arguments)


def test_predict_warns_of_a_reading_that_the_model_cannot_explain(gaussian):
    shifted = js.Simulator(exact.model, lambda *row: exact.NOISE(*row) + np.float32([0, 9]))
    with pytest.warns(js.InferenceWarning, match=r"cannot explain observation\[1\]:"):
        js.predict(KEY, gaussian.posterior, gaussian.state, shifted)


def judged(seed, noise=1.0, wild=0.0):
    """The messages for forty readings of a line, against its exact predictive with flat priors."""
    rng, design = np.random.default_rng(seed), np.vander(np.linspace(-1, 1, 40), 2)
    x = design @ [2, 1] + noise * rng.standard_normal(40) + wild * (np.arange(40) == 17)
    covariance = np.linalg.inv(design.T @ design)
    theta = rng.multivariate_normal(covariance @ design.T @ x, covariance, 300)
    data = theta @ design.T + rng.standard_normal((300, 40))
    return misfits({"y": data}, {"y": x}, Structure.of({"y": x}))


def test_good_data_raise_nothing():
    """Each of two checks errs less than once in 301, and five or more in 200 would be 1% likely."""
    assert sum(bool(judged(seed)) for seed in range(200)) < 5


def test_one_wild_reading_among_forty_is_named_by_its_place():
    for seed in range(20):
        assert "cannot explain observation['y'][17]:" in judged(seed, wild=10)[-1]


def test_noise_twice_as_large_is_named_as_that():
    found = [judged(seed, noise=2) for seed in range(100)]
    named = [m[0] for m in found if len(m) == 1 and "noise of the observation['y']" in m[0]]
    assert len(named) >= 90
    assert 1.7 < np.median([float(m.split("about ")[1].split()[0]) for m in named]) < 2.2
