"""One round of the gradient search: emulate, sample the posterior, and propose around it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jswyft import normals
from jswyft.cache import Proposal
from jswyft.estimation.space import Space
from jswyft.likelihood import hamiltonian, smooth
from jswyft.likelihood.emulated import SmoothLikelihood
from jswyft.likelihood.hamiltonian import Chains, Jump
from jswyft.likelihood.smooth import Design, Fitted, InputTransform
from jswyft.normals import Normals
from jswyft.strategies.gradient.jumps import Integers
from jswyft.strategies.search.likelihood import Likelihood

_SKEWED = 5.0  # a prior's upper tail over its lower, beyond which log θ is tried as an input
_REFITS = 8  # of the noise's density, while the chains move its parameters
_CARE = 16  # times the draws of the noise that serve a round, for the last fit of its density
_WIDENING = 1.1  # of a proposal, over the posterior
_MIXTURE_NUMBERS = 2**12  # of a proposal with several components, which the cache has to store
_MIXTURE_COLUMNS, _MOST_MODES = 48, 8  # with more columns, the draws determine only one normal
_STUCK = 2.5  # effective draws for each chain, below which they are made to jump
_WEIGHS_MODES = 1.0  # of the noise: an emulator with larger errors might empty the right mode
_EFFECTIVE = 5000  # of the last draws, for a typical head
_STRETCH, _MOST_STEPS = 48, 1024  # transitions between two looks at that number, and in all
_WORK, _GRADIENTS = 8e9, (4000, 32_000)  # the most for each chain: products, and so gradients


@dataclasses.dataclass(frozen=True, eq=False)
class Approximation:
    """What the rounds so far have learned.

    Attributes:
        likelihood: the noise's density, near the `draws`.
        unit: (elements,) the size of the noise when the emulator was fitted.
        draws: (n, d) normal scores from the emulator's posterior.
    """

    likelihood: Likelihood
    transforms: tuple[InputTransform, ...]
    chains: Chains
    draws: np.ndarray
    unit: np.ndarray
    fitted: Fitted | None = None

    @classmethod
    def start(cls, likelihood: Likelihood, z: np.ndarray) -> Self:
        """Before any emulator, with chains at points `z` of the prior."""
        transforms = input_transforms(likelihood.space, likelihood.steered)
        integers = Integers(likelihood.space)
        chains = Chains.at(integers.snapped(z), held=integers.places)
        return cls(likelihood, transforms, chains, z, likelihood.unit())

    @property
    def integers(self) -> Integers:
        return Integers(self.likelihood.space)

    @property
    def emulator(self) -> smooth.SmoothEmulator:
        assert self.fitted is not None
        return self.fitted.emulator

    @property
    def target(self) -> SmoothLikelihood:
        """The likelihood that the chains follow."""
        likelihood, elements = self.likelihood, self.likelihood.elements
        log_change = np.mean(np.log(self.unit / likelihood.unit())[elements])
        return SmoothLikelihood(
            emulator=self.emulator,
            density=jax.device_put(likelihood.density),
            observation=_observation(likelihood),
            steered=likelihood.steered,
            read=likelihood.columns,
            variance=self.emulator.variance * math.exp(2 * log_change),
            reference=np.array(likelihood.density.middle, float),
            elements=np.array(float(len(elements))),
            x64=jnp.result_type(float) == np.float64,
        )

    def output(self, z: np.ndarray) -> np.ndarray:
        """The emulated outputs (n, elements) at scores (n, d)."""
        blocks = np.array_split(z[:, self.likelihood.steered], 1 + len(z) // 64)
        return np.concatenate([self.emulator(block, np) for block in blocks])


def input_transforms(space: Space, columns: np.ndarray) -> tuple[InputTransform, ...]:
    """To θ; and before it, if some positive priors are skewed, to their logarithms."""
    integers = Integers(space)
    theta = integers.through_middles(smooth.NODES, space.along_scores(smooth.NODES))[:, columns]
    low, middle, high = theta[np.searchsorted(smooth.NODES, [-2, 0, 2])]
    skewed = (theta.min(axis=0) >= 0) & (high - middle > _SKEWED * (middle - low))
    skewed &= ~np.isin(columns, integers.places)
    logs = np.where(skewed, np.log(np.maximum(theta, 1e-300)), theta)
    return tuple(map(InputTransform, (logs, theta) if skewed.any() else (theta,)))


def design(likelihood: Likelihood, z: np.ndarray, output: np.ndarray, recent: np.ndarray) -> Design:
    """The good runs, as the emulator takes them."""
    own = z[:, likelihood.steered]
    return Design(own, output, recent, _observation(likelihood), likelihood.unit())


def _observation(likelihood: Likelihood) -> np.ndarray:
    return np.nan_to_num(likelihood.space.observation.astype(float))


def learn(
    rng: np.random.Generator,
    last: Approximation,
    z: np.ndarray,
    output: np.ndarray,
    recent: np.ndarray,
) -> Approximation:
    """Fit the emulator to the good runs, and move the chains and the noise's density after it."""
    rows = design(last.likelihood, z, output, recent)
    fitted = smooth.fit(rng, rows, last.transforms, last.fitted)
    chains = last.chains if last.fitted is None else last.integers.scattered(rng, last.chains)
    learned = dataclasses.replace(last, fitted=fitted, unit=rows.unit, chains=chains)
    stale = learned.likelihood.moves_with_output
    for _ in range(_REFITS):
        learned = _warmed_up(rng, learned)
        if learned.likelihood.covers(learned.chains.z) and not stale:
            break
        learned, stale = _refitted(rng, learned, learned.chains.z), False
    steps = max(12, z.shape[1] // 4)
    learned, draws = _sampled(rng, learned, steps)
    if fitted.error < _WEIGHS_MODES and (jumps := _jumps(rng, learned, draws)):
        if len(learned.integers.places):  # the chains began at values of little mass too
            learned = _sampled(rng, learned, steps, jumps)[0]
        learned = _sampled(rng, learned, steps, jumps)[0]
    return learned


def finish(
    rng: np.random.Generator, learned: Approximation, heads: np.ndarray
) -> tuple[Approximation, np.ndarray]:
    """With a careful noise density and many draws; their effective sizes in the columns `heads`."""
    learned = _refitted(rng, learned, learned.draws[-512:], _CARE)
    scattered = learned.integers.scattered(rng, learned.chains)
    learned = _warmed_up(rng, dataclasses.replace(learned, chains=scattered))
    learned, draws = _sampled(rng, learned, _STRETCH // 2)
    jumps = _jumps(rng, learned, draws)
    learned, draws = _sampled(rng, learned, _STRETCH // 2, jumps)
    learned = _warmed_up(rng, learned)

    draws, gradients = draws[:0], np.clip(_WORK / learned.emulator.cost, *_GRADIENTS)
    while True:
        gradients -= _STRETCH * learned.chains.leapfrogs
        learned, more = _sampled(rng, learned, _STRETCH, jumps)
        draws = np.concatenate([draws, more])
        spread = learned.integers.spread(rng, np.concatenate(draws))
        sizes = hamiltonian.effective_sizes(spread.reshape(draws.shape))[heads]
        enough = np.median(sizes) > _EFFECTIVE and sizes.min() > _EFFECTIVE / 2
        if enough or gradients <= 0 or len(draws) >= _MOST_STEPS:
            return dataclasses.replace(learned, draws=spread), sizes


def _warmed_up(rng: np.random.Generator, learned: Approximation) -> Approximation:
    allows = learned.likelihood.space.allows
    chains = hamiltonian.warm_up(rng, learned.target, learned.chains, allows)
    return dataclasses.replace(learned, chains=chains)


def _sampled(
    rng: np.random.Generator, learned: Approximation, steps: int, jumps: Sequence[Jump] = ()
) -> tuple[Approximation, np.ndarray]:
    allows, integers = learned.likelihood.space.allows, learned.integers
    jumps = [*jumps, integers.step] if len(integers.places) else jumps
    chains, draws = hamiltonian.sample(
        rng, learned.target, learned.chains, allows, steps=steps, jumps=jumps
    )
    spread = integers.spread(rng, np.concatenate(draws))
    return dataclasses.replace(learned, chains=chains, draws=spread), draws


def _refitted(
    rng: np.random.Generator, learned: Approximation, z: np.ndarray, effort: int = 1
) -> Approximation:
    """With the noise's density fitted near points `z`."""
    output = learned.output(z)
    order = np.argsort(-learned.likelihood(output, z), kind="stable")
    likelihood = learned.likelihood.refit(rng, output[order], z[order], effort)
    return dataclasses.replace(learned, likelihood=likelihood)


def proposal(rng: np.random.Generator, learned: Approximation) -> Proposal:
    """A mixture a little wider than the emulator's posterior."""
    steered = learned.likelihood.steered
    most = max(1, _MIXTURE_NUMBERS // len(steered) ** 2)
    mixture = _mixture(rng, learned.draws[:, steered], most=most)
    return Proposal(tuple(steered.tolist()), mixture.widened(_WIDENING))


def _jumps(rng: np.random.Generator, learned: Approximation, draws: np.ndarray) -> list[Jump]:
    """The jumps that draws (steps, chains, d) call for: between integers' values, or modes."""
    chains = learned.chains
    if chains.groups(np.concatenate(draws)).any():
        return [learned.integers.between(hamiltonian.groups_of(rng, learned.target, chains, draws))]
    modes = _modes(rng, draws[..., chains.moving])
    return [] if modes is None else [hamiltonian.independence(modes, chains.moving)]


def _modes(rng: np.random.Generator, draws: np.ndarray) -> Normals | None:
    """An independence proposal for chains (steps, chains, d) that lie apart; None if they mix.

    A mixture of all draws may not resolve a few strays. So the typical chains get a normal too.
    """
    sizes = hamiltonian.effective_sizes(draws)
    if sizes.min() > _STUCK * hamiltonian.CHAINS:
        return None
    means = draws[..., sizes.argmin()].mean(axis=0)
    typical = np.argsort(np.abs(means - np.median(means)))[: len(means) // 2]
    every = _mixture(rng, np.concatenate(draws), most=_MOST_MODES)
    return Normals.join([every, _mixture(rng, np.concatenate(draws[:, typical]), 1)], [1, 1])


def _mixture(rng: np.random.Generator, draws: np.ndarray, most: int) -> Normals:
    return normals.fit(
        rng, draws, len(draws) / 2, most if draws.shape[1] <= _MIXTURE_COLUMNS else 1
    )
