"""A prior constrained to intervals and ellipsoids."""

import contextlib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import devices
from jswyft.errors import InputError
from jswyft.keys import as_key
from jswyft.priors.allowed import Function
from jswyft.priors.arrays import (
    Array,
    as_count,
    assemble,
    digest_of,
    is_traced,
    numpy_or_jax,
    on_host,
    pytree,
    to_json,
)
from jswyft.priors.columns import Columns
from jswyft.priors.component import Kind
from jswyft.priors.factors import Factors
from jswyft.priors.prior import Prior
from jswyft.priors.regions.box import Box, Interval, union
from jswyft.priors.regions.ellipsoid import Ellipsoid
from jswyft.priors.regions.rejection import EMPTY, MIN_ACCEPTANCE, RejectionProposal, Shape
from jswyft.priors.regions.sampling import BATCH, estimate_acceptance, kept, lowest_points, probe
from jswyft.priors.regions.transform import Transform

MAX_INTERVALS = 1024
_LEAST_ACCEPTANCE = 0.02  # of a region that an analysis chooses
_MIN_LOG_MEASURE = -1e6  # about 1,400 deviations out


@pytree
class Region:
    """A prior constrained to a union of intervals in each column, and to any ellipsoids.

    `Region(prior)` is the whole prior; `restrict` and `within` make smaller ones. A region is an
    immutable pytree, and two are equal if their definitions are.

    Attributes:
        prior: the unconstrained prior.
        ellipsoids: those that the region lies within, oldest first.

    >>> prior = {"a": js.Uniform(0, 1), "b": js.Normal(0, 1)}
    >>> region = js.Region(prior).restrict({"a": [(0.1, 0.3), (0.6, 0.7)]})
    >>> region
    Region(a: [0.1, 0.3] ∪ [0.6, 0.7]; mass 0.3)
    >>> theta = region.sample(jax.random.key(0), 100)
    >>> bool(region.contains(theta).all())
    True
    """

    prior: Prior
    cut: Box  # of the prior's marginals
    latent: Box | None  # around the region in the latent coordinates of a joint prior
    ellipsoids: tuple[Ellipsoid, ...]
    proposal: RejectionProposal | None
    kept_share: Array  # of the envelope's proposals
    log_share: Array  # of the prior's mass

    def __init__(self, prior: Mapping[Any, Any] | Prior) -> None:
        prior = on_host(Prior.of(prior))
        support = zip(prior.factors.low, prior.factors.high, strict=True)
        vars(self).update(vars(_build(prior, [[ends] for ends in support], ())))

    @property
    def columns(self) -> Columns:
        """The names and the order of the prior's scalar components."""
        return self.prior.columns

    @property
    def log_mass(self) -> Any:
        """The log of `mass`."""
        return self.log_share if is_traced(self.log_share) else float(self.log_share)

    @property
    def mass(self) -> Any:
        """The prior's mass in the region: exact for independent intervals, else an estimate."""
        return jnp.exp(self.log_share) if is_traced(self.log_share) else math.exp(self.log_mass)

    @property
    def acceptance(self) -> float:
        """The share of proposals that sampling keeps. It is 1 for independent intervals."""
        return float(self.kept_share)

    @property
    def intervals(self) -> dict[str, list[Interval]]:
        """The intervals (low, high) of each component, ends included."""
        intervals = self._intervals()
        return {self.columns.names[column]: intervals[column] for column in self.columns.declared}

    def _intervals(self) -> list[list[Interval]]:
        cut = on_host(self.cut)
        return [cut.intervals(column) for column in range(len(self.columns))]

    @property
    def box(self) -> "Region":
        """The region without its ellipsoids."""
        return _build(on_host(self.prior), self._intervals(), ()) if self.ellipsoids else self

    @property
    def product(self) -> "Region":
        """The intervals alone, with each column independent: the prior of `transform`."""
        if self.prior.is_product:
            return self.box
        return _build(on_host(self.prior).product, self._intervals(), ())

    @property
    def shape(self) -> Shape:
        """What proposals are made for."""
        return Shape(self.latent or self.cut, self.ellipsoids, self.prior.latent.copulas)

    def allowing(self, allowed: Function | None) -> "Region":
        """The region of the prior cut to a simulator's `allowed`, in place of any earlier one.

        A function is no data, so it is not stored, and regions are equal whatever they allow.
        """
        held = self.prior.support.allowed
        if allowed is None:
            return self._unlimited if held else self
        if held and held.is_current(allowed):
            return self
        prior = on_host(self.prior).allowing(None)
        try:
            return self._of(prior.allowing(probe(Region(prior), allowed)))
        except InputError as error:
            if str(error) != EMPTY:
                raise
            raise InputError(f"`allowed` leaves nothing, or too little, of {self}.") from None

    @functools.cached_property
    def _unlimited(self) -> "Region":
        return self._of(on_host(self.prior).allowing(None))

    def _of(self, prior: Prior) -> "Region":
        return _build(prior, self._intervals(), on_host(self.ellipsoids))

    def restrict(self, intervals: Mapping[str, Any]) -> "Region":
        """The intersection with `{name: (low, high)}` or `{name: [(low, high), ...]}`.

        Ends are included and may be infinite. A vector's name restricts all its components.
        """
        return self._restrict(intervals, MIN_ACCEPTANCE)

    def _restrict(self, intervals: Mapping[str, Any], least: float) -> "Region":
        if not isinstance(intervals, Mapping):
            raise InputError(f'Give intervals by name, as in {{"a": (0, 1)}}, not {intervals!r}.')
        prior, current = on_host(self.prior), self._intervals()
        for name, given in intervals.items():
            value = self.columns.plain(name, given)
            for column in self.columns.index(name):
                current[column] = _intersect(prior, column, current[column], value)
        if current == self._intervals():
            return self
        return _build(prior, current, on_host(self.ellipsoids), least=least)

    def narrowed(self, cuts: Mapping[str, Any]) -> "Region":
        """`restrict`, without the mildest cuts if all together would be too thin to sample."""
        if self.prior.is_product:
            return self.restrict(cuts)
        shares = self.product.restrict(cuts).cut.log_mass - self.cut.log_mass
        order = sorted(cuts, key=lambda name: shares[self.columns.index(name)[0]])
        least = min(_LEAST_ACCEPTANCE, self.acceptance / 4)
        while order:
            with contextlib.suppress(InputError):
                return self._restrict({name: cuts[name] for name in order}, least)
            order = order[: len(order) * 3 // 4]
        return self

    def within(self, ellipsoid: Ellipsoid) -> "Region":
        """The intersection with an ellipsoid."""
        if not isinstance(ellipsoid, Ellipsoid):
            raise InputError(f"`within` takes an Ellipsoid, not {ellipsoid!r}. See `restrict`.")
        usable = [i for i in self.columns.free if not self.columns.discrete[i]]
        if not set(ellipsoid.columns) <= set(usable):
            raise InputError(
                f"The ellipsoid has the columns {list(ellipsoid.columns)}, but may only have "
                f"continuous ones, which here are {usable}."
            )
        if ellipsoid in self.ellipsoids:
            return self
        ellipsoids = on_host((*self.ellipsoids, ellipsoid))
        return _build(on_host(self.prior), self._intervals(), ellipsoids)

    def contains(self, theta: Mapping[str, Any]) -> Array:
        """Whether the region holds each point of a dict of arrays (..., *shape), as (...)."""
        return self.covers(self.columns.pack(theta))

    @numpy_or_jax
    def covers(self, matrix: Array) -> Array:
        """`contains` for a matrix of columns: (..., d) -> (...)."""
        self.columns.check(matrix)
        inside, latent = self.cut.inside(matrix).all(-1), self.prior.latent
        v = latent.to_latent(matrix)
        for ellipsoid in self.ellipsoids:
            own = np.array(ellipsoid.columns)
            inside &= ellipsoid.holds(latent.factors.take(own).to_base(v[..., own]))
        return inside & self.prior.support.holds(matrix) if self.prior.support else inside

    def sample(self, key: jax.Array, n: int) -> dict[str, jax.Array]:
        """Draw n independent points from the constrained prior. Under jit, `n` is static."""
        self.check_resolution()
        return _sample(as_key(key), self, as_count(n, "n"))

    def check_resolution(self) -> None:
        """Refuse to sample in float32 a region that it cannot resolve, unless that is traced."""
        if jnp.result_type(float) == np.float32 and not is_traced(self) and self._too_fine:
            raise InputError(
                f"float32 cannot resolve the region in {self._too_fine}. Enable float64 with "
                'jax.config.update("jax_enable_x64", True), or shift and rescale the parameter.'
            )

    @functools.cached_property
    def _too_fine(self) -> list[str]:
        columns = np.flatnonzero(on_host(self.cut).too_fine_for_float32())
        return [self.columns.names[column] for column in columns]

    @property
    def rejects(self) -> bool:
        """Whether sampling may drop a proposal."""
        return bool(self.proposal or self.prior.support)

    def draw_matrix(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw n independent points (n, d) in NumPy float64, with no compilation."""
        region, n = on_host(self), as_count(n, "n")
        parts, missing = [kept(region, rng, 0)], n
        while missing > 0:
            wanted = int(1.1 * (missing + 10) / self.acceptance) if self.rejects else missing
            parts.append(kept(region, rng, min(wanted, BATCH)))
            missing -= len(parts[-1])
        return np.concatenate(parts)[:n]

    def draw_process(self, rng: np.random.Generator, expected: float) -> np.ndarray:
        """A Poisson process (n, d) of the exact intensity (expected / mass) · p(θ), in NumPy."""
        region, count = on_host(self), rng.poisson(expected / self.acceptance)
        batches = [BATCH] * (count // BATCH) + [count % BATCH]
        return np.concatenate([kept(region, rng, batch) for batch in batches])

    def transform(self) -> Transform:
        """The coordinates in which networks see the intervals. It ignores the ellipsoids."""
        return Transform.of(on_host(self.cut))

    chart = transform  # a released name

    @functools.cached_property
    def digest(self) -> str:
        """A hash of the definition, in hex, whatever the order in which it was made."""
        intervals = [to_json(column) for column in self._intervals()]
        return digest_of([self.prior.digest, intervals, sorted(e.digest for e in self.ellipsoids)])

    def to_data(self, with_prior: bool = True) -> dict[str, Any]:
        """The region as JSON values, with the estimate of its mass."""
        if self.prior.support.allowed:
            return self._unlimited.to_data(with_prior)
        data: dict[str, Any] = {
            "intervals": [to_json(column) for column in self._intervals()],
            "ellipsoids": [ellipsoid.to_data() for ellipsoid in self.ellipsoids],
            "log_mass": self.log_mass,
        }
        if self.proposal:
            data["tilts"] = to_json(self.proposal.tilts)
        return {"prior": self.prior.to_data(), **data} if with_prior else data

    @classmethod
    def from_data(cls, data: Mapping[str, Any], prior: Prior | None = None) -> "Region":
        """The inverse of `to_data`. Data written without its prior needs `prior`."""
        prior = Prior.from_data(data["prior"]) if prior is None else on_host(Prior.of(prior))
        intervals = [[(float(a), float(b)) for a, b in column] for column in data["intervals"]]
        ellipsoids = tuple(map(Ellipsoid.from_data, data["ellipsoids"]))
        return _build(prior, intervals, ellipsoids, data["log_mass"], data.get("tilts"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Region) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.log_share, np.ndarray | jax.Array):
            return f"Region({self.columns})"
        names, whole = self.columns.names, Region(self.prior).intervals
        parts = [
            f"{name}: {' ∪ '.join(map(_show, intervals))}"
            for name, intervals in self.intervals.items()
            if intervals != whole[name]
        ]
        parts += [
            f"ellipsoid in ({', '.join(names[i] for i in e.columns)})" for e in self.ellipsoids
        ]
        shown = ", ".join(parts) or f"the whole prior of {self.columns}"
        return f"Region({shown}; mass {self.mass:.3g})"


@functools.partial(devices.jit, static=(2,))
def _sample(key: jax.Array, region: Region, n: int) -> dict[str, jax.Array]:
    return region.columns.unpack(lowest_points(key, region, n, jnp.inf)[0])


def _build(
    prior: Prior,
    intervals: Sequence[Sequence[Interval]],
    ellipsoids: tuple[Ellipsoid, ...],
    log_mass: float | None = None,
    tilts: Sequence[float] | None = None,
    least: float = MIN_ACCEPTANCE,
) -> Region:
    """The region of checked parts. A stored `log_mass` and `tilts` are not computed again.

    It is refused if it would keep less than the `least` share of its proposals.
    """
    cut, latent, factors = Box.of(prior.factors, intervals), None, prior.factors
    if prior.joint:
        if not all(around := prior.joint.around(intervals)):
            raise InputError(EMPTY)
        latent = Box.of(prior.joint.factors, around)
    shape = Shape(latent or cut, ellipsoids, prior.latent.copulas)
    proposal = RejectionProposal.of(shape, tilts) if ellipsoids or shape.copulas else None
    log_bound = shape.box.log_mass.sum() - prior.support.log_share
    if proposal:
        free = np.delete(shape.box.log_mass, proposal.columns)
        log_bound = free.sum() + proposal.log_mass - prior.support.log_share
    parts = {"prior": prior, "cut": cut, "latent": latent, "ellipsoids": ellipsoids}
    draft = assemble(Region, **parts, proposal=proposal)
    if log_mass is None:
        whole = [[ends] for ends in zip(factors.low, factors.high, strict=True)]
        is_whole = not (ellipsoids or prior.is_product) and intervals == whole
        log_mass = 0.0 if is_whole else log_bound + math.log(estimate_acceptance(draft, least))
        log_mass = min(log_mass, 0.0)
    return assemble(
        Region,
        **vars(draft),
        kept_share=np.array(math.exp(log_mass - log_bound) if draft.rejects else 1.0),
        log_share=np.array(log_mass, np.float64),
    )


def _intersect(prior: Prior, column: int, current: list[Interval], value: Any) -> list[Interval]:
    """The parts of one column's intervals that lie in the user's `value` and have mass."""
    name, discrete = prior.columns.names[column], prior.columns.discrete[column]
    given = _as_intervals(name, value)
    rounded = np.stack([np.ceil(given[:, 0]), np.floor(given[:, 1])], 1) if discrete else given
    wanted = union(((a, b) for a, b in rounded.tolist() if a <= b), discrete)
    parts = [(max(a, c), min(b, d)) for a, b in current for c, d in wanted if a <= d and c <= b]
    parts = [(low, high) for low, high in parts if low < high or discrete]
    parts = _with_mass(prior.factors.take([column]), parts) if parts else []
    if not parts:
        raise InputError(
            f"The region would be empty: {name!r} lies in {' ∪ '.join(map(_show, current))}, and "
            f"has no prior mass in {' ∪ '.join(map(_show, given))}. Widen the intervals."
        )
    if len(parts) > MAX_INTERVALS:
        raise InputError(
            f"{name!r} would have {len(parts):,} intervals, and at most {MAX_INTERVALS:,} are "
            "allowed. Merge those that are close."
        )
    return parts


def _as_intervals(name: str, value: Any) -> np.ndarray:
    if is_traced(value):
        raise InputError(f"The intervals of {name!r} are traced. Restrict outside jit and vmap.")
    try:
        ends = np.atleast_2d(np.asarray(value, np.float64))
    except (TypeError, ValueError):
        ends = np.empty(0)
    if ends.shape[1:] != (2,) or not ends.size or np.isnan(ends).any():
        raise InputError(
            f"The intervals of {name!r} must be (low, high) or a list of such pairs, not "
            f"{value!r}. Use np.inf for an open end."
        )
    if (ends[:, 0] > ends[:, 1]).any():
        raise InputError(f"An interval of {name!r} in {value!r} is reversed. Give (low, high).")
    return ends


def _with_mass(factor: Factors, intervals: list[Interval]) -> list[Interval]:
    low, high = np.array(intervals).T[..., None]
    with np.errstate(all="ignore"):
        start, end = factor.edges(low, high)
        has_mass = (start < end) & (factor.log_measure(start, end) > _MIN_LOG_MEASURE)
        if factor.among({Kind.MASSES}).all():
            has_mass &= factor.to_normal(start) < factor.to_normal(end)
    return [interval for interval, keep in zip(intervals, has_mass[:, 0], strict=True) if keep]


def _show(interval: Interval) -> str:
    """An interval with enough digits to tell its ends apart."""
    low, high = map(float, interval)
    relative = max(abs(low), abs(high)) / (high - low) if 0 < high - low < math.inf else 1
    digits = 15 if low == high else min(4 + max(int(math.log10(relative)), 0), 17)
    return f"[{low:.{digits}g}, {high:.{digits}g}]"
