"""The table of a posterior, as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from jswyft.posterior.modes import Mode
from jswyft.posterior.numerical import NumericalError

LEVELS = np.array([0.5, 0.16, 0.84, 0.025, 0.975])
_HEADER = ("parameter", "median", "68% interval", "95% interval")
_MOST_NAMED = 6
_WIDTH = 100  # of the text below the table


class Line(NamedTuple):
    """A parameter, with the quantiles at `LEVELS` of each of its modes."""

    name: str
    modes: Sequence[Mode]
    discrete: bool

    def rows(self) -> Iterator[tuple[str, ...]]:
        for number, (mass, values, _) in enumerate(self.modes, 1):
            which = f" (mode {number}: {mass:.0%})" if len(self.modes) > 1 else ""
            cells = [f"{x:.0f}" for x in values] if self.discrete else _rounded(values)
            yield self.name + which, cells[0], *(f"[{cells[i]}, {cells[i + 1]}]" for i in (1, 3))


class Report(NamedTuple):
    """Each parameter's entry, the higher marginals that were fitted, the verdict and the method."""

    entries: Sequence[Line]
    higher: Sequence[tuple[str, ...]]
    verdict: Sequence[str] = ()
    method: str = ""
    errors: Mapping[Any, NumericalError] = MappingProxyType({})

    def text(self) -> str:
        rows = [self._header(), *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        return "\n".join([*lines, *(textwrap.fill(text, _WIDTH) for text in self._footer())])

    def html(self) -> str:
        def line(tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = "".join(line("td", row) for row in self._rows())
        footer = "".join(f"<p>{html.escape(text)}</p>" for text in self._footer())
        head = line("th", self._header())
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{footer}"

    def _header(self) -> tuple[str, ...]:
        return (*_HEADER, "numerical error") if self.errors else _HEADER

    def _rows(self) -> list[tuple[str, ...]]:
        if not self.errors:
            return [row for entry in self.entries for row in entry.rows()]
        return [  # the error is that of all modes together
            (*row, "" if number else str(self.errors.get(entry.name, "unknown")))
            for entry in self.entries
            for number, row in enumerate(entry.rows())
        ]

    def _footer(self) -> list[str]:
        wrapped = [
            f"{entry.name} wraps around: read its values modulo {mode.period:.4g}"
            for entry in self.entries
            for mode in entry.modes
            if mode.period
        ]
        named = [
            f"({', '.join(names)}) {self.errors.get(names, '')}".rstrip()
            for names in self.higher[:_MOST_NAMED]
        ]
        more = f" and {len(self.higher) - len(named)} more" if self.higher[_MOST_NAMED:] else ""
        higher = [f"also fitted: {', '.join(named)}{more}"] * bool(named)
        method = [self.method] if self.method else []
        return [*wrapped, *higher, *method, *self.verdict]


def _rounded(values: np.ndarray) -> list[str]:
    """With the digits that show the half-width of the 68% interval to two figures."""
    width = (values[2] - values[1]) / 2
    if not 0 < width < math.inf:
        return [f"{x:.6g}" for x in values]
    last = math.floor(math.log10(width)) - 1
    if values.min() > 0 and values.max() > 100 * values.min():  # spans decades
        return [f"{x:.2e}" for x in values]
    if -7 < last < 5:
        return [f"{x:z.{max(0, -last)}f}" for x in values]
    digits = math.floor(math.log10(np.abs(values).max())) - last
    return [f"{x:.{digits}e}" for x in values]
