"""Two experiments, analysed apart and then combined with blackjax. The combination runs nothing."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import jswyft as js

# Each measures one combination of the two parameters well, and the other poorly.
FIRST, SECOND = np.array([[1.0, 1.0], [0.1, 0.0]]), np.array([[1.0, -1.0], [0.0, 0.1]])
OBSERVATIONS = np.array([0.9, 0.1]), np.array([0.3, 0.0])
prior = {"a": js.Normal(0, 1), "b": js.Normal(0, 1)}


def likelihood_of(key, response, observation):
    def model(key, theta):
        return response @ jnp.array([theta["a"], theta["b"]])

    simulator = js.Simulator(model, js.Noise.normal(0.1))
    _, state = js.infer(key, simulator, prior, observation, budget=1000)
    return state.likelihood


keys = jax.random.split(jax.random.key(0), 4)
first = likelihood_of(keys[0], FIRST, OBSERVATIONS[0])
second = likelihood_of(keys[1], SECOND, OBSERVATIONS[1])


def log_posterior(theta):
    log_prior = -(theta["a"] ** 2 + theta["b"] ** 2) / 2
    return log_prior + first.log_prob(theta) + second.log_prob(theta)


# Each likelihood is known in its own region only, so the chain starts where both are.
points = first.region.sample(keys[2], 1000)
best = jax.vmap(log_posterior)(points).argmax()
hmc = blackjax.hmc(log_posterior, 0.04, jnp.ones(2), num_integration_steps=3)


def step(state, key):
    state, _ = hmc.step(key, state)
    return state, jnp.array([state.position["a"], state.position["b"]])


start = hmc.init({name: values[best] for name, values in points.items()})
_, draws = jax.lax.scan(step, start, jax.random.split(keys[3], 1000))
print(f"a, b = {draws.mean(axis=0)} ± {draws.std(axis=0)}")
