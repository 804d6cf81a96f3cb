"""Stations, lists of observations, and the grids of real models."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.reference import Samples, assert_close, assert_same_model, assert_solves
from xsbss import Ball, Lag, Ring, Shift

DAYS = pd.date_range("2001-01-29", periods=9).delete(4)
STEPS = np.delete(np.arange(9), 4)
KERNELS = [Ring(0, 150), Ring(150, 300), Lag(1), Lag(2), Ring(0, 150) * Lag(1)]
SHIFTS = [Shift(1), Shift(1, m=2), Shift(2)]


def noise(**sizes):
    rng = np.random.default_rng(0)
    shape = list(sizes.values())
    return xr.Dataset({name: (list(sizes), rng.normal(size=shape)) for name in "abc"})


@pytest.fixture
def grid():
    ds = noise(time=8, lat=4, lon=5)
    ds = ds.assign_coords(time=DAYS, lat=50.0 - np.arange(4), lon=np.arange(-2.0, 3))
    return ds.where(np.random.default_rng(1).random((8, 4, 5)) > 0.2)


@pytest.fixture
def stations(grid):
    ds = grid.stack(station=["lat", "lon"]).reset_index("station")
    return ds.assign_coords(station=[f"s{i:02}" for i in range(20)])


@pytest.fixture
def table(stations):
    return stations.to_dataframe().reset_index().dropna().sample(frac=1, random_state=0)


def ragged(stations, *, contiguous):
    listed = stations.stack(obs=["station", "time"]).dropna("obs").reset_index("obs")
    owner = stations.indexes["station"].get_indexer(listed["station"].values)
    ds = listed.drop_vars(["station", "lon", "lat"]).assign(
        lon=("station", stations["lon"].values),
        lat=("station", stations["lat"].values),
        height=("station", np.arange(20.0)),
    )
    if contiguous:
        return ds.assign(n=("station", np.bincount(owner), {"sample_dimension": "obs"}))
    return ds.assign(owner=("obs", owner, {"instance_dimension": "station"}))


FORMS = {
    "stations": lambda ds, table: ds,
    "stations first": lambda ds, table: ds.transpose("station", "time"),
    "locations as data": lambda ds, table: ds.reset_coords(),
    "lazy stations": lambda ds, table: ds.chunk(station=7, time=3),
    "stacked list": lambda ds, table: ds.stack(obs=["time", "station"]),
    "contiguous ragged": lambda ds, table: ragged(ds, contiguous=True),
    "indexed ragged": lambda ds, table: ragged(ds, contiguous=False),
    "list": lambda ds, table: table.to_xarray(),
    "lazy list": lambda ds, table: table.to_xarray().chunk(index=50),
    "list by time": lambda ds, table: table.set_index("time").to_xarray(),
    "list by station": lambda ds, table: table.set_index("station").to_xarray(),
    "list by longitude": lambda ds, table: table.set_index("lon").to_xarray(),
    "list with ids": lambda ds, table: table.assign(id=table.index).to_xarray(),
    "pandas' types": lambda ds, table: (
        table.assign(
            time=table["time"].dt.tz_localize("UTC"),
            station=table["station"].astype("category"),
            a=table["a"].astype("Float64"),
        )
        .set_index("station")
        .to_xarray()
    ),
    "dates as text": lambda ds, table: table.astype({"time": str}).to_xarray(),
    "unstacked stations": lambda ds, table: table.set_index(
        ["station", "time"]
    ).to_xarray(),
    "unstacked grid": lambda ds, table: table.set_index(
        ["time", "lat", "lon"]
    ).to_xarray(),
}


@pytest.mark.parametrize("anomalies", [None, "month"])
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_grid_stations_and_a_list_give_one_model(
    form, anomalies, grid, stations, table, tmp_path
):
    ds = form(stations, table)
    model = ds.sbss.fit(kernels=KERNELS, anomalies=anomalies)
    expected = grid.sbss.fit(kernels=KERNELS, anomalies=anomalies)
    assert_same_model(model, expected, 1e-8)

    def values(latent):
        flat = latent.sel(component=1).values.ravel()
        return np.sort(flat[np.isfinite(flat)])

    assert_close(values(model.latent), values(expected.latent), 1e-8)
    restored = model.inverse_transform(model.latent)
    assert_close(restored["b"], ds["b"])
    for result in model.latent, restored, model.to_dataset():
        result.to_netcdf(tmp_path / "result.nc")


def test_stations_with_gaps_match_the_definition(stations):
    samples = Samples.of(
        stations,
        space=["station"],
        time="time",
        steps=STEPS,
        coords=("lon", "lat"),
        sphere=True,
    )
    assert_solves(stations.sbss.fit(), samples)
    assert_solves(stations.sbss.fit(kernels=KERNELS), samples)


@pytest.mark.parametrize("coords", ["x", "xy", "xyz"])
def test_scattered_sites(coords):
    places = np.random.default_rng(1).random((3, 80))
    ds = noise(site=80).assign_coords(
        {name: ("site", x) for name, x in zip(coords, places, strict=False)}
    )
    model = ds.sbss.fit()
    assert [type(kernel) for kernel in model.kernels] == [Ring] * 3
    assert_solves(model, Samples.of(ds, space=["site"], coords=coords))
    with pytest.raises(ValueError, match=r"not on a grid.*Ring"):
        ds.sbss.fit(kernels=Shift(1))


def test_observations_that_never_return_to_a_site():
    rng = np.random.default_rng(1)
    x, y, steps = rng.random(200), rng.random(200), rng.choice(STEPS, 200)
    ds = noise(index=200).assign(x=("index", x), y=("index", y), time=("index", steps))
    samples = Samples.of(
        ds, "abc", space=["index"], time="index", steps=steps, coords="xy"
    )
    assert_solves(ds.sbss.fit(), samples)
    assert_solves(ds.sbss.fit(kernels=[Ball(0.2), Ball(0.3) * Lag(2)]), samples)
    timeless = Samples.of(ds, "abc", space=["index"], coords="xy")
    assert_solves(ds.sbss.fit(time=False), timeless)


def test_two_stations_may_share_a_location(stations):
    twins = stations.assign_coords(lon=stations.lon.where(stations.lon != -2, -1))
    samples = Samples.of(
        twins,
        space=["station"],
        time="time",
        steps=STEPS,
        coords=("lon", "lat"),
        sphere=True,
    )
    assert_solves(twins.sbss.fit(kernels=[Ball(10), *KERNELS]), samples)
    with pytest.raises(ValueError, match="same place and the same 'time'"):
        twins.stack(obs=["time", "station"]).sbss.fit()


def test_stations_without_locations_must_be_pooled(stations):
    ds = stations.drop_vars(["lon", "lat"])
    with pytest.raises(ValueError, match=r"coords=.*pool='station'"):
        ds.sbss.fit()
    samples = Samples.of(ds, time="time", steps=STEPS, pool="station")
    assert_solves(ds.sbss.fit(pool="station"), samples)


def test_locations_of_any_name(stations):
    ds = stations.reset_coords().rename(lon="p", lat="q")
    model = ds.sbss.fit(coords=["p", "q"], distance="great_circle")
    assert_same_model(model, stations.sbss.fit())


def test_a_column_z_is_ambiguous(table):
    ds = table.rename(columns={"lon": "x", "lat": "y", "c": "z"}).to_xarray()
    with pytest.raises(ValueError, match="'z' could be a third coordinate"):
        ds.sbss.fit()
    assert ds.sbss.fit(coords=["x", "y"]).unmixing.shape == (3, 3)


def test_unstacked_scattered_sites_are_no_grid():
    frame = pd.DataFrame(np.random.default_rng(0).random((40, 4)), columns=list("xyab"))
    with pytest.raises(ValueError, match=r"erratically.*reset_index"):
        frame.set_index(["x", "y"]).to_xarray().sbss.fit()


def test_moving_sites_must_be_a_list(stations):
    drift = xr.DataArray(0.01 * STEPS, dims="time")
    ds = stations.assign_coords(lon=stations.lon + drift)
    with pytest.raises(ValueError, match=r"'lon' changes along 'time'.*stack"):
        ds.sbss.fit()
    samples = Samples.of(
        ds,
        space=["station"],
        time="time",
        steps=STEPS,
        coords=("lon", "lat"),
        sphere=True,
    )
    assert_solves(ds.stack(sample=["station", "time"]).sbss.fit(), samples)


def test_trajectories_are_no_curvilinear_grid(stations):
    ds = stations.rename_dims(time="obs").drop_indexes("time")
    ds = ds.assign_coords(
        {n: ds[n].variable.set_dims(ds["a"].sizes) for n in ("time", "lon", "lat")}
    )
    with pytest.raises(ValueError, match=r"'time' vary along 'obs', 'station'.*stack"):
        ds.sbss.fit()
    listed = ds.stack(sample=["obs", "station"]).dropna("sample", subset=["time"])
    assert_same_model(listed.sbss.fit(), stations.sbss.fit())


def skewed(rows, columns, width):
    """Return the longitudes and latitudes of a curvilinear grid."""
    j, i = np.mgrid[:rows, :columns]
    lon = (70 + width * i + 0.5 * j + 180) % 360 - 180
    return lon, -20 + 6.0 * j + 3 * np.sin(np.radians(lon))


def curvilinear(dims, names, shape, width):
    lon, lat = skewed(*shape, width)
    ds = noise(time=3, **dict(zip(dims, shape, strict=True)))
    return ds.assign_coords({names[0]: (dims, lon), names[1]: (dims, lat)})


def assert_curvilinear(ds, original, dims, names, period=None, **known):
    samples = Samples.of(
        original,
        "abc",
        space=dims,
        time="time",
        coords=names,
        sphere=True,
        periods={dims[1]: period},
        **known,
    )
    kernels = [*SHIFTS, Ring(0, 2500), Lag(1)]
    assert_solves(ds.sbss.fit(["a", "b", "c"], kernels=kernels), samples)
    assert ds.sbss.fit().unmixing["variable"].values.tolist() == ["a", "b", "c"]


def test_wrf():
    dims, names = ("south_north", "west_east"), ("XLONG", "XLAT")
    plain = curvilinear(dims, names, (5, 6), 5)
    ds = plain.rename(time="Time")
    ds = ds.assign_coords({n: ds[n].variable.set_dims(ds["a"].sizes) for n in names})
    ds["Times"] = "Time", [b"2020-01-01_%02d:00:00" % hour for hour in (0, 6, 18)]
    ds["XLAT_U"] = (
        ("Time", dims[0], "stag"),
        np.ones((3, 5, 7)),
        {"units": "degree_north"},
    )
    for wrf in ds, ds.chunk(Time=1):
        assert_curvilinear(wrf, plain, dims, names, steps=[0, 1, 3])


def test_roms():
    dims, names = ("eta_rho", "xi_rho"), ("lon_rho", "lat_rho")
    plain = curvilinear(dims, names, (5, 6), 5)
    ds = plain.rename(time="ocean_time").assign_coords(ocean_time=DAYS[:3])
    ds.coords["s_rho"] = "s_rho", [-0.5], {"formula_terms": "eta: a depth: h"}
    ds.coords["lon_u"] = ("eta_u", "xi_u"), np.ones((5, 5))
    for name in "h", "f", "pm", "pn", "mask_rho":
        ds[name] = dims, np.ones((5, 6))
    assert_curvilinear(ds, plain, dims, names)


@pytest.mark.parametrize("overlap", [0, 1, 2])
@pytest.mark.parametrize("skips_land", [False, True])
def test_nemo_wraps_once(overlap, skips_land):
    dims, names = ("y", "x"), ("nav_lon", "nav_lat")
    plain = ds = curvilinear(dims, names, (6, 18), 20)
    if skips_land:
        sea = xr.DataArray(np.ones((6, 18), bool), dims=dims)
        sea[:4, :3] = sea[:2, 3:14] = False
        plain = plain.where(sea)
        ds = plain.assign_coords({n: plain[n].variable.where(sea, -1) for n in names})
    ds = ds.isel(x=np.arange(18 + overlap) % 18).rename(time="time_counter")
    assert_curvilinear(ds, plain, dims, names, period=18)


@pytest.mark.parametrize("indexed", [False, True])
@pytest.mark.parametrize(
    "columns", [np.arange(18), np.r_[0:6, 9:15], np.r_[14:18, 0:5], np.r_[0:5, 13:18]]
)
def test_cmip6_ocean_with_columns_left_out(columns, indexed):
    dims, names = ("j", "i"), ("longitude", "latitude")
    ds = curvilinear(dims, names, (5, 18), 20)
    if indexed:
        ds = ds.assign_coords(j=np.arange(5), i=np.arange(18))
    ds = ds.isel(i=columns)
    ds["vertices_latitude"] = (*dims, "vertices"), np.ones((5, len(columns), 4))
    assert_curvilinear(ds, ds, dims, names, period=18, cells={"i": columns})


def test_rotated_pole():
    dims, names = ("rlat", "rlon"), ("lon", "lat")
    ds = curvilinear(dims, names, (5, 9), 5)
    ds = ds.assign_coords(rlat=0.44 * np.arange(5), rlon=0.44 * np.arange(9))
    ds["rotated_pole"] = (), 0, {"grid_mapping_name": "rotated_latitude_longitude"}
    columns = np.r_[0:4, 5:9]
    ds = ds.isel(rlon=columns)
    assert_curvilinear(ds, ds, dims, names, cells={"rlon": columns})


@pytest.mark.parametrize(
    ("dim", "names", "attrs"),
    [
        ("ncells", ("clon", "clat"), {"units": "radian"}),
        ("nCells", ("lonCell", "latCell"), {}),
    ],
    ids=["ICON", "MPAS"],
)
def test_unstructured_grids_in_radians(dim, names, attrs, stations):
    ds = stations.drop_vars(["station", "lon", "lat"]).rename(station=dim)
    for name, degrees in zip(names, ("lon", "lat"), strict=True):
        ds[name] = dim, np.radians(stations[degrees].values), attrs
    ds["neighbours"] = (dim, "edge"), np.ones((20, 30), int)
    with pytest.warns(UserWarning, match="Leaving out 'neighbours'"):
        model = ds.sbss.fit(kernels=KERNELS)
    assert_same_model(model, stations.sbss.fit(kernels=KERNELS))


def test_two_sets_of_coordinates_need_a_choice():
    dims = ("nlat", "nlon")
    ds = curvilinear(dims, ("TLONG", "TLAT"), (5, 6), 5)
    expected = ds.sbss.fit(kernels=Ring(0, 900))
    ds = ds.assign_coords(ULONG=2 * ds["TLONG"], ULAT=2 * ds["TLAT"])
    with pytest.raises(ValueError, match=r"'TLONG', 'ULONG' could each be.*coords="):
        ds.sbss.fit()
    ds["a"].encoding["coordinates"] = "TLONG TLAT time"
    assert_same_model(ds.sbss.fit(kernels=Ring(0, 900)), expected)


def test_locations_copied_along_a_dimension_do_not_make_it_space(stations):
    ds = stations.drop_vars("time").rename(time="member")
    copied = ds.to_dataframe().to_xarray()
    assert copied["lon"].ndim == 2
    with pytest.raises(ValueError, match="'member' is neither space nor time"):
        copied.sbss.fit()
    assert_same_model(copied.sbss.fit(pool="member"), ds.sbss.fit(pool="member"))


def test_tiles_are_no_grid():
    dims = ("tile", "y", "x")
    lon, lat = (x.reshape(3, 4, 5) for x in skewed(12, 5, 5))
    ds = noise(tile=3, y=4, x=5).assign_coords(lon=(dims, lon), lat=(dims, lat))
    with pytest.raises(ValueError, match=r"too many for one grid.*ds.stack\(cell="):
        ds.sbss.fit()
    samples = Samples.of(ds, space=dims, coords=("lon", "lat"), sphere=True)
    assert_solves(ds.stack(cell=dims).sbss.fit(), samples)


def test_a_column_t_is_ambiguous(table, grid):
    days = (table["time"] - DAYS[0]).dt.days
    ds = table.drop(columns="time").assign(t=days).to_xarray()
    with pytest.raises(ValueError, match="Pass time='t' or time=False"):
        ds.sbss.fit()
    assert_same_model(
        ds.sbss.fit(kernels=KERNELS, time="t"), grid.sbss.fit(kernels=KERNELS)
    )


def test_a_list_may_have_a_dimension_of_length_one(table):
    ds = table.to_xarray().set_coords(["time", "lon", "lat"])
    assert_same_model(ds.expand_dims(height=[2]).sbss.fit(), ds.sbss.fit())


def test_a_bare_table_may_be_a_time_series():
    ds = noise(index=50)
    with pytest.raises(ValueError, match=r"coords=.*time='index'"):
        ds.sbss.fit()
    assert_solves(ds.sbss.fit(time="index"), Samples.of(ds, time="index"))


@pytest.mark.parametrize("direction", [0, 30, 90, 125])
def test_directions_over_long_arcs(direction):
    lon, lat = np.random.default_rng(0).uniform([-180, -85], [180, 85], (150, 2)).T
    ds = noise(site=150).assign_coords(lon=("site", lon), lat=("site", lat))
    kernels = [Ring(0, 15000, direction=direction, tolerance=20)]
    samples = Samples.of(ds, space=["site"], coords=("lon", "lat"), sphere=True)
    assert_close(ds.sbss.local_covariance(kernels=kernels), samples.local(kernels))
