"""What all plots share: figures, colours, and labels."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jswyft.errors import InputError, optional
from jswyft.priors import Columns
from jswyft.priors.columns import texts_by_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = Any

Names = str | Sequence[str] | None
Labels = Mapping[str, str] | Sequence[str] | None

PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}  # a name is text, never a formula
# Okabe and Ito's colours, which stay distinct with any common colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MOST_PANELS = 100


def colour(index: int) -> str:
    """The colour of the `index`-th thing in a plot."""
    return _COLOURS[index % len(_COLOURS)]


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    """A figure with a grid of axes, each about `size` inches."""
    inches = columns * size[0] + 0.7, rows * size[1] + 0.7
    pyplot = optional("matplotlib.pyplot", extra="plot")
    return pyplot.subplots(rows, columns, figsize=inches, layout="constrained", squeeze=False)


def flow(count: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, in lines that wrap."""
    columns = count if count <= 4 else max(3, math.ceil(math.sqrt(count)))
    figure, axes = panels(math.ceil(count / columns), columns, size)
    for unused in axes.flat[count:]:
        unused.remove()
    return figure, list(axes.flat[:count])


def choose(
    columns: Columns, names: Names, default: Sequence[str], most: int = _MOST_PANELS
) -> list[str]:
    """The components that `names` stands for, if a figure has room for them."""
    chosen = list(default) if names is None else [columns.names[c] for c in columns.index(names)]
    if not 0 < len(chosen) <= most:
        raise InputError(
            f"This plot shows 1 to {most} parameters, not {len(chosen)}. Choose some with names=."
        )
    return chosen


def is_log(columns: Columns, name: str) -> bool:
    """Whether the prior of a component is simple in its logarithm."""
    return columns.log[columns.index(name)[0]]


def label_texts(columns: Columns, labels: Labels, shown: Sequence[str]) -> dict[str, str]:
    """`labels` by name, from a dict or from a list in the order of the `shown` components."""
    texts = texts_by_name(labels, shown)
    columns.index(tuple(texts))
    return texts


def name_axis(
    axis: Any, columns: Columns, name: str, labels: Mapping[str, str], title: bool = True
) -> None:
    """Give an x or y axis, whose limits are set, a parameter's scale, ticks and label."""
    ticker = optional("matplotlib.ticker", extra="plot")
    from jswyft.plot.ticks import Spaced

    low, high = axis.get_view_interval()
    if is_log(columns, name):
        getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
        axis.set_minor_formatter(ticker.NullFormatter())
    if not is_log(columns, name) or high < 30 * low:  # too few decades to tick by
        whole = columns.discrete[columns.index(name)[0]]
        axis.set_major_locator(Spaced(whole, font="small"))
        axis.set_major_formatter(ticker.ScalarFormatter())
        axis.set_minor_locator(ticker.NullLocator())
    axis.set_tick_params(labelsize="small")
    axis.offsetText.set_fontsize("small")
    formatter = axis.get_major_formatter()
    formatter.format_ticks(axis.get_majorticklocs())
    if axis.axis_name == "x" and formatter.get_offset():  # it stands where the label would
        axis.labelpad += axis.offsetText.get_fontsize()
    if title and name in labels:
        axis.set_label_text(labels[name])
    elif title:
        axis.set_label_text(name, **PLAIN)


def add_legend(parent: Any, entries: Sequence[tuple[str, Any]], **options: Any) -> None:
    """A legend of (text, colour) on a figure or axes."""
    line = optional("matplotlib.lines", extra="plot").Line2D
    handles = [line([], [], color=shade, linewidth=3) for _, shade in entries]
    legend = parent.legend(handles, ["-"] * len(entries), frameon=False, **options)
    # Set afterwards, because a legend drops an entry that starts with an underscore.
    for shown, (text, _) in zip(legend.get_texts(), entries, strict=True):
        shown.set(text=text, **PLAIN)
