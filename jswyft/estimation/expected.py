"""The form that a model's output is expected to have, before any run has shown it."""

from collections import OrderedDict
from collections.abc import Iterator

import jax
import numpy as np

from jswyft.cache import Cache
from jswyft.cache.asked import expect
from jswyft.cache.cache import declared_structure
from jswyft.errors import InputError
from jswyft.estimation.problem import Problem
from jswyft.outputs import Axis, Labelled, Labels, PyTree, Structure
from jswyft.priors import Columns
from jswyft.simulators import BaseSimulator, ExternalSimulator


def announce(cache: Cache, problem: Problem, columns: Columns, simulator: BaseSimulator) -> Cache:
    """Let the cache know the observation's form, so that it can read and check a first `tell`.

    That is the output's form too, unless the noise shows otherwise.
    """
    if not isinstance(simulator, ExternalSimulator) or cache.structure is not None:
        return cache
    if declared_structure(simulator, columns) is not None:
        return cache
    forms = [form for form in _candidates(problem) if _suits(problem, columns, form, simulator)]
    return expect(cache, forms)


def _candidates(problem: Problem) -> Iterator[Structure]:
    """The observation's own form, or for a Series of named values, a vector and then a dict."""
    leaves, tree = jax.tree.flatten(problem.observation)
    labels = problem.labels or (Labels(),) * len(leaves)
    blank = [_blank(*pair, problem.trials) for pair in zip(leaves, labels, strict=True)]
    example = jax.tree.unflatten(tree, blank)
    if isinstance(example, OrderedDict) and not any(leaf.shape for leaf in blank):
        vector = np.array([leaf.values for leaf in blank])
        yield Structure.of(Labelled(vector, Labels((Axis(None, tuple(example)),))))
    yield Structure.of(_sorted(example))


def _blank(leaf: np.ndarray, labels: Labels, trials: int | None) -> Labelled:
    """Zeros like one trial of `leaf`, with its names but not its dates, row numbers or units."""
    shape = leaf.shape[bool(trials) :]
    axes = tuple(axis if axis.has_words else Axis(axis.name) for axis in labels.last(len(shape)))
    return Labelled(np.zeros(shape, complex if leaf.dtype.kind == "c" else float), Labels(axes))


def _sorted(tree: PyTree) -> PyTree:
    """JAX keeps the order of an ordered dict, and sorts that of an output."""
    return dict(tree) if isinstance(tree, OrderedDict) else tree


def _suits(problem: Problem, columns: Columns, form: Structure, simulator: BaseSimulator) -> bool:
    try:
        problem.validate(columns, form, simulator.noise)
    except InputError:
        if simulator.noise is None:  # so the fault lies elsewhere, as in the featurizer
            raise
        return False
    return True
