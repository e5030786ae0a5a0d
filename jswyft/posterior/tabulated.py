"""All 1-dim marginals as tables on the host, for the constraint, the summary and the checks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.outputs import PyTree
from jswyft.posterior.factorisation import nodes
from jswyft.priors import Transform
from jswyft.ratio import Network


class Tabulated(NamedTuple):
    """Arrays of shape (columns, nodes), in float64.

    Attributes:
        coords: ascending coordinates, from one end of the support to the other.
        log_prob: the posterior's log density in `coords`.
        log_ratio: that minus the prior's.
        cdf: the posterior's mass below `coords`.
    """

    coords: np.ndarray
    log_prob: np.ndarray
    log_ratio: np.ndarray
    cdf: np.ndarray

    @property
    def s(self) -> np.ndarray:
        """The released name of `coords`."""
        return self.coords

    def quantiles(self, levels: np.ndarray, transform: Transform) -> np.ndarray:
        """(columns, levels) in θ."""
        coords = [
            np.interp(levels, cdf, coords)
            for cdf, coords in zip(self.cdf, self.coords, strict=True)
        ]
        return transform.decode(np.transpose(coords)).T

    def densest(self, column: int, mass: float) -> np.ndarray:
        """Which nodes lie in the highest-density set that holds `mass`."""
        log_prob = self.log_prob[column]
        order = np.argsort(log_prob)  # summed from the thin end, where the small masses are
        below = np.cumsum((np.exp(log_prob) * np.gradient(self.coords[column]))[order])
        return log_prob >= log_prob[order[np.searchsorted(below, (1 - mass) * below[-1])]]

    def information(self) -> np.ndarray:
        """(columns,) each marginal's Kullback–Leibler divergence from the cut prior, in nats."""
        widths = np.gradient(self.coords, axis=1)
        prior = np.exp(self.log_prob - self.log_ratio) * widths
        gain = np.exp(self.log_prob) * widths * self.log_ratio
        return gain.sum(axis=1) + np.log(prior.sum(axis=1))

    def spans(self, column: int, keep: np.ndarray) -> np.ndarray:
        """The intervals (n, 2) in `coords` that reach one node beyond each stretch of kept ones."""
        edges = np.flatnonzero(np.diff(keep, prepend=False, append=False)).reshape(-1, 2)
        return self.coords[column].take(edges - [1, 0], mode="clip")


def tabulate(network: Network, observation: PyTree, transform: Transform) -> Tabulated:
    """Tabulate every head of a network of 1-dim heads."""
    batch = jax.tree.map(lambda a: a[None], jax.device_get(observation))
    tables = jax.device_get(_tabulate(*jax.device_put(network.summarised_on_host(batch))))
    coords, log_prob, cdf = (table.astype(float) for table in tables)
    log_prior = log_prior_in(transform, coords.T).T
    return Tabulated(coords, log_prob, log_prob - log_prior, np.maximum.accumulate(cdf, axis=1))


def log_prior_in(transform: Transform, coords: np.ndarray) -> np.ndarray:
    """The log density, up to a constant, of the cut prior in the coordinates `coords` (..., d)."""
    theta = transform.decode(coords)
    with np.errstate(invalid="ignore"):
        log_prior = transform.log_prior(theta) - transform.log_jacobian(theta)
    return np.where(np.isfinite(log_prior), log_prior, -1e3)


@devices.jit
def _tabulate(network: Network, batch: PyTree) -> tuple[jax.Array, ...]:
    features = network.features(batch)[0]
    heads = len(network.wiring.target)

    def head(index: jax.Array) -> tuple[jax.Array, ...]:
        density = network.density(index, features, jnp.zeros(heads))
        coords = nodes(density)
        return coords, jax.vmap(density.log_prob)(coords), jax.vmap(density.cdf)(coords)

    return jax.lax.map(head, jnp.arange(heads))
