"""Which strategy an analysis takes: the first that does not refuse. Every refusal is kept."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from jswyft.errors import InputError
from jswyft.strategies.compressed import CompressedLikelihood
from jswyft.strategies.gradient import Emulation
from jswyft.strategies.learned import LearnedLikelihood
from jswyft.strategies.protocol import Refusal, Setup, Strategy
from jswyft.strategies.truncation import Truncation

# Those that need the fewest runs come first. The last one refuses only single trials.
STRATEGIES: tuple[type[Strategy[Any]], ...] = (
    Emulation,
    LearnedLikelihood,
    CompressedLikelihood,
    Truncation,
)


class Method(NamedTuple):
    """How an analysis finds its posterior. It prints as a sentence or two.

    Attributes:
        name: `"emulator"`, `"weighted runs"`, `"learned likelihood"`, `"compressed likelihood"`
            or `"truncation rounds"`.
        refused: the better methods, each as its name and the reason why it was not used.
    """

    name: str
    refused: tuple[tuple[str, str], ...] = ()

    def replaced_by(self, name: str, reason: str) -> "Method":
        """The method `name`, which takes over from this one for a `reason`."""
        return Method(name, (*self.refused, (self.name, reason)))

    def __str__(self) -> str:
        by_reason: dict[str, list[str]] = {}
        for name, reason in dict(self.refused).items():
            if name != self.name:
                by_reason.setdefault(reason, []).append(name)
        whys = (f" No {' or '.join(names)}, since {why}." for why, names in by_reason.items())
        return f"method: {self.name}.{''.join(whys)}"


@dataclasses.dataclass(frozen=True, eq=False)
class Course:
    """The strategy that an analysis follows, and how far that has come.

    Attributes:
        state: the strategy's own.
        precompile: work that the last round left for an idle core.
    """

    strategy: type[Strategy[Any]]
    state: Any
    method: Method
    done: bool = False
    precompile: Callable[[], object] | None = None

    @classmethod
    def begin(cls, setup: Setup) -> Self:
        """With the best strategy that is known to serve before the first run."""
        return cls._first_of(STRATEGIES, setup, (), None)

    def after_refusal(self, setup: Setup, refusal: Refusal) -> Self:
        """With the next strategy that serves, once runs have shown that this one does not."""
        later = STRATEGIES[STRATEGIES.index(self.strategy) + 1 :]
        refused = (*self.method.refused, (self.strategy.name, refusal.reason))
        return self._first_of(later, setup, refused, refusal if refusal.guided else None)

    @classmethod
    def _first_of(
        cls,
        strategies: tuple[type[Strategy[Any]], ...],
        setup: Setup,
        refused: tuple[tuple[str, str], ...],
        against_guided: Refusal | None,
    ) -> Self:
        for kind in strategies:
            strategy = kind(setup)
            refusal = against_guided if against_guided and kind.guided else strategy.refuses()
            if refusal is None:
                return cls(kind, strategy.init(), Method(kind.name, refused))
            refused = (*refused, (kind.name, refusal.reason))
            against_guided = refusal if refusal.guided else against_guided
        reason = dict(refused)[LearnedLikelihood.name]
        raise InputError(
            f"trials=True needs a learned likelihood, and there can be none, since {reason}. Let "
            "the model return all trials at once, and pass featurizer=js.featurizers.Trials()."
        )
