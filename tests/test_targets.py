"""Targets and other data are read by the rules of the data that were fitted."""

import functools
import json

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import xsbss
from tests.geometries import mixed, on_globe, stations
from tests.helpers import on, said
from tests.reference import assert_close
from xsbss import Anomalies

pytestmark = pytest.mark.usefixtures("quick_covariances")

RADIANS = {"units": "radian"}


def edges(calendar="standard", freq="MS", count=25):
    return xr.date_range("2000", periods=count, freq=freq, calendar=calendar).values


def stamped(ds, share, ends):
    """Give the data cells between these ends, each stamped at this share of its length."""
    stamps = ends[:-1] + (ends[1:] - ends[:-1]) * share
    ds = ds.assign_coords(time=("time", stamps, {"bounds": "time_bnds"}))
    return ds.assign(time_bnds=(("time", "nv"), np.c_[ends[:-1], ends[1:]]))


def undecoded(ds, units="days since 1999-01-01"):
    ds = ds.copy()
    ds["time"].encoding.update(units=units, dtype=float)
    return xr.Dataset(xr.conventions.cf_encoder(ds.variables, {})[0])


@functools.cache
def network(calendar, share, decoded, radians):
    """Return stations with dates, and the model of the same as a file might hold them."""
    ds = stamped(stations(12), share, edges(calendar))
    ds = ds.assign_coords(lon=ds["x"] + 175, lat=ds["y"] + 40).drop_vars(["x", "y"])
    held = ds if decoded else undecoded(ds).set_coords(["lon", "lat"])
    if radians:
        held = held.assign_coords(
            {x: np.radians(ds[x].variable.to_base_variable()) for x in ("lon", "lat")}
        )
        held["lon"].attrs, held["lat"].attrs = RADIANS, RADIANS
    return ds, held.sbss.fit(anomalies="season")


def as_cftime(dates):
    calendar = getattr(dates, "calendar", "standard")
    return [cftime.datetime(*x.timetuple()[:6], calendar=calendar) for x in dates]


#: Ways to write longitudes and latitudes in degrees, as (name, values, attributes).
PLACES = {
    "degrees": lambda x, y: [
        ("lon", x, {"units": "degrees"}),
        ("lat", y, {"units": "deg"}),
    ],
    "other names": lambda x, y: [
        ("a", x, {"units": "degrees_east"}),
        ("b", y, {"units": "degrees_north"}),
    ],
    "a turn west": lambda x, y: PLACES["degrees"](x - 360, y),
    "float32": lambda x, y: PLACES["degrees"](x.astype("f4"), y.astype("f4")),
    "printed": lambda x, y: PLACES["degrees"](x.round(4), y.round(4)),
    "radians": lambda x, y: [
        ("lon", np.radians(x), RADIANS),
        ("lat", np.radians(y), RADIANS),
    ],
}
#: Ways to write the times of a Dataset.
TIMES = {
    "own": lambda ds: ds[["time", "time_bnds"]],
    "without bounds": lambda ds: xr.Dataset(coords={"time": ds["time"].values}),
    "text": lambda ds: xr.Dataset(
        coords={"time": [x.isoformat() for x in ds.indexes["time"]]}
    ),
    "cftime": lambda ds: xr.Dataset(coords={"time": as_cftime(ds.indexes["time"])}),
    "renamed": lambda ds: ds[["time", "time_bnds"]].rename_vars(time="valid_time"),
    "hours": lambda ds: undecoded(ds[["time", "time_bnds"]], "hours since 1950-01-01"),
    "other stamps": lambda ds: ds[["time_bnds"]].assign_coords(
        time=("time", ds["time_bnds"].values[:, 0], {"bounds": "time_bnds"})
    ),
}


@settings(max_examples=60)
@given(
    data=st.sampled_from(
        [
            ("standard", 1, True, False),
            ("standard", 0.5, False, True),
            ("360_day", 1, False, False),
            ("noleap", 0, True, True),
        ]
    ),
    places=st.sampled_from([*PLACES, "bare"]),
    times=st.sampled_from(list(TIMES)),
    sites=st.lists(st.integers(0, 11), min_size=1, max_size=4),
    steps=st.lists(st.integers(0, 23), min_size=1, max_size=4, unique=True),
)
def test_the_datas_own_places_and_times_give_the_data(
    data, places, times, sites, steps
):
    ds, model = network(*data)
    part = ds.isel(site=sites, time=steps)
    x, y = part["lon"].values, part["lat"].values
    if places == "bare":
        scale = np.pi / 180 if data[-1] else 1
        written = [("lon", scale * x, {}), ("lat", scale * y, {})]
    else:
        written = PLACES[places](x, y)
    at = TIMES[times](part).assign_coords({n: ("p", *rest) for n, *rest in written})
    found = model.predict(at)
    np.testing.assert_array_equal(found.mean["v1"], part["v1"])
    assert not found.std["v1"].any()


@settings(max_examples=25)
@given(
    own=st.sampled_from(["hours", "timedelta"]),
    other=st.sampled_from(["hours", "minutes", "days", "timedelta"]),
    steps=st.lists(st.integers(0, 23), min_size=1, max_size=4, unique=True),
)
def test_durations_in_any_units_give_the_data_and_its_trend(own, other, steps):
    ds, model = trending(own)
    part = in_units(ds.isel(time=steps), other)
    np.testing.assert_array_equal(model.predict(part).mean["v1"], part["v1"])
    assert_close(model.transform(part), model.latent.isel(time=steps))


def in_units(ds, units):
    hours = ds["hours"].values
    if units == "timedelta":
        return ds.assign_coords(time=pd.to_timedelta(hours, "h")).drop_vars("hours")
    scale = {"hours": 1, "minutes": 60, "days": 1 / 24}[units]
    return ds.assign_coords(time=("time", scale * hours, {"units": units})).drop_vars(
        "hours"
    )


@functools.cache
def trending(units):
    """Return data whose v1 rises by 100 a step, and their model in these units of time."""
    ds = mixed((4, 4)).assign_coords(hours=("time", 6.0 * np.arange(24)))
    ds["v1"] = ds["v1"] + 100 * ds["time"]
    return ds, in_units(ds, units).sbss.fit(anomalies=Anomalies(trend=True))


def test_a_trend_goes_on_in_other_units_and_without_a_time_coordinate():
    ds, model = trending("hours")
    later = model.predict({"time": pd.to_timedelta([10], "D")}).mean["v1"]
    assert float(later.mean()) == pytest.approx(4000, abs=5)
    counted = ds.drop_vars(["time", "hours"]).sbss.fit(anomalies=Anomalies(trend=True))
    later = counted.predict({"time": np.arange(30, 54)}).mean["v1"].mean(["y", "x"])
    np.testing.assert_allclose(later, 100 * np.arange(30, 54), atol=5)


@pytest.mark.parametrize("key", [True, False], ids=["new file", "older file"])
def test_a_stored_model_knows_the_units_of_its_trend(key):
    ds, model = trending("hours")
    stored = model.to_dataset()
    if not key:
        metadata = json.loads(stored.attrs["xsbss_metadata"])
        del metadata["time_units"], stored.attrs["xsbss_checksums"]
        stored.attrs["xsbss_metadata"] = json.dumps(metadata)
    assert_close(xsbss.load(stored).transform(in_units(ds, "minutes")), model.latent)


def test_times_that_cannot_be_converted_are_refused():
    ds, model = trending("timedelta")
    with pytest.raises(
        ValueError, match="holds numbers, but the model's times are timed"
    ):
        model.transform(ds)
    with pytest.raises(ValueError, match=r"holds timedeltas, but .* without units"):
        ds.sbss.fit(anomalies=Anomalies(trend=True)).transform(
            in_units(ds, "timedelta")
        )
    with pytest.raises(ValueError, match="'years' in these data, but in 'hours'"):
        trending("hours")[1].transform(
            ds.assign_coords(time=ds["time"].assign_attrs(units="years"))
        )


def by_month(share, calendar="standard"):
    """Return data whose v1 is 100 times the month that each cell covers."""
    ds = mixed((4, 4))
    ds["v1"] = ds["v1"] + xr.DataArray(100.0 * (np.arange(24) % 12 + 1), dims="time")
    return stamped(ds, share, edges(calendar))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(("share", "months"), [(0, [3, 4]), (1, [2, 3])])
def test_new_stamps_start_or_end_their_months_as_the_datas_do(share, months, calendar):
    model = by_month(share, calendar).sbss.fit(anomalies="month")
    found = model.predict({"time": ["2003-03-01", "2003-04-01"]}).mean["v1"]
    np.testing.assert_allclose(found.mean(["y", "x"]), np.multiply(100, months), atol=3)
    # Targets with bounds of their own say which months they are.
    at = stamped(xr.Dataset(), 1 - share, edges(calendar, count=40)[-3:])
    found = model.predict(at).mean["v1"]
    np.testing.assert_allclose(found.mean(["y", "x"]), [200, 300], atol=3)


@pytest.mark.parametrize("freq", ["MS", "6h"])
def test_other_data_without_bounds_take_the_fits_if_they_are_stamped_alike(freq):
    ds = stamped(mixed((4, 4)), 1, edges(freq=freq))
    model = ds.sbss.fit(anomalies="season" if freq == "MS" else "hour")
    bare = ds.drop_vars("time_bnds").assign_coords(time=ds["time"].values)
    with pytest.warns(
        UserWarning, match="'time' has no bounds, so each stamp is taken"
    ):
        latent, filled = model.transform(bare), model.fill(bare)
    assert_close(latent, model.latent)
    assert_close(filled.latent, model.latent)
    assert_close(model.inverse_transform(latent)["v1"], ds["v1"])


def test_stamps_at_the_start_need_no_warning_to_find_their_middles():
    ds = by_month(0)
    model = ds.sbss.fit(anomalies=Anomalies(harmonics=2))
    bare = ds.drop_vars("time_bnds").assign_coords(time=ds["time"].values)
    assert_close(model.transform(bare), model.latent)


def test_undecoded_times_take_dates_that_have_no_year_zero():
    ds = mixed((4, 4))
    ds["time"].attrs["units"] = "days since 2000-01-01"
    day = cftime.datetime(2000, 1, 4, calendar="standard")
    found = ds.sbss.fit().predict({"time": [day]})
    np.testing.assert_array_equal(found.mean["v1"], ds["v1"][[3]])


def test_targets_use_the_variable_of_times_and_not_a_counter():
    ds = mixed((4, 4)).assign_coords(time=np.zeros(24), centred=("time", edges()[:-1]))
    found = ds.sbss.fit().predict(ds.isel(time=[3, 7]))
    np.testing.assert_array_equal(found.mean["v1"], ds["v1"][[3, 7]])


def test_angles_without_units_that_suit_only_degrees_say_so():
    ds, model = network("noleap", 0, True, True)
    with pytest.warns(
        UserWarning, match="do not suit the radians .* taken for degrees"
    ):
        found = model.predict(ds[["lon", "lat"]])
    np.testing.assert_array_equal(found.mean["v1"], ds["v1"])
    bare = ds.assign_coords(lon=np.radians(ds["lon"]), lat=np.radians(ds["lat"]))
    assert_close(model.transform(bare), model.transform(ds))


@pytest.mark.parametrize("stacked", [False, True])
def test_a_pole_and_a_repeated_meridian_give_their_observed_values(stacked):
    ds = on_globe(range(0, 361, 45), range(-90, 91, 45))
    ds["v1"][..., -1] = ds["v1"].values[..., 0]
    model = (ds.stack(cell=["lat", "lon"]) if stacked else ds).sbss.fit()
    at = xr.Dataset(
        coords={"lon": ("p", [90, 225, 0, 360]), "lat": ("p", [90, -90, 45, 0])}
    )
    found = model.predict(at)
    np.testing.assert_array_equal(found.mean["v1"], ds["v1"].sel(at.coords))
    assert not found.std["v1"].any()


@pytest.mark.parametrize("north", [0, 5.6e6])
def test_the_spacing_decides_whether_a_point_is_a_site(north):
    ds = stations(40, None)
    ds = ds.assign_coords(x=100 * ds["x"], y=100 * ds["y"] + north)
    x, y = ds["x"].values[0], ds["y"].values[0]
    at = {"x": ("p", [x, x + 0.01, x + 1]), "y": ("p", [y, y, y])}
    model = ds.sbss.fit()
    assert (model.predict(at).std["v1"] > 0).values.tolist() == [False, False, True]
    single = {name: ds[name].variable.astype("f4") for name in "xy"}
    assert not model.predict(single).std["v1"].any()


def test_data_in_one_place_refuse_a_point_a_metre_away():
    ds = (
        stations(9, 99)
        .isel(site=[0])
        .assign_coords(x=("site", [5e5]), y=("site", [5.6e6]))
    )
    with pytest.raises(ValueError, match="lie in one place"):
        ds.sbss.fit().predict({"x": 5e5, "y": 5.6e6 + 1})


@pytest.mark.parametrize("index", [None, "time", ["time", "x"], "name"])
def test_each_row_of_a_dataframe_is_a_point(index):
    ds = stations(12)
    rows = (
        ds.to_dataframe().reset_index().iloc[[5, 40, 41, 200]].assign(name=list("abca"))
    )
    found = ds.sbss.fit().predict(rows if index is None else rows.set_index(index))
    np.testing.assert_array_equal(found.mean["v2"], rows["v2"])


def test_points_may_not_lie_along_a_variables_name():
    with pytest.raises(ValueError, match="lie along 'v1', which the result needs"):
        stations().sbss.fit().predict({"x": ("v1", [1.0]), "y": ("v1", [2.0])})


def test_an_extended_grid_mapping_keeps_only_what_the_targets_have():
    ds = mixed((6, 8), None)
    lat, lon = xr.broadcast(50 + ds["y"] / 10, ds["x"] / 10)
    ds = ds.assign_coords(lon=lon, lat=lat).assign(osgb=0, wgs=0)
    for name in "v1", "v2", "v3":
        ds[name].attrs["grid_mapping"] = "osgb: x y wgs: lat lon"
    model = ds.sbss.fit()
    found = model.predict({"lon": ("p", [0.15]), "lat": ("p", [50.1])})
    for variable in found.mean["v1"], found.std["v1"], found.latent:
        assert variable.attrs["grid_mapping"] == "wgs: lat lon"
    assert model.fill().mean["v1"].attrs["grid_mapping"] == "osgb: x y wgs: lat lon"


def test_errors_and_trends_of_a_temperature_are_differences():
    ds = by_month(0)
    ds["v1"].attrs.update(units="degC", units_metadata="temperature: on_scale")
    model = ds.sbss.fit(anomalies=Anomalies(trend=True))
    found = model.fill()
    kinds = [
        x["v1"].attrs["units_metadata"] for x in (found.mean, found.std, model.trend)
    ]
    assert [x.split()[1] for x in kinds] == ["on_scale", "difference", "difference"]


def test_every_repr_suits_a_windows_console():
    model = mixed((12, 12), 60).sbss.fit()
    results = [model, model.fill(), model.test_n_signals(1), model.estimate_n_signals()]
    said(lambda: results.extend([model.diagnose(), model.bootstrap(n_resamples=9)]))
    for text in map(repr, [*results, *model.kernels, Anomalies(trend=True)]):
        assert text.encode("cp1252", "replace").decode("cp1252") == text


@pytest.mark.parametrize("empty", [np.s_[0], np.s_[:, :2100]], ids=["member", "steps"])
def test_the_variogram_skips_what_is_empty(empty):
    ds = on({"member": 2, "time": 2300, "y": 3, "x": 3}, time=np.arange(2300))
    for variable in ds.values():
        variable[empty] = np.nan
    model = ds.sbss.fit(pool="member")
    at = {"member": 1} if empty == 0 else {"time": slice(2100, None)}
    found, expected = model.variogram(max_lag=2), model.variogram(max_lag=2, at=at)
    xr.testing.assert_equal(found, expected)
