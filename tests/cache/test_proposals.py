"""Layers that follow a proposal, regions that are unions, and the format that stores them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.cache import Proposal, verify
from jswyft.normals import Normals
from jswyft.priors import Ellipsoid
from jswyft.priors.regions.ellipsoid import Union
from jswyft.priors.scores import NormalScores
from tests.cache import stored
from tests.cache.helpers import (
    FAST,
    SEEDED,
    WHOLE,
    assert_follows,
    assert_poisson,
    fingerprint,
    key,
)

HERE = Path(__file__).parent
PEAK = Proposal((0,), Normals(np.ones(1), np.array([[0.5]]), np.array([[[0.3]]])))
DISCS = WHOLE.within(
    Union(
        Ellipsoid((0, 1), [0.5, 0.5], np.eye(2)),
        [[0.2, 0.2], [0.7, 0.7]],
        [0.1 * np.eye(2), 0.2 * np.eye(2)],
    )
)
REQUESTS = [(WHOLE, 40, None), (WHOLE, 60, PEAK), (DISCS, 30, None)]  # of the cache in format2/


def test_rows_follow_a_proposal_and_the_prior_whichever_filled_the_cache():
    cache, _ = js.draw(key(0), None, FAST, WHOLE, 2000)
    cache, rows = js.draw(key(0), cache, FAST, WHOLE, 3000, proposal=PEAK)
    assert_poisson(len(rows), 3000)
    assert_follows(stats.norm.ppf(rows.theta["a"]), stats.norm(0.5, 0.3).cdf)
    assert_follows(rows.theta["b"], "uniform")
    z = np.linspace(-5, 5, 10_001)
    shared = np.minimum(2000 * stats.norm.pdf(z), 3000 * stats.norm.pdf(z, 0.5, 0.3))
    assert_poisson((~rows.new).sum(), np.trapezoid(shared, z))
    cache, flat = js.draw(key(0), cache, FAST, WHOLE, 5000)
    assert_poisson(len(flat), 5000)
    assert_follows(flat.theta["a"], "uniform")
    again = js.draw(key(1), cache, FAST, WHOLE, 3000, proposal=PEAK)[1]
    assert fingerprint(again) == fingerprint(rows)


def test_a_proposal_is_cut_to_its_region():
    rows = js.draw(key(0), None, FAST, WHOLE.restrict({"a": (0, 0.7)}), 3000, proposal=PEAK)[1]
    assert rows.theta["a"].max() <= 0.7
    assert_poisson(len(rows), 3000 * stats.norm.cdf(stats.norm.ppf(0.7), 0.5, 0.3))


def test_a_union_has_the_mass_of_its_parts_on_the_host_and_under_jit():
    assert DISCS.mass == pytest.approx(np.pi * 0.05, rel=0.03)
    rows = js.draw(key(0), None, FAST, DISCS, 4000)[1]
    assert_poisson(len(rows), 4000 * np.pi * 0.05 / DISCS.mass)
    for theta in (rows.theta, DISCS.sample(key(0), 4000)):
        small = np.hypot(theta["a"] - 0.2, theta["b"] - 0.2) < 0.1001
        assert np.all(small | (np.hypot(theta["a"] - 0.7, theta["b"] - 0.7) < 0.2001))
        assert stats.binomtest(int(small.sum()), len(small), 0.2).pvalue > 1e-5
    assert (
        js.Region.from_data(DISCS.to_data())
        == DISCS
        != WHOLE.within(Ellipsoid((0, 1), [0.5, 0.5], np.eye(2)))
    )


def test_normal_scores_are_those_of_each_prior_also_far_in_a_tail():
    laws = (
        stats.uniform(2, 3),
        stats.lognorm(0.5),
        stats.gamma(2),
        stats.truncnorm(-2, np.inf, 1, 0.5),
    )
    prior = [
        js.Uniform(2, 5),
        js.LogNormal(0, 0.5),
        js.Gamma(2, rate=1),
        js.TruncatedNormal(1, 0.5, 0, np.inf),
    ]
    scores = NormalScores(js.Region(dict(zip("abcd", prior, strict=True))).prior)
    z = np.repeat(np.linspace(-5, 5, 11)[:, None], 4, axis=1)
    theta = np.column_stack([law.ppf(stats.norm.cdf(z[:, 0])) for law in laws])
    np.testing.assert_allclose(scores.theta(z), theta, rtol=1e-4)
    np.testing.assert_allclose(scores.of(scores.theta(z)), z, atol=1e-7)


def test_a_cache_of_format_1_is_reused_by_a_proposal_and_then_says_format_3(tmp_path):
    path = shutil.copytree(HERE / "format1", tmp_path / "cache")
    region, expected = stored.REQUESTS[0]
    before = js.draw(key(0), path, stored.SIMULATOR, region, expected)[1]
    assert b'"jswyft_cache_format":1' in (path / "jswyft.json").read_bytes()
    proposal = Proposal((2,), PEAK.normals)
    rows = js.draw(key(0), path, stored.SIMULATOR, region, 100, proposal=proposal)[1]
    assert 30 < (~rows.new).sum() < len(rows)
    assert b'"jswyft_cache_format":3' in (path / "jswyft.json").read_bytes()
    assert not verify(path)
    assert fingerprint(js.draw(key(0), path, stored.SIMULATOR, region, expected)[1]) == fingerprint(
        before
    )


def test_the_stored_cache_of_format_2_serves_its_requests():
    """The folder is never remade."""
    cache, sizes = js.Cache.open(HERE / "format2", read_only=True), []
    for region, expected, proposal in REQUESTS:
        rows = js.draw(key(5), cache, SEEDED, region, expected, proposal=proposal)[1]
        np.testing.assert_array_equal(rows.output[:, 0], rows.theta["a"])
        sizes.append(len(rows))
    assert sizes == [46, 63, 34]
