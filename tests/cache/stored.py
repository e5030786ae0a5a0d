"""What the cache in format1/ holds. Every later version must read it, so it is never remade."""

import numpy as np

from jswyft.cache import add_samples
from jswyft.priors import Ellipsoid, Integer, LogUniform, Normal, Region, Uniform
from jswyft.simulators import HostSimulator
from tests.cache.helpers import key

PRIOR = {"z": Uniform(np.zeros(2), 1), "n": Integer(1, 4), "s": LogUniform(1, 10)}
DISC = Ellipsoid((2, 3), np.array([0.5, 0.5]), 0.25 * np.eye(2))
REQUESTS = [
    (Region(PRIOR), 150),
    (Region(PRIOR).restrict({"s": [(1, 2), (5, 6)]}).within(DISC), 30),
    (Region(PRIOR | {"s": Normal(5, 1)}), 100),
]
SIZES = [149, 30, 104]  # of the answers to the requests
COUNTS = [6, 200, 17]  # pending, done and failed


def model(rng, theta):
    if theta["z"][0] > 0.9:
        raise ValueError("z is too large")
    flux = (theta["s"] * np.arange(8) + theta["z"][1]).astype(np.float32)
    return {"flux": flux, "pair": (np.int16(theta["n"]), theta["z"][0] < 0.5)}


SIMULATOR = HostSimulator(model, version="1")


def add_table(cache):
    """A lattice, since random generators may change between releases."""
    u = np.arange(1, 21)[:, None] * np.sqrt([2, 3, 5, 7]) % 1
    theta = {"z": u[:, :2], "n": 1 + np.floor(3 * u[:, 2]), "s": 1 + 9 * u[:, 3] * u[:, 3]}
    flux = (theta["s"][:, None] * np.arange(8) + u[:, 1:2]).astype(np.float32)
    flux[u[:, 0] > 0.9] = np.nan
    output = {"flux": flux, "pair": (theta["n"].astype(np.int16), u[:, 0] < 0.5)}
    return add_samples(key(0), cache, PRIOR, theta, output)
