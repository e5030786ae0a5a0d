"""Proposals for a region with ellipsoids, from a density of known mass that bounds the prior.

Each ellipsoid, and each column's range, is a constraint q(y) ≤ 1 with a quadratic q. For any tilt
λ ≥ 0 its indicator is at most exp(λ (1 − q) / 2). The prior is flat or normal in y, so the prior
times these bounds is a Gaussian, which lies above the prior in the whole region. The tilts are
chosen to make its mass least. How thin the ellipsoids are, how many, and how far out in a tail
then hardly matters. Where the box has less mass still, the proposals come from the box.

A copula makes the prior a mixture of Gaussians in y, and each of them is tilted alike.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jswyft.errors import InputError
from jswyft.priors import gaussian
from jswyft.priors.arrays import Array, matmul, namespace, put, pytree, static
from jswyft.priors.component import GAUSSIAN
from jswyft.priors.copula import Copula
from jswyft.priors.regions.box import Box
from jswyft.priors.regions.ellipsoid import Ellipsoid

MIN_ACCEPTANCE = 1e-4
EMPTY = (
    "The region is empty, or too thin to sample: fewer than one proposal in "
    f"{1 / MIN_ACCEPTANCE:,.0f} lies in it. Check that its intervals and ellipsoids overlap where "
    "the prior has mass, and that ellipsoids are in base coordinates (log θ for a log prior)."
)
_REACH = 40  # deviations, beyond which a normal has no mass in float64


@pytree
class RejectionProposal:
    """Proposals for the k `columns` that ellipsoids constrain or copulas tie, in latent values.

    Attributes:
        from_box: 1 if proposals come from the box, and 0 if from the Gaussians.
        log_ceiling: a bound on the log of the copulas' density in the box.
        before: (K,) the share of the earlier Gaussians.
        mean, root: (K, ...) each Gaussian is y = mean + root @ ε, with ε standard normal.
        shift, matrix: (K, ...) the sum of λ q over the constraints is |shift + matrix @ ε|².
        tilts: λ of each ellipsoid, and then of each column's range.
        log_mass: the mass of the envelope in these columns.
    """

    columns: tuple[int, ...] = static()
    from_box: Array
    log_ceiling: Array
    before: Array
    mean: Array
    root: Array
    shift: Array
    matrix: Array
    tilts: Array
    log_mass: Array

    @classmethod
    def of(cls, shape: "Shape", tilts: Array = None) -> "RejectionProposal":
        """The envelope with these tilts, or else with the best, on the host."""
        groups = [e.columns for e in shape.ellipsoids] + [c.columns for c in shape.copulas]
        columns = tuple(sorted({column for group in groups for column in group}))
        log_ceiling = sum(c.log_ceiling(*_standard_range(shape.box, c)) for c in shape.copulas)
        box = shape.box.take(np.array(columns))
        ellipsoids = sorted(shape.ellipsoids, key=lambda e: e.digest)
        system = _System.of(box, columns, ellipsoids, shape.copulas)
        tilts = system.best_tilts() if tilts is None else np.array(tilts, np.float64)
        mean, root, log_masses = system.gaussians(tilts)
        log_mass, of_box = np.logaddexp.reduce(log_masses), box.log_mass.sum() + log_ceiling
        shares, rows = np.exp(log_masses - log_mass), system.owner < len(tilts)
        weight = np.sqrt(tilts[system.owner[rows]])
        return cls(
            columns=columns,
            from_box=np.array(float(of_box <= log_mass)),
            log_ceiling=np.array(log_ceiling, np.float64),
            before=np.cumsum(shares) - shares,
            mean=system.origin + system.unit * mean,
            root=system.unit[:, None] * root,
            shift=weight * system.residuals(mean)[:, rows],
            matrix=weight[:, None] * (system.matrix @ root)[:, rows],
            tilts=tilts,
            log_mass=np.array(min(of_box, log_mass)),
        )

    def propose(
        self, shape: "Shape", choice: Array, below: Array, above: Array
    ) -> tuple[Array, Array]:
        """Points (n, k) from uniforms as in `Box.draw`, and the probability (n,) to keep each."""
        xp, box = namespace(below), shape.box.take(np.array(self.columns))
        if xp is np and self.from_box:
            theta, chance = self._from_box(box, shape.copulas, choice, below, above)
        else:
            theta, chance = self._from_gaussians(box, choice[:, 0], below, above)
        if xp is not np:
            other = self._from_box(box, shape.copulas, choice, below, above)
            theta = xp.where(self.from_box > 0, other[0], theta)
            chance = xp.where(self.from_box > 0, other[1], chance)
        inside, y = box.inside(theta).all(-1), box.factors.to_base(theta)
        for ellipsoid in shape.ellipsoids:
            inside &= ellipsoid.holds(y[:, np.searchsorted(self.columns, ellipsoid.columns)])
        return theta, xp.where(inside, chance, 0.0)

    def _from_box(
        self, box: Box, copulas: Sequence[Copula], *uniforms: Array
    ) -> tuple[Array, Array]:
        theta = box.draw(*uniforms)
        if not copulas:
            return theta, 1.0
        u = box.factors.standardise(theta)
        log_ratio = sum(
            c.log_ratio(u[:, np.searchsorted(self.columns, c.columns)]) for c in copulas
        )
        return theta, namespace(u).exp(log_ratio - self.log_ceiling)

    def _from_gaussians(
        self, box: Box, choice: Array, below: Array, above: Array
    ) -> tuple[Array, Array]:
        xp = namespace(below)
        normal = gaussian.special(below).ndtri(xp.minimum(below, above))
        normal = xp.where(below < above, normal, -normal)
        chosen = xp.searchsorted(self.before[1:], choice, "right") if len(self.before) > 1 else None
        residual = _affine(self.shift, self.matrix, chosen, normal)
        chance = xp.exp(((residual * residual).sum(-1) - self.tilts.sum()) / 2)
        return box.factors.from_base(_affine(self.mean, self.root, chosen, normal)), chance


class Shape(NamedTuple):
    """A region in the latent coordinates of its prior, before it is cut to the support."""

    box: Box
    ellipsoids: tuple[Ellipsoid, ...]
    copulas: tuple[Copula, ...]


def _affine(shift: Array, matrix: Array, chosen: Array, x: Array) -> Array:
    """shift + matrix @ x for each row of `x`, with its `chosen` one of several, or the only one."""
    if chosen is None:
        return shift[0] + matmul(x, matrix[0].T)
    total = shift[chosen]
    for column in range(x.shape[1]):  # a matrix for each row might not fit in memory
        total = total + matrix[chosen, :, column] * x[:, column, None]
    return total


class _System(NamedTuple):
    """The constraints and the normal priors as squares of the rows of matrix @ x − target.

    x = (y − origin) / unit is of order 1 in the region, whatever the units of y. The first axis of
    `matrix`, `target` and `log_constant` runs over the K normals of the prior.
    """

    origin: np.ndarray
    unit: np.ndarray
    matrix: np.ndarray
    target: np.ndarray
    owner: np.ndarray  # each row's constraint; the priors' rows come after the last
    active: np.ndarray  # whether each constraint cuts anything
    log_constant: np.ndarray  # of the prior's density in x

    @classmethod
    def of(
        cls,
        box: Box,
        columns: tuple[int, ...],
        ellipsoids: Sequence[Ellipsoid],
        copulas: Sequence[Copula],
    ) -> "_System":
        places = [np.searchsorted(columns, e.columns) for e in ellipsoids]
        log_heights, centers, whitening = _multiplied_out(columns, copulas)
        reach = (abs(centers) + _REACH * np.linalg.norm(np.linalg.inv(whitening), axis=2)).max(0)
        origin, unit, bounded = _bounds(box, ellipsoids, places, reach)
        identity, (mean, std) = np.eye(len(columns)), box.factors.base_normal
        normal = box.factors.among(GAUSSIAN)
        blocks = [
            (e.inverse * unit[own] @ identity[own], e.inverse @ (e.center - origin[own]))
            for e, own in zip(ellipsoids, places, strict=True)
        ]
        blocks += [(row[None], np.zeros(1)) for row in identity]
        owner = np.repeat(np.arange(len(blocks) + 1), [*(len(b[0]) for b in blocks), normal.sum()])
        shared = (np.concatenate(part)[None] for part in zip(*blocks, strict=True))
        offsets = np.einsum("kij,kj->ki", whitening, centers + (mean - origin) / std)
        matrix, target = (
            np.hstack([np.repeat(rows, len(own), axis=0), own[:, normal]])
            for rows, own in zip(shared, (whitening * unit / std, offsets), strict=True)
        )
        log_scale = box.factors.log_total + normal * (np.log(std) + gaussian.LOG_SQRT_2PI)
        log_constant = log_heights + (np.log(unit) - log_scale).sum()
        active = np.append(np.ones(len(ellipsoids), bool), bounded)
        return cls(origin, unit, matrix, target, owner, active, log_constant)

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """(K, rows) at one point (K, k) for each normal."""
        return (self.matrix @ x[..., None])[..., 0] - self.target

    def gaussians(self, tilts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means in x, roots of the covariances, and log masses of the envelope's K parts."""
        weight = np.sqrt(np.append(tilts, 1.0)[self.owner])
        q, r = np.linalg.qr(weight[:, None] * self.matrix)  # thin ellipsoids forbid squaring
        root = np.linalg.inv(r)
        mean = (root @ (q.swapaxes(1, 2) @ (weight * self.target)[..., None]))[..., 0]
        misfit = np.sum((weight * self.residuals(mean)) ** 2, axis=1)
        log_widths = gaussian.LOG_SQRT_2PI - np.log(abs(np.diagonal(r, axis1=1, axis2=2)))
        return mean, root, (tilts.sum() - misfit) / 2 + log_widths.sum(axis=1) + self.log_constant

    def best_tilts(self) -> np.ndarray:
        """The tilts of least mass. Any tilts are valid, so convergence affects only the speed."""
        from scipy.optimize import minimize

        def placed(log_tilts: np.ndarray) -> np.ndarray:
            return put(np.zeros(len(self.active)), np.flatnonzero(self.active), np.exp(log_tilts))

        def log_mass(log_tilts: np.ndarray) -> tuple[float, np.ndarray]:
            tilts = placed(log_tilts)
            mean, root, values = self.gaussians(tilts)
            value = np.logaddexp.reduce(values)
            squares = self.residuals(mean) ** 2 + ((self.matrix @ root) ** 2).sum(-1)
            mean_q = np.bincount(self.owner, np.exp(values - value) @ squares)[: len(tilts)]
            return value, (tilts * (1 - mean_q) / 2)[self.active]

        start, options = np.zeros(self.active.sum()), {"maxiter": 200, "gtol": 1e-3}
        if not len(start):
            return placed(start)
        bounds = [(math.log(1e-4), math.log(1e5))] * len(start)
        return placed(minimize(log_mass, start, jac=True, bounds=bounds, options=options).x)


def _multiplied_out(
    columns: tuple[int, ...], copulas: Sequence[Copula]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The product of the copulas as one mixture in `columns`: log heights, means and whitenings."""
    picks = np.array(list(itertools.product(*(range(len(c.weight)) for c in copulas))), int)
    log_heights, centers = np.zeros(len(picks)), np.zeros((len(picks), len(columns)))
    whitening = np.tile(np.eye(len(columns)), (len(picks), 1, 1))
    for copula, pick in zip(copulas, picks.T, strict=True):
        own = np.searchsorted(columns, copula.columns)
        log_heights += copula.log_heights[pick]
        centers[:, own], whitening[:, own[:, None], own] = copula.mean[pick], copula.inverse[pick]
    return log_heights, centers, whitening


def _standard_range(box: Box, copula: Copula) -> tuple[np.ndarray, np.ndarray]:
    box = box.take(np.array(copula.columns))
    mean, std = box.factors.base_normal
    return (box.slots.start[:, 0] - mean) / std, (box.slots.end[:, -1] - mean) / std


def _bounds(
    box: Box, ellipsoids: Sequence[Ellipsoid], places: Sequence[Array], reach: np.ndarray
) -> tuple[Array, Array, Array]:
    """The middle and the half width of a range in y that holds the region, and whether it cuts.

    An open end is closed `reach` deviations out, where the prior has no mass left.
    """
    start, end = box.slots.start[:, 0].copy(), box.slots.end[:, -1].copy()
    for ellipsoid, own in zip(ellipsoids, places, strict=True):
        radius = np.hypot.reduce(abs(ellipsoid.factor), axis=1)
        start[own] = np.maximum(start[own], ellipsoid.center - radius)
        end[own] = np.minimum(end[own], ellipsoid.center + radius)
    if not (start < end).all():
        raise InputError(EMPTY)
    bounded, (mean, std) = np.isfinite(start) | np.isfinite(end), box.factors.base_normal
    start = np.where(np.isfinite(start), start, np.minimum(end, mean) - reach * std)
    end = np.where(np.isfinite(end), end, np.maximum(start, mean) + reach * std)
    return (start + end) / 2, (end - start) / 2, bounded
