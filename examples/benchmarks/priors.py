"""Joint priors and constraints against exact answers, by each of the three methods.

    python -m examples.benchmarks.priors [--keys 3] [--methods fit learned heads] [case ...]

Each model is linear with normal errors. The exact posterior is the true prior's draws, weighted by
the likelihood: for the chain, those of the distribution that the chain itself was drawn from.
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jswyft as js
from examples.benchmarks import measures

METHODS = ("fit", "learned", "heads")  # with `noise`; without; and with `noise` in three rounds


class Case(NamedTuple):
    """Data are `matrix` @ θ with errors `std`. `draw(rng, n)` gives the true prior's θ (n, d)."""

    prior: dict
    draw: Callable
    matrix: np.ndarray
    std: float
    x: np.ndarray
    budget: int
    allowed: Callable | None = None

    def simulator(self, method):
        names = [name for key in self.prior for name in np.atleast_1d(key).tolist()]

        def model(key, theta):
            return self.matrix @ jnp.hstack([theta[name] for name in names])

        def noise(key, theta, output):
            return output + self.std * jax.random.normal(key, output.shape)

        if method == "learned":
            return js.Simulator(lambda key, t: noise(key, t, model(key, t)), allowed=self.allowed)
        return js.Simulator(model, noise, allowed=self.allowed)

    def infer(self, key, method, **options):
        options = {"budget": self.budget, "rounds": 3 if method == "heads" else None} | options
        return js.infer(key, self.simulator(method), self.prior, self.x, progress=False, **options)

    def exact(self, rng, n):
        theta = self.draw(rng, 4_000_000)
        misfit = (((theta @ self.matrix.T - self.x) / self.std) ** 2).sum(axis=1)
        weight = np.exp((misfit.min() - misfit) / 2)
        assert weight.sum() ** 2 / (weight**2).sum() > 30_000
        return theta[rng.choice(len(theta), n, p=weight / weight.sum())]


def normal():
    """Three correlated parameters. The data do not touch the last."""
    correlation = np.array([[1, 0.6, 0.8], [0.6, 1, 0.3], [0.8, 0.3, 1]])
    mean, covariance = np.array([0, 1, -2]), correlation * np.outer([1, 2, 0.5], [1, 2, 0.5])
    return Case(
        {"w": js.MultivariateNormal(mean, covariance)},
        lambda rng, n: rng.multivariate_normal(mean, covariance, n),
        np.array([[1, 0.3, 0], [-0.5, 1, 0]]), 0.3, np.array([1.1, 1.2]), 3000,
    )  # fmt: skip


def chain():
    """20,000 draws along a curve, with a hard edge at m = 0. The data see only m, near there."""

    def draw(rng, n):
        m = stats.truncnorm(-0.5, np.inf, 0.5, 1).rvs(n, random_state=rng)
        return np.column_stack([m, 2 * m - 0.4 * m**2 + 0.3 * rng.standard_normal(n)])

    prior = {("m", "s"): js.FromSamples(draw(np.random.default_rng(7), 20_000))}
    return Case(prior, draw, np.array([[1.0, 0]]), 0.25, np.array([0.3]), 3000)


def ordered():
    """a > b, with data that put the likelihood's peak just beyond that."""
    return Case(
        {"a": js.Uniform(0, 1), "b": js.Uniform(0, 1)},
        lambda rng, n: np.sort(rng.random((n, 2)))[:, ::-1],
        np.eye(2), 0.1, np.array([0.48, 0.52]), 2000, lambda theta: theta["a"] > theta["b"],
    )  # fmt: skip


def shares():
    """Three fractions that sum to one, of which the data see two mixtures."""
    alpha = [2, 1, 3]
    return Case(
        {"f": stats.dirichlet(alpha)},
        lambda rng, n: rng.dirichlet(alpha, n),
        np.array([[1, 0, 0.3], [0, 1, -0.5]]), 0.05, np.array([0.62, -0.1]), 3000,
    )  # fmt: skip


CASES = {case.__name__: case for case in (normal, chain, ordered, shares)}


def runs_outside(case, state):
    theta, _, status = state.cache.points()
    return int(((status > 0) & ~case.allowed(theta)).sum()) if case.allowed else 0


def measure(name, case, exact, method, keys):
    results = []
    for key in map(jax.random.key, range(keys)):
        start = time.perf_counter()
        posterior, state = case.infer(key, method)
        seconds, draws = time.perf_counter() - start, measures.marginal_draws(key, posterior)
        errors = measures.error_1d(draws, exact), measures.lost_mass(posterior, exact)
        results.append((len(state.used), *errors, runs_outside(case, state), seconds))
    columns = zip(np.transpose(results), (",.0f", ".3f", ".0e", ".0f", ".0f"), strict=True)
    return [name, method, f"{case.budget:,}", *(measures.cell(*column) for column in columns)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--keys", type=int, default=3)
    options = parser.parse_args()
    header = ["Case", "Method", "Budget", "Runs", "1-dim error", "Lost mass", "Outside", "Seconds"]
    print(measures.markdown(header, []))
    for name in options.cases:
        case = CASES[name]()
        exact = case.exact(np.random.default_rng(0), measures.EXACT_DRAWS)
        for method in options.methods:
            row = measure(name, case, exact, method, options.keys)
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
