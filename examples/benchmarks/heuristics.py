"""What each heuristic of the plain rounds buys: `python -m examples.benchmarks.heuristics`.

Each is switched off in turn, on a problem of the kind that it is for, with the same keys.
"""

import argparse
import contextlib
import dataclasses
import functools
from unittest import mock

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import accuracy, analyses, measures
from jswyft.inference.budget import has_stalled

# By name: the problem, what is replaced within jswyft, and by what.
SWITCHES = {
    "second-look": ("frequency", "inference.budget._has_settled", has_stalled),
    "brief-zoom": ("ring", "inference.rounds.ZOOM_EFFORT", 1.0),
    "ellipsoid": ("correlated", "inference.correlation.correlated", lambda *_: ()),
    "trigger": ("ring", "inference.correlation.correlated", lambda *_: (0, 1, 2)),
    "bridging": ("frequency", "inference.constraint._bridged", lambda spans: spans),
    "shared-features": ("mirror", "inference.estimate._NONLINEAR", np.inf),
    "quiet-start": ("ring-cluttered", "ratio.start._QUIET", 1.0),
    "band-moments": ("regimes", "ratio.featurizers.Compress._moments", lambda _, x: x[:, :0]),
    "activation": ("ring", "ratio.mlp._ramp", jax.nn.silu),
    "ensemble": ("ring", "ratio.network._ENSEMBLE_HEADS", 0),
    "row-weights": ("ring", "inference.balance.weights", lambda *a: np.ones(len(a[3]))),
    "stretch": ("ring", "inference.balance.stretch", lambda z, _: np.eye(z.shape[1])),
    "raking": ("ring", "inference.balance.rake", lambda *a: a[3] / a[3].mean()),
}


def analyse(case, switch, seed):
    problem, budget = accuracy.problem_of(case), accuracy.CASES[case][1]
    options = problem.options | {"settings": js.Settings(steer=False)}
    _, target, replacement = SWITCHES.get(switch, (None,) * 3)
    with mock.patch(f"jswyft.{target}", replacement) if switch else contextlib.nullcontext():
        plain = dataclasses.replace(problem, options=options)
        return accuracy.analyse(None, plain, budget, seed)[0]


def cells(results, case, switch, keys):
    jax.clear_caches()  # compiled code holds the heuristics of its time
    label, measure = f"plain-{case}-{switch}", functools.partial(analyse, case, switch)
    runs = [analyses.kept(results, f"{label}-{k}", functools.partial(measure, k)) for k in keys]
    errors, seconds = ([run[figure] for run in runs] for figure in ("error", "seconds"))
    return f"{measures.cell(errors, '.3f')}, {np.median(seconds):.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SWITCHES, default=SWITCHES)
    parser.add_argument("--keys", type=int, default=3)
    analyses.add_results_option(parser)
    given = parser.parse_args()
    print(measures.markdown(("Heuristic", "Problem", "With it", "Without"), []))
    for switch in given.only:
        case = SWITCHES[switch][0]
        both = [cells(given.results, case, each, range(given.keys)) for each in (None, switch)]
        print("|", " | ".join([switch, case, *both]), "|", flush=True)


if __name__ == "__main__":
    main()
