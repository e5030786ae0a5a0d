import json

import jax
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jswyft as js
from tests.cache.helpers import assert_follows


def scaled(base, loc, scale):
    return numpyro.TransformedDistribution(base, numpyro.transforms.AffineTransform(loc, scale))


class WithoutQuantiles(type(stats.gamma)):
    """As some of SciPy's are in far tails."""

    def _ppf(self, q, a):
        raise TypeError

    _isf = _ppf


CONTINUOUS = {
    "uniform": (lambda: js.Uniform(-1, 3), stats.uniform(-1, 4)),
    "log-uniform": (lambda: js.LogUniform(1e-3, 10), stats.loguniform(1e-3, 10)),
    "normal": (lambda: js.Normal(2, 3), stats.norm(2, 3)),
    "log-normal": (lambda: js.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "truncated": (lambda: js.TruncatedNormal(1, 2, 0, np.inf), stats.truncnorm(-0.5, np.inf, 1, 2)),
    "beta": (lambda: js.Beta(2, 0.7), stats.beta(2, 0.7)),
    "gamma": (lambda: js.Gamma(3, rate=2), stats.gamma(3, scale=0.5)),
    "scipy": (lambda: stats.t(3, 1, 2), stats.t(3, 1, 2)),
    "scaled beta": (lambda: scaled(numpyro.Beta(2.0, 3.0), 10.0, 5.0), stats.beta(2, 3, 10, 5)),
    "no quantiles": (lambda: WithoutQuantiles(a=0)(2.5), stats.gamma(2.5)),
    "numpyro": (lambda: numpyro.Exponential(2.0), stats.expon(scale=0.5)),
}


def draws(region, n=4000):
    return region.draw_matrix(np.random.default_rng(0), n)[:, 0]


@pytest.fixture(params=CONTINUOUS)
def case(request):
    make, exact = CONTINUOUS[request.param]
    return js.Region({"x": make()}), exact


def test_density_and_draws_are_those_of_scipy(case):
    region, exact = case
    x = exact.ppf([1e-4, 0.1, 0.5, 0.9, 0.999])
    np.testing.assert_allclose(region.prior.log_prob(x[:, None]), exact.logpdf(x), atol=1e-3)
    assert_follows(draws(region), exact.cdf)


def test_a_region_six_deviations_out_has_the_right_mass_and_shape(case):
    region, exact = case
    high = exact.ppf(1e-9)
    tail = region.restrict({"x": (-np.inf, high)})
    assert tail.mass == pytest.approx(1e-9, rel=1e-3)
    assert_follows(draws(tail), lambda x: exact.cdf(x) / 1e-9)
    assert np.isfinite(tail.transform().encode(draws(tail)[:, None])).all()


def test_a_prior_is_plain_data(case):
    region = case[0].restrict({"x": tuple(case[1].ppf([0.2, 0.7]))})
    again = js.Region.from_data(json.loads(json.dumps(region.to_data(), allow_nan=False)))
    assert again == region
    np.testing.assert_array_equal(draws(again), draws(region))


def test_jax_draws_follow_each_prior_also_far_in_a_tail():
    prior = {name: make() for name, (make, _) in CONTINUOUS.items()} | {"far": js.Normal(0, 1)}
    region = js.Region(prior).restrict({"far": (6, np.inf)})
    theta = jax.jit(lambda key: region.sample(key, 4000))(jax.random.key(0))
    for name, (_, exact) in CONTINUOUS.items():
        assert_follows(theta[name], exact.cdf)
    assert_follows(theta["far"], stats.truncnorm(6, np.inf).cdf)


@pytest.mark.parametrize(
    ("given", "exact"), [(js.Integer(2, 6), stats.randint(2, 7)), (stats.poisson(3),) * 2]
)
def test_integers_have_their_masses(given, exact):
    region = js.Region({"n": given}).restrict({"n": (2.5, 5)})
    masses = exact.pmf([3, 4, 5])
    assert region.mass == pytest.approx(masses.sum())
    values, counts = np.unique(draws(region), return_counts=True)
    assert values.tolist() == [3, 4, 5]
    assert stats.chisquare(counts, 4000 * masses / masses.sum()).pvalue > 1e-5


def test_array_arguments_make_a_vector():
    region = js.Region({"z": js.Uniform(np.arange(3), 5), "a": js.Normal(0, 1)})
    assert list(region.intervals) == ["z[0]", "z[1]", "z[2]", "a"]
    assert region.intervals["z[2]"] == [(2, 5)]
    assert region.sample(jax.random.key(0), 7)["z"].shape == (7, 3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.Uniform(1, 1), "low"),
        (lambda: js.Uniform(2, 1), "low"),
        (lambda: js.Uniform(0, np.inf), "finite"),
        (lambda: js.LogUniform(0, 1), "positive"),
        (lambda: js.Normal(0, -1), "positive"),
        (lambda: js.Normal(np.zeros(2), np.ones(3)), "shape"),
        (lambda: js.Integer(0.5, 3), "whole"),
        (lambda: js.Region({}), "dict of distributions"),
        (lambda: js.Region({"a": (0, 1)}), "not a distribution"),
        (lambda: js.Region({"a[0]": js.Normal(0, 1)}), "brackets"),
        (lambda: js.Region({"a": stats.wishart(3, np.eye(2))}), "vector"),
    ],
)
def test_a_wrong_prior_is_refused(make, message):
    with pytest.raises(js.JswyftError, match=message) as caught:
        make()
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (lambda: stats.make_distribution(stats.triang)(c=0.3), stats.triang(0.3)),
        (lambda: stats.make_distribution(stats.loguniform)(a=0.1, b=9), stats.loguniform(0.1, 9)),
        (lambda: scaled(numpyro.Gamma(1.0), 0.0, -(2.0**-40)), stats.weibull_max(1, 0, 2**-40)),
        (lambda: numpyro.TruncatedDistribution(numpyro.StudentT(1.0), low=0.0), stats.halfcauchy()),
        (lambda: numpyro.Levy(1.0, 2.0), stats.levy(1, 2)),
    ],
)
def test_other_libraries_distributions_keep_their_ends_and_their_quantiles(make, exact):
    region, levels = js.Region({"x": make()}), np.array([0.001, 0.3, 0.9, 0.999])
    np.testing.assert_allclose(
        region.prior.cdf(exact.ppf(levels)[:, None])[:, 0], levels, atol=1e-4
    )
    np.testing.assert_allclose(region.intervals["x"], [exact.support()])


def test_whatever_another_library_raises_names_the_parameter():
    with pytest.raises(js.JswyftError, match="The prior of 'x': The class Normal could not"):
        js.Region({"x": numpyro.Normal})
