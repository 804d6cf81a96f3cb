"""The sums, against the all-pairs reference, however the data are cut up."""

from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from tests.helpers import counting_reads, must_not_compute, random_dataset, tiny_chunks
from tests.reference import Samples, assert_close, assert_same_model, assert_solves
from xsbss import Ball, Custom, Gauss, Lag, LagBall, LagGauss, LagRing, Ring, Shift
from xsbss._engine.compiled import products as loops
from xsbss._geometry import rows

SCATTERS = st.sampled_from(["normalized", "plain", "difference"])
LAGS = st.sampled_from(
    [Lag(1), Lag(2), Lag(4), LagRing(1, 3), LagBall(1), LagGauss(0.8)]
)
SHIFTS = st.builds(Shift, st.integers(1, 3), st.integers(1, 2))


def joint(distance, lag):
    return np.cos(distance + lag)


def distance_kernels(unit, directions=True):
    sector = st.just({})
    if directions:
        angles = st.sampled_from([0, 30, 45, 90, 135])
        sector |= st.fixed_dictionaries(
            {"direction": angles, "tolerance": st.sampled_from([0, 22.5, 45])}
        )
    shapes = st.sampled_from(
        [(Ring, 0, 1), (Ring, 1, 2), (Ring, 0, 3.3), (Ball, 1.5), (Gauss, 0.9)]
    )
    return st.builds(
        lambda shape, sector: shape[0](*(unit * r for r in shape[1:]), **sector),
        shapes,
        sector,
    )


def kernel_lists(spatial, has_time, custom=None):
    kernels = spatial
    if has_time:
        kernels = spatial | LAGS | st.builds(lambda a, b: a * b, spatial, LAGS)
    if custom:
        kernels |= st.just(Custom(joint, custom, max_lag=2 * has_time))
    return st.lists(kernels, min_size=1, max_size=3, unique=True)


def positions(size):
    """Increasing positions that start with a step of 1, and may have gaps."""
    gaps = st.lists(st.sampled_from([1, 1, 1, 1, 2, 3]), min_size=size, max_size=size)
    return gaps.map(lambda gaps: np.cumsum([0, 1, *gaps])[:size])


@st.composite
def ragged(draw, size):
    cuts = draw(st.sets(st.integers(1, size), max_size=3 if size > 5 else size))
    return tuple(np.diff([0, *sorted(cuts | {size})]).tolist())


def check(data, ds, kernels, fit, reference):
    """Compare with the reference, on data that ``data`` weighs, chunks and tiles."""
    rng = np.random.default_rng(0)
    dims = data.draw(st.sets(st.sampled_from(list(ds["v0"].dims))), label="weights")
    dims = sorted(dims)
    weights = xr.DataArray(rng.uniform(0.2, 2, [ds.sizes[d] for d in dims]), dims=dims)
    weights = weights if dims else None
    assume(ds.to_dataarray().notnull().all("variable").sum() > 3)
    samples = Samples.of(ds, weights=weights, **reference)
    kernels = [kernel for kernel in kernels if samples.kernel(kernel).any()]
    assume(kernels)
    scatter = data.draw(SCATTERS)
    expected = samples.local(kernels, scatter)
    assume(np.abs(expected).max() > 1e-6)
    if data.draw(st.booleans(), label="lazy"):
        cuts = st.fixed_dictionaries(
            {dim: ragged(size) for dim, size in ds.sizes.items()}
        )
        ds = ds.chunk(data.draw(cuts))
        ds["v1"] = ds["v1"].chunk(data.draw(cuts))
    sizes = data.draw(
        st.sampled_from([(600, 100), (2000, 400), (2**21, 2**17)]), label="tiles"
    )
    blocks = tiny_chunks(
        tile=sizes[0], piece=sizes[1], compiled=data.draw(st.booleans())
    )
    # Rings on the globe are summed by running sums, or by FFT.
    runs = mock.patch.object(rows, "MOST_RUNS", data.draw(st.sampled_from([10, 0])))
    with blocks, runs, dask.config.set(scheduler="synchronous"):
        actual = ds.sbss.local_covariance(
            kernels=kernels, scatter=scatter, weights=weights, **fit
        )
    assert_close(actual, expected)


MISSING = st.sampled_from([0, 0.3, 0.7])


@settings(max_examples=70)
@given(st.data())
def test_regular_grids(data):
    ndim = data.draw(st.integers(0, 3))
    space = ["z", "y", "x"][3 - ndim :]
    sizes = {dim: data.draw(st.integers(1, [0, 14, 7, 4][ndim])) for dim in space}
    has_time = not ndim or data.draw(st.booleans())
    if has_time:
        sizes = {"time": data.draw(st.integers(2, 7 if ndim else 30))} | sizes
    coords = {dim: data.draw(positions(size), label=dim) for dim, size in sizes.items()}
    periodic = [dim for dim in space if data.draw(st.booleans(), label="periodic")]
    pool = "member" if data.draw(st.booleans()) else None
    sizes |= {pool: 2} if pool else {}
    ds = random_dataset(sizes, missing=data.draw(MISSING), **coords)
    ds = ds.transpose(
        ..., *data.draw(st.permutations([d for d in sizes if d not in space])), *space
    )
    # Half a turn has two directions, so the reference has no single answer for it.
    spatial = SHIFTS | distance_kernels(1, directions=ndim > 1 and not periodic)
    kernels = data.draw(
        kernel_lists(spatial if ndim else st.nothing(), has_time, ndim and 2)
    )
    reference = {
        "space": space,
        "time": "time" if has_time else None,
        "steps": coords.get("time"),
        "cells": coords,
        "periods": {dim: coords[dim][-1] + 1 for dim in periodic},
        "pool": pool,
    }
    check(data, ds, kernels, {"periodic": periodic, "pool": pool}, reference)


@settings(max_examples=35)
@given(st.data())
def test_longitude_latitude_grids(data):
    around = data.draw(st.sampled_from([8, 9, 12]))
    columns = data.draw(positions(data.draw(st.integers(2, around))))
    columns = columns[columns < around]
    lat = data.draw(
        st.sampled_from([[-90, -45, 0, 45, 90], [80, 51, 20.5, -10], [10, 40]])
    )
    sizes = {"time": 3, "lat": len(lat), "lon": len(columns)}
    lon = columns * 360 / around - 100
    ds = random_dataset(sizes, missing=data.draw(MISSING), lat=lat, lon=lon)
    wraps = data.draw(st.booleans())
    # A direction is undefined at a pole.
    spatial = SHIFTS | distance_kernels(4100, directions=90 not in lat and around == 9)
    kernels = data.draw(kernel_lists(spatial, True, 7000))
    reference = {
        "space": ["lat", "lon"],
        "time": "time",
        "cells": {"lon": columns},
        "coords": ["lon", "lat"],
        "periods": {"lon": around} if wraps else {},
        "sphere": True,
    }
    check(data, ds, kernels, {} if wraps else {"periodic": ()}, reference)


@settings(max_examples=40)
@given(st.data())
def test_scattered_sites(data):
    rng = np.random.default_rng(data.draw(st.integers(0, 100)))
    sphere, count = data.draw(st.booleans()), data.draw(st.integers(2, 25))
    names = (
        ["lon", "lat"] if sphere else ["x", "y", "z"][: data.draw(st.integers(1, 3))]
    )
    coords = {
        name: ("site", rng.uniform(-1, 1, count) * (80 if sphere else 3))
        for name in names
    }
    steps = data.draw(positions(data.draw(st.integers(1, 6))))
    sizes = {"time": len(steps), "site": count}
    ds = random_dataset(sizes, missing=data.draw(MISSING), time=steps, **coords)
    unit = 3000 if sphere else 1
    kernels = data.draw(
        kernel_lists(distance_kernels(unit, len(names) > 1), True, 2 * unit)
    )
    reference = {"space": ["site"], "time": "time", "steps": steps}
    check(data, ds, kernels, {}, reference | {"coords": names, "sphere": sphere})


@settings(max_examples=20)
@given(st.data())
def test_curvilinear_grids_take_shifts_and_distances_together(data):
    j, i = np.indices((5, 7))
    x, y = i + 0.3 * j + 0.02 * i * j, j - 0.1 * i
    sizes = {"time": 3, "j": 5, "i": 7}
    ds = random_dataset(sizes, missing=0.3, x=(("j", "i"), x), y=(("j", "i"), y))
    kernels = data.draw(kernel_lists(SHIFTS | distance_kernels(1.01), True))
    check(
        data,
        ds,
        kernels,
        {},
        {"space": ["j", "i"], "time": "time", "coords": ["x", "y"]},
    )


@pytest.mark.parametrize("compiled_loops", [False, True])
@pytest.mark.parametrize("p", [2, 4, 8])
def test_long_lines_and_wide_stencils(compiled_loops, p, monkeypatch):
    ds = random_dataset({"y": 2, "x": 500}, p=p, missing=0.2).astype("float32")
    calls = []
    products = loops._products
    monkeypatch.setattr(loops, "_products", lambda *a: calls.append(1) or products(*a))
    samples = Samples.of(ds, space=["y", "x"], periods={"x": 500})
    for kernels in [Shift(1), Gauss(2)], [Ring(3, 150)]:
        with tiny_chunks(tile=2**21, piece=2**17, compiled=compiled_loops):
            actual = ds.sbss.local_covariance(kernels=kernels, periodic="x")
        assert_close(actual, samples.local(kernels))
    assert bool(calls) == compiled_loops


@pytest.fixture(scope="module")
def cube():
    return random_dataset({"time": 12, "y": 7, "x": 9}, p=4, missing=0.2)


@pytest.mark.parametrize(
    "chunks",
    [
        {"time": 1},
        {"time": (5, 1, 6), "x": (1, 1, 7)},
        {"y": 1, "x": 2},
        {"time": 5, "y": 3, "x": 4},
    ],
)
def test_any_chunking_gives_the_same_model(cube, chunks):
    kernels = [Shift(1), Shift(3), Lag(1), Lag(7), Shift(2, m=2) * Lag(3)]
    expected = cube.sbss.fit(kernels=kernels, periodic="x")
    assert_solves(
        expected, Samples.of(cube, space=["y", "x"], time="time", periods={"x": 9})
    )
    assert_same_model(
        cube.chunk(chunks).sbss.fit(kernels=kernels, periodic="x"), expected
    )
    with tiny_chunks(tile=10**5, piece=10**4):
        model = cube.chunk(chunks).sbss.fit(kernels=kernels, periodic="x")
    assert_same_model(model, expected)


def test_a_fit_is_one_compute_that_reads_each_chunk_once(cube):
    lazy, reads = counting_reads(cube, {"time": 3, "y": 4})
    computes = []

    def scheduler(*args, **kwargs):
        computes.append(1)
        return dask.get(*args, **kwargs)

    with tiny_chunks(), dask.config.set(scheduler=scheduler):
        model = lazy.sbss.fit()
    assert len(computes) == 1
    assert len(reads) == len(set(reads)) == 4 * 4 * 2
    with dask.config.set(scheduler=must_not_compute):
        repr(model)
        rebuilt = model.inverse_transform(model.latent)
    assert rebuilt["v0"].chunks == lazy["v0"].chunks
    assert_close(model.latent, cube.sbss.fit().latent)


def test_stacked_levels_share_one_read(cube):
    lazy, reads = counting_reads(
        cube.to_dataarray("band").to_dataset(name="a"), {"time": 4}
    )
    with tiny_chunks():
        model = lazy.sbss.fit(stack="band")
    assert len(reads) == 3
    assert_same_model(model, cube.sbss.fit())


def test_blocks_without_samples_do_no_harm(cube):
    ds = cube.where((cube["time"] > 5) & (cube["x"] > 2)) + 1e9
    with tiny_chunks():
        model = ds.chunk(time=2, x=3).sbss.fit()
    assert_same_model(model, (ds - 1e9).sbss.fit())


@pytest.mark.parametrize("chunks", [None, {"time": 2, "y": 3}])
def test_units_and_offsets_lose_nothing(cube, chunks):
    # Rounded, so that adding 1e9 is exact and any difference is ours.
    ds = (cube * 2**16).round() / 2**16
    scale = np.array([1, 1e-9, 1e5, 1])
    changed = ds.assign(v0=ds["v0"] + 1e9, v1=ds["v1"] * 1e-9, v2=ds["v2"] * 1e5)
    with tiny_chunks():
        model = (changed.chunk(chunks) if chunks else changed).sbss.fit()
    expected = ds.sbss.fit()
    assert_close(model.unmixing * scale, expected.unmixing)
    assert_close(model.eigenvalues, expected.eigenvalues)
    assert_close(model.latent, expected.latent, 1e-7)  # The centre is stored to 1e-7.


@given(st.integers(0, 1000))
@settings(max_examples=8)
def test_affine_equivariance(cube, seed):
    rng = np.random.default_rng(seed)
    matrix = xr.DataArray(rng.standard_normal((4, 4)), dims=["new", "variable"])
    mixed = xr.dot(matrix, cube.to_dataarray()).assign_coords(new=list("abcd")) + 100
    ours, theirs = cube.sbss.fit(), mixed.to_dataset("new").sbss.fit()
    signs = np.sign((ours.latent * theirs.latent).sum(["time", "y", "x"]))
    assert_close(theirs.latent * signs, ours.latent, 1e-8)
    assert_close(theirs.eigenvalues, ours.eigenvalues, 1e-8)
