"""A small gated state that carries what a series has shown so far, such as its hidden variance.

The parameters set how it moves, so that they can choose how fast it forgets. The functions are
for one member of an ensemble, and rows run along the last axis.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Weights = dict[str, Any]

SIZE = 6
_WIDTH = 32
_BOUND = 4.0  # on the state, which could otherwise grow without limit along a series


def swish(z: jax.Array) -> jax.Array:
    """Smooth like SiLU, with no exponential."""
    return z * _gate(z)


def _gate(z: jax.Array) -> jax.Array:
    return 0.5 + 0.5 * z * jax.lax.rsqrt(2 + z**2)


def initial_weights(rng: np.random.Generator, members: int, d: int, kinds: int) -> Weights:
    """Weights (members, ...) under which the parts of the state forget at different rates."""

    def normal(rows: int, columns: int, gain: float = 1.0) -> np.ndarray:
        return rng.normal(0, gain / math.sqrt(columns), (members, rows, columns))

    bias = np.append(np.zeros(SIZE), np.linspace(-2, 2, SIZE))
    return {
        "parameters": np.concatenate([normal(_WIDTH, d), normal(_WIDTH, 1, 0.5)], axis=2),
        "drive": normal(_WIDTH, _WIDTH + d),
        "start": normal(SIZE, _WIDTH + d, 0.1),
        "start_bias": np.full((members, SIZE, 1), -1.0),
        "kinds": np.repeat(normal(_WIDTH, 1, 0.5).swapaxes(1, 2), kinds, axis=1),
        "element": normal(_WIDTH, 3),
        "state": normal(_WIDTH, SIZE),
        "last": normal(2 * SIZE, _WIDTH, 0.5),
        "bias": np.tile(bias[:, None], (members, 1, 1)),
    }


def start(weights: Weights, u: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For parameters (n, d): the first state (SIZE, n), and their drive of every `step`."""
    kernel = weights["parameters"]
    features = jnp.concatenate([swish(kernel[:, :-1] @ u.T + kernel[:, -1:]), u.T])
    return weights["start"] @ features + weights["start_bias"], weights["drive"] @ features


def push(weights: Weights, v: jax.Array, residual: jax.Array, kind: jax.Array) -> jax.Array:
    """What elements (..., n) add to the drive: by their scaled value, and their surprise."""
    seen = jnp.arcsinh(v), jnp.arcsinh(residual), jnp.log(0.1 + residual**2) / 2 + 0.4
    terms = (weights["element"][:, i, None] * part[..., None, :] for i, part in enumerate(seen))
    return sum(terms, weights["kinds"][kind].swapaxes(-1, -2))


def step(weights: Weights, state: jax.Array, drive: jax.Array) -> jax.Array:
    """The state after one more element."""
    out = weights["last"] @ swish(drive + weights["state"] @ state) + weights["bias"]
    target = out[:SIZE] * jax.lax.rsqrt(1 + (out[:SIZE] / _BOUND) ** 2)
    return state + _gate(out[SIZE:]) * (target - state)


def states(weights: Weights, u: jax.Array, *elements: jax.Array) -> jax.Array:
    """(SIZE, n, length): the state before each of the `elements` (n, length) that `push` takes."""
    first, drive = start(weights, u)
    drives = drive + push(weights, *(part.T for part in elements))
    found = jax.lax.scan(lambda state, each: (step(weights, state, each), state), first, drives)[1]
    return found.transpose(1, 2, 0)
