"""Saving a posterior to one file, and loading it. docs/results.md gives the format."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jswyft import devices
from jswyft.errors import CacheError, InputError
from jswyft.outputs import Structure
from jswyft.posterior import archive, consistency, rounding, stored_noise
from jswyft.posterior.derived import Derived
from jswyft.posterior.numerical import Audit
from jswyft.posterior.outliers import measure
from jswyft.posterior.posterior import Posterior
from jswyft.posterior.tags import ESTIMATORS, FEATURIZERS, NETWORK, RECORDS, tag_of
from jswyft.posterior.verdict import no_evidence
from jswyft.priors import Region
from jswyft.ratio import Classifier, Estimator, MixtureDensity, mlp

_DAMAGED = 0.1  # a change in the heads' inputs, which are of order one, that no hardware explains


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
    with posterior.precision():
        description = _describe(stored_noise.without_std(jax.device_get(posterior)), arrays)
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with open(draft, "xb") as file:
            archive.write(file, description, arrays)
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
    noise: Any = None,
) -> Posterior:
    """Read a saved posterior. A `featurizer` or `estimator` of your own must be passed again.

    A `js.Noise` with a `log_prob` or a distribution of your own is needed only for other data than
    the posterior's own, as in `given`.

    A posterior that was made with `jax_enable_x64` also opens without it, and still computes in
    float64 if float32 would change its numbers. Such a call is refused if float32 cannot hold its
    arguments or results, or under `jit`, `vmap` or `grad`.

    Example:
        >>> posterior = js.load("ring.posterior")  # doctest: +SKIP
    """
    source = _as_path(path)
    with _reading(source):
        manifest, arrays = archive.read(source)
        if "checksum" not in manifest:
            consistency.check_manifest(manifest, arrays)
        own = _own_parts(manifest)
    _check_passed(source, own, featurizer, estimator)
    with _reading(source):
        posterior = _rebuild(manifest, arrays, featurizer, estimator)
        probe = _decode(manifest["probe"], arrays)
        made_in_float64 = probe.dtype == np.float64
        if "checksum" not in manifest:
            consistency.check_parts(posterior)
        if "estimator" in own:
            quantiles = _decode(manifest["estimator"]["probe"], arrays)

    with jax.enable_x64(made_in_float64), devices.defaults():
        if noise is not None and stored_noise.lacks_code(posterior):
            posterior = stored_noise.with_code(posterior, noise)
            _check_same(lambda: _probe(posterior), probe, "noise", "js.Noise")
        if featurizer is not None:
            name = own.get("featurizer", "built-in one")
            _check_same(lambda: _probe(posterior), probe, "featurizer", name)
        if "estimator" in own:
            _check_same(lambda: _quantiles(posterior), quantiles, "estimator", own["estimator"])
        if "checksum" not in manifest:
            with _reading(source):
                consistency.trace_heads(posterior)
                is_same = _is_close(_probe(posterior), probe, _DAMAGED)
                archive.require(is_same, "its networks do not give what they gave")
    if not made_in_float64:
        return posterior
    return posterior.replace(float64=None if rounding.is_double() else _spoiled(posterior))


@contextlib.contextmanager
def _reading(source: Path) -> Iterator[None]:
    """A block that reads only the file, so that whatever goes wrong in it is the file's fault."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (CacheError, MemoryError):
        raise
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise CacheError(
            f"Cannot read {source}: {error.strerror}. Pass a file from js.save."
        ) from error
    except Exception as error:
        cause = f"it lacks or does not know {error}" if type(error) is KeyError else str(error)
        raise CacheError(
            f"{source} is damaged, or is no saved posterior ({cause[:200]}). Restore it from a "
            "copy, or run the analysis again on its cache, which simulates nothing."
        ) from error


def _own_parts(manifest: dict[str, Any]) -> dict[str, str]:
    """The names of the user's own "featurizer" and "estimator", where the file had one."""
    names = [module["name"] for module in manifest["featurizers"] if module["fields"] is None]
    own = {"featurizer": names[0]} if names else {}
    if isinstance(manifest["estimator"], dict):
        own["estimator"] = manifest["estimator"]["name"]
    return own


def _check_passed(source: Path, own: dict[str, str], featurizer: Any, estimator: Any) -> None:
    passed = {"featurizer": isinstance(featurizer, nn.Module), "estimator": estimator is not None}
    for kind, name in own.items():
        if not passed[kind]:
            raise InputError(
                f"{source} was trained with the {kind} {name}, and code is never stored. Pass it "
                f"again: js.load(path, {kind}={name}(...))."
            )
    if featurizer is not None and not passed["featurizer"]:
        raise InputError(f"featurizer must be a flax module, not a {type(featurizer).__name__}.")


def _spoiled(posterior: Posterior) -> tuple[str, ...]:
    """The components whose marginals float32 gets wrong, for these data or for ones like them."""

    def quantiles(posterior: Posterior) -> list[np.ndarray]:
        return [np.asarray(posterior[name].quantile(rounding.LEVELS)) for name in posterior.names]

    with jax.enable_x64():
        exact = quantiles(posterior)
        nearby = quantiles(posterior.replace(observation=rounding.jittered(posterior.observation)))
    with np.errstate(all="ignore"):
        rounded = quantiles(posterior)
    columns, spoiled = posterior.columns, []
    for name, own, *others in zip(posterior.names, exact, nearby, rounded, strict=True):
        if not rounding.agree(own, np.stack(others), columns.discrete[columns.index(name)[0]]):
            spoiled.append(name)
    return tuple(spoiled)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The first argument must be a file's path, not a {type(path).__name__}.")
    return Path(os.path.realpath(os.path.expanduser(path)))


def _describe(posterior: Posterior, arrays: list[np.ndarray]) -> dict[str, Any]:
    networks = [NETWORK.parts(network) for network in posterior.networks]
    return {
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
        "audit": _describe_audit(posterior.audit, arrays),
    }


def _rebuild(
    manifest: dict[str, Any],
    arrays: list[np.ndarray],
    featurizer: nn.Module | None,
    estimator: Estimator | None,
) -> Posterior:
    parts = _decode(manifest["networks"], arrays)
    if parts[0].get("summary") is not None:  # which has won against any featurizer of the user's
        featurizer = None
    modules = [_module(stored, featurizer) for stored in manifest["featurizers"]]
    if not isinstance(manifest["estimator"], dict):
        estimator = _built_in(manifest["estimator"], _decode(manifest["params"], arrays))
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
        for module, fields in zip(modules, parts, strict=True)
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
        method=str(manifest.get("method", "")),
        float64=(),
        audit=_rebuild_audit(manifest.get("audit"), arrays),
    )


def _describe_audit(audit: Audit | None, arrays: list[np.ndarray]) -> dict[str, Any] | None:
    if audit is None:
        return None
    gaps = _encode([audit.own, audit.derived, audit.joints], arrays)
    return {"gaps": gaps, "outcomes": dict(audit.outcomes)}


def _rebuild_audit(stored: dict[str, Any] | None, arrays: list[np.ndarray]) -> Audit | None:
    if stored is None:
        return None
    return Audit(*_decode(stored["gaps"], arrays)).noting(stored["outcomes"])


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


def _module(stored: dict[str, Any], given: nn.Module | None) -> nn.Module:
    return FEATURIZERS[stored["name"]].build(stored["fields"]) if given is None else given


def _describe_estimator(posterior: Posterior, arrays: list[np.ndarray]) -> Any:
    kind = type(posterior.networks[0].estimator)
    if kind in ESTIMATORS:
        return ESTIMATORS[kind]
    return {"name": kind.__name__, "probe": _encode(_quantiles(posterior), arrays)}


def _built_in(tag: str, params: tuple[Any, ...]) -> Estimator:
    """The built-in estimator of the size of the stored weights."""
    width, depth, outputs = mlp.sizes(params[0]["heads"])
    if tag == ESTIMATORS[Classifier]:
        return Classifier(width, depth)
    archive.require(tag == ESTIMATORS[MixtureDensity], f"the estimator {tag!r} is unknown")
    return MixtureDensity(width, depth, outputs // 3)


def _quantiles(posterior: Posterior) -> np.ndarray:
    """Some coordinates that follow the 1-dim marginals, by which an estimator is recognised."""
    return posterior.tabulate().coords[:, ::64]


def _probe(posterior: Posterior) -> np.ndarray:
    """The heads' inputs for the observation, by which a featurizer is recognised.

    They are float64 if JAX has that, by which a posterior that was made with it is recognised.
    """
    batch = jax.tree.map(lambda leaf: leaf[None], posterior.observation)
    return jax.device_get(measure(posterior.network(0), batch)[0])


def _check_same(found: Callable[[], np.ndarray], saved: np.ndarray, kind: str, name: str) -> None:
    message = f"This {kind} is not the {name} that was saved. Pass it with the same arguments."
    try:
        same = _is_close(found(), saved, 1e-2)
    except Exception as error:
        raise InputError(message) from error
    if not same:
        raise InputError(message)


def _is_close(found: np.ndarray, saved: np.ndarray, tolerance: float) -> bool:
    return found.shape == saved.shape and np.allclose(found, saved, tolerance, tolerance, True)
