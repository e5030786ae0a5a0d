"""A series from a stochastic simulator: a population that is pulled back to its level.

No summary and no featurizer is named. jswyft learns the law of each step from those before it.
"""

import argparse

import jax
import numpy as np

import jswyft as js

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--budget", type=int, default=3000)
given = parser.parse_args()

prior = {"level": js.Uniform(-5, 5), "memory": js.Uniform(0, 0.95), "kick": js.LogUniform(0.1, 3)}
truth = {"level": 1.0, "memory": 0.7, "kick": 0.5}


def model(rng, theta):
    series = [theta["level"]]
    for kick in theta["kick"] * rng.normal(size=100):
        series.append(theta["level"] + theta["memory"] * (series[-1] - theta["level"]) + kick)
    return np.array(series[1:])


observation = model(np.random.default_rng(1), truth)
posterior, state = js.infer(
    jax.random.key(0), js.HostSimulator(model), prior, observation, budget=given.budget
)
print(posterior)
js.plot.marginals(posterior, truth=truth).savefig("series.png", dpi=120)
print("The marginals are in series.png.")
