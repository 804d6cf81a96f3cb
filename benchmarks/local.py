"""What ``by`` and ``local`` cost beside a plain fit, and their memory, on one thread."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import xarray as xr
from common import compare, globe, mixed_values, peak_bytes
from threadpoolctl import threadpool_limits

import xsbss  # noqa: F401


def monthly(ds):
    return ds.assign_coords(
        time=xr.date_range("1800", periods=ds.sizes["time"], freq="MS")
    )


def calls(ds):
    """Return the work to measure, by name."""
    model = ds.sbss.fit(progress=False)
    land = np.sin(np.radians(3 * ds["lon"])) + np.sin(np.radians(4 * ds["lat"])) > 0.5
    basins = ds["lon"] // 90 + 4 * (abs(ds["lat"]) < 30)
    classes = land.copy(data=np.random.default_rng(0).integers(8, size=land.shape))
    return {
        "by season": lambda: model.by("time.season"),
        "by month": lambda: model.by("time.month"),
        "by land and sea": lambda: model.by(land),
        "by 8 basins": lambda: model.by(basins),
        "by 8 classes, scattered cell by cell": lambda: model.by(classes),
        "local": model.local,
        "local with a given bandwidth": lambda: model.local(1000),
    }


def speed():
    ds = monthly(globe(mixed_values(8, (200, 180, 360))))
    print("8 variables on 200 × 180 × 360, in memory")
    compare(("the plain fit", lambda: ds.sbss.fit(progress=False)), **calls(ds))


def memory():
    chunk = mixed_values(8, (24, 180, 360))
    for repeats in 20, 80, 160:
        blocks = [[[[da.from_array(chunk, chunks=-1, name="chunk")]]] * repeats]
        # Each task makes its own copy, as it would when reading a file.
        ds = monthly(globe(da.block(blocks).rechunk({0: 1}) + np.float32(0)))
        work = {"the plain fit": partial(ds.sbss.fit, progress=False), **calls(ds)}
        print(f"{24 * repeats} steps on dask, {ds.nbytes / 1e9:.1f} GB")
        for name in "the plain fit", "by season", "local":
            print(f"  {name}: {peak_bytes(work[name]) / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous", num_workers=1), threadpool_limits(1):
        speed()
        memory()
