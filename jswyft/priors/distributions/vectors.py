"""The distribution of any distribution, with the vector distributions of scipy.stats and numpyro.

Normals and Dirichlets are exact. Any other is fitted to its own draws.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError
from jswyft.keys import from_seed
from jswyft.priors.distributions.foreign import parts_of
from jswyft.priors.distributions.joint import FromSamples, Joint, MultivariateNormal, dirichlet
from jswyft.priors.distributions.law import Law

_DRAWS = 2**17
_UNSUPPORTED = (
    "{} is not one continuous distribution of a vector that fills its space. Give each vector of a "
    "batch its own name. Build a matrix, a direction or counts in the model."
)


def law_of(value: Any) -> Law:
    """The distribution of any distribution that may stand in a prior."""
    packages = {cls.__module__.partition(".")[0] for cls in type(value).__mro__}
    if isinstance(value, Joint):
        return value.distribution
    if "numpyro" in packages and len(getattr(_innermost(value), "event_shape", ())):
        return _from_numpyro(value)
    if "scipy" in packages and "multivariate" in type(value).__module__:
        return _from_scipy(value)
    if "scipy" in packages and hasattr(value, "resample"):  # a kernel density estimate
        distribution = _fitted(value.resample(_DRAWS, np.random.default_rng(0)).T)
        return distribution if value.d > 1 else dataclasses.replace(distribution, shape=())
    return Law(*parts_of(value))


def _fitted(draws: Any) -> Law:
    return FromSamples(np.reshape(draws, (_DRAWS, -1))).distribution


def _from_scipy(value: Any) -> Law:
    name = type(value).__name__
    if name.endswith("_gen"):
        raise InputError(f"Call scipy.stats.{name.removesuffix('_gen')} with its arguments.")
    if name == "multivariate_normal_frozen":
        return MultivariateNormal(value.mean, value.cov).distribution
    if name == "dirichlet_frozen":
        return dirichlet(value.alpha)
    if name == "multivariate_t_frozen":
        return _fitted(value.rvs(_DRAWS, random_state=np.random.default_rng(0)))
    raise InputError(_UNSUPPORTED.format(name.removesuffix("_frozen")))


def _innermost(value: Any) -> Any:
    while type(value).__name__ in ("Independent", "ExpandedDistribution"):
        value = value.base_dist
    return value


def _from_numpyro(value: Any) -> Law:
    name, support = type(value).__name__, type(value.support).__name__.lstrip("_")
    if len(value.shape()) != 1 or value.is_discrete:
        raise InputError(_UNSUPPORTED.format(f"{name} of shape {value.shape()}"))
    if name in ("MultivariateNormal", "LowRankMultivariateNormal"):
        return MultivariateNormal(value.loc, value.covariance_matrix).distribution
    if name == "Dirichlet":
        return dirichlet(value.concentration)
    if support in ("Sphere", "Simplex", "ZeroSum"):
        raise InputError(_UNSUPPORTED.format(name))
    return _fitted(jax.device_get(value.sample(from_seed(np.zeros(2, np.uint32)), (_DRAWS,))))
