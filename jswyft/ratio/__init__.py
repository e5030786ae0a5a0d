"""Ratio estimation on plain arrays: the heads, their loss, one training step, and the loop."""

from jswyft.ratio.network import Network, init, loss, step
from jswyft.ratio.settings import Settings
from jswyft.ratio.table import Batch, Support, Table, add_noise
from jswyft.ratio.training import train

__all__ = [
    "Batch",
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
