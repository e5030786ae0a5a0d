"""The paper's second experiment: a posterior with 2^d modes, from its marginals alone."""

import argparse

import jax
import jax.numpy as jnp

import jswyft as js

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--dimension", type=int, default=20, help="at least 2")
parser.add_argument("--budget", type=int, default=20_000)
given = parser.parse_args()


def model(key, theta):
    return jnp.sin(jnp.pi * theta["z"])


def noise(key, theta, output):
    return output + 0.1 * jax.random.normal(key, output.shape)


key, pair = jax.random.key(0), ("z[0]", "z[1]")
prior, truth = {"z": js.Uniform(jnp.zeros(given.dimension), 1)}, jnp.full(given.dimension, 0.25)
simulator, observation = js.Simulator(model, noise), model(key, {"z": truth})
posterior, _ = js.infer(key, simulator, prior, observation, budget=given.budget, marginals=[pair])

upper = posterior[pair].sample(key, 10_000) > 0.5
shares = jnp.bincount(upper @ jnp.array([1, 2]), length=4) / len(upper)
print("Each mode of (z[0], z[1]) should hold 0.25:", *(f"{share:.3f}" for share in shares))
js.plot.marginals(posterior, truth={"z": truth}).savefig("eggbox.png", dpi=120)
print("The 1-dim marginals are in eggbox.png.")
