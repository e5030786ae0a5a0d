"""Pictures of results. Each function returns a matplotlib figure and changes no global style."""

from jswyft.plot.analysis import cache, regions, training
from jswyft.plot.calibration import coverage
from jswyft.plot.posteriors import corner, marginals
from jswyft.plot.predictions import predictive

__all__ = ["cache", "corner", "coverage", "marginals", "predictive", "regions", "training"]
