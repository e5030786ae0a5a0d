"""Real problems, with default settings: `python -m examples.benchmarks.field --data DIR`.

DIR holds `problems.py`, perhaps `large.py`, and the data that they read. In each,
`PROBLEMS[name]()` has a `prior`, a JAX `model`, a `noise` or None, `options` for `infer`, and
`data` with the `observation` and draws of each `reference/<parameter>`. One with no model has a
table in its data, `theta` and `output`, which is cut to the budget. One that is a `catalog` has a
NumPy model. Each analysis is a process of its own. Each cell is the mean over the keys, with
the worst in brackets.
"""

import argparse
import contextlib
import functools
import runpy
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import analyses, measures

CASES = (
    "regression:500", "regression:10000", "lynx_hare:3000", "lynx_hare:10000", "chirp:10000",
    "planet:10000", "eight_schools:3000", "eight_schools:10000", "plateau:3000", "alias:3000",
    "garch:10000", "two_groups:3000", "two_groups:10000", "spread:3000", "outbreak:3000",
    "mesquite:500", "kinks:3000", "diamonds:1000", "survey:5000", "collider:3000", "radon:3000",
    "harmonics:3000", "planck:100", "planck:1000", "sky:5000", "flicker:5000", "supernovae:5000",
    "events:5000", "collider_inside:5000", "survey_inside:10000", "arma:10000", "gp_counts:10000",
)  # fmt: skip


def compared(key, posterior, problem):
    """The names that have reference draws, the posterior's draws of them, and the reference's."""
    names = [name for name in posterior.names if f"reference/{name}" in problem.data]
    reference = np.column_stack([problem.data[f"reference/{name}"] for name in names])
    draws = np.column_stack([posterior[name].sample(key, measures.DRAWS) for name in names])
    return names, draws, reference


def read(parser, folder):
    """The problems in `folder`, by name."""
    if not (folder / "problems.py").is_file():
        parser.error(f"{folder} has no problems.py. See --help for --data.")
    sys.path.append(str(folder))  # large.py imports problems.py
    files = (file for name in ("problems.py", "large.py") if (file := folder / name).is_file())
    return {
        name: make for file in files for name, make in runpy.run_path(str(file))["PROBLEMS"].items()
    }


def figures(results, folder, name, budget, seed):
    """Those of one analysis."""
    measure = functools.partial(analyses.alone, by_name, folder, name, budget, seed)
    return analyses.kept(results, f"{name}-{budget}-{seed}", measure)


def by_name(folder, name, budget, seed):
    return analyse(read(None, folder)[name](), budget, seed)


def from_model(problem, budget, seed):
    x = problem.data["observation"]
    if getattr(problem, "catalog", False):
        simulator = js.HostSimulator(lambda rng, theta: js.Catalog(problem.model(rng, theta)))
        x = js.Catalog(x)
    else:
        simulator = js.Simulator(problem.model, problem.noise)
    posterior, _, found = analyses.infer(
        seed, simulator, problem.prior, x, budget=budget, **problem.options
    )
    return posterior, found


def from_table(problem, rows, seed):
    theta = dict(zip(problem.prior, problem.data["theta"][:rows].T, strict=True))
    table = theta, problem.data["output"][:rows], problem.data["observation"]
    posterior = js.fit(jax.random.key(seed), problem.prior, *table, noise=problem.noise)
    return posterior, {"new": 0, "warnings": len(posterior.doubts())} | analyses.of_verdict(
        posterior
    )


def analyse(problem, budget, seed):
    posterior, found = (from_table if problem.model is None else from_model)(problem, budget, seed)
    names, draws, reference = compared(jax.random.key(seed), posterior, problem)
    lost = measures.lost_mass(posterior, reference, names)
    found["true"] = measures.displacements(names, draws, reference)
    return found | {"error": measures.error_1d(draws, reference), "lost": lost}


def command_line(description, cases):
    """The options of a benchmark over some real problems, and all problems by name."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", default=cases, metavar="NAME:BUDGET")
    parser.add_argument("--keys", type=int, default=3)
    analyses.add_results_option(parser)
    given = parser.parse_args()
    return given, read(parser, given.data)


def report_peer(peer, description, cases, analyse):
    """The table of another package, whose `analyse(name, problem, budget, seed)` has figures."""
    given, problems = command_line(description, cases)

    def quietly(name, budget, seed):  # its printout stays off the table, and its logs go nowhere
        with (
            tempfile.TemporaryDirectory() as folder,
            contextlib.chdir(folder),
            contextlib.redirect_stdout(sys.stderr),
        ):
            return analyse(name, problems[name](), int(budget), seed)

    print(measures.markdown(("Problem", "Budget", "Runs", "1-dim error", "Seconds"), []))
    for name, budget in (case.split(":") for case in given.only):
        jobs = (functools.partial(quietly, name, budget, seed) for seed in range(given.keys))
        runs = [
            analyses.kept(given.results, f"{peer}-{name}-{budget}-{seed}", job)
            for seed, job in enumerate(jobs)
        ]
        forms = {"new": ",.0f", "error": ".3f", "seconds": ".0f"}
        cells = [measures.cell([run[x] for run in runs], form) for x, form in forms.items()]
        print("|", " | ".join([name, f"{int(budget):,}", *cells]), "|", flush=True)


def main():
    given, _ = command_line(__doc__, CASES)
    print(measures.markdown(("Problem", "Budget", *measures.COLUMNS, "Seconds", "Peak GB"), []))
    for name, budget in (case.split(":") for case in given.only):
        runs = [figures(given.results, given.data, name, int(budget), k) for k in range(given.keys)]
        seconds = measures.cell([run["whole seconds"] for run in runs], ".0f")
        cells = *measures.cells(runs), seconds, f"{max(run['GB'] for run in runs):.1f}"
        print("|", " | ".join([name, f"{int(budget):,}", *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
