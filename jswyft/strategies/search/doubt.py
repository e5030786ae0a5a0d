"""How much doubt a search should have that it has seen every mode. None of this costs a run."""

from typing import NamedTuple

import numpy as np

from jswyft.estimation.dataset import Dataset
from jswyft.likelihood.calibration import of_rows
from jswyft.likelihood.emulator import Emulator
from jswyft.ratio.table import for_device
from jswyft.strategies.search.likelihood import Likelihood
from jswyft.strategies.search.steering import Weighed

_PLAIN, _RESOLVED = 0.05, 0.5  # limits on a survey's worst and typical errors
_FEW_COLUMNS = 6  # beyond so many, a few hundred runs leave room for other modes
_REPLICAS, _MISFIT = 256, 4.0  # data sets in the test of fit; the deviations that fail it
_PATH_POINTS, _PATH_NEIGHBOURS = 12, 8
_PATH_ERROR = 0.3  # of a secondary mode's misfit: an emulator with larger errors may hide a valley


class Survey(NamedTuple):
    """How well runs of the prior predict each other's outputs, each left out in turn.

    Attributes:
        typical, worst: the errors' median and 98% quantile, over the spread of the outputs.
        columns: how many parameters the model reads.
    """

    typical: float
    worst: float
    columns: int

    @classmethod
    def of(cls, rng: np.random.Generator, data: Dataset, likelihood: Likelihood) -> "Survey":
        of_prior, unit = data.from_prior[data.ok], likelihood.unit()
        inputs = likelihood.space.transformed(data.good[of_prior], likelihood.steered)
        output, rows = data.output[of_prior], np.arange(of_prior.sum())
        emulator = Emulator.fit(rng, inputs, output, rows, unit, rough=True)
        errors = np.linalg.norm((emulator.left_out(inputs, rows) - output) / unit, axis=1)
        spread = np.median(np.linalg.norm((output - np.median(output, axis=0)) / unit, axis=1))
        if not spread > 0:  # a plateau shows nothing of the model
            return cls(np.inf, np.inf, len(likelihood.steered))
        typical, worst = np.nan_to_num(np.quantile(errors, [0.5, 0.98]) / spread, nan=np.inf)
        return cls(float(typical), float(worst), len(likelihood.steered))

    @property
    def is_plain(self) -> bool:
        """Whether they give the model everywhere, so that it hides no needle."""
        return self.worst < _PLAIN

    @property
    def has_surprises(self) -> bool:
        """Whether some of them are unlike their neighbours, as one in a narrow mode would be."""
        return self.worst > _RESOLVED

    @property
    def is_resolved(self) -> bool:
        """Whether they follow its shape in most of the prior, so that each basin has some."""
        return self.is_plain or (self.typical < _RESOLVED and self.columns <= _FEW_COLUMNS)


def is_diffuse(data: Dataset, weighed: Weighed) -> bool:
    """Whether runs that fit well lie all over a prior of many dimensions.

    There may then be more modes than runs, and heads of one parameter each do better. A noise of
    unknown level explains any poor fit, so it gives no such sign.
    """
    likelihood = weighed.likelihood
    many = len(likelihood.steered) > _FEW_COLUMNS and not len(likelihood.free)
    return many and weighed.beta > 0.2 and data.good[weighed.elite].std(axis=0).min() > 0.5


def is_misfit(rng: np.random.Generator, data: Dataset, weighed: Weighed) -> bool:
    """Whether the observation fits the best run far worse than that run's own noisy data do."""
    likelihood, best = weighed.likelihood, np.full(_REPLICAS, weighed.elite[0])
    y, z = data.output[best], weighed.scored.z[best]
    replicas = likelihood.space.redraw(rng, y, z)
    finite = np.isfinite(replicas).all(axis=1)
    point = for_device(y[finite]), z[finite][:, likelihood.columns]
    own = of_rows(likelihood.density, replicas[finite], point)
    return bool(likelihood(y[:1], z[:1])[0] < own.mean() - _MISFIT * own.std())


def is_slope(rng: np.random.Generator, data: Dataset, weighed: Weighed, row: int) -> bool:
    """Whether a `row` that beats its neighbours lies on the main mode's slope, and on no mode.

    It is the hill-valley test of Ursem (1999): the fit never falls on the straight way from there
    to the best run. An emulator of the runs along that way stands in for the model.
    """
    likelihood, unit = weighed.likelihood, weighed.likelihood.unit()
    start, end = weighed.scored.z[[row, weighed.elite[0]]]
    path = start + np.linspace(0, 1, _PATH_POINTS)[:, None] * (end - start)
    inputs, along = (likelihood.space.transformed(z, likelihood.steered) for z in (data.good, path))
    distances = np.linalg.norm(along[0][:, None] - inputs[0], axis=2)
    near = np.unique(np.argsort(distances, axis=1, kind="stable")[:, :_PATH_NEIGHBOURS])
    emulator = Emulator.fit(rng, inputs, data.output, near, unit, rough=True)

    errors = np.linalg.norm((emulator.left_out(inputs, near) - data.output[near]) / unit, axis=1)
    misfit = np.linalg.norm((data.output[row] - data.output[weighed.elite[0]]) / unit)
    if not np.quantile(errors, 0.8) < _PATH_ERROR * misfit:
        return False
    fits = likelihood(emulator(along)[0], path)
    return bool(fits[1:].min() > fits[0])
