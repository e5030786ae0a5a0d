"""Rounds that a synthetic likelihood of compressed statistics guides. See docs/large-data.md.

Small rounds follow its tempered posterior, and the compression is made anew after each, as in
Alsing et al. (2019), arXiv:1903.00007. The last round follows the prior within a region.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from jswyft import normals
from jswyft.cache import Proposal, Rows
from jswyft.estimation import precision
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.enclosure import enclose
from jswyft.keys import host_rng
from jswyft.likelihood.autoregressive_learner import MOST_ELEMENTS as FEW_ELEMENTS
from jswyft.outputs import Structure
from jswyft.priors import Region
from jswyft.strategies import requests
from jswyft.strategies.budget import last_round
from jswyft.strategies.compressed.conclusion import conclude
from jswyft.strategies.compressed.digest import Digest, statistics_for
from jswyft.strategies.compressed.local import (
    FEW_COLUMNS,
    LocalLikelihood,
    fewest_rows,
    integer_columns,
    near,
)
from jswyft.strategies.protocol import Refusal, Request, Result, Setup, Update, unguided
from jswyft.strategies.truncation import Truncation

MOST_COLUMNS, MOST_STATISTICS = 100, 3000
_SMALL_ROUNDS, _SMALL_SHARE, _LARGE_SHARE = 9, 0.04, 0.16  # shares of the budget, for each round
_LAST_SHARE, _LAST_SHARE_OF_MANY = 0.3, 0.14  # in many dimensions, few of its rows lie near
_MOST_ROUNDS = 24  # twice those that spend the budget, if each adds the runs that it should
_LAST_FOLDS = 8
_FEW_LISTED = 128  # numbers of a catalogue, up to which heads on its raw rows train quickly
_FEW_FEATURIZED = 512  # numbers. A featurizer rules out the likelihood of single ones.
_ADAPTING = (3, 7)  # the rounds after which the statistics adapt to the runs
_BETA = 0.5  # the inverse temperature of proposals and of the region
_ROUND_DRAWS, _REGION_DRAWS = 1024, 4096
_WIDTH = 1.1  # of a proposal, on the tempered posterior's
_EARLY = 3  # rounds after which truncation can still take over with most of the budget
_TWO_PEAKS, _MOST_PEAKED = 1.55, 2  # a kurtosis (a flat density has 1.8), and columns with less


class Narrowing(NamedTuple):
    """The strategy's state.

    Attributes:
        cloud: the continuous parameters' tempered posterior after the last round, a little widened.
        is_closing: whether the region has been cut, and only the last round is left.
    """

    rounds: int = 0
    digest: Digest | None = None
    cloud: Proposal | None = None
    is_closing: bool = False


@dataclasses.dataclass(frozen=True)
class CompressedLikelihood:
    """For data or priors that are too large for a likelihood of single numbers."""

    setup: Setup
    name: ClassVar[str] = "compressed likelihood"
    guided: ClassVar[bool] = True

    def refuses(self) -> Refusal | None:
        setup, problem, width = self.setup, self.setup.problem, self._width
        if refusal := unguided(setup):
            return refusal
        few = FEW_ELEMENTS if problem.featurizer is None else _FEW_FEATURIZED
        reasons = {
            "a learner was given": setup.learner is not None,
            "a run is a single trial": bool(problem.trials),
            f"there are more than {MOST_COLUMNS} parameters": width > MOST_COLUMNS,
            "the data and the parameters are few": (
                problem.size <= few and width <= FEW_COLUMNS and not problem.has_catalog
            ),
            "the runs are too few for so many parameters": setup.budget < 4 * self._least_round,
        }
        if reason := next((reason for reason, holds in reasons.items() if holds), None):
            return Refusal(reason)
        masks = [np.isnan(leaf) for leaf in jax.tree.leaves(problem.observation)]
        structure = Structure.of(problem.observation).with_masks(masks)
        statistics, x = statistics_for(structure.hide(problem.observation), structure)
        if len(statistics.kinds(len(x)).group) > MOST_STATISTICS:
            return Refusal(f"the data's arrays have more than {MOST_STATISTICS:,} statistics")
        return None

    def init(self) -> Narrowing:
        return Narrowing()

    def propose(self, key: jax.Array, state: Narrowing, data: Dataset) -> Request:
        region = self.setup.region
        if state.is_closing:
            step = last_round(self.setup.budget - len(data.used))
            return Truncation(self.setup).request(step, data)
        added, proposal = self._round_size(state.rounds), state.cloud
        limit = min(int(added + 3 * math.sqrt(added)), self.setup.budget - len(data.used))
        return requests.to_add(data, region, added, limit, proposal, purpose="learn")

    def update(
        self, key: jax.Array, state: Narrowing, data: Dataset, fresh: Rows
    ) -> Update | Refusal:
        rng, rounds = host_rng(key, 1), state.rounds + 1
        if data.structure is None:
            return Refusal("too few runs gave an output")
        digest = (state.digest or Digest.empty(self.setup, data)).extended(rng, data)
        is_closing = rounds >= _MOST_ROUNDS or not self._has_room(rounds, data)
        if len(digest.index) < fewest_rows(self._width):
            if is_closing:
                return Refusal("too few runs gave an output")
            return Update(state._replace(rounds=rounds, digest=digest), self.setup.region)
        rows = near(digest, data, self.setup.region, state.cloud)
        if not np.ptp(digest.values[rows], axis=0).any():
            return Refusal("the runs all give the same output")

        likelihood = LocalLikelihood.fit(digest, data, rows)
        z = likelihood.draws(rng, _BETA, _REGION_DRAWS if is_closing else _ROUND_DRAWS)
        theta = digest.space.scores.theta(z)
        if self.is_short and rounds <= _EARLY and self.has_many_modes(theta):
            return Refusal("the posterior has many modes")
        cloud = self._cloud(rng, z)
        if is_closing:
            region = enclose(rng, digest.space, z, len(z) / 3, self.setup.epsilon)
            region = _with_integers(region, theta)
            region = precision.resolvable(data.prior, region, range(len(region.columns)))
            return Update(Narrowing(rounds, digest, cloud, is_closing), region)
        if rounds in _ADAPTING and digest.is_lossy and self._has_room(rounds, data, 2):
            # Slopes show best in runs far apart, and means and spreads in those near the posterior.
            index = digest.index if rounds == _ADAPTING[0] else digest.index[rows]
            digest = digest.adapted(rng, data, index)
        return Update(Narrowing(rounds, digest, cloud), _with_integers(data.prior, theta))

    def result(self, key: jax.Array, state: Narrowing, data: Dataset) -> Result:
        assert state.digest is not None
        rng = host_rng(key, 1)
        digest = state.digest.extended(rng, data)
        rows = near(digest, data, self.setup.region, state.cloud)
        likelihood = LocalLikelihood.fit(digest.with_last_round(rng, data), data, rows, _LAST_FOLDS)
        return conclude(key, self.setup, data, likelihood, has_baseline=self.has_baseline)

    @property
    def has_baseline(self) -> bool:
        """Whether heads on the raw outputs compete at the end."""
        return self.is_short or self.setup.problem.featurizer is not None

    @property
    def _width(self) -> int:
        return len(self.setup.region.columns.free)

    @property
    def is_short(self) -> bool:
        """Whether heads on the raw outputs train quickly."""
        problem = self.setup.problem
        return problem.size <= (_FEW_LISTED if problem.has_catalog else FEW_ELEMENTS)

    @property
    def _least_round(self) -> float:
        return 1.3 * fewest_rows(self._width)

    @property
    def _is_integer(self) -> np.ndarray:
        return integer_columns(self.setup.region)

    def _round_size(self, earlier: int) -> float:
        share = _SMALL_SHARE if earlier < _SMALL_ROUNDS else _LARGE_SHARE
        return max(share * self.setup.budget, self._least_round)

    def _has_room(self, earlier: int, data: Dataset, rounds: int = 1) -> bool:
        """Whether the budget holds so many more `rounds` before the last."""
        share = _LAST_SHARE if self._width <= FEW_COLUMNS else _LAST_SHARE_OF_MANY
        kept = max(share * self.setup.budget, self._least_round)
        wanted = (rounds - 0.25) * self._round_size(earlier)
        return len(data.used) + wanted + kept <= self.setup.budget

    def _cloud(self, rng: np.random.Generator, z: np.ndarray) -> Proposal | None:
        """A mixture around draws. Integers have none, and follow the prior within the region."""
        own = np.flatnonzero(~self._is_integer)
        if not len(own):
            return None
        mixture = normals.fit(rng, z[:, own], len(z) / 3, most=4)
        return Proposal(tuple(own.tolist()), mixture.widened(_WIDTH))

    def has_many_modes(self, theta: np.ndarray) -> bool:
        """Whether draws (n, d) show two peaks in several parameters. Heads follow those better."""
        y = self.setup.region.prior.to_base(theta)[:, ~self._is_integer]
        squares = (y - y.mean(axis=0)) ** 2
        is_peaked = (squares**2).mean(axis=0) < _TWO_PEAKS * squares.mean(axis=0) ** 2
        return bool(is_peaked.sum() > _MOST_PEAKED)


def _with_integers(region: Region, theta: np.ndarray) -> Region:
    """`region`, with each integer cut to the range of draws (n, d) and a fifth of it on each side.

    An integer that is decided gets no margin, since runs at other values would only blur the fit.
    """
    low, high, margin = theta.min(axis=0), theta.max(axis=0), np.ceil(np.ptp(theta, axis=0) / 5)
    cuts = {
        region.columns.names[column]: (low[column] - margin[column], high[column] + margin[column])
        for column in np.flatnonzero(region.columns.discrete)
    }
    return region.narrowed(cuts)
