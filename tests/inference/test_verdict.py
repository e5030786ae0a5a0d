"""The verdict: second opinions measure known errors, and findings travel with the posterior."""

import jax
import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.estimation import diagnostics
from jswyft.estimation.estimate import Estimate, prepare
from jswyft.inference.rounds import last_rows
from jswyft.posterior.numerical import NumericalError
from jswyft.posterior.verdict import CHECKS, findings, no_evidence
from tests import exact

KEY = jax.random.key(0)


def kinds(posterior):
    return [(finding.kind, finding.names) for finding in posterior.verdict.findings]


def test_the_distance_is_the_total_variation_of_numbers_and_of_integers():
    rng = np.random.default_rng(0)
    first, second = (
        np.column_stack([rng.normal(shift, 1, 10**5), rng.random(10**5) < share])
        for shift, share in ((0, 0.3), (0.5, 0.6))
    )
    expected = 2 * stats.norm.cdf(0.25) - 1, 0.3
    np.testing.assert_allclose(diagnostics.distance(first, second), expected, atol=0.01)


def test_a_good_result_is_clean_and_says_so(gaussian):
    verdict = gaussian.posterior.verdict
    assert verdict.ok and verdict.complete
    assert 0 < gaussian.posterior.evidence["halved"].max() < 0.1
    assert repr(gaussian.posterior).endswith("verdict: no check found a fault")


def test_heads_that_are_wider_than_the_likelihood_or_beside_it_are_named(gaussian):
    draws = gaussian.exact(np.random.default_rng(0), 5000)
    assert diagnostics.against_likelihood(gaussian.posterior, draws).verdict.ok
    other = draws.mean(axis=0) + (draws - draws.mean(axis=0)) * [0.5, 1] + draws.std(0) * [0, 0.7]
    found = diagnostics.against_likelihood(gaussian.posterior, other)
    assert kinds(found) == [("too wide", ("a",)), ("not settled", ("b",))]


def test_heads_that_half_of_the_rows_contradict_have_not_settled(gaussian):
    state, trained = gaussian.state, Estimate(gaussian.posterior, None, None, 0)
    rows = last_rows(state)
    data = prepare(KEY, state.problem, gaussian.posterior.region, rows, lambda key, t, y: y + 2)
    found = diagnostics.against_half(KEY, state.problem, data, lambda: trained).posterior
    assert kinds(found) == [("not settled", ("a", "b"))]


def test_a_finding_names_its_budget_and_survives_jit_and_saving(gaussian, tmp_path):
    doubt = {"halved": [0.01, 0.25], "runs": 990, "budget": 1000}
    poor = diagnostics.with_diagnostics(gaussian.posterior, **doubt)
    (finding,) = poor.verdict.findings
    assert finding.names == ("b",) and 4000 < finding.budget <= 10_000
    assert f"about {finding.budget:,}" in finding.message
    assert "not settled: The posterior of &#x27;b&#x27;" in poor._repr_html_()
    js.save(tmp_path / "p", poor)
    assert js.load(tmp_path / "p").verdict == jax.jit(lambda p: p)(poor).verdict == poor.verdict
    assert jax.tree.structure(poor) == jax.tree.structure(gaussian.posterior)
    assert kinds(poor.given([800, -400]))[0][0] == "misfit"


@pytest.mark.parametrize("tag", [tag for tag, check in CHECKS.items() if check.remedy is None])
def test_a_named_budget_exceeds_the_given_one_and_none_is_named_in_vain(tag):
    def finding(**totals):
        evidence = no_evidence(1) | {tag: np.array([CHECKS[tag].limit + 0.01])} | totals
        return findings(evidence, ["a"], {})[0]

    assert finding(runs=300, budget=10_000).budget >= 20_000
    assert finding(runs=300, table=1).budget is None
    stopped = finding(runs=300, budget=10_000, confirmed=1)
    assert (stopped.budget is None) == ("would not help" in stopped.message) == (tag != "glanced")
    if tag == "few":
        assert not diagnostics.few(0.9 * finding(runs=100, budget=100).budget)


@pytest.mark.parametrize(("shift", "width"), [(0.3, 1), (0, 1.3)])
def test_an_error_is_worth_the_total_variation_of_two_normals(shift, width):
    x = np.linspace(-10, 10, 2001)
    exact_distance = np.abs(stats.norm.pdf(x) - stats.norm.pdf(x, shift, width)).sum() * 0.01 / 2
    assert NumericalError(shift, width).distance == pytest.approx(exact_distance, rel=0.02)


@pytest.mark.parametrize(("runs", "warns"), [(0, False), (600, True), (10_000, False)])
def test_a_middling_error_is_a_finding_only_with_few_runs(runs, warns):
    evidence = no_evidence(1) | {"runs": runs, "budget": runs}
    assert bool(findings(evidence, ["a"], {"a": NumericalError(0.3, 1)})) == warns
    assert findings(evidence, ["a"], {"a": NumericalError(0.45, 1)})
    assert not findings(evidence, ["a"], {"a": NumericalError(0.15, 1)})


def test_large_errors_are_a_finding_also_for_a_pair_or_a_derived_parameter():
    small, large, wide = NumericalError(0.1, 1.05), NumericalError(0.5, 1), NumericalError(0, 2.5)
    evidence = no_evidence(2) | {"runs": 1000, "budget": 1000}

    def found(errors):
        stated = dict.fromkeys(["a", "b", "q", ("a", "b")], small) | errors
        return findings(evidence, ["a", "b"], stated)

    assert not found({}) and not found({"q": large})
    assert [each.names for each in found({"a": large, "b": large})] == [("a", "b")]
    assert [each.names for each in found({"q": wide})] == [("q",)]
    (finding,) = found({("a", "b"): wide})
    assert finding.names == ("a", "b") and finding.budget > 1000
    assert (
        "of ('a', 'b') has not settled: its numerical error reaches ±0.00σ ×2.50" in finding.message
    )


@pytest.mark.slow
def test_a_search_that_has_not_found_its_needle_warns():
    times = np.linspace(0, 1, 50)
    simulator = js.Simulator(
        lambda key, t: jax.numpy.sin(t["rate"] * times + t["chirp"] * times**2),
        lambda key, t, y: y + 0.05 * jax.random.normal(key, y.shape),
    )
    prior = {"rate": js.Uniform(0, 150), "chirp": js.Uniform(0, 150)}
    with pytest.warns(js.InferenceWarning):
        posterior, _ = js.infer(
            KEY, simulator, prior, np.sin(70 * times + 40 * times**2), budget=150
        )
    assert ("not settled", ("chirp", "rate")) in kinds(posterior)
    # The exact intervals are hundreds of times narrower, which tempering has hidden.
    assert all(error.width > 5 for error in posterior.verdict.errors.values())


@pytest.mark.slow
def test_a_confirmed_emulator_that_may_have_missed_an_alias_warns():
    times = np.arange(20.0)
    simulator = js.Simulator(
        lambda key, t: jax.numpy.sin(2 * np.pi * t["f"] * times + t["phase"]), js.Noise.normal(0.3)
    )
    prior = {"f": js.Uniform(0.02, 0.98), "phase": js.Uniform(0, 2 * np.pi)}
    with pytest.warns(js.InferenceWarning, match="too few to show its shape.*about 3,000"):
        posterior, _ = js.infer(KEY, simulator, prior, np.sin(1.4 * times + 1), budget=500)
    assert "other modes" in posterior.verdict.skipped


def test_a_posterior_of_format_1_was_never_judged():
    verdict = js.load(
        exact.__file__.replace("exact.py", "posterior/format1/nested.posterior")
    ).verdict
    assert not verdict.complete and "not tested" in str(verdict)
