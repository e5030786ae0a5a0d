"""The network: scaling, a shared featurizer, and independent heads. Its loss, and one step."""

import functools
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct

from jswyft import devices
from jswyft.keys import as_key, from_seed, host_rng
from jswyft.outputs import PyTree
from jswyft.ratio import modules
from jswyft.ratio.densities import Density, Grid
from jswyft.ratio.estimators import Context, Estimator
from jswyft.ratio.featurizers import Auto
from jswyft.ratio.scaling import Scaling, fit_scalings, scale
from jswyft.ratio.settings import Settings
from jswyft.ratio.start import Conditional, Conditioning, Linear
from jswyft.ratio.table import Batch, Support, Table, draw_seeds, observe_twice
from jswyft.training import descend, full_precision

_SAMPLE_BYTES, _SAMPLE_ROWS = 2**27, 2**14  # the rows that scaling and the start are fitted to
_ENSEMBLE_HEADS = 16  # heads and their copies together, beyond which there are no copies


class Network(struct.PyTreeNode):
    """Heads over a shared featurizer. Only `params` is trained.

    Attributes:
        params: `{"featurizer": ..., "heads": ...}`; the heads' have the axes (heads, members).
        variables: the featurizer's other collections, such as batch statistics.
        scalings: one for each leaf of the output.
        linear: the standardisation of the features, and the linear fit that heads start from.
        wiring: each head's target, conditions and inputs.
        support: of each head's target.
        estimator: what each head is, and what it minimises.
        integers: whether any target is one. Only then is the loss compiled for cells.
        summary: a fixed map that outputs pass through before all else, or None.
    """

    params: Any
    variables: dict[str, Any]
    scalings: tuple[Scaling, ...]
    linear: Linear
    wiring: Conditioning
    support: Support
    featurizer: nn.Module = struct.field(pytree_node=False)
    estimator: Estimator = struct.field(pytree_node=False)
    integers: bool = struct.field(pytree_node=False)
    summary: Any = None

    def summarised(self, output: PyTree) -> tuple["Network", PyTree]:
        """The network behind the summary, and what that sees of a batch of outputs."""
        if self.summary is None:
            return self, output
        return self.replace(summary=None), self.summary(output)

    def summarised_on_host(self, output: PyTree) -> tuple["Network", PyTree]:
        """The same outside `jit`, so that the summary is not compiled into every later function."""
        if self.summary is None:
            return self, output
        return self.replace(summary=None), self.summary.on_host(output)

    def features(self, output: PyTree) -> jax.Array:
        """The features (n, k) of a batch of outputs, each row by itself."""
        variables = self.variables | {"params": self.params["featurizer"]}
        scaled = scale(self.scalings, self.summarised(output)[1], float)
        with full_precision():
            return modules.in_evaluation(self.featurizer, variables, scaled)

    def density(self, head: Any, features: jax.Array, s: jax.Array) -> Density:
        """A head's density, given one row's `features` (k,) and coordinates `s` (d,)."""
        members = self._members(head, features, s)
        return type(members).average(members)

    def _members(self, head: Any, features: jax.Array, s: jax.Array) -> Any:
        parts = self.params["heads"], self.wiring, self.support
        weights, conditioning, support = jax.tree.map(lambda a: jnp.asarray(a)[head], parts)
        with full_precision():
            rows = self._context(conditioning, support, self.linear(features[None]), s[None])
            row = rows.replace(inputs=rows.inputs[0], center=rows.center[0])
            return jax.vmap(lambda member: self.estimator.density(member, row))(weights)

    @property
    def gridded(self) -> bool:
        """Whether a density is a `Grid`, whose many nodes leave room for few rows at a time."""
        features, coordinates = (jax.ShapeDtypeStruct((n,), "f4") for n in self.linear.slope.shape)
        return isinstance(jax.eval_shape(Network._members, self, 0, features, coordinates), Grid)

    def _context(
        self,
        conditioning: Conditioning,
        support: Support,
        linear: tuple[Any, Any],
        coordinates: jax.Array,
    ) -> Context:
        inputs, center = conditioning(*linear, coordinates)
        return Context(inputs, center, conditioning.std, support, self.integers)


def init(
    key: jax.Array,
    table: Table,
    links: Sequence[Conditional],
    featurizer: nn.Module | None = None,
    settings: Settings | None = None,
) -> Network:
    """A fresh network with a head for each `(target, given)` of `links`, started from `table`.

    Example:
        >>> s = np.random.default_rng(0).uniform(-1, 1, (500, 2))
        >>> table = js.ratio.Table.of(s, s.sum(axis=1))
        >>> network = js.ratio.init(jax.random.key(0), table, [(0, ()), (1, (0,))])
        >>> network.wiring.target
        array([0, 1], dtype=int32)
    """
    rng, settings = host_rng(as_key(key)), settings or Settings()
    featurizer = Auto() if featurizer is None else featurizer
    clean = table.filled(table.fitting(_SAMPLE_BYTES, _SAMPLE_ROWS))
    seeds = draw_seeds(rng, len(clean.weight))
    noisy, quiet = observe_twice(table.noise, seeds, clean)
    good = noisy.weight > 0
    pooled = getattr(featurizer, "exchangeable", False)
    leaves, scalings = jax.tree.leaves(noisy.output), fit_scalings(noisy.output, good, pooled)
    if table.masks:
        scalings = tuple(map(_masked, scalings, leaves, table.masks))
    started = _start(featurizer, *jax.device_put((seeds[0], scalings, quiet.output, noisy.output)))
    variables, features = jax.device_get(started)
    params = variables.pop("params", {})

    features, coords = features[good].astype(float), noisy.coordinates[good].astype(float)
    independent = min(len(table), len(coords))
    linear = Linear.fit(features, coords, independent, learned=bool(params))
    inputs, estimate = linear(features)
    conditioning = Conditioning.fit(links, inputs, coords, coords - estimate, independent)
    most = 4 if table.noise is None else 2  # redrawn noise leaves less for an average to remove
    members = settings.ensemble or int(np.clip(_ENSEMBLE_HEADS // len(links), 1, most))
    support = jax.tree.map(lambda a: a[conditioning.target], table.support)
    # Rounding to an integer adds a variance of step²/12, which the start must not count twice.
    variance = np.maximum(conditioning.std**2 - support.step**2 / 12, (support.step / 4) ** 2)
    conditioning = conditioning.replace(std=np.sqrt(variance))
    linear, conditioning, support = jax.tree.map(_single, (linear, conditioning, support))
    estimator = settings.resolved_estimator
    heads = _stacked(estimator, draw_seeds(rng, len(links), members), conditioning.size)
    return Network(
        {"featurizer": params, "heads": heads},
        variables,
        scalings,
        linear,
        conditioning,
        support,
        featurizer,
        estimator,
        bool(support.step.any()),
    )


def _stacked(estimator: Estimator, seeds: np.ndarray, inputs: int) -> Any:
    """Fresh weights with the axes (heads, members), from `seeds` (heads, members, 2)."""
    keys = (from_seed(jax.device_put(seed)) for seed in seeds.reshape(-1, 2))
    each = jax.device_get([estimator.init(key, inputs) for key in keys])
    return jax.tree.map(lambda *a: np.reshape(a, seeds.shape[:2] + a[0].shape), *each)


def _masked(scaling: Scaling, leaf: np.ndarray, mask: np.ndarray) -> Scaling:
    return scaling.without(mask[..., None] if leaf.dtype.kind == "c" else mask)


def _single(x: np.ndarray) -> np.ndarray:
    return x.astype(np.float32) if x.dtype.kind == "f" else x


@functools.partial(devices.jit, static=(0,))
def _start(
    featurizer: nn.Module, seed: jax.Array, scalings: Any, quiet: PyTree, noisy: PyTree
) -> tuple[modules.Variables, jax.Array]:
    key, x = from_seed(seed), scale(scalings, noisy)
    with full_precision():
        variables = modules.initialise(featurizer, key, scale(scalings, quiet))
        variables = modules.calibrate(featurizer, variables, key, x)
        return variables, modules.in_evaluation(featurizer, variables, x)


def loss(network: Network, batch: Batch) -> jax.Array:
    """The estimator's mean loss, (heads, members), on a batch that has its noise."""
    return _head_losses(network, network.features(batch.output), batch)


def _head_losses(network: Network, features: jax.Array, batch: Batch, heat: Any = 0.0) -> jax.Array:
    def head(members: Any, conditioning: Conditioning, support: Support) -> jax.Array:
        context = network._context(conditioning, support, linear, batch.coordinates).replace(
            heat=heat
        )
        targets = batch.coordinates[:, conditioning.target], batch.contrast[:, conditioning.target]
        return jax.vmap(lambda member: network.estimator.loss(member, context, *targets))(members)

    batch = jax.tree.map(jnp.asarray, batch.replace(output=None, theta=None))  # a table's are NumPy
    share = batch.weight / jnp.maximum(batch.weight.sum(), 1e-30)
    with full_precision():
        linear = network.linear(features)
        return jax.vmap(head)(network.params["heads"], network.wiring, network.support) @ share


def step(
    key: jax.Array,
    network: Network,
    opt_state: optax.OptState,
    batch: Batch,
    optimizer: optax.GradientTransformation,
) -> tuple[Network, optax.OptState, jax.Array]:
    """One optax step for all heads at once, on a batch that has its noise.

    `key` is for the featurizer's dropout. Under `jax.jit`, `optimizer` is static.

    Returns:
        The network, the optimiser's state, and the losses (heads, members) before the step.
    """
    return descend(losses_and_variables, key, network, opt_state, batch, optimizer)


def losses_and_variables(
    network: Network, batch: Batch, key: jax.Array | None, heat: Any = 0.0
) -> tuple[jax.Array, modules.Variables]:
    """`loss` as the trainer takes it. With a `key` the featurizer is in training."""
    if key is None:
        return loss(network, batch), network.variables
    variables = network.variables | {"params": network.params["featurizer"]}
    scaled = scale(network.scalings, network.summarised(batch.output)[1])
    features, changed = modules.in_training(network.featurizer, variables, key, scaled)
    return _head_losses(network, features, batch, heat), network.variables | changed
