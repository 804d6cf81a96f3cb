"""Read the corners of the cells of a mesh or a curvilinear grid, if the file has them."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.space.locations import Location
from xsbss._cf.ugrid import at_nodes

#: The name of the dimension along a cell's corners.
CORNER = "__corner__"

#: The most corners that a cell may have. A longer dimension counts something else.
_MOST_CORNERS = 16


def corners_of(ds: xr.Dataset, pair: Sequence[Location]) -> list[xr.Variable] | None:
    """Return the cells' corners in a pair of coordinates; None if they are not found.

    Each of the two variables is ``(*space, CORNER)``, in the units of its ``Location``.
    A cell with fewer corners than the others repeats its first.
    """
    corners = []
    for location in pair:
        if location.name not in ds.variables:
            return None
        listed = *_bounds(ds, location), *_nodes(ds, location)
        candidates = (_in_units_of(location, x) for x in listed)
        corners += [x for x in candidates if _surround(x, location)][:1]
    return (
        corners if len(corners) == 2 and corners[0].sizes == corners[1].sizes else None
    )


def _bounds(ds: xr.Dataset, location: Location) -> Iterator[xr.Variable]:
    """Yield candidate corners from CF's bounds (section 7.1), or by name, as in SCRIP."""
    name = str(location.name)
    names = [
        attribute(ds.variables[location.name], "bounds"),
        name.replace("center", "corner"),
        f"{name}_bnds",
        f"{name}_vertices",
    ]
    for variable in (ds.variables[x] for x in names if x in ds.variables):
        if (found := _by_corner(variable, location)) is not None:
            yield found


def _nodes(ds: xr.Dataset, location: Location) -> Iterator[xr.Variable]:
    """Yield candidate corners from a face-to-node table, as UGRID and FVCOM have."""
    for name, variable in ds.variables.items():
        if name != "nv" and attribute(variable, "cf_role") != "face_node_connectivity":
            continue
        if (faces := _by_corner(variable, location)) is None:
            continue
        faces.attrs = variable.attrs
        for nodes in _alike(ds, location.name):
            yield xr.Variable(faces.dims, at_nodes(nodes.values, faces, name == "nv"))


def _alike(ds: xr.Dataset, name: Hashable) -> Iterator[xr.Variable]:
    """Yield the nodes' versions of a coordinate: same labels, but on another dimension."""

    def labels(variable: xr.Variable) -> list[str]:
        return [attribute(variable, x) for x in ("standard_name", "units")]

    own = ds.variables[name]
    for other in ds.variables.values():
        if other.ndim == 1 and other.dims != own.dims and other.dtype.kind == "f":
            if labels(other) == labels(own):
                yield other


def _by_corner(variable: xr.Variable, location: Location) -> xr.Variable | None:
    """Arrange a variable as ``(*space, CORNER)``; None if its dimensions do not fit."""
    sizes = location.variable.sizes
    others = [dim for dim in variable.dims if dim not in sizes]
    corner = [dim for dim in others if 3 <= variable.sizes[dim] <= _MOST_CORNERS][-1:]
    if not corner or any(variable.sizes.get(d) != n for d, n in sizes.items()):
        return None
    # Concatenating files may have copied the corners along time.
    variable = variable.isel({dim: 0 for dim in others if dim not in corner})
    values = variable.transpose(*sizes, *corner).values.astype(float)
    return xr.Variable([*sizes, CORNER], values)


def _in_units_of(location: Location, found: xr.Variable) -> xr.Variable:
    """Convert corners to their location's units, and fill NaN with the first corner."""
    values = np.degrees(found.values) if location.was_radians else found.values
    return found.copy(data=np.where(np.isnan(values), values[..., :1], values))


def _surround(corners: xr.Variable, location: Location) -> bool:
    """Whether most cells' corners enclose the centre; those of another grid would not."""
    offsets = corners.values - location.variable.values[..., None]
    if location.is_longitude:
        offsets = (offsets + 180) % 360 - 180
    around = (offsets.min(axis=-1) <= 0) & (offsets.max(axis=-1) >= 0)
    return bool(around.sum() > 0.8 * np.isfinite(location.variable.values).sum())
