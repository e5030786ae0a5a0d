"""What can be known of accelerators without one: lowering, precision, and host transfers."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jswyft as js
from examples.learner import Normal
from jswyft import devices
from jswyft.comparison import factor
from jswyft.estimation import precision
from jswyft.inference.checks import check_round
from jswyft.likelihood import autoregressive, hamiltonian, kriging
from jswyft.likelihood.census import Census
from jswyft.likelihood.statistics import Statistics
from jswyft.posterior import factorisation
from tests import exact
from tests.likelihood.test_hamiltonian import Peaks, everywhere

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.usefixtures("_brief_training")
def test_every_jitted_function_lowers_for_cuda_and_tpu_without_float64(gaussian, monkeypatch):
    calls, run = {}, devices.jit.__call__

    def record(self, *arguments):
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            calls[self] = arguments
        return run(self, *arguments)

    def model(rng, theta):
        if rng.random() < 0.1:
            raise MemoryError
        return np.float32([theta["a"], theta["b"]])

    monkeypatch.setattr(devices.jit, "__call__", record)
    for known in (
        js.Noise.normal(lambda theta, output: 0.5 + 0.1 * abs(output)),
        js.Noise(
            lambda key, t, y: y + jax.random.laplace(key, y.shape), lambda x, t, y: -abs(x - y)
        ),
    ):
        start = js.init(gaussian.prior, gaussian.observation, budget=300)
        opened, _ = js.step(KEY, start, js.Simulator(exact.model, known))
        density = opened.course.state.weighed.likelihood.density
        density.without_std((opened.data.output[:4], np.zeros((4, 0))))  # as js.save does
    with jax.enable_x64():
        kriging._pull_back(np.zeros((4, 2)), np.ones((8, 2)), np.eye(8))
    rng, peak = np.random.default_rng(0), Peaks(np.eye(2), np.zeros((1, 2)), np.zeros(1))
    hamiltonian.warm_up(rng, peak, hamiltonian.Chains.at(rng.normal(size=(256, 2))), everywhere)
    posterior, state = gaussian.posterior, js.init(gaussian.prior, gaussian.observation)
    js.run_round(KEY, state, js.HostSimulator(model, gaussian.simulator.noise), 300, final=False)
    js.coverage(KEY, posterior, state, gaussian.simulator)
    pair = posterior["a", "b"]
    (
        pair.sample(KEY, 100_000),
        pair.log_prob([0, 0]),
        pair.log_ratio([0, 0]),
        pair.mean(),
        pair.median(),
    )
    factorisation.log_prob_of_part(pair.product, np.zeros((1, 1), np.float32), (1,))
    cut = posterior.region.allowing(lambda t: t["a"] > t["b"])
    ordered = posterior.replace(region=cut)["a", "b"]
    ordered.log_prob(ordered.sample(KEY, 10))
    faint = 1 + np.linspace(0, 1e-9, 20).reshape(10, 2)
    precision.check_outputs(faint, gaussian.simulator.noise, {"a": np.zeros(10)})
    posterior.doubts(), posterior.region.sample(KEY, 10)
    js.ppp.thin(KEY, js.ppp.sample(KEY, posterior.region, 10, 50), 0.5)
    steered = js.Simulator(exact.model, lambda key, t, y: y + jax.random.t(key, 3.0, y.shape) / 9)
    for simulator in (
        steered,
        js.Simulator(lambda key, t: exact.NOISE(key, t, exact.model(key, t))),
    ):
        with warnings.catch_warnings(action="ignore", category=js.InferenceWarning):
            arguments = simulator, gaussian.prior, gaussian.observation
            js.infer(KEY, *arguments, budget=300, settings=js.Settings(steps=100))
    factor._medians(posterior.network(0), np.zeros((4, 2), np.float32))
    stored = js.load(Path(__file__).parent / "posterior" / "format2" / "series.posterior")
    recurrent, u = stored.networks[0].summary.likelihood, np.zeros((4, 1), np.float32)
    series = autoregressive.sample(recurrent, np.zeros(2, np.uint32), u)
    autoregressive.log_likelihoods(recurrent, series[0], u)
    own = Normal(np.ones((3, 2), np.float32), np.eye(2, dtype=np.float32))
    own.log_probs(own.samples(np.zeros(2, np.uint32), u)[0], u)
    image = np.float32(np.arange(144) % 7)
    Statistics.of([(12, 12)], image, image >= 0, image < 0).of_rows(image[None])
    Census.learned(*[np.resize(image, (300, 1))] * 3)
    monkeypatch.undo()

    modules = [module for name, module in sys.modules.items() if name.startswith("jswyft")]
    jitted = {f for module in modules for f in vars(module).values() if isinstance(f, devices.jit)}
    assert [f.__name__ for f in jitted - set(calls)] == []
    for function, arguments in calls.items():
        leaves, tree = jax.tree.flatten(
            [a for i, a in enumerate(arguments) if i not in function.static]
        )

        def flat(*leaves, function=function, arguments=arguments, tree=tree):
            rest = iter(tree.unflatten(leaves))
            given = [a if i in function.static else next(rest) for i, a in enumerate(arguments)]
            return jax.tree.leaves(function(*given))

        if function in (kriging._pull_back, hamiltonian._transition):  # beside a TPU, on the host
            with jax.enable_x64():
                assert jax.export.export(jax.jit(flat), platforms=["cuda"])(*leaves).mlir_module()
            continue
        text = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(*leaves).mlir_module()
        assert "f64>" not in text, function.__name__
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        users = function.__name__ == "_simulate"  # a model keeps JAX's own default
        assert users or all("HIGHEST" in line for line in products), function.__name__


@pytest.mark.parametrize("steps", [100, 600])
def test_a_round_makes_no_implicit_transfer_and_moves_its_rows_once(gaussian, monkeypatch, steps):
    sizes, fetches, put, get = [], [], jax.device_put, jax.device_get

    def counted_put(x, *arguments, **options):
        sizes.append(sum(np.size(leaf) for leaf in jax.tree.leaves(x)))
        return put(x, *arguments, **options)

    def counted_get(x):
        fetches.append(any(isinstance(a, jax.Array) and a.size > 2 for a in jax.tree.leaves(x)))
        return get(x)

    state = js.init(
        gaussian.prior,
        gaussian.observation,
        gaussian.state.cache,
        settings=js.Settings(steps=steps),
    )
    monkeypatch.setattr(jax, "device_put", counted_put)
    monkeypatch.setattr(jax, "device_get", counted_get)
    with jax.transfer_guard("disallow"):
        check_round(state, gaussian.simulator)  # a noise is checked once, and not in each round
        sizes.clear(), fetches.clear()
        js.run_round(KEY, state, gaussian.simulator, 1000, final=False)
    assert sum(size > 3 for size in sizes) <= 12  # however long the training is
    assert sum(fetches) <= 10


def test_determinism_on_a_gpu_is_asked_for_per_function(monkeypatch):
    asked, jit = [], jax.jit

    def recorded(function, **options):
        asked.append((function, options.get("compiler_options")))
        return jit(function, **options)

    def double(x):
        return 2 * x

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "jit", recorded)
    assert devices.jit(double)(np.float32(3)) == 6
    assert asked[-1] == (double, {"xla_gpu_deterministic_ops": True})
