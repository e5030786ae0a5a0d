"""Noises that are hard to estimate, sampled and known: `python -m examples.benchmarks.noises`.

With `--data DIR`, as for `field`, two real problems follow. Each cell is the mean over the keys.
"""

import argparse
import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

import jswyft as js
from examples.benchmarks import accuracy, field, measures
from examples.benchmarks.noisy import by_importance
from examples.benchmarks.problems import Problem


def _problem(prior, model, noise, truth):
    """For a `js.Noise`, whose own density gives the exact posterior."""
    theta = {name: jnp.asarray(value, float) for name, value in truth.items()}
    x = jax.tree.map(np.asarray, noise(jax.random.key(0), theta, model(None, theta)))
    exact = by_importance(prior, lambda t: noise.log_prob(x, t, model(None, t)), truth)
    return Problem(prior, js.Simulator(model, noise), x, exact)


def dense_covariance():
    """A spectrum of 300 bins. Its errors share a smooth drift and 30 calibration templates."""
    rng = np.random.default_rng(0)
    place, templates = np.sort(rng.uniform(0, 1, 300)), rng.normal(size=(300, 30)) / 30**0.5
    drift = np.exp(-np.abs(place - place[:, None]) / 0.1)
    sizes = 0.2 * (1 + place)
    covariance = sizes * (drift + templates @ templates.T + 0.1 * np.eye(300)) * sizes[:, None]
    prior = {
        "level": js.Uniform(0, 20), "slope": js.Uniform(-3, 3), "height": js.Uniform(0, 10),
        "center": js.Uniform(0, 1), "width": js.LogUniform(0.02, 0.3),
    }  # fmt: skip

    def model(key, t):
        line = t["height"] * jnp.exp(-(((place - t["center"]) / t["width"]) ** 2) / 2)
        return t["level"] * jnp.exp(t["slope"] * (place - 0.5)) + line

    truth = {"level": 6, "slope": -0.8, "height": 3, "center": 0.6, "width": 0.06}
    return _problem(prior, model, js.Noise.normal(covariance=covariance), truth)


def saturated():
    """A dose response with relative errors of unknown level, read on a scale from 0.5 to 8."""
    dose = np.geomspace(0.01, 100, 60)
    prior = {
        "top": js.Uniform(5, 20), "half": js.LogUniform(0.05, 20), "hill": js.Uniform(0.3, 3),
        "level": js.LogUniform(0.02, 0.5),
    }  # fmt: skip

    def model(key, t):
        return 0.1 + t["top"] / (1 + (t["half"] / dose) ** t["hill"])

    def sample(key, t, y):
        return (y * jnp.exp(t["level"] * jax.random.normal(key, y.shape))).clip(0.5, 8)

    def log_prob(x, t, y):
        z = jnp.log(x / y) / t["level"]
        at_limit = special.log_ndtr(jnp.where(x <= 0.5, z, -z))
        return jnp.where(
            (x > 0.5) & (x < 8), stats.norm.logpdf(z) - jnp.log(t["level"] * x), at_limit
        )

    truth = {"top": 9, "half": 1.5, "hill": 1.1, "level": 0.12}
    return _problem(prior, model, js.Noise(sample, log_prob), truth)


def three_instruments():
    """One decay, seen with Laplace's errors, with exponential ones, and as Poisson counts."""
    times = np.linspace(0, 6, 30)
    prior = {
        "start": js.Uniform(1, 30),
        "rate": js.LogUniform(0.05, 5),
        "floor": js.Uniform(0.1, 5),
    }

    def model(key, t):
        curve = t["floor"] + t["start"] * jnp.exp(-t["rate"] * times)
        return {"voltage": curve - 3, "power": curve**2, "counts": curve / 2}

    def sample(key, t, y):
        keys = jax.random.split(key, 3)
        return {
            "voltage": y["voltage"] + jax.random.laplace(keys[0], times.shape),
            "power": y["power"] * (1e-7 + jax.random.exponential(keys[1], times.shape)),
            "counts": jax.random.poisson(keys[2], y["counts"]),
        }

    def log_prob(x, t, y):
        return {
            "voltage": stats.laplace.logpdf(x["voltage"], y["voltage"]),
            "power": stats.expon.logpdf(x["power"], scale=y["power"]),
            "counts": stats.poisson.logpmf(x["counts"], y["counts"]),
        }

    return _problem(
        prior, model, js.Noise(sample, log_prob), {"start": 12, "rate": 0.7, "floor": 2}
    )


def log_normal(name):
    """Relative errors, whose level is the parameter `name`."""

    def sample(key, t, y):
        return y * jnp.exp(t[name] * jax.random.normal(key, y.shape))

    def log_prob(x, t, y):
        return stats.norm.logpdf(jnp.log(x), jnp.log(y), t[name]) - jnp.log(x)

    return js.Noise(sample, log_prob)


CASES = {f.__name__: f for f in (dense_covariance, saturated, three_instruments)}
BUDGET = 1000
# By name: the budget, and the problem's noise with its density.
REAL = {
    "regression": (500, js.Noise.normal(lambda t, y: t["sigma"])),
    "lynx_hare": (3000, log_normal("sigma")),
}


def only_sampled(problem):
    """The same problem for a user who can only draw the noise."""
    noise = problem.simulator.noise.__wrapped__
    return dataclasses.replace(
        problem, simulator=js.Simulator(problem.simulator.model, noise.sample)
    )


def report(name, budget, kind, runs):
    seconds = measures.cell([run["seconds"] for run in runs], ".0f")
    print(
        "|",
        " | ".join([name, f"{budget:,}", kind, *measures.cells(runs), seconds]),
        "|",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*CASES, *REAL], default=[*CASES, *REAL])
    parser.add_argument(
        "--noise", nargs="+", choices=["known", "sampled"], default=["known", "sampled"]
    )
    parser.add_argument("--data", type=Path)
    parser.add_argument("--keys", type=int, default=3)
    given = parser.parse_args()
    seeds = range(given.keys)
    print(measures.markdown(("Problem", "Budget", "Noise", *measures.COLUMNS, "Seconds"), []))
    for name in filter(CASES.__contains__, given.only):
        known = CASES[name]()
        for kind in given.noise:
            problem = known if kind == "known" else only_sampled(known)
            report(
                name, BUDGET, kind, [accuracy.analyse(None, problem, BUDGET, k)[0] for k in seeds]
            )
    for name in filter(REAL.__contains__, given.only if given.data else ()):
        sampled, (budget, noise) = field.read(parser, given.data)[name](), REAL[name]
        for kind in given.noise:
            problem = sampled._replace(noise=noise) if kind == "known" else sampled
            report(name, budget, kind, [field.analyse(problem, budget, k) for k in seeds])


if __name__ == "__main__":
    main()
