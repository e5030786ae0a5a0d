"""The search for the posterior of a model with `noise`: fit, steer, emulate, and conclude."""

from jswyft.inference.search.conclusion import analyse
from jswyft.inference.search.rounds import DIFFUSE, applies

__all__ = ["DIFFUSE", "analyse", "applies"]
