"""The ring by phase, and the speed of the parts: `python -m examples.benchmarks.speed`."""

import cProfile
import os
import pstats
import resource
import subprocess
import sys

import jax
import numpy as np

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


def training_step(d=20):
    """The products of a step of the eggbox's heads, against one large product."""
    s = np.random.default_rng(0).random((20_000, d))
    table = js.ratio.Table.of(s, np.sin(np.pi * s), problems.normal_noise(0.1))
    links = [(i, ()) for i in range(d)]

    def train(steps):
        return js.ratio.train(KEY, table, links, settings=js.Settings(steps=steps))[0]

    heads = train(100).params["heads"]
    step = (seconds(lambda: train(1100)) - seconds(lambda: train(100))) / 1000
    layers = [heads["first"], *heads["hidden"], heads["last"]]
    # Forward, and backward to weights and inputs; the first layer's inputs need no gradient.
    weights = 3 * sum(layer["kernel"].size for layer in layers) - heads["first"]["kernel"].size
    rate = 2 * weights * js.Settings().batch_size / step
    matrix, product = jax.random.normal(KEY, (2048, 2048)), jax.jit(lambda a: a @ a)
    peak = 2 * 2048**3 / seconds(lambda: product(matrix).block_until_ready(), repeats=8)
    share = f"{rate / peak:.0%} of {peak / 1e9:.0f} GFLOP/s"
    yield f"A training step of the eggbox, d = {d}", f"{1e3 * step:.1f} ms, {share}"

    kernel = heads["hidden"][0]["kernel"][:, 0]
    rows = np.zeros((*kernel.shape[:2], js.Settings().batch_size), np.float32)
    repeated = jax.jit(lambda k, x: jax.lax.fori_loop(0, 1000, lambda _, x: k @ x, x))
    taken = seconds(lambda: repeated(kernel, rows).block_until_ready(), repeats=8) / 1000
    yield (
        "… the product of one of its layers, alone",
        f"{2 * kernel.size * rows.shape[2] / taken / peak:.0%}",
    )


if __name__ == "__main__":
    print(measures.markdown(("Measure", "Result"), []))
    for part in (main_job, training_step):
        for row in part():
            print("|", " | ".join(row), "|", flush=True)
