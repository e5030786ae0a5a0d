"""The search for the posterior of a model with `noise`: fit, steer, emulate, and conclude."""

from jswyft.inference.search.conclusion import conclude
from jswyft.inference.search.rounds import DIFFUSE, applies, search

__all__ = ["DIFFUSE", "applies", "conclude", "search"]
