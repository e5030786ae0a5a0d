"""No run is lost or misjudged, and no process is left behind."""

import os
import signal
import subprocess
import sys
import time
from concurrent import futures

import jax
import numpy as np
import psutil
import pytest

import jswyft as js
from jswyft.cache import files
from tests.cache.helpers import filled, start
from tests.simulators.test_host import assert_all_end


def statuses(caught):
    return np.bincount(caught.value.cache.points()[2], minlength=4).tolist()


def test_a_worker_that_loads_a_large_table_is_kept(monkeypatch):
    def model(rng, theta):
        sys.tables = getattr(sys, "tables", None) or [np.ones(3_000_000), time.sleep(1.1)]
        return os.getpid()

    monkeypatch.setenv("LOKY_MAX_MEMORY_LEAK_SIZE", "1e6")
    assert len(set(filled(None, js.HostSimulator(model, workers=1), 8)[1].output)) == 1


def test_a_worker_that_dies_while_idle_costs_no_run():
    simulator = js.HostSimulator(lambda rng, theta: os.getpid(), workers=1)
    with simulator.running():
        os.kill(int(filled(None, simulator, 8)[1].output[0]), signal.SIGKILL)
        assert filled(None, simulator, 8)[1].ok.all()


class Deadly:
    def __reduce__(self):
        return os._exit, (1,)

    def __call__(self, rng, theta):
        return 0.0


@pytest.mark.parametrize("borrowed", [False, True])
def test_runs_stay_pending_if_workers_die_before_they_begin(borrowed):
    cache, rows = filled(None, js.HostSimulator(lambda rng, theta: 0.0), 8)
    with futures.ThreadPoolExecutor(1) as thread, pytest.raises(js.JswyftError) as caught:
        deadly = js.HostSimulator(Deadly(), None, 1, thread if borrowed else None, timeout=60)
        filled(cache, deadly, 30)
    assert "No worker began" in str(caught.value)
    assert statuses(caught)[1:] == [len(rows), 0, 0]


def test_a_crash_is_seen_though_a_forked_child_lives_on(tmp_path):
    def model(rng, theta):
        if not (tmp_path / "child").exists():
            if not (child := os.fork()):
                time.sleep(1000)
            (tmp_path / "child").write_text(str(child))
            os._exit(1)
        return 0.0

    rows = filled(None, js.HostSimulator(model, workers=1), 8)[1]
    assert (rows.missing.sum(), rows.ok.sum()) == (1, len(rows) - 1)
    assert_all_end([(tmp_path / "child").read_text()])


@pytest.mark.parametrize(
    ("blow", "then", "missing"),
    [
        ("KILL", "exit $?", True),
        ("TERM", "exit $?", True),
        ("KILL", "true", True),
        ("ABRT", "exit $?", False),
    ],
)
def test_a_signal_is_recognised_through_a_shell(blow, then, missing):
    inner = f"case $0 in 0.[0-4]*) ulimit -c 0; kill -{blow} $$;; esac; echo 1"
    rows = filled(None, js.CommandSimulator(["sh", "-c", f"sh -c '{inner}' {{a}}; {then}"]), 10)[1]
    hit = rows.theta["a"] < 0.5
    assert hit.any()
    assert rows.ok.tolist() == (~hit).tolist()
    assert rows.missing.tolist() == (hit & missing).tolist()


def test_a_killed_subprocess_of_a_model_is_missing():
    def model(rng, theta):
        script = "kill -KILL $$" if theta["a"] < 0.3 else f"exit {int(theta['a'] < 0.6)}"
        return subprocess.run(["sh", "-c", script], check=True).returncode

    rows = filled(None, js.HostSimulator(model), 20)[1]
    assert rows.missing.tolist() == (rows.theta["a"] < 0.3).tolist()
    assert rows.ok.tolist() == (rows.theta["a"] >= 0.6).tolist()


@pytest.mark.parametrize("workers", [0, 2])
def test_a_bad_point_does_not_fail_its_batch(workers):
    def model(rng, theta):
        if (theta["b"] < 0.03).any():
            raise MemoryError
        assert (theta["a"] > 0.03).all()
        return theta["a"]

    rows = filled(None, js.HostSimulator(model, batched=True, workers=workers), 400)[1]
    assert rows.missing.tolist() == (rows.theta["b"] < 0.03).tolist()
    assert rows.ok.tolist() == ((rows.theta["a"] > 0.03) & ~rows.missing).tolist()
    np.testing.assert_array_equal(rows.output[rows.ok], rows.theta["a"][rows.ok])


def test_a_typo_in_a_batched_model_stores_nothing():
    typo = js.HostSimulator(lambda rng, theta: theta["alpha"], batched=True, workers=2)
    with pytest.raises(js.JswyftError, match="KeyError: 'alpha'") as caught:
        filled(None, typo, 1000)
    assert statuses(caught)[1:] == [0, 0, 0]


def test_an_error_on_the_device_keeps_the_finished_chunks():
    def solve(a):
        calls.append(a)
        return a + np.float32(0 // (len(calls) - 10))

    def model(key, theta):
        return jax.pure_callback(solve, theta["a"], theta["a"], vmap_method="sequential")

    calls = []
    with pytest.raises(js.JswyftError, match="stay pending") as caught:
        filled(None, js.Simulator(model, chunk=4))
    assert statuses(caught)[1:] == [8, 0, 0]


def test_a_foreign_error_carries_the_finished_runs():
    with pytest.raises(ZeroDivisionError) as caught:
        simulator = js.HostSimulator(lambda rng, theta: 1.0)
        region = js.Region({"a": js.Uniform(0, 1)})
        js.draw(jax.random.key(0), None, simulator, region, 20, on_first=lambda output: 1 / 0)
    assert statuses(caught)[1:] == [1, 0, 0]


def test_an_executor_that_is_shut_down_leaves_the_rest_pending():
    def model(rng, theta):
        calls.append(1)
        if len(calls) == 5:
            thread.shutdown(wait=False, cancel_futures=True)
            time.sleep(0.2)
        return 0.0

    calls = []
    with futures.ThreadPoolExecutor(1) as thread, pytest.raises(js.JswyftError) as caught:
        filled(None, js.HostSimulator(model, executor=thread))
    assert statuses(caught)[1:] == [5, 0, 0]


@pytest.mark.parametrize("escape", ["process_group=0", "start_new_session=True"])
def test_a_timeout_ends_what_has_left_the_programs_group(tmp_path, escape):
    script = (
        f"import subprocess, sys; child = subprocess.Popen(['sleep', '1000'], {escape});"
        "print(child.pid, file=open(sys.argv[1], 'a'), flush=True); child.wait()"
    )
    command = [sys.executable, "-S", "-c", script, tmp_path / "children"]
    children, timeout = tmp_path / "children", 0.25
    while not (children.exists() and children.read_text()):  # a busy machine starts it late
        simulator = js.CommandSimulator(command, timeout=(timeout := 2 * timeout))
        simulator.run(np.zeros((1, 2), np.uint32), {}, lambda results: None, proven=True)
    assert_all_end(children.read_text().split())


@pytest.mark.slow
def test_nothing_outlives_an_analysis_that_is_killed():
    """One worker holds Python's lock for ever, as compiled code may, and one program hangs."""
    analysis = start(
        "-c",
        "import ctypes, os, threading, numpy as np, jswyft as js\n"
        "model = lambda rng, theta: [os.write(1, b'\\n'), ctypes.PyDLL(None).sleep(1000)]\n"
        "for s in js.CommandSimulator(['sleep', '1000']), js.HostSimulator(model, workers=1):\n"
        "    threading.Thread(target=s.run, args=(np.zeros((1, 2), 'u4'), {}, id)).start()\n"
        "input()",
    )
    with analysis:
        try:
            assert analysis.stdout.readline() == "\n"
            children = []
            while "sleep" not in [child.name() for child in children]:
                children = psutil.Process(analysis.pid).children(recursive=True)
        finally:
            analysis.kill()
        assert_all_end([child.pid for child in children])


def test_no_guard_is_left_after_a_request():
    before = set(psutil.Process().children())
    filled(None, js.CommandSimulator(["echo", "1"], workers=2), 8)
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize(
    ("kind", "cause"),
    [(NotImplementedError, "Function not implemented"), (ValueError, "No locks available")],
)
def test_a_file_system_without_locks_is_named(kind, cause):
    """The errors are tensorstore's for ENOSYS and ENOLCK."""
    with pytest.raises(js.JswyftError, match=rf"refuses locks \({cause}\)"), files.writing("runs"):
        raise kind(f'Failed to acquire lock on file: "x": Failed to lock file: {cause} [os_error]')
