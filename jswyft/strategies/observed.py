"""What an analysis learned of the observation's likelihood, for the user's own JAX code."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.errors import InputError
from jswyft.priors import Region


@dataclasses.dataclass(frozen=True, eq=False)
class ObservedLikelihood:
    """The likelihood of an analysis's observation, as a function of the parameters.

    Attributes:
        region: where it is known. That holds all but ε of the analysis's own posterior.
    """

    region: Region
    of_columns: Callable[[jax.Array], jax.Array] = dataclasses.field(repr=False)

    def log_prob(self, theta: Mapping[str, Any]) -> jax.Array:
        """Its logarithm at one point, up to a constant, and −∞ outside `region`.

        It works under `jit`, `vmap` and `grad`. An emulator has first derivatives only.
        """
        self.region.check_resolution()
        point = jnp.asarray(self.region.columns.pack(theta), float)
        if point.ndim != 1:
            raise InputError(
                f"log_prob takes one point, and was given {point.shape[:-1]} of them. Use "
                "jax.vmap(state.likelihood.log_prob)."
            )
        inside = self.region.covers(point)
        value = self.of_columns(jnp.where(inside, point, self._anchor))  # no NaN in a gradient
        return jnp.where(inside, value, -jnp.inf)

    @functools.cached_property
    def _anchor(self) -> np.ndarray:
        return self.region.draw_matrix(np.random.default_rng(0), 1)[0]
