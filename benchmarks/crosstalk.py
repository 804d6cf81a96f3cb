"""What the crosstalk adds to a fit, and what a diagnosis costs, on one thread."""

import time
from contextlib import ExitStack
from functools import partial
from unittest import mock

import dask
import numpy as np
import xarray as xr
from common import globe, mixed_values

import xsbss
from xsbss._engine.blocks import fixed as fixed_blocks

rng = np.random.default_rng(0)


def sites(count, steps):
    values = mixed_values(8, (steps, count))
    x, y = rng.uniform(0, np.sqrt(count), (2, count))
    fields = {f"v{i}": (("time", "site"), v) for i, v in enumerate(values)}
    return xr.Dataset(fields, {"x": ("site", x), "y": ("site", y)})


def seconds(work, *, blocks=True):
    with ExitStack() as stack:
        if not blocks:
            stack.enter_context(mock.patch.object(fixed_blocks, "_MOST_VALUES", 0))
        start = time.perf_counter()
        work()
        return time.perf_counter() - start


grid = globe(mixed_values(8, (200, 180, 360)))
cases = {
    "8 variables on 200 × 180 × 360": (grid, {}),
    "the same for 12 steps, adaptive": (
        grid.isel(time=slice(12)),
        {"method": "adaptive"},
    ),
    "the tutorial data": (xsbss.tutorial.coads(), {}),
    "8 variables at 500 sites, 2,000 steps": (sites(500, 2000), {}),
}
dask.config.set(scheduler="synchronous")
for name, (ds, arguments) in cases.items():
    fit = partial(ds.sbss.fit, progress=False, **arguments)
    diagnose = fit().diagnose
    rounds = [(seconds(fit), seconds(fit, blocks=False)) for _ in range(9)]
    both, plain = np.transpose(rounds)
    checks = min(seconds(diagnose) for _ in range(2)) / both.min()
    print(
        f"{name}: blocks {np.median(both / plain):.2f} ×, diagnose {checks:.1f} × a fit"
    )
