"""Rings in km on a global 0.25° grid: time against radius, memory and exactness."""

import numpy as np
from common import best_time, globe, mixed_values, peak_bytes

from xsbss import Ring

ds = globe(mixed_values(4, (1, 721, 1440)))
seconds = {}
for radius in 150, 600:
    kernel = Ring(0, radius)
    seconds[radius] = best_time(lambda k=kernel: ds.sbss.fit(kernels=k), 2)
    peak = peak_bytes(lambda k=kernel: ds.sbss.fit(kernels=k))
    print(f"{kernel}: {seconds[radius]:.2f} s, {peak / 1e6:.0f} MB beyond the data")
print(f"ratio: {seconds[600] / seconds[150]:.1f}")

# The same few thousand cells as a masked grid and as a list of sites.
kept = np.random.default_rng(0).random((721, 1440)) < 0.005
masked = ds.isel(time=0).where(ds["v0"].isel(time=0).copy(data=kept))
sites = masked.stack(site=["lat", "lon"]).reset_index("site").dropna("site")
grid, listed = (
    x.sbss.local_covariance(kernels=Ring(0, 600)).values for x in (masked, sites)
)
difference = np.abs(grid - listed).max() / np.abs(grid).max()
print(f"difference from the KD-tree's pairs: {difference:.0e}")
