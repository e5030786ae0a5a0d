"""The small residual network of the built-in estimators.

Rows run along the *last* axis, which keeps the sums over a mixture's few components vectorised.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.keys import host_rng

Params = dict[str, Any]

_CORNER = 0.02  # half the width of the activation's bend


def init(key: jax.Array, inputs: int, width: int, depth: int, outputs: int) -> Params:
    """Weights under which the output is zero. They are drawn on the host, to compile nothing."""
    rng = host_rng(key)

    def layer(n_in: int, n_out: int, gain: float, bias: float = 0.0) -> Params:
        kernel = rng.normal(0, gain / np.sqrt(n_in), (n_out, n_in))
        return {"kernel": kernel.astype("f4"), "bias": rng.normal(0, bias, (n_out, 1)).astype("f4")}

    return {
        "first": layer(inputs, width, 1.0, bias=0.5),
        "hidden": [layer(width, width, 1.0) for _ in range(depth - 1)],
        "last": layer(width, outputs, 0.0),
    }


def sizes(params: Params) -> tuple[int, int, int]:
    """The width, the depth and the outputs of weights, which may be stacked."""
    outputs, width = params["last"]["kernel"].shape[-2:]
    return width, len(params["hidden"]) + 1, outputs


def apply(params: Params, x: jax.Array) -> jax.Array:
    """Outputs (outputs, n) for inputs (inputs, n)."""

    def dense(layer: Params, x: jax.Array) -> jax.Array:
        return layer["kernel"] @ x + layer["bias"]

    hidden = _ramp(dense(params["first"], x))
    for layer in params["hidden"]:
        hidden += _ramp(dense(layer, hidden))
    return dense(params["last"], hidden)


@jax.custom_jvp
def _ramp(z: jax.Array) -> jax.Array:
    """A ReLU with a rounded corner: it learns sharp posteriors better than SiLU, and is cheaper."""
    return _CORNER * _slope(z) ** 2 + jnp.maximum(z - _CORNER, 0)


def _slope(z: jax.Array) -> jax.Array:
    return jnp.clip(z / (2 * _CORNER) + 0.5, 0, 1)


_ramp.defjvps(lambda tangent, _, z: tangent * _slope(z))
