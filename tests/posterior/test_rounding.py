"""A posterior that was made in float64, used where JAX has only float32."""

from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jswyft as js
from jswyft.errors import InputError
from jswyft.plot.densities import tabulate

pytestmark = pytest.mark.slow

KEY, GPS, NOISE = jax.random.key(0), 1126259462.0, 0.02


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Both parameters are measured directly, so each posterior is a normal of width NOISE."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("float64") / "posterior"
    theta = {"t": GPS + rng.random(2000), "a": rng.random(2000)}
    output = np.column_stack([theta["t"], GPS + theta["a"]]) + NOISE * rng.normal(size=(2000, 2))
    prior = {"t": js.Uniform(GPS, GPS + 1), "a": js.Uniform(0, 1)}
    options = {"settings": js.Settings(steps=20), "progress": False}
    with jax.enable_x64():
        posterior = js.fit(KEY, prior, theta, output, GPS + np.array([0.4, 0.3]), **options)
        js.save(path, posterior)
        table = repr(posterior)
    return SimpleNamespace(posterior=posterior, loaded=js.load(path), table=table)


@pytest.fixture(params=["posterior", "loaded"])
def posterior(made, request):
    return getattr(made, request.param)


def test_numbers_that_leave_jax_are_right(made, posterior):
    draws = js.export.to_pandas(KEY, posterior["t"], 2000)["t"]
    grid = tabulate(posterior, posterior.columns, ["t"])
    assert draws.mean() - GPS == pytest.approx(0.4, abs=NOISE / 4)
    assert draws.std() == pytest.approx(NOISE, rel=0.2)
    assert grid.centres[0][grid.density.argmax()] - GPS == pytest.approx(0.4, abs=NOISE / 2)
    assert repr(posterior) == made.table


def test_numbers_that_float32_holds_are_right(posterior):
    median, peak = posterior["a"].median(), -np.log(NOISE * np.sqrt(2 * np.pi))
    assert median.dtype == np.float32
    assert median == pytest.approx(0.3, abs=NOISE / 4)
    assert posterior.given([GPS + 0.5, GPS + 0.6])["a"].median() == pytest.approx(0.6, abs=0.01)
    assert posterior["t"].log_prob(GPS + 0.4) == pytest.approx(peak, abs=0.2)


def test_all_else_is_refused_with_the_remedy(posterior):
    calls = [
        posterior.median,
        lambda: posterior["t"].sample(KEY, 2000),
        lambda: posterior["t"].log_prob(np.float32(GPS)),
        lambda: jax.jit(lambda p: p["a"].median())(posterior),
        lambda: jax.jit(lambda: posterior["a"].median())(),
        lambda: jax.grad(posterior["a"].log_prob)(0.3),
    ]
    for call in calls:
        with pytest.raises(InputError, match="jax_enable_x64"):
            call()


def test_saving_it_again_without_float64_loses_nothing(made, tmp_path):
    js.save(tmp_path / "p", made.loaded)
    assert js.load(tmp_path / "p").float64 == ("t", "a")


def test_one_that_float32_serves_still_works_under_jit(tmp_path):
    stored = js.load(Path(__file__).parent / "format1" / "nested.posterior")
    name = stored.names[0]
    with jax.enable_x64():
        js.save(tmp_path / "p", stored)
    median = jax.jit(lambda p: p[name].median())(js.load(tmp_path / "p"))
    assert median == pytest.approx(float(stored[name].median()), abs=1e-5)
