"""Real problems, with default settings: `python -m examples.benchmarks.field --data DIR`.

DIR holds `problems.py` and the data that it reads. Its `PROBLEMS[name]()` has a `prior`, a JAX
`model`, a `noise` or None, `options` for `infer`, and `data` with the `observation` and draws of
each `reference/<parameter>`. Each cell is the mean over the keys, with the worst in brackets.
"""

import argparse
import runpy
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import measures

CASES = (
    "regression:500", "regression:10000", "lynx_hare:3000", "lynx_hare:10000", "chirp:10000",
    "planet:10000", "eight_schools:10000", "plateau:3000", "alias:3000",
    "garch:10000", "two_groups:10000", "spread:3000", "outbreak:3000",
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
    return runpy.run_path(str(folder / "problems.py"))["PROBLEMS"]


def analyse(problem, budget, seed):
    """New runs, the 1-dim error, the lost mass, seconds and warnings."""
    key, start = jax.random.key(seed), time.monotonic()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.InferenceWarning)
        posterior, state = js.infer(
            key, js.Simulator(problem.model, problem.noise), problem.prior,
            problem.data["observation"], budget=budget, progress=False, **problem.options,
        )  # fmt: skip
    seconds = time.monotonic() - start
    names, draws, reference = compared(key, posterior, problem)
    if len(names) == len(posterior.names):
        lost = measures.lost_mass(posterior, reference)
    else:  # only the intervals can be checked
        pairs = zip(names, reference.T, strict=True)
        lost = (
            1 - np.isfinite([posterior[name].log_prob(x) for name, x in pairs]).all(axis=0).mean()
        )
    warned = sum(issubclass(w.category, js.InferenceWarning) for w in caught)
    new = sum(info.new for info in state.history)
    return new, measures.error_1d(draws, reference), lost, seconds, warned


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--only", nargs="+", default=CASES, metavar="NAME:BUDGET")
    parser.add_argument("--keys", type=int, default=3)
    given = parser.parse_args()
    problems = read(parser, given.data)
    header = "Problem", "Budget", "Runs", "1-dim error", "Lost mass", "Seconds", "Warnings"
    print(measures.markdown(header, []))
    for name, budget in (case.split(":") for case in given.only):
        runs = np.array([analyse(problems[name](), int(budget), key) for key in range(given.keys)])
        cells = map(measures.cell, runs.T, (",.0f", ".3f", ".0e", ".0f"))
        line = name, f"{int(budget):,}", *cells, f"{runs[:, 4].sum():.0f}"
        print("|", " | ".join(line), "|", flush=True)


if __name__ == "__main__":
    main()
