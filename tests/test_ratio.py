import dataclasses

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import integrate, stats

import jswyft as js
from examples.benchmarks import measures
from jswyft import devices
from jswyft.ratio import table as tables
from jswyft.ratio.densities import Mixture
from jswyft.ratio.scaling import Scaling
from tests import exact
from tests.cache.helpers import assert_follows

KEY = jax.random.key(0)
RNG = np.random.default_rng
NORMAL = RNG(0).standard_normal((4000, 1))


def fit(bend=np.positive, *, settings, **options):
    """Heads on the table's own rows."""
    options["settings"] = dataclasses.replace(settings, steer=False)
    problem, (theta, output) = exact.GAUSSIAN, exact.table()
    return js.fit(
        KEY, problem.prior, theta, bend(output), problem.observation, noise=exact.NOISE, **options
    )


def test_a_cut_mixture_is_normalised_and_its_draws_follow_it():
    mixture = Mixture(
        jnp.array([0.0, 1.0]), jnp.array([-1.0, 2.5]), jnp.array([-1.0, 0.0]), -1.2, 1.0
    )
    s = np.linspace(-1.2, 1.0, 2001)
    density = stats.norm.pdf(s, -1, 1 / np.e) + np.e * stats.norm.pdf(s, 2.5)
    cdf = integrate.cumulative_trapezoid(density, s, initial=0)
    np.testing.assert_allclose(jax.vmap(mixture.log_prob)(s), np.log(density / cdf[-1]), atol=1e-4)
    draws = jax.jit(jax.vmap(mixture.sample))(jax.random.uniform(KEY, (4000, 2)))
    assert_follows(draws, lambda x: np.interp(x, s, cdf / cdf[-1]))


def test_a_component_in_the_very_middle_of_its_support_keeps_its_mass():
    rng = RNG(0)
    low, high, log_std = np.float32(rng.uniform([-2, 1, -1], [-1, 2, 0], (4096, 3))).T
    mixture = Mixture(
        np.zeros((1, 4096), np.float32), (low + high)[None] / 2, log_std[None], low, high
    )
    std = np.exp(log_std)
    reach = (high - low) / 2 / std
    peak = stats.truncnorm.logpdf(0, -reach, reach, 0, std)
    np.testing.assert_allclose(
        devices.jit(Mixture.log_prob)(mixture, mixture.mean[0]), peak, atol=1e-4
    )


@pytest.mark.parametrize(("factor", "shift"), [(1e-21, 0), (1e30, 0), (1, 1e3)])
def test_scaling_is_blind_to_units(factor, shift):
    rows = np.float32(factor * NORMAL + shift)
    np.testing.assert_allclose(Scaling.fit(rows)(rows), Scaling.fit(NORMAL)(NORMAL), atol=1e-3)


@pytest.mark.parametrize(
    "rows",
    [
        np.where(RNG(1).random((4000, 1)) < 0.005, 1e30, NORMAL),
        RNG(1).standard_cauchy((4000, 1)),
        np.exp(8 * NORMAL),
        RNG(1).poisson(3, (4000, 1)),
        NORMAL > 0,
        NORMAL * (1 + 2j),
    ],
    ids=["outliers", "heavy tails", "decades", "integers", "booleans", "complex"],
)
def test_the_bulk_of_any_feature_is_spread_to_order_one(rows):
    scaled = np.asarray(Scaling.fit(rows)(rows))
    assert np.abs(scaled).max() <= 16
    assert 0.5 < np.ptp(np.quantile(scaled, [0.25, 0.75])) < 2.5


def test_a_constant_feature_becomes_zero():
    assert not Scaling.fit(np.full((100, 1), 7.0))(np.array([[7.0], [9.0]])).any()


@pytest.mark.slow
def test_the_papers_classifier_finds_the_exact_posterior():
    posterior = fit(settings=js.Settings(estimator="paper", ensemble=1))
    assert exact.error(posterior, exact.GAUSSIAN.exact) < 0.05


@pytest.mark.slow
def test_four_devices_train_as_one_does():
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")), "rows")
    one, four = (
        fit(np.square, settings=js.Settings(steps=30, ensemble=1, mesh=m)) for m in (None, mesh)
    )
    assert np.abs(one.params[0]["heads"]["last"]["kernel"]).max() > 0.01
    for a, b in zip(jax.tree.leaves(one.params), jax.tree.leaves(four.params), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)


@pytest.mark.slow
def test_separate_modes_keep_shapes_that_no_normal_has():
    rng = RNG(0)
    theta = rng.choice([-1, 1], (8000, 1)) * (0.7 + rng.exponential(0.1, (8000, 1)))
    table = js.ratio.Table.of(theta, rng.standard_normal((8000, 2)))
    network, _ = js.ratio.train(KEY, table, [(0, ())], settings=js.Settings(ensemble=1))
    density = network.density(0, jnp.zeros(2), jnp.zeros(1))
    draws = jax.jit(jax.vmap(density.sample))(jax.random.uniform(KEY, (40_000, 2)))
    assert measures.error_1d(draws[:, None], theta) < 0.08  # a normal for each mode gives 0.25


def test_a_row_of_weight_three_counts_as_three_rows():
    table = js.ratio.Table.of(NORMAL, NORMAL + RNG(1).standard_normal(NORMAL.shape))
    network, loss = js.ratio.init(KEY, table, [(0, ())]), jax.jit(js.ratio.loss)
    weighted = table.take(np.array([0, 1, 2, 3])).replace(weight=np.float32([3, 1, 0, 0]))
    repeated = table.take(np.array([0, 0, 0, 1]))
    np.testing.assert_allclose(loss(network, weighted), loss(network, repeated), rtol=1e-5)


@pytest.mark.slow
def test_an_odd_number_of_heads_trains_in_two_halves_and_each_keeps_its_target():
    # Each coordinate is its own function of one feature, which the linear start cannot follow.
    x = RNG(0).uniform(-1, 1, (2000, 1))
    s = np.cos(np.pi * x + np.arange(5)) / 2 + 0.05 * RNG(1).standard_normal((2000, 5))
    table, settings = js.ratio.Table.of(s, x), js.Settings(steps=500, ensemble=1)
    links, flatten = [(target, ()) for target in range(5)], js.featurizers.Flatten()
    network, curves = js.ratio.train(KEY, table, links, flatten, settings)
    losses = js.ratio.loss(network, table.filled(1024))[:, 0]
    np.testing.assert_allclose(losses, stats.norm(0, 0.05).entropy(), atol=0.15)
    assert curves.held_out[-1] == pytest.approx(float(losses.mean()), abs=0.15)


@pytest.mark.slow
def test_a_diverged_training_is_an_error():
    with pytest.raises(js.JswyftError, match=r"diverged.*learning rate"):
        fit(settings=js.Settings(steps=100, ensemble=1, optimizer=optax.sgd(1e6)))


class Noisy(nn.Module):
    @nn.compact
    def __call__(self, x, train=False):
        hidden = nn.BatchNorm(use_running_average=not train)(nn.Dense(16)(x))
        return jnp.column_stack([x, nn.Dropout(0.2, deterministic=not train)(hidden)])


@pytest.mark.slow
def test_a_module_with_dropout_and_batch_statistics_trains_saves_and_sees_rows_alone(tmp_path):
    posterior = fit(featurizer=Noisy(), settings=js.Settings(steps=400, ensemble=1))
    assert exact.error(posterior, exact.GAUSSIAN.exact) < 0.06
    features = jax.jit(posterior.network(0).features)
    alone, among = features(jnp.ones((2, 2))), features(jnp.array([[1.0, 1.0], [5.0, -3.0]]))
    np.testing.assert_array_equal(alone[0], among[0])
    js.save(tmp_path / "p", posterior)
    with pytest.raises(js.JswyftError, match="featurizer=Noisy"):
        js.load(tmp_path / "p")
    with pytest.raises(js.JswyftError, match="not the Noisy"):
        js.load(tmp_path / "p", featurizer=js.featurizers.Flatten())
    assert js.load(tmp_path / "p", featurizer=Noisy())["a"].median() == posterior["a"].median()


def test_the_order_of_trials_does_not_matter():
    x, module = jax.random.normal(KEY, (3, 20, 2)), js.featurizers.Trials()
    features, variables = jax.jit(module.init_with_output)(KEY, x)
    np.testing.assert_allclose(jax.jit(module.apply)(variables, x[:, ::-1]), features, atol=1e-5)


def test_compression_starts_from_the_direction_of_the_signal():
    signal = NORMAL[:256] * np.sin(np.arange(2000) / 50)
    x = np.float32(signal + RNG(1).standard_normal(signal.shape))
    features = jax.jit(js.featurizers.Compress().init_with_output)(KEY, x)[0]
    assert abs(np.corrcoef(features[:, 0], NORMAL[:256, 0])[0, 1]) > 0.99


def test_rows_that_do_not_fit_are_streamed_and_none_held_out_is_trained_on(monkeypatch):
    monkeypatch.setattr(tables, "POOL_BYTES", 2**12)
    numbers = np.arange(2000.0)
    table = js.ratio.Table.of(numbers[:, None], numbers)
    held_out, training = js.ratio.training.hold_out(table)
    pools = training.pools(RNG(0))
    seen = [next(pools)[0].output for _ in range(400)]
    assert len(seen[0]) <= 256
    assert set(np.concatenate(seen)) == set(numbers) - set(held_out.index)


@pytest.mark.parametrize(
    "options", [{"width": 0}, {"steps": 1.5}, {"estimator": "flow"}, {"optimizer": "adam"}]
)
def test_wrong_settings_are_refused(options):
    with pytest.raises(js.JswyftError, match=next(iter(options))):
        js.Settings(**options)


@pytest.mark.parametrize(
    ("method", "wrong", "message"),
    [
        ("__hash__", None, "hashable"),
        ("loss", lambda self, params, context, target, contrast: target.sum(), "for each row"),
        ("density", lambda self, params, context: context.center, "Mixture or a js.ratio.Grid"),
        ("density", lambda self, params, context: float(context.center), "under jax.jit"),
    ],
)
def test_a_faulty_estimator_is_refused_before_any_run(method, wrong, message):
    faulty = type("Faulty", (js.ratio.MixtureDensity,), {method: wrong})
    with pytest.raises(js.JswyftError, match=message):
        js.Settings(estimator=faulty())


@pytest.mark.parametrize(
    ("name", "estimator"),
    [("mixture", js.ratio.MixtureDensity(8, 2, 3)), ("paper", js.ratio.Classifier(8, 2))],
)
def test_a_name_is_an_alias_of_its_estimator(name, estimator):
    table = js.ratio.Table.of(NORMAL, NORMAL + RNG(1).standard_normal(NORMAL.shape))
    settings = js.Settings(estimator=name, width=8, depth=2, components=3)
    both = settings, js.Settings(estimator=estimator)
    exact.assert_identical(*(js.ratio.init(KEY, table, [(0, ())], None, each) for each in both))
    assert settings.steers == both[1].steers == (name == "mixture")


def test_training_cannot_leak_a_strong_signal_into_the_weak_features():
    x = np.outer(np.linspace(-2, 2, 64), np.ones(1000))
    x = np.float32(x + 0.01 * np.random.default_rng(0).standard_normal(x.shape))
    module = js.featurizers.Compress(4)
    before, variables = jax.jit(module.init_with_output)(KEY, x)
    moved = {"params": jax.tree.map(lambda a: a + 1, variables["params"])}
    # Along the signal, that step would move every feature by 600 times the noise.
    np.testing.assert_allclose(jax.jit(module.apply)(variables | moved, x), before, atol=0.01)
