"""A changed model never meets stale rows in silence."""

import jax
import numpy as np
import pytest

from jswyft.cache import Cache, add_samples, check_model
from jswyft.errors import CacheError, InferenceWarning, SimulatorError
from jswyft.simulators import HostSimulator, Simulator
from tests.cache.helpers import FAST, PRIOR, WHOLE, Counted, contents, filled, key, pair, stack


def check(cache, simulator):
    check_model(cache, simulator, WHOLE.columns)


def doubled(rng, theta):
    return 2 * pair(rng, theta)


def test_the_same_model_passes_with_one_run_and_draw_replays_nothing(empty):
    model = Counted()
    check(empty, model.simulator)
    assert not model.calls
    cache, _ = filled(empty)
    filled(cache, model.simulator)
    assert not model.calls
    check(cache, model.simulator)
    assert len(model.calls) == 1


def test_a_changed_model_is_refused_with_both_ways_out(tmp_path):
    cache, _ = filled(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(CacheError, match=r"output\[0\] = .*use a new cache.*version='1'"):
        check(cache, HostSimulator(doubled))
    assert contents(tmp_path) == before


def test_a_jax_model_is_replayed():
    def simulator(scale):
        return Simulator(lambda key, theta: theta["a"] + scale * jax.random.normal(key, (3,)))

    cache, _ = filled(Cache(), simulator(0.1))
    check(cache, simulator(0.1))
    with pytest.raises(CacheError, match="another model"):
        check(cache, simulator(0.11))


@pytest.mark.parametrize(
    ("dtype", "rounding", "change"), [("float64", 1e-8, 1e-5), ("float32", 1e-5, 1e-3)]
)
def test_the_tolerance_is_relative_to_each_value(dtype, rounding, change):
    def simulator(error):
        scales = np.array([1e-21 * (1 + error), 1e9, 0])
        return HostSimulator(lambda rng, theta: ((1 + theta["a"]) * scales).astype(dtype))

    cache, _ = filled(Cache(), simulator(0))
    check(cache, simulator(rounding))
    with pytest.raises(CacheError, match="relative tolerance"):
        check(cache, simulator(change))


def test_integers_are_compared_exactly():
    cache, _ = filled(Cache(), HostSimulator(lambda rng, theta: 2**60))
    with pytest.raises(CacheError, match="another model"):
        check(cache, HostSimulator(lambda rng, theta: 2**60 + 1))


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (HostSimulator(lambda rng, theta: 1 / 0), "(?s)failed when it was run again.*ZeroDivision"),
        (HostSimulator(lambda rng, theta: np.zeros(4)), r"shape \(3,\).*shape \(4,\)"),
        (HostSimulator(lambda rng, theta: pair(np.random.default_rng(), theta)), "not seeded"),
    ],
)
def test_a_replay_that_goes_wrong_is_explained(simulator, message):
    with pytest.raises(CacheError, match=message):
        check(filled(Cache())[0], simulator)


def test_versions_are_stored_and_compared_without_a_run(empty):
    cache, _ = filled(empty, HostSimulator(pair, version="1.0"))
    cache, same, other = Cache.open(cache.path) if cache.path else cache, "1.0", "2.0"
    model = Counted(version=same)
    check(cache, model.simulator)
    assert not model.calls
    for call in (check, filled):
        with pytest.raises(CacheError, match=r"use a new cache.*version='1\.0'"):
            call(cache, HostSimulator(pair, version=other))
    check(cache, HostSimulator(pair))
    with pytest.raises(CacheError, match=r"version='1\.0'"):
        check(cache, HostSimulator(doubled))


def test_a_first_version_vouches_for_the_rows_with_a_warning_if_they_differ(empty):
    cache, _ = filled(empty)
    check(cache, HostSimulator(pair, version="a"))
    vouched = HostSimulator(doubled, version="a")
    with pytest.warns(InferenceWarning, match="now count as version 'a'"):
        check(cache, vouched)
    cache, _ = filled(cache, vouched)
    assert cache.version == "a"
    check(cache, vouched)


def test_a_batched_model_needs_a_version_to_reuse_a_cache():
    cache, _ = filled(Cache(), FAST)
    with pytest.raises(CacheError, match=r"batched.*version="):
        check(cache, FAST)
    check(cache, HostSimulator(stack, batched=True, version="1"))


def test_imported_rows_are_not_replayed_and_do_not_hide_a_typo():
    table = WHOLE.draw_matrix(np.random.default_rng(0), 100)
    cache = add_samples(key(0), Cache(), PRIOR, WHOLE.columns.unpack(table), table)
    typo = Counted(lambda rng, theta: theta["c"])
    check(cache, typo.simulator)
    check(cache, FAST)
    assert not typo.calls
    with pytest.raises(SimulatorError):
        filled(cache, typo.simulator, 1000)
    assert len(typo.calls) == 50
