"""From maps to the modes' series and back, for any times."""

from collections.abc import Hashable, Mapping
from functools import partial

import numpy as np
import xarray as xr

from xsbss._anomalies.alignment import Alignment
from xsbss._anomalies.climatology import LARGEST_CYCLE
from xsbss._cf.arrays import pointwise
from xsbss._cf.inventory import Inventory
from xsbss._cf.tidy import tidied
from xsbss._engine.linear import linear_map
from xsbss._engine.probes.audit import refuse_fill_values
from xsbss._engine.source import Chunk
from xsbss._fit.transform import chosen_latent
from xsbss._modes.matching import cells_in
from xsbss._modes.reading import read_variable
from xsbss._modes.result import ModesResult, VariableMaps, merged
from xsbss._results.labels import coords_on
from xsbss._typing import Array

#: Data in memory are projected in pieces of this many values, as each is copied a few times.
_PIECE = 2**22


def to_series(result: ModesResult, ds: xr.Dataset) -> xr.DataArray:
    """Project a Dataset's maps on the modes, to ``(component, *all but the cells' dims)``."""
    ds = tidied(ds)
    if "component" in ds.dims:
        raise ValueError(
            "The data already have a dimension 'component'. Rename it first."
        )
    parts = [_projected(x, *_values(result, x, ds)) for x in result.variables]
    (total, held, frame), *others = parts
    for variable, (own, also, _) in zip(result.variables[1:], others, strict=True):
        if set(own.dims) != set(total.dims):
            raise ValueError(
                f"Apart from their cells, {result.variables[0].name!r} has the dimensions "
                f"{total.dims[1:]} and {variable.name!r} has {own.dims[1:]}. Give all "
                "variables the same ones."
            )
        total, held = total + own, held | also
    coords = coords_on(frame, held.dims)
    coords["component"] = result.fit.components
    series = xr.DataArray(total.where(held), coords, name="latent")
    return series.assign_attrs(long_name="series of mode")


def _values(
    result: ModesResult, variable: VariableMaps, ds: xr.Dataset
) -> tuple[xr.Variable, xr.Dataset]:
    """Return a variable's masked values in a Dataset, and a Dataset with their coordinates."""
    (values,) = variable.features.split(ds)
    if variable.cells.listed and values.ndim == 1:
        field = read_variable(ds, variable.name, result.options, load_bounds=False)
        return field.values[0], field.frame
    locating = {*Inventory(ds, result.options).roles, result.options.time}
    locating -= {x.name for x in result.variables}
    return values, ds.set_coords([name for name in ds.data_vars if name in locating])


def _projected(
    variable: VariableMaps, values: xr.Variable, ds: xr.Dataset
) -> tuple[xr.Variable, xr.Variable, xr.Dataset]:
    """Return a variable's part of the series, which maps have data, and their coordinates."""
    entries, alignment = cells_in(variable, ds, values.sizes, "The data"), None
    if (climatology := variable.climatology) is not None:
        ds = climatology.columns.with_usual_bounds(ds, values.sizes)
        alignment = Alignment.of(climatology, ds, values.sizes)
        ds = climatology.columns.with_shifts(ds, values.sizes)
    filters, center = variable.filters.isel(entries), variable.center.isel(entries)

    def project(keys: Mapping[Hashable, slice]) -> tuple[xr.Variable, xr.Variable]:
        own = _anomalies(
            variable.name, values.isel(keys), alignment and alignment.isel(keys)
        )
        observed = abs(own) < np.inf
        centred = xr.DataArray((own - center.fillna(0)).where(observed, 0))
        sums = xr.dot(xr.DataArray(filters), centred, dim=center.dims, optimize=True)
        return sums.variable, observed.any(center.dims)

    others = [dim for dim in values.dims if dim not in center.dims]
    if values.chunks is not None or values.size <= _PIECE or not others:
        return *project({}), ds
    dim = max(others, key=values.sizes.__getitem__)
    step = max(_PIECE * values.sizes[dim] // values.size, 1)
    pieces = (
        project({dim: slice(i, i + step)}) for i in range(0, values.sizes[dim], step)
    )
    sums, held = (xr.Variable.concat(x, dim) for x in zip(*pieces, strict=True))
    return sums, held, ds


def _anomalies(
    name: Hashable, values: xr.Variable, alignment: Alignment | None
) -> xr.Variable:
    """Return a variable's values as float64, less any baseline; lazily if they are lazy."""
    if alignment is None:
        return pointwise(partial(_checked, name), values)
    (data,) = alignment.apply(
        partial(_less_baseline, name), [values], 1, np.dtype(float)
    )
    return xr.Variable(values.dims, data)


def _checked(name: Hashable, values: Array) -> Array:
    """Return values as float64, after refusing any fill value among them."""
    refuse_fill_values([name], [values])
    return np.asarray(values, dtype=float)


def _less_baseline(name: Hashable, chunk: Chunk) -> Array:
    """Return a chunk's one variable less its baseline, as ``(1, *chunk.shape)``."""
    refuse_fill_values([name], chunk.values)
    return chunk.mapped(np.eye(1), np.zeros(1))


def _plus_baseline(chunk: Chunk) -> Array:
    """Return a chunk's one variable plus its baseline, as ``(1, *chunk.shape)``."""
    return linear_map(chunk.values, np.eye(1), plus=(np.zeros(1), chunk.baseline))


def from_series(result: ModesResult, latent: xr.DataArray) -> xr.Dataset:
    """Rebuild the variables from some or all of the modes' series."""
    latent, places = chosen_latent(latent, len(result.fit.components))
    # If the series correlate, each pattern also holds a little of the other modes.
    mixing = xr.Variable(
        ["mode", "component"], np.linalg.inv(result.between)[:, places]
    )
    return merged(_rebuilt(x, latent, mixing) for x in result.variables)


def _rebuilt(
    variable: VariableMaps, latent: xr.DataArray, mixing: xr.Variable
) -> xr.Dataset:
    """Rebuild one variable; ``mixing`` combines the patterns into one for each series."""
    cells, series = variable.center.dims, latent.variable.transpose("component", ...)
    if shared := [dim for dim in series.dims if dim in cells]:
        raise ValueError(
            f"inverse_transform takes series such as modes.latent, but these also run "
            f"along {shared[0]!r}, as the cells do."
        )
    maps = np.tensordot(mixing.values, variable.patterns.values, (0, 0))
    patterns = xr.Variable(["component", *cells], maps)
    dims = series.dims[1:]
    if series.chunks is None and series[0].size * variable.center.size > LARGEST_CYCLE:
        length = max(LARGEST_CYCLE // (8 * variable.center.size), 1)
        series = series.chunk(dict.fromkeys(dims, 1) | dict.fromkeys(dims[-1:], length))
    sums = xr.dot(
        xr.DataArray(series), xr.DataArray(patterns), dim="component", optimize=True
    )
    values = sums.variable + variable.center
    coords = coords_on(variable.cells.frame, cells)
    coords |= coords_on(latent.coords.to_dataset(), dims)
    if variable.climatology is not None:
        frame = xr.Dataset(coords=coords)
        alignment = Alignment.of(variable.climatology, frame, values.sizes)
        (data,) = alignment.apply(_plus_baseline, [values], 1, np.dtype(float))
        values = xr.Variable(values.dims, data)
    return variable.features.assemble([values.astype(variable.dtype)], coords)
