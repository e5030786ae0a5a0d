"""Work in threads: it overlaps, it can be abandoned, and it changes no result."""

import threading
import time

import jax
import numpy as np
import pytest

import jswyft as js
from examples.benchmarks import problems
from jswyft import devices, threads
from jswyft.strategies.search import conclusion, strategy
from tests import exact
from tests.conftest import analysis


@pytest.fixture
def _three_cores(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)


@pytest.mark.usefixtures("_three_cores")
def test_items_run_at_once_and_come_back_in_order():
    together = threading.Barrier(3, timeout=20)
    assert threads.each(lambda i: (together.wait(), i)[1], range(9)) == list(range(9))
    assert threads.each(abs, []) == []
    assert devices.in_blocks(lambda index: 2 * index, 10, 4).tolist() == list(range(0, 20, 2))


def test_an_error_reaches_the_caller_only_if_it_asks():
    with threads.submit(divmod, 1, 0) as result, pytest.raises(ZeroDivisionError):
        result()
    with threads.submit(divmod, 1, 0):
        pass


def test_ctrl_c_ends_a_job_at_its_next_compiled_call():
    calls, before, negative = [], threading.active_count(), devices.jit(lambda x: -x)

    def job():
        for _ in range(2000):
            calls.append(negative(1.0))
            time.sleep(0.01)

    with pytest.raises(KeyboardInterrupt), threads.submit(job):
        raise KeyboardInterrupt
    assert len(calls) < 2000 and threading.active_count() <= before


def test_a_job_sees_the_settings_of_the_block_that_starts_it():
    def job():
        return jax.numpy.zeros(()).dtype, threading.current_thread() is threading.main_thread()

    with threads.submit(job) as result:
        assert result() == (np.float32, False)
    with jax.enable_x64(), threads.submit(job) as result:
        assert result() == (np.float64, True)


@pytest.mark.slow
@pytest.mark.usefixtures("_brief_training")
@pytest.mark.filterwarnings("ignore::jswyft.InferenceWarning")  # of so small a budget
@pytest.mark.parametrize("with_noise", [True, False])
def test_the_number_of_cores_changes_no_bit_of_the_work_in_threads(monkeypatch, with_noise):
    ring, found = problems.ring(), []

    def model(key, theta):
        return ring.simulator.noise(key, theta, ring.simulator.model(key, theta))

    simulator = ring.simulator if with_noise else js.Simulator(model)
    for cores in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
        arguments = jax.random.key(0), simulator, ring.prior, ring.observation
        found.append(js.infer(*arguments, budget=600, marginals=[("a", "b")], progress=False)[0])
    exact.assert_identical(*found)


@pytest.mark.slow
@pytest.mark.usefixtures("_three_cores", "_brief_training")
def test_after_precompiling_the_heads_have_nothing_to_compile(monkeypatch, compilations):
    precompile, conclude, done = strategy.precompile, conclusion.conclude, threading.Event()
    names = []

    def watched(*arguments):
        assert done.wait(300)
        with compilations() as compiled:
            state = conclude(*arguments)
        names.extend(details["fun_name"] for details in compiled)
        return state

    monkeypatch.setattr(strategy, "precompile", lambda *a: (precompile(*a), done.set()))
    monkeypatch.setattr(conclusion, "conclude", watched)
    jax.clear_caches()
    analysis(problems.ring(), budget=500, marginals=[("a", "b")])
    assert names and set(names) <= {
        "jit(_log_likelihoods)",
        "jit(_of_rows)",
        "jit(log_likelihoods)",
    }


def test_marginals_that_were_trained_beside_the_others_are_only_given_when_asked_for(ring):
    assert ring.state.posterior.marginals == ring.posterior.marginals
    alone = js.fit_marginals(jax.random.key(0), ring.state, ring.simulator)
    assert alone.marginals == (("a",), ("b",), ("c",)) and len(alone.params) == 1
