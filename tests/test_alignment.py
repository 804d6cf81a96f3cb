"""Which site and which date a sample's baseline is taken from."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsbss
from tests.helpers import counting_reads, random_dataset
from tests.reference import assert_close, assert_same_model
from xsbss import Anomalies, Lag, Ring

SMOOTH = Anomalies("season", harmonics=1, trend=True, period=slice("2000-02", "2004"))


def cube(times=None):
    times = xr.date_range("2000", periods=72, freq="MS") if times is None else times
    coords = {
        "time": times,
        "lat": 30 + 0.1 * np.arange(4),
        "lon": 0.1 * np.arange(-2, 3),
    }
    ds = random_dataset({dim: len(x) for dim, x in coords.items()}, **coords)
    # Each site and time of the year has a mean of its own, far from the others'.
    sites = xr.Variable(["lat", "lon"], 9.0 * np.arange(20).reshape(4, 5))
    return ds + sites + xr.Variable("time", 9.0 * (np.arange(len(times)) % 12))


def cells(stamp, calendar="standard", freq="MS"):
    """The same data with bounds, stamped at this share of each cell."""
    edges = xr.date_range("2000", periods=73, freq=freq, calendar=calendar).values
    stamps = edges[:-1] + (edges[1:] - edges[:-1]) * stamp
    ds = cube().assign_coords(time=("time", stamps, {"bounds": "time_bnds"}))
    return ds.assign(
        time_bnds=(("time", "nb"), np.stack([edges[:-1], edges[1:]], axis=1))
    )


def bare(ds):
    return ds.drop_vars("time_bnds").assign_coords(time=ds["time"].values)


def stored(model, tmp_path):
    model.save(tmp_path / "model.nc")
    return xsbss.load(tmp_path / "model.nc")


@pytest.mark.parametrize(
    ("stamp", "calendar", "recipe"),
    [
        (0, "standard", "season"),
        (0, "noleap", SMOOTH),
        (0.9, "standard", SMOOTH),
        (0.9, "noleap", "season"),
        (1, "standard", "season"),
        (1, "noleap", SMOOTH),
    ],
    ids=repr,
)
def test_a_time_is_the_middle_of_its_bounds(stamp, calendar, recipe, tmp_path):
    ds, middles = cells(stamp, calendar), bare(cells(0.5, calendar))
    model, expected = ds.sbss.fit(anomalies=recipe), middles.sbss.fit(anomalies=recipe)
    assert_same_model(model, expected)
    xr.testing.assert_allclose(model.climatology, expected.climatology)
    fields = ds[list(middles)]  # This drops the bounds, but not the attribute.
    for each in stored(model, tmp_path), expected:
        for data in ds, ds.isel(time=11), middles, *[fields] * (each is not expected):
            latent = each.transform(data)
            own = expected.latent if latent.ndim == 4 else expected.latent[:, 11]
            assert_close(latent, own)
            assert_close(each.inverse_transform(latent)["v0"], data["v0"])
    assert set(model.latent.coords) - {"time_to_middle"} == set(expected.latent.coords)


def test_latent_fields_keep_what_the_bounds_said_through_a_file(tmp_path):
    model, late = cube().sbss.fit(anomalies="month"), cells(1)
    model.transform(late).to_netcdf(tmp_path / "latent.nc")
    restored = model.inverse_transform(xr.load_dataarray(tmp_path / "latent.nc"))
    assert_close(restored["v0"], late["v0"])
    assert_close(model.transform(restored), model.latent)


@pytest.mark.parametrize(
    "options",
    [{"decode_times": False}, {"decode_coords": "all"}, {"chunks": {"time": 9}}],
    ids=str,
)
def test_bounds_are_read_however_a_file_was_opened(options, tmp_path):
    encoding = {"time": {"units": "days since 2000-01-01"}}
    cells(1).to_netcdf(tmp_path / "late.nc", encoding=encoding)
    with xr.open_dataset(tmp_path / "late.nc", **options) as ds:
        model = ds.sbss.fit(anomalies="season")
        assert_same_model(model, cube().sbss.fit(anomalies="season"))
        assert_close(model.inverse_transform(model.latent)["v1"], ds["v1"])


def test_a_list_has_bounds_too():
    ds = cells(1)
    rows = (
        ds.drop_vars("time_bnds").stack(obs=["time", "lat", "lon"]).reset_index("obs")
    )
    rows["time_bnds"] = (
        ("obs", "nb"),
        ds["time_bnds"].sel(time=rows["time"].values).values,
    )
    rows["time"].attrs["bounds"] = "time_bnds"
    model, expected = (
        x.sbss.fit(kernels=Lag(1), anomalies="season") for x in (rows, cube())
    )
    assert_same_model(model, expected)
    assert_close(model.latent, expected.latent.values.reshape(3, -1))


def test_plots_read_the_bounds():
    ds = cells(1)
    model = ds.sbss.fit(anomalies=SMOOTH)
    figure = model.plot.series(1, at={"lat": 30, "lon": 0})
    assert_close(figure.axes[0].lines[0].get_ydata(), model.latent[0, :, 0, 2])
    plt.close(figure)


def test_steps_follow_the_bounds_where_the_stamps_change_their_meaning():
    for freq in "MS", "D":
        for a, b in (0, 1), (1, 0), (0.5, 1):
            parts = (
                cells(a, freq=freq).isel(time=slice(30)),
                cells(b, freq=freq).isel(time=slice(30, None)),
            )
            joined = xr.concat(parts, "time", data_vars="minimal")
            assert_same_model(joined.sbss.fit(), cube().sbss.fit())


def test_stamps_at_the_start_name_the_groups_unless_the_middles_group_otherwise():
    hours = cells(0, freq="6h").sbss.fit(anomalies="hour").climatology["hour"]
    assert hours.values.tolist() == [0, 6, 12, 18]
    weeks = [
        cells(stamp, freq="7D").sbss.fit(anomalies="season") for stamp in (0, 0.5, 1)
    ]
    assert_same_model(weeks[0], weeks[1])
    assert_same_model(weeks[2], weeks[1])


@pytest.mark.parametrize("kind", ["of other years", "running totals", "missing"])
def test_bounds_that_are_no_cells_of_these_times_are_ignored(kind):
    ds = cells(1)
    bounds = ds["time_bnds"].values
    if kind == "of other years":
        bounds -= np.timedelta64(400, "D")
    elif kind == "running totals":
        bounds[:, 0] = bounds[0, 0]
    else:
        bounds[5] = np.datetime64("NaT", "s")
    assert_same_model(*(x.sbss.fit(anomalies="season") for x in (ds, bare(ds))))


def jittered(freq, seconds, start="2000", count=72):
    regular = pd.date_range(start, periods=count, freq=freq)
    errors = np.random.default_rng(0).uniform(-seconds, seconds, count)
    return regular, regular + pd.to_timedelta(errors, "s")


MONTHS = pd.date_range("2000", periods=72, freq="MS")
HOURS = pd.date_range("2000", periods=72, freq="h")
JITTERED = {
    "months": ("month", *jittered("MS", 1)),
    "mean months": (
        SMOOTH,
        MONTHS,
        MONTHS[0] + pd.to_timedelta(30.4375 * np.arange(72), "D"),
    ),
    "hours": ("hour", *jittered("h", 170)),
    "six hours from three": ("hour", *jittered("6h", 900, "2000-01-01T03")),
    "nanoseconds": ("hour", *jittered("3h", 1e-7)),
    "mostly early": (
        "hour",
        HOURS,
        HOURS - pd.to_timedelta(np.arange(72) % 4 - 1, "s"),
    ),
    "days": ("dayofyear", *jittered("D", 60, "2001", 730)),
}


@pytest.mark.parametrize("use_cftime", [False, True])
@pytest.mark.parametrize(
    ("recipe", "regular", "stamps"), JITTERED.values(), ids=JITTERED
)
def test_jitter_moves_no_time_into_another_group(
    recipe, regular, stamps, use_cftime, tmp_path
):
    ds, expected = cube(stamps), cube(regular).sbss.fit(anomalies=recipe)
    if use_cftime:
        ds = ds.assign_coords(time=stamps.floor("us")).convert_calendar(
            "standard", use_cftime=True
        )
    model = ds.sbss.fit(anomalies=recipe)
    assert_same_model(model, expected)
    xr.testing.assert_allclose(model.climatology, expected.climatology)
    assert_close(expected.transform(ds), expected.latent)
    early = int(np.argmin(stamps - regular))  # Alone, it shows no step.
    assert_close(
        stored(model, tmp_path).transform(ds.isel(time=early)),
        expected.latent[:, early],
    )


def test_a_few_days_that_look_like_months_stay_where_they_are():
    ds = cube(pd.date_range("2001", periods=120))
    model, days = ds.sbss.fit(anomalies="month"), {"time": ["2001-01-01", "2001-03-31"]}
    assert_close(model.transform(ds.sel(days)), model.latent.sel(days))


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("recipe", ["month", SMOOTH], ids=repr)
def test_other_data_may_hold_their_dates_otherwise(recipe, lazy):
    model, ds = (
        cube().sbss.fit(anomalies=recipe),
        cube().chunk(time=20) if lazy else cube(),
    )
    assert_close(model.transform(ds.rename(time="valid_time")), model.latent)
    at = xr.DataArray(12 * np.arange(4)[:, None] + np.arange(6), dims=("init", "lead"))
    forecasts = ds.isel(time=at).transpose("lead", "lat", "init", ...)
    started = forecasts.rename(time="valid_time").assign_coords(
        time=ds["time"][at[:, 0]].variable
    )
    for data in forecasts, started:
        latent = model.transform(data)
        assert_close(latent, model.latent.isel(time=at).transpose(*latent.dims))
        assert_close(model.inverse_transform(latent)["v0"], data["v0"])
    unclear = ds.rename(time="a").assign_coords(b=("a", ds["time"].values[::-1]))
    with pytest.raises(ValueError, match="'a', 'b' could each hold the times"):
        model.transform(unclear)


def stations(ds):
    return ds.stack(station=["lat", "lon"]).reset_index("station")


def curvilinear(ds):
    lat, lon = (x.variable for x in xr.broadcast(ds["lat"], ds["lon"]))
    places = {"nav_lat": lat, "nav_lon": lon}
    return ds.drop_vars(["lat", "lon"]).assign_coords(places).rename(lat="j", lon="i")


def in_radians(ds):
    return ds.assign_coords(
        {n: np.radians(ds[n]).assign_attrs(units="radians") for n in ("lat", "lon")}
    )


FORMS = {
    "grid": lambda ds: ds,
    "part": lambda ds: ds.isel(lat=[3, 1], lon=slice(1, 4)),
    "float32": lambda ds: ds.assign_coords(
        lon=ds["lon"].astype("f4"), lat=ds["lat"].astype("f4")
    ),
    "0 to 360": lambda ds: ds.assign_coords(lon=(ds["lon"] % 360).astype("f4")).sortby(
        "lon"
    ),
    "radians": in_radians,
    "renamed": lambda ds: ds.rename(lat="latitude", lon="longitude").isel(
        latitude=slice(None, None, -1)
    ),
    "stacked": lambda ds: ds.stack(station=["lon", "lat"]),
    "renumbered": lambda ds: (
        stations(ds)
        .isel(station=np.arange(20) * 7 % 20)
        .assign_coords(station=np.arange(20))
    ),
    "curvilinear": lambda ds: curvilinear(ds).transpose("i", ...),
    "cropped": lambda ds: curvilinear(ds).isel(
        i=slice(2, None), j=slice(None, None, -1)
    ),
    "list": lambda ds: (
        ds.stack(obs=[...]).reset_index("obs").isel(obs=slice(None, None, -7))
    ),
}
WHOLE = ["grid", "0 to 360", "radians", "renumbered", "curvilinear"]


@pytest.fixture(scope="module")
def by_place(tmp_path_factory):
    """The latent fields on the grid, and a model of each form that has been stored."""
    options = {"kernels": [Ring(0, 12), Lag(1)], "anomalies": SMOOTH}
    models = {
        name: stored(
            FORMS[name](cube()).sbss.fit(**options), tmp_path_factory.mktemp("x")
        )
        for name in WHOLE
    }
    return cube().sbss.fit(**options).latent, models


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_sites_are_matched_by_place(form, by_place):
    (on_grid, models), data = by_place, form(cube())
    expected = form(on_grid.to_dataset("component")).to_dataarray("component")
    for model in models.values():
        latent = model.transform(data)
        assert_close(latent, expected, 1e-8)
        restored = model.inverse_transform(latent)["v0"]
        assert_close(restored.transpose(*data["v0"].dims), data["v0"])


@pytest.mark.parametrize("move", [0.1, 0.03, 0.001])
def test_other_places_are_refused(move):
    ds = cube()
    model = ds.sbss.fit(anomalies="mean")
    with pytest.raises(ValueError, match="no single mean for 'lon'"):
        model.transform(ds.assign_coords(lon=ds["lon"] + move))


def test_close_sites_far_from_the_origin_are_told_apart():
    ds = (
        cube()
        .rename(lat="y", lon="x")
        .assign_coords(y=5e6 + np.arange(4) / 4, x=np.arange(5.0))
    )
    model = ds.isel(y=slice(3)).sbss.fit(anomalies="mean")
    assert_close(model.transform(ds.isel(y=[2, 0])), model.latent.isel(y=[2, 0]))
    with pytest.raises(ValueError, match="no single mean for 'y'"):
        model.transform(ds.isel(y=slice(1, 4)))


def test_names_tell_apart_the_sites_in_one_place():
    ds = stations(cube()).assign_coords(station=list("abcdefghijklmnopqrst"))
    ds = ds.assign_coords(lon=("station", ds["lon"].values[[0, 0, *range(2, 20)]]))
    model, back = ds.sbss.fit(anomalies="mean"), {"station": slice(None, None, -1)}
    assert_close(model.transform(ds.isel(back)), model.latent.isel(back))
    assert_close(
        model.transform(ds.drop_vars(["lat", "lon"]).isel(back)),
        model.latent.isel(back),
    )
    unnamed = ds.drop_vars("station")
    assert_close(
        model.transform(unnamed.assign_coords(lon=ds["lon"].variable % 360)),
        model.latent,
    )
    with pytest.raises(ValueError, match="no single mean for 'lon', 'lat'"):
        model.transform(unnamed.isel(back))


def test_position_serves_only_if_one_side_has_no_coordinates():
    ds = stations(cube())
    model = ds.sbss.fit(anomalies="mean")
    assert_close(model.transform(ds.drop_vars(["lat", "lon"])), model.latent)
    with pytest.raises(ValueError, match=r"knows its sites by 'lon', 'lat'.*drop_vars"):
        model.transform(ds.rename(lat="p", lon="q"))
    numbered = ds.assign_coords(station=np.arange(20))
    counted = numbered.sbss.fit(anomalies="mean")
    with pytest.raises(ValueError, match="knows its sites by"):
        counted.transform(numbered.rename(lat="p", lon="q"))
    some = numbered.drop_vars(["lat", "lon"]).sel(station=[7, 2])
    assert_close(counted.transform(some), counted.latent.sel(station=[7, 2]))
    with pytest.raises(ValueError, match="20 entries along 'station'"):
        model.transform(ds.drop_vars(["lat", "lon"]).isel(station=slice(5)))


def test_a_grid_with_both_ends_of_the_circle():
    ds = cube().assign_coords(lon=90.0 * np.arange(5))
    ds = ds.copy(
        data={n: np.concatenate([x[..., :4], x[..., :1]], -1) for n, x in ds.items()}
    )
    model = ds.sbss.fit(anomalies="month")
    west = ds.assign_coords(lon=[-360.0, -270, -180, -90, 0]).isel(lon=[4, 1, 0])
    assert_close(model.transform(west), model.latent.isel(lon=[4, 1, 0]))


def test_members_are_matched_by_any_labels_that_they_have():
    ds = xr.concat([cube() + 50 * i for i in range(4)], "member")
    ds = ds.assign_coords(source=("member", list("ppqq")), run=("member", [1, 2, 1, 2]))
    for data in ds, ds.set_index(member=["source", "run"]):
        model, some = (
            data.sbss.fit(pool="member", anomalies="mean"),
            {"member": [3, 0, 2, 1]},
        )
        assert_close(model.transform(data.isel(some)), model.latent.isel(some))


def test_coordinates_that_were_printed_still_match():
    ds = cube().assign_coords(lat=30 + np.arange(4) / 3)
    model = ds.sbss.fit(anomalies="mean")
    assert_close(
        model.transform(ds.assign_coords(lat=ds["lat"].round(4))), model.latent
    )


def test_a_fit_reads_lazy_bounds_once():
    lazy, reads = counting_reads(cells(1), {"time": 36})
    lazy.sbss.fit(anomalies=SMOOTH)
    assert reads.count(("time_bnds", (0, 0))) == 1
    assert lazy["time_bnds"].chunks is not None
