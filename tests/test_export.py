import dataclasses

import jax
import numpy as np
import pytest

import jswyft as js
from tests import exact
from tests.cache.helpers import start

KEY = jax.random.key(0)


@pytest.fixture
def vector(gaussian):
    """The Gaussian posterior, with its two parameters as one vector."""
    return dataclasses.replace(
        gaussian.posterior, region=js.Region({"z": js.Normal(np.zeros(2), 1)})
    )


def test_pandas_gets_joint_draws(gaussian):
    frame = js.export.to_pandas(KEY, gaussian.posterior["b", "a"])
    assert list(frame.columns) == ["b", "a"]
    np.testing.assert_allclose(frame[["a", "b"]].cov(), exact.COVARIANCE, atol=0.03)


def test_arviz_gets_chains_and_vectors(vector):
    import arviz

    data = js.export.to_arviz(KEY, vector, n=5000, chains=2)
    assert data.posterior["z"].shape == (2, 5000, 2)
    means = arviz.summary(data, kind="stats")["mean"].astype(float)
    np.testing.assert_allclose(means, exact.posterior_of([0.8, -0.4]).mean, atol=0.06)


def test_getdist_gets_names_that_it_accepts_and_the_ends_of_the_prior(vector, ring):
    samples = js.export.to_getdist(KEY, vector, labels={"z[0]": r"$\alpha$"})
    names = [(p.name, p.label) for p in samples.getParamNames().names]
    assert names == [("z_0", r"\alpha"), ("z_1", r"\mathrm{z[1]}")]
    np.testing.assert_allclose(samples.getCov(), exact.COVARIANCE, atol=0.03)
    assert js.export.to_getdist(KEY, ring.posterior["c"]).getUpper("c") == 1


@pytest.mark.parametrize("name", ["to_arviz", "to_getdist", "to_pandas"])
def test_separate_marginals_are_never_passed_off_as_joint(ring, name):
    with pytest.raises(js.JswyftError, match=r"not joint draws.*posterior\['a', 'b'\]"):
        getattr(js.export, name)(KEY, ring.posterior)


def test_latex_has_a_row_for_each_parameter_and_no_limit_at_a_cut_of_the_analysis(ring):
    rows = js.export.to_latex(ring.posterior, labels={"a": r"$\alpha$"}).splitlines()[4:-2]
    titles, cells = zip(*(row.split(" & ") for row in rows), strict=True)
    assert titles == (r"$\alpha$", "b", "c")
    assert [cell[:2] for cell in cells] == ["$0", "$0", "$>"]  # the data put c at its prior's end


def test_importing_loads_no_optional_package_and_changes_no_configuration():
    script = """
import sys, jax
before = dict(jax.config.values)
import jswyft
assert all(jax.config.values[name] == value for name, value in before.items())
print(sorted({"matplotlib", "pandas", "arviz", "getdist", "distributed"} & set(sys.modules)))
"""
    assert start("-c", script).communicate()[0] == "[]\n"
