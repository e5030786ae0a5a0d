"""Points outside `allowed` never run, and the rest follow the renormalised prior."""

import numpy as np
import pytest

import jswyft as js
from jswyft.inference.allowed import constrained
from tests.cache.helpers import LEFT, PRIOR, WHOLE, Counted, assert_follows, key, stack


def ordered(theta):
    return theta["a"] > theta["b"]


def test_a_request_has_its_size_and_the_shape_of_the_cut_prior():
    counted = Counted(allowed=ordered)
    rows = js.draw(key(0), None, counted.simulator, LEFT, 2000)[1]
    assert len(counted.calls) == len(rows)
    assert all(a > b for a, b in counted.calls)
    assert abs(len(rows) - 2000) < 4.5 * np.sqrt(2000) + 0.02 * 2000
    assert_follows(rows.theta["a"], lambda a: (2 * a) ** 2)
    assert LEFT.allowing(ordered).mass == pytest.approx(0.25, rel=0.03)
    assert WHOLE.allowing(ordered).mass == 1


def test_another_constraint_reuses_the_rows_and_fills_the_rest(tmp_path):
    cut = js.HostSimulator(stack, batched=True, allowed=ordered)
    js.draw(key(0), tmp_path, cut, WHOLE, 1000)
    rows = js.draw(key(1), tmp_path, js.HostSimulator(stack, batched=True), WHOLE, 1800)[1]
    np.testing.assert_array_equal(rows.new, ~ordered(rows.theta))
    assert_follows(rows.theta["a"], lambda a: a)
    assert ordered(js.draw(key(2), tmp_path, cut, WHOLE, 500)[1].theta).all()


def test_bands_of_heights_do_not_overlap():
    simulator = js.HostSimulator(stack, batched=True, allowed=ordered)
    cache, both = js.draw(key(0), None, simulator, WHOLE, 400)
    bands = [js.draw(key(0), cache, simulator, WHOLE, 200, above=h)[1].id for h in (0, 200)]
    np.testing.assert_array_equal(np.concatenate(bands), both.id)
    assert abs(len(bands[1]) - 200) < 4.5 * np.sqrt(200)


def test_neither_a_retry_nor_a_replay_runs_outside():
    flaky = js.HostSimulator(lambda rng, t: t["a"] if t["a"] < 0.5 else np.nan)
    cache = js.draw(key(0), None, flaky, WHOLE, 100)[0]
    for allowed in ordered, lambda theta: ~ordered(theta):
        counted = Counted(lambda rng, t: t["a"], allowed=allowed)
        js.retry(cache, counted.simulator)
        js.cache.check_model(cache, counted.simulator, WHOLE.columns)
        assert allowed(dict(zip("ab", np.transpose(counted.calls), strict=True))).all()


def test_a_program_takes_a_constraint_on_a_fixed_value():
    simulator = js.CommandSimulator(["echo", "{a}"], allowed=lambda t: t["a"] > t["least"])
    region = js.Region(PRIOR | {"least": 0.8})
    assert js.draw(key(0), None, simulator, region, 15)[1].output.min() > 0.8


def test_a_limit_on_one_parameter_becomes_an_interval():
    def allowed(t):
        return (abs(t["a"] - 0.5) >= 0.1) & (t["a"] + t["b"] < 0.9) & (t["n"] != 2)

    state = js.init(PRIOR | {"n": js.Integer(1, 4)}, 0.0)
    intervals = constrained(state, js.HostSimulator(stack, allowed=allowed)).region.intervals
    np.testing.assert_allclose(intervals["a"], [(0, 0.4), (0.6, 1)], atol=1e-12)
    assert (intervals["b"], intervals["n"]) == ([(0, 1)], [(1, 1), (3, 4)])


@pytest.mark.parametrize(
    ("allowed", "message"),
    [
        (lambda t: t["a"] > 2, "leaves nothing of the prior"),
        (lambda t: t["a"] > 0.7, "leaves nothing, or too little, of Region"),
        (lambda t: t["a"] - t["b"], "returned float64"),
        (lambda t: t["a"] > 0.1 and t["b"] > 0.1, "Combine conditions"),
        (lambda t: t["c"] > 0, "KeyError"),
        (lambda key, t: t["a"] > 0, r"allowed\(theta\)"),
    ],
)
def test_a_wrong_constraint_costs_no_run(allowed, message):
    with pytest.raises(js.JswyftError, match=message):
        simulator = js.HostSimulator(lambda rng, t: pytest.fail("It ran."), allowed=allowed)
        js.infer(key(0), simulator, LEFT, 0.0, budget=100, progress=False)
