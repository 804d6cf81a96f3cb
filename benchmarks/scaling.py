"""Time and memory against steps, pairs of sites and variables. Draws the manual's plot."""

from pathlib import Path

import dask
import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from common import best_time, globe, mixed_values, peak_bytes

from xsbss import Ring
from xsbss._methods.joint_diagonalisation import diagonalise

dask.config.set(scheduler="synchronous")
figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")


def measure(label, work, repeats):
    seconds, peak = best_time(work, repeats), peak_bytes(work)
    print(f"{label}: {seconds:.3f} s, peak {peak / 1e6:.0f} MB")
    return seconds


def plot(ax, sizes, seconds, label):
    ax.loglog(
        sizes,
        np.array(sizes) * seconds[-1] / sizes[-1],
        ":",
        color="0.5",
        label="linear",
    )
    ax.loglog(sizes, seconds, "o-", label="measured")
    ax.set(xlabel=label, ylabel="seconds for a fit")
    ax.set_xticks(sizes, [f"{size:.1e}" for size in sizes])
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.legend(frameon=False)


# Each chunk is a fresh copy, as if read from a file.
chunk = mixed_values(8, (25, 180, 360))
sizes, seconds = [], []
for steps in 200, 600, 2000:
    chunks = (8, (25,) * (steps // 25), 180, 360)
    ds = globe(da.map_blocks(chunk.copy, chunks=chunks, meta=chunk[:0]))
    sizes.append(ds["v0"].size)
    seconds.append(measure(f"{steps} steps", ds.sbss.fit, 2))
print(f"ten times the steps take {seconds[-1] / seconds[0]:.1f} × the time")
plot(left, sizes, seconds, "samples of 8 variables, on a grid")

rng = np.random.default_rng(0)
sizes, seconds = [], []
for count in 10_000, 100_000, 1_000_000:
    x, y = rng.uniform(0, np.sqrt(count), (2, count))
    values = mixed_values(5, (count,))
    ds = xr.Dataset({f"v{i}": ("site", v) for i, v in enumerate(values)})
    ds = ds.assign_coords(x=("site", x), y=("site", y))
    kernels = [Ring(0, 1), Ring(1, 2), Ring(2, 3)]
    sizes.append(count * np.pi * 3**2)
    label = f"{count} sites, {sizes[-1]:.1e} pairs"
    seconds.append(measure(label, lambda ds=ds, k=kernels: ds.sbss.fit(kernels=k), 1))
plot(right, sizes, seconds, "pairs of scattered sites, 5 variables")
figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "scaling.png", dpi=110)

for name, structured in ("100 distinct fields", 100), ("10 fields and 90 of noise", 10):
    diagonals = np.zeros((10, 100))
    diagonals[:, :structured] = rng.uniform(-1, 1, (10, structured))
    noise = rng.standard_normal((10, 100, 100)) / np.sqrt(1e5)
    turn = np.linalg.qr(rng.standard_normal((100, 100)))[0]
    matrices = turn @ (diagonals[..., None] * np.eye(100) + noise + noise.mT) @ turn.T
    seconds = best_time(lambda m=matrices: diagonalise(m), 2)
    residual = diagonalise(matrices).residual
    print(f"rotations, 10 kernels, {name}: {seconds:.2f} s, residual {residual:.0e}")
