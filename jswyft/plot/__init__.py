"""Pictures of results. Each function returns a matplotlib figure and changes no global style."""

from jswyft.plot.analysis import cache, regions, training
from jswyft.plot.calibration import coverage
from jswyft.plot.posteriors import corner, marginals

__all__ = ["cache", "corner", "coverage", "marginals", "regions", "training"]
