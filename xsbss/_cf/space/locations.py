"""Loading the coordinates that locate the sites."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.layout import Layout
from xsbss._checks import call, quoted
from xsbss._typing import Floats

#: How far coordinates may reach and still pass for degrees.
MOST_LONGITUDE, MOST_LATITUDE = 400, 90.001

#: The large fill values start at 1e20, or a rounding below it.
LARGEST_COORDINATE = 9e19


@dataclass(frozen=True, eq=False)
class Location:
    """A coordinate of the sites, with angles in degrees."""

    name: Hashable
    variable: xr.Variable
    #: "lon", "lat", "x", "y", "z", or "" for any other.
    role: str
    units: str
    #: Whether the data hold it in radians.
    was_radians: bool = False

    @property
    def is_longitude(self) -> bool:
        """Whether it goes round a circle, in degrees."""
        return self.role == "lon" and self.units == "degrees"


def read_locations(inventory: Inventory, layout: Layout) -> list[Location]:
    """Load the variables that locate the sites."""
    roles = [role.removeprefix("rotated ") for role in layout.roles]
    if roles[:2] == ["lat", "lon"] or roles[:2] == ["y", "x"]:
        raise ValueError(
            f"coords= takes x or longitude first: pass coords={layout.locations[::-1]!r}."
        )
    distance, entries = (
        inventory.options.distance,
        [inventory[n] for n in layout.locations],
    )
    if distance == "great_circle" and roles != ["lat"]:
        if len(roles) != 2 or any(x.units.text in ("m", "km") for x in entries):
            raise ValueError(
                "distance='great_circle' needs a longitude and a latitude. Name them "
                "with coords=, or pass distance='euclidean'."
            )
        roles = ["lon", "lat"]
    pairs = zip(entries, roles, strict=True)
    return [_location(*pair, layout, distance != "euclidean") for pair in pairs]


def _location(entry: Entry, role: str, layout: Layout, spherical: bool) -> Location:
    fixed = fixed_in_space(
        name := entry.name, entry.variable, layout.space, layout.variables
    )
    values, units = _without_fills(name, fixed), entry.units.text
    was_radians = role in ("lon", "lat") and spherical and entry.units.radians
    if role in ("lon", "lat"):
        if was_radians:
            values, units = np.degrees(values), "degrees"
        largest = np.fmax.reduce(np.abs(values), None)
        # Only a longitude that states its units is believed far past a full turn.
        limit = MOST_LATITUDE if role == "lat" else 1080 if units else MOST_LONGITUDE
        if largest <= limit and (spherical or not units):
            units = "degrees"
        elif spherical:
            drop = "Mask any fill values"
            if fixed.ndim == 1 and (np.abs(values) <= limit).sum() > values.size / 2:
                kept = f"(abs(ds[{name!r}]) <= {limit:g}).values"
                drop = f"Drop any fill values, as with ds.isel({{{fixed.dims[0]!r}: {kept}}})"
            raise ValueError(
                f"{name!r} reaches {largest:g}, which is no {role} in degrees. {drop}, or "
                "pass distance='euclidean' if it is not an angle."
            )
    return Location(name, xr.Variable(fixed.dims, values), role, units, was_radians)


def _without_fills(name: Hashable, coordinate: xr.Variable) -> Floats:
    """Return a coordinate's values; where a map of them was never written, NaN."""
    values = coordinate.values.astype(float)
    filled = np.isfinite(values) & (np.abs(values) > LARGEST_COORDINATE)
    if filled.any() and coordinate.ndim == 1:
        raise ValueError(
            f"The coordinate {name!r} reaches {values[filled][0]:g}, which looks like a fill "
            f"value. Drop those entries, as with ds.isel({{{coordinate.dims[0]!r}: "
            f"(abs(ds[{name!r}]) < {LARGEST_COORDINATE:g}).values}})."
        )
    return np.where(filled, np.nan, values)


def fixed_in_space(
    name: Hashable,
    variable: xr.Variable,
    space: Collection[Hashable],
    fields: Collection[Hashable] = (),
) -> xr.Variable:
    """Drop the other dimensions that concatenating or unstacking gives a location."""
    others = [dim for dim in variable.dims if dim not in space]
    if not others:
        return xr.Variable(variable.dims, variable.values, variable.attrs)
    # These skip the NaN that unstacking leaves where a site was not observed.
    whole, axes = variable.values, variable.get_axis_num(others)
    low, high = np.fmin.reduce(whole, axes), np.fmax.reduce(whole, axes)
    if (low < high).any():
        # Stacking spreads the fields of other grids over the list too.
        named = f" and variables={list(fields)!r}" * bool(fields)
        raise ValueError(
            f"The location {name!r} changes along {quoted(others)}. For moving sites, "
            f"pass a list of observations: ds.stack(sample={list(variable.dims)!r}){named}. "
            f"Or fit one entry at a time, as with {call('isel', others[0], 0)}."
        )
    return xr.Variable([d for d in variable.dims if d in space], low, variable.attrs)


def own_coordinate(inventory: Inventory, dim: Hashable) -> Location:
    """Return a dimension's coordinate, or a count of its cells if it has none."""
    entry, role = inventory.entries.get(dim), inventory.by_name[dim]
    role_name = role if role in ("x", "y", "z") else ""
    if entry is None or entry.variable.dtype.kind not in "iuf":
        cells = np.arange(inventory.sizes[dim], dtype=float)
        return Location(dim, xr.Variable([dim], cells), role_name, "cells")
    values = _without_fills(dim, entry.variable)
    return Location(dim, xr.Variable([dim], values), role_name, entry.units.text)
