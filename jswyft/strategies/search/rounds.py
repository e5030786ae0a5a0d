"""The rounds of a search, and when it steps aside.

Each round draws, fits, and chooses the next proposal. It ends when fresh runs confirm an
emulator, or with the budget. Nothing here looks at what the cache held before the analysis.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jswyft.cache import Proposal, Rows
from jswyft.estimation import precision
from jswyft.estimation.problem import Problem, noise_arguments
from jswyft.estimation.space import Space
from jswyft.inference.rounds import cache_on_error, draw_round
from jswyft.inference.state import Round, State
from jswyft.keys import fold_in, host_rng
from jswyft.likelihood.summary import flatten, take
from jswyft.progress import Progress
from jswyft.simulators import BaseSimulator
from jswyft.strategies.budget import expected_to_add
from jswyft.strategies.search import probe, steering
from jswyft.strategies.search.likelihood import Likelihood
from jswyft.strategies.search.runs import Runs
from jswyft.strategies.search.steering import Fit, Trial

CONFIRMED = 0.1  # nats: the emulator's error in the log-likelihood on fresh runs
_REFUTED = 1.0  # nats: an error that undoes an earlier confirmation
DIFFUSE = "the data barely narrow the prior"
_RIM, _RIM_ROUNDS = 0.5, 3  # its error in the whole region, and the most rounds spent on only that
_MOST_COLUMNS, _MOST_ELEMENTS = 16, 2**15
_MOST_RUNS, _MOST_NUMBERS = 50_000, 2**28  # of a search, whose outputs are held in memory
_ROUND_SHARE = 0.04  # of the budget
_MOST_ROUNDS = 50  # twice what the budget pays for, in case rounds add few rows
_FIRST_ROWS, _ROUND_ROWS, _TRIAL_ROWS = 100, 32, 50  # the fewest in a round
_PRIOR_SHARE = 0.2  # of the budget, unless a few rows show the model over the whole prior
_GAINING = 0.1  # a rival that takes this share off the lead in a round is followed further


class Found(NamedTuple):
    """The end of a search, with the last emulator that fresh runs confirmed, or else judged."""

    runs: Runs
    fit: Fit
    trial: Trial | None

    @property
    def error(self) -> float:
        """That emulator's, in the log-likelihood."""
        return math.inf if self.trial is None else self.trial.error


def applies(state: State, simulator: BaseSimulator) -> bool:
    """Whether a search may be tried, as far as is known before the first run."""
    settings, columns = state.problem.settings, state.region.columns
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(state.observation))
    small = len(columns) <= _MOST_COLUMNS and size <= _MOST_ELEMENTS
    plain = state.problem.featurizer is None and not any(columns.discrete)
    return settings.steers and small and plain and simulator.noise is not None


@dataclasses.dataclass
class _Drawing:
    """The effects of a search: its requests, and the state that records them."""

    key: jax.Array
    state: State
    simulator: BaseSimulator
    budget: int
    display: Progress

    @property
    def left(self) -> int:
        return self.budget - len(self.state.used)

    def draw(self, added: float, proposal: Proposal | None = None, purpose: str = "search") -> Rows:
        """A round of about `added` rows that the analysis has not used yet."""
        key, added = fold_in(self.key, len(self.state.history) + 1), min(added, self.left)
        expected = added if purpose == "probe" else expected_to_add(self.state, added, proposal)
        with cache_on_error(self.state.cache):
            state, rows = draw_round(
                key, self.state, self.simulator, expected, self.left, self.display, proposal
            )
        info = Round.of(rows, state.region, expected, purpose=purpose, proposal=proposal)
        self.state = state.replace(history=(*state.history, info))
        self.display.report(info.describe(len(self.state.history)))
        return rows

    def extend(self, space: Space, runs: Runs, added: float, proposal: Proposal | None) -> Runs:
        rows = self.draw(added, proposal)
        return runs.after(space, self.state.history[-1].layer, rows)


def search(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    budget: int,
    epsilon: float,
    display: Progress,
    on_steering: Callable[[Problem, Space], object],
) -> tuple[State, Found | str]:
    """The state after the search, and what it found, or why it stepped aside.

    `on_steering` is called as soon as it is certain that the search will not step aside.
    """
    elements = sum(np.size(leaf) for leaf in jax.tree.leaves(state.observation))
    budget = min(budget, _MOST_RUNS, _MOST_NUMBERS // elements)
    drawing = _Drawing(key, state, simulator, budget, display)
    try:
        found = _search(host_rng(key, 0), drawing, epsilon, on_steering)
    except BaseException:
        with cache_on_error(drawing.state.cache):
            raise
    if isinstance(found, str):
        display.report(f"The fit does not steer, since {found}.")
    return drawing.state, found


def _search(
    rng: np.random.Generator,
    drawing: _Drawing,
    epsilon: float,
    on_steering: Callable[[Problem, Space], object],
) -> Found | str:
    # Only `workers=` counts. A cluster's own size varies, and a script would then not resume.
    workers = min(getattr(drawing.simulator, "workers", 0), 2.5 * _ROUND_SHARE * drawing.budget)
    size = max(_ROUND_ROWS, _ROUND_SHARE * drawing.budget, workers)
    started = _start(rng, drawing, min(max(_FIRST_ROWS, size), 0.4 * drawing.budget))
    if isinstance(started, str):
        return started
    runs, likelihood = started
    space, steered = likelihood.space, tuple(likelihood.steered.tolist())
    plain = steering.is_plain(rng, runs, likelihood)
    if not plain and (more := _PRIOR_SHARE * drawing.budget - len(runs.z)) > size / 2:
        runs = drawing.extend(space, runs, more, None)
    rows = steering.weigh(rng, runs, likelihood)
    if not plain and steering.is_diffuse(runs, rows):
        return DIFFUSE
    on_steering(drawing.state.problem, space)
    fit, best, passes = steering.fit(rng, runs, rows), None, 0
    emulate = drawing.state.problem.settings.emulate
    while drawing.left > size / 4 and len(drawing.state.history) < _MOST_ROUNDS:
        done = best is not None and passes > 0 and (best.rim_error < _RIM or passes > _RIM_ROUNDS)
        if done and (plain or not len(fit.rivals)):
            break
        if done:  # before the search ends, other peaks get a round of their own
            normals, trial = steering.among_rivals(runs, fit), None
        else:
            normals, trial = steering.choose(rng, runs, fit, epsilon)
        proposal, before, last = Proposal(steered, normals), len(runs.output), fit
        runs = drawing.extend(space, runs, max(size, _TRIAL_ROWS * bool(trial)), proposal)
        scored = last.rows.likelihood.score(rng, runs.output, runs.good)
        fit = steering.fit(rng, runs, steering.weigh(rng, runs, last.rows.likelihood, scored), last)
        if trial is not None and emulate:
            trial = steering.validate(trial, runs, before, scored)
            trial = trial._replace(error=max(trial.error, fit.error))
            refuted = trial.missed or _REFUTED < trial.error < math.inf
            passes = 0 if refuted else passes + (trial.error < CONFIRMED)
            best = trial if trial.error < CONFIRMED or not passes else best
        elif done and fit.rows.focus.max() >= before:  # another peak matters, and is not emulated
            best, passes = None, 0
        elif done and not last.lead - fit.lead > max(1, _GAINING * last.lead):
            break
    return Found(runs, fit, best)


def _start(
    rng: np.random.Generator, drawing: _Drawing, size: float
) -> tuple[Runs, Likelihood] | str:
    """Rows from the prior, the noise's density, and twins that show what the model depends on."""
    rows, state, noise = drawing.draw(size), drawing.state, drawing.simulator.noise
    output, d = state.cache.structure, len(state.region.columns.free)
    if output is None or rows.ok.sum() < max(20, 2 * d + 4):
        return "too few runs gave an output"
    observation, noisy = state.problem.meet(state.region.columns, output, noise)
    x = flatten(jax.tree.map(lambda leaf: np.asarray(leaf)[None], observation))[0]
    kinds = [[dtype.startswith("complex") for dtype in s.dtypes] for s in (output, noisy)]
    if noisy.shapes != output.shapes or kinds[0] != kinds[1]:
        return "the noise changes the shape of the output"
    space = Space(state.region, output.with_masks(noisy.masks), noise, x)
    runs = Runs.none(space).after(space, state.history[-1].layer, rows)
    theta = noise_arguments(state.region.columns, state.region.columns.pack(rows.theta))
    output, theta = take((rows.output, theta), np.flatnonzero(rows.ok)[:256])
    precision.check_outputs(output, noise, theta)
    if (likelihood := Likelihood.first(rng, space, runs.output, runs.good)) is None:
        return "part of the output has no noise"
    weighed = steering.weigh(rng, runs, likelihood)
    twins = probe.proposal(runs, weighed)
    rows = drawing.draw(probe.TWINS * len(twins.normals.weight), twins, "probe")
    if (free := probe.free_columns(runs, weighed, twins, rows)) is None:
        return "the model is random inside"
    if len(free) == d:
        return "the model reads no parameter"
    free = np.setdiff1d(free, space.entangled(runs.z))  # no row serves all of their values
    return runs, dataclasses.replace(weighed.likelihood, free=free)
