"""The coordinates and attributes with which results are labelled."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.arrays import plain
from xsbss._cf.attributes import attribute, holds_dates, named_in
from xsbss._cf.bookkeeping import only_grid_mapping
from xsbss._cf.labels import self_contained, without_storage
from xsbss._cf.values.decoding import PACKING
from xsbss._cf.values.validity import Packing


def coords_on(
    ds: xr.Dataset, dims: Collection[Hashable], omit: Collection[Hashable] = ()
) -> dict[Hashable, Any]:
    """Return the coordinates on some dimensions, in a form that NetCDF can hold."""
    stacked = [d for d in dims if d in ds.indexes and ds.indexes[d].nlevels > 1]
    coords = {
        name: as_written(name, plain(variable))
        for name, variable in ds.reset_index(stacked).coords.variables.items()
        if set(variable.dims) <= set(dims) and name not in ("component", *omit)
    }
    return {name: self_contained(x, coords) for name, x in coords.items()}


def labelled_latent(
    latent: xr.Variable,
    coords: Mapping[Hashable, Any],
    like: xr.Variable,
) -> xr.DataArray:
    """Name and number latent fields, and give them the grid mapping of ``like``."""
    numbers = np.arange(1, latent.sizes["component"] + 1)
    coords = {**coords, "component": xr.Variable("component", numbers)}
    latent.attrs = {"long_name": "latent field"}
    latent = with_grid_mapping(latent, like, coords)
    labelled = xr.DataArray(latent, coords, name="latent")
    labelled.encoding = latent.encoding
    return labelled


def as_written(name: Hashable, coordinate: xr.Variable) -> xr.Variable:
    """Return a coordinate that will be written whole, whatever file it was joined from.

    Joined files keep the first one's encoding, in which later values may not fit.
    """
    coordinate, packing = coordinate.copy(deep=False), Packing.of(coordinate)
    timed = holds_dates(coordinate) or coordinate.dtype.kind == "m"
    if timed or packing.is_scaled:
        coordinate.attrs = without_storage(name, coordinate)
        kept = {
            k: v for k, v in coordinate.encoding.items() if k not in (*PACKING, "dtype")
        }
        if timed and packing.dtype.kind == "f":
            kept["dtype"] = np.dtype(float)
        coordinate.encoding = kept
    return coordinate


def with_grid_mapping(
    variable: xr.Variable, like: xr.Variable, coords: Mapping[Hashable, xr.Variable]
) -> xr.Variable:
    """Name the grid mapping among some coordinates, as another variable does."""
    variable, named = variable.copy(deep=False), named_in(like, "grid_mapping")
    if named and set(named) <= set(coords):
        mapping = attribute(like, "grid_mapping")
    elif held := only_grid_mapping(coords):
        mapping = str(held[0])
    else:
        return variable
    variable.attrs = {k: v for k, v in variable.attrs.items() if k != "grid_mapping"}
    # Attributes outlive arithmetic, but rioxarray holds this one in the encoding.
    (variable.attrs if "grid_mapping" in like.attrs else variable.encoding).update(
        grid_mapping=mapping
    )
    variable.encoding["_FillValue"] = np.nan  # Or else a GeoTIFF's gaps are not masked.
    return variable
