"""One head: a small residual network that gives the density of one coordinate.

These functions are written for a single head and vmapped over all. Rows run along the *last*
axis, which keeps the sums over a mixture's few components vectorised.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.ratio.densities import Grid, Mixture
from jswyft.ratio.settings import Settings
from jswyft.ratio.start import Wiring
from jswyft.ratio.table import Support

Weights = dict[str, Any]

_NARROWEST, _WIDEST = -8.0, 2.5  # log of a component's width over that of the linear fit
_FARTHEST = 4.0  # deviations that a component may lie outside the support, so that it keeps mass
_CORNER = 0.02  # half the width of the activation's bend
_SPREAD = 0.7  # of the first means: enough to tell the components apart


def initial_weights(
    rng: np.random.Generator, wiring: Wiring, members: int, settings: Settings
) -> Weights:
    """Weights stacked as (heads, members, ...). A mixture head starts as the linear fit."""
    heads, conditions = wiring.given.shape
    paper = settings.estimator == "paper"
    inputs = wiring.reads.shape[1] + 2 * conditions + 1 + 2 * paper
    outputs = 1 if paper else 3 * settings.components

    def layer(n_in: int, n_out: int, gain: float, bias: float = 0.0) -> Weights:
        kernel = rng.normal(0, gain / np.sqrt(n_in), (heads, members, n_out, n_in))
        return {"kernel": kernel, "bias": rng.normal(0, bias, (heads, members, n_out, 1))}

    width = settings.width
    weights = {
        "first": layer(inputs, width, 1.0, bias=0.5),
        "hidden": [layer(width, width, 1.0) for _ in range(settings.depth - 1)],
        "last": layer(width, outputs, 0.0),
    }
    return jax.tree.map(lambda a: a.astype(np.float32), weights)


@jax.custom_jvp
def _ramp(z: jax.Array) -> jax.Array:
    """A ReLU with a rounded corner: it learns sharp posteriors better than SiLU, and is cheaper."""
    return _CORNER * _slope(z) ** 2 + jnp.maximum(z - _CORNER, 0)


def _slope(z: jax.Array) -> jax.Array:
    return jnp.clip(z / (2 * _CORNER) + 0.5, 0, 1)


_ramp.defjvps(lambda tangent, _, z: tangent * _slope(z))


def _mlp(weights: Weights, x: jax.Array) -> jax.Array:
    def dense(layer: Weights, x: jax.Array) -> jax.Array:
        return layer["kernel"] @ x + layer["bias"]

    hidden = _ramp(dense(weights["first"], x))
    for layer in weights["hidden"]:
        hidden += _ramp(dense(layer, hidden))
    return dense(weights["last"], hidden)


def context(
    wiring: Wiring, inputs: jax.Array, estimate: jax.Array, s: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """What a head sees (k, n), and the linear estimate of its target (n,).

    Args:
        wiring: of one head.
        inputs: (features, n).
        estimate: (d, n) the linear estimate of each coordinate from the features alone.
        s: (d, n) coordinates, of which only the given ones are read.
    """
    given = s[wiring.given] * wiring.mask[:, None]
    residual = wiring.decorrelate @ (given - estimate[wiring.given])
    center = estimate[wiring.target] + wiring.slope @ residual
    read = inputs if len(inputs) == len(wiring.reads) else inputs[wiring.reads]
    return jnp.concatenate([read * wiring.gain[:, None], given, residual, center[None]]), center


def mixture(
    weights: Weights, wiring: Wiring, support: Support, seen: jax.Array, center: jax.Array
) -> Mixture:
    """The density of a mixture head, in units of the linear fit's error about its estimate."""
    log_weight, shift, log_width = jnp.split(_mlp(weights, seen), 3)
    offsets = np.linspace(-_SPREAD, _SPREAD, len(shift) + 2, dtype=np.float32)[1:-1, None]
    log_width = jnp.clip(log_width + np.log1p(-offsets.var()) / 2, _NARROWEST, _WIDEST)
    log_std = log_width + jnp.log(wiring.std)
    reach = _FARTHEST * jnp.exp(log_std)
    mean = center + wiring.std * (shift + offsets)
    mean = jnp.clip(mean, support.low - reach, support.high + reach)
    return Mixture(log_weight, mean, log_std, support.low, support.high)


def widened(weights: Weights, log_factor: float) -> Weights:
    """Stacked mixture heads, with every component wider by that factor."""
    bias = np.array(weights["last"]["bias"])
    bias[:, :, 2 * bias.shape[2] // 3 :] += log_factor
    return weights | {"last": weights["last"] | {"bias": bias}}


def logit(
    weights: Weights, wiring: Wiring, seen: jax.Array, center: jax.Array, s: jax.Array
) -> jax.Array:
    """The paper's classifier f(x, θ), which estimates the log ratio at the targets `s` (n,)."""
    distance = jnp.arcsinh((s - center) / wiring.std)
    seen = jnp.broadcast_to(seen, (len(seen), len(s)))
    return _mlp(weights, jnp.concatenate([seen, s[None], distance[None]]))[0]


def grid(
    weights: Weights, wiring: Wiring, support: Support, seen: jax.Array, center: jax.Array
) -> Grid:
    """The density of a classifier head for one row: its ratio times the prior."""
    nodes = support.nodes()
    log_ratio = logit(weights, wiring, seen, center, nodes)
    return Grid(log_ratio + support.log_prior, nodes[0], nodes[-1])
