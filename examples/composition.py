"""Building on the parts: your own rounds, your own training loop, NUTS, and gradients.

Needs blackjax. The problem is a conjugate Gaussian, so each result has an exact value beside it.
"""

import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jswyft as js

MIXING = np.array([[1.0, 0.5], [0.0, 1.0]])
COVARIANCE = np.linalg.inv(np.eye(2) + MIXING.T @ MIXING / 0.5**2)
GAIN = COVARIANCE @ MIXING.T / 0.5**2  # the exact posterior mean is GAIN @ observation
PRIOR = {"a": js.Normal(0, 1), "b": js.Normal(0, 1)}
OBSERVATION = np.array([0.8, -0.4])


def model(key, theta):
    return MIXING @ jnp.array([theta["a"], theta["b"]])


def noise(key, theta, output):
    return output + 0.5 * jax.random.normal(key, (2,))


def own_rounds(key):
    """Rounds that double in size, in place of the plan of `js.infer`."""
    simulator, state = js.Simulator(model, noise), js.init(PRIOR, OBSERVATION)
    for number, expected in enumerate([2000, 4000], 1):
        state, info = js.run_round(jax.random.fold_in(key, number), state, simulator, expected)
        print(info)
    return js.fit_marginals(key, state, simulator, [("a", "b")])


def own_training(key, steps=300):
    """One head for a, trained by a plain loop. Returns its median for the observation."""
    theta = np.random.default_rng(0).standard_normal((4096, 2))
    table, optimizer = js.ratio.Table.of(theta, theta @ MIXING.T, noise), optax.adam(3e-4)
    network, rows = js.ratio.init(key, table, links=[(0, ())]), table.filled(len(table))

    def step(carry, key):
        keys = jax.random.split(key, 3)
        picks = jax.random.choice(keys[0], len(table), (256,))
        batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[picks], rows)
        batch = js.ratio.add_noise(noise, jax.random.split(keys[1], 256), batch)
        network, opt_state, losses = js.ratio.step(keys[2], *carry, batch, optimizer)
        return (network, opt_state), losses.mean()

    @jax.jit
    def median(network):
        start = network, optimizer.init(network.params)
        (network, _), _ = jax.lax.scan(step, start, jax.random.split(key, steps))
        density = network.density(0, network.features(OBSERVATION[None])[0], jnp.zeros(2))
        return js.ratio.densities.quantile(density, 0.5)

    return median(network)


def nuts(key, posterior, n=4000):
    """Draws of (a, b) by blackjax, from the estimated ratio times the prior."""

    def log_density(theta):
        return posterior["a", "b"].log_ratio(theta) + jax.scipy.stats.norm.logpdf(theta).sum()

    def step(sampler, state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    @jax.jit
    def chain(start):
        sampler = blackjax.nuts(log_density, step_size=0.3, inverse_mass_matrix=jnp.ones(2))
        keys = jax.random.split(key, n)
        return jax.lax.scan(functools.partial(step, sampler), sampler.init(start), keys)[1]

    return chain(posterior["a", "b"].median())


def sensitivity(posterior):
    """How the posterior mean of a moves with each number of the observation."""
    return jax.jit(jax.grad(lambda x: posterior.given(x)["a"].mean()))(OBSERVATION)


if __name__ == "__main__":
    key, mean = jax.random.key(0), GAIN @ OBSERVATION
    posterior = own_rounds(key)
    print("mean, own rounds:  ", posterior["a", "b"].mean(), "exact:", mean)
    print("mean, NUTS:        ", nuts(key, posterior).mean(axis=0), "exact:", mean)
    print("median of a, own training:", own_training(key), "exact:", mean[0])
    print("d mean(a) / d observation:", sensitivity(posterior), "exact:", GAIN[0])
