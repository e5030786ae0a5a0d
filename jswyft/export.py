"""Joint draws in the forms of pandas, ArviZ and GetDist, and a table in LaTeX.

Draws come from one fitted marginal, such as `posterior["a", "b"]`, or from a posterior whose joint
was fitted. Draws of separate marginals would look independent side by side, so they are refused.
"""

import collections
import math
import re
from collections.abc import Mapping, Sequence, Set
from typing import Any

import jax
import numpy as np

from jswyft.errors import InputError, check_count, optional
from jswyft.posterior import Marginal, Posterior, latex
from jswyft.posterior.rounding import float64_if
from jswyft.priors.columns import split_name, texts_by_name

__all__ = ["to_arviz", "to_getdist", "to_latex", "to_pandas"]

# GetDist's files read ! as a backslash, and # as the start of a comment.
_UNSAFE = {"!": "\N{LATIN LETTER RETROFLEX CLICK}", "#": r"{\sharp}", "\n": " ", "\r": " "}
_IN_FORMULA = {
    **{sign: "\\" + sign for sign in "_${}% "},
    "\\": r"{\backslash}", "^": r"{\wedge}", "~": r"{\sim}", "&": "\N{FULLWIDTH AMPERSAND}",
}  # fmt: skip


def to_pandas(key: jax.Array, marginal: Marginal | Posterior, n: int = 10_000) -> Any:
    """A DataFrame of `n` joint draws, with a column per component.

    Example:
        >>> js.export.to_pandas(jax.random.key(0), posterior["a", "b"], 100).shape
        (100, 2)
    """
    return optional("pandas", extra="export").DataFrame(_draws(key, _joint(marginal), n))


def to_arviz(
    key: jax.Array, marginal: Marginal | Posterior, n: int = 10_000, chains: int = 1
) -> Any:
    """ArviZ's container, with `chains` sets of `n` independent joint draws as its posterior.

    A slash, which netCDF reads as a path, becomes the division slash. A name that ArviZ has for an
    axis, such as `chain` or `draw`, gains an underscore.

    Example:
        >>> js.export.to_arviz(jax.random.key(0), posterior["a", "b"], 100).posterior["a"].shape
        (1, 100)
    """
    arviz = optional("arviz", extra="export")
    check_count("n", n)
    check_count("chains", chains)
    draws = _as_vectors(_draws(key, _joint(marginal), chains * n))
    group = {
        name: x.reshape(chains, n, *x.shape[1:])
        for name, x in zip(_arviz_names(draws), draws.values(), strict=True)
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=group)
    return arviz.from_dict({"posterior": group})


def _arviz_names(draws: Mapping[str, np.ndarray]) -> list[str]:
    wanted = [name.replace("/", "\N{DIVISION SLASH}") for name in draws]
    taken = {"chain", "draw"}
    for name, x in zip(wanted, draws.values(), strict=True):
        taken |= {f"{name}_dim_{axis}" for axis in range(x.ndim - 1)}
    return _distinct(wanted, taken)


def _distinct(wanted: Sequence[str], reserved: Set[str] = frozenset()) -> list[str]:
    """`wanted`, with underscores after each name that is `reserved` or came before."""
    names: list[str] = []
    taken, avoided = set(reserved), set(wanted)
    for name in wanted:
        if name in taken:
            while name in taken or name in avoided:
                name += "_"
        names.append(name)
        taken.add(name)
    return names


def to_getdist(
    key: jax.Array,
    marginal: Marginal | Posterior,
    n: int = 10_000,
    labels: Mapping[str, str] | Sequence[str] | None = None,
) -> Any:
    """GetDist's `MCSamples` of `n` joint draws, with the region's ends as hard limits.

    GetDist takes few characters in a name, so `z[0]` becomes `z_0`, and the label keeps the rest.
    `labels` are LaTeX, by the names of the prior or in the order of the marginal's.

    Example:
        >>> js.export.to_getdist(jax.random.key(0), posterior["a", "b"])  # doctest: +SKIP
    """
    getdist, marginal = optional("getdist", extra="export"), _joint(marginal)
    names = _distinct([re.sub(r"\W+", "_", name.removesuffix("]")) for name in marginal.names])
    given = texts_by_name(labels, marginal.names)
    texts = [_as_latex(given.get(name, name), is_formula=name in given) for name in marginal.names]
    intervals = (single.transform.box.intervals(0) for single in jax.device_get(marginal.singles))
    ranges = [[x if math.isfinite(x) else None for x in (i[0][0], i[-1][1])] for i in intervals]
    samples = getdist.MCSamples(
        samples=np.column_stack(list(_draws(key, marginal, n).values())).astype(float),
        names=names,
        labels=list(map(_safe_in_files, texts)),
        ranges=dict(zip(names, ranges, strict=True)),
        sampler="uncorrelated",
    )
    samples.precision = "%.16e"  # in its files; the default would blur a GPS time
    return samples


def to_latex(posterior: Posterior, labels: Mapping[str, str] | Sequence[str] | None = None) -> str:
    """A LaTeX `tabular` of each parameter's median and 68% interval, with two figures of error.

    A marginal whose density at an edge of its prior is over a fifth of the peak's gets a 95% limit
    instead, or "unconstrained" at both edges. Separate modes get a row each. `labels` are LaTeX, by
    name or in the order of `posterior.names`. Names that have none are set as text. The table needs
    no package.

    Example:
        >>> print(js.export.to_latex(posterior, labels={"a": r"$\\alpha$"}))  # doctest: +SKIP
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"to_latex needs a whole posterior, not a {type(posterior).__name__}.")
    given = texts_by_name(labels, posterior.names)
    if unknown := [name for name in given if name not in posterior.columns.names]:
        posterior.columns.index(unknown)  # names the parameter that was meant
        raise InputError(f"{unknown[0]!r} is a vector. Label each of its components by its name.")
    return latex.table(posterior, given)


def _joint(source: Marginal | Posterior) -> Marginal:
    if isinstance(source, Marginal):
        return source
    if not isinstance(source, Posterior):
        raise InputError(f"Pass a marginal, such as posterior['a'], not a {type(source).__name__}.")
    own = tuple(name for name in source.names if name in source.region.columns.names)
    names = source.names if source.names in source.marginals else own
    if names not in source:
        asked = "posterior.names" if own == source.names else own
        raise InputError(
            "The joint of all parameters was not fitted, and draws of separate marginals are not "
            "joint draws. Pass one marginal, such as "
            f"posterior[{', '.join(map(repr, source.marginals[-1]))}], or fit the joint at no cost "
            f"in simulations with js.fit_marginals(key, state, simulator, [{asked}])."
        )
    return source[names]


def _draws(key: jax.Array, marginal: Marginal, n: int) -> dict[str, np.ndarray]:
    with float64_if(marginal.float64):
        matrix = np.asarray(marginal.sample(key, n), float).reshape(n, len(marginal.names))
    parts = zip(marginal.names, matrix.T, marginal.singles, strict=True)
    return {name: x.astype(int) if single.transform.step[0] else x for name, x, single in parts}


def _as_vectors(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Join components to arrays, wherever their indices fill a shape from zero."""
    groups: dict[str, dict[tuple[int, ...], str]] = collections.defaultdict(dict)
    for name in draws:
        stem, index = split_name(name)
        groups[stem][index] = name
    joined = {}
    for stem, members in groups.items():
        shape = tuple(max(axis) + 1 for axis in zip(*members, strict=True))
        if len(members) == math.prod(shape):
            stacked = np.column_stack([draws[members[index]] for index in np.ndindex(shape)])
            joined[stem] = stacked.reshape(-1, *shape)
        else:
            joined |= {name: draws[name] for name in members.values()}
    return joined


def _as_latex(text: str, is_formula: bool) -> str:
    """A label or a name for GetDist, which reads every label as one formula.

    What stands between dollars is LaTeX already, and so is a text without any that has a command.
    """
    parts = re.split(r"(?<!\\)\$", text)
    if len(parts) == 1 and (is_formula or re.search(r"\\[A-Za-z]", text)):
        return text
    if len(parts) % 2 == 0:
        return text.strip("$") if is_formula else _upright(text)
    return "".join(part if i % 2 else part and _upright(part) for i, part in enumerate(parts))


def _upright(name: str) -> str:
    return r"\mathrm{" + name.translate(str.maketrans(_IN_FORMULA)) + "}"


def _safe_in_files(formula: str) -> str:
    """The same to the eye, but for the thin space that `\\!` takes away."""
    return formula.replace(r"\!", "{}").replace(r"\#", "#").translate(str.maketrans(_UNSAFE))
