"""The commands `pending` and `tell`, and the files that they write and read."""

import csv
import dataclasses
import io

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jswyft as js
from jswyft.__main__ import main
from jswyft.cache import Cache, asked, draw, sheets, told
from jswyft.errors import InputError
from jswyft.inference.external import ask
from jswyft.simulators import ExternalSimulator
from tests.cache.helpers import PRIOR, WHOLE, contents, key

VECTOR, IMAGE = np.zeros(3), np.array([[1, 2, 3], [4, 5, 6]])
NAMED = {"mass": 0.0, "flux": np.zeros(2)}


def first_points(observation=VECTOR, cache=None, prior=PRIOR):
    simulator, cache = ExternalSimulator(workers=3), cache or Cache()
    return ask(key(0), simulator, prior, observation, budget=200, cache=cache, rounds=1)


def filled_in(text, points):
    """`text` with the ids for {0} to {2}, and the first point's parameters for {a} and {b}."""
    return text.format(*points.id, **{name: x[0] for name, x in points.theta.items()})


def after(points, *texts, encoding="utf-8"):
    cache = points.cache
    for text in texts:
        sheet = sheets.read_sheet(filled_in(text, points).encode(encoding), "f.csv")
        cache = told.store(cache, sheets.as_told(cache._now(), sheet)).cache
    return cache


def rows_of(cache, count=1):
    return draw(key(0), cache, ExternalSimulator(), WHOLE, cache.layers[0].expected, limit=count)[1]


def test_the_commands_carry_points_out_and_results_in(tmp_path, capsys):
    path, file = str(tmp_path / "runs"), tmp_path / "results.csv"
    prior = {"z": js.Normal(np.zeros(2), 1), "n": js.Integer(1, 9), "g": 9.81}
    points = first_points(0.5, path, prior)
    assert main(["pending", path]) == 0
    header, *lines = csv.reader(io.StringIO(printed := capsys.readouterr().out))
    assert header == ["id", "z[0]", "z[1]", "n", "g"]
    assert [line[0] for line in lines] == points.id.tolist()
    assert [[float(x) for x in line[1:3]] for line in lines] == points.theta["z"].tolist()
    assert [int(line[3]) for line in lines] == points.theta["n"].tolist()
    file.write_text(filled_in("id,y\n{1},nan\n{0},0.25\n", points))
    assert main(["tell", path, str(tmp_path / "absent.csv"), str(file), str(file)]) == 1
    out, err = capsys.readouterr()
    assert "1 good, 1 failed" in out and out.count("numbers are, in this order: y\n") == 1
    assert "2 known\n" in out and "1 still pending" in out and "absent.csv" in err
    before = contents(path)
    file.write_text(filled_in("id,y\n{2},1\n{0},0.5\n", points))
    assert main(["tell", path, str(file)]) == 1
    assert "results.csv, line 3" in capsys.readouterr().err and contents(path) == before
    file.write_text(printed)
    assert main(["tell", path, str(file), "--missing"]) == 0
    assert points.cache.points()[2][:4].tolist() == [1, 2, 3, 0]


@pytest.mark.parametrize(
    "text",
    [
        "id,x,y,z\n{0},1.5,-2,3e2",
        "{0},1.5,-2,300\n",
        "\ufeffID;x;y;z\r\n{0};1,5;-2;300\r\n;;;\r\n",
        "Results of March\n\nid\tx\ty\tz\n{0}\t1.5\t−2\t3D+02\n",
        "# id x y z\n  {0}   1.5 -2\t300\n# done\n",
        ',id,x,y,z\n7,"{0}", 1.5,-2,300,,\n,id,x,y,z\n',
        ",x,y,z\n{0},1.5,-2,300\n",
        "x,y,z,id\n1.5,-2,300,{0}\n",
        "id,y3,y1,y2\n{0},300,1.5,-2\n",
        "id,w700,w500,w600\n{0},1.5,-2,300\n",
        "id,a,b,x,y,z\n{0},{a:.6f},{b},1.5,-2,300\n",
        "id,host,x,y,z,remark\n{0},node 7,1.5,-2,300,checked\n",
        "id,a,r,b\n{0},1.5,-2,300\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_files_as_people_write_them(text, encoding):
    cache = after(first_points(), text, encoding=encoding)
    assert rows_of(cache).output.tolist() == [[1.5, -2, 300]]


@pytest.mark.parametrize(
    ("observation", "text", "output"),
    [
        (IMAGE, "{0},1,2,3,4,5,6", IMAGE),
        (IMAGE, "id,p1_1,p2_1,p1_2,p2_2,p1_3,p2_3\n{0},1,4,2,5,3,6", IMAGE),
        (NAMED, "id,mass,flux[1],flux[0]\n{0},1,2,3", {"mass": 1, "flux": np.array([3, 2])}),
        (NAMED, "id,Flux_g,Mass,Flux_r\n{0},1,2,3", {"mass": 2, "flux": np.array([1, 3])}),
        ({"a": 0.0, "b": 0.0}, "id,b,a\n{0},{b},2", {"a": 2, "b": None}),
        ((np.zeros(2), 0.0), "id,u,v,w\n{0},1,2,3", (np.array([1, 2]), 3)),
        (pd.Series({"r": 0.0, "g": 0.0}), "id,g,r\n{0},1,2", np.array([2, 1])),
        (np.zeros(2, complex), "{0},1,2,3,4", np.array([1 + 2j, 3 + 4j])),
    ],
)
def test_flat_numbers_take_the_form_of_the_observation(observation, text, output):
    points = first_points(observation)
    if isinstance(output, dict) and "b" in output:
        output = output | {"b": points.theta["b"][0]}
    found = jax.tree.map(lambda leaf: leaf[0], rows_of(after(points, text)).output)
    np.testing.assert_equal(found, output)


def test_a_later_file_is_read_by_the_names_of_the_first():
    points = first_points()
    cache = after(points, "id,x,y,z\n{0},1,2,3", "id,z,x,y\n{1},3,1,2", "{2},1,2,3")
    assert rows_of(cache, 3).output.tolist() == [[1, 2, 3]] * 3
    with pytest.raises(InputError, match="'z' has another place"):
        after(points, "id,x,y,z\n{0},1,2,3", "id,z,x,w\n{1},3,1,2")


@pytest.mark.parametrize(("text", "dtype"), [("{1},4,5,6", "int32"), ("{1},4,5,6.5", "float64")])
def test_counts_stay_integers_if_they_can(text, dtype):
    points = first_points()
    cache = js.tell(points.cache, points.id[0], np.array([1, 2, 3], "int32"))
    output = rows_of(after(dataclasses.replace(points, cache=cache), text), 2).output
    assert output.dtype == dtype and output[1, 2] == float(text[8:])


def test_lines_without_an_output():
    points, text = first_points(), "id,x,y,z\n{0},,,\n{1},missing\n{2},FAILED"
    rows = rows_of(after(points, text, text), 3)
    assert not rows.ok.any() and rows.missing.tolist() == [False, True, False]
    late = after(points, text, "{0},1,2,3\n{1},1,2,3\n{2},1,#N/A,3", text[:-11])
    assert rows_of(late, 3).ok.tolist() == [True, True, False]


@pytest.mark.parametrize(
    ("observation", "text", "message"),
    [
        (VECTOR, "id,x,y,z\n{0},1,2,3\n\n{1},1,2", "line 4: it has 2 numbers"),
        (VECTOR, "{0},1,2,3\n{1},1,2,3,4", "line 2: it has 4 numbers"),
        (VECTOR, "id,x,y\n{0},1,2", r"line 1: it has 2 numbers .* shape \(3,\)"),
        (VECTOR, "id,x,y,z\n{0},1,2,3\n17,1,2,3", "line 3: '17' is an unknown id"),
        (VECTOR, "run_12,1,2,3\n{0},1,2,3", "line 1: 'run_12' is an unknown id"),
        (VECTOR, "{0},1,2,3\n{0},1,2,4", "line 2: .* conflicts with that in f.csv, line 1"),
        (VECTOR, "{0},1,2 kg,3", "line 1: '2 kg' is no number"),
        (VECTOR, "{0};1,234;2;3", "line 1: .* decimals or thousands"),
        (VECTOR, "x,y,z\n1,2,3", "no column `id`"),
        (VECTOR, "id,a,b,x,y,z\n{1},{a},{b},1,2,3", "line 2: a is .* but that of this id"),
        (np.zeros(2), "id,a,b\n{0},{a},{b}", "only the points' parameters"),
        (NAMED, "id,u,v,w\n{0},1,2,3", r"line 1: .* flux\[0\], flux\[1\], mass"),
        (IMAGE, "id,p0_0,p0_1,p1_0,p1_1,p2_0,p2_1\n{0},1,2,3,4,5,6", r"shape \(3, 2\)"),
    ],
)
def test_an_error_names_the_line(observation, text, message):
    with pytest.raises(InputError, match=message):
        after(first_points(observation), text)


@pytest.fixture(scope="module")
def waiting():
    return [first_points(observation) for observation in (VECTOR, NAMED, 1j)]


CELLS = ["id", "{0}", "{1}", "1", "2.5", "1,5", "", "nan", "1e999", "missing", "a", "b", "x0", "x1"]
CELLS += ["mass", "flux[0]", "flux_1", '"', "#", "\0", "²", "1e308", "-1e308", "{a}", "{b}"]
LINES = st.lists(st.lists(st.sampled_from(CELLS), max_size=6), max_size=3)
SOUND = st.sampled_from([[], [["id", "mass", "flux[0]", "flux_1"]], [["{0}", "1", "2", "3"]]])


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(SOUND, LINES, st.sampled_from(",;\t "), st.binary(max_size=3), st.integers(0, 2))
def test_any_file_is_stored_or_refused_by_name(waiting, start, lines, delimiter, tail, which):
    points = waiting[which]
    data = filled_in("\n".join(map(delimiter.join, start + lines)), points).encode() + tail
    try:
        sheet = sheets.read_sheet(data, "f.csv")
        receipt = told.store(points.cache, sheets.as_told(points.cache._now(), sheet))
    except InputError as error:
        assert str(error).startswith("f.csv")
    else:
        assert len(asked.pending(receipt.cache)) == 3 - len(set(sheet.ids))


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3))
def test_every_bit_of_a_number_arrives(waiting, values):
    table = pd.DataFrame([values], index=pd.Index(["{0}"], name="id"))
    assert rows_of(after(waiting[0], table.to_csv(), table.to_csv())).output.tolist() == [values]
