"""Searches with an integer parameter, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jswyft as js
from jswyft.cache import Proposal
from jswyft.normals import Normals
from jswyft.priors.scores import NormalScores
from jswyft.strategies.search import integers

KEY, TIMES = jax.random.key(0), np.linspace(0, 1, 60)


def white(std):
    return lambda key, theta, output: output + std * jax.random.normal(key, output.shape)


def test_dequantised_scores_are_standard_normal_and_give_their_integer_back():
    region, rng = js.Region({"n": js.Integer(1, 3)}), np.random.default_rng(0)
    scores, theta = NormalScores(region.prior), region.draw_matrix(rng, 20_000)
    z = scores.of(theta, rng.random(theta.shape))
    np.testing.assert_array_equal(scores.theta(z), theta)
    np.testing.assert_allclose(np.quantile(special.ndtr(z), [0.1, 0.45]), [0.1, 0.45], atol=0.015)


def test_a_round_adds_its_runs_at_the_wanted_values_however_rare_those_are():
    prior = {"n": js.Integer(0, 999), "size": js.Normal(0, 1)}
    simulator = js.Simulator(lambda key, t: t["size"] + t["n"] * TIMES, white(1.0))
    state, _ = js.step(KEY, js.init(prior, 500 * TIMES, budget=1000), simulator)
    wanted = Proposal((0, 1), Normals(np.ones(1), np.array([[0, 1.0]]), np.diag([1e-4, 0.1])[None]))
    request = integers.request(np.random.default_rng(0), state.data, state.region, wanted, 200)
    _, rows = js.draw(
        KEY, state.cache, simulator, request.region, request.expected, proposal=request.proposal
    )
    assert set(np.asarray(rows.theta["n"]).tolist()) == {499, 500}
    assert len(rows) == pytest.approx(200, abs=4 * 200**0.5)
    assert np.std(rows.theta["size"]) == pytest.approx(0.1, rel=0.25)


def lag(n, size, xp):
    return size * xp.exp(-0.5 * ((TIMES - n / 300) / 0.03) ** 2)


def choice(n, size, xp):
    return xp.where(n == 0, size * TIMES, xp.where(n == 1, xp.cos(9 * TIMES), xp.sin(size * TIMES)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "most", "truth", "std"), [(lag, 300, (211, 2.0), 0.15), (choice, 2, (0, 0.5), 0.04)]
)
def test_a_lag_and_a_choice_between_models(model, most, truth, std):
    x = model(*truth, np) + std * np.random.default_rng(1).normal(size=len(TIMES))
    prior = {"n": js.Integer(0, most), "size": js.Uniform(0, 5)}
    simulator = js.Simulator(lambda key, t: model(t["n"], t["size"], jnp), white(std))
    posterior, state = js.infer(KEY, simulator, prior, x, budget=3000, progress=False)

    values, sizes = np.arange(most + 1), np.linspace(0, 5, 2000)
    squares = [(((x - model(n, sizes[:, None], np)) / std) ** 2).sum(axis=1) for n in values]
    mass = special.softmax(-np.array(squares) / 2)
    found = np.exp(np.asarray(posterior["n"].log_prob(values)))
    assert np.abs(found - mass.sum(axis=1)).sum() / 2 < 0.05
    mean = mass.sum(axis=0) @ sizes
    deviation = np.sqrt(mass.sum(axis=0) @ (sizes - mean) ** 2)
    assert posterior["size"].mean() == pytest.approx(mean, abs=0.12 * deviation)
    assert posterior["size"].std() == pytest.approx(deviation, rel=0.08)
    assert state.method.name == "emulator" and len(state.used) < 2500
