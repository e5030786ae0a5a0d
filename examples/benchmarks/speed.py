"""The ring's time in one process: `python -m examples.benchmarks.speed`."""

import subprocess
import sys
import time

import jax

import jswyft as js
from examples.benchmarks import measures, problems
from examples.benchmarks.storage import seconds

KEY = jax.random.key(0)


def times():
    imported = seconds(lambda: subprocess.run([sys.executable, "-c", "import jswyft"], check=True))
    yield "Starting Python and importing jswyft", f"{imported:.1f} s"
    ring = problems.ring()
    for name in ("The ring at a budget of 6,000", "The same again, with nothing to compile"):
        start, arguments = time.monotonic(), (ring.simulator, ring.prior, ring.observation)
        posterior, _ = js.infer(KEY, *arguments, budget=6000, progress=False, **ring.options)
        yield name, f"{time.monotonic() - start:.0f} s"
    for marginal in (posterior["a"], posterior["a", "b"]):
        taken = seconds(lambda m=marginal: m.sample(KEY, 10**6).block_until_ready())
        yield f"1,000,000 draws of {marginal}, once compiled", f"{taken:.2f} s"


if __name__ == "__main__":
    print(measures.markdown(("Measure", "Result"), times()))
