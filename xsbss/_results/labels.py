"""The coordinates and attributes with which results are labelled."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.arrays import plain
from xsbss._cf.attributes import attribute, holds_dates
from xsbss._cf.bookkeeping import only_grid_mapping
from xsbss._cf.labels import grid_mapping_among, self_contained, without_storage
from xsbss._cf.values.decoding import PACKING
from xsbss._cf.values.validity import Packing


def coords_on(
    ds: xr.Dataset, dims: Collection[Hashable], omit: Collection[Hashable] = ()
) -> dict[Hashable, Any]:
    """Return the coordinates of ``ds`` that lie on ``dims``, in a form that NetCDF can hold.

    A MultiIndex is split into its levels. ``component`` and the names in ``omit`` are
    left out.
    """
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
    """Wrap latent fields as a DataArray, with the grid mapping of the variable ``like``.

    The components are numbered from 1.
    """
    numbers = np.arange(1, latent.sizes["component"] + 1)
    coords = {**coords, "component": xr.Variable("component", numbers)}
    latent.attrs = {"long_name": "latent field"}
    latent = with_grid_mapping(latent, like, coords)
    labelled = xr.DataArray(latent, coords, name="latent")
    labelled.encoding = latent.encoding
    return labelled


def as_written(name: Hashable, coordinate: xr.Variable) -> xr.Variable:
    """Return a coordinate without any encoding that could corrupt it when it is written.

    Data joined from several files keep the first file's encoding, in which later values
    may not fit. So times and scaled values lose their packing and their stored dtype.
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
    """Return a copy of ``variable`` that names its CF grid mapping, if ``coords`` has one.

    The mapping is the one that ``like`` names, or else the only one among ``coords``.
    """
    variable, mapping = variable.copy(deep=False), grid_mapping_among(like, coords)
    # A mapping that names its own coordinates does not hold for others.
    if not mapping and ":" not in attribute(like, "grid_mapping"):
        mapping = "".join(map(str, only_grid_mapping(coords)))
    if not mapping:
        return variable
    variable.attrs = {k: v for k, v in variable.attrs.items() if k != "grid_mapping"}
    # Put it where `like` has it: attributes survive arithmetic, but rioxarray keeps
    # this one in the encoding.
    (variable.attrs if "grid_mapping" in like.attrs else variable.encoding).update(
        grid_mapping=mapping
    )
    variable.encoding["_FillValue"] = np.nan  # Or else a GeoTIFF's gaps are not masked.
    return variable
