import ctypes
import multiprocessing
import os
import random
import signal
import sys
import time
from concurrent import futures

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import jswyft as js
from tests.cache.helpers import WHOLE, Counted, filled, fingerprint, key, start


def three_generators():
    return lambda rng, theta: [theta["a"], rng.random(), np.random.random(), random.random()]


def rows_of(model, expected=30, **options):
    return filled(None, js.HostSimulator(model, **options), expected)[1]


def alive(process):
    try:
        return psutil.Process(int(process)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def assert_all_end(processes):
    deadline = time.monotonic() + 30
    while any(map(alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(alive, processes))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def test_a_row_depends_on_its_key_alone_wherever_it_runs(client):
    alone = rows_of(three_generators())
    assert len(np.unique(alone.output)) == alone.output.size
    spawn = multiprocessing.get_context("spawn")
    with futures.ThreadPoolExecutor(1) as thread, futures.ProcessPoolExecutor(2, spawn) as pool:
        for options in [{"workers": 3}, *({"executor": e} for e in (thread, pool, client))]:
            assert fingerprint(rows_of(three_generators(), **options)) == fingerprint(alone)


def test_the_callers_global_generators_are_left_as_they_were():
    def numbers(between):
        np.random.seed(1)
        random.seed(1)
        between()
        return np.random.random(), random.random()

    assert numbers(lambda: rows_of(three_generators())) == numbers(lambda: None)


def test_a_crash_or_a_hang_costs_that_run_only():
    def model(rng, theta):
        if theta["a"] < 0.06:
            ctypes.string_at(0)
        time.sleep(1000 * (theta["a"] > 0.94))
        return theta["a"] if theta["b"] < 0.8 else 1 // 0

    rows = rows_of(model, 60, workers=2, timeout=2)
    crashed, hung = rows.theta["a"] < 0.06, rows.theta["a"] > 0.94
    assert crashed.any() and hung.any()
    assert rows.missing.tolist() == (crashed | hung).tolist()
    assert rows.ok.tolist() == (~rows.missing & (rows.theta["b"] < 0.8)).tolist()
    assert all("died" in reason for reason in rows.reason[crashed])
    assert all("timeout=2" in reason for reason in rows.reason[hung])
    assert all("ZeroDivisionError" in reason for reason in rows.reason[~rows.ok & ~rows.missing])


def test_a_timeout_holds_on_an_executor():
    def model(rng, theta):
        return time.sleep(1000 * (theta["a"] > 0.7)) or theta["a"]

    with futures.ThreadPoolExecutor(4) as threads:
        rows = rows_of(model, 8, executor=threads, timeout=2)
    assert 0 < rows.missing.sum() < len(rows)
    assert rows.missing.tolist() == (rows.theta["a"] > 0.7).tolist()


def test_workers_start_once_without_jax_and_leave_none_behind(monkeypatch):
    def model(rng, theta):
        threads = int(os.environ["OPENBLAS_NUM_THREADS"])
        return [os.getpid(), "jax" in sys.modules, len(os.environ["CUDA_VISIBLE_DEVICES"]), threads]

    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    simulator = js.HostSimulator(model, workers=2)
    with simulator.running():
        output = np.concatenate([filled(None, simulator)[1].output for _ in range(3)])
    assert len(set(output[:, 0]) - {os.getpid()}) == len(set(output[:, 0])) <= 2
    assert not output[:, 1:3].any()
    assert output[:, 3].max() <= max(1, os.cpu_count() // 2)
    assert_all_end(output[:, 0])


@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_its_parent(blow):
    parent = start(
        "-c",
        "import os, signal, time, jax, jswyft as js\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "model = lambda rng, theta: [os.write(1, b'%d\\n' % os.getpid()), time.sleep(1000)]\n"
        "region = js.Region({'a': js.Uniform(0, 1)})\n"
        "js.draw(jax.random.key(0), None, js.HostSimulator(model, workers=2), region, 20)",
    )
    workers = [int(parent.stdout.readline()) for _ in range(2)]
    parent.send_signal(blow)
    parent.communicate(timeout=60)
    assert_all_end(workers)


def test_dask_runs_again_what_a_killed_worker_took_with_it(client, tmp_path):
    def model(rng, theta):
        if theta["a"] > 0.8 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return theta["a"]

    rows = rows_of(model, executor=client)
    assert (tmp_path / "killed").exists()
    np.testing.assert_array_equal(rows.output, rows.theta["a"])


def test_tasks_in_flight_are_bounded():
    class Watched(futures.ThreadPoolExecutor):
        def submit(self, *arguments):
            tasks.append(super().submit(*arguments))
            flying.append(sum(not task.done() for task in tasks))
            return tasks[-1]

    tasks, flying = [], []
    with Watched(2) as executor:
        rows_of(lambda rng, theta: time.sleep(0.005) or 1.0, 100, executor=executor)
    assert 2 <= max(flying) <= 4


def test_a_batched_model_gets_many_points_and_fails_row_by_row():
    sizes = []

    def model(rng, theta):
        sizes.append(len(theta["a"]))
        return np.where(theta["a"] < 0.9, theta["a"], np.nan)

    rows = rows_of(model, 300, batched=True, batch_size=100)
    assert (sum(sizes), max(sizes)) == (len(rows), 100)
    assert rows.ok.tolist() == (rows.theta["a"] < 0.9).tolist()


def test_a_typo_stops_after_50_runs_with_its_traceback():
    typo = Counted(lambda rng, theta: theta["alpha"])
    with pytest.raises(js.JswyftError, match=r"(?s)max_failures=.*KeyError: 'alpha'") as caught:
        js.draw(key(0), None, typo.simulator, WHOLE, 1000)
    assert len(typo.calls) == 50
    assert not caught.value.cache.points()[2].any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.HostSimulator(lambda theta: 1), r"model\(rng, theta\)"),
        (lambda: js.HostSimulator(max, workers=-1), "workers"),
        (lambda: js.HostSimulator(max, timeout=0), "timeout"),
        (lambda: js.HostSimulator(max, executor="slurm"), "Executor"),
        (lambda: rows_of(lambda rng, theta: np.ones(rng.integers(9) + 1)), "same shapes"),
        (lambda: rows_of(lambda rng, theta: "done"), "must hold numbers"),
        (lambda: rows_of(lambda rng, theta: np.ones(999), batched=True), "first axis"),
    ],
)
def test_a_wrong_simulator_is_refused(make, message):
    with pytest.raises(js.JswyftError, match=message):
        make()
