"""The cache as a folder: paths, refusals, read-only use, and the stored format."""

import base64
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

from jswyft.__main__ import main
from jswyft.cache import Cache, add_samples, draw, repair, retry, store, verify
from jswyft.errors import CacheError, InputError
from jswyft.priors import Normal, Region, Uniform
from jswyft.simulators import HostSimulator
from tests.cache import stored
from tests.cache.helpers import (
    LEFT,
    PRIOR,
    SEEDED,
    WHOLE,
    Counted,
    contents,
    filled,
    fingerprint,
    flip,
    key,
    pair,
    start,
)

STORED = Path(__file__).parent / "format1"


@pytest.mark.parametrize("name", ["a b/ü%20#?*[x]", "a:b|c", "x/../y."])
def test_any_name_is_a_path(tmp_path, name):
    rows = filled(f"{tmp_path}/{name}", expected=400)[1]
    assert (Path(os.path.normpath(tmp_path / name)) / "jswyft.json").exists()
    assert fingerprint(filled(f"{tmp_path}/{name}", expected=400)[1]) == fingerprint(rows)


def test_a_backslash_is_refused_and_creates_nothing(tmp_path):
    with pytest.raises(InputError, match="backslash"):
        Cache.open(tmp_path / "a\\b")
    assert not list(tmp_path.iterdir())


def test_home_and_relative_paths_are_fixed_when_opened(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    cache = Cache.open("here")
    monkeypatch.chdir(tmp_path / "here")
    rows = filled(cache)[1]
    assert len(Cache.open("~/here")) == len(rows)


@pytest.mark.parametrize("path", ["scheme://bucket/cache", "", "a\0b"])
def test_what_is_no_path_is_refused(path):
    with pytest.raises(InputError):
        store.resolve(path)


def test_a_folder_that_is_no_cache_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("text")
    for call in (Cache.open, verify, repair):
        for path in (tmp_path, tmp_path / "thesis.tex"):
            with pytest.raises(CacheError, match="not a jswyft cache"):
                call(path)
    assert os.listdir(tmp_path) == ["thesis.tex"]


def test_a_newer_format_is_left_alone(tmp_path):
    filled(tmp_path)
    (tmp_path / "jswyft.json").write_bytes(store.seal({"jswyft_cache_format": 4}))
    before = contents(tmp_path)
    for call in (Cache.open, verify, repair):
        with pytest.raises(CacheError, match=r"format 4.*Upgrade"):
            call(tmp_path)
    assert contents(tmp_path) == before


def test_a_handle_sees_new_commits_and_notices_a_replaced_folder(tmp_path):
    handle = Cache.open(tmp_path / "c")
    assert handle
    rows = filled(tmp_path / "c")[1]
    assert len(handle) == len(rows)
    shutil.rmtree(tmp_path / "c")
    Cache.open(tmp_path / "c")
    with pytest.raises(CacheError, match="replaced"):
        filled(handle)


@pytest.mark.parametrize("by_permission", [False, True])
def test_a_read_only_cache_serves_what_it_covers(tmp_path, monkeypatch, by_permission):
    filled(tmp_path, expected=100, region=LEFT)
    filled(tmp_path, expected=100, region=WHOLE.restrict({"a": (0.5, 1)}))
    draw(key(0), tmp_path, SEEDED, LEFT, 200, limit=0)
    before, model = contents(tmp_path), Counted(version="1")
    if by_permission:  # as root sees no permissions
        monkeypatch.setattr(os, "access", lambda path, mode: False)
    cache = Cache.open(tmp_path, read_only=not by_permission)
    for region, expected in [(LEFT, 100), (LEFT.restrict({"b": (0, 0.5)}), 40), (WHOLE, 200)]:
        assert len(filled(cache, model.simulator, expected, region)[1]) > expected / 3
    for region, expected in [(WHOLE, 1000), (LEFT, 200)]:
        with pytest.raises(CacheError, match="read-only"):
            filled(cache, model.simulator, expected, region)
    assert not model.calls
    assert contents(tmp_path) == before


def test_a_covered_request_writes_nothing_and_a_prior_is_stored_once(tmp_path):
    filled(tmp_path, expected=100)
    filled(tmp_path, expected=100, region=LEFT)
    before = contents(tmp_path)
    filled(tmp_path, expected=45, region=WHOLE.restrict({"b": (0.2, 0.7)}))
    assert contents(tmp_path) == before
    layers = [record["layer"] for record in records(tmp_path) if "layer" in record]
    assert layers[1]["prior"] == 0


def records(folder):
    return [json.loads(path.read_text())["record"] for path in sorted(folder.glob("commits/*"))]


def test_plain_zarr_reads_what_was_written(tmp_path, small_chunks):
    def read(entry):
        if "path" in entry:
            return zarr.open_array(tmp_path / entry["path"], mode="r")[:]
        values = np.frombuffer(base64.b64decode(entry["base64"]), entry["dtype"])
        return values.reshape(entry["shape"])

    rows = filled(tmp_path, expected=1000)[1]
    plan, *results = records(tmp_path)
    np.testing.assert_array_equal(read(plan["arrays"]["theta"])[:, 0], rows.theta["a"])
    for record in results:
        numbers = read(record["arrays"]["results"])[:, 0]
        np.testing.assert_array_equal(read(record["outputs"][0]), rows.output[numbers])


def test_the_stored_cache_of_format_1_opens_unchanged_and_can_grow(tmp_path):
    before = contents(STORED)
    assert verify(STORED) == []
    cache = Cache.open(STORED)
    assert np.bincount(cache.points()[2]).tolist() == stored.COUNTS
    assert cache.version == "1"
    for (region, expected), size in zip(stored.REQUESTS, stored.SIZES, strict=True):
        rows = draw(key(1), Cache.open(STORED, read_only=True), stored.SIMULATOR, region, expected)[
            1
        ]
        assert len(rows) == size
        assert not rows.new.any()
        for i in np.flatnonzero(rows.ok):
            exact = stored.model(None, {name: value[i] for name, value in rows.theta.items()})
            np.testing.assert_array_equal(rows.output["flux"][i], exact["flux"], strict=True)
            assert rows.output["pair"][1][i] == exact["pair"][1]
    assert contents(STORED) == before
    grown = Cache.open(shutil.copytree(STORED, tmp_path / "copy"))
    assert len(stored.add_table(grown)) == len(cache)
    assert draw(key(1), grown, stored.SIMULATOR, stored.REQUESTS[0][0], 500)[1].new.any()


def test_the_command_line(tmp_path, capsys):
    rows = filled(tmp_path / "c", expected=400)[1]
    path = str(tmp_path / "c")
    assert f"{len(rows)} done, 0 pending" in start("-m", "jswyft", "info", path).communicate()[0]
    assert main(["verify", path]) == 0
    flip(next(tmp_path.glob("c/segments/*/output0/c*")))
    assert main(["verify", path]) == 1
    assert "output0 has lost" in capsys.readouterr().out
    assert (main(["repair", path]), main(["verify", path])) == (0, 0)
    assert main(["info", str(tmp_path / "typo")]) == 1
    assert "does not exist" in capsys.readouterr().err
    assert not (tmp_path / "typo").exists()


def test_disk_and_memory_give_the_same_rows(tmp_path_factory, small_chunks):
    bell = Region({"b": Uniform(0, 1), "a": Normal(0.6, 0.2)})
    flaky = HostSimulator(lambda rng, theta: pair(rng, theta) * (theta["b"] < 0.9 or np.nan))

    class Both(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.disk, self.memory = Cache.open(tmp_path_factory.mktemp("cache")), Cache()
            self.both(lambda cache: filled(cache)[0])

        def both(self, change):
            self.disk, self.memory = change(self.disk), change(self.memory)
            np.testing.assert_equal(self.disk.points(), self.memory.points())

        @rule(
            seed=st.integers(0, 1),
            region=st.sampled_from([WHOLE, LEFT, bell, bell.restrict({"b": (0.5, 1)})]),
            expected=st.sampled_from([0, 0.5, 30, 400]),
            above=st.sampled_from([0, 100]),
            limit=st.sampled_from([None, 10]),
        )
        def request(self, seed, region, expected, above, limit):
            answers = []

            def change(cache):
                options = {"above": above, "limit": limit}
                cache, rows = draw(key(seed), cache, flaky, region, expected, **options)
                answers.append((fingerprint(rows), rows.new.tolist(), rows.reason.tolist()))
                return cache

            self.both(change)
            assert answers[0] == answers[1]

        @rule(seed=st.integers(0, 2))
        def table(self, seed):
            x = np.random.default_rng(seed).random((300, 3))
            theta = {"a": x[:, 0], "b": x[:, 1]}
            self.both(lambda cache: add_samples(key(0), cache, PRIOR, theta, x))

        @rule()
        def retry_failures(self):
            self.both(lambda cache: retry(cache, SEEDED))

        @rule()
        def reopen(self):
            self.disk = Cache.open(self.disk.path)

    quick = {"max_examples": 15, "stateful_step_count": 15, "deadline": None}
    run_state_machine_as_test(Both, settings=settings(derandomize=True, database=None, **quick))
