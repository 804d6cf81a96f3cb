"""Check the names of the outputs, and write them.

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

from xsbss._cli.messages import concerning, failure
from xsbss._engine.running.cluster import cluster_client
from xsbss._files import (
    check_name,
    is_zarr,
    naming_the_cause,
    replacing,
    require_zarr,
    wants_zarr,
)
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


def write_all(results: Mapping[Path, xr.Dataset]) -> None:
    """Write each result under a temporary name, and rename them once all are written."""
    with ExitStack() as renames:
        for path, ds in results.items():
            try:
                temporary = renames.enter_context(replacing(path))
                with naming_the_cause(temporary, path):
                    _write(ds, temporary, wants_zarr(path))
            except OSError as error:
                raise failure([path], error.strerror or str(error)) from error
            except RuntimeError as error:  # NetCDF does not say which file failed.
                cause = f"{error}, while this was written or its inputs were read."
                raise failure([path], cause) from error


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
