"""Masked observations: what is hidden has no effect, and the rest gives the exact posterior."""

import jax
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks import analysis as benchmark
from examples.benchmarks import random_inside
from jswyft.likelihood.autoregressive_learner import arrange
from jswyft.likelihood.learner import Task
from jswyft.outputs import Structure
from jswyft.posterior.observation import as_observation, validate
from jswyft.predictive.misfit import misfits
from tests import exact
from tests.cache.helpers import Counted

KEY = jax.random.key(0)


def hiding(x, value):
    return np.ma.array(x.filled(value), mask=x.mask)


@pytest.mark.slow
def test_a_masked_number_changes_no_bit_and_the_other_gives_the_exact_posterior(gaussian, tmp_path):
    x = np.ma.array([0.8, -0.4], mask=[False, True])
    (posterior, state), (other, _) = (
        js.infer(
            KEY, gaussian.simulator, gaussian.prior, hiding(x, value),
            budget=4000, rounds=1, cache=gaussian.state.cache, progress=False,
        )
        for value in (np.nan, 1e9)
    )  # fmt: skip
    exact.assert_identical(posterior, other)
    assert state.history[0].new == 0
    np.testing.assert_array_equal(state.observation.mask, x.mask)
    row = exact.MIXING[0]
    covariance = np.linalg.inv(np.eye(2) + np.outer(row, row) / exact.STD**2)
    truth = stats.multivariate_normal(covariance @ row * 0.8 / exact.STD**2, covariance)
    assert exact.error(posterior, lambda rng, n: truth.rvs(n, rng)) < 0.04

    js.save(tmp_path / "p", posterior)
    loaded = js.load(tmp_path / "p")
    for same in (hiding(x, np.inf), [0.8, 77.0], [0.8, np.ma.masked]):
        exact.assert_identical(loaded.given(same), posterior)
    traced = jax.jit(lambda x: loaded.given(x).observation)(np.array([0.8, np.nan]))
    np.testing.assert_allclose(traced, [0.8, 0])
    with pytest.raises(js.JswyftError, match="1 masked numbers that this posterior reads"):
        loaded.given(np.ma.array([0.8, -0.4], mask=[True, False]))


def test_a_mask_follows_its_numbers_through_nesting_and_labels():
    import pandas as pd

    output = {"counts": np.zeros(3, int), "wave": np.zeros(2, complex), "pair": np.zeros(2)}
    labelled = as_observation(output | {"pair": pd.DataFrame([[0, 0]], columns=["u", "v"])})
    structure = Structure.of(labelled | {"pair": labelled["pair"].taken(0, 0)})
    x = {
        "counts": np.ma.masked_equal([4, -1, 6], -1),
        "wave": np.ma.masked_invalid([np.nan, 2j]),
        "pair": {"v": np.ma.masked, "u": 3.0},
    }
    observation, masked = validate(as_observation(x), structure)
    exact.assert_identical(
        observation,
        {"counts": np.array([4, 0, 6]), "pair": np.array([3, 0]), "wave": np.array([0, 2j])},
    )
    assert masked.observed.tolist() == [1, 0, 1, 1, 0, 0, 1, 0, 1]
    assert Structure.from_data(masked.to_data()) == masked


@pytest.mark.parametrize(
    ("rows", "trials", "order", "channels"),
    [
        ([[0, 0], [1, 1], [0, 0]], None, [[0, 1, 4, 5]], 2),
        ([[0, 1], [0, 1], [0, 1]], None, [[0, 2, 4]], 1),
        ([[0, 1], [0, 0], [1, 0]], None, [[0, 2, 3, 5]], 1),
        ([[0, 0], [1, 1], [0, 0]], 3, [[0, 1], [4, 5]], 1),
    ],
)
def test_a_learned_likelihood_models_what_was_observed(rows, trials, order, channels):
    structure = Structure.of(np.zeros((3, 2))).with_masks([np.array(rows, bool)])
    found = arrange(Task((False,), structure.shapes, structure.observed, trials))
    assert (found[0].tolist(), found[1]) == (order, channels)


def test_the_check_of_predictions_skips_masked_readings_and_names_the_others():
    data = 100 + np.random.default_rng(0).standard_normal((301, 30))
    structure = Structure.of(data[0]).with_masks([np.arange(30) < 15])
    assert misfits(data[1:], structure.hide(data[0]), structure) == []
    data[0, 20] += 9
    (message,) = misfits(data[1:], structure.hide(data[0]), structure)
    assert "cannot explain observation[20]:" in message


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        ([0.1, np.nan], "np.ma.masked_invalid"),
        (np.ma.array([np.nan, np.nan], mask=[True, False]), r"not finite \(1 of 2\)"),
        (np.ma.masked_all(2), "Every number"),
    ],
)
def test_what_is_not_finite_or_all_masked_costs_no_run(observation, message):
    counted = Counted(lambda rng, theta: theta["a"] + rng.normal(size=2))
    with pytest.raises(js.JswyftError, match=message):
        js.infer(KEY, counted.simulator, {"a": js.Normal(0, 1)}, observation, budget=1000)
    assert not counted.calls


@pytest.mark.slow
def test_a_search_its_coverage_and_its_predictions_ignore_what_is_masked():
    x = benchmark.a_third_masked()
    problem = benchmark.polynomial(hiding(x, 1e6))
    posterior, state = benchmark.analyse(KEY, problem, 3000)
    assert state.history[-1].confirmed
    assert exact.error(posterior, problem.exact) < 0.04
    network = posterior.network(0)
    exact.assert_identical(*(network.features(x.filled(value)[None]) for value in (0, 1e6)))
    assert js.coverage(KEY, posterior, state, problem.simulator, n=4000)[0].verdict == "calibrated"
    data, _ = js.predict(KEY, posterior, state, problem.simulator)
    expected = benchmark.POWERS @ problem.exact(np.random.default_rng(0), 40_000).mean(axis=0)
    np.testing.assert_array_less(abs(data.mean(axis=0) - expected), 4 * data.std(axis=0) / 300**0.5)


@pytest.mark.slow
def test_masked_trials_count_for_nothing_in_a_learned_likelihood_and_its_derived_heads():
    problem = random_inside.lifetimes(10)
    x = np.ma.masked_greater(np.insert(problem.observation, [0, 3, 3, 7, 10], 1e6), 1e5)
    derived = {"median": lambda t: t["scale"] * np.log(2) ** (1 / t["shape"])}
    posterior, _ = js.infer(
        KEY, problem.simulator, problem.prior, x,
        budget=6000, trials=True, derived=derived, progress=False,
    )  # fmt: skip

    def with_median(rng, n):
        scale, shape = problem.exact(rng, n).T
        return np.column_stack([scale, shape, derived["median"]({"scale": scale, "shape": shape})])

    assert exact.error(posterior, with_median) < 0.1
    network = posterior.network(0)
    exact.assert_identical(*(network.features(x.filled(value)[None]) for value in (0, 1e6)))
