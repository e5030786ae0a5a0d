"""Proposals for a region with ellipsoids, from a density of known mass that bounds the prior.

Each ellipsoid, and each column's range, is a constraint q(y) ≤ 1 with a quadratic q. For any tilt
λ ≥ 0 its indicator is at most exp(λ (1 − q) / 2). The prior is flat or normal in y, so the prior
times these bounds is a Gaussian, which lies above the prior in the whole region. The tilts are
chosen to make its mass least. How thin the ellipsoids are, how many, and how far out in a tail
then hardly matters. Where the box has less mass still, the proposals come from the box.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jswyft.errors import InputError
from jswyft.priors import gaussian
from jswyft.priors.arrays import Array, matmul, namespace, pytree, static
from jswyft.priors.component import GAUSSIAN
from jswyft.priors.regions.box import Box
from jswyft.priors.regions.ellipsoid import Ellipsoid

MIN_ACCEPTANCE = 1e-4
_EMPTY = (
    "The region is empty, or too thin to sample: fewer than one proposal in "
    f"{1 / MIN_ACCEPTANCE:,.0f} lies in all its ellipsoids and intervals. Check that they "
    "overlap, and that the ellipsoids are in base coordinates (log θ for a log prior)."
)


@pytree
class Envelope:
    """Proposals for the k `columns` that ellipsoids constrain.

    Attributes:
        from_box: 1 if proposals come from the box, and 0 if from the Gaussian.
        mean, root: the Gaussian is y = mean + root @ ε, with ε standard normal.
        shift, matrix: the sum of λ q over the constraints is |shift + matrix @ ε|².
        tilts: λ of each ellipsoid, and then of each column's range.
        log_mass: the mass of the envelope in these columns.
    """

    columns: tuple[int, ...] = static()
    from_box: Array
    mean: Array
    root: Array
    shift: Array
    matrix: Array
    tilts: Array
    log_mass: Array

    @classmethod
    def of(cls, box: Box, ellipsoids: Sequence[Ellipsoid], tilts: Array = None) -> "Envelope":
        """The envelope with these tilts, or else with the best, on the host."""
        columns = tuple(sorted({column for e in ellipsoids for column in e.columns}))
        box = box.take(np.array(columns))
        system = _System.of(box, columns, sorted(ellipsoids, key=lambda e: e.digest))
        tilts = system.best_tilts() if tilts is None else np.array(tilts, np.float64)
        mean, root, log_mass = system.gaussian(tilts)
        rows = system.owner < len(tilts)
        weight = np.sqrt(tilts[system.owner[rows]])
        return cls(
            columns=columns,
            from_box=np.array(float(box.log_mass.sum() <= log_mass)),
            mean=system.origin + system.unit * mean,
            root=system.unit[:, None] * root,
            shift=weight * (system.matrix @ mean - system.target)[rows],
            matrix=weight[:, None] * (system.matrix @ root)[rows],
            tilts=tilts,
            log_mass=np.array(min(box.log_mass.sum(), log_mass)),
        )

    def propose(
        self, box: Box, ellipsoids: Sequence[Ellipsoid], choice: Array, below: Array, above: Array
    ) -> tuple[Array, Array]:
        """Points θ (n, k) from uniforms as in `Box.draw`, and the probability (n,) to keep each."""
        xp, box = namespace(below), box.take(np.array(self.columns))
        if xp is np and self.from_box:
            theta, chance = box.draw(choice, below, above), 1.0
        else:
            theta, chance = self._from_gaussian(box, below, above)
        if xp is not np:
            theta = xp.where(self.from_box > 0, box.draw(choice, below, above), theta)
            chance = xp.where(self.from_box > 0, 1.0, chance)
        inside, y = box.inside(theta).all(-1), box.factors.to_base(theta)
        for ellipsoid in ellipsoids:
            inside &= ellipsoid.holds(y[:, np.searchsorted(self.columns, ellipsoid.columns)])
        return theta, xp.where(inside, chance, 0.0)

    def _from_gaussian(self, box: Box, below: Array, above: Array) -> tuple[Array, Array]:
        xp = namespace(below)
        normal = gaussian.special(below).ndtri(xp.minimum(below, above))
        normal = xp.where(below < above, normal, -normal)
        residual = self.shift + matmul(normal, self.matrix.T)
        chance = xp.exp(((residual * residual).sum(-1) - self.tilts.sum()) / 2)
        return box.factors.from_base(self.mean + matmul(normal, self.root.T)), chance

    def estimate_acceptance(self, box: Box, ellipsoids: Sequence[Ellipsoid]) -> float:
        """The mean probability to keep a proposal: repeatable, and to about 0.5% if it is large."""
        rng, k = np.random.default_rng(0), len(self.columns)
        batch, count, total, squares = 2**13, 0, 0.0, 0.0
        while count < 2**20 and not squares - total**2 / max(count, 1) < (0.005 * total) ** 2:
            with np.errstate(all="ignore"):
                chance = self.propose(box, ellipsoids, *host_uniforms(rng, (batch, k)))[1]
            count, total, squares = count + batch, total + chance.sum(), squares + (chance**2).sum()
            if total + 10 < MIN_ACCEPTANCE * count / 2:
                break
        if total < MIN_ACCEPTANCE * count:
            raise InputError(_EMPTY)
        return total / count


def host_uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The three arguments of `Box.draw`."""
    choice, below = rng.random((2, *shape))
    return choice, below + 2.0**-54, 1 - below


class _System(NamedTuple):
    """The constraints and the normal priors as squares of the rows of matrix @ x − target.

    x = (y − origin) / unit is of order 1 in the region, whatever the units of y.
    """

    origin: np.ndarray
    unit: np.ndarray
    matrix: np.ndarray
    target: np.ndarray
    owner: np.ndarray  # each row's constraint; the priors' rows come after the last
    constraints: int
    log_constant: float  # of the prior's density in x

    @classmethod
    def of(cls, box: Box, columns: tuple[int, ...], ellipsoids: Sequence[Ellipsoid]) -> "_System":
        places = [np.searchsorted(columns, e.columns) for e in ellipsoids]
        origin, unit = _bounds(box, ellipsoids, places)
        identity, (mean, std) = np.eye(len(columns)), box.factors.base_normal
        normal = box.factors.among(GAUSSIAN)
        blocks = [
            (e.inverse * unit[own] @ identity[own], e.inverse @ (e.center - origin[own]))
            for e, own in zip(ellipsoids, places, strict=True)
        ]
        blocks += [(row[None], np.zeros(1)) for row in identity]
        blocks.append((np.diag(unit / std)[normal], ((mean - origin) / std)[normal]))
        matrix, target = (np.concatenate(part) for part in zip(*blocks, strict=True))
        owner = np.repeat(np.arange(len(blocks)), [len(rows) for rows, _ in blocks])
        log_scale = box.factors.log_total + normal * (np.log(std) + gaussian.LOG_SQRT_2PI)
        log_constant = (np.log(unit) - log_scale).sum()
        return cls(origin, unit, matrix, target, owner, len(blocks) - 1, log_constant)

    def gaussian(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The envelope's mean in x, a root of its covariance, and its log mass."""
        weight = np.sqrt(np.append(tilts, 1.0)[self.owner])
        q, r = np.linalg.qr(weight[:, None] * self.matrix)  # thin ellipsoids forbid squaring
        root = np.linalg.inv(r)
        mean = root @ (q.T @ (weight * self.target))
        misfit = np.sum((weight * (self.matrix @ mean - self.target)) ** 2)
        log_volume = len(mean) * gaussian.LOG_SQRT_2PI - np.log(abs(np.diag(r))).sum()
        return mean, root, (tilts.sum() - misfit) / 2 + log_volume + self.log_constant

    def best_tilts(self) -> np.ndarray:
        """The tilts of least mass. Any tilts are valid, so convergence affects only the speed."""
        from scipy.optimize import minimize

        def log_mass(log_tilts: np.ndarray) -> tuple[float, np.ndarray]:
            tilts = np.exp(log_tilts)
            mean, root, value = self.gaussian(tilts)
            squares = (self.matrix @ mean - self.target) ** 2 + ((self.matrix @ root) ** 2).sum(1)
            mean_q = np.bincount(self.owner, squares)[: self.constraints]
            return value, tilts * (1 - mean_q) / 2

        bounds = [(math.log(1e-4), math.log(1e5))] * self.constraints
        start, options = np.zeros(self.constraints), {"maxiter": 200, "gtol": 1e-3}
        return np.exp(minimize(log_mass, start, jac=True, bounds=bounds, options=options).x)


def _bounds(
    box: Box, ellipsoids: Sequence[Ellipsoid], places: Sequence[Array]
) -> tuple[Array, Array]:
    """The middle and the half width of a range in y that holds the region, in each column."""
    start, end = box.slots.start[:, 0].copy(), box.slots.end[:, -1].copy()
    for ellipsoid, own in zip(ellipsoids, places, strict=True):
        reach = np.hypot.reduce(abs(ellipsoid.factor), axis=1)
        start[own] = np.maximum(start[own], ellipsoid.center - reach)
        end[own] = np.minimum(end[own], ellipsoid.center + reach)
    if not (start < end).all():
        raise InputError(_EMPTY)
    return (start + end) / 2, (end - start) / 2
