"""What a cache holds at one moment: an immutable fold over its commits, in memory or on disk."""

import dataclasses
import functools
import json
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import numpy as np

from jswyft.cache.files import StoredArray
from jswyft.cache.intensity import Layer, MarkedPoints
from jswyft.cache.malformed import are, interpreting, require
from jswyft.cache.proposal import Proposal
from jswyft.cache.store import Commit
from jswyft.errors import CacheError
from jswyft.outputs import Structure
from jswyft.outputs.catalog import catalogs
from jswyft.priors import Columns, Prior, Region
from jswyft.simulators import Status

PENDING, OK, FAILED, MISSING = (int(status) for status in Status)

# By the cause of a result, whether it replaces a row of each status.
_REPLACES = {
    "run": np.array([True, False, False, False]),
    "import": np.array([True, False, False, False]),
    "retry": np.array([True, False, True, True]),
    "repair": np.array([True, True, True, True]),
}
# Each row's result. `source` counts the commits of results, and `offset` the outputs in one.
# `asked` is the number of layers when the row was last asked of a user, and 0 after any result.
_RESULT = np.dtype(
    [("status", "i1"), ("source", "i4"), ("offset", "i8"), ("reason", "i4"), ("asked", "i4")]
)


class LostLayer(CacheError):
    """Later commits refer to a layer that no commit has."""


@dataclasses.dataclass(frozen=True, eq=False)
class CommitOutputs:
    """The outputs, one array per leaf, and the reasons of one commit."""

    outputs: tuple[Any, ...]
    reasons: list[str]
    imported: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Snapshot:
    """A cache after its first `count` commits. Rows are numbered in the order of planning.

    Attributes:
        forms: those that the first output which is told may have.
        header: the names that the first file of results gave the output's numbers.
    """

    count: int = 0
    layers: tuple[Layer, ...] = ()
    points: tuple[MarkedPoints, ...] = ()  # one per layer
    results: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, _RESULT))
    sources: tuple[CommitOutputs, ...] = ()
    structure: Structure | None = None
    version: str | None = None
    forms: tuple[Structure, ...] = ()
    header: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.results)

    @property
    def status(self) -> np.ndarray:
        """Each row's `Status`."""
        return self.results["status"]

    @property
    def awaited(self) -> np.ndarray:
        """For each row, whether it was asked of a user after its last result."""
        return (self.results["asked"] > 0) & (self.status != OK)

    @property
    def columns(self) -> Columns | None:
        """The parameters, once there is a layer."""
        return self.layers[0].region.columns if self.layers else None

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The number of each layer's first row, and then the number of rows."""
        return np.cumsum([0, *(len(points) for points in self.points)])

    def take(self, rows: np.ndarray) -> MarkedPoints:
        """The points of these rows."""
        width = len(self.columns or ())
        taken = MarkedPoints(
            np.empty((len(rows), width)), np.empty(len(rows)), np.empty(len(rows), "u8")
        )
        for layer, places in groups(np.searchsorted(self.starts, rows, side="right") - 1):
            part = self.points[layer].take(rows[places] - self.starts[layer])
            taken.theta[places], taken.log_height[places] = part.theta, part.log_height
            taken.id[places] = part.id
        return taken

    def simulated(self) -> np.ndarray:
        """The good rows that a simulator ran, and that were neither imported nor told."""
        good = np.flatnonzero(self.status == OK)
        imported = np.array([source.imported for source in self.sources], bool)
        return good[~imported[self.results["source"][good]]]

    def reasons(self, rows: np.ndarray) -> np.ndarray:
        """Why each of these rows failed; empty for the others."""
        reasons = np.full(len(rows), "", dtype=object)
        failed = np.flatnonzero(self.status[rows] > OK)
        entries = self.results[rows[failed]][["source", "reason"]].tolist()
        reasons[failed] = [self.sources[source].reasons[code] for source, code in entries]
        return reasons

    def after(self, commits: Iterable[Commit]) -> "Snapshot":
        """The snapshot with `commits` applied. The cost is one copy, however many they are."""
        commits = list(commits)
        if not commits:
            return self
        layers, points = list(self.layers), list(self.points)
        for commit in commits:
            with interpreting(commit.fields.get("number")):
                check_shapes(commit)
                if "layer" in commit.fields:
                    layers.append(_layer(commit.fields["layer"], layers))
                    width = len(layers[-1].region.columns)
                    require(width == len(commit.fields["parameters"]), "parameters")
                    arrays = (load(commit.arrays[name]) for name in MarkedPoints.FIELDS)
                    points.append(MarkedPoints(*arrays))
        results = np.zeros(sum(map(len, points)), _RESULT)
        results[: len(self)] = self.results
        sources, forms, header = list(self.sources), self.forms, self.header
        structure, version, last = self.structure, self.version, None
        for commit in commits:
            fields = commit.fields
            with interpreting(fields.get("number")):
                if "results" in fields:
                    sources.append(_apply(commit, results, len(sources)))
                if "asked" in fields:
                    _mark_asked(fields["asked"], results)
                if "forms" in fields:
                    forms = tuple(map(_structure, fields["forms"]))
                require(are(str, fields.get("header", [])), "header")
                header = header or tuple(fields.get("header", ()))
                if (stated := (fields.get("structure"), fields.get("version"))) != last:
                    (structure, version), last = described(structure, version, [commit]), stated
                    _check_described(commit, structure)
        return Snapshot(
            count=self.count + len(commits),
            layers=tuple(layers),
            points=tuple(points),
            results=results,
            sources=tuple(sources),
            structure=structure,
            version=version,
            forms=forms,
            header=header,
        )


def check_shapes(commit: Commit) -> None:
    """Refuse arrays that do not fit each other or their record. None of them is read."""
    fields, found = commit.fields, {}
    for name, array in commit.arrays.items():
        found[name] = None if array is None else (array.dtype.name, array.shape)
    if "layer" in fields:
        n, d = commit.arrays["id"].shape[0], len(fields["parameters"])
        wanted = [("float64", (n, d)), ("float64", (n,)), ("uint64", (n,))]
        require([found[name] for name in MarkedPoints.FIELDS] == wanted, "arrays of the points")
    if "results" in fields:
        count = commit.arrays["results"].shape[0]
        require(found["results"] == ("int64", (count, 3)), "array of results")
    if commit.outputs:
        stated = zip(fields["structure"]["dtypes"], fields["structure"]["shapes"], strict=True)
        rows = commit.outputs[0].shape[0]
        shapes = [leaf.shape for leaf in commit.outputs]
        if '"catalog"' in json.dumps(fields["structure"]["nesting"]):
            shapes = _without_lengths(_structure(fields["structure"]), shapes)
        leaves = list(zip((leaf.dtype.name for leaf in commit.outputs), shapes, strict=True))
        require(leaves == [(dtype, (rows, *shape)) for dtype, shape in stated], "outputs")


def _without_lengths(structure: Structure, shapes: list[Any]) -> list[Any]:
    """The `shapes` of a batch, with 1 for the length that the arrays of each catalogue share."""
    shapes = list(shapes)
    for catalog in catalogs(structure.unflatten(list(range(len(shapes))))):
        places = jax.tree.leaves(catalog)
        require(len({shapes[i][1] for i in places}) == 1, "lengths of a catalogue")
        for i in places:
            shapes[i] = (shapes[i][0], 1, *shapes[i][2:])
    return shapes


def _structure(data: dict[str, Any]) -> Structure:
    structure = Structure.from_data(data)
    require(len(structure.paths) == len(structure.shapes), "nesting of the outputs")
    return structure


def _check_described(commit: Commit, held: Structure | None) -> None:
    require(isinstance(commit.fields.get("version"), str | None), "version")
    if "structure" in commit.fields:
        require(held and held.matches(_structure(commit.fields["structure"])), "structure")


def _mark_asked(asked: dict[str, Any], results: np.ndarray) -> None:
    rows = asked["rows"]
    require(are(int, [asked["layers"], *rows]) and min(rows) >= 0, "rows that were asked for")
    kept = [row for row in rows if row < len(results)]  # a repair may have dropped their layer
    results["asked"][kept] = asked["layers"]


def groups(labels: np.ndarray) -> Iterable[tuple[int, np.ndarray]]:
    """Each distinct label with the ascending places where it stands."""
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
    return zip(labels[order[starts]].tolist(), np.split(order, starts[1:]), strict=False)


def load(array: np.ndarray | StoredArray) -> np.ndarray:
    """An array of a commit, in memory."""
    return array.read() if isinstance(array, StoredArray) else array


def rows_of(commit: Commit) -> np.ndarray:
    """The rows that a commit has results for."""
    return load(commit.arrays["results"])[:, 0] if "results" in commit.fields else np.zeros(0, int)


def common_dtype(dtypes: Iterable[Any]) -> np.dtype:
    """A dtype that holds the values of all of `dtypes`."""
    distinct = {np.dtype(dtype) for dtype in dtypes}
    if len(distinct) == 1:
        return distinct.pop()
    # NumPy cannot promote bfloat16 and its kin, all of which fit in float32.
    return np.result_type(
        *(d if issubclass(d.type, np.number | np.bool) else np.float32 for d in distinct)
    )


def described(
    structure: Structure | None, version: str | None, commits: Sequence[Commit]
) -> tuple[Structure | None, str | None]:
    """The structure of the outputs and the model's version, after `commits`."""
    stated = [commit.fields["structure"] for commit in commits if "structure" in commit.fields]
    if stated:
        structure = structure or Structure.from_data(stated[0])
        for data in (data for data in stated if "labels" in data):
            structure = structure.labelled_as(Structure.from_data(data))
        seen = {structure.dtypes, *(tuple(data["dtypes"]) for data in stated)}
        dtypes = tuple(common_dtype(leaf).name for leaf in zip(*seen, strict=True))
        structure = dataclasses.replace(structure, dtypes=dtypes)
    versions = [version, *(commit.fields.get("version") for commit in commits)]
    return structure, next((v for v in versions if v is not None), None)


def _layer(data: dict[str, Any], earlier: list[Layer]) -> Layer:
    if data["index"] != len(earlier):
        raise LostLayer(f"Layer {len(earlier)} of the cache is lost.")
    stored = data["prior"]  # a prior that an earlier layer has is that layer's index
    prior = earlier[stored].region.prior if isinstance(stored, int) else Prior.from_data(stored)
    region = Region.from_data(data["region"], prior=prior)
    proposal = Proposal.from_data(data["proposal"]) if "proposal" in data else None
    layer = Layer(
        region, data["expected"], data["label"], data["table"], proposal, data.get("note")
    )
    require(math.isfinite(layer.log_scale) and 0 <= region.mass < math.inf, "size of the layer")
    require(are(str, [layer.label, layer.table or "", region.digest]), "label of the layer")
    require(isinstance(layer.note, dict | None), "note of the layer")
    require(not earlier or earlier[0].region.columns.shapes == prior.columns.shapes, "parameters")
    return layer


def _apply(commit: Commit, results: np.ndarray, source: int) -> CommitOutputs:
    rows, status, reason = load(commit.arrays["results"]).T
    if rows.max(initial=-1) >= len(results):
        raise LostLayer("The last layer of the cache is lost.")
    entries = np.zeros(len(rows), _RESULT)
    entries["status"], entries["source"], entries["reason"] = status, source, reason
    entries["offset"] = (status == OK).cumsum() - 1
    about, good = commit.fields["results"], np.count_nonzero(status == OK)
    require(rows.min(initial=0) >= 0 and np.all((status >= PENDING) & (status <= MISSING)), "rows")
    codes, reasons = reason[status > OK], about["reasons"]
    require(are(str, reasons) and np.all((codes >= 0) & (codes < len(reasons))), "reasons")
    require(good == (commit.outputs[0].shape[0] if commit.outputs else 0), "number of outputs")
    stands = _REPLACES[about["cause"]][results["status"][rows]]
    results[rows[stands]] = entries[stands]
    imported = about["cause"] == "import" or "told" in commit.fields
    return CommitOutputs(commit.outputs, reasons, imported)


def layer_commit(earlier: Sequence[Layer], layer: Layer, points: MarkedPoints) -> Commit:
    """The commit that adds `layer` and its pending rows to a cache with the layers `earlier`."""
    prior = layer.region.prior
    same = (i for i, other in enumerate(earlier) if other.region.prior.digest == prior.digest)
    index = next(same, None)
    data = {
        "index": len(earlier),
        "prior": prior.to_data() if index is None else index,
        "region": layer.region.to_data(with_prior=False),
        "expected": layer.expected,
        "label": layer.label,
        "table": layer.table,
    }
    if layer.proposal:
        data["proposal"] = layer.proposal.to_data()
    if layer.note is not None:
        data["note"] = dict(layer.note)
    arrays = {name: getattr(points, name) for name in MarkedPoints.FIELDS}
    return Commit({"layer": data, "parameters": list(prior.columns.names)}, arrays)


def results_commit(
    cause: str,
    rows: np.ndarray,
    status: np.ndarray,
    reasons: Sequence[str] = (),
    structure: Structure | None = None,
    leaves: Sequence[Any] = (),
    version: str | None = None,
) -> Commit:
    """The commit of the results of `rows`. `leaves` have one entry per good row, in order."""
    table = np.stack([rows, status, np.zeros_like(rows)], axis=1).astype(np.int64)
    codes: dict[str, int] = {}
    for i in np.flatnonzero(status > OK).tolist():
        table[i, 2] = codes.setdefault(str(reasons[i]), len(codes))
    fields: dict[str, Any] = {"results": {"cause": cause, "reasons": list(codes)}}
    if structure is not None:
        fields["structure"] = structure.to_data()
    if version is not None:
        fields["version"] = version
    return Commit(fields, {"results": table}, tuple(leaves))
