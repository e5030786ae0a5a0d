"""Distributions, names and columns, and regions of a prior."""

from jswyft.priors.columns import Columns
from jswyft.priors.distributions.joint import FromSamples, MultivariateNormal
from jswyft.priors.distributions.scalar import (
    Beta,
    Gamma,
    Integer,
    LogNormal,
    LogUniform,
    Normal,
    TruncatedNormal,
    Uniform,
)
from jswyft.priors.prior import Prior
from jswyft.priors.regions.ellipsoid import Ellipsoid
from jswyft.priors.regions.region import Region
from jswyft.priors.regions.transform import Transform

__all__ = [
    "Beta",
    "Columns",
    "Ellipsoid",
    "FromSamples",
    "Gamma",
    "Integer",
    "LogNormal",
    "LogUniform",
    "MultivariateNormal",
    "Normal",
    "Prior",
    "Region",
    "Transform",
    "TruncatedNormal",
    "Uniform",
]
