"""The verdict on a posterior: what speaks against it, which parameters, and what to do.

An analysis leaves its evidence in the posterior, as one number for each kind and head. So the
verdict passes through `jit` and `save` like any other array.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jswyft.posterior.numerical import HALF, HEADS, HELD_OUT, ROUNDS, NumericalError

Evidence = Mapping[str, Any]

# The runs that an analysis used and was allowed; whether they are a fixed table; and whether it
# stopped by itself, with an emulator that real runs had confirmed.
TOTALS = "runs", "budget", "table", "confirmed"
FEW_RUNS = 400  # too few to test heads without an emulator
_MOST_FACTOR = 10  # on the budget: an estimate cannot reach further
_AIM = 0.5  # of the limit, which the advised budget should reach
_MORE_ROWS = (
    "Run the model at more points there, such as those of posterior.region.sample(key, n), and "
    "call js.fit on all rows."
)
_LARGER_TABLE = "Add rows to the table, or import it with js.add_samples and let js.infer go on."
_NO_BUDGET = (
    "A larger budget would not help, since real runs have confirmed the emulator. Train the heads "
    "longer, with settings=js.Settings(steps=20_000), or sample state.likelihood yourself."
)


class Finding(NamedTuple):
    """One reason to doubt a posterior.

    Attributes:
        kind: such as `"too wide"` or `"not settled"`. The manual's page on trust lists them all.
        names: the parameters that it concerns.
        message: the cause and the remedy.
        budget: an estimate of the budget that would mend it, or None.
    """

    kind: str
    names: tuple[str, ...]
    message: str
    budget: int | None = None


@dataclasses.dataclass(frozen=True)
class Verdict:
    """The findings against a posterior. It prints as their messages.

    Attributes:
        findings: each with its `kind`, the parameters' `names`, a `message` and a `budget` or None.
        complete: whether `infer` or `fit` could run every check that applies to their method.
        errors: by name, the numerical error of each marginal: a `shift` of its median in
            deviations, and a factor on its `width`. They are rough, and often too small. A higher
            marginal's is under its tuple of names. Empty if no second opinion was taken.
        checks: the names of those that ran.
        skipped: by name, why each other check that applies could not run.

    Example:
        >>> posterior.verdict.ok
        True
        >>> posterior.verdict.errors["a"].shift < 0.2
        True
    """

    findings: tuple[Finding, ...]
    complete: bool
    errors: Mapping[Any, NumericalError] = dataclasses.field(default_factory=dict, hash=False)
    checks: tuple[str, ...] = ()
    skipped: Mapping[str, str] = dataclasses.field(default_factory=dict, hash=False)

    @property
    def ok(self) -> bool:
        """Whether no check found a fault."""
        return not self.findings

    def lines(self) -> list[str]:
        """One for each skipped check and each finding, or one that says that there is none."""
        found = [f"{each.kind}: {each.message}" for each in self.findings]
        skipped = [f"not checked: {name}, since {why}" for name, why in self.skipped.items()]
        clean = ["verdict: no check found a fault"] * bool(self.complete or self.errors)
        return [*skipped, *(found or clean)]

    def __str__(self) -> str:
        untested = ["verdict: not tested against a second opinion, as js.infer and js.fit take"]
        checked = [f"checked: {', '.join(self.checks)}"] * bool(self.errors)
        return "\n".join(checked + self.lines() + untested * (not (self.complete or self.errors)))


class Check(NamedTuple):
    """How one kind of evidence is read.

    Attributes:
        limit: a larger number is a finding.
        cause: a sentence, with the parameters' `names` and the largest number, `worst`.
        falls: whether the number falls as the square root of the budget.
        remedy: what to do, if a larger budget would not help.
        least: the smallest budget that can mend it.
        explores: whether more runs help even after real runs have confirmed an emulator.
    """

    kind: str
    limit: float
    cause: str
    falls: bool = False
    remedy: str | None = None
    least: int = 0
    explores: bool = False


# By the tags under which the evidence is stored. docs/benchmarks.md measures the limits.
CHECKS = {
    "halved": Check(
        "not settled", 0.2,
        "The posterior of {names} has not settled: with half of the runs, {worst:.0%} of its mass "
        "lies elsewhere.", True,
    ),
    "wider": Check(
        "too wide", 0.12,
        "The posterior of {names} is wider than the learned likelihood allows: {worst:.0%} of its "
        "mass lies elsewhere.", True,
    ),
    "shifted": Check(
        "not settled", 0.12,
        "The heads and the learned likelihood disagree on {names}: {worst:.0%} of the mass lies "
        "elsewhere.", True,
    ),
    "noise": Check(
        "not settled", 0.12,
        "The heads and the emulator disagree on {names}: {worst:.0%} of the mass lies elsewhere. "
        "The noise's density was estimated from draws, and failed its test.",
        remedy="If you know that density, pass it as js.Noise.",
    ),
    "emulator": Check(
        "not settled", 0.0,
        "The budget ran out before the search had settled: the emulator, which was used, is off by "
        "{worst:.2g} in the log-likelihood. The posterior of {names} may be too wide, shifted, or "
        "lack a mode.",
    ),
    "scarce": Check(
        "not settled", 0.0,
        "The budget ran out before the search had settled: the runs near the posterior are worth "
        "only {worst:.0f} draws. The posterior of {names} may be too wide, shifted, or lack a "
        "mode.",
    ),
    "capped": Check(
        "not settled", 0.0,
        "The search had not settled at its cap of {worst:,.0f} runs, which a larger budget does "
        "not raise. The posterior of {names} may be too wide, shifted, or lack a mode.",
        remedy="Narrow the prior, shorten the output, or pass settings=js.Settings(steer=False).",
    ),
    "unmixed": Check(
        "mode in doubt", 0.0,
        "The chains that sampled the emulator did not mix in {names}: they are worth only "
        "{worst:.0f} draws. The shares of separate modes, or the ends of a thin ridge, may be off.",
        remedy="Narrow the prior to one mode, or pass settings=js.Settings(steer=False).",
    ),
    "glanced": Check(
        "mode in doubt", 0.0,
        "The model has several peaks, and the budget paid for only {worst:.0f} runs of the prior, "
        "too few to show its shape. The posterior of {names} may lack a mode.",
        least=3000, explores=True,
    ),
    "sparse": Check(
        "not settled", 0.25,
        "The table is too sparse near the posterior of {names}: the emulator's errors may shift it "
        "by {worst:.1g} of its deviation.",
        remedy=_MORE_ROWS,
    ),
    "remote": Check(
        "not settled", 0.0,
        "No more than {worst:.0f} of the table's runs lie near the posterior of {names}, so its "
        "likelihood was fitted to farther ones. A median may be off by a deviation or two.",
        remedy=_MORE_ROWS,
    ),
    "few": Check(
        "not settled", 0.0,
        "The posterior of {names} rests on {worst:.0f} runs and no emulator. Too few of them can "
        "be held out to tell what the heads have missed, so it may be far too wide.",
        least=2 * FEW_RUNS,
    ),
    "shrinking": Check(
        "too wide", 10.0,
        "The budget ran out while the region of {names} was still shrinking fast, so few rows lie "
        "near the posterior and it may be too wide.",
    ),
    "moved": Check(
        "mode in doubt", 0.0,
        "The posterior of {names} lies where round {worst:.0f} saw almost no mass, so that round "
        "was wrong and may have cut off more. A smaller epsilon cuts with more care.",
    ),
    "uncovered": Check(
        "too narrow", 0.0,
        "The posterior of {names} is overconfident: its 90% interval misses as many as {worst:.0%} "
        "of the held-out truths. Fewer training steps or a smaller featurizer may help, and "
        "js.coverage checks it.",
    ),
}  # fmt: skip

# Of the stated errors, as total variations. They join all checks, and reach every marginal.
_IMPRECISE = "The posterior of {names} has not settled: its numerical error reaches {worst}."
_ALL_PARAMETERS = Check("not settled", 0.16, _IMPRECISE, falls=True)  # on their mean
_STARVED_LIMIT, _STARVED_RUNS = 0.085, 600  # the limit on that mean, with so few runs
_ANY_MARGINAL = Check("not settled", 0.25, _IMPRECISE, falls=True)

# The check that has run, if there is such evidence. The others come with a second opinion.
CHECK_OF = {
    "halved": HALF,
    "wider": HEADS,
    "uncovered": HELD_OUT,
    "moved": ROUNDS,
}


def no_evidence(heads: int) -> dict[str, np.ndarray]:
    """Zeros for every check, and for the `TOTALS`."""
    totals = {tag: np.zeros((), np.float32) for tag in TOTALS}
    return {tag: np.zeros(heads, np.float32) for tag in CHECKS} | totals


def findings(
    evidence: Evidence, names: Sequence[str], errors: Mapping[Any, NumericalError]
) -> list[Finding]:
    """What the `evidence` on the heads of these `names` amounts to, or else the stated `errors`."""
    return list(_of_single_checks(evidence, names)) or _of_errors(evidence, names, errors)


def _of_errors(
    evidence: Evidence, names: Sequence[str], errors: Mapping[Any, NumericalError]
) -> list[Finding]:
    """A finding if the parameters' errors are large on average, or any marginal's is very large."""
    if not errors:
        return []
    check = _ALL_PARAMETERS._replace(limit=_limit_on_mean(float(evidence["runs"])))
    distance = float(np.mean([errors[name].distance for name in names]))
    if distance <= check.limit:
        check, distance = _ANY_MARGINAL, max(error.distance for error in errors.values())
    if distance <= check.limit:
        return []
    large = [marginal for marginal, error in errors.items() if error.distance > check.limit]
    worst = max(errors.values(), key=lambda error: error.distance)
    concerned = (name for each in large for name in (each if isinstance(each, tuple) else [each]))
    remedy, budget = _remedy(check, distance, evidence)
    message = f"{check.cause.format(names=listing(large), worst=worst)} {remedy}"
    return [Finding(check.kind, tuple(dict.fromkeys(concerned)), message, budget)]


def _limit_on_mean(runs: float) -> float:
    """A stated error is one noisy draw, and with few runs a large true one is likelier beforehand.

    So what is tested is its geometric mean with an error that falls as the square root of the runs.
    """
    if not runs:
        return _ALL_PARAMETERS.limit
    return min(_STARVED_LIMIT * max(runs / _STARVED_RUNS, 1) ** 0.25, _ALL_PARAMETERS.limit)


def _of_single_checks(evidence: Evidence, names: Sequence[str]) -> Iterator[Finding]:
    for tag, check in CHECKS.items():
        values = np.asarray(evidence[tag])
        if not (found := tuple(np.array(names)[values > check.limit].tolist())):
            continue
        worst = float(values.max())
        cause = check.cause.format(names=listing(found), worst=worst)
        remedy, budget = _remedy(check, worst, evidence)
        yield Finding(check.kind, found, f"{cause} {remedy}", budget)


def _remedy(check: Check, worst: float, evidence: Evidence) -> tuple[str, int | None]:
    """A sentence, and the budget that it names. That exceeds the one given."""
    if check.remedy is not None:
        return check.remedy, None
    if evidence["table"]:
        return _LARGER_TABLE, None
    if evidence["confirmed"] and not check.explores:
        return _NO_BUDGET, None
    given = float(max(evidence["runs"], evidence["budget"]))
    factor = min((worst / check.limit / _AIM) ** 2, _MOST_FACTOR) if check.falls else 2
    budget = _rounded(max(factor * given, check.least)) if given else None
    more = f"a budget of about {budget:,}" if budget else "a larger budget"
    return f"Run js.infer again on the same cache, with {more}.", budget


def _rounded(budget: float) -> int:
    """Up, to one significant figure."""
    unit = 10 ** math.floor(math.log10(budget))
    return int(math.ceil(budget / unit) * unit)


def listing(names: Sequence[str], most: int = 5) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more
