"""Extreme arguments and coordinates, each in a process of at most 4 GB.

    python benchmarks/extremes.py [CASE ...]

It needs Linux, and 4.5 GB of temporary disk space.
"""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import xsbss

LIMIT = 4 * 2**30


def noise(coords=None, **sizes):
    values = np.random.default_rng(0).standard_normal((3, *sizes.values()), "float32")
    return xr.Dataset(
        {n: (list(sizes), x) for n, x in zip("abc", values, strict=True)}, coords
    )


def late_stamp():
    times = np.arange("2000-01-01", "2000-02-01", dtype="datetime64[m]")[:2000]
    times[-1] = np.datetime64("9999-12-31")
    return noise({"time": times.astype("datetime64[s]")}, time=2000, y=6, x=6)


def stray_x(value):
    return noise({"x": [*range(29), value], "y": range(20)}, y=20, x=30)


def many_pairs(kernel):
    # Each of these sites has some 980 others within a distance of 1.
    x, y = np.random.default_rng(0).random((2, 100_000)) * 17.5
    return noise({"x": ("site", x), "y": ("site", y)}, site=len(x)).sbss.fit(
        kernels=kernel
    )


def nine_large_variables():
    rng, dims = np.random.default_rng(0), {"time": 495, "y": 512, "x": 512}
    with tempfile.TemporaryDirectory() as folder:
        with netCDF4.Dataset(path := Path(folder, "large.nc"), "w") as file:
            for dim, size in dims.items():
                file.createDimension(dim, size)
            for name in "abcdefghi":
                variable = file.createVariable(name, "f4", tuple(dims))
                for start in range(0, 495, 33):
                    variable[start : start + 33] = rng.random((33, 512, 512), "float32")
        with xr.open_dataset(path) as ds:
            ds.sbss.fit().latent.isel(time=0).load()


CASES = {
    "bootstrap": lambda: noise(y=40, x=40).sbss.fit().bootstrap(n_resamples=10**9),
    "permute": lambda: (
        noise(y=40, x=40).sbss.fit().test_n_signals(1, "permute", n_resamples=10**9)
    ),
    "lags": lambda: noise(time=20_000).sbss.fit(kernels=xsbss.LagBall(10**7)),
    "most-lags": lambda: noise(time=20_000).sbss.fit(kernels=xsbss.LagBall(9_999)),
    "shift": lambda: noise(z=200, y=200, x=200).sbss.fit(kernels=xsbss.Shift(10**6)),
    "long-shift": lambda: noise(z=200, y=200, x=200).sbss.fit(kernels=xsbss.Shift(199)),
    "ring": lambda: noise(z=200, y=200, x=200).sbss.fit(kernels=xsbss.Ring(0, 1e6)),
    "9999-bootstrap": lambda: late_stamp().sbss.fit().bootstrap(block={"time": 50}),
    "9999-permute": lambda: (
        late_stamp().sbss.fit().test_n_signals(1, "permute", block=3)
    ),
    "9999-nonstationary": lambda: late_stamp().sbss.fit(
        method="nonstationary", block={"time": 200}
    ),
    "x-1e9": lambda: stray_x(1e9).sbss.fit(kernels=xsbss.Gauss(1e6)),
    "x-1e9-lazy": lambda: stray_x(1e9).chunk(y=5).sbss.fit(),
    "x-fill": lambda: stray_x(9.97e36).sbss.fit(kernels=xsbss.Gauss(1e6)),
    "pairs": lambda: many_pairs(xsbss.Ring(0, 1)),
    "weighted-pairs": lambda: many_pairs(xsbss.Gauss(0.271)),
    "on-disk": nine_large_variables,
}


def run(name):
    resource.setrlimit(resource.RLIMIT_DATA, (LIMIT, LIMIT))
    warnings.simplefilter("ignore")
    start, outcome = time.perf_counter(), "works"
    try:
        CASES[name]()
    except ValueError as error:
        outcome = f"refused: {error}"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{name:<19}{time.perf_counter() - start:5.1f} s {peak:4.1f} GB  {outcome}")


if __name__ == "__main__":
    if len(sys.argv) == 2:
        run(sys.argv[1])
    else:
        for name in sys.argv[1:] or CASES:
            subprocess.run([sys.executable, __file__, name], check=False)
