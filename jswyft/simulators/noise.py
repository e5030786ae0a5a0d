"""The noise of a simulator."""

from collections.abc import Callable
from typing import Any

from jswyft.simulators.functions import check_function
from jswyft.simulators.pinned import Pinned, pin


def as_noise(noise: Callable[..., Any] | None) -> Pinned | None:
    """A user's `noise`, checked and ready to be a static argument."""
    if noise is None:
        return None
    check_function("noise", noise, "key", "theta", "output")
    return pin(noise, "noise")
