"""jswyft beside its peers, one after another on the same cores.

`python -m examples.benchmarks.peers --environments DIR` installs each peer in a virtual
environment under DIR, unless that exists. swyft needs Python 3.11.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from examples.benchmarks import measures, problems

PACKAGES = {
    "swyft": "torch==2.13.0 swyft==0.4.5 setuptools<80 numpy<2 scipy<1.14 zarr<3 matplotlib<3.9 "
    "tensorboard",
    "sbi": "torch==2.13.0 sbi==0.28.*",
    "nautilus": "nautilus-sampler",
}
METHODS = ("jswyft", "swyft", "sbi-NRE", "sbi-NPE", "nautilus")
PROBLEMS = {"ring": problems.ring, "eggbox": lambda: problems.eggbox(10)}


def python_of(package, environments):
    if package == "jswyft":
        return sys.executable
    python = environments / package / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", environments / package], check=True)
    if subprocess.run([python, "-c", f"import {package}"], capture_output=True).returncode:
        subprocess.run([python, "-m", "pip", "install", *PACKAGES[package].split()], check=True)
    return python


def run(method, problem, environments, cap, folder):
    """The cells of one line: seconds, peak memory, calls and errors."""
    package, _, variant = method.partition("-")
    script = Path(__file__).with_name(f"with_{package}.py")
    command = [python_of(package, environments), script, problem, variant]
    with open(folder / "log", "w") as log:
        start = time.monotonic()
        process = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        timer = threading.Timer(cap, process.kill)
        timer.start()
        _, status, usage = os.wait4(process.pid, 0)
        timer.cancel()
    seconds, memory = time.monotonic() - start, f"{usage.ru_maxrss / 1e6:.1f}"
    if status and seconds >= cap:
        return f"over {cap:.0f}: stopped at the cap", memory, "", "", ""
    if status:
        raise SystemExit(f"{method} failed:\n{(folder / 'log').read_text()[-3000:]}")
    result = np.load(folder / "result.npz")
    exact = PROBLEMS[problem]().exact(np.random.default_rng(0), measures.EXACT_DRAWS)
    one = f"{measures.error_1d(result['singles'], exact):.3f}"
    two = f"{measures.error_2d(result['pair'], exact[:, :2]):.3f}" if problem == "ring" else ""
    return f"{seconds:.0f}", memory, f"{result['calls']:,}", one, two


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--environments", type=Path, required=True)
    parser.add_argument("--cap", type=float, default=1800, help="seconds for each run")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    given = parser.parse_args()
    header = "Problem", "Method", "Seconds", "Peak GB", "Calls", "1-dim error", "2-dim error"
    print(measures.markdown(header, []))
    for problem in given.problems:
        for method in given.methods:
            with tempfile.TemporaryDirectory() as folder:
                cells = run(method, problem, given.environments.absolute(), given.cap, Path(folder))
            print("|", " | ".join([problem, method, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
