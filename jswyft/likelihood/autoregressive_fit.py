"""Learning an `Autoregressive` likelihood: the layouts that are tried, its start, and training."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jswyft.likelihood.autoregressive import (
    COMPONENTS,
    RECENT,
    Autoregressive,
    Examples,
    regressors,
)
from jswyft.training import Objective, minimise

SHORT = 32  # elements, up to which each sees all before it
_WIDTH, _HIDDEN = 48, 2
_WINDOW, _LAGS = 8, 48  # of a longer series: the steps seen one by one, and in running means
_RATES = np.array([0, 0.3, 0.6, 0.85, 0.96])  # of those means
_MOST_PERIOD = 4  # numbers in a trial that has been flattened
_BATCH, _VALIDATION = 512, 2**13  # elements
_STEPS, _EXAMPLES, _MOST_STEPS = 3000, 20_000, 10_000  # the steps grow as √examples
_EPOCHS = 4  # over long rows. It would then begin to know them, and mislead heads that share them.
_RACE_STEPS = 600
_EVIDENCE = 2.0  # nats, over all held-out rows, by which training has to beat the linear start


class Layout(NamedTuple):
    """A guess at the data's structure.

    Attributes:
        period: elements this far apart are alike. None if each has a law of its own.
        independent: whether the periods are independent trials; with no period, the elements.
    """

    period: int | None = None
    independent: bool = False


class Rows(NamedTuple):
    """Parameters (n, d) of order one and values (n, elements). The first `held_out` validate."""

    u: np.ndarray
    x: np.ndarray
    held_out: int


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


def layouts(x: np.ndarray, channels: int) -> list[Layout]:
    """The layouts worth trying for values (n, elements), the plainest first."""
    count = x.shape[1]
    periods = [
        p for p in range(channels, max(channels, _MOST_PERIOD) + 1, channels) if count % p == 0
    ]
    alike = [p for p in periods if p < count and _are_alike(x.reshape(len(x), -1, p))]
    series = [Layout(channels)] * (count > 4 * channels and (count > SHORT or bool(alike)))
    own = [Layout(None, True)] * (not alike and count > 1) + [Layout()] * (not (alike and series))
    return [*(Layout(p, True) for p in alike[:2]), *series, *own]


def _are_alike(x: np.ndarray) -> bool:
    """Whether all steps of (n, steps, channels) fall about equally often below pooled quantiles."""
    edges = np.quantile(x[:512], [0.15, 0.5, 0.85], axis=(0, 1))[:, None, None]
    shares = (x[:512] <= edges).mean(axis=1)
    return bool(np.ptp(shares, axis=1).max() < 4.5 / math.sqrt(min(len(x), 512)))


def learn(
    rng: np.random.Generator,
    rows: Rows,
    channels: int,
    candidates: Sequence[Layout],
    effort: float,
    report: Callable[[int, int], None] | None = None,
) -> tuple[Autoregressive, Layout]:
    """The likelihood in that of `candidates` which held-out rows prefer. Ties go to the first."""
    count = rows.x.shape[1]
    steps = int(effort * min(_MOST_STEPS, _STEPS * max(1, rows.x.size / _EXAMPLES) ** 0.5))
    if count > SHORT:
        steps = min(steps, max(2 * _RACE_STEPS, _EPOCHS * rows.x.size // _BATCH))
    members = 1 if count > SHORT else 2 if count == 1 or len(rows.x) > 2500 else 4
    validation, layout = _validation(rng, rows), candidates[0]

    def trained(layout: Layout, steps: int) -> tuple[Autoregressive, float]:
        model = _start(rng, rows, channels, layout, members)
        model, curves = _train(rng, model, rows, validation, steps, report)
        return model, curves.best

    if len(candidates) > 1:
        losses = np.array([trained(each, _RACE_STEPS)[1] for each in candidates])
        tie = 0.003 + 0.3 / math.sqrt(rows.held_out * count)
        layout = candidates[int(np.argmax(losses < losses.min() + tie))]
    return trained(layout, steps)[0], layout


def _validation(rng: np.random.Generator, rows: Rows) -> tuple[np.ndarray, ...]:
    shape = rows.held_out, rows.x.shape[1]
    return np.unravel_index(np.resize(rng.permutation(math.prod(shape)), _VALIDATION), shape)


def _examples(model: Autoregressive, pool: Any, row: Any, place: Any, xp: Any = jnp) -> Examples:
    u, x, v = pool
    lags = xp.maximum(place[:, None] - 1 - xp.arange(model.sees.shape[1]), 0)
    past = v[row[:, None], lags] * model.sees[place]
    return Examples(u[row], past, place, x[row, place], xp.ones(len(row), np.float32))


def _batch(key: jax.Array, pool: Any, n: jax.Array) -> Examples:
    model, rows = pool
    size = _BATCH // min(2, len(model.params["first"]))
    picks = jax.random.bits(key, (2, size), jnp.uint32)
    row, place = picks[0] % n.astype(jnp.uint32), picks[1] % len(model.kind)
    return _examples(model, rows, row.astype(jnp.int32), place.astype(jnp.int32))


def _loss(model: Autoregressive, batch: Examples, key: jax.Array | None) -> tuple[jax.Array, None]:
    return -model.log_probs(batch).mean(axis=1), None


def _train(
    rng: np.random.Generator,
    model: Autoregressive,
    rows: Rows,
    validation: tuple[np.ndarray, ...],
    steps: int,
    report: Callable[[int, int], None] | None,
) -> tuple[Autoregressive, Any]:
    pool = rows.u.astype("f4"), rows.x, model.scaled(rows.x, xp=np).astype("f4")
    n, judges = len(rows.x) - rows.held_out, rows.held_out * rows.x.shape[1]
    size = 2 ** math.ceil(math.log2(max(n, min(2**15, 2**23 // rows.x.shape[1]))))
    padded = jax.tree.map(lambda a: a[rows.held_out + np.arange(size) % n], pool)
    # With examples in plenty, validation is too noisy to tell the gains that a long sum needs.
    plenty = judges > 4 * _VALIDATION
    objective = Objective(_loss, _batch, separate=True, slack=5e-4 * (rows.x.shape[1] > SHORT))
    examples = _examples(model, pool, validation[0], validation[1], np)
    return minimise(
        rng, objective, model, iter([((model, padded), n)]), examples, steps,
        adaptive=not plenty, head_start=_EVIDENCE / min(judges, _VALIDATION), report=report,
    )  # fmt: skip


def _start(
    rng: np.random.Generator, rows: Rows, channels: int, layout: Layout, members: int
) -> Autoregressive:
    """The linear start, under a network whose output is still zero."""
    x, count = rows.x[rows.held_out :].astype(float), rows.x.shape[1]
    place, period = np.arange(count), layout.period or count
    lags = max(RECENT, count - 1 if count <= SHORT else min(_LAGS * channels, 2 * _LAGS))
    window = lags if count <= SHORT else min(max(_WINDOW, 4 * channels), SHORT)
    distance, pooled = np.arange(1, lags + 1), x.reshape(-1, period)
    sees = distance <= (place % (layout.period or 1) if layout.independent else place)[:, None]
    memory = (
        (1 - _RATES)
        * _RATES ** np.maximum(distance // channels - 1, 0)[:, None]
        * (distance % channels == 0)[:, None]
    )
    age = np.exp(-(place // period)[:, None] / [0.5, 2, 8]) * (not layout.independent)
    whole = (pooled == np.round(pooled)).all(axis=0) & (np.abs(pooled).max(axis=0) < 2**31)
    ends = np.stack([pooled.min(axis=0), pooled.max(axis=0)])
    own = _scaling(pooled[: 2**14], whole), ends, whole, ends[1] > ends[0]
    scaling, ends, whole, active = (a[..., place % period].astype(float) for a in own)
    model = Autoregressive(
        None, place[None], place % period, scaling, ends, whole, active, sees.astype(float), memory,
        age, None, None, window, bool(whole.any()),
    )  # fmt: skip
    slope, std = _linear(model, rows.u[rows.held_out :], model.scaled(x, xp=np), period)
    inputs = rows.u.shape[1] + window + 3 * len(_RATES) + 4
    params = {
        "first": rng.normal(0, 1 / math.sqrt(inputs), (members, _WIDTH, inputs)),
        "kinds": np.repeat(rng.normal(0, 0.5, (members, 1, _WIDTH)), count, axis=1),
        "hidden": rng.normal(0, 1 / math.sqrt(_WIDTH), (members, _HIDDEN, _WIDTH, _WIDTH)),
        "biases": np.zeros((members, _HIDDEN, _WIDTH, 1)),
        "last": np.zeros((members, 3 * COMPONENTS + RECENT, _WIDTH)),
        "bias": np.zeros((members, 3 * COMPONENTS + RECENT, 1)),
    }
    if count <= SHORT:  # a few kinds are told apart from the first step
        params["kinds"] = rng.normal(0, 0.7, (members, count, _WIDTH))
    params = jax.tree.map(lambda a: a.astype(np.float32), params)
    return model.replace(params=params, slope=slope[place % period], std=std[place % period])


def _scaling(x: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """For each column, nearly linear, or logarithmic where that is clearly more symmetric."""
    levels = np.quantile(x, [0.02, 0.16, 0.5, 0.84, 0.98], axis=0)
    spread = np.maximum((levels[3] - levels[1]) / 2, (levels[4] - levels[0]) / 16)
    spread = np.where(spread > 0, spread, np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0) / 4, 1))
    knee = np.where(whole, 1.5, np.maximum(levels[0], 1e-12 * levels[4]) / 2)
    bent = np.arcsinh(levels / np.where(knee > 0, knee, 1))
    skews = [np.abs(q[4] + q[0] - 2 * q[2]) / (q[4] - q[0] + 1e-300) for q in (levels, bent)]
    log = (levels[0] >= 0) & (knee > 0) & (skews[1] < skews[0] - 0.05)
    center, knee = np.where(log, 0, levels[2]), np.where(log, knee, 8 * spread)
    values = np.arcsinh((x - center) / knee)
    return np.stack([center, knee, values.mean(axis=0), np.maximum(values.std(axis=0), 1e-9)])


def _linear(model: Autoregressive, u: np.ndarray, v: np.ndarray, period: int) -> tuple[Any, Any]:
    """For each kind, a regression with automatic relevance determination, and its error."""
    n = min(len(v), max(256, 2**19 // v.shape[1]))
    padded = np.pad(v[:n], [(0, 0), (model.window, 0)])
    size = regressors(u[:1], padded[:1, : model.window], np).shape[1] + 1
    gram = np.zeros((period, size, size))
    for place in range(v.shape[1]):
        past = padded[:, place : place + model.window][:, ::-1] * model.sees[place, : model.window]
        design = np.column_stack([regressors(u[:n], past, np), v[:n, place]])
        if period == v.shape[1]:  # an element by itself has too few rows for the products
            design[:, -1 - RECENT * u.shape[1] : -1] = 0
        gram[place % period] += design.T @ design
    count, square, cross, total = (
        n * v.shape[1] / period,
        gram[:, :-1, :-1],
        gram[:, :-1, -1],
        gram[:, -1, -1],
    )
    prior, variance = np.ones_like(cross), total / count + 1e-8
    for _ in range(12):  # MacKay's updates
        covariance = np.linalg.inv(
            square / variance[:, None, None] + np.eye(size - 1) / prior[:, None]
        )
        slope = np.einsum("kij,kj->ki", covariance, cross) / variance[:, None]
        known = (1 - np.diagonal(covariance, axis1=1, axis2=2) / prior).clip(1e-6, 1)
        left = total - np.einsum(
            "ki,ki->k", slope, 2 * cross - np.einsum("kij,kj->ki", square, slope)
        )
        prior = slope**2 / known + 1e-10
        variance = np.maximum(left / np.maximum(count - known.sum(axis=1), 1), 1e-8)
    return slope, np.sqrt(variance)
