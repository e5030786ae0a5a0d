"""Models, comparisons and exact statistical tests that the tests of the cache share."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import stats

from jswyft.cache import draw
from jswyft.priors import Region, Uniform
from jswyft.simulators import HostSimulator

ALPHA = 1e-5  # the chance that one statistical check fails on correct code
PRIOR = {"a": Uniform(0, 1), "b": Uniform(0, 1)}
WHOLE = Region(PRIOR)
LEFT = WHOLE.restrict({"a": (0, 0.5)})
ROOT = Path(__file__).parents[2]
key = jax.random.key


def pair(rng, theta):
    return np.array([theta["a"], theta["b"], rng.random()])


def stack(rng, theta):
    return np.stack([theta["a"], theta["b"]], axis=1)


SEEDED = HostSimulator(pair)
FAST = HostSimulator(stack, batched=True)


class Counted:
    """A model that remembers the points that it ran."""

    def __init__(self, model=pair, **options):
        self.calls = []

        def counted(rng, theta):
            self.calls.append(tuple(np.hstack(list(theta.values())).tolist()))
            return model(rng, theta)

        self.simulator = HostSimulator(counted, **options)


def filled(cache, simulator=SEEDED, expected=50, region=WHOLE):
    return draw(key(0), cache, simulator, region, expected)


def fingerprint(rows):
    """Every bit of `rows` but `new`."""
    tree = (rows.theta, rows.output, rows.ok, rows.missing, rows.id)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    described = repr([jax.tree.structure(tree), *((x.dtype, x.shape) for x in leaves)])
    return hashlib.sha256(described.encode() + b"".join(x.tobytes() for x in leaves)).hexdigest()


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def flip(path, place=0.5):
    data = bytearray(path.read_bytes())
    data[int(place * (len(data) - 1))] ^= 0x10
    path.write_bytes(data)


def assert_poisson(counts, mean):
    """Null: `counts` are independent and Poisson. Tests their sum and, if many, their spread."""
    counts = np.atleast_1d(counts)
    low, high = stats.poisson.interval(1 - ALPHA, mean * len(counts))
    assert low <= counts.sum() <= high
    if len(counts) >= 20 and mean >= 5:
        low, high = stats.chi2.interval(1 - ALPHA, len(counts) - 1)
        assert low <= ((counts - counts.mean()) ** 2).sum() / counts.mean() <= high


def assert_follows(values, cdf):
    """Null: `values` are independent draws with this distribution function."""
    assert stats.kstest(values, cdf).pvalue > ALPHA


def start(*arguments):
    """Run Python in the repository, with pipes for text."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
