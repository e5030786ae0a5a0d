"""The form of each number of the data: its point masses, its hard ends, and a scale between them.

A mixture of normals fits neither a value that recurs exactly, such as a zero among amounts, nor a
density that stops at an end. The first gets a mass of its own, as in Cragg's (1971) hurdle model.
The second is stretched by a logarithm or a logit, as in Johnson's (1949) system of curves.
"""

from typing import Any, NamedTuple

import numpy as np

ATOMS = 3  # point masses of one kind of element
NO_ATOM = -1e4  # the log odds of one that is not there
_FEWEST_REPEATS = 4  # of an atom, in times that the commonest other value occurs
_MOST_EXAMPLES = 2**14
_EDGE_SHARE, _FEWEST_AT_EDGE = 1e-3, 8  # the outermost values, whose spacing shows a hard end
_CROWDED = 0.35  # their span over that of seven times as many. Flat gives 0.14, a normal 1.
_FOR_ENDS = 0.05  # nats for a scale with ends: a mixture mends skew more easily than a cliff


class Form(NamedTuple):
    """That of one kind of element. See `Autoregressive` for the first two.

    Attributes:
        atoms: (2, ATOMS) the values that have a mass, and their log odds against all others.
    """

    scaling: np.ndarray
    upper: np.ndarray
    atoms: np.ndarray


def form_of(x: np.ndarray, terms: np.ndarray, is_integer: bool) -> Form:
    """From examples (n, repeats), and the `terms` (n, k) in θ of a regression for their mean."""
    rows = max(_MOST_EXAMPLES // x.shape[1], 1)
    atoms = _atoms(np.zeros(0) if is_integer else x.ravel()[: 8 * _MOST_EXAMPLES])
    terms = np.repeat(terms[:rows], x.shape[1], axis=0)
    x = x[:rows].ravel()
    if np.sum(between := ~is_atom(x, atoms)) > _FEWEST_AT_EDGE:
        x, terms = x[between], terms[between]
    plain = np.array([*_without_ends(x, is_integer), 0, 0])
    ended = None if is_integer else _with_ends(np.sort(x))
    is_better = ended is not None and (
        _entropy(x, terms, ended) < _entropy(x, terms, plain) + _FOR_ENDS
    )
    center, knee, top, top_knee = ended if ended is not None and is_better else plain
    values = stretched(x, center, knee, (top, top_knee))
    scaling = center, knee, values.mean(), max(values.std(), 1e-9)
    return Form(np.array(scaling), np.array([top, top_knee]), atoms)


def is_atom(x: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Whether each of `x` is one of the `atoms` of its kind."""
    return np.isin(np.float32(x), np.float32(atoms[0, atoms[1] > NO_ATOM]))


def stretched(x: Any, center: Any, knee: Any, upper: Any, xp: Any = np) -> Any:
    """asinh((x − center) / knee), less asinh((top − x) / knee) where `upper` has such an end."""
    y = xp.arcsinh(xp.clip((x - center) / knee, -1e18, 1e18))
    if upper is None:
        return y
    top, top_knee = upper
    distance = xp.clip((top - x) / xp.where(top_knee > 0, top_knee, 1), -1e18, 1e18)
    return y - xp.where(top_knee > 0, xp.arcsinh(distance), 0)


def log_stretch(x: Any, center: Any, knee: Any, upper: Any, xp: Any = np) -> Any:
    """The logarithm of the slope of `stretched`."""
    lower = -xp.log(xp.hypot(x - center, knee))
    if upper is None:
        return lower
    top, top_knee = upper
    from_top = -xp.log(xp.hypot(top - x, xp.where(top_knee > 0, top_knee, 1)))
    return xp.where(top_knee > 0, xp.logaddexp(lower, from_top), lower)


def unstretched(y: Any, center: Any, knee: Any, upper: Any, xp: Any = np) -> Any:
    """The inverse of `stretched`. With two ends it solves a quadratic, from the nearer one."""
    x = center + knee * xp.sinh(y.clip(-40, 40))
    if upper is None:
        return x
    top, top_knee = upper
    width, y = xp.where(top_knee > 0, top - center, 1), y.clip(-40, 40)

    def distance(own: Any, other: Any, y: Any) -> Any:
        p, q = (own + other * xp.exp(-y)) / width, (own + other * xp.exp(y)) / width
        growth = (1 + xp.sqrt(1 + p * q)) / (p + 1e-37)
        return own * (growth - 1 / growth) / 2

    above, below = distance(knee, top_knee, y), distance(top_knee, knee, -y)
    return xp.where(top_knee > 0, xp.where(above < below, center + above, top - below), x)


def _atoms(x: np.ndarray) -> np.ndarray:
    """The values that recur far more often than others do by rounding."""
    values, counts = np.unique(np.float32(x), return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[: ATOMS + 1]
    by_chance = counts[commonest[ATOMS]] if len(commonest) > ATOMS else 1
    found = commonest[(counts[commonest] >= _FEWEST_REPEATS * by_chance) & (len(values) > 1)]
    atoms = np.repeat([[0.0], [NO_ATOM]], ATOMS, axis=1)
    others = max(len(x) - int(counts[found].sum()), 1)
    atoms[:, : len(found)] = values[found], np.log(counts[found] / others)
    return atoms


def _without_ends(x: np.ndarray, is_integer: bool) -> tuple[float, float]:
    """The center and knee of a nearly linear scale, or of a logarithm if that is more symmetric."""
    levels = np.quantile(x, [0.02, 0.16, 0.5, 0.84, 0.98])
    spread = max((levels[3] - levels[1]) / 2, (levels[4] - levels[0]) / 16) or np.ptp(x) / 4 or 1
    knee = 1.5 if is_integer else max(levels[0], 1e-12 * levels[4]) / 2

    def skew(q: np.ndarray) -> float:
        return abs(q[4] + q[0] - 2 * q[2]) / (q[4] - q[0] + 1e-300)

    if levels[0] >= 0 and knee > 0 and skew(np.arcsinh(levels / knee)) < skew(levels) - 0.05:
        return 0, knee
    return levels[2], 8 * spread


def _with_ends(x: np.ndarray) -> np.ndarray | None:
    """The center, knee, top and its knee for ascending values; None if they thin out both ways.

    An end is the outermost value. Within its knee the scale turns linear, and so goes on beyond it.
    """
    few, ends = max(int(_EDGE_SHARE * len(x)), _FEWEST_AT_EDGE), []
    for inward in (x, x[::-1]) if len(x) > 16 * few else ():
        outer, inner = abs(inward[few] - inward[0]), abs(inward[8 * few] - inward[few])
        if outer < _CROWDED * inner:
            rounding = max(1e-7 * abs(inward[0]), 1e-12 * np.median(np.abs(x - inward[0])))
            ends += [inward[0], max(outer, rounding, 1e-30)]
    return np.pad(ends, (0, 4 - len(ends))) if ends else None


def _entropy(x: np.ndarray, terms: np.ndarray, scale: np.ndarray) -> float:
    """That of x, up to a constant, if it were normal on this `scale` about a regression."""
    y = stretched(x, scale[0], scale[1], scale[2:])
    residuals = y - terms @ np.linalg.lstsq(terms, y)[0]
    slope = log_stretch(x, scale[0], scale[1], scale[2:])
    return float(np.log(residuals.std() + 1e-300) - slope.mean())
