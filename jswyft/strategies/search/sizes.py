"""How many runs each round of a search asks for: as the problem needs, with the budget as a cap."""

import math
from typing import NamedTuple

from jswyft.strategies.search.doubt import Survey

_MOST_RUNS, _MOST_NUMBERS = 50_000, 2**28  # of a search, whose outputs are held in memory
_FIRST_RUNS, _FIRST_SHARE = 100, 0.4  # of the prior, and their most as a share of the budget
_FEWEST, _FEWEST_FOR_TEST = 32, 50  # in a round, and in one that tests a candidate emulator
_GROWTH = 0.2  # a round's runs, over all the earlier ones
_ROUND_SHARE = 0.04  # of the budget: the most for a round, so that it pays for enough of them
_PRIOR_SHARE = 0.2  # of the budget: the most for a look at the whole prior
_RUNS_PER_COLUMN = 400  # the most for that look, unless no mode that was found fits the observation
_BATCH_SHARE = 0.2  # of the budget: the most that a batch is filled up to


class Quota(NamedTuple):
    """The runs that a round adds, on average and at most."""

    added: float
    limit: int


class Sizes(NamedTuple):
    """For a `budget`, and an observation of so many `elements`."""

    budget: int
    elements: int

    @property
    def cap(self) -> int:
        """The most runs of the search."""
        return min(self.budget, _MOST_RUNS, _MOST_NUMBERS // self.elements)

    @property
    def only_glances(self) -> bool:
        """Whether the budget allows no second look at the prior, however rough that is."""
        return _PRIOR_SHARE * self.budget < 1.5 * _FIRST_RUNS

    def first(self) -> float:
        return min(_FIRST_RUNS, _FIRST_SHARE * self.cap)

    def adaptive(self, runs: int, tests_candidate: bool = False) -> float:
        """After so many `runs`. A problem that has needed many gets larger rounds."""
        fewest = _FEWEST_FOR_TEST if tests_candidate else _FEWEST
        return max(fewest, min(_GROWTH * runs, _ROUND_SHARE * self.cap))

    def is_spent(self, used: int) -> bool:
        """Whether too little is left for another round."""
        return self.cap - used <= self.adaptive(used) / 4

    def before_adapting(self, survey: Survey, prior_runs: int) -> float:
        """Further runs of the prior, in proportion to the doubt that a `survey` of it leaves."""
        if survey.is_resolved:
            return self._more(prior_runs, _FIRST_RUNS * (1 + min(survey.worst, 1)))
        growth = 2 if prior_runs < 1.5 * _FIRST_RUNS else 4
        return self._more(prior_runs, min(growth * prior_runs, _RUNS_PER_COLUMN * survey.columns))

    def after_misfit(self, prior_runs: int) -> float:
        """Further runs of the prior, when the best mode so far does not explain the observation."""
        return self._more(prior_runs, 4 * prior_runs)

    def batch(self, added: float, used: int, workers: int) -> Quota:
        """About `added` runs, in whole batches if there are so many `workers` that this matters.

        The count is Poisson, so it aims a deviation short of the limit.
        """
        left, width = self.cap - used, min(workers, int(_BATCH_SHARE * self.cap))
        if width <= _FEWEST:
            return Quota(min(added, left), left)
        limit = min(width * max(1, round(added / width)), left)
        return Quota(limit - math.sqrt(limit), limit)

    def _more(self, prior_runs: int, wanted: float) -> float:
        """0 if that would be too few for a round."""
        more = min(wanted, _PRIOR_SHARE * self.cap) - prior_runs
        return more if more > max(_FEWEST, _GROWTH * prior_runs) else 0
