"""The emulator for many parameters, against models whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct
from scipy import stats

from jswyft.likelihood import kriging, smooth
from jswyft.likelihood.emulated import SmoothLikelihood, movement


def identity(k):
    return smooth.InputTransform(np.outer(smooth.NODES, np.ones(k)))


def design(z, output, unit=0.01):
    return smooth.Design(z, output, np.ones(len(z), bool), output[0], np.full(len(output.T), unit))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_miss_is_that_of_a_fit_without_the_row(rng):
    u, remoteness = rng.normal(size=(40, 3)), 1 + rng.random(40)
    y, kernel = np.sin(u), kriging.TunedKernel.initial(rng, 3)
    rest = kriging.solve(kernel, u[1:], y[1:], remoteness[1:])
    guess = kriging.trend(u[:1], np) @ rest.coefficients + kernel(u[:1], u[1:], np) @ rest.weights
    misses = kriging.solve(kernel, u, y, remoteness).misses
    np.testing.assert_allclose(misses[0], (y[:1] - guess)[0], rtol=1e-6)


def test_the_gradient_of_the_marginal_likelihood(rng):
    u, remoteness, kernel = (
        rng.normal(size=(40, 3)),
        1 + rng.random(40),
        kriging.TunedKernel.initial(rng, 3),
    )
    way = jax.tree.map(lambda a: rng.normal(size=a.shape), kernel)

    def at(step):
        moved = jax.tree.map(lambda a, b: a + step * b, kernel, way)
        return kriging._loss_and_gradient(moved, u, np.sin(u), remoteness, np.full(3, 1 / 3))

    slope = sum(np.sum(a * b) for a, b in zip(at(0)[1], way, strict=True))
    assert slope == pytest.approx((at(1e-4)[0] - at(-1e-4)[0]) / 2e-4, rel=1e-4)


def test_an_input_transform_interpolates_and_goes_on_linearly():
    transform = smooth.InputTransform(np.column_stack([np.exp(smooth.NODES), 3 * smooth.NODES]))
    z = np.array([[-2.3456, -20.0], [0.001, 0.123], [4.321, 11.0]])
    np.testing.assert_allclose(transform(z, np), np.c_[np.exp(z[:, 0]), 3 * z[:, 1]], rtol=1e-8)


@pytest.mark.slow
def test_one_scale_of_sixty_effects_is_learned_from_fewer_rows_than_a_quadratic_has_terms(rng):
    def model(z):
        return z[:, :1] + z[:, 1:2] * z[:, 2:]

    z, fresh = rng.normal(size=(250, 62)), rng.normal(size=(100, 62))
    fitted = smooth.fit(rng, design(z, model(z)), [identity(62)])
    assert np.abs(fitted.emulator(fresh, np) - model(fresh)).max() < 0.01
    with jax.enable_x64(True):
        traced = jax.jit(smooth.SmoothEmulator.__call__)(fitted.emulator, fresh)
    np.testing.assert_allclose(traced, fitted.emulator(fresh, np), atol=1e-4)


def test_products_are_emulated_in_their_logarithm(rng):
    slopes = rng.normal(0, 0.1, (20, 30))
    z, fresh = rng.normal(size=(2, 100, 20))
    fitted = smooth.fit(rng, design(z, 100 * np.exp(z @ slopes)), [identity(20)])
    np.testing.assert_allclose(fitted.emulator(fresh, np), 100 * np.exp(fresh @ slopes), rtol=1e-4)


@pytest.mark.slow
def test_the_stated_error_is_that_on_fresh_rows(rng):
    z, fresh = rng.normal(size=(2, 250, 10))
    fitted = smooth.fit(rng, design(z, np.abs(z), unit=1), [identity(10)])
    squares = np.sum((fitted.emulator(fresh, np) - np.abs(fresh)) ** 2, axis=1)
    assert fitted.error == pytest.approx(np.sqrt(squares.mean()), rel=0.2)


def test_a_linear_fit_tells_exact_from_curved_and_trendless(rng):
    z = rng.normal(size=(200, 10))
    linear, bent, even = (
        smooth.linear_fit(design(z, y), identity(10)) for y in (2 * z, z + 0.01 * z**2, z**2)
    )
    assert linear.is_exact and not bent.is_exact
    assert bent.explained > 0.99 and even.explained < 0.2


class NormalOfUnknownLevel(struct.PyTreeNode):
    def log_prob(self, x, point):
        return jax.scipy.stats.norm.logpdf(x, point[0], jnp.exp(point[1][0])).sum()


def test_errors_as_further_noise_are_the_integral_over_them(rng):
    z = rng.normal(size=(60, 3))
    rows = design(z, np.abs(z) + z, unit=1)
    emulator = smooth.fit(rng, rows, [identity(3)]).emulator
    variance = 30 * emulator.variance
    likelihood = SmoothLikelihood(
        emulator=emulator,
        density=NormalOfUnknownLevel(),
        observation=rows.observation,
        steered=np.arange(3),
        read=np.array([3]),
        variance=variance,
        reference=np.zeros(1),
        elements=3.0,
        x64=False,
    )
    errors = emulator.decoder.T * variance @ emulator.decoder
    points = rng.normal(size=(4, 4))
    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(SmoothLikelihood.log_prob, (None, 0)))(likelihood, points)
    for point, mean, value in zip(
        points, emulator(points[:, :3], np), np.array(found), strict=True
    ):
        exact = stats.multivariate_normal(mean, errors + np.exp(2 * point[3]) * np.eye(3))
        assert value == pytest.approx(exact.logpdf(rows.observation), abs=1e-3)


def test_weights_move_a_marginal_only_if_they_depend_on_it(rng):
    z = rng.normal(size=(20_000, 2))
    assert movement(z, 0.3 * z[:, 0]).seen == pytest.approx(0.3, abs=0.03)
    unrelated = movement(z[:, 1:], 0.3 * z[:, 0])
    assert unrelated.noise == pytest.approx(np.sqrt(np.expm1(0.09) / len(z)), rel=0.05)
    assert unrelated.seen < 4 * unrelated.noise
