"""What simulated outputs look like, so that an observation unlike them can be told."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft import devices
from jswyft.outputs import PyTree
from jswyft.outputs.catalog import ragged
from jswyft.ratio import Network
from jswyft.ratio.scaling import as_real
from jswyft.training import full_precision

ANCHORS = 256
_MARGIN = 1.5  # over the largest score of a simulated row
_SAME = 1e-3  # rows this close are equal, as outputs of a few whole numbers often are


class OutlierTest(struct.PyTreeNode):
    """A few simulated rows, and how far from them others came.

    All scores are distances, so that a noise-free observation, which is closer to everything
    than a real one, passes.

    Attributes:
        anchors: (ANCHORS, features) the heads' inputs for simulated rows.
        gain: (features,) 1 for the inputs on which some head depends, else 0.
        limits: (3,) for the distance to the nearest anchor, the size of the scaled output, and
            the number of otherwise constant elements that differ.
    """

    anchors: Any
    gain: Any
    limits: Any

    @classmethod
    def fit(cls, network: Network, measures: tuple[np.ndarray, np.ndarray], rows: int) -> Self:
        """From the `measure` of simulated rows, of which the first `rows` are distinct."""
        inputs, sizes = measures
        gain = np.zeros(inputs.shape[1], np.float32)
        gain[network.wiring.reads[network.wiring.gain == 1]] = 1
        # Rows repeat with a period of `rows`, and no row may be measured against itself. Of wide
        # outputs only a few are measured, and half of those must be left to set the limit.
        rows = min(rows, len(inputs))
        anchor = np.arange(len(inputs)) % rows < min(ANCHORS, max(1, rows // 2))
        anchors = inputs[anchor][np.arange(ANCHORS) % anchor.sum()]
        outlier_test = cls(anchors, gain, None)
        nearest = outlier_test._nearest(inputs[~anchor]).max(initial=_SAME)
        return outlier_test.replace(limits=_MARGIN * np.array([nearest, *sizes.max(axis=0)]))

    def excess(self, network: Network, observation: PyTree) -> bool:
        """Whether `observation` lies farther out than the limits."""
        batch = jax.tree.map(lambda a: a[None], jax.device_get(observation))
        inputs, sizes = jax.device_get(measure(*jax.device_put(network.summarised_on_host(batch))))
        outlier_test = jax.device_get(self)
        return not np.all(
            np.array([*outlier_test._nearest(inputs), *sizes[0]]) <= outlier_test.limits
        )

    def _nearest(self, inputs: np.ndarray) -> np.ndarray:
        a, b = inputs.astype(float) * self.gain, self.anchors.astype(float) * self.gain
        squares = (a**2).sum(axis=1)[:, None] - 2 * a @ b.T + (b**2).sum(axis=1)
        return np.sqrt(np.maximum(squares.min(axis=1), 0))


@devices.jit
def measure(network: Network, output: PyTree) -> tuple[jax.Array, jax.Array]:
    """For a batch of outputs: the heads' inputs, and the other two scores (n, 2)."""
    network, output = network.summarised(output)
    arrays = zip(network.scalings, jax.tree.leaves(output), ragged(output), strict=True)
    (squares, changed), count = jnp.zeros((2, len(jax.tree.leaves(output)[0]))), 0
    for scaling, leaf in ((scaling, leaf) for scaling, leaf, is_ragged in arrays if not is_ragged):
        x = jnp.asarray(as_real(leaf), float)
        differs = (scaling.factor == 0) & ~jnp.isclose(x, scaling.center, rtol=1e-4, atol=0)
        squares += (scaling(leaf) ** 2).reshape(len(x), -1).sum(axis=1)
        changed += differs.reshape(len(x), -1).sum(axis=1)
        count += x[0].size
    sizes = jnp.stack([jnp.sqrt(squares / max(count, 1)), changed], axis=1)
    with full_precision():
        return network.linear(network.features(output))[0], sizes
