"""Densities on grids, from a posterior or from draws. On a log axis they are per logarithm."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jswyft.errors import InputError, UnknownNameError
from jswyft.outputs.trees import is_pandas, without_saved_index
from jswyft.plot.smoothing import smoothed
from jswyft.posterior import Posterior
from jswyft.priors import Columns

Intervals = Mapping[str, Sequence[tuple[float, float]]]

_ENDS = np.array([2e-4, 1 - 2e-4])
_MARGIN = 0.08
_CELLS, _DRAWN_CELLS = 256, 100
_DRAWS, _GRID_DRAWS = 2**16, 2**13  # of a joint, by what a draw costs


class Scale(NamedTuple):
    """How one parameter is laid along an axis."""

    log: bool
    discrete: bool

    @classmethod
    def of(cls, columns: Columns, name: str) -> "Scale":
        column = columns.index(name)[0]
        return cls(columns.log[column], columns.discrete[column])

    def place(self, theta: Any) -> np.ndarray:
        return np.log(theta) if self.log else np.asarray(theta, float)

    def value(self, place: np.ndarray) -> np.ndarray:
        return np.exp(place) if self.log else place

    def widened(self, low: float, high: float, marks: np.ndarray | None) -> tuple[float, float]:
        """The limits of an axis from `low` to `high`, whose frame hides none of the `marks`."""
        if marks is None or (self.log and marks.min() <= 0):
            return low, high
        ends, places = self.place(np.array([low, high])), self.place(marks)
        margin = _MARGIN / 2 * np.ptp(np.append(ends, places))
        ends = np.append(ends, [places - margin, places + margin])
        return float(self.value(ends.min())), float(self.value(ends.max()))

    def edges(
        self, ends: np.ndarray, cells: int, bounds: Sequence[float], share: float = _MARGIN
    ) -> np.ndarray:
        """The places of the edges of equal cells, from a `share` of the range beyond `ends`."""
        if self.discrete:
            step = max(1, round((ends[1] - ends[0]) / cells))
            return np.arange(ends[0] - 0.5, ends[1] + 0.5 + step, step)
        low, high = self.place(ends)
        margin = share * (high - low) or 0.5
        with np.errstate(divide="ignore"):
            least, most = self.place(bounds)
        return np.linspace(max(low - margin, least), min(high + margin, most), cells + 1)


class Gridded(NamedTuple):
    """A density in cells, with the values of θ at their edges and centres along each axis.

    Attributes:
        mass: in each cell. For draws it is their count, which smoothing has not spread.
    """

    edges: list[np.ndarray]
    centres: list[np.ndarray]
    density: np.ndarray
    mass: np.ndarray

    def thresholds(self, levels: Sequence[float]) -> np.ndarray:
        """Ascending densities whose contours enclose these shares of the mass."""
        order = np.argsort(self.density, axis=None)[::-1]
        enclosed = np.cumsum(self.mass.flat[order]) / self.mass.sum()
        return np.unique(self.density.flat[order[np.searchsorted(enclosed, levels)]])


def tabulate(
    source: Any,
    columns: Columns,
    names: Sequence[str],
    drawn: dict[Any, Any] | None = None,
    intervals: Intervals | None = None,
) -> Gridded | None:
    """The marginal of one or two `names`, or None if `source` does not have it.

    A pair within a larger joint is counted from draws of that, which are kept in `drawn`. Draws
    that keep to the prior's `intervals` are not smoothed beyond them.
    """
    scales = [Scale.of(columns, name) for name in names]
    try:
        if isinstance(source, Posterior) and (
            source[tuple(names)].is_part or source[tuple(names)].support.determined
        ):
            intervals = source.intervals
            source = _joint_draws(source, names, {} if drawn is None else drawn)
        if isinstance(source, Posterior):
            edges, density, mass = _of_posterior(source, names, scales)
        else:
            edges, density, mass = _of_draws(source, names, scales, intervals or {})
    except UnknownNameError:
        return None
    cell = np.prod([e[1] - e[0] for e in edges]) if len(edges) == 1 else 1.0
    return Gridded(
        [scale.value(e) for scale, e in zip(scales, edges, strict=True)],
        [scale.value(_centres(e)) for scale, e in zip(scales, edges, strict=True)],
        density / density.sum() / cell,
        mass,
    )


def _joint_draws(
    posterior: Posterior, names: Sequence[str], drawn: dict[Any, Any]
) -> dict[str, np.ndarray]:
    joint = min((group for group in posterior.marginals if set(names) <= set(group)), key=len)
    if (id(posterior), joint) not in drawn:
        count = _GRID_DRAWS if posterior.network(0).gridded else _DRAWS
        with posterior.precision():
            draws = np.asarray(posterior[joint].sample(jax.random.key(0), count), float)
        drawn[id(posterior), joint] = dict(zip(joint, draws.T, strict=True))
    return drawn[id(posterior), joint]


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _of_posterior(
    posterior: Posterior, names: Sequence[str], scales: Sequence[Scale]
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    marginal, edges, points = posterior[tuple(names)], [], []
    for name, scale in zip(names, scales, strict=True):
        intervals = posterior.intervals[name]
        with posterior.precision():
            ends = np.asarray(posterior[name].quantile(_ENDS), float)
        edges.append(scale.edges(ends, _CELLS, (intervals[0][0], intervals[-1][1])))
        centres = scale.value(_centres(edges[-1]))
        points.append(centres.round() if scale.discrete else centres)
    theta = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1)
    with posterior.precision():
        log_mass = np.array(marginal.log_prob(theta), float)
    log_mass += np.log(theta[..., [scale.log for scale in scales]]).sum(axis=-1)
    mass = np.exp(log_mass - log_mass.max())
    return edges, mass, mass


def _of_draws(
    draws: Mapping[str, np.ndarray],
    names: Sequence[str],
    scales: Sequence[Scale],
    intervals: Intervals,
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    from scipy.ndimage import gaussian_filter

    if not set(names) <= set(draws):
        raise UnknownNameError(names)
    n = len(draws[names[0]])
    is_continuous = not any(scale.discrete for scale in scales)
    cells = _DRAWN_CELLS if is_continuous else int(np.clip(2.5 * n**0.3, 12, 100))
    edges, places = [], []
    for name, scale in zip(names, scales, strict=True):
        ends = np.quantile(draws[name], _ENDS, method="nearest")
        bounds = _bounds(draws[name], scale, intervals.get(name, [(-np.inf, np.inf)]))
        # In a plane, the outer contour needs room to close.
        edges.append(scale.edges(ends, cells, bounds, _MARGIN * (1 if len(names) == 1 else 3)))
        places.append(scale.place(draws[name]))
    counts = np.histogramdd(places, edges)[0]
    if is_continuous:
        return edges, smoothed(counts), counts
    blurred = gaussian_filter(counts, [0 if scale.discrete else 0.7 for scale in scales])
    return edges, blurred, blurred


def _bounds(
    draws: np.ndarray, scale: Scale, intervals: Sequence[tuple[float, float]]
) -> tuple[float, float]:
    """The extremes of `draws` where they crowd, as at an edge, and else the prior's ends."""
    low, near_low, near_high, high = np.quantile(scale.place(draws), [0, 0.02, 0.98, 1])
    reach, least = _MARGIN * (high - low), max(intervals[0][0], 0.0 if scale.log else -np.inf)
    return (
        draws.min() if near_low - low <= reach else min(least, draws.min()),
        draws.max() if high - near_high <= reach else max(intervals[-1][1], draws.max()),
    )


def by_component(columns: Columns, values: Any, draws: bool) -> dict[str, np.ndarray]:
    """A dict of points or of draws, with each vector parameter split into its components."""
    if not hasattr(values, "items"):
        raise InputError(
            f"Expected a posterior, or a dict of values by name, not a {type(values).__name__}."
        )
    split: dict[str, np.ndarray] = {}
    for name, value in (without_saved_index(values) if is_pandas(values) else values).items():
        if columns.is_fixed(name):
            continue
        index, value = columns.index(name), columns.plain(name, value)
        try:
            array = np.asarray(value, float)
        except (TypeError, ValueError):
            raise InputError(f"The values of {name!r} must be an array of real numbers.") from None
        count = len(np.atleast_1d(array)) if draws else 1
        if array.size != count * len(index) or count < 1 + draws or not np.isfinite(array).all():
            raise InputError(
                f"{name!r} has {len(index)} components, but its values have the shape "
                f"{array.shape}. Give {'many draws' if draws else 'one point'} of finite numbers."
            )
        parts = array.reshape(count, -1).T
        split |= {columns.names[c]: part for c, part in zip(index, parts, strict=True)}
    if len({len(part) for part in split.values()}) > 1:
        raise InputError("Draws must be joint: give equally many of each parameter.")
    return split
