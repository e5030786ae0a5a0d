"""What float32 may round away, and what it may not."""

import jax
import numpy as np
import pytest

import jswyft as js
from jswyft.errors import InputError
from jswyft.estimation import precision

A = np.random.default_rng(0).random(256)
SPOT = np.exp(-np.add.outer(*[np.linspace(-5, 5, 12) ** 2] * 2))
IMAGES = 50 + A[:, None, None] * SPOT


def normal(std, offset=0.0):
    return lambda key, theta, x: x - offset + std * jax.random.normal(key, x.shape)


@pytest.mark.parametrize(
    "noise", [normal(0.01), lambda key, theta, x: {"rows": normal(0.1)(key, theta, x.sum(0))}]
)
def test_wings_on_a_baseline_pass_under_noise_and_warn_without(noise):
    precision.check_outputs(IMAGES, noise, {"a": A})
    with pytest.warns(js.InferenceWarning, match="no noise"):
        precision.check_outputs(IMAGES)


@pytest.mark.parametrize("noise", [None, normal(0.01), normal(0.01, offset=1e9)])
def test_a_signal_that_the_noise_leaves_visible_is_never_rounded_away(noise):
    with pytest.raises(InputError, match="cannot resolve the output between 1000000000"):
        precision.check_outputs(np.column_stack([A, 1e9 + A]), noise, {"a": A})


def test_only_the_parameters_that_stay_resolved_are_cut():
    region = js.Region({"a": js.Uniform(0, 1), "b": js.Uniform(0, 1)})
    following = region.restrict({"a": (0.5, 0.500001), "b": (0.2, 0.3)})
    assert precision.resolvable(region, following, (0, 1)) == region.restrict({"b": (0.2, 0.3)})
    with jax.enable_x64():
        assert precision.resolvable(region, following, (0, 1)) == following


@pytest.mark.slow
def test_a_model_without_noise_gets_its_answer_and_a_warning():
    simulator, prior = (
        js.HostSimulator(lambda rng, theta: [3 * theta["a"], 1.0]),
        {"a": js.Uniform(1, 2)},
    )
    options = {"budget": 400, "rounds": 2, "settings": js.Settings(steps=1), "progress": False}
    with pytest.warns(js.InferenceWarning, match="no noise|runs and no emulator") as caught:
        posterior, _ = js.infer(jax.random.key(0), simulator, prior, [4.2, 1], **options)
    assert any("no noise" in str(warning.message) for warning in caught)
    assert posterior["a"].median() == pytest.approx(1.4, abs=1e-5)
