"""A likelihood that is learned one element at a time: Π q(xₜ | the elements before it, θ).

One small network serves every element, so a row of 1,000 trials is 1,000 examples. What an element
may see of its past, and which elements are alike, are arrays, so layouts share compiled code. In a
series, a recurrent state carries the past that lies beyond the last few elements.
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
from jswyft.likelihood import recurrent
from jswyft.likelihood.recurrent import swish
from jswyft.training import full_precision

COMPONENTS = 5
RECENT = 4  # elements of the past whose slopes may change with the parameters
TILT = 3.0  # the most by which the parameters move the logarithm of the linear start's deviation
_MOST_SQUARED = 5  # parameters, up to which the linear start has quadratic terms
_SPREAD = (-0.6, -0.3, 0.0, 0.3, 0.6)  # of the components' first means, to tell them apart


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


def _log_mass(middle: Any, half: Any, closed_below: Any, closed_above: Any) -> jax.Array:
    """A unit normal's in the cell `middle` ± `half`, however thin and however far out.

    Φ(z) is taken as σ(z √(8/π + z²/4)), which is within 0.001 and has a normal's tails.
    """
    a, b = (middle - half).clip(-1e6, 1e6), (middle + half).clip(-1e6, 1e6)
    slope_a, slope_b = (jnp.sqrt(8 / math.pi + z**2 / 4) for z in (a, b))
    rise = 2 * half * (slope_b + a * (a + b) / (slope_a + slope_b) / 4)
    below = jnp.where(closed_below, jax.nn.log_sigmoid(-a * slope_a), 0)
    above = jnp.where(closed_above, jax.nn.log_sigmoid(b * slope_b), 0)
    width = jnp.where(closed_below & closed_above, jnp.log(-jnp.expm1(-rise) + 1e-30), 0)
    return below + above + width


class Examples(struct.PyTreeNode):
    """Spans (n, length) of consecutive elements, each with the parameters `u` (n, d) of its row.

    Attributes:
        past: (n, length, window) the scaled values that each element sees.
        weight: (n,) of each span.
    """

    u: Any
    past: Any
    place: Any
    x: Any
    weight: Any


class Autoregressive(struct.PyTreeNode):
    """Arrays have one entry per element, in the order in which they are modelled.

    Attributes:
        params: stacked over the members of an ensemble. Those of a series include a `"state"`.
        order: (repeats, elements) places in the flattened data. Repeats are independent.
        kind: elements of one kind follow the same distribution, given what they see.
        scaling: (4, elements) c, k, m, s of the scaled value (asinh((x − c) / k) − m) / s.
        ends: (2, elements) the least and the greatest value seen.
        is_integer, active: 1 for whole numbers; 0 for constants.
        sees: (elements, window) 1 where it may depend on the element that many places before.
        age: (elements, 3) falls from 1 at the start of a series.
        slope, std: of the linear start, on `regressors`.
        tilt: (elements, d) the slope of the logarithm of that deviation in the parameters.
        integers: whether any element is whole.
        iid: whether all elements are independent draws of one distribution, found only once.
    """

    params: Any
    order: Any
    kind: Any
    scaling: Any
    ends: Any
    is_integer: Any
    active: Any
    sees: Any
    age: Any
    slope: Any
    std: Any
    tilt: Any
    integers: bool = struct.field(pytree_node=False)
    iid: bool = struct.field(pytree_node=False, default=False)
    variables: Any = None

    @property
    def footprint(self) -> int:
        """See `Summary`."""
        return 8 if self.iid else 128

    def scaled(self, x: Any, place: Any = ..., xp: Any = jnp) -> Any:
        """Values on the scale that the network sees."""
        center, knee, shift, size = self.scaling[:, place]
        return ((xp.arcsinh(xp.clip((x - center) / knee, -1e18, 1e18)) - shift) / size).clip(
            -50, 50
        )

    def before(self, place: Any, xp: Any = jnp) -> Any:
        """The places (..., window) of the elements before each of `place`, the nearest first."""
        return xp.maximum(place[..., None] - 1 - xp.arange(self.sees.shape[1]), 0)

    def linear(self, u: jax.Array, past: jax.Array, place: jax.Array) -> tuple[Any, Any]:
        """The linear start's estimate (n,) of the scaled values, and its deviation."""
        std = self.std[place] * jnp.exp((u * self.tilt[place]).sum(axis=1).clip(-TILT, TILT))
        return (regressors(u, past) * self.slope[place]).sum(axis=1), std

    def mixtures(self, u: jax.Array, past: jax.Array, place: jax.Array, state: Any) -> Any:
        """Log weights, means and log deviations (members, components, n) of the scaled values.

        `state` is (members, size, n), or None if this is no series.
        """
        linear, std = self.linear(u, past, place)
        parts = u, jnp.arcsinh(past), self.age[place], jnp.arcsinh(linear)[:, None]
        shared, spread = jnp.concatenate(parts, axis=1).T, jnp.array(_SPREAD)[:, None]

        def member(weights: Any, state: Any) -> tuple[jax.Array, ...]:
            inputs = shared if state is None else jnp.concatenate([shared, state])
            hidden = swish(weights["first"] @ inputs + weights["kinds"][self.kind[place]].T)
            for kernel, bias in zip(weights["hidden"], weights["biases"], strict=True):
                hidden += swish(kernel @ hidden + bias)
            out = weights["last"] @ hidden + weights["bias"]
            weight, shift, log_width = jnp.split(out[:-RECENT], 3)
            mean = (
                linear + std * (shift + spread) + (out[-RECENT:] * past[:, :RECENT].T).sum(axis=0)
            )
            log_std = jnp.log(std) + (log_width - 0.1).clip(-7, 4)
            return jax.nn.log_softmax(weight, axis=0), mean, log_std

        return jax.vmap(member)(self.params, state)

    def surprise(self, v: jax.Array, u: jax.Array, past: jax.Array, place: jax.Array) -> Any:
        """What the recurrent state learns of elements (n,) whose scaled values are `v`."""
        linear, std = self.linear(u, past, place)
        return v, (v - linear) / std, self.kind[place]

    def alone(self, u: jax.Array) -> Any:
        """`mixtures` for a first element, which has no past."""
        past, place = jnp.zeros((len(u), self.sees.shape[1])), jnp.zeros(len(u), int)
        return self.mixtures(u, past, place, None)

    def _laws(self, examples: Examples, v: jax.Array) -> Any:
        """`mixtures` for all elements of `examples`, whose scaled values are `v`."""
        if self.iid:
            return self.alone(examples.u)
        u, past = jnp.repeat(examples.u, v.shape[1], axis=0), examples.past.reshape(v.size, -1)
        seen, state = (u, past, examples.place.ravel()), None
        if "state" in self.params:
            elements = [part.reshape(v.shape) for part in self.surprise(v.ravel(), *seen)]
            state = jax.vmap(
                lambda w: recurrent.states(w, examples.u, *elements).reshape(-1, v.size)
            )(self.params["state"])
        return self.mixtures(*seen, state)

    def log_probs(self, examples: Examples) -> jax.Array:
        """(members, n, length) log densities of the values, or log masses of whole ones."""
        x, place = examples.x, 0 if self.iid else examples.place
        v = self.scaled(x, place)
        laws = self._laws(examples, v)
        log_weight, mean, log_std = (part.reshape(*part.shape[:2], len(x), -1) for part in laws)
        center, knee, _, size = self.scaling[:, place]
        log_slope = -jnp.log(size) - jnp.log(jnp.hypot(x - center, knee))
        precision = jnp.exp(-log_std)
        terms = -(((v - mean) * precision) ** 2 + math.log(2 * math.pi)) / 2 - log_std + log_slope
        if self.integers:
            low, high = self.ends[:, place]
            cell = (v - mean) * precision, precision * jnp.exp(log_slope) / 2
            terms = jnp.where(
                self.is_integer[place] > 0, _log_mass(*cell, x > low, x < high), terms
            )
        return logsumexp(log_weight + terms, axis=1) * self.active[place]

    def log_prob(self, x: jax.Array, u: jax.Array) -> jax.Array:
        """The log-likelihood of flattened data, under the mean of the members' densities."""
        values, place = jnp.asarray(x, float)[self.order], jnp.arange(self.order.shape[1])
        if self.iid:
            examples = Examples(u[None], None, None, values.reshape(1, -1), None)
        else:
            past = self.scaled(values)[:, self.before(place)] * self.sees
            each = jnp.broadcast_to(u, (len(values), len(u)))
            examples = Examples(each, past, jnp.broadcast_to(place, values.shape), values, None)
        with full_precision():
            terms = self.log_probs(examples)
        return (logsumexp(terms, axis=0) - math.log(len(terms))).sum()


@devices.jit
def log_likelihoods(model: Autoregressive, x: jax.Array, u: jax.Array) -> jax.Array:
    """(n,) of one observation at points (n, d), a few at a time."""
    block = 2 ** max(0, 12 - int(math.log2(model.order.size)))
    block = min(len(u), max(block, 32 * ("state" in model.params)))  # a scan needs wide steps
    return jax.lax.map(lambda point: model.log_prob(x, point), u, batch_size=block)


@devices.jit
def sample(model: Autoregressive, seed: jax.Array, u: jax.Array) -> jax.Array:
    """Flattened data (n, size) at the points (n, d)."""
    (repeats, count), n = model.order.shape, len(u)
    u = jnp.repeat(u, repeats, axis=0)

    weights, state = model.params.get("state"), None
    if weights is not None:
        with full_precision():
            state, drive = jax.vmap(recurrent.start, (0, None))(weights, u)

    def draw(carry: tuple[jax.Array, Any], step: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
        (past, state), place, keys = carry, step[0], jax.random.split(step[1])
        seen = u, past * model.sees[place], jnp.full(len(u), place)
        parts = distribution or model.mixtures(*seen, state)
        log_weight, mean, log_std = map(jnp.concatenate, parts)
        chosen = jax.random.categorical(keys[0], log_weight, axis=0), jnp.arange(len(u))
        is_integer, (low, high) = model.is_integer[place] > 0, model.ends[:, place]
        v = mean[chosen] + jnp.exp(log_std[chosen]) * jax.random.normal(keys[1], (len(u),))
        center, knee, shift, size = model.scaling[:, place]
        x = center + knee * jnp.sinh((v * size + shift).clip(-40, 40))
        x = jnp.where(
            model.active[place] > 0, jnp.where(is_integer, x.round().clip(low, high), x), low
        )
        v = model.scaled(x, place)
        if state is not None:
            pushed = jax.vmap(lambda w: recurrent.push(w, *model.surprise(v, *seen)))(weights)
            state = jax.vmap(recurrent.step)(weights, state, drive + pushed)
        return (jnp.concatenate([v[:, None], past[:, :-1]], axis=1), state), x

    steps = jnp.arange(count), jax.random.split(from_seed(seed), count)
    with full_precision():
        distribution = model.alone(u) if model.iid else None
        values = jax.lax.scan(draw, (jnp.zeros((len(u), model.sees.shape[1])), state), steps)[1]
    return values.T.reshape(n, -1)[:, jnp.argsort(model.order.ravel())]
