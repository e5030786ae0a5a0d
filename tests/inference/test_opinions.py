"""Second opinions give the numerical error: each kind measures a gap that is known exactly."""

import jax
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.estimation.joint_check import with_joints_checked
from jswyft.estimation.opinions import Opinion, Opinions, gaps_between, with_opinions
from jswyft.posterior.numerical import Audit
from jswyft.strategies.learned.opinions import mean_score
from tests import exact
from tests.posterior.test_storage import FORMAT_2, FORMAT_3

KEY, N = jax.random.key(0), 40_000
SAMPLING = 4 * np.sqrt(2 / N)  # four standard errors of a gap between two samples


def gaps_of(opinion):
    return opinion.gaps(lambda theta: theta, np.zeros(opinion.theta.shape[1], bool))


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e9, 1e-3), (0, 1e-21)])
def test_a_gap_is_a_shift_in_deviations_and_a_ratio_of_widths(offset, unit):
    first, second = np.random.default_rng(0).standard_normal((2, N, 2))
    second = second * [1, 0.7] + [0.3, 0]
    gaps = gaps_between(offset + unit * first, offset + unit * second, np.zeros(2, bool))
    np.testing.assert_allclose(gaps, [[0.3, 0], [0, -np.log(0.7)]], atol=SAMPLING)


def test_a_tilt_of_the_likelihood_shifts_a_normal_by_its_slope():
    theta = np.random.default_rng(0).standard_normal((N, 2))
    gaps = gaps_of(Opinion.reweighted(theta, 0.2 * theta[:, 0]))
    np.testing.assert_allclose(gaps, [[0.2, 0], [0, 0]], atol=SAMPLING)


def test_the_jackknife_counts_chains_and_not_their_repeated_draws():
    stuck = np.tile(np.random.default_rng(0).standard_normal((64, 200)), (20, 1))
    shifts = gaps_of(Opinion.jackknife(stuck, np.arange(len(stuck)) % 64))[0]
    # A median of 64 draws has the error 1.25 / 8, and a mean 1 / 8. This measure lies between.
    assert 1 / 8 < np.sqrt(np.mean(shifts**2)) < 1.3 / 8


class Offset(js.SurrogateLikelihood):
    """A unit normal around θ, and beside it by `bias`."""

    bias: np.ndarray

    def log_prob(self, x, theta):
        return -((x - theta - self.bias) ** 2).sum() / 2


def test_the_mean_score_of_real_runs_shows_the_bias_of_a_likelihood():
    theta, noise = np.random.default_rng(0).standard_normal((2, N, 3)).astype(np.float32)
    density, is_integer = Offset(np.float32([0, 0.1, 0.1])), (False, False, True)
    score = mean_score(density, theta + noise, theta, is_integer)
    np.testing.assert_allclose(score, [0, -0.1, 0], atol=4 / np.sqrt(N))


def test_equal_modes_decided_integers_and_constants_have_no_large_gap():
    rng = np.random.default_rng(0)

    def draws(share):
        modes = np.where(rng.random(N) < share, -1, 1) + 0.01 * rng.standard_normal(N)
        return np.column_stack([modes, rng.random(N) < share / 5, np.full(N, 3.0)])

    assert gaps_between(draws(0.49), draws(0.51), np.array([False, True, False])).max() < 0.2


def test_the_gaps_of_all_checks_add_in_squares_and_reach_derived_parameters():
    own = {"heads": np.array([[0.3, 0.0], [0, 0]]), "real runs": np.array([[0.4, 0.0], [0.2, 0]])}
    first, second, derived = Audit(own, derived={"heads": np.zeros((2, 1))}).errors()
    assert first == pytest.approx((0.5, np.exp(0.2)), abs=0.01)
    assert second.shift < 0.05 and second.width < 1.05
    assert derived.shift == pytest.approx(0.4, abs=0.01)


def test_the_stated_error_covers_the_true_one_and_is_printed(gaussian):
    posterior, truth = gaussian.posterior, exact.posterior_of(gaussian.observation)
    errors = posterior.verdict.errors
    assert list(errors) == ["a", "b", ("a", "b")]
    for name, mean, std in zip("ab", truth.mean, np.sqrt(np.diag(truth.cov)), strict=True):
        assert abs(posterior[name].median() - mean) / std < 3 * errors[name].shift < 0.3
    header, first = str(posterior).splitlines()[:2]
    assert header.endswith("numerical error") and first.endswith(str(errors["a"]))
    assert f"<td>{errors['b']}</td>" in posterior._repr_html_()


def test_heads_that_lie_beside_their_likelihood_state_that_error(gaussian):
    draws = gaussian.exact(np.random.default_rng(0), N)
    moved = Opinions(draws + draws.std(axis=0) * [0, 0.4], {})
    errors = with_opinions(gaussian.posterior, moved).verdict.errors
    assert errors["a"].shift < 0.1 and errors["b"].shift == pytest.approx(0.4, abs=0.1)


def test_a_wrong_correlation_shows_in_the_pair_alone(gaussian):
    truth = exact.posterior_of(gaussian.observation)
    draws = stats.multivariate_normal(truth.mean, truth.cov * [[1, -2], [-2, 1]]).rvs(N, 0)
    opinions, rho = Opinions(draws, {}), -truth.cov[0, 1] / np.sqrt(np.diag(truth.cov).prod())
    posterior = with_opinions(gaussian.posterior, opinions)
    errors = with_joints_checked(KEY, gaussian.state.problem, posterior, opinions).verdict.errors
    assert max(errors["a"].width, errors["b"].width) < 1.1
    assert errors["a", "b"].width == pytest.approx(np.sqrt((1 + rho) / (1 - 2 * rho)), rel=0.1)


def test_a_check_that_could_not_run_is_named_and_leaves_the_verdict_incomplete(gaussian, tmp_path):
    draws = gaussian.exact(np.random.default_rng(0), N)
    posterior = with_opinions(gaussian.posterior, Opinions(draws, {}, {"real runs": "n < 3"}))
    js.save(tmp_path / "p", posterior)
    verdict = js.load(tmp_path / "p").verdict
    assert verdict == posterior.verdict and verdict.ok and not verdict.complete
    assert verdict.skipped == {"real runs": "n < 3"} and "real runs" not in verdict.checks
    assert "not checked: real runs, since n < 3\n" in str(posterior)


def test_a_search_is_checked_by_its_chains_and_by_real_runs(ring):
    verdict = ring.posterior.verdict
    assert verdict.complete and {"heads", "chains", "real runs", "joints"} <= set(verdict.checks)
    assert "half of the runs" not in verdict.checks
    assert all(0 < error.shift < 0.15 for error in verdict.errors.values())


@pytest.mark.parametrize("path", [FORMAT_2 / "noise.posterior", FORMAT_3 / "std.posterior"])
def test_a_file_without_second_opinions_states_no_error(path):
    posterior = js.load(path)
    assert not posterior.verdict.errors and "numerical error" not in str(posterior)
