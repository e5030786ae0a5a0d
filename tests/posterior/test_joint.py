"""One joint of three, read by name, in part, in a plot and in exports."""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.units import g, kg
from scipy import stats

import jswyft as js

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
NAMES = ("$\\eta_b$", "[Fe/H]", "m [kg]")  # in the order of the factors
FIRST, SECOND, THIRD = NAMES
MIXING = np.array([[2.0, 2.0, 0.0], [0.0, 1.0, -2.0], [1.0, 0.0, 0.0]])
SEEN = np.array([1.0, -1.0, 0.5])
COVARIANCE = np.linalg.inv(np.eye(3) + MIXING.T @ MIXING)
MEAN = COVARIANCE @ MIXING.T @ SEEN


@pytest.fixture(scope="module")
def joint():
    """The model is linear, so the heads start at the answer."""
    rng = np.random.default_rng(0)
    theta = pd.DataFrame(rng.normal(size=(8000, 3)), columns=NAMES)
    output = (theta @ MIXING.T + rng.normal(size=theta.shape)).set_axis([*"xyz"], axis=1)
    prior = {FIRST: js.Normal(0, 1), SECOND: js.Normal(0, 1), THIRD: js.Normal(0, 1 * kg)}
    seen = pd.Series(SEEN, [*"xyz"])[::-1]
    return js.fit(
        KEY, prior, theta, output, seen, [NAMES], settings=js.Settings(steps=1, steer=False)
    )


def exact(*places):
    return stats.multivariate_normal(MEAN[list(places)], COVARIANCE[np.ix_(places, places)])


def test_a_pair_within_a_joint_has_the_exact_density_and_draws(joint):
    pair, truth = joint[THIRD, SECOND], exact(2, 1)
    points = truth.rvs(100, np.random.default_rng(0))
    # The product of the two 1-dim marginals is off by more than 0.25.
    assert np.abs(pair.log_prob(points) - truth.logpdf(points)).mean() < 0.08
    draws = np.asarray(pair.sample(KEY, 4000))
    np.testing.assert_allclose(draws.mean(axis=0), truth.mean, atol=0.06)
    np.testing.assert_allclose(np.cov(draws.T), truth.cov, atol=0.04)


def test_membership_says_what_indexing_gives(joint):
    assert SECOND in joint and (THIRD, SECOND) in joint and NAMES in joint
    assert "other" not in joint and 0 not in joint
    assert (SECOND, THIRD) not in dataclasses.replace(joint, orders=((0, 1),))


def test_points_are_read_by_name_and_unit(joint):
    marginal, values = joint[NAMES], np.array([[0.1, 0.2, 0.3], [0.6, 0.5, 0.4]])
    frame = pd.DataFrame(values, columns=NAMES).iloc[:, [1, 2, 0]]
    forms = [frame, dict(frame), frame.T, xr.DataArray(frame), frame.to_xarray(), frame.assign(w=1)]
    for form in [*forms, dict(frame) | {THIRD: [300, 400] * g}]:
        np.testing.assert_allclose(marginal.log_prob(form), marginal.log_prob(values), rtol=1e-6)
    for form, message in (
        (frame.iloc[:, :2], "lack"),
        (frame.set_axis([*"pqr"], axis=1), "lack"),
        ("text", "numbers"),
    ):
        with pytest.raises(js.JswyftError, match=message):
            marginal.log_prob(form)


def test_a_corner_shows_every_pair_and_a_truth_far_away(joint):
    figure = js.plot.corner(joint, NAMES[1:], truth={THIRD: -9000 * g}, labels=["one", "two"])
    plt.close(figure)
    panel = figure.axes[1]
    draws = exact(1, 2).rvs(20_000, np.random.default_rng(0))
    shares = [path.contains_points(draws).mean() for path in panel.collections[-1].get_paths()]
    np.testing.assert_allclose(shares, [0.997, 0.95, 0.68], atol=0.04)
    assert -10 < panel.get_ylim()[0] < -9.2
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("one", "two")


def test_exports_keep_latex_and_brackets(joint):
    labels = js.export.to_getdist(KEY, joint, 4000).paramNames.labels()
    assert labels == ["\\eta_b", "\\mathrm{[Fe/H]}", "\\mathrm{m\\ [kg]}"]
    listed = js.export.to_getdist(KEY, joint, 4000, labels=["x", "$y$", "$m$ in kg"])
    assert listed.paramNames.labels() == ["x", "y", "m\\mathrm{\\ in\\ kg}"]
    exported = js.export.to_arviz(KEY, joint, 4000).posterior
    assert {name.replace("\N{DIVISION SLASH}", "/") for name in exported} == set(NAMES)
    with pytest.raises(js.JswyftError, match="one text for each"):
        js.export.to_getdist(KEY, joint, 4000, labels=["x"])
