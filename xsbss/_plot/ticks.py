"""Keeping tick labels apart. This module imports matplotlib, so it is imported late."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Locator

from xsbss._typing import Floats

#: The least space between two labels, as a share of the font's size.
_GAP = 0.4


class Thinned(Locator):
    """Keeps every n-th tick of another locator, for the least n at which no labels touch.

    It decides at each drawing, since a panel's size is known only after the layout.
    """

    def __init__(self, locator: Locator) -> None:
        self.locator = locator

    def set_axis(self, axis: Any) -> None:
        super().set_axis(axis)
        self.locator.set_axis(axis)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self.locator.nonsingular(v0, v1)

    def view_limits(self, vmin: float, vmax: float) -> tuple[float, float]:
        return self.locator.view_limits(vmin, vmax)

    def __call__(self) -> Sequence[float]:
        every: Any = np.asarray(self.locator())
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        slack = 1e-9 * (high - low)
        shown = every[(every >= low - slack) & (every <= high + slack)]
        if self._have_room(shown):
            return list(every)
        thinned = (shown[::step] for step in range(2, len(shown) + 1))
        return list(next(ticks for ticks in thinned if self._have_room(ticks)))

    def _have_room(self, ticks: Floats) -> bool:
        """Whether the labels at these ticks would leave a gap between each two."""
        if len(ticks) < 2:
            return True
        axis: Any = self.axis
        sample, axes = axis.majorTicks[0].label1, axis.axes
        font, is_x = sample.get_fontproperties(), axis is axes.xaxis
        points = axes.bbox.size[int(not is_x)] * 72 / axes.figure.dpi
        places = np.asarray(ticks) * points / np.ptp(axis.get_view_interval())
        size = font.get_size_in_points()
        sizes = []
        for label in axis.get_major_formatter().format_ticks(ticks):
            lines = label.split("\n")
            if is_x == (sample.get_rotation() % 180 == 0):
                measure = text_to_path.get_text_width_height_descent
                sizes.append(
                    max(measure(line, font, False)[0] for line in lines) + _GAP * size
                )
            else:
                sizes.append(1.1 * size * len(lines))
        return bool(
            (np.abs(np.diff(places)) >= np.convolve(sizes, [0.5, 0.5], "valid")).all()
        )
