"""The posterior: trained networks, the region they were trained in, and an observation."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jswyft import priors
from jswyft.errors import UnknownNameError
from jswyft.outputs import PyTree, Structure
from jswyft.posterior import diagnostics, modes, rounding, summary
from jswyft.posterior.derived import Derived, DerivedMarginal, JoinedTransform, with_derived
from jswyft.posterior.factorisation import Factorisation
from jswyft.posterior.marginal import Marginal
from jswyft.posterior.numerical import EDGES, OBSERVATION, Audit, NumericalError
from jswyft.posterior.observation import as_observation, conform
from jswyft.posterior.outliers import OutlierTest
from jswyft.posterior.tabulated import Tabulated, tabulate
from jswyft.posterior.verdict import Evidence, Finding, Verdict, findings
from jswyft.priors import Region, Transform
from jswyft.ratio import Network
from jswyft.ratio.start import Conditional

Columns = tuple[int, ...]


class Posterior(struct.PyTreeNode):
    """Marginal posteriors. Index it by name for a `Marginal`; print it for a table.

    Attributes:
        params: the networks' weights, a pytree of floats.
        observation: the data it is conditioned on, with zeros where those are masked.
        region: the constrained prior it was trained in.
        method: the method that found it, in words, and why a better one was refused.

    Example:
        >>> keys = jax.random.split(jax.random.key(0), 4)
        >>> theta = {"a": jax.random.normal(keys[0], (2000,))}
        >>> output = theta["a"] + jax.random.normal(keys[1], (2000,))
        >>> posterior = js.fit(keys[2], {"a": js.Normal(0, 1)}, theta, output, 1.0)
        >>> posterior["a"].sample(keys[3], 1000).shape
        (1000,)
        >>> round(float(posterior.given(2.0)["a"].mean()))
        1
    """

    params: tuple[Any, ...]
    observation: PyTree
    region: Region
    transform: Transform  # of the fitted columns
    networks: tuple[Network, ...]  # without their weights: see `network`
    outlier_test: OutlierTest
    fitted: Columns = struct.field(pytree_node=False)  # the columns that have a head
    orders: tuple[Columns, ...] = struct.field(pytree_node=False)  # of joints, among `_targets`
    structure: Structure = struct.field(pytree_node=False)  # of an output with its noise
    stated_edges: diagnostics.Edges = struct.field(
        pytree_node=False, default=()
    )  # the user's own cuts
    derived: Derived | None = None
    evidence: Evidence | None = None  # for the verdict, on each fitted column
    method: str = struct.field(pytree_node=False, default="")
    # The components that float32 gets wrong, or None for all, if it was made in float64.
    float64: tuple[str, ...] | None = struct.field(
        pytree_node=False, default_factory=lambda: None if rounding.is_double() else ()
    )
    audit: Audit | None = None  # for the verdict: the checks, and the numerical errors

    @property
    def columns(self) -> priors.Columns:
        """The names and the order of the prior's components, and then of the derived ones."""
        own = self.region.columns
        return own if self.derived is None else with_derived(own, self.derived.reference.columns)

    @property
    def intervals(self) -> dict[str, list[tuple[float, float]]]:
        """By component, the intervals (low, high) outside of which its density is zero."""
        return self.region.intervals | (self.derived.reference.intervals if self.derived else {})

    @property
    def names(self) -> tuple[str, ...]:
        """The components that have a 1-dim marginal, in the order of the prior and `derived`."""
        columns, targets = self.columns, set(self._targets)
        return tuple(columns.names[c] for c in columns.declared if c in targets)

    @property
    def marginals(self) -> tuple[tuple[str, ...], ...]:
        """The names of every marginal that was asked for: the 1-dim ones, then the others."""
        groups = [{self._name(slot) for slot in order} for order in self.orders]
        higher = (tuple(name for name in self.names if name in group) for group in groups)
        return (*((name,) for name in self.names), *higher)

    def __getitem__(self, names: str | tuple[str, ...]) -> Marginal:
        names = tuple(names) if isinstance(names, list) else names
        columns = self.columns
        asked = columns.index(names)
        slots = self._slots(asked, names)
        order = self._order_of(slots, names)
        return (Marginal if max(slots) < len(self.fitted) else DerivedMarginal)(
            self._factorisation(order),
            tuple(self._factorisation((slot,)) for slot in slots),
            names=tuple(columns.names[c] for c in asked),
            order=tuple(slots.index(slot) for slot in order if slot in slots),
            scalar=names == columns.names[asked[0]],
            factors=tuple(i for i, slot in enumerate(order) if slot in slots),
            columns=columns,
            prior_support=self.region.prior.support,
            float64=self.float64 is None or any(self._name(s) in self.float64 for s in order),
        )

    def __contains__(self, names: Any) -> bool:
        """Whether `posterior[names]` is a marginal."""
        try:
            self._order_of(self._slots(self.columns.index(names), names), names)
        except UnknownNameError:
            return False
        return True

    def given(self, observation: Any) -> Self:
        """The same networks on other data. Valid only inside `region`: see `valid_for`."""
        observation = conform(as_observation(observation), self.structure)
        if (features := self.networks[0].summary) is not None:
            features.check_can_read(observation)
        return self.replace(observation=observation)

    def valid_for(self, observation: Any) -> bool:
        """Whether `given(observation)` can be trusted. If not, its `doubts()` say why."""
        return not self.given(observation).doubts()

    def doubts(self, profile: Tabulated | None = None) -> list[str]:
        """What speaks against this posterior for its observation; empty if nothing does."""
        return [finding.message for finding in self._doubts(profile)]

    @property
    def verdict(self) -> Verdict:
        """All that speaks against this posterior: its `doubts()`, and its analysis's evidence."""
        is_concluded = bool(self.evidence and jax.device_get(self.evidence["runs"]))
        outcomes = dict(self.audit.outcomes if self.audit else ())
        skipped = {check: why for check, why in outcomes.items() if why}
        return Verdict(
            findings=(*self._doubts(), *self.findings()),
            complete=is_concluded and not skipped,
            errors=self._errors(),
            checks=(OBSERVATION, EDGES, *(check for check in outcomes if check not in skipped)),
            skipped=skipped,
        )

    def findings(self) -> list[Finding]:
        names = [self._name(slot) for slot in range(len(self.fitted))]
        evidence = jax.device_get(self.evidence)
        return findings(evidence, names, self._errors()) if evidence else []

    def _errors(self) -> dict[Any, NumericalError]:
        """By name, and for a higher marginal by its names."""
        if self.audit is None:
            return {}
        audit, names = jax.device_get(self.audit), self.names
        count = len(self._targets if audit.derived else self.fitted)
        joints = self.marginals[len(names) :] if audit.joints else ()
        found = dict(zip((*map(self._name, range(count)), *joints), audit.errors(), strict=False))
        return {name: found[name] for name in (*names, *joints) if name in found}

    def _doubts(self, tabulated: Tabulated | None = None) -> list[Finding]:
        seen = self.outlier_test, self.network(0), self.observation
        with self.precision():
            strange = diagnostics.strange_observation(*seen, self.names)
        return strange or diagnostics.cut_tails(
            tabulated or self.tabulate(), self.region, self.fitted, self.stated_edges
        )

    def mean(self) -> dict[str, jax.Array]:
        """Each parameter's mean, by name, in the parameter's shape."""
        return self._by_parameter(Marginal.mean)

    def std(self) -> dict[str, jax.Array]:
        """Each parameter's standard deviation, by name, in the parameter's shape."""
        return self._by_parameter(Marginal.std)

    def median(self) -> dict[str, jax.Array]:
        """Each parameter's median, by name, in the parameter's shape."""
        return self.quantile(0.5)

    def quantile(self, q: Any) -> dict[str, jax.Array]:
        """Each parameter's quantiles, by name, with the axes of `q` first."""
        return self._by_parameter(lambda marginal: marginal.quantile(q))

    def interval(self, level: float = 0.68) -> dict[str, jax.Array]:
        """Each parameter's credible interval with equal tails, by name, as (2, ...)."""
        return self._by_parameter(lambda marginal: marginal.interval(level))

    def network(self, index: int) -> Network:
        """With its weights: that of the 1-dim heads (0), conditioned (1) or derived ones (-1)."""
        return self.networks[index].replace(params=self.params[index])

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        """A block in which JAX has float64, if this posterior needs it."""
        return rounding.float64_if(self.float64 != ())

    def tabulate(self) -> Tabulated:
        """The 1-dim marginal of every fitted column, tabulated on the host."""
        with self.precision():
            return tabulate(self.network(0), self.observation, self.transform)

    profiles = tabulate  # a released name

    def tabulate_derived(self) -> Tabulated:
        """The same for the derived columns, of which there must be some."""
        assert self.derived is not None
        with self.precision():
            return tabulate(self.network(-1), self.observation, self.derived.transform)

    @property
    def _targets(self) -> Columns:
        """The `columns` that have a head."""
        return (*self.fitted, *range(len(self.region.columns), len(self.columns)))

    def _name(self, slot: int) -> str:
        return self.columns.names[self._targets[slot]]

    def _slots(self, asked: Columns, names: Any) -> Columns:
        if not asked or len(set(asked)) < len(asked):
            raise UnknownNameError(
                f"A marginal names each of its parameters once, unlike {names!r}."
            )
        if not set(asked) <= set(self._targets):
            raise UnknownNameError(
                f"{names!r} includes a nuisance parameter, which has no marginal. Run the analysis "
                "again on the same cache, without that name in nuisance=."
            )
        return tuple(map(self._targets.index, asked))

    def _order_of(self, slots: Columns, names: Any) -> Columns:
        """The shortest start of an order that holds all of `slots`."""
        holding = [order for order in (slots[:1], *self.orders) if set(slots) <= set(order)]
        if holding:
            return min((order[: 1 + max(map(order.index, slots))] for order in holding), key=len)
        wanted = names if isinstance(names, tuple) else (names,)
        raise UnknownNameError(
            f"The marginal of {wanted} was not fitted. Fit it, at no cost in simulations, with "
            f"js.fit_marginals(key, state, simulator, [{wanted}]), or pass marginals=[{wanted}] to "
            "js.infer or js.fit. Each component has its own, such as "
            f"posterior[{self._name(slots[0])!r}]."
        )

    def _factorisation(self, slots: Columns) -> Factorisation:
        conditionals, count = conditionals_of(self.orders), len(self.fitted)
        first, head = (0, slots[0]) if slots[0] < count else (-1, slots[0] - count)
        transform = (
            self.transform
            if self.derived is None
            else JoinedTransform(self.transform, self.derived.transform)
        )
        heads = [
            head,
            *(conditionals.index(conditional) for conditional in conditionals_of((slots,))),
        ]
        return Factorisation(
            self.network(first),
            self.network(1) if len(slots) > 1 else None,
            np.array(heads, np.int32),
            np.array(slots, np.int32),
            transform.take(np.array(slots)),
            self.observation,
        )

    def _by_parameter(self, measure: Callable[[Marginal], jax.Array]) -> dict[str, jax.Array]:
        """A vector with nuisance components is given component by component."""
        columns, result = self.columns, {}
        values = {name: measure(self[name]) for name in self.names}
        for name, shape in columns.shapes:
            components = [columns.names[c] for c in columns.index(name)]
            if all(component in values for component in components):
                stacked = jnp.stack([values.pop(c) for c in components], axis=-1)
                result[name] = stacked.reshape(stacked.shape[:-1] + shape)
        return result | values

    def host_quantiles(self, levels: np.ndarray) -> dict[str, np.ndarray]:
        """Each component's quantiles at `levels`, in NumPy float64."""
        return self._by_name(lambda table, transform: table.quantiles(levels, transform))

    def lines(self) -> list[summary.Line]:
        """Each component's modes, as its table shows them."""
        found, columns = self._by_name(_modes), self.columns
        return [summary.Line(n, found[n], columns.discrete[columns.index(n)[0]]) for n in found]

    def _by_name(self, measure: Callable[[Tabulated, Transform], Any]) -> dict[str, Any]:
        """A `measure` of each tabulated column, in the order of `names`."""
        found = list(measure(self.tabulate(), self.transform))
        if self.derived is not None:
            found += list(measure(self.tabulate_derived(), self.derived.transform))
        columns = self.columns
        named = {columns.names[c]: each for c, each in zip(self._targets, found, strict=True)}
        return {name: named[name] for name in self.names}

    def _summary(self) -> summary.Report:
        rows, verdict = self.lines(), self.verdict
        higher = self.marginals[len(rows) :]
        return summary.Report(rows, higher, verdict.lines(), self.method, verdict.errors)

    def __repr__(self) -> str:
        if any(
            not isinstance(x, np.ndarray | np.generic | jax.Array | float | int)
            or isinstance(x, jax.core.Tracer)
            for x in jax.tree.leaves(self)
        ):
            return f"Posterior({', '.join(self.names)})"
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _modes(tabulated: Tabulated, transform: Transform) -> list[list[modes.Mode]]:
    """For each column, its separate modes, or else the whole of it as one."""
    return [
        ([] if transform.step[slot] else modes.find(tabulated, transform, slot, summary.LEVELS))
        or [modes.Mode(1.0, values)]
        for slot, values in enumerate(tabulated.quantiles(summary.LEVELS, transform))
    ]


def conditionals_of(orders: tuple[Columns, ...]) -> list[Conditional]:
    """The conditioned heads that these orders need, each once."""
    conditionals = ((order[i], order[:i]) for order in orders for i in range(1, len(order)))
    return list(dict.fromkeys(conditionals))
