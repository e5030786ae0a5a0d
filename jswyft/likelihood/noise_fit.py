"""Estimating a `NoiseDensity` from draws of the noise, by regression and with no network."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.likelihood.noise import (
    COUNTS,
    Elements,
    NoiseDensity,
    log_count,
    log_residual,
    parameter_terms,
)
from jswyft.likelihood.regression import Regression
from jswyft.training import full_precision

_COMPONENTS = 5  # of a law that is not normal
_TIE = 0.008  # nats per element
_LAW_SAMPLE = 2**17  # the most residuals to which a law is fitted
_CLIP = 3.0  # deviations: how far a residual counts in a regression, so that outliers do not
_MEMORY_COST = 2**14  # elements times lags, beyond which there are no more than 24 lags
_MOST_LAGS = 64


class Draws(NamedTuple):
    """Draws of the noise, all (n, ...).

    Attributes:
        y: flattened outputs. The first is the one to centre on.
        u: the parameters that `noise` reads, in deviations of their own.
        x, twin: two independent draws of the data for each.
    """

    y: np.ndarray
    u: np.ndarray
    x: np.ndarray
    twin: np.ndarray


def fit_noise(
    rng: np.random.Generator,
    draws: Draws,
    observation: np.ndarray,
    scores: tuple[np.ndarray, np.ndarray],
) -> NoiseDensity | None:
    """The density of `draws`, or None if part of the data varies and has no noise.

    Args:
        scores: the middle and the width of the scores from which `draws.u` was standardised.
    """
    both = np.concatenate([draws.x, draws.twin])
    noisy = (draws.x != draws.twin).any(axis=0)
    counts = ((both == np.round(both)) & (both >= 0) & (both < 2**24)).all(axis=0)
    counts &= (observation == np.round(observation)) & (observation >= 0)
    if not noisy.any() or (~noisy & (np.ptp(both, axis=0) > 0)).any():
        return None
    # A count that was always zero has a small mean, and is no constant.
    counts &= noisy | ((both[0] == 0) & (counts & noisy).any())
    groups = (np.flatnonzero(group) for group in (counts, noisy & ~counts) if group.any())
    parts = (_best(rng, draws, observation, index, counts[index[0]]) for index in groups)
    return NoiseDensity(tuple(parts), *scores)


def _best(
    rng: np.random.Generator, draws: Draws, observation: np.ndarray, index: np.ndarray, whole: bool
) -> Elements:
    """Of the families that could describe the elements `index`, the likeliest."""
    y, x, twin = (a[:, index].astype(float) for a in (draws.y, draws.x, draws.twin))
    own, f = Draws(y, draws.u, x, twin), draws.u.shape[1]
    found = [_counts(rng, own)] if whole else []
    if whole:  # spread over their cells, so that a density compares with a mass
        own = Draws(y, draws.u, *(a + rng.uniform(-0.5, 0.5, a.shape) for a in (x, twin)))
    fits = [_continuous(own, log=False)]
    plain = _is_normal(fits[0].residual) and not fits[0].part.depends_on_output(f)
    if not plain and min(a.min() for a in (y, own.x, own.twin, observation[index])) > 0:
        fits.append(_continuous(own, log=True))
    terms = parameter_terms(draws.u, np)
    found += [
        _with_law(rng, fit, terms) for fit in [x for x in fits if _is_normal(x.residual)] or fits
    ]

    def merit(part: Elements, log_density: float) -> float:  # near a tie, the plainer law wins
        return log_density + _TIE * (2 * (part.law in COUNTS) + (not part.depends_on_output(f)))

    part, _ = max(found, key=lambda pair: merit(*pair))
    if not part.depends_on_output(f):
        count = parameter_terms(draws.u[0], np).size
        names = "center", "log_size", "log_innovation"
        part = part.replace(**{name: getattr(part, name)[:count] for name in names})
    return part.replace(index=index)


def _start(draws: Draws, unit: np.ndarray, log: bool) -> tuple[Elements, list[Any], list[Any]]:
    """Elements with nothing fitted yet, and the terms of their center and of their size."""
    index, empty = np.arange(len(unit)), np.zeros((0, len(unit)))
    part = Elements(
        index, draws.y[0], unit, None, empty, empty, empty, empty, empty, "normal", log, ()
    )
    growth = part.growth(draws.y, np)
    part = part.replace(span=np.stack([growth.min(axis=0), growth.max(axis=0)]))
    terms = list(parameter_terms(draws.u, np).T[..., None])
    of_center, of_size = part.output_terms(draws.y, draws.u, np)
    return part, terms + of_center, terms + of_size


class _Whitened(NamedTuple):
    """All of a fit but its law: the residuals that it leaves, and their mean log Jacobian."""

    part: Elements
    residual: np.ndarray
    log_jacobian: float


def _continuous(draws: Draws, log: bool) -> _Whitened:
    gap = np.log(draws.x / draws.twin) if log else draws.x - draws.twin
    unit = _unit(gap)
    part, of_center, of_size = _start(draws, unit, log)
    sizes = Regression(of_size, gap.shape)
    log_size = _log_size(sizes, gap / (math.sqrt(2) * unit))  # in a gap, the center cancels
    size = np.exp(sizes.predict(log_size))
    center, residual = _center(of_center, part.offset(draws.x, draws.y, np), size)
    part = part.replace(center=center, log_size=log_size, log_innovation=np.zeros_like(log_size))
    terms = parameter_terms(draws.u, np)
    lags, memory, residual = _memory(residual, terms, draws.u.shape[1])
    log_rest = _log_size(sizes, residual)
    rest = np.exp(sizes.predict(log_rest))
    if lags:
        part = part.replace(lags=lags, memory=memory, log_innovation=log_rest)
    else:
        part = part.replace(log_size=log_size + log_rest)
    log_jacobian = np.log(size * rest * unit).mean() + (np.log(draws.x).mean() if log else 0)
    return _Whitened(part, residual / rest, log_jacobian)


def _unit(gap: np.ndarray) -> np.ndarray:
    """A rough size for each element: one for all, unless both halves of the draws differ."""
    sizes = np.abs(gap[:256])
    sizes = sizes.clip(max=5 * np.quantile(sizes, 0.8, axis=0))
    halves = np.stack([sizes[::2].mean(axis=0), sizes[1::2].mean(axis=0)])
    halves = np.log(np.where(halves.min(axis=0) > 0, halves, np.abs(gap).mean(axis=0)))
    alike = halves.sum(axis=0).std() < 1.3 * np.diff(halves, axis=0).std()
    return np.exp(np.full(gap.shape[1], halves.mean()) if alike else halves.mean(axis=0))


def _log_size(regression: Regression, residual: np.ndarray) -> np.ndarray:
    """Coefficients for the log of the size: roughly from log |r|, then by steps of Newton's."""
    typical = np.abs(residual).mean(axis=0) + 1e-150
    coefficients = regression(
        np.log(np.abs(residual) + 1e-6 * typical) + 0.635
    )  # E log |N| = −0.635
    for _ in range(2):
        white = residual * np.exp(-regression.predict(coefficients).clip(-25, 25))
        step = regression((np.minimum(white**2, _CLIP**2) / 0.995 - 1) / 2)
        coefficients = coefficients + step
        if not step.any():
            break
    return coefficients


def _center(terms: list[Any], offset: np.ndarray, size: np.ndarray) -> tuple[Any, np.ndarray]:
    """Coefficients for the center, by Huber's iteration, and the residuals in units of `size`."""
    regression = Regression([term / size for term in terms], offset.shape)
    coefficients, residual = np.zeros((len(terms), offset.shape[1])), offset / size
    for _ in range(12):
        limit = _CLIP * np.maximum(np.quantile(np.abs(residual[:256]), 0.68, axis=0), 1)
        step = regression(residual.clip(-limit, limit))
        if not step.any():
            break
        coefficients, residual = coefficients + step, residual - regression.predict(step)
    return coefficients, residual


def _memory(residual: np.ndarray, terms: np.ndarray, f: int) -> tuple[Any, np.ndarray, np.ndarray]:
    """A regression of each element on earlier ones: its lags, coefficients and residuals.

    Lags are added in stages, each time those that go with what is still unexplained.
    """
    count, clipped = residual.shape[1], residual.clip(-2 * _CLIP, 2 * _CLIP)
    most = int(np.clip(_MEMORY_COST // count, 24, _MOST_LAGS))
    distances, lags = list[int](), list[tuple[int, int]]()
    memory, left = np.zeros((0, count)), residual

    def earlier(values: np.ndarray) -> list[np.ndarray]:
        past = np.pad(values.astype(np.float32), [(0, 0), (max(distances), 0)])
        shifted = {lag: past[:, max(distances) - lag : -lag] for lag in distances}
        return [shifted[lag] * terms[:, [t]].astype("f4") if t else shifted[lag] for lag, t in lags]

    for size in (1, 3, 8, 24, most):
        more = [lag for lag in _correlated_lags(left, clipped) if lag not in distances]
        if not (more := more[: size - len(distances)]):
            break
        distances += more
        # The first lags change freely with the noise's parameters, and the next in proportion.
        widths = [terms.shape[1]] * 3 + [1 + f] * 9 + [1] * most
        lags = [
            (lag, t) for lag, width in zip(distances, widths, strict=False) for t in range(width)
        ]
        memory = Regression(earlier(clipped), residual.shape)(clipped)
        memory = memory * (np.arange(count) >= np.array(lags)[:, :1])
        left = residual - sum(
            slope * past for slope, past in zip(memory, earlier(residual), strict=True)
        )
    used = np.flatnonzero(np.abs(memory).max(axis=1, initial=0) > 1e-6)
    return tuple(lags[i] for i in used), memory[used], left


def _correlated_lags(left: np.ndarray, residual: np.ndarray) -> list[int]:
    """The distances back to the elements of `residual` that go with `left`, the strongest first."""
    a, b = (x[:4096, :1536].clip(-2 * _CLIP, 2 * _CLIP).astype("f4") for x in (residual, left))
    # Each product has its own error, since sizes may vary together from draw to draw.
    scores = a.T @ b / np.sqrt((a * a).T @ (b * b) + 1e-30)
    diagonals = [np.diagonal(scores, lag) for lag in range(1, len(scores))]
    common = np.array([abs(d.sum()) / math.sqrt(len(d)) for d in diagonals])
    own = np.array([((d**2).sum() - len(d)) / math.sqrt(2 * len(d)) for d in diagonals])
    clear = np.flatnonzero((common > 5) | (own > 15))
    return (clear[np.argsort(-(own + common)[clear], kind="stable")] + 1).tolist()


def _is_normal(residual: np.ndarray) -> bool:
    white = (residual - residual.mean()) / residual.std()
    skew, kurtosis = (white * white**2).mean(), ((white**2) ** 2).mean() - 3
    error = 5 / math.sqrt(residual.size)
    return abs(skew) < 0.03 + error * math.sqrt(6) and abs(kurtosis) < 0.08 + error * math.sqrt(24)


def _with_law(
    rng: np.random.Generator, fit: _Whitened, terms: np.ndarray
) -> tuple[Elements, float]:
    """The whole fit, and the mean log density of an element."""
    part, residual, log_jacobian = fit
    if _is_normal(residual):
        return part, -((residual**2).mean() + math.log(2 * math.pi)) / 2 - log_jacobian
    rows, columns = _some(rng, residual.shape)
    start = np.zeros((terms.shape[1], 3, _COMPONENTS))
    start[0, 1], start[0, 2] = [0, -0.6, 0.6, -0.1, 0.1], [-1.2, -0.7, -0.7, -0.2, 0.5]
    sample = residual[rows, columns][:, None].clip(-1e9, 1e9)
    shape, log_density = _maximise("mixture", start.reshape(len(start), -1), terms[rows], sample)
    return part.replace(law="mixture", shape=shape), log_density - log_jacobian


def _counts(rng: np.random.Generator, draws: Draws) -> tuple[Elements, float]:
    """The likeliest law of counts, and the mean log mass of an element."""
    unit = np.sqrt(np.maximum(draws.x[:256].mean(axis=0), 0.01))
    part, of_center, _ = _start(draws, unit, log=False)
    offset, spread = part.offset(draws.x, draws.y, np), (draws.x - draws.twin) ** 2 / 2
    mean = np.broadcast_to(unit**2, offset.shape)
    for _ in range(2):  # the weights follow the mean. Counts are skewed, so none is clipped.
        size = np.sqrt(np.maximum(mean, 0.02 * unit**2)) / unit
        regression = Regression([term / size for term in of_center], offset.shape)
        center = regression(offset / size)
        mean = np.maximum(draws.y + regression.predict(center) * size * unit, 1e-10)
    part = part.replace(center=center, log_size=np.zeros_like(center))
    rows, columns = _some(rng, offset.shape)
    terms = parameter_terms(draws.u, np)[rows]
    sample = draws.x[rows, columns][:, None], mean[rows, columns][:, None]
    found = [("poisson", np.zeros(0), _mean_log("poisson", np.zeros(0), terms, *sample))]
    excess = (spread - mean).sum(axis=0) / (mean**2).sum(axis=0)  # the variance is μ + excess · μ²
    if (spread / (mean + 0.1)).mean() > (mean / (mean + 0.1)).mean():
        start = np.zeros((terms.shape[1], 1))
        start[0] = -math.log(np.median(excess).clip(1e-4, 10))
        found.append(("negative binomial", *_maximise("negative binomial", start, terms, *sample)))
    else:
        most = np.maximum(draws.x, draws.twin).max(axis=0).clip(min=1)
        pooled = (spread - mean).sum() / (mean**2).sum()
        for each in (np.minimum(np.full_like(excess, pooled), -1e-6), np.minimum(excess, -1e-6)):
            trials = np.maximum(np.round(-1 / each), most)
            found.append(
                ("binomial", trials, _mean_log("binomial", trials[columns, None], terms, *sample))
            )
    law, shape, log_mass = max(
        found, key=lambda f: f[2] + (5e-4 + 8 / len(offset)) * (f[0] == "poisson")
    )
    return part.replace(law=law, shape=shape), log_mass


def _some(rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Random rows and columns: few of a rough fit's draws, and many of a careful one's."""
    count = _LAW_SAMPLE if math.prod(shape) > 2**17 or shape[0] > 2048 else _LAW_SAMPLE // 8
    return np.unravel_index(np.resize(rng.permutation(math.prod(shape)), count), shape)


def _mean_log(law: str, *arguments: np.ndarray) -> float:
    return -float(jax.device_get(_loss(law, *jax.device_put(arguments))[0]))


@functools.partial(devices.jit, static=(0,))
def _loss(law: str, shape: jax.Array, terms: jax.Array, *sample: jax.Array) -> tuple[Any, Any]:
    log_prob: Any = log_count if law in COUNTS else log_residual
    with full_precision():
        return jax.value_and_grad(lambda s: -jnp.mean(log_prob(law, s, terms, *sample)))(shape)


def _maximise(law: str, start: np.ndarray, *sample: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest coefficients of `law`, and their mean log density."""
    from scipy.optimize import minimize

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.device_get(_loss(law, jax.device_put(flat.reshape(start.shape)), *held))
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e6, np.zeros_like(flat)
        return float(value), slope.astype(float).ravel()

    held = jax.device_put(sample)
    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 80})
    return found.x.reshape(start.shape), -found.fun
