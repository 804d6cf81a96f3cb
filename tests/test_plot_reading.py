"""Plots for reading a component: regression maps, composites, and the summary's choices."""

import itertools

import numpy as np
import pytest
import xarray as xr

from tests.figures import cells, same
from tests.geometries import dated, members, mixed, stations

pytestmark = pytest.mark.usefixtures("figures")


@pytest.fixture(scope="module")
def model():
    ds = dated(mixed((6, 8), n_times=48))
    gaps = np.random.default_rng(0).random((48, 6, 8)) < 0.1
    gaps[4:, 0, 0] = True
    return ds.where(~gaps).isel(y=slice(None, None, -1)).sbss.fit(anomalies="mean")


def index_of(model):
    return model.latent.sel(component=1).mean(["y", "x"]).rename("Niño")


def test_regression_maps_the_correlation_at_shared_times(model):
    index = index_of(model).isel(time=slice(40, 1, -1))
    expected = xr.corr(model.latent, index, "time").sortby("y")
    expected[:, 0, 0] = np.nan  # It has under five values.
    for given in index, index.to_series(), index.chunk():
        figure = model.plot.regression(given, [3, 1])
        same(cells(figure, 1), expected.sel(component=1))
        assert figure.get_suptitle() == "correlation with Niño"
    same(figure.axes[0].collections[0].norm.vmax, abs(expected[[2, 0]]).max())


def test_regression_takes_a_season_and_a_box(model):
    at = {"time.season": "DJF", "x": slice(2, 5)}
    figure = model.plot.regression(index_of(model), 2, at=at)
    winter = model.latent.sel(time=model.latent["time.season"] == "DJF", x=slice(2, 5))
    same(cells(figure), xr.corr(winter[1], index_of(model), "time").sortby("y"))
    assert figure.get_suptitle() == "correlation with Niño, season = DJF"


def test_regression_pools_the_members():
    model = members().sbss.fit(pool="member", time="time")
    index = index_of(model)
    same(
        cells(model.plot.regression(index)), xr.corr(model.latent[0], index, index.dims)
    )
    figure = model.plot.regression(index, at={"member": 1})
    same(cells(figure), xr.corr(model.latent[0], index, "time").isel(member=1))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda x: 1, TypeError, "DataArray of numbers"),
        (lambda x: x.rename(time="date"), ValueError, "series along 'time'"),
        (
            lambda x: x.assign_coords(time=x["time"] + np.timedelta64(14, "D")),
            ValueError,
            "shares no 'time'",
        ),
        (lambda x: x.convert_calendar("noleap"), ValueError, "shares no 'time'"),
        (lambda x: x.drop_vars("time")[1:], ValueError, "47 entries"),
        (lambda x: x[[0, 0, 1]], ValueError, "repeats"),
        (lambda x: x * 0, ValueError, "values that vary"),
    ],
)
def test_regression_refuses_a_bad_index(model, change, error, message):
    with pytest.raises(error, match=message):
        model.plot.regression(change(index_of(model)))


def test_a_calendar_group_gives_a_composite(model):
    latent = model.latent.sel(component=1).sortby("y")
    means = latent.groupby("time.season").mean()
    figure = model.plot.maps(1, at={"time.season": ["JJA", "DJF"]})
    same(cells(figure, 0), means.sel(season="JJA"))
    same(cells(figure, 1), means.sel(season="DJF"))
    assert "season = DJF" in figure.axes[1].get_title()
    same(
        cells(model.plot.maps(1, at={"time.month": slice(12, 2)})),
        means.sel(season="DJF"),
    )
    figure = model.plot.maps(1, at={"time": slice("2001", "2002"), "time.month": 7})
    same(cells(figure), latent.sel(time=["2001-07-01", "2002-07-01"]).mean("time"))
    with pytest.raises(ValueError, match="Give one of 'DJF', 'JJA'"):
        model.plot.maps(at={"time.season": "winter"})


def test_a_composite_that_the_anomalies_removed_is_pointed_out():
    model = dated(mixed((6, 8))).sbss.fit(anomalies="season")
    with pytest.warns(UserWarning, match="0 to within rounding"):
        model.plot.maps(1, at={"time.season": "DJF"})


def test_the_default_place_and_time_respect_the_weights():
    ds = stations(n_times=24)
    ds = ds * xr.where(ds["site"] == 3, 5, 1)
    assert "site = 3," in ds.sbss.fit().plot.series(1).get_suptitle()
    weights = xr.where(ds["site"] == 3, 0.01, 1) * (ds["time"] >= 7)
    model = ds.sbss.fit(weights=weights)
    assert "site = 3," not in model.plot.series(1).get_suptitle()
    assert model.plot.maps(1).get_suptitle() == "time = 7"


@pytest.mark.parametrize("shrink", [1, 0.6])
def test_tick_labels_do_not_overlap(shrink):
    ds = dated(mixed((6, 8), n_times=12), calendar="noleap")
    figure = ds.assign_coords(x=ds["x"] * 1111.5).sbss.fit().plot.summary(1)
    figure.set_size_inches(figure.get_size_inches() * [shrink, 1])
    figure.canvas.draw()
    for axes in figure.axes[1:3]:
        low, high = axes.get_xlim()
        shown = [
            x for x in axes.get_xticklabels() if low <= x.get_position()[0] <= high
        ]
        boxes = [x.get_window_extent() for x in shown]
        assert len(boxes) > (shrink == 1)
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))
