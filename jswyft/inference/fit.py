"""A posterior from a fixed table of simulations, with no simulator and no cache."""

from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jswyft import blas
from jswyft.cache import Rows, misfit
from jswyft.cache.tables import inspect_rows, read_table
from jswyft.errors import InputError, warn
from jswyft.estimation import diagnostics, review
from jswyft.estimation.derived import DerivedLike
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.estimate import estimate, prepare
from jswyft.estimation.marginals import complete
from jswyft.estimation.noise_check import check_noise
from jswyft.estimation.problem import Marginals, Problem, region_of
from jswyft.keys import host_rng, split
from jswyft.outputs import PyTree, Structure, as_tree
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.progress import Progress
from jswyft.ratio import Settings
from jswyft.ratio.table import Noise
from jswyft.simulators.base import as_noise


def fit(
    key: jax.Array,
    prior: Mapping[Any, Any] | Region,
    theta: Any,
    output: PyTree,
    observation: Any,
    marginals: Marginals = (),
    noise: Noise | None = None,
    *,
    nuisance: str | Sequence[str] = (),
    featurizer: nn.Module | None = None,
    settings: Settings | None = None,
    progress: bool = False,
    derived: DerivedLike = None,
) -> Posterior:
    """Estimate marginal posteriors from a table of simulations. `infer` explains the keywords.

    Args:
        prior: what `theta` was drawn from: a dict of distributions, or a `Region`.
        theta: a dict of arrays (n, ...), or a DataFrame.
        output: the model's outputs before noise, a pytree of arrays (n, ...). A row with a value
            that is not finite is a failed run.
        noise: `noise(key, theta, output)`, redrawn at every training step.

    Example:
        >>> a = np.random.default_rng(0).uniform(size=1000)
        >>> noise = lambda key, theta, output: output + 0.05 * jax.random.normal(key)
        >>> key, prior = jax.random.key(0), {"a": js.Uniform(0, 1)}
        >>> posterior = js.fit(key, prior, {"a": a}, a, 0.3, noise=noise)
        >>> round(float(posterior["a"].median()), 1)
        0.3
    """
    keys, noise = split(key, 4), as_noise(noise)
    region = region_of(prior, nuisance)
    problem = Problem.of(region, observation, nuisance, featurizer, settings).deriving(
        derived, region
    )
    orders = problem.orders(region.columns, marginals)
    rows, structure = _as_rows(region, theta, output)
    problem = problem.with_output(structure)
    problem.meet(region.columns, structure, noise)
    check_noise(problem, region, structure, noise)
    review.failures(rows, remedy="")
    with Progress(progress) as display, blas.one_thread():
        display.stage("fit")
        # Tables often come sorted, and the first rows are the ones held out.
        data = prepare(
            keys[1], problem, region, rows, noise, host_rng(keys[0]).permutation(len(rows))
        )
        found = estimate(keys[2], problem, data, display)
        posterior = complete(keys[3], problem, data, found.posterior, orders, display)
    posterior = with_diagnostics(posterior, uncovered=diagnostics.uncovered(found))
    review.posterior(posterior)
    return posterior


def _as_rows(region: Region, theta: Any, output: PyTree) -> tuple[Rows, Structure]:
    matrix, labelled = read_table(region, theta, output)
    tree = as_tree(labelled)
    ok, _ = inspect_rows(jax.tree.leaves(tree))
    if region == Region(region.prior):
        try:
            misfit.check_fit(region, matrix)
        except InputError as error:  # a table whose failed runs were dropped is fine here
            warn(f"The posterior will be that of the table's own distribution of θ. {error}")
    never, reason = np.zeros(len(ok), bool), np.where(ok, "", "the output is not finite")
    rows = Rows(region.columns.unpack(matrix), tree, ok, never, never, reason, np.arange(len(ok)))
    return rows, Structure.of(labelled, batched=True)
