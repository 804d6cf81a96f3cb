"""The summary figure: a row of loadings, map, series and crosstalk for each component."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from xsbss._fit.trust import percent
from xsbss._inference.crosstalk import MIXED, Crosstalk
from xsbss._plot import canvas
from xsbss._plot.canvas import Colours, Panels, Target
from xsbss._plot.loadings import Loadings
from xsbss._plot.map_layouts import MapLayout
from xsbss._plot.maps import Maps
from xsbss._plot.selection.captions import whereabouts
from xsbss._plot.selection.selection import Selection
from xsbss._plot.timelines import Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The most bars in a panel of crosstalk, and in a panel of loadings.
_MOST_SOURCES, _MOST_BARS = 5, 12


def columns_of(selection: Selection, n_times: int) -> dict[str, int]:
    """Count the figure's columns of each kind: 0 if the model or data allow none."""
    mappable = bool(selection.locations and selection.open_space)
    timed = len(selection.field.time_axis.steps) > 1
    known = (
        selection.result.crosstalk is not None and len(selection.result.components) > 1
    )
    return {
        "loadings": 1,
        "map": n_times * mappable,
        "series": timed,
        "crosstalk": known,
    }


def summary(
    loadings: Loadings,
    times: Sequence[Selection],
    place: Selection,
    colours: Colours,
    ax: Target | None,
) -> Figure:
    """Draw the loadings, maps, series and crosstalk side by side.

    ``times`` holds a selection for each column of maps, and ``place`` is the selection
    for the series.
    """
    columns, crosstalk = columns_of(times[0], len(times)), place.result.crosstalk
    maps = Maps.of(times, colours) if columns["map"] else None
    series = Series.of(place) if columns["series"] else None
    height = max(1.9, min(loadings.inches(_MOST_BARS)[1], 2.6))
    widths = [loadings.inches(_MOST_BARS)[0] - 0.7]
    if maps:
        inches = np.subtract(maps.inches, 0.6)
        widths += [
            float(np.clip((height - 0.6) * inches[0] / inches[1], 1.2, 3.4))
        ] * len(times)
    widths += [2.3] * columns["series"] + [1.1] * columns["crosstalk"]
    panels = Panels.in_rows(ax, len(place.components), widths, height)
    rows = np.reshape(np.array(panels.axes, dtype=object), (-1, len(widths)))
    drawn = None
    for i, (component, row) in enumerate(zip(place.components, rows, strict=True)):
        loadings.draw(row[0], component, _MOST_BARS, legend=not i)
        row[0].set_title(f"Component {component}", fontsize="medium", fontweight="bold")
        if maps:
            for t, moment in enumerate(maps.times):
                drawn = maps.draw(row[1 + t], i, t)
                _title(row[1 + t], whereabouts(moment, brief=True))
                if series:
                    _mark_site(row[1 + t], maps, series.places[i])
        if series:
            series.draw(axes := row[1 + columns["map"]], i)
            axes.set(ylabel="", xlabel="" if series.time.dates else axes.get_xlabel())
            _title(axes, whereabouts(series.places[i], brief=True))
        if crosstalk and columns["crosstalk"]:
            _crosstalk(row[-1], crosstalk, component, place.components)
    for axes in rows[:-1].flat:
        axes.set_xlabel("")
    if drawn is not None:
        panels.add_colorbar(drawn, list(rows[:, 1 : 1 + columns["map"]].flat))
    return panels.figure


def _title(axes: Axes, words: Sequence[str]) -> None:
    """Title a panel with phrases: on one line if they fit, and otherwise one a line."""
    text = ", ".join(words)
    axes.set_title(
        canvas.plain(
            text if len(text) < 15 * canvas.length(axes.xaxis) else ",\n".join(words)
        ),
        fontsize="small",
    )


def _mark_site(axes: Axes, maps: Maps, place: Selection) -> None:
    """Ring the site of the series on a map, unless the series is a mean over sites."""
    layout = maps.layout
    if isinstance(layout, MapLayout) and set(layout.dims) <= place.pinned:
        shown = maps.times[0].index
        at = [np.flatnonzero(shown[dim] == place.index[dim][0]) for dim in layout.dims]
        x, y = layout.sites()
        for colour, width in ("w", 3), ("k", 1):  # Visible on any colour.
            ring: dict[str, Any] = {"s": 60, "c": "none", "ec": colour, "lw": width}
            axes.scatter(x[*at], y[*at], clip_on=False, **ring, **maps.projection(axes))


def _crosstalk(
    axes: Axes, crosstalk: Crosstalk, component: int, shown: Sequence[int]
) -> None:
    """Draw the shares of a component's variance that come from its main sources.

    The y axis has the same range for all the components in ``shown``.
    """
    shares = crosstalk.shares[component - 1]
    others = np.argsort(-shares, kind="stable")
    others = np.sort(others[others != component - 1][:_MOST_SOURCES])
    axes.bar(
        range(len(others)), 100 * shares[others], color="0.45", tick_label=others + 1
    )
    top = max(crosstalk.shares[np.subtract(shown, 1)].max(), MIXED)
    axes.set(xlabel="from component", ylim=(0, 110 * top))
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set_title(f"crosstalk {percent(shares.sum())}", fontsize="small")
