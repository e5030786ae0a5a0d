"""Errors and warnings. Every message names the cause and the remedy."""

import importlib
import inspect
import numbers
import os
import warnings
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class JswyftError(Exception):
    """The base of every error that jswyft raises.

    Attributes:
        cache: when the error interrupts an analysis, the cache with every run finished so far.
            Pass it as `cache=` to go on without paying for those runs again.
    """

    cache: Any = None


class InputError(JswyftError, ValueError):
    """An argument is wrong."""


class UnknownNameError(InputError, KeyError):
    """A name is no parameter of the prior, or a marginal was not fitted."""

    __str__ = Exception.__str__  # KeyError would put the message in quotes


class CacheError(JswyftError, ValueError):
    """A cache or a saved posterior is damaged, unwritable, or belongs to another problem."""


class SimulatorError(JswyftError, RuntimeError):
    """The simulator cannot run, or gives no usable output."""


class PendingRuns(SimulatorError):
    """A call needs runs of an `ExternalSimulator` that have not been told yet.

    Attributes:
        points: the next batch of them, as `js.ask` returns it.
    """

    points: Any = None


class TrainingError(JswyftError, RuntimeError):
    """Training diverged."""


class MissingPackageError(JswyftError, ImportError):
    """An optional dependency is not installed."""


class InferenceWarning(UserWarning):
    """A result is doubtful."""


def warn(message: str) -> None:
    """Issue an `InferenceWarning` that points at the user's line, however deep the call."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, InferenceWarning, stacklevel=level)


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse a `value` that is not a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def optional(module: str, extra: str) -> Any:
    """Import an optional dependency, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingPackageError(
            f"This needs {module.partition('.')[0]} ({error}). Install it, or jswyft with its "
            f'extra: python -m pip install ".[{extra}]" in a clone of jswyft.'
        ) from error
