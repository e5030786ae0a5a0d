"""JAX as the users of accelerators set it up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswyft as js
from tests.cache.helpers import WHOLE, filled, fingerprint


@pytest.mark.slow
@pytest.mark.usefixtures("_brief_training")
def test_an_analysis_under_a_mesh_another_generator_and_strict_promotion():
    mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])
    with (
        jax.set_mesh(mesh),
        jax.default_prng_impl("rbg"),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        key, width = jax.random.PRNGKey(0), jnp.full(2, 0.05)  # arrays that live on the mesh
        simulator = js.Simulator(
            lambda key, theta: jnp.stack([theta["a"], theta["b"]]),
            lambda key, theta, output: output + width * jax.random.normal(key, (2,)),
            mesh=mesh,
        )
        posterior, state = js.infer(
            key, simulator, WHOLE, jnp.array([0.3, 0.6]),
            budget=1000, rounds=1, settings=js.Settings(mesh=mesh), progress=False,
        )  # fmt: skip
        assert simulator.noise == state.noise
        samples = posterior["b"].sample(key, 1000)
        split = jax.device_put(np.float32([0.3, 0.5]), jax.P("x"))
        density = np.asarray(posterior["a"].log_prob(split))
    assert np.mean(samples) == pytest.approx(0.6, abs=0.02)
    assert np.std(samples) == pytest.approx(0.05, rel=0.3)
    np.testing.assert_allclose(density, posterior["a"].log_prob([0.3, 0.5]), rtol=1e-4)


def test_an_old_style_key_is_the_new_one_of_the_default_generator():
    simulator = js.HostSimulator(lambda rng, theta: rng.random())
    with jax.default_prng_impl("rbg"):
        keys = jax.random.PRNGKey(3), jax.random.key(3)
        old, new = (js.draw(key, None, simulator, WHOLE, 10)[1] for key in keys)
    assert fingerprint(old) == fingerprint(new)


def test_points_are_drawn_without_a_cpu_backend(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return found

    usual, found = filled(None)[1], jax.local_devices()
    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert fingerprint(filled(None)[1]) == fingerprint(usual)
