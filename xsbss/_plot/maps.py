"""Latent fields over space, at one time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from xsbss._plot import canvas
from xsbss._plot.canvas import Panels, Target
from xsbss._plot.map_layouts import MapLayout, map_layout_of
from xsbss._plot.plot_axes import space_axis
from xsbss._plot.search import slice_with_data
from xsbss._plot.timelines import curve
from xsbss._selection.selection import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def maps(selection: Selection, ax: Target | None) -> Figure:
    """Draw each component as cells, dots or a curve, as the sites allow."""
    selection.require_sites("maps")
    if not selection.locations:
        raise ValueError(
            f"maps needs locations, but the sites along {selection.open_space[0]!r} have "
            "none. Name them with coords= when fitting, or use plot.hovmoller."
        )
    selection, layout = map_layout_of(selection)
    if layout is None:
        return _profiles(selection, ax)
    selection, values = slice_with_data(selection, layout.dims)
    colours, aspect = canvas.diverging(values), _aspect(layout)
    panels = Panels.of(
        ax, len(selection.components), columns=2, size=_inches(layout, aspect)
    )
    for axes, field in zip(panels.axes, values, strict=True):
        projection = _projection(axes, selection, layout)
        drawn = layout.draw(axes, field, colours | projection)
        axes.set_facecolor(canvas.NO_DATA)
        axes.set_xlabel(canvas.plain(layout.labels[0]))
        axes.set_ylabel(canvas.plain(layout.labels[1]))
        if not layout.labels[1]:  # The sites lie on a line.
            axes.set_yticks([])
        if aspect and not hasattr(axes, "projection"):
            axes.set_aspect(aspect)
    panels.add_colorbar(drawn)
    return panels.titled(selection.components, selection.caption())


def _profiles(selection: Selection, ax: Target | None) -> Figure:
    dim = selection.longest_space
    plot_axis = space_axis(selection, dim)
    selection = selection.narrowed(dim, plot_axis.entries)
    selection, values = slice_with_data(selection, [dim])
    panels = Panels.of(ax, len(selection.components), size=(7, 1.9))
    for axes, field in zip(panels.axes, values, strict=True):
        curve(axes, plot_axis, field)
    return panels.titled(selection.components, selection.caption())


def _aspect(layout: MapLayout) -> float | None:
    """Return the aspect that keeps shapes true, unless that would leave a sliver."""
    (west, east), (south, north) = layout.extent
    if len(set(layout.units)) > 1 or west == east:
        return None
    aspect = 1.0
    if layout.geographic and east - west < 180:
        # A degree of longitude is shorter by the cosine; the cap spares polar maps.
        aspect = 1 / max(np.cos(np.radians((south + north) / 2)), 0.2)
    return aspect if 1 / 8 < aspect * (north - south) / (east - west) < 4 else None


def _inches(layout: MapLayout, aspect: float | None) -> tuple[float, float]:
    width, height = np.ptp(layout.extent, axis=1)
    ratio = float(aspect * height / width) if aspect else 0.7
    inner = min(4.2, 3.2 / ratio)
    return max(inner, 1.5) + 0.8, inner * ratio + 0.9


def _projection(axes: Axes, selection: Selection, layout: MapLayout) -> dict[str, Any]:
    """Tell cartopy's axes of true longitudes; other coordinates are taken as theirs."""
    rotated = any(str(role).startswith("rotated") for role in selection.layout.roles)
    if rotated or not layout.geographic or not hasattr(axes, "projection"):
        return {}
    from cartopy.crs import PlateCarree  # type: ignore[import-not-found, import-untyped, unused-ignore]

    return {"transform": PlateCarree()}
