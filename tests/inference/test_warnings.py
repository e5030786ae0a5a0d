"""Each warning fires when it should. In every other test, one that fires is an error."""

import warnings

import jax
import numpy as np
import pytest

import jswyft as js
from jswyft.estimation import diagnostics
from jswyft.estimation.estimate import Estimate
from jswyft.posterior.outliers import OutlierTest, measure
from tests import exact

KEY = jax.random.key(0)


@pytest.mark.slow
def test_an_observation_in_the_wrong_units():
    theta, output = exact.table()
    with pytest.warns(js.InferenceWarning, match="unlike anything simulated") as caught:
        js.fit(KEY, exact.GAUSSIAN.prior, theta, output, [800, -400], noise=exact.NOISE)
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_rounding_does_not_make_a_long_output_without_noise_strange():
    a = np.random.default_rng(0).uniform(-1, 1, (512, 1))
    output = np.float32(a) * np.ones(2**14, np.float32)
    network = js.ratio.init(KEY, js.ratio.Table.of(a, output), [(0, ())])
    outlier_test = OutlierTest.fit(network, jax.device_get(measure(network, output)), len(a))
    assert not any(outlier_test.excess(network, row) for row in output[:20])
    assert outlier_test.excess(network, output[0] + np.sin(np.arange(2**14)) / 10)


def test_a_cut_tail():
    problem = exact.GAUSSIAN
    region = js.Region(problem.prior).restrict({"a": (0.5, np.inf)})
    state = js.init(problem.prior, problem.observation).replace(region=region)  # as a round cuts
    state, _ = js.run_round(KEY, state, problem.simulator, 1000, final=True)
    with pytest.warns(js.InferenceWarning, match="'a' presses on an edge"):
        js.fit_marginals(KEY, state, problem.simulator)


@pytest.mark.slow
def test_an_earlier_round_that_is_contradicted():
    """The first round's noise is biased, so its heads put the mass elsewhere."""
    problem = exact.GAUSSIAN
    biased = js.Simulator(exact.model, lambda *row: exact.NOISE(*row) + 2)
    start = js.init(problem.prior, problem.observation)
    with warnings.catch_warnings(action="ignore", category=js.InferenceWarning):
        state, _ = js.run_round(KEY, start, biased, 1000, final=False)
    state, _ = js.run_round(KEY, state.replace(region=start.region), problem.simulator, 1000)
    with pytest.warns(js.InferenceWarning, match="lies where round 1 saw almost no mass"):
        js.fit_marginals(KEY, state, problem.simulator)


def test_overconfidence_on_held_out_rows(gaussian):
    rng = np.random.default_rng(0)
    ranks = np.column_stack([rng.random(400), rng.beta(0.5, 0.5, 400)])
    missed = diagnostics.uncovered(Estimate(gaussian.posterior, None, ranks, 400))
    state = gaussian.state.replace(
        posterior=diagnostics.with_diagnostics(gaussian.state.posterior, uncovered=missed)
    )
    with pytest.warns(js.InferenceWarning, match="of 'b' is overconfident"):
        js.fit_marginals(KEY, state, gaussian.simulator)


def test_a_budget_that_ends_while_the_region_shrinks():
    simulator = js.Simulator(lambda key, theta: 1e3 * exact.model(key, theta), exact.NOISE)
    with pytest.warns(js.InferenceWarning) as caught:
        posterior, _ = js.infer(
            KEY, simulator, exact.GAUSSIAN.prior, [800, -400],
            budget=300, settings=js.Settings(steer=False),
        )  # fmt: skip
    messages = [finding.message for finding in posterior.verdict.findings]
    assert [str(warning.message) for warning in caught] == messages
    assert any("still shrinking fast" in message for message in messages)
    assert any("runs and no emulator" in message for message in messages)
