"""Latent fields over time: at one site, or along a line of sites."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target
from xsbss._plot.plot_axes import PlotAxis, space_axis, time_axis_of
from xsbss._plot.search import slice_with_data
from xsbss._selection.longitudes import in_one_piece
from xsbss._selection.selection import Selection
from xsbss._selection.words import location_label
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def series(selection: Selection, ax: Target | None) -> Figure:
    """Draw each component at one site; of a list of observations, all of them."""
    _require_time(selection, "series")
    dims = [selection.layout.time_runs_along]
    selection, values = slice_with_data(selection, dims)
    time = time_axis_of(selection)
    panels = Panels.of(ax, len(selection.components), size=(7, 1.9))
    for axes, field in zip(panels.axes, values, strict=True):
        if selection.geometry.revisited:
            curve(axes, time, field)
        else:
            axes.plot(time.centres, field, ".", markersize=3)
            axes.set_ylabel(canvas.LATENT_UNITS)
            time.mark(axes.xaxis)
    return panels.titled(selection.components, selection.caption())


def curve(axes: Axes, along: PlotAxis, field: Floats) -> None:
    """Draw one latent field along one dimension."""
    values = along.spread(field)
    # A value between two gaps has no line, so it needs a dot.
    known = np.pad(np.isfinite(values), 1)
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    dotted = alone | (len(values) <= 50)
    axes.plot(along.spread(along.centres), values, ".-", lw=1, markevery=list(dotted))
    axes.axhline(0, color="0.6", linewidth=0.6, zorder=1)
    axes.set_ylabel(canvas.LATENT_UNITS)
    along.mark(axes.xaxis)


def hovmoller(selection: Selection, ax: Target | None) -> Figure:
    """Draw each component over one space dimension and time."""
    _require_time(selection, "hovmoller")
    selection.require_sites("hovmoller")
    if not selection.geometry.revisited:
        return _observations(selection, ax)
    dim = selection.longest_space
    across, time = space_axis(selection, dim), time_axis_of(selection)
    selection = selection.narrowed(dim, across.entries)
    selection, values = slice_with_data(selection, [selection.layout.time, dim])
    colours = canvas.diverging(values)
    panels = Panels.of(ax, len(selection.components), columns=2, size=(4.6, 3.4))
    for axes, field in zip(panels.axes, values, strict=True):
        cells = across.edges, time.edges, time.spread(across.spread(field), axis=0)
        drawn = axes.pcolormesh(*cells, rasterized=True, **colours)
        axes.set_facecolor(canvas.NO_DATA)
        across.mark(axes.xaxis)
        time.mark(axes.yaxis)
        if across.ticks:
            axes.tick_params("x", labelrotation=90, labelsize="small")
    panels.add_colorbar(drawn)
    return panels.titled(selection.components, selection.caption())


def _observations(selection: Selection, ax: Target | None) -> Figure:
    """Draw each observation at its own x and time."""
    selection, values = slice_with_data(selection, selection.layout.space)
    location, time = selection.locations[0], time_axis_of(selection)
    x = selection.place(location, selection.layout.space)
    x = in_one_piece(x) if location.is_longitude else x
    style = canvas.diverging(values) | canvas.dots(len(x))
    panels = Panels.of(ax, len(selection.components), columns=2, size=(4.6, 3.4))
    for axes, field in zip(panels.axes, values, strict=True):
        drawn = axes.scatter(x, time.centres, c=field, **style)
        axes.set_facecolor(canvas.NO_DATA)
        axes.set_xlabel(canvas.plain(location_label(location)))
        time.mark(axes.yaxis)
    panels.add_colorbar(drawn)
    return panels.titled(selection.components, selection.caption())


def _require_time(selection: Selection, plot: str) -> None:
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
