"""How long ``predict`` and ``fill`` take, beside PyKrige's C loop.

Pass the path of kola_moss.nc. The times include fitting the covariances, but not compiling.
"""

import sys
import time
import tracemalloc

import dask
import numpy as np
import xarray as xr
from common import globe
from pykrige import OrdinaryKriging
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

import xsbss

MOSS = xr.load_dataset(sys.argv[1])
RATIOS = np.log(MOSS / MOSS["Zn"]).drop_vars("Zn")
MAP = {x: np.linspace(MOSS[x].min().item(), MOSS[x].max().item(), 200) for x in "xy"}


def seconds(ds, work, scheduler, repeats=3):
    """Return the least time of ``work(model)``, for a new model each time."""
    times = []
    for _ in range(repeats):
        model = ds.sbss.fit(progress=False)
        with dask.config.set(scheduler=scheduler):
            start = time.perf_counter()
            work(model)
            times.append(time.perf_counter() - start)
    return min(times)


def row(name, ds, work):
    found = [seconds(ds, work, x) for x in ("synchronous", "threads")]
    print(f"| {name} | {found[0]:.1f} s | {found[1]:.1f} s |", flush=True)
    return found


def by_pykrige(_):
    for x in RATIOS.values():
        kriging = OrdinaryKriging(x["x"].values, x["y"].values, x.values, "exponential")
        kriging.execute("grid", MAP["x"], MAP["y"], backend="C", n_closest_points=24)


def with_gaps(p, steps):
    """Remove 4% of the values of smooth fields."""
    rng, shape = np.random.default_rng(0), (steps, 180, 360)
    latent = rng.standard_normal((p, *shape), dtype=np.float32)
    for field, width in zip(latent, np.linspace(0.5, 2, p), strict=True):
        field[...] = gaussian_filter(field, [2.5 - width, width, width], mode="wrap")
        field /= field.std()
    values = np.tensordot(rng.standard_normal((p, p), dtype=np.float32), latent, 1)
    for variable in values:
        variable[rng.random(shape, dtype=np.float32) < 0.04] = np.nan
    return globe(values)


def one_place():
    ds = xsbss.simulate.space_time(3, shape=(200, 200), n_times=12, rng=0)
    ds = ds.assign_coords(time=xr.date_range("1980", periods=12))
    model = ds.sbss.fit(anomalies=xsbss.Anomalies(trend=True), progress=False)
    model.predict({"x": [3.5], "y": [4.5]})  # Fits the covariances.
    tracemalloc.start()
    model.predict(
        {"x": [3.5], "y": [4.5], "time": xr.date_range("1980-02", periods=3650)}
    )
    peak = tracemalloc.get_traced_memory()[1]
    print(f"One new place at 3,650 times, from maps of 200 × 200: {peak / 1e6:.0f} MB")


with threadpool_limits(1):
    print("| work | one thread | all threads |\n| --- | --- | --- |")
    ours = row(
        "`predict` of Kola's 30 variables on 200 × 200",
        RATIOS,
        lambda x: x.predict(MAP),
    )
    theirs = row("the same by PyKrige's C loop, with 24 neighbours", RATIOS, by_pykrige)
    for p, steps in (4, 97), (8, 49):
        name = f"`fill` of a million gaps in {p} variables on {steps} × 180 × 360"
        row(name, with_gaps(p, steps), lambda x: x.fill())
    print("PyKrige's time over ours:", np.divide(theirs, ours).round(1))
    one_place()
