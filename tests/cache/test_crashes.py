"""Real processes that are killed, run out of disk, or share a cache."""

import json
import signal
import time

import numpy as np
import pytest

from jswyft.cache import Cache, claims, draw, files, intensity, verify
from jswyft.errors import CacheError
from jswyft.simulators import HostSimulator
from tests.cache import script
from tests.cache.helpers import (
    FAST,
    LEFT,
    WHOLE,
    Counted,
    assert_follows,
    assert_poisson,
    filled,
    fingerprint,
    key,
    pair,
    start,
)

pytestmark = pytest.mark.slow


@pytest.fixture
def launch():
    """Start the script once per dict of settings, all at the same moment."""
    started = []

    def launch(*settings):
        processes = [start("-m", "tests.cache.script") for _ in settings]
        started.extend(processes)
        for process in processes:
            assert process.stdout.readline() == "ready\n", process.stderr.read()
        for process, given in zip(processes, settings, strict=True):
            print(json.dumps(given, default=str), file=process.stdin, flush=True)
        return processes

    yield launch
    for process in started:
        with process:
            process.kill()


def done(path):
    return int((Cache.open(path).points()[2] == 1).sum())


def assert_resumes(path):
    """The script ends as if never interrupted, and runs just the rows that are not committed."""
    assert verify(path) == []
    theta, _, status = Cache.open(path).points()
    committed = set(theta["a"][status == 1]) if len(status) else set()
    model = Counted(script.model)
    answers = script.analysis(path, model.simulator)
    exact = script.analysis(None, HostSimulator(script.model))
    assert list(map(fingerprint, answers)) == list(map(fingerprint, exact))
    assert not committed & {a for a, _ in model.calls}
    assert verify(path) == []


def test_kill_between_writes(tmp_path, launch):
    for writes in (1, 3, 3, 4, 8):  # each run starts from the wreck of the last
        (process,) = launch({"cache": tmp_path, "writes": writes})
        assert process.wait() == -signal.SIGKILL
        assert verify(tmp_path) == []
    assert done(tmp_path) > 0
    assert_resumes(tmp_path)


@pytest.mark.parametrize("delay", [0.0, 0.015])
def test_kill_while_files_are_being_written(tmp_path, launch, delay):
    (process,) = launch({"cache": tmp_path})
    while not (tmp_path / "segments").exists() and process.poll() is None:
        time.sleep(0.001)
    time.sleep(delay)
    process.kill()
    process.wait()
    assert_resumes(tmp_path)


def test_kill_during_slow_runs_keeps_those_that_arrived(tmp_path, launch):
    (process,) = launch({"cache": tmp_path, "pause": 0.05})
    for _ in range(60):
        assert process.stdout.readline() == "run\n"
    process.kill()
    process.wait()
    assert done(tmp_path) >= 60 - 2 / 0.05
    assert_resumes(tmp_path)


def test_ctrl_c_keeps_every_finished_run(tmp_path, launch):
    (process,) = launch({"cache": tmp_path, "pause": 0.02})
    for _ in range(10):
        assert process.stdout.readline() == "run\n"
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in process.stderr.read()
    assert done(tmp_path) >= 9
    assert_resumes(tmp_path)


@pytest.mark.parametrize("file_size", [1000, 20_000])
def test_a_full_disk(tmp_path, launch, file_size):
    (process,) = launch({"cache": tmp_path, "file_size": file_size})
    assert "CacheError: Cannot write to the cache" in process.stderr.read()
    assert_resumes(tmp_path)


def test_a_failure_of_each_write_in_turn(tmp_path, monkeypatch):
    write, left = files.write_file, 0

    def failing(root, *arguments, **options):
        nonlocal left
        if (left := left - 1) < 0:
            with files.writing(root):
                raise OSError(28, "No space left on device")
        return write(root, *arguments, **options)

    for allowed in range(13):
        left, path = allowed + 1, tmp_path / str(allowed)
        with monkeypatch.context() as patch, pytest.raises(CacheError, match="No space left"):
            patch.setattr(files, "write_file", failing)
            script.analysis(path, HostSimulator(script.model))
        assert_resumes(path)


@pytest.mark.parametrize("killed", [False, True])
def test_two_runs_of_one_script_share_its_rows_and_outlive_each_other(tmp_path, launch, killed):
    first, second = launch(*[{"cache": tmp_path, "pause": 0.004}] * 2)
    assert first.stdout.readline() == "run\n"
    if killed:
        first.kill()
    began = time.monotonic()
    runs = [1 + first.stdout.read().count("run"), second.stdout.read().count("run")]
    assert second.wait() == 0 and time.monotonic() - began < claims.PATIENCE
    simulated = done(tmp_path) - 100  # the others were imported
    assert sum(runs) < 1.25 * simulated if killed else sum(runs) == simulated > max(runs)
    assert_resumes(tmp_path)


def test_four_writers_create_and_fill_one_cache(tmp_path, launch):
    bounds = [(0, 1), (0, 1), (0.2, 0.7), (0.5, 1)]
    plans = [[(low, high, 150 * step) for step in range(1, 9)] for low, high in bounds]
    path = tmp_path / "new"
    writers = launch(*({"cache": path, "requests": p, "seed": i // 2} for i, p in enumerate(plans)))
    outputs = [writer.communicate() for writer in writers]
    assert [writer.returncode for writer in writers] == [0] * 4, outputs
    cache, model = Cache.open(path), Counted(script.model)
    for plan, (printed, _) in zip(plans, outputs, strict=True):
        for (low, high, expected), line in zip(plan, printed.splitlines(), strict=True):
            region = WHOLE.restrict({"a": (low, high)})
            rows = draw(key(9), cache, model.simulator, region, expected)[1]
            assert json.loads(line) == [rows.id.tolist(), rows.output["noise"][:, 0].tolist()]
            np.testing.assert_array_equal(rows.output["a"], rows.theta["a"])
        assert_poisson(len(rows), expected)
        assert_follows((rows.theta["a"] - low) / (high - low), "uniform")
    assert not model.calls
    assert len(np.unique(cache.points()[0]["a"])) == len(cache)
    assert_poisson(len(cache), 0.2 * 1200 + 0.8 * 2400)
    assert verify(path) == []


@pytest.mark.parametrize(("rival", "total"), [(WHOLE, 4000), (LEFT, 6000)])
def test_a_writer_that_loses_its_commit_plans_again(tmp_path, monkeypatch, rival, total):
    plan = intensity.new_points

    def overtaken(*arguments):
        monkeypatch.setattr(intensity, "new_points", plan)
        filled(tmp_path, FAST, 4000, rival)
        return plan(*arguments)

    monkeypatch.setattr(intensity, "new_points", overtaken)
    cache, rows = filled(tmp_path, FAST, 4000)
    assert_poisson(len(rows), 4000)
    assert_poisson(len(cache), total)
    assert len(np.unique(cache.points()[0]["a"])) == len(cache)
    assert len(list(tmp_path.glob("segments/*/theta"))) == len(cache.layers)


@pytest.mark.parametrize("version", ["mine", "theirs"])
def test_the_first_result_stands_and_versions_never_mix(tmp_path, version):
    def overtaken(rng, theta):
        if len(model.calls) == 1:
            filled(tmp_path, HostSimulator(pair, version=version))
        return -pair(rng, theta)

    model = Counted(overtaken, version="mine")
    if version == "mine":
        assert (filled(tmp_path, model.simulator)[1].output > 0).all()
    else:
        with pytest.raises(CacheError, match="version 'theirs'"):
            filled(tmp_path, model.simulator)
    assert (filled(tmp_path)[1].output > 0).all()
