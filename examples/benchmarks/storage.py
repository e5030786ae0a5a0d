"""The speed of a cache on disk: `python -m examples.benchmarks.storage [--folder DIR]`."""

import argparse
import os
import shutil
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jswyft as js
from jswyft.cache.cache import Writer
from jswyft.cache.snapshot import results_commit
from jswyft.outputs import Structure

KEY = jax.random.key(0)
PRIOR = {"z": js.Uniform(np.zeros(10), 1)}
WHOLE = js.Region(PRIOR)
TRIVIAL = js.Simulator(lambda key, theta: 2 * theta["z"])


def seconds(call, before=lambda: None, repeats=3):
    """The shortest of several timings."""
    times = []
    for _ in range(repeats):
        before()
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return min(times)


def remove(folder):
    shutil.rmtree(folder, ignore_errors=True)
    os.sync()


def evict(folder):
    """Drop the folder's files from the system's memory, so that a read goes to the disk."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with open(path, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def bulk(folder, rows=8192, width=16384):
    """A table through `add_samples` and `draw`, checks included, against one .npy file."""
    rng = np.random.default_rng(0)
    theta, output = {"z": rng.random((rows, 10))}, rng.random((rows, width), np.float32)
    simulator = js.Simulator(lambda key, theta: jnp.zeros(width))
    plain, cache = folder / "plain", folder / "bulk"

    def save():
        plain.mkdir()
        with open(plain / "output.npy", "wb") as file:
            np.save(file, output)
            file.flush()
            os.fsync(file.fileno())

    def load():
        return np.load(plain / "output.npy")

    def write():
        js.add_samples(KEY, cache, PRIOR, theta, output)

    def read():
        return js.draw(KEY, cache, simulator, WHOLE, rows)

    def compared(name, ours, numpys):
        size = output.nbytes / 1e6
        speeds = f"{numpys / ours:.2f} ({size / ours:,.0f} against {size / numpys:,.0f} MB/s)"
        return f"Speed of {name}, over NumPy's, for {size:.0f} MB", speeds

    written = seconds(write, lambda: remove(cache), 5), seconds(save, lambda: remove(plain), 5)
    yield compared("a synced write", *written)
    yield compared("a read from memory", seconds(read, repeats=5), seconds(load, repeats=5))
    if hasattr(os, "posix_fadvise"):
        cold = seconds(read, lambda: evict(cache)), seconds(load, lambda: evict(plain))
        yield compared("a read from the disk", *cold)


def layered(path, rows, layers=50):
    """Times of an open with a draw of every row, and of one with a draw that adds a layer."""
    cache = js.Cache.open(path)
    for i in range(layers):  # slabs, so that each layer adds about as many rows
        slab = WHOLE.restrict({"z[0]": (i / layers, (i + 1) / layers)})
        region = WHOLE if i == 0 else slab
        js.draw(KEY, cache, TRIVIAL, region, rows / layers * (1 if i == 0 else 1 + 1 / layers))
    copy = path.with_name("copy")

    def fresh():
        remove(copy)
        shutil.copytree(path, copy)
        os.sync()

    most = WHOLE.restrict({"z[0]": (1 / layers, 1)})
    return [
        seconds(lambda n=n: js.draw(KEY, js.Cache.open(copy), TRIVIAL, most, n), fresh)
        for n in (rows / layers / 2, rows)
    ]


def many_rows(folder):
    small, large = layered(folder / "small", 100_000), layered(folder / "large", 1_000_000)
    for name, few, many in zip(("1% of them", "all, and some new"), small, large, strict=True):
        yield f"Open 1,000,000 rows in 50 layers and draw {name}", f"{many:.2f} s"
        yield "The same, over the time for 100,000 rows", f"{many / few:.1f}"


def row_by_row(folder, commits=20_000):
    """Commit as a slow simulator does, without waiting for one."""
    for width in (10, 2500):
        path, output = folder / f"slow{width}", np.ones((1, width), np.float32)
        simulator = js.Simulator(lambda key, theta, width=width: jnp.ones(width))
        writer = Writer(js.draw(KEY, path, simulator, WHOLE, 1.1 * commits, limit=0)[0])
        structure = Structure.of(output, batched=True)
        for row in np.arange(commits)[:, None]:
            writer.append(results_commit("run", row, np.ones(1, int), (), structure, [output]))
        request = KEY, path, simulator, WHOLE, 1.1 * commits
        taken = seconds(lambda request=request: js.draw(*request, limit=commits))
        name = f"Open and read {commits:,} commits of one row of {output.nbytes:,} bytes"
        yield name, f"{taken:.1f} s"


def cost_per_run(folder):
    host = js.HostSimulator(lambda rng, theta: 2 * theta["z"])
    for name, simulator, runs in [("JAX", TRIVIAL, 200_000), ("host", host, 20_000)]:
        request = KEY, folder / name, simulator, WHOLE, runs
        taken = seconds(lambda r=request: js.draw(*r), lambda r=request: remove(r[1]))
        yield f"Cost of a trivial {name} run, with storage", f"{1e6 * taken / runs:.1f} µs"


def main():
    parts = {part.__name__: part for part in (bulk, many_rows, row_by_row, cost_per_run)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", help="on the file system to measure; needs 2 GB")
    parser.add_argument("--only", choices=parts)
    given = parser.parse_args()
    print("| Measure | Result |\n|---|---|")
    for name in [given.only] if given.only else parts:
        with tempfile.TemporaryDirectory(dir=given.folder) as folder:
            for row in parts[name](Path(folder)):
                print("|", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    main()
