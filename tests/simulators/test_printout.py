"""Whatever a program prints is read exactly or refused, and quickly."""

import contextlib
import os
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jswyft.simulators.printout import Unreadable, read_numbers

EXAMPLES = 200 * int(os.environ.get("JSWYFT_FUZZ", 1))
fuzz = settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)
PIECES = [
    *"019.,;+-eEdDqQ#!%*=\"'|_ \t\r\n\x00\x0c\x1c\x85\ufeff−٣²ıİſ",
    *("nan", "inf", "1.#INF", "1.5", "-100", "flux", "Error:", "//", "\x1b[0m", "-----"),
]


@fuzz
@given(st.binary() | st.lists(st.sampled_from(PIECES)).map(lambda some: "".join(some).encode()))
def test_any_bytes_give_numbers_or_a_refusal_with_the_line(printout):
    try:
        numbers = read_numbers(printout)
    except Unreadable as error:
        assert str(error).startswith("Line ")
    else:
        assert numbers.dtype == np.float64
        assert numbers.ndim in (1, 2)


@fuzz
@given(st.data())
def test_a_table_is_read_exactly_or_refused_whatever_surrounds_it(data):
    width, floats = data.draw(st.integers(2, 4)), st.floats(allow_nan=False, allow_infinity=False)
    table = data.draw(st.lists(st.lists(floats, min_size=width, max_size=width), min_size=2))
    between = data.draw(st.sampled_from([" ", "\t", ",", ", ", ";"]))
    end = data.draw(st.sampled_from(["\n", "\r\n", "\r", " # 1 2\n", "\n\n% 3\n"]))
    text = data.draw(st.sampled_from(["", "t flux\n", "Run 5\n-----\n"]))
    text += end.join(between.join(map(repr, row)) for row in table)
    try:
        numbers = read_numbers(text.encode(data.draw(st.sampled_from(["utf-8", "utf-16"]))))
    except Unreadable:
        assert between == ","  # which may be a decimal mark
    else:
        assert numbers.tolist() == table


@pytest.mark.parametrize(
    "printout",
    [
        "1" * 20_000 + "x",
        "\r" * 20_000 + "1",
        "_" * 20_000 + "a=1",
        "*\n" + "\n" * 10**4 + "t",
        "a\n" * 30_000,
    ],
    ids=["digits", "returns", "underscores", "blank lines", "titles"],
)
def test_the_time_does_not_grow_with_the_square_of_the_length(printout):
    start = time.process_time()
    with contextlib.suppress(Unreadable):
        read_numbers(printout.encode())
    assert time.process_time() - start < 1
