"""jswyft with its defaults, on the same NumPy model as its peers."""

import jax
import numpy as np
import task

import jswyft as js

simulator = js.HostSimulator(
    lambda rng, theta: task.model(theta["z"]),
    lambda key, theta, output: output + task.NOISE * jax.random.normal(key, output.shape),
)
key, prior, pair = (
    jax.random.key(0),
    {"z": js.Uniform(np.zeros(task.DIMENSION), 1)},
    ("z[0]", "z[1]"),
)
posterior, state = js.infer(
    key, simulator, prior, task.OBSERVATION, budget=task.CALLS, marginals=[pair]
)
singles = np.column_stack([posterior[name].sample(key, task.DRAWS) for name in posterior.names])
task.report(len(state.used), singles, posterior[pair].sample(key, task.DRAWS))
