"""The search for the posterior of a model with `noise`: fit, steer, emulate, and conclude."""

from jswyft.strategies.search.conclusion import analyse
from jswyft.strategies.search.rounds import DIFFUSE, applies

__all__ = ["DIFFUSE", "analyse", "applies"]
