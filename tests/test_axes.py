"""Which variables and dimensions are found, and who neighbours whom on a grid."""

import numpy as np
import pytest
import xarray as xr

from tests.reference import Samples, assert_close, assert_same_model, assert_solves
from xsbss import Lag, Ring, Shift

LAT = np.arange(-40.0, 41, 20)
CIRCLE = np.arange(0.0, 360, 15)
KERNELS = [Shift(1), Shift(1, m=2), Shift(2), Ring(0, 2500), Ring(2500, 6000)]


def noise(names="abc", **coords):
    """Random variables on some coordinates; a number is a dimension without one."""
    sizes = [c if isinstance(c, int) else len(c) for c in coords.values()]
    rng = np.random.default_rng(0)
    variables = {name: (list(coords), rng.normal(size=sizes)) for name in names}
    return xr.Dataset(
        variables, {dim: c for dim, c in coords.items() if not isinstance(c, int)}
    )


def globe(ds, columns=None, rows=None, period=24):
    return Samples.of(
        ds,
        space=("lat", "lon"),
        cells={"lon": columns, "lat": rows},
        periods={"lon": period},
        coords=("lon", "lat"),
        sphere=True,
    )


def assert_pairs(ds, samples, kernels=KERNELS, tolerance=1e-10, **arguments):
    actual = ds.sbss.local_covariance(kernels=kernels, **arguments)
    assert_close(actual, samples.local(kernels), tolerance)


def labels(model):
    return model.unmixing["variable"].values.tolist()


COLUMNS = {
    "all": np.arange(24),
    "a region": np.arange(3, 12),
    "across the seam": np.r_[20:24, 0:5],
    "across the seam, sorted": np.r_[0:5, 20:24],
    "a block left out": np.r_[0:6, 9:24],
    "one left out": np.r_[0:6, 7:12],
    "the last left out": np.arange(23),
    "the first left out": np.arange(1, 24),
    "two far regions": np.r_[22:24, 0:1, 17:20],
    "rolled": np.roll(np.arange(24), 7),
    "shuffled": np.random.default_rng(1).permutation(24)[:19],
}


@pytest.mark.parametrize("start", [0, -180, 21])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
def test_selected_columns_keep_their_true_neighbours(columns, direction, start):
    columns, rows = columns[::direction], np.array([0, 1, 3, 4])[::direction]
    ds = noise(lat=LAT, lon=start + CIRCLE).isel(lon=columns, lat=rows)
    assert_pairs(ds, globe(ds, columns, rows))


@pytest.mark.parametrize("periodic", [(), "lon"])
@pytest.mark.parametrize("columns", COLUMNS.values(), ids=COLUMNS)
def test_great_circles_are_true_whatever_wraps(columns, periodic):
    ds = noise(lat=LAT, lon=CIRCLE).isel(lon=columns)
    assert_pairs(ds, globe(ds, columns), KERNELS[3:], periodic=periodic)


def test_periodic_overrules_the_wrap_of_shifts():
    ds = noise(lat=LAT, lon=CIRCLE)
    assert_pairs(ds, globe(ds, period=None), periodic=())
    region = ds.isel(lon=slice(9))
    assert_pairs(region, globe(region, period=9), KERNELS[:3], periodic="lon")


@pytest.mark.parametrize("periodic", [None, "lon"])
@pytest.mark.parametrize("repeats", [1, 2])
@pytest.mark.parametrize(
    "arrange",
    [
        lambda ds: ds,
        lambda ds: ds.isel(lon=slice(None, None, -1)),
        lambda ds: ds.roll(lon=9, roll_coords=True),
        lambda ds: ds.assign_coords(lon=ds.lon % 360),
    ],
    ids=["plain", "descending", "rolled", "modulo"],
)
def test_a_repeated_meridian_counts_once(arrange, repeats, periodic):
    ds = noise(lat=LAT, lon=CIRCLE)
    again = ds.isel(lon=slice(repeats))
    closed = arrange(xr.concat([ds, again.assign_coords(lon=again.lon + 360)], "lon"))
    model = closed.sbss.fit(kernels=KERNELS, periodic=periodic)
    assert_solves(model, globe(ds))
    assert model.latent.notnull().sum() == 3 * closed["a"].size


def test_a_step_that_does_not_divide_the_circle_still_crosses_the_seam():
    lon = (-28 + 7.0 * np.arange(9)) % 360
    ds = noise(lat=LAT / 4, lon=lon)
    kernels = [Shift(1), Shift(2), Ring(0, 900)]
    for arranged in ds, ds.sortby("lon"):
        assert_pairs(arranged, globe(ds, period=None), kernels)


def test_gaussian_latitudes_are_a_grid_and_keep_their_gaps():
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(16)[0]))
    rows = np.r_[0:5, 8:16]
    ds = noise(lat=lat, lon=CIRCLE[::2]).isel(lat=rows)
    assert_pairs(ds, globe(ds, rows=rows, period=12))


def test_a_stretched_axis_keeps_its_gaps():
    y = np.cumsum(1.15 ** np.arange(20))
    for rows in np.arange(20), np.r_[0:6, 7:20], np.r_[0:5, 14:20]:
        ds = noise(y=y, x=np.arange(4.0)).isel(y=rows)
        samples = Samples.of(ds, space="yx", cells={"y": rows}, coords="xy")
        assert_pairs(ds, samples, [Shift(1), Shift(1, m=2), Ring(0, 5)])


def test_single_precision_jitter_loses_no_pair():
    x, y = 500 + 0.1 * np.arange(30), 0.1 * np.arange(6)
    exact = noise(y=y, x=x)
    rounded = exact.assign_coords(x=x.astype("f4"), y=y.astype("f4"))
    samples = Samples.of(exact, space="yx", coords="xy")
    assert_pairs(rounded, samples, [Shift(1), Ring(0, 0.1), Ring(0.1, 0.5)])


def test_a_fine_single_precision_longitude_wraps():
    ds = noise(lat=[0.0, 1.0], lon=(0.4 * np.arange(900)).astype("f4"))
    assert_pairs(ds, globe(ds, period=900), [Shift(1)])


@pytest.mark.parametrize(
    ("names", "lon", "lat"),
    [
        (("Longitude", "LATITUDE"), {}, {}),
        (("long", "Lat"), {"units": "degrees"}, {"units": "degrees"}),
        (("p", "q"), {"units": "Degrees_East"}, {"units": "Degrees_North"}),
        (("p", "q"), {"units": "degreeE"}, {"units": "degree_N"}),
        (("x", "y"), {"standard_name": "longitude"}, {"standard_name": "latitude"}),
        (("x", "y"), {"units": "degrees"}, {"units": "degrees"}),
        (("rlon", "rlat"), {"units": "degrees"}, {"units": "degrees"}),
        (("lon_0", "lat_0"), {}, {}),
    ],
)
def test_longitude_and_latitude_are_known_by_many_spellings(names, lon, lat):
    ds = noise(lat=LAT, lon=CIRCLE)
    spelled = ds.assign_coords(lon=("lon", CIRCLE, lon), lat=("lat", LAT, lat))
    spelled = spelled.rename(lon=names[0], lat=names[1]).transpose(*names)
    assert_pairs(spelled, globe(ds))


def test_radians_and_locations_stored_as_data():
    ds = noise(lat=LAT, lon=CIRCLE)
    bare = ds.drop_vars(["lon", "lat"]).rename(lon="p", lat="q")
    bare["lon"] = "p", np.radians(CIRCLE), {"units": "radians"}
    bare["lat"] = "q", np.radians(LAT), {"units": "radians"}
    assert_pairs(bare, globe(ds))


def test_euclidean_distance_leaves_the_wrap_alone():
    ds = noise(lat=LAT, lon=CIRCLE)
    assert_pairs(ds, globe(ds), [Shift(1)], distance="euclidean")
    plain = ds.sbss.local_covariance(kernels=Ring(0, 20), distance="euclidean")
    assert_close(plain, globe(ds).local([Shift(1)]))


def test_a_longitude_that_is_no_angle_is_refused():
    ds = noise(lat=3, lon=np.arange(500)).assign_coords(lat=[0, 1, 2])
    with pytest.raises(ValueError, match=r"'lon' reaches 499.*distance='euclidean'"):
        ds.sbss.fit()
    model = ds.sbss.fit(kernels=Shift(1), distance="euclidean")
    assert_solves(model, Samples.of(ds, space=("lat", "lon")))


@pytest.mark.parametrize("dim", ["lat", "lon"])
def test_a_section_along_one_line(dim):
    ds = noise(lat=LAT, lon=CIRCLE).isel({dim: [1]})
    kernels = [Shift(1), Ring(0, 4500)]
    assert_pairs(ds, globe(ds), kernels)
    assert_pairs(ds.squeeze(), globe(ds), kernels)


def test_bounds_grid_mappings_flags_and_text_are_not_fields():
    ds = noise(time=4, lat=LAT, lon=CIRCLE)
    expected = ds.sbss.fit()
    ds["lat"].attrs["bounds"] = "edges"
    ds["a"].attrs.update(grid_mapping="projection", ancillary_variables="a_error")
    ds = ds.assign(
        edges=(("lat", "two"), np.c_[LAT - 10, LAT + 10], {"units": "degrees_north"}),
        time_bnds=(("time", "two"), np.ones((4, 2))),
        projection=0,
        a_error=ds["b"] ** 2,
        quality=(ds["a"] > 0).astype(int).assign_attrs(flag_values=[0, 1]),
        text=ds["a"].astype(str),
        height=ds["b"].isel(time=0),
        depth=ds["c"].isel(time=0),
    )
    assert_same_model(ds.sbss.fit(), expected)


def test_fields_may_be_called_x_y_and_z():
    ds = noise(time=np.arange(4), lat=LAT, lon=CIRCLE)
    assert_same_model(ds.rename(a="x", b="y", c="z").sbss.fit(), ds.sbss.fit())
    series = noise("xyz", time=np.arange(50))
    assert_solves(series.sbss.fit(), Samples.of(series, time="time"))


def test_fields_that_are_left_out_draw_a_warning():
    ds = noise(time=1, lat=LAT, lon=CIRCLE)
    static = noise("defg", lat=LAT, lon=CIRCLE)
    with pytest.warns(UserWarning, match=r"Leaving out 'd', 'e', 'f', 'g'.*variables="):
        assert labels(ds.merge(static).sbss.fit()) == ["a", "b", "c"]


def test_era5():
    times = xr.date_range("2020-01-01", periods=5, freq="6h")
    ds = noise(valid_time=times, pressure_level=[500.0], lat=LAT[::-1], lon=CIRCLE)
    samples = Samples.of(
        ds, space=("lat", "lon"), time="valid_time", periods={"lon": 24}
    )
    ds = ds.assign_coords(number=0, expver=("valid_time", ["0001"] * 4 + ["0005"]))
    assert_solves(ds.rename(lat="latitude", lon="longitude").sbss.fit(), samples)


def test_forecasts_have_two_times():
    starts = xr.date_range("2020-01-01", periods=3)
    steps = np.arange(5) * np.timedelta64(6, "h")
    ds = noise(time=starts, step=steps, y=3, x=4)
    ds.coords["valid_time"] = ds.time + ds.step
    with pytest.raises(ValueError, match=r"'time', 'step' all look like time.*pool="):
        ds.sbss.fit()
    samples = Samples.of(ds, space="yx", time="step", pool="time")
    assert_solves(ds.sbss.fit(time="step", pool="time"), samples)
    assert_solves(ds.sbss.fit(pool="time"), samples)


def test_levels_on_a_projected_grid_are_not_silently_space():
    ds = noise(plev=[850.0, 500.0, 200.0], y=np.arange(5.0), x=np.arange(6.0))
    ds["plev"].attrs.update(axis="Z", units="hPa")
    for levels in ds, ds.rename(plev="z"):
        with pytest.raises(ValueError, match=r"is neither space nor time.*stack="):
            levels.sbss.fit()
    model = ds.sbss.fit(kernels=Shift(1), space=["plev", "y", "x"])
    assert_solves(model, Samples.of(ds, space=("plev", "y", "x")))


def test_a_box_has_three_space_axes():
    ds = noise(z=2.0 * np.arange(4), y=np.arange(5.0), x=np.arange(6.0))
    samples = Samples.of(ds, space="zyx", coords="xyz")
    assert_pairs(ds, samples, [Shift(1), Shift(1, m=3), Ring(1, 2)])


def test_space_may_be_switched_off():
    ds = noise(time=30, x=4)
    model = ds.sbss.fit(space=(), pool="x")
    assert model.kernels == tuple(Lag(k) for k in range(1, 13))
    assert_solves(model, Samples.of(ds, time="time", pool="x"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variables": ["a", "q"]}, "lack 'q'"),
        ({"variables": "a"}, "at least two variables"),
        ({"variables": []}, "at least two variables"),
        ({"stack": "level"}, "stack= names 'level'"),
        ({"time": "when"}, "time='when' is neither"),
        ({"time": "lat", "pool": "lat"}, "'lat' can be only one of"),
        ({"space": "lat"}, "'lon' is neither space nor time"),
        ({"coords": ["lat", "lon"]}, "longitude first"),
        ({"coords": ["lon", "a"], "variables": ["a", "b"]}, "cannot be in both"),
        ({"periodic": "time"}, "only space dimensions can wrap"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        noise(time=3, lat=LAT, lon=CIRCLE).sbss.fit(**arguments)


def test_bad_coordinates_are_explained():
    ds = noise(lat=LAT[::-1], lon=CIRCLE)
    with pytest.raises(ValueError, match=r"'lat' is empty.*descending"):
        ds.sel(lat=slice(0, 40)).sbss.fit()
    with pytest.raises(ValueError, match="'lat' repeats the value 20"):
        ds.isel(lat=[0, 1, 1, 2]).sbss.fit()
    with pytest.raises(ValueError, match=r"'component'.*Rename"):
        ds.rename(lat="component").sbss.fit()


def test_a_radius_in_degrees_is_explained():
    ds = noise(lat=np.arange(0, 10, 2.5), lon=np.arange(0, 20, 2.5))
    with pytest.raises(ValueError, match=r"Ring\(0, 5\).*in km.*typically 27\d"):
        ds.sbss.fit(kernels=Ring(0, 5))


def test_the_number_of_variables_is_limited():
    with pytest.raises(ValueError, match="501 variables, and the limit is 500"):
        noise("a", band=501, x=4)["a"].sbss.fit(stack="band")
