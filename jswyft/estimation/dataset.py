"""The dataset of an analysis: every distinct run that its rounds have used."""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import numpy as np

from jswyft.cache import Cache, Layer, Proposal, Rows
from jswyft.cache.intensity import log_intensity, log_prior
from jswyft.cache.lookup import rows_with
from jswyft.cache.rows import LazyArray
from jswyft.likelihood.summary import flatten, take
from jswyft.normals import Normals
from jswyft.outputs import PyTree, Structure
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores

MOST_HELD_OUT = 0.2  # of a round's rows


class StoredTable(NamedTuple):
    """A user's table of finished runs.

    Attributes:
        misfit: what shows that it is no sample of the prior; None if nothing does.
    """

    rows: Rows
    structure: Structure
    misfit: str | None


@dataclasses.dataclass(frozen=True, eq=False)
class Dataset:
    """Runs in the order of their first use: a Poisson process under the highest of `layers`.

    Attributes:
        store: a cache or a user's table. It holds their outputs, which are read when needed.
        layers: one for each round.
        members: for each round, the ids of its rows. Rounds overlap.
        theta: (n, d) the points of all runs, the failed ones too.
        ok, missing, reason, id: (n,) as in `Rows`.
        log_intensity: (n,) that of the process, at each run.
        replicates: the ids of runs that only repeat a point. They cost budget, and are no rows.
    """

    store: Cache | StoredTable
    layers: tuple[Layer, ...]
    members: tuple[np.ndarray, ...]
    theta: np.ndarray
    ok: np.ndarray
    missing: np.ndarray
    reason: np.ndarray
    id: np.ndarray
    log_intensity: np.ndarray
    replicates: np.ndarray

    @classmethod
    def empty(cls, region: Region) -> Self:
        """Before the first round."""
        flags, ids = np.zeros(0, bool), np.zeros(0, np.uint64)
        return cls(
            store=Cache(),
            layers=(),
            members=(),
            theta=np.zeros((0, len(region.columns))),
            ok=flags,
            missing=flags,
            reason=np.zeros(0, object),
            id=ids,
            log_intensity=np.zeros(0),
            replicates=ids,
        )

    @classmethod
    def of_table(cls, region: Region, table: StoredTable) -> Self:
        """A table of finished runs, as if one round had drawn it."""
        return cls.empty(region).after(table, Layer(region, len(table.rows)), table.rows)

    def after(
        self, store: Cache | StoredTable, layer: Layer, rows: Rows, replicates: int = 0
    ) -> Self:
        """With the `rows` of one more round, whose first `replicates` normals repeat points."""
        theta = layer.region.columns.pack(rows.theta)
        layer, is_replicate = _without_replicates(layer, theta, replicates)
        used_before = np.isin(rows.id, self.used)
        added = ~used_before & ~is_replicate
        theta = theta[added]
        layers = (*self.layers, layer) if layer.expected else self.layers
        raised = np.maximum(self.log_intensity, log_intensity(layers[-1:], self.theta))
        return dataclasses.replace(
            self,
            store=store,
            layers=layers,
            members=(*self.members, rows.id[~is_replicate]) if layer.expected else self.members,
            theta=np.concatenate([self.theta, theta]),
            ok=np.append(self.ok, rows.ok[added]),
            missing=np.append(self.missing, rows.missing[added]),
            reason=np.append(self.reason, rows.reason[added]),
            id=np.append(self.id, rows.id[added]),
            log_intensity=np.append(raised, log_intensity(layers, theta)),
            replicates=np.append(self.replicates, rows.id[~used_before & is_replicate]),
        )

    def __len__(self) -> int:
        return len(self.id)

    @functools.cached_property
    def used(self) -> np.ndarray:
        """The sorted ids of all that a budget counts."""
        return np.union1d(self.id, self.replicates)

    @property
    def prior(self) -> Region:
        """The first round's region: the user's prior, with any cuts of their own."""
        return self.layers[0].region

    @property
    def structure(self) -> Structure | None:
        """That of one output; None if no run has given one."""
        return self.store.structure

    @property
    def is_table(self) -> bool:
        """Whether it is a user's table, with no simulator behind it."""
        return isinstance(self.store, StoredTable)

    @property
    def follows_prior(self) -> bool:
        """Whether the rounds without a proposal are samples of the prior, unlike some tables."""
        return not isinstance(self.store, StoredTable) or self.store.misfit is None

    def rows(self, number: int = -1) -> Rows:
        """Those of one round, as the cache has them now."""
        if isinstance(self.store, StoredTable):
            return self.store.rows
        return rows_with(self.store, self.members[number])

    def outputs_at(self, index: np.ndarray) -> PyTree:
        """Those of some good runs, in memory."""
        if isinstance(self.store, StoredTable):
            return take(self.store.rows.output, index)
        return jax.tree.map(np.asarray, rows_with(self.store, self.id[index]).output)

    @functools.cached_property
    def log_weight(self) -> np.ndarray:
        """(n,) the prior's density over the intensity. So weighted, the runs follow the prior."""
        return log_prior(self.prior, self.theta) - self.log_intensity

    @functools.cached_property
    def z(self) -> np.ndarray:
        """(n, width) the normal scores of all runs."""
        return NormalScores(self.prior.prior).of(self.theta)

    @property
    def good(self) -> np.ndarray:
        """The normal scores of the runs that have an output."""
        return self.z[self.ok]

    @functools.cached_property
    def output(self) -> np.ndarray:
        """(good, elements) their flattened outputs, in memory."""
        return flatten(self.outputs_at(np.flatnonzero(self.ok)))

    @property
    def from_prior(self) -> np.ndarray:
        """(n,) whether a run belongs to a round without a proposal."""
        rounds = zip(self.layers, self.members, strict=True)
        return np.isin(self.id, np.concatenate([ids for at, ids in rounds if not at.proposal]))


def validation_first(ids: np.ndarray, output: PyTree = None) -> np.ndarray:
    """The order in which every learner takes rows with these `ids`. It holds out the first ones.

    Ids are random, and the lowest come first. So the split is the same for all learners. If their
    `output` stays on disk, the rows that no learner holds out keep the order in which they lie.
    """
    order = np.argsort(ids)
    if any(isinstance(leaf, LazyArray) for leaf in jax.tree.leaves(output)):
        order[math.ceil(MOST_HELD_OUT * len(ids)) :].sort()
    return order


def _without_replicates(layer: Layer, theta: np.ndarray, count: int) -> tuple[Layer, np.ndarray]:
    """`layer` without the first `count` normals of its proposal, and which rows those gave."""
    if not count:
        return layer, np.zeros(len(theta), bool)
    assert layer.proposal is not None
    columns, normals = layer.proposal.columns, layer.proposal.normals
    is_replicate = normals.component(layer.scores.of(theta)[:, columns]) < count
    share = float(normals.weight[count:].sum())
    rest = Normals(normals.weight[count:] / share, normals.mean[count:], normals.factor[count:])
    layer = Layer(layer.region, share * layer.expected, proposal=Proposal(columns, rest))
    return layer, is_replicate
