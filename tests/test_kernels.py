import datetime

import dask
import numpy as np
import pytest
import xarray as xr

from tests.helpers import must_not_compute, random_dataset
from tests.reference import Samples, assert_close
from xsbss import Ball, Custom, Gauss, Lag, LagBall, LagGauss, LagRing, Ring, Shift
from xsbss._kernels.parse import parse_kernel

CODE = [
    "Shift(1)",
    "Shift(2, m=3)",
    "Ring(0, 2.5)",
    "Ring(1, 2, direction=-45, tolerance=10)",
    "Ball(0)",
    "Gauss(1e-05, direction=0, tolerance=22.5)",
    "Lag(3)",
    "Lag('6h')",
    "LagRing('1D', '3D')",
    "LagBall(2)",
    "Ring(0, 300) * LagGauss(1.5)",
]


@pytest.mark.parametrize("code", CODE)
def test_the_repr_is_the_code_that_makes_it(code):
    assert repr(parse_kernel(code)) == code
    assert len({parse_kernel(code), parse_kernel(code)}) == 1


def test_kernels_are_immutable_values():
    assert Lag(1) * Shift() == Shift(np.int64(1)) * Lag(1) != Shift(1) * Lag(2)
    assert LagBall(1) != LagGauss(1)
    assert (
        Lag(datetime.timedelta(hours=6)) == Lag(np.timedelta64(360, "m")) == Lag("6h")
    )
    for kernel, name in (Shift(), "h"), (Ring(0, 1), "outer"), (LagBall(1), "radius"):
        with pytest.raises(AttributeError):
            setattr(kernel, name, 2)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Shift(0), ValueError, "at least 1"),
        (lambda: Shift(1.5), TypeError, "whole number"),
        (lambda: Ring(2, 1), ValueError, "inner radius first"),
        (lambda: Ring(0, np.inf), ValueError, "finite"),
        (lambda: Ring(0, 1, tolerance=5), ValueError, "needs a direction"),
        (lambda: Ball(1, direction=0, tolerance=91), ValueError, "too wide"),
        (lambda: Gauss(0), ValueError, "above 0"),
        (lambda: Lag(-1), ValueError, "at least 0"),
        (lambda: Lag("1MS"), ValueError, "count them in steps"),
        (lambda: Lag("1M"), ValueError, "count them in steps"),
        (lambda: Lag(np.timedelta64(1, "M")), ValueError, "no fixed length"),
        (lambda: LagRing("2D", "24h"), ValueError, "empty"),
        (lambda: Custom(3, 1), TypeError, "function"),
        (lambda: Lag(1) * Lag(2), TypeError, "one spatial kernel and one lag"),
        (lambda: Shift() * Ring(0, 1), TypeError, "one spatial kernel and one lag"),
        (lambda: Custom(max, 1, max_lag=1) * Lag(1), TypeError, "one spatial kernel"),
    ],
)
def test_bad_kernels_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize(
    "text",
    ["", "Ring(0, 1) + Lag(1)", "print('x')", "Ring(0, abs(1))", "Custom(f, radius=1)"],
)
def test_text_that_is_no_kernel_is_not_run(text, capsys):
    with pytest.raises(ValueError, match="Cannot read the kernel"):
        parse_kernel(text)
    assert capsys.readouterr().out == ""


def test_durations_are_steps():
    times = xr.date_range("2000", periods=40, freq="6h")
    ds = random_dataset({"time": 40}, time=times)
    durations = [Lag("12h"), LagRing("6h", "1D"), LagBall("7h"), LagGauss("9h")]
    steps = [Lag(2), LagRing(1, 4), LagBall(1), LagGauss(1.5)]
    assert_close(
        ds.sbss.local_covariance(kernels=durations),
        Samples.of(ds, time="time").local(steps),
    )
    with pytest.raises(ValueError, match=r"Lag\('4h'\) is not a whole number.*6h"):
        ds.sbss.fit(kernels=Lag("4h"))
    monthly = ds.assign_coords(time=xr.date_range("2000", periods=40, freq="MS"))
    with pytest.raises(ValueError, match="no known, fixed length"):
        monthly.sbss.fit(kernels=Lag("30D"))


def pair_count(ds, kernel):
    """Count a kernel's pairs, from the ratio of the two scatters."""
    plain, normalized = (
        ds.sbss.local_covariance(kernels=kernel, scatter=s)[0, 0, 0]
        for s in ("plain", "normalized")
    )
    return round(float(plain / normalized) ** 2 * ds["v0"].size)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("as_sites", [False, True])
def test_pairs_on_a_radius_or_an_edge_are_not_lost(dtype, as_sites):
    axis = (7 + 0.1 * np.arange(12)).astype(dtype)
    ds = random_dataset({"y": 12, "x": 12}, y=axis, x=axis)
    if as_sites:
        ds = ds.stack(site=["y", "x"]).reset_index("site")

    def pairs(*offsets):
        return sum(2 * (12 - abs(i)) * (12 - abs(j)) for i, j in offsets)

    assert pair_count(ds, Ring(0, 0.1)) == pairs((0, 1), (1, 0))
    at_five = [(0, 5), (5, 0), (3, 4), (4, 3), (3, -4), (4, -3)]
    assert pair_count(ds, Ring(0.49, 0.5)) == pairs(*at_five)
    assert pair_count(ds, Ring(0.5, 0.51)) == pairs((1, 5), (5, 1), (1, -5), (5, -1))
    diagonal = Ring(0, 0.3, direction=45, tolerance=22.5)
    assert pair_count(ds, diagonal) == pairs((1, 1), (2, 2), (1, 2), (2, 1))
    assert pair_count(ds, Ring(0, 0.3, direction=45, tolerance=0)) == pairs(
        (1, 1), (2, 2)
    )
    edges = Ring(0, 0.15, direction=22.5, tolerance=22.5)
    assert pair_count(ds, edges) == pairs((0, 1), (1, 1))


@pytest.mark.parametrize(
    "flip", [{}, {"y": slice(None, None, -1)}, {"x": slice(None, None, -1)}]
)
@pytest.mark.parametrize("names", [("y", "x"), ("lat", "lon")])
def test_direction_follows_the_coordinates_not_the_array(flip, names):
    ds = random_dataset({"y": 6, "x": 7}, y=np.arange(6.0), x=np.arange(7.0))
    sphere = names[0] == "lat"
    kernels = [Ring(0, 260 if sphere else 2.4, direction=30, tolerance=20)]
    expected = Samples.of(ds, space=["y", "x"], sphere=sphere).local(kernels)
    ds = ds.isel(flip).rename(y=names[0], x=names[1])
    assert_close(ds.sbss.local_covariance(kernels=kernels), expected)
    assert_close(ds.transpose().sbss.local_covariance(kernels=kernels), expected)


def test_a_radius_with_too_many_pairs_is_refused_before_reading():
    x, y = np.random.default_rng(0).random((2, 50_000))
    ds = random_dataset({"site": 50_000}, x=("site", x), y=("site", y))
    ds = ds.assign(v0=ds["v0"].variable.chunk())
    with (
        dask.config.set(scheduler=must_not_compute),
        pytest.raises(
            ValueError, match=r"Ring\(0, 2\) would take about 2.5e\+09 pairs.*GB"
        ),
    ):
        ds.sbss.fit(kernels=Ring(0, 2))


def test_a_custom_weight_must_be_finite():
    ds = random_dataset({"x": 20})
    kernel = Custom(lambda distance, lag: np.where(distance > 0, 1.0, np.inf), 3)
    with pytest.raises(ValueError, match="not finite at distance 0"):
        ds.sbss.fit(kernels=kernel)


def test_custom_kernels_that_look_alike_keep_distinct_labels():
    kernels = [Custom(lambda d, lag: d, 2), Custom(lambda d, lag: 1e-9 * (d == 1), 2)]
    ds = random_dataset({"x": 50})
    matrices = ds.sbss.local_covariance(kernels=kernels)
    assert matrices.indexes["kernel"].is_unique
    assert_close(matrices[1], Samples.of(ds, space=["x"]).local([Shift(1)])[0])


def test_nearly_even_latitudes_keep_their_values():
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))[34:42]
    ds = random_dataset({"lat": 8, "lon": 6}, lat=lat, lon=np.arange(6) * 3.75)
    samples = Samples.of(ds, space=["lat", "lon"], coords=["lon", "lat"], sphere=True)
    assert_close(
        ds.sbss.local_covariance(kernels=Gauss(500)), samples.local([Gauss(500)])
    )
