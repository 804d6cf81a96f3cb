"""Data larger than the workers' memory, and the cost of a large graph."""

import resource
import tempfile
import time
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import xarray as xr
from common import globe, mixed_values
from distributed import Client, LocalCluster

from xsbss._engine import graph

STEPS, FILES = 10, 121  # 2.5 GB of float32


def graph_size():
    for count in 1000, 10_000:
        ds = globe(
            da.zeros((8, 25 * count, 180, 360), chunks=(1, 25, -1, -1), dtype="f4")
        )
        start = time.perf_counter()
        with mock.patch.object(
            graph, "execute", side_effect=InterruptedError
        ) as execute:
            try:
                ds.sbss.fit()
            except InterruptedError:
                seconds = time.perf_counter() - start
        tasks = len(execute.call_args.args[0])
        print(
            f"{count} chunks of each variable: {tasks} tasks, built in {seconds:.2f} s"
        )


def peak_megabytes():
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def on_small_workers(folder):
    for i in range(FILES):
        ds = globe(mixed_values(8, (STEPS, 180, 360), seed=i))
        ds.assign_coords(time=i * STEPS + np.arange(STEPS)).to_netcdf(
            folder / f"{i:03}.nc"
        )
    ds = xr.open_mfdataset(sorted(folder.glob("*.nc")))
    print(f"{ds.nbytes / 1e9:.2f} GB in {FILES} files")
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="800MB",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        workers = set(client.nthreads())

        def step(name, work):
            start = time.perf_counter()
            result = work()
            killed = len(workers - set(client.nthreads()))
            print(
                f"{name}: {time.perf_counter() - start:.1f} s, {killed} workers killed"
            )
            return result

        model = step("fit", lambda: ds.sbss.fit(progress=False))
        step("bootstrap", lambda: model.bootstrap(rng=0))
        step(
            "latent.to_zarr",
            lambda: model.latent.to_zarr(folder / "a.zarr", consolidated=False),
        )
        step("latent.to_netcdf", lambda: model.latent.to_netcdf(folder / "latent.nc4"))
        for name, chunks in ("space", (-1, 15, 40)), ("time and space", (121, 45, 120)):
            path = folder / f"{name}.zarr"
            sizes = dict(zip(["time", "lat", "lon"], chunks, strict=True))
            for variable in ds.data_vars:
                part = (
                    ds[[variable]]
                    .compute(scheduler="synchronous")
                    .drop_encoding()
                    .chunk(sizes)
                )
                write = part.to_zarr(path, mode="a", consolidated=False, compute=False)
                write.compute(scheduler="threads")
            store = xr.open_zarr(path, consolidated=False)[list(ds.data_vars)]
            again = step(f"fit of Zarr chunked by {name}", store.sbss.fit)
            print(
                f"  differs by {float(abs(again.unmixing - model.unmixing).max()):.0e}"
            )
        print("workers' peak memory, MB:", list(client.run(peak_megabytes).values()))


if __name__ == "__main__":
    graph_size()
    with tempfile.TemporaryDirectory() as name:
        on_small_workers(Path(name))
