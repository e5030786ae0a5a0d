"""Coverage: how often the truth of a simulation falls in the posterior's credible regions."""

import dataclasses
import functools
import math
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import bdtr

from jswyft import devices
from jswyft.cache import Layer, check_model, draw
from jswyft.cache.intensity import log_intensity
from jswyft.errors import InputError, SimulatorError, UnknownNameError, check_count
from jswyft.estimation.derived import DerivedLike, Functions
from jswyft.estimation.problem import noise_arguments
from jswyft.inference import State
from jswyft.inference.checks import cache_on_error, check_state, check_whole_rows
from jswyft.keys import as_key, from_seed, host_rng
from jswyft.outputs import PyTree
from jswyft.posterior import Posterior, factorisation
from jswyft.posterior.factorisation import Factorisation
from jswyft.priors import Region
from jswyft.progress import Progress
from jswyft.ratio import Batch, Table
from jswyft.ratio.table import draw_seeds, observe
from jswyft.simulators import BaseSimulator

LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.68, 0.8, 0.9, 0.95, 0.99])
_DRAWS = 255  # of the posterior, against which each truth is ranked
_FALSE_ALARMS = 0.01  # the chance that an exact posterior gets another verdict than "calibrated"
_FEWEST = 20
_BLOCK_BYTES, _BLOCK_ROWS = 2**26, 256

Names = str | tuple[str, ...]


class ByMarginal(Mapping[Names, Any]):
    """Values by marginal: `["a"]`, or `["a", "b"]` in any order."""

    def __init__(self, values: Mapping[tuple[str, ...], Any], columns: Any) -> None:
        self._values, self._columns = dict(values), columns

    def __getitem__(self, names: Names) -> Any:
        asked = {self._columns.names[column] for column in self._columns.index(names)}
        for known, value in self._values.items():
            if set(known) == asked:
                return value
        raise UnknownNameError(f"The marginal {names!r} was not fitted, so it has no coverage.")

    def __iter__(self) -> Iterator[Names]:
        return (names if len(names) > 1 else names[0] for names in self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(dict(self))

    def map(self, function: Any) -> "ByMarginal":
        """The same marginals, with `function` applied to each value."""
        return ByMarginal({k: function(v) for k, v in self._values.items()}, self._columns)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Coverage:
    """Expected against observed coverage of highest-density regions. Print it for a verdict.

    Attributes:
        levels: (levels,) the nominal coverages.
        credibility: by marginal, (n,) the level of the smallest region that holds each truth.
        ranks: by 1-dim marginal, (n,) the posterior's mass below each truth.
        n: the rows that were tested.
        failed: further rows that had no output. The posterior is one given that the run worked.

    Both `credibility` and `ranks` are uniform on [0, 1] for an exact posterior.
    """

    levels: np.ndarray
    credibility: ByMarginal
    ranks: ByMarginal
    n: int
    failed: int

    @property
    def observed(self) -> ByMarginal:
        """By marginal, (levels,) the share of truths inside the region of each level."""
        return self.credibility.map(lambda c: np.mean(c[:, None] < self.levels, axis=0))

    def band(self, probability: float = 0.95) -> np.ndarray:
        """(2, levels): where an exact posterior's observed coverage falls with this probability."""
        below = bdtr(np.arange(self.n + 1)[:, None], self.n, self.levels)
        tail = (1 - probability) / 2
        return np.stack([(below < tail).sum(axis=0), (below < 1 - tail).sum(axis=0)]) / self.n

    def histogram(self, name: str, bins: int = 10) -> np.ndarray:
        """(bins,) counts of the ranks: flat if exact, a U if too narrow, a slope if biased."""
        return np.histogram(self.ranks[name], bins, (0, 1))[0]

    @property
    def verdicts(self) -> ByMarginal:
        """By marginal: "calibrated", "overconfident" (too narrow) or "conservative" (too wide)."""
        low, high = self.band(1 - _FALSE_ALARMS / len(self.levels) / len(self.credibility))

        def judge(observed: np.ndarray) -> str:
            if np.any(observed < low):
                return "overconfident"
            return "conservative" if np.any(observed > high) else "calibrated"

        return self.observed.map(judge)

    @property
    def verdict(self) -> str:
        """The worst of `verdicts`."""
        found = set(self.verdicts.values())
        return next(v for v in ("overconfident", "conservative", "calibrated") if v in found)

    def __repr__(self) -> str:
        shown = np.isin(self.levels, [0.68, 0.95])
        exact = [f"{low:.3f}–{high:.3f}" for low, high in self.band()[:, shown].T]
        rows = [("marginal", "68%", "95%", "verdict"), ("(if exact)", *exact, "")]
        for (names, observed), verdict in zip(
            self.observed.items(), self.verdicts.values(), strict=True
        ):
            label = names if isinstance(names, str) else ", ".join(names)
            rows.append((label, *(f"{share:.3f}" for share in observed[shown]), verdict))
        width = max(len(row[0]) for row in rows)
        lines = [f"{a:<{width}}  {b:>11}  {c:>11}  {d}".rstrip() for a, b, c, d in rows]
        failed = f" ({self.failed:,} more failed)" if self.failed else ""
        advice = f"On {self.n:,} rows{failed}, {_ADVICE[self.verdict]}"
        return "\n".join([*lines, *self._by_chance(shown), advice])

    def _by_chance(self, shown: np.ndarray) -> list[str]:
        """Why a marginal is "calibrated" although a `shown` level leaves its band, if one does."""
        low, high = self.band()
        pairs = zip(self.observed.values(), self.verdicts.values(), strict=True)
        if not any(v == "calibrated" and ((x < low) | (x > high))[shown].any() for x, v in pairs):
            return []
        tests = len(self.levels) * len(self.credibility)
        return textwrap.wrap(_BY_CHANCE.format(tests=tests, alarms=_FALSE_ALARMS), 100)


_BY_CHANCE = (
    "An exact posterior leaves each band 1 time in 20, and {tests} levels were tested in all. "
    'So a share just outside its band is still "calibrated": a verdict takes bands so wide that an '
    "exact posterior leaves any of them at most {alarms:.0%} of the time. A larger n narrows both."
)
_ADVICE = {
    "calibrated": "the posterior is calibrated: no marginal differs from nominal beyond chance.",
    "conservative": "the posterior is conservative: safe, but wider than the data allow.",
    "overconfident": "the posterior is overconfident: do not publish it. Use a larger budget.",
}


def coverage(
    key: jax.Array,
    posterior: Posterior,
    state: State,
    simulator: BaseSimulator,
    n: int = 500,
    *,
    progress: bool = False,
    derived: DerivedLike = None,
) -> tuple[Coverage, State]:
    """Test every fitted marginal on `n` rows of the posterior's region that no training saw.

    That tests the heads on other data than the observation, where they may be less sharp. The
    errors of the printed intervals are in `posterior.verdict`.

    The rows lie outside the budget. They come through the cache, from a band of heights above
    every request of the analysis, so a second call on the returned state simulates nothing.
    A posterior holds no code, so a derived parameter is tested if its function is the analysis's
    own or is given as `derived`.

    Example:
        >>> simulator = js.Simulator(lambda key, t: t["a"] + jax.random.normal(key))
        >>> key, prior = jax.random.key(0), {"a": js.Normal(0, 1)}
        >>> posterior, state = js.infer(key, simulator, prior, 0.3, budget=2000, rounds=1)
        >>> report, state = js.coverage(key, posterior, state, simulator, n=200)
        >>> report.observed["a"].shape == report.levels.shape
        True
    """
    key, region = as_key(key), _region_of(posterior)
    check_state(state)
    check_whole_rows(state, "js.coverage")
    check_count("n", n, _FEWEST)
    functions = Functions.of(derived, region, state.problem.derived)
    if not state.history:
        check_model(state.cache, simulator, region.columns)
    with Progress(progress) as display:
        display.stage("coverage")
        cache, rows = draw(
            key, state.cache, simulator, region, math.ceil(1.02 * n + 5 * math.sqrt(n)),
            above=_ceiling(state, region), limit=n, known=state.used,
            label="coverage", progress=display,
        )  # fmt: skip
    with cache_on_error(cache):
        unseen = ~np.isin(rows.id, state.used)  # a search may have peaks above the ceiling
        if rows.ok.sum() < _FEWEST // 2:
            raise SimulatorError(f"Only {rows.ok.sum()} of {len(rows)} runs worked. Raise n.")
        theta = np.asarray(region.columns.pack(rows.theta), float)
        arguments = noise_arguments(region.columns, theta)
        truths = _truths(posterior, functions, theta)
        batch = Batch(truths, rows.output, np.ones(len(rows), np.float32), None, arguments)
        table = Table(
            batch, posterior.networks[0].support, np.flatnonzero(rows.ok & unseen), simulator.noise
        )
        return _report(key, posterior, table, int((~rows.ok & unseen).sum())), state.replace(
            cache=cache
        )


def _region_of(posterior: Posterior) -> Region:
    if not isinstance(posterior, Posterior):
        raise InputError(
            "The call is js.coverage(key, posterior, state, simulator), but its second argument "
            f"is a {type(posterior).__name__}."
        )
    return posterior.region


def _truths(posterior: Posterior, functions: Functions | None, theta: np.ndarray) -> np.ndarray:
    """The values of all the posterior's columns, and NaN for those whose function is not known."""
    own, names = posterior.region.columns, posterior.columns.names
    known = dict(zip(own.names, theta.T, strict=True))
    if functions is not None:
        known.update(zip(functions.columns.names, functions(own, theta).T, strict=True))
    return np.column_stack([known.get(name, np.full(len(theta), np.nan)) for name in names])


def _ceiling(state: State, region: Region) -> float:
    """The size of a request in `region` that holds all rows that may have been trained on.

    With no rounds to go by, as for a loaded or a fitted posterior, that is all rows of the cache
    but those that were drawn for a check. A proposal may exceed it in 0.5% of the region.
    """
    layers = [info.layer for info in state.history if info.expected]
    if not any(info.region == region for info in state.history):
        checks = "coverage", "predict"
        layers += [layer for layer in state.cache.layers if layer.label not in checks]
    plain = [layer for layer in layers if not layer.proposal]
    sizes = [(math.exp(layer.log_scale + region.log_mass), layer.table) for layer in plain]
    drawn, imported = ([size for size, table in sizes if bool(table) == b] for b in (False, True))
    if steered := [layer for layer in layers if layer.proposal]:
        theta = region.draw_matrix(np.random.default_rng(0), 4096)
        held = log_intensity(steered, theta) - Layer(region, 1.0).log_density(theta)
        drawn.append(float(np.ceil(np.exp(np.quantile(held.clip(min=-50), 0.995)))))
    return max(drawn, default=0.0) + sum(imported)


def _report(key: jax.Array, posterior: Posterior, table: Table, failed: int) -> Coverage:
    rng, columns = host_rng(key, 1), posterior.columns
    known = ~np.isnan(table.rows.coordinates[0])
    tested = [names for names in posterior.marginals if known[list(columns.index(names))].all()]
    marginals = [posterior[names] for names in tested]
    size, blocks = table.fitting(_BLOCK_BYTES, _BLOCK_ROWS), []
    for start in range(0, len(table), size):
        positions = np.arange(start, min(start + size, len(table)))
        batch = observe(table.noise, draw_seeds(rng, size), table.take(positions, size))
        posterior.given(jax.tree.map(lambda leaf: leaf[0], batch.output))  # refuses another form
        results = [
            _rank(
                m.product,
                draw_seeds(rng, size),
                batch.output,
                batch.coordinates[:, _factors(m, columns)],
            )
            for m in marginals
        ]
        good = np.flatnonzero(batch.weight[: len(positions)])
        blocks.append(np.array(jax.device_get(results))[:, good])
    found = dict(zip(tested, np.concatenate(blocks, axis=1), strict=True))
    credibility = ByMarginal({names: r[:, 0] for names, r in found.items()}, columns)
    ranks = ByMarginal({names: r[:, 1] for names, r in found.items() if len(names) == 1}, columns)
    return Coverage(
        LEVELS.copy(), credibility, ranks, sum(block.shape[1] for block in blocks), failed
    )


def _factors(marginal: Any, columns: Any) -> np.ndarray:
    return np.array(columns.index(marginal.names))[list(marginal.order)]


@devices.jit
def _rank(product: Factorisation, seeds: jax.Array, output: PyTree, truth: jax.Array) -> jax.Array:
    """For each row: where its truth falls among posterior draws, by density and by value."""

    def row(seed: jax.Array, observation: PyTree, truth: jax.Array) -> jax.Array:
        keys = jax.random.split(from_seed(seed))
        given = product.replace(observation=observation)
        points = jnp.concatenate([truth[None], factorisation.sample(given, keys[0], _DRAWS)])
        place = functools.partial(_place, jax.random.uniform(keys[1]))
        return jnp.stack([place(-factorisation.log_prob(given, points)), place(points[:, 0])])

    block = 1 if product.first.gridded else 8
    return jax.lax.map(lambda args: row(*args), (seeds, output, truth), batch_size=block)


def _place(u: jax.Array, values: jax.Array) -> jax.Array:
    """The first value's rank among all, with ties broken at random: uniform if they are alike."""
    return ((values < values[0]).sum() + u * (values == values[0]).sum()) / len(values)
