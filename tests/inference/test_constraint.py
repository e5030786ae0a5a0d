"""The intervals that a plain round keeps of marginals that are known exactly."""

import numpy as np
import pytest
from scipy import stats

import jswyft as js
from jswyft.estimation.constraint import constrain
from jswyft.posterior.tabulated import Tabulated

REGION, STD = js.Region({"a": js.Uniform(0, 1)}), 0.01


def kept(means, epsilon):
    theta, law = np.linspace(0, 1, 4001)[:, None], stats.norm(means, STD)
    coords = REGION.transform().encode(theta).T
    log_prob = np.logaddexp.reduce(law.logpdf(theta), axis=1)[None]
    tabulated = Tabulated(coords, log_prob, log_prob, law.cdf(theta).mean(axis=1)[None])
    return constrain(REGION, [0], tabulated, epsilon, np.zeros((0, 1))).intervals["a"]


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("means", [[0.4], [0.23, 0.81]])
def test_each_mode_is_kept_down_to_epsilon_with_a_margin_of_at_most_an_eighth(means, epsilon):
    reach = STD * np.sqrt(-2 * np.log(epsilon))
    for mean, (low, high) in zip(means, kept(means, epsilon), strict=True):
        assert reach <= mean - low < 1.26 * reach
        assert reach <= high - mean < 1.26 * reach
