"""Heads on plain arrays: estimators, the network, one training step, and the loop."""

from jswyft.ratio.densities import Grid, Mixture
from jswyft.ratio.estimators import Classifier, Context, Estimator, MixtureDensity
from jswyft.ratio.network import Network, init, loss, step
from jswyft.ratio.settings import Settings
from jswyft.ratio.table import Batch, Support, Table, add_noise
from jswyft.ratio.training import train

__all__ = [
    "Batch",
    "Classifier",
    "Context",
    "Estimator",
    "Grid",
    "Mixture",
    "MixtureDensity",
    "Network",
    "Settings",
    "Support",
    "Table",
    "add_noise",
    "init",
    "loss",
    "step",
    "train",
]
