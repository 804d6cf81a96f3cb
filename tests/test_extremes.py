"""Extreme arguments and coordinates work or are refused."""

import numpy as np
import pytest
import xarray as xr

from tests.helpers import on, tiny_chunks
from tests.reference import Samples, assert_same_model, assert_solves
from xsbss import Gauss, LagBall, LagRing, Ring, Shift
from xsbss._cf.values import decoding
from xsbss._engine import tiles
from xsbss._geometry.axis import Axis


def test_too_many_resamples():
    model = on({"y": 40, "x": 40}).sbss.fit()
    with pytest.raises(ValueError, match="the limit for this model is 10,000,000"):
        model.bootstrap(n_resamples=10**9, block=8)
    with pytest.raises(ValueError, match="the limit for this model"):
        model.test_n_signals(1, "permute", n_resamples=10**9)


def test_many_lags(monkeypatch):
    with pytest.raises(ValueError, match=r"20,000 lags.*the limit is 10,000"):
        on({"time": 20_000}).sbss.fit(kernels=LagBall(10**7))
    monkeypatch.setattr(tiles, "_MOST_SLOTS", 500)
    ds = on({"time": 150})
    with tiny_chunks():
        model = ds.chunk(time=70).sbss.fit(kernels=[LagRing(0, 40), LagRing(60, 10**7)])
    assert_solves(model, Samples.of(ds, space=[], time="time"))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (Shift(10**6), "finds no pair"),
        (Shift(199), "the limit"),
        (Ring(0, 1e6), "the limit"),
    ],
)
def test_kernels_as_wide_as_a_large_grid(kernel, message):
    nothing = ("z", "y", "x"), np.broadcast_to(0.0, (200, 200, 200))
    with pytest.raises(ValueError, match=message):
        xr.Dataset({"a": nothing, "b": nothing}).sbss.fit(kernels=kernel)


def test_a_stray_coordinate():
    ds = on({"y": 6, "x": 9}, x=[*range(8), 1e9], y=range(6))
    kernels = [Gauss(1e6), Ring(0, 1)]
    sites = ds.stack(site=["y", "x"]).reset_index("site")
    with tiny_chunks():
        assert_same_model(
            ds.chunk(y=3).sbss.fit(kernels=kernels), sites.sbss.fit(kernels=kernels)
        )
    for data in ds, sites:
        filled = data.assign_coords(x=data["x"].where(data["x"] < 9, 9.97e36))
        with pytest.raises(ValueError, match=r"'x' reaches 9\.97e\+36"):
            filled.sbss.fit(kernels=kernels)


def test_a_stamp_in_the_year_9999():
    times = np.append(
        np.arange(300).astype("datetime64[m]"), np.datetime64("9999-12-31")
    )
    model = on({"time": 301, "x": 9}, time=times.astype("datetime64[s]")).sbss.fit()
    with pytest.raises(ValueError, match="Drop any stray entry"):
        model.test_n_signals(1, "permute", block=3)


def test_variables_on_disk_that_are_large_together_are_read_in_chunks(
    tmp_path, monkeypatch
):
    (ds := on({"time": 40, "y": 10, "x": 10})).to_netcdf(tmp_path / "in.nc")
    monkeypatch.setattr(decoding, "_LARGEST_TOTAL", 2 * ds["a"].nbytes)
    monkeypatch.setattr(decoding, "_CHUNK", 3000)
    with xr.open_dataset(tmp_path / "in.nc") as opened:
        model = opened.sbss.fit()
        assert model.latent.chunks[1:] == ((10,) * 4, (10,), (10,))
        assert_same_model(model, ds.sbss.fit())


@pytest.mark.parametrize("period", [None, 20, 25])
def test_a_halo_is_found_without_laying_out_the_gaps(period):
    axis = Axis(np.array([0, 1, 2, 5, 6, 9, 12, 17, 18, 19]), period)
    for start, margin in np.ndindex(9, 12):
        core, needs = np.arange(start, start + 2), [margin, np.array([4])]
        index = axis.span(core, needs).index
        assert set(axis.reach(core, needs)) == set(index[index >= 0])
