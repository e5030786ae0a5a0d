"""From weighted draws to a distribution: a spline for each marginal, a copula, and the hard edges.

No key enters, so the same draws always give the same prior, and find their rows in a cache.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from jswyft.errors import InputError
from jswyft.normals import Normals, covariance_factor
from jswyft.priors import copula, gaussian
from jswyft.priors.component import Component, Kind
from jswyft.priors.distributions import edges
from jswyft.priors.distributions.law import Law
from jswyft.priors.factors import Factors
from jswyft.priors.support import Edge, Limits
from jswyft.priors.tables import Spline, Warp

MOST_COLUMNS = 64
_FEWEST_DRAWS = 50  # effective ones, and five more for each column
_MOST_DRAWS = 2**15  # that the copula is fitted to
_SIZES = (2, 4, 8, 16)  # the numbers of components that are tried
_SWEEPS, _SETTLED = 80, 1e-4  # of expectation and maximisation, and the gain in nats that ends it
_TAIL = 8  # draws beyond the outermost knot
_KNOT_STEP = 0.5  # in normal scores, before any is added
_MISFIT = 1.3  # Kolmogorov's statistic, above which a cell gets another knot
_LARGEST_ATOM = 0.05  # of the weight, at one value
_PROBES = 2**17


def fit(draws: np.ndarray, weight: np.ndarray) -> Law:
    """The distribution of draws (n, k) with weights (n,)."""
    draws, weight = _checked(draws, weight)
    effective, k = _effective(weight), draws.shape[1]
    even = draws[_evenly(weight, min(max(len(draws), 1000), _MOST_DRAWS))]
    _check_rank(even)
    ends = np.array([edges.ends(*pair, effective) for pair in zip(draws.T, even.T, strict=True)])
    marginals = _marginals(draws, weight, ends)
    if k == 1:
        return Law((1,), marginals)
    slanted = edges.slanted(draws, even, effective)
    wider, weight = edges.mirrored(draws, weight, slanted)
    inside = ((wider >= ends[:, 0]) & (wider <= ends[:, 1])).all(axis=1)
    wider, weight = wider[inside], weight[inside] / weight[inside].sum()
    latent, normals = _copula(wider, weight, _marginals(wider, weight, ends), effective)
    return Law((k,), marginals, latent, normals, slanted, _log_inside(latent, normals, slanted))


def _checked(draws: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct draws that have weight, with weights that sum to one."""
    n, k = draws.shape
    if weight.shape != (n,):
        raise InputError(f"FromSamples has {n:,} draws, but weights of shape {weight.shape}.")
    if not (np.isfinite(weight).all() and weight.min() >= 0 and weight.max() > 0):
        raise InputError(
            "The weights of FromSamples must be finite, not negative and not all zero. For "
            "logarithms, pass np.exp(log_weights - log_weights.max())."
        )
    if len(wrong := np.flatnonzero(~np.isfinite(draws).all(axis=1) & (weight > 0))):
        raise InputError(f"Draw {wrong[0]} of FromSamples is not finite. Leave such draws out.")
    if k > MOST_COLUMNS:
        raise InputError(f"FromSamples takes at most {MOST_COLUMNS} parameters, not {k:,}.")
    draws, source = np.unique(draws[weight > 0], axis=0, return_inverse=True)
    weight = np.bincount(source.ravel(), weight[weight > 0] / weight.max())
    weight = weight / weight.sum()
    for column, values in enumerate(draws.T):
        distinct, source = np.unique(values, return_inverse=True)
        repeated = np.bincount(source, weight) * (np.bincount(source) > 1)
        if repeated.max() > _LARGEST_ATOM:
            raise InputError(
                f"Column {column} of FromSamples is not continuous: {repeated.max():.0%} of its "
                f"draws are {distinct[repeated.argmax()]:g}. Give a fixed or a discrete parameter "
                "a prior of its own."
            )
    if _effective(weight) < _FEWEST_DRAWS + 5 * k:
        raise InputError(
            f"The draws of FromSamples are worth {_effective(weight):.0f} distinct ones of equal "
            f"weight, and {_FEWEST_DRAWS + 5 * k} are needed. Give more, and check the weights."
        )
    return draws, weight


def _check_rank(draws: np.ndarray) -> None:
    if draws.shape[1] > 1 and not np.linalg.eigvalsh(np.corrcoef(draws.T))[0] > 1e-10:
        raise InputError(
            "A column of FromSamples follows from the others, as when they sum to one. Leave it "
            "out, and compute it in the model."
        )


def _effective(weight: np.ndarray) -> float:
    return float(weight.sum() ** 2 / (weight**2).sum())


def _evenly(weight: np.ndarray, n: int) -> np.ndarray:
    """The indices of n draws of equal weight, by systematic resampling."""
    return np.searchsorted(np.cumsum(weight), (np.arange(n) + 0.5) / n * weight.sum())


def _marginals(draws: np.ndarray, weight: np.ndarray, ends: np.ndarray) -> tuple[Component, ...]:
    return tuple(_marginal(x, weight, *own) for x, own in zip(draws.T, ends, strict=True))


def _marginal(values: np.ndarray, weight: np.ndarray, low: float, high: float) -> Component:
    """A spline through the distribution function, with as many knots as the draws call for."""
    effective = _effective(weight)
    values, source = np.unique(values, return_inverse=True)
    weight = np.bincount(source, weight)
    below = np.cumsum(weight) - weight / 2
    lower, median, upper = np.interp([0.25, 0.5, 0.75], below, values)
    units = np.array([high - low, median - low, high - median, (upper - lower) / 2])
    warp = Warp(low, high, median, units[np.isfinite(units)][0])
    inner = (values > low) & (values < high) & (np.minimum(below, 1 - below) > 1e-12)
    t, below = warp.forward(values[inner])[0], below[inner]
    z, reach = ndtri(below), -ndtri(min(_TAIL / effective, 0.05))
    levels = np.linspace(-reach, reach, 1 + math.ceil(2 * reach / _KNOT_STEP))
    knots = np.unique(np.searchsorted(z, levels).clip(max=len(z) - 1))
    for _ in range(12):
        spline = _through(t[knots], z[knots])
        error = abs(ndtr(spline.forward(0, len(knots) - 1, t)[0]) - below)
        worst = np.array([a + error[a:b].argmax() for a, b in itertools.pairwise(knots)])
        count = effective * np.diff(below[knots])
        wrong = (effective * error[worst] > _MISFIT * np.sqrt(count)) & (count > 2 * _TAIL)
        if not wrong.any():
            break
        knots = np.union1d(knots, worst[wrong])
    return Component(Kind.SPLINE, float(low), float(high), median, warp.unit, spline)


def _through(t: np.ndarray, z: np.ndarray) -> Spline:
    """With slopes that are harmonic means, so that a gap between modes stays empty."""
    width, secant = np.diff(t), np.diff(z) / np.diff(t)
    a, b = width[:-1] + 2 * width[1:], 2 * width[:-1] + width[1:]
    inner = (a + b) / (a / secant[:-1] + b / secant[1:])
    return Spline(t, z, np.concatenate([secant[:1], inner, secant[-1:]]))


def _copula(
    draws: np.ndarray, weight: np.ndarray, marginals: Sequence[Component], effective: float
) -> tuple[tuple[Component, ...], Normals]:
    """Latent factors and a mixture, which together have these `marginals`.

    A mixture in normal scores suits skewed draws, and one in θ separate modes. The better wins.
    """
    if len(draws) > _MOST_DRAWS:
        index, count = np.unique(_evenly(weight, _MOST_DRAWS), return_counts=True)
        draws, weight = draws[index], count / _MOST_DRAWS
    effective, found = min(effective, _MOST_DRAWS), []
    centered = draws - weight @ draws
    for view in Factors.of(marginals).to_base(draws).clip(-5, 5), centered:
        normals = _mixture(view / np.sqrt(weight @ view**2), weight, effective)
        latent = tuple(_matched(each, normals, i) for i, each in enumerate(marginals))
        factors = Factors.of(latent)
        u = factors.to_base(draws)
        values = normals.log_prob(u) + factors.log_slope(draws).sum(axis=1)
        usual = (abs(u) < 6).all(axis=1)  # a draw on an end has an infinite score
        found.append((np.where(usual, values - _cost(normals, effective), np.nan), latent, normals))
    return found[int(np.nansum(weight * (found[1][0] - found[0][0])) > 0)][1:]


def _matched(marginal: Component, normals: Normals, column: int) -> Component:
    """The factor that gives a column of the mixture this `marginal`."""
    spline = marginal.table
    assert isinstance(spline, Spline)
    t = np.interp(np.arange(4 * len(spline.t) - 3) / 4, np.arange(len(spline.t)), spline.t)
    z, slope = spline.forward(0, len(spline.t) - 1, t)
    log_shares, mean = np.log(normals.weight)[:, None], normals.mean[:, column, None]
    std = np.linalg.norm(normals.factor[:, column], axis=1, keepdims=True)
    u = copula.quantile(log_shares, mean, std, z)
    log_density = logsumexp(log_shares + gaussian.log_density((u - mean) / std), 0, b=1 / std)
    slope = slope * np.exp(gaussian.log_density(z) - log_density)
    return dataclasses.replace(marginal, table=Spline(t, u, slope))


def _cost(normals: Normals, effective: float) -> float:
    """Per draw, by the criterion of Hannan and Quinn."""
    size, k = normals.mean.shape
    return size * (k + 1) * (k + 2) / 2 * math.log(math.log(effective)) / effective


def _mixture(x: np.ndarray, weight: np.ndarray, effective: float) -> Normals:
    """A mixture for weighted points (n, k). Its components are split while that pays."""
    root = covariance_factor(x[_evenly(weight, len(x))])
    white = np.linalg.solve(root, x.T)
    best, record = _refined(white, weight, np.ones((1, len(x))), effective)
    rng = np.random.default_rng(0)
    for size in _SIZES:
        if size * 10 * (len(root) + 1) > effective:
            break
        tried = [_refined(white, weight, s, effective) for s in _starts(rng, white, weight, best)]
        found, merit = max(tried, key=lambda pair: pair[1])
        if merit <= record:
            break
        best, record = found, merit
    return Normals(best.weight, best.mean @ root.T, root @ best.factor)


def _starts(
    rng: np.random.Generator, x: np.ndarray, weight: np.ndarray, normals: Normals
) -> list[np.ndarray]:
    """Shares (2 K, n) that halve each component: across its length, and at random."""
    owner, size = normals.component(x.T), len(normals.weight)
    offsets = x.T - normals.mean[owner]
    axes = np.linalg.svd(normals.factor)[0][..., 0]
    if size == 1:  # whitened points have no longest axis, so take the one of their skewness
        directions = [(weight * (x * x).sum(axis=0)) @ x.T, *rng.standard_normal((2, len(x)))]
        sides = [offsets @ direction > 0 for direction in directions]
    else:
        sides = [(offsets * axes[owner]).sum(axis=1) > 0]
    return [1.0 * (np.arange(2 * size)[:, None] == 2 * owner + side) for side in sides]


def _refined(
    x: np.ndarray, weight: np.ndarray, shares: np.ndarray, effective: float
) -> tuple[Normals, float]:
    """Expectation and maximisation for whitened points (k, n), and the merit that it reaches."""
    k, last = len(x), -np.inf
    for _ in range(_SWEEPS):
        shares = shares * weight
        shares = shares[shares.sum(axis=1) * effective > 2 * k + 2]
        mass = shares.sum(axis=1)
        mean = shares @ x.T / mass[:, None]
        offsets = x - mean[..., None]
        covariance = (offsets * shares[:, None]) @ offsets.swapaxes(1, 2) / mass[:, None, None]
        floor = 1e-8 + 0.1 * np.trace(covariance, axis1=1, axis2=2) / (k * mass * effective)
        factor = np.linalg.cholesky(covariance + floor[:, None, None] * np.eye(k))
        white = np.linalg.inv(factor) @ offsets
        log_height = np.log(mass) - np.log(np.diagonal(factor, axis1=1, axis2=2)).sum(axis=1)
        terms = log_height[:, None] - np.einsum("kin,kin->kn", white, white) / 2
        top = terms.max(axis=0)
        shares = np.exp((terms - top).clip(min=-80))
        total = shares.sum(axis=0)
        shares, value = shares / total, float(weight @ (top + np.log(total)))
        if abs(value - last) < _SETTLED:
            break
        last = value
    normals = Normals(mass / mass.sum(), mean, factor)
    return normals, value - _cost(normals, effective)


def _log_inside(latent: Sequence[Component], normals: Normals, slanted: tuple[Edge, ...]) -> float:
    if not slanted:
        return 0.0
    theta = Factors.of(latent).from_base(normals.sample(np.random.default_rng(0), _PROBES))
    return math.log(Limits(tuple(range(len(latent))), edges=slanted).holds(theta).mean())
