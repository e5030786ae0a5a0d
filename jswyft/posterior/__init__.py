"""Trained ratios as distributions."""

from jswyft.posterior.marginal import Marginal
from jswyft.posterior.posterior import Posterior
from jswyft.posterior.storage import load, save
from jswyft.posterior.verdict import Verdict

__all__ = ["Marginal", "Posterior", "Verdict", "load", "save"]
