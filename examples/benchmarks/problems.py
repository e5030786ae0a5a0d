"""Test problems whose posteriors are known exactly, from a formula or a fine grid."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jswyft as js


@dataclasses.dataclass(frozen=True)
class Problem:
    """`exact(rng, n)` draws (n, d) from the true posterior, in the order of `posterior.names`."""

    prior: dict[str, Any]
    simulator: Any
    observation: Any
    exact: Callable[[np.random.Generator, int], np.ndarray]
    options: dict[str, Any] = dataclasses.field(default_factory=dict)


def on_grid(rng, n, log_density, *axes):
    """Draws from a density that is known at the centres of evenly spaced cells."""
    log_mass = log_density(*np.meshgrid(*axes, indexing="ij"))
    mass = np.exp(log_mass - log_mass.max()).ravel()
    cells = np.unravel_index(rng.choice(mass.size, n, p=mass / mass.sum()), log_mass.shape)
    jitter = [(axis[1] - axis[0]) * rng.uniform(-0.5, 0.5, n) for axis in axes]
    return np.column_stack([a[c] + j for a, c, j in zip(axes, cells, jitter, strict=True)])


def centres(low, high, n):
    return low + (high - low) * (np.arange(n) + 0.5) / n


def normal_noise(std):
    return lambda key, theta, output: output + std * jax.random.normal(key, jnp.shape(output))


RING_NOISE = np.array([0.03, 0.005, 0.2])


def ring_model(key, theta):
    return jnp.array([theta["a"], jnp.hypot(theta["a"] - 0.6, theta["b"] - 0.8), theta["c"]])


RING_SIMULATOR = js.Simulator(ring_model, normal_noise(RING_NOISE))


def ring(a=0.57):
    x = np.array([a, abs(a - 0.6), 1.0])

    def log_density(a, b):
        radius = np.hypot(a - 0.6, b - 0.8)
        return -(((a - x[0]) / RING_NOISE[0]) ** 2 + ((radius - x[1]) / RING_NOISE[1]) ** 2) / 2

    def exact(rng, n):
        pair = on_grid(rng, n, log_density, centres(0.45, 0.75, 1500), centres(0.65, 0.95, 1500))
        return np.column_stack([pair, stats.truncnorm(-5, 0, 1, 0.2).rvs(n, random_state=rng)])

    prior = {name: js.Uniform(0, 1) for name in "abc"}
    return Problem(prior, RING_SIMULATOR, x, exact, {"marginals": [("a", "b")]})


def rescaled_ring(data=1.0, parameters=1.0):
    """The ring in other units."""
    plain = ring()

    def model(key, theta):
        return data * ring_model(key, {name: value / parameters for name, value in theta.items()})

    return Problem(
        {name: js.Uniform(0, parameters) for name in "abc"},
        js.Simulator(model, normal_noise(data * RING_NOISE)),
        data * plain.observation,
        lambda rng, n: parameters * plain.exact(rng, n),
    )


def cluttered_ring():
    """The ring with two constant and three Cauchy features, which say nothing of θ."""
    plain = ring()

    def model(key, theta):
        clutter = jax.random.cauchy(key, (3,))
        return jnp.concatenate([ring_model(key, theta), jnp.array([0.0, 7.0]), clutter])

    simulator = js.Simulator(model, normal_noise(np.pad(RING_NOISE, (0, 5))))
    observation = np.concatenate([plain.observation, [0.0, 7.0, 0.4, -2.5, 1.1]])
    return Problem(plain.prior, simulator, observation, plain.exact)


def eggbox(d=20):
    def log_density(z):
        return -(((np.sin(np.pi * z) - np.sin(np.pi / 4)) / 0.1) ** 2) / 2

    return Problem(
        {"z": js.Uniform(np.zeros(d), 1)},
        js.Simulator(lambda key, theta: jnp.sin(jnp.pi * theta["z"]), normal_noise(0.1)),
        np.full(d, np.sin(np.pi / 4)),
        lambda rng, n: on_grid(rng, n * d, log_density, centres(0, 1, 10_000)).reshape(n, d),
        {"marginals": [("z[0]", "z[1]")]},
    )


def nuisance():
    x, std = np.array([0.3, -0.2]), np.sqrt(50 * 0.01**2 + 0.05**2)

    def model(key, theta):
        return theta["theta"] + 0.01 * theta["z"].reshape(2, 50).sum(axis=1)

    return Problem(
        {"theta": js.Uniform(-np.ones(2), 1), "z": js.Normal(np.zeros(100), 1)},
        js.Simulator(model, normal_noise(0.05)),
        x,
        lambda rng, n: x + std * rng.standard_normal((n, 2)),  # the prior ends 8σ away
        {"nuisance": ["z"]},
    )


def failing():
    def model(rng, theta):
        if theta["a"] > 0.5 and rng.uniform() < 0.9:
            raise RuntimeError("no convergence")
        return theta["a"]

    def log_density(a):
        return -(((a - 0.5) / 0.2) ** 2) / 2 + np.log(np.where(a > 0.5, 0.1, 1))

    return Problem(
        {"a": js.Uniform(0, 1)},
        js.HostSimulator(model, normal_noise(0.2)),
        0.5,
        lambda rng, n: on_grid(rng, n, log_density, centres(0, 1, 10_000)),
    )


def spectrum(seed=0, bins=5000):
    basis = np.cos(np.pi * np.arange(1, 5)[:, None] * np.linspace(0, 1, bins))
    x = np.array([0.3, -0.5, 0.1, 0.7]) @ basis + np.random.default_rng(seed).standard_normal(bins)
    covariance = np.linalg.inv(basis @ basis.T)
    return Problem(
        {"theta": js.Uniform(-np.ones(4), 1)},
        js.Simulator(lambda key, theta: theta["theta"] @ basis, normal_noise(1.0)),
        x,
        lambda rng, n: rng.multivariate_normal(covariance @ basis @ x, covariance, n),
    )


def frequency(seed=0):
    """A sine in unit noise: one narrow peak among many side lobes."""
    times = np.linspace(0, 1, 200)
    x = np.sin(37 * times) + np.random.default_rng(seed).standard_normal(len(times))

    def log_density(omega):
        return -((np.sin(omega[..., None] * times) - x) ** 2).sum(axis=-1) / 2

    return Problem(
        {"omega": js.Uniform(5, 150)},
        js.Simulator(lambda key, theta: jnp.sin(theta["omega"] * times), normal_noise(1.0)),
        x,
        lambda rng, n: on_grid(rng, n, log_density, centres(5, 150, 40_000)),
    )


def blob(seed=0):
    pixels = centres(0, 1, 32)

    def profile(center, xp=np):
        return xp.exp(-(((pixels - center[..., None]) / 0.1) ** 2) / 2)

    def model(key, theta):
        return jnp.outer(*profile(theta["theta"], jnp))

    x = np.outer(*profile(np.array([0.4, 0.55])))
    x = x + 0.5 * np.random.default_rng(seed).standard_normal(x.shape)

    def log_density(u, v):
        rows, columns = profile(u[:, 0]), profile(v[0])
        power = np.outer((rows**2).sum(axis=1), (columns**2).sum(axis=1))
        return (rows @ x @ columns.T - power / 2) / 0.5**2

    axis = centres(0.2, 0.8, 1200)
    return Problem(
        {"theta": js.Uniform(np.full(2, 0.2), 0.8)},
        js.Simulator(model, normal_noise(0.5)),
        x,
        lambda rng, n: on_grid(rng, n, log_density, axis, axis),
    )


def correlated(d=8, at=0.1):
    factor = 0.05 * np.linalg.cholesky(0.99 + 0.01 * np.eye(d))
    x = np.zeros(d) + at

    def noise(key, theta, output):
        return output + factor @ jax.random.normal(key, (d,))

    return Problem(
        {"theta": js.Uniform(-np.ones(d), 1)},
        js.Simulator(lambda key, theta: theta["theta"], noise),
        x,
        lambda rng, n: x + rng.standard_normal((n, d)) @ factor.T,  # the prior ends far away
    )
