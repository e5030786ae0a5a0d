"""Derived parameters within a posterior: their names, their coordinates and their marginals."""

import dataclasses
from typing import Any, Self

import jax
import numpy as np
from flax import struct

from jswyft.errors import InputError
from jswyft.posterior.marginal import Marginal
from jswyft.priors import Columns, Region, Transform


class Derived(struct.PyTreeNode):
    """Where derived parameters live. The functions themselves are not kept.

    Attributes:
        reference: a simple distribution for each, with about its range and spread in the region.
            It only gives heads their coordinates, and is not the prior that the function implies.
    """

    reference: Region
    transform: Transform

    @classmethod
    def of(cls, reference: Region) -> Self:
        return cls(reference, reference.transform())


def with_derived(own: Columns, derived: Columns) -> Columns:
    """The prior's columns, and then the derived ones."""
    return dataclasses.replace(
        own,
        shapes=own.shapes + derived.shapes,
        discrete=own.discrete + derived.discrete,
        log=own.log + derived.log,
        declared=own.declared + tuple(len(own) + column for column in derived.declared),
        units=own.units and own.units + (None,) * len(derived),
    )


class JoinedTransform(struct.PyTreeNode):
    """That of some parameters and then of some derived ones, as far as a marginal needs it."""

    own: Transform
    derived: Transform

    @property
    def low(self) -> Any:
        return _join(self.own.low, self.derived.low)

    @property
    def high(self) -> Any:
        return _join(self.own.high, self.derived.high)

    @property
    def step(self) -> Any:
        return _join(self.own.step, self.derived.step)

    def take(self, columns: np.ndarray) -> Any:
        """The transform of some ascending columns, which is a plain one if they are of one kind."""
        count = len(self.own.low)
        own, derived = columns[columns < count], columns[columns >= count] - count
        if len(own) and len(derived):
            return JoinedTransform(self.own.take(own), self.derived.take(derived))
        return self.own.take(own) if len(own) else self.derived.take(derived)

    def encode(self, theta: Any) -> Any:
        return self._by_part(Transform.encode, theta)

    def decode(self, coords: Any) -> Any:
        return self._by_part(Transform.decode, coords)

    def inside(self, theta: Any) -> Any:
        return self._by_part(Transform.inside, theta)

    def log_jacobian(self, theta: Any) -> Any:
        return self._by_part(Transform.log_jacobian, theta)

    def _by_part(self, method: Any, x: Any) -> Any:
        count = len(self.own.low)
        return _join(method(self.own, x[..., :count]), method(self.derived, x[..., count:]))


def _join(*parts: Any) -> Any:
    xp: Any = jax.numpy if any(isinstance(part, jax.Array) for part in parts) else np
    return xp.concatenate(parts, axis=-1)


class DerivedMarginal(Marginal):
    """A marginal with a derived parameter, whose prior has no known density."""

    def log_ratio(self, values: Any) -> jax.Array:
        raise InputError(
            f"{self!r} has a derived parameter, whose prior density is not known, so it has no "
            "ratio. Use log_prob."
        )
