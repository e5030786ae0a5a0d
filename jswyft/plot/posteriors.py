"""Posteriors as a corner plot, or as a grid of 1-dim marginals."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jswyft.errors import InputError
from jswyft.plot import canvas
from jswyft.plot.canvas import Figure, Labels, Names
from jswyft.plot.densities import Gridded, Scale, by_component, tabulate
from jswyft.posterior import Posterior
from jswyft.priors import Columns

Sources = Posterior | Sequence[Any] | Mapping[str, Any]

_MOST_IN_CORNER = 12


def corner(
    posterior: Sources,
    names: Names = None,
    *,
    reference: Mapping[str, Any] | None = None,
    truth: Mapping[str, Any] | None = None,
    labels: Labels = None,
    levels: Sequence[float] = (0.68, 0.95, 0.997),
) -> Figure:
    """1-dim marginals, and below them the highest-density contours of every pair in a joint.

    Args:
        posterior: one posterior; or several, in a list or in a dict by their legend's text.
        names: the parameters to show, at most 12; by default all that have a marginal.
        reference: joint draws to compare with, as a dict of arrays by name.
        truth: values to mark, by name.
        labels: axis labels, by component or in the order shown. They may be LaTeX, such as
            `r"$\\theta_0$"`.
        levels: the mass within each contour.

    Example:
        >>> js.plot.corner(posterior, truth={"a": 0.57}).savefig("corner.png")
    """
    if not len(levels) or not all(0 < level < 1 for level in levels):
        raise InputError(f"levels must lie between 0 and 1, such as (0.68, 0.95), not {levels}.")
    scene = _Scene.of(posterior, names, reference, truth, labels, _MOST_IN_CORNER)
    n = len(scene.names)
    side = 3.2 if n == 1 else max(1.3, min(2.0, 8 / n))
    figure, axes = canvas.panels(n, n, (side, side))
    limits = [scene.draw_one(axes[i, i], name, i == n - 1) for i, name in enumerate(scene.names)]
    for i, j in itertools.combinations(range(n), 2):
        axes[i, j].remove()
        panel, pair = axes[j, i], (scene.names[i], scene.names[j])
        scene.draw_pair(panel, pair, levels)
        panel.set(xlim=limits[i], ylim=limits[j])
        canvas.name_axis(panel.xaxis, scene.columns, pair[0], scene.labels, title=j == n - 1)
        canvas.name_axis(panel.yaxis, scene.columns, pair[1], scene.labels, title=i == 0)
        panel.tick_params(labelbottom=j == n - 1, labelleft=i == 0)
        panel.xaxis.offsetText.set_visible(j == n - 1)
        panel.yaxis.offsetText.set_visible(i == 0)
    scene.add_legend(figure, loc="upper right")
    return figure


def marginals(
    posterior: Sources,
    names: Names = None,
    *,
    reference: Mapping[str, Any] | None = None,
    truth: Mapping[str, Any] | None = None,
    labels: Labels = None,
) -> Figure:
    """A grid of up to 100 1-dim marginals. The arguments are those of `corner`.

    Example:
        >>> js.plot.marginals(posterior, labels={"a": r"$\\alpha$"}).savefig("marginals.png")
    """
    scene = _Scene.of(posterior, names, reference, truth, labels, 100)
    figure, axes = canvas.flow(len(scene.names), (2.1, 1.6))
    for panel, name in zip(axes, scene.names, strict=True):
        scene.draw_one(panel, name, titled=True)
    scene.add_legend(figure, loc="outside upper center", ncols=4)
    return figure


@dataclasses.dataclass(frozen=True)
class _Scene:
    """What a figure shows. Each source is a legend's text, a colour, and a posterior or draws."""

    sources: list[tuple[str, str, Any]]
    columns: Columns
    names: list[str]
    truth: dict[str, np.ndarray]
    labels: dict[str, str]
    drawn: dict[Any, Any] = dataclasses.field(default_factory=dict)  # see `tabulate`

    @classmethod
    def of(
        cls, given: Sources, names: Names, reference: Any, truth: Any, labels: Labels, most: int
    ) -> "_Scene":
        named = _by_text(given)
        first = next(iter(named.values()), None)
        if not isinstance(first, Posterior):
            raise InputError(
                f"The first thing to plot must be a posterior, not a {type(first).__name__}. "
                "js.infer returns (posterior, state), and draws go in reference=."
            )
        columns = first.columns
        sources = [(text, canvas.colour(i), x) for i, (text, x) in enumerate(named.items())]
        sources += [] if reference is None else [("reference", "0.15", reference)]
        sources = [
            (text, shade, x if isinstance(x, Posterior) else by_component(columns, x, draws=True))
            for text, shade, x in sources
        ]
        chosen = canvas.choose(columns, names, first.names, most)
        for name in chosen:
            first[name]  # refuses a nuisance
        marks = {} if truth is None else by_component(columns, truth, draws=False)
        return cls(sources, columns, chosen, marks, canvas.label_texts(columns, labels, chosen))

    def _grids(self, *names: str) -> list[tuple[str, Gridded]]:
        options = self.columns, names, self.drawn, self.sources[0][2].intervals
        grids = ((shade, tabulate(x, *options)) for _, shade, x in self.sources)
        return [(shade, grid) for shade, grid in grids if grid is not None]

    def draw_one(self, panel: Any, name: str, titled: bool) -> tuple[float, float]:
        """Draw the 1-dim marginals of `name`, and return the limits of its axis."""
        grids, shown = self._grids(name), []
        top = max(grid.density.max() for _, grid in grids)  # so that no unit is too extreme
        for i, (shade, grid) in enumerate(grids):
            x, y = grid.centres[0], grid.density / top
            if self.columns.discrete[self.columns.index(name)[0]]:
                x, y = np.repeat(grid.edges[0], 2)[1:-1], np.repeat(y, 2)
            panel.plot(x, y, color=shade, linewidth=1.6 if i == 0 else 1.1)
            panel.fill_between(x, y, color=shade, alpha=0.15 * (i == 0), linewidth=0)
            shown += [grid.edges[0][0], grid.edges[0][-1]]
        self._mark(panel.axvline, name)
        limits = Scale.of(self.columns, name).widened(min(shown), max(shown), self.truth.get(name))
        panel.set(xlim=limits, ylim=(0, 1.08), yticks=[])
        canvas.name_axis(panel.xaxis, self.columns, name, self.labels, titled)
        panel.tick_params(labelbottom=titled)
        panel.xaxis.offsetText.set_visible(titled)
        return limits

    def draw_pair(self, panel: Any, pair: tuple[str, str], levels: Sequence[float]) -> None:
        """Draw contours, filled for the first source. A pair that none has stays empty."""
        grids = self._grids(*pair)
        for shade, grid in grids:
            # The outer cells reach to their edges, where a prior may end.
            points = [np.r_[e[0], c, e[-1]] for e, c in zip(grid.edges, grid.centres, strict=True)]
            density, heights = np.pad(grid.density.T, 1, "edge"), grid.thresholds(levels)
            if shade == self.sources[0][1]:
                fills = [(shade, alpha) for alpha in np.linspace(0.75, 0.15, len(heights))[::-1]]
                panel.contourf(*points, density, [*heights, 2], colors=fills)
            panel.contour(*points, density, heights, colors=shade, linewidths=0.8)
        if not grids:
            middle = {"ha": "center", "va": "center", "transform": panel.transAxes}
            panel.text(0.5, 0.5, "not fitted", color="0.6", fontsize="small", **middle)
            return
        self._mark(panel.axvline, pair[0])
        self._mark(panel.axhline, pair[1])

    def _mark(self, line: Any, name: str) -> None:
        for value in self.truth.get(name, ()):
            line(value, color="0.35", linewidth=0.8, linestyle="--")

    def add_legend(self, figure: Figure, **options: Any) -> None:
        """Name the sources, if there are several."""
        if len(self.sources) > 1:
            canvas.add_legend(figure, [source[:2] for source in self.sources], **options)


def _by_text(given: Sources) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return {str(text): source for text, source in given.items()}
    if isinstance(given, list | tuple):
        return {f"posterior {i}": source for i, source in enumerate(given, 1)}
    return {"posterior": given}
