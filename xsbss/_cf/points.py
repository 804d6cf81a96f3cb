"""Turn shapely points, as geopandas and xvec hold them, into plain coordinates.

Points and their coordinate reference system (CRS) are read by their attributes, so
neither shapely nor pyproj is imported.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.inventory import Inventory
from xsbss._cf.labels import ON_GLOBE
from xsbss._cf.options import DataOptions
from xsbss._messages import Message


def holds_geometries(variable: xr.Variable) -> bool:
    """Whether a variable is a list of shapely geometries."""
    on_disk = not getattr(variable, "_in_memory", True)
    if variable.ndim != 1 or variable.dtype.kind != "O" or on_disk:
        return False
    return hasattr(next((x for x in variable.values if x is not None), 0), "geom_type")


def with_points_located(ds: xr.Dataset) -> xr.Dataset:
    """Add the coordinates of a variable of points, unless its sites already have some.

    They are lon and lat if the CRS is geographic, and otherwise x and y. All geometries
    become text, which NetCDF can hold.
    """
    held = {name: x for name, x in ds.variables.items() if holds_geometries(x)}
    systems = {
        x: getattr(ds.xindexes.get(x) or held[x].data, "crs", None) for x in held
    }
    for name, variable in held.items():
        attrs = {k: str(v) if k == "crs" else v for k, v in variable.attrs.items()}
        text = {name: (variable.dims, variable.values.astype(str), attrs)}
        assign = xr.Dataset.assign_coords if name in ds.coords else xr.Dataset.assign
        ds = assign(ds.drop_vars([name]), text)
    for name, variable in held.items():
        if {x.geom_type for x in variable.values if x is not None} != {"Point"}:
            continue
        coords = _coordinates(variable, systems[name])
        located = Inventory(ds, DataOptions()).is_located(variable.dims)
        if not located and not coords.keys() & ds.variables.keys():
            _refuse_missing(name, variable)
            ds = ds.assign_coords(coords)
    return ds


def _coordinates(points: xr.Variable, crs: Any) -> dict[Hashable, xr.Variable]:
    """Return the points' two coordinates, their z if all have one, and any grid mapping."""
    rows = [() if x is None or x.is_empty else x.coords[0] for x in points.values]
    values = np.array([(*row, np.nan, np.nan, np.nan)[:3] for row in rows]).T
    labels: dict[str, dict[str, str]] = {"x": {}, "y": {}}
    mapping: dict[Hashable, xr.Variable] = {}
    if crs is not None and crs.is_geographic:
        labels = ON_GLOBE
    elif crs is not None:
        units = {"units": crs.axis_info[0].unit_name.replace("metre", "m")}
        labels = {
            x: {"standard_name": f"projection_{x}_coordinate"} | units for x in "xy"
        }
        mapping["point_crs"] = xr.Variable((), 0, crs.to_cf())
    if np.isfinite(values[2]).all() and np.ptp(values[2]):
        labels = labels | {"height": {"axis": "Z", "positive": "up"}}
    return mapping | {
        name: xr.Variable(points.dims, x, attrs)
        for (name, attrs), x in zip(labels.items(), values, strict=False)
    }


def _refuse_missing(name: Hashable, points: xr.Variable) -> None:
    if absent := [i for i, x in enumerate(points.values) if x is None or x.is_empty]:
        raise ValueError(
            Message(
                "{name!r} has no point at {count:,} sites. Drop them first, as with "
                "{ds}.drop_isel({{{dim!r}: {absent}}}).",
                name=name,
                count=len(absent),
                dim=points.dims[0],
                absent=absent,
            )
        )
