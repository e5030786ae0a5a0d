"""A posterior from a fixed table of simulations, with no simulator and no cache."""

import dataclasses
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import flax.linen as nn
import jax
import numpy as np

from jswyft import blas
from jswyft.cache import Rows, misfit
from jswyft.cache.intensity import log_prior
from jswyft.cache.tables import inspect_rows, read_design
from jswyft.errors import InputError, warn
from jswyft.estimation import review
from jswyft.estimation.dataset import Dataset, StoredTable, validation_first
from jswyft.estimation.derived import DerivedLike
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.estimation.estimate import FEWEST_ROWS, prepare
from jswyft.estimation.joint_check import with_joints_checked
from jswyft.estimation.marginals import complete
from jswyft.estimation.noise_check import check_noise
from jswyft.estimation.problem import Marginals, Problem, region_of
from jswyft.inference.methods import Method
from jswyft.inference.state import EPSILON
from jswyft.keys import host_rng, subkeys
from jswyft.likelihood.learner import Learner, check_learner
from jswyft.likelihood.summary import take
from jswyft.outputs import PyTree, Structure, as_tree
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.progress import Progress
from jswyft.ratio import Settings
from jswyft.ratio.table import Noise
from jswyft.simulators.base import as_noise
from jswyft.strategies.compressed import TableCompression
from jswyft.strategies.learned import LearnedLikelihood
from jswyft.strategies.protocol import Refusal, Result, Setup
from jswyft.strategies.table import TableEmulator
from jswyft.strategies.truncation import Truncation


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
    progress: bool | None = None,
    derived: DerivedLike = None,
    learner: Learner | None = None,
) -> Posterior:
    """Estimate marginal posteriors from a table of simulations. `infer` explains the keywords.

    It has the methods of `infer`. With an emulator or a likelihood, the table need not follow the
    prior. The posterior of an emulator or of a compressed likelihood serves only observations near
    this one: for heads that serve the whole prior, pass `settings=js.Settings(steer=False)`.

    Args:
        prior: a dict of distributions, or a `Region`. Rows outside it are left out.
        theta: a dict of arrays (n, ...), or a DataFrame.
        output: the model's outputs before noise, a pytree of arrays (n, ...). A row with a value
            that is not finite is a failed run.
        noise: `noise(key, theta, output)`, or a `Noise`.
        progress: None shows a progress display on a terminal only.

    Example:
        >>> a = np.random.default_rng(0).uniform(size=1000)
        >>> noise = lambda key, theta, output: output + 0.05 * jax.random.normal(key)
        >>> key, prior = jax.random.key(0), {"a": js.Uniform(0, 1)}
        >>> posterior = js.fit(key, prior, {"a": a}, a, 0.3, noise=noise)
        >>> round(float(posterior["a"].median()), 1)
        0.3
    """
    keys, noise = subkeys(key, 4), as_noise(noise)
    region = region_of(prior, nuisance)
    problem = Problem.of(region, observation, nuisance, featurizer, settings).deriving(
        derived, region
    )
    orders = problem.orders(region.columns, marginals)
    if learner is not None:
        check_learner(learner)
    table, left_out = _as_table(host_rng(keys[0]), region, theta, output)
    problem = problem.with_output(table.structure)
    problem.validate(region.columns, table.structure, noise)
    check_noise(problem, region, table.structure, noise)
    shown = sys.stderr.isatty() if progress is None else progress
    with Progress(shown) as display, blas.one_thread():
        display.stage("fit")
        setup = Setup(
            problem=problem,
            region=region,
            noise=noise,
            budget=len(table.rows),
            rounds=None,
            epsilon=EPSILON,
            learner=learner,
            orders=orders,
            monitor=display,
        )
        result, method = _first_result(keys[1], setup, Dataset.of_table(region, table))
        described = f"{method}{f' {left_out:,} rows lie outside the prior.' if left_out else ''}"
        display.report(f"{described} {result.remark}".strip())
        if table.misfit is not None and not result.emulated:
            warn(f"The posterior will be that of the table's own distribution of θ. {table.misfit}")
        posterior = result.audited()
        if result.source is not None:
            posterior = complete(keys[3], problem, result.source.data, posterior, orders, display)
        elif orders or problem.derived:
            order = validation_first(table.rows.id)
            data = prepare(keys[2], problem, region, table.rows, noise, order=order)
            posterior = complete(keys[3], problem, data, posterior, orders, display)
        opinions = result.source.data.opinions if result.source else None
        posterior = with_joints_checked(keys[3], problem, posterior, opinions)
    posterior = with_diagnostics(posterior, runs=len(table.rows), table=1).replace(method=described)
    review.posterior(posterior)
    return posterior


def _first_result(key: jax.Array, setup: Setup, data: Dataset) -> tuple[Result, Method]:
    """That of the best strategy which serves. A table is a dataset whose one round is the last."""
    refused: list[tuple[str, str]] = []
    against_guided: Refusal | None = None
    kinds: tuple[Any, ...] = TableEmulator, LearnedLikelihood, TableCompression, Truncation
    for kind in kinds:
        strategy = kind(dataclasses.replace(setup, rounds=1))
        refusal = against_guided if kind.guided and against_guided else kind(setup).refuses()
        result = refusal or strategy.result(key, strategy.init(), data)
        if not isinstance(result, Refusal):
            break
        refused.append((kind.name, result.reason))
        against_guided = result if result.guided else None
    assert isinstance(result, Result)  # truncation refuses no table
    method = Method(kind.name, tuple(refused))
    if result.refusal is not None:
        method = method.replaced_by(result.method, result.refusal.reason)
    return result, method


def _as_table(
    rng: np.random.Generator, region: Region, theta: Any, output: PyTree
) -> tuple[StoredTable, int]:
    """The rows within the prior, and the number of the others."""
    matrix, labelled = read_design(region, theta, output)
    tree, given = as_tree(labelled), len(matrix)
    try:
        matrix = misfit.in_support(region, matrix)
    except InputError:  # a design in a wider box is fine, and a wrong prior is not
        inside = np.flatnonzero(region.covers(matrix) & (log_prior(region, matrix) > -np.inf))
        if len(inside) < FEWEST_ROWS or not np.isfinite(matrix).all():
            raise
        matrix, tree = matrix[inside], take(tree, inside)
    ok, _ = inspect_rows(tree)
    never, reason = np.zeros(len(ok), bool), np.where(ok, "", "the output is not finite")
    ids = rng.permutation(len(ok)).astype(np.uint64)  # a table may be sorted, and ids split it
    rows = Rows(region.columns.unpack(matrix), tree, ok, never, never, reason, ids)
    structure = Structure.of(labelled, batched=True)
    return StoredTable(rows, structure, _misfit(region, matrix)), given - len(matrix)


def _misfit(region: Region, theta: np.ndarray) -> str | None:
    """What shows that `theta` is no sample of the prior. A cut prior is taken on trust."""
    try:
        if region == Region(region.prior):
            misfit.check_fit(region, theta)
    except InputError as error:
        return str(error)
    return None
