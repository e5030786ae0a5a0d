"""The Bayes factor of two analyses, by the first method that applies to both.

- Two searches whose noises' densities pass their test: each density is integrated over the
  emulator, or summed over the real runs. The error adds, in squares, the spread of four fits of the
  density, 0.005 for each number, and the errors of the emulator and of the integral.
- Two analyses of single trials: the likelihood is learned again and integrated. The error is the
  spread of fits to half of the trials.
- Any others: a classifier gives the odds between data sets of the two last regions, which are
  multiplied by the ratio of those regions' prior masses. The error is the spread over halves of
  the runs, and what held-out runs would correct. Where the data are not normal it includes a
  quarter of 1 + |log odds|, a rule of thumb.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import blas, devices
from jswyft.comparison import evidence
from jswyft.comparison.analysis import Analysis
from jswyft.comparison.odds import log_odds
from jswyft.devices import in_blocks
from jswyft.errors import InputError
from jswyft.estimation.space import unflatten
from jswyft.inference import State
from jswyft.keys import host_rng, subkeys
from jswyft.outputs import PyTree
from jswyft.posterior import Posterior
from jswyft.progress import Progress
from jswyft.ratio import Network
from jswyft.ratio.densities import quantile
from jswyft.simulators import BaseSimulator

_NUMBERS, _FEWEST_ROWS, _MOST_ROWS = 2**24, 2**10, 2**13  # of each model, for the classifier
_MOST_HINTS = 8  # heads of each analysis whose estimates the classifier sees
_BLOCK = 64


@dataclasses.dataclass(frozen=True)
class BayesFactor:
    """How much likelier the observation is under one model than under another.

    Attributes:
        log: the natural logarithm of the first model's evidence over the second's.
        error: the standard error of `log`.
        method: `"likelihood"` if each evidence is the integral of a learned likelihood, and
            `"classifier"` if simulated data of both models were told apart.
    """

    log: float
    error: float
    method: str

    def __repr__(self) -> str:
        return f"BayesFactor(log = {self.log:.2f} ± {self.error:.2f}, by the {self.method})"


def bayes_factor(
    key: jax.Array,
    a: tuple[State, BaseSimulator],
    b: tuple[State, BaseSimulator],
    *,
    progress: bool = False,
) -> BayesFactor:
    """The Bayes factor of model `a` over model `b`, from two analyses of the same observation.

    Each is a state from `infer` with its simulator. Nothing is simulated.

    The masks must be the same too. A prior that is a `Region` is normalised within it, and a failed
    run counts against its model. After two searches whose noises' densities pass their test, or
    with `trials=True`, each evidence is the integral of a likelihood. Otherwise a classifier tells
    the models' data apart by a few features, and misses a difference that shows in none of them. A
    mode that an analysis lost is missing from its evidence, and from the error.

    Example:
        >>> factor = js.bayes_factor(jax.random.key(1), (state, simulator), (state, simulator))
        >>> abs(factor.log) < 0.3
        True
    """
    keys, sides = subkeys(key, 5), [Analysis.of(a), Analysis.of(b)]
    _check_same_data(*sides)
    found: Sequence[evidence.Evidence | None] = [None, None]
    with Progress(progress) as display, blas.one_thread():
        display.stage("evidence")
        if sides[0].state.problem.trials:
            found = [evidence.by_trials(*pair, display) for pair in zip(keys, sides, strict=False)]
        elif _have_densities(*sides):
            found = [evidence.by_noise(*pair) for pair in zip(keys, sides, strict=False)]
        first, second = found
        if first is None or second is None:
            return _by_classifier(keys[2:], sides)
    error = math.hypot(first.error, second.error)
    return BayesFactor(float(first.log - second.log), error, "likelihood")


def _check_same_data(a: Analysis, b: Analysis) -> None:
    first, second = a.posterior.structure, b.posterior.structure
    if any(first.ragged) or any(second.ragged):
        raise InputError("js.bayes_factor takes no js.Catalog. Count its rows in fixed cells.")
    if first.shapes != second.shapes or a.observation.shape != b.observation.shape:
        difference = f"one has {first}, and the other {second}"
    elif first.masked != second.masked:
        difference = "their masks differ"
    elif count := np.sum(~np.isclose(a.observation, b.observation, 2e-7, 0)):
        difference = f"{count:,} of their {len(a.observation):,} numbers differ"
    elif a.state.problem.trials != b.state.problem.trials:
        difference = "only one has trials=True"
    else:
        return
    raise InputError(
        f"A Bayes factor compares two models of the same observation, but {difference}. Run "
        "js.infer for both on the same data, in the same order and units; caches are reused."
    )


def _have_densities(a: Analysis, b: Analysis) -> bool:
    """Whether both were steered by a density of their noise, and that of the same numbers."""
    if a.surrogate is None or b.surrogate is None or None in (a.simulator.noise, b.simulator.noise):
        return False
    first, second = (each.emulated.likelihood for each in (a.surrogate, b.surrogate))
    return np.array_equal(first.elements, second.elements)


def _by_classifier(keys: Sequence[jax.Array], sides: Sequence[Analysis]) -> BayesFactor:
    """An evidence is the prior's mass in the last region, times p(x | that region)."""
    x, observed = sides[0].observation, sides[0].posterior.structure.observed
    n = int(np.clip(_NUMBERS // len(x), _FEWEST_ROWS, _MOST_ROWS))
    a, b = (side.simulate(key, n) for key, side in zip(keys, sides, strict=False))
    data = np.concatenate([a.x, b.x, x[None]])
    hints = np.hstack([_estimates(side.posterior, data) for side in sides])
    seen = [side._replace(x=side.x[:, observed]) for side in (a, b)]
    log, error = log_odds(host_rng(keys[2]), seen, x[observed], hints)
    error = math.hypot(error, a.mass_error, b.mass_error)
    return BayesFactor(float(log + a.log_mass - b.log_mass), error, "classifier")


def _estimates(posterior: Posterior, data: np.ndarray) -> np.ndarray:
    """(n, k) what the heads of an analysis make of flattened `data`, whichever model made it."""
    network, structure = jax.device_put(posterior.network(0)), posterior.structure
    dtypes = tuple("complex128" if "complex" in t else "float64" for t in structure.dtypes)
    structure = dataclasses.replace(structure, dtypes=dtypes)

    def block(index: np.ndarray) -> np.ndarray:
        return jax.device_get(_medians(network, jax.device_put(unflatten(structure, data[index]))))

    return np.nan_to_num(in_blocks(block, len(data), _BLOCK))


@devices.jit
def _medians(network: Network, output: PyTree) -> jax.Array:
    features, count = network.features(output), len(network.wiring.target)
    if network.gridded:  # too dear for so many rows
        return network.linear(features)[1][:, :_MOST_HINTS]

    def median(head: jax.Array, features: jax.Array) -> jax.Array:
        return quantile(network.density(head, features, jnp.zeros(count)), jnp.array(0.5))

    heads = jnp.arange(min(count, _MOST_HINTS))
    return jax.vmap(jax.vmap(median, (0, None)), (None, 0))(heads, features)
