"""The search for many parameters: a smooth emulator, sampled by its gradient."""

from jswyft.strategies.gradient.strategy import Emulation

__all__ = ["Emulation"]
