"""The course of an analysis: its points, its regions and its training."""

import os
from typing import Any

import numpy as np

from jswyft.cache import Cache, as_cache
from jswyft.errors import InputError
from jswyft.inference import Round, State
from jswyft.inference.checks import check_state
from jswyft.plot import canvas
from jswyft.plot.canvas import Figure, Labels, Names
from jswyft.priors import Region
from jswyft.priors.columns import texts_by_name

_MOST_POINTS = 50_000


def cache(
    cache: Cache | State | str | os.PathLike[str],
    names: Names = None,
    *,
    by: str = "round",
    labels: Labels = None,
) -> Figure:
    """The simulated points in the plane of two parameters, coloured by what added them.

    Args:
        cache: a `Cache`, a state, or a path. Of more than 50,000 points, some are shown.
        names: two components, by default the first. A single one is drawn against the row number.
        by: `"round"`, or `"analysis"`.

    Example:
        >>> js.plot.cache(state.cache, ("a", "b"), by="analysis").savefig("cache.png")
    """
    held = cache.cache if isinstance(cache, State) else as_cache(cache, create=False)
    (theta, layer, status), columns = held.points(), held.columns
    if by not in ("round", "analysis"):
        raise InputError(f"by must be 'round' or 'analysis', not {by!r}.")
    if columns is None or not status.any():
        raise InputError("The cache has no simulated row to plot. Pass state.cache after a round.")
    chosen = canvas.choose(columns, names, [columns.names[c] for c in columns.declared[:2]], 2)
    rows = np.flatnonzero(status)
    rows = rows[:: -(-len(rows) // _MOST_POINTS)]
    points = np.column_stack([columns.pack(theta)[rows][:, columns.index(chosen)], rows])
    texts = _groups(held, by)[layer[rows]]
    figure, axes = canvas.panels(1, 1, (5.4, 4.0))
    entries = [(text, canvas.colour(i)) for i, text in enumerate(dict.fromkeys(texts))]
    for text, shade in entries:
        axes[0, 0].scatter(*points[texts == text, :2].T, 3, shade, linewidths=0, rasterized=True)
    axes[0, 0].set_ylabel("row")
    for axis, name in zip((axes[0, 0].xaxis, axes[0, 0].yaxis), chosen, strict=False):
        canvas.name_axis(axis, columns, name, texts_by_name(labels, chosen))
    canvas.add_legend(figure, entries, loc="outside right upper")
    return figure


def _groups(cache: Cache, by: str) -> np.ndarray:
    """Each layer's text. A round whose number does not rise begins another analysis."""
    texts, analysis, last = [], 0, np.inf
    for layer in cache.layers:
        word, _, number = layer.label.partition(" ")
        text = layer.label or ("table" if layer.table else "draw")
        if word == "round" and number.isdecimal():
            analysis, last = analysis + (int(number) <= last), int(number)
            text = f"analysis {analysis}" if by == "analysis" else text
        texts.append(text)
    return np.array(texts)


def regions(state: State, names: Names = None, *, labels: Labels = None) -> Figure:
    """Each parameter's intervals in every round, and within them the core of that round's estimate.

    Example:
        >>> js.plot.regions(state).savefig("regions.png")
    """
    history, columns = _history(state), state.region.columns
    fitted = [columns.names[c] for c in columns.declared if c in state.problem.fitted]
    chosen = canvas.choose(columns, names, fitted)
    figure, axes = canvas.flow(len(chosen), (2.3, 0.8 + 0.25 * len(history)))
    for panel, name in zip(axes, chosen, strict=True):
        limits = _extent(history, name)
        for number, info in enumerate(history, 1):
            _bars(panel, number, np.clip(info.region.intervals[name], *limits), "0.8")
            _bars(panel, number, np.clip(info.core.get(name, []), *limits), canvas.colour(0))
        panel.set(xlim=limits, ylim=(len(history) + 0.6, 0.4), yticks=range(1, len(history) + 1))
        panel.set_ylabel("round" * panel.get_subplotspec().is_first_col())
        canvas.name_axis(panel.xaxis, columns, name, texts_by_name(labels, chosen))
    entries = [("region", "0.8"), ("99.9% of the estimate, or the runs", canvas.colour(0))]
    canvas.add_legend(figure, entries, loc="outside upper center", ncols=2)
    return figure


def _bars(panel: Any, height: int, intervals: np.ndarray, shade: str) -> None:
    for low, high in intervals:
        panel.fill_between([low, high], height - 0.3, height + 0.3, color=shade, linewidth=0.5)


def _extent(history: tuple[Round, ...], name: str) -> tuple[float, float]:
    """The first region, as far as its prior and the last estimate reach."""
    first: Region = history[0].region
    draws = first.product.draw_matrix(np.random.default_rng(0), 4000)
    draws = draws[:, first.columns.index(name)[0]]
    values = np.append(draws, history[-1].core.get(name, []))
    values = values[np.isfinite(values) & ((values > 0) | (draws.min() <= 0))]
    return values.min(), values.max()


def training(state: State) -> Figure:
    """The loss on training rows and on held-out rows, for the 1-dim heads of each training.

    Example:
        >>> js.plot.training(state).savefig("training.png")
    """
    history = [pair for pair in enumerate(_history(state), 1) if pair[1].trained]
    figure, axes = canvas.flow(len(history), (2.6, 2.0))
    for panel, (number, info) in zip(axes, history, strict=True):
        panel.plot(info.curves.steps, info.curves.training, ".-", color=canvas.colour(0))
        panel.plot(info.curves.steps, info.curves.held_out, ".-", color=canvas.colour(1))
        panel.set(
            title=f"round {number}: {info.emulated or info.rows or len(state.used):,} rows",
            xlabel="step",
        )
        panel.set_ylabel("loss per head" * panel.get_subplotspec().is_first_col())
    entries = [("training", canvas.colour(0)), ("held out", canvas.colour(1))]
    canvas.add_legend(figure, entries, loc="outside upper center", ncols=2)
    return figure


def _history(state: State) -> tuple[Round, ...]:
    check_state(state)
    if not state.history:
        raise InputError("No round has run, so there is nothing to plot. Call js.run_round first.")
    return state.history
