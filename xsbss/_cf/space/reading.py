"""Build the geometry of the sites from the space dimensions and their coordinates.

The sites form a rectilinear grid (one coordinate for each dimension), a curvilinear
grid (coordinates on several dimensions), a list of scattered sites, or a single point.
"""

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from xsbss._cf.inventory import Inventory
from xsbss._cf.lattice import rounding_slack
from xsbss._cf.layout import Layout
from xsbss._cf.space.grid import GridAxis, read_axis, read_curvilinear_axis
from xsbss._cf.space.locations import (
    MOST_LATITUDE,
    MOST_LONGITUDE,
    Location,
    own_coordinate,
    read_locations,
)
from xsbss._cf.values.units import conversion
from xsbss._checks import dropping_missing, quoted, warn
from xsbss._geometry.axis import Axis
from xsbss._geometry.geometry import Coordinate, Geometry
from xsbss._geometry.grid import RectilinearGrid
from xsbss._geometry.metric import (
    Euclidean,
    GreatCircle,
    GreatCircleAndVertical,
    Metric,
)
from xsbss._messages import Message
from xsbss._typing import Floats

#: The distance in km within which two places on the globe count as one. Rounding sets
#: the cells at a pole about 1e-12 km apart.
_SAME_PLACE = 1e-8


@dataclass(frozen=True, eq=False)
class Space:
    """A geometry, with the Dataset's coordinates and dimensions that it was read from."""

    geometry: Geometry
    locations: list[Location]
    #: The axis along each space dimension of a grid; empty for scattered sites.
    grid: dict[Hashable, GridAxis]
    #: Whether the grid mapping makes x and y longitude and latitude, but distances are
    #: Euclidean because ``distance=`` was not given.
    flat_globe: bool = False


def read_space(inventory: Inventory, layout: Layout) -> Space:
    """Read the geometry of the sites."""
    if stray := set(inventory.options.periodic or ()) - set(layout.space):
        raise ValueError(
            Message(
                "{periodic=} names {stray}, but only space dimensions can wrap: "
                "{dims}.",
                stray=quoted(stray),
                dims=quoted(layout.space) or "there are none",
            )
        )
    if not layout.space:
        origin = Coordinate(np.zeros(1), 0, 1.0)
        return Space(Geometry("point", (Axis.counting(1),), (origin,)), [], {})
    options = inventory.options
    if _is_geographic(inventory, layout):
        layout = replace(layout, roles=("lon", "lat"))
        if options.distance is None:
            # By default, radii are in the units of x and y, and not in km.
            flat = copy.copy(inventory)
            flat.options = replace(options, distance="euclidean")
            return replace(_located(flat, layout), flat_globe=True)
    return _located(inventory, layout)


def _is_geographic(inventory: Inventory, layout: Layout) -> bool:
    """Whether x and y are longitude and latitude by their grid mapping.

    They must also have no units, and values that are possible in degrees.
    """
    if layout.roles != ("x", "y") or not inventory.is_geographic(layout.variables[0]):
        return False
    x, y = (inventory[name] for name in layout.locations)
    if x.units.text or y.units.text:
        return False
    reach = (np.fmax.reduce(np.abs(c.variable.values), None) for c in (x, y))
    return all(
        a <= b for a, b in zip(reach, (MOST_LONGITUDE, MOST_LATITUDE), strict=True)
    )


def _located(inventory: Inventory, layout: Layout) -> Space:
    """Load the sites' coordinates, and build the kind of geometry that suits them."""
    locations = read_locations(inventory, layout)
    along = [location.variable.dims for location in locations if location.variable.ndim]
    if any(len(dims) > 1 for dims in along):
        return _curvilinear(inventory, layout, locations)
    first = layout.space[0]
    has_own = len(along) == 1 and locations[0].name == first
    if len(layout.space) == 1 and not has_own:
        if along or first in inventory.site_dims:
            return _sites(inventory, layout, locations)
    for dim in inventory.mesh_dims.intersection(layout.space):
        if not any(dim in dims for dims in along):
            warn(
                Message(
                    "{dim!r} is taken for a line, on which each entry neighbours the "
                    "next. If it numbers the nodes of a mesh, that means little: merge "
                    "in their longitudes and latitudes, and name those with {coords=}.",
                    dim=dim,
                )
            )
    if len(set(along)) < len(along):
        other = next(dim for dim in layout.space if (dim,) not in along)
        raise ValueError(
            Message(
                "Sites along {along!r} cannot be combined with a second space "
                "dimension. Pass {stack=other} or {pool=other}.",
                along=along[0][0],
                other=other,
            )
        )
    return _rectilinear(inventory, layout, locations)


def _metric(locations: list[Location], distance: str | None) -> tuple[Metric, str]:
    """Return the metric, and the reason why distances cannot be measured, or ""."""
    roles = [location.role for location in locations]
    names = quoted([location.name for location in locations])
    if distance != "euclidean" and "lat" in roles:
        why: str = Message(
            "great circles cannot span {names}. Use Shift, or pass {stack=} for the "
            "vertical dimension, or {distance='euclidean'}.",
            names=names,
        )
        usable = roles in (["lon", "lat"], ["lat"])
        return GreatCircle(_SAME_PLACE, "km"), "" if usable else why
    units = {location.units for location in locations} - {""}
    slack = math.hypot(*(rounding_slack(x.variable.values) for x in locations))
    why = f"{names} have different units, {quoted(sorted(units))}. Convert them to one."
    if distance == "euclidean" and len(units) > 1:
        units = set()
    return Euclidean(slack, "".join(units)), why if len(units) > 1 else ""


def _metric_with_vertical(vertical: Location) -> tuple[Metric, str]:
    """Return the metric of sites on the globe with a depth or a height, as ``_metric`` does."""
    if (km := conversion(vertical.units, "km")) is not None:
        return GreatCircleAndVertical(_SAME_PLACE, "km", km), ""
    why = Message(
        "nothing says how {name!r} compares with a km along the ground. Give it units of "
        "length, as with {ds}.assign_coords({{{name!r}: {ds}[{name!r}].assign_attrs("
        "units='m')}}). Multiply it first if a step down should count for more.",
        name=vertical.name,
    )
    return GreatCircle(_SAME_PLACE, "km"), why


def _is_periodic(inventory: Inventory, dim: Hashable) -> bool | None:
    """Whether ``periodic=`` names a dimension; None if that is left to be detected."""
    periodic = inventory.options.periodic
    return None if periodic is None else dim in periodic


def _rectilinear(
    inventory: Inventory, layout: Layout, locations: list[Location]
) -> Space:
    """Build a grid or a transect, which has one coordinate for each space dimension."""
    covered = {dim for location in locations for dim in location.variable.dims}
    bare = [dim for dim in reversed(layout.space) if dim not in covered]
    locations = locations + [own_coordinate(inventory, dim) for dim in bare]
    if inventory.options.coords is None:
        # Sort as x, y, z. A coordinate without a role stands in for a missing x, or
        # else follows y.
        places = {"lon": 0, "x": 0, "lat": 2, "y": 2, "z": 4}
        filler = 3 if any(places.get(x.role) == 0 for x in locations) else 1
        locations.sort(key=lambda location: places.get(location.role, filler))
    grid, coordinates = {}, []
    for location in locations:
        values = location.variable.values
        if not location.variable.ndim:
            coordinates.append(Coordinate(values.reshape(1)))
            continue
        (dim,) = location.variable.dims
        longitude, periodic = location.is_longitude, _is_periodic(inventory, dim)
        axis = read_axis(
            location.name, dim, values, longitude=longitude, periodic=periodic
        )
        grid[dim], at = axis, layout.space.index(dim)
        along = axis.values.reshape([-1 if d == dim else 1 for d in layout.space])
        coordinates.append(Coordinate(along, at, axis.step))
    axes = tuple(grid[dim].axis for dim in layout.space)
    kind = "grid" if len(axes) > 1 or grid[layout.space[0]].even else "transect"
    metric, why = _metric(locations, inventory.options.distance)
    geometry = RectilinearGrid(kind, axes, coordinates, metric, why, kind == "grid")
    return Space(geometry, locations, grid)


def _curvilinear(
    inventory: Inventory, layout: Layout, locations: list[Location]
) -> Space:
    """Build a grid whose coordinates each span several dimensions."""
    metric, why = _metric(locations, inventory.options.distance)
    covered = [d for d in layout.space if any(d in x.variable.dims for x in locations)]
    sizes = {dim: inventory.sizes[dim] for dim in covered}
    if sum(size > 1 for size in sizes.values()) > len(locations):
        raise ValueError(
            Message(
                "{locations} lie along {covered}, which are too many for one grid. If "
                "these are tiles, as of a cubed sphere, make their cells a list of "
                "sites: {ds}.stack(cell={dims!r}).",
                locations=quoted(layout.locations),
                covered=quoted(covered),
                dims=covered,
            )
        )
    points = [x.variable.set_dims(sizes).transpose(*covered).values for x in locations]
    grid = {}
    for dim in layout.space:
        periodic = _is_periodic(inventory, dim)
        own = own_coordinate(inventory, dim).variable.values
        grid[dim] = counted = read_axis(
            dim, dim, own, longitude=False, periodic=periodic
        )
        if dim in covered:
            if not isinstance(metric, GreatCircle):
                periodic = bool(periodic)
            at = covered.index(dim)
            ordered = [np.take(x, counted.order, at) for x in points]
            measured = read_curvilinear_axis(ordered, at, metric, periodic)
            grid[dim] = _stricter(counted, measured)

    def on_grid(location: Location) -> Floats:
        variable = location.variable
        variable = variable.isel({dim: grid[dim].order for dim in variable.dims})
        return np.asarray(variable.set_dims(layout.space).transpose(*layout.space))

    coordinates = [Coordinate(on_grid(location)) for location in locations]
    axes = tuple(grid[dim].axis for dim in layout.space)
    if len(covered) < len(layout.space):
        why = Message(
            "{locations} do not span all of {space=}. Use Shift, or {stack=}.",
            locations=quoted(layout.locations),
        )
    geometry = Geometry("curvilinear grid", axes, coordinates, metric, why, True)
    return Space(geometry, locations, grid)


def _stricter(counted: GridAxis, measured: GridAxis) -> GridAxis:
    """Merge two readings of an axis, keeping every gap that either one shows.

    ``counted`` was read from the dimension's own coordinate, and ``measured`` from the
    distances between grid lines.
    """
    size = len(measured.order)
    cells = np.maximum(*(np.diff(x.axis.positions[:size]) for x in (counted, measured)))
    positions = np.concatenate([[0], np.cumsum(cells)]).astype(np.int64)
    period = int(positions[-1]) + 1 if measured.axis.period else None
    return replace(
        measured,
        axis=Axis(positions, period),
        order=counted.order[:size],
        copies=tuple(counted.order[size:].tolist()),
    )


def _sites(inventory: Inventory, layout: Layout, locations: list[Location]) -> Space:
    """Build the geometry of scattered sites along one dimension."""
    (dim,) = layout.space
    if inventory.options.periodic:
        raise ValueError(
            Message(
                "{periodic=} needs a grid, but {dim!r} lists scattered sites. Pass "
                "{periodic=()}: great-circle distances already wrap.",
                dim=dim,
            )
        )
    if len(locations) > 3:
        raise ValueError(Message("{coords=} can name at most three coordinates."))
    for location in locations:
        if not np.isfinite(location.variable.values).all():
            raise ValueError(
                Message(
                    "{name!r} is missing at some sites. Drop them first, as with "
                    "{dropping}.",
                    name=location.name,
                    dropping=dropping_missing(location.name, dim),
                )
            )
    axes = (Axis.counting(inventory.sizes[dim], ordered=False),)
    coordinates = [Coordinate(location.variable.values) for location in locations]
    metric, why = _metric(locations, inventory.options.distance)
    if len(locations) == 3 and [x.role for x in locations[:2]] == ["lon", "lat"]:
        if inventory.options.distance != "euclidean":
            metric, why = _metric_with_vertical(locations[2])
    if not locations:
        instead = Message("{pool=dim} to pair each site only with itself", dim=dim)
        if layout.time is None:
            instead = Message("{time=dim} if this is one time series", dim=dim)
        why = Message(
            "the sites along {dim!r} have no known locations. Name them with "
            "{coords=}, or pass {instead}.",
            dim=dim,
            instead=instead,
        )
    return Space(Geometry("sites", axes, coordinates, metric, why), locations, {})
