"""Catalogues on their way from simulators, tables and users through the cache."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jswyft as js
from jswyft.cache import verify
from jswyft.errors import CacheError, InputError, SimulatorError
from jswyft.estimation.space import unflatten
from jswyft.likelihood.summary import flatten
from jswyft.outputs import Structure, as_tree
from jswyft.outputs.catalog import MOST_ROWS
from jswyft.predictive.misfit import misfits

KEY = jax.random.key(0)
PRIOR = {"n": js.Integer(0, 40)}
REGION = js.Region(PRIOR)


def listed(n):
    """The rows that every model here gives for `n`."""
    return np.column_stack([np.arange(1, n + 1), np.full(int(n), n)]).astype(float)


def on_host(rng, theta):
    return js.Catalog([tuple(row) for row in listed(theta["n"])])  # no columns if it is empty


def batched(rng, theta):
    return [js.Catalog(listed(n)) for n in theta["n"]]


def in_jax(key, theta):
    place = jnp.arange(100)
    present = (place % 2 == 1) & (place < 2 * theta["n"])
    rows = jnp.column_stack([(place + 1) / 2, jnp.full(100, theta["n"])])
    return js.Catalog(jnp.where(present[:, None], rows, jnp.nan), present)


def assert_whole(rows):
    assert rows.ok.all() and (rows.theta["n"] == 0).any()
    for n, catalog in zip(rows.theta["n"], rows.output, strict=True):
        np.testing.assert_array_equal(catalog.rows, listed(n))


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize(
    "simulator",
    [
        js.HostSimulator(on_host),
        js.HostSimulator(batched, batched=True, batch_size=7, version=1),
        js.Simulator(in_jax, chunk=16),
    ],
)
def test_every_row_comes_back_from_the_cache(simulator, on_disk, tmp_path):
    cache, _ = js.draw(KEY, tmp_path if on_disk else None, simulator, REGION, 10)
    cache, first = js.draw(KEY, cache, simulator, REGION, 300)
    assert_whole(first)
    again = js.draw(KEY, tmp_path if on_disk else cache, simulator, REGION, 300)[1]
    assert not again.new.any()
    np.testing.assert_array_equal(again.output.rows, first.output.rows)
    assert "(n, 2)" in repr(cache)


def test_the_padding_depends_only_on_the_rows_that_are_read():
    simulator = js.HostSimulator(on_host)
    cache, rows = js.draw(KEY, None, simulator, REGION, 300)
    few = js.draw(KEY, cache, simulator, REGION.restrict({"n": [(0, 5)]}), 20)[1]
    assert (rows.output.rows.shape[1], few.output.rows.shape[1]) == (64, 16)


@pytest.mark.slow
def test_workers_and_programs_give_catalogues():
    def model(rng, theta):
        return js.Catalog([[i + 1, theta["n"]] for i in range(theta["n"])])

    assert_whole(js.draw(KEY, None, js.HostSimulator(model, workers=1), REGION, 200)[1])
    program = [sys.executable, "-S", "-c", "for i in range({n}): print(i + 1, {n})"]

    def read(folder):
        return js.Catalog(np.array((folder / "stdout").read_text().split(), float).reshape(-1, 2))

    few = REGION.restrict({"n": [(0, 3)]})
    assert_whole(js.draw(KEY, None, js.CommandSimulator(program, read=read), few, 30)[1])


def test_first_runs_without_rows_take_the_columns_of_later_ones():
    lengths = iter([0, 0, 0, *range(100)])

    def model(rng, theta):
        return {"events": js.Catalog([[1.0, 2.0, 3.0]] * next(lengths)), "total": 1.0}

    rows = js.draw(KEY, None, js.HostSimulator(model), REGION, 20)[1]
    assert [each.rows.shape for each in rows.output["events"]][3:6] == [(0, 3), (1, 3), (2, 3)]


def test_the_columns_of_tables_are_matched_by_name():
    def model(rng, theta):
        table = pd.DataFrame(listed(theta["n"]), columns=["a", "b"])
        return js.Catalog(table.sample(frac=1)[["b", "a"] if theta["n"] % 2 else ["a", "b"]])

    cache, rows = js.draw(KEY, None, js.HostSimulator(model), REGION, 100)
    place = cache.structure.labels[0].axes[-1].ticks.index("b")
    for n, catalog in zip(rows.theta["n"], rows.output, strict=True):
        np.testing.assert_array_equal(catalog.rows[:, place], np.full(int(n), n))


def test_the_stored_cache_of_format_3_serves_its_request():
    """The folder is never remade."""
    cache = js.Cache.open(Path(__file__).parent / "cache" / "format3", read_only=True)
    rows = js.draw(KEY, cache, js.HostSimulator(on_host), REGION, 150)[1]
    assert_whole(rows)
    assert not verify(cache.path)


def test_a_changed_model_is_noticed_by_its_length():
    cache, _ = js.draw(KEY, None, js.HostSimulator(on_host), REGION, 50)
    longer = js.HostSimulator(lambda rng, theta: js.Catalog(listed(theta["n"] + 100)))
    with pytest.raises(CacheError, match="another model"):
        js.infer(KEY, longer, PRIOR, js.Catalog(listed(3)), budget=1000, cache=cache)


def test_a_table_is_imported_once_and_may_grow_by_longer_catalogues():
    n = np.random.default_rng(0).integers(0, 41, 300)
    n[:200] = np.minimum(n[:200], 39)
    outputs = [on_host(None, {"n": each}) for each in n]
    cache = js.add_samples(KEY, None, PRIOR, {"n": n[:200]}, outputs[:200])
    cache = js.add_samples(KEY, cache, PRIOR, {"n": n}, outputs)
    assert len(cache) == 300
    rows = js.draw(KEY, cache, js.HostSimulator(on_host), REGION, 300)[1]
    assert not rows.new.any()
    assert_whole(rows)


def test_catalogues_are_told_as_lists_or_batches_and_conflicts_show(tmp_path):
    simulator, x = js.ExternalSimulator(), js.Catalog(listed(3))
    points = js.ask(KEY, simulator, PRIOR, x, budget=2000, cache=tmp_path)
    outputs = [on_host(None, {"n": n}) for n in points.theta["n"]]
    js.tell(tmp_path, points.id[:30], outputs[:30])
    batch = jax.vmap(in_jax, (None, 0))(None, points.theta)
    cache = js.tell(tmp_path, points.id, batch)  # the first thirty again
    assert (cache.points()[2] == 1).all()
    with pytest.raises(InputError, match="another number of rows"):
        js.tell(tmp_path, points.id[0], js.Catalog(listed(50)))
    with pytest.raises(InputError, match=r"js\.Catalog"):
        js.tell(tmp_path, points.id[0], listed(50))


def undeclared(rng, theta):
    return listed(theta["n"])


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.draw(KEY, None, js.HostSimulator(undeclared), REGION, 50),
        lambda: js.infer(KEY, js.HostSimulator(undeclared), PRIOR, listed(99), budget=1000),
        lambda: js.infer(KEY, js.HostSimulator(on_host), PRIOR, listed(9), budget=1000),
        lambda: js.draw(KEY, None, js.Simulator(lambda key, t: jnp.ones(t["n"])), REGION, 50),
        lambda: js.fit(KEY, PRIOR, {"n": np.arange(40)}, [*map(listed, range(40))], listed(3)),
    ],
)
def test_an_array_whose_length_varies_is_told_of_catalog(call):
    with pytest.raises(js.JswyftError, match=r"js\.Catalog\(rows"):
        call()


def test_too_many_rows_are_refused_and_never_cut():
    def model(extra):
        return js.HostSimulator(lambda rng, theta: js.Catalog(np.ones(MOST_ROWS + extra)))

    assert len(js.draw(KEY, None, model(0), REGION, 5)[1].output[0]) == MOST_ROWS
    with pytest.raises(SimulatorError, match="at most 65,536"):
        js.draw(KEY, None, model(1), REGION, 5)


@pytest.mark.parametrize(
    ("catalog", "message"),
    [
        (js.Catalog(np.ones((3, 2)), [True, False]), "needs its rows first"),
        (js.Catalog(np.ones((3, 2)), [0, 1, 2]), "one boolean for each row"),
        (js.Catalog({"a": [1, 2], "b": [1]}), "needs its rows first"),
        (js.Catalog(np.ma.masked_equal([1, 2], 1)), "masked"),
        (js.Catalog([1.0, np.nan]), "Leave out those rows"),
        (js.Catalog(np.ones((2, 3)), np.ones((2, 3), bool)), "one axis"),
        (js.Catalog(1.7e9 + np.arange(9.0)), "float32 cannot resolve"),
    ],
)
def test_a_faulty_observation_is_refused(catalog, message):
    with pytest.raises(InputError, match=message):
        js.init(PRIOR, catalog, budget=1000)


@pytest.mark.parametrize(
    ("noise", "options", "message"),
    [
        (js.Noise.normal(1.0), {}, "takes no js.Catalog"),
        (lambda key, theta, output: output.rows.sum(axis=0), {}, "its noise returns none"),
        (None, {"featurizer": js.featurizers.Flatten()}, "padded"),
        (None, {"trials": True}, "takes no js.Catalog"),
    ],
)
def test_what_cannot_read_a_catalogue_is_refused(noise, options, message):
    with pytest.raises(InputError, match=message):
        simulator = js.Simulator(in_jax, noise)
        js.infer(KEY, simulator, PRIOR, js.Catalog(listed(3)), budget=1000, **options)


def test_flat_data_keep_arrays_and_catalogues_of_any_length():
    rng = np.random.default_rng(0)
    batch = {
        "a": js.Catalog(
            {"z": rng.random((3, 4)) * 1j, "k": np.ones((3, 4, 2), int)}, np.eye(3, 4) > 0
        ),
        "b": rng.random((3, 5)),
        "c": js.Catalog(rng.random((3, 2)), np.ones((3, 2), bool)),
    }
    batch = as_tree(batch)
    found = unflatten(Structure.of(batch, batched=True), flatten(batch))
    np.testing.assert_allclose(found["b"], batch["b"], rtol=1e-6)
    for name in "ac":
        for ours, theirs in zip(found[name], batch[name], strict=True):
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), ours, theirs)


@pytest.mark.parametrize(
    ("length", "shift", "message"),
    [(100, 0, None), (160, 0, "the length of observation"), (100, 1.5, r"observation.rows[:, 1]")],
)
def test_a_catalogue_that_is_unlike_the_predicted_ones_is_named(length, shift, message):
    rng = np.random.default_rng(0)
    present = np.arange(256) < rng.poisson(100, (300, 1))
    data = js.Catalog(rng.normal(size=(300, 256, 2)), present)
    x = js.Catalog(rng.normal(size=(length, 2)) + np.array([0, shift]))
    found = misfits(data, x, Structure.of(x))
    assert message in found[0] if message else not found
    titles = [ax.get_title() for ax in js.plot.predictive(data, x).axes]
    assert titles == ["len(x)", "x.rows[:, 0]", "x.rows[:, 1]"]
