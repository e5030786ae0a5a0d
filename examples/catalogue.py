"""A catalogue whose length varies: the stars of a cluster, down to a survey's faintest magnitude.

Each run returns as many rows as it detects. Their number tells of the parameters, as the rows do.
"""

import argparse

import jax
import numpy as np

import jswyft as js

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--budget", type=int, default=4000)
given = parser.parse_args()

prior = {
    "stars": js.Uniform(100, 1000),
    "slope": js.Uniform(1.8, 3),
    "radius": js.LogUniform(0.5, 5),
}
truth = {"stars": 500, "slope": 2.35, "radius": 2.0}


def model(rng, theta):
    n = rng.poisson(theta["stars"])
    mass = 1 + rng.pareto(theta["slope"] - 1, n)
    distance = rng.rayleigh(theta["radius"] * mass**-0.25)  # heavy stars sink to the centre
    magnitude = 20 - 8 * np.log10(mass) + 0.3 * rng.normal(size=n)
    seen = magnitude < 19
    return js.Catalog({"magnitude": magnitude[seen], "distance": distance[seen]})


observation = model(np.random.default_rng(1), truth)
print(f"The survey saw {len(observation)} stars.")
posterior, state = js.infer(
    jax.random.key(0), js.HostSimulator(model), prior, observation, budget=given.budget
)
print(posterior)
js.plot.marginals(posterior, truth=truth).savefig("catalogue.png", dpi=120)
print("The marginals are in catalogue.png.")
