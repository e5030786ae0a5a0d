import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jswyft as js
from jswyft.simulators.printout import Unreadable, read_numbers
from tests.cache.helpers import filled
from tests.simulators.test_host import assert_all_end


def rows_of(command, expected=20, **options):
    return filled(None, js.CommandSimulator(command, **options), expected)[1]


def test_parameters_arrive_at_full_precision_with_a_seed_per_run():
    region = js.Region({"z": js.LogUniform(np.full(2, 1e-30), 1e30), "n": js.Integer(1, 9)})
    simulator = js.CommandSimulator(["echo", "{z}", "{z[1]}", "{n}", "{seed}"], workers=2)
    rows = filled(None, simulator, region=region)[1]
    exact = np.column_stack([rows.theta["z"][:, [0, 1, 1]], rows.theta["n"]])
    np.testing.assert_array_equal(rows.output[:, :4], exact)
    assert len(set(rows.output[:, 4])) == len(rows)


def test_no_shell_sees_the_arguments_and_each_run_has_a_fresh_folder():
    text = "$(echo 1); `x` {{a}} *"

    def read(folder):
        return [
            (folder / "stdout").read_text() == "$(echo 1); `x` {a} *\n",
            len([*folder.iterdir()]),
        ]

    assert rows_of(["echo", text], read=read).output.tolist()[-1] == [1, 1]


def test_files_go_in_and_come_out():
    rows = rows_of(
        ["cp", "in.txt", "out.txt"],
        write=lambda folder, theta: np.savetxt(folder / "in.txt", [theta["a"]]),
        read=lambda folder: np.loadtxt(folder / "out.txt"),
    )
    np.testing.assert_array_equal(rows.output, rows.theta["a"])


def test_a_failure_keeps_the_end_of_standard_error():
    script = 'case $0 in 0.[0-4]*) seq 9999 >&2; echo "no root" >&2; exit 3;; esac; echo $0'
    rows = rows_of(["sh", "-c", script, "{a}"])
    assert rows.ok.tolist() == (rows.theta["a"] >= 0.5).tolist()
    assert not rows.missing.any()
    assert rows.reason[~rows.ok][0].endswith("9999\nThe program exited with status 3: no root")


def test_a_timeout_ends_the_whole_process_group(tmp_path):
    script = 'case $0 in 0.[0-2]*) sleep 1000 & echo $! >> "$1"; wait;; esac; echo $0'
    rows = rows_of(["sh", "-c", script, "{a}", tmp_path / "children"], workers=8, timeout=1)
    children = (tmp_path / "children").read_text().split()
    assert rows.missing.tolist() == (rows.theta["a"] < 0.3).tolist()
    assert len(children) == rows.missing.sum()
    assert_all_end(children)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("./sim --a={a}", "list of strings"),
        (["./no-such-program"], "not found"),
        (["echo", "{alpha}"], "{alpha}"),
        (["echo", "step 1: {a}"], "Line 1 .*'step 1: 0"),
    ],
)
def test_a_wrong_command_is_refused(command, message):
    with pytest.raises(js.JswyftError, match=message):
        rows_of(command)


@pytest.mark.parametrize(
    ("printout", "numbers"),
    [
        (b"# flux\r\n\r\n 1.5 -2 # Jy\r\n", [1.5, -2]),
        (b"1.0D+03, 2.5d-1,\n", [1000, 0.25]),
        (b"0.1234-100 .5 +3.", [0.1234e-100, 0.5, 3]),
        (b"1.0,2.0\n3.0,4.0", [[1, 2], [3, 4]]),
        (b"1\n2\n3 4", [1, 2, 3, 4]),
        (b"\xef\xbb\xbf1\t2", [1, 2]),
        ("1 2\r\n".encode("utf-16"), [1, 2]),
        (b'"1.5","2"', [1.5, 2]),
        (b"1.#INF00 -1.#IND00e+000 2", [np.nan, np.nan, 2]),
        (b"-nan Infinity", [np.nan, np.nan]),
    ],
)
def test_numbers_are_read_as_programs_print_them(printout, numbers):
    np.testing.assert_array_equal(read_numbers(printout), np.array(numbers, float), strict=True)


@pytest.mark.parametrize(
    "line",
    [
        "1,5",
        "1,5 2,5",
        "1,5;2,5",
        "1,234.5",
        "1,,2",
        "1.0-2.0",
        "*****",
        "1_000",
        "x = 1",
        "#N/A,2",
        "1.5#2",
    ],
)
def test_what_is_ambiguous_is_refused_with_its_line(line):
    with pytest.raises(Unreadable) as caught:
        read_numbers(f"1.0\n{line}\n".encode())
    assert "Line 2" in str(caught.value)
    assert repr(line) in str(caught.value)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1),
    st.sampled_from([" ", "\t", ", ", "\n", "\r\n\r\n", ";"]),
    st.sampled_from("eEdD"),
)
def test_any_printed_float_is_read_back_exactly(values, separator, letter):
    text = separator.join(f"{value:.17e}".replace("e", letter) for value in values)
    assert read_numbers(text.encode()).tolist() == values


@pytest.mark.parametrize(
    "heading",
    [
        "t flux",
        '"time (s)","flux [Jy]"',
        "Run 5\n\nband_1;band_2\n-----  -----",
        "Decay model v2.1, rate = 0.53\nt error",
        "********\n* Decay *\n********",
        "2024 survey, λ in µm,,,",
    ],
)
def test_a_heading_above_the_numbers_is_passed_over(heading):
    assert read_numbers(f"{heading}\n1.5 2\n3 4\n".encode()).tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    "line",
    [
        "****",
        "**** 2.0",
        "NA NA",
        "n/a,2",
        "x = 1",
        "x=1.5",
        "flux 1.5",
        "1.5 Jy",
        "Error: no root",
    ],
)
def test_values_above_the_numbers_are_no_heading(line):
    with pytest.raises(Unreadable, match="Line 2"):
        read_numbers(f"Decay model\n{line}\n1.5 2\n".encode())
