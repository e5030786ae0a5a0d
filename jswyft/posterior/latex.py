"""A posterior's table for a paper, in LaTeX that needs no package."""

import math
import re
import unicodedata
from collections.abc import Iterator, Mapping

import numpy as np

from jswyft.posterior.posterior import Posterior
from jswyft.posterior.summary import Line
from jswyft.priors import Region

_TAIL = 0.005  # the mass next to an edge, over which the density there is averaged
_BULK = np.linspace(0.05, 0.95, 19)
_PRESSING = 0.2  # of the peak density: a normal has that 1.8 deviations from its mean
_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}",
}  # fmt: skip
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))  # these have no command


def table(posterior: Posterior, labels: Mapping[str, str]) -> str:
    """A `tabular` with a row for each component, or for each of its modes."""
    quantiles = posterior.host_quantiles(np.array([_TAIL, *_BULK, 1 - _TAIL]))
    edges, columns = _edges(posterior), posterior.columns
    rows: list[str] = []
    for line in posterior.lines():
        (column,) = columns.index(line.name)
        unit = columns.units[column] if columns.units else None
        title = _title(labels.get(line.name), line.name + (f" [{unit}]" if unit else ""))
        is_plain = len(line.modes) == 1 and not line.discrete and not line.modes[0].period
        limit = is_plain and _limit(quantiles[line.name], edges[line.name], columns.log[column])
        rows += [rf"{title} & {limit} \\"] if limit else _rows(title, line)
    header = r"Parameter & Median and 68\% interval \\"
    lines = [r"\begin{tabular}{lc}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}"])


def _edges(posterior: Posterior) -> dict[str, tuple[float, float]]:
    """The ends of each prior, or of the user's own region. The analysis's cuts are none."""
    whole = posterior.intervals | Region(posterior.region.prior).intervals
    edges = {}
    for name, intervals in posterior.intervals.items():
        low, high, (column,) = intervals[0][0], intervals[-1][1], posterior.columns.index(name)
        edges[name] = (
            low if (column, low) in posterior.stated_edges else whole[name][0][0],
            high if (column, high) in posterior.stated_edges else whole[name][-1][1],
        )
    return edges


def _limit(quantiles: np.ndarray, edges: tuple[float, float], log: bool) -> str | None:
    """A 95% limit, if the density is high at an edge. For a log prior it is per logarithm."""
    with np.errstate(divide="ignore", invalid="ignore"):
        x, (low, high) = (np.log(quantiles), np.log(edges)) if log else (quantiles, edges)
        peak = np.max(np.diff(_BULK) / np.diff(x[1:-1]))
        at_low, at_high = _TAIL / np.abs([x[0] - low, high - x[-1]]) > _PRESSING * peak
    if at_low and at_high:
        return "unconstrained"
    if not at_low and not at_high:
        return None
    value, edge = (quantiles[-2], edges[0]) if at_low else (quantiles[1], edges[1])
    (text,), power = _digits([value], min(abs(value - edge), abs(value) if log else math.inf))
    return rf"${'<' if at_low else '>'} {text}{power}$ (95\%)"


def _rows(title: str, line: Line) -> Iterator[str]:
    for number, (mass, (median, low, high, *_), _) in enumerate(line.modes, 1):
        which = rf" (mode {number}: {100 * mass:.0f}\%)" if len(line.modes) > 1 else ""
        yield rf"{title}{which} & ${_estimate(median, low, high, line.discrete)}$ \\"


def _estimate(median: float, low: float, high: float, discrete: bool) -> str:
    numbers = [median, high - median, median - low]
    if discrete:
        (value, above, below), power = [f"{x:z.0f}" for x in numbers], ""
    else:
        (value, above, below), power = _digits(numbers, min(numbers[1:]))
        above, below = _shortened(above), _shortened(below)
    text = rf"{value} \pm {above}" if above == below else f"{value}^{{+{above}}}_{{-{below}}}"
    return f"({text}){power}" if power else text


def _digits(numbers: list[float], error: float) -> tuple[list[str], str]:
    """`numbers` down to the second figure of `error`, and any power of ten that they share."""
    size = max(map(abs, numbers)) or 1.0
    last = _exponent(float(f"{error or size * 1e-6:.1e}")) - 1
    power = _exponent(size) if last > 2 or size < 1e-3 else 0
    texts = [f"{round(float(x), -last) / 10.0**power:z.{max(0, power - last)}f}" for x in numbers]
    return texts, rf" \times 10^{{{power}}}" if power else ""


def _shortened(error: str) -> str:
    """An error far larger than the other one, with three figures in place of many."""
    if len(error.replace(".", "").lstrip("0")) <= 3:
        return error
    return np.format_float_positional(float(error), 3, fractional=False, trim="-")


def _exponent(x: float) -> int:
    return math.floor(math.log10(x))


def _title(label: str | None, name: str) -> str:
    """The user's LaTeX, or else the name as text."""
    if label is None:
        label = "".join(map(_escaped, name))
    elif "$" not in label and re.search(r"\\[A-Za-z]|(?<!\\)[_^]", label):  # a bare formula
        label = f"${label}$"
    # The \\ that ends the row above would take either sign as its own option.
    return "{}" + label if label.startswith(("[", "*")) else label


def _escaped(letter: str) -> str:
    letter = _LIKE_LATIN.get(letter, letter)
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if greek and "Α" <= letter <= "ω":
        word = greek[2].lower().replace("lamda", "lambda")
        return f"$\\{word if greek[1] == 'SMALL' else word.capitalize()}$"
    return _ESCAPES.get(letter, letter)
