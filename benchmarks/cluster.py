"""Data larger than the workers' memory, and the cost of a large graph.

Name some of the parts at the end of this file to run only those.
"""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import xarray as xr
from common import compare, globe, mixed_values
from distributed import Client, LocalCluster, SchedulerPlugin

from xsbss._engine import chunking

STEPS, FILES = 10, 121  # 2.5 GB of float32
USUAL = {"anomalies": "month", "weights": "area"}


class TaskCounter(SchedulerPlugin):
    """Counts the tasks of each graph that reaches the scheduler."""

    def __init__(self):
        self.graphs = []

    def update_graph(self, scheduler, *, tasks, **_):
        self.graphs.append(len(tasks))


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
        workers, counter = set(client.nthreads()), TaskCounter()
        cluster.scheduler.add_plugin(counter)

        def step(name, work):
            counter.graphs.clear()
            start, used = time.perf_counter(), time.process_time()
            result = work()
            seconds, used = time.perf_counter() - start, time.process_time() - used
            print(
                f"{name}: {seconds:.1f} s, {len(workers - set(client.nthreads()))} workers "
                f"lost, their peak {max(client.run(peak_megabytes).values())} MB; client and "
                f"scheduler: {used:.1f} s of CPU, peak {peak_megabytes()} MB; "
                f"{sum(counter.graphs)} tasks, at most {max(counter.graphs)} in a graph",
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


def stored(folder, steps, chunks=(12, 145, 1440)):
    """Write 8 variables at 0.25° to uncompressed Zarr, and open them."""

    def part(block_info):
        own = block_info[None]
        return mixed_values(8, own["chunk-shape"][1:], seed=own["chunk-location"])

    sizes = da.core.normalize_chunks((8, *chunks), (8, steps, 721, 1440))
    ds = globe(da.map_blocks(part, chunks=sizes, meta=np.empty((0,) * 4, "f4")))
    ds = ds.assign_coords(lat=ds["lat"].values[::-1])  # As in ERA5.
    ds = ds.assign_coords(time=xr.date_range("2000", periods=steps, freq="MS"))
    encoding = {name: {"compressors": None} for name in ds}
    with dask.config.set(scheduler="processes", num_workers=2, chunksize=1):
        ds.to_zarr(folder / "in.zarr", encoding=encoding, consolidated=False)
    return xr.open_zarr(folder / "in.zarr", consolidated=False)


def against_the_mean(folder):
    """Time fits beside dask's own mean, which reads the same chunks once."""
    ds = stored(folder, 48)
    with two_workers("4GB"):
        compare(
            ("ds.mean()", lambda: ds.mean().compute()),
            **{
                "the plain fit": ds.sbss.fit,
                "the usual fit": partial(ds.sbss.fit, **USUAL),
            },
        )


def whole_analysis(folder, steps):
    ds = stored(folder, steps)
    with two_workers("2GB") as step:
        step("warming up", ds.isel(time=slice(12)).sbss.fit)
        model = step("usual fit", partial(ds.sbss.fit, **USUAL))
        step("diagnose", model.diagnose)
        step("bootstrap", partial(model.bootstrap, rng=0))
        step("multiscale", partial(ds.sbss.fit, method="multiscale", **USUAL))
        path = folder / "latent.zarr"
        step("latent.to_zarr", lambda: model.latent.to_zarr(path, consolidated=False))
        if steps <= 36:  # For its memory: it is the one step that holds two baselines.
            step("estimate_n_signals", model.estimate_n_signals)


def three_years(folder):
    whole_analysis(folder, 36)


def thirty_years(folder):
    whole_analysis(folder, 360)


def scheduler_cost(_):
    """Run the usual fit on many chunks so small that the scheduler's work shows."""
    with two_workers("2GB") as step, mock.patch.object(chunking, "SMALLEST", 0):
        for count in 10, 150, 1500:
            rng, shape = da.random.default_rng(0), (24 * count, 6, 12)
            ds = globe(da.zeros((8, *shape), dtype="f4"))
            ds = ds.copy(
                data={x: rng.random(shape, "f4", chunks=(24, -1, -1)) for x in ds}
            )
            ds = ds.assign_coords(
                time=xr.date_range("1940", periods=shape[0], freq="D")
            )
            step(
                f"{count} chunks",
                partial(ds.sbss.fit, **USUAL),
            )


PARTS = [against_the_mean, on_small_workers, three_years, thirty_years, scheduler_cost]

if __name__ == "__main__":
    # Each part has a process of its own, so that the peaks of memory are its own.
    for part in PARTS:
        if not sys.argv[1:]:
            subprocess.run([sys.executable, __file__, part.__name__], check=True)
        elif part.__name__ in sys.argv:
            print(f"\n{part.__name__}")
            with tempfile.TemporaryDirectory() as name:
                part(Path(name))
