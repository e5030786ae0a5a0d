"""One analysis with default settings, and a folder of finished ones that all benchmarks share."""

import contextlib
import json
import time
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jswyft as js
from jswyft.inference import evidence
from jswyft.inference.learned import Learned

SECOND_OPINIONS = (evidence, "against_half"), (evidence, "against_likelihood"), (Learned, "halved")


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


def infer(seed, *arguments, **options):
    """The posterior, the state, and the figures that need no exact answer."""
    start, spent = time.monotonic(), []
    with warnings.catch_warnings(record=True) as caught, contextlib.ExitStack() as stack:
        warnings.simplefilter("always", js.InferenceWarning)
        for owner, name in SECOND_OPINIONS:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name), spent)))
        posterior, state = js.infer(jax.random.key(seed), *arguments, progress=False, **options)
    figures = {
        "seconds": time.monotonic() - start,
        "seconds for the verdict": sum(spent),
        "new": sum(info.new for info in state.history),
        "warnings": sum(issubclass(w.category, js.InferenceWarning) for w in caught),
        "evidence": posterior.evidence,
        "doubts": len(posterior.doubts()),
    }
    return posterior, state, figures


def timed(function, spent):
    def call(*arguments):
        start = time.monotonic()
        try:
            return function(*arguments)
        finally:
            spent.append(time.monotonic() - start)

    return call
