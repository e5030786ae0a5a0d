"""Rounds for a model that is random inside: a learned likelihood steers, and then challenges.

The last rows follow the prior in their region, so heads on raw outputs can always step in. Held-out
rows decide between those and the heads that the likelihood has helped.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jswyft import normals, threads
from jswyft.cache import Proposal, Rows, draw
from jswyft.errors import InputError, TrainingError, warn
from jswyft.estimation import diagnostics, precision, review
from jswyft.estimation.enclosure import enclose
from jswyft.estimation.estimate import Estimate, TrainingSet, estimate, held_out_losses
from jswyft.inference.rounds import (
    ZOOM_EFFORT,
    cache_on_error,
    check_round,
    close_round,
    draw_round,
    fit_heads,
)
from jswyft.inference.state import Round, Source, State
from jswyft.keys import fold_in, host_rng, split
from jswyft.progress import Progress
from jswyft.ratio import featurizers
from jswyft.simulators import BaseSimulator
from jswyft.strategies.budget import SHRINKING, expected_to_add, plan
from jswyft.strategies.learned.surrogate import Learned

Heads = tuple[TrainingSet, Estimate]

MOST_COLUMNS, MOST_ELEMENTS = 16, 2048
_CAUTION = 0.03  # on ε: tempering gives no margin where the prior, and not the data, sets the width
_FEW_ROWS = 4000  # with fewer in a region, the likelihood also learns from earlier rounds
_NEAR_SHARE, _NEAR_WIDTH = 0.5, 1.2  # of the last runs; on the tempered posterior's width
_LOCAL = 0.05  # nats: the likelihood has extra rows near the posterior, which held-out ones miss
_CALIBRATED = 0.6  # the least temperature at which the likelihood may make rows


def applies(state: State) -> bool:
    """Whether a likelihood can be learned, as far as is known before the first run."""
    problem, columns = state.problem, state.region.columns
    size = sum(np.size(leaf) for leaf in jax.tree.leaves(state.observation))
    plain = problem.featurizer is None or type(problem.featurizer) is featurizers.Trials
    small = len(columns) <= MOST_COLUMNS and size <= MOST_ELEMENTS
    return problem.settings.steers and plain and small and not any(columns.discrete)


def check_trials(state: State) -> None:
    """Refuse `trials=True` where no likelihood is learned, since nothing else could serve."""
    if not (applies(state) and state.problem.settings.emulate):
        raise InputError(
            f"trials=True needs a learned likelihood: at most {MOST_COLUMNS} continuous "
            f"parameters, at most {MOST_ELEMENTS:,} numbers in the observation, no featurizer of "
            "your own, an estimator other than the paper's, and the default regions, steer and "
            "emulate. Otherwise let the "
            "model return all trials at once, and pass featurizer=js.featurizers.Trials()."
        )


def learn(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    budget: int,
    rounds: int | None,
    epsilon: float,
    display: Progress,
) -> State:
    """The state after all rounds."""
    prior, last = state.region, None
    final: bool | None = False
    while not final:
        check_round(state, simulator, epsilon)
        expected, limit, final = plan(state, budget, rounds)
        if final and rounds is None and last is not None and _is_trusted(state, last):
            own = fold_in(key, len(state.history) + 1)
            state = _draw_near(own, state, simulator, last, budget, display)
            expected, limit, _ = plan(state, budget, len(state.history) + 1)
        keys = split(fold_in(key, len(state.history) + 1), 6)
        drawn, rows = draw_round(keys[0], state, simulator, expected, limit, display)
        with cache_on_error(drawn.cache), contextlib.ExitStack() as stack:
            earlier = _earlier_rows(keys[0], drawn, simulator, every=len(rows) < _FEW_ROWS)
            brief: Callable[[], Heads] = functools.partial(
                fit_heads, keys, drawn, rows, simulator.noise, ZOOM_EFFORT, display
            )
            if final and _has_plain_rival(state) and last is not None and not last.proven:
                brief = stack.enter_context(threads.beside(brief))  # the rival, on an idle core
            effort, rng = 1 if final else ZOOM_EFFORT, host_rng(keys[4])
            try:
                last = Learned.fit(
                    rng, drawn, prior, [rows, *earlier], simulator.noise, effort, last, display
                )
            except TrainingError:
                last = None
            if last is None and state.problem.trials:
                raise InputError(
                    "No likelihood could be learned from these trials: too few have an output, or "
                    "they are not random. Check the model, or raise the budget."
                )
            step = _conclude if final else _zoom
            state = step(keys, drawn, rows, expected, last, brief, simulator, epsilon, display)
    return state


def _is_trusted(state: State, learned: Learned) -> bool:
    """Whether the likelihood may make rows."""
    return learned.beta > _CALIBRATED and state.problem.settings.emulate


def _draw_near(
    key: jax.Array,
    state: State,
    simulator: BaseSimulator,
    learned: Learned,
    budget: int,
    display: Progress,
) -> State:
    """A round near the posterior. A likelihood learns from rows wherever they were drawn."""
    z, added = learned.wide.z, _NEAR_SHARE * (budget - len(state.used))
    near = normals.fit(host_rng(key), z, len(z) / 3).widened(_NEAR_WIDTH)
    proposal = Proposal(tuple(range(z.shape[1])), near)
    expected, limit = expected_to_add(state, added, proposal), int(added + 3 * math.sqrt(added))
    state, rows = draw_round(key, state, simulator, expected, limit, display, proposal)
    info = Round.of(rows, state.region, expected, purpose="learn", proposal=proposal)
    display.report(info.describe(len(state.history) + 1))
    return state.replace(history=(*state.history, info))


def _earlier_rows(
    key: jax.Array, state: State, simulator: BaseSimulator, every: bool
) -> list[Rows]:
    """From the cache: those near the posterior, and those of `every` round of the prior."""
    return [
        draw(
            key, state.cache, simulator, info.region, info.expected,
            limit=info.rows, proposal=info.proposal,
        )[1]
        for info in state.history
        if (info.purpose == "learn" if info.proposal else every)
    ]  # fmt: skip


def _zoom(
    keys: list[jax.Array],
    state: State,
    rows: Rows,
    expected: float,
    learned: Learned | None,
    brief: Callable[[], Heads],
    simulator: BaseSimulator,
    epsilon: float,
    display: Progress,
) -> State:
    """Cut the region by the likelihood. Where that cuts little, plain heads have their try.

    They are slow on long outputs, and there only try until something has been cut.
    """
    region = following = state.region
    if learned is not None:
        z = learned.wide.z
        following = enclose(host_rng(keys[5]), learned.space, z, len(z) / 3, epsilon * _CAUTION)
        following = precision.resolvable(region, following, range(len(region.columns)))
    shrinks = following.log_mass < region.log_mass + math.log(SHRINKING)
    cut = (
        region.log_mass < state.history[0].region.log_mass + math.log(SHRINKING)
        if state.history
        else False
    )
    if shrinks or (learned and (not _has_plain_rival(state) or (cut and learned.summarises))):
        info = Round.of(rows, region, expected, purpose="learn")
        display.report(info.describe(len(state.history) + 1))
        state = state.replace(history=(*state.history, info))
    else:
        state = close_round(
            keys[3], state, rows, expected, *brief(), simulator, epsilon, False, display
        )[0]
    return state.replace(region=min(state.region, following, key=lambda r: r.log_mass))


def _has_plain_rival(state: State) -> bool:
    """Single trials give plain heads no rows, and `Trials` has said what the likelihood assumes."""
    return not state.problem.trials and state.problem.featurizer is None


def _conclude(
    keys: list[jax.Array],
    state: State,
    rows: Rows,
    expected: float,
    learned: Learned | None,
    brief: Callable[[], Heads],
    simulator: BaseSimulator,
    epsilon: float,
    display: Progress,
) -> State:
    """Train the heads that the likelihood helps and the plain ones, and keep the better."""
    review.failures(rows)
    plain = functools.partial(fit_heads, keys, state, rows, simulator.noise, display=display)
    if learned is None or not _helps(state, rows, learned):
        data, found = plain(1, second_opinion=True)
    else:
        data, found = _with_help(keys, state, learned, (brief, lambda: plain(1)), display)
    state, info = close_round(
        keys[3], state, rows, expected, data, found, simulator, epsilon, True, display
    )
    if data.origin is None:
        return state
    made = len(data.simulated or ()) * data.plentiful
    display.report(
        f"The heads learn from {made:,} rows that the learned likelihood made."
        if made
        else "The heads take their features from the learned likelihood."
    )
    info = dataclasses.replace(info, emulated=made)
    return state.replace(history=(*state.history[:-1], info), source=Source(data))


def _helps(state: State, rows: Rows, learned: Learned) -> bool:
    """Whether the likelihood has rows or features for the heads."""
    weighted = rows.missing.mean() > 0.02  # only plain heads weigh their rows for that
    useful = _is_trusted(state, learned) or learned.summarises
    return bool(state.problem.trials) or (useful and not weighted)


def _with_help(
    keys: list[jax.Array],
    state: State,
    learned: Learned,
    rivals: tuple[Callable[[], Heads], Callable[[], Heads]],
    display: Progress,
) -> Heads:
    """The better of the heads that the likelihood helps and the plain ones, with their evidence.

    Plain heads must win twice: the `rivals` train them briefly, and then in full.
    """
    problem, rng = state.problem, host_rng(keys[5])
    makes_rows = bool(problem.trials) or _is_trusted(state, learned)
    if problem.trials and learned.failing:
        warn(
            "Some trials failed near the posterior. They were left out, as if the observation "
            "had been filtered in the same way. Return a marked value if failures count."
        )
    with contextlib.ExitStack() as stack:
        if makes_rows:
            halved = stack.enter_context(threads.beside(learned.halved, *rng.spawn(1)))
            draws = learned.posterior(rng)
            theta = learned.space.scores.theta(draws.z)
            data = learned.made_rows(rng, problem, theta)
        else:
            data = learned.real_rows(rng, problem)
        found = estimate(keys[2], problem, data, display)
        if _has_plain_rival(state) and not (makes_rows and learned.proven):
            is_better = _contest(rng, learned, data, found)
            if is_better(rivals[0]()[1]) and is_better((full := rivals[1]())[1]):
                data, found = full
        if makes_rows:  # the likelihood is calibrated, so even plain heads must agree with it
            found = found._replace(posterior=diagnostics.against_likelihood(found.posterior, theta))
        if not data.plentiful:
            return data, diagnostics.against_half(keys[2], problem, data, lambda: found)
        gaps = diagnostics.distance(*halved().resampled(rng, draws))[list(problem.fitted)]
    return data, found._replace(posterior=diagnostics.noted(found.posterior, halved=gaps))


def _contest(
    rng: np.random.Generator, learned: Learned, data: TrainingSet, helped: Estimate
) -> Callable[[Estimate], bool]:
    """A test of whether plain heads know clearly more of held-out rows than the `helped` ones.

    Heads on made rows are best at the observation, and only fair elsewhere. So what plain heads
    gain even on the likelihood's own data says nothing against the likelihood, and does not count.
    """
    real = learned.held_out()
    own = held_out_losses(helped.posterior, *real)

    def is_better(rival: Estimate) -> bool:
        gains = own - held_out_losses(rival.posterior, *real)
        lead = gains.mean() - gains.std() / math.sqrt(len(gains)) - _LOCAL * data.plentiful
        if lead <= 0 or not data.plentiful:
            return bool(lead > 0)
        made = learned.imitated(rng)
        losses = [held_out_losses(heads.posterior, *made).mean() for heads in (helped, rival)]
        return bool(lead > losses[0] - losses[1])

    return is_better
