"""Make every public call on several data sets at once, and record the results.

`python -m tests.concurrent_calls WAY FOLDER` runs in a process of its own, so that a
test can end it if it hangs. WAY names one of the functions at the end of this file.
"""

import multiprocessing
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import xsbss
from tests.helpers import cube
from xsbss._geostat import baselines, fitting

#: Each data set's first row on the grid, and whether it is on dask.
MEMBERS = [(0, True), (1, True), (0, False)]


def every_call(folder, member):
    """Return an array from each public call that reads data."""
    row, lazy = member
    ds = cube(xr.date_range("2000", periods=36, freq="MS"))
    ds = ds.isel(lat=slice(row, row + 5), lon=slice(5))
    ds["a"][7, 2, 3] = np.nan
    ds = ds.chunk(time=18) if lazy else ds
    model = ds.sbss.fit(anomalies="mean", weights="area")
    model.save(path := folder / f"{row}{lazy}.nc")
    model.plot.series(1, ax=(axes := Figure().subplots()))
    some, bands = {"n_resamples": 20, "rng": 0}, ds.to_dataarray("band")
    ds["a"].sbss.modes(2).save(stored := folder / f"modes{row}{lazy}.nc")
    found = {
        "modes": xsbss.load(stored).transform(ds),
        "latent": model.latent,
        "transform": xsbss.load(path).transform(ds),
        "inverse_transform": model.inverse_transform(model.latent)["a"],
        "climatology": model.climatology["a"],
        "compare": next(iter(model.compare(model).values())),
        "with_data": xsbss.load(model.to_dataset()).with_data(ds).latent,
        "test": model.test_n_signals(1, "permute", **some).null_distribution,
        "estimate": model.estimate_n_signals().n_signals,
        "bootstrap": model.bootstrap(**some).standard_error["mixing"],
        "diagnose": model.diagnose().agreement,
        "by": model.by("time.year").latent,
        "local": model.local(bandwidth=30).latent,
        "variogram": model.variogram()["semivariance"],
        "fill": (filled := model.fill()).mean["a"],
        "draw": filled.draw(2, rng=0)["a"],
        "cross_validate": model.cross_validate(folds=2, rng=0)["rmse"],
        "predict": model.predict({"lat": [30.25], "lon": [-9.75]}).std["a"],
        "plot": axes.lines[-1].get_ydata(),
        "local_covariance": ds.sbss.local_covariance(),
        "stacked": bands.sbss.fit(stack="band", robust="winsor").unmixing,
    }
    return {name: np.asarray(x) for name, x in found.items()}


def in_tasks(work):
    from distributed import Client

    # With a single thread, any task that waits in it stops all work.
    with Client(
        processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        return client.gather(client.map(work, MEMBERS))


def in_children(work):
    work(MEMBERS[0])
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return pool.map(work, MEMBERS)


def in_threads(work):
    with ThreadPoolExecutor(len(MEMBERS)) as pool:
        return list(pool.map(work, MEMBERS))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # Such small data leave doubts.
    fitting.SAMPLES, baselines.SAMPLES = 200, 100
    way, folder = globals()[sys.argv[1]], Path(sys.argv[2])
    for i, results in enumerate(way(partial(every_call, folder))):
        np.savez(folder / f"{i}.npz", **results)
