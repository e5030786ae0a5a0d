"""CSV files: points that were asked for go out, and their results come in.

- The delimiter is a comma, semicolon, tab, bar or spaces, and the text is UTF-8, or UTF-16 with its
  mark. A decimal comma is read unless it could separate thousands.
- Titles, `#` comments, repeated headers, columns of remarks and a saved pandas index are skipped.
  Columns of the parameters are checked against the id.
- Names that count from 0 or 1, such as `x1, x10, x2`, are sorted by their numbers. Labelled outputs
  go by label. In a dict, any other ending, as in `flux_g, flux_r`, goes by order within its array.
- The numbers fill an output with the last axis varying fastest, and the real part before the
  imaginary. `nan`, `NA`, an empty cell or `failed` is a failed run. A file is read into memory.
- A line of empty cells is a failure, since pandas writes NaN so, but a later output replaces it.
"""

import csv
import io
import json
import re
import reprlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TextIO

import jax
import numpy as np

from jswyft.cache import headers
from jswyft.cache.asked import AskedPoints, arguments_of, id_number
from jswyft.cache.rounding import same_when_rounded
from jswyft.cache.snapshot import MISSING, Snapshot
from jswyft.cache.told import (
    BLANK,
    GIVEN_UP,
    NOT_FINITE,
    Told,
    accepted_forms,
    find_rows,
    refusal,
    wanted,
)
from jswyft.errors import InputError
from jswyft.outputs import Structure
from jswyft.simulators import Results, Status

_DELIMITERS = ",;\t| "
_NO_NUMBER = {"", "na", "n/a", "#n/a", "<na>", "null", "none", "#num!", "#div/0!"}
_WORDS = dict.fromkeys(_NO_NUMBER, "nan") | {"true": "1", "false": "0"}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SAVED_INDEX = re.compile(r"|Unnamed: \d+")


def write_points(points: AskedPoints, file: TextIO) -> None:
    """The column `id`, and each component of the parameters with all of its digits."""
    columns = _parameter_columns(points.theta)
    if "id" in columns:
        raise InputError(
            "A parameter is named 'id', like the column of the points' ids. Rename it, or get the "
            "points from js.ask."
        )
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(["id", *columns])
    writer.writerows(zip(points.id, *(values.tolist() for values in columns.values()), strict=True))


def _parameter_columns(theta: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): values[:, *index]
        for name, values in theta.items()
        for index in np.ndindex(values.shape[1:])
    }


class SheetLine(NamedTuple):
    """One record of a file, and how a message names it."""

    place: str
    cells: list[str]


class Sheet(NamedTuple):
    """A file's lines without their ids. `header` is None if the file has none."""

    ids: list[str]
    header: SheetLine | None
    lines: list[SheetLine]

    @property
    def places(self) -> list[str]:
        return [line.place for line in self.lines]


def read_sheet(data: bytes, name: str) -> Sheet:
    """Find the table in a file by its ids. Titles, comments and repeated headers are skipped."""
    text = data.decode(json.detect_encoding(data), errors="replace").replace("\ufeff", "")
    for delimiter in _DELIMITERS:
        lines = list(_lines(text, delimiter, name))
        for start, line in enumerate(lines):
            if (column := _id_column(line.cells)) is not None:
                return _sheet(lines, start, column)
    raise refusal(
        name,
        "it has no column `id`. It must be a CSV file with the column `id`, as `pending` prints "
        "it, and then the output's numbers.",
    )


def _lines(text: str, delimiter: str, name: str) -> Iterator[SheetLine]:
    text = text.replace("\t", " ") if delimiter == " " else text
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    last = 0
    try:
        for record in reader:
            cells, first, last = [cell.strip() for cell in record], last + 1, reader.line_num
            if cells and cells[0].startswith("#"):  # a comment, unless it is NumPy's header
                cells = [cell for cell in (cells[0].lstrip("# "), *cells[1:]) if cell]
                cells = cells if cells[:1] == ["id"] else []
            if any(cells):
                yield SheetLine(f"{name}, line {first}", cells)
    except csv.Error:  # a field too long for a number: the wrong delimiter, or an open quote
        yield SheetLine(f"{name}, line {last + 1}", ["…"])


def _id_column(cells: list[str]) -> int | None:
    found = (i for i, c in enumerate(cells) if c.casefold() == "id" or id_number(c) is not None)
    return next(found, None)


def _sheet(lines: list[SheetLine], start: int, column: int) -> Sheet:
    """The table that begins at `lines[start]`, with its ids in `column`."""
    header: SheetLine | None = None
    if lines[start].cells[column].casefold() == "id":
        header, start = lines[start], start + 1
    elif start and len(lines[start - 1].cells) == len(lines[start].cells):
        above = lines[start - 1]  # a header that calls the ids otherwise, or a line with a bad id
        is_header = not above.cells[column] or not all(map(_is_number, _without(above, column)[1]))
        header, start = (above, start) if is_header else (None, start - 1)
    body = [line for line in lines[start:] if header is None or line.cells != header.cells]
    ids = [line.cells[column] if column < len(line.cells) else "" for line in body]
    return Sheet(ids, header and _without(header, column), [_without(x, column) for x in body])


def _without(line: SheetLine, column: int) -> SheetLine:
    return SheetLine(line.place, line.cells[:column] + line.cells[column + 1 :])


def _as_float(cell: str) -> float:
    """Also reads Fortran's exponent, a typeset minus, and the usual words for no number."""
    text = cell.casefold()
    if "_" in text:
        raise ValueError
    return float(_WORDS.get(text, text.replace("d", "e").replace("−", "-")))


def _is_number(cell: str) -> bool:
    try:
        _as_float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def given_up(sheet: Sheet) -> Told:
    """Every point of the sheet as missing, whatever its other columns are."""
    results = Results.failure(np.arange(len(sheet.ids)), Status.MISSING, GIVEN_UP)
    return Told(sheet.ids, sheet.places, results)


def as_told(now: Snapshot, sheet: Sheet) -> Told:
    """The results in a sheet, in the form of the cache's outputs."""
    rows = find_rows(now, sheet.ids, sheet.places)
    words = [{cell.casefold() for cell in line.cells if cell} for line in sheet.lines]
    is_missing = np.array([said == {"missing"} for said in words], bool)
    numeric = np.flatnonzero([said not in ({"missing"}, {"failed"}) for said in words])
    results = Results.failure(np.arange(len(rows)), Status.FAILED, NOT_FINITE)
    header: list[str] = []
    if len(numeric):
        lines = [sheet.lines[i] for i in numeric]
        form, table, header = _outputs(now, rows[numeric], sheet.header, lines)
        found = Results.of(numeric, headers.as_outputs(form, table), batched=True)
        results.status[numeric] = found.status
        if found.output is not None:
            leaves = map(_with_integers, jax.tree.leaves(found.output), form.dtypes)
            results = results._replace(output=form.unflatten(list(leaves)), labels=form.labels)
    results.status[is_missing] = MISSING
    reasons = np.where(is_missing, GIVEN_UP, [NOT_FINITE if said else BLANK for said in words])
    return Told(sheet.ids, sheet.places, results._replace(reasons=reasons.tolist()), header)


def _with_integers(leaf: np.ndarray, dtype: str) -> np.ndarray:
    """Text has no types, so an array that is known as one of integers becomes one again."""
    if np.dtype(dtype).kind not in "biu":
        return leaf
    with np.errstate(invalid="ignore"):
        integers = leaf.astype(dtype)
    return integers if np.array_equal(integers, leaf) else leaf


def _outputs(
    now: Snapshot, rows: np.ndarray, header: SheetLine | None, lines: list[SheetLine]
) -> tuple[Structure, np.ndarray, list[str]]:
    """The form of an output, the numbers of `lines` in its own order, and their columns' names."""
    forms = accepted_forms(now)
    if forms and any(forms[0].ragged):
        raise refusal(lines[0].place, "a line cannot hold a js.Catalog. Pass those to js.tell.")
    size = headers.width(forms[0]) if forms else None
    if header and size:
        header, lines = _without_remarks(header, lines, size)
    first = header or lines[0]
    table, names = _table(header, lines, size)
    if names is not None:
        theta = _parameter_columns(arguments_of(now, rows))
        kept = _output_columns(table, names, theta, forms, [first, *lines])
        table, names = table[:, kept], [names[column] for column in kept]
    count = table.shape[1]
    if count != (size or count) or not count:
        must = f"{size:,}, for {wanted(forms)}" if forms else "at least one."
        raise refusal(first.place, f"it has {count:,} numbers of the output, but must have {must}")
    form = forms[0] if forms else Structure.of(np.zeros(count if count > 1 else ()))
    try:
        order = headers.order_of(names, form, now.header)
    except InputError as error:
        raise refusal(first.place, str(error)) from None
    return form, table[:, order], [names[column] for column in order] if names else []


def _without_remarks(
    header: SheetLine, lines: list[SheetLine], size: int
) -> tuple[SheetLine, list[SheetLine]]:
    """Drop columns that have text and no number, as long as the output's `size` remains."""
    for column in reversed(range(len(header.cells))):
        if len(header.cells) <= size:
            break
        cells = [cell for line in lines for cell in line.cells[column : column + 1] if cell]
        if cells and not any(map(_is_number, cells)):
            header, lines = _without(header, column), [_without(line, column) for line in lines]
    return header, lines


def _table(
    header: SheetLine | None, lines: list[SheetLine], size: int | None
) -> tuple[np.ndarray, list[str] | None]:
    """All numbers (lines, columns) and the columns' names, without empty columns at the end."""
    if header is not None:
        count = _filled(header.cells) or size or 0
    else:
        count = size or max(_filled(line.cells) for line in lines)
    for line in lines:
        if not _filled(line.cells) <= count <= len(line.cells):
            found = max(_filled(line.cells), min(len(line.cells), count))
            whose = "the header names" if header else "an output has"
            raise refusal(
                line.place,
                f"it has {found:,} numbers, but {whose} {count:,}, so its shape is another. "
                "For a run without an output, write `failed` or `missing` after the id.",
            )
    lines = [SheetLine(line.place, line.cells[:count]) for line in lines]
    has_commas = _has_decimal_commas(lines)
    table = np.array([_numbers(line, has_commas) for line in lines]).reshape(len(lines), count)
    return table, header.cells[:count] if header and any(header.cells) else None


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i]), 0)


def _has_decimal_commas(lines: list[SheetLine]) -> bool:
    """Refuse commas that may as well separate thousands."""
    commas = [(line.place, cell) for line in lines for cell in line.cells if "," in cell]
    if not commas:
        return False
    has_points = any("." in cell for line in lines for cell in line.cells)
    if has_points or all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        place, cell = commas[0]
        raise refusal(
            place,
            f"the comma in {reprlib.repr(cell)} may mark decimals or thousands. Write the numbers "
            "with a decimal point, and with nothing between the thousands.",
        )
    return True


def _numbers(line: SheetLine, decimal_commas: bool) -> list[float]:
    values = []
    for cell in line.cells:
        try:
            values.append(_as_float(cell.replace(",", ".") if decimal_commas else cell))
        except ValueError:
            raise refusal(
                line.place,
                f"{reprlib.repr(cell)} is no number. Keep only the ids and the output's numbers, "
                "with NaN for a failed run.",
            ) from None
    return values


def _output_columns(
    table: np.ndarray,
    names: list[str],
    theta: dict[str, np.ndarray],
    forms: Sequence[Structure],
    lines: list[SheetLine],
) -> list[int]:
    """The columns that are neither a saved index nor copies of the points' parameters.

    `lines` are the header and then the table's. An output may have the name of a parameter, so a
    copy is dropped only if the output is complete without it.
    """
    columns = [i for i, name in enumerate(names) if i or not _SAVED_INDEX.fullmatch(name)]
    copies = {name: names.index(name) for name in theta if name in names}
    if forms and len(columns) - len(copies) != headers.width(forms[0]):
        only_copies = len(columns) == len(copies) == len(theta)
        unchanged = all(same_when_rounded(table[:, c], theta[n]).all() for n, c in copies.items())
        if only_copies and unchanged and not copies.keys() <= set(headers.names(forms[0])):
            raise refusal(
                lines[0].place,
                "it has only the points' parameters. Add the outputs, or to give up on these "
                "points, pass --missing. If these are the outputs, name them otherwise.",
            )
        return columns
    for name, column in copies.items():
        for row in np.flatnonzero(~same_when_rounded(table[:, column], theta[name]))[:1]:
            raise refusal(
                lines[1 + row].place,
                f"{name} is {table[row, column]}, but that of this id is {theta[name][row]}. Check "
                "that ids and lines belong together. If the column is an output, rename it.",
            )
    return [column for column in columns if column not in copies.values()]
