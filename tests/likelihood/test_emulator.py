"""The emulator, the sampler and the mixtures, against functions and densities that are known."""

import numpy as np
import pytest
from scipy import stats

from jswyft import normals
from jswyft.likelihood import sampling
from jswyft.likelihood.charts import Chart
from jswyft.likelihood.emulator import Emulator
from tests.cache.helpers import assert_follows


def waves(z):
    return np.sin(z[:, :1] + np.linspace(0, 3, 200) * z[:, 1:])


def test_left_out_errors_are_those_at_new_points_and_show_a_rough_model():
    rng = np.random.default_rng(0)
    z, new = rng.normal(0, 0.5, (2, 200, 2))
    rows, unit, errors = np.arange(200), np.full(200, 0.1), []
    for model in (waves, lambda z: waves(z) + 0.05 * np.sign(np.sin(300 * z[:, :1]))):
        emulator = Emulator.fit(rng, z[None], model(z), rows, unit)
        misses = emulator.left_out(z[None], rows) - model(z), emulator(new[None])[0] - model(new)
        errors.append([np.median(np.abs(miss).max(axis=1)) for miss in misses])
    assert max(errors[0]) < 1e-3
    assert errors[1] == pytest.approx([0.05, 0.05], rel=0.4)
    assert emulator(np.full((1, 1, 2), 20.0))[1] > 5  # far beyond its rows


def test_annealing_finds_both_modes_in_their_proportion():
    def log_likelihood(z):
        wide = stats.norm.logpdf(z, [-1, 0.5], 0.1).sum(axis=1)
        return np.logaddexp(wide + np.log(3), stats.norm.logpdf(z, [1, -0.5], 0.03).sum(axis=1))

    rng = np.random.default_rng(0)
    particles = sampling.anneal(rng, log_likelihood, rng.standard_normal((512, 2)), 0, 1)
    z = sampling.chains(rng, log_likelihood, particles, 10).z
    assert np.mean(z[:, 0] > 0) == pytest.approx(0.25, abs=0.03)
    last = z[-512:]
    assert_follows(last[last[:, 0] < 0, 1], stats.norm(0.5 / 1.01, 0.1 / 1.01**0.5).cdf)


@pytest.mark.parametrize("curved", [False, True])
def test_chains_take_local_steps_only_where_their_guide_does_not_fit(curved):
    def log_likelihood(z):
        calls.append(len(z))
        return stats.norm.logpdf(z[:, 1] - np.sin(5 * z[:, 0]) * curved, 0, 0.01)

    rng, calls = np.random.default_rng(0), []
    z = rng.standard_normal((512, 2)) * [1, 0.01]
    z[:, 1] += np.sin(5 * z[:, 0]) * curved
    z = sampling.chains(rng, log_likelihood, sampling.Particles(z, log_likelihood(z), 1.0), 20).z
    assert len(calls) > 140 if curved else len(calls) < 75
    assert_follows(z[-512:, 1] - np.sin(5 * z[-512:, 0]) * curved, stats.norm(0, 0.01).cdf)


def test_a_mixture_takes_as_many_normals_as_its_points_need():
    rng = np.random.default_rng(0)
    factors = np.array([np.eye(2), [[0.1, 0], [0.3, 0.05]]])
    truth = normals.Normals(np.array([0.7, 0.3]), np.array([[0.0, 0], [5, 5]]), factors)
    x = truth.sample(rng, 3000)
    found = normals.fit(rng, x, len(x))
    assert len(found.weight) == 2
    assert np.abs(found.log_prob(x) - truth.log_prob(x)).mean() < 0.06
    assert len(normals.fit(rng, rng.standard_normal((3000, 2)), 3000).weight) == 1
    one = 0.7 * stats.multivariate_normal([0, 0]).pdf([0.5, -1])
    assert np.exp(truth.log_prob(np.array([[0.5, -1]]))) == pytest.approx(one)


def test_particles_reach_the_ends_of_a_thin_ridge_on_which_a_product_is_fixed():
    rng, nodes = np.random.default_rng(0), np.linspace(-6, 6, 4097)
    chart = Chart.of(nodes, np.outer(stats.norm.logcdf(nodes), np.ones(2)))

    def log_likelihood(z):  # two uniform parameters, whose product is 0.02 to 0.3%
        return -(((stats.norm.logcdf(z).sum(axis=1) - np.log(0.02)) / 0.003) ** 2) / 2

    first = rng.uniform(0.1, 0.2, 512)
    start = stats.norm.ppf(np.column_stack([first, 0.02 / first * rng.normal(1, 0.003, 512)]))
    z = sampling.anneal(rng, log_likelihood, start, 1.0, 1.0, charts=[chart]).z
    along = stats.norm.logcdf(z[:, 0]) / np.log(0.02)
    assert stats.kstest(along, "uniform").statistic < 0.09  # the null's 0.1% level
