"""Which method is chosen at each limit, and that the choice is told."""

import jax
import numpy as np
import pytest

import jswyft as js
from examples.learner import SyntheticLikelihood
from jswyft.inference import Method, loop
from jswyft.progress import Progress
from tests.cache.helpers import Counted

KEY = jax.random.key(0)
COMPRESSED = "compressed likelihood"
EMULATOR, LEARNED, TRUNCATION = "emulator", "learned likelihood", "truncation rounds"


def white(key, theta, output):
    return output + 0.02 * jax.random.normal(key, output.shape)


def chosen(parameters=2, numbers=3, noise=white, integer=False, **options):
    """The method before the first run."""
    prior = {"z": js.Uniform(np.zeros(parameters), 1)} | (
        {"n": js.Integer(0, 3)} if integer else {}
    )
    counted = Counted(lambda rng, theta: np.zeros(numbers), noise=noise)
    state = js.init(prior, np.zeros(numbers), **{"budget": 5000} | options)
    state, _ = loop.propose(KEY, state, counted.simulator, Progress(False))
    assert not counted.calls
    return state.method


@pytest.mark.parametrize(
    ("case", "name", "reason"),
    [
        ({}, EMULATOR, None),
        ({"numbers": 2**15}, EMULATOR, None),
        ({"settings": js.Settings(emulate=False)}, EMULATOR, None),
        ({"parameters": 128}, EMULATOR, None),
        ({"parameters": 11, "integer": True}, EMULATOR, None),
        ({"parameters": 20, "integer": True}, EMULATOR, None),
        ({"parameters": 129}, TRUNCATION, "No emulator, since there are more than 128 parameters"),
        ({"parameters": 128, "budget": 500}, TRUNCATION, "fewer than four runs for each parameter"),
        ({"parameters": 13, "settings": js.Settings(emulate=False)}, TRUNCATION, "emulate=False"),
        ({"noise": None}, LEARNED, "no separate noise"),
        ({"noise": None, "parameters": 16, "numbers": 2048}, LEARNED, "no separate noise"),
        ({"featurizer": js.featurizers.Trials()}, LEARNED, "a featurizer"),
        ({"trials": True, "rounds": 2}, LEARNED, "single trial"),
        ({"learner": SyntheticLikelihood()}, LEARNED, "a learner was given"),
        ({"rounds": 3}, TRUNCATION, "rounds= was given"),
        ({"settings": js.Settings(steer=False)}, TRUNCATION, "steer=False"),
        ({"settings": js.Settings(regions="boxes")}, TRUNCATION, "boxes"),
        ({"settings": js.Settings(estimator="paper")}, TRUNCATION, "the paper's estimator"),
        ({"learner": SyntheticLikelihood(), "numbers": 51}, TRUNCATION, "over 50 numbers"),
        ({"numbers": 2**15 + 1}, COMPRESSED, "more than 32,768 numbers"),
        ({"noise": None, "parameters": 17}, COMPRESSED, "more than 16 parameters"),
        ({"noise": None, "numbers": 2049}, COMPRESSED, "more than 2,048 numbers"),
        ({"noise": None, "numbers": 2049, "integer": True}, COMPRESSED, "2,048 numbers"),
        ({"numbers": 2049, "featurizer": js.featurizers.Flatten()}, COMPRESSED, "a featurizer"),
        ({"numbers": 513, "featurizer": js.featurizers.Flatten()}, COMPRESSED, "a featurizer"),
        ({"noise": None, "parameters": 101}, TRUNCATION, "more than 100 parameters"),
        ({"noise": None, "integer": True}, LEARNED, "no separate noise"),
        ({"trials": True, "numbers": 10**5, "integer": True}, LEARNED, "single trial"),
        ({"featurizer": js.featurizers.Flatten()}, TRUNCATION, "a featurizer"),
    ],
)
def test_the_method_at_each_limit(case, name, reason):
    method = chosen(**case)
    assert method.name == name
    assert reason in str(method) if reason else not method.refused


@pytest.mark.parametrize("noise", [None, lambda key, theta, output: output])
@pytest.mark.parametrize("length", [0, 5000])
def test_a_catalogue_of_any_length_is_compressed(noise, length):
    counted = Counted(lambda rng, theta: js.Catalog([]), noise=noise)
    state = js.init({"a": js.Uniform(0, 1)}, js.Catalog(np.zeros((length, 3))), budget=5000)
    state, _ = loop.propose(KEY, state, counted.simulator, Progress(False))
    assert state.method.name == COMPRESSED
    assert "the data hold a catalogue" in str(state.method)


def test_a_reason_that_rules_out_two_methods_is_given_once():
    method = Method(EMULATOR).replaced_by(LEARNED, "x").replaced_by(TRUNCATION, "x")
    assert str(method) == "method: truncation rounds. No emulator or learned likelihood, since x."


def test_the_method_is_shown_before_the_first_run_and_again_when_runs_change_it(capsys):
    shown = []

    def model(rng, theta):
        shown.append(capsys.readouterr().err)
        return theta["a"] + rng.normal(size=3)

    simulator = js.HostSimulator(model, white)
    state = js.init({"a": js.Uniform(0, 1)}, np.zeros(3), budget=1000, progress=True)
    for _ in range(2):
        state, _ = js.step(KEY, state, simulator)
    assert shown[0] == "method: emulator.\n"
    assert state.method == (LEARNED, ((EMULATOR, "the model is stochastic"),))
    assert capsys.readouterr().err.endswith(f"{state.method}\n")


def test_the_method_stands_under_the_table(ring, gaussian):
    assert "\nmethod: emulator.\n" in repr(ring.posterior)
    assert "method: truncation rounds. No emulator" in repr(gaussian.posterior)
