"""Distributions of vectors whose components depend on each other."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jswyft.errors import InputError
from jswyft.normals import Normals
from jswyft.outputs import Labelled, as_labelled
from jswyft.outputs.trees import is_pandas, without_saved_index
from jswyft.priors.component import Component
from jswyft.priors.distributions import samples
from jswyft.priors.distributions.law import Law
from jswyft.priors.distributions.scalar import ArrayLike, Beta, Distribution, Normal, as_floats

_SYMMETRY = 1e-5  # of a correlation, which may have passed through float32
_LEAST_EIGENVALUE = 1e-12


class Joint(Distribution):
    """A distribution that is given by its `distribution`."""

    distribution: Law

    def __init__(self, distribution: Law, **arguments: np.ndarray) -> None:
        vars(self).update(arguments, _arguments=arguments, distribution=distribution)
        vars(self).update(shape=distribution.shape, components=distribution.components, units=None)

    def _identity(self) -> tuple[Any, ...]:
        return self.distribution.labels, *((a.shape, a.tobytes()) for a in self._arguments.values())


class MultivariateNormal(Joint):
    """A normal vector with a `mean` (k,) and a `covariance` (k, k).

    >>> pair = js.MultivariateNormal([0, 1], [[1, 0.8], [0.8, 1]])
    >>> theta = js.Region({("a", "b"): pair}).sample(jax.random.key(0), 10_000)
    >>> round(float(np.corrcoef(theta["a"], theta["b"])[0, 1]), 1)
    0.8
    """

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        labels = _labels(mean) or _labels(covariance)
        if labels and is_pandas(covariance) and _labels(covariance):
            covariance = _in_order(covariance, labels)
        center = _plain("MultivariateNormal", "mean", mean)
        matrix = _plain("MultivariateNormal", "covariance", covariance)
        k = len(np.atleast_1d(matrix))
        if not k or matrix.shape != (k, k) or center.shape not in ((k,), ()):
            raise InputError(
                "MultivariateNormal needs a mean of shape (k,) and a covariance of shape (k, k), "
                f"not {center.shape} and {matrix.shape}. For independent components, use js.Normal."
            )
        std, factor = _std_and_factor(matrix)
        normals = Normals(np.ones(1), np.zeros((1, k)), factor[None])
        copula = normals if np.tril(factor, -1).any() else None
        distribution = Law((k,), Normal(center, std).components, copula=copula, labels=labels)
        super().__init__(distribution, mean=center, covariance=matrix)


def _in_order(covariance: Any, labels: tuple[str, ...]) -> Any:
    if set(covariance.columns) != set(labels):
        raise InputError(
            f"The covariance of MultivariateNormal has {list(covariance.columns)}, but its mean "
            f"has {list(labels)}."
        )
    named = covariance if _labels(covariance.T) else covariance.set_axis(covariance.columns)
    return named.reindex(index=list(labels), columns=list(labels))


def _std_and_factor(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The deviations, and the Cholesky factor of the correlations."""
    title, variance = "The covariance of MultivariateNormal", np.diag(covariance)
    if not np.isfinite(covariance).all():
        raise InputError(f"{title} must be finite.")
    if variance.min() <= 0:
        raise InputError(f"{title} is not positive definite: its diagonal has {variance.min():g}.")
    std = np.sqrt(variance)
    correlation = covariance / std / std[:, None]
    if abs(correlation - correlation.T).max() > _SYMMETRY:
        raise InputError(f"{title} is not symmetric. For a Cholesky factor L, pass L @ L.T.")
    correlation = (correlation + correlation.T) / 2
    if (least := np.linalg.eigvalsh(correlation)[0]) < _LEAST_EIGENVALUE:
        raise InputError(
            f"{title} is not positive definite: its correlations have the eigenvalue {least:.2g}. "
            "Check the entries. If one parameter follows from the others, compute it in the model."
        )
    return std, np.linalg.cholesky(correlation)


class FromSamples(Joint):
    """A smooth density fitted to draws, such as the chain of another experiment.

    It keeps their marginals, their correlations, curved or with several modes, and their hard
    edges: the ends of each parameter, and straight edges between two, such as m₁ > m₂.

    Args:
        chain: (n, k), or (n,) for one parameter. The columns of a DataFrame or a dict are matched
            to a tuple of names by name, if it has the same ones.
        weights: (n,), such as multiplicities or importance weights.

    >>> chain = np.sort(np.random.default_rng(0).normal(size=(2000, 2)))
    >>> theta = js.Region({("s", "m"): js.FromSamples(chain)}).sample(jax.random.key(0), 1000)
    >>> bool((theta["s"] < theta["m"]).all())
    True
    """

    def __init__(self, chain: Any, weights: ArrayLike | None = None) -> None:
        chain = without_saved_index(chain) if is_pandas(chain) else chain
        labels = _labels(chain) if np.ndim(chain) != 1 else ()
        if isinstance(chain, Mapping):
            chain = _side_by_side([_plain("FromSamples", "chain", x) for x in chain.values()])
        draws = _plain("FromSamples", "chain", chain)
        if draws.ndim not in (1, 2) or not draws.size or len(draws) < draws[0].size:
            raise InputError(
                f"FromSamples needs n draws of k parameters in the shape (n, k), not "
                f"{draws.shape}. Put the draws along the first axis, and join several chains."
            )
        weight = np.ones(len(draws))
        if weights is not None:
            weight = _plain("FromSamples", "weights", weights)
        distribution = samples.fit(draws.reshape(len(draws), -1), weight)
        distribution = dataclasses.replace(distribution, shape=draws.shape[1:], labels=labels)
        super().__init__(distribution, chain=draws, weights=weight)

    def __repr__(self) -> str:
        return f"FromSamples({len(self._arguments['chain']):,} draws of shape {self.shape})"


def _side_by_side(columns: list[np.ndarray]) -> np.ndarray:
    if len({column.shape for column in columns}) != 1 or columns[0].ndim != 1:
        shapes = [column.shape for column in columns]
        raise InputError(f"FromSamples needs equally many draws (n,) by each name, not {shapes}.")
    return np.column_stack(columns)


def dirichlet(concentration: Any) -> Law:
    """Shares that sum to one. Each takes an independent Beta share of what the earlier left."""
    alpha = as_floats("Dirichlet", "concentration", concentration)
    if len(alpha) < 2 or not ((alpha > 0) & (alpha < math.inf)).all():
        raise InputError("A Dirichlet needs two or more concentrations, positive and finite.")
    return Law(alpha.shape, Beta(alpha, alpha.sum() - alpha).components, concentration=alpha)


def sticks(alpha: np.ndarray) -> tuple[Component, ...]:
    """The latent factors of a Dirichlet. The last is a placeholder's."""
    later = np.cumsum(alpha[::-1])[::-1][1:]
    return Beta(np.append(alpha[:-1], 1), np.append(later, 1)).components


def _labels(value: Any) -> tuple[str, ...]:
    names = tuple(value.keys()) if is_pandas(value) or isinstance(value, Mapping) else ()
    return names if all(isinstance(name, str) for name in names) else ()


def _plain(title: str, name: str, value: Any) -> np.ndarray:
    if hasattr(value, "unit") or hasattr(value, "units"):
        array = as_labelled(value)
        if isinstance(array, Labelled) and array.labels.units is not None:
            raise InputError(f"`{name}` of {title} takes plain numbers, and no unit.")
    return as_floats(title, name, value)
