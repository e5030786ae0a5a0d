"""A bump on a falling background, in Poisson counts, with thirty systematic shifts as nuisances."""

import jax
import jax.numpy as jnp
import numpy as np

import jswyft as js

energy, rng = np.linspace(0, 1, 50), np.random.default_rng(0)
bump = 60 * np.exp(-0.5 * ((energy - 0.6) / 0.04) ** 2)
# Each systematic scales the counts by a few percent, in a smooth pattern of its own.
patterns = 0.01 * rng.normal(size=(30, 6)) @ np.cos(np.pi * np.arange(6)[:, None] * energy)

prior = {
    "strength": js.Uniform(0, 5),
    "slope": js.Uniform(1, 3),
    "systematic": js.Normal(np.zeros(30), 1),
}


def model(key, theta):
    expected = theta["strength"] * bump + 2000 * jnp.exp(-theta["slope"] * energy)
    return expected * jnp.exp(theta["systematic"] @ patterns)


truth = {"strength": 1.5, "slope": 2.0, "systematic": rng.normal(size=30)}
observation = rng.poisson(model(None, truth))

simulator = js.Simulator(model, js.Noise.poisson())
posterior, state = js.infer(
    jax.random.key(0), simulator, prior, observation, budget=3000, nuisance="systematic"
)
print(posterior)
print(f"{len(state.used)} runs")
