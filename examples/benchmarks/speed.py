"""Where the ring's time goes: `python -m examples.benchmarks.speed`."""

import cProfile
import os
import pstats
import resource
import subprocess
import sys

import jax

import jswyft as js
from examples.benchmarks import measures, problems
from examples.benchmarks.storage import seconds

KEY = jax.random.key(0)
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


if __name__ == "__main__":
    print(measures.markdown(("Measure", "Result"), main_job()))
