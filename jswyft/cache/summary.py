"""A look inside a cache, as text or HTML."""

import collections
import dataclasses
import html
import math
import textwrap

import numpy as np

from jswyft.cache.snapshot import OK, Snapshot
from jswyft.cache.store import Store
from jswyft.priors import Columns

_LAYERS_SHOWN = 20
_HEADER = ("layer", "label", "expected", "prior mass", "done", "pending", "failed")


def parameters(columns: Columns) -> str:
    """The names, with shapes and kinds where they are not plain."""
    return ", ".join(
        name
        + (f" of shape {shape}" if shape else "")
        + (" (discrete)" if columns.discrete[columns.index(name)[0]] else "")
        for name, shape in columns.shapes
    )


@dataclasses.dataclass(frozen=True)
class Overview:
    """A title, named facts, and a table of the layers."""

    title: str
    facts: dict[str, str]
    layers: list[tuple[str, ...]]

    @classmethod
    def of(cls, now: Snapshot, store: Store | None) -> "Overview":
        """Describe the snapshot of a cache in `store`, or in memory."""
        done, pending, failed = _counts(now.status)
        awaited = now.awaited.sum()
        facts = {
            "rows": f"{len(now):,}: {done} done, {pending} pending, {failed} failed",
            "asked for": f"{awaited:,} points that are not told yet" if awaited else "",
            "failures": _failures(now),
            "parameters": parameters(now.columns) if now.columns else "",
            "fixed": ", ".join(map(str, now.columns.fixed)) if now.columns else "",
            "output": _output(now),
            "version": now.version or "",
            "size": _bytes(store.size() if store else _memory(now)),
            "layers": str(len(now.layers)),
        }
        layers = [_layer(now, i) for i in range(len(now.layers))]
        if len(layers) > _LAYERS_SHOWN:
            layers[_LAYERS_SHOWN // 2 : -_LAYERS_SHOWN // 2] = [("...",) * len(_HEADER)]
        title = f"Cache at {store.root}" if store else "Cache in memory"
        return cls(title, {name: fact for name, fact in facts.items() if fact}, layers)

    def text(self) -> str:
        """For a terminal."""
        lines = [self.title, *(f"  {name:<11}{fact}" for name, fact in self.facts.items())]
        table = [_HEADER, *self.layers] if self.layers else []
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines += ["  " + "  ".join(map(str.rjust, row, widths)) for row in table]
        return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)

    def html(self) -> str:
        """For a notebook."""
        facts = "".join(_html_row("td", fact) for fact in self.facts.items())
        layers = _html_row("th", _HEADER) + "".join(_html_row("td", row) for row in self.layers)
        head = f"<table><caption>{html.escape(self.title)}</caption>{facts}</table>"
        return head + (f"<table>{layers}</table>" if self.layers else "")


def _html_row(tag: str, cells: tuple[str, ...]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _counts(status: np.ndarray) -> tuple[str, str, str]:
    pending, done, failed, missing = np.bincount(status, minlength=4)
    return f"{done:,}", f"{pending:,}", f"{failed + missing:,}"


def _layer(now: Snapshot, i: int) -> tuple[str, ...]:
    layer, status = now.layers[i], now.status[now.starts[i] : now.starts[i + 1]]
    mass = f"{float(layer.region.mass):.3g}"
    return (str(i), layer.label, f"{layer.expected:,.0f}", mass, *_counts(status))


def _failures(now: Snapshot) -> str:
    reasons = now.reasons(np.flatnonzero(now.status > OK))
    if not len(reasons):
        return ""
    ((reason, count),) = collections.Counter(reasons).most_common(1)
    return f"most often ({count:,} times): {textwrap.shorten(reason, 200)}"


def _output(now: Snapshot) -> str:
    if now.structure is None:
        return ""
    leaves = zip(now.structure.paths, now.structure.dtypes, now.structure.shape_texts, strict=True)
    return ", ".join(f"{path} {dtype} {shape}".strip() for path, dtype, shape in leaves)


def _memory(now: Snapshot) -> int:
    outputs = sum(leaf.nbytes for source in now.sources for leaf in source.outputs)
    return outputs + now.results.nbytes + sum(p.theta.nbytes + 16 * len(p) for p in now.points)


def _bytes(size: int) -> str:
    power = min(4, int(math.log10(max(size, 1))) // 3)
    return f"{size / 1000**power:.{min(power, 1)}f} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"
