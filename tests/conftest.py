"""Fixtures that several files share, since each analysis takes seconds to compile."""

import contextlib
import gc
import os
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest

import jswyft as js
from examples.benchmarks import problems
from jswyft.likelihood import autoregressive_fit
from tests import exact

jax.config.update("jax_num_cpu_devices", 4)
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    # Cores of its own for each worker, or their thread pools slow each other down.
    number = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
    cores = sorted(os.sched_getaffinity(0))
    step = min(len(cores), int(os.environ["PYTEST_XDIST_WORKER_COUNT"]))
    os.sched_setaffinity(0, cores[number % step :: step])


@pytest.fixture(scope="session", autouse=True)
def _share_compiled_code(tmp_path_factory):
    """Between the processes of one test run, and never with another run."""
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "compiled"
    options = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }
    for name, value in options.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)
    os.environ["MPLBACKEND"] = "agg"


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_code():
    """Linux allows a process 65,530 memory maps, and the code of all tests would need more."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


def pytest_collection_modifyitems(items):
    """The slowest files first, so that no worker is left alone with one at the end."""
    slow = (
        "test_examples",
        "test_manual",
        "test_answers",
        "test_search",
        "test_learning",
        "test_infer",
    )
    items.sort(key=lambda item: item.path.stem not in slow)


@pytest.fixture
def _brief_training(monkeypatch):
    """A quarter of the steps and of the start's rows: enough for a script, too few for tails."""
    monkeypatch.setattr(js.ratio.training, "_STEPS", js.ratio.training._STEPS // 4)
    monkeypatch.setattr(autoregressive_fit, "_STEPS", autoregressive_fit._STEPS // 4)
    monkeypatch.setattr(js.ratio.network, "_SAMPLE_ROWS", js.ratio.network._SAMPLE_ROWS // 4)


@pytest.fixture
def compilations():
    """A block that lists the functions compiled within it."""

    @contextlib.contextmanager
    def block():
        def listen(event, duration, **details):
            compiled.extend([details] * event.endswith("jaxpr_to_mlir_module_duration"))

        compiled = []
        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            jax.jit(lambda x: x)(0)
            assert compiled.pop()
            yield compiled
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return block


def analysis(problem, **options):
    arguments = problem.simulator, problem.prior, problem.observation
    posterior, state = js.infer(jax.random.key(0), *arguments, progress=False, **options)
    return SimpleNamespace(posterior=posterior, state=state, **vars(problem))


@pytest.fixture(scope="session")
def ring():
    return analysis(problems.ring(), budget=3000, marginals=[("a", "b")])


@pytest.fixture(scope="session")
def gaussian():
    return analysis(exact.GAUSSIAN, budget=4000, rounds=1, marginals=[("a", "b")])


@pytest.fixture(scope="session")
def curved():
    return analysis(exact.CURVED, budget=4000, rounds=1, marginals=[("a", "b")])
