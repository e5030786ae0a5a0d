"""Reading what people have: numbers, lists, dicts, tables and quantities, with their labels.

No library of tables or units is imported. Each is known by its attributes.
"""

import collections
import contextlib
import dataclasses
import functools
import numbers
import re
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.errors import InputError
from jswyft.outputs.catalog import (
    DECLARE,
    Catalog,
    each_array,
    equally_long,
    is_catalog,
    is_formless,
)
from jswyft.outputs.labels import Axis, Labelled, Labels
from jswyft.outputs.units import Unit, compact, convert, split_unit

PyTree = Any
_NUMBERS = (numbers.Number, np.generic)
_NUMERAL = re.compile(r"[-+.\deE]+")  # one cell that is no such makes text of a whole column
_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*")  # as pandas reads back an index that it wrote


def as_tree(value: Any) -> PyTree:
    """Return `value` as nested dicts, tuples and named tuples of numeric arrays.

    Scalars, pandas objects and lists that stack become arrays; other lists become tuples.
    Structured arrays become dicts. Dataclasses become named tuples with the same fields, so that
    they can be stored without pickle. JAX arrays and tracers pass through.
    """
    return jax.tree.map(lambda leaf: Labelled.of(leaf).values, as_labelled(value))


def as_labelled(value: Any, batched: bool = False, fill: float | None = None) -> PyTree:
    """`as_tree`, with a `Labelled` for each array that has labels or units.

    With `batched`, the items of a list are rows, so their labels have to agree. Masked numbers
    become `fill`, and without one they are refused.
    """
    read = functools.partial(as_labelled, batched=batched, fill=fill)
    if value is None or isinstance(value, jax.Array | Labelled):
        return value
    if isinstance(value, Catalog):
        return _read_catalog(value)
    if names := getattr(getattr(value, "dtype", None), "names", None):  # as of astropy's tables
        return read({name: value[name] for name in names})
    if isinstance(value, np.ndarray | np.generic | numbers.Number):
        return _as_array(value, fill)
    if isinstance(value, Mapping):
        return {name: read(value[name]) for name in _keys(value)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return record(tuple(fields))(*map(read, fields.values()))
    if isinstance(value, tuple):
        items = map(read, value)
        return record(value._fields)(*items) if hasattr(value, "_fields") else tuple(items)
    if isinstance(value, list):
        if batched and value and all(map(is_catalog, value)):
            return _stack_catalogs(list(map(read, value)))
        plain = all(isinstance(item, _NUMBERS) for item in value)
        return _numeric(value) if plain else stack(list(map(read, value)), batched)
    if not jax.tree_util.all_leaves([value]):  # any other registered pytree
        return tuple(map(read, jax.tree.leaves(value)))
    return _as_array(value, fill)


def _read_catalog(catalog: Catalog) -> Catalog:
    """With arrays for rows, which are zero where they are absent and have no labels of rows."""
    rows, present = catalog.rows, Labelled.of(catalog.present).values
    present = present if isinstance(present, jax.Array) else np.asarray(present)
    if not present.ndim or (present.size and present.dtype.kind != "b"):
        raise InputError(
            "`present` of a js.Catalog must hold one boolean for each row, such as "
            f"jnp.arange(len(rows)) < count, but has {present.dtype} of shape {present.shape}."
        )
    if any(map(np.ma.is_masked, jax.tree.leaves(rows))):
        raise InputError("A js.Catalog cannot have masked entries. Leave out those rows.")
    if isinstance(rows, list):
        rows = [list(row) if isinstance(row, tuple) else row for row in rows]
    rows = by_rows(rows) if present.ndim == 1 else as_labelled(rows)
    leaves = jax.tree.leaves(rows)
    if not leaves or any(leaf.shape[: present.ndim] != present.shape for leaf in leaves):
        raise InputError(
            f"Each array of a js.Catalog needs its rows first, in the shape {present.shape}, but "
            f"they have the shapes {reprlib.repr([leaf.shape for leaf in leaves])}. Pass an array "
            "(n, ...), a table or a dict of columns."
        )

    def zeroed(values: Any) -> Any:
        xp: Any = jnp if any(isinstance(a, jax.Array) for a in (values, present)) else np
        own = present.reshape(present.shape + (1,) * (values.ndim - present.ndim))
        return xp.where(own, values, xp.zeros_like(values))

    return Catalog(each_array(zeroed, rows), present.astype(bool))


def _stack_catalogs(items: list[Catalog]) -> Catalog:
    """A batch of `items`. One that shows no columns takes those of the others."""
    like = next((item for item in items if not is_formless(item)), items[0])
    empty = each_array(lambda values: values[:0], like)
    items = equally_long([empty if is_formless(item) else item for item in items], batched=False)
    if len({jax.tree.structure(item) for item in items}) == 1:
        batch = jax.tree.map(lambda *leaves: stack(leaves, strict=True), *items)
        if len(jax.tree.leaves(batch)) == len(jax.tree.leaves(like)):
            return batch  # type: ignore[no-any-return]
    raise InputError("The catalogues of a list must all have the same columns.")


def is_pandas(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    return hasattr(value, "iloc") and hasattr(value, "axes")


def _keys(value: Mapping[Any, Any]) -> list[Any]:
    if not (all(isinstance(k, str) for k in value) or all(isinstance(k, int) for k in value)):
        raise InputError(
            f"The keys of an output must be all strings or all integers, not {list(value)}."
        )
    for name in filter(_is_saved_index, value):
        raise _saved_index(name)
    return sorted(value)


def _numeric(value: Any, fill: float | None = None) -> np.ndarray:
    array = np.asarray(value)
    if not _holds_numbers(array):
        raise InputError(
            f"An output or observation must hold numbers, but has a {type(value).__name__} of "
            f"dtype {array.dtype}. Use arrays of numbers, or dicts and tuples of them."
            + f" {DECLARE}"
            * (array.dtype.kind == "O")
        )
    mask = getattr(value, "mask", False) if isinstance(value, np.ndarray) else False
    if not np.any(mask):
        return array
    if fill is None:
        raise InputError(
            "An array has masked entries, which only an observation may have. Fill or remove them."
        )
    return np.where(mask, fill, array)


def _holds_numbers(array: np.ndarray) -> bool:
    return array.dtype.kind in "biufc" or jnp.issubdtype(array.dtype, jnp.floating)


def _labelled(values: Any, labels: Labels) -> Any:
    return Labelled(values, labels) if labels else values


def _as_array(value: Any, fill: float | None) -> Any:
    if is_pandas(value):
        return _from_pandas(without_saved_index(value))
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return _from_xarray(value)
    magnitude, unit = split_unit(value)
    is_table = hasattr(value, "columns") and hasattr(value, "to_numpy")  # as of polars
    axes = (Axis(None, tuple(map(str, value.columns))),) if is_table else ()
    return _labelled(_numeric(magnitude, fill), Labels(axes, unit))


def _from_xarray(value: Any) -> Any:
    magnitude, unit = split_unit(value.data)
    stated = value.attrs.get("units")
    axes = (
        Axis(
            None if re.fullmatch(r"dim_\d+", str(dim)) else str(dim),
            _ticks(value.indexes[dim]) if dim in value.indexes else None,
        )
        for dim in value.dims
    )
    unit = unit or (Unit(stated) if isinstance(stated, str) else None)
    return _labelled(_numeric(magnitude), Labels(tuple(axes), unit))


def _from_pandas(value: Any) -> Labelled:
    axes = tuple(Axis(None if i.name is None else str(i.name), _ticks(i)) for i in value.axes)
    if _holds_numbers(array := np.asarray(value)):
        return Labelled(array, Labels(axes))
    columns = value.items() if value.ndim == 2 else [(None, value)]
    joined = Labelled.of(stack([_from_cells(*column) for column in columns]))
    if value.ndim == 2 and not isinstance(joined.values, tuple):
        joined = joined.transposed([1, 0, *range(2, len(joined.shape))])
    elif value.ndim == 2:
        raise InputError("The columns of a table hold arrays of several shapes. Pass dict(table).")
    else:
        joined = joined.taken(0, 0)
    return Labelled(joined.values, Labels(axes + joined.axes[len(axes) :], joined.labels.units))


def _from_cells(name: Any, column: Any) -> Any:
    """A column whose dtype does not show that it holds numbers, such as flags with gaps."""
    cells = [np.nan if gap else cell for cell, gap in zip(column, column.isna(), strict=True)]
    with contextlib.suppress(InputError):
        if not isinstance(array := as_labelled(cells), tuple):
            return array
    others = [cell for cell in cells if not isinstance(cell, numbers.Number)] or [None]
    odd = next((cell for cell in others if not _NUMERAL.fullmatch(str(cell))), others[0])
    raise InputError(
        "A table must hold numbers, but "
        f"{'a Series' if name is None else f'the column {name!r}'} has {odd!r}. Drop it, convert "
        "it to numbers, or make it the index."
    )


def _ticks(index: Any) -> tuple[Any, ...]:
    """The labels of a pandas index as JSON values: numbers, or else text."""
    if index.nlevels > 1:
        return tuple(", ".join(map(str, levels)) for levels in index)
    if index.dtype.kind in "iuf" and not index.hasnans and not np.isinf(index).any():
        return tuple(index.tolist())
    return tuple(map(str, index.astype(str).tolist()))


def _is_saved_index(name: Any) -> bool:
    return isinstance(name, str) and bool(_SAVED_INDEX.fullmatch(name))


def _saved_index(name: str) -> InputError:
    return InputError(
        f"The column {name!r} may be an index that was saved with the table. Read the file with "
        "index_col=0, or if the column holds data, name it."
    )


def without_saved_index(table: Any) -> Any:
    """A pandas object whose index, if a CSV file has made a column of it, is its index again."""
    if table.axes[-1].dtype.kind != "O":
        return table
    saved = list(filter(_is_saved_index, table.axes[-1]))
    if not saved or table.ndim == 1:
        return table.drop(saved) if saved else table
    if table[saved[-1]].dtype.kind == "f":
        raise _saved_index(saved[-1])
    return table.set_index(saved[-1]).rename_axis(None).drop(columns=saved[:-1])


def stack(items: Sequence[Any], strict: bool = False) -> PyTree:
    """Arrays of one shape along a new first axis, in the order of the first one's labels.

    Anything else becomes a tuple. Labels that differ are dropped, or with `strict` refused.
    """
    if not all(hasattr(item, "shape") for item in items):
        return tuple(items)
    parts = [Labelled.of(item) for item in items]
    if strict and len(parts) > 2 and len({part.shape[:1] for part in parts}) > 1:
        raise InputError(f"The arrays of a list have different lengths. {DECLARE}")
    axes = next((part.labels.axes for part in parts if part.labels.axes), ())
    try:
        parts = [part.like(Labels(axes)) for part in parts]
    except InputError as error:
        if strict:
            raise InputError(f"An item of a list does not match the first: {error}") from None
        axes = ()
    if any(part.shape != parts[0].shape for part in parts):
        return tuple(items)
    xp: Any = jnp if any(isinstance(part.values, jax.Array) for part in parts) else np
    values = xp.stack([part.values for part in parts])
    if all(part.labels.units is None for part in parts):
        return _labelled(values, Labels(axes))
    grids = np.stack(np.broadcast_arrays(*(np.array(p.labels.units, object) for p in parts)))
    grids = np.expand_dims(grids, tuple(range(1, 1 + values.ndim - grids.ndim)))
    return Labelled(values, Labels(axes, compact(grids)))


def by_rows(value: Any) -> PyTree:
    """`as_labelled` for arrays with the same rows along their first axes, which lose their labels.

    An axis that has the name of the first array's first axis is taken to be the rows.
    """
    leaves, tree = jax.tree.flatten(as_labelled(value, batched=True))
    arrays = [Labelled.of(leaf) for leaf in leaves]
    name = next((array.axes[0].name for array in arrays if array.shape), None)
    arrays = [_rows_first(array, name) for array in arrays]
    indices = [a.axes[0] for a in arrays if a.shape and a.axes[0].ticks is not None]
    for index in indices[1:]:
        _check_rows(indices[0], index)
    return jax.tree.unflatten(tree, list(map(_as_batch, arrays)))


def _rows_first(array: Labelled, name: str | None) -> Labelled:
    others = [name is None or axis.name != name for axis in array.axes]
    return array.transposed(np.argsort(others, kind="stable").tolist())


def _check_rows(first: Axis, other: Axis) -> None:
    """Indices with nothing in common say nothing of each other, so those rows go by position."""
    if first.ticks == other.ticks:
        return
    ours, theirs = set(first.ticks or ()), set(other.ticks or ())
    if ours & theirs:
        only = sorted(ours ^ theirs, key=str)[:3]
        finding = f"different rows, such as {only}" if only else "their rows in different orders"
        raise InputError(
            f"The tables have {finding}. Align them first, as in theta, output = theta.align("
            'output, join="inner", axis=0), or if their rows already correspond, call '
            ".reset_index(drop=True) on each."
        )


def _as_batch(array: Labelled) -> Any:
    values, units = array.values, array.labels.units
    grid = np.array(units, object)
    if grid.ndim == len(array.shape) > 0:  # each row has units of its own
        units = compact(grid[0, ...])
        try:
            values = convert(values, array.labels.units, units)
        except InputError as error:
            raise InputError(f"A row does not match the first: {error}") from None
    return _labelled(values, Labels(array.axes[1:], units))


@functools.cache
def record(fields: tuple[str, ...]) -> Any:
    """One class per set of fields, so that equal outputs have equal tree structures."""
    make: Any = collections.namedtuple
    kind = make("Output", fields)
    kind.__reduce__ = lambda self: (_rebuild_record, (fields, tuple(self)))
    return kind


def _rebuild_record(fields: tuple[str, ...], items: tuple[Any, ...]) -> Any:
    return record(fields)(*items)
