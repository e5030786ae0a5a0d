"""Derived parameters, against the exact posterior pushed through the same functions."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from examples.benchmarks import analysis as benchmark
from examples.benchmarks import measures
from jswyft.estimation.derived import Functions
from tests import exact
from tests.cache.helpers import Counted

KEY = jax.random.key(0)
SUM = {"q": lambda t: t["a"] + t["b"]}


def error(marginal, truth):
    return measures.error_1d(marginal.sample(KEY, 40_000)[:, None], truth[:, None])


def exact_draws(problem, names="ab"):
    return dict(zip(names, problem.exact(np.random.default_rng(1), 40_000).T, strict=True))


@pytest.fixture(scope="module")
def summed(gaussian):
    return js.fit_marginals(KEY, gaussian.state, gaussian.simulator, [("q", "a")], derived=SUM)


@pytest.mark.slow
def test_a_sum_that_is_added_afterwards_is_exact_alone_and_in_a_pair(gaussian, summed):
    truth, mixing = exact.posterior_of(gaussian.observation), np.array([[1, 1], [1, 0]])
    pair = stats.multivariate_normal(mixing @ truth.mean, mixing @ truth.cov @ mixing.T)
    points = pair.rvs(4000, np.random.default_rng(0))
    assert error(summed["q"], pair.rvs(40_000, np.random.default_rng(0))[:, 0]) < 0.04
    assert abs(np.mean(pair.logpdf(points) - summed["q", "a"].log_prob(points))) < 0.02
    exact.assert_identical(summed.params[0], gaussian.posterior.params[0])
    assert summed.marginals == (("a",), ("b",), ("q",), ("a", "q"))
    with pytest.raises(js.JswyftError, match="no ratio"):
        summed["q"].log_ratio(0.0)


@pytest.mark.slow
def test_it_is_saved_shown_and_differentiated(gaussian, summed, tmp_path):
    js.save(tmp_path / "p", summed)
    loaded = js.load(tmp_path / "p")
    exact.assert_identical(loaded, summed)
    name, median = str(loaded).splitlines()[3].split()[:2]
    truth = exact.posterior_of(gaussian.observation)
    assert (name, float(median)) == ("q", pytest.approx(truth.mean.sum(), abs=0.04))
    slope = jax.jit(jax.grad(lambda x: loaded.given(x)["q"].mean()))(jnp.array([0.5, 0.1]))
    expected = (exact.COVARIANCE @ exact.MIXING.T).sum(axis=0) / exact.STD**2
    np.testing.assert_allclose(slope, expected, atol=0.05)


@pytest.mark.slow
def test_it_is_plotted_exported_and_covered(gaussian, summed):
    figure = js.plot.corner(summed, truth={"q": 0.3})
    x, y = figure.axes[-1].lines[0].get_data()
    assert figure.axes[-1].get_xlabel() == "q"
    assert x @ y / y.sum() == pytest.approx(float(summed["q"].mean()), abs=0.01)
    plt.close(figure)
    assert list(js.export.to_pandas(KEY, summed["q", "a"], 10)) == ["q", "a"]
    arguments = KEY, summed, gaussian.state, gaussian.simulator
    report, state = js.coverage(*arguments, derived=SUM)
    assert (report.verdicts["q"], report.verdicts["a", "q"]) == ("calibrated", "calibrated")
    assert list(js.coverage(KEY, summed, state, gaussian.simulator)[0].verdicts) == ["a", "b"]


@pytest.mark.slow
def test_ratios_logarithms_edges_flags_and_vectors_after_a_search():
    derived = {
        "ratio": lambda t: t["b"] / t["a"],
        "size": lambda t: jnp.exp(8 * t["b"]),
        "gap": lambda t: np.abs(t["c"] - 1.1),
        "above": lambda t: t["a"] > 0.5,
        "sure": lambda t: t["b"] < 1,
        "ends": lambda t: np.stack([t["a"] - t["b"], t["a"] + t["b"]], axis=-1),
    }
    problem = benchmark.polynomial(benchmark.data())
    posterior, _ = benchmark.analyse(
        KEY, problem, 3000, derived=derived, marginals=[("a", "b", "ends[1]")]
    )
    truth = {name: np.asarray(f(exact_draws(problem, "abc"))) for name, f in derived.items()}
    for name in ("ratio", "size", "gap"):
        assert error(posterior[name], truth[name]) < 0.04, name
    assert posterior["gap"].quantile(0) >= 0
    means = posterior.mean()
    for name in ("above", "sure", "ends"):
        np.testing.assert_allclose(means[name], truth[name].mean(axis=0), atol=0.02)
    a, b, total = posterior["a", "b", "ends[1]"].sample(KEY, 1000).T
    assert np.std(a + b - total) < 0.01 * np.std(total)


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"a": lambda t: t["a"]}, "shadows a parameter"),
        ({"z[0]": lambda t: t["a"]}, "shadows a parameter"),
        ({"q[0]": lambda t: t["a"]}, "cannot name"),
        ([lambda t: t["a"]], "dict of functions"),
        ({"q": "a + b"}, "dict of functions"),
        ({"q": lambda t: t["b"]}, "'q' raised KeyError"),
        ({"q": lambda t: np.log(t["a"])}, "'q' is not finite.*a = -"),
        ({"q": lambda t: t["z"][0]}, r"'q' gave float64 of shape \(2,\)"),
        ({"q": lambda t: 1j * t["a"]}, "'q' gave complex"),
        ({"q": lambda t: 0 * t["a"]}, "'q' is the same"),
        ({"q": lambda t: t["a"] / t["a"].sum()}, "another value"),
        ({"q": lambda t: 1e9 + t["a"]}, "float32 cannot resolve 'q'"),
    ],
)
def test_a_bad_function_costs_no_run(derived, message):
    counted = Counted(lambda rng, theta: theta["a"] + rng.normal())
    prior = {"a": js.Normal(0, 1), "z": js.Uniform(np.zeros(2), 1)}
    with pytest.raises(js.JswyftError, match=message):
        js.infer(KEY, counted.simulator, prior, 0.0, budget=1000, derived=derived)
    assert not counted.calls


@pytest.mark.parametrize(
    "function",
    [
        lambda t: t["a"] / t["b"],
        lambda t: np.exp(5 * t["a"]),
        lambda t: -np.exp(5 * t["a"]),
        lambda t: 1e-20 * t["a"] ** 2,
        lambda t: np.maximum(t["a"], 0),
        lambda t: np.floor(3 * t["a"]),
    ],
)
def test_heads_get_coordinates_of_order_one_that_lose_no_value(function):
    region = js.Region(exact.GAUSSIAN.prior)
    functions = Functions.of({"q": function}, region)
    values = functions(region.columns, region.draw_matrix(np.random.default_rng(1), 4000))
    transform = functions.reference(region, values).transform()
    s = transform.encode(values)
    assert 0.2 < s.std() < 2
    assert np.abs(s).max() < 20
    np.testing.assert_allclose(
        transform.decode(s), values, 1e-5, 1e-6 * np.quantile(abs(values), 0.8)
    )
