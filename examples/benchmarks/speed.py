"""Time and memory: `python -m examples.benchmarks.speed [--data DIR]`.

It shows where the ring's time goes. With DIR, as in `field.py`, it times real problems instead,
each in a process of its own, from its start to its last draw.
"""

import argparse
import cProfile
import os
import pstats
import resource
import subprocess
import sys
from pathlib import Path

import jax

import jswyft as js
from examples.benchmarks import field, measures, noisy, problems
from examples.benchmarks.scale import alone
from examples.benchmarks.storage import seconds

KEY = jax.random.key(0)
CASES = *field.CASES, "eight_schools:3000", "two_groups:3000", "smooth_spectrum:3000"
# By phase, the functions whose time it is.
COMPILING = {"tracing": ("pjit.py:_infer_params", "pxla.py:lower_sharding_computation")}
COMPILING["compilation"] = ("compiler.py:compile_or_get_cached",)
RUNNING = {
    "simulation and the cache": ("requests.py:draw",),
    "training": ("training.py:train",),
    "steering": ("steering.py:fit", "steering.py:choose"),
    "sampling the emulator": ("surrogate.py:of_emulator",),
    "tabulation": ("tabulated.py:tabulate",),
    "sampling": ("measures.py:marginal_draws",),
}


def phases(job, functions):
    """Seconds by phase in one call of `job`, and in all."""
    with cProfile.Profile() as profile:
        job()
    stats, spent = pstats.Stats(profile), {}
    for (path, _, name), (_, _, _, cumulative, _) in stats.stats.items():
        place = f"{os.path.basename(path)}:{name}"
        spent[place] = spent.get(place, 0) + cumulative
    return {
        phase: sum(spent.get(f, 0) for f in fs) for phase, fs in functions.items()
    }, stats.total_tt


def main_job():
    problem, found = problems.ring(), []

    def job():
        arguments = problem.simulator, problem.prior, problem.observation
        found.append(js.infer(KEY, *arguments, budget=6000, progress=False, **problem.options)[0])
        measures.marginal_draws(KEY, found[-1])

    imported = seconds(lambda: subprocess.run([sys.executable, "-c", "import jswyft"], check=True))
    yield "Ring, 6,000 calls: import", f"{imported:.1f} s"
    (compiling, first), (running, again) = phases(job, COMPILING), phases(job, RUNNING)
    for phase, taken in (compiling | running).items():
        yield f"… {phase}", f"{taken:.1f} s"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    yield "… in all, the first time and again", f"{first:.0f} s and {again:.0f} s, {peak:.1f} GB"
    for marginal in (found[0]["a"], found[0]["a", "b"]):
        taken = seconds(lambda m=marginal: m.sample(KEY, 10**6).block_until_ready())
        yield f"1,000,000 draws of {marginal}, once compiled", f"{taken:.2f} s"


def analyse(data, name, budget):
    if name == "smooth_spectrum":  # its exact posterior would take longer than the analysis
        problem = noisy.smooth_spectrum()
        arguments = problem.simulator, problem.prior, problem.observation
        measures.marginal_draws(KEY, js.infer(KEY, *arguments, budget=budget, progress=False)[0])
    else:
        field.analyse(field.read(None, data)[name](), budget, 0)
    return ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", default=CASES, metavar="NAME:BUDGET")
    given = parser.parse_args()
    print(measures.markdown(("Measure", "Result"), [] if given.data else main_job()))
    if given.data:
        field.read(parser, given.data)
        for name, budget in (case.split(":") for case in given.only):
            taken = alone(analyse, given.data, name, int(budget))
            print(f"| {name} at {int(budget):,} | {taken} |", flush=True)


if __name__ == "__main__":
    main()
