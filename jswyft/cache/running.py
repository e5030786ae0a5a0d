"""Getting a result for each row that a request lacks: from its simulator, or from another job."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jswyft.cache import asked
from jswyft.cache.cache import Writer, model_arguments, version_of
from jswyft.cache.claims import Claims
from jswyft.cache.snapshot import OK, Snapshot, results_commit
from jswyft.cache.store import Commit, Store
from jswyft.outputs import Structure
from jswyft.priors import Columns
from jswyft.progress import Progress
from jswyft.simulators import BaseSimulator, ExternalSimulator, Results


@dataclasses.dataclass
class Running:
    """The runs of one request. Their results are committed as they arrive, under `cause`."""

    writer: Writer
    simulator: BaseSimulator
    columns: Columns
    cause: str
    display: Progress
    on_first: Callable[[Structure], Any] | None = None
    _ran: list[int] = dataclasses.field(default_factory=list, init=False)

    def finish(self, rows: np.ndarray) -> np.ndarray:
        """Return once all `rows` have a result, with those that this call ran."""
        if len(rows):
            self.writer.require_writable()
            if isinstance(self.simulator, ExternalSimulator):
                asked.ask_for(self.writer, self.simulator, rows)
            elif self.writer.store is None:
                self._run(rows)
            else:
                self._share(self.writer.store, rows)
        return np.array(self._ran, np.int64)

    def _share(self, store: Store, rows: np.ndarray) -> None:
        """Run the rows that no other job has claimed, and wait for the rest."""
        version, shown = version_of(self.simulator), 0
        with self.simulator.running(), Claims(store, self.writer.snapshot(), rows) as claims:
            for turn in claims.turns(self._trial):
                elsewhere = len(rows) - claims.remaining - len(self._ran)
                self.display.advance(elsewhere - shown, 0)
                shown = elsewhere
                self.writer.refresh(version)
                self._run(turn, claims.claim)
        self.writer.refresh(version)

    def _trial(self, now: Snapshot, count: int) -> int:
        """How many first runs of `count` may fail before the model is given up; 0 if it works."""
        # Imported rows do not rule out a typo in the model, but a few failures do not show one.
        few = count < self.simulator.max_failures
        proven = (now.status == OK).any() if few else len(now.simulated())
        return 0 if proven else self.simulator.max_failures

    def _run(self, rows: np.ndarray, claim: Callable[[np.ndarray], bool] | None = None) -> None:
        """Run `rows` in the order given, which keeps the outputs of a request together on disk."""
        now = self.writer.snapshot()
        points = now.take(rows)

        def deliver(results: Results) -> None:
            self.writer.append(self._commit(rows[results.index], results))
            self._ran += rows[results.index].tolist()
            self.display.advance(len(results.index), int((results.status != OK).sum()))

        self.simulator.run(
            points.keys,
            model_arguments(self.columns, points.theta),
            deliver,
            structure=now.structure,
            proven=not self._trial(now, len(rows)),
            on_first=self.on_first,
            claim=claim,
        )

    def _commit(self, rows: np.ndarray, results: Results) -> Commit:
        leaves = jax.tree.leaves(results.output)
        return results_commit(
            self.cause,
            rows,
            results.status,
            reasons=results.reasons,
            structure=results.structure,
            leaves=[np.asarray(leaf, leaf.dtype.newbyteorder("=")) for leaf in leaves],
            version=version_of(self.simulator),
        )
