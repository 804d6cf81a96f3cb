"""Convert special ways of storing data, so that no other module needs to know them.

These are pint quantities, pandas' extension types, shapely points, meshes without the
centres of their faces, and two compact forms of CF.

A ragged array (section 9.3) stores all stations' observations along one dimension, with a
count or an index that links them to the stations. Gathering (section 8.2) stores only
some cells of a grid, such as the land, with their flat indices.
"""

import math
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.points import with_points_located
from xsbss._cf.ugrid import with_centres
from xsbss._cf.values.decoding import masked
from xsbss._checks import quoted
from xsbss._typing import Array, Bools, Ints


def tidied(ds: xr.Dataset) -> xr.Dataset:
    """Return a Dataset with NumPy's types, plain coordinates, and compact forms expanded."""
    ds = _with_numpy_types(with_points_located(_without_quantities(ds)))
    return with_centres(_ungathered(_unragged(ds)))


def _without_quantities(ds: xr.Dataset) -> xr.Dataset:
    """Replace pint quantities by their magnitudes, with the units as an attribute."""
    if (pint := sys.modules.get("pint")) is None:
        return ds
    # Reading ``x.data`` would load the variables that are still on disk.
    held = {name: getattr(x, "_data", None) for name, x in ds.variables.items()}
    return _replaced(
        ds,
        {
            name: xr.Variable(
                x.dims,
                data.magnitude,
                x.attrs | {"units": f"{data.units:D}"},
                x.encoding,
            )
            for name, x in ds.variables.items()
            if isinstance(data := held[name], pint.Quantity)
        },
    )


def _replaced(ds: xr.Dataset, variables: dict[Hashable, xr.Variable]) -> xr.Dataset:
    """Replace the given variables of a Dataset, keeping coordinates as coordinates."""
    if not variables:
        return ds
    coords = {name: variables.pop(name) for name in ds.coords if name in variables}
    return ds.assign_coords(coords).assign(variables)


def _with_numpy_types(ds: xr.Dataset) -> xr.Dataset:
    """Convert one-dimensional variables of pandas' extension types to NumPy's types."""
    converted: dict[Hashable, xr.Variable] = {
        name: xr.Variable(variable.dims, _from_pandas(variable), variable.attrs)
        for name, variable in ds.variables.items()
        if not isinstance(variable.dtype, np.dtype) and variable.ndim == 1
    }
    return _replaced(ds, converted)


def _from_pandas(variable: xr.Variable) -> Array:
    """Convert an extension array to floats, dates without a time zone, or text."""
    index = variable.to_index()
    if index.dtype.kind in "iuf":
        return np.asarray(index.to_numpy(float, na_value=np.nan))
    if index.dtype.kind == "M":
        return np.asarray(index.tz_convert(None))
    if hasattr(index, "to_timestamp"):
        return np.asarray(index.to_timestamp())
    return np.asarray(index, dtype=object).astype(str)


def _unragged(ds: xr.Dataset) -> xr.Dataset:
    """Turn ragged arrays into a list of observations that carry their stations' data."""
    for name, link in ds.variables.items():
        samples = attribute(link, "sample_dimension")
        stations = attribute(link, "instance_dimension")
        if link.ndim == 1 and samples in ds.dims:
            # Slots reserved for future stations have NaN, or a negative fill value.
            counts = np.maximum(np.nan_to_num(link.values), 0).astype(np.int64)
            ds = _without_reserved(
                ds, samples, np.arange(ds.sizes[samples]) >= counts.sum()
            )
            if counts.sum() != ds.sizes[samples]:
                raise ValueError(
                    f"{name!r} counts {counts.sum()} observations, but {samples!r} has "
                    f"{ds.sizes[samples]}. Pass the ragged array whole, and mask with "
                    "NaN what should be left out."
                )
            index = xr.Variable(samples, np.repeat(np.arange(len(counts)), counts))
            return _unragged(_spread(ds.drop_vars([name]), str(link.dims[0]), index))
        if link.ndim == 1 and stations in ds.dims:
            used = np.asarray(link.values >= 0)
            if not used.all():
                ds = _picked(ds, {link.dims[0]: used})
                link = ds.variables[name]
            if not np.isin(link.values, np.arange(ds.sizes[stations])).all():
                raise ValueError(
                    f"{name!r} points to entries that {stations!r} lacks. Keep all of "
                    f"{stations!r}, and select along {link.dims[0]!r} instead."
                )
            index = xr.Variable(link.dims, link.values.astype(np.int64))
            return _unragged(_spread(ds.drop_vars([name]), stations, index))
    return ds


def _without_reserved(ds: xr.Dataset, samples: str, uncounted: Bools) -> xr.Dataset:
    """Drop the slots reserved for later observations (CF, section 9.6), if they are empty.

    ``uncounted`` marks the entries along ``samples`` that no station's count covers. If
    they hold data, the user has selected stations without their observations, and the
    Dataset is returned unchanged for the caller to refuse.
    """
    if not uncounted.any():
        return ds
    for name, variable in ds.data_vars.variables.items():
        if samples in variable.dims and variable.dtype.kind in "iuf":
            values = masked(name, variable.isel({samples: uncounted}), "none").values
            if len(np.unique(values)) > 1:
                return ds
    return ds.isel({samples: slice(int(uncounted.argmax()))})


def _ungathered(ds: xr.Dataset) -> xr.Dataset:
    """Turn gathered cells into a list of sites with coordinates, or back into their grid."""
    for name, cells in ds.variables.items():
        dims = attribute(cells, "compress").split()
        if cells.dims != (name,) or not dims or not set(dims) <= set(ds.dims):
            continue
        # Skip if no variable is gathered, or if others lie on the whole grid: those
        # would be cut down to the gathered cells.
        if not any(name in x.dims for x in ds.values()) or any(
            set(dims) < set(x.dims) for x in ds.values()
        ):
            continue
        shape = [ds.sizes[dim] for dim in dims]
        if not ((cells.values >= 0) & (cells.values < math.prod(shape))).all():
            raise ValueError(
                f"{name!r} numbers cells beyond the {math.prod(shape)} of {quoted(dims)}. "
                f"Keep those dimensions whole, and select along {name!r} instead."
            )
        places = np.unravel_index(cells.values.astype(np.int64), shape)
        if len(dims) > 2:  # Cells on several levels cannot be a list of sites.
            ds = _on_whole_grid(ds, name, dict(zip(dims, places, strict=True)))
        else:
            ds = ds.set_coords([n for n, x in ds.items() if set(dims) & set(x.dims)])
            ds = _picked(
                ds,
                {d: xr.Variable([name], x) for d, x in zip(dims, places, strict=True)},
            )
    return ds


def _on_whole_grid(
    ds: xr.Dataset, cells: Hashable, places: dict[str, Ints]
) -> xr.Dataset:
    """Scatter gathered variables over their grid, with NaN in the other cells.

    ``cells`` is the gathered dimension, and ``places`` gives each cell's index along
    each dimension of the grid.
    """
    entries = np.full([ds.sizes[dim] for dim in places], -1)
    entries[tuple(places.values())] = np.arange(ds.sizes[cells])
    index = xr.Variable(list(places), entries)
    scattered = {}
    for name, variable in ds.data_vars.variables.items():
        if cells in variable.dims:
            scattered[name] = whole = variable.isel({cells: index}).where(index >= 0)
            whole.attrs, whole.encoding = variable.attrs, variable.encoding
    return ds.drop_dims([cells]).assign(scattered)


def _spread(ds: xr.Dataset, stations: str, index: xr.Variable) -> xr.Dataset:
    """Copy each station's variables to its observations, whose station ``index`` gives."""
    # As coordinates, the stations' heights and numbers are not taken for fields.
    described = [n for n, v in ds.data_vars.items() if stations in v.dims]
    spread = _picked(ds.set_coords(described), {stations: index})
    # Each observation now stands alone.
    return spread.assign_attrs(featureType="point")


def _picked(ds: xr.Dataset, keys: Mapping[Any, Any]) -> xr.Dataset:
    """Index a Dataset by arrays, after loading the lists that are still on disk.

    NetCDF would read those one entry at a time, and again whenever they are used.
    """
    ds = ds.copy()
    for variable in ds.variables.values():
        if variable.ndim == 1 and variable.dims[0] in keys:
            # A list on dask is loaded only if it is shorter than what is picked from it.
            count = np.size(keys[variable.dims[0]])
            if variable.chunks is None or variable.size < count:
                variable.load()
    return ds.isel(keys, missing_dims="ignore")
