"""Errors against exact posteriors, with default settings: `python -m examples.benchmarks.accuracy`.

Each cell is the mean over the keys, with the worst in brackets.
"""

import argparse
import dataclasses
import functools

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import analyses, measures, noisy, problems, random_inside


def ring_as_in_the_paper():
    settings = js.Settings(estimator="paper", regions="boxes")
    return dataclasses.replace(problems.ring(), options={"settings": settings})


# By name: the problem and the budget.
CASES = {
    "ring-500": (problems.ring, 500),
    "ring": (problems.ring, 6000),
    "ring-paper": (ring_as_in_the_paper, 20_000),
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
    "damped_cosine-1000": (noisy.damped_cosine, 1000),
    "damped_cosine": (noisy.damped_cosine, 10_000),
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
    "doses": (random_inside.doses, 3000),
    "glitches": (random_inside.glitches, 3000),
    "mirror": (random_inside.mirror, 3000),
    "heavy_tails": (random_inside.heavy_tails, 3000),
    "faint_memory": (random_inside.faint_memory, 3000),
    "resonance": (random_inside.resonance, 5000),
    "debts": (random_inside.debts, 5000),
    "branching": (random_inside.branching, 3000),
    "delayed": (random_inside.delayed, 3000),
    "herd": (random_inside.herd, 3000),
    "rainfall": (random_inside.rainfall, 3000),
}
FOLLOW_UPS = ("ring-500", "ring")
COVERED = ("ring", "eggbox", "student", "rough", "coupled", "regimes", "long_output", "echo")


@functools.lru_cache(1)
def exact_draws(exact):
    return exact(np.random.default_rng(0), measures.EXACT_DRAWS)


@functools.lru_cache(1)
def problem_of(name):
    return CASES[name][0]()


def figures(results, name, budget, seed):
    """Those of one analysis. At the case's own budget, it has higher marginals and a follow-up."""

    def measure():
        own = budget == CASES[name][1]
        found, cache = analyse(name if own else None, problem_of(name), budget, seed)
        if own and name in FOLLOW_UPS:
            later = analyse("follow-up", problems.ring(0.55), budget, 100 + seed, cache)
            found["follow-up"] = later[0]
        return found

    return analyses.kept(results, f"{name}-{budget}-{seed}", measure)


def analyse(name, problem, budget, seed, cache=None):
    """The figures of one analysis, and its cache. With no `name`, only those of 1-dim marginals."""
    key, exact = jax.random.key(seed), exact_draws(problem.exact)
    options = problem.options | ({} if name else {"marginals": ()})
    posterior, state, found = analyses.infer(
        seed, problem.simulator, problem.prior, problem.observation,
        budget=budget, cache=cache, **options,
    )  # fmt: skip
    draws, also = measures.marginal_draws(key, posterior), {}
    if ("a", "b") in posterior.marginals:
        pair = np.asarray(posterior["a", "b"].sample(key, measures.DRAWS))
        also["2-dim error"] = measures.error_2d(pair, exact[:, :2])
    if name == "eggbox":
        upper = posterior["z[0]", "z[1]"].sample(key, measures.DRAWS) > 0.5
        shares = np.bincount(upper @ np.array([1, 2]), minlength=4) / len(upper)
        also["farthest mode from 0.25"] = np.abs(shares - 0.25).max()
    if name == "failing":
        also["mass above 0.5, off 1/11 by"] = abs(np.mean(draws > 0.5) - 1 / 11)
    if name == "correlated":
        also["region over its box"] = posterior.region.mass / bounding_box(posterior.region).mass
    if name in COVERED:
        report, _ = js.coverage(key, posterior, state, problem.simulator, n=4000)
        shown = np.isin(report.levels, [0.68, 0.95])
        gaps = [(report.levels - observed)[shown] for observed in report.observed.values()]
        also["coverage below nominal by"] = np.max(gaps)
    error, lost = measures.error_1d(draws, exact), measures.lost_mass(posterior, exact)
    found["true"] = measures.displacements(posterior.names, draws, exact)
    return found | {"error": error, "lost": lost, "also": also}, state.cache


def bounding_box(region):
    """The smallest box around many draws, which is a little smaller than the true one."""
    draws = region.draw_matrix(np.random.default_rng(0), 100_000)
    ends = zip(draws.min(axis=0), draws.max(axis=0), strict=True)
    return js.Region(region.prior).restrict(dict(zip(region.columns.names, ends, strict=True)))


def line(name, budget, runs):
    others = [
        f"{x} {measures.cell([run['also'][x] for run in runs], '.0e' if 'box' in x else '.3f')}"
        for x in runs[0]["also"]
    ]
    return "| " + " | ".join([name, f"{budget:,}", *measures.cells(runs), "; ".join(others)]) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--keys", type=int, default=3)
    analyses.add_results_option(parser)
    given = parser.parse_args()
    print(measures.markdown(("Problem", "Budget", *measures.COLUMNS, "Also"), []))
    for name in given.only:
        budget = CASES[name][1]
        runs = [figures(given.results, name, budget, seed) for seed in range(given.keys)]
        print(line(name, budget, runs), flush=True)
        if name in FOLLOW_UPS:
            print(line(f"{name}, follow-up", budget, [run["follow-up"] for run in runs]))


if __name__ == "__main__":
    main()
