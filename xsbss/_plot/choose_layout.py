"""Choose how to draw the selected sites on a map: as which kind of cell, or as dots."""

from collections.abc import Hashable

import numpy as np

from xsbss._cf.space.corners import CORNER, corners_of
from xsbss._cf.space.locations import Location
from xsbss._geometry.grid import RectilinearGrid
from xsbss._plot.map_layouts import Dots, MapLayout, Quadrangles, Rectangles
from xsbss._plot.meshes import NearestSites, Polygons
from xsbss._plot.plot_axes import Scale, space_axis
from xsbss._plot.selection.longitudes import east_of, in_one_piece
from xsbss._plot.selection.selection import Selection
from xsbss._typing import Floats


def map_layout_of(selection: Selection) -> tuple[Selection, MapLayout | None]:
    """Return the selection, reordered for drawing, and the layout of its map.

    The layout is None for a grid with several entries along at most one dimension,
    which is drawn as a curve instead.
    """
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
    return selection, _by_coordinates(selection.pin_all_but(dims), dims)


def _by_coordinates(selection: Selection, dims: list[Hashable]) -> MapLayout:
    """Lay out a curvilinear grid, a mesh or stations by their first two coordinates.

    The first that applies is taken: polygons if the data give the cells' corners;
    quadrangles on a 2-D grid; nearest-site cells for many sites that form an even mesh;
    and otherwise dots.
    """
    across, up = selection.locations[:2]
    if Scale.of(selection, across).vertical:
        across, up = up, across
    x, y = selection.place(across, dims), selection.place(up, dims)
    x = _joined(selection, x, dims) if across.is_longitude else x
    scales = Scale.of(selection, across), Scale.of(selection, up)
    sites = dims, x, y, scales, (across.units, up.units), _geographic(across, up)
    if corners := corners_of(selection.field.frame, (across, up)):
        laid_out = [selection.laid_out(z, [*dims, CORNER]) for z in corners]
        return Polygons(*sites, np.stack(laid_out, axis=-1).reshape(x.size, -1, 2))
    if len(dims) == 2 and (cells := Quadrangles(*sites)).has_corners:
        return cells
    mesh = NearestSites(*sites)
    if selection.geometry.revisited and across.units == up.units:
        if mesh.are_many and mesh.are_even:
            return mesh
    return Dots(*sites)


def _joined(selection: Selection, longitudes: Floats, dims: list[Hashable]) -> Floats:
    """Shift longitudes by whole turns, so that the map's seam misses the sites.

    If ``at=`` chose a box on a curvilinear grid, the seam is put opposite the box.
    """
    if selection.inside is None:
        return in_one_piece(longitudes)
    inside = in_one_piece(
        longitudes[selection.laid_out(selection.inside, dims).astype(bool)]
    )
    seam = (inside.min() + inside.max()) / 2 - 180
    return np.asarray(seam + east_of(longitudes, seam))


def _spanned(selection: Selection, dims: list[Hashable]) -> bool:
    """Whether there are two coordinates, and the first two vary along all of ``dims``."""
    along = {dim for x in selection.locations[:2] for dim in x.variable.dims}
    return len(selection.locations) > 1 and set(dims) <= along


def _rectangles(
    selection: Selection, dims: list[Hashable]
) -> tuple[Selection, MapLayout]:
    """Lay out two dimensions of a grid as rows and columns.

    Returns the selection, with both dimensions in the order of drawing, and the layout.
    """
    rows, columns = (space_axis(selection, dim) for dim in dims)
    if columns.scale.vertical:
        dims, rows, columns = dims[::-1], columns, rows
    own = {x.variable.dims: x for x in selection.locations}
    up, across = (own.get((dim,)) for dim in dims)
    scales = columns.scale, rows.scale
    units = across.units if across else "cells", up.units if up else "cells"
    geographic = bool(across and up and _geographic(across, up))
    sites = dims, columns.centres, rows.centres, scales, units, geographic
    for dim, along in zip(dims, (rows, columns), strict=True):
        selection = selection.narrowed(dim, along.entries)
    return selection, Rectangles(*sites, columns, rows)


def _along_a_line(selection: Selection, dims: list[Hashable]) -> MapLayout:
    """Lay out scattered sites that have only one coordinate."""
    (location,) = selection.locations
    x, scales = (
        selection.place(location, dims),
        (Scale.of(selection, location), Scale("")),
    )
    return Dots(dims, x, np.zeros_like(x), scales, (location.units, ""), False)


def _geographic(across: Location, up: Location) -> bool:
    """Whether a map's x and y are longitude and latitude."""
    return across.is_longitude and up.role == "lat"
