"""The heads that come after the rounds: those of derived parameters, and of higher marginals."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jswyft.estimation import diagnostics, precision
from jswyft.estimation.estimate import Orders, TrainingSet, extend, support_of, train_heads
from jswyft.estimation.opinions import LEVELS, as_stored, gaps_between, with_outcomes
from jswyft.estimation.problem import Problem
from jswyft.keys import host_rng, subkey
from jswyft.posterior import Posterior
from jswyft.posterior.derived import Derived
from jswyft.posterior.numerical import DERIVED, HALF
from jswyft.posterior.tabulated import tabulate
from jswyft.priors import Region
from jswyft.progress import TrainingMonitor
from jswyft.ratio.start import Conditional


def complete(
    key: jax.Array,
    problem: Problem,
    data: TrainingSet,
    posterior: Posterior,
    orders: Orders,
    monitor: TrainingMonitor,
) -> Posterior:
    """`posterior` with the problem's derived parameters, and with these higher marginals."""
    if problem.derived is None:
        return extend(key, problem, data, posterior, orders, monitor)
    values = problem.derived(data.region.columns, data.theta)
    reference = problem.derived.reference(data.region, values)
    wider, count = _with_targets(host_rng(key, 3), data, reference, values), len(problem.fitted)
    conditionals = [(count + column, ()) for column in range(len(reference.columns))]
    network, _ = train_heads(subkey(key, 4), problem, wider, conditionals, monitor)
    mixed = any(max(order) >= count for order in orders)
    posterior = extend(key, problem, wider if mixed else data, posterior, orders, monitor)
    posterior = posterior.replace(
        params=(*posterior.params, network.params),
        networks=(*posterior.networks, network.replace(params=None, summary=data.summary)),
        derived=Derived.of(reference),
    )
    ends = posterior.tabulate_derived().quantiles(np.array([0.001, 0.999]), reference.transform())
    precision.check_range(reference, range(len(conditionals)), ends.T)
    return _with_derived_checked(subkey(key, 4), problem, wider, posterior, conditionals)


def _with_derived_checked(
    key: jax.Array,
    problem: Problem,
    data: TrainingSet,
    posterior: Posterior,
    conditionals: Sequence[Conditional],
) -> Posterior:
    """With the gaps of the derived columns: to a likelihood's opinions, or to heads on half."""
    audit, functions, derived = posterior.audit, problem.derived, posterior.derived
    assert functions is not None and derived is not None
    if audit is None or not audit.own:
        return posterior
    own = posterior.tabulate_derived().quantiles(LEVELS, derived.transform).T
    discrete = np.array(functions.columns.discrete)
    if data.opinions is not None:
        gaps = data.opinions.gaps(own, functools.partial(functions, data.region.columns), discrete)
    elif network := diagnostics.heads_on_half(key, problem, data, conditionals):
        half = tabulate(network, posterior.observation, derived.transform)
        gaps = {HALF: gaps_between(own, half.quantiles(LEVELS, derived.transform).T, discrete)}
    else:
        return with_outcomes(posterior, {DERIVED: diagnostics.DIVERGED})
    return posterior.replace(audit=audit.replace(derived=as_stored(gaps)).noting({DERIVED: ""}))


def _with_targets(
    rng: np.random.Generator, data: TrainingSet, reference: Region, values: np.ndarray
) -> TrainingSet:
    """`data` with the derived `values` (n, k) of its rows as further coordinates."""
    transform, table = reference.transform(), data.table
    added = values, reference.draw_matrix(rng, len(values))
    coordinates, contrast = (
        np.hstack([own, transform.encode(new).astype(np.float32)])
        for own, new in zip((table.rows.coordinates, table.rows.contrast), added, strict=True)
    )
    supports = table.support, support_of(reference, list(range(values.shape[1])))
    table = dataclasses.replace(
        table,
        rows=table.rows.replace(coordinates=coordinates, contrast=contrast),
        support=jax.tree.map(lambda *both: np.concatenate(both), *supports),
    )
    return data._replace(table=table, simulated=None)
