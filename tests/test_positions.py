"""Which coordinates give the true positions of the sites, and how maps draw them."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xvec  # noqa: F401
from scipy.spatial import Delaunay

from tests.geometries import curvilinear, mixed, on_globe, stations
from tests.helpers import counting_reads, names, said
from tests.reference import assert_same_model
from xsbss import Lag, Ring
from xsbss._cf.field import read_field
from xsbss._cf.options import DataOptions
from xsbss._geometry.metric import EARTH_RADIUS, GreatCircle

pytestmark = pytest.mark.usefixtures("quick_covariances")

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
RINGS = [Ring(0, 400), Ring(400, 800), Lag(1)]


def mom(bend=1.0):
    """Return nominal axes xh and yh, beside true positions that leave them in the north."""
    ds = mixed((8, 10)).rename(x="xh", y="yh")
    ds = ds.assign_coords(
        xh=("xh", 4.0 * ds.xh.values, EAST), yh=("yh", 60 + 2.0 * ds.yh.values, NORTH)
    )
    lon, lat = np.meshgrid(ds["xh"], ds["yh"])
    cap = bend * np.clip(lat - 66, 0, None)
    true = {"geolon": (lon + cap, EAST), "geolat": (lat - cap * lon / 200, NORTH)}
    return ds.assign_coords({name: (("yh", "xh"), *x) for name, x in true.items()})


@pytest.mark.parametrize("held", ["coordinates", "data variables"])
def test_true_positions_beat_nominal_axes(held):
    ds = mom()
    expected = ds.drop_vars(["xh", "yh"]).sbss.fit(kernels=RINGS)
    model = (ds if held == "coordinates" else ds.reset_coords()).sbss.fit(kernels=RINGS)
    assert_same_model(model, expected)
    assert "from geolon, geolat" in repr(model)


def test_two_sets_of_true_positions_ask_which():
    ds = mom().rename(geolon="TLONG", geolat="TLAT")
    ds = ds.assign_coords(ULONG=ds["TLONG"].variable + 2, ULAT=ds["TLAT"].variable + 1)
    assert "nominal axes 'xh', 'yh'. 'TLONG', 'ULONG' could each" in said(ds.sbss.fit)
    ds["v1"].encoding["coordinates"] = "ULONG ULAT"
    assert "from ULONG, ULAT" in repr(ds.sbss.fit())


def test_targets_on_nominal_axes_are_moved_to_their_true_positions():
    ds = mom()
    model = ds.sbss.fit()
    found = model.predict({"xh": [8.0, 20], "yh": [72.0, 74]})
    np.testing.assert_array_equal(
        found.mean["v1"], ds["v1"].sel(xh=[8, 20], yh=[72, 74])
    )
    between = model.predict({"xh": [370.0], "yh": [73.0]}).mean["geolon"]
    assert between.item() == pytest.approx(17, abs=0.1)


def test_axes_stay_if_the_positions_only_copy_them():
    ds = mom(bend=0)
    ds["geolon"].values[:] -= 360
    ds["geolon"].values[:3, :3] = ds["geolat"].values[:3, :3] = 0
    assert "grid, yh: 8 × xh: 10" in (text := repr(ds.sbss.fit()))
    assert "from xh, yh" in text


def test_areas_of_a_curvilinear_grid_come_from_its_cells():
    ds = on_globe(range(0, 20, 2), range(30, 46, 2)).isel(lon=[0, 1, 2, 3, 6, 7, 8, 9])
    lat, lon = (x.variable for x in xr.broadcast(ds["lat"], ds["lon"]))
    bent = ds.drop_vars(["lon", "lat"]).assign_coords(nav_lon=lon, nav_lat=lat)
    areas = read_field(bent, DataOptions(weights="area")).weights
    cell = (np.radians(2) * EARTH_RADIUS) ** 2 * np.cos(np.radians(lat))
    np.testing.assert_allclose(areas, cell, rtol=2e-3)


@pytest.mark.parametrize("value", [0, np.nan])
def test_positions_that_never_vary_yield_to_others(value):
    for ds in stations(), mixed((6, 8)):
        empty = xr.full_like(ds["v1"].isel(time=0, drop=True), value).variable
        assert_same_model(
            ds.assign_coords(lon=empty, lat=empty).sbss.fit(), ds.sbss.fit()
        )


def test_sites_with_no_other_position_say_so():
    ds = stations(5)
    ds = ds.assign_coords(x=0 * ds["x"], y=0 * ds["y"])
    assert "'x', 'y' are the same at every site" in said(ds.sbss.fit)
    assert ds.sbss.fit(coords=["x", "y"]).kernels[0] == Lag(1)


def with_land(ds, lon, lat):
    land = np.s_[..., 2:5, 3:7]
    ds = ds.transpose(..., "y", "x").copy(deep=True)
    for name, value in {"lon": lon, "lat": lat, **dict.fromkeys(ds, np.nan)}.items():
        ds[name].values[land] = value
    return ds


def cells_drawn(ds):
    """Return the corners of the cells that a map paints, (cell, corner, coordinate)."""
    (mesh,) = ds.sbss.fit().plot.maps([1]).axes[0].collections
    painted = ~np.ma.getmaskarray(mesh.get_array()).ravel()
    return np.array([path.vertices for path in mesh.get_paths()])[painted]


@pytest.mark.parametrize(
    "placeholder", [(0, 0), (-1, -1), (-999, -999), (80, -90), (np.nan,) * 2]
)
def test_land_without_positions_leaves_the_sea_as_it_is(placeholder, figures):
    ds = curvilinear().transpose(..., "y", "x")
    ds = ds.assign_coords(lat=40 + (ds["lat"] - 40) / 8)  # Narrow cells.
    true = with_land(ds, ds["lon"][2:5, 3:7], ds["lat"][2:5, 3:7])
    ds = with_land(ds, *placeholder)
    np.testing.assert_allclose(cells_drawn(ds), cells_drawn(true), atol=0.05)
    model = ds.sbss.fit(kernels=RINGS)
    assert_same_model(model, true.sbss.fit(kernels=RINGS))
    np.testing.assert_array_equal(model.predict(ds).mean["v1"], ds["v1"])
    assert "are missing at some cells that hold data" in said(ds.fillna(1).sbss.fit)


def band():
    ds = on_globe(range(0, 360, 30))
    lat, lon = (x.variable for x in xr.broadcast(ds["lat"], ds["lon"]))
    return ds.drop_vars(["lon", "lat"]).assign_coords(
        nav_lon=lon, nav_lat=lat + np.cos(np.radians(lon))
    )


@pytest.mark.parametrize(
    ("bent", "columns", "empty", "value"),
    [
        (True, [11, *range(12), 0], [0, -1], np.nan),
        (True, [11, *range(12), 0], [0, -1], 0),
        (True, [*range(12), 0, 1], [0, 1], np.nan),
        (False, [*range(12), 0], [0], np.nan),
        (False, [*range(12), 0], [-1], np.nan),
    ],
)
def test_of_two_copies_of_a_column_the_one_with_data_counts(
    bent, columns, empty, value
):
    clean = band() if bent else on_globe(range(0, 360, 30))
    ds = clean.isel(lon=columns).copy(deep=True)
    ds = ds if bent else ds.assign_coords(lon=30.0 * np.arange(13))
    for variable in ds.values():
        variable[..., empty] = value
    expected = clean.sbss.fit(anomalies="mean", weights="area")
    for data in ds, ds.chunk(time=12, lon=5):
        model = data.sbss.fit(anomalies="mean", weights="area")
        assert_same_model(model, expected)
    at = clean.isel(lon=[0, 11], lat=[1, 2])
    np.testing.assert_array_equal(model.predict(at).mean["v1"], at["v1"])


def test_a_repeated_meridian_with_data_costs_one_chunk():
    ds = on_globe(range(0, 361, 30))
    counts = []
    for data in ds, ds.isel(lon=slice(12)):
        lazy, reads = counting_reads(data, {"time": 6})
        lazy.sbss.fit()
        counts.append(len(reads))
    assert counts[0] == counts[1] + 1


def ugrid(nodes, standard_names):
    """Return data on triangles without centres, and the same with centres."""
    faces = Delaunay(nodes).simplices
    centres = nodes[faces].mean(axis=1)
    known = mixed(sites=centres - centres.min(axis=0))
    ds = known.drop_vars(["x", "y"])
    topology = {"node_coordinates": "nx ny", "face_node_connectivity": "faces"}
    ds["mesh"] = (
        (),
        0,
        {"cf_role": "mesh_topology", "topology_dimension": 2, **topology},
    )
    padded = np.c_[faces + 1, np.full(len(faces), -1)]
    ds["faces"] = (
        ("site", "corner"),
        padded,
        {"cf_role": "face_node_connectivity", "start_index": 1},
    )
    for name, values, label in zip(("nx", "ny"), nodes.T, standard_names, strict=True):
        ds[name] = "node", values, {"standard_name": label} if label else {}
    return ds, centres


NODES = np.random.default_rng(0).uniform(0, 6, (30, 2))


@pytest.mark.parametrize("transposed", [False, True])
def test_the_faces_of_a_plane_mesh_lie_at_the_means_of_their_nodes(transposed):
    ds, centres = ugrid(NODES, ["", ""])
    if transposed:
        ds["faces"], ds["mesh"].attrs["face_dimension"] = ds["faces"].T, "site"
    expected = ds[["v1", "v2", "v3"]].assign_coords(
        x=("site", centres[:, 0]), y=("site", centres[:, 1])
    )
    assert_same_model(ds.sbss.fit(), expected.sbss.fit())


def test_faces_on_the_globe_may_cross_the_seam(figures):
    ds, centres = ugrid(NODES + np.array([177, 10]), ["longitude", "latitude"])
    ds["nx"].values[:] = (ds["nx"].values + 180) % 360 - 180
    model = ds.sbss.fit()
    found = np.c_[model.latent["face_lon"] % 360, model.latent["face_lat"]]
    np.testing.assert_allclose(found, centres, atol=0.02)
    (drawn,) = model.plot.maps([1]).axes[0].collections
    assert len(drawn.get_paths()) == len(centres)


@pytest.mark.parametrize("crs", [4326, 32631, None])
@pytest.mark.parametrize("form", ["geopandas", "xvec"])
def test_shapely_points_locate_the_sites(form, crs, tmp_path):
    plain = stations(40, None)
    points = geopandas.points_from_xy(plain["x"], plain["y"], crs=crs)
    frame = geopandas.GeoDataFrame(
        {n: x.values for n, x in plain.items()}, geometry=points
    )
    ds = frame.to_xarray()
    if form == "xvec":
        ds = plain.drop_vars(["x", "y"]).rename(site="geometry")
        ds = ds.assign_coords(geometry=np.asarray(points)).xvec.set_geom_indexes(
            "geometry", crs=crs
        )
    model = ds.sbss.fit()
    assert_same_model(
        model, (plain.rename(x="lon", y="lat") if crs == 4326 else plain).sbss.fit()
    )
    for at in frame[:5], frame.geometry[:5]:
        np.testing.assert_array_equal(model.predict(at).mean["v1"], plain["v1"][:5])
    model.latent.to_netcdf(tmp_path / "latent.nc")
    if crs == 32631:
        with pytest.raises(ValueError, match="Reproject at"):
            model.predict(frame.to_crs(32632))


def test_columns_of_coordinates_come_before_points_and_a_missing_point_is_named():
    plain = stations(40, None)
    table = plain.to_dataframe().reset_index(drop=True)
    points = geopandas.points_from_xy(table["y"], table["x"] ** 2 / 9, crs=4326)
    frame = geopandas.GeoDataFrame(table, geometry=points)
    assert_same_model(frame.to_xarray().sbss.fit(), plain.sbss.fit())
    frame.loc[3, "geometry"] = None
    with pytest.raises(ValueError, match=r"no point at 1 sites.*'index': \[3\]"):
        frame.drop(columns=["x", "y"]).to_xarray().sbss.fit()


def test_a_ragged_file_on_disk_is_never_read_entry_by_entry(tmp_path, monkeypatch):
    ds = stations(12)
    ragged = xr.Dataset({name: ("obs", x.values.T.ravel()) for name, x in ds.items()})
    ragged["size"] = "site", np.full(12, 24), {"sample_dimension": "obs"}
    ragged.assign_coords(
        x=ds["x"], y=ds["y"], time=("obs", np.tile(ds["time"], 12))
    ).to_netcdf(tmp_path / "ragged.nc")
    keys, wrapper = [], xr.backends.netCDF4_.NetCDF4ArrayWrapper
    read = wrapper._getitem
    monkeypatch.setattr(
        wrapper, "_getitem", lambda self, key: keys.extend(key) or read(self, key)
    )
    with xr.open_dataset(tmp_path / "ragged.nc") as lazy:
        assert_same_model(lazy.sbss.fit(), ds.sbss.fit())
    assert keys
    assert not any(isinstance(key, np.ndarray) for key in keys)


def casts(**attrs):
    """Return a table of 15 casts, each of 6 depths in metres."""
    rng = np.random.default_rng(0)
    lon, lat = np.repeat(rng.uniform(0, 0.02, (2, 15)), 6, axis=1)
    depth = np.tile(200.0 * np.arange(6), 15) + rng.uniform(0, 50, 90)
    ds = mixed(sites=np.c_[lon, lat, depth / 111e3] * 200, n_times=None).drop_vars(
        [*"xyz"]
    )
    return ds.assign(lon=("site", lon), lat=("site", lat), depth=("site", depth, attrs))


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("depth", {}),
        ("Altitude", {"units": "m"}),
        ("d", {"standard_name": "depth"}),
        ("h", {"positive": "up", "units": "m"}),
        ("PRES", {"axis": "Z", "units": "dbar"}),
    ],
)
def test_a_vertical_column_is_not_unmixed_nor_ignored_in_silence(name, attrs):
    ds = casts(**attrs).rename(depth=name)
    with pytest.warns(
        UserWarning, match=f"coords=\\('lon', 'lat', '{name}'\\) to count"
    ):
        model = ds.sbss.fit()
    assert_same_model(model, ds.drop_vars(name).sbss.fit())
    assert f"{name} is not used" in repr(model)
    assert not said(lambda: ds.sbss.fit(names(model), coords=["lon", "lat"]))
    assert names(ds.sbss.fit(["v1", name])) == ["v1", name]


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("elev", {"units": "m"}),
        ("pressure", {"units": "hPa"}),
        ("flux", {"positive": "down", "units": "W m-2"}),
        ("depth", {"standard_name": "surface_snow_thickness"}),
    ],
)
def test_other_columns_are_variables(name, attrs):
    assert names(casts(**attrs).rename(depth=name).sbss.fit())[-1] == name


def test_a_height_is_a_variable_where_the_depth_is_the_vertical():
    ds = casts(units="m").rename(v3="height")
    assert names(ds.sbss.fit(coords=["lon", "lat", "depth"])) == ["v1", "v2", "height"]


def test_a_depth_on_a_grid_is_a_variable_unless_cf_makes_it_a_coordinate():
    ds = mixed((6, 8)).rename(v3="depth")
    assert names(ds.sbss.fit()) == ["v1", "v2", "depth"]
    ds["v1"].attrs["coordinates"] = "depth"
    assert names(ds.sbss.fit()) == ["v1", "v2"]


def test_the_heights_of_stations_are_only_mentioned_unless_they_share_a_place():
    ds = stations().assign_coords(alt=("site", np.arange(30.0), {"positive": "up"}))
    assert "alt is not used" in repr(ds.sbss.fit())
    for name in "xy":
        ds[name].values[1] = ds[name].values[0]
    assert "'alt' is taken for a depth or a height" in said(ds.sbss.fit)


@pytest.mark.parametrize(
    ("units", "scale"), [("m", 1), ("km", 1e-3), ("feet", 1 / 0.3048)]
)
@pytest.mark.parametrize("direction", [None, 90])
def test_distances_with_a_depth_are_those_in_three_dimensions(units, scale, direction):
    ds, kernels = casts(), [Ring(0, 0.6), Ring(0.3, 1.1, direction=direction)]
    km = np.radians(EARTH_RADIUS)
    plane = ds.assign(lon=km * ds["lon"], lat=km * ds["lat"], depth=ds["depth"] / 1e3)
    expected = plane.rename(lon="x", lat="y").sbss.fit(
        coords=["x", "y", "depth"], kernels=kernels
    )
    ds["depth"] = (scale * ds["depth"]).assign_attrs(units=units)
    assert_same_model(
        ds.sbss.fit(coords=["lon", "lat", "depth"], kernels=kernels), expected
    )


def test_far_pairs_with_a_depth_are_all_found():
    ds = casts(units="km").assign(
        lon=lambda x: 9000 * x["lon"], depth=lambda x: 4 * x["depth"]
    )
    ds["depth"].attrs["units"] = "km"
    ends = [ds[name].values for name in ("lon", "lat")]
    along = GreatCircle().distance([x[:, None] for x in ends], ends)
    apart = np.hypot(along, ds["depth"].values[:, None] - ds["depth"].values)
    x = (ds["v1"] - ds["v1"].mean()).values
    found = ds.sbss.local_covariance(
        coords=["lon", "lat", "depth"], kernels=Ring(0, 9000), scatter="plain"
    )
    assert found[0, 0, 0] == pytest.approx(x @ ((apart > 0) & (apart <= 9000)) @ x / 90)


def test_kriging_stretches_a_depth_until_the_samples_spread_as_far_down_as_along():
    ds = casts(units="m").isel(site=slice(6, None))
    model = ds.sbss.fit(coords=["lon", "lat", "depth"])
    places = model._kriging.placed.domain.places
    km = np.radians(EARTH_RADIUS) * np.sqrt((ds["lon"].var() + ds["lat"].var()) / 2)
    assert places[:, 3].std() == pytest.approx(float(km), rel=1e-6)
    found = model.predict(casts().isel(site=slice(12)))
    np.testing.assert_array_equal(found.mean["v1"][6:], ds["v1"][:6])
    assert len(np.unique(found.mean["v1"][:6])) == 6


def test_a_second_pair_of_coordinates_is_pointed_out():
    table = stations(40, None).to_dataframe().rename(columns={"x": "Xloc", "y": "Yloc"})
    lon, lat = (
        6.8 + table["Xloc"] / 76 + table["Yloc"] / 900,
        47.1 + table["Yloc"] / 111,
    )
    ds = pd.concat(
        [table, lon.rename("long").round(5), lat.rename("lat").round(5)], axis=1
    ).to_xarray()
    told = said(ds.sbss.fit)
    assert told.startswith("'Xloc', 'Yloc' follow from 'long', 'lat' alone")
    assert told.endswith("pass variables=['v1', 'v2', 'v3'].")
    assert not said(ds.drop_vars("Yloc").sbss.fit)
    assert names(ds.sbss.fit(coords=["Xloc", "Yloc"])) == ["v1", "v2", "v3"]
