"""A finished analysis as one side of a comparison, and data sets that follow its model."""

import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jswyft.cache import Rows
from jswyft.devices import in_blocks
from jswyft.errors import InputError
from jswyft.estimation.missing import presence
from jswyft.estimation.problem import noise_arguments
from jswyft.inference import State
from jswyft.inference.checks import check_round
from jswyft.inference.rounds import last_rows
from jswyft.keys import host_rng
from jswyft.likelihood.summary import flatten, take
from jswyft.posterior import Posterior
from jswyft.priors import Region
from jswyft.ratio.table import Batch, draw_seeds, for_device, observe
from jswyft.simulators import BaseSimulator
from jswyft.strategies.search.surrogate import Surrogate

CALL = "js.bayes_factor(key, (state_a, simulator_a), (state_b, simulator_b))"
_BLOCK = 64  # rows that get their noise at a time
_POINTS = 2**16


class Simulated(NamedTuple):
    """Data sets that follow the prior within a region.

    Attributes:
        coords, x: (n, d) coordinates, and (n, elements) flattened data with their noise.
        source: (n,) the run behind each. Those of one run differ only by their noise.
        weight: (n,) with which they make up for missing runs.
        points: (m, d) coordinates of many more draws of the prior; None if some runs fail.
        log_mass, mass_error: of the prior in the region, as far as the model works there.
    """

    coords: np.ndarray
    x: np.ndarray
    source: np.ndarray
    weight: np.ndarray
    points: np.ndarray | None
    log_mass: float
    mass_error: float


class Analysis(NamedTuple):
    """A state after its last round, with its 1-dim marginals and its simulator."""

    state: State
    posterior: Posterior
    simulator: BaseSimulator

    @classmethod
    def of(cls, pair: Any) -> Self:
        """Check a user's argument."""
        parts = list(pair) if isinstance(pair, tuple | list) else [pair]
        if len(parts) != 2 or not all(map(isinstance, parts, (State, BaseSimulator))):
            given = ", ".join(type(part).__name__ for part in parts)
            raise InputError(f"The call is {CALL}, but one side is ({given}).")
        state, simulator = parts
        if state.posterior is None:
            raise InputError("No round has run, so there are no rows. Pass the state of js.infer.")
        check_round(state, simulator)
        return cls(state, state.posterior, simulator)

    @property
    def prior(self) -> Region:
        """The user's, with any cuts of their own. The evidence is normalised within it."""
        return self.state.data.prior

    @property
    def log_normaliser(self) -> float:
        """The log of the mass that standard normal scores have within `prior`."""
        return self.prior.log_mass + self.prior.prior.support.log_share

    @property
    def observation(self) -> np.ndarray:
        """(elements,) with zeros where it is masked."""
        leaves = jax.tree.leaves(self.posterior.observation)
        return flatten([np.asarray(leaf)[None] for leaf in leaves])[0]

    @property
    def surrogate(self) -> Surrogate | None:
        """The end of its search, if one steered it."""
        return self.state.source.surrogate if self.state.source else None

    @property
    def rows(self) -> Rows:
        """The last round's, unless that ended a search."""
        return last_rows(self.state)

    def simulate(self, key: jax.Array, n: int) -> Simulated:
        """Up to `n` data sets of the last region, from its rows or its emulator. Nothing is run."""
        rng, region = host_rng(key), self.posterior.region
        if self.surrogate is None:
            theta, x, source, weight, worked, tried = self._from_rows(key, n)
        else:
            theta, x, source = self.surrogate.simulate(rng, n, self.simulator.noise)
            weight, worked, tried = np.ones(len(x)), len(x) / n, len(np.unique(source))
        good = (np.abs(x) < 1e37).all(axis=1)
        worked *= np.average(good, weights=weight)
        theta, x, source, weight = (a[good] for a in (theta, x, source, weight))
        transform = region.transform()
        log_mass = region.log_mass - self.prior.log_mass + math.log(worked)
        points = transform.encode(region.draw_matrix(rng, _POINTS)) if worked == 1 else None
        error = math.sqrt((1 - worked) / worked / tried)
        return Simulated(transform.encode(theta), x, source, weight, points, log_mass, error)

    def _from_rows(self, key: jax.Array, n: int) -> tuple[Any, ...]:
        """Also the share of the runs that worked, and how many there were."""
        rows, region, noise = self.rows, self.posterior.region, self.simulator.noise
        theta = np.asarray(region.columns.pack(rows.theta), float)
        coords = region.transform().encode(theta).astype(np.float32)
        weight, rng = 1 / presence(key, coords, rows.missing), host_rng(key, 1)
        worked = np.average(rows.ok[~rows.missing], weights=weight[~rows.missing])
        index = np.flatnonzero(rows.ok)[:n]
        index = index if noise is None else np.tile(index, n // len(index))
        seeds = draw_seeds(rng, len(index))

        def block(places: np.ndarray) -> np.ndarray:
            output, own = take(rows.output, index[places]), theta[index[places]]
            if noise is None:
                return flatten(output)
            output, named = jax.tree.map(for_device, (output, noise_arguments(region.columns, own)))
            batch = Batch(None, output, np.ones(_BLOCK, np.float32), None, named)
            noisy = observe(noise, seeds[places], batch)
            return np.where(noisy.weight[:, None] > 0, flatten(noisy.output), np.nan)

        x = in_blocks(block, len(index), _BLOCK)
        return theta[index], x, index, weight[index], worked, len(rows)
