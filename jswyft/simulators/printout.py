"""Reading the numbers that a program prints. Whatever could be read in two ways is refused.

Like `worker`, this module is pickled by value.
"""

import codecs
import re
import sys

import cloudpickle
import numpy as np

# A # within a word, or one that begins a spreadsheet's error, stands for a value.
_COMMENT = re.compile(r"(^|\s)(!|#(?!N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?))|^\s*(%|//)")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([edq][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_NO_LETTER = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)  # Fortran's 1.0-100
_NOT_FINITE = re.compile(
    r"[+-]?(inf(inity)?|[sq]?nan(\(\w*\))?|1\.#(inf|ind|[sq]nan)[\de+]*)", re.IGNORECASE
)
_PADDED = re.compile(r",0\d")  # as in 1,024 or 0,05
_RULE = re.compile(r"[-=_~+:─━═]{3,}")
_WORD = re.compile(r"[\W_]*[^\W\d_](?![^=]*=[+-]?\.?\d)")  # no 1.5kg, and no x=1.5
_NO_VALUE = re.compile(
    rf"{_NOT_FINITE.pattern}|#.*|<?n/?a>?|null|none|missing|true|false|undefined", re.IGNORECASE
)
_COMPLAINT = re.compile(r"\W*(fatal|(\w*error|\w*warning|\w*exception) ?[:!])", re.IGNORECASE)


class Unreadable(ValueError):
    """A printout is not plainly numbers."""


def read_numbers(printout: bytes) -> np.ndarray:
    """The numbers as float64: a table if several lines have equally many, else a vector."""
    utf16 = printout.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = printout.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
    printed = re.split(r"(?<!\r)\r*\n|\r", text)
    lines = [_COMMENT.split(line, maxsplit=1)[0].strip() for line in printed]
    rows, start = [], _heading_length(lines)
    for number, line in enumerate(printed[start:], start + 1):
        try:
            rows.append(_read_line(lines[number - 1]))
        except Unreadable as error:
            raise Unreadable(
                f"Line {number} of the program's output {error}: {line[:200]!r}"
            ) from None
    rows = [row for row in rows if row]
    if len(rows) > 1 and len(rows[0]) > 1 and all(len(row) == len(rows[0]) for row in rows):
        return np.array(rows)
    return np.array([value for row in rows for value in row])


def _heading_length(lines: list[str]) -> int:
    """The number of lines above the numbers that are a title or a header. 0 without numbers."""
    banners = set()
    for number, line in enumerate(lines):
        fields = [field.strip("\"'") for field in re.findall(r"[^\s,;|]+", line)]
        if not fields or _RULE.fullmatch("".join(fields)) or line in banners:
            continue
        # Stars alone are Fortran's overflow, unless a title follows them.
        following = next((lines[i] for i in range(number + 1, len(lines)) if lines[i]), "")
        if set(line) == {"*"} and _is_title(following.replace("*", " ").split()):
            banners.add(line)
        elif not _is_title(fields):
            return number
    return 0


def _is_title(fields: list[str]) -> bool:
    """Whether these are words above all, and not values with a label, a unit or a gap."""
    numbers = [field for field in fields if _NUMBER.fullmatch(field.replace("−", "-"))]
    words = [field for field in fields if _WORD.match(field) and not _NO_VALUE.fullmatch(field)]
    if not words or _COMPLAINT.match(" ".join(fields)):
        return False
    if all(number.isdigit() for number in numbers) and not any(f[-1:] in "=:" for f in fields):
        return len(words) >= len(numbers) + (fields[0] in numbers)  # as in "Run 5"
    return len(words) > len(numbers) and fields[0] not in numbers


def _read_line(line: str) -> list[float]:
    if "," not in line and ";" not in line:
        return list(map(_read_number, line.split()))
    separator = ";" if ";" in line else ","
    fields = [field.strip() for field in line.removesuffix(separator).split(separator)]
    if "" in fields:
        raise Unreadable("has an empty field")
    if _has_ambiguous_comma(line, fields):
        raise Unreadable("has commas that may be decimal marks or group thousands")
    return list(map(_read_number, fields))


def _has_ambiguous_comma(line: str, fields: list[str]) -> bool:
    if not re.search(r"\d,\d", line):
        return False
    mixed = any("," in field or len(field.split()) > 1 for field in fields)
    one_number = re.fullmatch(r"[+-]?(\d+,\d+([eE][+-]?\d+)?|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)", line)
    return bool(mixed or one_number or _PADDED.search(line))


def _read_number(word: str) -> float:
    word = word[1:-1] if word[0] == word[-1] == '"' else word
    if _NUMBER.fullmatch(word):
        return float(re.sub("[dDqQ]", "e", word))
    if match := _NO_LETTER.fullmatch(word):
        return float("e".join(match.groups()))
    if _NOT_FINITE.fullmatch(word):
        return np.nan
    raise Unreadable(f"has {word[:40]!r}, which is not a number")


cloudpickle.register_pickle_by_value(sys.modules[__name__])
