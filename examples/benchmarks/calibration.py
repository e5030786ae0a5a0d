"""Simulation-based calibration of the whole procedure, for `verdict.py --calibration`.

Each observation comes from the prior and gets an analysis of its own. The true values' ranks in
exact posteriors are uniform (Talts et al. 2018, arXiv:1804.06788).
"""

import collections
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jswyft as js
from examples.benchmarks import analyses
from examples.benchmarks.problems import normal_noise

DRAWS = 4096
FALSE_ALARMS = 0.05  # of the test of uniformity, over all parameters
DECAY = {"height": js.Uniform(1, 3), "rate": js.Uniform(0.5, 3)}


def decay(key, theta):
    return theta["height"] * jnp.exp(-theta["rate"] * np.linspace(0, 1, 6))


def noisy_decay(key, theta):
    return decay(key, theta) * jnp.exp(0.15 * jax.random.normal(key, (6,)))


def ladder(key, theta):
    return theta["z"] + 0.3 * jnp.tanh(jnp.roll(theta["z"], 1))


def glow(key, theta):
    radius = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 48)] * 2))
    return theta["height"] * jnp.exp(-theta["rate"] * radius) + jax.random.normal(key, (48, 48))


# By method: the simulator, the prior, and the options of `infer`.
CASES = {
    "search": (js.Simulator(decay, normal_noise(0.1)), DECAY, {"budget": 1000}),
    "gradient": (
        js.Simulator(ladder, normal_noise(0.3)),
        {"z": js.Normal(np.zeros(14), 1)},
        {"budget": 1000},
    ),
    "learned": (js.Simulator(noisy_decay), DECAY, {"budget": 2000}),
    "compressed": (js.Simulator(glow), DECAY, {"budget": 2000}),
    "truncation": (
        js.Simulator(noisy_decay),
        DECAY,
        {"budget": 2000, "settings": js.Settings(steer=False)},
    ),
}


def ranks_of(case, seed):
    """The figures of one analysis, with the posterior's mass below each true value."""
    simulator, prior, options = CASES[case]
    keys, region = jax.random.split(jax.random.key(10_000 + seed), 3), js.Region(prior)
    truth = region.draw_matrix(np.random.default_rng(seed), 1)[0]
    theta = region.columns.unpack(truth)
    x = simulator.model(keys[0], theta)
    x = x if simulator.noise is None else simulator.noise(keys[1], theta, x)
    posterior, _, found = analyses.infer(seed, simulator, prior, np.asarray(x), **options)
    below = [
        np.sum(posterior[name].sample(keys[2], DRAWS) < value)
        for name, value in zip(region.columns.names, truth, strict=True)
    ]
    return found | {"ranks": (np.array(below) + 0.5) / (DRAWS + 1), "method": posterior.method}


def uniformity(ranks):
    """A p-value for ranks (observations, parameters), corrected for the number of its tests.

    Kolmogorov and Smirnov's test is weak in the tails, where narrow intervals show. So the mean and
    the variance of the ranks' normal scores are tested too.
    """
    n, z = len(ranks), special.ndtri(ranks)
    squares = stats.chi2.cdf((z**2).sum(axis=0), n)
    each = np.stack([
        stats.kstest(ranks, stats.uniform.cdf, axis=0).pvalue,
        2 * stats.norm.sf(np.abs(z.sum(axis=0)) / np.sqrt(n)),
        2 * np.minimum(squares, 1 - squares),
    ])  # fmt: skip
    return min(1.0, each.size * each.min())


HEADER = "Case", "Methods", "Analyses", "Warned", "In 68%", "In 95%", "p", "p if 30% narrower"


def row(results, case, count):
    """The cells under `HEADER`, for `count` observations."""
    runs = [
        analyses.kept(results, f"ranks-{case}-{seed}", functools.partial(ranks_of, case, seed))
        for seed in range(count)
    ]
    ranks = np.array([run["ranks"] for run in runs])
    methods = collections.Counter(run["method"].split(".")[0].split(": ")[-1] for run in runs)
    inside = [np.mean(np.abs(ranks - 0.5) < level / 2) for level in (0.68, 0.95)]
    narrower = special.ndtr(special.ndtri(ranks) / 0.7)
    return (
        case,
        ", ".join(f"{name} ({number})" for name, number in methods.items()),
        count,
        sum(run["warnings"] > 0 for run in runs),
        *(f"{share:.2f}" for share in inside),
        *(f"{uniformity(each):.2g}" for each in (ranks, narrower)),
    )
