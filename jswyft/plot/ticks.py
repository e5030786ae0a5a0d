"""Ticks whose labels have room. It imports matplotlib, so it is imported only to draw."""

from typing import Any

import numpy as np
from matplotlib import font_manager, ticker

_DIGIT, _GAP = 0.64, 0.7  # the width of a digit and the least space between labels, in font sizes


class Spaced(ticker.MaxNLocator):
    """Up to five round values: as many as fit, whatever size the figure has when it is drawn."""

    def __init__(self, integer: bool, font: str) -> None:
        super().__init__(4, steps=[1, 2, 5, 10], integer=integer)
        self._points = font_manager.FontProperties(size=font).get_size_in_points()

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        is_wide = axis.get_scale() == "log" and high > 5 * low
        locator = ticker.LogLocator(subs=(1, 2, 5), numticks=9) if is_wide else self
        ticks = np.asarray(locator.tick_values(low, high))
        ticks = ticks[(ticks >= low) & (ticks <= high)]
        if len(ticks) < 2:
            return ticks
        longest = max(map(len, self._formatter().format_ticks(list(ticks))))
        needed = self._points * (_GAP + (_DIGIT * longest if axis.axis_name == "x" else 1))
        places = axis.get_transform().transform(np.array([low, *ticks, high])).ravel()
        extent = axis.axes.bbox.width if axis.axis_name == "x" else axis.axes.bbox.height
        points = 72 * extent / axis.figure.dpi * (places[1:-1] - places[0]) / np.ptp(places)
        for stride in range(1, len(ticks)):
            if np.diff(points[::stride]).min() >= needed:
                return ticks[::stride]
        return ticks[[len(ticks) // 2]]

    def _formatter(self) -> ticker.ScalarFormatter:
        formatter = ticker.ScalarFormatter(useMathText=False)
        formatter.set_axis(self.axis)
        return formatter
