"""Reading the space dimensions and their coordinates as a geometry."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._cf.grid import GridAxis, read_axis, read_curvilinear_axis
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.lattice import rounding_slack
from xsbss._cf.layout import Layout
from xsbss._cf.options import DataOptions
from xsbss._checks import quoted, warn
from xsbss._geometry.axis import Axis
from xsbss._geometry.geometry import Coordinate, Geometry
from xsbss._geometry.grid import RectilinearGrid
from xsbss._geometry.metric import Euclidean, GreatCircle, Metric
from xsbss._typing import Floats

#: Km within which two places on the globe are one, such as the cells of a pole,
#: which rounding sets about 1e-12 apart.
_SAME_PLACE = 1e-8


@dataclass(frozen=True, eq=False)
class Location:
    """A coordinate of the sites, with angles in degrees."""

    name: Hashable
    variable: xr.Variable
    #: "lon", "lat", "x", "y", "z", or "" for any other.
    role: str
    units: str


@dataclass(frozen=True, eq=False)
class Space:
    """A geometry, and how it was read from the data."""

    geometry: Geometry
    locations: list[Location]
    #: The dimensions that are axes of a grid.
    grid: dict[Hashable, GridAxis]


def read_space(inventory: Inventory, layout: Layout, options: DataOptions) -> Space:
    """Read the geometry of the sites."""
    if stray := set(options.periodic or ()) - set(layout.space):
        raise ValueError(
            f"periodic= names {quoted(stray)}, but only space dimensions can wrap: "
            f"{quoted(layout.space) or 'there are none'}."
        )
    if not layout.space:
        origin = Coordinate(np.zeros(1), 0, 1.0)
        return Space(Geometry("point", (Axis.counting(1),), (origin,)), [], {})
    locations = read_locations(inventory, layout, options)
    along = [location.variable.dims for location in locations if location.variable.ndim]
    if any(len(dims) > 1 for dims in along):
        return _curvilinear(inventory, layout, options, locations)
    first = layout.space[0]
    own_coordinate = len(along) == 1 and locations[0].name == first
    if len(layout.space) == 1 and not own_coordinate:
        if along or first in inventory.site_dims:
            return _sites(inventory, layout, options, locations)
    if len(set(along)) < len(along):
        other = next(dim for dim in layout.space if (dim,) not in along)
        raise ValueError(
            f"Sites along {along[0][0]!r} cannot be combined with a second space "
            f"dimension. Pass stack={other!r} or pool={other!r}."
        )
    return _rectilinear(inventory, layout, options, locations)


def read_locations(
    inventory: Inventory, layout: Layout, options: DataOptions
) -> list[Location]:
    """Load the variables that locate the sites."""
    roles = [(role or "").removeprefix("rotated ") for role in layout.roles]
    if roles[:2] == ["lat", "lon"] or roles[:2] == ["y", "x"]:
        raise ValueError(
            f"coords= takes x or longitude first: pass coords={layout.locations[::-1]!r}."
        )
    if options.distance == "great_circle" and roles != ["lat"]:
        lengths = {"m", "km"} & {inventory[name].units for name in layout.locations}
        if len(roles) != 2 or lengths:
            raise ValueError(
                "distance='great_circle' needs a longitude and a latitude. Name them "
                "with coords=, or pass distance='euclidean'."
            )
        roles = ["lon", "lat"]
    return [
        _location(name, inventory[name], role, layout, options)
        for name, role in zip(layout.locations, roles, strict=True)
    ]


def _location(
    name: Hashable,
    entry: Entry,
    role: str,
    layout: Layout,
    options: DataOptions,
) -> Location:
    fixed = fixed_in_space(name, entry.variable, layout.space)
    values, units = fixed.values.astype(float), entry.units
    if role in ("lon", "lat"):
        spherical = options.distance != "euclidean"
        if spherical and entry.in_radians:
            values, units = np.degrees(values), "degrees"
        largest = np.fmax.reduce(np.abs(values), None)
        # Only a longitude that states its units is believed far past a full turn.
        limit = 90.001 if role == "lat" else 1080 if units else 400
        if largest <= limit and (spherical or not units):
            units = "degrees"
        elif spherical:
            raise ValueError(
                f"{name!r} reaches {largest:g}, which is no {role} in degrees. Mask "
                "any fill values, or pass distance='euclidean' if it is not an angle."
            )
    return Location(name, xr.Variable(fixed.dims, values), role, units)


def fixed_in_space(
    name: Hashable, variable: xr.Variable, space: Collection[Hashable]
) -> xr.Variable:
    """Drop the other dimensions that concatenating or unstacking gives a location."""
    others = [dim for dim in variable.dims if dim not in space]
    if not others:
        return xr.Variable(variable.dims, variable.values, variable.attrs)
    # These skip the NaN that unstacking leaves where a site was not observed.
    whole, axes = variable.values, variable.get_axis_num(others)
    low, high = np.fmin.reduce(whole, axes), np.fmax.reduce(whole, axes)
    if (low < high).any():
        raise ValueError(
            f"The location {name!r} changes along {quoted(others)}. For moving sites, "
            f"pass a list of observations: ds.stack(sample={list(variable.dims)!r})."
        )
    return xr.Variable([d for d in variable.dims if d in space], low, variable.attrs)


def _metric(locations: list[Location], options: DataOptions) -> tuple[Metric, str]:
    """Return the metric and, if it cannot be used, the reason."""
    roles = [location.role for location in locations]
    names = quoted([location.name for location in locations])
    if options.distance != "euclidean" and "lat" in roles:
        why = (
            f"great circles cannot span {names}. Use Shift, or pass stack= for the "
            "vertical dimension, or distance='euclidean'."
        )
        usable = roles in (["lon", "lat"], ["lat"])
        return GreatCircle(_SAME_PLACE, "km"), "" if usable else why
    units = {location.units for location in locations} - {""}
    slack = math.hypot(*(rounding_slack(x.variable.values) for x in locations))
    why = f"{names} have different units, {quoted(sorted(units))}. Convert them to one."
    if options.distance == "euclidean" and len(units) > 1:
        units = set()
    return Euclidean(slack, "".join(units)), why if len(units) > 1 else ""


def _geometry(
    kind: str,
    axes: list[Axis],
    coordinates: list[Coordinate],
    locations: list[Location],
    options: DataOptions,
    cls: type[Geometry] = Geometry,
) -> Geometry:
    metric, why = _metric(locations, options)
    if isinstance(metric, GreatCircle) and len(coordinates) == 1:
        coordinates = [Coordinate(np.zeros(1)), *coordinates]  # Along a meridian.
    return cls(kind, tuple(axes), tuple(coordinates), metric, why, "grid" in kind)


def _is_periodic(dim: Hashable, options: DataOptions) -> bool | None:
    return None if options.periodic is None else dim in options.periodic


def _own_coordinate(inventory: Inventory, dim: Hashable) -> Location:
    """Return a dimension's coordinate, or a count of its cells if it has none."""
    entry, role = inventory.entries.get(dim), inventory.by_name[dim]
    role_name = role if role in ("x", "y", "z") else ""
    if entry is None or entry.variable.dtype.kind not in "iuf":
        cells = np.arange(inventory.sizes[dim], dtype=float)
        return Location(dim, xr.Variable([dim], cells), role_name, "cells")
    values = entry.variable.values.astype(float)
    return Location(dim, xr.Variable([dim], values), role_name, entry.units)


def _rectilinear(
    inventory: Inventory,
    layout: Layout,
    options: DataOptions,
    locations: list[Location],
) -> Space:
    covered = {dim for location in locations for dim in location.variable.dims}
    locations = locations + [
        _own_coordinate(inventory, dim)
        for dim in reversed(layout.space)
        if dim not in covered
    ]
    if options.coords is None:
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
        grid[dim] = axis = read_axis(
            location.name,
            values,
            longitude=location.role == "lon" and location.units == "degrees",
            periodic=_is_periodic(dim, options),
        )
        shape = [-1 if other == dim else 1 for other in layout.space]
        coordinates.append(
            Coordinate(axis.values.reshape(shape), shape.index(-1), axis.step)
        )
    axes = [grid[dim].axis for dim in layout.space]
    kind = "grid" if len(axes) > 1 or grid[layout.space[0]].even else "transect"
    geometry = _geometry(kind, axes, coordinates, locations, options, RectilinearGrid)
    return Space(geometry, locations, grid)


def _curvilinear(
    inventory: Inventory,
    layout: Layout,
    options: DataOptions,
    locations: list[Location],
) -> Space:
    metric, _ = _metric(locations, options)
    covered = [d for d in layout.space if any(d in x.variable.dims for x in locations)]
    sizes = {dim: inventory.sizes[dim] for dim in covered}
    if sum(size > 1 for size in sizes.values()) > len(locations):
        raise ValueError(
            f"{quoted(layout.locations)} lie along {quoted(covered)}, which are too "
            "many for one grid. If these are tiles, as of a cubed sphere, make their "
            f"cells a list of sites: ds.stack(cell={covered!r})."
        )
    points = [x.variable.set_dims(sizes).transpose(*covered).values for x in locations]
    if not np.isfinite(points).all():
        warn(
            f"{quoted(layout.locations)} are missing at some cells, which kernels of "
            "distance will leave without neighbours."
        )
    points = _without_placeholders(points)
    grid = {}
    for dim in layout.space:
        periodic = _is_periodic(dim, options)
        own = _own_coordinate(inventory, dim)
        counted = read_axis(
            dim, own.variable.values, longitude=False, periodic=periodic
        )
        grid[dim] = counted
        if dim in covered:
            if not isinstance(metric, GreatCircle):
                periodic = bool(periodic)
            ordered = [np.take(x, counted.order, covered.index(dim)) for x in points]
            measured = read_curvilinear_axis(
                ordered, covered.index(dim), metric, periodic
            )
            grid[dim] = _stricter(counted, measured)

    def on_grid(location: Location) -> Floats:
        variable = location.variable
        variable = variable.isel({dim: grid[dim].order for dim in variable.dims})
        return np.asarray(variable.set_dims(layout.space).transpose(*layout.space))

    coordinates = [Coordinate(on_grid(location)) for location in locations]
    axes = [grid[dim].axis for dim in layout.space]
    geometry = _geometry("curvilinear grid", axes, coordinates, locations, options)
    if len(covered) < len(layout.space):
        why = f"{quoted(layout.locations)} do not span all of space=. Use Shift, or stack=."
        geometry = replace(geometry, no_distance=why)
    return Space(geometry, locations, grid)


def _without_placeholders(points: list[Floats]) -> list[Floats]:
    """Mask the (0, 0) or (-1, -1) that ocean models give to the land they skip."""
    # One or two cells may truly lie there.
    skipped = np.isin(points[0], (0, -1)) & (points[0] == points[-1])
    if len(points) != 2 or skipped.sum() <= 2:
        return points
    return [np.where(skipped, np.nan, x) for x in points]


def _stricter(counted: GridAxis, measured: GridAxis) -> GridAxis:
    """Keep a gap that either the index coordinate or the distances reveal."""
    size = len(measured.order)
    cells = np.maximum(*(np.diff(x.axis.positions[:size]) for x in (counted, measured)))
    positions = np.concatenate([[0], np.cumsum(cells)]).astype(np.int64)
    period = int(positions[-1]) + 1 if measured.axis.period else None
    return replace(measured, axis=Axis(positions, period), order=counted.order[:size])


def _sites(
    inventory: Inventory,
    layout: Layout,
    options: DataOptions,
    locations: list[Location],
) -> Space:
    (dim,) = layout.space
    if options.periodic:
        raise ValueError(
            f"periodic= needs a grid, but {dim!r} lists scattered sites. Leave it out: "
            "great-circle distances already wrap."
        )
    if len(locations) > 3:
        raise ValueError("coords= can name at most three coordinates.")
    for location in locations:
        if not np.isfinite(location.variable.values).all():
            raise ValueError(
                f"{location.name!r} is missing at some sites. Drop them first, as with "
                f"ds.isel({{{dim!r}: ds[{location.name!r}].notnull().values}})."
            )
    axes = [Axis.counting(inventory.sizes[dim], ordered=False)]
    coordinates = [Coordinate(location.variable.values) for location in locations]
    geometry = _geometry("sites", axes, coordinates, locations, options)
    if not locations:
        instead = f"pool={dim!r} to pair each site only with itself"
        if layout.time is None:
            instead = f"time={dim!r} if this is one time series"
        why = (
            f"the sites along {dim!r} have no known locations. Name them with coords=, "
            f"or pass {instead}."
        )
        geometry = replace(geometry, no_distance=why)
    return Space(geometry, locations, {})
