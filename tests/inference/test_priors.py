"""Whole analyses with joint priors, constraints and fixed values, against exact answers."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswyft as js
from examples.benchmarks import measures, priors
from tests import exact

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.mark.usefixtures("_brief_training")
def test_a_parameter_that_the_data_do_not_touch_learns_through_the_prior(tmp_path):
    case = priors.normal()
    posterior, _ = case.infer(KEY, "heads", rounds=2)
    assert exact.error(posterior, case.exact) < 0.04
    js.save(tmp_path / "posterior", posterior)
    exact.assert_identical(js.load(tmp_path / "posterior").mean(), posterior.mean())


@pytest.mark.usefixtures("_brief_training")
def test_a_learned_likelihood_keeps_to_a_constraint_written_in_numpy():
    case = priors.ordered()._replace(allowed=lambda t: np.greater(t["a"], np.asarray(t["b"])))
    posterior, state = case.infer(KEY, "learned", marginals=[("a", "b")])
    assert exact.error(posterior, case.exact) < 0.04
    assert priors.runs_outside(case, state) == 0
    assert (state.cache.points()[2] > 0).sum() == len(state.used) > 0.9 * case.budget
    pair = pickle.loads(pickle.dumps(posterior))["b", "a"]
    b, a = jax.jit(lambda pair: pair.sample(KEY, 20_000))(pair).T
    assert (a > b).all()
    grid = np.stack(np.meshgrid(np.arange(0.5, 200) / 200, np.arange(0.5, 201) / 201), axis=-1)
    density = np.exp(pair.log_prob(grid))
    assert not density[grid[..., 0] > grid[..., 1] + 1e-6].any()
    assert density.mean() == pytest.approx(1, abs=0.01)
    assert np.isfinite(jax.grad(pair.log_prob)(jnp.array([0.45, 0.55]))).all()


def test_the_fit_serves_shares_with_a_constraint_on_the_level_of_the_noise():
    case, offset = priors.shares(), np.array([1.0, -1.0])

    def noise(key, t, output):
        return output + t["unit"] * t["level"] * jax.random.normal(key, (2,))

    def draw_exact(rng, n):
        f, level = case.draw(rng, 4_000_000), rng.uniform(0.2, 1, 4_000_000)
        misfit = ((f @ case.matrix.T - case.x) ** 2).sum(axis=1) / (0.1 * level) ** 2
        weight = (level > f[:, 0]) * np.exp(-misfit / 2) / level**2
        return np.column_stack([f, level])[rng.choice(len(f), n, p=weight / weight.sum())]

    simulator = js.Simulator(
        lambda key, t: case.matrix @ t["f"] + t["offset"],
        noise,
        allowed=lambda t: t["level"] > t["f"][..., 0],
    )
    prior = case.prior | {"level": js.Uniform(0.2, 1), "unit": 0.1, "offset": offset}
    posterior, state = js.infer(
        KEY, simulator, prior, case.x + offset, budget=3000, marginals=[("f",)], progress=False
    )
    assert state.history[-1].confirmed
    assert exact.error(posterior, draw_exact) < 0.04
    truth = draw_exact(np.random.default_rng(0), 40_000)
    assert measures.lost_mass(posterior, truth) < 2e-3
    shares = np.asarray(posterior["f"].sample(KEY, 40_000))
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-5)
    assert measures.error_1d(shares, truth[:, :3]) < 0.04
    first = np.random.default_rng(0).dirichlet(np.ones(3), 40_000)  # of density 2
    assert np.exp(posterior["f"].log_prob(first)).mean() / 2 == pytest.approx(1, abs=0.1)
