"""Writing results so that a failure leaves nothing, and harms nothing."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import dask.config
import dask.system
import xarray as xr

import xsbss
from xsbss._cf.attributes import attribute, holds_dates
from xsbss._cli.messages import failure
from xsbss._cli.reading import is_zarr, require_zarr
from xsbss._files import replacing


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
        if _wants_zarr(path):
            require_zarr(path)
        if not path.exists():
            continue
        if not (is_zarr(path) if _wants_zarr(path) else path.is_file()):
            kind = "Zarr store" if _wants_zarr(path) else "file"
            raise failure([path], f"This exists and is no {kind}. Choose another name.")
        if not overwrite:
            raise failure([path], "This exists. Pass --overwrite to replace it.")


def _overlap(a: Path, b: Path) -> bool:
    """Whether two paths are one file under any names, or one lies inside the other."""
    a, b = a.resolve(), b.resolve()
    same = a.exists() and b.exists() and a.samefile(b)
    return same or a.is_relative_to(b) or b.is_relative_to(a)


def _wants_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def latent_dataset(
    latent: xr.DataArray, source: xr.Dataset, history: str
) -> xr.Dataset:
    """Return latent fields as a CF file, with their source's bounds and history."""
    ds = latent.assign_attrs(units="1").to_dataset().copy()
    ds["component"].attrs["long_name"] = "component, strongest first"
    for name in list(ds.coords):
        for pointer in "bounds", "climatology":
            bounds = ds[name].attrs.pop(pointer, None)
            if bounds in source.variables:
                ds[name].attrs[pointer] = bounds
                ds[bounds] = source.variables[bounds].copy(deep=False)
    mappings = {attribute(v, "grid_mapping") for v in source.variables.values()}
    if len(mappings := mappings & set(map(str, source.variables))) == 1:
        (mapping,) = mappings
        ds["latent"].attrs["grid_mapping"] = mapping
        ds[mapping] = source.variables[mapping].copy(deep=False)
    for name, variable in ds.variables.items():
        if name != "latent":
            variable.load().encoding = _encoding(variable)
    ds.attrs = {
        "Conventions": "CF-1.11",
        "title": "Latent fields",
        "source": f"xsbss {xsbss.__version__}",
        "history": f"{history}\n{source.attrs.get('history', '')}".strip(),
    }
    return ds


def _encoding(coordinate: xr.Variable) -> dict[str, object]:
    """Keep how dates were written, but not the input's chunks and compression."""
    kept = ("units", "calendar", "dtype") if holds_dates(coordinate) else ()
    encoding = {key: value for key, value in coordinate.encoding.items() if key in kept}
    return encoding if coordinate.isnull().any() else encoding | {"_FillValue": None}


def write_all(results: Mapping[Path, xr.Dataset]) -> None:
    """Write each result under another name, and rename them once all are written."""
    with ExitStack() as renames:
        for path, ds in results.items():
            try:
                _write(ds, renames.enter_context(replacing(path)), _wants_zarr(path))
            except OSError as error:
                raise failure([path], error.strerror or str(error)) from error


def _write(ds: xr.Dataset, path: Path, as_zarr: bool) -> None:
    # With threads of our own, no task can outlive a failure and go on writing.
    threads = dask.config.get("num_workers", None) or dask.system.CPU_COUNT
    with ThreadPoolExecutor(threads) as pool, dask.config.set(pool=pool):
        if as_zarr:  # Its chunks must be of one size.
            even = {dim: max(sizes) for dim, sizes in ds.chunks.items()}
            lazy = {n: x.variable.chunk(even) for n, x in ds.items() if x.chunks}
            ds.assign(lazy).to_zarr(path)
        else:
            ds.to_netcdf(path, engine="netcdf4")
