"""Read the places of a prediction's targets by the rules of the data's own."""

import contextlib
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xsbss._cf.arrays import refuse_missing
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.space.locations import (
    Location,
    are_radians,
    fixed_in_space,
    without_placeholders,
)
from xsbss._cf.space.reading import Space
from xsbss._cf.values.units import require_same_units
from xsbss._checks import quoted, warn
from xsbss._geometry.curvilinear import without_holes
from xsbss._geometry.metric import GreatCircle
from xsbss._typing import Floats


def read_places(
    entries: Sequence[Entry | None],
    locations: Sequence[Location],
    times: tuple[Hashable, ...],
) -> list[Location]:
    """Read the targets' coordinates to match the data's ``locations``.

    ``entries`` has one item for each location: None keeps a scalar of the data's.
    ``times`` are the dimensions along which the targets' times run.
    """
    given = {i: _loaded(x, times) for i, x in enumerate(entries) if x is not None}
    unstated = [
        (x, (like.role, given[i], like.variable))
        for i, (x, like) in enumerate(zip(entries, locations, strict=True))
        if x is not None and like.was_radians and not x.units.text
    ]
    by_default = are_radians([angle for _, angle in unstated])
    if not by_default:
        warn(
            f"{quoted([x.name for x, _ in unstated])} in at do not suit the radians of "
            "the model's data, and are taken for degrees. State their units to silence this."
        )
    places = []
    for i, (entry, like) in enumerate(zip(entries, locations, strict=True)):
        if entry is None:
            places.append(like)
            continue
        radians = entry.units.radians
        if like.was_radians and not entry.units.text:
            radians = by_default
        radians &= like.units == "degrees"
        places.append(Location.read(entry, given[i], like.role, radians))
    pairs = zip(without_placeholders(places), locations, strict=True)
    return [_matched(own, like) for own, like in pairs]


def _loaded(entry: Entry, times: tuple[Hashable, ...]) -> xr.Variable:
    """Check a coordinate of the targets, and drop any times along which it is only copied."""
    name, variable = entry.name, entry.variable.to_base_variable()
    if variable.dtype.kind not in "iuf":
        raise ValueError(f"{name!r} in at must hold numbers, not {variable.dtype}.")
    if times and set(times) < set(variable.dims):
        with contextlib.suppress(ValueError):  # Targets may move, as on a track.
            variable = fixed_in_space(name, variable, set(variable.dims) - set(times))
    # As in the data, only a curvilinear grid may have cells without a position.
    if variable.ndim < 2 or not variable.notnull().any():
        refuse_missing(name, variable)
    return variable


def _matched(own: Location, like: Location) -> Location:
    """Check a target's units against the data's, and move longitudes towards their range."""
    if own.units and like.units not in ("", "cells", own.units):
        require_same_units(
            own.name, (own.units, "at"), (like.units, "the model's data")
        )
    angle = like.units == "degrees" and like.role in ("lon", "lat")
    if angle and own.largest > own.most_degrees:
        raise ValueError(
            f"{own.name!r} in at reaches {own.largest:g}, which is no {like.role} in "
            "degrees. Convert it, or check that the two are not swapped."
        )
    if not like.is_longitude:
        return own
    # Use the data's convention for longitudes: on a plane, -170 lies far from 190.
    turned = _towards(own.variable.values, like.variable.values)
    return replace(own, variable=own.variable.copy(data=turned))


def _towards(longitudes: Floats, known: Floats) -> Floats:
    """Move the longitudes that lie outside the ``known`` ones by whole turns towards them."""
    low, high = np.nanmin(known), np.nanmax(known)
    outside = (longitudes < low) | (longitudes > high)
    turns = np.round((longitudes - (low + high) / 2) / 360) * outside
    return np.asarray(longitudes - 360 * turns)


def nominal_axes(data: Inventory, space: Space) -> list[Hashable]:
    """List the dimensions whose nominal axes, such as xh and yh, targets may be given on.

    Axes that are called lon and lat do not count, since those names mean true places.
    """
    dims = space.locations[0].variable.dims if space.locations else ()
    if len(dims) != 2 or {data.roles.get(dim) for dim in dims} != {"lon", "lat"}:
        return []
    return [] if any(data.by_name[dim] in ("lon", "lat") for dim in dims) else [*dims]


def with_true_positions(
    at: xr.Dataset, dims: list[Hashable], data: Inventory, space: Space
) -> xr.Dataset:
    """Add the true positions of targets that are given on the nominal axes ``dims``."""
    from scipy.interpolate import RegularGridInterpolator  # Slow to import.

    lon, lat = (x.variable.transpose(*dims).values for x in space.locations)
    centres = without_holes(GreatCircle().embed([lon, lat]))
    axes = [data[dim].variable.values for dim in dims]
    interpolate = RegularGridInterpolator(
        axes, centres, bounds_error=False, fill_value=None
    )
    wanted = xr.broadcast(*(xr.DataArray(at.variables[dim]) for dim in dims))
    points = np.stack(wanted, axis=-1).astype(float)
    east = [data.roles[dim] for dim in dims].index("lon")
    points[..., east] = _towards(points[..., east], axes[east])
    found = GreatCircle().located(interpolate(points).reshape(*points.shape[:-1], 3))
    return at.assign_coords(
        {
            x.name: (wanted[0].dims, values, {"units": f"degrees_{direction}"})
            for x, values, direction in zip(
                space.locations, found, ("east", "north"), strict=True
            )
        }
    )
