"""A whole analysis, step by step, each as a multiple of the work that it is held against.

Name some of the parts at the end of this file to run only those. Unless a line says
otherwise, it is for one thread with the extra "fast", and the median of some rounds.
"""

import math
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import scipy.ndimage
import xarray as xr
from common import compare, globe
from threadpoolctl import threadpool_limits

from xsbss import Anomalies, Lag, Ring
from xsbss._engine import backend


def smooth_values(shape, signals, noise=0):
    """Return float32 mixtures of fields smoothed over up to 3 cells, and of white noise."""
    rng = np.random.default_rng(0)
    p = signals + noise
    latent = rng.standard_normal((p, *shape), dtype=np.float32)
    for field, width in zip(latent, np.linspace(3, 0.5, signals), strict=False):
        field[...] = scipy.ndimage.gaussian_filter(field, width, mode="wrap")
        field /= field.std()
    return np.tensordot(rng.standard_normal((p, p), dtype=np.float32), latent, 1)


def monthly_globe():
    ds = globe(smooth_values((144, 180, 360), 8))
    return ds.assign_coords(time=xr.date_range("2000", periods=144, freq="MS"))


def usual_fit(ds, anomalies="month"):
    return ds.sbss.fit(anomalies=anomalies, weights="area")


def after_the_fit():
    ds = monthly_globe()
    model = usual_fit(ds)
    latent = model.latent
    trend = Anomalies("month", trend=True, period=slice("2001", "2010"))
    work = {
        "the usual fit": partial(usual_fit, ds),
        "with a trend and a period": partial(usual_fit, ds, trend),
        "with 3 harmonics": partial(usual_fit, ds, Anomalies(harmonics=3)),
        "transform": lambda: model.transform(ds),
        "inverse_transform": lambda: model.inverse_transform(latent),
        # A model keeps what its tests share, so each round has a new one.
        "estimate_n_signals": lambda: model.with_data(ds).estimate_n_signals(),
        "bootstrap": lambda: model.bootstrap(rng=0),
        "diagnose": model.diagnose,
    }
    compare(("the plain fit", ds.sbss.fit), **work)


def other_fits():
    ds = monthly_globe()
    compare(
        ("the plain fit", ds.sbss.fit),
        ring=partial(ds.sbss.fit, kernels=[Ring(0, 300), Lag(1)]),
        winsor=partial(ds.sbss.fit, robust="winsor"),
    )


def against_the_floor():
    """Take as the floor (kernels + 1) · 2p² · n operations, in large matrix products."""
    full = monthly_globe()
    gaps = np.random.default_rng(1).random(full["v0"].shape) < 0.3
    gappy = full.assign(v0=full["v0"].where(~gaps))
    kernels = len(full.isel(time=slice(5)).sbss.fit().kernels)
    side = round(((kernels + 1) * len(full) ** 2 * gaps.size) ** (1 / 3))
    a, b, out = np.random.default_rng(2).random((3, side, side))
    work = {"no gaps": full.sbss.fit, "30% gaps": gappy.sbss.fit}
    work["on dask, 24 steps a chunk"] = full.chunk(time=24).sbss.fit
    for loops, threshold in ("fast", 0), ("NumPy alone", math.inf):
        print(f" {loops}")
        with mock.patch.object(backend, "WORTH_COMPILING", threshold):
            compare(("the floor", partial(np.matmul, a, b, out=out)), **work)


def on_two_threads():
    """Time a fit and, for what the machine allows, independent products of matrices."""

    def fit(threads):
        with dask.config.set(scheduler="threads", num_workers=threads):
            ds.sbss.fit()

    def multiply(threads):
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(np.matmul, matrices, matrices[::-1], products))

    ds = monthly_globe()
    matrices, products = np.random.default_rng(0).random((2, 24, 700, 700))
    for name, work, threshold in (
        ("fast", fit, 0),
        ("NumPy alone", fit, math.inf),
        ("matrix products", multiply, 0),
    ):
        print(f" {name}")
        with mock.patch.object(backend, "WORTH_COMPILING", threshold):
            compare(
                ("two threads", partial(work, 2)), **{"one thread": partial(work, 1)}
            )


def compressed_file():
    with tempfile.TemporaryDirectory() as folder:
        ds, path = monthly_globe(), Path(folder) / "zlib.nc"
        encoding = {"zlib": True, "complevel": 1, "chunksizes": (1, 180, 360)}
        ds.to_netcdf(path, encoding=dict.fromkeys(ds, encoding))

        def opened(work):
            with xr.open_dataset(path, chunks={}) as ds:
                work(ds)

        compare(
            ("reading and summing", partial(opened, lambda ds: ds.sum().compute())),
            **{"the usual fit": partial(opened, usual_fit)},
        )


def many_bands():
    """These are too few values for the compiled loops, so NumPy alone serves."""
    image = xr.DataArray(smooth_values((512, 512), 20, 180), dims=("band", "y", "x"))
    fit = partial(image.sbss.fit, stack="band")
    compare(("amuse", partial(fit, method="amuse")), **{"the default fit": fit})


def importing():
    def python(code):
        return partial(subprocess.run, [sys.executable, "-c", code], check=True)

    compare(("import xarray", python("import xarray")), xsbss=python("import xsbss"))


PARTS = [
    after_the_fit,
    other_fits,
    against_the_floor,
    on_two_threads,
    compressed_file,
    many_bands,
    importing,
]

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The fields are correlated")
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        for part in PARTS:
            if part.__name__ in sys.argv or not sys.argv[1:]:
                print(part.__name__)
                part()
