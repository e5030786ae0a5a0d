"""The strategy for a stochastic simulator, which a surrogate likelihood guides."""

from jswyft.strategies.learned.strategy import LearnedLikelihood

__all__ = ["LearnedLikelihood"]
