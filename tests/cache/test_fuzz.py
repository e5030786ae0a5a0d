"""Edited commits and odd tables give a result or one of jswyft's errors, and never a raw one."""

import contextlib
import copy
import functools
import operator
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jswyft as js
from jswyft.cache import Cache, asked, files, store, verify
from jswyft.cache.lookup import rows_with
from jswyft.cache.tables import read_table
from tests.cache.helpers import LEFT, PRIOR, WHOLE, contents, key

QUICK = settings(derandomize=True, database=None, deadline=None, max_examples=150)
VALUES = [None, True, -1, 0, 1, 3, 10**6, 10**15, 10**30, 0.5, float("nan"), "", "x", "object"]
VALUES += ["int8", "../..", "AAAA", [], [0], [-1], [10**12, 2], [[]], {}, {"x": 1}]
REMOVED = object()


def model(rng, theta):
    return {"x": np.full(40, theta["a"]) * (1 if theta["b"] < 0.9 else np.nan), "n": 1}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A cache with every kind of record and array."""
    path = tmp_path_factory.mktemp("sound")
    js.draw(key(0), path, js.HostSimulator(model, version=1), WHOLE, 300, limit=30)
    with pytest.raises(js.PendingRuns) as error:
        js.draw(key(0), path, js.ExternalSimulator(workers=3), LEFT, 200, note={"n": 1})
    js.tell(path, error.value.points.id[0], model(None, {"a": 0.5, "b": 0.5}))
    return path


def places(node, path=()):
    """The path of every value in a JSON document, but of few in a long list."""
    items = node.items() if isinstance(node, dict) else ()
    for name, child in enumerate(node[:3]) if isinstance(node, list) else items:
        yield (*path, name)
        yield from places(child, (*path, name))


def edited(record, place, value):
    record = copy.deepcopy(record)
    parent = functools.reduce(operator.getitem, place[:-1], record)
    if value is REMOVED:
        del parent[place[-1]]
    else:
        parent[place[-1]] = value
    return record


def read_all(path):
    cache = Cache.open(path, read_only=True)
    repr(cache), cache.points(), asked.pending(cache)
    rows_with(cache, np.concatenate([points.id for points in cache._now().points]))
    js.draw(key(0), cache, js.HostSimulator(model), WHOLE, 20)


def check_edit(sound, name, place, value):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(shutil.copytree(sound, folder, dirs_exist_ok=True))
        record = edited(store.unseal((path / name).read_bytes()), place, value)
        (path / name).write_bytes(store.seal(record))
        try:
            read_all(path)
        except files.Damaged:
            assert verify(path)
        except js.JswyftError:
            pass
        before = contents(path)
        try:
            js.repair(path)
        except js.JswyftError:
            assert contents(path) == before
        else:
            assert verify(path) == []


def edits(sound):
    names = ["jswyft.json", *(f"commits/{p.name}" for p in sorted(sound.glob("commits/*")))]
    return [(n, place) for n in names for place in places(store.unseal((sound / n).read_bytes()))]


@settings(QUICK, max_examples=60)
@given(st.data())
def test_a_record_that_was_edited_with_its_checksum(sound, data):
    name, place = data.draw(st.sampled_from(edits(sound)))
    check_edit(sound, name, place, data.draw(st.sampled_from([REMOVED, *VALUES])))


@QUICK
@given(st.binary(max_size=40) | st.sampled_from([b"[]", b"3", b"null", b"[" * 10**5]))
def test_only_a_json_object_is_a_record(body):
    assert isinstance(store.unseal(store._wrap(body)), dict | None)


REGION = js.Region(PRIOR | {"z": js.Normal(np.zeros(2), 1), "n": js.Integer(0, 1), "g": 1.0})
CELLS = st.sampled_from([0, 1, 0.5, -1e308, 10**400, np.nan, np.inf, True, 1j, None, "0.5", b"x"])
LISTS = st.recursive(CELLS, lambda inner: st.lists(inner, max_size=3), max_leaves=6)
COLUMNS = st.one_of(
    LISTS,
    LISTS.map(lambda cells: pd.Series(cells, dtype=object)),
    st.lists(CELLS, max_size=3).map(np.array),
    st.lists(CELLS, max_size=3).map(tuple),
    st.lists(st.integers(0, 2), max_size=3).map(np.zeros),
    st.sampled_from([np.array([0, 1], kind) for kind in ("M8[s]", "m8[s]", "f2", ">f8", "i1,i1")]),
    st.sampled_from([pd.array([0, None]), pd.Categorical([0, 1]), np.ma.array([0, 1], mask=1)]),
)
NAMES = st.sampled_from(["a", "b", "z", "z[0]", "z[1]", "z[2]", "n", "g", "", 0, ("a", "b")])
GOOD = {"a": [0.1, 0.2], "b": [0.3, 0.4], "z": np.zeros((2, 2)), "n": [0, 1]}


@QUICK
@given(
    st.dictionaries(NAMES, COLUMNS, max_size=1).map(GOOD.__or__) | COLUMNS,
    st.just(np.ones(2)) | COLUMNS | st.dictionaries(NAMES, COLUMNS, max_size=2),
)
def test_any_table_is_read_or_refused(theta, output):
    with contextlib.suppress(js.JswyftError):
        matrix, _ = read_table(REGION, theta, output)
        assert matrix.shape == (2, 5) and np.isfinite(matrix).all()
