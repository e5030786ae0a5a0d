"""Rounds for a model that is random inside: a learned likelihood steers, and then challenges.

The last rows follow the prior in their region, so heads on raw outputs can always step in. Held-out
rows decide between those and the heads that the likelihood has helped.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from jswyft import normals
from jswyft.cache import Proposal, Rows, draw
from jswyft.errors import InputError, TrainingError, warn
from jswyft.inference import diagnostics, evidence, precision
from jswyft.inference.budget import SHRINKING, expected_to_add, plan
from jswyft.inference.enclosure import enclose
from jswyft.inference.estimate import Estimate, TrainingSet, estimate, held_out_losses
from jswyft.inference.learned import Learned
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
from jswyft.outputs import PyTree
from jswyft.progress import Progress
from jswyft.ratio import featurizers
from jswyft.simulators import BaseSimulator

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
        with cache_on_error(drawn.cache):
            earlier = _earlier_rows(keys[0], drawn, simulator, every=len(rows) < _FEW_ROWS)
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
            state = step(keys, drawn, rows, expected, last, simulator, epsilon, display)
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
        plain = fit_heads(keys, state, rows, simulator.noise, ZOOM_EFFORT, display)
        state = close_round(
            keys[3], state, rows, expected, *plain, simulator, epsilon, False, display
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
    simulator: BaseSimulator,
    epsilon: float,
    display: Progress,
) -> State:
    """Train the heads that the likelihood helps and the plain ones, and keep the better."""
    diagnostics.failures(rows)
    plain = functools.partial(fit_heads, keys, state, rows, simulator.noise, display=display)
    data, found = (learned and _with_help(keys, state, rows, learned, plain, display)) or plain(1)
    if not data.plentiful:
        posterior = evidence.against_half(keys[2], state.problem, data, found.posterior, display)
        found = found._replace(posterior=posterior)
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


def _with_help(
    keys: list[jax.Array],
    state: State,
    rows: Rows,
    learned: Learned,
    plain: Callable[[float], Heads],
    display: Progress,
) -> Heads | None:
    """The better heads, with the likelihood's evidence on them. None if it cannot help."""
    problem, rng = state.problem, host_rng(keys[5])
    draws = learned.posterior(rng)
    theta = learned.space.scores.theta(draws.z)
    if (helped := _helped_rows(rng, state, rows, learned, theta)) is None:
        return None
    data, found = helped, estimate(keys[2], problem, helped, display)
    if _has_plain_rival(state) and not (helped.plentiful and learned.proven):
        data, found = _better(rng, learned, (data, found), plain)
    posterior = found.posterior
    if helped.plentiful:  # the likelihood is calibrated, so even plain heads must agree with it
        posterior = evidence.against_likelihood(posterior, theta)
    if data.plentiful:
        halved = evidence.distance(*learned.halved(rng, draws))[list(problem.fitted)]
        posterior = evidence.noted(posterior, halved=halved)
    return data, found._replace(posterior=posterior)


def _helped_rows(
    rng: np.random.Generator, state: State, rows: Rows, learned: Learned, theta: np.ndarray
) -> TrainingSet | None:
    """Rows that the likelihood makes, if it may; else real ones with its features, if any help."""
    problem = state.problem
    if problem.trials:
        if learned.failing:
            warn(
                "Some trials failed near the posterior. They were left out, as if the observation "
                "had been filtered in the same way. Return a marked value if failures count."
            )
        return learned.made_rows(rng, problem, theta)
    if rows.missing.mean() > 0.02:  # only plain heads weigh their rows for that
        return None
    if _is_trusted(state, learned):
        return learned.made_rows(rng, problem, theta)
    return learned.real_rows(rng, problem) if learned.summarises else None


def _better(
    rng: np.random.Generator, learned: Learned, helped: Heads, plain: Callable[[float], Heads]
) -> Heads:
    """Plain heads if they know clearly more of held-out rows; first trained briefly, then in full.

    Heads on made rows are best at the observation, and only fair elsewhere. So what plain heads
    gain even on the likelihood's own data says nothing against the likelihood, and does not count.
    """
    made = functools.cache(lambda: learned.imitated(rng))
    own = functools.cache(lambda rows: held_out_losses(helped[1].posterior, *rows()))

    def gains(rival: Heads, rows: Callable[[], tuple[np.ndarray, PyTree]]) -> np.ndarray:
        return own(rows) - held_out_losses(rival[1].posterior, *rows())

    for effort in (ZOOM_EFFORT, 1):
        rival = plain(effort)
        real = gains(rival, learned.held_out)
        lead = real.mean() - real.std() / math.sqrt(len(real)) - _LOCAL * helped[0].plentiful
        if lead <= 0 or (helped[0].plentiful and lead <= gains(rival, made).mean()):
            return helped
    return rival
