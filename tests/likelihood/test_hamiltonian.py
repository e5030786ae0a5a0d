"""Hamiltonian chains from the prior, against posteriors that are known."""

from typing import Any

import jax
import numpy as np
import pytest
from flax import struct
from scipy import stats

from jswyft import normals
from jswyft.likelihood import hamiltonian
from jswyft.likelihood.hamiltonian import CHAINS, Chains

D = 12


class Peaks(struct.PyTreeNode):
    """Two normal peaks of one shape. All tests share its compiled code."""

    whitening: Any
    centers: Any
    log_heights: Any

    def log_prob(self, z):
        squares = (((z - self.centers) @ self.whitening.T) ** 2).sum(axis=1)
        return jax.nn.logsumexp(self.log_heights - squares / 2)


def everywhere(z):
    return np.ones(len(z), bool)


def chains_on(rng, likelihood, allows=everywhere):
    start = rng.normal(size=(4 * CHAINS, D))
    chains = hamiltonian.warm_up(rng, likelihood, Chains.at(start[allows(start)]), allows)
    return hamiltonian.warm_up(rng, likelihood, chains, allows)


def test_a_normal_whose_widths_span_four_decades():
    rng = np.random.default_rng(0)
    whitening = np.geomspace(1, 1e4, D)[:, None] * stats.ortho_group.rvs(D, random_state=rng)
    center = rng.normal(size=D)
    likelihood = Peaks(whitening, np.stack([center, center]), np.zeros(2))
    _, draws = hamiltonian.sample(rng, likelihood, chains_on(rng, likelihood), everywhere, steps=60)
    precision = whitening.T @ whitening + np.eye(D)
    mean = np.linalg.solve(precision, whitening.T @ whitening @ center)
    white = (draws - mean) @ np.linalg.cholesky(precision)
    assert hamiltonian.effective_sizes(white).min() > 1500
    np.testing.assert_allclose(white.mean(axis=(0, 1)), 0, atol=4 / 1500**0.5)
    np.testing.assert_allclose(white.std(axis=(0, 1)), 1, atol=4 / 3000**0.5)


def test_a_wall_of_the_prior_is_respected():
    rng, flat = np.random.default_rng(1), Peaks(np.zeros((D, D)), np.zeros((2, D)), np.zeros(2))

    def allows(z):
        return z[:, 0] > 0

    _, draws = hamiltonian.sample(rng, flat, chains_on(rng, flat, allows), allows, steps=100)
    assert draws[..., 0].min() > 0
    assert draws[..., 0].mean() == pytest.approx(stats.halfnorm.mean(), abs=0.06)


def test_separate_modes_show_in_the_effective_size_and_jumps_weigh_them():
    rng, centers = np.random.default_rng(2), np.outer([-1, 1], np.eye(D)[0])
    likelihood = Peaks(10 * np.eye(D), centers, np.log([0.2, 0.8]))
    chains, stuck = hamiltonian.sample(
        rng, likelihood, chains_on(rng, likelihood), everywhere, steps=20
    )
    assert hamiltonian.effective_sizes(stuck)[0] < 2 * CHAINS
    modes = normals.fit(rng, np.concatenate(stuck), 20 * CHAINS)
    jumps = [hamiltonian.independence(modes, chains.moving)]
    _, draws = hamiltonian.sample(rng, likelihood, chains, everywhere, steps=80, jumps=jumps)
    assert np.mean(draws[10:, :, 0] > 0) == pytest.approx(0.8, abs=0.05)
