"""Plots of the latent fields over time: series, and Hovmöller diagrams.

A series shows one site or the mean over a box. A Hovmöller diagram shows a line of
sites against time.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xsbss._checks import quoted
from xsbss._plot import canvas
from xsbss._plot.canvas import Colours, Panels, Target
from xsbss._plot.plot_axes import PlotAxis, Scale, space_axis, time_axis_of
from xsbss._plot.search import slice_with_data, slices_over_time
from xsbss._plot.selection.captions import whereabouts
from xsbss._plot.selection.longitudes import in_one_piece
from xsbss._plot.selection.selection import Selection
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def series(selection: Selection, ax: Target | None) -> Figure:
    """Draw each component over time, at one site or as the mean over a box.

    For a list of observations, whose sites do not repeat, every observation is drawn.
    """
    found = Series.of(selection)
    panels = Panels.of(ax, len(selection.components), size=(6.5, 1.9))
    for i, axes in enumerate(panels.axes):
        found.draw(axes, i)
    return panels.titled(selection.components, [whereabouts(x) for x in found.places])


@dataclass(frozen=True, eq=False)
class Series:
    """The time series of the chosen components, ready to draw."""

    time: PlotAxis
    #: For each component, the selection from which its series was taken.
    places: list[Selection]
    #: The latent values, ``(component, time)``.
    values: Floats

    @classmethod
    def of(cls, selection: Selection) -> Series:
        """Compute the series of the selected components."""
        _require_time(selection, "series")
        found = slices_over_time(selection, [selection.layout.time_runs_along])
        return cls(time_axis_of(selection), *found)

    def draw(self, axes: Axes, component: int) -> None:
        """Draw the series ``values[component]``."""
        if self.places[0].geometry.revisited:
            curve(axes, self.time, self.values[component])
        else:
            axes.plot(self.time.centres, self.values[component], ".", markersize=3)
            axes.set_ylabel(canvas.LATENT_UNITS)
            self.time.mark(axes.xaxis)


def curve(
    axes: Axes, along: PlotAxis, field: Floats, label: str = canvas.LATENT_UNITS
) -> None:
    """Draw ``field``, ``(entry,)``, as a curve along one dimension.

    A vertical dimension, such as depth, goes on the y axis.
    """
    values = along.spread(field)
    # A value between two gaps has no line, so it needs a dot.
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    dotted = alone | (len(values) <= 50)
    turn = -1 if along.scale.vertical else 1
    points = (along.spread(along.centres), values)[::turn]
    axes.plot(*points, ".-", lw=1 if len(values) < 500 else 0.5, markevery=list(dotted))
    (axes.axhline if turn > 0 else axes.axvline)(
        0, color="0.6", linewidth=0.6, zorder=1
    )
    own, other = (axes.xaxis, axes.yaxis)[::turn]
    other.set_label_text(label)
    along.mark(own)


def hovmoller(
    selection: Selection, along: Hashable | None, colours: Colours, ax: Target | None
) -> Figure:
    """Draw each component over one space dimension and time."""
    _require_time(selection, "hovmoller")
    selection.require_sites("hovmoller")
    if along is not None and along not in selection.open_space:
        raise ValueError(
            f"along={along!r} must be a space dimension that at= does not fix: one of "
            f"{quoted(selection.open_space)}."
        )
    if not selection.geometry.revisited:
        return _observations(selection, colours, ax)
    dim = selection.longest_space if along is None else along
    across, time = space_axis(selection, dim), time_axis_of(selection)
    selection = selection.narrowed(dim, across.entries)
    places, values = slices_over_time(selection, [selection.layout.time, dim])
    x, y = (time, across) if across.scale.vertical else (across, time)
    values = values.mT if across.scale.vertical else values
    style, shown = colours.of(values), np.asarray(np.isfinite(values).any(axis=0))
    panels = Panels.of(ax, len(selection.components), columns=2, size=(4.2, 3.2))
    for axes, field in zip(panels.axes, values, strict=True):
        cells = x.edges, y.edges, y.spread(x.spread(field), axis=0)
        drawn = axes.pcolormesh(*cells, rasterized=True, **style)
        axes.set(xlim=x.around(shown, 1), ylim=y.around(shown, 0))
        axes.set_facecolor(canvas.NO_DATA)
        x.mark(axes.xaxis)
        y.mark(axes.yaxis)
        if across.ticks:
            axes.tick_params("x", labelrotation=90, labelsize="small")
    panels.add_colorbar(drawn)
    return panels.titled(selection.components, [whereabouts(x) for x in places])


def _observations(selection: Selection, colours: Colours, ax: Target | None) -> Figure:
    """Draw a list of observations as dots, by their first coordinate and their time."""
    selection, values = slice_with_data(selection, selection.layout.space)
    location, time = selection.locations[0], time_axis_of(selection)
    x = selection.place(location, selection.layout.space)
    x = in_one_piece(x) if location.is_longitude else x
    style = colours.of(values)
    panels = Panels.of(ax, len(selection.components), columns=2, size=(4.2, 3.2))
    for axes, field in zip(panels.axes, values, strict=True):
        drawn = canvas.dots(axes, x, time.centres, field, style)
        Scale.of(selection, location).mark(axes.xaxis)
        time.mark(axes.yaxis)
    panels.add_colorbar(drawn)
    return panels.titled(selection.components, [whereabouts(selection)] * len(values))


def _require_time(selection: Selection, plot: str) -> None:
    """Refuse a plot over time if the data have one time, or ``at=`` pins one."""
    layout = selection.layout
    if len(selection.field.time_axis.steps) == 1:
        raise ValueError(
            f"{plot} needs time, but the data have none, or one step. Use plot.maps."
        )
    if layout.time in selection.pinned:
        raise ValueError(
            f"{plot} runs along {layout.time!r}, so at= takes a slice of it, not one "
            "time."
        )
