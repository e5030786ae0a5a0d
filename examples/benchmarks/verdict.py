"""Whether poor results warn and good ones do not: `python -m examples.benchmarks.verdict`.

`--data DIR` adds the real problems, as in `field.py`. Tune a limit on the first half of the
problems, and report it on the second.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np

from examples.benchmarks import accuracy, analyses, field, measures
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
    analyses.add_results_option(parser)
    parser.add_argument("--only", nargs="+", default=FIRST_HALF + SECOND_HALF)
    parser.add_argument("--budgets", type=int, nargs="+", default=BUDGETS)
    parser.add_argument("--keys", type=int, default=3)
    given = parser.parse_args()
    problems, results = field.read(parser, given.data) if given.data else {}, {}
    for name, budget, seed in itertools.product(given.only, given.budgets, range(given.keys)):
        if name in accuracy.CASES:
            found = accuracy.figures(given.results, name, budget, seed)
        elif name in problems:
            found = field.figures(given.results, given.data, name, budget, seed)
        else:
            continue
        results.setdefault(name in FIRST_HALF, []).append(found)
    header = "Problems", "Error above 0.2", "Above 0.1", "Below 0.05"
    halves = [
        ("First half" if first else "Second half", *shares(r)) for first, r in results.items()
    ]
    print(measures.markdown(header, halves))


if __name__ == "__main__":
    main()
