"""A likelihood that is learned one element at a time: Π q(xₜ | the elements before it, θ).

One small network serves every element, so a row of 1,000 trials is 1,000 examples. What an element
may see of its past, and which elements are alike, are arrays, so layouts share compiled code. In a
series, a recurrent state carries the past that lies beyond the last few elements.
"""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax.scipy.special import logsumexp

from jswyft import devices
from jswyft.keys import from_seed
from jswyft.likelihood import element_forms, recurrent
from jswyft.likelihood.recurrent import swish
from jswyft.training import full_precision

COMPONENTS = 5
RECENT = 4  # elements of the past whose slopes may change with the parameters
TILT = 3.0  # the most by which the parameters move the logarithm of the linear start's deviation
_MOST_SQUARED = 5  # parameters, up to which the linear start has quadratic terms
KNEE = 8.0  # spreads, beyond which a scale that is nearly linear turns logarithmic
_SAME_LEVEL = 1e-3  # deviations of an integer parameter: rounding moves it by less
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
        slope, std: of the linear start, on its `terms`.
        tilt: (elements, k) the slopes of that deviation's logarithm, on the first terms in θ.
        integers: whether any element is whole.
        iid: whether all elements are independent draws of one distribution, found only once.
        upper: (2, elements) t, l of a second hard end, which takes asinh((t − x) / l) from that
            asinh. An element without one has l = 0. None if none has.
        atoms: (2, ATOMS, elements) the values that have a mass, and their first log odds.
        levels: (2, levels) the columns and values of integer parameters that have weights of their
            own, since a model or a lag need not be like its neighbours.
        products: (3, products) further terms of the linear start, as places in the `factors`.
        strays: whether this is a series that may drift far away or explode. Its scaled value is
            KNEE asinh((x − c) / k), and its linear start is linear in x itself.
        growth: of such a series' noise with the distance: 0 if it is added, 1 if it multiplies.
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
    upper: Any = None
    atoms: Any = None
    levels: Any = None
    products: Any = None
    strays: bool = struct.field(pytree_node=False, default=False)
    growth: Any = None

    @property
    def footprint(self) -> int:
        """See `Summary`."""
        return 8 if self.iid else 128

    def scaled(self, x: Any, place: Any = ..., xp: Any = jnp) -> Any:
        """Values on the scale that the network sees."""
        shift, size = self.scaling[2:, place]
        v = (element_forms.stretched(x, *self.stretch(place), xp) - shift) / size
        return v if self.strays else v.clip(-50, 50)

    def stretch(self, place: Any) -> tuple[Any, Any, Any]:
        """The arguments of `element_forms.stretched`."""
        center, knee = self.scaling[:2, place]
        return center, knee, None if self.upper is None else self.upper[:, place]

    def before(self, place: Any, xp: Any = jnp) -> Any:
        """The places (..., window) of the elements before each of `place`, the nearest first."""
        return xp.maximum(place[..., None] - 1 - xp.arange(self.sees.shape[1]), 0)

    def indicators(self, u: Any, xp: Any = jnp) -> Any:
        """(n, levels) 1 where an integer parameter has that value."""
        if self.levels is None:
            return xp.zeros((len(u), 0))
        column, value = self.levels
        return 1.0 * (xp.abs(u[:, column.astype(int)] - value) < _SAME_LEVEL)

    def straightened(self, v: Any, xp: Any = jnp) -> Any:
        """Scaled values as the linear start takes them."""
        return KNEE * xp.sinh(v / KNEE) if self.strays else v

    def nearness(self, past: Any, xp: Any = jnp) -> Any:
        """(...) falls from 1 as the `past` (..., window) strays beyond the knee."""
        if not self.strays:
            return xp.ones(past.shape[:-1])
        return 1 / xp.cosh(xp.abs(past).max(axis=-1) / KNEE)

    def factors(self, u: Any, past: Any, xp: Any = jnp) -> tuple[Any, Any, Any]:
        """Three sets (n, ...) that each begin with 1: the levels, terms in θ, and the past."""
        one = xp.ones((len(u), 1))
        levels, near = self.indicators(u, xp), self.straightened(past, xp)
        return xp.hstack([one, levels]), polynomial(u, xp), xp.hstack([one, near])

    def terms(self, u: Any, past: Any, xp: Any = jnp) -> Any:
        """(n, terms) those of the linear start: `regressors`, and then any `products`."""
        common = regressors(u, self.straightened(past, xp), xp)
        if self.products is None:
            return common
        pairs = zip(self.factors(u, past, xp), self.products, strict=True)
        return xp.hstack([common, math.prod(factor[:, index] for factor, index in pairs)])

    def log_scale(self, u: Any, place: Any, xp: Any = jnp) -> Any:
        """(n,) what the parameters add to the logarithm of the linear start's deviation."""
        terms = polynomial(u, xp)[:, 1 : 1 + self.tilt.shape[1]]
        return (terms * self.tilt[place]).sum(axis=1).clip(-TILT, TILT)

    def linear(self, u: jax.Array, past: jax.Array, place: jax.Array) -> tuple[Any, Any]:
        """The linear start's estimate (n,) of the scaled values, and its deviation."""
        std = self.std[place] * jnp.exp(self.log_scale(u, place))
        mean = (self.terms(u, past) * self.slope[place]).sum(axis=1)
        if not self.strays:
            return mean, std
        if self.growth is not None:
            std *= jnp.hypot(KNEE, self.growth * mean) / jnp.hypot(KNEE, mean)
        return KNEE * jnp.arcsinh(mean / KNEE), std

    def mixtures(self, u: jax.Array, past: jax.Array, place: jax.Array, state: Any) -> Any:
        """Log weights, means and log deviations (members, components, n) of the scaled values.

        The weights of any atoms follow those of the components. `state` is (members, size, n), or
        None if this is no series.
        """
        linear, std = self.linear(u, past, place)
        parts = u, jnp.arcsinh(past), self.age[place], jnp.arcsinh(linear)[:, None]
        shared, spread = jnp.concatenate(parts, axis=1).T, jnp.array(_SPREAD)[:, None]
        recent = past[:, :RECENT].T * self.nearness(past)

        def member(weights: Any, state: Any) -> tuple[jax.Array, ...]:
            inputs = shared if state is None else jnp.concatenate([shared, state])
            drive = weights["first"] @ inputs + weights["kinds"][self.kind[place]].T
            if self.levels is not None:
                drive += weights["levels"] @ self.indicators(u).T
            hidden = swish(drive)
            for kernel, bias in zip(weights["hidden"], weights["biases"], strict=True):
                hidden += swish(kernel @ hidden + bias)
            out = weights["last"] @ hidden + weights["bias"]
            weight, shift, log_width = jnp.split(out[:-RECENT], 3)
            mean = linear + std * (shift + spread) + (out[-RECENT:] * recent).sum(axis=0)
            if self.atoms is not None:
                odds = weights["atoms"] @ hidden + self.atoms[1][:, place] + math.log(COMPONENTS)
                weight = jnp.concatenate([weight, odds])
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
        log_slope = element_forms.log_stretch(x, *self.stretch(place), jnp)
        log_slope -= jnp.log(self.scaling[3, place])
        precision = jnp.exp(-log_std)
        terms = -(((v - mean) * precision) ** 2 + math.log(2 * math.pi)) / 2 - log_std + log_slope
        if self.integers:
            low, high = self.ends[:, place]
            cell = (v - mean) * precision, precision * jnp.exp(log_slope) / 2
            terms = jnp.where(
                self.is_integer[place] > 0, _log_mass(*cell, x > low, x < high), terms
            )
        if self.atoms is not None:
            values, odds = self.atoms[:, :, jnp.broadcast_to(place, x.shape)]
            hits = (x.astype("f4") == values.astype("f4")) & (odds > element_forms.NO_ATOM)
            masses = jnp.broadcast_to(jnp.where(hits, 0, -jnp.inf), (len(terms), *hits.shape))
            terms = jnp.concatenate([jnp.where(hits.any(axis=0), -jnp.inf, terms), masses], axis=1)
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


@functools.partial(devices.jit, use="long")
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
        log_weight, mean, log_std = parts
        drawn = jax.random.categorical(keys[0], jnp.concatenate(log_weight), axis=0)
        member, component = jnp.divmod(drawn, log_weight.shape[1])
        chosen = member, component.clip(max=COMPONENTS - 1), jnp.arange(len(u))
        is_integer, (low, high) = model.is_integer[place] > 0, model.ends[:, place]
        v = mean[chosen] + jnp.exp(log_std[chosen]) * jax.random.normal(keys[1], (len(u),))
        shift, size = model.scaling[2:, place]
        x = element_forms.unstretched(v * size + shift, *model.stretch(place), jnp)
        if model.atoms is not None:
            x = jnp.where(component < COMPONENTS, x, model.atoms[0, component - COMPONENTS, place])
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
