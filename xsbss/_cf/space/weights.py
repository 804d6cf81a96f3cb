"""Read the samples' weights: the cell areas, or a DataArray that the user gives."""

import math

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.inventory import Inventory
from xsbss._cf.layout import Layout
from xsbss._cf.space.grid import read_axis
from xsbss._cf.space.locations import Location
from xsbss._cf.space.reading import Space
from xsbss._cf.tidy import tidied
from xsbss._checks import quoted
from xsbss._geometry.curvilinear import cell_steps
from xsbss._geometry.grid import RectilinearGrid
from xsbss._geometry.metric import GreatCircle
from xsbss._messages import Argument, Message


def area_weights(inventory: Inventory, layout: Layout, space: Space) -> xr.Variable:
    """Return the cells' areas, up to a constant factor.

    They are computed for a longitude/latitude grid, or for cells gathered from one.
    Otherwise they are read from the Dataset's cell-area variable. A curvilinear grid on
    the globe that has none gets them from the spacing of its cells.
    """
    angles = [
        x for x in space.locations if x.role in ("lon", "lat") and x.variable.dims
    ]
    rectilinear = isinstance(space.geometry, RectilinearGrid)
    if rectilinear and any(x.role == "lat" and x.units == "degrees" for x in angles):
        weights = xr.Variable((), 1.0)
        for location in angles:
            (dim,) = location.variable.dims
            axis, widths = space.grid[dim], np.zeros(inventory.sizes[dim])
            widths[axis.order] = axis.widths()
            if location.role == "lat":
                widths *= np.maximum(np.cos(np.radians(location.variable.values)), 0)
            if location.role == "lat" or axis.step is None:
                weights = weights * xr.Variable([dim], widths)
        return weights
    cells = inventory.variables.get(layout.space[0]) if layout.space else None
    gathered = set() if cells is None else set(attribute(cells, "compress").split())
    if len(angles) == 2 and gathered == {x.name for x in angles}:
        return math.prod(map(_gathered_widths, angles), start=xr.Variable((), 1.0))
    first = inventory[layout.variables[0]]
    areas = (x for x in inventory.entries.values() if x.role == "area")
    name = first.area or next(
        (x.name for x in areas if {*x.dims} <= {*first.dims}), None
    )
    if name not in inventory.entries:
        if [x.variable.ndim for x in angles] == [2, 2] and len(space.grid) == 2:
            if (
                all(x.units == "degrees" for x in angles)
                and min(space.geometry.shape) > 1
            ):
                return _curvilinear_areas(inventory, layout, space)
        named = f"lack their cell areas {name!r}" if name else "name no cell areas"
        raise ValueError(
            Message(
                "{weights='area'} needs a longitude/latitude grid or the cells' areas, "
                "but these data {named}. Pass the areas as a DataArray in {weights=}, "
                "or leave {weights=} out if they are all equal.",
                named=named,
            )
        )
    return given_weights(inventory, layout, xr.DataArray(inventory[name].variable))


def _curvilinear_areas(
    inventory: Inventory, layout: Layout, space: Space
) -> xr.Variable:
    """Return the area of the parallelogram that each cell's two steps span, in km²."""
    geometry = space.geometry
    centres = GreatCircle().embed([x.values for x in geometry.coordinates])
    down, across = (cell_steps(centres, i, x) for i, x in enumerate(geometry.axes))
    areas = np.zeros([inventory.sizes[dim] for dim in layout.space])
    cells = np.ix_(*(space.grid[dim].order for dim in layout.space))
    areas[cells] = np.linalg.norm(np.cross(down, across), axis=-1)
    return xr.Variable(layout.space, areas)


def _gathered_widths(location: Location) -> xr.Variable:
    """Return gathered cells' widths along one axis of the grid that they came from.

    Widths in latitude are multiplied by its cosine, so that the product is an area.
    """
    lines, places = np.unique(location.variable.values, return_inverse=True)
    (dim,) = location.variable.dims
    widths = read_axis(
        location.name, dim, lines, longitude=False, periodic=False
    ).widths()
    if location.role == "lat":
        widths *= np.maximum(np.cos(np.radians(lines)), 0)
    return xr.Variable(location.variable.dims, widths[places])


def given_weights(
    inventory: Inventory, layout: Layout, weights: xr.DataArray
) -> xr.Variable:
    """Check that weights are real and align exactly with the data, and return them."""
    weights = weights.copy(
        deep=False, data=getattr(weights.data, "magnitude", weights.data)
    )
    if weights.dtype.kind not in "iufb":
        raise ValueError(
            Message(
                "{weights=} must be real numbers, not {dtype}.", dtype=weights.dtype
            )
        )
    refuse_misaligned(inventory, layout, weights, Argument("weights"), "weight")
    return weights.variable.to_base_variable()


def refuse_misaligned(
    inventory: Inventory,
    layout: Layout,
    array: xr.DataArray,
    argument: Argument | str,
    noun: str,
) -> None:
    """Raise unless an array lies on the samples' dimensions, with exactly their labels.

    The array is the user's ``argument``, and gives each sample's ``noun``.
    """
    if stray := [dim for dim in array.dims if dim not in layout.dims]:
        raise ValueError(
            Message(
                "{argument} has the dimension {stray}, but a sample's {noun} can vary "
                "only along {dims}.",
                argument=argument,
                noun=noun,
                stray=quoted(stray),
                dims=quoted(layout.dims),
            )
        )
    indexes = tidied(array.coords.to_dataset()).indexes
    for dim in array.dims:
        indexed = dim in indexes and dim in inventory.indexes
        if array.sizes[dim] != inventory.sizes[dim] or (
            indexed and not indexes[dim].equals(inventory.indexes[dim])
        ):
            own = inventory.variables.get(dim, np.arange(inventory.sizes[dim]))
            raise ValueError(
                Message(
                    "{argument} does not align exactly with the data along {dim!r} "
                    "({size} {dtype} labels against {count} {other_dtype} ones). "
                    "Derive the {noun}s from the data's own coordinate or, if only "
                    "rounding differs, pass {noun}s.assign_coords({{{dim!r}: "
                    "{ds}[{dim!r}]}}).",
                    argument=argument,
                    noun=noun,
                    dim=dim,
                    size=array.sizes[dim],
                    dtype=array[dim].dtype,
                    count=len(own),
                    other_dtype=own.dtype,
                )
            )
