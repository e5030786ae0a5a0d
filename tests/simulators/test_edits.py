"""A model runs as it is now, and alike wherever it runs."""

import copy
import importlib
import multiprocessing
import os
import pickle
import sys
import textwrap
import threading
import time
import uuid
from concurrent import futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswyft as js
from jswyft.cache import check_model
from jswyft.estimation.problem import noise_arguments
from jswyft.simulators import capture
from tests.cache.helpers import WHOLE, filled, fingerprint


@pytest.fixture
def module(tmp_path, monkeypatch):
    """Write a module that workers can import too. Given one, edit its file and reload it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source, old=None):
        name = old.__name__ if old else f"model_{uuid.uuid4().hex}"
        (tmp_path / f"{name}.py").write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        return importlib.reload(old) if old else importlib.import_module(name)

    return write


def first(simulator):
    rows = filled(None, simulator, 8)[1]
    assert rows.ok.all(), rows.reason
    return rows.output[0].tolist()


def spawned(**options):
    return futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), **options)


@pytest.mark.parametrize(
    "body",
    [
        "LEVEL",
        "jnp.asarray(np.r_[np.zeros(5000), LEVEL, np.zeros(5000)]).sum()",
        "compiled()",
        "jax.lax.scan(step, 0.0, length=1)[0]",
        "jax.pure_callback(lambda x=LEVEL: np.float32(x), jnp.float32(0))",
    ],
)
def test_an_edited_constant_reaches_compiled_code(module, body):
    optics = module(f"""
        import jax, jax.numpy as jnp, numpy as np
        LEVEL = 3.0
        compiled = jax.jit(lambda: LEVEL)
        step = lambda total, _: (total + LEVEL, None)
        def model(key, theta):
            return {body}
    """)
    simulator = js.Simulator(optics.model)
    cache, rows = filled(None, simulator, 8)
    optics.LEVEL = 5.0
    assert (rows.output[0], first(simulator), first(js.Simulator(optics.model))) == (3, 5, 5)
    with pytest.raises(js.JswyftError, match="another model"):
        check_model(cache, simulator, WHOLE.columns)


def test_edited_noise_is_another_static_argument():
    level = np.ones(1)
    simulator = js.HostSimulator(max, lambda key, theta, output: output + level[0])
    apply = jax.jit(lambda noise, x: noise(None, {}, x), static_argnums=0)
    before = simulator.noise
    assert (apply(before, 1.0), simulator.noise) == (2, before)
    level[0] = 4
    assert apply(simulator.noise, 1.0) == 5


def test_an_unchanged_model_is_compiled_once(compilations):
    def model(key, theta):
        traces.append(1)
        root = jax.pure_callback(lambda a: a**0.5, theta["a"], theta["a"], vmap_method="sequential")
        return jax.nn.relu(root) + jax.random.normal(key)

    traces = []
    filled(None, js.Simulator(model), 8)
    with compilations() as compiled:
        filled(None, js.Simulator(model), 8)
    assert not compiled


def test_workers_get_what_the_script_has_set_in_modules(module):
    config = module("SIZES = {'pixel': 1.0, 'lock': __import__('threading').Lock()}")
    optics = module(f"""
        import {config.__name__} as config
        FOCUS, CUT = 1.0, 7.0
        class Lens:
            index = 1.0
            def bend(self):
                return self.index
        def response():
            return 1.0
        def model(rng, theta):
            return [FOCUS, CUT or 0, config.SIZES["pixel"], Lens().bend(), response()]
    """)
    simulator = js.HostSimulator(lambda *both: [os.getpid(), *optics.model(*both)], workers=1)
    with simulator.running():
        process, *values = first(simulator)
        assert values == [1, 7, 1, 1, 1]
        assert first(simulator)[0] == process
        optics.FOCUS, optics.CUT, config.SIZES["pixel"], optics.Lens.index = 2.0, None, 3.0, 4.0
        optics.response = lambda: 5.0
        assert first(simulator)[1:] == [2, 0, 3, 4, 5]


def test_what_belongs_to_a_process_stays_its_own(module):
    solver = module("""
        import os, numpy as np
        ME, RNG, NOTHING = os.getpid(), np.random.default_rng(), object()
        started = False
        def model(rng, theta, given=NOTHING):
            global started
            if not started:
                started = os.environ[__name__] = str(os.getpid())
            ours = [ME == os.getpid(), os.environ[__name__] == str(os.getpid()), given is NOTHING]
            return [*ours, RNG.random()]
    """)
    solver.model(None, {})
    *ours, drawn = first(js.HostSimulator(solver.model, workers=1))
    del os.environ[solver.__name__]
    assert ours == [1, 1, 1]
    assert drawn != solver.RNG.random()


def test_a_number_is_sent_whatever_its_size_and_a_librarys_handle_is_not(module):
    halo = module("""
        import ctypes
        libc = ctypes.CDLL(None)
        libc.strdup.restype = ctypes.c_void_p
        MASS, BINS, HANDLE, SCALE_B = 10**12, [1, 2], libc.strdup(b"7"), 1
        def model(rng, theta):
            return [MASS, BINS[-1], int(ctypes.string_at(HANDLE)), globals()["SCALE_" + chr(66)]]
    """)
    halo.MASS, halo.BINS, halo.SCALE_B = 10**14, [10**13, 2**45], 3
    assert first(js.HostSimulator(halo.model, workers=1)) == [10**14, 2**45, 7, 3]


@pytest.mark.parametrize(
    ("source", "edit"),
    [
        ("GAIN = None\ndef gain():\n global GAIN\n GAIN = GAIN or 1\n return GAIN", "GAIN = 2"),
        ("import os\nGAIN = os.getpid() * 0 + 1\ngain = lambda: GAIN", "GAIN = 2"),
        ("import threading\nGAIN = [threading.Lock(), 1]\ngain = lambda: GAIN[1]", "GAIN[1] = 2"),
    ],
)
def test_a_setting_that_cannot_be_sent_is_noticed(module, source, edit):
    detector = module(f"{source}\ndef model(rng, theta): return gain() * theta['a']")
    exec(edit, vars(detector))
    with pytest.raises(js.JswyftError, match=r"another output.*\.GAIN.* not be sent") as caught:
        filled(None, js.HostSimulator(detector.model, workers=1), 8)
    assert not caught.value.cache.points()[2].any()


def test_a_setting_of_an_installed_package_is_noticed(module, monkeypatch):
    library = module("GAIN = 1\ndef gain(): return GAIN")
    installed = (*capture._libraries(), library.__file__)
    monkeypatch.setattr(capture, "_libraries", lambda: installed)
    detector = module(f"from {library.__name__} import gain\ndef model(rng, t): return gain()")
    library.GAIN = 2
    with pytest.warns(js.InferenceWarning, match=r"its runs are kept.*\.GAIN could not be sent"):
        first(js.HostSimulator(detector.model, workers=1, version=1))


def test_harmless_state_costs_one_run_here_and_an_equal_table_none(module):
    solver = module("""
        import os, numpy as np
        TABLE, CALLS = None, 0
        def load(rng, theta):
            global TABLE
            TABLE = np.arange(3.0) if TABLE is None else TABLE
            os.environ[__name__] = os.environ.get(__name__, "") + "."
            return TABLE
        def count(rng, theta):
            global CALLS
            CALLS += 1
            return rng.random()
    """)
    solver.load(None, {})
    first(js.HostSimulator(solver.load, workers=1))
    assert os.environ.pop(solver.__name__).count(".") == 1
    solver.CALLS, simulator = 5, js.HostSimulator(solver.count, workers=1)
    with simulator.running():
        assert first(simulator) == first(simulator)
    assert solver.CALLS == 6


def test_an_executors_process_follows_edits_and_keeps_what_its_initializer_set(module):
    source = """
        TABLE, SHIFT = None, None
        def load():
            global TABLE
            TABLE = 10.0
        def model(rng, theta):
            return TABLE + (SHIFT or 0)
    """
    optics = module(source)
    with spawned(initializer=optics.load) as pool:
        found = []
        for optics.SHIFT in (None, 1.0, None):
            found.append(first(js.HostSimulator(optics.model, executor=pool)))
        module(source.replace("TABLE + ", "2 * TABLE + "), optics)
        found.append(first(js.HostSimulator(optics.model, executor=pool)))
        module(source.replace("TABLE + ", "new() + ") + "    def new(): return 7.0", optics)
        found.append(first(js.HostSimulator(optics.model, executor=pool)))
    assert found == [10, 11, 10, 20, 7]


def test_a_table_too_large_to_send_is_compared(module, monkeypatch):
    monkeypatch.setattr(capture, "_MOST_SENT", 5000)
    optics = module("import numpy\nTABLE = numpy.ones(999)\ndef model(rng, t): return TABLE[3]")
    simulator = js.HostSimulator(optics.model, workers=1)
    assert first(simulator) == 1
    optics.TABLE[3] = 2
    with pytest.raises(js.JswyftError, match=r"\.TABLE is not the same in a worker"):
        first(simulator)


@pytest.mark.slow
def test_the_settings_of_jax_and_numpy_hold_wherever_a_model_runs():
    def model(rng, theta):
        with pytest.raises(FloatingPointError):
            np.float64(1e300) * 1e300
        return jnp.asarray(theta["a"]) / 3

    with jax.enable_x64(True), np.errstate(over="raise"):
        here = filled(None, js.HostSimulator(model), 8)[1]
        assert here.output.dtype == np.float64
        with futures.ThreadPoolExecutor(1) as thread, spawned() as pool:
            for options in ({"workers": 1}, {"executor": thread}, {"executor": pool}):
                there = filled(None, js.HostSimulator(model, **options), 8)[1]
                assert fingerprint(there) == fingerprint(here)


def test_threads_take_turns_at_the_global_generators():
    def model(rng, theta):
        return [np.random.random(), time.sleep(0.002) or np.random.random()]

    with futures.ThreadPoolExecutor(4) as threads:
        there = filled(None, js.HostSimulator(model, executor=threads))[1]
    assert fingerprint(there) == fingerprint(filled(None, js.HostSimulator(model))[1])


def test_threads_overlap_if_the_model_leaves_those_alone():
    meeting, calls = threading.Barrier(2, timeout=60), []

    def model(rng, theta):
        calls.append(theta["a"])
        if theta["a"] in pair:
            meeting.wait()
        return rng.random()

    pair = ()
    pair = filled(None, js.HostSimulator(model))[1].theta["a"][10:12]
    calls.clear()
    with futures.ThreadPoolExecutor(2) as threads:
        rows = filled(None, js.HostSimulator(model, executor=threads))[1]
    assert rows.ok.all()
    assert len(calls) == len(rows)


def test_every_function_gets_the_parameters_in_the_order_of_the_prior():
    region = js.Region({"z": js.Uniform(2, 3), "a": js.Uniform(0, 1), "m": js.Integer(5, 6)})

    def write(folder, theta):
        np.savetxt(folder / "in", list(theta.values()))

    for simulator in (
        js.Simulator(lambda key, theta: jnp.array(list(theta.values()))),
        js.HostSimulator(lambda rng, theta: list(map(float, theta.values()))),
        js.HostSimulator(lambda rng, t: np.column_stack(list(t.values())), batched=True, workers=1),
        js.CommandSimulator(["cat", "in"], write=write),
    ):
        rows = filled(None, simulator, 8, region)[1]
        exact = np.column_stack([rows.theta[name] for name in "zam"])
        np.testing.assert_allclose(rows.output, exact, rtol=1e-6)
    noise = js.HostSimulator(max, lambda key, theta, output: list(theta.values())).noise
    theta = noise_arguments(region.columns, np.array([0.5, 5, 2.5]))
    assert jax.jit(noise.__call__)(None, theta, None) == [2.5, 0.5, 5]


def test_a_state_is_pickled_with_its_noise_or_names_it():
    def state(noise):
        return js.init(WHOLE, 0.0).replace(noise=js.HostSimulator(max, noise).noise)

    restored = pickle.loads(pickle.dumps(state(lambda key, theta, output: output + 2)))
    assert restored.noise(None, {}, 1) == 3
    lock = threading.Lock()
    locked = state(lambda key, theta, output: lock and output)
    assert copy.deepcopy(locked).noise == locked.noise
    with pytest.raises(js.JswyftError, match="`noise` cannot be pickled"):
        pickle.dumps(locked)
