"""Throughput, memory and growth: `python -m examples.benchmarks.scale [--only PART]`."""

import argparse
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jswyft as js
from examples.benchmarks import analyses, measures, noisy, problems

KEY = jax.random.key(0)
WORKERS, RUNS, SLEEP = 8, 2000, 0.1


def efficiency(path, **placement):
    """The share of the ideal throughput, once the workers have started."""
    simulator = js.HostSimulator(lambda rng, theta: time.sleep(SLEEP) or theta["a"], **placement)
    region = js.Region({"a": js.Uniform(0, 1)})
    with simulator.running():
        js.draw(KEY, path, simulator, region, 200)
        start = time.monotonic()
        rows = js.draw(KEY, path, simulator, region, 200 + RUNS)[1]
        return f"{rows.new.sum() * SLEEP / WORKERS / (time.monotonic() - start):.1%}"


def throughput(folder):
    from distributed import Client, LocalCluster

    name = f"Throughput of {RUNS:,} runs of {SLEEP} s on {WORKERS} workers, with a cache on disk"
    yield name, efficiency(folder / "workers", workers=WORKERS)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=WORKERS, **options) as cluster, Client(cluster) as client:
        yield "The same on Dask", efficiency(folder / "dask", executor=client)


def alone(job, *arguments):
    found = analyses.alone(job, *arguments)
    error = f", 1-dim error {found['error']:.3f}" if "error" in found else ""
    return f"{found['whole seconds']:.0f} s, {found['GB']:.2f} GB{error}"


def analyse(make, options, budget, rounds=None):
    problem = make(**options)
    arguments = problem.simulator, problem.prior, problem.observation
    js.infer(KEY, *arguments, budget=budget, rounds=rounds, progress=False, **problem.options)


def stream(path, rows=24_500, width=2**16):
    """6.4 GB of outputs whose mean is a normal draw about the parameter."""

    def model(key, theta):
        return jnp.full(width, theta["a"] + 0.05 * jax.random.normal(key))

    prior, observation = {"a": js.Uniform(0, 1)}, np.full(width, 0.5)
    posterior, _ = js.infer(
        KEY, js.Simulator(model), prior, observation,
        budget=rows, rounds=1, cache=path, progress=False,
    )  # fmt: skip
    exact = np.random.default_rng(0).normal(0.5, 0.05, (measures.DRAWS, 1))
    return {"error": measures.error_1d(measures.marginal_draws(KEY, posterior), exact)}


def streaming(folder):
    yield "Simulating and training on 6.4 GB of outputs", alone(stream, folder / "large")


def growth(folder):
    for d, rows in [(2, 5000), (20, 5000), (200, 5000), (20, 50_000)]:
        name = f"One round of the eggbox, d = {d}, {rows:,} rows"
        yield name, alone(analyse, problems.eggbox, {"d": d}, rows, 1)


def wide_outputs(folder):
    for bins in (750, 7500):
        name = f"smooth_spectrum with {bins:,} numbers, at a budget of 3,000"
        yield name, alone(analyse, noisy.smooth_spectrum, {"bins": bins}, 3000)


def main():
    parts = {part.__name__: part for part in (throughput, streaming, growth, wide_outputs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="for the caches; needs 7 GB")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    print(measures.markdown(("Measure", "Result"), []))
    for name in given.only:
        with tempfile.TemporaryDirectory(dir=given.folder) as folder:
            for row in parts[name](Path(folder)):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
