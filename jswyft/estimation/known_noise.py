"""From a `js.Noise` to its density for the observed numbers of one analysis."""

import dataclasses
import json
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswyft import devices
from jswyft.estimation.noise_source import Near, NoiseSource
from jswyft.estimation.space import Space
from jswyft.likelihood.known import (
    CorrelatedNormal,
    IndependentNormal,
    KnownDensity,
    PoissonCounts,
    UserFunction,
    UserTerms,
)
from jswyft.priors.score_map import ScoreMap
from jswyft.simulators.families import Covariance, Deviations
from jswyft.simulators.noise import Noise
from jswyft.simulators.pinned import pin

DRAWS = 128  # of the noise, which give its size
_TINY = 1e-30
_DIP = 0.05  # of the noise's size: an output this little below zero may be an emulator's error


def known_density(
    rng: np.random.Generator, source: NoiseSource, noise: Noise, near: Near
) -> KnownDensity | None:
    """None if the user's `log_prob` cannot leave out the masked numbers."""
    space = source.space
    near = Near(*(a[np.arange(DRAWS) % len(a)] for a in near))  # so that code is compiled once
    index, unit, family = np.flatnonzero(space.output.observed), _sizes(space, near), noise.family
    normaliser = len(index) * math.log(2 * math.pi) / 2
    distribution: Any
    if isinstance(family, Covariance):
        whitening = family.whitening(index)
        distribution = CorrelatedNormal(index, space.observation[index].astype(float), whitening)
        offset = np.log(np.diag(whitening)).sum() - normaliser
    elif isinstance(family, Deviations):
        if callable(family.std):
            std = _function(rng, source, family.as_function, near, unit)
            distribution = IndependentNormal(index, unit[index], std)
        else:
            distribution = IndependentNormal(index, family.flattened(space.output)[index])
        offset = -np.log(distribution.unit).sum() - normaliser
    elif noise.is_poisson:
        distribution, offset = PoissonCounts(index), 0.0
        unit = np.sqrt(np.maximum(near.y.mean(axis=0, dtype=float), 0.01))
    else:
        distribution = _user_terms(
            space, _function(rng, source, noise.terms, near, unit), near, unit
        )
        if distribution is None:
            return None
        offset = distribution.level[distribution.kept].sum()
    return KnownDensity(distribution, index, unit[index], np.array(offset, float), *source.scores)


def _sizes(space: Space, near: Near) -> np.ndarray:
    """The mean gap between two draws. A number that never varied takes the median of its array."""
    gaps = np.abs(near.x.astype(float) - near.replicate)
    typical = np.quantile(gaps, 0.8, axis=0)
    sizes = gaps.clip(max=np.where(typical > 0, 5 * typical, np.inf)).mean(axis=0)
    for leaf in np.unique(space.leaves):
        own = space.leaves == leaf
        varying = sizes[own & (sizes > 0)]
        fallback = np.median(varying) if len(varying) else sizes.max() or 1.0
        sizes[own & (sizes == 0)] = fallback
    return sizes


def _function(
    rng: np.random.Generator,
    source: NoiseSource,
    function: Callable[..., Any],
    near: Near,
    unit: np.ndarray,
) -> UserFunction:
    """`function`, with a floor at zero if the noise takes no negative output."""
    space, columns = source.space, source.columns
    output = dataclasses.replace(space.output, labels=(), masked=())
    data = space.data
    if np.any(space.observation != np.round(space.observation)):  # as expected counts are
        dtypes = tuple("float64" if np.dtype(t).kind in "biu" else t for t in data.dtypes)
        data = dataclasses.replace(data, dtypes=dtypes)
    found = UserFunction(
        places=columns,
        floor=np.full(len(unit), -np.inf),
        forms=json.dumps([output.to_data(), data.to_data()]),
        function=pin(function, "log_prob"),
        parameters=ScoreMap.of(space.region.prior, columns),
    )
    positive = (near.y > -_DIP * unit).all(axis=0)
    negated = np.where(positive, -np.abs(near.y) - unit, near.y).astype(near.y.dtype)
    x = space.redraw(rng, negated, near.z)
    defined = jax.device_get(_defined(*jax.device_put((found, x, negated, near.z[:, columns]))))
    if np.mean(defined & np.isfinite(x).all(axis=1)) > 0.5:
        return found
    return found.replace(floor=np.where(positive, _TINY, -np.inf))


def _user_terms(
    space: Space, log_prob: UserFunction, near: Near, unit: np.ndarray
) -> UserTerms | None:
    """None unless each term is of observed numbers alone, or of masked ones alone."""
    observed = space.output.observed
    observation = np.where(observed, space.observation, near.x[0]).astype(float)
    distribution = UserTerms(log_prob, observed, unit, observation)

    def terms(x: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        arguments = distribution, x, near.y, near.z[:, log_prob.places], totals.astype(float)
        values, sums = jax.device_get(_terms(*jax.device_put(arguments)))
        return values, sums[0]

    values, seen = terms(near.x, observed)
    others, masked = terms(np.where(observed, near.x, near.replicate), ~observed)
    kept = seen > 0
    if masked[kept].any() or not np.array_equal(values[:, kept], others[:, kept], equal_nan=True):
        return None
    level = np.ma.median(np.ma.masked_invalid(values.astype(float)), axis=0).filled(0)
    return distribution.replace(kept=kept, level=level)


@devices.jit
def _defined(function: UserFunction, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
    leaves = jax.tree.leaves(jax.vmap(function)(x, y, z))
    return jax.numpy.isfinite(sum(leaf.reshape(len(x), -1).sum(axis=1) for leaf in leaves))


@devices.jit
def _terms(
    distribution: UserTerms, x: jax.Array, y: jax.Array, z: jax.Array, totals: jax.Array
) -> Any:
    return jax.vmap(distribution.terms, (0, 0, 0, None))(x, y, z, totals)
