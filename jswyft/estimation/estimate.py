"""From rows to a posterior: the table that heads train on, the 1-dim heads, then the orders."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.cache import Rows
from jswyft.devices import in_blocks
from jswyft.errors import InputError, SimulatorError
from jswyft.estimation import balance, precision
from jswyft.estimation.missing import presence
from jswyft.estimation.opinions import Opinions
from jswyft.estimation.problem import Problem, noise_arguments
from jswyft.keys import host_rng, subkey
from jswyft.likelihood.autoregressive_fit import SHORT
from jswyft.likelihood.summary import Summary
from jswyft.outputs import PyTree, Structure
from jswyft.posterior import Posterior
from jswyft.posterior.outliers import OutlierTest, measure
from jswyft.posterior.posterior import conditionals_of
from jswyft.posterior.tabulated import log_prior_in
from jswyft.priors import Region
from jswyft.progress import TrainingMonitor
from jswyft.ratio import Batch, MixtureDensity, Network, Support, Table, featurizers, train
from jswyft.ratio.start import Conditional
from jswyft.ratio.table import Noise, draw_seeds, observe
from jswyft.ratio.training import hold_out
from jswyft.training import Curves

Orders = tuple[tuple[int, ...], ...]

FEWEST_ROWS = 20
_SAMPLE_BYTES, _SAMPLE_ROWS = 2**26, 1024
_LOSS_ROWS = 32
_SYNTHETIC_STEPS = 0.45  # of the steps that so many real rows would get
_WIDENINGS = (0.0, 0.06, 0.12, 0.2, 0.3, 0.45)  # logarithms
_BLIND = 0.25  # where fewer runs than this finish, the heads know too little to cut


class TrainingSet(NamedTuple):
    """Rows of a region, ready for training.

    Attributes:
        theta: (n, d) the points of all the table's rows.
        blind: (n, columns) the coordinates of missing rows from where nearly all are missing.
        summary: what made the table's outputs from data, if they are not the model's own.
        origin: for rows that have their noise already: the model's structure, and that noise.
        simulated: the table without any rows at the observation itself.
        is_synthetic: whether there are so many rows that heads cannot overfit.
        opinions: on the posterior at the observation, from the likelihood that made the rows.
    """

    region: Region
    table: Table
    theta: np.ndarray
    blind: np.ndarray
    summary: Summary | None = None
    origin: tuple[Structure, Noise | None] | None = None
    simulated: Table | None = None
    is_synthetic: bool = False
    opinions: Opinions | None = None

    def validate(self, problem: Problem) -> tuple[PyTree, Structure]:
        """The observation in the form of these rows with their noise, and that form."""
        own = Structure.of(self.table.rows.output, batched=True), self.table.noise
        return problem.validate(self.region.columns, *(self.origin or own))


class NoisyRows(NamedTuple):
    """Rows that a learned model has made or summarised. The attributes are a `TrainingSet`'s."""

    region: Region
    summary: Summary | None
    origin: tuple[Structure, Noise | None]
    theta: np.ndarray
    output: PyTree


class Estimate(NamedTuple):
    """The 1-dim marginals, with the course of their training.

    Attributes:
        ranks: (n, columns) the posterior's mass below the truth, for held-out rows.
        sample_size: how many of those are distinct rows, and not the same with other noise.
    """

    posterior: Posterior
    curves: Curves
    ranks: np.ndarray
    sample_size: int


def prepare(
    key: jax.Array,
    problem: Problem,
    region: Region,
    rows: Rows,
    noise: Noise | None,
    order: np.ndarray | None = None,
) -> TrainingSet:
    """Prepare `rows`, which are used in `order` if their own is not random.

    A failure is an outcome that was not observed, so only good rows are paired with their θ. The
    contrast is the prior itself, failing points included. Missing rows are no outcome at all: the
    others are weighted up where they are common.
    """
    order = np.arange(len(rows)) if order is None else order
    index = order[rows.ok[order]]
    if len(index) < FEWEST_ROWS:
        raise (InputError if rows.ok.all() else SimulatorError)(
            f"Only {len(index)} of {len(rows.ok)} rows have an output, and training needs "
            f"{FEWEST_ROWS}. Ask for more rows, or narrow the prior to where the model works."
        )
    fitted, transform = list(problem.fitted), region.transform()
    theta = np.asarray(region.columns.pack(rows.theta), float)
    coords = transform.encode(theta).astype(np.float32)
    contrast = transform.encode(region.product.draw_matrix(host_rng(key), len(coords))).astype(
        np.float32
    )
    present = presence(key, coords, rows.missing)
    weight = (1 / present).astype(np.float32)
    arguments = noise and noise_arguments(region.columns, theta)
    batch = Batch(coords[:, fitted], rows.output, weight, contrast[:, fitted], arguments)
    table = Table(batch, support_of(region, fitted), index, noise)
    if noise is not None:
        # Among the rows that are trained on, and the failed ones between them.
        learned, size = hold_out(table)[1], table.fitting(_SAMPLE_BYTES, _SAMPLE_ROWS)
        trained = order[np.argmax(order == learned.index[0]) :]
        weight[trained] *= balance.weights(host_rng(key, 1), region, coords, trained, learned, size)
    sample = index[: table.fitting(_SAMPLE_BYTES // 4, _SAMPLE_ROWS)]
    some = jax.tree.map(lambda leaf: np.asarray(leaf[sample]), (rows.output, arguments))
    precision.check_outputs(some[0], noise, some[1], zoomed=region.mass < 0.1)
    return TrainingSet(region, table, theta, batch.coordinates[rows.missing & (present < _BLIND)])


def summarised(rng: np.random.Generator, problem: Problem, rows: NoisyRows) -> TrainingSet:
    """Prepare rows that have their noise already."""
    region, summary, origin, theta, output = rows
    fitted, weight = list(problem.fitted), np.ones(len(theta), np.float32)
    coords, contrast = (
        region.transform().encode(points)[:, fitted].astype(np.float32)
        for points in (theta, region.product.draw_matrix(rng, len(theta)))
    )
    batch = Batch(coords, output, weight, contrast)
    table = Table(batch, support_of(region, fitted), np.arange(len(theta)))
    return TrainingSet(region, table, theta, coords[:0], summary, origin)


def synthetic_set(
    rng: np.random.Generator,
    problem: Problem,
    noisy: NoisyRows,
    draws: np.ndarray,
    observed: PyTree,
    blur: float = 0.0,
) -> TrainingSet:
    """Prepare synthetic data, with any `draws` (n, d) of the posterior at the observation.

    Args:
        observed: what heads see of the observation, as a batch of one.
        blur: the deviation of a normal noise that is redrawn on the features of the other rows.
    """

    def joined(rows: np.ndarray, one: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, np.repeat(one, len(draws), axis=0)])

    n, theta = len(noisy.theta), np.concatenate([noisy.theta, draws])
    output = jax.tree.map(joined, noisy.output, observed)
    data = summarised(rng, problem, noisy._replace(theta=theta, output=output))
    index, sizes = rng.permutation(len(theta)), np.float32(blur) * (np.arange(len(theta)) < n)
    rows, noise = data.table.rows.replace(theta=sizes), _blurred if blur else None
    table = Table(rows, data.table.support, index, noise)
    simulated = dataclasses.replace(table, index=index[index < n])
    return data._replace(table=table, simulated=simulated, is_synthetic=True)


def _blurred(key: jax.Array, size: jax.Array, features: jax.Array) -> jax.Array:
    return features + size * jax.random.normal(key, features.shape, features.dtype)


def support_of(region: Region, fitted: list[int]) -> Support:
    """That of the coordinates of some columns."""
    transform = region.transform().take(np.array(fitted))
    support = Support.flat(transform.low, transform.high)
    log_prior = log_prior_in(transform, support.nodes().T.astype(float)).T
    return support.replace(
        step=transform.step, log_prior=log_prior - log_prior.max(1, keepdims=True)
    )


def estimate(
    key: jax.Array,
    problem: Problem,
    data: TrainingSet,
    monitor: TrainingMonitor,
    effort: float = 1.0,
) -> Estimate:
    """Train a fresh head for every 1-dim marginal."""
    region, table, rng = data.region, data.simulated or data.table, host_rng(key, 2)
    observation, structure = data.validate(problem)
    conditionals = [(slot, ()) for slot in range(len(problem.fitted))]
    network, curves = train_heads(key, problem, data, conditionals, monitor, effort)

    size, held_out = table.fitting(_SAMPLE_BYTES, _SAMPLE_ROWS), hold_out(table)[0]
    some, unseen = (
        observe(table.noise, draw_seeds(rng, size), part.filled(size)) for part in (table, held_out)
    )
    visible = some.output if data.summary else structure.hide(some.output)
    arguments = network, visible, unseen.output, unseen.coordinates
    measures, ranks = jax.device_get(_survey(*jax.device_put(arguments)))
    posterior = Posterior(
        (network.params,),
        observation,
        region,
        region.transform().take(np.array(problem.fitted)),
        (network.replace(params=None, summary=data.summary),),
        OutlierTest.fit(network, measures, len(table)),
        problem.fitted,
        (),
        structure,
        problem.stated_edges,
    )
    return Estimate(posterior, curves, ranks[unseen.weight > 0], min(size, len(held_out)))


def train_heads(
    key: jax.Array,
    problem: Problem,
    data: TrainingSet,
    conditionals: Sequence[Conditional],
    monitor: TrainingMonitor,
    effort: float = 1.0,
) -> tuple[Network, Curves]:
    """A head for each of `conditionals`, on the features that suit these rows."""
    table, settings, structure = data.table, problem.settings, data.validate(problem)[1]
    if structure.masked and data.summary is None:  # a summary reads only what was observed
        table = dataclasses.replace(table, masks=tuple(structure.masks))
    if data.is_synthetic:  # an ensemble then has nothing to average away
        settings = dataclasses.replace(settings, ensemble=settings.ensemble or 1)
        effort *= _SYNTHETIC_STEPS
    featurizer = problem.featurizer if data.origin is None else featurizers.Flatten()
    if data.origin is not None and data.summary is None and problem.size > SHORT:
        featurizer = None  # long synthetic data, from a likelihood that gives no features
    network, curves = train(
        key, table, conditionals, featurizer, settings, monitor.training, effort
    )
    if data.origin is not None and not data.is_synthetic:
        network = _recalibrated(network, table)
    return network, curves


def _recalibrated(network: Network, table: Table) -> Network:
    """Widened as held-out rows prefer: features look too telling on rows that shaped them."""
    if not isinstance(estimator := network.estimator, MixtureDensity):
        return network
    held_out, params = hold_out(table)[0], network.params
    rows = held_out.filled(len(held_out))
    tried = (
        network.replace(params=params | {"heads": estimator.widened(params["heads"], step)})
        for step in _WIDENINGS
    )
    return min(tried, key=lambda each: _mean_losses(each, rows.coordinates, rows.output).mean())


@devices.jit
def _survey(
    network: Network, some: PyTree, unseen: PyTree, coords: jax.Array
) -> tuple[Any, jax.Array]:
    features = network.features(unseen)

    def ranks(head: jax.Array) -> jax.Array:
        def row(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
            return network.density(head, *pair).cdf(pair[1][head])

        block = 32 if network.gridded else len(coords)
        return jax.lax.map(row, (features, coords), batch_size=min(block, len(coords)))

    return measure(network, some), jax.lax.map(ranks, jnp.arange(coords.shape[1])).T


def held_out_losses(posterior: Posterior, theta: np.ndarray, output: PyTree) -> np.ndarray:
    """The mean loss of the 1-dim marginals for each of some rows with their noise."""
    coords = posterior.transform.encode(theta[:, list(posterior.fitted)]).astype(np.float32)
    return _mean_losses(posterior.network(0), coords, output)


def _mean_losses(network: Network, coords: np.ndarray, output: PyTree) -> np.ndarray:
    """The same for any network, with the rows' coordinates `coords`."""
    network, output = network.summarised_on_host(output)
    network = jax.device_put(network)

    def block(index: np.ndarray) -> np.ndarray:
        rows = jax.tree.map(lambda leaf: leaf[index], (output, coords))
        return jax.device_get(_losses(network, *jax.device_put(rows)))

    return in_blocks(block, len(coords), _LOSS_ROWS).clip(max=10).mean(axis=1)


@devices.jit
def _losses(network: Network, output: PyTree, coords: jax.Array) -> jax.Array:
    def loss(head: jax.Array, features: jax.Array, coords: jax.Array) -> jax.Array:
        return -network.density(head, features, coords).log_prob(coords[targets[head]])

    targets = jnp.asarray(network.wiring.target)
    of_row = jax.vmap(loss, (0, None, None))
    return jax.vmap(of_row, (None, 0, 0))(
        jnp.arange(len(targets)), network.features(output), coords
    )


def extend(
    key: jax.Array,
    problem: Problem,
    data: TrainingSet,
    posterior: Posterior,
    orders: Orders,
    monitor: TrainingMonitor,
    effort: float = 1.0,
) -> Posterior:
    """`posterior` with just these higher marginals. Its 1-dim heads start the orders, unchanged."""
    if orders == posterior.orders:
        return posterior
    return with_higher(posterior, orders, higher_heads(key, problem, data, orders, monitor, effort))


def higher_heads(
    key: jax.Array,
    problem: Problem,
    data: TrainingSet,
    orders: Orders,
    monitor: TrainingMonitor,
    effort: float = 1.0,
) -> Network | None:
    """The conditioned heads that `orders` need, if any."""
    if not orders:
        return None
    conditionals, key = conditionals_of(orders), subkey(key, 1)
    network, _ = train_heads(key, problem, data, conditionals, monitor, effort)
    return network.replace(summary=data.summary)


def with_higher(posterior: Posterior, orders: Orders, network: Network | None) -> Posterior:
    """The 1-dim heads of `posterior`, and the `higher_heads` of `orders`."""
    params, networks = posterior.params[:1], posterior.networks[:1]
    if network is not None:
        params, networks = (*params, network.params), (*networks, network.replace(params=None))
    return dataclasses.replace(posterior, params=params, networks=networks, orders=orders)
