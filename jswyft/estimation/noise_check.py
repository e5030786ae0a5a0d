"""The checks of a user's noise that need no run of the model."""

import dataclasses
import functools
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jswyft import devices
from jswyft.errors import InputError
from jswyft.estimation.problem import Problem, noise_arguments
from jswyft.keys import from_seed
from jswyft.likelihood.calibration import is_calibrated
from jswyft.likelihood.summary import flatten
from jswyft.outputs import PyTree, Structure, as_tree
from jswyft.outputs.flat import ravel, unravel
from jswyft.priors import Region
from jswyft.priors.scores import NormalScores
from jswyft.ratio.table import draw_seeds, for_device
from jswyft.simulators.families import Covariance, Deviations
from jswyft.simulators.noise import Noise, with_density
from jswyft.simulators.pinned import Pinned, pin

_DRAWS, _NUMBERS, _MOST_BLOCKS = 128, 2**20, 16  # of a block from each point; of a whole test
_CHANCE = 12.0  # nats beyond the test's own allowance, so that a right density never fails
_SEARCHES = 8  # steps towards a pair of points that the data half tell apart
_RESOLVED = 256  # roundings: a smaller noise shows the floats and not its distribution
_THE_LINE = (
    "Draw it from the key, as in `output + std * jax.random.normal(key, output.shape)`, or pass "
    "js.Noise.normal(std). Randomness from NumPy belongs in the model, which gets an `rng`."
)


def check_noise(
    problem: Problem, region: Region, output: Structure | None, noise: Callable[..., Any] | None
) -> None:
    """Refuse a noise that ignores its key, does not fit the output, or misstates its density.

    Args:
        output: the structure of the model's output. Without it, the observation stands in.
    """
    if noise is None:
        return
    x = problem.observation
    if problem.trials:
        x = jax.tree.map(lambda leaf: np.fmax.reduce(leaf, axis=0), x)
    values, known = flatten(jax.tree.map(lambda a: np.asarray(a)[None], x))[0], with_density(noise)
    if output is None:
        kinds = {"c": "complex128"} | ({"b": "bool"} if problem.has_catalog else {})
        dtypes = (kinds.get(a.dtype.kind, "float64") for a in jax.tree.leaves(x))
        form = dataclasses.replace(Structure.of(x), dtypes=tuple(dtypes))
    else:
        form = dataclasses.replace(output, labels=(), masked=())
    if known is not None:
        _check_built_in(known, form, np.concatenate(list(map(np.ravel, jax.tree.leaves(x)))))
    is_read = known is not None and _is_users(known) and not problem.has_catalog
    log_prob = pin(known.terms, "log_prob") if known and is_read else None
    functions = noise if isinstance(noise, Pinned) else pin(noise, "noise"), log_prob
    with devices.defaults(), np.errstate(all="ignore"):
        _check(functions, region, form, output is not None, values.astype(float).tobytes())


def _is_users(noise: Noise) -> bool:
    return noise.family is None and not noise.is_poisson


def _check_built_in(noise: Noise, form: Structure, observed: np.ndarray) -> None:
    """Only by names and counts of numbers, which hold whatever form the observation has."""
    size, family = len(form.observed), noise.family
    if any(form.ragged) and not _is_users(noise):
        raise InputError(
            "This js.Noise takes no js.Catalog. Pass a function noise(key, theta, output) that "
            "returns js.Catalog(noisy_rows, output.present), or add the noise in the model."
        )
    if isinstance(family, Covariance):
        family.check_size(size)
    if isinstance(family, Deviations) and not callable(family.std):
        blank = form.unflatten(list(map(np.zeros, form.shapes)))
        arrays = all(isinstance(tree, np.ndarray) for tree in (blank, family.std))
        dicts = all(isinstance(tree, dict) for tree in (blank, family.std))
        if dicts or (arrays and blank.size % family.std.size):
            family.at(None, blank)
    if noise.is_poisson and np.any(observed.real < 0):
        raise InputError(
            "The observation has negative numbers, which js.Noise.poisson() cannot give. Pass the "
            "raw counts, and add any background to the model's output."
        )


@functools.lru_cache(16)
def _check(
    functions: tuple[Pinned, Pinned | None],
    region: Region,
    form: Structure,
    certain: bool,
    observed: bytes,
) -> None:
    """`certain` says that `form` is the model's own, so that a failure on it is the noise's."""
    (noise, log_prob), scores = functions, NormalScores(region.prior)

    def theta_at(z: np.ndarray) -> Any:
        return jax.tree.map(for_device, noise_arguments(region.columns, scores.theta(z[None])[0]))

    theta, size = theta_at(np.zeros(scores.width)), len(form.observed)
    is_vector = list(map(len, form.shapes)) in ([0], [1]) and form.paths == [""]
    try:
        _check_key(noise, theta, form)
    except jax.errors.TracerArrayConversionError as error:
        raise InputError(
            f"noise(key, theta, output) calls NumPy, but must be a JAX function. {_THE_LINE}"
        ) from error
    except _KeyIgnoredError as error:
        raise InputError(f"{error} {_THE_LINE}") from None
    except Exception as error:  # `Problem.validate` reports it, for the real output
        if isinstance(error, InputError) and is_vector:  # which can stand for nothing else
            raise
        return
    if log_prob is None:
        return
    pair = functools.partial(_log_odds, noise, log_prob, form)
    try:
        ends = jax.tree.map(lambda a: np.stack([a, a]), (theta, np.ones(size)))
        jax.eval_shape(pair, np.zeros((2, 1, 2), np.uint32), *ends)
    except Exception as error:
        if not certain and not isinstance(error, jax.errors.TracerArrayConversionError):
            return
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"log_prob(x, theta, output) failed on an output with {form}. It must be a JAX "
            f"function of one row. It raised {type(error).__name__}: {cause}"
        ) from error
    test = _PairTest(pair, theta_at, scores.width, np.random.default_rng(0))
    faults = []
    for y in _stand_ins(np.frombuffer(observed), size):
        if (fault := test.fault(y)) == "":
            return
        faults += [fault] if fault else []
    if faults:
        raise InputError(
            f"The noise's log_prob disagrees with its sample: {faults[0]}. log_prob(x, theta, "
            "output) must be the log density of sample(key, theta, output), with every term that "
            "depends on theta or the output, such as −log σ. Mend it, or pass `sample` alone."
        )


class _KeyIgnoredError(Exception):
    """The noise is random, but not through its key."""


def _check_key(noise: Pinned, theta: Any, form: Structure) -> None:
    """A noise may be deterministic. It may not be drawn once, when it is traced."""
    seed, theta, y = jax.device_put(
        (np.zeros(2, np.uint32), theta, np.linspace(0.2, 0.8, len(form.observed)))
    )
    arguments = from_seed(seed), theta, y

    def traced(pinned: Pinned) -> Any:
        def draw(key: jax.Array, theta: Any, y: jax.Array) -> PyTree:
            return as_tree(pinned(key, theta, unravel(form, y, integers=True)))

        return jax.make_jaxpr(draw)(*arguments)

    pins = [Pinned(noise.__wrapped__, "noise") for _ in range(2)]  # each traces inner jits anew
    first = traced(pins[0])
    if not pins[0].is_current():
        functions = map(core.jaxpr_as_fun, (first, traced(pins[1])))
        draws = jax.device_get([function(*jax.tree.leaves(arguments)) for function in functions])
        if not all(map(functools.partial(np.array_equal, equal_nan=True), *draws)):
            raise _KeyIgnoredError(
                "`noise` gives other data for the same key, as a call of np.random does. JAX "
                "would freeze one such draw, and add it to every row."
            )
    same_shapes = tuple(aval.shape for aval in first.out_avals) == form.shapes
    is_random = re.search("random_(bits|gamma)", str(first))
    if same_shapes and is_random and not _reaches_output(first.jaxpr):
        raise _KeyIgnoredError(
            "`noise` ignores its key and draws from a fixed one, so every row gets the same draw."
        )


def _reaches_output(jaxpr: Any) -> bool:
    """Whether the first argument enters any result."""
    reached = {id(jaxpr.invars[0])}
    for step in jaxpr.eqns:
        if any(id(variable) in reached for variable in step.invars):
            reached.update(map(id, step.outvars))
    return any(id(variable) in reached for variable in jaxpr.outvars)


def _stand_ins(observed: np.ndarray, size: int) -> list[np.ndarray]:
    """Outputs to test at. Not every noise takes the observation as one: a mean is positive."""
    seen = observed[np.isfinite(observed)]
    y = np.resize(np.where(np.isfinite(observed), observed, np.median(seen)), size)
    found = [y, np.abs(y) + 0.1 * np.abs(y).mean()]
    return [*found, np.full(size, 0.5)] if np.all(seen == np.round(seen)) else found


@dataclasses.dataclass(frozen=True)
class _PairTest:
    """Whether a density gives the right odds between two nearby points, for draws from each.

    That holds for counts and clipped readings too, and ignores terms in the data alone.
    """

    log_odds: Callable[..., Any]
    theta_at: Callable[[np.ndarray], Any]
    width: int
    rng: np.random.Generator

    def fault(self, y: np.ndarray) -> str | None:
        """What is wrong near the output `y`: "" if nothing, and None if it cannot be tested."""
        z = np.zeros(self.width)
        _, own, gap, _ = self._block(np.stack([y, y]), np.stack([z, z]))
        rounding = np.finfo(gap.dtype).eps * np.abs(y)
        if np.isnan(own).mean() > 0.1 or not np.any(np.abs(gap) > _RESOLVED * rounding):
            return None
        if np.isneginf(own).mean() > 0.1:
            return "it gives the sample's own draws no density"
        size = np.nan_to_num(np.median(np.abs(gap), axis=0) + 0.1 * np.abs(gap).mean(axis=0))
        size = size / math.sqrt(len(y))
        others = 0.5 * self.rng.standard_normal((2, self.width))
        moves = [
            ("the output", z, size, 0 * z),
            ("the output", others[0], size * self.rng.choice([-1, 1], len(y)), 0 * z),
            ("the parameters", z, 0 * y, others[0]),
            ("the parameters", others[1], 0 * y, -others[1]),
        ]
        for what, start, *step in moves:
            if not self._agrees(y, start, *step):
                return f"it gives wrong odds between nearby values of {what}"
        return ""

    def _agrees(self, y: np.ndarray, z: np.ndarray, dy: np.ndarray, dz: np.ndarray) -> bool:
        length = 1.0
        for _ in range(_SEARCHES):
            pair = np.stack([y, y + length * dy]), np.stack([z, z + length * dz])
            odds, own, _, moved = self._block(*pair)
            if not moved and not np.nan_to_num(odds).any():
                return True
            spread = np.sqrt(np.mean(np.nan_to_num(odds).clip(-30, 30) ** 2))
            shorter = spread > 3 or not np.isfinite(own).all()
            if not shorter and (spread > 1 or length >= 3):
                break
            length = min(3, length * (min(0.5, 2 / spread) if shorter else 1.5 / (spread + 0.1)))
        blocks = int(np.clip(_NUMBERS // (_DRAWS * len(y)), 2, _MOST_BLOCKS))
        found = [self._block(*pair)[:2] for _ in range(blocks)]
        odds, own = (np.concatenate(arrays, axis=1) for arrays in zip(*found, strict=True))
        if not np.isfinite(own).all() or np.isnan(odds).any():  # the step left the noise's domain
            return True
        first = np.repeat([True, False], odds.shape[1])
        ignored = not odds.any()  # though the draws moved
        return not ignored and is_calibrated(odds.ravel(), first, 1 + _CHANCE / 1e-3 / odds.size)

    def _block(self, y: np.ndarray, z: np.ndarray) -> list[Any]:
        theta = jax.tree.map(lambda *both: np.stack(both), *map(self.theta_at, z))
        arguments = draw_seeds(self.rng, 2, _DRAWS), theta, y
        return [np.asarray(a) for a in jax.device_get(self.log_odds(*jax.device_put(arguments)))]


@functools.partial(devices.jit, static=(0, 1, 2))
def _log_odds(
    noise: Pinned, log_prob: Pinned, form: Structure, seeds: jax.Array, theta: Any, y: jax.Array
) -> tuple[jax.Array, ...]:
    """For draws (2, n) from each of two points: the log odds of the first, and more.

    Returns:
        Those; each draw's log density at its own point; the gaps (n - 1, numbers) between draws of
        the first point, or zeros if they have another size than `y`; and whether the same keys
        give other data at the second.
    """
    output = jax.vmap(lambda y: unravel(form, y, integers=True))(y)

    def draws(seeds: jax.Array, theta: Any, output: PyTree) -> PyTree:
        return jax.vmap(lambda key: as_tree(noise(key, theta, output)))(from_seed(seeds))

    def total(x: PyTree, theta: Any, output: PyTree) -> jax.Array:
        value = ravel(as_tree(log_prob(x, theta, output))).sum()
        return jnp.where(jnp.isfinite(ravel(x)).all(), value, jnp.nan)

    # The second point gets the first's keys for a few draws, which show whether the data move.
    x = jax.vmap(draws)(seeds.at[1, :8].set(seeds[0, :8]), theta, output)
    at_both = jax.vmap(total, (None, 0, 0))
    values = jax.vmap(jax.vmap(lambda x: at_both(x, theta, output)))(x)
    numbers = jax.vmap(jax.vmap(ravel))(x)
    gaps = jnp.diff(numbers[0], axis=0) if numbers.shape[2:] == y.shape[1:] else 0 * y
    own = jnp.stack([values[0, :, 0], values[1, :, 1]])
    return values[..., 0] - values[..., 1], own, gaps, (numbers[0, :8] != numbers[1, :8]).any()
