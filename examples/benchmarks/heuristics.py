"""What each heuristic buys: `python -m examples.benchmarks.heuristics`.

Each is switched off in turn, on a problem of the kind that it is for, with the same keys. Those
of the plain rounds are measured with `steer=False`, and all others with the default settings.
`--data DIR`, as in `field.py`, adds those that are measured on a real problem.
"""

import argparse
import contextlib
import dataclasses
import functools
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jswyft as js
from examples.benchmarks import accuracy, analyses, field, measures

# By name: the problem, what is replaced within jswyft, and by what.
PLAIN = {
    "second-look": ("frequency", "strategies.truncation.is_promising", lambda _: False),
    "brief-zoom": ("ring", "strategies.truncation.ZOOM_EFFORT", 1.0),
    "ellipsoid": ("correlated", "estimation.correlation.correlated", lambda *_: ()),
    "trigger": ("ring", "estimation.correlation.correlated", lambda *_: (0, 1, 2)),
    "bridging": ("frequency", "estimation.constraint._bridged", lambda spans: spans),
    "quiet-start": ("ring-cluttered", "ratio.start._QUIET", 1.0),
    "band-moments": ("regimes", "ratio.featurizers.Compress._moments", lambda _, x: x[:, :0]),
    "activation": ("ring", "ratio.mlp._ramp", jax.nn.silu),
    "ensemble": ("ring", "ratio.network._ENSEMBLE_HEADS", 0),
    "row-weights": ("ring", "estimation.balance.weights", lambda *a: np.ones(len(a[3]))),
    "stretch": ("ring", "estimation.balance.stretch", lambda z, _: np.eye(z.shape[1])),
    "raking": ("ring", "estimation.balance.rake", lambda *a: a[3] / a[3].mean()),
}
STEERED = {
    "rivals": (
        "unequal_modes",
        "strategies.search.proposals.secondary_modes",
        lambda *_: np.zeros(0, int),
    ),
    "climbing": ("lynx_hare:3000", "strategies.search.proposals._CLIMBING", 1e-9),
    "kernels": ("ring-500", "likelihood.emulator._moves", lambda *_: []),
    "draws": ("ring-500", "strategies.search.surrogate.is_calibrated", lambda *_: False),
    "care": ("red_noise", "strategies.search.surrogate._CARE", 1),
    "cells": ("rough", "strategies.search.surrogate._FEW_COLUMNS", 0),
    "near-rows": ("outbreak:3000", "strategies.learned.strategy._NEAR_SHARE", 1e-3),
    "earlier-rows": ("outbreak:3000", "strategies.learned.strategy._FEW_ROWS", 0),
}
SWITCHES = PLAIN | STEERED


def analyse(real, case, settings, switch, seed):
    name, _, budget = case.partition(":")
    _, target, replacement = SWITCHES.get(switch, (None,) * 3)
    with mock.patch(f"jswyft.{target}", replacement) if switch else contextlib.nullcontext():
        if budget:
            return field.analyse(real[name](), int(budget), seed)
        problem, budget = accuracy.problem_of(case), accuracy.CASES[case][1]
        problem = dataclasses.replace(problem, options=problem.options | {"settings": settings})
        return accuracy.analyse(None, problem, budget, seed)[0]


def cells(results, real, case, steer, switch, keys):
    jax.clear_caches()  # compiled code holds the heuristics of its time
    label = f"{'steered' if steer else 'plain'}-{case.replace(':', '-')}-{switch}"
    measure = functools.partial(analyse, real, case, js.Settings(steer=steer), switch)
    runs = [analyses.kept(results, f"{label}-{k}", functools.partial(measure, k)) for k in keys]
    errors, new, seconds = ([run[x] for run in runs] for x in ("error", "new", "seconds"))
    return f"{measures.cell(errors, '.3f')}, {np.mean(new):,.0f} runs, {np.median(seconds):.0f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SWITCHES, default=SWITCHES)
    parser.add_argument("--keys", type=int, default=3)
    analyses.add_results_option(parser)
    parser.add_argument("--data", type=Path)
    given = parser.parse_args()
    real = field.read(parser, given.data) if given.data else {}
    print(measures.markdown(("Heuristic", "Problem", "With it", "Without"), []))
    for switch in given.only:
        case, steer, keys = SWITCHES[switch][0], switch in STEERED, range(given.keys)
        if ":" in case and not real:
            continue
        both = [cells(given.results, real, case, steer, each, keys) for each in (None, switch)]
        print("|", " | ".join([switch, case, *both]), "|", flush=True)


if __name__ == "__main__":
    main()
