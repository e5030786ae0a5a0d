"""A coverage report as a picture."""

from typing import Any

import numpy as np

from jswyft.diagnostics import Coverage
from jswyft.errors import InputError
from jswyft.plot import canvas
from jswyft.plot.canvas import Figure

_BINS = 10
_MOST_NAMED = 6


def coverage(report: Coverage) -> Figure:
    """Observed minus expected coverage, and the ranks of the truths, with 95% bands for chance.

    A curve below its band is overconfident. Of more than six marginals, those are named that
    cover least.

    Example:
        >>> report, _ = js.coverage(jax.random.key(1), posterior, state, simulator, n=100)
        >>> js.plot.coverage(report).savefig("coverage.png")
    """
    if not isinstance(report, Coverage):
        raise InputError(f"Pass the report of js.coverage, not a {type(report).__name__}.")
    figure, axes = canvas.panels(1, 2, (4.2, 2.8))
    curves, ranks = axes[0]
    observed = dict(report.observed)
    worst = sorted(observed, key=lambda names: (observed[names] - report.levels).min())
    named = [names for names in observed if names in worst[:_MOST_NAMED]]
    for names, shares in observed.items():
        style: dict[str, Any] = {"color": "0.6", "linewidth": 0.6, "zorder": 1}
        if names in named:
            style = {"color": canvas.colour(named.index(names))}
        curves.plot(report.levels, shares - report.levels, **style)
        if names in report.ranks:
            ranks.stairs(report.histogram(names, _BINS), np.linspace(0, 1, _BINS + 1), **style)  # type: ignore[arg-type]
    band = {"color": "0.9", "zorder": 0}
    curves.fill_between(report.levels, *(report.band() - report.levels), **band)
    curves.axhline(0, color="0.3", linewidth=0.6)
    curves.set(xlabel="expected coverage", ylabel="observed − expected", title=report.verdict)
    mean = report.n / _BINS
    ranks.axhspan(*(mean + np.array([-1.96, 1.96]) * np.sqrt(mean * (1 - 1 / _BINS))), **band)
    ranks.set(xlabel="posterior mass below the truth", ylabel="rows", xlim=(0, 1))
    texts = [names if isinstance(names, str) else ", ".join(names) for names in named]
    entries = [(text, canvas.colour(i)) for i, text in enumerate(texts)]
    canvas.add_legend(figure, entries, loc="outside right upper")
    return figure
