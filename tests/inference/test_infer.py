import dataclasses
import signal

import jax
import numpy as np
import pytest

import jswyft as js
from examples.benchmarks import measures, problems
from jswyft.strategies.budget import Zoom, plan
from jswyft.strategies.protocol import Result
from jswyft.strategies.truncation import is_promising
from tests import exact
from tests.cache.helpers import Counted, start

KEY = jax.random.key(0)
RING = problems.ring()
BRIEF = js.Settings(steps=200)


def infer(simulator=RING.simulator, prior=RING.prior, observation=RING.observation, **options):
    options = {"budget": 3000, "progress": False} | options
    return js.infer(KEY, simulator, prior, observation, **options)


def ring_on_host(rng, theta):
    return np.float32([theta["a"], np.hypot(theta["a"] - 0.6, theta["b"] - 0.8), theta["c"]])


def test_the_ring_is_found_within_its_budget(ring):
    assert sum(info.new for info in ring.state.history) == len(ring.state.used) < 1500
    assert ring.posterior.region.mass < 0.1
    assert ring.posterior.region == ring.state.history[-1].region
    assert measures.lost_mass(ring.posterior, ring.exact(np.random.default_rng(0), 50_000)) < 1e-3
    assert exact.error(ring.posterior, ring.exact) < 0.035


@pytest.mark.slow
def test_running_again_on_the_filled_cache_gives_the_same_bits_and_changes_nothing(ring):
    before = len(ring.state.cache), ring.observation.copy()
    posterior, state = infer(cache=ring.state.cache, marginals=[("a", "b")])
    exact.assert_identical(posterior, ring.posterior)
    assert not any(info.new for info in state.history)
    exact.assert_identical((len(ring.state.cache), ring.observation), before)


def test_a_follow_up_reuses_most_rows_and_compiles_nothing(ring, compilations):
    other = problems.ring(0.55)
    with compilations() as compiled:
        posterior, state = js.infer(
            jax.random.key(1), ring.simulator, ring.prior, other.observation,
            budget=3100, cache=ring.state.cache, progress=False,
        )  # fmt: skip
    assert not compiled
    assert sum(info.new for info in state.history) < len(state.used) / 2
    assert exact.error(posterior, other.exact) < 0.035


def test_more_marginals_cost_no_run_and_change_no_other(ring):
    posterior = js.fit_marginals(KEY, ring.state, ring.simulator, [("c", "a")])
    assert posterior.marginals[3:] == (("a", "c"),)
    exact.assert_identical(posterior.params[0], ring.posterior.params[0])


@pytest.mark.filterwarnings("ignore::jswyft.InferenceWarning")
@pytest.mark.parametrize(
    ("budget", "rounds", "steer"),
    [(100, None, True), (100, None, False), (700, None, False), (500, 3, True)],
)
@pytest.mark.slow
def test_the_budget_is_a_hard_cap(budget, rounds, steer):
    counted = Counted(ring_on_host, noise=RING.simulator.noise)
    settings = dataclasses.replace(BRIEF, steer=steer)
    _, state = infer(counted.simulator, budget=budget, rounds=rounds, settings=settings)
    assert 0.6 * budget < len(set(counted.calls)) == len(counted.calls) <= budget
    assert sum(info.new for info in state.history) == len(state.used) == len(counted.calls)
    assert rounds in (None, len(state.history))


KILLED = """
import os, sys, time, jax, jswyft as js
from tests.inference.test_infer import BRIEF, RING, infer, ring_on_host
calls = []
def model(rng, theta):
    calls.append(theta)
    if len(calls) == 160:  # in a round that the emulator guides
        time.sleep(2)
        os.kill(os.getpid(), 9)
    return ring_on_host(rng, theta)
infer(js.HostSimulator(model, RING.simulator.noise), settings=BRIEF, cache=sys.argv[1])
"""


@pytest.mark.filterwarnings("ignore::jswyft.InferenceWarning")
@pytest.mark.slow
def test_after_kill_9_the_script_resumes_to_the_bits_of_an_uninterrupted_run(tmp_path):
    process = start("-c", KILLED, tmp_path / "cache")
    complaint = process.communicate()[1]
    assert process.returncode == -signal.SIGKILL, complaint
    resumed, whole = (Counted(ring_on_host, noise=RING.simulator.noise) for _ in range(2))
    posterior, _ = infer(resumed.simulator, settings=BRIEF, cache=tmp_path / "cache")
    exact.assert_identical(posterior, infer(whole.simulator, settings=BRIEF)[0])
    assert resumed.calls[1:] == whole.calls[159:]  # the first one checks the model


def test_a_changed_model_is_refused(ring):
    changed = js.Simulator(lambda key, theta: 1.01 * problems.ring_model(key, theta))
    with pytest.raises(js.JswyftError, match=r"new cache.*version="):
        infer(changed, cache=ring.state.cache)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marginals": [("a", "d")]}, "'d' is not a parameter"),
        ({"marginals": ("a", "b")}, "list of tuples"),
        ({"nuisance": ["d"]}, "'d' is not a parameter"),
        ({"observation": [0.5, np.nan, 1]}, "not finite"),
        ({"observation": np.zeros((2, 3))}, r"\(2, 3\).*\(3,\)"),
        ({"budget": 30}, "at least 100"),
        ({"rounds": 0}, "rounds"),
        ({"epsilon": 2}, "epsilon"),
        ({"featurizer": max}, "flax"),
        ({"prior": RING.prior | {"a": js.Uniform(1126259462.3, 1126259462.5)}}, "jax_enable_x64"),
    ],
)
def test_wrong_input_costs_at_most_one_run(options, message):
    counted = Counted(ring_on_host)
    with pytest.raises(js.JswyftError, match=message):
        infer(counted.simulator, **options)
    assert len(counted.calls) <= 1


@pytest.mark.slow
def test_a_log_file_gets_one_line_per_round(ring, capsys):
    js.run_round(
        KEY, js.init(ring.prior, ring.observation), ring.simulator, 200, final=False, progress=True
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("round 1: ")
    assert "0 reused" in line


def test_a_stalled_region_is_looked_at_again_while_heads_learn_or_are_sharp(gaussian):
    def is_final(losses, posterior):
        curves = gaussian.state.history[-1].curves._replace(held_out=np.array(losses))
        promising = is_promising(Result(posterior, curves, posterior.region))
        return plan(Zoom(2, 1.0, promising), 4000, 100_000, None).final

    # The divergence of a normal from the unit normal.
    truth = exact.posterior_of(gaussian.observation)
    variance = np.diag(truth.cov)
    information = (variance + truth.mean**2 - 1 - np.log(variance)) / 2
    np.testing.assert_allclose(gaussian.posterior.tabulate().information(), information, atol=0.06)

    assert is_final([1, 0.1, 0], gaussian.posterior)
    assert not is_final([1, 0.5, 0], gaussian.posterior)
    network = gaussian.posterior.networks[0]
    sharp = network.replace(wiring=network.wiring.replace(std=network.wiring.std / 30))
    assert not is_final([1, 0.1, 0], gaussian.posterior.replace(networks=(sharp,)))
