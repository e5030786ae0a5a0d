"""Estimating a `NoiseDensity` from draws of the noise, by regression and with no network."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jswyft.likelihood import calibration, noise_correlation
from jswyft.likelihood.clipping import Clipping, Sampler
from jswyft.likelihood.noise import COUNTS, QUASI, Elements, NoiseDensity, parameter_terms
from jswyft.likelihood.noise_correlation import CLIP
from jswyft.likelihood.noise_laws import (
    alike,
    fit_distribution,
    fit_kinds,
    is_normal,
    maximise,
    mean_log,
    some_places,
)
from jswyft.likelihood.regression import Regression

_TIE = 0.008  # nats per element
_FEW_LAGS = 3  # beyond which a dense covariance is tried
_DENSE_DRAWS = 24, 400  # for each element of a covariance, in a rough fit and in a careful one
_DENSE_COST = 6e10  # the most draws times entries of a covariance
_MOST_VARYING = 512  # elements of a dense covariance whose sizes vary from point to point
_BATCH_NUMBERS = 2**20
_PAIRS, _APART = 4096, 1.6  # of outputs, so many deviations apart, which judge two densities


class Draws(NamedTuple):
    """Draws of the noise, all (n, ...).

    Attributes:
        y: flattened outputs. The first is the one to centre on.
        u: the parameters that `noise` reads, in deviations of their own.
        x, replicate: two independent draws of the data for each.
    """

    y: np.ndarray
    u: np.ndarray
    x: np.ndarray
    replicate: np.ndarray


@dataclasses.dataclass(frozen=True)
class Redraws:
    """Further draws of the elements `index`, at the outputs `y` and the parameters `u`.

    Attributes:
        careful: whether this is a last fit, which is worth more work.
    """

    rng: np.random.Generator
    sampler: Sampler
    y: np.ndarray
    u: np.ndarray
    careful: bool
    index: Any = None

    def at(self, rows: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        """For some `rows`, or with their `own` outputs in place. NaN where the noise fails."""
        y, seeds = self.y[rows], self.rng.integers(2**32, size=(len(rows), 2), dtype=np.uint32)
        if own is not None:
            y[:, self.index] = own
        return self.sampler(seeds, y, self.u[rows])[:, self.index].astype(float)

    def batches(self, n: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """x, y and u of about `n` draws, some at a time."""
        for rows in np.array_split(np.arange(n), math.ceil(n * self.y.shape[1] / _BATCH_NUMBERS)):
            x = self.at(rows := rows % len(self.y))
            good = np.isfinite(x).all(axis=1)
            yield x[good], self.y[rows[good]][:, self.index], self.u[rows[good]]


def fit_noise(
    draws: Draws,
    redraws: Redraws,
    observation: np.ndarray,
    scores: tuple[np.ndarray, np.ndarray],
    leaves: np.ndarray,
) -> NoiseDensity | None:
    """The density of `draws`, or None if part of the data varies and has no noise.

    Args:
        scores: the middle and the width of the scores from which `draws.u` was standardised.
        leaves: (elements,) the array of the output that each number belongs to.
    """
    both = np.concatenate([draws.x, draws.replicate])
    noisy = (draws.x != draws.replicate).any(axis=0)
    counts = ((both == np.round(both)) & (both >= 0) & (both < 2**24)).all(axis=0)
    counts &= (observation == np.round(observation)) & (observation >= 0)
    if not noisy.any() or (~noisy & (np.ptp(both, axis=0) > 0)).any():
        return None
    # A count that was always zero has a small mean, and is no constant.
    counts &= noisy | ((both[0] == 0) & (counts & noisy).any())
    parts = []
    for group in (*_by_dispersion(draws, counts, leaves), noisy & ~counts):
        if len(index := np.flatnonzero(group)):
            own = dataclasses.replace(redraws, index=index)
            parts += _best(draws, own, observation, is_integer=counts[index[0]], divide=True)
    return NoiseDensity(tuple(parts), *scores)


def _by_dispersion(draws: Draws, counts: np.ndarray, leaves: np.ndarray) -> list[np.ndarray]:
    """The `counts` of the arrays that scatter clearly more than Poisson's, and the others."""
    wide = np.zeros_like(counts)
    for leaf in np.unique(leaves[counts]):
        own = counts & (leaves == leaf)
        x, replicate = draws.x[:, own], draws.replicate[:, own]
        excess = (((x - replicate) ** 2 - x - replicate) / (x + replicate + 1)).sum(axis=1)
        wide[own] = excess.sum() > 5 * np.linalg.norm(excess)
    return [counts & wide, counts & ~wide]


def _best(
    draws: Draws, redraws: Redraws, observation: np.ndarray, *, is_integer: bool, divide: bool
) -> list[Elements]:
    """Of the families that could describe the elements `redraws.index`, the likeliest.

    Args:
        whole: whether they are counts.
        divide: whether independent elements of different kinds may each get a family of their own.
    """
    y, x, replicate = (
        a[:, redraws.index].astype(float) for a in (draws.y, draws.x, draws.replicate)
    )
    own, f, rng = Draws(y, draws.u, x, replicate), draws.u.shape[1], redraws.rng
    limits = _limits(redraws)
    found = [_counts(rng, own)] if is_integer else []
    if is_integer:  # spread over their cells, so that a density compares with a mass
        own = Draws(y, draws.u, *(a + rng.uniform(-0.5, 0.5, a.shape) for a in (x, replicate)))
    fits = [_continuous(own, redraws, log=False)]
    linear, plain = fits[0], is_normal(fits[0].residual) and not fits[0].part.depends_on_output(f)
    observed = observation[redraws.index].clip(*(limits if limits is not None else (-np.inf, None)))
    if not plain and min(a.min() for a in (y, own.x, own.replicate, observed)) > 0:
        fits.append(_continuous(own, redraws, log=True))
    terms, careful = parameter_terms(draws.u, np), redraws.careful and not is_integer
    fits = [fit for fit in fits if is_normal(fit.residual)] or fits
    independent = not any(fit.part.is_correlated for fit in fits)
    if careful and divide and independent and len(groups := alike(fits[-1].residual)) > 1:
        subsets = (dataclasses.replace(redraws, index=redraws.index[group]) for group in groups)
        return [
            _best(draws, one, observation, is_integer=False, divide=False)[0] for one in subsets
        ]
    found += [_with_distribution(rng, fit, terms, careful) for fit in fits]

    def merit(
        part: Elements, log_density: float
    ) -> float:  # near a tie, the plainer distribution wins
        return log_density + _TIE * (
            2 * (part.distribution in COUNTS) + (not part.depends_on_output(f))
        )

    part = _trimmed(max(found, key=lambda pair: merit(*pair))[0], f)
    if careful and limits is None and part.depends_on_output(f):
        quasi = _trimmed(_quasi(own, linear.part), f)
        part = quasi if _tells_better(redraws, quasi, part) else part
    return [part.replace(index=redraws.index, limits=limits)]


def _limits(redraws: Redraws) -> np.ndarray | None:
    if not isinstance(redraws.sampler, Clipping):
        return None
    limits = redraws.sampler.limits[:, redraws.index]
    return limits if np.isfinite(limits).any() else None


def _trimmed(part: Elements, f: int) -> Elements:
    """Without the terms in the output, if none of them is used."""
    if part.depends_on_output(f):
        return part
    count, names = (
        parameter_terms(np.zeros(f), np).size,
        ("location", "log_scale", "log_innovation"),
    )
    return part.replace(**{name: getattr(part, name)[:count] for name in names})


def _start(draws: Draws, unit: np.ndarray, log: bool) -> tuple[Elements, list[Any], list[Any]]:
    """Elements with nothing fitted yet, and the terms of their location and of their size."""
    index, empty = np.arange(len(unit)), np.zeros((0, len(unit)))
    part = Elements(
        index, draws.y[0], unit, None, empty, empty, empty, empty, empty, "normal", log, ()
    )
    growth = part.growth(draws.y, np)
    part = part.replace(span=np.stack([growth.min(axis=0), growth.max(axis=0)]))
    terms = list(parameter_terms(draws.u, np).T[..., None])
    of_location, of_scale = part.output_terms(draws.y, draws.u, np)
    return part, terms + of_location, terms + of_scale


class _Whitened(NamedTuple):
    """All of a fit but its distribution: its residuals, and their mean log Jacobian."""

    part: Elements
    residual: np.ndarray
    log_jacobian: float


def _continuous(draws: Draws, redraws: Redraws, log: bool) -> _Whitened:
    """With lags, or with a dense covariance if that explains fresh draws better."""
    part, sizes, residual = _marginal(draws, log)
    terms, f = parameter_terms(draws.u, np), draws.u.shape[1]
    lags, ar_coefficients, left = noise_correlation.fit_lags(residual, terms, f)
    fit = _rescaled(draws, part.replace(lags=lags, ar_coefficients=ar_coefficients), sizes, left)
    many = len({lag for lag, _ in lags}) > _FEW_LAGS
    if left.shape[1] > noise_correlation.MOST_DENSE:
        return fit
    if not many and not noise_correlation.is_correlated(fit.residual):
        return fit
    if (dense := _dense(draws, redraws, log, noise_correlation.design_effect(residual))) is None:
        return fit
    x, y, u = next(redraws.batches(len(left)))

    def loss(fit: _Whitened) -> float:
        white, log_scale = _trimmed(fit.part, f).standardise(x, y, u, np)
        return float(np.nanmean(np.minimum(white**2, (2 * CLIP) ** 2) / 2 + log_scale))

    return min(fit, dense, key=loss)


def _marginal(
    draws: Draws, log: bool, inflation: float = 1.0
) -> tuple[Elements, Regression, np.ndarray]:
    """Each element's location and size, the regression of sizes, and the residuals."""
    gap = np.log(draws.x / draws.replicate) if log else draws.x - draws.replicate
    unit = _unit(gap)
    part, of_location, of_scale = _start(draws, unit, log)
    sizes = Regression(of_scale, gap.shape, inflation)
    log_scale = _log_scale(sizes, gap / (math.sqrt(2) * unit))  # in a gap, the location cancels
    size = np.exp(sizes.predict(log_scale))
    location, residual = _location(of_location, part.offset(draws.x, draws.y, np), size, inflation)
    part = part.replace(
        location=location, log_scale=log_scale, log_innovation=np.zeros_like(log_scale)
    )
    return part, sizes, residual


def _rescaled(draws: Draws, part: Elements, sizes: Regression, left: np.ndarray) -> _Whitened:
    """With the size of what its correlations have `left` of the residuals."""
    log_rest = _log_scale(sizes, left)
    log_scale = sizes.predict(part.log_scale) if len(part.log_scale) else 0
    log_scale = log_scale + (rest := sizes.predict(log_rest)) + np.log(part.unit)
    if part.whitening is not None:
        log_scale = log_scale - np.log(np.diag(part.whitening))
    if part.is_correlated:
        part = part.replace(log_innovation=log_rest)
    else:
        part = part.replace(log_scale=part.log_scale + log_rest)
    log_jacobian = log_scale.mean() + (np.log(draws.x).mean() if part.log else 0)
    return _Whitened(part, left / np.exp(rest), log_jacobian)


def _dense(draws: Draws, redraws: Redraws, log: bool, design_effect: float) -> _Whitened | None:
    """With the covariance of many further draws: n of p numbers move a posterior by √(p/n) σ."""
    part, _, _ = _marginal(draws, log, math.sqrt(design_effect))
    count, f = draws.x.shape[1], draws.u.shape[1]
    shared = np.ptp(part.log_scale[1:], axis=1).max() < 1e-6
    constant = shared and not part.log_scale[parameter_terms(draws.u[0], np).size :].any()
    if not constant and count > _MOST_VARYING:
        return None
    n = min(max(_DENSE_DRAWS[redraws.careful] * count, 2 * len(draws.x)), _DENSE_COST / count**2)
    trimmed = _trimmed(part, f)
    residuals = (trimmed.standardise(*batch, np)[0] for batch in redraws.batches(int(n)))
    finite = (rows[np.isfinite(rows).all(axis=1)] for rows in residuals)
    if (whitening := noise_correlation.fit_whitening(finite)) is None:
        return None
    if constant:  # a factor that all sizes share can as well be applied after the whitening
        whitening = whitening * np.exp(part.log_scale[0].mean() - part.log_scale[0])
        part = part.replace(log_scale=part.log_scale[:0])
    part = part.replace(whitening=whitening)
    left = part.standardise(draws.x, draws.y, draws.u, np)[0]
    return _rescaled(draws, part, Regression(_start(draws, part.unit, log)[2], left.shape), left)


def _quasi(draws: Draws, part: Elements) -> Elements:
    """The quasi-likelihood of a fit. It needs the true mean and variance, outliers included."""
    _, of_location, _ = _start(draws, part.unit, log=False)
    size = np.exp(part.locate(draws.y, draws.u, np).log_scale) + np.zeros(draws.x.shape)
    means = Regression([term / size for term in of_location], size.shape)
    part = part.replace(
        location=means(part.offset(draws.x, draws.y, np) / size), distribution=QUASI
    )
    squares = part.standardise(draws.x, draws.y, draws.u, np)[0] ** 2
    excess = Regression([np.ones((len(size), 1))], size.shape)(squares - 1)[0]
    name = "log_innovation" if part.is_correlated else "log_scale"
    coefficients = getattr(part, name).copy()
    coefficients[0] += np.log1p(excess.clip(min=-0.9)) / 2
    return part.replace(**{name: coefficients})


def _tells_better(redraws: Redraws, challenger: Elements, part: Elements) -> bool:
    """Whether a `challenger` gives clearly better odds between nearby outputs, on fresh draws.

    A posterior needs only those odds. A likelier density may give worse ones, if it has many
    coefficients that the draws fix poorly.
    """
    rows, others = redraws.rng.integers(len(redraws.y), size=(2, _PAIRS))
    keep = max(256, 4 * _BATCH_NUMBERS // redraws.y.shape[1])
    rows, others = rows[:keep], others[:keep]
    u, (a, far) = redraws.u[rows], (redraws.y[i][:, redraws.index] for i in (rows, others))
    blank = np.zeros(u.shape[1]), np.ones(u.shape[1])

    def values(part: Elements, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return calibration.of_rows(NoiseDensity((part,), *blank), x, (y, u))

    first = redraws.at(rows)
    ends = [values(challenger, first, y) for y in (a, (a + far) / 2, far)]
    distance = 2 * np.sqrt(np.abs(ends[0] - 2 * ends[1] + ends[2]))  # as for a normal
    b = a + np.minimum(1, _APART / distance)[:, None].astype(a.dtype) * (far - a)
    second, losses = redraws.at(rows, b), []
    for each in (part, challenger):
        pairs = (first, a, b), (second, b, a)
        odds = np.array([values(each, x, own) - values(each, x, other) for x, own, other in pairs])
        losses.append(np.logaddexp(0, -odds.clip(-8, 8)).mean(axis=0))
    gain = (losses[0] - losses[1])[np.isfinite(first + second).all(axis=1)]
    return bool(gain.sum() > 2 * np.linalg.norm(gain))


def _unit(gap: np.ndarray) -> np.ndarray:
    """A rough size for each element: one for all, unless both halves of the draws differ."""
    sizes = np.abs(gap[:256])
    sizes = sizes.clip(max=5 * np.quantile(sizes, 0.8, axis=0))
    halves = np.stack([sizes[::2].mean(axis=0), sizes[1::2].mean(axis=0)])
    halves = np.log(np.where(halves.min(axis=0) > 0, halves, np.abs(gap).mean(axis=0)))
    alike = halves.sum(axis=0).std() < 1.3 * np.diff(halves, axis=0).std()
    return np.exp(np.full(gap.shape[1], halves.mean()) if alike else halves.mean(axis=0))


def _log_scale(regression: Regression, residual: np.ndarray) -> np.ndarray:
    """Coefficients for the log of the size: roughly from log |r|, then by steps of Newton's."""
    typical = np.abs(residual).mean(axis=0) + 1e-150
    coefficients = regression(
        np.log(np.abs(residual) + 1e-6 * typical) + 0.635
    )  # E log |N| = −0.635
    for _ in range(2):
        white = residual * np.exp(-regression.predict(coefficients).clip(-25, 25))
        step = regression((np.minimum(white**2, CLIP**2) / 0.995 - 1) / 2)
        coefficients = coefficients + step
        if not step.any():
            break
    return coefficients


def _location(
    terms: list[Any], offset: np.ndarray, size: np.ndarray, inflation: float
) -> tuple[Any, np.ndarray]:
    """Coefficients for the location, by Huber's iteration, and the residuals in units of `size`."""
    regression = Regression([term / size for term in terms], offset.shape, inflation)
    coefficients, residual = np.zeros((len(terms), offset.shape[1])), offset / size
    for _ in range(12):
        limit = CLIP * np.maximum(np.quantile(np.abs(residual[:256]), 0.68, axis=0), 1)
        step = regression(residual.clip(-limit, limit))
        if not step.any():
            break
        coefficients, residual = coefficients + step, residual - regression.predict(step)
    return coefficients, residual


def _with_distribution(
    rng: np.random.Generator, fit: _Whitened, terms: np.ndarray, careful: bool
) -> tuple[Elements, float]:
    """The fit, and an element's mean log density. Only `careful` distributions differ."""
    part, residual, log_jacobian = fit
    if careful and len(groups := alike(residual)) > 1:
        kinds, log_density = fit_kinds(rng, residual, terms, groups)
        return part.replace(kinds=kinds), log_density - log_jacobian
    distribution, shape, log_density = fit_distribution(rng, residual, terms, careful)
    return part.replace(distribution=distribution, shape=shape), log_density - log_jacobian


def _counts(rng: np.random.Generator, draws: Draws) -> tuple[Elements, float]:
    """The likeliest distribution of counts, and the mean log mass of an element."""
    unit = np.sqrt(np.maximum(draws.x[:256].mean(axis=0), 0.01))
    part, of_location, _ = _start(draws, unit, log=False)
    offset, spread = part.offset(draws.x, draws.y, np), (draws.x - draws.replicate) ** 2 / 2
    mean = np.broadcast_to(unit**2, offset.shape)
    for _ in range(2):  # the weights follow the mean. Counts are skewed, so none is clipped.
        size = np.sqrt(np.maximum(mean, 0.02 * unit**2)) / unit
        regression = Regression([term / size for term in of_location], offset.shape)
        location = regression(offset / size)
        mean = np.maximum(draws.y + regression.predict(location) * size * unit, 1e-10)
    part = part.replace(location=location, log_scale=np.zeros_like(location))
    rows, columns = some_places(rng, offset.shape)
    terms = parameter_terms(draws.u, np)[rows]
    sample = draws.x[rows, columns][:, None], mean[rows, columns][:, None]
    found = [("poisson", np.zeros(0), mean_log("poisson", np.zeros(0), terms, *sample))]
    excess = (spread - mean).sum(axis=0) / (mean**2).sum(axis=0)  # the variance is μ + excess · μ²
    if (spread / (mean + 0.1)).mean() > (mean / (mean + 0.1)).mean():
        start = np.zeros((terms.shape[1], 1))
        start[0] = -math.log(np.median(excess).clip(1e-4, 10))
        found.append(("negative binomial", *maximise("negative binomial", start, terms, *sample)))
    else:
        most = np.maximum(draws.x, draws.replicate).max(axis=0).clip(min=1)
        pooled = (spread - mean).sum() / (mean**2).sum()
        for each in (np.minimum(np.full_like(excess, pooled), -1e-6), np.minimum(excess, -1e-6)):
            trials = np.maximum(np.round(-1 / each), most)
            found.append(
                ("binomial", trials, mean_log("binomial", trials[columns, None], terms, *sample))
            )
    distribution, shape, log_mass = max(
        found, key=lambda f: f[2] + (5e-4 + 8 / len(offset)) * (f[0] == "poisson")
    )
    return part.replace(distribution=distribution, shape=shape), log_mass
