"""Points of a region: on the host, and in the order of their heights under jit."""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.errors import InputError
from jswyft.priors.allowed import Allowed, Function, ask
from jswyft.priors.arrays import Array, namespace, on_device, put
from jswyft.priors.prior import Prior
from jswyft.priors.regions.box import Box
from jswyft.priors.regions.rejection import EMPTY, MIN_ACCEPTANCE, RejectionProposal, Shape

BATCH = 2**13  # proposals at a time, on the host
_MOST_PROPOSALS, _ERROR = 2**20, 0.005  # of an estimate of the acceptance
_EXAMPLES, _OTHERS = 2**12, 2**15  # the most allowed probes, and the most others, that are kept


class Constrained(Protocol):
    """As much of a region as sampling needs."""

    @property
    def prior(self) -> Prior: ...

    @property
    def cut(self) -> Box: ...

    @property
    def proposal(self) -> RejectionProposal | None: ...

    @property
    def kept_share(self) -> Array: ...

    @property
    def mass(self) -> Any: ...

    @property
    def shape(self) -> Shape: ...

    def draw_matrix(self, rng: np.random.Generator, n: int) -> np.ndarray: ...


def kept(region: Constrained, rng: np.random.Generator, proposals: int) -> np.ndarray:
    """Those of some proposals that lie in the region, on the host."""
    tied, own, shape = [], np.empty((proposals, 0)), region.shape
    with np.errstate(all="ignore"):
        if region.proposal:
            tied = list(region.proposal.columns)
            own, chance = region.proposal.propose(shape, *_host_uniforms(rng, proposals, len(tied)))
            own = own[rng.random(proposals) < chance]
        free = np.setdiff1d(np.arange(len(region.prior.columns)), tied)
        matrix = np.empty((len(own), len(region.prior.columns)))
        matrix[:, free] = shape.box.take(free).draw(*_host_uniforms(rng, len(own), len(free)))
        matrix[:, tied] = own
        if not region.prior.support:
            return matrix
        theta, inside = _supported(region, matrix)
    return theta[inside]


def _supported(region: Constrained, v: Array) -> tuple[Array, Array]:
    """θ at proposals (n, d), and whether it meets the limits that they know nothing of."""
    theta = region.prior.latent.from_latent(v)
    return theta, region.cut.inside(theta).all(-1) & region.prior.support.holds(theta)


def _host_uniforms(rng: np.random.Generator, *shape: int) -> tuple[Array, Array, Array]:
    """The three arguments of `Box.draw`."""
    choice, below = rng.random((2, *shape))
    return choice, below + 2.0**-54, 1 - below


def _propose(region: Constrained, *uniforms: Array) -> tuple[Array, Array]:
    """Proposals in the columns that `_rejected` gives, and the probability (n,) to keep each."""
    proposal, shape, xp = region.proposal, region.shape, namespace(*uniforms)
    if proposal and not region.prior.support:
        return proposal.propose(shape, *uniforms)
    v, chance = shape.box.draw(*uniforms), 1.0
    if proposal:
        tied = np.array(proposal.columns)
        own, chance = proposal.propose(shape, *(u[:, tied] for u in uniforms))
        v = put(v, tied, own)
    theta, inside = _supported(region, v)
    return theta, xp.where(inside, chance, 0.0)


def _rejected(region: Constrained) -> tuple[int, ...]:
    """The columns that decide whether a proposal is kept."""
    if region.prior.support:
        return tuple(range(len(region.prior.columns)))
    return region.proposal.columns if region.proposal else ()


def estimate_acceptance(region: Constrained, least: float) -> float:
    """The mean probability to keep a proposal: repeatable, and to about 0.5% if it is large."""
    if not (k := len(_rejected(region))):
        return 1.0
    rng, count, total, squares = np.random.default_rng(0), 0, 0.0, 0.0
    while count < _MOST_PROPOSALS and squares - total**2 / max(count, 1) >= (_ERROR * total) ** 2:
        with np.errstate(all="ignore"):
            chance = _propose(region, *_host_uniforms(rng, BATCH, k))[1]
        count, total, squares = count + BATCH, total + chance.sum(), squares + (chance**2).sum()
        if total + 10 < least * count / 2:
            break
    if not total >= least * count:
        raise InputError(EMPTY)
    return total / count


def probe(whole: Constrained, function: Function) -> Allowed:
    """A simulator's `allowed`, tried on fixed draws of the `whole` prior."""
    rng, count, total = np.random.default_rng(0), 0, 0
    probes, answers = [], []
    while count < _MOST_PROPOSALS and total * _ERROR**2 <= 1 - total / max(count, 1):
        theta = whole.draw_matrix(rng, BATCH)
        allowed = ask(function, whole.prior.columns, theta)
        wanted = allowed * (total < _EXAMPLES) | (count < _OTHERS) & (total < _EXAMPLES)
        probes.append(theta[wanted])
        answers.append(allowed[wanted])
        count, total = count + BATCH, total + int(allowed.sum())
    if total < MIN_ACCEPTANCE * count:
        raise InputError(
            f"`allowed` leaves nothing of the prior, or too little: it holds at {total} of "
            f"{count:,} draws. Check that it is true where the model may run, and narrow the prior "
            "to there."
        )
    log_share = math.log(total / count)
    return Allowed(function, whole.prior.columns, np.vstack(probes), np.hstack(answers), log_share)


def uniforms(key: jax.Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Uniforms u in (0, 1), and 1 − u, each precise where it is small.

    `jax.random.uniform` lies on a grid of 2⁻²³ in float32, which would cut off the tails.
    """
    width = jnp.finfo(jnp.result_type(float)).bits
    bits = jax.random.bits(key, shape, f"uint{width}")
    small = ((bits >> 1).astype(float) + 0.5) * 2.0**-width
    flip = (bits & 1).astype(bool)
    return jnp.where(flip, 1 - small, small), jnp.where(flip, small, 1 - small)


@functools.partial(jax.jit, static_argnames="n")
def lowest_points(
    key: jax.Array, region: Constrained, n: int, ceiling: Array
) -> tuple[Array, Array]:
    """The lowest n points (n, d) of a Poisson process in the region, and their heights (n,).

    The intensity per unit of height is p(θ) / region.mass, exactly. Points with heights above
    `ceiling` may be left out: their slots repeat a point and have an infinite height. Should
    rounding make every proposal fail, the missing heights are NaN.
    """
    region = on_device(region)
    if not (rejected := _rejected(region)):
        for_points, below, above = _draw_uniforms(key, n, len(region.prior.columns), spare=1)
        return region.cut.draw(*for_points), _arrivals(below[0], above[0])
    key, free_key = jax.random.split(key)
    constrained, height = _thinned(key, region, n, ceiling)
    free = np.setdiff1d(np.arange(len(region.prior.columns)), rejected)
    if not free.size:
        return constrained, height
    rest = region.shape.box.take(free).draw(*_draw_uniforms(free_key, n, len(free), spare=0)[0])
    order = np.argsort(np.concatenate([rejected, free]))
    return jnp.concatenate([constrained, rest], axis=1)[:, order], height


def _draw_uniforms(key: jax.Array, n: int, d: int, spare: int) -> tuple[Array, Array, Array]:
    """The arguments of `Box.draw`, and (spare, n) more uniforms with their complements.

    They come from one call of the generator, since each call adds to the time to compile.
    """
    below, above = uniforms(key, (n, 2 * d + spare))
    choice = jnp.minimum(below[:, d : 2 * d], 1 - jnp.finfo(below.dtype).epsneg)
    return (choice, below[:, :d], above[:, :d]), below[:, 2 * d :].T, above[:, 2 * d :].T


def _arrivals(below: Array, above: Array) -> Array:
    """The times of a unit-rate Poisson process. `jax.random.poisson` is wrong at high rates."""
    times = jnp.cumsum(jnp.where(below < above, -jnp.log1p(-below), -jnp.log(above)))
    # A parallel sum may round a later time below an earlier one.
    return jax.lax.cummax(times) if times.dtype == np.float32 else times


class _Progress(NamedTuple):
    batches: Array
    time: Array  # the height of the last proposal
    count: Array
    theta: Array
    height: Array


def _thinned(key: jax.Array, region: Constrained, n: int, ceiling: Array) -> tuple[Array, Array]:
    """`lowest_points` in the columns that decide, by thinning the proposals."""
    rate, k, batch = region.kept_share, len(_rejected(region)), min(max(n, 256), 16384)

    def unfinished(state: _Progress) -> Array:
        return (state.count < n) & ((state.time < ceiling) | (state.count == 0))

    def hopeful(state: _Progress) -> Array:
        return unfinished(state) & (state.batches * (batch * rate) < 4.0 * n + 200)

    def extend(state: _Progress) -> _Progress:
        batch_key = jax.random.fold_in(key, state.batches)
        for_points, below, above = _draw_uniforms(batch_key, batch, k, spare=2)
        theta, chance = _propose(region, *for_points)
        # The envelope has 1 / rate times the region's mass, so its points are that much denser.
        height = state.time + rate * _arrivals(below[0], above[0])
        taken = (below[1] <= chance) & (chance > 0)
        count = state.count + jnp.cumsum(taken)
        place = jnp.where(taken, count - 1, n)
        return _Progress(
            state.batches + 1,
            height[-1],
            count[-1],
            state.theta.at[place].set(theta, mode="drop"),
            state.height.at[place].set(height, mode="drop"),
        )

    zero = jnp.zeros((), int)
    state = _Progress(zero, jnp.zeros(()), zero, jnp.full((n, k), jnp.nan), jnp.zeros(n))
    state = jax.lax.while_loop(hopeful, extend, state)
    filled, stuck = jnp.arange(n) < state.count, unfinished(state)
    theta = jnp.where(filled[:, None] | stuck, state.theta, state.theta[:1])
    return theta, jnp.where(filled, state.height, jnp.where(stuck, jnp.nan, jnp.inf))
