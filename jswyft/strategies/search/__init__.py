"""The strategy for a deterministic model with `noise`: a search that an emulator guides."""

from jswyft.strategies.search.strategy import Search

__all__ = ["Search"]
