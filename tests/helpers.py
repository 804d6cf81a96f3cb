"""Random data, and ways to make the engine split small data as it would large."""

import json
import warnings
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import xarray as xr

from xsbss._engine import backend, chunking, products, tiles
from xsbss._engine.compiled import products as loops
from xsbss._inference.block_pass import Refitter
from xsbss._methods.multiscale.scoring import Solver


def random_dataset(sizes, *, p=3, missing=0.0, seed=0, **coords):
    """Return correlated variables with some structure along every dimension."""
    rng = np.random.default_rng(seed)
    latent = rng.standard_normal((p, *sizes.values()))
    for axis in range(1, latent.ndim):
        share = rng.uniform(-1, 1, p).reshape(-1, *[1] * len(sizes))
        latent = latent + share * np.roll(latent, 1, axis)
    values = np.tensordot(rng.standard_normal((p, p)) + 2 * np.eye(p), latent, 1) + 5
    values[rng.random(values.shape) < missing / p] = np.nan
    return xr.Dataset({f"v{i}": (list(sizes), x) for i, x in enumerate(values)}, coords)


@contextmanager
def tiny_chunks(*, tile=600, piece=100, compiled=False):
    """Keep dask's chunks as they are, and cut them into many tiles."""
    changes = [
        (chunking, "SMALLEST", 0),
        (chunking, "LARGEST", 0),
        (tiles, "TILE_VALUES", tile),
        (tiles, "PIECE_VALUES", piece),
    ]
    if compiled:
        changes += [(backend, "WORTH_COMPILING", 0), (products, "SHORT_LINE", 0)]
        changes += [(loops, "SMALL_BOX", 0), (loops, "SHORT_RUN", 0)]
        changes += [(backend, "SHORT_RUN", 0)]
    with ExitStack() as stack:
        for module, name, value in changes:
            stack.enter_context(mock.patch.object(module, name, value))
        yield


def must_not_compute(*args, **kwargs):
    """A dask scheduler for code that must stay lazy."""
    raise AssertionError("dask computed something")


def counting_reads(ds, chunk_sizes):
    """Return the Dataset on dask, and a list that grows with each chunk read."""
    reads = []

    def read(block, name, block_id=None):
        reads.append((name, block_id))
        return block

    lazy = ds.chunk(chunk_sizes)
    for name, array in lazy.data_vars.items():
        lazy[name] = array.copy(
            data=array.data.map_blocks(read, name, meta=array.data._meta)
        )
    return lazy, reads


@contextmanager
def drawn_blocks():
    """Record how often a bootstrap draws each block.

    Yield a list that gains an array of counts, (resample, block), for each batch.
    """
    drawn, refit = [], Refitter.refit

    def record(self, counts):
        drawn.append(counts)
        return refit(self, counts)

    with mock.patch.object(Refitter, "refit", record):
        yield drawn


@contextmanager
def multiscale_solutions():
    """Yield a list that gains each solver of a multiscale fit, with what it found."""
    found, solve = [], Solver.solve

    def record(self):
        found.append((self, solve(self)))
        return found[-1][1]

    with mock.patch.object(Solver, "solve", record):
        yield found


def on(sizes, names="abc", **coords):
    """Return such variables under these names."""
    ds = random_dataset(sizes, p=len(names), **coords)
    return ds.rename(dict(zip(ds.data_vars, names, strict=True))) - 5


def cube(time=None):
    """Return a, b and c on a small grid, by default for 60 months."""
    time = xr.date_range("2000", periods=60, freq="MS") if time is None else time
    lat, lon = 30 + 0.1 * np.arange(10), -10 + 0.1 * np.arange(10)
    return on({"time": len(time), "lat": 10, "lon": 10}, time=time, lat=lat, lon=lon)


def marked(ds, **attrs):
    return ds.assign({name: x.assign_attrs(attrs) for name, x in ds.items()})


def names(model):
    return model.mixing["variable"].values.tolist()


def metadata(model):
    """Return the metadata of a model's file, with its small arrays as lists."""
    text = model.to_dataset().attrs["xsbss_metadata"]
    return json.loads(text, object_hook=lambda entry: entry.get("$array", entry))


def said(work):
    """Return the text of some work's warnings, but that on like components."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return "\n".join(
        str(x.message) for x in caught if "tell apart" not in str(x.message)
    )
