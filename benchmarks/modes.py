"""`modes` beside xeofs, and on a cluster whose memory is far smaller than the data.

Name some of the parts at the end of this file to run only those.
"""

import multiprocessing
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
from cluster import USUAL, two_workers
from common import compare, globe

import xsbss  # noqa: F401

warnings.filterwarnings("ignore", category=FutureWarning, module="xeofs")

#: The number of planted patterns, whose variances fall as 1 / rank, as on real fields.
PLANTED = 60


def values(times, rows, shape, seed=0):
    """Return some float32 rows of some maps: persistent large patterns, under white noise."""
    rng, ranks = np.random.default_rng(0), np.arange(1, PLANTED + 1)
    waves, phases = rng.integers(1, 9, (2, PLANTED, 1)), rng.random((3, PLANTED, 1))
    down = np.cos(2 * np.pi * (waves[0] * rows / shape[0] + phases[0]))
    across = np.cos(2 * np.pi * (waves[1] * np.arange(shape[1]) / shape[1] + phases[1]))
    series = np.cos(rng.random((PLANTED, 1)) * times + 7 * phases[2]).T / np.sqrt(ranks)
    signal = (series[:, None] * down.T).astype("f4") @ across.astype("f4")
    return signal + np.random.default_rng(seed).standard_normal(signal.shape, "f4")


def monthly(array):
    months = xr.date_range(
        "1700", periods=len(array), freq="MS", use_cftime=len(array) > 600
    )
    return globe(array[None])["v0"].assign_coords(time=months)


def beside_xeofs(_):
    import xeofs

    field = monthly(values(np.arange(600), np.arange(180), (180, 360)))

    def eofs():
        anomalies = field.groupby("time.month") - field.groupby("time.month").mean()
        return xeofs.single.EOF(10, use_coslat=True).fit(anomalies, "time")

    compare(("xeofs", eofs), modes=partial(field.sbss.modes, 10, **USUAL))


def on_small_workers(folder, shape, chunks):
    """Run on a quarter and then all of 12 GB, each time on new workers."""

    def part(block_info):
        (t0, t1), (y0, y1), _ = block_info[None]["array-location"]
        return values(np.arange(t0, t1), np.arange(y0, y1), shape[1:], (t0, y0))

    sizes = da.core.normalize_chunks(chunks, shape)
    field = monthly(da.map_blocks(part, chunks=sizes, meta=np.empty((0,) * 3, "f4")))
    with dask.config.set(scheduler="processes", num_workers=2, chunksize=1):
        encoding = {"v0": {"compressors": None}}
        field.to_zarr(folder / "in.zarr", encoding=encoding, consolidated=False)
    # Each runs in a process of its own, so that it has its own peak memory.
    for share in 4, 1:
        arguments = folder / "in.zarr", shape[0] // share
        process = multiprocessing.get_context("spawn").Process(
            target=run, args=arguments
        )
        process.start()
        process.join()


def run(path, steps):
    dates = xr.coders.CFDatetimeCoder(use_cftime=True)
    field = xr.open_zarr(path, consolidated=False, decode_times=dates)["v0"][:steps]
    with two_workers("2GB") as step:
        step("  mean", field.mean().compute)
        modes = step(
            f"{field.nbytes / 1e9:.0f} GB", partial(field.sbss.modes, 10, **USUAL)
        )
    print(*(x for x in repr(modes).splitlines() if "EOFs:" in x), flush=True)


PARTS = {
    "wide": partial(on_small_workers, shape=(2892, 721, 1440), chunks=(12, 721, 1440)),
    "long": partial(on_small_workers, shape=(46320, 180, 360), chunks=(240, 180, 360)),
    "xeofs": beside_xeofs,  # Last, since later processes would inherit its peak memory.
}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        print(f"{name}:")
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder))
