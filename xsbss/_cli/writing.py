"""Write results as CF files.

A failure leaves no partial output, and leaves any existing file as it was.
"""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import dask.base
import dask.config
import dask.local
import dask.system
import xarray as xr

import xsbss
from xsbss._cf.attributes import attribute, holds_dates, named_in
from xsbss._cf.labels import self_contained
from xsbss._cli.messages import concerning, failure
from xsbss._engine.execute import cluster_client
from xsbss._files import check_name, is_zarr, replacing, require_zarr, wants_zarr
from xsbss._prediction.result import Prediction
from xsbss._results.labels import as_written
from xsbss._results.model_file import write


def check_outputs(
    outputs: Sequence[Path], inputs: Sequence[Path], *, overwrite: bool
) -> None:
    """Refuse, before any work, outputs that cannot or must not be written."""
    for i, path in enumerate(outputs):
        if any(_overlap(path, other) for other in inputs):
            raise failure([path], "An input is never replaced. Choose another name.")
        if any(_overlap(path, other) for other in outputs[:i]):
            raise failure([path], "Two outputs cannot share a name. Choose another.")
        if not os.access(path.resolve().parent, os.W_OK):
            raise failure([path], "Its folder does not exist, or cannot be written to.")
        with concerning(path):
            check_name(path)
            if wants_zarr(path):
                require_zarr()
        if not path.exists():
            continue
        if not (is_zarr(path) if wants_zarr(path) else path.is_file()):
            kind = "Zarr store" if wants_zarr(path) else "file"
            raise failure([path], f"This exists and is no {kind}. Choose another name.")
        if not overwrite:
            raise failure([path], "This exists. Pass --overwrite to replace it.")


def _overlap(a: Path, b: Path) -> bool:
    """Whether two paths are one file under any names, or one lies inside the other."""
    a, b = a.resolve(), b.resolve()
    same = a.exists() and b.exists() and a.samefile(b)
    return same or a.is_relative_to(b) or b.is_relative_to(a)


def latent_dataset(
    latent: xr.DataArray, source: xr.Dataset, history: str
) -> xr.Dataset:
    """Return latent fields as a CF Dataset, with the bounds and history of ``source``."""
    ds = latent.assign_attrs(units="1").to_dataset().copy()
    ds["component"].attrs["long_name"] = "component, strongest first"
    return _as_cf(ds, source, "Latent fields", history)


def prediction_dataset(
    prediction: Prediction, source: xr.Dataset, title: str, history: str
) -> xr.Dataset:
    """Return a prediction as a CF Dataset.

    Each variable names its standard error in ``ancillary_variables`` (CF section 3.4).
    """
    ds = prediction.mean.copy()
    for name, error in prediction.std.data_vars.variables.items():
        other = f"{name}_standard_error"
        while other in ds.variables:
            other += "_"
        ds[other], ds[name].attrs["ancillary_variables"] = error, other
    return _as_cf(ds, source, title, history)


def _as_cf(ds: xr.Dataset, source: xr.Dataset, title: str, history: str) -> xr.Dataset:
    """Add CF's grid mapping, bounds and global attributes to a Dataset of results.

    ``source`` is the Dataset from which the results took their coordinates.
    """
    fields = list(ds.data_vars)
    for name in fields:
        if mapping := attribute(variable := ds.variables[name], "grid_mapping"):
            variable.encoding.pop("grid_mapping", None)
            variable.attrs["grid_mapping"] = mapping
            ds = ds.reset_coords(
                [x for x in named_in(variable, "grid_mapping") if x in ds.coords]
            )
    for name in set(ds.coords) & set(source.variables):
        for pointer in "bounds", "climatology":
            bounds = attribute(source.variables[name], pointer)
            if bounds in source.variables and source[name].sizes == ds[name].sizes:
                ds[name].attrs[pointer] = bounds
                ds[bounds] = self_contained(
                    as_written(bounds, source[bounds].variable), ()
                )
    for name, variable in ds.variables.items():
        if name not in fields:
            variable.load().encoding = _encoding(variable)
    ds.attrs = {
        "Conventions": "CF-1.11",
        "title": title,
        "source": f"xsbss {xsbss.__version__}",
        "history": f"{history}\n{source.attrs.get('history', '')}".strip(),
    }
    ds.attrs |= _feature_type(ds, source)
    return ds


def _feature_type(ds: xr.Dataset, source: xr.Dataset) -> dict[str, str]:
    """Return the ``featureType`` attribute for ``ds``, if any, and mend its ``cf_role``.

    CF wants the two together. So ``ds`` is changed in place: it gets the source's
    ``cf_role`` variables, or loses those attributes if its type is "point" or absent.
    """
    roles = [x for x in ds.variables.values() if "cf_role" in x.attrs]
    links = {"sample_dimension", "instance_dimension"}
    # A ragged array has become a list, in which each observation stands alone.
    ragged = any(links & x.attrs.keys() for x in source.variables.values())
    kind = "point" if ragged else str(source.attrs.get("featureType", ""))
    if kind.lower() in ("", "point"):
        for variable in roles:
            del variable.attrs["cf_role"]
        return {"featureType": kind} if kind else {}
    for name, variable in source.variables.items():
        if "cf_role" in variable.attrs and set(variable.dims) <= set(ds.dims):
            ds.coords[name] = xr.Variable(
                variable.dims, variable.values, variable.attrs
            )
    return {"featureType": kind}


def _encoding(coordinate: xr.Variable) -> dict[str, object]:
    """Return a coordinate's encoding for the output file.

    It keeps how dates were stored, but not the input's chunks and compression.
    """
    kept = ("units", "calendar", "dtype") if holds_dates(coordinate) else ()
    encoding = {key: value for key, value in coordinate.encoding.items() if key in kept}
    return encoding if coordinate.isnull().any() else encoding | {"_FillValue": None}


def write_all(results: Mapping[Path, xr.Dataset]) -> None:
    """Write each result under a temporary name, and rename them once all are written."""
    with ExitStack() as renames:
        for path, ds in results.items():
            try:
                _write(ds, renames.enter_context(replacing(path)), wants_zarr(path))
            except OSError as error:
                raise failure([path], error.strerror or str(error)) from error


def _write(ds: xr.Dataset, path: Path, as_zarr: bool) -> None:
    """Compute and write one Dataset, on local threads unless a cluster is in use."""
    # Leaving our own pool waits for its tasks, so none goes on writing after a failure.
    threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    # Use threads, since other processes could not share the lock of a NetCDF file.
    local = (
        cluster_client() is None
        and dask.base.get_scheduler() is not dask.local.get_sync
    )
    scheduler = {"scheduler": "threads"} if local else {}
    with ThreadPoolExecutor(threads) as pool, dask.config.set(scheduler, pool=pool):
        if as_zarr:  # Zarr needs chunks of equal size along each dimension.
            even = {dim: max(sizes) for dim, sizes in ds.chunks.items()}
            ds = ds.assign(
                {n: x.variable.chunk(even) for n, x in ds.items() if x.chunks}
            )
        write(ds, path, as_zarr=as_zarr)
