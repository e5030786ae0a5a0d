"""A Dask cluster may lack jswyft, lose a worker, restart and close."""

import collections
import os
import signal
import threading
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import jswyft as js
from tests.cache.helpers import filled, fingerprint

pytestmark = pytest.mark.slow
OPTIONS = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1, "silence_logs": 50}
OPTIONS["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(threads_per_worker=2, **OPTIONS) as cluster, Client(cluster) as client:
        yield client


def interrupted(client, folder, action):
    """Rows of a model whose later runs wait until `action` has been taken."""

    def model(rng, theta):
        (folder / str(theta["a"])).touch()
        while len(os.listdir(folder)) > 9 and not (folder / "go").exists():
            time.sleep(0.01)
        return theta["a"]

    def act():
        while len(os.listdir(folder)) < 10:
            time.sleep(0.01)
        try:
            action()
        finally:
            (folder / "go").touch()

    thread = threading.Thread(target=act, daemon=True)
    thread.start()
    try:
        return filled(None, js.HostSimulator(model, executor=client), 30)[1]
    finally:
        thread.join(60)


def test_threads_of_nodes_without_jswyft_give_the_rows_of_this_process(client):
    def model(rng, theta):
        return time.sleep(0.005) or np.random.random()

    client.run(exec, "import sys; sys.modules['jswyft'] = sys.modules['jax'] = None")
    simulator = js.HostSimulator(model, executor=client)
    here = filled(None, js.HostSimulator(model), 20)[1]
    assert fingerprint(filled(None, simulator, 20)[1]) == fingerprint(here)
    rows = filled(None, js.CommandSimulator(["echo", "{a}"], executor=client), 8)[1]
    np.testing.assert_array_equal(rows.output[:, 0], rows.theta["a"])


def test_a_crash_is_tried_three_times_and_takes_no_other_run_with_it(client, tmp_path):
    deadly = filled(None, js.HostSimulator(lambda rng, theta: 0), 15)[1].theta["a"][4]

    def model(rng, theta):
        with open(tmp_path / "begun", "a") as file:
            print(theta["a"], file=file)
        if theta["a"] == deadly:
            os.kill(os.getpid(), signal.SIGKILL)
        return 0

    rows = filled(None, js.HostSimulator(model, executor=client), 15)[1]
    assert rows.missing.tolist() == (~rows.ok).tolist() == (rows.theta["a"] == deadly).tolist()
    begun = collections.Counter((tmp_path / "begun").read_text().split())
    assert begun.pop(str(deadly)) == 3
    assert begun.total() <= len(begun) + 1  # the other thread's run at the first crash


def test_a_restart_costs_no_run(client, tmp_path):
    rows = interrupted(client, tmp_path, client.restart)
    np.testing.assert_array_equal(rows.output, rows.theta["a"])


def test_a_retired_worker_costs_no_run(client, tmp_path):
    def replace():
        old = list(client.nthreads())
        client.cluster.scale(2)
        client.wait_for_workers(2)
        client.retire_workers(old, close_workers=False)

    rows = interrupted(client, tmp_path, replace)
    np.testing.assert_array_equal(rows.output, rows.theta["a"])


@pytest.mark.parametrize("what", ["client", "cluster"])
def test_closing_leaves_the_rest_pending(tmp_path, what):
    def close():
        threading.Timer(0.5, (tmp_path / "go").touch).start()  # a worker waits for its threads
        (client if what == "client" else cluster).close()

    with (
        LocalCluster(threads_per_worker=1, **OPTIONS) as cluster,
        Client(cluster, set_as_default=False) as client,
        pytest.raises(js.JswyftError, match="stay pending") as caught,
    ):
        interrupted(client, tmp_path, close)
    assert set(caught.value.cache.points()[2]) == {0, 1}
