"""Analyses of many parameters: against exact answers, and where the method must step aside."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.estimation.enclosure import enclose_widely
from jswyft.estimation.space import Space

KEY = jax.random.key(0)


def white(std):
    return lambda key, theta, output: output + std * jax.random.normal(key, output.shape)


def after_steps(steps, simulator, prior, observation, **options):
    state = js.init(prior, observation, progress=False, **{"budget": 2000} | options)
    for _ in range(steps):
        state, _ = js.step(KEY, state, simulator)
    return state


def distance(marginal, cdf):
    """Kolmogorov's, which is about 0.01 for a fit to a few thousand exact draws."""
    return stats.kstest(np.asarray(marginal.sample(KEY, 50_000)), cdf).statistic


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda key, t: jnp.sin(jnp.pi * t["z"]), "the data barely narrow the prior"),
        (lambda key, t: t["z"] + jax.random.normal(key, (20,)), "the model is stochastic"),
    ],
)
def test_a_million_modes_and_a_stochastic_model_cost_only_the_opening(model, reason):
    prior = {"z": js.Uniform(np.zeros(20), 1)}
    state = after_steps(2, js.Simulator(model, white(0.1)), prior, np.full(20, 0.7))
    assert ("emulator", reason) in state.course.method.refused
    assert len(state.used) < 150


@pytest.mark.slow
def test_a_hierarchy_of_thirty_groups_with_noise_of_unknown_level(tmp_path):
    rng, groups, readings = np.random.default_rng(0), 30, 4
    x = 1.5 + 0.6 * rng.normal(size=(groups, 1)) + 0.5 * rng.normal(size=(groups, readings))
    prior = {
        "mean": js.Uniform(-10, 10),
        "between": js.Uniform(0, 3),
        "within": js.Uniform(0.05, 3),
        "group": js.Normal(np.zeros((groups, 1)), 1),
    }
    simulator = js.Simulator(
        lambda key, t: t["mean"] + t["between"] * t["group"] * np.ones(readings),
        lambda key, t, output: output + t["within"] * jax.random.normal(key, output.shape),
    )
    posterior, state = js.infer(KEY, simulator, prior, x, budget=3000, progress=False)

    # The groups integrate out, which leaves three parameters for a grid.
    axes = np.linspace(0.7, 2.2, 150), np.linspace(0.15, 1.3, 150), np.linspace(0.3, 0.8, 150)
    mean, between, within = np.meshgrid(*axes, indexing="ij", sparse=True)
    variance, means = between**2 + within**2 / readings, x.mean(axis=1)
    log_density = (
        -groups / 2 * ((means.var() + (means.mean() - mean) ** 2) / variance + np.log(variance))
    )
    log_density -= x.var(axis=1).sum() * readings / within**2 / 2
    log_density -= groups * (readings - 1) * np.log(within)
    mass = np.exp(log_density - log_density.max())
    mass /= mass.sum()
    for axis, (name, nodes) in enumerate(zip(prior, axes, strict=False)):
        own = mass.sum(axis=tuple({0, 1, 2} - {axis}))
        below = np.cumsum(own) - own / 2
        assert distance(posterior[name], lambda t, n=nodes, b=below: np.interp(t, n, b)) < 0.04
        inside = np.isfinite(np.asarray(posterior[name].log_prob(nodes)))
        assert own[~inside].sum() < 1e-3
    for group in range(groups):
        exact = np.sum(mass * between * (means[group] - mean) / variance)
        assert posterior[f"group[{group}, 0]"].mean() == pytest.approx(exact, abs=0.04)
    assert state.history[-1].confirmed and len(state.used) < 1000

    # The likelihood serves a user's own float32 code.
    def exact_log_prob(theta):
        mean = theta["mean"] + theta["between"] * theta["group"]
        return jax.scipy.stats.norm.logpdf(x, mean, theta["within"]).sum()

    groups = (means - means.mean())[:, None] / 0.7
    point = {"mean": means.mean(), "between": 0.6, "within": 0.5, "group": groups}
    found, exact = (
        jax.jit(jax.grad(f))(point) for f in (state.likelihood.log_prob, exact_log_prob)
    )
    np.testing.assert_allclose(found["group"], exact["group"], atol=0.2)
    assert found["between"] == pytest.approx(float(exact["between"]), rel=0.1)

    js.save(tmp_path / "posterior", posterior)
    assert js.load(tmp_path / "posterior")["mean"].mean() == pytest.approx(posterior["mean"].mean())


def test_draws_beyond_the_end_of_a_prior_leave_that_parameter_uncut():
    region = js.Region({"a": js.Uniform(0, 1), "b": js.Normal(0, 1), "c": js.Normal(0, 1)})
    z = [12, 400, 1] + 0.01 * np.random.default_rng(0).normal(size=(1000, 3))
    found = enclose_widely(Space(region, None, None, np.zeros(1)), z, 1000, 1e-4).intervals
    assert (found["a"], found["b"]) == (region.intervals["a"], region.intervals["b"])
    np.testing.assert_allclose(found["c"], [[0.95, 1.05]], atol=0.015)
