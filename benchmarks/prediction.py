"""How long ``predict`` and ``fill`` take on one thread, and ten times as much of each.

Pass the path of kola_moss.nc. The times include fitting the covariances.
"""

import sys
import time

import dask
import numpy as np
import xarray as xr
from common import globe
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

import xsbss  # noqa: F401


def timed(name, work):
    start = time.perf_counter()
    work()
    print(f"{name}: {time.perf_counter() - start:.1f} s", flush=True)


def kola(side):
    moss = xr.load_dataset(sys.argv[1])
    model = np.log(moss / moss["Zn"]).drop_vars("Zn").sbss.fit(progress=False)
    at = {
        x: np.linspace(moss[x].min().item(), moss[x].max().item(), side) for x in "xy"
    }
    timed(f"Kola, 30 variables on {side} × {side}", lambda: model.predict(at))


def gaps(p, steps):
    """Remove 4% of the values of smooth fields."""
    rng, shape = np.random.default_rng(0), (steps, 180, 360)
    latent = rng.standard_normal((p, *shape), dtype=np.float32)
    for field, width in zip(latent, np.linspace(0.5, 2, p), strict=True):
        field[...] = gaussian_filter(field, [2.5 - width, width, width], mode="wrap")
        field /= field.std()
    values = np.tensordot(rng.standard_normal((p, p), dtype=np.float32), latent, 1)
    for variable in values:
        variable[rng.random(shape, dtype=np.float32) < 0.04] = np.nan
    model = globe(values).sbss.fit(progress=False)
    timed(f"{np.isnan(values).sum():,} gaps in {p} variables on {shape}", model.fill)


with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
    kola(300)
    gaps(4, 97)
    gaps(8, 49)
    if "--quick" not in sys.argv:
        kola(949)
        gaps(4, 970)
