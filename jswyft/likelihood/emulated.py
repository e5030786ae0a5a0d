"""The likelihood of an emulator's outputs, and how far the real runs would move its posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft.likelihood.sampling import normalised
from jswyft.likelihood.smooth import SmoothEmulator


class SmoothLikelihood(struct.PyTreeNode):
    """log p(observation | z), with the emulator's errors as further noise.

    Along an axis where they have the variance v, in units of the noise, the residual shrinks by
    √(1 + v). For a normal noise that is the integral over the errors (Kennedy and O'Hagan 2001).
    For any other it tempers the same directions.

    Attributes:
        density: the noise's, with `log_prob(x, (output, scores))`.
        steered, read: the columns of z that the model reads, and those that the noise does.
        variance: (components,) v where the noise's own scores are `reference`.
        elements: the number of those that have a density.
        x64: JAX's own setting. The density may be the user's code, and is traced under that.
    """

    emulator: SmoothEmulator
    density: Any
    observation: Any
    steered: Any
    read: Any
    variance: Any
    reference: Any
    elements: Any
    x64: bool = struct.field(pytree_node=False)

    def log_prob(self, z: jax.Array) -> jax.Array:
        """At one point (d,), within `jax.enable_x64`."""
        emulator, own = self.emulator, z[self.read]
        shrinkage = jax.lax.rsqrt(1 + self.variance * self._precision(own))
        residual = emulator.components(z[None, self.steered])[0] - emulator.observed
        output = emulator.decode(emulator.observed + shrinkage * residual)
        return self._log_density(output, own) + jnp.log(shrinkage).sum()

    def _precision(self, own: jax.Array) -> Any:
        """1 / the noise's variance, against that at `reference`, from the height of its peak."""
        if not len(self.read):
            return 1.0
        here, there = (self._log_density(self.observation, each) for each in (own, self.reference))
        return jnp.exp(jnp.clip(2 * (here - there) / self.elements, -30, 30))

    def _log_density(self, output: jax.Array, scores: jax.Array) -> jax.Array:
        arguments = self.observation, output.clip(-3e38, 3e38), scores
        x, y, own = (a.astype(jnp.float64 if self.x64 else jnp.float32) for a in arguments)
        with jax.enable_x64(self.x64):
            log_density = self.density.log_prob(x, (y, own))
        return log_density.astype(jnp.float64)


class Movement(NamedTuple):
    """How far weights move the marginal that they move most, in its own deviations.

    Attributes:
        seen: the largest change of a mean or a width.
        noise: the standard error of such a change.
    """

    seen: float
    noise: float

    @property
    def possible(self) -> float:
        """What few points cannot rule out."""
        return max(self.seen, 2 * self.noise)


def movement(z: np.ndarray, log_weight: np.ndarray) -> Movement:
    """The effect of weights (n,) on the marginals of points (n, d).

    Weights are truncated at √n times their mean (Ionides 2008).
    """
    n, weight = len(z), normalised(log_weight)
    weight = np.minimum(weight, n**-0.5)
    change = weight / weight.sum() - 1 / n
    standard = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
    statistics = np.hstack([standard, (standard**2 - 1) / 2])
    return Movement(float(np.abs(change @ statistics).max()), float(np.linalg.norm(change)))
