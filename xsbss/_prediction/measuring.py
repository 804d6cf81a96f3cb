"""Choosing the coordinates and the metric in which a field's sites are kriged."""

import numpy as np
import xarray as xr

from xsbss._cf.field import Field
from xsbss._cf.space.locations import Location
from xsbss._geometry.chords import Chords, Subspace
from xsbss._geometry.metric import Euclidean, GreatCircle


def all_locations(field: Field) -> list[Location]:
    """Return the sites' coordinates, adding one for each grid axis that they do not cover."""
    locations = list(field.space.locations)
    covered = {dim for x in locations for dim in x.variable.dims}
    for dim, axis in field.space.grid.items():
        if dim not in covered:  # Such as the levels of a curvilinear grid.
            counted = xr.Variable([dim], np.argsort(axis.order).astype(float))
            own = field.frame.variables.get(dim, counted)
            own = own.to_base_variable() if own.dtype.kind in "iuf" else counted
            locations.append(Location(dim, own.astype(float), "", ""))
    return locations


def chords_for(field: Field, locations: list[Location]) -> Chords:
    """Return the straight-line metric in which to krige, over the given coordinates.

    If the coordinates have no common unit, each is measured in its own site spacing.
    """
    geometry = field.geometry
    angles = tuple(i for i, x in enumerate(locations) if x.role in ("lon", "lat"))
    angles *= isinstance(geometry.metric, GreatCircle)
    subspaces = [Subspace(angles, GreatCircle())] * bool(angles)
    subspaces += [
        Subspace((i,), Euclidean(), _period(field, x))
        for i, x in enumerate(locations)
        if i not in angles
    ]
    if not geometry.no_distance:
        return Chords(units=geometry.metric.units, subspaces=tuple(subspaces))
    spaced = []
    for subspace in subspaces:
        own = xr.broadcast(
            *(xr.DataArray(locations[i].variable) for i in subspace.columns)
        )
        spaced.append(subspace.in_spacings([x.values.ravel() for x in own]))
    return Chords(units="spacings", subspaces=tuple(spaced))


def _period(field: Field, location: Location) -> float | None:
    """Return the period of a coordinate whose axis wraps, in its own units; else None."""
    dims = location.variable.dims
    axis = field.space.grid.get(dims[0]) if len(dims) == 1 else None
    if axis is None or not (axis.axis.period and axis.step):
        return None
    return axis.axis.period * abs(axis.step)
