"""Errors against exact posteriors, with default settings: `python -m examples.benchmarks.accuracy`.

Each cell is the mean over the keys, with the worst in brackets.
"""

import argparse
import functools
import warnings

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import measures, noisy, problems, random_inside

# By name: the problem and the budget.
CASES = {
    "ring-500": (problems.ring, 500),
    "ring": (problems.ring, 6000),
    "eggbox": (problems.eggbox, 20_000),
    "correlated": (problems.correlated, 10_000),
    "nuisance": (problems.nuisance, 10_000),
    "failing": (problems.failing, 10_000),
    "spectrum": (problems.spectrum, 5000),
    "blob": (problems.blob, 5000),
    "frequency": (problems.frequency, 5000),
    "ring-cluttered": (problems.cluttered_ring, 6000),
    "ring-data-1e-21": (functools.partial(problems.rescaled_ring, data=1e-21), 6000),
    "ring-data-1e30": (functools.partial(problems.rescaled_ring, data=1e30), 6000),
    "ring-theta-1e-21": (functools.partial(problems.rescaled_ring, parameters=1e-21), 6000),
    "ring-theta-1e30": (functools.partial(problems.rescaled_ring, parameters=1e30), 6000),
    "smooth_spectrum": (noisy.smooth_spectrum, 500),
    "student": (noisy.student, 3000),
    "red_noise": (noisy.red_noise, 3000),
    "counts": (noisy.counts, 3000),
    "unequal_modes": (noisy.unequal_modes, 3000),
    "rough": (noisy.rough, 3000),
    "oscillator": (noisy.oscillator, 3000),
    "periodogram": (noisy.periodogram, 3000),
    "lifetimes-5": (functools.partial(random_inside.lifetimes, 5), 20_000),
    "lifetimes-200": (random_inside.lifetimes, 20_000),
    "coupled": (random_inside.coupled, 3000),
    "regimes": (random_inside.regimes, 3000),
    "long_output": (random_inside.long_output, 3000),
    "echo": (random_inside.echo, 3000),
    "aftershocks": (random_inside.aftershocks, 3000),
}
FOLLOW_UPS = ("ring-500", "ring")
COVERED = ("ring", "eggbox", "student", "rough", "coupled", "regimes", "long_output")


@functools.lru_cache(1)
def exact_draws(exact):
    return exact(np.random.default_rng(0), measures.EXACT_DRAWS)


def analyse(name, problem, budget, seed, cache=None):
    """The figures of one analysis, by name, and its cache."""
    key, exact = jax.random.key(seed), exact_draws(problem.exact)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.InferenceWarning)
        posterior, state = js.infer(
            key, problem.simulator, problem.prior, problem.observation,
            budget=budget, cache=cache, progress=False, **problem.options,
        )  # fmt: skip
    draws = measures.marginal_draws(key, posterior)
    figures = {
        "new": sum(info.new for info in state.history),
        "error": measures.error_1d(draws, exact),
        "lost": measures.lost_mass(posterior, exact),
        "warnings": sum(issubclass(w.category, js.InferenceWarning) for w in caught),
    }
    if ("a", "b") in posterior.marginals:
        pair = np.asarray(posterior["a", "b"].sample(key, measures.DRAWS))
        figures["2-dim error"] = measures.error_2d(pair, exact[:, :2])
    if name == "eggbox":
        upper = posterior["z[0]", "z[1]"].sample(key, measures.DRAWS) > 0.5
        shares = np.bincount(upper @ np.array([1, 2]), minlength=4) / len(upper)
        figures["farthest mode from 0.25"] = np.abs(shares - 0.25).max()
    if name == "failing":
        figures["mass above 0.5, off 1/11 by"] = abs(np.mean(draws > 0.5) - 1 / 11)
    if name == "correlated":
        figures["region over its box"] = posterior.region.mass / bounding_box(posterior.region).mass
    if name in COVERED:
        report, _ = js.coverage(key, posterior, state, problem.simulator, n=4000)
        shown = np.isin(report.levels, [0.68, 0.95])
        gaps = [(report.levels - observed)[shown] for observed in report.observed.values()]
        figures["coverage below nominal by"] = np.max(gaps)
    return figures, state.cache


def bounding_box(region):
    """The smallest box around many draws, which is a little smaller than the true one."""
    draws = region.draw_matrix(np.random.default_rng(0), 100_000)
    ends = zip(draws.min(axis=0), draws.max(axis=0), strict=True)
    return js.Region(region.prior).restrict(dict(zip(region.columns.names, ends, strict=True)))


def line(name, budget, runs):
    def cell(figure, form):
        return measures.cell([run[figure] for run in runs], form)

    others = [f"{x} {cell(x, '.0e' if 'box' in x else '.3f')}" for x in list(runs[0])[4:]]
    errors = cell("error", ".3f"), cell("lost", ".0e")
    warned = sum(run["warnings"] for run in runs)
    cells = name, f"{budget:,}", cell("new", ",.0f"), *errors, warned, "; ".join(others)
    return "| " + " | ".join(map(str, cells)) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--keys", type=int, default=3)
    given = parser.parse_args()
    header = ("Problem", "Budget", "New runs", "1-dim error", "Lost mass", "Warnings", "Also")
    print(measures.markdown(header, []))
    for name in given.only:
        make, budget = CASES[name]
        problem = make()
        runs = [analyse(name, problem, budget, seed) for seed in range(given.keys)]
        print(line(name, budget, [figures for figures, _ in runs]), flush=True)
        if name in FOLLOW_UPS:
            later = [
                analyse("follow-up", problems.ring(0.55), budget, 100 + seed, cache)[0]
                for seed, (_, cache) in enumerate(runs)
            ]
            print(line(f"{name}, follow-up", budget, later), flush=True)


if __name__ == "__main__":
    main()
