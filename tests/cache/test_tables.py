"""Importing tables."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from jswyft.cache import Cache, add_samples, draw
from jswyft.errors import CacheError, InputError
from jswyft.priors import Integer, LogUniform, Normal, Region, Uniform
from jswyft.simulators import HostSimulator
from tests.cache.helpers import (
    FAST,
    PRIOR,
    WHOLE,
    assert_follows,
    assert_poisson,
    contents,
    filled,
    fingerprint,
    key,
    pair,
)

TABLE = np.random.default_rng(0).random((1000, 2))
U, V = TABLE.T


def add(cache, table, output=None, prior=PRIOR, **options):
    theta = dict(zip(prior, table.T, strict=True))
    return add_samples(key(0), cache, prior, theta, table if output is None else output, **options)


def test_a_table_is_reused_in_full_and_in_random_order(empty):
    cache = add(empty, TABLE[np.argsort(U)])
    cache, rows = filled(cache.path or cache, FAST, 1000)
    assert not rows.new.any()
    assert len(cache.layers) == 1
    np.testing.assert_array_equal(np.sort(rows.theta["a"]), np.sort(U))
    np.testing.assert_array_equal(rows.output[:, 1], rows.theta["b"])
    assert_follows(rows.theta["a"][:200], "uniform")
    assert_poisson(filled(cache, FAST, 1500)[1].new.sum(), 500)


def test_a_table_is_known_by_its_rows_in_any_order_and_form(tmp_path):
    first = filled(add(tmp_path, TABLE), FAST, 1000)[1]
    before = contents(tmp_path)
    frame = pd.DataFrame({"b": V, "a": U}).sample(frac=1, random_state=0)
    add_samples(key(5), tmp_path, PRIOR, frame, frame[["a", "b"]])
    assert contents(tmp_path) == before
    other = add_samples(key(0), None, PRIOR, frame, frame[["a", "b"]])
    assert fingerprint(filled(other, FAST, 1000)[1]) == fingerprint(first)


def test_vector_parameters_come_whole_or_as_columns():
    prior = {"z": Uniform(np.zeros(2), 1)}
    cache = add_samples(key(0), None, prior, {"z": jax.numpy.asarray(TABLE)}, {"x": U})
    frame = pd.DataFrame({"z[1]": V, "z[0]": U}, dtype="float32")
    assert len(add_samples(key(0), cache, prior, frame, {"x": pd.Series(U)})) == 1000
    simulator = HostSimulator(lambda rng, theta: {"x": theta["z"][0]})
    rows = draw(key(0), cache, simulator, Region(prior), 500)[1]
    np.testing.assert_array_equal(rows.theta["z"][:, 0], rows.output["x"].astype("float32"))


def test_rows_that_are_not_finite_are_failures(empty):
    output = np.where(U[:, None] > 0.7, [np.inf, 1], TABLE)
    rows = filled(add(empty, TABLE, output), FAST, 1000)[1]
    np.testing.assert_array_equal(rows.ok, rows.theta["a"] <= 0.7)
    np.testing.assert_array_equal(rows.output[:, 0], np.where(rows.ok, rows.theta["a"], np.nan))
    assert all("not finite" in reason for reason in rows.reason[~rows.ok])


def test_the_caller_may_change_the_table_afterwards():
    table = TABLE.copy()
    cache = add(None, table)
    table[:] = 0
    assert filled(cache, FAST, 1000)[1].output.all()


@pytest.mark.parametrize(
    ("table", "output"),
    [
        (TABLE[499:], None),
        (TABLE[:400], None),
        (TABLE[:500], 2 * TABLE[:500]),
        (TABLE[:500].astype("float32"), None),
    ],
    ids=["one row", "a subset", "other outputs", "another precision"],
)
def test_an_overlap_is_refused(tmp_path, table, output):
    add(tmp_path, TABLE[:500])
    before = contents(tmp_path)
    with pytest.raises(CacheError, match="already has the parameters"):
        add(tmp_path, table, output)
    assert contents(tmp_path) == before
    assert len(add(tmp_path, TABLE[500:])) == 1000


def test_a_cache_refuses_its_own_rows():
    cache, rows = filled(Cache(), FAST)
    with pytest.raises(CacheError, match="already has"):
        add_samples(key(0), cache, PRIOR, rows.theta, rows.output)


def grid(points):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, points)] * 2), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.c_[U**1.6, V], "distribution function of a"),
        (np.c_[U, 0.95 * V], "range of b"),
        (np.c_[U, 1.01 * V], "rules out"),
        (np.c_[U, np.where(V > 0.99, np.nan, V)], "rules out"),
        (grid(30), "a"),
        (grid(101), "a range of a"),
        (grid(400), "grid"),
        (np.vstack([TABLE, TABLE[:5]]), "duplicated"),
        (np.sort(TABLE, axis=0), "depend on each other"),
        (np.c_[U, np.abs(2 * U - 1)], "depend on each other"),
        (np.linspace(0, 1, 777)[:, None], "evenly spaced"),
    ],
)
def test_a_clear_misfit_is_refused(table, message):
    with pytest.raises(InputError, match=f"does not follow the prior.*{message}"):
        add(None, table, prior=dict(list(PRIOR.items())[: table.shape[1]]))


@pytest.mark.parametrize(
    "prior",
    [
        {"a": Uniform(0.1, 0.3)},
        {"a": Integer(0, 3)},
        {"a": Normal(0, 1), "b": LogUniform(1e-23, 1e-19), "c": Integer(0, 9)},
    ],
)
@pytest.mark.parametrize("digits", [4, 8, 17])
def test_true_samples_join_one_cache_at_any_precision(prior, digits):
    rng, cache, sizes = np.random.default_rng(digits), Cache(), [1, 2, 10, 30, 300, 5000, 5000]
    for size in sizes:
        exact = Region(prior).draw_matrix(rng, size)
        table = np.char.mod(f"%.{digits}g", exact).astype("float32" if digits == 8 else "float64")
        cache = add(cache, table, rng.random(size), prior)
    assert len(cache) == sum(sizes)


@pytest.mark.parametrize("design", [qmc.LatinHypercube, qmc.Sobol])
def test_space_filling_designs_pass(design):
    assert len(add(None, design(2, seed=0).random(1024))) == 1024


@pytest.mark.parametrize(
    ("theta", "output", "message"),
    [
        (TABLE, U, "dict of arrays"),
        ({"a": U}, U, "each parameter"),
        ({"a": U, "b": V, "c": V}, U, "each parameter"),
        ({"a": U, "b": V[1:]}, U, "one length"),
        ({"a": U, "b": TABLE}, U, "shape"),
        ({"a": U[:0], "b": V[:0]}, U[:0], "at least one row"),
        ({"a": U, "b": ["x"] * 1000}, U, "real numbers"),
        ({"a": U, "b": V}, U[1:], "first axis"),
        ({"a": U, "b": V}, U * np.nan, "No row"),
        (pd.DataFrame({"a": U, "b": V}), pd.Series(U).sort_values(), "different orders"),
    ],
)
def test_a_malformed_table_is_refused(theta, output, message):
    with pytest.raises(InputError, match=message):
        add_samples(key(0), None, PRIOR, theta, output)


def test_a_table_must_fit_the_cache():
    cache, _ = draw(key(0), None, HostSimulator(pair, version="1"), WHOLE, 10)
    with pytest.raises(CacheError, match="shape"):
        add(cache, TABLE)
    with pytest.raises(CacheError, match="version"):
        add(cache, TABLE, np.c_[TABLE, U], version="2")
