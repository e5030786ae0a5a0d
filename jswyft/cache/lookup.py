"""Reading rows of a cache by their ids, with no request and no run."""

import numpy as np

from jswyft.cache.cache import Cache, title
from jswyft.cache.rows import Rows, as_rows, gather
from jswyft.errors import CacheError


def rows_with(cache: Cache, ids: np.ndarray) -> Rows:
    """The rows with these `ids`, in that order."""
    now = cache._now()
    held = np.concatenate([np.zeros(0, np.uint64), *(points.id for points in now.points)])
    candidates = np.flatnonzero(np.isin(held, ids))
    if now.columns is None or len(candidates) < len(ids):
        raise CacheError(
            f"{title(cache)} lacks rows that this analysis used, so it is another one, or was "
            "repaired. Run js.infer again on it."
        )
    by_id = candidates[np.argsort(held[candidates])]
    numbers = by_id[np.searchsorted(held[by_id], ids)]
    output = gather(now, numbers, now.structure, on_disk=cache.path is not None)
    return as_rows(now, numbers, now.columns, output, new=np.zeros(len(ids), bool))
