"""Reading a user's dict: its names, and the columns and the distribution of each entry."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jswyft.errors import InputError
from jswyft.priors.columns import Columns, split_name
from jswyft.priors.component import DISCRETE, LOGARITHMIC
from jswyft.priors.distributions.foreign import size_of, units_of
from jswyft.priors.distributions.law import Law
from jswyft.priors.distributions.vectors import law_of
from jswyft.priors.fixed import Fixed, is_fixed


class Entry(NamedTuple):
    """A distribution, and the column of each of its components."""

    distribution: Law
    columns: tuple[int, ...]


def read(prior: Any) -> tuple[Columns, list[Entry]]:
    """Check a prior's dict. The entries come in the order of their columns."""
    _check_names(prior)
    shapes: dict[str, tuple[int, ...]] = {}
    fixed, distributions = [], []
    for key, value in prior.items():
        with _about(key):
            if is_fixed(value):
                fixed += _fixed(key, value)
                continue
            distribution = _law_of(value)
            names = _in_order(key, distribution) if isinstance(key, tuple) else (key,)
            shapes |= (
                dict.fromkeys(key, ()) if isinstance(key, tuple) else {key: distribution.shape}
            )
            distributions.append((distribution, names, units_of(value, distribution.shape)))
    if not distributions:
        raise InputError("Every parameter of the prior is fixed. Give at least one a distribution.")
    ordered, width = tuple(sorted(shapes.items())), sum(map(math.prod, shapes.values()))
    index = Columns(ordered, (False,) * width, (), ()).index
    entries = [Entry(distribution, index(names)) for distribution, names, _ in distributions]
    components = in_columns(
        entries, [distribution.components for distribution, _, _ in distributions]
    )
    units = in_columns(entries, [units for _, _, units in distributions])
    entries.sort(key=lambda entry: min(entry.columns))
    return Columns(
        shapes=ordered,
        discrete=tuple(c.kind in DISCRETE for c in components),
        log=tuple(c.kind in LOGARITHMIC for c in components),
        declared=index(shapes),
        units=tuple(units) if any(units) else (),
        fixed=tuple(sorted(fixed, key=lambda each: each.name)),
        simplexes=tuple(
            tuple(sorted(c))
            for distribution, c in entries
            if distribution.concentration is not None
        ),
    ), entries


def sizes(prior: Any) -> dict[str, int]:
    """The components of each free parameter, or fewer. Nothing is tabulated or listed for this."""
    _check_names(prior)
    found: dict[str, int] = {}
    for key, value in prior.items():
        if not is_fixed(value):
            found |= dict.fromkeys(key, 1) if isinstance(key, tuple) else {key: size_of(value)}
    return found


def in_columns(entries: list[Entry], values: list[Any]) -> list[Any]:
    """Each entry's `values`, one for each of its components, in the order of the columns."""
    columns = [column for entry in entries for column in entry.columns]
    flat = [value for own in values for value in own]
    return [flat[i] for i in np.argsort(columns)]


def _check_names(prior: Any) -> None:
    if not isinstance(prior, Mapping) or not prior:
        raise InputError(
            'A prior is a dict of distributions by name, such as {"a": js.Uniform(0, 1)}, '
            f"not {prior!r}."
        )
    seen = set()
    for name in (n for key in prior for n in (key if key and isinstance(key, tuple) else [key])):
        is_text = isinstance(name, str) and name.strip() and name.isprintable()
        if not is_text or split_name(name)[1]:
            raise InputError(
                f"{name!r} cannot name a parameter. Use printable text that does not end in an "
                'index in brackets, which marks a component: js.Uniform(np.zeros(2), 1) as "z" '
                'gives "z[0]" and "z[1]".'
            )
        if name in seen:
            raise InputError(f"The prior has {name!r} twice. Give each parameter one distribution.")
        seen.add(name)


@contextlib.contextmanager
def _about(key: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"The prior of {key!r}: {error}") from None


def _law_of(value: Any) -> Law:
    """`law_of`, which runs the code of other libraries."""
    try:
        return law_of(value)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        name = f"The class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise InputError(
            f"{name} could not be evaluated ({type(error).__name__}: {error}). Check that it has "
            "its arguments, or give draws of it to js.FromSamples."
        ) from error


def _fixed(key: Any, value: Any) -> list[Fixed]:
    whole = Fixed.of(key, value)
    if not isinstance(key, tuple):
        return [whole]
    if whole.shape != (len(key),):
        raise InputError(
            f"{len(key)} names need {len(key)} fixed values, not the shape {whole.shape}. For "
            "draws, use js.FromSamples."
        )
    return [Fixed.of(name, x) for name, x in zip(key, whole.array, strict=True)]


def _in_order(names: tuple[str, ...], distribution: Law) -> tuple[str, ...]:
    """The name of each component: by its label if the labels are these names, else by place."""
    if len(distribution.shape) > 1 or len(distribution.components) != len(names):
        raise InputError(
            f"{len(names)} names need a distribution of width {len(names)}, but this one has the "
            f"shape {distribution.shape}. Give a name for each column, or one for a vector."
        )
    if set(distribution.labels) == set(names):
        return distribution.labels
    if any(
        distribution.labels.index(name) != i
        for i, name in enumerate(names)
        if name in distribution.labels
    ):
        raise InputError(
            f"Its columns are {list(distribution.labels)}. Use these names, or a plain array."
        )
    return names
