"""Timing, memory and data for the benchmarks."""

import time
import tracemalloc
import warnings

import numpy as np
import xarray as xr

warnings.filterwarnings("ignore", "The kernels cannot tell apart")

ROUNDS = 7


def best_time(work, repeats=5):
    """Return the least seconds that ``work`` takes, after one run to warm up."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def compare(unit, **work):
    """Time the first work and the others in turns, so that a busy spell slows all alike."""
    work = dict([unit]) | work
    times = np.empty((1 + ROUNDS, len(work)))
    for row in times:
        for i, step in enumerate(work.values()):
            start = time.perf_counter()
            step()
            row[i] = time.perf_counter() - start
    times = times[1:]  # The first round compiles, and fills the caches.
    for name, own in zip(work, times.T, strict=True):
        ratio = np.median(own / times[:, 0])
        print(f"  {name}: {np.median(own):.2f} s, {ratio:.2f} × {unit[0]}", flush=True)


def peak_bytes(work):
    """Return the most memory that ``work`` allocates at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def mixed_values(p, shape, seed=0):
    """Return float32 mixtures of fields with different short-range structure."""
    rng = np.random.default_rng(seed)
    latent = rng.standard_normal((p, *shape), dtype=np.float32)
    for field, share in zip(latent, np.linspace(0, 0.9, p).tolist(), strict=True):
        for axis in range(field.ndim):
            field += share * np.roll(field, 1, axis)
    mixing = np.random.default_rng(0).standard_normal((p, p), dtype=np.float32)
    return np.tensordot(mixing, latent, 1)


def globe(values):
    """Label ``(variable, time, lat, lon)`` as a global grid."""
    _, steps, rows, columns = values.shape
    edge = 90 if rows % 2 else 90 - 90 / rows
    coords = {
        "time": np.arange(steps),
        "lat": np.linspace(-edge, edge, rows),
        "lon": np.arange(columns) * 360 / columns,
    }
    return xr.Dataset(
        {f"v{i}": (list(coords), x) for i, x in enumerate(values)}, coords
    )
