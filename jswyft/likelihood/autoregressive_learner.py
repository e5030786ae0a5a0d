"""The built-in `Learner`: neural likelihood estimation with an autoregressive mixture network.

See Papamakarios, Sterratt and Murray (2019), arXiv:1805.07226, and for the network Uria, Murray
and Larochelle (2013), arXiv:1306.0186.
"""

import dataclasses
import math

import jax
import numpy as np

from jswyft.keys import host_rng
from jswyft.likelihood import autoregressive, autoregressive_fit
from jswyft.likelihood.autoregressive import Autoregressive
from jswyft.likelihood.autoregressive_fit import SHORT, Layout
from jswyft.likelihood.learner import Pairs, SurrogateLikelihood, Task, Traits

MOST_COLUMNS, MOST_ELEMENTS = 16, 2048
_COSTLY_ELEMENTS = 128
_NO_NOISE = 3e-4  # of an element's spread: with less left over in all, the model is not random


class AutoregressiveLikelihood(SurrogateLikelihood):
    """A network with the `layout` that held-out rows chose.

    The layout is data, a period (0 for none) and a flag, so that all layouts share compiled code.
    """

    model: Autoregressive
    layout_code: np.ndarray

    @property
    def layout(self) -> Layout:
        period, independent = self.layout_code.tolist()
        return Layout(period or None, bool(independent))

    @property
    def unwrapped(self) -> Autoregressive:
        return self.model

    @property
    def traits(self) -> Traits:
        model, layout = self.model, self.layout
        repeats, elements = len(model.order), model.order.size
        structured = elements > SHORT or layout.period is not None or repeats > 1
        return Traits(
            density=model if structured else None,
            members=len(model.params["first"]),
            costly=elements > (MOST_ELEMENTS if model.iid else _COSTLY_ELEMENTS),
            repeats=repeats,
            found_period=layout.period is not None,
            random=bool(np.any(model.std * model.active > _NO_NOISE)),
        )

    def log_prob(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        return self.model.log_prob(x, theta)

    def sample(self, key: jax.Array, theta: jax.Array) -> jax.Array:
        return self.samples(jax.random.bits(key, (2,), "uint32"), theta[None])[0]

    def log_probs(self, x: jax.Array, theta: jax.Array) -> jax.Array:
        return autoregressive.log_likelihoods(self.model, x, theta)

    def samples(self, seed: jax.Array, theta: jax.Array) -> jax.Array:
        return autoregressive.sample(self.model, seed, theta)


@dataclasses.dataclass(frozen=True)
class AutoregressiveLearner:
    """With `exchangeable`, the user has said that the first axis holds independent trials."""

    exchangeable: bool = False

    def refuses(self, task: Task) -> str | None:
        if len(task.is_integer) > MOST_COLUMNS:
            return f"there are more than {MOST_COLUMNS} parameters"
        if len(task.observed) > MOST_ELEMENTS * (task.trials or 1):
            what = "a trial" if task.trials else "the observation"
            return f"{what} has more than {MOST_ELEMENTS:,} numbers"
        return None

    def fit(
        self, key: jax.Array, task: Task, data: Pairs, previous: AutoregressiveLikelihood | None
    ) -> AutoregressiveLikelihood:
        order, channels = arrange(task)
        within_run = np.argsort(np.argsort(order[0])) if task.trials else order[0]
        ordered = data._replace(x=data.x[:, within_run])
        candidates = self._layouts(task, ordered, channels, previous)
        model, layout = autoregressive_fit.learn(
            host_rng(key),
            ordered,
            channels,
            candidates,
            effort=task.effort,
            report=task.report,
            integers=np.flatnonzero(task.is_integer).tolist(),
        )
        code = np.array([layout.period or 0, layout.independent], np.int32)
        return AutoregressiveLikelihood(model.replace(order=order), code)

    def _layouts(
        self, task: Task, rows: Pairs, channels: int, previous: AutoregressiveLikelihood | None
    ) -> list[Layout]:
        """Those among which held-out rows are to choose."""
        has_gaps = not task.observed.all() and not task.trials
        if self.exchangeable and not task.trials and not has_gaps:
            return [Layout(rows.x.shape[1] // task.shapes[0][0], independent=True)]
        if previous is not None and task.effort < 1:
            return [previous.layout]
        candidates = autoregressive_fit.layouts(rows, channels)
        if has_gaps and Layout() not in candidates:  # after a gap, a step is unlike the others
            candidates.append(Layout())
        return candidates


def arrange(task: Task) -> tuple[np.ndarray, int]:
    """The places (repeats, elements) of the observed data in their order, and the channels."""
    if not task.trials:
        order, channels = autoregressive_fit.arrange(task.shapes)
        seen = task.observed[order].reshape(-1, channels)
        steps = np.unique(seen[seen.any(axis=1)], axis=0)  # with several kinds, channels are lost
        return order[seen.ravel()][None], int(steps.sum()) if len(steps) == 1 else 1
    sizes = [math.prod(shape) for shape in task.shapes]
    places = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    order, channels = autoregressive_fit.arrange([shape[1:] for shape in task.shapes])
    order = np.hstack([part.reshape(task.trials, -1) for part in places])[:, order]
    return order[task.observed[order].all(axis=1)], channels
