"""Saving a posterior to one file, and loading it. docs/results.md gives the format."""

import io
import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jswyft.errors import CacheError, InputError
from jswyft.outputs import Structure
from jswyft.posterior.derived import Derived
from jswyft.posterior.outliers import measure
from jswyft.posterior.posterior import Posterior
from jswyft.posterior.tags import ESTIMATORS, FEATURIZERS, NETWORK, RECORDS, tag_of
from jswyft.posterior.verdict import no_evidence
from jswyft.priors import Region
from jswyft.ratio import Classifier, Estimator, MixtureDensity, mlp

FORMAT = 3
_MANIFEST = "posterior.json"


def save(path: str | os.PathLike[str], posterior: Posterior) -> None:
    """Write `posterior` to the file `path`. If that is interrupted, an older file stays whole.

    Example:
        >>> js.save("ring.posterior", posterior)  # doctest: +SKIP
    """
    if not isinstance(posterior, Posterior):
        raise InputError(
            f"save(path, posterior) needs a posterior, not a {type(posterior).__name__}."
        )
    target = _as_path(path)
    arrays: list[np.ndarray] = []
    manifest = _describe(jax.device_get(posterior), arrays)
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            _write(file, manifest, arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise CacheError(
            f"Could not save to {target}: {error.strerror}. Choose a writable file with free space."
        ) from error
    finally:
        if os.path.exists(draft):
            draft.unlink()


def load(
    path: str | os.PathLike[str],
    featurizer: nn.Module | None = None,
    estimator: Estimator | None = None,
) -> Posterior:
    """Read a saved posterior. A `featurizer` or `estimator` of your own must be passed again.

    Example:
        >>> posterior = js.load("ring.posterior")  # doctest: +SKIP
    """
    source = _as_path(path)
    try:
        with zipfile.ZipFile(source) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            _check_format(source, manifest)
            names = (f"{i}.npy" for i in range(manifest["arrays"]))
            arrays = [np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in names]
    except CacheError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise CacheError(
            f"Cannot read {source}: {error.strerror}. Pass a file from js.save."
        ) from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        KeyError,
        ValueError,
        EOFError,
        OSError,
        RuntimeError,
    ) as error:
        raise CacheError(
            f"{source} is damaged, or is no saved posterior ({error}). Restore it from a copy, or "
            "run the analysis again on its cache, which simulates nothing."
        ) from error
    stored = manifest["featurizers"]
    modules = [_module(source, each, featurizer) for each in stored]
    posterior = _rebuild(manifest, arrays, modules, _estimator(source, manifest, arrays, estimator))
    if featurizer is not None:
        probe = _decode(manifest["probe"], arrays)
        _check_same(lambda: _probe(posterior), probe, "featurizer", stored[0]["name"])
    if isinstance(own := manifest["estimator"], dict):
        probe = _decode(own["probe"], arrays)
        _check_same(lambda: _quantiles(posterior), probe, "estimator", own["name"])
    return posterior


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The first argument must be a file's path, not a {type(path).__name__}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _write(file: Any, manifest: dict[str, Any], arrays: list[np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        text = json.dumps(manifest | {"arrays": len(arrays)})
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text, zipfile.ZIP_DEFLATED)
        for i, array in enumerate(arrays):
            with archive.open(f"{i}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _check_format(source: Path, manifest: dict[str, Any]) -> None:
    if manifest["format"] > FORMAT:
        raise CacheError(
            f"{source} has format {manifest['format']}, and this jswyft reads up to {FORMAT}. "
            "Upgrade jswyft."
        )


def _describe(posterior: Posterior, arrays: list[np.ndarray]) -> dict[str, Any]:
    networks = [NETWORK.parts(network) for network in posterior.networks]
    return {
        "format": FORMAT,
        "region": posterior.region.to_data(),
        "structure": posterior.structure.to_data(),
        "fitted": posterior.fitted,
        "chains": posterior.orders,
        "stated_edges": posterior.stated_edges,
        "derived": posterior.derived and posterior.derived.reference.to_data(),
        "estimator": _describe_estimator(posterior, arrays),
        "featurizers": [_describe_module(n.featurizer) for n in posterior.networks],
        "observation": _encode(jax.tree.leaves(posterior.observation), arrays),
        "params": _encode(posterior.params, arrays),
        "networks": _encode(networks, arrays),
        "typical": _encode(posterior.outlier_test, arrays),
        "evidence": _encode(posterior.evidence, arrays),
        "probe": _encode(_probe(posterior), arrays),
        "method": posterior.method,
    }


def _rebuild(
    manifest: dict[str, Any],
    arrays: list[np.ndarray],
    modules: list[nn.Module],
    estimator: Estimator,
) -> Posterior:
    region, fitted = Region.from_data(manifest["region"]), tuple(manifest["fitted"])
    structure = Structure.from_data(manifest["structure"])
    networks = (
        NETWORK.build(
            fields,
            params=None,
            featurizer=module,
            estimator=estimator,
            integers=bool(fields["support"].step.any()),
        )
        for module, fields in zip(modules, _decode(manifest["networks"], arrays), strict=True)
    )
    return Posterior(
        _decode(manifest["params"], arrays),
        structure.unflatten(_decode(manifest["observation"], arrays)),
        region,
        region.transform().take(np.array(fitted)),
        tuple(networks),
        _decode(manifest["typical"], arrays),
        fitted,
        tuple(map(tuple, manifest["chains"])),
        structure,
        tuple(map(tuple, manifest.get("stated_edges", ()))),
        Derived.of(Region.from_data(manifest["derived"])) if manifest.get("derived") else None,
        no_evidence(len(fitted)) | (_decode(manifest.get("evidence"), arrays) or {}),
        method=manifest.get("method", ""),
    )


def _encode(tree: Any, arrays: list[np.ndarray]) -> Any:
    """`tree` as JSON values, with each array moved to `arrays` and replaced by its number."""
    if tree is None:
        return None
    if isinstance(tree, str | int):
        return {"value": tree}
    if tag := tag_of(tree, RECORDS):
        return {tag: _encode(RECORDS[tag].parts(tree), arrays)["dict"]}
    if hasattr(tree, "items"):
        return {"dict": {name: _encode(item, arrays) for name, item in tree.items()}}
    if isinstance(tree, list | tuple):
        return {"list" if isinstance(tree, list) else "tuple": [_encode(x, arrays) for x in tree]}
    array = np.asarray(tree)
    arrays.append(array.astype(np.float32) if array.dtype.kind == "V" else array)  # bfloat16
    return len(arrays) - 1


def _decode(node: Any, arrays: list[np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return None if node is None else arrays[node]
    ((kind, items),) = node.items()
    if kind == "value":
        return items
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_decode(item, arrays) for item in items)
    parts = {name: _decode(item, arrays) for name, item in items.items()}
    return parts if kind == "dict" else RECORDS[kind].build(parts)


def _describe_module(module: nn.Module) -> dict[str, Any]:
    if not (tag := tag_of(module, FEATURIZERS)):
        return {"name": type(module).__name__, "fields": None}
    return {"name": tag, "fields": {k: int(v) for k, v in FEATURIZERS[tag].parts(module).items()}}


def _module(source: Path, stored: dict[str, Any], given: nn.Module | None) -> nn.Module:
    if isinstance(given, nn.Module):
        return given
    if given is not None or stored["fields"] is None:
        raise InputError(
            f"{source} was trained with the featurizer {stored['name']}, and code is never stored. "
            f"Pass that module: js.load(path, featurizer={stored['name']}(...))."
        )
    return FEATURIZERS[stored["name"]].build(stored["fields"])


def _describe_estimator(posterior: Posterior, arrays: list[np.ndarray]) -> Any:
    kind = type(posterior.networks[0].estimator)
    if kind in ESTIMATORS:
        return ESTIMATORS[kind]
    return {"name": kind.__name__, "probe": _encode(_quantiles(posterior), arrays)}


def _estimator(
    source: Path, manifest: dict[str, Any], arrays: list[np.ndarray], given: Estimator | None
) -> Estimator:
    """The user's own, or a built-in one of the size of the stored weights."""
    if isinstance(stored := manifest["estimator"], str):
        width, depth, outputs = mlp.sizes(_decode(manifest["params"], arrays)[0]["heads"])
        if stored == ESTIMATORS[Classifier]:
            return Classifier(width, depth)
        return MixtureDensity(width, depth, outputs // 3)
    if given is None:
        raise InputError(
            f"{source} was trained with the estimator {stored['name']}, and code is never stored. "
            f"Pass it again: js.load(path, estimator={stored['name']}(...))."
        )
    return given


def _quantiles(posterior: Posterior) -> np.ndarray:
    """Some coordinates that follow the 1-dim marginals, by which an estimator is recognised."""
    return posterior.tabulate().coords[:, ::64]


def _probe(posterior: Posterior) -> np.ndarray:
    """The heads' inputs for the observation, by which a featurizer is recognised."""
    batch = jax.tree.map(lambda leaf: leaf[None], posterior.observation)
    return jax.device_get(measure(posterior.network(0), batch)[0])


def _check_same(found: Callable[[], np.ndarray], saved: np.ndarray, kind: str, name: str) -> None:
    message = f"This {kind} is not the {name} that was saved. Pass it with the same arguments."
    try:
        same = np.allclose(found(), saved, rtol=1e-2, atol=1e-2)
    except Exception as error:
        raise InputError(message) from error
    if not same:
        raise InputError(message)
