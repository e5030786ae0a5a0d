"""Jobs that need the same rows of one folder at the same time."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jswyft.cache import Cache, claims, draw, retry
from jswyft.errors import CacheError, SimulatorError
from jswyft.simulators import HostSimulator
from tests.cache.helpers import FAST, WHOLE, Counted, filled, fingerprint, key, pair


def slow(rng, theta):
    time.sleep(0.01)
    return pair(rng, theta)


def together(*jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result(60) for future in [pool.submit(job) for job in jobs]]


def planned(path, expected=50):
    """A cache with pending rows, and those rows."""
    cache = draw(key(0), path, FAST, WHOLE, expected, limit=0)[0]
    return cache, np.arange(len(cache))


@pytest.mark.parametrize("workers", [0, 4])
def test_two_jobs_run_each_row_once_and_both_do_a_part(tmp_path, workers):
    begun = [threading.Event(), threading.Event()]

    def meeting(own):
        """A model whose first run lasts until the other job runs too."""
        return lambda rng, theta: begun[own].set() or (begun[1 - own].wait(20) and slow(rng, theta))

    with ThreadPoolExecutor(8) as pool:
        options = {"executor": pool, "workers": workers} if workers else {}
        models = [Counted(meeting(own), **options) for own in range(2)]
        jobs = (lambda m=m: filled(tmp_path, m.simulator, 150)[1] for m in models)
        answers = together(*jobs)
    for model, rows in zip(models, answers, strict=True):
        assert fingerprint(rows) == fingerprint(filled(None, expected=150)[1])
        # As a set: a thread repeats its run if the other job reseeds the global generators.
        assert {a for a, _ in model.calls} == set(rows.theta["a"][rows.new])
        assert rows.new.any()
    assert (answers[0].new != answers[1].new).all()
    assert not list(tmp_path.glob("claims*"))


def test_two_retries_run_each_failure_once(tmp_path):
    flaky = HostSimulator(lambda rng, t: pair(rng, t) * (1 if t["a"] < 0.5 else np.nan))
    failed, model = (~filled(tmp_path, flaky)[1].ok).sum(), Counted(slow)
    together(*[lambda: retry(tmp_path, model.simulator)] * 2)
    assert len(model.calls) == failed > 0 and filled(tmp_path)[1].ok.all()


def test_the_rows_of_a_job_that_raises_go_to_the_one_that_waits(tmp_path):
    begun = threading.Event()

    def broken(rng, theta):
        begun.set()
        time.sleep(0.01)
        raise NameError("a typo")

    def first():
        with pytest.raises(SimulatorError, match="a typo"):
            filled(tmp_path, HostSimulator(broken), 20)

    rows = together(first, lambda: begun.wait() and filled(tmp_path, expected=20)[1])[1]
    assert rows.ok.all() and rows.new.all()


def test_a_job_that_waits_refuses_the_results_of_another_version(tmp_path):
    begun, (cache, _) = threading.Event(), planned(tmp_path, 20)
    theirs = HostSimulator(lambda rng, theta: begun.set() or slow(rng, theta), version=1)

    def second():
        begun.wait()
        with pytest.raises(CacheError, match="version '1'"):
            filled(Cache.open(cache.path), HostSimulator(pair, version=2), 20)

    together(lambda: filled(tmp_path, theirs, 20), second)


@pytest.mark.parametrize("beat", [0.05, 1000])
def test_only_a_silent_job_is_passed_over(tmp_path, monkeypatch, beat):
    monkeypatch.setattr(claims, "PATIENCE", 1.0)
    monkeypatch.setattr(claims, "_BEAT", beat)
    (cache, rows), model = planned(tmp_path), Counted()
    with ThreadPoolExecutor(1) as pool:
        with claims.Claims(cache._store, cache._now(), rows) as holder:
            next(holder.turns(lambda now, count: count))
            waiting = pool.submit(filled, tmp_path, model.simulator)
            time.sleep(0.3)
            assert not model.calls
            if beat > 1:
                waiting.result(60)
            else:
                time.sleep(1.7)
                assert not model.calls
        assert waiting.result(60)[1].new.all()


@pytest.mark.parametrize("fault", ["torn", "no locks"])
def test_claims_that_do_not_work_lose_no_row(tmp_path, monkeypatch, fault):
    def refuse(*arguments):
        raise OSError(37, "No locks available")

    planned(tmp_path)
    if fault == "torn":
        (tmp_path / claims.TABLE).write_bytes(b'{"crc32":"00')
    else:
        monkeypatch.setattr("fcntl.flock", refuse)
    assert fingerprint(filled(tmp_path)[1]) == fingerprint(filled(None)[1])
