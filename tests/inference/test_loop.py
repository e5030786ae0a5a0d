"""The loop over `step`, its state, and a learner of one's own."""

import ast
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples import learner
from jswyft.estimation.dataset import validation_first
from jswyft.ratio.training import hold_out
from jswyft.strategies.learned import rows
from jswyft.strategies.learned import strategy as learned
from tests import exact
from tests.cache.helpers import ROOT, Counted
from tests.conftest import analysis

KEY = jax.random.key(0)
STOCHASTIC = dataclasses.replace(
    exact.GAUSSIAN, simulator=js.Simulator(lambda key, t: exact.NOISE(key, t, exact.model(key, t)))
)


def test_steps_through_jit_give_the_bits_of_infer(ring):
    state, infos = js.init(ring.prior, ring.observation, budget=3000), []
    while not state.done:
        state, info = js.step(KEY, jax.jit(lambda state: state)(state), ring.simulator)
        infos.append(info)
    assert tuple(infos) == state.history
    posterior = js.fit_marginals(KEY, state, ring.simulator)
    exact.assert_identical(posterior.params[0], ring.posterior.params[0])
    assert posterior.region == ring.posterior.region

    passed = jax.jit(lambda state: state)(state)
    assert passed.used.dtype == np.uint64 and passed.used.max() > 2**32
    np.testing.assert_array_equal(passed.used, ring.state.used)
    assert passed.region == state.region and passed.done


def test_a_step_leaves_its_state_as_it_was(ring):
    state, _ = js.step(KEY, js.init(ring.prior, ring.observation, budget=3000), ring.simulator)
    for _ in range(2):
        (first, _), (second, _) = (js.step(KEY, state, ring.simulator) for _ in range(2))
        np.testing.assert_array_equal(first.used, second.used)
        assert len(first.history) == len(state.history) + 1
        state = first


def test_steps_out_of_turn_name_the_call_that_is_missing(ring):
    with pytest.raises(js.JswyftError, match="needs a budget"):
        js.step(KEY, js.init(ring.prior, ring.observation), ring.simulator)
    with pytest.raises(js.JswyftError, match="is done"):
        js.step(KEY, ring.state, ring.simulator)
    begun, _ = js.step(KEY, js.init(ring.prior, ring.observation, budget=500), ring.simulator)
    with pytest.raises(js.JswyftError, match=r"until state\.done"):
        js.fit_marginals(KEY, begun, ring.simulator)


def test_the_weights_of_a_dataset_give_back_the_prior(ring):
    """Each run stands for 1 / intensity, so their sum over a set estimates its prior mass."""
    data = ring.state.data
    weight = np.exp(data.log_weight)
    for inside, mass in ((data.theta[:, 2] < 0.5, 0.5), (abs(data.theta[:, 0] - 0.57) < 0.1, 0.2)):
        assert abs(weight[inside].sum() - mass) < 4 * np.linalg.norm(weight[inside])
    assert np.mean(abs(data.theta[:, 0] - 0.57) < 0.1) > 0.45  # which the runs alone do not
    assert len(data.replicates) == len(data.used) - len(data) > 0


def test_all_learners_hold_out_the_same_rows_first():
    ids = np.random.default_rng(0).integers(2**64, size=1000, dtype=np.uint64)
    order = validation_first(ids)
    assert sorted(order) == list(range(1000))
    np.testing.assert_array_equal(ids[order[:200]], np.sort(ids)[:200])
    np.testing.assert_array_equal(ids[::-1][validation_first(ids[::-1])[:200]], ids[order[:200]])


@pytest.fixture(scope="module")
def own_learner():
    contests, wins = [], learned._baseline_wins
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(learned, "_baseline_wins", lambda *a: (contests.append(a), wins(*a))[1])
        return analysis(STOCHASTIC, budget=2000, learner=learner.SyntheticLikelihood()), contests


@pytest.mark.slow
def test_a_learner_of_ones_own_gives_the_exact_answer(own_learner, tmp_path):
    found, _ = own_learner
    assert found.state.method.name == "learned likelihood" and found.state.history[-1].emulated
    assert exact.error(found.posterior, found.exact) < 0.045
    js.save(tmp_path / "p", found.posterior)
    exact.assert_identical(js.load(tmp_path / "p"), found.posterior)


@pytest.mark.slow
def test_the_baseline_is_judged_on_rows_that_it_never_trained_on(own_learner):
    _, likelihood, _, (table, _) = own_learner[1][0]
    judged = rows.held_out(likelihood, table)[0][:, 0]
    held_out, trained = (table.theta[part.index, 0] for part in hold_out(table.table))
    assert len(judged) > 50 and np.isin(judged, held_out).all()
    assert not np.isin(judged, trained).any()


def test_the_example_of_a_learner_is_short_and_imports_nothing_private():
    source = (ROOT / "examples" / "learner.py").read_text("utf-8")
    nodes = list(ast.walk(ast.parse(source)))
    used = {n.attr for n in nodes if isinstance(n, ast.Attribute) and ast.unparse(n.value) == "js"}
    assert len(source.splitlines()) < 80 and "from jswyft" not in source
    assert {"SurrogateLikelihood", "step"} <= used <= set(js.__all__)


@pytest.mark.slow
def test_the_built_in_learner_gives_the_exact_answer():
    found = analysis(STOCHASTIC, budget=1500)
    assert found.state.method.name == "learned likelihood"
    assert exact.error(found.posterior, found.exact) < 0.06
    assert_is_the_gaussian_likelihood(found.state.likelihood, tolerance=0.3)


def assert_is_the_gaussian_likelihood(likelihood, tolerance):
    """Up to a constant at draws of the posterior, with its gradient, in float32."""
    x, points = exact.GAUSSIAN.observation, exact.GAUSSIAN.exact(np.random.default_rng(0), 200)
    theta = {"a": points[:, 0], "b": points[:, 1]}
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(likelihood.log_prob)))(theta)
    residual = x - points @ exact.MIXING.T
    assert np.std(values - stats.norm.logpdf(residual, 0, exact.STD).sum(axis=1)) < tolerance
    errors = np.column_stack([slopes["a"], slopes["b"]]) - residual @ exact.MIXING / exact.STD**2
    assert np.sqrt(np.mean(errors**2)) < 2 * tolerance  # the slopes themselves are about 2


@pytest.mark.slow
def test_a_learned_likelihood_goes_into_the_users_jax_code(own_learner, gaussian):
    assert_is_the_gaussian_likelihood(own_learner[0].state.likelihood, tolerance=0.2)
    assert gaussian.state.likelihood is None


def test_an_emulated_likelihood_goes_into_the_users_jax_code(ring):
    def exact_log_prob(theta):
        residual = ring.observation - ring.simulator.model(None, theta)
        return -jnp.sum((residual / jnp.array([0.03, 0.005, 0.2])) ** 2) / 2

    points = ring.exact(np.random.default_rng(0), 200)
    theta = dict(zip("abc", points.T, strict=True))
    (values, slopes), (truth, true_slopes) = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(theta)
        for f in (ring.state.likelihood.log_prob, exact_log_prob)
    )
    assert np.std(values - truth) < 0.15
    for name in "abc":
        assert np.median(np.abs(slopes[name] - true_slopes[name])) < 0.1 * np.std(true_slopes[name])
    far, slope = jax.value_and_grad(ring.state.likelihood.log_prob)({"a": 0.1, "b": 0.1, "c": 2.0})
    assert far == -np.inf and all(x == 0 for x in slope.values())
    with pytest.raises(js.JswyftError, match="vmap"):
        ring.state.likelihood.log_prob(theta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": learner.SyntheticLikelihood}, "must be an object with the methods"),
        ({"learner": learner.SyntheticLikelihood(), "trials": True}, "whole data sets"),
    ],
)
def test_a_learner_that_cannot_work_costs_no_run(options, message):
    counted, prior = Counted(lambda rng, theta: theta["a"]), {"a": js.Uniform(0, 1)}
    with pytest.raises(js.JswyftError, match=message):
        js.infer(KEY, counted.simulator, prior, np.ones(5), budget=500, **options)
    assert not counted.calls
