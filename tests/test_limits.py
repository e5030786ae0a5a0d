"""A size far past a limit is refused before any work in proportion to it."""

import jax
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jswyft as js
from jswyft.estimation import derived, problem
from jswyft.priors import declaration

SIMULATOR = js.HostSimulator(lambda rng, theta: 0.0)


def refused(message, prior, **options):
    with pytest.raises(js.JswyftError, match=message):
        js.infer(jax.random.key(0), SIMULATOR, prior, 0.0, budget=1000, progress=False, **options)


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *arguments: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize(
    "make", [lambda x: js.Uniform(0, x), stats.gamma, lambda x: numpyro.Normal().expand(x.shape)]
)
def test_too_many_parameters_are_not_tabulated(make, monkeypatch):
    forbid(monkeypatch, declaration, "read")
    prior = {"z": make(np.ones(300_000)), "n": js.Normal(np.zeros(5), 1), "fixed": np.ones(9)}
    refused("has 299,999 components", prior, nuisance=["n", "z[0]"])


def test_nuisances_do_not_count():
    prior = {"z": js.Uniform(np.zeros(3000), 1), "a": js.Normal(0, 1)}
    assert js.init(prior, 0.0, nuisance="z").problem.fitted == (0,)


def test_too_many_pairs_are_not_listed(monkeypatch):
    forbid(monkeypatch, problem, "_chain")
    refused("need 499,500 heads", {"z": js.Uniform(np.zeros(1000), 1)}, marginals="pairs")


def test_a_long_list_of_marginals_is_read_only_up_to_the_limit():
    pairs = [(f"z[{i}]", f"z[{j}]") for i in range(100) for j in range(i)]
    refused("need 2,001 heads", {"z": js.Uniform(np.zeros(100), 1)}, marginals=pairs)


def test_a_huge_derived_parameter_is_evaluated_at_one_point(monkeypatch):
    forbid(monkeypatch, derived, "_evaluate")
    functions = {"q": lambda t: t["a"][:, None] * np.ones(10**5)}
    refused("have 100,000 components", {"a": js.Uniform(0, 1)}, derived=functions)
