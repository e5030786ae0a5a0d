"""The strategies for images, long series, catalogues, and stochastic models of many parameters."""

from jswyft.strategies.compressed.strategy import CompressedLikelihood
from jswyft.strategies.compressed.table import TableCompression

__all__ = ["CompressedLikelihood", "TableCompression"]
