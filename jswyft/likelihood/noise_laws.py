"""The distribution of a noise's standardised residuals or counts, by maximum likelihood."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import xlogy

from jswyft import devices
from jswyft.likelihood.noise import COUNTS, ResidualDistribution, log_count, log_residual
from jswyft.training import full_precision

# The mixture that a fit starts from: log weights, means and log deviations.
_BROAD = [0, 0, 0, 0, 0], [0, -0.6, 0.6, -0.1, 0.1], [-1.2, -0.7, -0.7, -0.2, 0.5]
_SLICES = np.array([0.015, 0.05, 0.14, 0.35, 0.65, 0.86, 0.95, 0.985])
_RESIDUAL_SAMPLE = 2**17  # the most residuals to which a distribution is fitted
_MOST_KINDS = 4
_BINS = np.array([-6, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 6])  # of their histograms
_DISTINCT = 0.01  # nats per residual, by which a kind must differ from the others


def is_normal(residual: np.ndarray) -> bool:
    """By their skewness and kurtosis, with room for what does no harm."""
    white = (residual - residual.mean()) / residual.std()
    skew, kurtosis = (white * white**2).mean(), ((white**2) ** 2).mean() - 3
    error = 5 / math.sqrt(residual.size)
    return abs(skew) < 0.03 + error * math.sqrt(6) and abs(kurtosis) < 0.08 + error * math.sqrt(24)


def fit_distribution(
    rng: np.random.Generator, residual: np.ndarray, terms: np.ndarray, careful: bool
) -> tuple[str, np.ndarray, float]:
    """The distribution of residuals (n, elements), its shape, and their mean log density."""
    if is_normal(residual):
        mean_square = (residual**2).mean()
        return "normal", np.zeros((0, residual.shape[1])), -(mean_square + math.log(math.tau)) / 2
    rows, columns = some_places(rng, residual.shape)
    sample = residual[rows, columns][:, None].clip(-1e9, 1e9)
    first = _by_quantiles(sample) if careful and _has_edge(sample) else np.ravel(_BROAD)
    start = np.vstack([first, np.zeros((terms.shape[1] - 1, len(first)))])
    return "mixture", *maximise("mixture", start, terms[rows], sample)


def _has_edge(residual: np.ndarray) -> bool:
    """Whether their density ends abruptly on a side, as a uniform or an exponential does."""
    ends = np.quantile(residual, [0.001, 0.02, 0.16, 0.84, 0.98, 0.999])
    return bool(min(ends[1] - ends[0], ends[5] - ends[4]) < 0.06 * (ends[3] - ends[2]))


def _by_quantiles(residual: np.ndarray) -> np.ndarray:
    """A mixture with a normal for each slice of the residuals, and thin slices at their ends."""
    slices = np.split(np.sort(np.arcsinh(residual.ravel())), (_SLICES * len(residual)).astype(int))
    log_weight, log_std = np.log([(len(own), 2 * own.std() + 1e-3) for own in slices]).T
    return np.concatenate([log_weight, [own.mean() for own in slices], log_std])


def fit_kinds(
    rng: np.random.Generator, residual: np.ndarray, terms: np.ndarray, groups: list[np.ndarray]
) -> tuple[tuple[ResidualDistribution, ...], float]:
    """A distribution for each of the `groups`, and the mean log density of all residuals."""
    found = [fit_distribution(rng, residual[:, index], terms, careful=True) for index in groups]
    kinds = (
        ResidualDistribution(i, shape, distribution)
        for i, (distribution, shape, _) in zip(groups, found, strict=True)
    )
    log_density = np.average([value for *_, value in found], weights=list(map(len, groups)))
    return tuple(kinds), float(log_density)


def alike(residual: np.ndarray) -> list[np.ndarray]:
    """Groups of elements whose residuals have the same histogram, by k-means in relative entropy.

    The element that its group explains worst starts a new one, as long as that clearly pays.
    """
    (n, count), bins = residual.shape, len(_BINS) + 1
    cells = np.searchsorted(_BINS, residual) + bins * np.arange(count)
    counts = np.bincount(cells.ravel(), minlength=bins * count).reshape(count, bins)

    def log_likelihoods(group: np.ndarray) -> np.ndarray:
        pooled = np.array([counts[group == k].sum(axis=0) + 0.5 for k in range(group.max() + 1)])
        return counts @ np.log(pooled / pooled.sum(axis=1, keepdims=True)).T

    group, saturated = np.zeros(count, int), xlogy(counts, counts / n).sum(axis=1)
    for new in range(1, min(_MOST_KINDS, count)):
        before, tried = log_likelihoods(group).max(axis=1), group.copy()
        tried[np.argmax(saturated - before)] = new
        for _ in range(8):
            tried = log_likelihoods(tried).argmax(axis=1)
        smallest = np.bincount(tried, minlength=new + 1).min()
        gain = (log_likelihoods(tried).max(axis=1) - before).sum()
        if not smallest or gain < 30 + smallest * (_DISTINCT * n + 3):  # chance gives the rest
            break
        group = tried
    return [np.flatnonzero(group == k) for k in range(group.max() + 1)]


def some_places(rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Random rows and columns: few of a rough fit's draws, and many of a careful one's."""
    count = (
        _RESIDUAL_SAMPLE if math.prod(shape) > 2**17 or shape[0] > 2048 else _RESIDUAL_SAMPLE // 8
    )
    return np.unravel_index(np.resize(rng.permutation(math.prod(shape)), count), shape)


def mean_log(distribution: str, *arguments: np.ndarray) -> float:
    """The mean log density, for a shape, the parameters' terms and a sample."""
    return -float(jax.device_get(_loss(distribution, *jax.device_put(arguments))[0]))


@functools.partial(devices.jit, static=(0,))
def _loss(
    distribution: str, shape: jax.Array, terms: jax.Array, *sample: jax.Array
) -> tuple[Any, Any]:
    log_prob: Any = log_count if distribution in COUNTS else log_residual
    with full_precision():
        return jax.value_and_grad(lambda s: -jnp.mean(log_prob(distribution, s, terms, *sample)))(
            shape
        )


def maximise(distribution: str, start: np.ndarray, *sample: np.ndarray) -> tuple[np.ndarray, float]:
    """The likeliest coefficients of `distribution`, and their mean log density."""
    from scipy.optimize import minimize

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = jax.device_get(
            _loss(distribution, jax.device_put(flat.reshape(start.shape)), *held)
        )
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 1e6, np.zeros_like(flat)
        return float(value), slope.astype(float).ravel()

    held = jax.device_put(sample)
    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 80})
    return found.x.reshape(start.shape), -found.fun
