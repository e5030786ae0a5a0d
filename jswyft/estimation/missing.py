"""Where runs go missing, through a timeout or a killed worker, so that it biases nothing."""

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.keys import subkey
from jswyft.ratio import Network, Settings, Support, Table, train

_FEWEST = 5  # missing rows from which a pattern can be learned
_RAREST = 0.02  # so that no row stands in for more than 50


def presence(key: jax.Array, coords: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The probability (n,) that a run at each of the coordinates `coords` (n, d) finishes.

    It is a posterior like any other: that of a flag, 1 for missing and −1 if not, given `coords`.
    """
    if missing.sum() < _FEWEST:
        return np.ones(len(coords))
    table = Table.of(np.where(missing, 1, -1)[:, None], coords)
    support = Support.flat([-2], [2]).replace(step=np.full(1, 2, np.float32))
    table = Table(table.rows, support, table.index)
    network, _ = train(subkey(key, 2), table, [(0, ())], settings=Settings(components=4))
    padded = np.pad(coords, [(0, 2 ** (len(coords) - 1).bit_length() - len(coords)), (0, 0)])
    present = jax.device_get(_below_zero(*jax.device_put((network, padded))))
    return np.maximum(present[: len(coords)], _RAREST)


@devices.jit
def _below_zero(network: Network, coords: jax.Array) -> jax.Array:
    return jax.vmap(lambda x: network.density(0, x, jnp.zeros(1)).cdf(jnp.zeros(())))(
        network.features(coords)
    )
