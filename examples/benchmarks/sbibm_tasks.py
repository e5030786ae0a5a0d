"""Nine tasks of the sbibm benchmark (Lueckmann et al. 2021, arXiv:2101.04653), written in JAX.

All noise stays inside the model, as it does for the published figures.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jswyft as js


def two_moons(key, theta):
    (a, b), keys = theta["theta"], jax.random.split(key)
    angle = jax.random.uniform(keys[0], minval=-jnp.pi / 2, maxval=jnp.pi / 2)
    radius = 0.1 + 0.01 * jax.random.normal(keys[1])
    moon = radius * jnp.array([jnp.cos(angle), jnp.sin(angle)]) + jnp.array([0.25, 0])
    return moon + jnp.array([-jnp.abs(a + b), b - a]) / jnp.sqrt(2)


def gaussian_mixture(key, theta):
    keys = jax.random.split(key)
    std = jnp.where(jax.random.bernoulli(keys[0]), 1.0, 0.1)
    return theta["theta"] + std * jax.random.normal(keys[1], (2,))


def gaussian_linear(key, theta):
    return theta["theta"] + np.sqrt(0.1) * jax.random.normal(key, (10,))


def slcp(key, theta):
    theta = theta["theta"]
    std, rho = theta[2:4] ** 2, jnp.tanh(theta[4])
    covariance = jnp.outer(std, std) * jnp.array([[1, rho], [rho, 1]]) + 1e-6 * jnp.eye(2)
    return jax.random.multivariate_normal(key, theta[:2], covariance, (4,)).ravel()


def integrate(slope, start, interval, steps):
    """The solution at 10 times `interval` apart from 0, by the classical Runge-Kutta rule."""
    h = interval / steps

    def step(_, y):
        k1 = slope(y)
        k2 = slope(y + h / 2 * k1)
        k3 = slope(y + h / 2 * k2)
        return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3))

    return jax.lax.scan(lambda y, _: (jax.lax.fori_loop(0, steps, step, y), y), start, length=10)[1]


def sir(key, theta):
    beta, gamma = theta["theta"]

    def slope(y):  # of the logarithms of the susceptible and the infected share
        return jnp.array([-beta * jnp.exp(y[1]), beta * jnp.exp(y[0]) - gamma])

    infected = jnp.exp(integrate(slope, jnp.array([-1e-6, np.log(1e-6)]), 17.0, 170)[:, 1])
    return (jax.random.uniform(key, (1000, 10)) < infected).sum(axis=0)


def lotka_volterra(key, theta):
    alpha, beta, gamma, delta = theta["theta"]

    def slope(y):  # of the logarithms of prey and predators
        return jnp.array([alpha - beta * jnp.exp(y[1]), delta * jnp.exp(y[0]) - gamma])

    logs = integrate(slope, jnp.log(jnp.array([30.0, 1.0])), 2.1, 105).T.ravel()
    return jnp.exp(jnp.clip(logs, np.log(1e-10), np.log(1e4)) + 0.1 * jax.random.normal(key, (20,)))


TASKS = {
    "two_moons": (js.Uniform(-np.ones(2), 1), two_moons),
    "gaussian_mixture": (js.Uniform(np.full(2, -10), 10), gaussian_mixture),
    "gaussian_linear": (js.Normal(np.zeros(10), np.sqrt(0.1)), gaussian_linear),
    "gaussian_linear_uniform": (js.Uniform(-np.ones(10), 1), gaussian_linear),
    "slcp": (js.Uniform(np.full(5, -3), 3), slcp),
    "sir": (js.LogNormal(np.log([0.4, 0.125]), np.array([0.5, 0.2])), sir),
    "lotka_volterra": (js.LogNormal(np.array([-0.125, -3, -0.125, -3]), 0.5), lotka_volterra),
}


def glm(data, raw):
    """Spikes of a linear filter. Its prior is correlated, so θ is `mixing` times the parameters."""
    design = np.loadtxt(Path(data) / "bernoulli_glm/files/design_matrix.csv", delimiter=",")
    difference = np.eye(9) - np.eye(9, k=-1)
    smoothing = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    mixing = np.linalg.cholesky(np.linalg.inv(linalg.block_diag(0.5, smoothing.T @ smoothing)))

    def model(key, theta):
        spikes = jax.random.bernoulli(key, jax.nn.sigmoid(design @ mixing @ theta["theta"]))
        return spikes.astype(float) if raw else spikes @ design

    return js.Normal(np.zeros(10), 1), model, mixing


def define(data, task):
    """The prior, the model, and the matrix from its parameters to the benchmark's."""
    if task.startswith("bernoulli_glm"):
        return glm(data, raw=task.endswith("raw"))
    prior, model = TASKS[task]
    return prior, model, np.eye(len(js.Region({"theta": prior}).columns))


def read(data, task, number):
    """An observation, the parameters that made it, and draws of its reference posterior."""
    folder = Path(data) / task.removesuffix("_raw") / "files" / f"num_observation_{number}"
    seen = "observation_raw.csv" if task.endswith("_raw") else "observation.csv"
    names = seen, "true_parameters.csv", "reference_posterior_samples.csv.bz2"
    return [np.loadtxt(folder / name, delimiter=",", skiprows=1) for name in names]


def check(task, model, observation, truth):
    """Refuse a simulator that could not have made the observation from the true parameters."""
    keys = jax.random.split(jax.random.key(0), 20_000)
    outputs = np.asarray(jax.lax.map(lambda k: model(k, {"theta": truth}), keys, batch_size=500))
    if np.any((observation < outputs.min(axis=0)) | (observation > outputs.max(axis=0))):
        raise SystemExit(f"The simulator of {task} does not reproduce its observation.")
