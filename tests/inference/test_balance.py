"""The weights of the rows bring their averages nearer to the prior's exact ones."""

import jax
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks.problems import normal_noise
from jswyft.estimation import balance
from jswyft.ratio import Table


def weighted(seed, region, model, noise, n=1000):
    rng = np.random.default_rng(seed)
    theta = region.draw_matrix(rng, n)
    s = region.transform().encode(theta).astype(np.float32)
    table = Table.of(s, model(theta), noise)
    return theta, balance.weights(rng, region, s, np.arange(n), table, 1024)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


@pytest.mark.parametrize(("gain", "expected"), [(1, 1), (4, 4), (100, 6)])
def test_the_stretch_is_that_of_a_linear_response_up_to_a_limit(gain, expected):
    points = np.random.default_rng(0).random((500, 2))
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    found = balance.stretch(points, points @ turn * [gain, 1])
    exact = turn * [1, 1 / expected]
    np.testing.assert_allclose(found @ found.T, exact @ exact.T, atol=1e-6)


def test_a_response_of_pure_chance_stretches_little():
    rng = np.random.default_rng(0)
    found = balance.stretch(rng.random((1000, 3)), rng.standard_normal((1000, 50)))
    assert np.linalg.cond(found) < 1.2


def test_a_narrow_likelihood_is_integrated_best_with_the_stretch(monkeypatch):
    region, noise = js.Region({"z": js.Uniform(np.zeros(4), 1)}), normal_noise(0.05)
    centres = np.mgrid[0.2:0.8:5j, 0.2:0.8:5j].reshape(2, -1).T

    def error(power):
        """Of 200 integrals that are 1, which gives it to about 5%."""
        found = []
        for seed in range(8):
            theta, weight = weighted(seed, region, lambda theta: theta[:, :2], noise)
            likelihood = stats.norm.pdf(theta[:, None, :2], centres, 0.05).prod(axis=2)
            found.append(np.average(likelihood, 0, weight**power) - 1)
        return rms(found)

    stretched, unweighted = error(1), error(0)
    monkeypatch.setattr(balance, "_MOST_STRETCH", 1)
    assert stretched < 0.8 * error(1) < 0.8 * unweighted


def test_marginals_are_evened_out_in_many_dimensions_and_for_integers():
    region = js.Region({"n": js.Integer(1, 4), "z": js.Uniform(np.zeros(12), 1)})
    theta, weight = weighted(0, region, lambda theta: theta, normal_noise(0.1), n=4000)
    chance = np.sqrt(0.25 * 0.75 / 4000)
    shares = [np.average(theta[:, 0] == n, weights=weight) for n in range(1, 5)]
    assert rms(np.subtract(shares, 0.25)) < chance / 2
    assert rms(np.average(theta[:, 1:] < 0.25, 0, weight) - 0.25) < chance / 2
    assert weight.std() < 0.5


@pytest.mark.parametrize(
    "noise",
    [
        lambda key, theta, x: x,
        lambda key, theta, x: x * np.nan,
        lambda key, theta, x: {"flag": x[0] > 0.5, "count": jax.random.poisson(key, 9 * x)},
        lambda key, theta, x: 1e30 * (x + jax.random.normal(key, x.shape, "complex64")),
    ],
    ids=["none", "nan", "discrete", "complex"],
)
def test_any_noise_gives_usable_weights(noise):
    region = js.Region({"z": js.Uniform(np.zeros(2), 1)})
    theta, weight = weighted(0, region, lambda theta: theta, noise)
    assert weight.min() > 0
    np.testing.assert_allclose(weight @ theta / 1000, 0.5, atol=0.004)  # chance gives 0.009
