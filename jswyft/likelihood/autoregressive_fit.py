"""Learning an `Autoregressive` likelihood: the layouts that are tried, its start, and training."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr

from jswyft import threads
from jswyft.errors import TrainingError
from jswyft.likelihood import recurrent
from jswyft.likelihood.autoregressive import (
    COMPONENTS,
    KNEE,
    RECENT,
    Autoregressive,
    Examples,
    polynomial,
)
from jswyft.likelihood.calibration import of_rows
from jswyft.likelihood.element_forms import ATOMS, NO_ATOM, form_of, is_atom
from jswyft.likelihood.learner import Pairs
from jswyft.likelihood.linear_start import linear_start
from jswyft.training import Objective, minimise

SHORT = 32  # elements, up to which each sees all before it
_WIDTH, _HIDDEN = 48, 2
_WINDOW = 8  # of a longer series: the steps that are seen one by one
_MOST_LEVELS, _LEVEL_PADDING = 64, 32  # values of an integer parameter that get their own weights
_STRAYING, _SLOW = 1e-3, 0.25  # of all values lie beyond the knee; of their distance is a step
_LEAST_WEIGHT = 0.03  # of a step far away, whose steep gradient would drown the others
_MOST_PERIOD = 4  # numbers in a trial that has been flattened
_COMPARED, _FALSE_ALARMS = 512, 1e-3  # the rows that test whether steps are alike, and its level
_BATCH, _VALIDATION = 512, 2**13  # elements
_STEPS, _EXAMPLES, _MOST_STEPS = 3000, 20_000, 16_000  # the steps grow as √examples
_EPOCHS = 4  # over long rows, which it would then begin to know by heart
_RACE_STEPS = 600
_SPANS, _SPAN, _BURN_IN = 16, 256, 32  # of a series: in a batch; their elements; those not judged
_SPAN_STEPS = 0.2  # of the steps on single elements, at least: a batch of spans holds more
_MOST_FOR_SPANS = 10_000  # of those, since a step along a series takes eight times as long
_SPAN_RATE, _SPAN_CLIP = 0.015, 0.5
_IID_SPANS, _IID_SPAN = 128, 64  # of independent draws: in a batch; their elements
_IID_STEPS = 0.3
_EVIDENCE = 2.0  # nats, over all held-out rows, by which training has to beat the linear start


class Layout(NamedTuple):
    """A guess at the data's structure.

    Attributes:
        period: elements this far apart are alike. None if each has a distribution of its own.
        independent: whether the periods are independent trials; with no period, the elements.
    """

    period: int | None = None
    independent: bool = False


def arrange(shapes: Sequence[tuple[int, ...]]) -> tuple[np.ndarray, int]:
    """The order in which to model the flattened leaves of these shapes, and their channels.

    Leaves that share their first axis, or else their last, are read step by step along it.
    """
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    places = [
        np.arange(end - math.prod(s), end).reshape(s) for s, end in zip(shapes, ends, strict=True)
    ]
    for axis in (0, -1):
        lengths = {shape[axis] if shape else 0 for shape in shapes}
        steps = lengths.pop()
        if not lengths and steps > 1 and ends[-1] // steps <= min(steps, 2 * _WINDOW):
            table = np.hstack([np.moveaxis(p, axis, 0).reshape(steps, -1) for p in places])
            return table.ravel(), table.shape[1]
    return np.arange(ends[-1]), 1


def layouts(rows: Pairs, channels: int) -> list[Layout]:
    """The layouts worth trying for these rows, the plainest first."""
    u, x, count = rows.theta[:_COMPARED], rows.x[:_COMPARED], rows.x.shape[1]
    periods = [
        p for p in range(channels, max(channels, _MOST_PERIOD) + 1, channels) if count % p == 0
    ]
    alike = [p for p in periods if p < count and _are_alike(u, x.reshape(len(x), -1, p))]
    series = [Layout(channels)] * (count > 4 * channels and (count > SHORT or bool(alike)))
    own = [Layout(None, True)] * (not alike and count > 1) + [Layout()] * (not (alike and series))
    return [*(Layout(p, True) for p in alike[:2]), *series, *own]


def _are_alike(u: np.ndarray, x: np.ndarray) -> bool:
    """Whether all steps of (n, steps, channels) fall equally often below pooled quantiles.

    That must hold at any parameters `u` (n, d): steps that each measure a parameter of their own
    look alike under the prior. So no step's excess over its row's mean may correlate with one.
    """
    below = x <= np.quantile(x, [0.15, 0.5, 0.85], axis=(0, 1))[:, None, None]
    if np.ptp(below.mean(axis=1), axis=1).max() >= 4.5 / math.sqrt(len(x)):
        return False
    excess = np.moveaxis(below - below.mean(axis=2, keepdims=True), 1, -1)
    centred = u - u.mean(axis=0)
    z = excess @ centred / np.sqrt(excess**2 @ centred**2 + 1e-30)
    return bool(2 * ndtr(-np.abs(z).max()) * z.size > _FALSE_ALARMS)


def learn(
    rng: np.random.Generator,
    rows: Pairs,
    channels: int,
    candidates: Sequence[Layout],
    effort: float,
    report: Callable[[int, int], None] | None = None,
    integers: Sequence[int] = (),
) -> tuple[Autoregressive, Layout]:
    """The likelihood in that of `candidates` which held-out rows prefer. Ties go to the first.

    `integers` are the columns of θ that are whole numbers.
    """
    count = rows.x.shape[1]
    steps = int(effort * min(_MOST_STEPS, _STEPS * max(1, rows.x.size / _EXAMPLES) ** 0.5))
    members = 1 if count > SHORT else 2 if count == 1 or len(rows.x) > 2500 else 4

    def scaled(model: Autoregressive, steps: int) -> int:
        """The steps that do the work of so many on single elements."""
        if count <= SHORT:
            return steps
        if "state" in model.params:
            share = max(_SPAN_STEPS, _BATCH / (_SPANS * count))
            return max(int(share * min(steps, effort * _MOST_FOR_SPANS)), _RACE_STEPS // 2)
        if model.iid:
            return max(int(_IID_STEPS * steps), _RACE_STEPS)
        return min(steps, max(2 * _RACE_STEPS, _EPOCHS * rows.x.size // _BATCH))

    def trained(rng: np.random.Generator, layout: Layout, steps: int, members: int) -> Any:
        model, rngs = _start(rng, rows, channels, layout, members, integers), rng.spawn(members)

        def member(i: int) -> Any:  # each by itself, so that any number share compiled code
            one = model.replace(params=jax.tree.map(lambda a: a[i : i + 1], model.params))
            return _train(rngs[i], one, rows, scaled(model, steps), report).params

        params = threads.each(member, range(members))
        return model.replace(params=jax.tree.map(lambda *a: np.concatenate(a), *params))

    def race(entrant: tuple[np.random.Generator, Layout]) -> float:
        try:
            return _held_out_loss(trained(*entrant, _RACE_STEPS, 1), rows)
        except TrainingError:  # which speaks against this layout alone
            return math.inf

    layout = candidates[0]
    if len(candidates) > 1:
        entrants = list(zip(rng.spawn(len(candidates)), candidates, strict=True))
        losses = np.array(threads.each(race, entrants[::-1])[::-1])  # the slowest first
        tie = 0.003 + 0.3 / math.sqrt(rows.held_out * count)
        layout = candidates[int(np.argmax(losses < losses.min() + tie))]
    return trained(rng, layout, steps, members), layout


def _held_out_loss(model: Autoregressive, rows: Pairs) -> float:
    """For one element, on the same whole rows whatever the layout."""
    n = min(rows.held_out, max(16, 4 * _VALIDATION // rows.x.shape[1]))
    return -float(of_rows(model, rows.x[:n], rows.theta[:n]).mean()) / rows.x.shape[1]


def _span(model: Autoregressive) -> int:
    """The consecutive elements in an example."""
    return min(len(model.kind), _SPAN if "state" in model.params else _IID_SPAN if model.iid else 1)


def _examples(model: Autoregressive, pool: Any, row: Any, pick: Any, xp: Any = jnp) -> Examples:
    """A span from each `row`. Any `pick` among the elements gives a span around it."""
    (u, x, v), span = pool, _span(model)
    place = (pick - span // 2).clip(0, len(model.kind) - span)[:, None] + xp.arange(span)
    past = v[row[:, None, None], model.before(place, xp)] * model.sees[place]
    return Examples(u[row], past, place, x[row[:, None], place], xp.ones(len(row), np.float32))


def _batch(key: jax.Array, pool: Any, n: jax.Array) -> Examples:
    model, rows = pool
    size = _BATCH // (1 + (len(model.kind) <= SHORT)) // _span(model)  # short rows have an ensemble
    size = max(size, _IID_SPANS if model.iid else _SPANS)
    picks = jax.random.bits(key, (2, size), jnp.uint32)
    row, pick = picks[0] % n.astype(jnp.uint32), picks[1] % len(model.kind)
    return _examples(model, rows, row.astype(jnp.int32), pick.astype(jnp.int32))


def _loss(model: Autoregressive, batch: Examples, key: jax.Array | None) -> tuple[jax.Array, None]:
    # A span from the middle of a series starts in the wrong state, which it first has to forget.
    span = batch.place.shape[1]
    burn_in = _BURN_IN * ("state" in model.params and span > _BURN_IN)
    counted = (batch.place[:, :1] == 0) | (jnp.arange(span) >= burn_in)
    weight = counted * (model.nearness(batch.past) ** 2).clip(min=_LEAST_WEIGHT)
    return -(model.log_probs(batch) * weight).sum(axis=(1, 2)) / counted.sum(), None


def _train(
    rng: np.random.Generator,
    model: Autoregressive,
    rows: Pairs,
    steps: int,
    report: Callable[[int, int], None] | None,
) -> Autoregressive:
    pool = rows.theta.astype("f4"), rows.x, model.scaled(rows.x, xp=np).astype("f4")
    (n, count), span = rows.x[rows.held_out :].shape, _span(model)
    size = 2 ** math.ceil(math.log2(max(n, min(2**15, 2**23 // count))))
    padded = jax.tree.map(lambda a: a[rows.held_out + np.arange(size) % n], pool)
    cost = min(4, span) if model.iid else math.sqrt(span) * min(4, math.sqrt(span))  # of a span
    spans = 2 ** round(math.log2(_VALIDATION / cost))
    picks = np.resize(rng.permutation(rows.held_out * count), spans)
    row = np.arange(spans) % rows.held_out if span > 1 else picks // count
    validation, validated = _examples(model, pool, row, picks % count, np), rows.held_out * count
    objective = Objective(_loss, _batch, separate=True, slack=5e-4 * (count > SHORT))
    if "state" in model.params:
        objective = objective._replace(rate=_SPAN_RATE, clip=_SPAN_CLIP)
    # With examples in plenty, validation is too noisy to tell the gains that a long sum needs.
    return minimise(
        rng, objective, model, iter([((model, padded), n)]), validation, steps,
        adaptive=validated <= 4 * _VALIDATION, head_start=_EVIDENCE / min(validated, _VALIDATION),
        report=report,
    )[0]  # fmt: skip


def _start(
    rng: np.random.Generator,
    rows: Pairs,
    channels: int,
    layout: Layout,
    members: int,
    integers: Sequence[int] = (),
) -> Autoregressive:
    """The linear start, under a network whose output is still zero."""
    u, x = rows.theta[rows.held_out :], rows.x[rows.held_out :].astype(float)
    count, levels = x.shape[1], _levels(u, integers)
    place, period = np.arange(count), layout.period or count
    series = not layout.independent and (count > SHORT or layout.period is not None)
    window = max(RECENT, count - 1 if count <= SHORT else min(max(_WINDOW, 4 * channels), SHORT))
    if integers and not layout.independent:  # one may be a lag
        window = max(window, min(count - 1, SHORT * min(channels, 2)))
    distance, pooled = np.arange(1, window + 1), x.reshape(len(x), -1, period)
    sees = distance <= (place % (layout.period or 1) if layout.independent else place)[:, None]
    forms = _forms(pooled, u)
    linear_scaling = _if_straying(pooled, forms) if series and layout.period else None
    if linear_scaling is not None:
        forms |= {"scaling": linear_scaling, "upper": None}
    model = Autoregressive(
        params=None,
        order=place[None],
        kind=place % period,
        sees=sees.astype(float),
        age=np.exp(-(place // period)[:, None] / [0.5, 2, 8]) * (not layout.independent),
        slope=None,
        std=None,
        tilt=None,
        integers=bool(forms["is_integer"].any()),
        iid=period == 1 and not (series or sees.any()),
        levels=levels,
        strays=linear_scaling is not None,
        **jax.tree.map(lambda a: a[..., place % period], forms),
    )
    targets = _without_atoms(rng, pooled, forms["atoms"]).reshape(x.shape)
    v, targets = (model.scaled(values, xp=np) for values in (x, targets))
    model = linear_start(model, u, v, targets, period)
    inputs = rows.theta.shape[1] + window + 4 + recurrent.SIZE * series
    # Short layouts share compiled code. In long ones, idle weights would slow each step.
    kinds = count if count <= SHORT else max(period, _MOST_PERIOD)
    params: dict[str, Any] = {
        "first": rng.normal(0, 1 / math.sqrt(inputs), (members, _WIDTH, inputs)),
        "kinds": np.repeat(rng.normal(0, 0.5, (members, 1, _WIDTH)), kinds, axis=1),
        "hidden": rng.normal(0, 1 / math.sqrt(_WIDTH), (members, _HIDDEN, _WIDTH, _WIDTH)),
        "biases": np.zeros((members, _HIDDEN, _WIDTH, 1)),
        "last": np.zeros((members, 3 * COMPONENTS + RECENT, _WIDTH)),
        "bias": np.zeros((members, 3 * COMPONENTS + RECENT, 1)),
    }
    if count <= SHORT:  # a few kinds are told apart from the first step
        params["kinds"] = rng.normal(0, 0.7, (members, count, _WIDTH))
    if series:
        params["state"] = recurrent.initial_weights(rng, members, rows.theta.shape[1], kinds)
    if model.atoms is not None:
        params["atoms"] = np.zeros((members, ATOMS, _WIDTH))
    if levels is not None:
        params["levels"] = np.zeros((members, _WIDTH, levels.shape[1]))
    params = jax.tree.map(lambda a: a.astype(np.float32), params)
    return model.replace(params=params)


def _forms(x: np.ndarray, u: np.ndarray) -> dict[str, Any]:
    """The fields of `Autoregressive` that describe each kind, from values (n, steps, kinds)."""
    is_integer = (x == np.round(x)).all(axis=(0, 1)) & (np.abs(x).max(axis=(0, 1)) < 2**31)
    ends, terms = np.stack([x.min(axis=(0, 1)), x.max(axis=(0, 1))]), polynomial(u, np)
    forms = [form_of(x[..., kind], terms, whole) for kind, whole in enumerate(is_integer)]
    scaling, upper, atoms = (np.stack(part, axis=-1) for part in zip(*forms, strict=True))
    return {
        "scaling": scaling,
        "ends": ends,
        "is_integer": is_integer.astype(float),
        "active": (ends[1] > ends[0]).astype(float),
        "upper": upper if upper[1].any() else None,
        "atoms": atoms if (atoms[1] > NO_ATOM).any() else None,
    }


def _if_straying(x: np.ndarray, forms: dict[str, Any]) -> np.ndarray | None:
    """The `scaling` for series (n, steps, kinds) of which some stay far from the rest, else None.

    Counts and amounts on a logarithmic scale are left alone: their growth is linear there.
    """
    x, is_logarithmic = x[:1024], forms["scaling"][0] == 0
    low, center, high = np.quantile(x, [0.16, 0.5, 0.84], axis=(0, 1))
    has_masses = forms["is_integer"].any() or forms["atoms"] is not None
    if has_masses or is_logarithmic.any() or not np.all(high > low):
        return None
    knee, distance = KNEE * (high - low) / 2, np.abs(x[:, :-1] - center)
    stays = (distance > knee) & (np.abs(np.diff(x, axis=1)) < _SLOW * distance)
    if stays.mean() < _STRAYING or stays.sum() < np.sum(distance > knee) / 2:
        return None
    return np.stack([center, knee, 0 * knee, np.full_like(knee, 1 / KNEE)])


def _without_atoms(rng: np.random.Generator, x: np.ndarray, atoms: Any) -> np.ndarray:
    """Values (n, steps, kinds) in which other values of its kind stand in for each atom."""
    x = x.copy()
    for kind in range(0 if atoms is None else x.shape[2]):
        own, hits = x[..., kind], is_atom(x[..., kind], atoms[..., kind])
        if not hits.all():
            own[hits] = rng.choice(own[~hits], hits.sum())
    return x


def _levels(u: np.ndarray, integers: Sequence[int]) -> np.ndarray | None:
    """The `levels` of those of the `integers` that have few values, padded to a few sizes."""
    values = {column: np.unique(u[:, column]) for column in integers}
    found = [(c, value) for c, own in values.items() if len(own) <= _MOST_LEVELS for value in own]
    padding = [(0, 1e9)] * (-len(found) % _LEVEL_PADDING)
    return np.transpose(found + padding) if found else None
