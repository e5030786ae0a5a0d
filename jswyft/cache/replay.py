"""Telling whether the model is still the one that filled a cache.

With two versions, nothing is run. With none, one good row is run again, and a batched model is
refused. A cache without a version takes the simulator's, with a warning if a replay differs. A
value agrees within 10⁻⁶ (float64), 10⁻⁴ (float32) or four roundings (narrower floats), relative to
its own size or its median over up to 32 rows, whichever is larger. Integers must be equal.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.cache.cache import (
    Cache,
    allowed_rows,
    check_structure,
    model_arguments,
    title,
    version_of,
)
from jswyft.cache.rows import lazy_leaves
from jswyft.cache.snapshot import MISSING, OK, Snapshot
from jswyft.errors import CacheError, warn
from jswyft.outputs import Structure
from jswyft.outputs.catalog import equally_long
from jswyft.priors import Columns
from jswyft.simulators import BaseSimulator, ExternalSimulator, Results

_SCALE_ROWS, _SCALE_BYTES = 32, 1 << 26  # the most that is read to find a value's typical size


def check_model(cache: Cache, simulator: BaseSimulator, columns: Columns) -> None:
    """Refuse a cache that another model filled. Runs the model at most once, and writes nothing.

    If cache and simulator both have a version, those are compared. Otherwise one good simulated
    row is run again from its key. If that differs, a simulator with a version gets a warning,
    since giving one vouches for the rows, and a simulator without one is refused. Of an
    external simulator only the version can be checked.
    """
    cache.check(columns, simulator)
    now, version = cache._now(), version_of(simulator)
    if version is not None and now.version is not None:
        return
    if isinstance(simulator, ExternalSimulator):
        return
    if not len(rows := allowed_rows(now, simulator, now.simulated())):
        return
    if simulator.replayable:
        doubt = _replay(cache, now, simulator, columns, rows)
    else:
        doubt = "" if version is not None else "a batched model cannot be replayed to check them"
    if doubt and version is not None:
        warn(
            f"{title(cache)} holds runs of no version, and {doubt}. They now count as version "
            f"{version!r}. If the model has changed, use a new cache."
        )
    elif doubt:
        raise CacheError(
            f"{title(cache)} holds runs that may be of another model: {doubt}. If the model has "
            "changed, use a new cache. If it is the same, or cannot be replayed because it is "
            f"batched or not seeded by its key, pass version={now.version or '1'!r} to the "
            "simulator to vouch for those runs."
        )


def _replay(
    cache: Cache, now: Snapshot, simulator: BaseSimulator, columns: Columns, rows: np.ndarray
) -> str:
    """Run the first of `rows` again. Return what is amiss, or nothing."""
    assert now.structure is not None
    stored = lazy_leaves(now, rows, now.structure)
    count = np.clip(
        _SCALE_BYTES * len(rows) // max(1, sum(x.nbytes for x in stored)), 1, _SCALE_ROWS
    )
    samples = [leaf[:count] for leaf in stored]  # first, so that damage costs no run
    point = now.take(rows[:1])
    delivered: list[Results] = []
    simulator.run(point.keys, model_arguments(columns, point.theta), delivered.append, proven=True)
    results = next(results for results in delivered if len(results.index)).like(now.structure)
    if results.status[0] != OK:
        verb = "did not finish" if results.status[0] == MISSING else "failed"
        return f"a good row {verb} when it was run again ({results.reasons[0].strip()})"
    check_structure(cache, now.structure, Structure.of(results.output, batched=True))
    outputs = equally_long([now.structure.unflatten(samples), results.output])
    leaves = zip(now.structure.paths, *map(jax.tree.leaves, outputs), strict=True)
    return next(filter(None, (_difference(path, old, new[0]) for path, old, new in leaves)), "")


def _tolerance(dtype: np.dtype) -> float:
    """Relative; wide enough for the rounding of another processor or another release of JAX."""
    if dtype.kind in "biu":
        return 0.0
    eps = float(jnp.finfo(dtype).eps)
    return 1e-6 if eps < 1e-10 else max(1e-4, 4 * eps)


def _difference(path: str, sample: np.ndarray, new: np.ndarray) -> str:
    """Compare `new` with the first row of `sample`.

    Each value is measured by its own typical size over the rows. So data of 1e-21 are checked
    as strictly as any, and a value that happens to cancel to nearly zero raises no alarm.
    """
    old, tolerance = sample[0], max(_tolerance(sample.dtype), _tolerance(new.dtype))
    differs = np.asarray(old != new)
    if tolerance:
        wide = sample.astype(complex if "c" in (sample.dtype.kind, new.dtype.kind) else float)
        scale = np.maximum(np.abs(wide[0]), np.median(np.abs(wide), axis=0))
        differs = np.asarray(np.abs(wide[0] - new.astype(wide.dtype)) > tolerance * scale)
    if not differs.any():
        return ""
    place = tuple(np.argwhere(differs)[0].tolist())
    return (
        f"a row that was run again gave output{path}{list(place) or ''} = {new[place]} in place "
        f"of {old[place]} (the relative tolerance is {tolerance:.2g})"
    )
