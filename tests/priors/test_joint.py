"""Joint priors against their exact densities and draws. Each check fails by chance at ALPHA."""

import json

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jswyft as js
from jswyft.priors import Ellipsoid
from jswyft.priors.scores import NormalScores
from tests.cache.helpers import ALPHA, FAST, assert_follows, key

MEAN, COVARIANCE = np.array([1.0, -2.0]), np.array([[4.0, 0.9], [0.9, 0.25]])
NORMAL = js.Region({("b", "a"): js.MultivariateNormal(MEAN, COVARIANCE)})
ALPHAS = np.array([2.0, 0.7, 3.0])
SHARES = js.Region({("c", "a", "b"): stats.dirichlet(ALPHAS)})


def rng(seed=0):
    return np.random.default_rng(seed)


def ordered_modes(n, seed):
    """Two clumps, cut to 0 < a < b."""
    generator = rng(seed)
    x = generator.normal(size=(8 * n, 2)) + 6 * (generator.random((8 * n, 1)) < 0.15)
    return x[(x[:, 0] > 0) & (x[:, 0] < x[:, 1])][:n]


@pytest.fixture(scope="module")
def sampled():
    return js.Region({("a", "b"): js.FromSamples(ordered_modes(5000, 0))})


def assert_alike(draws, exact):
    """Along each axis, and along two diagonals."""
    d = exact.shape[1]
    for direction in [*np.eye(d), np.arange(1, d + 1), np.arange(1, d + 1) * (-1) ** np.arange(d)]:
        direction = direction / exact.std(axis=0)
        assert stats.ks_2samp(draws @ direction, exact @ direction).pvalue > ALPHA


def assert_is_cut_from(region, exact):
    inside = region.covers(exact)
    assert region.mass == pytest.approx(inside.mean(), rel=0.025 + 4.5 / np.sqrt(inside.sum()))
    assert_alike(region.draw_matrix(rng(1), 5000), exact[inside])


@pytest.mark.parametrize(
    "law",
    [
        js.MultivariateNormal(MEAN, COVARIANCE),
        stats.multivariate_normal(MEAN, COVARIANCE),
        dist.MultivariateNormal(MEAN, COVARIANCE),
    ],
)
def test_a_normal_has_its_density_under_any_names(law):
    x = rng().normal(MEAN, 0.5, (20, 2))
    exact = stats.multivariate_normal(MEAN, COVARIANCE).logpdf(x)
    np.testing.assert_allclose(js.Region({"w": law}).prior.log_prob(x), exact, rtol=1e-4)
    swapped = js.Region({("b", "a"): law}).prior
    np.testing.assert_allclose(swapped.log_prob(x[:, ::-1]), exact, rtol=1e-4)


def test_a_dirichlet_has_its_density_and_none_off_the_simplex():
    x = rng().dirichlet(ALPHAS, 20)
    found = SHARES.prior.log_prob(x[:, [1, 2, 0]])
    np.testing.assert_allclose(found, stats.dirichlet(ALPHAS).logpdf(x.T), atol=1e-3)
    assert np.all(SHARES.prior.log_prob(0.9 * x) == -np.inf)
    assert js.Region({("c", "a", "b"): dist.Dirichlet(ALPHAS)}).columns == SHARES.columns


@pytest.mark.parametrize(
    "cuts",
    [{}, {"a": (-1.5, np.inf)}, {"a": (-2.05, -2), "b": (0.3, 0.5)}, {"b": [(-3, -2), (4, 5)]}],
)
def test_a_cut_of_a_normal_has_its_mass_and_its_draws(cuts):
    exact = rng().multivariate_normal(MEAN, COVARIANCE, 10**6)[:, ::-1]
    assert_is_cut_from(NORMAL.restrict(cuts), exact)


def test_a_cut_far_out_in_a_tail_moves_the_other_parameter():
    region = NORMAL.restrict({"b": (21, 21.001)})
    assert region.mass == pytest.approx(0.001 * stats.norm.pdf(21, 1, 2), rel=0.03)
    given = stats.norm(-2 + 20 * 0.9 / 4, np.sqrt(0.25 - 0.9**2 / 4))
    assert_follows(region.draw_matrix(rng(), 4000)[:, 0], given.cdf)


def test_cuts_that_would_be_too_thin_together_are_made_in_part():
    region = js.Region({"w": js.MultivariateNormal(np.zeros(16), 0.5 + 0.5 * np.eye(16))})
    cuts = {f"w[{i}]": (-0.8 + i / 100, 0.8) for i in range(16)}
    narrowed = region.narrowed(cuts)
    assert narrowed.acceptance > 0.02
    assert narrowed.intervals["w[15]"] == [cuts["w[15]"]]
    assert narrowed.intervals["w[0]"] == [(-np.inf, np.inf)]


@pytest.mark.parametrize("cuts", [{}, {"c": (0.5, 0.6)}, {"a": (0.1, 0.2), "b": (0.3, 0.35)}])
def test_a_cut_of_a_dirichlet_has_its_mass_and_its_draws(cuts):
    assert_is_cut_from(SHARES.restrict(cuts), rng().dirichlet(ALPHAS, 10**6)[:, [1, 2, 0]])


def test_draws_give_a_prior_with_their_modes_and_their_edges(sampled):
    draws, exact = sampled.draw_matrix(rng(), 100_000), ordered_modes(100_000, 1)
    assert (draws[:, 0] > 0).all() and (draws[:, 0] < draws[:, 1]).all()
    assert np.mean((draws[:, 0] < 2) & (draws[:, 1] > 5)) < 0.001  # 0.2 if they were independent
    for direction in [1, 0], [0, 1], [1, 1], [-1, 1]:  # the chain itself is off by up to 0.035
        assert stats.ks_2samp(draws @ direction, exact @ direction).statistic < 0.035
    near = [np.mean(x[:, 1] - x[:, 0] < 0.1) for x in (draws, exact)]
    assert near[0] == pytest.approx(near[1], rel=0.2)


def test_a_mixture_is_cut_exactly_and_its_density_is_that_of_its_draws(sampled):
    draws = sampled.draw_matrix(rng(), 200_000)
    disc = Ellipsoid((0, 1), sampled.prior.to_base(np.array([0.8, 1.0])), 0.3 * np.eye(2))
    box = sampled.restrict({"a": (0.5, 1), "b": (0.8, 1.5)})
    for region in box, sampled.restrict({"a": (1.5, 5.5)}), sampled.within(disc):
        assert_is_cut_from(region, draws)
    points = rng().uniform([0.5, 0.8], [1, 1.5], (50_000, 2))
    assert 0.35 * np.exp(sampled.prior.log_prob(points)).mean() == pytest.approx(box.mass, rel=0.03)


def test_weights_and_labels_of_a_chain_count():
    x = rng().normal(0, 2, (8000, 2))
    weights = stats.multivariate_normal([1, 0], [[1, 0.7], [0.7, 1]]).pdf(x)
    weights /= stats.norm(0, 2).pdf(x).prod(axis=1)
    chain = js.FromSamples(pd.DataFrame(x, columns=["b", "a"]), weights)
    draws = js.Region({("a", "b"): chain}).draw_matrix(rng(), 50_000)
    np.testing.assert_allclose(draws.mean(axis=0), [0, 1], atol=0.08)  # of 2,400 effective draws
    np.testing.assert_allclose(np.cov(draws.T), [[1, 0.7], [0.7, 1]], atol=0.12)


def test_scores_are_standard_normal_and_can_be_undone():
    a = rng().normal(size=3000)
    curve = js.FromSamples(np.column_stack([a, a**2 + 0.3 * rng(1).normal(size=3000)]))
    for region in NORMAL, SHARES, js.Region({"w": curve, "u": js.Uniform(0, 1)}):
        scores, theta = NormalScores(region.prior), region.draw_matrix(rng(), 4000)
        z = scores.of(theta)
        assert_alike(z, rng().standard_normal((40_000, scores.width)))
        np.testing.assert_allclose(scores.theta(z), theta, atol=1e-7)


def test_a_joint_prior_is_plain_data(sampled):
    for region in (whole.restrict({"b": (0.3, 0.9)}) for whole in (NORMAL, SHARES, sampled)):
        again = js.Region.from_data(json.loads(json.dumps(region.to_data(), allow_nan=False)))
        assert again == region
        np.testing.assert_array_equal(again.draw_matrix(rng(), 50), region.draw_matrix(rng(), 50))


@pytest.mark.slow
def test_joint_priors_work_under_jit_and_grad(sampled):
    for region in (whole.restrict({"b": (0.3, 0.9)}) for whole in (NORMAL, SHARES, sampled)):
        theta = jax.jit(lambda region: region.sample(key(0), 4000))(region)
        draws = np.asarray(region.columns.pack(theta), float)
        assert_alike(draws, region.draw_matrix(rng(), 20_000))
        assert jax.jit(js.Region.contains)(region, theta).mean() > 0.999
        assert np.isfinite(jax.grad(region.prior.log_prob)(np.float32(draws[0]))).all()
    slope = jax.grad(NORMAL.prior.log_prob)(np.zeros(2, np.float32))
    np.testing.assert_allclose(slope[::-1], np.linalg.solve(COVARIANCE, MEAN), rtol=1e-4)


@pytest.mark.slow
def test_another_vector_distribution_is_fitted_to_its_draws():
    law = stats.multivariate_t(MEAN, COVARIANCE, df=4)
    assert_alike(js.Region({"w": law}).draw_matrix(rng(), 5000), law.rvs(50_000, random_state=1))


def test_a_cache_of_independent_rows_thins_to_a_joint_prior(tmp_path):
    wide = js.Region({"a": js.Normal(-2, 0.5), "b": js.Normal(1, 2)})
    js.draw(key(0), tmp_path, FAST, wide, 4000)
    _, rows = js.draw(key(1), tmp_path, FAST, NORMAL, 4000)
    assert abs(len(rows) - 4000) < 4.5 * np.sqrt(4000)
    exact = rng().multivariate_normal(MEAN, COVARIANCE, 100_000)[:, ::-1]
    assert_alike(rows.output, exact)
    overlap = np.minimum(1, np.exp(wide.prior.log_prob(exact) - NORMAL.prior.log_prob(exact)))
    assert np.mean(~rows.new) == pytest.approx(overlap.mean(), abs=0.035)
    assert not js.draw(key(2), tmp_path, FAST, NORMAL, 4000)[1].new.any()


def test_a_table_is_tested_against_the_joint_prior():
    x = rng().multivariate_normal(MEAN, COVARIANCE, 1000)
    prior = {"w": js.MultivariateNormal(MEAN, COVARIANCE)}
    assert len(js.add_samples(key(0), None, prior, {"w": x}, x)) == 1000
    with pytest.raises(js.JswyftError, match="does not follow"):
        js.add_samples(key(0), None, prior, {"w": rng().permuted(x, axis=0)}, x)
    shares = rng().dirichlet(ALPHAS, 1000)
    cache = js.add_samples(key(0), None, {"w": stats.dirichlet(ALPHAS)}, {"w": shares}, shares)
    with pytest.raises(js.JswyftError, match="sum to one"):
        js.draw(key(0), cache, FAST, js.Region({"w": js.Uniform(np.zeros(3), 1)}), 10)


DRAWS = rng().normal(size=(200, 3))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.MultivariateNormal([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: js.MultivariateNormal([0, 0], [[1, 1], [1, 1]]), "not positive definite"),
        (lambda: js.MultivariateNormal([0, 0], [[1, 0], [0.5, 1]]), "not symmetric"),
        (lambda: js.MultivariateNormal([0, 0, 0], np.eye(2)), "shape"),
        (lambda: js.Region({("a", "b"): js.FromSamples(DRAWS)}), "width 2"),
        (lambda: js.Region({("a", "b"): DRAWS}), "FromSamples"),
        (lambda: js.Region({("a", "b"): js.Normal(MEAN, 1), "a": js.Normal(0, 1)}), "twice"),
        (lambda: js.Region({"w": dist.Dirichlet(np.ones((2, 3)))}), "batch"),
        (lambda: js.FromSamples(DRAWS.T), "first axis"),
        (lambda: js.FromSamples(DRAWS[:20]), "worth 20"),
        (lambda: js.FromSamples(DRAWS, np.ones(3)), "weights of shape"),
        (lambda: js.FromSamples(DRAWS, DRAWS[:, 0]), "not negative"),
        (lambda: js.FromSamples(DRAWS * [1, 1, np.nan]), "not finite"),
        (lambda: js.FromSamples(DRAWS * [1, 1, 0]), "Column 2"),
        (lambda: js.FromSamples(DRAWS - DRAWS.mean(axis=1, keepdims=True)), "follows from"),
        (lambda: SHARES.restrict({"a": (0.6, 1), "b": (0.6, 1)}), "empty"),
    ],
)
def test_a_wrong_joint_prior_is_refused(make, message):
    with pytest.raises(js.JswyftError, match=message):
        make()
