"""From variables to latent fields and back, sample by sample."""

from collections.abc import Collection, Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xsbss._cf.arrays import plain, pointwise
from xsbss._cf.inventory import Inventory
from xsbss._cf.tidy import tidied
from xsbss._checks import quoted
from xsbss._engine.audit import refuse_fill_values
from xsbss._engine.source import linear_map
from xsbss._methods.solution import Solution
from xsbss._results.fit_result import FitResult
from xsbss._typing import Array, Floats


def to_latent(result: FitResult, ds: xr.Dataset) -> xr.DataArray:
    """Return the latent fields of a Dataset."""
    ds = _with_coordinates(result, tidied(ds))
    values = result.features.split(ds)
    dims = values[0].dims
    if "component" in dims:
        raise ValueError(
            "The data already have a dimension 'component'. Rename it first."
        )
    dtype = np.result_type(np.float32, *(_float_type(v.dtype) for v in values))
    if result.climatology is not None:
        pairs = zip(result.features.labels, values, strict=True)
        values = [pointwise(partial(_guarded, n), x, dtype=x.dtype) for n, x in pairs]
        values = result.climatology.applied(result.features, values, ds, -1)
    unmix = partial(_unmix, result.features.labels, result.solution, dtype)
    added = {"component": len(result.components)}
    latent = pointwise(unmix, *values, dtype=dtype, adds=added).transpose(
        "component", *dims
    )
    coords = _coords(ds, dims) | {"component": result.components}
    return xr.DataArray(
        latent, coords, name="latent", attrs={"long_name": "latent field"}
    )


def from_latent(result: FitResult, latent: xr.DataArray) -> xr.Dataset:
    """Return the part of the data that some components make."""
    if not isinstance(latent, xr.DataArray):
        raise TypeError(
            f"inverse_transform takes a DataArray such as model.latent, not "
            f"{type(latent).__name__}."
        )
    if "component" in latent.coords and "component" not in latent.dims:
        latent = latent.expand_dims("component")
    known = result.components.tolist()
    labels = latent["component"].values.tolist() if "component" in latent.coords else []
    if not labels or not set(labels) <= set(known) or len(set(labels)) < len(labels):
        raise ValueError(
            f"inverse_transform needs a coordinate 'component' with distinct labels "
            f"from 1 to {len(known)}, but found {quoted(labels) or 'none'}. Select "
            "from model.latent with .sel(component=...), keeping the coordinate."
        )
    dtype = _float_type(latent.dtype)
    mixing = result.solution.mixing[:, [known.index(label) for label in labels]]
    rows = zip(mixing, result.solution.center, strict=True)
    apply = partial(pointwise, input_core_dims=[["component"]])
    values = [apply(partial(_mix, *row), latent.variable) for row in rows]
    frame = latent.coords.to_dataset().drop_vars("component")
    if result.climatology is not None:
        values = result.climatology.applied(result.features, values, frame, +1)
    values = [value.astype(dtype) for value in values]
    coords = _coords(frame, values[0].dims, omit=result.features.levels)
    return result.features.assemble(values, coords)


def _with_coordinates(result: FitResult, ds: xr.Dataset) -> xr.Dataset:
    """Make coordinates of the places and times that are stored as data variables."""
    options = result.options
    locating = {*Inventory(ds, options).roles, *(options.coords or ()), options.time}
    locating -= {original.name for original in result.features.originals}
    return ds.set_coords([name for name in ds.data_vars if name in locating])


def _float_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return dtype if dtype.kind == "f" else np.dtype(float)


def _guarded(name: str, values: Array) -> Array:
    refuse_fill_values([name], [np.asarray(values)])
    return values


def _unmix(names: tuple[str, ...], fit: Solution, dtype: Any, *values: Array) -> Array:
    refuse_fill_values(names, values)
    return np.moveaxis(linear_map(values, fit.unmixing, fit.center, dtype), 0, -1)


def _mix(row: Floats, center: float, latent: Array) -> Floats:
    total = np.full(latent.shape[:-1], center)
    for i, weight in enumerate(row):
        total += weight * latent[..., i].astype(float)
    return total


def _coords(
    ds: xr.Dataset, dims: Collection[Hashable], omit: Collection[Hashable] = ()
) -> dict[Hashable, Any]:
    """Return the coordinates on some dimensions, in a form that NetCDF can hold."""
    stacked = [d for d in dims if d in ds.indexes and ds.indexes[d].nlevels > 1]
    return {
        name: plain(variable)
        for name, variable in ds.reset_index(stacked).coords.variables.items()
        if set(variable.dims) <= set(dims) and name not in ("component", *omit)
    }
