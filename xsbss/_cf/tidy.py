"""Undoing ways to store data that nothing else needs to know about."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._typing import Array


def tidied(ds: xr.Dataset) -> xr.Dataset:
    """Return the data with NumPy's types, and any ragged array of CF's as a list."""
    return _unragged(_with_numpy_types(ds))


def _with_numpy_types(ds: xr.Dataset) -> xr.Dataset:
    converted: dict[Hashable, xr.Variable] = {
        name: xr.Variable(variable.dims, _from_pandas(variable), variable.attrs)
        for name, variable in ds.variables.items()
        if not isinstance(variable.dtype, np.dtype) and variable.ndim == 1
    }
    if not converted:
        return ds
    coords = {name: converted.pop(name) for name in ds.coords if name in converted}
    return ds.assign(converted).assign_coords(coords)


def _from_pandas(variable: xr.Variable) -> Array:
    index = variable.to_index()
    if index.dtype.kind in "iuf":
        return np.asarray(index.to_numpy(float, na_value=np.nan))
    if index.dtype.kind == "M":
        return np.asarray(index.tz_convert(None))
    if hasattr(index, "to_timestamp"):
        return np.asarray(index.to_timestamp())
    return np.asarray(index, dtype=object).astype(str)


def _unragged(ds: xr.Dataset) -> xr.Dataset:
    """Give each observation its station's entries, to make a plain list."""
    for name, link in ds.variables.items():
        samples = attribute(link, "sample_dimension")
        stations = attribute(link, "instance_dimension")
        if link.ndim == 1 and samples in ds.dims:
            counts = np.nan_to_num(link.values).astype(np.int64)
            if counts.sum() != ds.sizes[samples]:
                raise ValueError(
                    f"{name!r} counts {counts.sum()} observations, but {samples!r} has "
                    f"{ds.sizes[samples]}. Pass the ragged array whole, and mask with "
                    "NaN what should be left out."
                )
            index = xr.Variable(samples, np.repeat(np.arange(len(counts)), counts))
            return _unragged(_spread(ds.drop_vars([name]), str(link.dims[0]), index))
        if link.ndim == 1 and stations in ds.dims:
            if not np.isin(link.values, np.arange(ds.sizes[stations])).all():
                raise ValueError(
                    f"{name!r} points to entries that {stations!r} lacks. Keep all of "
                    f"{stations!r}, and select along {link.dims[0]!r} instead."
                )
            index = xr.Variable(link.dims, link.values.astype(np.int64))
            return _unragged(_spread(ds.drop_vars([name]), stations, index))
    return ds


def _spread(ds: xr.Dataset, stations: str, index: xr.Variable) -> xr.Dataset:
    # As coordinates, the stations' heights and numbers are not taken for fields.
    described = [n for n, v in ds.data_vars.items() if stations in v.dims]
    return ds.set_coords(described).isel({stations: index}, missing_dims="ignore")
