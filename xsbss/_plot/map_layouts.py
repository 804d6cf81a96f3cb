"""Two coordinates of the sites, laid over a panel as cells or as dots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from xsbss._cf.locations import Location
from xsbss._geometry.grid import RectilinearGrid
from xsbss._geometry.metric import GreatCircle
from xsbss._plot import canvas
from xsbss._plot.plot_axes import PlotAxis, space_axis
from xsbss._selection.longitudes import east_of, in_one_piece
from xsbss._selection.selection import Selection
from xsbss._selection.words import location_label
from xsbss._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable


@dataclass(frozen=True, eq=False)
class MapLayout(ABC):
    """The sites of a map."""

    #: The dimensions that a field to draw has.
    dims: list[Hashable]
    x: Floats
    y: Floats
    labels: tuple[str, str]
    units: tuple[str, str]
    #: Whether x and y are longitude and latitude.
    geographic: bool

    @property
    def extent(self) -> Floats:
        """The least and the greatest x, then y."""
        return np.array([(np.nanmin(z), np.nanmax(z)) for z in (self.x, self.y)])

    @abstractmethod
    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        """Draw one field."""


@dataclass(frozen=True, eq=False)
class Rectangles(MapLayout):
    """The cells of a grid whose rows and columns are straight."""

    columns: PlotAxis
    rows: PlotAxis

    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        cells = self.rows.spread(self.columns.spread(field), axis=0)
        y = np.clip(self.rows.edges, -90, 90) if self.geographic else self.rows.edges
        if self.rows.downwards:
            axes.yaxis.set_inverted(True)
        return axes.pcolormesh(self.columns.edges, y, cells, rasterized=True, **style)


class Quadrangles(MapLayout):
    """The cells of a curvilinear grid."""

    @cached_property
    def _corners(self) -> tuple[Floats, Floats]:
        if not self.geographic:
            return _between(self.x), _between(self.y)
        # Averaged in three dimensions, where there is no seam and no pole.
        vectors = np.moveaxis(GreatCircle().embed([self.x, self.y]), -1, 0)
        x, y, z = map(_between, vectors)
        west, east = self.extent[0]
        seam = (west + east) / 2 - 180
        longitudes = seam + east_of(np.degrees(np.arctan2(y, x)), seam)
        return longitudes, np.degrees(np.arctan2(z, np.hypot(x, y)))

    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        x, y = self._corners
        if self.geographic and "transform" not in style:
            # A cell on the seam would be smeared over the whole width of the map.
            widths = np.ptp([x[1:, 1:], x[1:, :-1], x[:-1, 1:], x[:-1, :-1]], axis=0)
            field = np.where(widths > 180, np.nan, field)
        return axes.pcolormesh(x, y, field, rasterized=True, **style)


class Dots(MapLayout):
    """Scattered sites."""

    def draw(self, axes: Axes, field: Floats, style: dict[str, Any]) -> ScalarMappable:
        style = style | canvas.dots(field.size)
        return axes.scatter(self.x.ravel(), self.y.ravel(), c=field.ravel(), **style)


def map_layout_of(selection: Selection) -> tuple[Selection, MapLayout | None]:
    """Return the selection in the order of drawing, and its layout unless it is a line."""
    dims = [dim for dim in selection.open_space if len(selection.index[dim]) > 1][1::-1]
    straight = isinstance(selection.geometry, RectilinearGrid)
    if not selection.field.space.grid:
        dims = selection.open_space
        if len(selection.locations) == 1:
            return selection, _along_a_line(selection, dims)
    elif len(dims) < 2:
        return selection, None
    elif straight or not _spanned(selection, dims):
        return _rectangles(selection, dims)
    first = selection.pin_all_but(dims)
    across, up = selection.locations[:2]
    x, y = first.place(across, dims), first.place(up, dims)
    x = in_one_piece(x) if across.is_longitude else x
    kind = Quadrangles if len(dims) == 2 and np.isfinite([x, y]).all() else Dots
    labels = location_label(across), location_label(up)
    units = across.units, up.units
    return selection, kind(dims, x, y, labels, units, _geographic(across, up))


def _spanned(selection: Selection, dims: list[Hashable]) -> bool:
    """Whether the first two coordinates tell apart the sites along some dimensions."""
    along = {dim for x in selection.locations[:2] for dim in x.variable.dims}
    return len(selection.locations) > 1 and set(dims) <= along


def _rectangles(
    selection: Selection, dims: list[Hashable]
) -> tuple[Selection, MapLayout]:
    rows, columns = (space_axis(selection, dim) for dim in dims)
    own = {x.variable.dims: x for x in selection.locations}
    up, across = (own.get((dim,)) for dim in dims)
    labels = columns.label, rows.label
    units = across.units if across else "cells", up.units if up else "cells"
    geographic = bool(across and up and _geographic(across, up))
    sites = dims, columns.centres, rows.centres, labels, units, geographic
    for dim, along in zip(dims, (rows, columns), strict=True):
        selection = selection.narrowed(dim, along.entries)
    return selection, Rectangles(*sites, columns, rows)


def _along_a_line(selection: Selection, dims: list[Hashable]) -> MapLayout:
    """Lay out scattered sites that have only one coordinate."""
    (location,) = selection.locations
    x, labels = selection.place(location, dims), (location_label(location), "")
    return Dots(dims, x, np.zeros_like(x), labels, (location.units, ""), False)


def _geographic(across: Location, up: Location) -> bool:
    return across.is_longitude and up.role == "lat"


def _between(centres: Floats) -> Floats:
    """Return the corners of cells, each the mean of the four centres around it."""
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:, 1:] + padded[1:, :-1] + padded[:-1, 1:] + padded[:-1, :-1]) / 4
