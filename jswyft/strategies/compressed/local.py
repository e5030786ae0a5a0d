"""A synthetic likelihood of the runs near the posterior, and what it gives the heads."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from scipy.special import chdtri

from jswyft.cache import Proposal
from jswyft.estimation.dataset import Dataset
from jswyft.estimation.estimate import NoisyRows, TrainingSet, synthetic_set
from jswyft.estimation.problem import Problem
from jswyft.estimation.space import Space
from jswyft.likelihood import hamiltonian, sampling
from jswyft.likelihood.compression import CompressedNormal
from jswyft.likelihood.summary import Summary
from jswyft.likelihood.synthetic import PolynomialNormal, Terms
from jswyft.priors import Prior, Region
from jswyft.priors.score_map import ScoreMap
from jswyft.strategies.compressed.digest import Digest
from jswyft.training import full_precision

FEW_COLUMNS = 16
_MOST_CURVED = 32
_PARTICLES = 512
_NEAR = 1.25  # times the squared radius that holds 99.9% of a normal
_MOST_ROWS = 2**14
_SYNTHETIC_ROWS = 2**15


def fewest_rows(width: int) -> int:
    """Those from which a likelihood of so many parameters can be fitted."""
    return 3 * width + 30


def near(digest: Digest, data: Dataset, region: Region, cloud: Proposal | None) -> np.ndarray:
    """The rows of `digest` within `cloud` whose integers `region` holds, or else the nearest."""
    theta, z = data.theta[digest.index], data.z[digest.index]
    squares, limit = np.zeros(len(z)), 1.0
    if cloud is not None:
        squares = cloud.normals.distances(z[:, cloud.columns]).min(axis=1)
        limit = _NEAR * chdtri(len(cloud.columns), 1e-3)
    squares[~region.cut.inside(theta)[:, np.array(region.columns.discrete)].all(axis=1)] = np.inf
    count = max(np.sum(squares < limit), 2 * fewest_rows(z.shape[1]))
    return np.sort(np.argsort(squares)[:count])[-_MOST_ROWS:]


@dataclasses.dataclass(frozen=True, eq=False)
class LocalLikelihood:
    """The likelihood of the observation, as fitted to some `rows` of a `digest`.

    Attributes:
        z: (n, d) the normal scores of those rows.
    """

    digest: Digest
    rows: np.ndarray
    z: np.ndarray
    synthetic: PolynomialNormal

    @classmethod
    def fit(cls, digest: Digest, data: Dataset, rows: np.ndarray, folds: int = 4) -> Self:
        """Curved directions are less normal, and are kept if left-out rows clearly gain by them.

        With many parameters every row's θ is told from the others', so rows cannot decide.
        """
        index, columns = digest.index[rows], data.prior.columns
        y = data.prior.prior.to_base(data.theta[index])
        is_integer = np.take(columns.discrete, columns.free)
        fit = functools.partial(
            PolynomialNormal.fit,
            y,
            digest.values[rows],
            digest.kinds,
            is_integer=is_integer,
            folds=folds,
        )
        synthetic = fit(curved=_MOST_CURVED)
        if y.shape[1] <= FEW_COLUMNS and synthetic.unseen.shape[1] > y.shape[1]:
            straight = fit(curved=0)
            lead = synthetic.gains() - straight.gains()
            if lead.mean() < 2 * lead.std() / math.sqrt(len(lead)):
                synthetic = straight
        return cls(digest, rows, data.z[index], synthetic)

    @property
    def space(self) -> Space:
        return self.digest.space

    @functools.cached_property
    def observed(self) -> np.ndarray:
        """(k,) the observation's compressed statistics."""
        return self.synthetic.compression(self.digest.observed)

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """The log-likelihood at scores (n, d), which is −∞ outside the prior."""
        y = self.space.region.prior.to_base(self.space.scores.theta(z))
        values = np.nan_to_num(
            self.synthetic.log_prob(self.observed, y), nan=-np.inf, neginf=-np.inf
        )
        return np.where(self.space.allows(z), values, -np.inf)

    def log_prob(self, theta: jax.Array) -> jax.Array:
        """The same at one θ (d,), in JAX."""
        with full_precision():
            y = self.space.region.prior.to_base(theta[None])
            return self.synthetic.log_prob(self.observed, y, jnp)[0]

    def draws(self, rng: np.random.Generator, beta: float, count: int) -> np.ndarray:
        """Scores (about `count`, d) of its posterior at the inverse temperature `beta`."""
        start = rng.choice(self.z, _PARTICLES)
        if start.shape[1] > FEW_COLUMNS:
            return self._hamiltonian(rng, start, beta, count)
        particles = sampling.anneal(rng, self, start, 1e-6, beta)
        return sampling.chains(rng, self, particles, count // _PARTICLES).z

    def _hamiltonian(
        self, rng: np.random.Generator, start: np.ndarray, beta: float, count: int
    ) -> np.ndarray:
        """Random walks would collapse in so many dimensions."""
        prior, (terms, k) = self.space.region.prior, self.synthetic.coefficients.shape
        tempered = np.zeros((terms, start.shape[1] + _MOST_CURVED))  # one shape, compiled once
        tempered[:, :k] = math.sqrt(beta) * self.synthetic.coefficients
        tempered[0, :k] -= math.sqrt(beta) * self.observed
        scores = ScoreMap.of(prior, np.arange(start.shape[1]))
        target = _Differentiable(prior, scores, self.synthetic.terms, tempered)

        def allows(z: np.ndarray) -> np.ndarray:
            y = prior.to_base(self.space.scores.theta(np.nan_to_num(z)))
            return self.synthetic.trusts(y) & self.space.allows(z)

        best = start[np.argsort(-self(start))]
        chains = hamiltonian.warm_up(rng, target, hamiltonian.Chains.at(best), allows)
        steps = count // hamiltonian.CHAINS
        return np.concatenate(hamiltonian.sample(rng, target, chains, allows, steps=steps)[1])

    def compressed(self, rows: np.ndarray) -> np.ndarray:
        """(n, k) t of any `rows` of the digest, each under a compression that never saw it."""
        t = self.synthetic.compression(self.digest.values[rows])
        own = np.isin(rows, self.rows)
        t[own] = self.synthetic.unseen[np.searchsorted(self.rows, rows[own])]
        return t

    def mean(self, theta: np.ndarray) -> np.ndarray:
        """(n, k) of t at points (n, d)."""
        return self.synthetic.mean(self.space.region.prior.to_base(theta))

    def summary(self, rng: np.random.Generator, draws: np.ndarray, rows: np.ndarray) -> Summary:
        """What heads see of raw data, from posterior `draws` of θ and real `rows` of the region."""
        k, compression = len(self.observed), self.synthetic.compression
        t = self.compressed(rows)
        points = np.concatenate([self.mean(rng.choice(draws, k + 8)), rng.choice(t, k + 8)])
        on_device: Any = jax.tree.map(lambda a: a.astype(np.float32), (compression, points))
        summary = Summary(CompressedNormal(self.digest.statistics, on_device[0]), on_device[1])
        strangeness = (compression.standardised(self.digest.values[rows]) ** 2).sum(axis=1)
        values = _log_likelihoods(summary, t) - strangeness[:, None] / 2
        return summary.fit(values, summary.log_likelihoods(self.space.observation[None])[0], most=k)

    def synthetic_rows(
        self,
        rng: np.random.Generator,
        problem: Problem,
        region: Region,
        summary: Summary,
        *,
        draws: np.ndarray,
        errors: np.ndarray,
    ) -> TrainingSet:
        """Rows that it makes in `region`, and the `draws` of its posterior at the observation.

        Their noise is that of real runs of the region, whose `errors` (n, k) hold what the mean
        misses there. Each row mixes two, since heads would learn so few by heart.
        """
        theta = region.draw_matrix(rng, _SYNTHETIC_ROWS)
        angle = rng.uniform(0, 2 * np.pi, (len(theta), 1))
        first, second = rng.choice(errors, (2, len(theta)))
        t = self.mean(theta) + np.cos(angle) * first + np.sin(angle) * second
        origin = self.space.output, self.space.noise
        rows = NoisyRows(region, summary, origin, theta, features(summary, t))
        return synthetic_set(rng, problem, rows, draws, features(summary, self.observed[None]))


class _Differentiable(struct.PyTreeNode):
    """A log-likelihood of scores, whose terms times `errors` are the whitened errors."""

    prior: Prior
    scores: ScoreMap
    terms: Terms
    errors: Any

    def log_prob(self, z: jax.Array) -> jax.Array:
        y = self.prior.to_base(self.prior.columns.pack(self.scores(z))[None])
        return -((self.terms(y, jnp) @ self.errors) ** 2).sum() / 2


def features(summary: Summary, t: np.ndarray) -> np.ndarray:
    """What `summary` gives for data whose compressed statistics are `t` (n, k)."""
    return summary.reduce(_log_likelihoods(summary, t)).astype(np.float32)


def _log_likelihoods(summary: Summary, t: np.ndarray) -> np.ndarray:
    points = summary.points.astype(float)
    return t @ points.T - ((t**2).sum(axis=1)[:, None] + (points**2).sum(axis=1)) / 2
