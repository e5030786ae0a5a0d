"""Fixed parameters reach the model, and rows never serve another value."""

import numpy as np
import pytest

import jswyft as js
from tests.cache.helpers import key

PRIOR = {"c": 0.1, "a": js.Uniform(0, 1), "grid": np.array([1.0, 2.0, 4.0]), "n": 3}


def model(key, theta):
    return theta["a"] * theta["grid"] + theta["c"] * theta["n"]


def request(cache, **changes):
    return js.draw(key(0), cache, js.HostSimulator(model), js.Region(PRIOR | changes), 30)


@pytest.mark.parametrize("kind", [js.Simulator, js.HostSimulator])
def test_the_model_gets_fixed_values_that_have_no_column(kind):
    region = js.Region(PRIOR)
    rows = js.draw(key(0), None, kind(model), region, 50)[1]
    assert region.columns.names == ("a",)
    np.testing.assert_allclose(rows.output, rows.theta["a"][:, None] * [1, 2, 4] + 0.3, rtol=1e-6)
    assert region.contains(PRIOR | {"a": 0.5})


def test_a_program_gets_whole_numbers_whole():
    simulator = js.CommandSimulator(["seq", "{n}"])
    rows = js.draw(key(0), None, simulator, js.Region(PRIOR), 8)[1]
    assert rows.output[0].tolist() == [1, 2, 3]


def test_a_cache_serves_only_the_values_that_filled_it(tmp_path):
    request(tmp_path)
    assert not request(tmp_path, n=3.0)[1].new.any()
    for change in {"c": 0.1 + 1e-12}, {"grid": np.array([1.0, 2.0, 5.0])}, {"extra": 1}:
        with pytest.raises(js.JswyftError, match=f"other fixed parameters.*{next(iter(change))}"):
            request(tmp_path, **change)


def test_a_table_may_list_a_fixed_value_but_no_other():
    a = np.random.default_rng(0).random(100)
    assert len(js.add_samples(key(0), None, PRIOR, {"a": a, "c": np.full(100, 0.1)}, a)) == 100
    with pytest.raises(js.JswyftError, match=r"fixes c = 0\.1"):
        js.add_samples(key(0), None, PRIOR, {"a": a, "c": np.full(100, 0.2)}, a)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Region({"c": 1.0}), "Every parameter"),
        (lambda: js.Region(PRIOR | {"c": np.nan}), "real numbers"),
        (lambda: js.Region(PRIOR | {"c": [0, 1]}), "not a distribution"),
        (lambda: js.Region(PRIOR).restrict({"c": (0, 1)}), "is fixed"),
    ],
)
def test_a_wrong_fixed_value_is_refused(make, message):
    with pytest.raises(js.JswyftError, match=message):
        make()
