"""The examples run, and their answers are right."""

import runpy
import shutil
import sys

import jax
import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
import pytest
from scipy import special, stats

import jswyft as js
from examples import composition
from examples.benchmarks import c2st, measures
from examples.benchmarks.problems import centres, on_grid
from tests import exact
from tests.cache.helpers import ROOT

brief = pytest.mark.usefixtures("_brief_training")
pytestmark = pytest.mark.slow
KEY = jax.random.key(0)


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


@brief
def test_the_ring(run, tmp_path):
    state = run("ring.py")["state"]
    assert sum(info.new for info in state.history) < len(state.used) / 2
    assert plt.imread(tmp_path / "ring.png").std() > 0


@brief
def test_the_eggbox(run):
    shares = run("eggbox.py", "--dimension=2", "--budget=4000")["shares"]
    np.testing.assert_allclose(shares, 0.25, atol=0.05)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@brief
def test_the_compiled_program(run):
    lifetime = run("program.py")["posterior"]["lifetime"]
    # 400 decays give the lifetime to a twentieth.
    assert lifetime.median() == pytest.approx(2, abs=0.05)
    assert lifetime.std() == pytest.approx(0.1, rel=0.25)


def test_the_pelts(run, tmp_path):
    names = run("lynx_hare.py")
    # The means and deviations of posteriordb's reference draws, from Stan's sampler.
    stans = {"alpha": (0.547, 0.063), "beta": (0.0277, 0.0042), "gamma": (0.800, 0.089)}
    for name, (mean, std) in stans.items():
        assert names["posterior"][name].mean() == pytest.approx(mean, abs=0.15 * std)
        assert names["posterior"][name].std() == pytest.approx(std, rel=0.1)
    assert plt.imread(tmp_path / "lynx_hare.png").std() > 0


def test_the_series(run):
    names = run("series.py", "--budget=2000")
    x, axes = (
        names["observation"],
        (centres(-1, 3, 100), centres(0, 0.95, 100), centres(0.25, 0.8, 100)),
    )

    def log_density(level, memory, kick):
        steps = ((x[t] - level - memory * (x[t - 1] - level)) ** 2 for t in range(1, 100))
        return -101 * np.log(kick) - ((x[0] - level) ** 2 + sum(steps)) / kick**2 / 2

    # The prior gives 0.7.
    assert (
        exact.error(names["posterior"], lambda rng, n: on_grid(rng, n, log_density, *axes)) < 0.12
    )


def test_the_catalogue(run, tmp_path):
    names = run("catalogue.py", "--budget=3000")
    x, posterior, model = names["observation"], names["posterior"], names["model"]
    axes = centres(250, 800, 60), centres(1.9, 2.9, 50), centres(1.7, 2.3, 40)
    log_mass = centres(0, 10, 1000)
    mean, scale = 20 - 8 * log_mass / np.log(10), np.exp(-log_mass / 4)
    magnitudes = stats.norm.pdf(x.rows["magnitude"][:, None], mean, 0.3)
    masses = stats.expon.pdf(log_mass[:, None], scale=1 / (axes[1] - 1)) / 100
    distances = (stats.rayleigh.pdf(x.rows["distance"][:, None], 0, r * scale) for r in axes[2])
    logs = np.transpose([np.log(magnitudes * each @ masses).sum(axis=0) for each in distances])
    seen = (stats.norm.cdf(19, mean, 0.3) @ masses)[:, None]

    def draws(rng, n):
        return on_grid(
            rng, n, lambda stars, *_: len(x) * np.log(stars) - stars * seen + logs, *axes
        )

    assert exact.error(posterior, draws) < 0.1

    js.save("stars.posterior", posterior)
    loaded, other = js.load("stars.posterior"), model(np.random.default_rng(2), posterior.median())
    assert loaded.given(other).median() == posterior.given(other).median() != posterior.median()
    assert loaded.valid_for(other)
    assert not loaded.valid_for(js.Catalog({"magnitude": [], "distance": []}))
    assert plt.imread(tmp_path / "catalogue.png").std() > 0


def test_the_spectral_line(run, monkeypatch):
    monkeypatch.setattr(js.ratio.network, "_SAMPLE_ROWS", 2**12)  # for a quicker start
    names = run("spectral_line.py", "--budget=600")
    for name, truth in names["truth"].items():
        low, high = names["posterior"][name].interval(0.999)
        (start, end), *_ = names["state"].history[0].region.intervals[name]
        assert low < truth < high < low + (end - start) / 2


def test_an_estimator_of_your_own(run):
    names = run("estimator.py")
    posterior, loaded, estimator = names["posterior"], names["loaded"], names["StudentT"]

    def log_density(a):
        return -(a**2) / 8 - 2 * np.log1p(((np.log(2) - a) / 0.3) ** 2 / 3)

    axis = centres(-8, 8, 8000)
    assert exact.error(loaded, lambda rng, n: on_grid(rng, n, log_density, axis)) < 0.05
    assert names["state"].history[-1].confirmed
    assert "layers_4" in posterior.params[0]["heads"]["params"]
    moved = names["median"](loaded, 2.2) - posterior["a"].median()
    assert moved == pytest.approx(np.log(1.1), abs=0.03)
    with pytest.raises(js.JswyftError, match="estimator=StudentT"):
        js.load("student.posterior")
    with pytest.raises(js.JswyftError, match="not the StudentT"):
        js.load("student.posterior", estimator=estimator(width=8))


@brief
def test_composition():
    posterior, mean = composition.own_rounds(KEY), composition.GAIN @ composition.OBSERVATION
    draws = composition.nuts(KEY, posterior)
    np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.07)
    np.testing.assert_allclose(np.cov(draws.T), composition.COVARIANCE, atol=0.04)
    np.testing.assert_allclose(composition.sensitivity(posterior), composition.GAIN[0], atol=0.1)
    assert composition.own_training(KEY) == pytest.approx(mean[0], abs=0.1)


def test_thirty_nuisances(run):
    names = run("nuisances.py")
    posterior, state = names["posterior"], names["state"]
    # The exact posterior, by importance sampling around its Laplace approximation.
    draws, weights = laplace_weighted(names, names["observation"])
    for column, name in enumerate(("strength", "slope")):
        mean = weights @ draws[:, column]
        std = np.sqrt(weights @ (draws[:, column] - mean) ** 2)
        assert posterior[name].mean() == pytest.approx(mean, abs=0.12 * std)
        assert posterior[name].std() == pytest.approx(std, rel=0.08)
    assert len(state.used) < 3000


def laplace_weighted(names, counts):
    def log_posterior(v):
        expected = names["model"](None, {"strength": v[0], "slope": v[1], "systematic": v[2:]})
        return jax.scipy.stats.poisson.logpmf(counts, expected).sum() - v[2:] @ v[2:] / 2

    gradient, hessian = jax.jit(jax.grad(log_posterior)), jax.jit(jax.hessian(log_posterior))
    peak = np.append([1.5, 2.0], np.zeros(30))
    for _ in range(10):
        peak = peak - np.linalg.solve(hessian(peak), gradient(peak))
    precision = -np.asarray(hessian(peak), float)
    proposal = stats.multivariate_normal(peak, 1.1 * np.linalg.inv(precision + precision.T) * 2)
    draws = proposal.rvs(100_000, np.random.default_rng(0))
    draws = draws[draws[:, 0] > 0]
    return draws, special.softmax(jax.jit(jax.vmap(log_posterior))(draws) - proposal.logpdf(draws))


@brief
def test_two_experiments(run):
    names = run("two_experiments.py")
    design = np.vstack([names["FIRST"], names["SECOND"]]) / 0.1
    covariance = np.linalg.inv(design.T @ design + np.eye(2))
    mean = covariance @ design.T @ np.concatenate(names["OBSERVATIONS"]) / 0.1
    white = (names["draws"] - mean) @ np.linalg.cholesky(np.linalg.inv(covariance))
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(np.cov(white.T), np.eye(2), atol=0.2)


def test_the_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "accelerator.ipynb", 4)
    nbclient.execute(notebook, cwd=str(tmp_path))
    shown = [
        output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    ]
    assert sum("<table" in data.get("text/html", "") for data in shown) == 2


def test_the_benchmarks_measure_a_known_error():
    exact = np.random.default_rng(0).standard_normal((200_000, 1))
    # Two unit normals 0.5 apart have a total variation of 2 Φ(0.25) − 1.
    assert measures.error_1d(exact + 0.5, exact) == pytest.approx(0.197, abs=0.005)
    # The best classifier is right with the probability 0.5 + 0.197 / 2.
    scores = c2st.with_jax(
        np.stack([exact[:5000] + 0.5, exact[:5000]]), np.stack([exact[-5000:]] * 2)
    )
    np.testing.assert_allclose(scores, [0.599, 0.5], atol=0.02)
