"""Load the coordinates that locate the data's sites, or the targets of a prediction."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.layout import Layout
from xsbss._cf.values.units import require_same_units
from xsbss._checks import call, dropping_missing, quoted
from xsbss._messages import Message
from xsbss._typing import Floats

#: The largest absolute values that still pass for degrees of longitude and latitude.
MOST_LONGITUDE, MOST_LATITUDE = 400, 90.001

#: The magnitude beyond which a coordinate is taken for a fill value. The usual large
#: fill values start at 1e20, or just below it after rounding.
LARGEST_COORDINATE = 9e19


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

    @classmethod
    def read(
        cls, entry: Entry, variable: xr.Variable, role: str, angle: bool
    ) -> Location:
        """Load an entry's ``variable`` as floats; if an ``angle`` in radians, as degrees.

        The data's coordinates and those of a prediction's targets are both read here.
        """
        values, units = _without_fills(entry.name, variable), entry.units.text
        if was_radians := angle and entry.units.radians:
            values, units = np.degrees(values), "degrees"
        return cls(
            entry.name, xr.Variable(variable.dims, values), role, units, was_radians
        )

    @property
    def largest(self) -> float:
        """The largest absolute value."""
        return float(np.fmax.reduce(np.abs(self.variable.values), None))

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
        if len(roles) != 2 or any(x.units.text in ("m", "km") for x in entries):
            raise ValueError(
                Message(
                    "{distance='great_circle'} needs a longitude and a latitude. Name "
                    "them with {coords=}, or pass {distance='euclidean'}."
                )
            )
        roles = ["lon", "lat"]
    return [
        _location(entry, role, layout, spherical=distance != "euclidean")
        for entry, role in zip(entries, roles, strict=True)
    ]


def _location(entry: Entry, role: str, layout: Layout, spherical: bool) -> Location:
    """Load one coordinate, and check that a longitude or a latitude can be in degrees.

    ``spherical`` is False under ``distance="euclidean"``, which accepts any values.
    """
    name, angle = entry.name, role in ("lon", "lat")
    fixed = fixed_in_space(name, entry.variable, layout.space, layout.variables)
    location = Location.read(entry, fixed, role, angle and spherical)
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


def location_like(
    entry: Entry, like: Location, times: tuple[Hashable, ...]
) -> xr.Variable:
    """Read a coordinate of a prediction's targets to match ``like``, the data's own.

    The units must agree, and longitudes are moved by whole turns towards the data's
    range. ``times`` are the dimensions along which the targets' times run.
    """
    name, variable = entry.name, entry.variable.to_base_variable()
    if variable.dtype.kind not in "iuf":
        raise ValueError(f"{name!r} in at must hold numbers, not {variable.dtype}.")
    if times and set(times) < set(variable.dims):
        with contextlib.suppress(ValueError):  # Targets may move, as on a track.
            variable = fixed_in_space(name, variable, set(variable.dims) - set(times))
    refuse_missing(name, variable)
    own = Location.read(entry, variable, like.role, angle := like.units == "degrees")
    if own.units and like.units not in ("", "cells", own.units):
        require_same_units(name, (own.units, "at"), (like.units, "the model's data"))
    if angle and like.role in ("lon", "lat") and own.largest > own.most_degrees:
        raise ValueError(
            f"{name!r} in at reaches {own.largest:g}, which is no {like.role} in degrees. "
            "Convert it, or check that the two are not swapped."
        )
    if not like.is_longitude:
        return own.variable
    # Use the data's convention for longitudes: on a plane, -170 lies far from 190.
    low, high = np.nanmin(like.variable.values), np.nanmax(like.variable.values)
    values = own.variable.values
    turns = np.round((values - (low + high) / 2) / 360) * (
        (values < low) | (values > high)
    )
    return xr.Variable(variable.dims, values - 360 * turns)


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
    values = _without_fills(dim, entry.variable)
    return Location(dim, xr.Variable([dim], values), role_name, entry.units.text)


def refuse_missing(name: Hashable, variable: xr.Variable) -> None:
    """Raise if a coordinate in ``at`` has no values, or holds NaN, NaT or a fill value."""
    missing = variable.isnull().values
    if variable.dtype.kind in "iuf":
        missing = ~(np.abs(variable.values) < LARGEST_COORDINATE)
    if not variable.size:
        raise ValueError(f"{name!r} in at is empty. Give at least one value.")
    if missing.any():
        how = "Drop them"
        if variable.ndim == 1:
            how += Message(
                ", as with {dropping}",
                dropping=dropping_missing(name, variable.dims[0]),
            )
        raise ValueError(
            Message(
                "{name!r} in at is missing at {count:,} of {size:,} points. {how}.",
                name=name,
                count=missing.sum(),
                size=missing.size,
                how=how,
            )
        )
