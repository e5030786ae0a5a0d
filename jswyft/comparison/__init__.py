"""Comparing two models by their evidence, from the rows that their analyses already have."""

from jswyft.comparison.factor import BayesFactor, bayes_factor

__all__ = ["BayesFactor", "bayes_factor"]
