"""Compiling the heads' code on an idle core, while the search still runs.

That code depends only on shapes, which are known once the proposal adapts. So made-up rows serve.
"""

import dataclasses

import jax

from jswyft.estimation.estimate import NoisyRows, estimate, higher_heads, synthetic_set
from jswyft.estimation.space import Space
from jswyft.keys import host_rng
from jswyft.likelihood.summary import Summary
from jswyft.posterior.tabulated import tabulate
from jswyft.progress import Progress
from jswyft.strategies.protocol import Setup
from jswyft.strategies.search.surrogate import feature_count

_ROWS = 256


def precompile(key: jax.Array, setup: Setup, space: Space) -> None:
    """Train all heads for one step, and look at them once."""
    rng, silent = host_rng(key), Progress(False)
    problem, orders = setup.problem, setup.early_orders
    problem = problem.replace(settings=dataclasses.replace(problem.settings, steps=1))
    theta = space.region.draw_matrix(rng, _ROWS)
    features = rng.standard_normal((_ROWS, feature_count(space)))
    rows = NoisyRows(
        space.region, Summary(None, None), (space.output, space.noise), theta, features
    )
    data = synthetic_set(rng, problem, rows, theta[:0], features[:1])
    posterior = estimate(key, problem, data, silent).posterior
    higher_heads(key, problem, data, orders, silent)
    tabulate(posterior.network(0).replace(summary=None), features[0], posterior.transform)
