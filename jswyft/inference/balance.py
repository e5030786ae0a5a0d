"""Weights that even out the chance clumps of the rows, since the prior they came from is known.

Where the noise is redrawn, those clumps are the main error left: a head takes them for the prior.
"""

import numpy as np

from jswyft.priors import Region

_MOST_COLUMNS = 6  # in more, neighbours are too far apart to even out anything
_MOST_ROWS = 2**15  # with more, the clumps are negligible
_PROBES = 2**17
_NEIGHBOURS = 2


def applies(region: Region, rows: int) -> bool:
    """Whether weights can help."""
    columns = region.columns
    return len(columns) <= _MOST_COLUMNS and rows <= _MOST_ROWS and not any(columns.discrete)


def weights(rng: np.random.Generator, region: Region, s: np.ndarray) -> np.ndarray:
    """For rows at the coordinates `s` (n, d): the region's mass nearest to each, with mean 1.

    Fresh draws of the region share themselves among their nearest rows, which needs no
    correction at an edge of any shape.
    """
    from scipy.spatial import KDTree

    probes = region.chart().encode(region.draw_matrix(rng, min(32 * len(s), _PROBES)))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(probes.T)))
    whitening = vectors / np.sqrt(np.maximum(values, 1e-12))
    nearest = KDTree(s @ whitening).query(probes @ whitening, _NEIGHBOURS)[1]
    counts = np.bincount(nearest.ravel(), minlength=len(s)) + 0.5
    return counts / counts.mean()
