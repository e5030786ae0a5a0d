"""The paper's first experiment: a ring, then a second observation from the cache."""

import jax
import jax.numpy as jnp

import jswyft as js

prior = {"a": js.Uniform(0, 1), "b": js.Uniform(0, 1), "c": js.Uniform(0, 1)}


def model(key, theta):  # expensive: run once per point, then cached
    return jnp.array([theta["a"], jnp.hypot(theta["a"] - 0.6, theta["b"] - 0.8), theta["c"]])


def noise(key, theta, output):  # cheap: redrawn as often as needed
    return output + jnp.array([0.03, 0.005, 0.2]) * jax.random.normal(key, (3,))


key, simulator = jax.random.key(0), js.Simulator(model, noise)
options = {"budget": 6000, "marginals": [("a", "b")]}

posterior, state = js.infer(key, simulator, prior, jnp.array([0.57, 0.03, 1.0]), **options)
print(posterior)
js.plot.corner(posterior, truth={"a": 0.57, "b": 0.8, "c": 1.0}).savefig("ring.png", dpi=120)
print("The corner plot is in ring.png.\n\nA second observation, on the same cache:", flush=True)

observation = jnp.array([0.55, 0.05, 1.0])
posterior, state = js.infer(key, simulator, prior, observation, cache=state.cache, **options)
print(posterior)
print(f"It needed {sum(info.new for info in state.history):,} new runs of {len(state.used):,}.")
