"""Load the coordinates that locate the data's sites, or the targets of a prediction."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._cf.arrays import LARGEST_COORDINATE
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.lattice import storage_error
from xsbss._cf.layout import Layout
from xsbss._cf.space.positions import placeholders
from xsbss._checks import call, quoted
from xsbss._messages import Message
from xsbss._typing import Floats

#: The largest absolute values that still pass for degrees of longitude and latitude.
MOST_LONGITUDE, MOST_LATITUDE = 400, 90.001


@dataclass(frozen=True, eq=False)
class Location:
    """One coordinate of the sites, loaded as floats. Spherical angles are in degrees."""

    name: Hashable
    variable: xr.Variable
    #: "lon", "lat", "x", "y", "z", or "" for any other.
    role: str
    units: str
    #: Whether the values were converted from radians.
    was_radians: bool = False
    #: The most by which storing the values, as in float32, may have moved them.
    rounding: float = 0.0

    @classmethod
    def read(
        cls, entry: Entry, variable: xr.Variable, role: str, radians: bool
    ) -> Location:
        """Load an entry's ``variable`` as floats, converted to degrees if in ``radians``.

        The data's coordinates and those of a prediction's targets are both read here.
        """
        values, units = _without_fills(entry.name, variable), entry.units.text
        rounding = _rounding(variable.dtype, values)
        if radians:
            values, units, rounding = (
                np.degrees(values),
                "degrees",
                np.degrees(rounding),
            )
        read = xr.Variable(variable.dims, values)
        return cls(entry.name, read, role, units, radians, rounding)

    @property
    def largest(self) -> float:
        """The largest absolute value."""
        return float(np.fmax.reduce(np.abs(self.variable.values), None, initial=0))

    @property
    def most_degrees(self) -> float:
        """The largest absolute value that passes for a longitude or a latitude."""
        # A longitude may go far past a full turn only if it states its units.
        return (
            MOST_LATITUDE
            if self.role == "lat"
            else 1080
            if self.units
            else MOST_LONGITUDE
        )

    @property
    def is_longitude(self) -> bool:
        """Whether the coordinate is a longitude in degrees, and so repeats every 360."""
        return self.role == "lon" and self.units == "degrees"


def read_locations(inventory: Inventory, layout: Layout) -> list[Location]:
    """Load the variables that locate the sites."""
    roles = [role.removeprefix("rotated ") for role in layout.roles]
    if roles[:2] == ["lat", "lon"] or roles[:2] == ["y", "x"]:
        raise ValueError(
            Message(
                "{coords=} takes x or longitude first: pass {coords=example}.",
                example=layout.locations[::-1],
            )
        )
    distance, entries = (
        inventory.options.distance,
        [inventory[n] for n in layout.locations],
    )
    if distance == "great_circle" and roles != ["lat"]:
        if len(roles) < 2 or any(x.units.text in ("m", "km") for x in entries[:2]):
            raise ValueError(
                Message(
                    "{distance='great_circle'} needs a longitude and a latitude. Name "
                    "them with {coords=}, or pass {distance='euclidean'}."
                )
            )
        roles[:2] = "lon", "lat"
    spherical = distance != "euclidean"
    locations = [
        Location.read(
            x,
            fixed_in_space(x.name, x.variable, layout.space, layout.variables),
            role,
            x.units.radians and spherical and role in ("lon", "lat"),
        )
        for x, role in zip(entries, roles, strict=True)
    ]
    return [_in_degrees(x, spherical) for x in without_placeholders(locations)]


def without_placeholders(locations: list[Location]) -> list[Location]:
    """Put NaN where a curvilinear grid has one placeholder instead of a position."""
    if len(locations) != 2:
        return locations
    x, y = (location.variable for location in locations)
    if x.ndim != 2 or x.dims != y.dims:
        return locations
    absent = placeholders(x.values, y.values)
    return [
        replace(z, variable=z.variable.copy(data=np.where(absent, np.nan, z.variable)))
        for z in locations
    ]


def are_radians(angles: Sequence[tuple[str, xr.Variable, xr.Variable]]) -> bool:
    """Whether angles that state no units are in radians, as the fit's own were.

    Each item holds a role ("lon" or "lat"), the given angles, and the fit's angles in
    degrees. The given angles are radians unless they are too large to be, or lie near the
    fit's sites only if they are read as degrees.
    """
    near_as_degrees = near_as_radians = True
    for role, given, own in angles:
        values = given.values[np.abs(given.values) < LARGEST_COORDINATE]
        most = MOST_LONGITUDE if role == "lon" else MOST_LATITUDE
        if (np.abs(values) > np.radians(most)).any():
            return False
        near_as_degrees &= _lie_near(values, own.values)
        near_as_radians &= _lie_near(np.degrees(values), own.values)
    return near_as_radians or not near_as_degrees


def _lie_near(angles: Floats, known: Floats) -> bool:
    """Whether angles lie within the ``known`` ones' range, widened by half on each side."""
    low, high = np.nanmin(known), np.nanmax(known)
    apart = (angles - (low + high) / 2 + 180) % 360 - 180
    return bool((np.abs(apart) <= high - low + 1e-3).all())


def _in_degrees(location: Location, spherical: bool) -> Location:
    """Check that a longitude or a latitude can be in degrees, and give it those units.

    ``spherical`` is False under ``distance="euclidean"``, which accepts any values.
    """
    name, role, fixed = location.name, location.role, location.variable
    angle = role in ("lon", "lat")
    if not angle or (location.units and not spherical):
        return location
    if location.largest <= (limit := location.most_degrees):
        return replace(location, units="degrees")
    if not spherical:
        return location
    drop = "Mask any fill values"
    if fixed.ndim == 1 and (np.abs(location.variable.values) <= limit).mean() > 0.5:
        kept = Message(
            "(abs({ds}[{name!r}]) <= {limit:g}).values", name=name, limit=limit
        )
        drop = Message(
            "Drop any fill values, as with {ds}.isel({{{dim!r}: {kept}}})",
            dim=fixed.dims[0],
            kept=kept,
        )
    raise ValueError(
        Message(
            "{name!r} reaches {largest:g}, which is no {role} in degrees. {drop}, or "
            "pass {distance='euclidean'} if it is not an angle.",
            name=name,
            largest=location.largest,
            role=role,
            drop=drop,
        )
    )


def _without_fills(name: Hashable, coordinate: xr.Variable) -> Floats:
    """Return a coordinate as floats, with NaN for huge fill values.

    Fill values in a one-dimensional coordinate are refused instead.
    """
    values = coordinate.values.astype(float)
    filled = np.isfinite(values) & (np.abs(values) > LARGEST_COORDINATE)
    if filled.any() and coordinate.ndim == 1:
        raise ValueError(
            Message(
                "The coordinate {name!r} reaches {fill:g}, which looks like a fill "
                "value. Drop those entries, as with {ds}.isel({{{dim!r}: "
                "(abs({ds}[{name!r}]) < {limit:g}).values}}).",
                name=name,
                fill=values[filled][0],
                dim=coordinate.dims[0],
                limit=LARGEST_COORDINATE,
            )
        )
    return np.where(filled, np.nan, values)


def _rounding(dtype: np.dtype[np.generic], values: Floats) -> float:
    """Bound the rounding error of a coordinate that was stored in the type ``dtype``."""
    known = values[np.isfinite(values)]
    if not known.size or dtype.kind != "f":
        return 0.0
    by_type = float(np.spacing(np.abs(known).max().astype(dtype)))
    return max(by_type, storage_error(known))


def fixed_in_space(
    name: Hashable,
    variable: xr.Variable,
    space: Collection[Hashable],
    fields: Collection[Hashable] = (),
) -> xr.Variable:
    """Reduce a location to its ``space`` dimensions, and raise if it varies along others.

    Concatenating or unstacking copies a location along other dimensions, such as time.
    ``fields`` names the variables to unmix, for the error message.
    """
    others = [dim for dim in variable.dims if dim not in space]
    if not others:
        return xr.Variable(variable.dims, variable.values, variable.attrs)
    # fmin and fmax skip the NaN that unstacking leaves where a site was not observed.
    whole, axes = variable.values, variable.get_axis_num(others)
    low, high = np.fmin.reduce(whole, axes), np.fmax.reduce(whole, axes)
    if (low < high).any():
        # The remedy names the variables, since stacking also broadcasts the fields of
        # other grids along the list.
        named = Message(" and {variables=variables}", variables=list(fields)) * bool(
            fields
        )
        raise ValueError(
            Message(
                "The location {name!r} changes along {others}. For moving sites, pass "
                "a list of observations: {ds}.stack(sample={dims!r}){named}. Or fit "
                "one entry at a time, as with {code}.",
                name=name,
                others=quoted(others),
                dims=list(variable.dims),
                named=named,
                code=call("isel", others[0], 0),
            )
        )
    return xr.Variable([d for d in variable.dims if d in space], low, variable.attrs)


def own_coordinate(inventory: Inventory, dim: Hashable) -> Location:
    """Return a dimension's numeric coordinate, or 0, 1, 2, ... cells if it has none."""
    entry, role = inventory.entries.get(dim), inventory.by_name[dim]
    role_name = role if role in ("x", "y", "z") else ""
    if entry is None or entry.variable.dtype.kind not in "iuf":
        cells = np.arange(inventory.sizes[dim], dtype=float)
        return Location(dim, xr.Variable([dim], cells), role_name, "cells")
    return Location.read(entry, entry.variable, role_name, radians=False)
