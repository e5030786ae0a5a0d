"""The density of a noise that states its own, for flattened data of which some may be masked.

A point is (y, z): a flattened output, and the normal scores of the parameters that the noise reads.
"""

import collections
import json
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft import devices
from jswyft.likelihood.noise import log_poisson
from jswyft.outputs import PyTree, Structure, as_tree
from jswyft.outputs.flat import ravel, unravel
from jswyft.priors.score_map import ScoreMap
from jswyft.training import full_precision

_IMPOSSIBLE = 30.0  # nats, for a term whose density is zero or undefined
_LARGEST = 1e12  # of a residual, so that a sum of squares stays finite


class UserFunction(struct.PyTreeNode):
    """A user's `function(x, theta, output)`, for flattened arrays and normal scores.

    Attributes:
        places: of those scores among the prior's.
        floor: (elements,) the least output. An emulator's may dip below zero, as the model's never
            does.
        forms: JSON of the structures of the output and of the data.
        function, parameters: None in a saved posterior.
    """

    places: Any
    floor: Any
    forms: str = struct.field(pytree_node=False)
    function: Callable[..., Any] | None = struct.field(pytree_node=False, default=None)
    parameters: ScoreMap | None = None

    @property
    def structures(self) -> list[Structure]:
        return list(map(Structure.from_data, json.loads(self.forms)))

    def __call__(self, x: jax.Array, y: jax.Array, z: jax.Array) -> PyTree:
        assert self.function is not None and self.parameters is not None
        output, data = self.structures
        theta = collections.OrderedDict(self.parameters(z))  # JAX would sort a dict
        y = unravel(output, jnp.maximum(y, self.floor), integers=True)
        return as_tree(self.function(unravel(data, x, integers=True), theta, y))


class IndependentNormal(struct.PyTreeNode):
    """Normal errors on the elements `index`, with deviations of about `unit`.

    Attributes:
        std: gives the deviations, if they vary.
        tabulated: whether a point has those deviations in place of scores, as when it was saved.
    """

    index: Any
    unit: Any
    std: UserFunction | None = None
    tabulated: bool = struct.field(pytree_node=False, default=False)

    def __call__(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        residual = ((x - y)[self.index] / self.unit).clip(-_LARGEST, _LARGEST)
        if self.std is None and not self.tabulated:
            return -(residual**2).sum() / 2
        ratio = jnp.abs(z if self.std is None else self.std(x, y, z))[self.index] / self.unit
        valid = (ratio > 0) & jnp.isfinite(ratio)
        ratio = jnp.where(valid, ratio, 1)
        white = (residual / ratio).clip(-_LARGEST, _LARGEST)
        return -(white**2 / 2 + jnp.where(valid, jnp.log(ratio), _IMPOSSIBLE)).sum()


class CorrelatedNormal(struct.PyTreeNode):
    """Normal errors on the elements `index`, which `whitening` makes independent and standard.

    Data and output are whitened apart, about an `origin`, so that many pairs of them are cheap.
    """

    index: Any
    origin: Any
    whitening: Any

    def __call__(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        with full_precision():
            data, mean = (self.whitening @ (a[self.index] - self.origin) for a in (x, y))
        return -((data - mean).clip(-_LARGEST, _LARGEST) ** 2).sum() / 2


class PoissonCounts(struct.PyTreeNode):
    """Counts in the elements `index`."""

    index: Any

    def __call__(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        return log_poisson(x[self.index].clip(min=0), y[self.index].clip(1e-10, 1e20)).sum()


class UserTerms(struct.PyTreeNode):
    """The sum of those terms of a user's `log_prob` that are of observed numbers.

    Where a term has no density, it takes a low one that falls with the distance from the data. So
    a search can still tell near from far.

    Attributes:
        observed, unit: (elements,) which numbers were observed, and the size of their noise.
        observation: (elements,) with a draw of the noise for each masked number.
        kept, level: (terms,) which terms count, and their typical values, which are subtracted.
    """

    log_prob: UserFunction
    observed: Any
    unit: Any
    observation: Any
    kept: Any = None
    level: Any = None

    def terms(self, x: jax.Array, y: jax.Array, z: jax.Array, totals: jax.Array) -> tuple[Any, Any]:
        """All terms (terms,), and for each the sum of `totals` (elements,) over its numbers."""
        terms = jax.tree.leaves(self.log_prob(x, y, z))
        parts = jax.tree.leaves(unravel(self.log_prob.structures[1], totals))
        pairs = list(zip(terms, parts, strict=False))
        if len(terms) != len(parts) or any(a.shape != b.shape[: a.ndim] for a, b in pairs):
            return ravel(terms).sum()[None], totals.sum()[None]
        sums = [(b.real + b.imag).sum(axis=tuple(range(a.ndim, b.ndim))) for a, b in pairs]
        return ravel(terms), ravel(sums)

    def __call__(self, x: jax.Array, y: jax.Array, z: jax.Array) -> jax.Array:
        x = jnp.where(self.observed, x, self.observation)
        terms, squares = self.terms(x, y, z, ((x - y) / self.unit).clip(-_LARGEST, _LARGEST) ** 2)
        terms = jnp.where(jnp.isfinite(terms), terms - self.level, -_IMPOSSIBLE - squares / 2)
        return jnp.where(self.kept, terms, 0).sum()


class KnownDensity(struct.PyTreeNode):
    """p(x | y, z) of a `js.Noise`. It answers as a `NoiseDensity` does, and holds everywhere.

    Attributes:
        elements, sizes: the places of the observed numbers, and the size of their noise.
        offset: what `log_prob` lacks of the normalised log density.
        middle, width: (f,) of the normal scores near which the search is.
    """

    distribution: IndependentNormal | CorrelatedNormal | PoissonCounts | UserTerms
    elements: Any
    sizes: Any
    offset: Any
    middle: Any
    width: Any
    footprint = 1  # see `Summary`
    support = np.inf  # see `NoiseDensity`

    def log_prob(self, x: jax.Array, point: tuple[jax.Array, jax.Array]) -> jax.Array:
        """At a `point` (y, z)."""
        distribution = jax.tree.map(jnp.asarray, self.distribution)
        total = distribution(*(jnp.asarray(a, float) for a in (x, *point)))
        return jnp.nan_to_num(total, nan=-1e30, neginf=-1e30)

    def log_constant(self, observation: np.ndarray) -> float:
        """What `log_prob` lacks of the normalised log density."""
        return float(self.offset)

    @property
    def moves_with_output(self) -> bool:
        """Whether the size of the noise may be another near other outputs."""
        normal = isinstance(self.distribution, IndependentNormal) and self.distribution.std is None
        return not normal and not isinstance(self.distribution, CorrelatedNormal)

    @property
    def shares_work(self) -> bool:
        """Whether many points cost little more than one."""
        return isinstance(self.distribution, CorrelatedNormal)

    @property
    def lacks_code(self) -> bool:
        """Whether it was loaded without the user's `log_prob`."""
        return (
            isinstance(self.distribution, UserTerms) and self.distribution.log_prob.function is None
        )

    def without_std(self, points: tuple[Any, Any]) -> tuple[Self, tuple[Any, Any]]:
        """The same density at these `points`, with a table in place of a function `std`."""
        if not isinstance(self.distribution, IndependentNormal) or self.distribution.std is None:
            return self, points
        table = jax.device_get(_deviations(*jax.device_put((self.distribution.std, *points))))
        return self.replace(distribution=self.distribution.replace(std=None, tabulated=True)), (
            points[0],
            table,
        )


@devices.jit
def _deviations(std: UserFunction, y: jax.Array, z: jax.Array) -> jax.Array:
    return jax.vmap(std)(y, y, z)
