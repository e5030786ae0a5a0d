"""Labels and units, wherever data enter."""

import collections
import io
import json

import astropy.units as u
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.table import QTable

import jswyft as js
from jswyft.cache import check_model
from jswyft.errors import CacheError, InputError, SimulatorError
from jswyft.estimation.problem import Problem
from jswyft.outputs import Structure, as_labelled
from jswyft.posterior.observation import as_observation, conform

KEY = jax.random.key(0)
PRIOR = {"a": js.Uniform(0, 1), "b": js.Uniform(0, 1)}
WHOLE = js.Region(PRIOR)
PINT = pint.UnitRegistry()

BANDS = pd.Series({"u": 1.0, "g": 2.0, "r": 3.0})
DAYS = pd.Series([1.0, 2.0, 3.0], pd.date_range("2024-03-01", periods=3))
WAVES = pd.Series([1.0, 2.0, 3.0], [0.1, 0.2, 0.3])
FRAME = pd.DataFrame({"v": [1.0, 3.0], "i": [2.0, 4.0]}, ["on", "off"])
MAP = xr.DataArray(FRAME.to_numpy(), {"y": [5, 6], "x": [7, 8]}, ("y", "x"))
NESTED = pd.Series([1.0, 2.0, 3.0], pd.MultiIndex.from_tuples([("p", 1), ("p", 2), ("q", 1)]))


def stored(output):
    """The structure of `output`, after a round trip through a file."""
    return Structure.from_data(json.loads(json.dumps(Structure.of(as_labelled(output)).to_data())))


def read(observation, output):
    return np.concatenate(
        jax.tree.leaves(conform(as_observation(observation), stored(output))), None
    )


def through_csv(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv()), **options)


@pytest.mark.parametrize(
    ("output", "observation"),
    [
        (BANDS, BANDS.iloc[[1, 2, 0]]),
        (BANDS, {"r": 3, "u": 1, "g": 2}),
        (BANDS, collections.namedtuple("Seen", "g r u")(2, 3, 1)),
        (BANDS, pd.DataFrame([BANDS])[["r", "u", "g"]]),
        (BANDS, BANDS.sort_index().to_xarray()),
        (BANDS, through_csv(BANDS.sort_index())),
        (BANDS, [1, 2, 3]),
        (BANDS, pd.Series([1, 2, 3])),
        (BANDS, pd.Series({"g": 2.0, "r": 3, "u": True})),
        (DAYS, through_csv(DAYS[::-1], index_col=0).squeeze()),
        (WAVES, WAVES.set_axis(np.float32(WAVES.index)).iloc[[2, 0, 1]]),
        (NESTED, NESTED.iloc[[2, 0, 1]]),
        (FRAME, FRAME.loc[["off", "on"], ["i", "v"]]),
        (FRAME, dict(FRAME[::-1])),
        (FRAME, {"i": [2, 4], "v": [1, 3]}),
        (MAP, MAP.T.sortby("x", ascending=False)),
        (MAP.drop_vars(["x", "y"]), MAP.drop_vars(["x", "y"]).T),
        ({"p": BANDS, "q": 0.0}, {"q": 4, "p": BANDS[::-1]}),
        ({"p": 0.0, "q": 0.0}, pd.DataFrame({"q": [2], "p": [1]})),
        (xr.Dataset({"m": MAP}), xr.Dataset({"m": MAP.T})),
        ([BANDS, BANDS], [BANDS[::-1], (BANDS + 3).sort_index()]),
        (np.zeros(3), DAYS),
        (np.zeros(2) * u.m, [0.001, 0.002] * u.km),
        (np.zeros(2) * u.m, [100 * u.cm, 0.002 * u.km]),
        (np.zeros(2) * u.m, [1, 2]),
        ({"p": [0] * u.m, "q": [0]}, QTable({"q": [2], "p": [100] * u.cm})),
        ([0 * u.m, 0 * u.s], (100 * u.cm, 2000 * u.ms)),
        ({"p": 0 * u.m, "q": 0 * u.s}, {"q": 2000 * u.ms, "p": 100 * u.cm}),
        (PINT.Quantity([0, 0], "K"), PINT.Quantity([-272.15, -271.15], "degC")),
        (MAP.assign_attrs(units="m"), MAP.copy(data=PINT.Quantity(100 * MAP.values, "cm")).T),
    ],
)
def test_an_observation_is_read_by_its_labels_and_units(output, observation):
    found = read(observation, output)
    np.testing.assert_allclose(found, 1 + np.arange(len(found)))


@pytest.mark.parametrize(
    ("output", "observation", "message"),
    [
        (BANDS, BANDS.rename({"g": "z"}), r"\['z'\], where \['g'\]"),
        (BANDS, {"u": 1, "z": 2, "r": 3}, r"\['z'\], where \['g'\]"),
        (BANDS, BANDS[:2], r"lacks the labels \['r'\]"),
        (DAYS, DAYS.shift(1, "D"), "2024-03-04"),
        (WAVES, WAVES.set_axis([0.1, 0.2, 0.31]), "0.31"),
        (BANDS.set_axis([*"uug"]), BANDS.set_axis([*"guu"]), "repeat"),
        (pd.Series([3, 1, 2]), pd.Series([3, 1, 2]).sort_values(), "row numbers"),
        (FRAME, FRAME.T, "labels"),
        (MAP.drop_vars("x"), MAP.drop_vars("x").rename(x="t"), "axis 't'"),
        (1 * u.m, 1 * u.s, "cannot be converted"),
        (MAP.assign_attrs(units="m"), MAP.assign_attrs(units="km"), "cannot be converted"),
        (FRAME, FRAME.assign(i=["1,5", "2"]), "column 'i' has '1,5'"),
    ],
)
def test_other_labels_and_units_are_refused(output, observation, message):
    with pytest.raises(InputError, match=message):
        read(observation, output)


def test_a_unit_with_no_counterpart_is_not_dropped_in_silence():
    with pytest.warns(js.InferenceWarning, match="in km"):
        assert read(2 * u.km, 0.0) == 2
    with pytest.warns(js.InferenceWarning, match="in km"):
        js.LogNormal(1 * u.km, 1)


def validate(observation, output, noise=None):
    problem = Problem.of(WHOLE, observation, (), None, None)
    return jax.device_get(problem).validate(WHOLE.columns, stored(output), noise)


def test_noise_hands_the_labels_on():
    def trials(key, theta, output):
        return jnp.stack([output["mean"]] * 2)

    found, _ = validate(pd.DataFrame([BANDS, BANDS])[["r", "u", "g"]], {"mean": BANDS}, trials)
    np.testing.assert_array_equal(found, [[1, 2, 3]] * 2)


def test_the_first_observation_lends_a_plain_model_its_names_but_not_its_dates():
    for first, second in ((BANDS, BANDS[::-1]), (DAYS, DAYS.shift(9, "D"))):
        _, structure = validate(first, np.zeros(3))
        np.testing.assert_array_equal(conform(as_observation(second), structure), [1, 2, 3])


def shuffled(rng, theta):
    return pd.Series({"p": theta["a"], "q": theta["b"]}).sample(frac=1, random_state=rng)


def in_any_unit(rng, theta):
    return (theta["a"] * u.m).to(rng.choice(["m", "km", "mm"]))


def test_runs_take_the_order_of_the_first_also_after_reopening(tmp_path):
    simulator = js.HostSimulator(shuffled)
    js.draw(KEY, tmp_path, simulator, WHOLE, 20)
    cache, rows = js.draw(KEY, tmp_path, simulator, WHOLE, 60)
    names = [{"p": "a", "q": "b"}[tick] for tick in cache.structure.labels[0].axes[0].ticks]
    np.testing.assert_array_equal(rows.output.T, [rows.theta[name] for name in names])
    assert sum('"labels"' in path.read_text() for path in tmp_path.glob("commits/*.json")) == 1
    check_model(cache, js.HostSimulator(lambda *run: shuffled(*run)[::-1]), WHOLE.columns)
    renamed = js.HostSimulator(lambda *run: shuffled(*run).rename({"q": "r"}))
    with pytest.raises(SimulatorError, match=r"\['r'\], where \['q'\]"):
        js.draw(KEY, cache, renamed, WHOLE, 100)


def test_runs_take_the_unit_of_the_first():
    cache, rows = js.draw(KEY, None, js.HostSimulator(in_any_unit), WHOLE, 30)
    found = rows.output * u.Unit(cache.structure.labels[0].units.text)
    np.testing.assert_allclose(found.to_value("m"), rows.theta["a"])


def test_a_cache_without_labels_takes_the_first_that_come():
    cache, _ = js.draw(KEY, None, js.HostSimulator(lambda rng, theta: np.zeros(3)), WHOLE, 10)
    assert "labels" not in cache.structure.to_data()
    cache, _ = js.draw(KEY, cache, js.HostSimulator(lambda rng, theta: BANDS), WHOLE, 30)
    assert cache.structure.labels == stored(BANDS).labels


def test_a_batch_is_read_by_its_columns_and_refused_if_its_rows_were_sorted():
    def model(rng, theta):
        return pd.DataFrame(theta)[list(rng.permutation(["a", "b"]))]

    simulator = js.HostSimulator(model, batched=True, batch_size=4)
    cache, rows = js.draw(KEY, None, simulator, WHOLE, 50)
    names = cache.structure.labels[0].axes[0].ticks
    np.testing.assert_array_equal(rows.output.T, [rows.theta[name] for name in names])
    simulator = js.HostSimulator(lambda *run: model(*run).sort_values("a"), batched=True)
    with pytest.raises(SimulatorError, match="sorted or shuffled"):
        js.draw(KEY, None, simulator, WHOLE, 50)


def test_a_prior_converts_its_arguments_and_the_values_of_its_parameters():
    from scipy import stats

    assert js.Normal(3 * u.kg, 500 * u.g).std == 0.5
    assert js.Uniform([0 * u.m, 0 * u.s], [1 * u.km, 1 * u.min]).high.tolist() == [1000, 60]
    assert js.Normal(BANDS, BANDS[::-1]).std.tolist() == [1, 2, 3]
    region = js.Region(
        {"m": js.Uniform(0 * u.kg, 4000 * u.g), "t": stats.uniform(0 * u.s, 1 * u.h)}
    )
    assert region.intervals == {"m": [(0, 4)], "t": [(0, 3600)]}
    assert region.restrict({"m": (0 * u.g, 1 * u.kg), "t": [0, 30] * u.min}).mass == pytest.approx(
        1 / 8
    )
    assert region.contains({"m": [5, 5000] * u.g, "t": 1}).tolist() == [True, False]
    assert js.Region.from_data(region.to_data()).columns.units == ("kg", "s")
    with pytest.raises(InputError, match="cannot be converted"):
        js.Normal(3 * u.kg, 1 * u.s)


def test_a_table_is_converted_to_the_units_of_the_prior_and_the_cache():
    prior, (first, second) = (
        {"m": js.Uniform(0, 1 * u.kg)},
        np.random.default_rng(0).random((2, 99)),
    )
    cache = js.add_samples(KEY, None, prior, {"m": first}, first * u.m)
    cache = js.add_samples(
        KEY, cache, prior, QTable({"m": 1e3 * second * u.g}), list(100 * second * u.cm)
    )
    rows = js.draw(KEY, cache, js.HostSimulator(lambda rng, theta: 0.0), js.Region(prior), 198)[1]
    np.testing.assert_allclose(np.sort(rows.theta["m"]), np.sort([*first, *second]))
    np.testing.assert_allclose(rows.output, rows.theta["m"])
    with pytest.raises(CacheError, match="holds 'm' in kg"):
        js.add_samples(KEY, cache, {"m": js.Uniform(0, 1 * u.g)}, {"m": [0.5]}, [0.5])


@pytest.mark.slow
def test_an_analysis_reads_its_observation_and_later_ones_by_label(tmp_path):
    def model(rng, theta):
        return pd.Series({"q": 2 * theta["a"], "p": theta["a"]}) + 0.02 * rng.normal(size=2)

    arguments = KEY, js.HostSimulator(model), {"a": PRIOR["a"]}, pd.Series({"p": 0.3, "q": 0.6})
    options = {"budget": 300, "rounds": 1, "settings": js.Settings(steps=1), "progress": False}
    with pytest.warns(js.InferenceWarning, match="runs and no emulator"):
        posterior, _ = js.infer(*arguments, **options)
    np.testing.assert_array_equal(posterior.observation, [0.6, 0.3])
    js.save(tmp_path / "p", posterior)
    given = js.load(tmp_path / "p").given({"p": 0.1, "q": 0.2})
    np.testing.assert_array_equal(given.observation, [0.2, 0.1])
