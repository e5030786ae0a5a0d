"""Simulators: points and their keys in, outputs and failures out."""

from jswyft.simulators.base import BaseSimulator
from jswyft.simulators.command import CommandSimulator
from jswyft.simulators.external import ExternalSimulator
from jswyft.simulators.host import HostSimulator
from jswyft.simulators.results import Results, Status
from jswyft.simulators.traced import Simulator

__all__ = [
    "BaseSimulator",
    "CommandSimulator",
    "ExternalSimulator",
    "HostSimulator",
    "Results",
    "Simulator",
    "Status",
]
