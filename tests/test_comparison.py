"""Bayes factors, against evidences that are known exactly."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import jswyft as js
from examples.benchmarks import analysis as benchmark
from jswyft.comparison import evidence, factor
from jswyft.comparison.analysis import Analysis, Simulated
from jswyft.comparison.odds import log_odds
from tests import exact

KEY = jax.random.key(0)
NORMAL, HEAVY = stats.norm(0, benchmark.STD), stats.t(3, 0, 0.75 * benchmark.STD)


def simulated(rng, x, terms, law):
    """Rows of a polynomial within a box around its best fit, and log p(x | box)."""
    design, n = benchmark.POWERS[:, :terms], 2500
    s = rng.uniform(-1.7, 1.7, (2**16, terms))
    output = (np.linalg.lstsq(design, x)[0] + 0.45 * s) @ design.T
    data = output[:n] + law.rvs((n, len(x)), rng)
    log_density = logsumexp(law.logpdf(x - output).sum(axis=1)) - np.log(len(s))
    return Simulated(s[:n], data, np.arange(n), np.ones(n), s, 0, 0), log_density


@pytest.mark.parametrize(("law", "largest"), [(NORMAL, 0.15), (HEAVY, 0.6)])
def test_the_classifier_finds_the_odds_within_its_error(law, largest):
    rng, x = np.random.default_rng(0), benchmark.data(benchmark.LINE)
    (a, first), (b, second) = simulated(rng, x, 3, NORMAL), simulated(rng, x, 2, law)
    value, error = log_odds(rng, [a, b], x, np.zeros((5001, 0)))
    assert abs(value - first + second) < 3 * error < 3 * largest


def test_other_observations_and_other_arguments_are_refused(gaussian):
    own, structure = (gaussian.state, gaussian.simulator), gaussian.posterior.structure
    masked = gaussian.posterior.replace(structure=structure.with_masks([np.array([True, False])]))
    for other, message in [
        ((gaussian.state.replace(posterior=gaussian.posterior.given([0.8, 0])), own[1]), "1 of"),
        ((gaussian.state.replace(posterior=masked), own[1]), "masks differ"),
        ((gaussian.posterior, own[1]), r"is \(Posterior, Simulator\)"),
        (gaussian.state, r"is \(State\)"),
        ((js.init(gaussian.prior, gaussian.observation), own[1]), "No round has run"),
    ]:
        with pytest.raises(js.JswyftError, match=message):
            js.bayes_factor(KEY, own, other)


@pytest.mark.slow
def test_plain_rounds_count_their_region_and_a_cut_of_the_prior(gaussian):
    half = js.Region(gaussian.prior).restrict({"a": (0, np.inf)})
    _, state = js.infer(
        KEY, gaussian.simulator, half, gaussian.observation, budget=4000, rounds=2, progress=False
    )
    found = js.bayes_factor(KEY, (state, gaussian.simulator), (gaussian.state, gaussian.simulator))
    truth = exact.posterior_of(gaussian.observation)
    expected = np.log(2 * stats.norm.sf(0, truth.mean[0], truth.cov[0, 0] ** 0.5))
    assert found.method == "classifier"
    assert abs(found.log - expected) < 3 * found.error < 0.4


@pytest.mark.slow
@pytest.mark.usefixtures("_brief_training")
def test_a_search_gives_the_evidence_from_its_emulator_or_its_runs_as_the_classifier_does():
    x = benchmark.a_third_masked()
    problems = benchmark.polynomial(x), benchmark.polynomial(x, "ab")
    states = (
        benchmark.analyse(KEY, problems[0], 4000)[1],
        benchmark.analyse(KEY, problems[1], 4000, settings=js.Settings(emulate=False))[1],
    )
    pairs = [(state, problem.simulator) for state, problem in zip(states, problems, strict=True)]
    sides, truths = (
        list(map(Analysis.of, pairs)),
        [benchmark.log_evidence(x, n) for n in ("abc", "ab")],
    )
    assert [side.surrogate.real is None for side in sides] == [True, False]
    for side, truth in zip(sides, truths, strict=True):
        log, error = evidence.by_noise(KEY, side)
        assert abs(log - truth) < 3 * error < 0.3
    both = js.bayes_factor(KEY, *pairs), factor._by_classifier(jax.random.split(KEY, 3), sides)
    assert [found.method for found in both] == ["likelihood", "classifier"]
    for found in both:
        assert abs(found.log - truths[0] + truths[1]) < min(3 * found.error, 0.3)


@pytest.mark.slow
def test_a_constraint_counts_in_the_evidence_and_in_derived_parameters():
    problem, truth = exact.GAUSSIAN, exact.posterior_of(np.array([0.3, 0.3]))
    free = problem.simulator
    cut = js.Simulator(exact.model, exact.NOISE, allowed=lambda t: t["a"] > t["b"])
    options = {"budget": 600, "progress": False}
    _, whole = js.infer(KEY, free, problem.prior, [0.3, 0.3], **options)
    posterior, half = js.infer(
        KEY, cut, problem.prior, [0.3, 0.3],
        derived={"gap": lambda t: t["a"] - t["b"]}, marginals=[("a", "b", "gap")], **options,
    )  # fmt: skip
    gaps = truth.rvs(200_000, np.random.default_rng(0)) @ [1, -1]
    found = js.bayes_factor(KEY, (half, cut), (whole, free))
    assert abs(found.log - np.log(2 * np.mean(gaps > 0))) < min(3 * found.error, 0.15)
    assert posterior["gap"].median() == pytest.approx(
        np.median(gaps[gaps > 0]), abs=0.1 * gaps.std()
    )
    a, b, _ = posterior["a", "b", "gap"].sample(KEY, 1000).T
    assert (a > b).all()
