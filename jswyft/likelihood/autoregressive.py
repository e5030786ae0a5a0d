"""A likelihood that is learned one element at a time: Π q(xₜ | the elements before it, θ).

One small network serves every element, so a row of 1,000 trials is 1,000 examples. What an element
may see of its past, and which elements are alike, are arrays: every layout shares compiled code.
"""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax.scipy.special import logsumexp

from jswyft import devices
from jswyft.keys import from_seed
from jswyft.training import full_precision

COMPONENTS = 5
RECENT = 4  # elements of the past whose slopes may change with the parameters
_MOST_SQUARED = 5  # parameters, up to which the linear start has quadratic terms
_SPREAD = (-0.6, -0.3, 0.0, 0.3, 0.6)  # of the components' first means, to tell them apart
_LOGISTIC = 1.7  # a logistic of this slope is closest to a unit normal


def polynomial(u: Any, xp: Any = jnp) -> Any:
    """The terms (..., terms) in the parameters (..., d) of the linear start."""
    d = u.shape[-1]
    pairs = itertools.combinations_with_replacement(range(d * (d <= _MOST_SQUARED)), 2)
    squares = [u[..., i, None] * u[..., j, None] - (i == j) for i, j in pairs]
    return xp.concatenate([xp.ones((*u.shape[:-1], 1)), u, *squares], axis=-1)


def regressors(u: Any, near: Any, xp: Any = jnp) -> Any:
    """The terms (n, terms) of the linear start. The products of θ and the past come last."""
    products = (u[:, :, None] * near[:, None, :RECENT]).reshape(len(u), -1)
    return xp.concatenate([polynomial(u, xp), near, products], axis=1)


class Examples(struct.PyTreeNode):
    """Single elements (n,): the parameters, the scaled past, and the element's place and value."""

    u: Any
    past: Any
    place: Any
    x: Any
    weight: Any


class Autoregressive(struct.PyTreeNode):
    """Arrays have one entry per element, in the order in which they are modelled.

    Attributes:
        params: stacked over the members of an ensemble.
        order: (repeats, elements) places in the flattened data. Repeats are independent.
        kind: elements of one kind follow the same law, given what they see.
        scaling: (4, elements) c, k, m, s of the scaled value (asinh((x − c) / k) − m) / s.
        ends: (2, elements) the least and the greatest value seen.
        whole, active: 1 for whole numbers; 0 for constants.
        sees: (elements, lags) 1 where it may depend on the element that many places before.
        memory: (lags, rates) weights of running means over the past.
        age: (elements, 3) falls from 1 at the start of a series.
        slope, std: of the linear start, on `regressors` with the `window` nearest of the past.
    """

    params: Any
    order: Any
    kind: Any
    scaling: Any
    ends: Any
    whole: Any
    active: Any
    sees: Any
    memory: Any
    age: Any
    slope: Any
    std: Any
    window: int = struct.field(pytree_node=False)
    integers: bool = struct.field(pytree_node=False)
    variables: Any = None

    def scaled(self, x: Any, place: Any = ..., xp: Any = jnp) -> Any:
        """Values on the scale that the network sees."""
        center, knee, shift, size = self.scaling[:, place]
        return ((xp.arcsinh(xp.clip((x - center) / knee, -1e18, 1e18)) - shift) / size).clip(
            -50, 50
        )

    def pasts(self, v: Any, place: Any, xp: Any = jnp) -> Any:
        """(n, lags) what the elements `place` (n,) see of one row's scaled values."""
        return (
            v[xp.maximum(place[:, None] - 1 - xp.arange(self.sees.shape[1]), 0)] * self.sees[place]
        )

    def inputs(self, u: jax.Array, past: jax.Array, place: jax.Array) -> tuple[Any, Any]:
        """The network's inputs (n, inputs), and the linear start's estimate (n,)."""
        near = past[:, : self.window]
        linear = (regressors(u, near) * self.slope[place]).sum(axis=1)
        power = ((past - linear[:, None]) * self.sees[place]) ** 2 @ self.memory
        running = past @ self.memory, jnp.log(0.3 + power), jnp.log(0.03 + power) / 2
        parts = u, jnp.arcsinh(near), *running, self.age[place], jnp.arcsinh(linear)[:, None]
        return jnp.concatenate(parts, axis=1), linear

    def mixtures(self, u: jax.Array, past: jax.Array, place: jax.Array) -> tuple[Any, ...]:
        """Log weights, means and log deviations (members, components, n) of the scaled values."""
        inputs, linear = self.inputs(u, past, place)
        std, spread = self.std[place], jnp.array(_SPREAD)[:, None]

        def member(weights: Any) -> tuple[jax.Array, ...]:
            hidden = _swish(weights["first"] @ inputs.T + weights["kinds"][self.kind[place]].T)
            for kernel, bias in zip(weights["hidden"], weights["biases"], strict=True):
                hidden += _swish(kernel @ hidden + bias)
            out = weights["last"] @ hidden + weights["bias"]
            weight, shift, log_width = jnp.split(out[:-RECENT], 3)
            mean = (
                linear + std * (shift + spread) + (out[-RECENT:] * past[:, :RECENT].T).sum(axis=0)
            )
            log_std = jnp.log(std) + (log_width - 0.1).clip(-7, 4)
            return jax.nn.log_softmax(weight, axis=0), mean, log_std

        return jax.vmap(member)(self.params)

    def log_probs(self, examples: Examples) -> jax.Array:
        """(members, n) log densities of the values, or log masses of whole ones."""
        x, place = examples.x, examples.place
        log_weight, mean, log_std = self.mixtures(examples.u, examples.past, place)
        center, knee, _, size = self.scaling[:, place]
        log_slope = -jnp.log(size) - jnp.log(jnp.hypot(x - center, knee))
        v, precision = self.scaled(x, place), jnp.exp(-log_std)
        terms = -(((v - mean) * precision) ** 2 + math.log(2 * math.pi)) / 2 - log_std + log_slope
        if self.integers:  # the mass of a logistic in the cell. The outermost cells are open.
            low, high = self.ends[:, place]
            half = _LOGISTIC * precision * jnp.exp(log_slope) / 2
            middle = _LOGISTIC * precision * (v - mean)
            below = jnp.where(x > low, jax.nn.log_sigmoid(half - middle), 0)
            above = jnp.where(x < high, jax.nn.log_sigmoid(half + middle), 0)
            width = jnp.where((x > low) & (x < high), jnp.log(-jnp.expm1(-2 * half) + 1e-30), 0)
            terms = jnp.where(self.whole[place] > 0, below + above + width, terms)
        return logsumexp(log_weight + terms, axis=1) * self.active[place]

    def log_prob(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """The log-likelihood of flattened data, under the mean of the members' densities."""
        values, place = jnp.asarray(x, float)[self.order], jnp.arange(self.order.shape[1])
        past = jax.vmap(lambda row: self.pasts(self.scaled(row), place))(values)
        each = jnp.broadcast_to(u, (values.size, len(u)))
        places = jnp.tile(place, len(values))
        with full_precision():
            terms = self.log_probs(
                Examples(each, jnp.concatenate(past), places, values.ravel(), None)
            )
        return (logsumexp(terms, axis=0) - math.log(len(terms))).sum()


def _swish(z: jax.Array) -> jax.Array:
    """Smooth like SiLU, with no exponential."""
    return z * (0.5 + 0.5 * z * jax.lax.rsqrt(2 + z**2))


@devices.jit
def log_likelihoods(model: Autoregressive, x: jax.Array, u: jax.Array) -> jax.Array:
    """(n,) of one observation at points (n, d), a few at a time."""
    block = min(len(u), 2 ** max(0, 12 - int(math.log2(model.order.size))))
    return jax.lax.map(lambda point: model.log_prob(x, point), u, batch_size=block)


@devices.jit
def sample(model: Autoregressive, seed: jax.Array, u: jax.Array) -> jax.Array:
    """Flattened data (n, size) at the points (n, d)."""
    (repeats, count), n = model.order.shape, len(u)
    u = jnp.repeat(u, repeats, axis=0)

    def draw(past: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        place, keys = step[0], jax.random.split(step[1], 3)
        parts = model.mixtures(u, past * model.sees[place], jnp.full(len(u), place))
        log_weight, mean, log_std = map(jnp.concatenate, parts)
        chosen = jax.random.categorical(keys[0], log_weight, axis=0), jnp.arange(len(u))
        normal, logistic = (
            jax.random.normal(keys[1], (len(u),)),
            jax.random.logistic(keys[2], (len(u),)),
        )
        whole, (low, high) = model.whole[place] > 0, model.ends[:, place]
        v = mean[chosen] + jnp.exp(log_std[chosen]) * jnp.where(whole, logistic / _LOGISTIC, normal)
        center, knee, shift, size = model.scaling[:, place]
        x = center + knee * jnp.sinh((v * size + shift).clip(-40, 40))
        x = jnp.where(model.active[place] > 0, jnp.where(whole, x.round().clip(low, high), x), low)
        return jnp.concatenate([model.scaled(x, place)[:, None], past[:, :-1]], axis=1), x

    steps = jnp.arange(count), jax.random.split(from_seed(seed), count)
    with full_precision():
        values = jax.lax.scan(draw, jnp.zeros((len(u), model.sees.shape[1])), steps)[1]
    return values.T.reshape(n, -1)[:, jnp.argsort(model.order.ravel())]
