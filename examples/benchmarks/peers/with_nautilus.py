"""The nested sampler nautilus with its defaults. Unlike the others, it is given the likelihood."""

import numpy as np
import task
from nautilus import Sampler


def log_likelihood(z):
    return -np.sum(((task.model(z) - task.OBSERVATION) / task.NOISE) ** 2, axis=-1) / 2


np.random.seed(0)
sampler = Sampler(lambda u: u, log_likelihood, n_dim=task.DIMENSION, vectorized=True, seed=0)
sampler.run()
draws = task.resample(*sampler.posterior()[:2])
task.report(sampler.n_like, draws, draws[:, :2])
