"""What ``incomplete="use"`` costs beside a plain fit of the same data, on one thread."""

from functools import partial

import dask
import numpy as np
from common import compare, globe, mixed_values
from threadpoolctl import threadpool_limits

import xsbss  # noqa: F401


def measure(p, shape):
    values = mixed_values(p, shape)
    rng, gappy = np.random.default_rng(1), values.copy()
    for variable in gappy:
        variable[rng.random(shape, dtype=np.float32) < 0.3] = np.nan
    plain, using = (partial(globe(x).sbss.fit, progress=False) for x in (values, gappy))
    print(f"{p} variables on {' × '.join(map(str, shape))}")
    compare(
        ("the plain fit", plain),
        **{
            "no gaps": partial(plain, incomplete="use"),
            "30% gaps in each": partial(using, incomplete="use"),
        },
    )


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous", num_workers=1), threadpool_limits(1):
        measure(8, (200, 180, 360))
        measure(8, (60, 180, 360))
        measure(8, (60, 45, 90))
        measure(12, (60, 45, 90))
        measure(16, (60, 45, 90))
