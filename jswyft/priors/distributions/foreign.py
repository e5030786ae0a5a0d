"""Distributions of scipy.stats and numpyro, turned into plain data."""

import contextlib
import functools
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError
from jswyft.priors.component import Component
from jswyft.priors.distributions import scalar as native
from jswyft.priors.distributions import tabulate
from jswyft.priors.distributions.scalar import Distribution

Parts = tuple[tuple[int, ...], tuple[Component, ...]]  # a shape, and its components in C order


def parts_of(value: Any) -> Parts:
    """The shape and the components of any distribution of independent scalars."""
    packages = {cls.__module__.partition(".")[0] for cls in type(value).__mro__}
    if isinstance(value, Distribution):
        return value.shape, value.components
    if "numpyro" in packages and hasattr(value, "event_shape"):
        return _from_numpyro(value)
    if "scipy" in packages and hasattr(value, "ppf"):
        return _from_scipy(value)
    if "scipy" in packages and hasattr(value, "iccdf"):
        return _from_random_variable(value)
    raise InputError(
        f"{value!r} is not a distribution. Use one such as js.Uniform(0, 1), or one of "
        "scipy.stats or numpyro. A fixed value is a plain number or a NumPy array."
    )


def size_of(value: Any) -> int:
    """The number of components of a distribution, from its shapes alone. 1 if they do not tell."""
    with contextlib.suppress(Exception):  # `parts_of` words the refusal
        if isinstance(value, Distribution):
            return math.prod(value.shape)
        if hasattr(value, "event_shape"):
            return math.prod(value.shape())
        if hasattr(value, "support"):
            return int(np.broadcast(*value.support()).size)
    return 1


def units_of(value: Any, shape: tuple[int, ...]) -> list[str | None]:
    """The unit of each component of a distribution that has been accepted."""
    units = value.units if isinstance(value, Distribution) else None
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        units = _scipy_arguments(value)[1]
    return [unit and unit.text for unit in np.broadcast_to(np.array(units, object), shape).flat]


def _each(component: Callable[..., Component], *arguments: Any) -> Parts:
    """One component per element of the broadcast arguments; equal ones are made once."""
    arrays = np.broadcast_arrays(*(np.asarray(a, np.float64) for a in arguments))
    if not arrays[0].size:
        raise InputError("The distribution has no components. Leave the parameter out.")
    rows = zip(*(array.ravel().tolist() for array in arrays), strict=True)
    once = functools.cache(component)
    return arrays[0].shape, tuple(once(*row) for row in rows)


# scipy.stats

_SCIPY_NATIVE: dict[str, Callable[..., Distribution | None]] = {
    "uniform": lambda loc, scale: native.Uniform(loc, loc + scale),
    "norm": native.Normal,
    "halfnorm": lambda loc, scale: native.TruncatedNormal(loc, scale, loc),
    "truncnorm": lambda loc, scale, a, b: native.TruncatedNormal(
        loc, scale, loc + a * scale, loc + b * scale
    ),
    "lognorm": lambda loc, scale, s: None if loc else native.LogNormal(math.log(scale), s),
    "loguniform": lambda loc, scale, a, b: None if loc else native.LogUniform(a * scale, b * scale),
    "beta": lambda loc, scale, a, b: native.Uniform(loc, loc + scale) if a == b == 1 else None,
    "randint": lambda loc, _, low, high: native.Integer(loc + low, loc + high - 1),
}
_SCIPY_NATIVE["reciprocal"] = _SCIPY_NATIVE["loguniform"]


def _from_scipy(value: Any) -> Parts:
    family = getattr(value, "dist", value)  # a histogram or a table needs no freezing
    return _scipy_parts(family, *_scipy_arguments(value)[0].values())


def _scipy_arguments(value: Any) -> tuple[dict[str, Any], Any]:
    """`loc`, `scale` and the shape parameters as plain numbers, and their unit."""
    family = getattr(value, "dist", value)
    shapes = (family.shapes or "").replace(",", " ").split()
    positional = zip([*shapes, "loc", "scale"], getattr(value, "args", ()), strict=False)
    given = {"loc": 0, "scale": 1, **dict(positional), **getattr(value, "kwds", {})}
    if missing := [name for name in shapes if name not in given]:
        raise InputError(f"scipy.stats.{family.name} lacks {missing}. Call it with its arguments.")
    arguments = {name: given[name] for name in ("loc", "scale", *shapes)}
    ends = shapes if family.name in ("loguniform", "reciprocal") else []
    return native.alike(f"scipy.stats.{family.name}", arguments, ["loc", "scale", *ends])


def _scipy_parts(family: Any, *arguments: Any) -> Parts:
    return _each(functools.partial(_scipy_component, family), *arguments)


def _scipy_component(family: Any, loc: float, scale: float, *shapes: float) -> Component:
    if not (math.isfinite(loc) and 0 < scale < math.inf):
        raise InputError(f"`loc` must be finite and `scale` positive, not {loc} and {scale}.")
    is_stock = type(getattr(sys.modules["scipy.stats"], str(family.name), None)) is type(family)
    convert = _SCIPY_NATIVE.get(family.name) if is_stock else None
    if convert and (same := convert(loc, scale, *shapes)):
        return same.components[0]
    if hasattr(family, "pmf"):
        distribution = family(*shapes, loc=loc)
        return tabulate.discrete(distribution, distribution.median())
    if is_stock:
        return tabulate.scipy_family(family.name, *shapes).moved(loc, scale)
    return tabulate.continuous(family(*shapes)).moved(loc, scale)


def _from_random_variable(value: Any) -> Parts:
    """The newer objects of scipy.stats, such as `Normal(mu=0, sigma=1)`."""
    stats = sys.modules["scipy.stats"]
    if isinstance(value, stats.Normal):
        return parts_of(native.Normal(value.mean(), value.standard_deviation()))
    if isinstance(value, stats.Uniform):
        return parts_of(native.Uniform(*value.support()))
    methods = {"ppf": value.icdf, "isf": value.iccdf, "cdf": value.cdf, "sf": value.ccdf}
    if any(cls.__name__ == "DiscreteDistribution" for cls in type(value).__mro__):
        return _by_element({"logpmf": value.logpmf}, value.support(), value.median())
    return _by_element({**methods, "logpdf": value.logpdf}, value.support(), value.median())


def _by_element(methods: dict[str, Callable[..., Any]], support: Any, near: Any) -> Parts:
    """Tabulate each element of a batch of distributions that can only be evaluated together."""
    low, high, near = np.broadcast_arrays(*(np.asarray(x, np.float64) for x in (*support, near)))

    def component(index: tuple[int, ...]) -> Component:
        def element(method: Callable[..., Any]) -> Callable[..., Any]:
            return lambda x: method(x.reshape(-1, *[1] * near.ndim))[(slice(None), *index)]

        distribution = types.SimpleNamespace(**{name: element(f) for name, f in methods.items()})
        distribution.support = lambda: (low[index], high[index])
        if "logpmf" in methods:
            return tabulate.discrete(distribution, float(near[index]))
        return tabulate.continuous(distribution)

    return near.shape, tuple(map(component, np.ndindex(near.shape)))


# numpyro


def _scipy(name: str, loc: Any, scale: Any, *shapes: Any) -> Parts:
    from scipy import stats

    return _scipy_parts(getattr(stats, name), loc, scale, *shapes)


def _host(x: Any) -> np.ndarray:
    return np.asarray(x, np.float64)


# SciPy has the survival functions that keep the upper tails accurate.
_NUMPYRO: dict[str, Callable[[Any], Parts]] = {
    "Uniform": lambda d: parts_of(native.Uniform(d.low, d.high)),
    "LogUniform": lambda d: parts_of(native.LogUniform(d.low, d.high)),
    "Normal": lambda d: parts_of(native.Normal(d.loc, d.scale)),
    "LogNormal": lambda d: parts_of(native.LogNormal(d.loc, d.scale)),
    "HalfNormal": lambda d: parts_of(native.TruncatedNormal(0, d.scale, 0)),
    "Beta": lambda d: parts_of(native.Beta(d.concentration1, d.concentration0)),
    "Gamma": lambda d: parts_of(native.Gamma(d.concentration, rate=d.rate)),
    "Chi2": lambda d: parts_of(native.Gamma(d.concentration, rate=d.rate)),
    "Exponential": lambda d: parts_of(native.Gamma(1, rate=d.rate)),
    "DiscreteUniform": lambda d: parts_of(native.Integer(d.low, d.high)),
    "Cauchy": lambda d: _scipy("cauchy", d.loc, d.scale),
    "HalfCauchy": lambda d: _scipy("halfcauchy", 0, d.scale),
    "StudentT": lambda d: _scipy("t", d.loc, d.scale, d.df),
    "Laplace": lambda d: _scipy("laplace", d.loc, d.scale),
    "Logistic": lambda d: _scipy("logistic", d.loc, d.scale),
    "Gumbel": lambda d: _scipy("gumbel_r", d.loc, d.scale),
    "InverseGamma": lambda d: _scipy("invgamma", 0, d.rate, d.concentration),
    "Weibull": lambda d: _scipy("weibull_min", 0, d.scale, d.concentration),
    "Pareto": lambda d: _scipy("pareto", 0, d.scale, d.alpha),
    "Levy": lambda d: _scipy("levy", d.loc, d.scale),
    "BetaProportion": lambda d: parts_of(native.Beta(d.concentration1, d.concentration0)),
    "Poisson": lambda d: _scipy("poisson", 0, 1, d.rate),
    "BernoulliProbs": lambda d: _scipy("bernoulli", 0, 1, d.probs),
    "BinomialProbs": lambda d: _scipy("binom", 0, 1, d.total_count, d.probs),
}


def _from_numpyro(value: Any) -> Parts:
    name = type(value).__name__ if type(value).__module__.startswith("numpyro.") else ""
    if name in ("Independent", "ExpandedDistribution"):
        shape, components = _from_numpyro(value.base_dist)
        places = np.broadcast_to(np.arange(len(components)).reshape(shape), value.shape())
        return places.shape, tuple(components[i] for i in places.flat)
    if name in _NUMPYRO:
        return _NUMPYRO[name](value)
    if name.endswith("TruncatedDistribution") and type(value.base_dist).__name__ == "Normal":
        ends = getattr(value, "low", -math.inf), getattr(value, "high", math.inf)
        return parts_of(native.TruncatedNormal(value.base_dist.loc, value.base_dist.scale, *ends))
    try:
        with jax.enable_x64():
            return _tabulate_numpyro(jax.tree.map(_widen, value))
    except NotImplementedError:
        raise InputError(
            f"numpyro's {type(value).__name__} has no `cdf`. Use its counterpart in "
            "scipy.stats, or transform a simpler parameter in the model."
        ) from None


def _widen(leaf: Any) -> Any:
    return _host(leaf) if np.asarray(leaf).dtype.kind == "f" else leaf


def _tabulate_numpyro(value: Any) -> Parts:
    support = value.support
    low = _host(getattr(support, "lower_bound", 0 if value.is_discrete else -math.inf))
    high = _host(getattr(support, "upper_bound", 1 if value.has_enumerate_support else math.inf))
    zeros = np.zeros(value.batch_shape)
    if value.is_discrete:
        near = low + zeros if value.has_enumerate_support else _host(value.mean)
        logpmf = _in_blocks(lambda x: value.log_prob(x.astype(int)))
        return _by_element({"logpmf": logpmf}, (low, high), near)
    cdf, ppf, logpdf = map(_in_blocks, (value.cdf, value.icdf, value.log_prob))
    methods = {"cdf": cdf, "ppf": ppf, "logpdf": logpdf}
    if not _has_quantiles(value):
        low, high = _ends(value)
    # 1 - cdf is rounding noise in the last digits, so the table ends before them.
    methods["sf"] = lambda x: np.where((above := 1 - cdf(x)) > 1e-12, above, 0)
    methods["isf"] = lambda q: ppf(1 - q)
    return _by_element(methods, (low, high), zeros)


def _has_quantiles(value: Any) -> bool:
    """Some of numpyro's `icdf` are missing, and some need TensorFlow Probability."""
    try:
        jax.eval_shape(value.icdf, np.full(value.batch_shape, 0.5))
    except (NotImplementedError, ImportError):
        return False
    return True


def _ends(value: Any) -> tuple[np.ndarray, np.ndarray]:
    """Those of the support. numpyro gives all real numbers for a shifted or scaled distribution."""
    if type(value).__name__ != "TransformedDistribution":
        low = getattr(value.support, "lower_bound", -math.inf)
        return _host(low), _host(getattr(value.support, "upper_bound", math.inf))
    low, high = _ends(value.base_dist)
    for transform in value.transforms:
        low, high = _host(transform(low)), _host(transform(high))
    return np.minimum(low, high), np.maximum(low, high)


def _in_blocks(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Evaluate a JAX function on blocks of one size, so that it compiles once."""
    jitted, size = jax.jit(function), 1024

    def evaluate(x: np.ndarray) -> np.ndarray:
        blocks = np.resize(x, (len(x) // size + 1, size, *x.shape[1:]))
        return np.concatenate([jax.device_get(jitted(block)) for block in blocks])[: len(x)]

    return evaluate
