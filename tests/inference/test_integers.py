"""Searches with an integer parameter, against exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from scipy import special, stats

import jswyft as js
from jswyft.cache import Proposal
from jswyft.estimation.space import Space
from jswyft.likelihood import hamiltonian
from jswyft.likelihood.hamiltonian import Chains
from jswyft.normals import Normals
from jswyft.priors.scores import NormalScores
from jswyft.strategies import requests
from jswyft.strategies.gradient.jumps import Integers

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
    request = requests.to_add(state.data, state.region, 200, None, wanted)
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


class ThreeModels(struct.PyTreeNode):
    """A likelihood whose values of n want other means, with other widths, of 20 nuisances."""

    def log_prob(self, z):
        n = jnp.round(3 * jax.scipy.special.ndtr(z[0]) - 0.5)
        width = 0.1 * (1 + n * (jnp.arange(20) < 3))
        return jax.scipy.stats.norm.logpdf(0.3 * n, z[1:], width).sum()


def test_jumps_weigh_values_that_favour_other_nuisances():
    region = js.Region({"n": js.Integer(0, 2), "z": js.Normal(np.zeros(20), 1)})
    space, rng = Space(region, None, None, None), np.random.default_rng(0)
    own, likelihood = Integers(space), ThreeModels()
    chains = Chains.at(own.snapped(rng.normal(size=(64, 21))), held=own.places)
    chains = hamiltonian.warm_up(rng, likelihood, chains, space.allows)
    chains, draws = hamiltonian.sample(rng, likelihood, chains, space.allows, steps=24)
    jumps = [own.between(hamiltonian.groups_of(rng, likelihood, chains, draws)), own.step]
    _, draws = hamiltonian.sample(rng, likelihood, chains, space.allows, steps=80, jumps=jumps)

    n = np.arange(3)[:, None]
    deviation = np.hypot(1, 0.1 * (1 + n * (np.arange(20) < 3)))
    exact = special.softmax(stats.norm.logpdf(0.3 * n, 0, deviation).sum(axis=1))
    values = space.scores.theta(np.concatenate(draws[16:]))[:, 0].astype(int)
    # At least 1,000 of the 4,096 draws count, so a share has a standard error under 0.016.
    np.testing.assert_allclose(np.bincount(values) / len(values), exact, atol=0.04)


def test_steps_alone_keep_an_uneven_prior():
    region = js.Region({"n": stats.poisson(2.0), "size": js.Normal(0, 1)})
    space, rng = Space(region, None, None, None), np.random.default_rng(0)
    own = Integers(space)
    z = own.snapped(np.zeros((4000, 2)))
    for _ in range(30):
        tried, log_factor = own.step(rng, z)
        z = np.where((-rng.exponential(size=len(z)) < log_factor)[:, None], tried, z)
    shares = np.bincount(space.scores.theta(z)[:, 0].astype(int))[:6] / len(z)
    np.testing.assert_allclose(shares, stats.poisson(2.0).pmf(range(6)), atol=4 * 0.007)


@pytest.mark.slow
def test_a_choice_between_line_shapes_among_twenty_nuisances():
    offset = np.abs(TIMES - 0.5) / 0.03
    shapes = 3 * np.stack([np.exp(-(offset**2) / 2), 1 / (1 + offset**2), np.exp(-offset)])
    background = np.cos(np.pi * np.outer(TIMES, np.arange(19)))
    designs = np.stack([np.column_stack([shape, background]) for shape in shapes])
    rng, std = np.random.default_rng(0), 0.1
    x = designs[1] @ np.append(1, rng.normal(size=19)) + std * rng.normal(size=len(TIMES))
    prior = {"shape": js.Integer(0, 2), "size": js.Normal(np.zeros(20), 1)}
    simulator = js.Simulator(
        lambda key, t: jnp.asarray(designs)[t["shape"]] @ t["size"], white(std)
    )
    posterior, state = js.infer(KEY, simulator, prior, x, budget=3000, progress=False)

    covariances = designs @ designs.swapaxes(1, 2) + std**2 * np.eye(len(TIMES))
    mass = special.softmax([stats.multivariate_normal(cov=c).logpdf(x) for c in covariances])
    found = np.exp(np.asarray(posterior["shape"].log_prob(np.arange(3))))
    assert np.abs(found - mass).sum() / 2 < 0.05
    means = np.array(
        [shape @ np.linalg.solve(c, x) for shape, c in zip(shapes, covariances, strict=True)]
    )
    size = posterior["size[0]"]
    assert size.mean() == pytest.approx(mass @ means, abs=0.12 * float(size.std()))
    assert len(state.used) < 1000


@pytest.mark.slow
def test_a_table_with_a_choice_between_models_gets_an_emulator():
    rng, std = np.random.default_rng(1), 0.02
    x = choice(0, 0.4, np) + std * rng.normal(size=len(TIMES))
    prior = {"n": js.Integer(0, 2), "size": js.Uniform(0, 5)}
    theta = {"n": np.arange(150) % 3, "size": rng.uniform(0, 5, 150)}
    outputs = choice(theta["n"][:, None], theta["size"][:, None], np)
    posterior = js.fit(KEY, prior, theta, outputs, x, noise=js.Noise.normal(std))

    sizes = np.linspace(0, 5, 20_000)
    squares = [((x - choice(n, sizes[:, None], np)) ** 2).sum(axis=1) for n in range(3)]
    mass = special.softmax(-np.array(squares) / std**2 / 2)
    found = np.exp(np.asarray(posterior["n"].log_prob(np.arange(3))))
    assert posterior.method.startswith("method: emulator")
    assert np.abs(found - mass.sum(axis=1)).sum() / 2 < 0.05
    mean = mass.sum(axis=0) @ sizes
    deviation = np.sqrt(mass.sum(axis=0) @ (sizes - mean) ** 2)
    assert posterior["size"].mean() == pytest.approx(mean, abs=0.12 * deviation)
    assert posterior["size"].std() == pytest.approx(deviation, rel=0.08)
