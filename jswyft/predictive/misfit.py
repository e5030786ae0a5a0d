"""How an observation differs from predicted data: in single readings, or in its scatter.

The observation is standardised together with the n data sets. If it is one of their kind, it is
the most extreme by any measure once in n + 1 times, whatever their distribution. A margin on top
of that makes false alarms rarer still.
"""

from collections.abc import Iterator

import jax
import numpy as np

from jswyft.outputs import Labels, PyTree, Structure
from jswyft.outputs.listing import Listing, listings

FEWEST = 100  # data sets, for a false alarm in under 1% of each check
_WILD = 1.1  # times the largest residual of any data set
_NOISY = 1.25  # times the data sets' typical scatter
_FEWEST_READINGS = 8  # of an array whose scatter is judged
_CONSTANT = 0.1  # deviations: with less scatter, most readings have no noise to compare with
_ROUNDING = 1e-5  # of a reading, within which it counts as equal
_MOST_NAMED = 5
_CELLS = 12  # in which a catalogue's rows are counted, for each column


def misfits(data: PyTree, observation: PyTree, structure: Structure) -> list[str]:
    """A message for each way in which `observation` is unlike the stacked `data`."""
    pairs = list(zip(jax.tree.leaves(data), jax.tree.leaves(observation), strict=True))
    if len(pairs[0][0]) < FEWEST:
        return []
    messages, sizes = [], []
    arrays = [i for i, is_ragged in enumerate(structure.ragged) if not is_ragged]
    paths, masks = structure.paths, structure.masks
    for path, mask, (predicted, x) in ((paths[i], masks[i], pairs[i]) for i in arrays):
        size = np.where(mask.ravel(), 0, _residuals(predicted, x))
        if factor := _excess_scatter(size[:, ~mask.ravel()]):
            size[0] /= factor  # or the tail of that noise would pass for wild readings
            messages.append(
                f"The noise of the observation{path} is about {factor:.1f} times as large as the "
                "model's, so the posterior is too narrow. Raise the noise or make its level a "
                "parameter. If js.plot.predictive shows a pattern, the model lacks a feature."
            )
        sizes.append(size)
    listed = [pair for each in listings(data, observation, structure) for pair in _of_rows(each)]
    limit = _WILD * max(size[1:].max(initial=0) for size in sizes + [size for size, _ in listed])
    shapes, labels = structure.shapes, structure.leaf_labels
    wild = [
        (size[0, i], f"observation{paths[leaf]}{_place(i, shapes[leaf], labels[leaf])}")
        for size, leaf in zip(sizes, arrays, strict=True)
        for i in np.flatnonzero(size[0] > limit).tolist()
    ]
    wild += [(size[0].max(), name) for size, name in listed if size[0].max() > limit]
    if wild:
        places = [place for _, place in sorted(wild, reverse=True)]
        more = f" and {len(places) - _MOST_NAMED:,} more" if places[_MOST_NAMED:] else ""
        messages.append(
            f"The model cannot explain {', '.join(places[:_MOST_NAMED])}{more}: no reading of "
            f"{len(pairs[0][0]):,} predicted data sets lies so far out, and the posterior may be "
            "pulled aside. Check those data, mask them, or give the noise heavier tails."
        )
    return messages


def _of_rows(listing: Listing) -> Iterator[tuple[np.ndarray, str]]:
    """The `_residuals` of a catalogue's length, and of each column's counts in cells."""
    lengths = listing.lengths
    yield _residuals(lengths[:-1], lengths[-1]), f"the length of observation{listing.path}"
    for column in listing.columns if lengths.any() else ():
        edges = np.quantile(column.values, np.linspace(0, 1, _CELLS + 1))
        roots = np.sqrt(column.counts(edges, len(lengths) - 1) + 3 / 8)
        yield _residuals(roots[:-1], roots[-1]), f"the distribution of observation{column.name}"


def _residuals(predicted: np.ndarray, x: np.ndarray) -> np.ndarray:
    """(1 + n, readings) distances from the mean in deviations, the observation's first."""
    pool = np.concatenate([np.asarray(x)[None], predicted]).reshape(len(predicted) + 1, np.size(x))
    pool = pool.astype(np.result_type(pool, float))
    mean = pool.mean(axis=0)
    return np.abs(pool - mean) / np.maximum(pool.std(axis=0), _ROUNDING * np.abs(mean) + 1e-300)


def _excess_scatter(size: np.ndarray) -> float | None:
    """The observation's scatter over the data sets', if it is beyond theirs. Outliers are cut."""
    if size.shape[1] < _FEWEST_READINGS:
        return None
    scatter = np.sort(size, axis=1)[:, : int(0.9 * size.shape[1])].mean(axis=1)
    typical = np.median(scatter[1:])
    if typical < _CONSTANT or scatter[0] <= max(scatter[1:].max(), _NOISY * typical):
        return None
    return float(scatter[0] / typical)


def _place(flat: int, shape: tuple[int, ...], labels: Labels) -> str:
    """An index as Python would write it, with the names of labelled places."""
    pairs = zip(np.unravel_index(flat, shape), labels.last(len(shape)), strict=True)
    parts = [repr(axis.ticks[i]) if axis.ticks and axis.has_words else str(i) for i, axis in pairs]
    return f"[{', '.join(parts)}]" if parts else ""
