"""What belongs to one process, and how the values of two processes are compared.

Like `worker`, this module is pickled by value.
"""

import ctypes
import hashlib
import io
import mmap
import os
import pickle
import random
import re
import socket
import sys
import tempfile
import threading
import uuid
from typing import Any

import cloudpickle
import numpy as np

_LOWEST_ADDRESS = 1 << 32  # of a heap in 64 bits; it spares the system a question per small number
_NOT_PORTABLE = ("_thread", "_ctypes", "ctypes", "_cffi_backend", "threading", "socket")


def is_own(value: Any) -> bool:
    """Whether `value` must not be copied: generators would repeat their draws in every worker."""
    kinds = np.random.Generator, np.random.RandomState, random.Random, np.memmap, io.IOBase
    return isinstance(value, kinds) or (type(value) is int and _is_address(value))


def _is_address(number: int) -> bool:
    """Whether the system has memory of this process at `number`.

    ctypes gives a library's handle as a plain int, so only the system can tell it from a setting.
    """
    if not _LOWEST_ADDRESS <= number < 1 << 63 or os.name != "posix":
        return False
    page = ctypes.c_void_p(number - number % mmap.PAGESIZE)
    return bool(ctypes.pythonapi.msync(page, ctypes.c_size_t(1), 1) == 0)  # MS_ASYNC does nothing


def fingerprint(value: Any) -> bytes | None:
    """A hash of `value` that ignores what is bound to differ between processes. None if opaque."""
    file = _Hashing()
    pickler = _Masking(file, protocol=5)
    pickler.fast = True  # equal objects then give equal bytes, whether or not they are shared
    try:
        pickler.dump(value)
    except Exception:
        return None
    return file.hash.digest()


class _Hashing:
    def __init__(self) -> None:
        self.hash = hashlib.sha256()

    def write(self, data: Any) -> None:
        self.hash.update(data.raw() if isinstance(data, pickle.PickleBuffer) else data)


class _Masking(cloudpickle.Pickler):
    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, np.memmap):
            return ascii((str(value.filename), value.offset, value.shape, value.dtype))
        if type(value) is int and value == os.getpid():
            return "process"
        if isinstance(value, str):
            return ascii(_anonymous(value))
        kinds = uuid.UUID, tempfile.TemporaryDirectory, threading.local
        is_handle = any(kind.__module__ in _NOT_PORTABLE for kind in type(value).__mro__)
        if is_own(value) or isinstance(value, kinds) or (is_handle and not _is_data(value)):
            return type(value).__name__
        return None


def _is_data(value: Any) -> bool:
    """Whether an object of ctypes holds numbers, where others lead into this process."""
    kinds = ctypes.Array, ctypes.Structure, ctypes._SimpleCData
    return isinstance(value, kinds) and not isinstance(value, ctypes.c_void_p)


def _anonymous(text: str) -> str:
    """`text` without the number of the process, the host's name, or a temporary name."""
    if tempfile.tempdir and text.startswith(folder := os.path.join(tempfile.tempdir, "")):
        text = os.sep + text.removeprefix(folder).partition(os.sep)[2]
    text = "" if text == socket.gethostname() else text
    return re.sub(rf"(?<!\d){os.getpid()}(?!\d)", "", text)


cloudpickle.register_pickle_by_value(sys.modules[__name__])
