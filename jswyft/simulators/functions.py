"""The check of a user's function by its signature."""

import inspect
from typing import Any

from jswyft.errors import InputError


def check_function(name: str, function: Any, *arguments: str) -> None:
    """Refuse what cannot be called with these `arguments`."""
    wanted = f"{name} must be a function {name}({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{wanted}, not a {type(function).__name__}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may have none
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise InputError(f"{wanted}, but its arguments are {signature}.") from None
