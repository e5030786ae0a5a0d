"""Packing a job for another process, with the state of the modules that it uses.

A function of a module is pickled by its name, and a worker imports the module afresh. What the
script has set in it since would be missing there, so the values that the job can reach go along.
Of those that cannot, a fingerprint goes, and a worker that has another says so with its outputs.
"""

import ast
import contextlib
import dis
import functools
import io
import linecache
import os
import pickle
import site
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from jswyft.errors import SimulatorError
from jswyft.simulators import adopt
from jswyft.simulators.adopt import Item, Setting
from jswyft.simulators.ownership import fingerprint, is_own

_MOST_SENT = 1 << 26  # bytes of one value; a larger array is only compared with the worker's
_MOST_DEPTH = 6
_PLAIN = (type(None), bool, int, float, str, list, dict, tuple)
_NUMBERS = (bool, int, float, complex)
_BY_COMPUTED_NAME = {"getattr", "globals", "vars", "__dict__", "eval", "attrgetter"}
_OURS = {"jswyft", "jax", "jaxlib", "numpy", *sys.stdlib_module_names}
_OF_A_PROCESS = {
    "getpid", "gethostname", "current_process", "Get_rank", "uuid1", "uuid4",
    "mkdtemp", "mkstemp", "mktemp", "TemporaryDirectory", "NamedTemporaryFile",
}  # fmt: skip


def payload(job: Any, conditions: adopt.Conditions, *functions: Any) -> bytes:
    """A pickle of `job` that sets up the process which loads it. `functions` are the user's."""
    reach = _Reach(functions)
    try:
        pickled = reach.dumps(job)
    except Exception as error:
        raise SimulatorError(
            f"The model cannot be sent to another process ({error}). Open files, locks and "
            "libraries inside the model, or put it in a module that workers can import."
        ) from error
    return bytes(cloudpickle.dumps(adopt.Delivery(pickled, reach.settings(), conditions)))


class _Inspector(cloudpickle.Pickler):
    """Shows `validate` every object. A `choosy` one refuses what belongs to this process."""

    def __init__(self, file: Any, meet: Callable[[Any], None], choosy: bool) -> None:
        super().__init__(file, protocol=5)
        self._meet, self._choosy = meet, choosy

    def persistent_id(self, value: Any) -> None:
        if self._choosy and is_own(value):
            raise pickle.PicklingError
        self._meet(value)


class _Limited(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MOST_SENT:
            raise OverflowError
        return super().write(data.raw() if isinstance(data, pickle.PickleBuffer) else data)


class _Reach:
    """The user's modules and classes that a job can reach, and the names that its code uses."""

    def __init__(self, functions: tuple[Any, ...]) -> None:
        self._packages = {_module_of(function).partition(".")[0] for function in functions}
        self._packages -= _OURS
        self._names: set[str] = set()
        self._assigned: set[tuple[str, str]] = set()  # globals that the job's own code sets
        self._imported: set[str] = set()  # modules that it may import inside a function
        self._spaces: dict[tuple[str, ...], Any] = {}
        self._installed: set[str] = set()  # modules of other packages that it uses directly
        self._met: dict[int, Any] = {}

    def dumps(self, value: Any, choosy: bool = False) -> bytes:
        file = _Limited() if choosy else io.BytesIO()
        _Inspector(file, self._meet, choosy).dump(value)
        return file.getvalue()

    def settings(self) -> list[Setting]:
        """Every value that the job can reach by name. Each may lead to further ones."""
        found: dict[tuple[Any, ...], list[Setting]] = {}
        while new := [(path, value) for path, value in self._slots() if path not in found]:
            for path, value in new:
                found[path] = list(self._settings(path, value))
        for path, value in list(self._slots()):
            if path[:2] in self._assigned and found[path]:  # it may be state of this process
                found[path] = [_unsent(path, value)]
        settings = [setting for path in sorted(found) for setting in found[path]]
        return settings + [each for name in sorted(self._installed) for each in _options(name)]

    def _slots(self) -> Iterator[tuple[tuple[str, ...], Any]]:
        for name in self._imported & sys.modules.keys():
            self._meet(sys.modules[name])
        for path, space in list(self._spaces.items()):
            for name, value in list(vars(space).items()):
                if name.startswith("__") and name.endswith("__"):
                    if isinstance(value, types.FunctionType):
                        yield (*path, name), value
                elif name in self._names or (
                    self._names & _BY_COMPUTED_NAME and isinstance(value, (*_PLAIN, np.ndarray))
                ):
                    yield (*path, name), value

    def _settings(self, path: tuple[Any, ...], value: Any) -> Iterator[Setting]:
        """`value` as a whole, or else those of its parts that can be sent."""
        own, placeholders = _source_of(path[0]) if len(path) == 2 else (set(), {})
        if path[-1] in own:
            with contextlib.suppress(Exception):  # it may lead to values that can be sent
                self.dumps(value, choosy=True)
            yield _unsent(path, value)
            return
        # An executor's initializer may fill a placeholder that is here as its source wrote it.
        is_plain = path[-1] in placeholders and type(value) in _PLAIN
        if is_plain and repr(value) == placeholders[path[-1]]:
            return
        if _is_defined_at(path, value):
            yield from self._definition(path, value)
            return
        try:
            yield Setting.of(path, self.dumps(value, choosy=True))
        except Exception:
            self._meet(type(value))
            if type(value) is np.ndarray and not value.dtype.hasobject:
                yield Setting.of(path, None, adopt.digest(value))
                return
            for step, part in _parts(value) if len(path) < _MOST_DEPTH else ():
                yield from self._settings((*path, step), part)
            yield _unsent(path, value)

    def _definition(self, path: tuple[Any, ...], value: Any) -> Iterator[Setting]:
        """The code and the defaults of a function: its file may have been edited since."""
        self._meet(value)
        if isinstance(value, types.FunctionType):
            for name in ("__code__", "__defaults__", "__kwdefaults__"):
                yield from self._settings((*path, name), getattr(value, name))
            with contextlib.suppress(Exception):  # a decorator may hide the function in a cell
                self.dumps([cell.cell_contents for cell in value.__closure__ or ()], choosy=True)
        if not isinstance(value, type) and len(path) < _MOST_DEPTH:
            for name in ("__wrapped__", "fget"):
                if (inner := getattr(value, name, None)) is not None:
                    yield from self._definition((*path, name), inner)

    def _meet(self, value: Any) -> None:
        if not (callable(value) or isinstance(value, types.ModuleType)) or id(value) in self._met:
            return
        self._met[id(value)] = value
        home = value.__name__ if isinstance(value, types.ModuleType) else _module_of(value)
        if self._is_installed(home):
            self._installed.add(home)
        if isinstance(value, types.FunctionType):
            self._meet_function(value)
        elif isinstance(value, types.ModuleType):
            if self._is_users(value.__name__) and sys.modules.get(value.__name__) is value:
                self._spaces[value.__name__,] = value
        elif isinstance(value, type):
            for base in value.__mro__:
                if self._is_users(base.__module__) and "<" not in base.__qualname__:
                    self._spaces[base.__module__, *base.__qualname__.split(".")] = base

    def _meet_function(self, function: types.FunctionType) -> None:
        name = function.__globals__.get("__name__") or ""
        if name in sys.modules and name != "__main__" and not self._is_users(name):
            return
        for code in _codes(function.__code__):
            self._names |= {*code.co_names, *(c for c in code.co_consts if isinstance(c, str))}
            for step in dis.get_instructions(code):
                if step.opname == "STORE_GLOBAL":
                    self._assigned.add((name, step.argval))
                elif step.opname in ("IMPORT_NAME", "IMPORT_FROM"):
                    package = function.__globals__.get("__package__")
                    self._imported |= {step.argval, f"{package}.{step.argval}"}
        # A lambda or a local function is pickled with its globals instead.
        if self._is_users(name) and "<" not in function.__qualname__:
            self._meet(sys.modules[name])
            self._names.add(function.__qualname__.partition(".")[0])

    def _is_installed(self, name: Any) -> bool:
        is_known = isinstance(name, str) and _file(sys.modules.get(name))
        is_other = is_known and name.partition(".")[0] not in {"__main__", "cloudpickle", *_OURS}
        return bool(is_other) and not self._is_users(name)

    def _is_users(self, name: str) -> bool:
        """Whether a module is imported by name, and is the model's package or no installed one."""
        package, file = name.partition(".")[0], _file(sys.modules.get(name))
        if package in ("__main__", "jswyft") or not file:
            return False
        return package in self._packages or not file.startswith(_libraries())


def _unsent(path: tuple[Any, ...], value: Any) -> Setting:
    return Setting.of(path, None, fingerprint(value))._replace(doubtful=True)


def _options(module: str) -> Iterator[Setting]:
    """The public numbers, words and flat dicts of an installed module, which are only compared."""
    for name, value in list(vars(sys.modules[module]).items()):
        items = list(value.values()) if type(value) is dict else [value]
        are_plain = all(type(x) in _NUMBERS or (type(x) is str and os.sep not in x) for x in items)
        if items and are_plain and not name.startswith("_"):
            yield _unsent((module, name), value)


def _file(module: Any) -> str:
    return getattr(module, "__dict__", {}).get("__file__") or ""


@functools.cache
def _libraries() -> tuple[str, ...]:
    folders = sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()
    installed = (f for f in sys.path if os.path.basename(f) in ("site-packages", "dist-packages"))
    return tuple(os.path.join(folder, "") for folder in (*folders, *installed))


def _module_of(function: Any) -> str:
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__module__", None) or ""


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _is_defined_at(path: tuple[Any, ...], value: Any) -> bool:
    """Whether `value` is a function or class that a worker's import puts in the same place."""
    value = value.fget if isinstance(value, property) else value
    if not (callable(value) or isinstance(value, classmethod)):
        return False
    name = getattr(value, "__qualname__", None)
    return isinstance(name, str) and path == (getattr(value, "__module__", None), *name.split("."))


def _parts(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, dict):
        return [(Item(key), part) for key, part in value.items() if isinstance(key, str | int)]
    plain = not is_own(value) and not callable(value)
    return list(getattr(value, "__dict__", {}).items()) if plain else []


def _source_of(module: str) -> tuple[set[str], dict[str, str]]:
    file = _file(sys.modules[module])
    linecache.checkcache(file)
    return _read_source("".join(linecache.getlines(file)))


@functools.lru_cache(256)
def _read_source(source: str) -> tuple[set[str], dict[str, str]]:
    """The globals that depend on the process, and the `repr` of each placeholder."""
    own: set[str] = set()
    placeholders: dict[str, str] = {}
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return own, {}
    settable = {n for node in ast.walk(tree) if isinstance(node, ast.Global) for n in node.names}
    for node in tree.body:
        if isinstance(node, ast.Assign | ast.AnnAssign) and node.value is not None:
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            for name, expression in (pair for t in targets for pair in _pairs(t, node.value)):
                if _words(expression) & (own | _OF_A_PROCESS):
                    own.add(name)
                with contextlib.suppress(ValueError, TypeError):
                    value = ast.literal_eval(expression)
                    if value in (None, [], {}) or name in settable:
                        placeholders[name] = repr(value)
    return own, placeholders


def _pairs(target: ast.expr, value: ast.expr) -> Iterator[tuple[str, ast.expr]]:
    """Each name of an assignment, with the expression that its value comes from."""
    if isinstance(target, ast.Name):
        yield target.id, value
    elif isinstance(target, ast.Tuple):
        values = value.elts if isinstance(value, ast.Tuple) else [value] * len(target.elts)
        for pair in zip(target.elts, values, strict=False):
            yield from _pairs(*pair)


def _words(node: ast.AST) -> set[str]:
    named = (n for n in ast.walk(node) if isinstance(n, ast.Name | ast.Attribute))
    return {n.id if isinstance(n, ast.Name) else n.attr for n in named}
