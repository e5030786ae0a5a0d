"""The distributions that go in a prior's dict. Array arguments make a vector parameter."""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from jax.typing import ArrayLike as _JaxArrayLike
from numpy.typing import ArrayLike as _NumpyArrayLike

from jswyft.errors import InputError
from jswyft.outputs import Labelled, Labels, as_labelled
from jswyft.outputs.units import warn_if_dropped
from jswyft.priors.arrays import is_traced
from jswyft.priors.component import Component, Kind
from jswyft.priors.distributions import tabulate

ArrayLike = _JaxArrayLike | _NumpyArrayLike
MAX_DEVIATIONS = 1000


class Distribution:
    """An array of scalar distributions, which are independent unless it is a `Joint`. Immutable.

    Its arguments are attributes, as float64 arrays. Quantities are converted to the first's unit.

    Attributes:
        shape: the shape of the parameter, to which the arguments broadcast.
        components: one per scalar, in C order.
        units: that unit, as `Labels` has it; None for plain numbers.
    """

    shape: tuple[int, ...]
    components: tuple[Component, ...]
    units: Any
    _arguments: dict[str, np.ndarray]
    _measured: tuple[str, ...] = ("low", "high", "mean", "std", "scale")  # in the parameter's unit

    def __init__(self, component: Callable[..., Component], **arguments: Any) -> None:
        title = type(self).__name__
        arguments, units = alike(title, arguments, self._measured)
        arrays = {name: as_floats(title, name, value) for name, value in arguments.items()}
        shape = _common_shape(title, arrays)
        rows = np.stack(np.broadcast_arrays(*arrays.values()), axis=-1).reshape(-1, len(arrays))

        @functools.cache  # equal components are made once
        def once(*row: float) -> Component:
            return _checked(title, component, dict(zip(arrays, row, strict=True)))

        components = tuple(map(once, *rows.T.tolist()))
        vars(self).update(
            arrays, shape=shape, components=components, units=units, _arguments=arrays
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable. Make a new one.")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[Any, ...]:
        values = (np.broadcast_to(a, self.shape).flat for a in self._arguments.values())
        return self.shape, self.units, tuple(self._arguments), tuple(map(tuple, values))

    def __repr__(self) -> str:
        shown = {
            name: np.array2string(a, threshold=8, separator=", ") if a.ndim else f"{a:.15g}"
            for name, a in self._arguments.items()
        }
        return _call(type(self).__name__, shown)


def _call(title: str, arguments: dict[str, Any]) -> str:
    return f"{title}({', '.join(f'{name}={value}' for name, value in arguments.items())})"


def alike(
    title: str, arguments: dict[str, Any], measured: Collection[str]
) -> tuple[dict[str, Any], Any]:
    """`arguments` in the order of the first that has labels, and the unit of the first quantity.

    Those that are `measured` are converted to that unit. The others should have none.
    """
    held, plain = Labels(), dict(arguments)
    for name, value in arguments.items():
        try:
            array = as_labelled(list(value) if isinstance(value, tuple) else value)
        except InputError:  # refused later, in the words of a prior
            continue
        if not isinstance(array, Labelled):
            continue
        if name not in measured:
            warn_if_dropped(array.labels.units, None, f"`{name}` of {title}", "that argument")
            array = Labelled(array.values, Labels(array.labels.axes))
        axes = held.axes if len(held.axes) <= len(array.shape) else ()
        try:
            if isinstance(held.units, tuple):
                shape = np.broadcast_shapes(array.shape, np.shape(held.units))
                array = Labelled(np.broadcast_to(array.values, shape), array.labels)
            array = array.like(Labels(axes, held.units))
        except ValueError as error:
            raise InputError(f"`{name}` of {title} does not match the others: {error}") from None
        plain[name], held = array.values, held | array.labels
    return plain, held.units


def as_floats(title: str, name: str, value: Any) -> np.ndarray:
    """An argument of a distribution, as an immutable array."""
    if is_traced(value):
        raise InputError(f"`{name}` of {title} is traced. Make the prior outside jit and vmap.")
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind in "USc":
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"`{name}` of {title} must be real numbers, not {value!r}.") from None
    array.flags.writeable = False
    return array


def _common_shape(title: str, arrays: dict[str, np.ndarray]) -> tuple[int, ...]:
    shapes = {name: array.shape for name, array in arrays.items()}
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise InputError(f"The shapes of {_call(title, shapes)} must broadcast.") from None
    if 0 in shape:
        raise InputError(f"{title} of shape {shape} has no components. Leave the parameter out.")
    return shape


def _checked(title: str, component: Callable[..., Component], row: dict[str, float]) -> Component:
    try:
        return component(*row.values())
    except InputError as error:
        raise InputError(f"{_call(title, row)}: {error}") from None


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise InputError(message)


def _require_range(low: float, high: float) -> None:
    _require(math.isfinite(high - low), "The range must be finite. Normal has no ends.")
    _require(low <= high, "The range is reversed. Give the lower end first.")
    _require(low < high, "The range is empty. For a fixed value, give the plain number.")


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        _require(0 < value < math.inf, f"`{name}` must be positive and finite.")


def _uniform(low: float, high: float) -> Component:
    _require_range(low, high)
    return Component(Kind.UNIFORM, low, high)


def _log_uniform(low: float, high: float) -> Component:
    _require(low > 0, "`low` must be positive. Give the ends themselves, not their logarithms.")
    _require_range(low, high)
    _require_range(math.log(low), math.log(high))
    return Component(Kind.LOG_UNIFORM, low, high)


def _normal(mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> Component:
    _require(math.isfinite(mean), "`mean` must be finite.")
    _require_positive(std=std)
    _require(mean + std > mean, "float64 cannot resolve `std`. Infer the offset from `mean`.")
    _require(low < high, "The range is empty or reversed. `low` must be below `high`.")
    _require(
        max(low - mean, mean - high) <= MAX_DEVIATIONS * std,
        f"The range must come within {MAX_DEVIATIONS} deviations of `mean`. Check the units.",
    )
    return Component(Kind.NORMAL, low, high, mean, std)


def _log_normal(mean: float, std: float) -> Component:
    _normal(mean, std)
    _require(
        abs(mean) + 6 * std < 700,
        "Its values overflow float64. Give `mean` and `std` of the natural logarithm.",
    )
    return Component(Kind.LOG_NORMAL, 0.0, math.inf, mean, std)


def _beta(a: float, b: float) -> Component:
    _require_positive(a=a, b=b)
    return _uniform(0.0, 1.0) if a == b == 1 else tabulate.scipy_family("beta", a, b)


def _gamma_by_scale(concentration: float, scale: float) -> Component:
    _require_positive(concentration=concentration, scale=scale)
    return tabulate.scipy_family("gamma", concentration).moved(0.0, scale)


def _gamma_by_rate(concentration: float, rate: float) -> Component:
    _require_positive(rate=rate)
    return _gamma_by_scale(concentration, 1 / rate)


def _integer(low: float, high: float) -> Component:
    _require_range(low, high)
    _require(low.is_integer() and high.is_integer(), "The ends must be whole numbers.")
    _require(max(-low, high) < 2**52, "The ends must lie within ±2**52. Use Uniform.")
    return Component(Kind.INTEGER, low, high)


class Uniform(Distribution):
    """Uniform between `low` and `high`.

    >>> js.Uniform(0, 1)
    Uniform(low=0, high=1)
    >>> js.Uniform(jnp.zeros(20), 1).shape
    (20,)
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(_uniform, low=low, high=high)


class LogUniform(Distribution):
    """Uniform in the logarithm, between the positive values `low` and `high`.

    >>> region = js.Region({"strain": js.LogUniform(1e-23, 1e-19)})
    >>> round(region.restrict({"strain": (1e-21, 1e-20)}).mass, 6)
    0.25
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(_log_uniform, low=low, high=high)


class Normal(Distribution):
    """Normal with a `mean` and a standard deviation `std`.

    >>> round(js.Region({"a": js.Normal(10, 2)}).restrict({"a": (8, 12)}).mass, 4)
    0.6827
    """

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        super().__init__(_normal, mean=mean, std=std)


class LogNormal(Distribution):
    """Positive, with a natural logarithm that is normal with `mean` and `std`.

    >>> round(js.Region({"a": js.LogNormal(np.log(0.4), 0.5)}).restrict({"a": (0, 0.4)}).mass, 6)
    0.5
    """

    _measured = ()

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        super().__init__(_log_normal, mean=mean, std=std)


class TruncatedNormal(Distribution):
    """`Normal(mean, std)` cut to the values from `low` to `high`. Either end may be infinite.

    >>> js.Region({"mass": js.TruncatedNormal(1.4, 0.3, low=1)}).intervals
    {'mass': [(1.0, inf)]}
    """

    def __init__(
        self,
        mean: ArrayLike,
        std: ArrayLike,
        low: ArrayLike = -math.inf,
        high: ArrayLike = math.inf,
    ) -> None:
        super().__init__(_normal, mean=mean, std=std, low=low, high=high)


class Beta(Distribution):
    """On (0, 1), with a density proportional to θ^(a − 1) · (1 − θ)^(b − 1).

    >>> round(js.Region({"p": js.Beta(2, 1)}).restrict({"p": (0, 0.5)}).mass, 4)
    0.25
    """

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        super().__init__(_beta, a=a, b=b)


class Gamma(Distribution):
    """Positive, with a density proportional to θ^(concentration − 1) · exp(−rate · θ).

    `concentration` is the shape parameter. Libraries disagree on the second argument, so name it:
    either `rate` or `scale`, which is 1 / rate.

    >>> round(js.Region({"t": js.Gamma(1, rate=2)}).restrict({"t": (0.5, np.inf)}).mass, 4)
    0.3679
    """

    def __init__(
        self,
        concentration: ArrayLike,
        *unnamed: ArrayLike,
        rate: ArrayLike | None = None,
        scale: ArrayLike | None = None,
    ) -> None:
        if unnamed or (rate is None) == (scale is None):
            raise InputError(
                "Gamma needs one of `rate` and `scale`, by name, as in Gamma(2, rate=4) or the "
                "equal Gamma(2, scale=0.25)."
            )
        if scale is None:
            super().__init__(_gamma_by_rate, concentration=concentration, rate=rate)
        else:
            super().__init__(_gamma_by_scale, concentration=concentration, scale=scale)


class Integer(Distribution):
    """Each whole number from `low` to `high`, both included, with equal probability.

    >>> round(js.Region({"die": js.Integer(1, 6)}).restrict({"die": (4, 6)}).mass, 6)
    0.5
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(_integer, low=low, high=high)
