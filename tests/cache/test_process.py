"""A draw is an exact Poisson sample, whatever was asked before, and costs only what is lacking."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jswyft.cache import Cache, add_samples, draw
from jswyft.priors import Ellipsoid, Integer, LogUniform, Normal, Region, Uniform
from jswyft.simulators import HostSimulator
from tests.cache.helpers import (
    ALPHA,
    FAST,
    LEFT,
    PRIOR,
    WHOLE,
    Counted,
    assert_follows,
    assert_poisson,
    fingerprint,
    key,
)

UNIT = stats.uniform()
BELL = stats.norm(0.6, 0.2)
BELL_REGION = Region({"a": Normal(0.6, 0.2), "b": Uniform(0, 1)})
# Each request with the exact distribution of `a`; b is uniform throughout.
REQUESTS = [
    (WHOLE, 1.0, UNIT),
    (WHOLE.restrict({"a": (0.2, 0.5)}), 0.8, stats.uniform(0.2, 0.3)),
    (BELL_REGION, 1.5, BELL),
    (WHOLE, 2.0, UNIT),
    (WHOLE.restrict({"a": (0.4, 0.9)}), 1.2, stats.uniform(0.4, 0.5)),
    (WHOLE, 0.7, UNIT),
]


def lacking(requests):
    """The integral of max(0, λ - λ_cache) for the last of `requests`."""
    a = np.linspace(-1, 2, 300_001)
    rates = [rate * exact.pdf(a) for _, rate, exact in requests]
    return integrate.trapezoid(np.maximum(0, rates[-1] - np.max([0 * a, *rates[:-1]], axis=0)), a)


@pytest.mark.parametrize("same_key", [False, True])
def test_overlapping_requests_have_the_right_distribution_and_cost(same_key):
    cache, scale = Cache(), 20_000
    for i, (region, rate, exact) in enumerate(REQUESTS):
        cache, rows = draw(key(0 if same_key else i), cache, FAST, region, rate * scale)
        assert_poisson(len(rows), rate * scale)
        assert_poisson(rows.new.sum(), lacking(REQUESTS[: i + 1]) * scale + 1e-9)
        assert_follows(rows.theta["a"], exact.cdf)
        assert_follows(rows.theta["b"], UNIT.cdf)
        assert_follows(rows.theta["a"][:2000], exact.cdf)  # a prefix is a sample too
        np.testing.assert_array_equal(rows.output[:, 0], rows.theta["a"])
    assert len(np.unique(cache.points()[0]["b"])) == len(cache)


def test_counts_vary_as_poisson_counts_do_when_one_key_serves_every_request():
    counts = []
    for seed in range(120):
        cache = Cache()
        for region, rate, _ in REQUESTS[:4]:
            cache, rows = draw(key(seed), cache, FAST, region, 20 * rate)
        counts.append([(rows.theta["a"] < 0.5).sum(), (rows.theta["a"] >= 0.5).sum()])
    left, right = np.transpose(counts)
    assert_poisson(left, 20)
    assert_poisson(right, 20)
    assert_poisson(left + right, 40)


def test_no_point_is_simulated_twice(empty):
    model, cache, new = Counted(), empty, 0
    for region, rate, _ in REQUESTS * 2:
        cache, rows = draw(key(0), cache, model.simulator, region, 200 * rate)
        new += rows.new.sum()
    assert len(set(model.calls)) == len(model.calls) == new == len(cache)


def test_a_request_returns_the_same_rows_whatever_was_added_since(empty):
    cache, first = empty, []
    for region, rate, _ in REQUESTS:
        cache, rows = draw(key(0), cache, FAST, region, 500 * rate)
        first.append(fingerprint(rows))
    table = WHOLE.draw_matrix(np.random.default_rng(0), 300)
    cache = add_samples(key(0), cache, PRIOR, WHOLE.columns.unpack(table), table)
    layers = len(cache.layers)
    for (region, rate, _), before in zip(REQUESTS, first, strict=True):
        cache, rows = draw(key(99), cache.path or cache, FAST, region, 500 * rate)
        assert fingerprint(rows) == before
        assert not rows.new.any()
    assert len(cache.layers) == layers


def test_a_request_that_found_no_point_finds_none_later():
    for seed in range(20):
        cache, first = draw(key(seed), Cache(), FAST, WHOLE, 0.7)
        assert len(draw(key(seed + 100), cache, FAST, WHOLE, 0.7)[1]) == len(first)


def test_bands_of_height_partition_a_request_and_only_returned_rows_are_run():
    model = Counted()
    cache, upper = draw(key(0), Cache(), model.simulator, WHOLE, 300, above=700)
    assert len(model.calls) == len(upper)
    assert_poisson(len(upper), 300)
    assert_poisson((cache.points()[2] == 0).sum(), 700)
    cache, lower = draw(key(0), cache, model.simulator, WHOLE, 700)
    cache, both = draw(key(0), cache, model.simulator, WHOLE, 1000)
    np.testing.assert_array_equal(both.id, np.concatenate([lower.id, upper.id]))
    assert lower.new.all()
    assert len(model.calls) == len(both)


def test_limit_counts_only_rows_that_are_not_known():
    model = Counted()
    cache, first = draw(key(0), Cache(), model.simulator, WHOLE, 300, limit=100)
    assert len(first) == len(model.calls) == 100
    cache, rows = draw(key(0), cache, model.simulator, LEFT, 400, limit=30, known=first.id)
    assert len(model.calls) == 130
    everything = draw(key(0), cache, model.simulator, LEFT, 400)[1]
    np.testing.assert_array_equal(rows.id, everything.id[: len(rows)])
    assert everything.id[len(rows)] not in first.id
    assert len(rows) == 30 + (first.theta["a"] <= 0.5).sum()


def test_a_table_adds_to_the_intensity():
    table = WHOLE.draw_matrix(np.random.default_rng(1), 10_000)
    cache, _ = draw(key(0), Cache(), FAST, LEFT, 10_000)
    cache = add_samples(key(0), cache, PRIOR, WHOLE.columns.unpack(table), table)
    cache, rows = draw(key(0), cache, FAST, WHOLE, 25_000)  # the cache has 30,000 and 10,000
    assert rows.theta["a"][rows.new].min() > 0.5
    assert_poisson(rows.new.sum(), 7500)
    assert_poisson(len(rows), 25_000)
    assert_follows(rows.theta["a"], UNIT.cdf)
    cache, rows = draw(key(0), cache, FAST, WHOLE, 40_000)
    assert_poisson(rows.new.sum(), 5000 + 7500)


def test_rows_imported_from_a_draw_are_not_drawn_again_by_its_key():
    _, rows = draw(key(0), Cache(), FAST, WHOLE, 2000)
    half = jax.tree.map(lambda x: x[1::2], (rows.theta, rows.output))
    cache = add_samples(key(0), Cache(), PRIOR, *half)
    _, again = draw(key(0), cache, FAST, WHOLE, 2000)
    assert len(np.unique(again.theta["a"])) == len(again)


def test_an_ellipse_reuses_a_box_and_the_box_the_ellipse():
    disc = WHOLE.within(Ellipsoid((0, 1), np.array([0.5, 0.5]), 0.25 * np.eye(2)))
    area = np.pi * 0.25**2
    density = 10_000 / disc.mass
    cache, _ = draw(key(0), Cache(), FAST, WHOLE, 20_000)
    cache, rows = draw(key(0), cache, FAST, disc, 10_000)
    assert_poisson(rows.new.sum(), (density - 20_000) * area)
    assert_follows(((rows.output - 0.5) ** 2).sum(axis=1) / 0.25**2, UNIT.cdf)
    cache, rows = draw(key(0), cache, FAST, WHOLE, 30_000)
    assert_poisson(rows.new.sum(), 10_000 * (1 - area))
    assert_poisson((((rows.output - 0.5) ** 2).sum(axis=1) < 0.25**2).sum(), 30_000 * area)


def test_intensities_beyond_the_range_of_float64():
    whole = Region({"z": Uniform(np.zeros(20), 1e-21)})
    narrow = whole.restrict({f"z[{i}]": (0, 1e-23) for i in range(20)})
    simulator = HostSimulator(lambda rng, theta: theta["z"], batched=True)
    cache, _ = draw(key(0), Cache(), simulator, whole, 1000)
    cache, _ = draw(key(0), cache, simulator, narrow, 1000)
    cache, rows = draw(key(0), cache, simulator, narrow, 3000)
    assert_poisson(rows.new.sum(), 2000)
    assert_poisson((~rows.new).sum(), 1000)
    assert_follows(rows.theta["z"][:, 7] / 1e-23, UNIT.cdf)


def test_discrete_parameters_and_priors_of_other_families():
    seen = set()

    def model(rng, theta):
        seen.add((theta["n"].dtype.name, theta["s"].dtype.name))
        return theta["n"] * theta["s"]

    simulator = HostSimulator(model, batched=True)
    first = Region({"n": Integer(1, 4), "s": LogUniform(1, 100)})
    cache, _ = draw(key(0), Cache(), simulator, first, 10_000)
    second = Region({"s": Uniform(1, 100), "n": Integer(1, 4)})
    cache, rows = draw(key(0), cache, simulator, second, 10_000)
    s = np.linspace(1, 100, 100_001)
    gap = np.maximum(0, 1 / 99 - 1 / (s * np.log(100)))
    assert_poisson(rows.new.sum(), 10_000 * integrate.trapezoid(gap, s))
    assert stats.chisquare(np.unique(rows.theta["n"], return_counts=True)[1]).pvalue > ALPHA
    assert seen == {("int64", "float64")}
    assert rows.theta["n"].dtype == np.float64


def test_later_requests_compile_nothing(tmp_path, compilations):
    cache, _ = draw(key(0), tmp_path, FAST, WHOLE, 100)
    with compilations() as compiled:
        for i in range(1, 4):
            region = WHOLE.restrict({"a": [(0, 0.1 * i), (0.8, 0.9)]})
            cache, _ = draw(key(i), cache, FAST, region, 3000 * i)
    assert not compiled
