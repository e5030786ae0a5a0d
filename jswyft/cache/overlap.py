"""Whether a table has rows of an earlier sample, perhaps written with other digits."""

import numpy as np

from jswyft.cache.misfit import row_hashes
from jswyft.cache.rounding import FINEST, Rounding
from jswyft.priors import Region

_ALARM = 1e-7  # the chance of a false alarm


def shared_rows(region: Region, theta: np.ndarray, held: np.ndarray) -> int:
    """How many rows of `theta`, a sample of the prior, are among `held`; 0 if chance explains them.

    Rows are compared to the digits that both have, and in float32. An independent row agrees with
    one of `held` as often as the prior has mass in their cells, so the count is binomial.
    """
    from scipy.special import bdtrc

    if not len(held):
        return 0
    rounding, discrete = Rounding.of(theta).coarser(Rounding.of(held)), region.columns.discrete
    new, old = (np.where(discrete, x, rounding(x)) for x in (theta, held))
    largest = np.abs(theta).max(axis=0)
    exact = discrete | (largest > 1e30) | ((largest < 1e-30) & (largest > 0))
    with np.errstate(over="ignore"):
        ours, theirs = (row_hashes(np.where(exact, x, np.float32(x)) + 0.0) for x in (new, old))
    count = int(np.isin(ours, theirs).sum())
    if not count:
        return 0
    cells = old[np.unique(theirs, return_index=True)[1]]
    step = np.where(discrete, 1, np.maximum(rounding.step(cells), 2.0**-23 * np.abs(cells)))
    masses = region.prior.cdf(cells + step / 2) - region.prior.cdf(cells - step / 2)
    chance = min(1.0, np.maximum(masses, FINEST).prod(axis=1).sum())
    # Two tries for each row, since a table follows its prior only as far as can be tested.
    return count if bdtrc(count - 1, len(theta), chance * (2 - chance)) < _ALARM else 0
