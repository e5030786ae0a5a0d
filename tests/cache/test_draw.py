"""What `draw` and `retry` take, return and refuse."""

import collections
import copy
import pickle
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jswyft.cache import Cache, draw, retry
from jswyft.cache import rows as rows_module
from jswyft.errors import CacheError, InputError, SimulatorError
from jswyft.priors import Integer, Region, Uniform
from jswyft.simulators import HostSimulator, Simulator
from tests.cache.helpers import (
    FAST,
    LEFT,
    PRIOR,
    SEEDED,
    WHOLE,
    Counted,
    contents,
    filled,
    fingerprint,
    key,
    pair,
)

Point = collections.namedtuple("Point", "x y")


def flaky(rng, theta):
    if theta["a"] > 0.8:
        raise ArithmeticError("no <b>solution</b>")
    return {"x": np.nan if theta["a"] > 0.6 else theta["a"], "count": 7}


def test_a_cache_in_memory_is_immutable_and_can_branch():
    base, rows = filled(Cache())
    before, size = fingerprint(rows), len(base)
    rows.output[:], rows.theta["a"][:], base.points()[2][:] = 0, 0, 0
    one, _ = draw(key(1), base, SEEDED, WHOLE, 200)
    two, _ = draw(key(2), base, SEEDED, LEFT, 200)
    assert len(base) == size < min(len(one), len(two))
    assert [len(cache.layers) for cache in (base, one, two)] == [1, 2, 2]
    assert {fingerprint(filled(cache)[1]) for cache in (base, one, two)} == {before}


def test_a_model_that_reuses_its_buffer_cannot_change_the_cache():
    buffer = np.zeros(1000)

    def model(rng, theta):
        buffer[: len(theta["a"])] = theta["a"]
        return buffer[: len(theta["a"])]

    simulator = HostSimulator(model, batched=True)
    cache, _ = filled(Cache(), simulator)
    buffer[:] = -1
    rows = filled(cache, simulator)[1]
    np.testing.assert_array_equal(rows.output, rows.theta["a"])


def test_a_cache_passes_through_trees_copies_and_pickles(empty):
    cache, rows = filled(empty)
    assert jax.tree.map(np.asarray, {"cache": cache, "x": 1})["cache"] is cache
    for other in (copy.deepcopy(cache), pickle.loads(pickle.dumps(cache))):
        again = filled(other)[1]
        assert fingerprint(again) == fingerprint(rows)
        assert not again.new.any()


def test_x64_and_the_order_of_the_prior_change_no_row():
    expected = fingerprint(filled(Cache())[1])
    swapped = Region(dict(reversed(PRIOR.items())))
    assert fingerprint(filled(Cache(), region=swapped)[1]) == expected
    with jax.enable_x64(True):
        assert fingerprint(filled(Cache())[1]) == expected


def test_a_jax_model_gets_the_key_of_its_row(empty):
    simulator = Simulator(lambda key, theta: jax.random.key_data(key))
    rows = filled(empty, simulator)[1]
    words = rows.output.astype(np.uint64)
    np.testing.assert_array_equal(words[:, 0] << 32 | words[:, 1], rows.id)


@pytest.mark.parametrize("width", [1, 100])
def test_outputs_keep_their_nesting_dtypes_and_bits(empty, width, small_chunks):
    dtypes = ["bool", "int8", "uint64", "float16", jnp.bfloat16, "complex64", "longdouble", ">f4"]

    def model(rng, theta):
        values = np.full(width, 100 * theta["a"])
        return {
            "typed": tuple(values.astype(dtype) for dtype in dtypes),
            "a/b.c": Point(np.float32(theta["b"]), np.zeros((0, 3))),
            "large": np.int64(2**62 + 1),
            "zeros": np.zeros((width, 2)),
            "nothing": None,
        }

    cache, _ = filled(empty, HostSimulator(model))
    rows = filled(cache.path or cache, HostSimulator(model))[1]
    assert rows.output["a/b.c"].y.shape == (len(rows), 0, 3)
    assert rows.output["nothing"] is None
    for i in range(len(rows)):
        exact = model(None, {name: value[i] for name, value in rows.theta.items()})
        for got, want in zip(jax.tree.leaves(rows.output), jax.tree.leaves(exact), strict=True):
            assert (got.dtype.name, got.shape[1:]) == (want.dtype.name, want.shape)
            assert (got[i] == want).all()


def test_a_dtype_that_varies_is_widened_and_changes_no_earlier_answer(empty):
    simulator = HostSimulator(lambda rng, theta: 0 if theta["a"] <= 0.5 else theta["a"])
    cache, integers = filled(empty, simulator, region=LEFT)
    cache, rows = filled(cache, simulator)
    np.testing.assert_array_equal(rows.output, np.where(rows.theta["a"] > 0.5, rows.theta["a"], 0))
    assert cache.structure.dtypes == ("float64",)
    assert fingerprint(filled(cache, simulator, region=LEFT)[1]) == fingerprint(integers)


def test_an_empty_request_has_the_shapes_of_any_other(empty):
    simulator = Simulator(lambda key, theta: jnp.zeros(3))
    cache, rows = draw(key(0), empty, simulator, WHOLE, 0)
    assert (rows.theta["a"].shape, rows.output.shape, len(cache.layers)) == ((0,), (0, 3), 0)


def test_failures_are_rows_with_reasons_and_are_not_run_again(empty):
    model = Counted(flaky)
    cache, _ = filled(empty, model.simulator, 200)
    rows = filled(cache.path or cache, model.simulator, 200)[1]
    a = rows.theta["a"]
    assert len(model.calls) == len(rows)
    np.testing.assert_array_equal(rows.ok, a <= 0.6)
    np.testing.assert_array_equal(rows.output["x"], np.where(rows.ok, a, np.nan))
    np.testing.assert_array_equal(["no <b>solution" in r for r in rows.reason], a > 0.8)
    np.testing.assert_array_equal(rows.reason == "", rows.ok)
    assert not rows.missing.any()


def test_retry_runs_the_chosen_failures_with_their_own_keys(tmp_path):
    slowest = filled(Cache(), expected=12)[1].theta["a"].max()

    def model(rng, theta):
        time.sleep(60 * (theta["a"] == slowest))
        return np.array([theta["a"], theta["b"], rng.random() if theta["b"] < 0.6 else np.inf])

    cache, rows = filled(tmp_path, HostSimulator(model, workers=1, timeout=2), 12)
    failed = (~rows.ok & ~rows.missing).sum()
    np.testing.assert_array_equal(rows.missing, rows.theta["a"] == slowest)
    mended = Counted()
    cache = retry(cache, mended.simulator, kind="missing")
    assert [call[0] for call in mended.calls] == [slowest]
    retry(retry(tmp_path, mended.simulator), mended.simulator)
    assert len(mended.calls) == 1 + failed > 1
    exact = filled(Cache(), expected=12)[1]
    assert fingerprint(filled(tmp_path, expected=12)[1]) == fingerprint(exact)


def test_retry_refuses_an_unknown_kind_and_creates_no_cache(tmp_path):
    with pytest.raises(InputError, match="'missing'"):
        retry(Cache(), SEEDED, kind="timeout")
    with pytest.raises(CacheError, match="does not exist"):
        retry(tmp_path / "typo", SEEDED)
    assert not (tmp_path / "typo").exists()


def test_a_typo_leaves_its_rows_pending_and_its_version_unrecorded(empty):
    typo = Counted(lambda rng, theta: theta["c"], version="1")
    with pytest.raises(SimulatorError) as caught:
        filled(empty, typo.simulator, 500)
    assert len(typo.calls) == 50
    assert not caught.value.cache.points()[2].any()
    assert filled(caught.value.cache, HostSimulator(pair, version="2"), 500)[1].ok.all()


def test_ctrl_c_hands_back_every_finished_run(empty):
    def interrupted(rng, theta):
        if len(model.calls) > 20:
            raise KeyboardInterrupt
        return pair(rng, theta)

    model = Counted(interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        filled(empty, model.simulator)
    rows = filled(caught.value.cache)[1]
    assert (~rows.new).sum() == 20
    assert fingerprint(rows) == fingerprint(filled(Cache())[1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "PRNG key"),
        ({"cache": 3}, "path of a folder"),
        ({"simulator": pair}, "Wrap the model"),
        ({"region": PRIOR}, r"js.Region\(prior\)"),
        ({"expected": -1}, "not negative"),
        ({"expected": np.nan}, "finite"),
        ({"expected": "10"}, "number"),
        ({"expected": 1e12}, "too large"),
        ({"above": 1e12}, "too large"),
        ({"limit": 2.5}, "whole number"),
        ({"progress": "yes"}, "True or False"),
    ],
)
def test_wrong_arguments_are_refused(change, message):
    given = {"key": key(0), "cache": None, "simulator": SEEDED, "region": WHOLE, "expected": 5}
    with pytest.raises(InputError, match=message):
        draw(**given | change)


@pytest.mark.parametrize(
    "prior",
    [
        {"a": Uniform(0, 1), "c": Uniform(0, 1)},
        {"a": Uniform(0, 1), "b": Uniform(np.zeros(1), 1)},
        {"a": Uniform(0, 1), "b": Integer(0, 5)},
    ],
)
def test_other_parameters_are_refused_and_nothing_is_written(tmp_path, prior):
    filled(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(CacheError, match="holds the parameters a, b, but"):
        filled(tmp_path, region=Region(prior))
    assert contents(tmp_path) == before


def test_other_output_shapes_are_refused(tmp_path):
    cache, _ = filled(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(CacheError, match=r"shape \(3,\).*shape \(4,\)"):
        filled(tmp_path, Simulator(lambda key, theta: jnp.zeros(4)), 100)
    assert contents(tmp_path) == before
    with pytest.raises(SimulatorError, match=r"\(2,\)"):
        filled(tmp_path, FAST, 100)
    assert cache.structure.shapes == ((3,),)


def test_printing_shows_the_counts_and_escapes_html(empty):
    cache, _ = draw(key(0), empty, HostSimulator(flaky), WHOLE, 100, limit=60, label="<i>one</i>")
    pending, done, failed = np.bincount(cache.points()[2])
    for shown in (repr(cache), cache._repr_html_()):
        assert f"{done} done, {pending} pending, {failed} failed" in shown
        assert "int64 ()" in shown
    assert "<i>one</i>" in repr(cache)
    assert "<i>" not in cache._repr_html_()
    assert "0 done" in repr(Cache())


@pytest.mark.parametrize(
    "index",
    [
        3,
        -1,
        slice(5, 90),
        slice(None, None, -7),
        slice(0),
        [9, 2, 2],
        [],
        (4, 1),
        ...,
        (slice(8), 2),
        ([1, 2], [0, 1]),
        np.array([[5, 6], [70, 1]]),
        (..., 0),
    ],
    ids=str,
)
def test_large_outputs_stay_on_disk_and_index_as_arrays_do(
    tmp_path, monkeypatch, small_chunks, index
):
    simulator = HostSimulator(
        lambda rng, theta: rng.random(40) / np.float64(theta["b"] < 0.9 or np.nan)
    )
    cache, _ = filled(tmp_path, simulator, 60, LEFT)
    eager = filled(cache, simulator, 200)[1]
    monkeypatch.setattr(rows_module, "LAZY_BYTES", 1000)
    lazy = filled(cache, simulator, 200)[1].output
    assert not isinstance(lazy, np.ndarray)
    assert (lazy.shape, lazy.dtype, len(lazy)) == (eager.output.shape, np.float64, len(eager))
    np.testing.assert_array_equal(lazy[index], eager.output[index], strict=True)
    np.testing.assert_array_equal(lazy[eager.ok], eager.output[eager.ok])
    np.testing.assert_array_equal(list(lazy), np.asarray(lazy))


def test_a_note_is_kept_with_its_layer_and_changes_no_row(empty):
    cache, rows = draw(key(0), empty, FAST, WHOLE, 50, note={"sizes": (1, 2)})
    cache = draw(key(0), cache, FAST, WHOLE, 60)[0]
    cache = Cache.open(cache.path) if cache.path else cache
    assert [layer.note for layer in cache.layers] == [{"sizes": [1, 2]}, None]
    assert fingerprint(rows) == fingerprint(draw(key(0), None, FAST, WHOLE, 50)[1])
    with pytest.raises(InputError, match="JSON"):
        draw(key(0), cache, FAST, WHOLE, 70, note={"array": np.ones(2)})
