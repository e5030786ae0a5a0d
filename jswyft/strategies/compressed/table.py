"""A compressed likelihood from a table of finished runs, which may follow any design.

No round can draw nearer to the posterior. So the fit does: it takes ever fewer of the runs, the
likeliest, and keeps the fit that places left-out runs most sharply.
"""

import dataclasses
import math
from typing import ClassVar

import jax
import numpy as np

from jswyft import normals
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.diagnostics import with_diagnostics
from jswyft.keys import host_rng
from jswyft.priors import Region
from jswyft.strategies.compressed.conclusion import MOST_FAILED, conclude
from jswyft.strategies.compressed.digest import Digest
from jswyft.strategies.compressed.local import FEWEST_NEAR, MOST_ROWS, LocalLikelihood, fewest_rows
from jswyft.strategies.compressed.strategy import CompressedLikelihood
from jswyft.strategies.protocol import Refusal, Result, Setup

_SHAPING_SHARE, _MOST_SHAPING = 0.25, 2048  # of the runs, which shape the statistics
_REFOCUSED = 4  # the last fits of the chain, whose runs may give the mean and the covariance
_BETA, _DRAWS = 0.5, 4096  # of the posterior that the region must hold
_AMONG = 0.99  # of those draws, which the runs near the posterior lie among
_MARGIN = 0.15  # of the range of those draws


@dataclasses.dataclass(frozen=True)
class TableCompression:
    """The strategy for a table of images, long series or catalogues."""

    setup: Setup
    name: ClassVar[str] = CompressedLikelihood.name
    guided: ClassVar[bool] = True

    def refuses(self) -> Refusal | None:
        return CompressedLikelihood(self.setup).refuses()

    def init(self) -> None:
        return None

    def result(self, key: jax.Array, state: None, data: Dataset) -> Result | Refusal:
        """Heads for the region of the runs that the likelihood was fitted to."""
        rng = host_rng(key, 1)
        digest = Digest.empty(self.setup, data).extended(rng, data)
        if len(digest.index) < FEWEST_NEAR * fewest_rows(data.z.shape[1]):
            return Refusal("too few runs gave an output")
        if not np.ptp(digest.values, axis=0).any():
            return Refusal("the runs all give the same output")
        likelihood = _localised(digest, data, np.arange(len(digest.index)))
        if digest.is_lossy:
            digest = _adapted(rng, likelihood, data)
            adapted = _localised(digest, data, np.arange(len(digest.index)))
            likelihood = _sharper(adapted, likelihood)
        draws = likelihood.draws(rng, _BETA, _DRAWS)
        theta, remote = digest.space.scores.theta(draws), _too_few_near(likelihood, data, draws)
        rounds = CompressedLikelihood(self.setup)
        if rounds.is_short and rounds.has_many_modes(theta):
            return Refusal("the posterior has many modes")
        setup = dataclasses.replace(self.setup, region=self._region(likelihood, data, theta))
        likelihood = dataclasses.replace(
            likelihood, digest=likelihood.digest.with_last_round(rng, data)
        )
        result = conclude(
            key, setup, data, likelihood, has_baseline=rounds.has_baseline, fit=_localised
        )
        return result._replace(posterior=with_diagnostics(result.posterior, remote=remote))

    def _region(self, likelihood: LocalLikelihood, data: Dataset, draws: np.ndarray) -> Region:
        """The box around its runs and `draws`, or the prior if heads must learn from real runs."""
        region, problem = self.setup.region, self.setup.problem
        is_global = len(likelihood.rows) == len(likelihood.digest.index)
        if data.follows_prior and (is_global or problem.featurizer is not None):
            return region
        runs = data.theta[likelihood.digest.index[likelihood.rows]]
        margin = _MARGIN * np.ptp(draws, axis=0)
        low = np.minimum(runs.min(axis=0), draws.min(axis=0) - margin)
        high = np.maximum(runs.max(axis=0), draws.max(axis=0) + margin)
        box = region.narrowed(
            {region.columns.names[at]: (low[at], high[at]) for at in region.columns.free}
        )
        fails = (~data.ok[box.covers(data.theta)]).mean() > MOST_FAILED
        return box if problem.settings.emulate and not fails else region


def _too_few_near(likelihood: LocalLikelihood, data: Dataset, draws: np.ndarray) -> int:
    """The runs among the `draws`, at least 1, if a fit needs more than these; else 0.

    A fit to farther runs has a bias that half of them share, so no second opinion shows it. One
    that did best with all the runs shows that the polynomial holds throughout.
    """
    if len(likelihood.rows) == len(likelihood.digest.index):
        return 0
    center, factor = draws.mean(axis=0), normals.covariance_factor(draws)

    def radii(z: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.linalg.solve(factor, (z - center).T), axis=0)

    near = np.count_nonzero(radii(data.z[data.ok]) < np.quantile(radii(draws), _AMONG))
    return max(int(near), 1) if near < FEWEST_NEAR * fewest_rows(draws.shape[1]) else 0


def _localised(digest: Digest, data: Dataset, rows: np.ndarray) -> LocalLikelihood:
    """The sharpest of a chain of fits, each to the likelier half of the runs of the one before.

    Many runs weigh the statistics best, and near ones give the best mean and covariance. So each
    fit's compression is tried with the runs of each later one.
    """
    fewest, left = FEWEST_NEAR * fewest_rows(data.z.shape[1]), rows
    chain: list[LocalLikelihood] = []
    while not chain or len(left) >= fewest:
        spread = np.sort(left)[:: math.ceil(len(left) / MOST_ROWS)]
        chain.append(LocalLikelihood.from_afar(digest, data, spread))
        left = left[np.argsort(chain[-1].distances(data, left))][: min(len(left) // 2, MOST_ROWS)]
    judges = chain[-1].rows
    candidates = (
        wide.refocused(data, np.union1d(near.rows, judges))
        for level, wide in enumerate(chain)
        for near in chain[level:][-_REFOCUSED:]
    )
    best = max(candidates, key=lambda each: each.sharpness(judges).mean())
    return dataclasses.replace(best, offered=rows)


def _sharper(first: LocalLikelihood, second: LocalLikelihood) -> LocalLikelihood:
    """Of fits to two digests, the better on the runs that they share. If too few, the `first`."""
    runs = first.digest.index[first.rows], second.digest.index[second.rows]
    shared, ours, theirs = np.intersect1d(*runs, return_indices=True)
    if len(shared) < fewest_rows(first.z.shape[1]):
        return first
    lead = first.sharpness(first.rows[ours]) - second.sharpness(second.rows[theirs])
    return first if lead.mean() > 0 else second


def _adapted(rng: np.random.Generator, likelihood: LocalLikelihood, data: Dataset) -> Digest:
    """With statistics that a shell of runs has shaped: the nearest ones that a fit can spare."""
    digest = likelihood.digest
    order = digest.index[_likeliest_first(likelihood, data)]
    size = min(int(_SHAPING_SHARE * len(order)), _MOST_SHAPING)
    start = min(2 * len(likelihood.rows), len(order) - size)
    shell = np.sort(order[start : start + size])
    return digest.adapted(rng, data, shell).including(rng, data, np.setdiff1d(order, shell))


def _likeliest_first(likelihood: LocalLikelihood, data: Dataset) -> np.ndarray:
    """All rows of its digest. Those beyond its radius come last."""
    return np.argsort(likelihood.distances(data, np.arange(len(likelihood.digest.index))))
