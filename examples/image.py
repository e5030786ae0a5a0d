"""An image from a stochastic simulator: a clumpy cloud of gas, seen through noise, with a gap.

No summary and no network is named. jswyft takes statistics by the shape, and compresses them.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jswyft as js

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--budget", type=int, default=4000)
parser.add_argument("--side", type=int, default=64)
given = parser.parse_args()

prior = {
    "slope": js.Uniform(1, 4),
    "contrast": js.Uniform(0.1, 1.5),
    "noise": js.LogUniform(0.02, 1),
}
truth = {"slope": 2.5, "contrast": 0.7, "noise": 0.2}
waves = np.fft.fftfreq(given.side, 1 / given.side)
wavenumber = np.sqrt(4 + waves[:, None] ** 2 + waves**2)


def model(key, theta):
    hidden, noise = jax.random.normal(key, (2, given.side, given.side))
    power = wavenumber ** -theta["slope"]
    field = jnp.fft.ifft2(jnp.sqrt(power / power.mean()) * jnp.fft.fft2(hidden)).real
    return jnp.exp(theta["contrast"] * field) + theta["noise"] * noise


observation = np.ma.array(model(jax.random.key(1), truth))
observation[10:16, 20:] = np.ma.masked  # a bright star spoiled these pixels
posterior, state = js.infer(
    jax.random.key(0), js.Simulator(model), prior, observation, budget=given.budget
)
print(posterior)
js.plot.marginals(posterior, truth=truth).savefig("image.png", dpi=120)
print("The marginals are in image.png.")
