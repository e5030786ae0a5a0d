"""A saved posterior with unsound contents is refused, whatever the edit."""

import functools
import io
import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import jswyft as js
from jswyft.errors import CacheError
from tests import exact

OLD = Path(__file__).parent / "format1" / "nested.posterior"
WITH_SUMMARY = Path(__file__).parent / "format2" / "noise.posterior"
SCALE = int(os.environ.get("JSWYFT_FUZZ", 1))  # on the number of examples, for a long run
REMOVED = object()
VALUES = st.sampled_from(
    [REMOVED, None, True, -1, 0, 1, 2, 7, 10**9, 10**15, 0.5, -1e300, "", "2", "inf", [], [0], {}]
)
SHAPES = st.sampled_from([(), (0,), (1,), (3,), (2, 2), (10**15,), (-1,), (0, 10**12)])
DTYPES = st.sampled_from(["<f4", "<f8", "<i4", "|b1", "<c8", "|O", "<U3"])


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in contents.items():
            archive.writestr(name, data)
    return path


def with_field(contents, place, value):
    manifest = json.loads(contents["posterior.json"])
    parent = functools.reduce(lambda node, step: node[step], place[:-1], manifest)
    if value is REMOVED:
        del parent[place[-1]]
    else:
        parent[place[-1]] = value
    return contents | {"posterior.json": json.dumps(manifest)}


def npy(shape, dtype):
    """Zeros, or only the header of so many that they would not fit in memory."""
    stream = io.BytesIO()
    header = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream, header)
    return stream.getvalue() + bytes(int(np.prod(shape).clip(0, 9)) * np.dtype(dtype).itemsize)


def edited(data, contents):
    """`contents` with one field or one array changed."""
    if data.draw(st.integers(0, 3)) == 0:
        name = data.draw(st.sampled_from(sorted(contents)[:-1]))
        return contents | {name: npy(data.draw(SHAPES), data.draw(DTYPES))}
    node, place = json.loads(contents["posterior.json"]), []
    while isinstance(node, dict | list) and node and (not place or data.draw(st.integers(0, 7))):
        steps = list(node) if isinstance(node, dict) else range(len(node))
        place.append(data.draw(st.sampled_from(steps)))
        node = node[place[-1]]
    return with_field(contents, place, data.draw(VALUES))


def fuzz(examples):
    options = {"derandomize": True, "database": None, "suppress_health_check": list(HealthCheck)}
    return settings(max_examples=examples * SCALE, deadline=None, **options)


@pytest.fixture(scope="module")
def new(tmp_path_factory):
    path = tmp_path_factory.mktemp("posterior") / "new"
    js.save(path, js.load(OLD))
    return path


@pytest.mark.parametrize(
    "place, value",
    [
        (["region"], REMOVED),
        (["arrays"], 3),
        (["arrays"], 10**15),
        (["format"], "2"),
        (["format"], 0),
        (["estimator"], "flow"),
        (["estimator"], "paper"),
        (["fitted"], [1, 0]),
        (["chains"], []),
        (["observation", "list", 0], 1),
        (["structure", "shapes", 0], [10**15]),
        (["region", "prior", "columns", "shapes", 0, 1], [10**15]),
        (["region", "prior", "components", 0, "kind"], "integer"),
        (["featurizers", 0, "name"], "Unknown"),
    ],
)
def test_an_edited_manifest_is_refused_with_and_without_a_checksum(new, tmp_path, place, value):
    for source in (new, OLD):
        with pytest.raises(CacheError, match="is damaged"):
            js.load(write(tmp_path / "p", with_field(members(source), place, value)))


def test_a_shape_is_refused_before_it_is_allocated(tmp_path):
    with pytest.raises(CacheError, match=r"0\.npy does not have the size of its shape"):
        js.load(write(tmp_path / "p", members(OLD) | {"0.npy": npy((10**15,), "<f8")}))


def test_another_observation_in_an_old_file_is_noticed(tmp_path):
    contents, stream = members(OLD), io.BytesIO()
    np.save(stream, np.load(io.BytesIO(contents["0.npy"])) + 3)
    with pytest.raises(CacheError, match="do not give what they gave"):
        js.load(write(tmp_path / "p", contents | {"0.npy": stream.getvalue()}))


def test_no_edit_loads_as_another_posterior(new, tmp_path):
    contents, original = members(new), js.load(new)

    @fuzz(100)
    @given(st.data())
    def check(data):
        try:
            loaded = js.load(write(tmp_path / "p", edited(data, contents)))
        except CacheError:
            return
        exact.assert_identical(loaded, original)

    check()


@pytest.mark.parametrize("source", [OLD, pytest.param(WITH_SUMMARY, marks=pytest.mark.slow)])
def test_an_edited_file_without_a_checksum_is_refused_or_works(source, tmp_path):
    contents = members(source)

    @fuzz(40)
    @given(st.data())
    def check(data):
        try:
            loaded = js.load(write(tmp_path / "p", edited(data, contents)))
        except js.JswyftError:
            return
        assert repr(loaded).startswith("parameter")
        assert np.isfinite(loaded[loaded.marginals[-1]].sample(jax.random.key(0), 2)).all()

    check()
