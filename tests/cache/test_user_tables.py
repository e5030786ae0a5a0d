"""Tables as people keep them: labelled, saved, rounded and growing."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jswyft as js
from jswyft.errors import CacheError, InputError
from tests.cache.helpers import contents, key

PRIOR = {"a": js.Uniform(0, 1), "b": js.Uniform(0, 1)}
THETA = pd.DataFrame(np.random.default_rng(1).random((400, 2)), columns=["a", "b"])
OUTPUT = THETA.set_axis(["p", "q"], axis=1)


def add(cache, theta, output, prior=PRIOR):
    return js.add_samples(key(0), cache, prior, theta, output)


def rows_of(cache):
    """All rows, after checking that the first two outputs are still their parameters."""
    simulator = js.HostSimulator(lambda rng, theta: 1 / 0)
    rows = js.draw(key(0), cache, simulator, js.Region(PRIOR), len(cache) - 1e-6)[1]
    np.testing.assert_allclose(rows.output[:, :2].T, [rows.theta["a"], rows.theta["b"]])
    assert len(rows) == len(cache)
    return rows


def saved(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(**options)))


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table[["q", "p"]],
        lambda table: table[["q", "p"]].reset_index(drop=True),
        lambda table: saved(table[["q", "p"]]),
        lambda table: [row[::-1] if i % 2 else row for i, row in table.iterrows()],
        lambda table: xr.DataArray(table[["q", "p"]]),
        lambda table: table.astype({"p": "Float64", "q": object}),
    ],
)
def test_a_second_table_takes_the_columns_of_the_first(form):
    cache = add(add(None, THETA[:200], OUTPUT[:200]), THETA[200:], form(OUTPUT[200:]))
    assert len(rows_of(cache)) == 400


def test_the_rows_of_xarray_may_lie_along_any_axis():
    theta = xr.Dataset.from_dataframe(THETA.rename_axis("run"))
    assert len(rows_of(add(None, theta, xr.DataArray(OUTPUT.rename_axis("run")).T))) == 400


def test_flags_are_numbers_and_a_gap_is_a_failed_run():
    flags = (THETA["a"] > 0.5).astype("boolean")
    rows = rows_of(add(None, saved(THETA), OUTPUT.assign(flag=flags)))
    np.testing.assert_array_equal(rows.output[:, 2], rows.theta["a"] > 0.5)
    assert (
        add(None, THETA, OUTPUT.assign(flag=flags.mask(THETA.index < 7))).points()[2] == 2
    ).sum() == 7


@pytest.mark.parametrize(
    ("theta", "output", "message"),
    [
        (dict(THETA), {"p": OUTPUT["p"], "q": OUTPUT["q"].sort_values()}, "different orders"),
        ({"a": THETA["a"], "b": THETA["b"][::-1]}, OUTPUT.to_numpy(), "different orders"),
        (saved(THETA), saved(OUTPUT.sort_values("q")), "different orders"),
        (THETA.drop(5), OUTPUT.drop(70), r"different rows, such as \[5, 70\]"),
        (THETA, OUTPUT.assign(note="fine"), "column 'note'"),
        (saved(THETA.astype(object).replace(THETA["b"][9], "?")), OUTPUT, r"'b'.*has '\?'"),
        (THETA, dict(saved(OUTPUT)), "Unnamed: 0"),
    ],
)
def test_rows_that_may_not_belong_together_are_refused(theta, output, message):
    with pytest.raises(InputError, match=message):
        add(None, theta, output)


def test_other_columns_are_refused():
    with pytest.raises(CacheError, match=r"\['r'\], where \['q'\]"):
        add(
            add(None, THETA[:200], OUTPUT[:200]),
            THETA[200:],
            OUTPUT[200:].rename(columns={"q": "r"}),
        )


def test_a_table_that_grows_adds_its_new_rows(tmp_path):
    for size in (100, 101, 400):
        order = THETA[:size].sort_values("b").index
        assert len(add(tmp_path, THETA.loc[order], OUTPUT.loc[order])) == size
    before = contents(tmp_path)
    for size in (100, 101, 400):
        add(tmp_path, THETA[:size], OUTPUT[:size][["q", "p"]])
    assert contents(tmp_path) == before
    np.testing.assert_array_equal(
        np.sort(rows_of(js.Cache.open(tmp_path)).theta["a"]), np.sort(THETA["a"])
    )


def test_a_grown_table_of_integers_is_known_by_its_first_rows():
    prior, theta = {"k": js.Integer(0, 3)}, (4 * THETA[["a"]]).astype(int).set_axis(["k"], axis=1)
    assert len(add(add(None, theta[:300], OUTPUT[:300], prior), theta, OUTPUT, prior)) == 400


def test_a_grown_table_whose_old_rows_changed_is_refused():
    with pytest.raises(CacheError, match="already has"):
        add(add(None, THETA[:300], OUTPUT[:300]), THETA, OUTPUT.replace(OUTPUT["p"][0], 0.5))


@pytest.mark.parametrize("names", [["a"], ["a", "b"]])
@pytest.mark.parametrize("digits", ["%.3f", "%.4g", "%.5e", "%.9f"])
def test_a_copy_with_fewer_digits_is_known_and_other_rows_are_not(names, digits):
    prior, exact = {name: PRIOR[name] for name in names}, THETA[names]
    rounded = saved(exact, float_format=digits, index=False)
    for first, second in ((exact, rounded), (rounded, exact), (rounded.astype("float32"), exact)):
        cache = add(None, first[:200], OUTPUT[:200], prior)
        with pytest.raises(CacheError, match="already has"):
            add(cache, second[:200], OUTPUT[:200], prior)
        assert len(add(cache, second[200:], OUTPUT[200:], prior)) == 400


@pytest.mark.parametrize(
    ("prior", "value"),
    [(js.Uniform(0, 2 / 3), 0.667), (js.Beta(2, 2), 1.0), (js.LogNormal(0, 1), 0.0)],
)
def test_a_value_that_was_rounded_over_an_end_is_moved_back(prior, value):
    region = js.Region({"a": prior})
    a = np.append(region.draw_matrix(np.random.default_rng(0), 300).round(3), value)
    theta = add(None, {"a": a}, a, {"a": prior}).points()[0]["a"]
    assert np.isfinite(region.prior.log_prob(theta[:, None])).all()
    np.testing.assert_allclose(np.sort(theta), np.sort(a), atol=5e-4)
    with pytest.raises(InputError, match="rules out"):
        add(None, {"a": np.append(a, -0.001)}, np.zeros(302), {"a": prior})
