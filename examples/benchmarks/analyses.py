"""One analysis with default settings, and a folder of finished ones that all benchmarks share."""

import json
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np

import jswyft as js


def add_results_option(parser):
    parser.add_argument(
        "--results",
        type=Path,
        default=Path("benchmark.results"),
        help="finished analyses are kept here, so a second run resumes; empty it after a change",
    )


def kept(folder, name, measure):
    """The figures that `measure()` gives, or gave before."""
    path = folder / f"{name}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        figures = json.dumps(measure(), default=lambda x: np.asarray(x).tolist())
        path.with_suffix(".part").write_text(figures)
        path.with_suffix(".part").rename(path)
    return json.loads(path.read_text())


def alone(job, *arguments):
    """The figures of `job`, with the time and the peak memory of a process that does only that."""
    start = time.monotonic()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        figures = process.submit(with_memory, job, *arguments).result()
    return figures | {"whole seconds": time.monotonic() - start}


def with_memory(job, *arguments):
    figures, unit = job(*arguments) or {}, 1 if sys.platform == "darwin" else 1024
    return figures | {"GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9}


def infer(seed, *arguments, **options):
    """The posterior, the state, and the figures that need no exact answer."""
    start = time.monotonic()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", js.InferenceWarning)
        posterior, state = js.infer(jax.random.key(seed), *arguments, progress=False, **options)
    figures = {
        "seconds": time.monotonic() - start,
        "new": sum(info.new for info in state.history),
        "warnings": sum(issubclass(w.category, js.InferenceWarning) for w in caught),
    }
    return posterior, state, figures | of_verdict(posterior)


def of_verdict(posterior):
    """What the verdict rests on, so that other limits can be tried with no new analysis."""
    return {
        "method": posterior.method,
        "evidence": posterior.evidence,
        "gaps": posterior.audit.own,
        "fitted": [posterior.region.columns.names[column] for column in posterior.fitted],
        "doubts": len(posterior.doubts()),
    }
