"""Whole analyses by the compressed likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswyft as js
from examples.benchmarks import large, measures
from tests import exact

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def image():
    problem = large.counts()
    arguments = problem.simulator, problem.prior, problem.observation
    return problem, *js.infer(KEY, *arguments, budget=3000, progress=False)


def test_a_masked_image_of_counts_has_its_exact_posterior(image):
    problem, posterior, state = image
    assert state.method.name == "compressed likelihood"
    assert len(state.used) <= 3000
    assert exact.error(posterior, problem.exact) < 0.12


def test_its_intervals_cover_real_runs_as_often_as_they_say(image):
    problem, posterior, _ = image
    theta = posterior.region.sample(jax.random.key(2), 300)
    images = jax.vmap(problem.simulator.model)(jax.random.split(jax.random.key(3), 300), theta)

    def rank(x, peak):
        marginal = posterior.given(x)["peak"]
        return jnp.mean(marginal.sample(KEY, 256) < peak)

    ranks = jax.jit(jax.vmap(rank))(images, theta["peak"])
    assert np.mean(np.abs(ranks - 0.5) < 0.34) == pytest.approx(0.68, abs=0.1)  # 3.7 errors


def test_a_saved_posterior_reads_other_images_and_doubts_strange_ones(image, tmp_path):
    problem, posterior, _ = image
    js.save(tmp_path / "image.posterior", posterior)
    loaded = js.load(tmp_path / "image.posterior", featurizer=js.featurizers.Convolve())
    other = problem.simulator.model(jax.random.key(4), posterior.median())
    assert loaded.given(other)["sky"].median() == posterior.given(other)["sky"].median()
    assert loaded.valid_for(other)
    assert not loaded.valid_for(other * 2 * (np.indices(other.shape).sum(axis=0) % 2))


def test_its_likelihood_has_the_posteriors_curvature(image):
    _, posterior, state = image
    point = posterior.median()
    hessian = jax.jit(jax.hessian(state.likelihood.log_prob))(point)
    covariance = np.linalg.inv([[-hessian[a][b] for b in point] for a in point])
    stds = [posterior[name].std() for name in point]
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), stds, rtol=0.2)


def test_a_table_of_images_need_not_follow_the_prior(image):
    problem, rng = image[0], np.random.default_rng(0)
    design = {"sky": (0.3, 1.2), "peak": (1, 10), "width": (0.08, 0.3)}
    theta = {name: rng.uniform(*ends, 3000) for name, ends in design.items()}
    images = jax.vmap(problem.simulator.model)(jax.random.split(KEY, 3000), theta)
    with pytest.warns(js.InferenceWarning, match="of the table's runs lie near the posterior"):
        posterior = js.fit(KEY, problem.prior, theta, images, problem.observation)
    assert posterior.method.startswith("method: compressed likelihood")
    # Few of a table's runs lie near the posterior, so it is coarser than rounds. This gives 0.19.
    assert exact.error(posterior, problem.exact) < 0.25


def test_many_modes_in_many_parameters_go_to_truncation_rounds():
    def model(key, theta):
        return jnp.sin(np.pi * theta["z"]) + 0.05 * jax.random.normal(key, (17,))

    simulator, prior = js.Simulator(model), {"z": js.Uniform(np.zeros(17), 1)}
    state = js.init(prior, np.full(17, 0.7), budget=10_000)
    for _ in range(3):
        state, _ = js.step(KEY, state, simulator)
        if state.method.name == "truncation rounds":
            break
    assert ("compressed likelihood", "the posterior has many modes") in state.method.refused


@pytest.mark.filterwarnings("ignore:.*has not settled:jswyft.InferenceWarning")
def test_rounds_go_on_adding_runs_once_an_integer_is_decided():
    problem = large.delay()
    arguments = problem.simulator, problem.prior, problem.observation
    posterior, state = js.infer(KEY, *arguments, budget=3000, progress=False, **problem.options)
    assert state.method.name == "compressed likelihood"
    assert min(info.new for info in state.history) > 40
    # Statistics that widen a posterior by a fifth also shift it by 0.7 deviations, as a rule.
    truth = problem.exact(np.random.default_rng(0), 50_000)
    assert posterior["echo"].std() == pytest.approx(truth.std(), rel=0.2)
    assert posterior["echo"].mean() == pytest.approx(truth.mean(), abs=truth.std())
    error = measures.error_1d(measures.marginal_draws(KEY, posterior), truth)
    assert posterior.verdict.ok or error > 0.05  # a right answer does not warn
