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
from jswyft.likelihood.summary import Summary, typical
from jswyft.likelihood.synthetic import PolynomialNormal, Terms
from jswyft.priors import Prior, Region
from jswyft.priors.score_map import ScoreMap
from jswyft.strategies.compressed.digest import Digest
from jswyft.training import full_precision

FEW_COLUMNS = 16
_MOST_CURVED = 32
_PARTICLES = 512
_NEAR = 1.25  # times the squared radius that holds 99.9% of a normal
MOST_ROWS = 2**14
_ROWS_TO_SELECT = 2.5  # for each statistic. With fewer, left-out rows must confirm a selection.
_NEARER, _HARDLY_NEARER = 0.55, 0.85  # shares of a fit's rows: for the next try, and too many
_HELD, _BULK = 1e-3, 2e-2  # the posterior's mass beyond a fit's rows, and beyond its judges
FEWEST_NEAR = 3  # times `fewest_rows`
_ROWS_AFAR = 12  # for each term of a polynomial above the second degree
_SYNTHETIC_ROWS = 2**15


def fewest_rows(width: int) -> int:
    """Those from which a likelihood of so many parameters can be fitted."""
    return 3 * width + 30


def integer_columns(region: Region) -> np.ndarray:
    """Whether each free column is an integer."""
    return np.take(region.columns.discrete, region.columns.free)


def near(digest: Digest, data: Dataset, region: Region, cloud: Proposal | None) -> np.ndarray:
    """The rows of `digest` within `cloud` whose integers `region` holds, or else the nearest."""
    theta, z = data.theta[digest.index], data.z[digest.index]
    squares, limit = np.zeros(len(z)), 1.0
    if cloud is not None:
        squares = cloud.normals.distances(z[:, cloud.columns]).min(axis=1)
        limit = _NEAR * chdtri(len(cloud.columns), 1e-3)
    squares[~region.cut.inside(theta)[:, np.array(region.columns.discrete)].all(axis=1)] = np.inf
    count = max(np.sum(squares < limit), 2 * fewest_rows(z.shape[1]))
    return np.sort(np.argsort(squares)[:count])[-MOST_ROWS:]


@dataclasses.dataclass(frozen=True, eq=False)
class LocalLikelihood:
    """The likelihood of the observation, as fitted to some `rows` of a `digest`.

    Attributes:
        z: (n, d) the normal scores of those rows.
        offered: the rows among which it chose those.
    """

    digest: Digest
    rows: np.ndarray
    z: np.ndarray
    synthetic: PolynomialNormal
    offered: np.ndarray

    @classmethod
    def fit(
        cls, digest: Digest, data: Dataset, rows: np.ndarray, folds: int = 4
    ) -> "LocalLikelihood":
        """To `rows`, or to the likeliest of them, while left-out rows at the posterior gain by it.

        Far rows fix the slopes. But they also bend the mean and inflate the covariance, and a
        posterior that is too wide for that would draw the next round too wide again.
        """
        found = cls._fit(digest, data, rows, folds)
        while found.z.shape[1] <= FEW_COLUMNS:
            nearer = found.likeliest(_NEARER * len(found.rows), _HELD)
            if len(nearer) > _HARDLY_NEARER * len(found.rows):
                break
            rival = cls._fit(digest, data, nearer, folds)
            judges = np.intersect1d(found.likeliest(0, _BULK), nearer)
            if not rival._leads(found, judges, errors=0.5):
                break
            found = rival
        return dataclasses.replace(found, offered=rows)

    @classmethod
    def _fit(cls, digest: Digest, data: Dataset, rows: np.ndarray, folds: int) -> "LocalLikelihood":
        """Left-out rows decide on curved directions, and on selection among many statistics.

        With many parameters every row's θ is told from the others', so rows cannot decide.
        """
        index, s = digest.index[rows], digest.values[rows]
        y, is_integer = data.prior.prior.to_base(data.theta[index]), integer_columns(data.prior)

        def fit(curved: int, select: bool) -> LocalLikelihood:
            options: dict[str, Any] = {"curved": curved, "folds": folds, "select": select}
            synthetic = PolynomialNormal.fit(y, s, digest.kinds, is_integer=is_integer, **options)
            return cls(digest, rows, data.z[index], synthetic, rows)

        width, statistics = y.shape[1], int(np.count_nonzero(np.ptp(s, axis=0)))
        terms = min(math.comb(width + 2, 2), len(rows) // 4)
        select = len(rows) - terms > _ROWS_TO_SELECT * statistics
        found = fit(_MOST_CURVED, select)
        if width > FEW_COLUMNS:
            return found
        if len(found.observed) > width and not found._leads(straight := fit(0, select), rows, 2):
            found = straight  # curved directions are less normal
        if not select and (selected := fit(0, True))._leads(found, rows, errors=1):
            return selected
        return found

    @classmethod
    def from_afar(cls, digest: Digest, data: Dataset, rows: np.ndarray) -> Self:
        """To `rows` that span many widths of the posterior, with every curved direction."""
        index, s = digest.index[rows], digest.values[rows]
        y, is_integer = data.prior.prior.to_base(data.theta[index]), integer_columns(data.prior)
        afforded = (p for p in range(2, 6) if math.comb(y.shape[1] + p, p) * _ROWS_AFAR < len(rows))
        options: dict[str, Any] = {"curved": _MOST_CURVED, "degree": max(afforded, default=2)}
        synthetic = PolynomialNormal.fit(
            y, s, digest.kinds, is_integer=is_integer, folds=4, **options
        )
        return cls(digest, rows, data.z[index], synthetic, rows)

    def _leads(self, other: Self, rows: np.ndarray, errors: float) -> bool:
        """Whether it tells these rows of both apart better, by so many standard `errors`."""
        ours, theirs = (f.synthetic.gains(np.searchsorted(f.rows, rows)) for f in (self, other))
        return bool((ours - theirs).mean() > errors * (ours - theirs).std() / math.sqrt(len(ours)))

    def likeliest(self, count: float, beyond: float) -> np.ndarray:
        """The `count` likeliest of its rows, or more: those in all but `beyond` of a normal."""
        means, width = self.synthetic.unseen - self.synthetic.errors, self.z.shape[1]
        squares = ((means - self.observed) ** 2).sum(axis=1)
        within = np.sum(squares - squares.min() < chdtri(width, beyond))
        count = max(int(count), int(within), FEWEST_NEAR * fewest_rows(width))
        return np.sort(self.rows[np.argsort(squares)[:count]])

    def distances(self, data: Dataset, rows: np.ndarray) -> np.ndarray:
        """How far the mean at any `rows` lies from the observation. Beyond its trust, farthest."""
        theta = data.theta[self.digest.index[rows]]
        distance = np.linalg.norm(self.mean(theta) - self.observed, axis=1)
        y = data.prior.prior.to_base(theta)
        radius = np.linalg.norm(self.synthetic.terms.whitened(y), axis=1)
        return np.where(self.synthetic.trusts(y), distance, distance.max() + radius)

    def sharpness(self, rows: np.ndarray) -> np.ndarray:
        """For some of its `rows`, left out, the log posterior at their own θ, up to a constant.

        Laplace's approximation serves where rows lie too far apart to be mistaken for each other.
        """
        own = np.searchsorted(self.rows, rows)
        z, errors = self.z[own], self.synthetic.errors[own]
        means = self.synthetic.unseen[own] - errors
        slopes = np.linalg.lstsq(z - z.mean(axis=0), means - means.mean(axis=0), rcond=None)[0]
        root = np.linalg.cholesky(np.eye(len(slopes)) + slopes @ slopes.T)
        squares = (np.linalg.solve(root, slopes @ errors.T) ** 2).sum(axis=0)
        optimism = slopes.size / len(self.rows)  # Akaike's, since the covariance saw these rows
        return np.log(np.diag(root)).sum() - squares / 2 - optimism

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

    def refocused(self, data: Dataset, rows: np.ndarray) -> Self:
        """With the same compression, and the mean and the covariance that it has at `rows`."""
        index, compression = self.digest.index[rows], self.synthetic.compression
        y, is_integer = data.prior.prior.to_base(data.theta[index]), integer_columns(data.prior)
        synthetic = PolynomialNormal.of(y, self.compressed(rows), compression, is_integer)
        return dataclasses.replace(self, rows=rows, z=data.z[index], synthetic=synthetic)

    def throughout(self, data: Dataset, rows: np.ndarray) -> Self:
        """With the same t, and a mean that also holds at `rows` which it has left out as far."""
        if len(self.rows) == len(self.offered):
            return self
        rows = np.union1d(self.rows, rows)
        index = self.digest.index[rows]
        y, is_integer = data.prior.prior.to_base(data.theta[index]), integer_columns(data.prior)
        synthetic = self.synthetic.refitted(y, self.compressed(rows), is_integer)
        return dataclasses.replace(self, rows=rows, z=data.z[index], synthetic=synthetic)

    def summary(self, rng: np.random.Generator, draws: np.ndarray, rows: np.ndarray) -> Summary:
        """What heads see of raw data, from posterior `draws` of θ and real `rows` of the region."""
        k, compression = len(self.observed), self.synthetic.compression
        t = self.compressed(rows)
        at_posterior = self.mean(draws[typical(rng, draws, k + 8)])
        points = np.concatenate([at_posterior, rng.choice(t, k + 8)])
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
