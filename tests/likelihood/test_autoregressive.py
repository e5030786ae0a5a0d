"""The learned likelihood: which layout held-out rows choose, and what it then gives."""

import jax
import numpy as np
import pytest
from scipy import stats

from jswyft.likelihood import autoregressive
from jswyft.likelihood.autoregressive_fit import Layout, _start, arrange, layouts, learn
from jswyft.likelihood.learner import Pairs

N, LENGTH = 2400, 40


def series(rng, u, memory):
    x = rng.standard_normal((len(u), LENGTH))
    for t in range(1, LENGTH):
        x[:, t] = memory * x[:, t - 1] + np.sqrt(1 - memory**2) * x[:, t]
    return u + np.exp(u / 2) * x


def learned(x, u):
    rows = Pairs(u, np.float32(x), N // 10)
    return learn(np.random.default_rng(1), rows, 1, layouts(rows, 1), effort=0.4)


@pytest.mark.parametrize("length", [2, 10, 200])
@pytest.mark.parametrize(
    ("model", "are_trials"),
    [
        (lambda own, shared, e: shared + np.exp(shared / 2) * e, True),
        (lambda own, shared, e: own + e, False),
        (lambda own, shared, e: np.exp(own) * e, False),
        (lambda own, shared, e: 1.0 * (own + e > 0), False),
    ],
)
def test_numbers_that_measure_parameters_of_their_own_are_no_trials(length, model, are_trials):
    rng = np.random.default_rng(0)
    u = rng.standard_normal((500, 5))
    x = model(u[:, np.arange(length) % 5], u[:, :1], rng.standard_normal((500, length)))
    found = layouts(Pairs(u, x, 50), 1)
    assert (Layout(1, independent=True) in found) == are_trials
    assert (Layout(None, independent=True) in found) != are_trials


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.7])
def test_trials_and_a_series_are_told_apart_and_get_their_likelihood(memory):
    rng = np.random.default_rng(0)
    u, grid = rng.uniform(-1.5, 1.5, (N, 1)), np.linspace(-0.5, 0.5, 16)[:, None]
    model, layout = learned(series(rng, u, memory), u)
    assert layout == Layout(1, independent=not memory)
    x, correlation = (
        series(rng, np.zeros((30, 1)), memory),
        memory ** np.abs(np.arange(LENGTH) - np.arange(LENGTH)[:, None]),
    )
    exact = [
        stats.multivariate_normal(np.full(LENGTH, a), np.exp(a) * correlation).logpdf(x)
        for a in grid[:, 0]
    ]
    found = np.transpose([autoregressive.log_likelihoods(model, one, grid) for one in x])
    assert np.std(found - exact, axis=0).mean() < 0.15 * np.std(exact, axis=0).mean()
    made = np.asarray(autoregressive.sample(model, np.zeros(2, "u4"), np.ones((2000, 1))))
    assert (made.mean(), made.std()) == pytest.approx((1, np.exp(0.5)), rel=0.1)
    assert np.corrcoef(made[:, 20], made[:, 21])[0, 1] == pytest.approx(memory, abs=0.1)


@pytest.mark.parametrize("half", [1e-6, 0.05, 2.0])
def test_the_mass_of_a_cell_is_a_normals(half):
    middle = np.linspace(-3, 3, 25)
    found = autoregressive._log_mass(middle, half, True, True)
    exact = stats.norm.cdf(middle + half) - stats.norm.cdf(middle - half)
    np.testing.assert_allclose(np.exp(found), exact, rtol=0.04)
    above = np.exp(autoregressive._log_mass(middle, half, True, False))
    np.testing.assert_allclose(above, stats.norm.sf(middle - half), atol=1e-3)


def test_the_start_finds_a_deviation_that_follows_one_parameter_of_two():
    rng = np.random.default_rng(0)
    u = rng.standard_normal((300, 2))
    x = u[:, :1] + np.exp(u[:, 1:] / 2) * rng.standard_normal((300, 10))
    model = _start(rng, Pairs(u, x, 30), 1, Layout(1, True), 1)
    # 2,700 examples give the slope to 0.014.
    np.testing.assert_allclose(model.tilt[0], [0, 0.5, 0, 0, 0], atol=0.05)


@pytest.mark.slow
def test_a_hidden_variance_is_remembered_in_a_series_longer_than_a_span():
    length = 300

    def variances(beta, steps, known):
        """Of returns that are `known`, or else of those that unit `steps` make."""
        found = np.ones((len(beta), length))
        for t in range(1, length):
            square = steps[:, t - 1] ** 2 * (1 if known else found[:, t - 1])
            found[:, t] = 0.05 + (0.95 - beta) * square + beta * found[:, t - 1]
        return found

    rng = np.random.default_rng(0)
    u, steps = rng.uniform(-1.7, 1.7, (3000, 1)), rng.standard_normal((3000, length))
    x = steps * variances(0.8 + 0.07 * u[:, 0], steps, known=False) ** 0.5
    model = jax.device_put(learn(rng, Pairs(u, np.float32(x), 300), 1, [Layout(1)], 0.5)[0])
    exact = stats.norm.logpdf(x, 0, variances(0.8 + 0.07 * u[:, 0], x, known=True) ** 0.5)[:256]
    found = jax.jit(jax.vmap(model.log_prob))(x[:256], u[:256])
    blind = stats.norm.logpdf(x[:256], 0, x.std()).mean()
    assert exact.mean() - found.mean() / length < 0.04 * (exact.mean() - blind)


@pytest.mark.slow
def test_counts_get_masses_that_sum_to_one_and_are_drawn_whole():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (4000, 1))
    model = learn(rng, Pairs(u, np.float32(rng.poisson(2 * np.exp(u))), 400), 1, [Layout()], 1)[0]
    counts = np.arange(model.ends.max() + 1)
    masses = np.exp(jax.vmap(model.log_prob, (0, None))(counts[:, None], np.zeros(1)))
    assert masses.sum() == pytest.approx(1, abs=0.03)
    assert np.abs(masses - stats.poisson.pmf(counts, 2)).sum() / 2 < 0.06
    made = np.asarray(autoregressive.sample(model, np.zeros(2, "u4"), np.zeros((4000, 1))))
    assert np.abs((made == counts).mean(axis=0) - masses).sum() / 2 < 0.05


@pytest.mark.parametrize(
    ("shapes", "order", "channels"),
    [
        ([(3, 2)], [0, 1, 2, 3, 4, 5], 2),
        ([(2, 3)], [0, 3, 1, 4, 2, 5], 2),
        ([(3,), (3,)], [0, 3, 1, 4, 2, 5], 2),
        ([(3,), ()], [0, 1, 2, 3], 1),
    ],
)
def test_channels_are_read_step_by_step(shapes, order, channels):
    found = arrange(shapes)
    assert (found[0].tolist(), found[1]) == (order, channels)


@pytest.mark.parametrize("is_integer", [False, True])
def test_finding_the_law_of_independent_draws_once_changes_no_value(is_integer):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (200, 1))
    x = np.float32(np.round(3 * series(rng, u, 0)) if is_integer else series(rng, u, 0))
    model = _start(rng, Pairs(u, x, 20), 1, Layout(1, True), 2)
    last = np.float32(rng.normal(0, 0.05, model.params["last"].shape))
    model = model.replace(params=model.params | {"last": last})
    assert model.iid and not _start(rng, Pairs(u, x, 20), 1, Layout(2, True), 1).iid
    once, each = (
        autoregressive.log_likelihoods(model.replace(iid=iid), x[0], u[:8]) for iid in (True, False)
    )
    np.testing.assert_allclose(once, each, rtol=1e-5)


def start_and_error(rng, x, theta, exact, integers=()):
    """The linear start of a series, and its errors (n, steps) in deviations of the true noise."""
    u = (theta - theta.mean(axis=0)) / theta.std(axis=0)
    model = _start(rng, Pairs(u, np.float32(x), 10), 1, Layout(1), 1, integers)
    place = np.arange(x.shape[1])
    past = model.scaled(x, xp=np)[:, model.before(place, np)] * model.sees
    terms = model.terms(np.repeat(u, len(place), axis=0), past.reshape(x.size, -1), np)
    found = (terms @ model.slope[0]).reshape(x.shape)
    unit = model.scaling[1, 0] * model.scaling[3, 0]
    return model, (found - model.straightened(model.scaled(exact, xp=np), np)) * unit


def echoes(rng, gain, lag, length=100):
    """Series x = gain · (x so many steps before) + noise, and the means of their steps."""
    x, rows = np.zeros((len(gain), lag.max() + length)), np.arange(len(gain))
    noise = rng.standard_normal((len(gain), length))
    for t in range(length):
        x[:, t - length] = gain * x[rows, t - length - lag] + noise[:, t]
    return x[:, -length:], x[:, -length:] - noise


def test_the_start_finds_an_echo_of_either_sign_at_each_lag():
    rng = np.random.default_rng(0)
    gain, lag = rng.uniform(-0.6, 0.6, 1000), rng.integers(9, 15, 1000)
    x, means = echoes(rng, gain, lag)
    _, errors = start_and_error(rng, x, np.column_stack([gain, lag]), means, integers=[1])
    # Ignoring the echo gives 0.36. Fitting 200 terms to 100,000 steps gives 0.045.
    assert errors.std() < 0.045


def test_series_that_explode_do_not_spoil_the_start_for_the_others():
    rng = np.random.default_rng(0)
    gain = rng.uniform(0.8, 1.08, 1000)
    x, means = echoes(rng, gain, np.ones(1000, int))
    model, errors = start_and_error(rng, x, gain[:, None], means)
    assert model.strays and errors[gain < 1].std() < 0.045
    calm = gain < 0.9
    assert not start_and_error(rng, x[calm], gain[calm, None], means[calm])[0].strays


@pytest.mark.parametrize("multiplies", [False, True])
def test_the_noise_of_a_straying_series_grows_with_it_only_if_it_multiplies(multiplies):
    rng = np.random.default_rng(0)
    gain, x = rng.uniform(0.8, 1.08, 1000), np.zeros((1000, 101))
    for t in range(100):
        std = np.hypot(1, 0.03 * multiplies * x[:, t])
        x[:, t + 1] = gain * x[:, t] + std * rng.standard_normal(1000)
    before, x = x[:, :-1], x[:, 1:]
    model, _ = start_and_error(rng, x, gain[:, None], gain[:, None] * before)
    far = np.flatnonzero(np.abs(x[:, -2] / model.scaling[1, 0]) > 2)
    u, place = (gain[far, None] - gain.mean()) / gain.std(), np.full(len(far), 99)
    mean, std = model.linear(u, model.scaled(x[far], xp=np)[:, model.before(place[0], np)], place)
    unit = model.scaling[1, 0] * model.scaling[3, 0] * np.cosh(mean / autoregressive.KNEE)
    exact = np.hypot(1, 0.03 * multiplies * before[far, -1])
    # Only certain growths are tried, which are a factor of 1.8 apart.
    assert len(far) > 20 and np.median(std * unit / exact) == pytest.approx(1, abs=0.35)
