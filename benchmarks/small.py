"""Problems of the size that the R packages can solve, where fixed costs count.

To include the Veneto weather data of SpaceTimeBSS, pass their NetCDF file.
"""

import sys

import xarray as xr
from common import best_time

from xsbss import Lag, Ring, simulate
from xsbss.simulate import Matern, WhiteNoise

RINGS = [Ring(0, 2), Ring(2, 4), Ring(4, 6)]
FIELDS = [Matern(3, 2), Matern(2, 1.5), Matern(1, 1), WhiteNoise(), WhiteNoise()]

ds = simulate.fields(FIELDS, shape=(100, 100), rng=0)
seconds = best_time(lambda: ds.sbss.fit(kernels=RINGS), 20)
print(f"5 variables on 100 × 100, three rings: {1000 * seconds:.1f} ms")

ds = simulate.fields(FIELDS, shape=(60, 60), rng=0)
seconds = best_time(
    lambda: ds.sbss.fit(kernels=RINGS).test_n_signals(3, "permute", rng=0)
)
print(f"fit and 200 resamples by 'permute' on 60 × 60: {seconds:.2f} s")

if len(sys.argv) > 1:
    ds = xr.load_dataset(sys.argv[1])
    near = Ring(0, 20000)
    kernels = [near, near * Lag(1), Lag(1), Lag(2), Lag(3)]
    print(
        f"Veneto weather: {1000 * best_time(lambda: ds.sbss.fit(kernels=kernels)):.0f} ms"
    )
