"""A whole fit, as a multiple of the least time that its products could take.

The floor is (kernels + 1) · 2p² · n operations, at the rate at which one core
multiplies large float64 matrices.
"""

import importlib.util
import math
from functools import partial
from unittest import mock

import dask
import numpy as np
from common import best_time, globe, mixed_values
from threadpoolctl import threadpool_limits

from xsbss._engine import backend

values = mixed_values(8, (200, 180, 360))
full = globe(values)
gappy = full.assign(
    v0=full["v0"].where(np.random.default_rng(1).random(values.shape[1:]) > 0.3)
)

a, b = np.random.default_rng(2).random((2, 2000, 2000))
with threadpool_limits(1):
    rate = 2 * 2000**3 / best_time(lambda: a @ b)
kernels = len(full.isel(time=slice(5)).sbss.fit().kernels)
floor = (kernels + 1) * 2 * 8**2 * values[0].size / rate
print(f"{kernels} kernels, {rate / 1e9:.1f} GFLOP/s, floor {floor:.3f} s")


def seconds(ds, threads):
    with dask.config.set(scheduler="threads", num_workers=threads):
        return best_time(lambda: ds.sbss.fit(progress=False))


cases = {"in memory": full, "30% missing": gappy, "dask, 25 steps": full.chunk(time=25)}
loops = {"NumPy": math.inf} | (
    {"numba": 0} if importlib.util.find_spec("numba") else {}
)
for loop, threshold in loops.items():
    with mock.patch.object(backend, "WORTH_COMPILING", threshold):
        for name, ds in cases.items():
            one, two = seconds(ds, 1), seconds(ds, 2)
            print(
                f"{loop}, {name}: {one:.2f} s = {one / floor:.2f} × floor; "
                f"two threads are {one / two:.2f} × faster"
            )
        model = full.sbss.fit(progress=False)
        with dask.config.set(scheduler="synchronous"):
            for block in None, {"time": 10}:
                work = partial(model.bootstrap, block=block, rng=0)
                ratio = best_time(work, 1) / seconds(full, 1)
                print(f"{loop}, bootstrap with block={block}: {ratio:.1f} × a fit")
