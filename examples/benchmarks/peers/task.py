"""The problem that the command line names, in NumPy alone. Every prior is the unit cube."""

import sys

import numpy as np

CALLS, DRAWS = 20_000, 200_000
RING = sys.argv[1] == "ring"
DIMENSION = 3 if RING else 10
ROUNDS = 4 if RING else 1  # as in the paper: no round can shrink the eggbox's box
NOISE = np.array([0.03, 0.005, 0.2]) if RING else np.full(DIMENSION, 0.1)


def model(z):
    if not RING:
        return np.sin(np.pi * z)
    return np.stack([z[..., 0], np.hypot(z[..., 0] - 0.6, z[..., 1] - 0.8), z[..., 2]], axis=-1)


OBSERVATION = model(np.array([0.57, 0.8, 1.0]) if RING else np.full(DIMENSION, 0.25))


def noisy(output):
    return output + NOISE * np.random.standard_normal(output.shape)


def resample(points, log_weights):
    weights = np.exp(np.asarray(log_weights, float) - float(log_weights.max()))
    return np.asarray(points)[np.random.choice(len(weights), DRAWS, p=weights / weights.sum())]


def report(calls, singles, pair):
    """Store draws of each 1-dim marginal, side by side, and of the first two parameters."""
    np.savez("result.npz", calls=calls, singles=singles, pair=pair)
