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
from jswyft.priors.regions.chart import Chart
from jswyft.priors.regions.ellipsoid import Ellipsoid
from jswyft.priors.regions.region import Region

__all__ = [
    "Beta",
    "Chart",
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
    "TruncatedNormal",
    "Uniform",
]
