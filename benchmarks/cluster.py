"""Data larger than the workers' memory, and the cost of a large graph.

Name some of the parts at the end of this file to run only those.
"""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import xarray as xr
from common import globe, mixed_values
from distributed import Client, LocalCluster

from xsbss import Anomalies
from xsbss._engine import graph

STEPS, FILES = 10, 121  # 2.5 GB of float32


def graph_size(_):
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


@contextmanager
def two_workers(memory):
    """Yield a function that times some work on a cluster, and reports the memory so far."""
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client:
        workers = set(client.nthreads())

        def step(name, work):
            start = time.perf_counter()
            result = work()
            seconds = time.perf_counter() - start
            print(
                f"{name}: {seconds:.1f} s, {len(workers - set(client.nthreads()))} workers "
                f"killed; peak MB: workers {max(client.run(peak_megabytes).values())}, "
                f"client and scheduler {peak_megabytes()}",
                flush=True,
            )
            return result

        yield step


def on_small_workers(folder):
    for i in range(FILES):
        ds = globe(mixed_values(8, (STEPS, 180, 360), seed=i))
        ds.assign_coords(time=i * STEPS + np.arange(STEPS)).to_netcdf(
            folder / f"{i:03}.nc"
        )
    ds = xr.open_mfdataset(sorted(folder.glob("*.nc")))
    print(f"{ds.nbytes / 1e9:.2f} GB in {FILES} files")
    with two_workers("800MB") as step:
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


def quarter_degree(steps, freq):
    """Return 8 variables of noise that the workers make, in chunks of 100 MB together."""
    rng = da.random.default_rng(0)
    shape, chunks = (steps, 721, 1440), (12, 181, 1440)
    ds = globe(da.zeros((8, *shape), dtype="f4"))
    values = {name: rng.random(shape, "f4", chunks=chunks) for name in ds}
    ds = ds.copy(data=values).assign_coords(lat=ds["lat"].values[::-1])  # As in ERA5.
    return ds.assign_coords(time=xr.date_range("2000", periods=steps, freq=freq))


def monthly_anomalies(folder):
    ds = quarter_degree(48, "MS")
    with two_workers("2GB") as step:
        step("plain fit", ds.sbss.fit)
        model = step(
            "usual fit", lambda: ds.sbss.fit(anomalies="month", weights="area")
        )
        step("bootstrap", lambda: model.bootstrap(rng=0))
        path = folder / "latent.zarr"
        step("latent.to_zarr", lambda: model.latent.to_zarr(path, consolidated=False))
        step("test_n_signals", lambda: model.test_n_signals(0))


def daily_anomalies(folder):
    ds = quarter_degree(365, "D")
    with two_workers("2GB") as step:
        step(
            "fit", lambda: ds.sbss.fit(anomalies=Anomalies(harmonics=3), weights="area")
        )


PARTS = [graph_size, on_small_workers, monthly_anomalies, daily_anomalies]

if __name__ == "__main__":
    # Each part has a process of its own, so that the peaks of memory are its own.
    for part in PARTS:
        if not sys.argv[1:]:
            subprocess.run([sys.executable, __file__, part.__name__], check=True)
        elif part.__name__ in sys.argv:
            print(f"\n{part.__name__}")
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
