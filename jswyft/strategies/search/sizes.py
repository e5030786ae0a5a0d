"""How many runs each round of a search asks for."""

from typing import NamedTuple

_MOST_RUNS, _MOST_NUMBERS = 50_000, 2**28  # of a search, whose outputs are held in memory
_ROUND_SHARE = 0.04  # of the budget
_FIRST_ROWS, _ROUND_ROWS, _TEST_ROWS = 100, 32, 50  # the fewest in a round
_PRIOR_SHARE = 0.2  # of the budget, unless a few rows show the model over the whole prior


class Sizes(NamedTuple):
    """For a `budget`, an observation of so many `elements`, and so many `workers`."""

    budget: int
    elements: int
    workers: int

    @property
    def cap(self) -> int:
        """The most runs of the search."""
        return min(self.budget, _MOST_RUNS, _MOST_NUMBERS // self.elements)

    @property
    def round(self) -> float:
        workers = min(self.workers, 2.5 * _ROUND_SHARE * self.cap)
        return max(_ROUND_ROWS, _ROUND_SHARE * self.cap, workers)

    def first(self) -> float:
        return min(max(_FIRST_ROWS, self.round), 0.4 * self.cap)

    def more_of_prior(self, rows: int) -> float:
        more = _PRIOR_SHARE * self.cap - rows
        return more if more > self.round / 2 else 0

    def adaptive(self, tests_candidate: bool) -> float:
        return max(self.round, _TEST_ROWS * tests_candidate)
