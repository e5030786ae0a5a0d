"""Whether poor results warn and good ones do not: `python -m examples.benchmarks.verdict`.

`--data DIR` adds the real problems, as in `field.py`. Finished results are kept, so a second run
resumes. Tune a limit on the first half of the problems, and report it on the second.
"""

import argparse
import functools
import itertools
import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import accuracy, field, measures
from jswyft.posterior.verdict import findings

FIRST_HALF = (
    "spread", "garch", "coupled", "lifetimes-200", "eggbox", "rough", "regression", "chirp",
    "plateau", "eight_schools", "ring", "failing", "blob", "student", "counts", "oscillator",
)  # fmt: skip
SECOND_HALF = (
    "outbreak", "two_groups", "regimes", "long_output", "nuisance", "ring-cluttered", "lynx_hare",
    "planet", "alias", "correlated", "spectrum", "frequency", "smooth_spectrum", "red_noise",
    "unequal_modes", "periodogram",
)  # fmt: skip
BUDGETS = 300, 3000


def analyse(name, problem, budget, seed):
    """The error, the evidence, and whether the observation raised a doubt."""
    key, own, start = jax.random.key(seed), name in accuracy.CASES, time.monotonic()
    simulator = problem.simulator if own else js.Simulator(problem.model, problem.noise)
    observation = problem.observation if own else problem.data["observation"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.InferenceWarning)
        posterior, _ = js.infer(
            key, simulator, problem.prior, observation,
            budget=budget, progress=False, **problem.options | {"marginals": ()},
        )  # fmt: skip
    seconds = time.monotonic() - start
    if own:
        both = measures.marginal_draws(key, posterior), accuracy.exact_draws(problem.exact)
    else:
        both = field.compared(key, posterior, problem)[1:]
    return {
        "error": float(measures.error_1d(*both)),
        "evidence": {tag: np.asarray(x).tolist() for tag, x in posterior.evidence.items()},
        "doubts": len(posterior.doubts()),
        "seconds": seconds,
    }


def warns(result):
    """Under the present limits. A warning about failed runs is no verdict, and does not count."""
    heads = [""] * len(result["evidence"]["halved"])
    return bool(result["doubts"] or list(findings(result["evidence"], heads)))


def shares(results):
    """For each range of errors, how many of the results in it warn."""
    errors, warned = np.array([[each["error"], warns(each)] for each in results]).T
    ranges = errors > 0.2, errors > 0.1, errors < 0.05
    return [f"{warned[chosen].sum():.0f} of {chosen.sum()}" for chosen in ranges]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--results", type=Path, default=Path("verdict.results"))
    parser.add_argument("--only", nargs="+", default=FIRST_HALF + SECOND_HALF)
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    parser.add_argument("--keys", type=int, default=3)
    given = parser.parse_args()
    makers = {name: make for name, (make, _) in accuracy.CASES.items()}
    makers |= field.read(parser, given.data) if given.data else {}
    problem, results = functools.lru_cache(1)(lambda name: makers[name]()), {}
    given.results.mkdir(parents=True, exist_ok=True)
    for name, budget, seed in itertools.product(given.only, given.budgets, range(given.keys)):
        path = given.results / f"{name}-{budget}-{seed}.json"
        if name in makers and not path.exists():
            path.with_suffix(".part").write_text(
                json.dumps(analyse(name, problem(name), budget, seed))
            )
            path.with_suffix(".part").rename(path)
        if path.exists():
            results.setdefault(name in FIRST_HALF, []).append(json.loads(path.read_text()))
    header = "Problems", "Error above 0.2", "Above 0.1", "Below 0.05"
    halves = [
        ("First half" if first else "Second half", *shares(r)) for first, r in results.items()
    ]
    print(measures.markdown(header, halves))


if __name__ == "__main__":
    main()
