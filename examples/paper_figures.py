"""Redraw the paper's figures: `python -m examples.paper_figures [--folder DIR]`."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import jswyft as js
from examples.benchmarks import measures, problems

KEY = jax.random.key(0)
LABELS = {"a": r"$\theta_0$", "b": r"$\theta_1$", "c": r"$\theta_2$"}
GOAL, BUDGETS = 0.05, (500, 1000, 2000, 4000, 8000, 16_000, 32_000)


def infer(problem, **options):
    arguments = problem.simulator, problem.prior, problem.observation
    return js.infer(KEY, *arguments, progress=False, **options)


def ring(folder):
    """The corner plot beside the exact answer, and the cache after a second observation."""
    problem = problems.ring()
    posterior, state = infer(problem, budget=6000, marginals="pairs")
    exact = dict(zip("abc", problem.exact(np.random.default_rng(0), 10**6).T, strict=True))
    figure = js.plot.corner({"jswyft": posterior, "exact": exact}, labels=LABELS)
    figure.savefig(folder / "ring.png", dpi=100)
    _, state = infer(problems.ring(0.55), budget=6000, cache=state.cache)
    for by in ("round", "analysis"):
        js.plot.cache(state, by=by, labels=LABELS).savefig(folder / f"cache-by-{by}.png", dpi=80)


def calls_needed(dimension):
    """The runs spent when the eggbox's 1-dim error first falls below the goal, or NaN."""
    problem, cache = problems.eggbox(dimension), js.Cache()
    exact = problem.exact(np.random.default_rng(0), measures.DRAWS)
    for budget in BUDGETS:
        posterior, state = infer(problem, budget=budget, rounds=1, cache=cache)
        if measures.error_1d(measures.marginal_draws(KEY, posterior), exact) < GOAL:
            return len(state.used)
        cache = state.cache
    return np.nan


def eggbox(folder, dimensions):
    """Simulator calls against the dimension, beside the number of modes."""
    figure, axes = plt.subplots(figsize=(5, 3.4), layout="constrained")
    calls = [calls_needed(d) for d in dimensions]
    axes.semilogy(dimensions, calls, "o-", label=f"runs for a 1-dim error below {GOAL}")
    axes.semilogy(dimensions, 2.0 ** np.array(dimensions), "--", c="0.4", label="modes")
    axes.set(xlabel="dimension of the eggbox", xticks=dimensions)
    axes.legend(frameon=False)
    figure.savefig(folder / "eggbox-calls.png", dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path())
    parser.add_argument("--dimensions", type=int, nargs="+", default=[2, 5, 10, 20])
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    ring(given.folder)
    eggbox(given.folder, given.dimensions)
