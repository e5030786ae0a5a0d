import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jswyft as js
from jswyft.cache import Proposal
from jswyft.normals import Normals
from tests.cache.helpers import filled, fingerprint


def model(key, theta):
    return {"x": jnp.log(theta["a"] - 0.2) + jax.random.normal(key, (3,))}


def test_rows_do_not_depend_on_their_neighbours_and_non_finite_ones_fail():
    whole = filled(None, js.Simulator(model), 300)[1]
    region = js.Region({"a": js.Uniform(0, 1), "b": js.Uniform(0, 1)})
    cache, _ = js.draw(jax.random.key(0), None, js.Simulator(model), region, 300, limit=77)
    assert fingerprint(filled(cache, js.Simulator(model), 300)[1]) == fingerprint(whole)
    assert whole.ok.tolist() == (whole.theta["a"] > 0.2).tolist()


def test_four_devices_give_the_rows_of_one():
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")).reshape(2, 2), ("x", "y"))
    one, four = (filled(None, js.Simulator(model, mesh=m), 300)[1] for m in (None, mesh))
    np.testing.assert_allclose(four.output["x"], one.output["x"], atol=1e-6)


def test_a_captured_value_that_changes_is_noticed():
    factor = [1.0]

    def scaled(key, theta):
        return factor[0] * theta["a"]

    before = filled(None, js.Simulator(scaled))[1]
    factor[0] = 2.0
    np.testing.assert_array_equal(filled(None, js.Simulator(scaled))[1].output, 2 * before.output)


def test_a_numpy_model_is_sent_to_the_host_simulator():
    with pytest.raises(js.JswyftError, match="HostSimulator"):
        filled(None, js.Simulator(lambda key, theta: np.sin(theta["a"])))


def test_float32_has_to_resolve_the_region_and_not_a_batch_of_near_twins():
    simulator, key = js.Simulator(lambda key, theta: theta["a"]), jax.random.key(0)
    twins = Proposal((0,), Normals(np.ones(1), np.zeros((1, 1)), np.full((1, 1, 1), 1e-7)))
    region = js.Region({"a": js.Uniform(20, 40)})
    _, rows = js.draw(key, None, simulator, region, 100, proposal=twins)
    assert len(rows) > 50
    np.testing.assert_allclose(rows.output, 30, atol=1e-4)
    with pytest.raises(js.JswyftError, match="float32 cannot resolve 'a'"):
        js.draw(key, None, simulator, region.restrict({"a": (30, 30.00001)}), 5)
