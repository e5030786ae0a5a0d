"""An ellipsoid around strongly correlated parameters, on which a box wastes nearly all its rows."""

import math

import jax
import numpy as np
from scipy.special import chdtri, gammaln, ndtri

from jswyft.errors import InputError
from jswyft.posterior import Posterior
from jswyft.priors import Columns, Ellipsoid, Region
from jswyft.priors.arrays import on_host

_MOST_COLUMNS = 24
_ROWS_PER_COLUMN = 10  # held-out rows needed before a correlation is believed
_EXPLAINED = 0.5  # the share of a parameter's variance that the others must explain
_DRAWS = 2**15
_MARGIN = 1.1  # on the radius
_GAIN = 3.0  # how much smaller than the intervals alone an ellipsoid must make the region
_LEAST_ACCEPTANCE = 1e-3


def unfit(columns: Columns) -> np.ndarray:
    """Whether each column has no base coordinate of its own: an integer, or part of a simplex."""
    shares = [column for own in columns.simplexes for column in own]
    return np.array(columns.discrete) | np.isin(range(len(columns)), shares)


def correlated(ranks: np.ndarray, sample_size: int, discrete: np.ndarray) -> tuple[int, ...]:
    """The places of the parameters whose errors go together enough to try an ellipsoid.

    Args:
        ranks: (n, columns) of the truth in each 1-dim marginal, for held-out rows.
        independent: how many rows are behind them.
        discrete: (columns,) which to leave out.
    """
    slots = np.flatnonzero(~discrete)
    if len(slots) < 2:
        return ()
    correlation = np.corrcoef(ndtri(np.clip(ranks[:, slots], 1e-4, 1 - 1e-4)).T)
    strongest = np.abs(correlation - np.eye(len(slots))).max(axis=1)
    most = min(_MOST_COLUMNS, sample_size // _ROWS_PER_COLUMN)
    chosen = np.sort(np.argsort(-strongest, kind="stable")[:most])
    chosen = chosen[strongest[chosen] > 4 / math.sqrt(sample_size)]
    block = correlation[np.ix_(chosen, chosen)] + 1e-6 * np.eye(len(chosen))
    keep = 1 - 1 / np.diag(np.linalg.inv(block)) > _EXPLAINED
    if keep.sum() < 2 or _log_share(block[np.ix_(keep, keep)]) > -math.log(_GAIN / 1.5):
        return ()
    return tuple(slots[chosen[keep]].tolist())


def _log_share(correlation: np.ndarray, epsilon: float = 1e-4) -> float:
    """The log of the volume of a normal's ellipsoid over that of its intervals."""
    k = len(correlation)
    ball = k / 2 * math.log(math.pi * chdtri(k, epsilon)) - gammaln(k / 2 + 1)
    return ball + np.linalg.slogdet(correlation)[1] / 2 - k / 2 * math.log(4 * chdtri(1, epsilon))


def enclose(key: jax.Array, joint: Posterior, box: Region, epsilon: float) -> Region:
    """`box` within an ellipsoid around the order of `joint`, if that is much smaller and usable.

    The ellipsoid is sized by the mass that it encloses, never by the ratio: the level set at ε
    loses 1.8% of a normal in 8 dimensions.
    """
    (slots,) = joint.orders
    columns = tuple(joint.fitted[slot] for slot in slots)
    draws = joint[tuple(box.columns.names[c] for c in columns)].sample(key, _DRAWS)
    factors = box.prior.latent.factors.take(np.array(columns))
    with np.errstate(all="ignore"):
        y = on_host(factors).to_base(jax.device_get(draws).astype(float))
    center, std = y.mean(axis=0), y.std(axis=0)
    factor = std[:, None] * np.linalg.cholesky(np.corrcoef(y.T) + 1e-12 * np.eye(len(slots)))
    distance = np.linalg.norm(
        np.linalg.solve(factor / std[:, None], ((y - center) / std).T), axis=0
    )
    # The draws reach to a few in ten thousand; a normal's tail takes it from there.
    level = max(epsilon, 16 / _DRAWS)
    stretch = math.sqrt(chdtri(len(slots), epsilon) / chdtri(len(slots), level))
    radius = _MARGIN * stretch * np.quantile(distance, 1 - level)
    try:
        region = box.within(Ellipsoid(columns, center, radius * factor))
    except InputError:  # too thin to sample
        return box
    smaller = region.log_mass < box.log_mass - math.log(_GAIN)
    return region if smaller and region.acceptance > _LEAST_ACCEPTANCE else box
