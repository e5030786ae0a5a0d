"""Estimators: what one head is, and what it minimises. `Network` vmaps them over all heads."""

import dataclasses
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft.errors import InputError
from jswyft.keys import from_seed
from jswyft.ratio import mlp
from jswyft.ratio.densities import Density, Grid, Mixture
from jswyft.ratio.table import Support

_NARROWEST, _WIDEST = -8.0, 2.5  # log of a component's width over that of the linear fit
_FARTHEST = 4.0  # deviations that a component may lie outside the support, so that it keeps mass
_BALANCE = 0.2  # the first weight of a Dirichlet prior on the components' shares
_SPREAD = 0.7  # of the first means: enough to tell the components apart


class Context(struct.PyTreeNode):
    """What a head knows of one row, or of n rows along a first axis. All is of order one.

    Attributes:
        inputs: (..., k) the features of the data, and the parameters that it is conditioned on.
        center: (...) a linear estimate of its target.
        std: () the error of that estimate.
        support: of its target: `low`, `high`, `step` and `log_prior` at `nodes()`.
        integers: whether any head's target is an integer, with a `step` above 0. It is static.
        heat: () falls from 1 to 0 early in a training, and is 0 in validation. A loss may weigh a
            penalty by it.
    """

    inputs: Any
    center: Any
    std: Any
    support: Support
    integers: bool = struct.field(pytree_node=False, default=False)
    heat: Any = 0.0

    def batched(self) -> "Context":
        """One row as a batch of one."""
        return self.replace(inputs=self.inputs[None], center=self.center[None])


@runtime_checkable
class Estimator(Protocol):
    """The density of one coordinate, given a `Context`. Pass yours as `Settings(estimator=)`.

    It is static under `jit`, so it must be hashable, as a frozen dataclass is.
    `examples/estimator.py` has a whole one.
    """

    def init(self, key: jax.Array, inputs: int) -> Any:
        """One head's weights for that many `inputs`, as dicts, lists and tuples of arrays."""

    def density(self, params: Any, context: Context) -> Density:
        """A `Mixture` or a `Grid`, for one row."""

    def loss(
        self, params: Any, context: Context, target: jax.Array, contrast: jax.Array
    ) -> jax.Array:
        """Nats (n,) for n rows, their true `target` (n,), and a `contrast` (n,) from the prior."""


@dataclasses.dataclass(frozen=True)
class MixtureDensity:
    """The estimator `"mixture"`: a mixture density network, as in neural posterior estimation.

    Its loss is −ln q(θ | x). That contrasts the ratio q / prior with the whole prior at once.

    Args:
        width: units in each hidden layer.
        depth: hidden layers.
        components: normals.
    """

    width: int = 64
    depth: int = 3
    components: int = 12

    def init(self, key: jax.Array, inputs: int) -> mlp.Params:
        return mlp.init(key, inputs, self.width, self.depth, 3 * self.components)

    def density(self, params: mlp.Params, context: Context) -> Mixture:
        one = self._mixtures(params, context.batched())
        return jax.tree.map(lambda a: a[:, 0] if a.ndim else a, one)

    def loss(
        self, params: mlp.Params, context: Context, target: jax.Array, contrast: jax.Array
    ) -> jax.Array:
        mixtures = self._mixtures(params, context)
        if context.integers:
            log_prob = mixtures.log_cell(target, context.support.step)
        else:
            log_prob = mixtures.log_prob(target)
        # Or the outermost components take a mode each, and all others starve.
        imbalance = -jnp.log(self.components * mixtures.shares() + 1e-7).mean(axis=0)
        return _BALANCE * context.heat * imbalance - log_prob

    def widened(self, params: mlp.Params, log_factor: float) -> mlp.Params:
        """Weights, which may be stacked, with every component wider by that factor."""
        bias = np.array(params["last"]["bias"])
        bias[..., 2 * self.components :, :] += log_factor
        return params | {"last": params["last"] | {"bias": bias}}

    def _mixtures(self, params: mlp.Params, context: Context) -> Mixture:
        """The network works in units of the linear estimate's error, so it starts as that fit."""
        log_weight, shift, log_width = jnp.split(mlp.apply(params, context.inputs.T), 3)
        offsets = np.linspace(-_SPREAD, _SPREAD, len(shift) + 2, dtype=np.float32)[1:-1, None]
        log_width = jnp.clip(log_width + np.log1p(-offsets.var()) / 2, _NARROWEST, _WIDEST)
        log_std = log_width + jnp.log(context.std)
        low, high, reach = context.support.low, context.support.high, _FARTHEST * jnp.exp(log_std)
        mean = context.center + context.std * (shift + offsets)
        return Mixture(log_weight, jnp.clip(mean, low - reach, high + reach), log_std, low, high)


@dataclasses.dataclass(frozen=True)
class Classifier:
    """The estimator `"paper"`: a classifier f(x, θ) of the log ratio, as in ratio estimation.

    Its loss is −ln σ(f(x, θ)) − ln σ(−f(x, θ′)), with a contrast θ′ from the prior.

    Args:
        width: units in each hidden layer.
        depth: hidden layers.
    """

    width: int = 64
    depth: int = 3

    def init(self, key: jax.Array, inputs: int) -> mlp.Params:
        return mlp.init(key, inputs + 2, self.width, self.depth, 1)

    def density(self, params: mlp.Params, context: Context) -> Grid:
        nodes = context.support.nodes()
        log_ratio = self._logits(params, context.batched(), nodes)
        return Grid(log_ratio + context.support.log_prior, nodes[0], nodes[-1])

    def loss(
        self, params: mlp.Params, context: Context, target: jax.Array, contrast: jax.Array
    ) -> jax.Array:
        # Each integer is spread over its cell. Even steps do, since the rows are shuffled.
        jitter = ((np.arange(len(target)) + 0.5) * 0.6180339887 % 1 - 0.5).astype(np.float32)
        joint, marginal = (
            self._logits(params, context, each + context.support.step * jitter)
            for each in (target, contrast)
        )
        return jax.nn.softplus(-joint) + jax.nn.softplus(marginal)

    def _logits(self, params: mlp.Params, context: Context, target: jax.Array) -> jax.Array:
        distance = jnp.arcsinh((target - context.center) / context.std)
        inputs = jnp.broadcast_to(context.inputs.T, (context.inputs.shape[1], len(target)))
        return mlp.apply(params, jnp.concatenate([inputs, target[None], distance[None]]))[0]


def check_estimator(estimator: Any) -> None:
    """Try a user's estimator on shapes alone, so that a fault in it costs no simulation."""
    if isinstance(estimator, type) or not isinstance(estimator, Estimator):
        raise InputError(
            'estimator must be "mixture", "paper", or an object with the methods init, density '
            f"and loss, not {estimator!r}. See js.ratio.Estimator."
        )

    def tried(support: Support) -> tuple[Any, Any]:
        rows = Context(jnp.zeros((5, 3)), jnp.zeros(5), jnp.ones(()), support)
        row = rows.replace(inputs=rows.inputs[0], center=rows.center[0])
        return estimator.density(params, row), estimator.loss(params, rows, *[rows.center] * 2)

    try:
        hash(estimator)
        params = estimator.init(from_seed(jax.device_put(np.zeros(2, np.uint32))), 3)
        density, losses = jax.eval_shape(tried, Support.flat(-1.0, 1.0))
    except Exception as error:
        raise InputError(
            f"The estimator failed on a trial of 5 rows with 3 inputs: {error}. It must be "
            "hashable, and its density and loss must work under jax.jit."
        ) from error
    leaves = jax.tree.leaves(params, lambda node: type(node) not in (dict, list, tuple))
    if not all(isinstance(leaf, jax.Array | np.ndarray) for leaf in leaves):
        raise InputError("The estimator's init must give dicts, lists and tuples of arrays.")
    if not isinstance(density, Density) or getattr(losses, "shape", None) != (5,):
        raise InputError(
            "The estimator's density must give a js.ratio.Mixture or a js.ratio.Grid, and its "
            "loss one number for each row."
        )
