"""Predicted data, with the observation over them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError, optional
from jswyft.outputs import Axis, PyTree, Structure, as_tree
from jswyft.outputs.listing import Column, listings
from jswyft.plot import canvas
from jswyft.plot.canvas import PLAIN, Figure
from jswyft.posterior.observation import as_observation, validate

Panel = tuple[str, Callable[[Any], None]]  # its title, and what draws it on axes

_SHORT = 8  # numbers, up to which each gets a histogram
_DOTTED = 300  # readings, up to which the observation is drawn as dots
_MOST_PANELS = 64
_CELLS = 30  # of a column of a catalogue
_BANDS = ((0.025, 0.975, 0.25), (0.16, 0.84, 0.45))  # two levels, and an opacity
_OBSERVED = "black"


def predictive(data: PyTree, observation: Any) -> Figure:
    """The data sets of `js.predict` against the observation, with panels for each array.

    Up to eight numbers get a histogram each. A series or a spectrum gets 68% and 95% bands, and so
    does each of up to eight channels. An image gets its residuals, in predicted deviations. A
    catalogue gets a histogram of its length, and bands for the counts along each column.

    Example:
        >>> data, _ = js.predict(jax.random.key(1), posterior, state, simulator, n=300)
        >>> js.plot.predictive(data, observation).savefig("predictive.png")
    """
    leaves, structure = _read_data(data)
    observed, structure = _read_observation(observation, structure)
    panels: list[Panel] = []
    for i, path in enumerate(structure.paths):
        if not structure.ragged[i]:
            axes = structure.leaf_labels[i].last(observed[i].ndim)
            panels += _panels(f"x{path}", leaves[i], observed[i], axes)
    for path, lengths, columns in listings(leaves, observed, structure):
        panels.append((f"len(x{path})", partial(_histogram, lengths[:-1], lengths[-1])))
        panels += [(f"x{each.name}", partial(_counts, each, len(leaves[0]))) for each in columns]
    if not 0 < len(panels) <= _MOST_PANELS:
        raise InputError(
            f"This plot shows 1 to {_MOST_PANELS} panels, and these data need {len(panels)}. "
            "Pass the same part of both, as in js.plot.predictive(data[:, 0], observation[0])."
        )
    figure, grid = canvas.flow(len(panels), (6.0, 3.2) if len(panels) == 1 else (3.4, 2.4))
    for ax, (title, draw) in zip(grid, panels, strict=True):
        draw(ax)
        ax.set_title(title, fontsize="medium", **PLAIN)
    if not all(ax.images for ax in grid):
        entries = [("predicted", canvas.colour(0)), ("observed", _OBSERVED)]
        canvas.add_legend(figure, entries, loc="outside upper right", ncols=2)
    return figure


def _read_data(data: PyTree) -> tuple[list[np.ndarray], Structure]:
    advice = "Pass the data of `data, state = js.predict(...)` first, and the observation second."
    try:
        tree = as_tree(data)
    except InputError as error:
        raise InputError(f"{advice} {error}") from None
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    counts = {len(leaf) if leaf.ndim else 0 for leaf in leaves}
    if len(counts) != 1 or counts.pop() < 2:
        raise InputError(
            f"Each array needs the same two or more data sets on its first axis. {advice}"
        )
    return leaves, Structure.of(tree, batched=True)


def _read_observation(observation: Any, structure: Structure) -> tuple[list[np.ndarray], Structure]:
    """Its arrays, with NaN where they are masked, and `structure` with its labels."""

    def read(fill: int) -> tuple[PyTree, Structure]:
        filled = observation
        if any(map(np.ma.isMaskedArray, jax.tree.leaves(observation))):
            filled = jax.tree.map(lambda x: np.ma.filled(x, fill), observation)
        return validate(as_observation(filled), structure)

    (first, labelled), (second, _) = read(0), read(1)
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return [np.where(a == b, a, np.nan) for a, b in pairs], labelled


def _panels(title: str, data: np.ndarray, x: np.ndarray, axes: tuple[Axis, ...]) -> Iterator[Panel]:
    """Split an array along its short axes, until numbers, series or images are left."""
    if np.iscomplexobj(data):
        yield from _panels(f"Re {title}", data.real, x.real, axes)
        yield from _panels(f"Im {title}", data.imag, np.where(np.isnan(x), np.nan, x.imag), axes)
    elif x.ndim == 0:
        yield title, partial(_histogram, data.astype(float), float(x))
    elif min(x.shape) > _SHORT and x.ndim <= 2:
        yield title, partial(_bands if x.ndim == 1 else _residuals, data.astype(float), x, axes)
    else:
        yield from _slices(title, data, x, axes)


def _slices(title: str, data: np.ndarray, x: np.ndarray, axes: tuple[Axis, ...]) -> Iterator[Panel]:
    """The panels of each slice along the short axes, and along all but the two longest."""
    kept = sorted(i for i in np.argsort(x.shape, kind="stable")[-2:] if x.shape[i] > _SHORT)
    split, index = [i for i in range(x.ndim) if i not in kept], [":"] * x.ndim
    for places in np.ndindex(*(x.shape[i] for i in split)):
        at: list[Any] = [slice(None)] * x.ndim
        for i, place in zip(split, places, strict=True):
            ticks = axes[i].ticks
            at[i], index[i] = place, repr(ticks[place]) if ticks else str(place)
        own = tuple(axes[i] for i in kept)
        yield from _panels(f"{title}[{', '.join(index)}]", data[:, *at], x[(*at, ...)], own)


def _histogram(data: np.ndarray, x: float, ax: Any) -> None:
    low, high = data.min(), data.max()
    whole = np.array_equal(data, np.round(data)) and high - low < 40
    bins = np.arange(low - 0.5, high + 1) if whole else min(40, 2 + int(np.sqrt(len(data))))
    ax.hist(data, bins, color=canvas.colour(0), alpha=0.5)
    ax.axvline(x, color=_OBSERVED)
    ax.set_yticks([])


def _counts(column: Column, n: int, ax: Any) -> None:
    low, high = np.quantile(column.values, [0.002, 0.998]) if len(column.values) else (0, 1)
    is_skewed = low > 0 and np.median(column.values) - low < (high - low) / 8
    count = _CELLS + 1
    edges = np.geomspace(low, high, count) if is_skewed else np.linspace(low, high, count)
    counts = column.counts(edges, n)
    _bands_at((edges[1:] + edges[:-1]) / 2, counts[:-1], counts[-1], ax)
    ax.set(xscale="log" if is_skewed else "linear", ylabel="rows")


def _bands(data: np.ndarray, x: np.ndarray, axes: tuple[Axis, ...], ax: Any) -> None:
    _bands_at(np.arange(len(x)), data, x, ax)
    ax.set_xlabel(f"place along {axes[0].name}" if axes[0].name else "place", **PLAIN)


def _bands_at(places: np.ndarray, data: np.ndarray, x: np.ndarray, ax: Any) -> None:
    shade = canvas.colour(0)
    for low, high, opacity in _BANDS:
        ends = np.quantile(data, [low, high], axis=0)
        ax.fill_between(places, *ends, color=shade, alpha=opacity, linewidth=0)
    ax.plot(places, np.median(data, axis=0), color=shade, linewidth=1)
    ax.plot(places, x, ".", color=_OBSERVED, markersize=4 if len(x) <= _DOTTED else 1)


def _residuals(data: np.ndarray, x: np.ndarray, axes: tuple[Axis, ...], ax: Any) -> None:
    spread = data.std(axis=0)
    residuals = (x - data.mean(axis=0)) / np.where(spread > 0, spread, np.nan)
    colours = optional("matplotlib", extra="plot").colormaps["RdBu_r"].with_extremes(bad="0.6")
    square = max(x.shape) <= 3 * min(x.shape)
    image = ax.imshow(
        residuals, cmap=colours, vmin=-4, vmax=4, aspect="equal" if square else "auto"
    )
    ax.figure.colorbar(image, ax=ax, extend="both", label="residual / deviation")
    ax.set_ylabel(axes[0].name or "", **PLAIN)
    ax.set_xlabel(axes[1].name or "", **PLAIN)
