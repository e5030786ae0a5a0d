"""Statistics of large data, their compression, and its likelihood, against exact answers."""

import numpy as np
import pytest

from jswyft.likelihood.statistics import Kinds, Statistics
from jswyft.likelihood.synthetic import PolynomialNormal


def statistics_of(x, observed=None):
    observed = np.ones(x.size, bool) if observed is None else observed.ravel()
    return Statistics.of([x.shape], x.ravel(), observed, np.zeros(x.size, bool))


def fit(y, s, group=None, curved=0, is_integer=False):
    group = np.zeros(s.shape[1], int) if group is None else group
    kinds, is_integer = Kinds(group, group < 0), np.full(y.shape[1], is_integer)
    return PolynomialNormal.fit(y, s, kinds, is_integer=is_integer, curved=curved, folds=4)


def fisher(likelihood, d):
    slopes = (likelihood.mean(0.1 * np.eye(d)) - likelihood.mean(-0.1 * np.eye(d))) / 0.2
    return slopes @ slopes.T


@pytest.mark.parametrize(
    ("shape", "index"),
    [
        ((5000,), (1, 5000)),
        ((1500, 3), (3, 1500)),
        ((1500, 20), (20, 1500)),
        ((2, 40, 48), (2, 40, 48)),
        ((16, 16, 16), (1, 16, 16, 16)),
        ((6, 6, 6, 6, 6), (1, 6**5)),
    ],
)
def test_long_axes_are_the_grid_and_short_ones_hold_channels(shape, index):
    (field,) = statistics_of(np.ones(shape)).fields
    assert field.index.shape == index
    assert np.array_equal(np.sort(field.index.ravel()), np.arange(field.index.size))


def test_a_megapixel_has_as_few_statistics_as_a_small_image():
    x = np.random.default_rng(0).normal(size=(1024, 1024))
    assert len(statistics_of(x).kinds(x.size).group) < 400


def test_statistics_ignore_masked_numbers_and_measure_the_variance():
    rng = np.random.default_rng(0)
    x, observed = rng.normal(size=1100).astype("f4"), rng.random(1100) < 0.8
    statistics = statistics_of(x, observed)
    rows = np.stack([x, np.where(observed, x, 1e6), 3 * x, 0 * x, 1e30 * x])
    own, spoiled, louder, *extreme = statistics.of_rows(rows)
    np.testing.assert_array_equal(own, spoiled)
    assert own[0] == pytest.approx(0, abs=1e-4)
    assert louder[0] == pytest.approx(np.log(9), abs=1e-4)
    assert np.isfinite(extreme).all()


def test_runs_show_the_mean_the_spread_and_the_slope_of_each_object():
    rng = np.random.default_rng(0)
    mean, slope = rng.normal(size=(2, 2000))
    std, u = rng.uniform(0.5, 2, 2000), rng.normal(size=(400, 1))
    rows = mean + u * slope + std * rng.normal(size=(400, 2000))
    blocks = zip(np.split(u, 4), np.split(rows, 4), strict=True)
    (field,) = statistics_of(rows[0]).adapted(blocks, rows[0]).fields
    assert np.corrcoef(field.location[0], mean)[0, 1] > 0.99
    assert np.corrcoef(field.weight[0], 1 / std)[0, 1] > 0.9
    assert abs(np.corrcoef(field.templates[0, 0], slope / std)[0, 1]) > 0.97


def test_a_smooth_slope_is_found_under_noise_that_hides_it_in_each_pixel():
    rng, places = np.random.default_rng(0), np.linspace(-1, 1, 64)
    slope = np.exp(-(places[:, None] ** 2 + places**2) / 0.1)
    slope = (slope - slope.mean()).ravel() / np.linalg.norm(slope - slope.mean())
    u = rng.normal(size=(400, 1))
    rows = 2 * u * slope + rng.normal(size=(400, 64 * 64))
    (field,) = statistics_of(rows[0].reshape(64, 64)).adapted([(u, rows)], rows[0]).fields
    assert abs(field.templates[0].ravel() @ slope) > 0.95  # unfiltered, (1 + 4096 / 1600)^−½ = 0.53


def test_runs_leave_a_uniform_field_uniform():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(100, 2000))
    (field,) = statistics_of(rows[0]).adapted([(rng.normal(size=(100, 2)), rows)], rows[0]).fields
    assert np.ptp(field.location) == np.ptp(field.weight) == 0


def test_the_compression_keeps_the_fisher_information_under_shared_noise():
    rng = np.random.default_rng(0)
    slopes, shared = 0.4 * rng.normal(size=(2, 100)), 3 * rng.normal(size=(3, 100))
    slopes += shared[:2]  # so weighing each statistic by itself would lose nearly all
    y = rng.normal(size=(6000, 2))
    s = y @ slopes + rng.normal(size=(6000, 3)) @ shared + rng.normal(size=(6000, 100))
    exact = slopes @ np.linalg.solve(np.eye(100) + shared.T @ shared, slopes.T)
    ratios = np.linalg.eigvals(np.linalg.solve(exact, fisher(fit(y, s), 2)))
    # The weights of a fold cost 100 / 4,500 of it, and a variance from 6,000 rows errs by 2%.
    np.testing.assert_allclose(ratios, 0.98, atol=0.08)


def test_more_statistics_than_rows_do_not_make_it_overconfident():
    rng = np.random.default_rng(0)
    y, slopes = rng.normal(size=(1150, 2)), 0.2 * rng.normal(size=(2, 400))
    s = y @ slopes + rng.normal(size=(1150, 400))
    likelihood = fit(y[:150], s[:150])
    errors = likelihood.compression(s[150:]) - likelihood.mean(y[150:])
    assert 0.6 < np.mean(errors**2) < 1.25  # rows that shaped the compression would give 1.5
    assert np.linalg.eigvalsh(fisher(likelihood, 2)).min() > 8  # of 16


def test_a_group_that_tells_nothing_is_dropped():
    rng = np.random.default_rng(0)
    y, group = rng.normal(size=(1000, 1)), np.repeat([0, 1, 2], [5, 100, 5])
    likelihood = fit(y, y * (group != 1) + rng.normal(size=(1000, 110)), group)
    assert np.array_equal(likelihood.compression.matrix[:, 0] != 0, group != 1)


def test_groups_are_selected_even_from_fewer_rows_than_statistics():
    rng = np.random.default_rng(0)
    y, group = rng.normal(size=(200, 1)), np.repeat([0, 1, 2], [5, 150, 150])
    likelihood = fit(y, 2 * y * (group == 0) + rng.normal(size=(200, 305)), group)
    assert np.array_equal(likelihood.compression.matrix[:, 0] != 0, group == 0)


def test_a_curved_direction_finds_the_size_of_a_parameter_whose_sign_is_lost():
    rng = np.random.default_rng(0)
    y = rng.uniform(-1, 1, (1000, 1))
    s = y**2 * (np.arange(20) < 4) + 0.1 * rng.normal(size=(1000, 20))
    likelihood, points = fit(y, s, curved=4), np.array([[0.5], [-0.5], [0.35**0.5]])
    values = likelihood.log_prob(likelihood.compression(0.25 * (np.arange(20) < 4)), points)
    np.testing.assert_allclose(values, [0, 0, -2], atol=0.5)


def test_each_value_of_an_integer_may_have_a_signal_of_its_own():
    rng = np.random.default_rng(0)
    y, values = rng.integers(8, size=(800, 1)).astype(float), np.arange(8.0)[:, None]
    likelihood = fit(y, 4 * (y == values.T) + rng.normal(size=(800, 8)), curved=32, is_integer=True)
    found = likelihood.log_prob(likelihood.compression(4.0 * (values[:, 0] == 5)), values)
    np.testing.assert_allclose(found, np.where(values[:, 0] == 5, 0, -16), atol=4)
