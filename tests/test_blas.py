"""jswyft's own linear algebra has one thread, and the user's keeps its setting."""

import threading

import jax
import numpy as np
import pytest
import threadpoolctl

import jswyft as js
from examples.benchmarks import problems
from jswyft import blas, normals
from tests import exact

CONTROLLER = threadpoolctl.ThreadpoolController().select(threading_layer="pthreads")
pytestmark = pytest.mark.skipif(not len(CONTROLLER), reason="this BLAS has no shared pool")


def counts():
    return {library["num_threads"] for library in CONTROLLER.info()}


@pytest.fixture(autouse=True)
def _users_setting():
    with CONTROLLER.limit(limits=3):
        yield


def test_the_model_keeps_the_users_threads_and_an_error_gives_them_back(monkeypatch):
    seen = {"model": set(), "search": set()}

    def model(rng, theta):
        seen["model"] |= counts()
        return np.array([theta["a"], theta["b"]])

    def fit(*arguments):
        seen["search"] |= counts()
        raise KeyboardInterrupt

    monkeypatch.setattr(normals, "fit", fit)
    problem, simulator = exact.GAUSSIAN, js.HostSimulator(model, exact.NOISE)
    with pytest.raises(KeyboardInterrupt):
        js.infer(jax.random.key(0), simulator, problem.prior, problem.observation, budget=500)
    assert seen == {"model": {3}, "search": {1}} and counts() == {3}


def test_the_limit_lasts_until_the_last_of_two_analyses_ends():
    begun, may_end = threading.Event(), threading.Event()

    def other():
        with blas.one_thread():
            begun.set()
            may_end.wait(20)

    thread = threading.Thread(target=other)
    with blas.one_thread(), blas.one_thread():
        thread.start()
        assert begun.wait(20)
    during = counts()
    may_end.set()
    thread.join()
    assert (during, counts()) == ({1}, {3})


@pytest.mark.slow
@pytest.mark.usefixtures("_brief_training")
@pytest.mark.filterwarnings("ignore::jswyft.InferenceWarning")  # of so brief a training
def test_the_users_setting_changes_no_bit_of_a_search():
    ring, found = problems.ring(), []
    arguments = jax.random.key(0), ring.simulator, ring.prior, ring.observation
    for limit in (1, 2):
        with CONTROLLER.limit(limits=limit):
            found.append(js.infer(*arguments, budget=3000, progress=False)[0])
    exact.assert_identical(*found)
