"""`js.Noise`: its density against SciPy's, its checks, and its posteriors on disk."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jswyft as js
from jswyft.comparison import evidence
from jswyft.comparison.analysis import Analysis
from jswyft.estimation.noise_check import check_noise
from jswyft.estimation.problem import Problem
from jswyft.estimation.space import Space
from jswyft.likelihood.summary import flatten
from jswyft.outputs import Structure
from jswyft.priors.score_map import ScoreMap
from jswyft.priors.scores import NormalScores
from jswyft.simulators.noise import as_noise
from jswyft.strategies.search.likelihood import Likelihood

PRIOR = {"a": js.Uniform(2, 4), "s": js.LogUniform(0.2, 2), "gain": 3.0}
REGION = js.Region(PRIOR)
SHAPE = 1 + np.sin(np.linspace(0, 3, 8))
OUTPUT = {"curve": SHAPE[:6].reshape(2, 3), "ends": (SHAPE[6], SHAPE[7:])}
X = np.round(3 * SHAPE + np.cos(np.arange(8)))
SEEN = np.arange(8) % 3 != 1
COVARIANCE = 0.3 * 0.8 ** np.abs(np.arange(8) - np.arange(8)[:, None]) + np.diag(SHAPE / 10)


def normal(key, theta, y):
    return y + theta["s"] * jax.random.normal(key, y.shape)


def each(distribution):
    return js.Noise.of(lambda t, output: jax.tree.map(lambda y: distribution(t, y), output))


# By name: a noise, and the exact log density of the numbers that were seen.
KNOWN = {
    "a tree of deviations": (
        js.Noise.normal({"curve": [0.1, 0.2, 0.3], "ends": 0.5}),
        lambda s, y: stats.norm.logpdf(X, y, [0.1, 0.2, 0.3] * 2 + [0.5] * 2)[SEEN].sum(),
    ),
    "a function": (
        js.Noise.normal(lambda t, output: jax.tree.map(lambda y: t["s"] * y**0.5, output)),
        lambda s, y: stats.norm.logpdf(X, y, s * y**0.5)[SEEN].sum(),
    ),
    "a covariance": (
        js.Noise.normal(covariance=COVARIANCE),
        lambda s, y: stats.multivariate_normal.logpdf(X[SEEN], y[SEEN], COVARIANCE[SEEN][:, SEEN]),
    ),
    "counts": (js.Noise.poisson(), lambda s, y: stats.poisson.logpmf(X, y)[SEEN].sum()),
    "distributions": (
        each(lambda t, y: dist.Laplace(y, t["gain"] * t["s"])),
        lambda s, y: stats.laplace.logpdf(X, y, 3 * s)[SEEN].sum(),
    ),
}


def likelihood_of(noise, output=OUTPUT, x=X):
    """With `SEEN` as the mask. Also some outputs, and their scores."""
    rng, structure = np.random.default_rng(0), Structure.of(jax.tree.map(np.asarray, output))
    ends = np.cumsum([np.size(leaf) for leaf in jax.tree.leaves(output)])[:-1]
    structure = structure.with_masks(np.split(~SEEN, ends))
    space, z = Space(REGION, structure, as_noise(noise), x * SEEN), rng.normal(size=(40, 2))
    y = space.scores.theta(z)[:, :1] * SHAPE
    return Likelihood.first(rng, space, y, z), y, z


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_density_is_exact_for_a_nested_and_masked_output(name):
    noise, exact = KNOWN[name]
    likelihood, y, z = likelihood_of(noise)
    wanted = list(map(exact, likelihood.space.scores.theta(z)[:, 1], y))
    np.testing.assert_allclose(likelihood(y, z) + likelihood.log_constant, wanted, rtol=2e-5)


def test_a_known_density_has_exact_gradients_in_float64():
    with jax.enable_x64():
        likelihood, y, z = likelihood_of(KNOWN["a function"][0])
        slopes = jax.jit(jax.grad(likelihood.density.log_prob, 1))(X, (y[0], z[0, 1:]))
    s = likelihood.space.scores.theta(z)[0, 1]
    squares = (X - y[0]) ** 2 / (s**2 * y[0])
    by_output = ((X - y[0]) / s**2 + (squares - 1) / 2) / y[0] * SEEN
    by_score = (squares - 1)[SEEN].sum() * np.log(10) * stats.norm.pdf(z[0, 1])
    np.testing.assert_allclose(np.concatenate(slopes), [*by_output, by_score], rtol=1e-5)


@pytest.mark.parametrize("name", ["a tree of deviations", "a covariance", "counts"])
def test_a_built_in_noise_draws_from_its_density(name):
    noise, n = KNOWN[name][0], 20_000
    means = SHAPE * np.geomspace(1, 1e5, 8) if name == "counts" else SHAPE
    output = {"curve": means[:6].reshape(2, 3), "ends": (means[6], means[7:])}
    draw = jax.jit(jax.vmap(lambda key: noise(key, {}, output)))
    x = np.asarray(flatten(draw(jax.random.split(jax.random.key(0), n))), float)
    covariance = {"a covariance": COVARIANCE, "counts": np.diag(means)}.get(
        name, np.diag([0.1, 0.2, 0.3] * 2 + [0.5] * 2) ** 2
    )
    white = np.linalg.solve(np.linalg.cholesky(covariance), (x - means).T)
    np.testing.assert_allclose(white @ white.T / n, np.eye(8), atol=4 * (3 / n) ** 0.5)


@pytest.mark.parametrize(
    "log_prob",
    [
        lambda x, t, y: dist.Normal(y, t["s"]).log_prob(x).sum(),
        lambda x, t, y: dist.Normal(y + 1e-3 * jnp.roll(x - y, 1), t["s"]).log_prob(x),
    ],
    ids=["one sum", "terms that read their neighbours"],
)
def test_a_log_prob_that_cannot_be_masked_is_estimated_with_a_warning(log_prob):
    with pytest.warns(js.InferenceWarning, match="cannot leave out the masked"):
        likelihood, *_ = likelihood_of(js.Noise(normal, log_prob), SHAPE)
    assert not likelihood.is_known


def test_outputs_that_a_bounded_noise_rules_out_still_rank_by_their_distance():
    window = js.Noise.of(lambda t, y: dist.Uniform(y - 0.2, y + 0.2, validate_args=True))
    likelihood, _, z = likelihood_of(window, SHAPE, 3 * SHAPE)
    values = likelihood(3 * SHAPE + np.array([0, 0.1, 0.3, 1, 3])[:, None], z[:5])
    assert values[0] == pytest.approx(values[1], abs=1e-4)
    assert values[1] - 30 > values[2] > values[3] > values[4]


def test_scores_become_parameters_under_jax_as_on_the_host():
    rng = np.random.default_rng(0)
    clumps = rng.normal(size=(2000, 2)) + np.where(rng.random((2000, 1)) < 0.5, [3, 2], [-3, 0])
    prior = {
        ("a", "b"): js.FromSamples(clumps), "n": js.Integer(1, 9), "s": stats.halfcauchy(),
        "shares": stats.dirichlet([1, 2, 3]), "v": js.MultivariateNormal([0, 1], [[1, 1], [1, 2]]),
    }  # fmt: skip
    prior = js.Region(prior).prior
    scores = NormalScores(prior)
    z = 1.5 * rng.normal(size=(20, scores.width))
    with jax.enable_x64():
        found = jax.jit(jax.vmap(ScoreMap.of(prior, np.arange(scores.width)).__call__))(z)
    np.testing.assert_allclose(prior.columns.pack(jax.device_get(found)), scores.theta(z), 1e-4)


def check(noise, x=X + 0.1):
    """As before the first run of a model whose output is not known yet."""
    check_noise(Problem.of(REGION, x, None, None, None), REGION, None, as_noise(noise))


WRONG = {
    "too wide by a fifth": lambda x, t, y: dist.Normal(y, 1.2 * t["s"]).log_prob(x),
    "no log of the level": lambda x, t, y: -(((x - y) / t["s"]) ** 2).sum() / 2,
    "the level ignored": lambda x, t, y: dist.Normal(y, 0.4**0.5).log_prob(x),
    "the wrong sign": lambda x, t, y: -dist.Normal(y, t["s"]).log_prob(x),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_log_prob_that_disagrees_with_its_sample_is_refused(name):
    with pytest.raises(js.JswyftError, match="log_prob disagrees with its sample"):
        check(js.Noise(normal, WRONG[name]))


def clipped_log_prob(x, t, y):
    z = (x - y) / t["s"]
    return jnp.where(x > 4, -(z**2) / 2 - jnp.log(t["s"]) - 0.919, jax.scipy.special.log_ndtr(z))


RIGHT = {
    "clipped": (js.Noise(lambda k, t, y: normal(k, t, y).clip(4), clipped_log_prob), X.clip(4.1)),
    "a window": (
        js.Noise.of(lambda t, y: dist.Uniform(y - t["s"], y + t["s"], validate_args=True)), X + 0.1
    ),
    "successes": (js.Noise.of(lambda t, y: dist.Bernoulli(y)), X % 2),
    "an identity": (lambda key, t, y: y, X),
    "a summary": (lambda k, t, y: jax.random.normal(jax.random.key(0), (2, 8)) @ y, X),
}  # fmt: skip


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_or_deterministic_noise_is_accepted(name):
    assert check(*RIGHT[name]) is None


BAD = {
    "NumPy's draws": (lambda k, t, y: y + np.random.normal(0, 1, 8), "other data for the same key"),
    "those under jit": (jax.jit(lambda k, t, y: y + np.random.rand()), "jax.random.normal.key"),
    "NumPy on the output": (lambda k, t, y: np.random.poisson(y), "calls NumPy"),
    "a fixed key": (lambda k, t, y: normal(jax.random.key(0), t, y), "ignores its key"),
    "a small covariance": (js.Noise.normal(covariance=np.eye(7)), "7 numbers, but .* 8"),
    "too few deviations": (js.Noise.normal(np.ones(7)), r"std has shape \(7,\)"),
    "no distribution": (js.Noise.of(lambda t, y: y), "must return a JAX distribution"),
    "negative counts": (js.Noise.poisson(), "negative numbers"),
    "a wrong density": (js.Noise(normal, WRONG["too wide by a fifth"]), "disagrees"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_noise_is_refused_before_any_run(name):
    (noise, message), runs = BAD[name], []
    simulator = js.HostSimulator(lambda rng, theta: runs.append(theta) or SHAPE, noise)
    with pytest.raises(js.JswyftError, match=message):
        js.infer(jax.random.key(0), simulator, PRIOR, X - 4.5, budget=300, progress=False)
    assert not runs


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": np.ones((3, 3))}, "not positive definite"),
        ({"covariance": [[1, 2], [2, 1]]}, "least eigenvalue .* is -1"),
        ({"covariance": np.linalg.cholesky(COVARIANCE)}, "not symmetric"),
        ({"covariance": np.ones(3)}, "square"),
        ({"std": [1, 0]}, "positive"),
        ({"std": [1, np.nan]}, "finite"),
        ({"std": lambda theta: 1}, r"std\(theta, output\)"),
        ({"std": 1, "covariance": np.eye(2)}, "one of"),
    ],
)
def test_a_bad_normal_noise_is_refused_where_it_is_made(arguments, message):
    with pytest.raises(js.JswyftError, match=message):
        js.Noise.normal(**arguments)


def means(posterior):
    return list(map(float, posterior.mean().values()))


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True], ids=["built in", "the user's"])
def test_an_analysis_is_right_and_its_posterior_is_saved(own, tmp_path):
    shape = np.linspace(1, 2, 30)
    x = np.ma.array(3 * shape + 0.5 * np.random.default_rng(0).normal(size=30), mask=shape > 1.8)
    users = js.Noise.of(lambda t, y: dist.Normal(y, t["s"]))
    noise = users if own else js.Noise.normal(lambda t, y: t["s"])
    simulator = js.Simulator(lambda key, t: t["a"] * shape, noise)
    posterior, _ = js.infer(jax.random.key(0), simulator, PRIOR, x, budget=400, progress=False)

    seen, curve = x.compressed(), shape[~x.mask]
    best, dof = seen @ curve / (curve @ curve), len(seen) - 1
    squares, levels = ((seen - best * curve) ** 2).sum(), np.array([0.1, 0.5, 0.9])
    a = stats.t(dof, best, (squares / dof / (curve @ curve)) ** 0.5)
    np.testing.assert_allclose(a.cdf(posterior["a"].quantile(levels)), levels, atol=0.04)
    ranks = stats.chi2(dof).sf(squares / posterior["s"].quantile(levels) ** 2)
    np.testing.assert_allclose(ranks, levels, atol=0.04)

    js.save(tmp_path / "posterior", posterior)
    loaded, other = js.load(tmp_path / "posterior"), x + 0.05
    assert means(loaded.given(x)) == pytest.approx(means(posterior), rel=1e-4)
    assert loaded.verdict == posterior.verdict
    if own:
        with pytest.raises(js.JswyftError, match=r"js.load\(path, noise=noise\)"):
            loaded.given(other)
        with pytest.raises(js.JswyftError, match="This noise is not the"):
            js.load(tmp_path / "posterior", noise=KNOWN["distributions"][0])
        js.save(tmp_path / "again", loaded)
        loaded = js.load(tmp_path / "again", noise=noise)
    assert means(loaded.given(other)) == pytest.approx(means(posterior.given(other)), rel=1e-4)
    assert means(loaded.given(other))[0] == pytest.approx(means(posterior)[0] + 0.035, abs=0.01)


@pytest.mark.slow
def test_a_bayes_factor_uses_a_known_density_unless_that_lacks_its_constant():
    x, key = 0.3 + 0.1 * np.random.default_rng(0).normal(size=8), jax.random.key(0)

    def analysis(std, noise):
        simulator = js.Simulator(lambda key, t: t["a"] + np.zeros(8), noise)
        state = js.infer(key, simulator, {"a": js.Normal(0, 1)}, x, budget=300, progress=False)[1]
        return (state, simulator), stats.multivariate_normal.logpdf(x, cov=std**2 * np.eye(8) + 1)

    (narrow, first), (wide, second) = (analysis(std, js.Noise.normal(std)) for std in (0.1, 0.15))
    factor = js.bayes_factor(key, narrow, wide, progress=False)
    assert factor.method == "likelihood"
    assert factor.log == pytest.approx(first - second, abs=0.05)
    chi_square = js.Noise(js.Noise.normal(0.15), lambda x, t, y: -(((x - y) / 0.15) ** 2) / 2)
    simulator = js.Simulator(wide[1].model, chi_square)
    assert evidence.by_noise(key, Analysis.of((wide[0], simulator))) is None
