"""The user's functions of the parameters: checked, evaluated, and given coordinates for heads."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np

from jswyft.cache.cache import model_arguments
from jswyft.errors import InputError
from jswyft.estimation import precision
from jswyft.priors import Columns, Integer, LogNormal, Normal, Region
from jswyft.priors.columns import split_name

DerivedLike = Mapping[str, Callable[[dict[str, np.ndarray]], Any]] | None

_DRAWS, _DRAWN_NUMBERS = 2**16, 2**23
_LEVELS = np.array([0, 1e-4, 0.01, 0.25, 0.5, 0.75, 0.99, 1 - 1e-4, 1])
_HEAVY = 15.0  # quartile ranges between the levels of 1e-4: a normal has 5.5, an exponential 8.4
_EDGE = 0.3  # quartile ranges that the outermost 1% spans: a triangle has 0.23, a normal 1.5
_DECADE = 10.0  # the least factor between the levels of 1%, for a logarithm
_LARGEST_WHOLE = 2**22  # from about here on, every float32 is a whole number
_FORM = 'derived must be a dict of functions by name, such as {"q": lambda t: t["a"] / t["b"]}'


@dataclasses.dataclass(frozen=True)
class Functions:
    """Functions of the parameters, by name.

    Attributes:
        columns: of their values.
    """

    pairs: tuple[tuple[str, Any], ...]
    columns: Columns

    @classmethod
    def of(cls, derived: DerivedLike, region: Region, known: Self | None = None) -> Self | None:
        """The `known` ones and a user's argument, which is tried on draws of `region`."""
        if not isinstance(derived, Mapping | None):
            raise InputError(f"{_FORM}, not {derived!r}.")
        if not derived:
            return known
        functions, theta = dict(known.pairs if known else ()), _draws(region)
        for name, function in derived.items():
            _check_name(name, region.columns)
            if not callable(function):
                raise InputError(f"{_FORM}, but {name!r} is {function!r}.")
            if functions.setdefault(name, function) is not function:
                raise InputError(f"This analysis derives {name!r} already. Choose another name.")
        values = {n: _evaluate(n, f, region.columns, theta) for n, f in functions.items()}
        for name in derived:
            _check_values(name, functions[name], region.columns, theta, values[name])
        reference = _reference(values, {name: _is_whole(x) for name, x in values.items()})
        precision.check_region(reference, range(len(reference.columns)))
        return cls(tuple(functions.items()), reference.columns)

    def __call__(self, columns: Columns, theta: np.ndarray) -> np.ndarray:
        """The values (n, k) at the points (n, d) of the prior's `columns`."""
        return self.columns.pack({n: _evaluate(n, f, columns, theta) for n, f in self.pairs})

    def reference(self, region: Region, values: np.ndarray) -> Region:
        """A distribution that spans these `values` (n, k), and those in `region`."""
        named = self.columns.unpack(np.concatenate([values, self(region.columns, _draws(region))]))
        whole = {name: self.columns.discrete[self.columns.index(name)[0]] for name in named}
        return _reference({name: named[name] for name, _ in self.pairs}, whole)


def _draws(region: Region) -> np.ndarray:
    count = min(_DRAWS, _DRAWN_NUMBERS // len(region.columns)) + 3  # the length of no vector
    return region.draw_matrix(np.random.default_rng(0), count)


def _check_name(name: Any, columns: Columns) -> None:
    taken = model_arguments(columns, np.zeros(len(columns)))
    if isinstance(name, str) and split_name(name)[0] in taken:
        raise InputError(f"The derived name {name!r} shadows a parameter. Choose another name.")
    Region({name: Normal(0, 1)})  # refuses what cannot name a parameter


def _evaluate(name: str, function: Any, columns: Columns, theta: np.ndarray) -> np.ndarray:
    """One function's values (n, ...) in float64."""
    rule = (
        "It gets a dict of arrays with the points along their first axis, and must return one "
        'real value or array for each point, as in t["a"] * t["z"][:, 0] or t["z"].sum(axis=-1).'
    )
    try:
        with np.errstate(all="ignore"), jax.transfer_guard("allow"):
            values = np.asarray(function(model_arguments(columns, theta)))
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"The derived {name!r} raised {type(error).__name__}: {cause}. {rule}"
        ) from error
    if values.dtype.kind not in "biuf" or values.shape[:1] != (len(theta),) or not values.size:
        raise InputError(
            f"The derived {name!r} gave {values.dtype} of shape {values.shape} for {len(theta):,} "
            f"points. {rule}"
        )
    if len(bad := np.flatnonzero(~np.isfinite(values).reshape(len(theta), -1).all(axis=1))):
        point = ", ".join(map("{} = {:.4g}".format, columns.names[:8], theta[bad[0]]))
        raise InputError(
            f"The derived {name!r} is not finite at {len(bad):,} of {len(theta):,} points of the "
            f"prior, such as {point}. Define it everywhere, or narrow the prior."
        )
    return values.astype(float)


def _check_values(
    name: str, function: Any, columns: Columns, theta: np.ndarray, values: np.ndarray
) -> None:
    if not np.ptp(values, axis=0).any():
        raise InputError(
            f"The derived {name!r} is the same at all {len(theta):,} points that were drawn from "
            "the prior, so it has no posterior. Let it depend on a parameter."
        )
    some = np.arange(len(theta))[:0:-3]
    typical = np.ptp(np.quantile(values, [0.01, 0.99], axis=0), axis=0)
    again = _evaluate(name, function, columns, theta[some])
    if again.shape != values[some].shape or not np.allclose(
        again, values[some], 1e-4, 1e-4 * typical
    ):
        raise InputError(
            f"The derived {name!r} gives the same point another value in another call. It must not "
            "be random, nor sum or sort over the first axis, which holds the points."
        )


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all((values == np.round(values)) & (np.abs(values) < _LARGEST_WHOLE)))


def _reference(values: Mapping[str, np.ndarray], whole: Mapping[str, bool]) -> Region:
    """For each name, a distribution in whose base coordinate the `values` have light tails."""
    distributions, intervals = {}, {}
    for name, x in values.items():
        if whole[name]:
            low = np.floor(x.min(axis=0))
            is_flag = (low >= 0) & (x.max(axis=0) <= 1)
            low = np.where(is_flag, 0, low)
            distributions[name] = Integer(low, np.maximum(np.ceil(x.max(axis=0)), low + 1))
        else:
            distributions[name], intervals[name] = _continuous(x)
    region = Region(distributions)
    return region.restrict({
        region.columns.names[column]: pair
        for name, ends in intervals.items()
        for column, pair in zip(region.columns.index(name), ends.reshape(2, -1).T, strict=True)
    })  # fmt: skip


def _continuous(x: np.ndarray) -> tuple[Any, np.ndarray]:
    """A normal in x, in log x or in asinh x, and the ends (2, ...) to cut it to."""
    q = np.quantile(x, _LEVELS, axis=0)
    if np.all(q[0] > 0) and np.all(q[-3] > _DECADE * q[2]) and _skew(np.log(q)) < _skew(q):
        return LogNormal(np.log(x).mean(axis=0), np.log(x).std(axis=0)), np.exp(_ends(np.log(q)))
    middle, half = q[4], (q[5] - q[3]) / 2
    if np.all(half > 0) and np.any(q[-2] - q[1] > 2 * _HEAVY * half):
        from scipy.stats import johnsonsu

        bent = np.arcsinh((x - middle) / half).std(axis=0)
        return johnsonsu(0, 1 / bent, middle, half), _same_sign(_ends(q), q)
    # What is constant in this region still needs a width.
    width = np.where(q[-1] > q[0], 0, 1e-3 * np.abs(middle) + 1e-6 * (middle == 0))
    ends = _same_sign(_ends(q), q) + np.stack([-width, width])
    return Normal(x.mean(axis=0), x.std(axis=0) + width), ends


def _skew(q: np.ndarray) -> float:
    return float(np.mean(np.abs(q[-3] + q[2] - 2 * q[4]) / (q[-3] - q[2])))


def _ends(q: np.ndarray) -> np.ndarray:
    """The extremes where values crowd at an edge, and beyond them where they thin out."""
    tails = np.stack([q[0] - q[2], q[-1] - q[-3]])
    return q[[0, -1]] + np.where(np.abs(tails) > _EDGE * (q[5] - q[3]), tails, 0)


def _same_sign(ends: np.ndarray, q: np.ndarray) -> np.ndarray:
    return ends.clip(np.where(q[0] >= 0, 0, -np.inf), np.where(q[-1] <= 0, 0, np.inf))
