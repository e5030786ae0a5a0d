"""Points that are asked for, and results that are told from Python."""

import io

import numpy as np
import pandas as pd
import pytest

import jswyft as js
from jswyft.cache import Cache, asked, check_model, draw, retry, tell, told, verify
from jswyft.errors import CacheError, InputError, PendingRuns
from jswyft.inference.external import ask
from jswyft.simulators import ExternalSimulator
from tests.cache.helpers import FAST, PRIOR, WHOLE, Counted, contents, fingerprint, key, stack

EXTERNAL = ExternalSimulator()


def batch(cache, simulator=EXTERNAL, expected=20, **options):
    with pytest.raises(PendingRuns) as error:
        draw(key(0), cache, simulator, WHOLE, expected, **options)
    return error.value.points


def first_points(cache, observation, noise=None, output=None, **options):
    simulator = ExternalSimulator(noise, workers=4, output=output)
    return ask(key(0), simulator, PRIOR, observation, budget=200, cache=cache, rounds=1, **options)


def outputs(points):
    return stack(None, points.theta)


def test_results_in_any_order_in_parts_and_twice_give_the_rows_of_a_run(empty):
    points = batch(empty)
    cache, order = points.cache, np.random.default_rng(0).permutation(len(points))
    for part in (order[:7], order[3:12], np.repeat(order[12:], 2)):
        assert set(batch(cache).id) == set(asked.pending(cache).id) >= set(points.id[part[-2:]])
        cache = tell(cache, points.id[part], outputs(points)[part])
    rows = draw(key(0), cache, EXTERNAL, WHOLE, 20)[1]
    assert fingerprint(rows) == fingerprint(draw(key(0), None, FAST, WHOLE, 20)[1])
    assert not rows.new.any() and not asked.pending(cache)


def test_batches_are_full_and_one_is_finished_before_the_next(tmp_path):
    simulator, sizes = ExternalSimulator(workers=8), []
    total = len(draw(key(0), None, FAST, WHOLE, 30)[1])
    while sum(sizes) < total:
        points = batch(tmp_path, simulator, 30)
        sizes.append(len(points))
        tell(tmp_path, points.id[1:], outputs(points)[1:])
        assert batch(tmp_path, simulator, 30).id.tolist() == [points.id[0]]
        tell(tmp_path, points.id[0], outputs(points)[0])
    assert sizes[:-1] == [8] * (len(sizes) - 1) and sum(sizes) == total


def test_only_points_that_were_asked_for_are_listed(tmp_path):
    simulator = ExternalSimulator(allowed=lambda theta: theta["a"] < theta["b"])
    points = batch(tmp_path, simulator, 100, limit=10)
    assert len(points) == 10 and (points.theta["a"] < points.theta["b"]).all()
    assert sorted(asked.pending(tmp_path).id) == sorted(points.id)
    assert len(points.cache) > 150 and "10 points that are not told" in repr(points.cache)
    before = contents(tmp_path)
    batch(tmp_path, simulator, 100, limit=10)
    assert contents(tmp_path) == before and verify(tmp_path) == []


def test_ids_stay_text_through_pandas():
    ids = [asked.id_text(number) for number in (0, 0x1E10, 0x20240101, 2**64 - 1)]
    text = pd.DataFrame({"id": ids}).to_csv(index=False)
    assert pd.read_csv(io.StringIO(text))["id"].tolist() == ids
    assert pd.to_datetime(pd.Series(ids), errors="coerce", format="mixed").isna().all()
    assert [asked.id_number(text.upper()) for text in ids] == [0, 0x1E10, 0x20240101, 2**64 - 1]


def test_failed_and_missing_points_block_nothing_and_can_be_made_good(empty):
    points = batch(empty)
    values = outputs(points)
    cache = tell(points.cache, points.id[2:], [None, np.nan, [1.0, np.inf], *values[5:]])
    cache = tell(cache, points.id, missing=True)
    rows = draw(key(0), cache, EXTERNAL, WHOLE, 20)[1]
    assert np.flatnonzero(rows.missing).tolist() == [0, 1]
    assert np.flatnonzero(~rows.ok).tolist() == [0, 1, 2, 3, 4]
    cache = tell(cache, points.id[0], values[0])  # it came back after all
    with pytest.raises(InputError, match=r"conflicts with a failure.*js.retry"):
        tell(cache, points.id[2], values[2])
    with pytest.raises(PendingRuns, match="4 runs are pending") as error:
        retry(cache, ExternalSimulator(workers=2))
    again = error.value.points
    assert sorted(again.id) == sorted(points.id[1:5]) == sorted(asked.pending(again.cache).id)
    cache = tell(again.cache, again.id, outputs(again))
    np.testing.assert_array_equal(draw(key(0), cache, EXTERNAL, WHOLE, 20)[1].output, values)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda i, x: ([*i[:-1], "run_0000000000000000"], x), r"ids\[5\]: .* no point with"),
        (lambda i, x: ([*i[:-1], 1.5e18], x), r"ids\[5\]: .* unknown id"),
        (lambda i, x: (i, x[:, :1]), r"shape \(1,\), but must have shape \(2,\)"),
        (lambda i, x: (i, [*x[:-1], x[0, :1]]), r"outputs\[5\]: one output has shape \(1,\)"),
        (lambda i, x: (i, x[1:]), "needs the 6 points"),
        (lambda i, x: (i, {"x": x}), "must have shape"),
        (lambda i, x: (i, x + np.array([0, 1e-4])), r"ids\[0\]: .* conflicts .* number 2"),
        (lambda i, x: (i, x.round()), r"ids\[0\]: .* conflicts"),
        (lambda i, x: (i, x * np.nan), r"ids\[0\]: .* told as a failure"),
        (lambda i, x: ([*i[:-1], i[4]], x), r"ids\[5\]: .* conflicts with that in ids\[4\]"),
        (lambda i, x: (i, pd.DataFrame(x, index=i[::-1])), "index differs"),
        (lambda i, x: (i, None), "either the `outputs`"),
    ],
)
def test_a_wrong_entry_is_named_and_nothing_is_stored(tmp_path, change, message):
    points = batch(tmp_path)
    ids, values = points.id[:6], outputs(points)[:6]
    tell(tmp_path, ids[:2], values[:2])
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        tell(tmp_path, *change(ids, values))
    assert contents(tmp_path) == before


@pytest.mark.parametrize("form", ["{:.6g}", "{:.3f}", "{:.3e}", "float32"])
@pytest.mark.parametrize("rounded_first", [False, True])
def test_a_result_that_was_rounded_is_the_same_result(form, rounded_first):
    points = batch(Cache())
    exact = outputs(points) * [1, 1e-3] + [1, 0]
    rounded = np.float32(exact) if form == "float32" else np.vectorize(form.format)(exact)
    first, second = (exact, rounded.astype(float))[:: -1 if rounded_first else 1]
    cache = tell(tell(points.cache, points.id, first), points.id, second)
    np.testing.assert_array_equal(draw(key(0), cache, EXTERNAL, WHOLE, 20)[1].output, first)


def test_counts_must_be_equal():
    points = batch(Cache())
    cache = tell(points.cache, points.id[0], np.array([5000, 10]))
    with pytest.raises(InputError, match="conflicts"):
        tell(cache, points.id[0], np.array([5000, 14]))


@pytest.mark.parametrize("shift", [0, 1])
def test_a_tell_that_is_overtaken_by_another_checks_again(tmp_path, monkeypatch, shift):
    points, commit = batch(tmp_path), told._commit

    def overtaken(*arguments):
        monkeypatch.setattr(told, "_commit", commit)
        tell(tmp_path, points.id[0], outputs(points)[0] + shift)
        return commit(*arguments)

    monkeypatch.setattr(told, "_commit", overtaken)
    if shift:
        with pytest.raises(InputError, match="conflicts"):
            tell(tmp_path, points.id, outputs(points))
    else:
        tell(tmp_path, points.id, outputs(points))
    assert len(asked.pending(tmp_path)) == shift * (len(points) - 1)


def test_only_the_version_is_checked_and_told_rows_are_not_replayed(tmp_path):
    points = batch(tmp_path, ExternalSimulator(version=1))
    cache, model = tell(tmp_path, points.id, outputs(points)), Counted()
    for simulator in (EXTERNAL, ExternalSimulator(version=1), model.simulator):
        check_model(cache, simulator, WHOLE.columns)
    assert not model.calls
    with pytest.raises(CacheError, match="version '1'"):
        check_model(cache, ExternalSimulator(version=2), WHOLE.columns)


@pytest.mark.parametrize(
    ("observation", "options", "right", "wrong"),
    [
        (np.ones((2, 3)), {}, np.ones((4, 2, 3)), np.ones((4, 3, 2))),
        (0.5, {}, np.ones((4, 1)), np.ones((4, 2))),
        ({"x": 1, "y": [1, 2]}, {}, {"x": np.ones(4), "y": np.ones((4, 2))}, np.ones((4, 3))),
        (pd.Series({"y": 1, "x": 2}), {}, {"x": np.ones(4), "y": np.ones(4)}, np.ones(4)),
        (np.ones((9, 2)), {"trials": True}, np.ones((4, 2)), np.ones((4, 9, 2))),
        (
            np.ones(5),
            {"noise": lambda key, theta, x: x + np.zeros(5), "output": 0.0},
            np.ones(4),
            np.ones((4, 5)),
        ),
    ],
)
def test_the_first_outputs_must_suit_the_observation(observation, options, right, wrong):
    points = first_points(Cache(), observation, **options)
    with pytest.raises(InputError, match="must have"):
        tell(points.cache, points.id, wrong)
    following = first_points(tell(points.cache, points.id, right), observation, **options)
    assert len(following) == 4 and not set(following.id) & set(points.id)


def test_a_noise_that_changes_the_form_leaves_it_to_the_first_output():
    def noise(key, theta, output):
        return output["signal"] + output["background"]

    points = first_points(Cache(), np.ones(3), noise)
    cache = tell(points.cache, points.id, {"signal": np.ones((4, 3)), "background": np.ones(4)})
    assert len(first_points(cache, np.ones(3), noise)) == 4


def test_columns_of_a_table_are_matched_by_name():
    points = first_points(Cache(), pd.Series({"y": 1.0, "x": 2.0}))
    table = pd.DataFrame({"x": points.theta["a"], "y": points.theta["b"]}, index=points.id)
    cache = tell(points.cache, table.index, table)
    rows = draw(key(0), cache, EXTERNAL, WHOLE, cache.layers[0].expected, limit=4)[1]
    np.testing.assert_array_equal(rows.output, outputs(points)[:, ::-1])


def test_infer_says_what_is_pending_and_ask_what_it_needs(tmp_path):
    simulator = ExternalSimulator(workers=30)
    with pytest.raises(PendingRuns, match=r"30 runs are pending.*js.tell.*jswyft pending"):
        js.infer(key(0), simulator, PRIOR, 0.5, budget=200, cache=tmp_path, progress=False)
    assert len(asked.pending(tmp_path)) == 30
    with pytest.raises(InputError, match="needs a cache"):
        ask(key(0), simulator, PRIOR, 0.5, budget=200)
    with pytest.raises(InputError, match=r"needs a js\.ExternalSimulator"):
        ask(key(0), FAST, PRIOR, 0.5, budget=200, cache=tmp_path)
    with pytest.raises(CacheError, match="does not exist"):
        tell(tmp_path / "typo", [], missing=True)
