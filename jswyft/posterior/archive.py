"""The container of a saved posterior: a zip archive of one manifest and numbered arrays."""

import hashlib
import io
import json
import math
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from jswyft.errors import CacheError

FORMAT = 3
_FIRST_WITH_CHECKSUM = 3
_MANIFEST = "posterior.json"
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def write(file: BinaryIO, description: dict[str, Any], arrays: Sequence[np.ndarray]) -> None:
    """Write `arrays`, and a manifest of `description` with the format and a checksum."""
    manifest = json.loads(json.dumps({"format": FORMAT, **description, "arrays": len(arrays)}))
    manifest["checksum"] = _checksum(manifest, arrays)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(source: Path) -> tuple[dict[str, Any], list[np.ndarray]]:
    """The manifest and the arrays. If the manifest has a `"checksum"`, both have matched it.

    No size that the file states is allocated: memory follows the bytes that it holds.
    """
    with zipfile.ZipFile(source) as archive:
        manifest = json.loads(_member(archive, _MANIFEST))
        _check_format(source, manifest["format"])
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        require(manifest["arrays"] == len(names), "its arrays are not as many as it says")
        arrays = [_array(archive, f"{number}.npy") for number in range(len(names))]
    if "checksum" in manifest or manifest["format"] >= _FIRST_WITH_CHECKSUM:
        is_whole = manifest.get("checksum") == _checksum(manifest, arrays)
        require(is_whole, "its contents do not match their checksum")
    return manifest, arrays


def require(condition: Any, otherwise: str) -> None:
    """Stop reading a file, with the reason `otherwise`, unless `condition` holds."""
    if not condition:
        raise ValueError(otherwise)


def _check_format(source: Path, number: Any) -> None:
    require(type(number) is int and number >= 1, "its format is not a version's number")
    if number > FORMAT:
        raise CacheError(
            f"{source} has format {number}, and this jswyft reads up to {FORMAT}. Upgrade jswyft."
        )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Deflate expands about a thousand times at most. The other methods have no such bound.
    is_bounded = archive.getinfo(name).compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    require(is_bounded, f"{name} has an unknown compression")
    return archive.read(name)


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    data = _member(archive, name)
    stream = io.BytesIO(data)
    shape, is_fortran, dtype = _HEADERS[np.lib.format.read_magic(stream)](stream)
    require(dtype.kind in "biufc", f"{name} does not hold numbers")
    is_filled = math.prod(shape) * dtype.itemsize == len(data) - stream.tell()
    require(is_filled, f"{name} does not have the size of its shape")
    values = np.frombuffer(data, dtype, offset=stream.tell())
    return values.reshape(shape, order="F" if is_fortran else "C").copy()


def _checksum(manifest: dict[str, Any], arrays: Sequence[np.ndarray]) -> str:
    fields = {name: value for name, value in manifest.items() if name != "checksum"}
    digest = hashlib.sha256(json.dumps(fields, sort_keys=True).encode())
    for array in arrays:
        digest.update(json.dumps([array.dtype.str, array.shape]).encode())
        digest.update(array.tobytes())
    return digest.hexdigest()
