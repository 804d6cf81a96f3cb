"""What the other methods cost, as multiples of a plain fit, on one thread."""

from functools import partial

import dask
import numpy as np
from common import best_time, globe, mixed_values, peak_bytes
from scipy.ndimage import gaussian_filter

import xsbss
from xsbss import simulate

rng = np.random.default_rng(0)


def red_and_noisy(p, shape):
    """Return smooth fields with 2% noise, which "multiscale" has to solve twice."""
    latent = rng.standard_normal((p, *shape), dtype=np.float32)
    for field, width in zip(latent, np.linspace(0.6, 2, p), strict=True):
        field[...] = gaussian_filter(field, [2.6 - width, width, width], mode="wrap")
    values = np.tensordot(rng.standard_normal((p, p), dtype=np.float32), latent, 1)
    for x in values:
        x += 0.02 * x.std() * rng.standard_normal(shape, dtype=np.float32)
    return values


sites = rng.uniform(0, 10, (100, 2))
cases = {
    "8 variables on 200 × 180 × 360": lambda: globe(mixed_values(8, (200, 180, 360))),
    "the same, smooth and with noise": lambda: globe(red_and_noisy(8, (200, 180, 360))),
    "the tutorial data": xsbss.tutorial.coads,
    "3 variables at 100 sites, 200 steps": lambda: simulate.space_time(
        3, n_times=200, sites=sites, rng=rng
    ),
}
dask.config.set(scheduler="synchronous")
for name, make in cases.items():
    fit = partial(make().sbss.fit, progress=False)
    plain = best_time(fit, 3)
    adaptive, multiscale = (
        best_time(partial(fit, method=method), 1) / plain
        for method in ("adaptive", "multiscale")
    )
    peak = peak_bytes(partial(fit, method="multiscale")) / 1e6
    print(
        f"{name}: sobi {plain:.2f} s, adaptive {adaptive:.1f} ×, "
        f"multiscale {multiscale:.1f} × in {peak:.0f} MB"
    )
