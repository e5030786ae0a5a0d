"""Whether the verdict tells the true error: `python -m examples.benchmarks.verdict`.

Each problem runs at a starved budget and an ample one. `--data DIR` adds the real problems, as in
`field.py`. Tune a limit on the first half of the problems, and report it on the second.
`--calibration` instead tests the whole procedure, with a new analysis for each observation.
"""

import argparse
from pathlib import Path

import numpy as np

from examples.benchmarks import accuracy, analyses, calibration, field, measures
from jswyft.posterior.numerical import Audit
from jswyft.posterior.verdict import findings

# By name: the starved budget and the ample one.
SMOOTH, ROUGH, STOCHASTIC = (150, 3000), (300, 3000), (600, 3000)
FIRST_HALF = {
    **dict.fromkeys(["ring", "student", "regression", "blob", "oscillator", "mesquite"], SMOOTH),
    **dict.fromkeys(["rough", "plateau", "counts", "chirp", "harmonics", "diamonds"], ROUGH),
    **dict.fromkeys(
        ["spread", "garch", "coupled", "lifetimes-200", "eggbox", "failing"], STOCHASTIC
    ),
    **dict.fromkeys(["eight_schools", "doses", "echo", "arma", "sky", "collider"], STOCHASTIC),
    **dict.fromkeys(["glitches", "supernovae", "collider_inside"], STOCHASTIC),
}
SECOND_HALF = {
    **dict.fromkeys(["red_noise", "unequal_modes", "correlated", "spectrum", "kinks"], SMOOTH),
    **dict.fromkeys(["frequency", "smooth_spectrum"], SMOOTH),
    **dict.fromkeys(["alias", "periodogram", "lynx_hare", "planet", "survey"], ROUGH),
    **dict.fromkeys(["outbreak", "two_groups", "regimes", "long_output", "nuisance"], STOCHASTIC),
    **dict.fromkeys(["ring-cluttered", "mirror", "heavy_tails", "gp_counts"], STOCHASTIC),
    **dict.fromkeys(["flicker", "faint_memory", "radon", "aftershocks"], STOCHASTIC),
    **dict.fromkeys(["events", "survey_inside"], STOCHASTIC),
    "planck": (60, 1000),
}
HEADER = (
    "Problems", "Analyses", "Error above 0.1: warn", "Below 0.05: warn",
    "Shifts within twice the stated", "Widths", "Median stated shift", "Median true shift",
)  # fmt: skip


def stated_errors(result):
    return dict(zip(result["fitted"], Audit(result["gaps"]).errors(), strict=True))


def warns(result):
    """Under the present limits. A warning about failed runs is no verdict, and does not count."""
    found = findings(result["evidence"], result["fitted"], stated_errors(result))
    return bool(result["doubts"] or found)


def errors(result):
    """For each parameter with a reference: true and stated shift, the same of log width, noise."""
    stated = stated_errors(result)
    return [
        (
            abs(x["shift"]),
            stated[name].shift,
            *np.abs(np.log([x["ratio"], stated[name].width])),
            x["noise"],
        )
        for name, x in result["true"].items()
        if name in stated and np.isfinite(x["shift"])  # an integer may have no width
    ]


def cells(results):
    """Those of `HEADER`, after the first."""
    error, warned = np.array([[each["error"], warns(each)] for each in results]).T
    shift, stated_shift, width, stated_width, noise = np.concatenate(list(map(errors, results))).T
    counted = (
        warned[error > 0.1],
        warned[error < 0.05],
        shift <= 2 * stated_shift + noise,
        width <= 2 * stated_width + noise,
    )
    shares = (f"{each.sum():.0f} of {len(each)}" for each in counted)
    return len(results), *shares, f"{np.median(stated_shift):.3f}", f"{np.median(shift):.3f}"


def analyse(given, problems, half):
    """The figures of each chosen analysis in one `half` of the problems."""
    for name in filter(given.only.__contains__, half):
        for budget in given.budgets or half[name]:
            for seed in range(given.keys):
                if name in accuracy.CASES:
                    yield accuracy.figures(given.results, name, budget, seed)
                elif name in problems:
                    yield field.figures(given.results, given.data, name, budget, seed)


def main():
    parser, names = argparse.ArgumentParser(description=__doc__), [*FIRST_HALF, *SECOND_HALF]
    parser.add_argument("--data", type=Path)
    analyses.add_results_option(parser)
    parser.add_argument("--only", nargs="+", default=names, choices=names, metavar="NAME")
    parser.add_argument("--budgets", type=int, nargs="+", help="in place of each problem's two")
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--calibration", nargs="*", choices=calibration.CASES)
    parser.add_argument("--observations", type=int, default=60)
    given = parser.parse_args()
    if given.calibration is not None:
        cases = given.calibration or calibration.CASES
        rows = [calibration.row(given.results, case, given.observations) for case in cases]
        print(measures.markdown(calibration.HEADER, rows))
        return
    problems = field.read(parser, given.data) if given.data else {}
    halves = {"First half": FIRST_HALF, "Second half": SECOND_HALF}
    results = {title: list(analyse(given, problems, half)) for title, half in halves.items()}
    print(measures.markdown(HEADER, [(title, *cells(r)) for title, r in results.items() if r]))


if __name__ == "__main__":
    main()
