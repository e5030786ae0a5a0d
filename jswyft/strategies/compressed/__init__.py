"""The strategy for images, long series, and stochastic simulators with many parameters."""

from jswyft.strategies.compressed.strategy import CompressedLikelihood

__all__ = ["CompressedLikelihood"]
