"""What stays the same throughout an analysis, checked once where it enters."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, Self

import flax.linen as nn
import jax
import numpy as np

from jswyft import devices
from jswyft.cache.cache import model_arguments
from jswyft.errors import InputError, JswyftError
from jswyft.estimation import precision
from jswyft.estimation.derived import DerivedLike, Functions
from jswyft.outputs import Labelled, Labels, PyTree, Structure, as_tree
from jswyft.outputs.catalog import catalogs
from jswyft.posterior.derived import with_derived
from jswyft.posterior.diagnostics import Edges, edges_of
from jswyft.posterior.observation import as_observation, validate
from jswyft.priors import Columns, Region, declaration
from jswyft.ratio import Settings, modules
from jswyft.ratio.scaling import as_real
from jswyft.ratio.table import Noise

Marginals = str | Sequence[str | Sequence[str]] | None

MOST_HEADS = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """The observation, the columns that get a head, and how heads are built.

    Attributes:
        observation: NaN where it is masked.
        labels: those of each leaf of the observation. Only `validate` reads it by them.
        output: the structure of the model's output, for its labels, which rows do not carry.
        trials: how many the observation holds, if the model gives one.
        stated_edges: where the user's own region cuts the prior.
        derived: functions of the parameters that get a head after the last round.
    """

    observation: PyTree
    fitted: tuple[int, ...]
    featurizer: nn.Module | None
    settings: Settings
    labels: tuple[Labels, ...] = ()
    output: Structure | None = None
    trials: int | None = None
    stated_edges: Edges = ()
    derived: Functions | None = None

    @classmethod
    def of(
        cls,
        region: Region,
        observation: Any,
        nuisance: str | Sequence[str] | None,
        featurizer: nn.Module | None,
        settings: Settings | None,
    ) -> Self:
        """Check a user's arguments."""
        if not isinstance(settings, Settings | None):
            raise InputError(
                f"settings must be a js.Settings, such as js.Settings(width=128), not {settings!r}."
            )
        fitted = _fitted(region.columns, nuisance)
        precision.check_region(region, fitted)
        _check_featurizer_type(featurizer)
        leaves, tree = jax.tree.flatten(as_observation(observation))
        plain = jax.tree.unflatten(tree, [Labelled.of(leaf).values for leaf in leaves])
        if all(np.isnan(leaf).all() for leaf in jax.tree.leaves(plain)):
            raise InputError("Every number of the observation is masked, so there are no data.")
        for catalog in (each for each in catalogs(plain) if len(each) > 1):
            precision.check_outputs(jax.tree.map(itemgetter(catalog.present), catalog.rows))
        labels = Structure.of(tuple(leaves)).labels
        settings = settings or Settings()
        return cls(plain, fitted, featurizer, settings, labels, stated_edges=edges_of(region))

    def replace(self, **changes: Any) -> Self:
        """An altered copy."""
        return dataclasses.replace(self, **changes)

    @property
    def size(self) -> int:
        """The numbers in the observation."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self.observation))

    @property
    def has_catalog(self) -> bool:
        """Whether some rows of the data vary in number."""
        return bool(catalogs(self.observation))

    def with_output(self, output: Structure | None) -> Self:
        """This problem, for a model whose outputs have the labels of `output`."""
        return self.replace(output=output)

    def deriving(self, derived: DerivedLike, region: Region) -> Self:
        """This problem with further derived parameters, which are checked in `region`."""
        _check_derived(len(self.fitted), _derived_size(derived, region))
        functions = Functions.of(derived, region, self.derived)
        _check_derived(len(self.fitted), len(functions.columns) if functions else 0)
        return self.replace(derived=functions)

    def of_trials(self) -> Self:
        """This problem, for a model that gives one trial of the observation's first axis."""
        if self.has_catalog:
            raise InputError("trials=True takes no js.Catalog. Pass one or the other.")
        counts = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(self.observation)}
        if len(counts) > 1 or 0 in counts:
            raise InputError(
                "With trials=True, every array of the observation needs the trials on its first "
                f"axis, and the same number of them, but it has {Structure.of(self.observation)}."
            )
        count, leaves = counts.pop(), jax.tree.leaves(self.observation)
        masked = np.hstack([np.isnan(leaf).reshape(count, -1) for leaf in leaves])
        if len(partial := np.flatnonzero(masked.any(axis=1) & ~masked.all(axis=1))):
            raise InputError(
                f"With trials=True a trial is masked whole or not at all, unlike trial {partial[0]}"
                ". Mask the rest of it, or let the model return all trials at once."
            )
        return self.replace(trials=count)

    def orders(self, columns: Columns, marginals: Marginals) -> tuple[tuple[int, ...], ...]:
        """The higher `marginals` as orders of places in `fitted`, and then of derived columns."""
        count = len(columns)
        columns = with_derived(columns, self.derived.columns) if self.derived else columns
        targets = (*self.fitted, *range(count, len(columns)))
        if isinstance(marginals, str):
            if marginals != "pairs":
                raise InputError(
                    f"marginals must be 'pairs' or a list of tuples of names, not {marginals!r}."
                )
            _check_higher(math.comb(len(targets), 2))
            marginals = list(itertools.combinations([columns.names[c] for c in targets], 2))
        places, heads = {column: place for place, column in enumerate(targets)}, 0
        orders: set[tuple[int, ...]] = set()
        for names in _as_groups(columns, marginals):
            if len(order := _chain(columns, places, names)) > 1 and order not in orders:
                orders.add(order)
                heads += len(order) - 1
                _check_higher(heads)
        return tuple(sorted(orders))

    def validate(
        self, columns: Columns, output: Structure, noise: Noise | None
    ) -> tuple[PyTree, Structure]:
        """Check that observation, noise and featurizer suit a model's `output`, running nothing.

        Returns:
            The observation in the form of an output with its noise, and that form with its masks.
        """
        output = output.labelled_as(self.output)
        plain = dataclasses.replace(output, labels=(), masked=())
        noisy = _with_noise(columns, plain, noise, precision.is_double())
        if any(plain.ragged) and not any(noisy.ragged):
            raise InputError(
                "The model returns a js.Catalog, and its noise returns none. Let the noise return "
                "js.Catalog(rows, present), or turn the catalogue into arrays in the model."
            )
        if self.trials:
            noisy = dataclasses.replace(
                noisy, shapes=tuple((self.trials, *s) for s in noisy.shapes)
            )
        noisy = _inherit(noisy, output)
        leaves, tree = jax.tree.flatten(self.observation)
        if self.labels:
            leaves = list(map(Labelled, leaves, self.labels))
        observation, structure = validate(jax.tree.unflatten(tree, leaves), noisy)
        if self.featurizer is not None:
            _check_featurizer(self.featurizer, structure)
        return observation, structure


def region_of(prior: Mapping[Any, Any] | Region, nuisance: str | Sequence[str] | None) -> Region:
    """The region of a user's prior. One with too many heads is refused before it is built."""
    if isinstance(prior, Region):
        return prior
    if isinstance(prior, Mapping) and not isinstance(nuisance, Iterator):
        sizes, names = declaration.sizes(prior), _as_names(nuisance)
        if all(isinstance(name, str) for name in names):
            _check_fitted(sum(sizes.values()) - sum(sizes.get(name, 1) for name in names))
    return Region(prior)


def _as_names(nuisance: str | Sequence[str] | None) -> tuple[str, ...]:
    return (nuisance,) if isinstance(nuisance, str) else tuple(nuisance or ())


def _fitted(columns: Columns, nuisance: str | Sequence[str] | None) -> tuple[int, ...]:
    ignored = {column for name in _as_names(nuisance) for column in columns.index(name)}
    _check_fitted(len(columns) - len(ignored))
    if len(ignored) == len(columns):
        raise InputError("Every parameter is a nuisance. Leave at least one out of nuisance=.")
    return tuple(column for column in range(len(columns)) if column not in ignored)


def _check_fitted(count: int) -> None:
    if count > MOST_HEADS:
        raise InputError(
            f"The prior has {count:,} components, and at most {MOST_HEADS:,} get a head. "
            "Pass those that you need no marginal of as nuisance=."
        )


def _check_higher(heads: int) -> None:
    if heads > MOST_HEADS:
        raise InputError(
            f"These marginals need {heads:,} heads or more, and at most {MOST_HEADS:,} are trained "
            "at once. Name fewer now; js.fit_marginals fits others later without simulating."
        )


def _check_derived(fitted: int, derived: int) -> None:
    if fitted + derived > MOST_HEADS:
        raise InputError(
            f"The derived parameters have {derived:,} components, and with the "
            f"prior's at most {MOST_HEADS:,} get a head. Derive fewer."
        )


def _derived_size(derived: DerivedLike, region: Region) -> int:
    """The components at one point. `Functions.of` takes many, and says what else is wrong."""
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        if derived:
            point = model_arguments(region.columns, region.draw_matrix(np.random.default_rng(0), 1))
            return sum(int(np.size(function(point))) for function in derived.values())
    return 0


def _chain(columns: Columns, places: Mapping[int, int], names: Any) -> tuple[int, ...]:
    asked = columns.index(names if isinstance(names, str) else tuple(names))
    if len(set(asked)) < len(asked):
        raise InputError(f"The marginal {names!r} has a parameter twice. Name each once.")
    if not places.keys() >= set(asked):
        raise InputError(
            f"The marginal {names!r} includes a nuisance parameter, which gets no head. Leave "
            "it out of the marginal, or out of nuisance=."
        )
    return tuple(sorted(places[column] for column in asked))


def _as_groups(columns: Columns, marginals: Any) -> list[Any]:
    groups = [] if marginals is None else list(marginals)
    if len(groups) > 1 and all(isinstance(g, str) and g in columns.names for g in groups):
        raise InputError(
            f"marginals must be a list of tuples of names. For the joint of {tuple(groups)}, pass "
            f"marginals=[{tuple(groups)}]. Every 1-dim marginal is fitted anyway."
        )
    return groups


def _shapes(structure: Structure, lead: tuple[int, ...] = (), length: int = 61) -> PyTree:
    dtypes = map(jax.dtypes.canonicalize_dtype, structure.dtypes)
    shapes = (lead + shape for shape in structure.shapes_for(length))
    return structure.unflatten(list(map(jax.ShapeDtypeStruct, shapes, dtypes)))


@functools.lru_cache(64)
def _with_noise(columns: Columns, output: Structure, noise: Noise | None, x64: bool) -> Structure:
    if noise is None:
        return output
    theta = noise_arguments(columns, np.zeros(len(columns)))
    noisy = _traced(
        lambda theta, output: as_tree(noise(jax.random.key(0), theta, output)),
        (theta, _shapes(output)),
        f"noise(key, theta, output) failed on an output with {output}. It must be a JAX function "
        "of one row: use jax.numpy and jax.random, or move the noise into the model."
        + " A js.Catalog may come padded to any length."
        * any(output.ragged),
    )
    return Structure.of(noisy)


def _inherit(noisy: Structure, output: Structure) -> Structure:
    """Give each array with noise the labels of the output that it has the place and shape of.

    It may have more axes in front. In a new place, all outputs of its shape have to agree.
    """
    if not output.labels:
        return noisy
    clean = dict(zip(output.paths, zip(output.shapes, output.labels, strict=True), strict=True))
    labels = []
    for path, shape in zip(noisy.paths, noisy.shapes, strict=True):
        sources = [clean[path]] if path in clean else clean.values()
        found = {own for end, own in sources if shape[len(shape) - len(end) :] == end and own}
        labels.append(found.pop() if len(found) == 1 else Labels())
    return dataclasses.replace(noisy, labels=tuple(labels))


def noise_arguments(columns: Columns, matrix: np.ndarray) -> dict[str, np.ndarray]:
    """θ by name as `noise` takes it, with integers for discrete parameters."""
    return collections.OrderedDict(model_arguments(columns, matrix))  # JAX would sort a dict


def _check_featurizer_type(featurizer: Any) -> None:
    if not isinstance(featurizer, nn.Module | None):
        raise InputError(
            "featurizer must be an instance of a flax.linen.Module, such as "
            f"js.featurizers.Trials(), not {featurizer!r}."
        )


@functools.lru_cache(64)
def _check_featurizer(featurizer: nn.Module, structure: Structure) -> None:
    def features(x: PyTree) -> tuple[jax.Array, Any]:
        key, x = jax.random.key(0), jax.tree.map(lambda a: as_real(a).astype(np.float32), x)
        variables = modules.initialise(featurizer, key, x)
        return modules.in_training(featurizer, variables, key, x)[0], variables

    rule = "It must map a batch, with the rows along the first axis, to an array (rows, features)."
    failure = f"The featurizer failed on a batch of 67 outputs with {structure}. {rule}"
    with devices.defaults():
        lengths = (61, 59) if any(structure.ragged) else (1,)
        found = [_traced(features, (_shapes(structure, (67,), n),), failure) for n in lengths]
    if found[0] != found[-1]:
        raise InputError(
            "The featurizer depends on the length to which a js.Catalog is padded. Let it sum over "
            "the rows with `present` as their weights, as js.featurizers.Trials() does."
        )
    if (shape := found[0][0].shape)[0] != 67:
        raise InputError(f"The featurizer turned 67 rows into {shape[0]}. {rule}")


def _traced(function: Callable[..., Any], arguments: tuple[Any, ...], failure: str) -> Any:
    try:
        return jax.eval_shape(function, *arguments)
    except JswyftError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{failure} It raised {type(error).__name__}: {cause}") from error
