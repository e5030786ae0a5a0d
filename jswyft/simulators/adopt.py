"""Making another process compute as the analysis does: its modules' values, JAX and NumPy.

Like `worker`, this module is pickled by value.
"""

import contextlib
import functools
import hashlib
import importlib
import os
import pickle
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from jswyft.simulators.ownership import fingerprint
from jswyft.simulators.worker import Job, Outcome, shared

_JAX_DEFAULTS = {
    "enable_x64": False,
    "default_matmul_precision": None,
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "debug_nans": False,
    "debug_infs": False,
}


class Conditions(NamedTuple):
    """The settings of JAX and NumPy that change what a model returns, and are not the default."""

    jax: dict[str, Any]
    numpy: dict[str, Any]

    @classmethod
    def here(cls) -> "Conditions":
        """Those of this thread."""
        values = {name: getattr(sys.modules["jax"], name).value for name in _JAX_DEFAULTS}
        values = {name: getattr(value, "value", value) for name, value in values.items()}  # enums
        return cls(
            {name: value for name, value in values.items() if value != _JAX_DEFAULTS[name]},
            {kind: action for kind, action in np.geterr().items() if action == "raise"},
        )

    def environment(self) -> dict[str, str]:
        """The variables that set up JAX in a new process, without importing it."""
        return {f"JAX_{name.upper()}": str(value) for name, value in self.jax.items()}

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """A block in which they hold for this thread."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(**self.numpy))
            inherited = self.environment().items() <= os.environ.items()
            if self.jax and ("jax" in sys.modules or not inherited):
                with contextlib.suppress(ImportError):  # then the model does not use it
                    jax = importlib.import_module("jax")
                    for name, value in self.jax.items():
                        stack.enter_context(getattr(jax, name)(value))
            yield

    def run(self, job: Job, keys: np.ndarray, theta: dict[str, Any]) -> Outcome:
        """Call `job` under them."""
        with self.applied():
            return job(keys, theta)


class Item(NamedTuple):
    """A step into a dict, where other steps are attributes."""

    key: Any


class Setting(NamedTuple):
    """The value that the analysis has at `path`: a module's name, and steps from there.

    Attributes:
        file: that of the module, in the analysis.
        pickled: the value; None if it is too large, and only its `digest` is sent.
        doubtful: whether the worker keeps its own value. Then `digest` is the `fingerprint`.
    """

    path: tuple[Any, ...]
    file: str | None
    pickled: bytes | None
    digest: bytes | None
    doubtful: bool = False

    @property
    def name(self) -> str:
        return ".".join(str(step[0] if isinstance(step, tuple) else step) for step in self.path)

    @classmethod
    def of(cls, path: Any, pickled: bytes | None, digest: bytes | None = None) -> "Setting":
        return cls(path, getattr(sys.modules.get(path[0]), "__file__", None), pickled, digest)


def digest(array: np.ndarray) -> bytes:
    """That of an array's values."""
    return hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).digest()


class Delivery(NamedTuple):
    """Unpickles as the job in `pickled`, after it has set up the process."""

    pickled: bytes
    settings: list[Setting]
    conditions: Conditions

    def __reduce__(self) -> Any:
        return _unpack, tuple(self)


def _unpack(pickled: bytes, settings: list[Setting], conditions: Conditions) -> Job:
    with conditions.applied():
        undo = shared("undo", [])
        while undo:  # an executor's process outlives a job, and the next may set less
            place, step, old, new = undo.pop()
            if _get(place, step) is new:
                _set(place, step, old)
        _reload_outdated(settings)
        unsent = [setting for setting in settings if setting.doubtful]
        for setting in settings:
            if not setting.doubtful and (reason := _apply(setting, undo, unsent)):
                return lambda keys, theta: ("fatal", reason)
        return _doubting(functools.partial(conditions.run, pickle.loads(pickled)), unsent)


def _doubting(job: Job, unsent: list[Setting]) -> Job:
    """`job`, but its outcomes are "doubted" if this process has other values than the `unsent`.

    They are compared after the first run, in which a model loads its tables.
    """

    @functools.cache
    def differing() -> list[str]:
        return [setting.name for setting in unsent if _may_differ(setting)]

    def run(keys: np.ndarray, theta: dict[str, Any]) -> Outcome:
        outcome = job(keys, theta)
        is_doubted = outcome[0] in ("ok", "failed") and differing()
        return ("doubted", (differing(), outcome)) if is_doubted else outcome

    return run if unsent else job


def _may_differ(setting: Setting) -> bool:
    if setting.path[0] not in sys.modules:  # the run did not need it
        return False
    value = _get(_place(setting), setting.path[-1])
    return setting.digest is None or fingerprint(value) != setting.digest


_ABSENT: Any = types.SimpleNamespace()


def _get(place: Any, step: Any) -> Any:
    if isinstance(step, tuple):
        return place.get(step[0], _ABSENT) if isinstance(place, dict) else _ABSENT
    if isinstance(place, type):
        return vars(place).get(step, _ABSENT)
    return getattr(place, step, _ABSENT)


def _set(place: Any, step: Any, value: Any) -> None:
    if isinstance(step, tuple):
        place[step[0]] = value
    else:
        setattr(place, step, value)


def _place(setting: Setting) -> Any:
    """The object that the last step of the path starts from."""
    return functools.reduce(_get, setting.path[1:-1], importlib.import_module(setting.path[0]))


def _reload_outdated(settings: list[Setting]) -> None:
    """A cluster's process may have imported a module before functions were added to its file."""
    known = [s for s in settings if s.path[-1] == "__code__" and s.path[0] in sys.modules]
    for name in {setting.path[0] for setting in known if _place(setting) is _ABSENT}:
        importlib.invalidate_caches()
        with contextlib.suppress(ImportError):
            importlib.reload(sys.modules[name])


def _apply(setting: Setting, undo: list[Any], unsent: list[Setting]) -> str | None:
    """Give this process the value, or else add it to `unsent`. Returns why neither will do."""
    try:
        place, step = _place(setting), setting.path[-1]
    except Exception:  # the job may never get there, and will report it if it does
        return None
    old = _get(place, step)
    if place is _ABSENT or _is_same(old, setting):
        return None
    if setting.pickled is None:
        if old is _ABSENT and len(setting.path) > 2:  # an entry that the model makes for itself
            return None
        return _refusal(setting, "it is too large to send")
    try:
        new = pickle.loads(setting.pickled)
        moved = getattr(sys.modules[setting.path[0]], "__file__", None) != setting.file
        if moved and isinstance(new, str | os.PathLike) and os.path.isabs(new):
            unsent.append(setting)  # a path of the other machine
            return None
        if isinstance(new, types.CodeType) and new == old:
            return None
        _set(place, step, new)
    except ImportError:
        unsent.append(setting)
        return None
    except Exception as error:
        return _refusal(setting, f"it cannot be set: {error}")
    if old is not _ABSENT:
        undo.append((place, step, old, new))
    return None


def _is_same(value: Any, setting: Setting) -> bool:
    if value is _ABSENT:
        return False
    try:
        if setting.pickled is None:
            return digest(value) == setting.digest
        # Both go through a pickle once more, which evens out what is shared within each.
        ours = cloudpickle.dumps(value, protocol=5)
        return ours == setting.pickled or _again(ours) == _again(setting.pickled)
    except Exception:
        return False


def _again(pickled: bytes) -> bytes:
    return bytes(cloudpickle.dumps(pickle.loads(pickled)))


def _refusal(setting: Setting, why: str) -> str:
    return (
        f"{setting.name} is not the same in a worker as in this process, and {why}. Set it in the "
        "module's own file and start Python and the workers again, or give it to the model as "
        "an argument, with functools.partial."
    )


cloudpickle.register_pickle_by_value(sys.modules[__name__])
# The first pickle of an instance leaves a note in its class, which would pass for an edit.
cloudpickle.dumps(Delivery(b"", [Setting((Item(0),), None, None, None)], Conditions({}, {})))
