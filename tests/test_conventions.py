"""Which variables are fields, and how files state places and times."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsbss
from tests.helpers import cube, marked, names, on, said
from tests.reference import assert_close, assert_same_model
from xsbss import Lag, Ring

RNG = np.random.default_rng(0)


@pytest.fixture(scope="module")
def plain_model():
    return cube().sbss.fit()


def with_extra(name, attrs, dtype):
    ds = cube()
    return ds.assign(
        {name: (ds["a"].dims, RNG.integers(0, 9, (60, 10, 10)).astype(dtype), attrs)}
    )


@pytest.mark.parametrize(
    ("name", "attrs", "why"),
    [
        *(
            (x, {}, "flag")
            for x in ["quality_flag", "qc_a", "TEMP_QC", "QualityLevel", "qa"]
        ),
        *(
            (x, {}, "flag")
            for x in ["QA_PIXEL", "landmask", "l2p_flags", "err_code", "SCL"]
        ),
        *(
            (x, {}, "identifier")
            for x in ["wvc_index", "sample_id", "StationID", "row_no"]
        ),
        ("state", {"standard_name": "status_flag"}, "flag"),
        ("check", {"long_name": "Quality check results on field: a"}, "flag"),
        ("ice", {"flag_values": [1, 2, 3], "units": "1"}, "flag"),
        ("spread", {"standard_name": "air_temperature standard_error"}, "ancillary"),
        ("sst_dtime", {"units": "second"}, "time of observation"),
        ("Day_view_time", {"units": "hrs"}, "time of observation"),
        ("MAPFAC_M", {}, "describes the grid"),
        (
            "pm",
            {"long_name": "curvilinear coordinate metric in XI"},
            "describes the grid",
        ),
    ],
)
def test_bookkeeping_is_left_out_and_listed(name, attrs, why, plain_model):
    ds = with_extra(name, attrs, "i1")
    model = ds.sbss.fit()
    assert_same_model(model, plain_model)
    assert f"left out:  {name} ({why})\n" in repr(model)
    assert ds.sbss.fit(["a", name]).n_samples == 6000


@pytest.mark.parametrize("dtype", ["i2", "f4"])
@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        *(
            (x, {})
            for x in ["leaf_area_index", "uv_index", "air_quality_index", "NO", "acid"]
        ),
        *((x, {}) for x in ["humid", "pm", "Dy", "residence_time", "sunspot_number"]),
        ("QC", {"units": "kg kg-1"}),
        ("lat", {"standard_name": "surface_upward_latent_heat_flux"}),
        ("Y", {}),
        ("ice", {"standard_name": "sea_ice_area_fraction", "flag_values": [251, 252]}),
    ],
)
def test_quantities_are_fields_whatever_they_are_called(name, attrs, dtype):
    ds = with_extra("extra", attrs, dtype).rename(lat="latitude").rename(extra=name)
    assert names(ds.sbss.fit()) == ["a", "b", "c", name]


def test_the_repr_lists_all_that_was_left_out(tmp_path):
    ds = cube()
    ds = ds.assign(height=ds["a"][0], note=("time", ["x"] * 60), wet=ds["a"] > 0)
    ds.sbss.fit().save(tmp_path / "model.nc")
    text = " ".join(repr(xsbss.load(tmp_path / "model.nc")).split())
    assert (
        "left out: height (other dimensions); note (text); wet (true or false) " in text
    )
    assert "c, height (not chosen)" in repr(ds.sbss.fit(["a", "b"]))


@pytest.mark.parametrize("places", [["lon", "lat"], ["x", "y"]])
def test_yttrium_is_no_coordinate(places):
    table = pd.DataFrame(RNG.random((200, 5)), columns=[*places, "Ni", "Cu", "Y"])
    model = table.to_xarray().sbss.fit()
    assert names(model) == ["Ni", "Cu", "Y"]
    assert f"from {', '.join(places)}" in repr(model)


@pytest.mark.parametrize("odd", ["<0.01", "n.d.", "0,5"])
def test_text_that_is_mostly_numbers(odd):
    table = pd.DataFrame(RNG.random((200, 5)), columns=["x", "y", "Ni", "Cu", "Ag"])
    table["Ag"] = [*map(str, table["Ag"][1:]), odd]
    ds = table.assign(rock="granite", sample_id=table.index.astype(str)).to_xarray()
    (warning,) = said(ds.sbss.fit).splitlines()
    assert warning.startswith("'Ag' is left out")
    assert repr(odd) in warning
    with pytest.raises(ValueError, match=odd):
        ds.sbss.fit(["Ni", "Ag"])


def test_mass_points_beat_staggered_ones_and_helper_arrays():
    ds = on({"south_north": 20, "west_east": 20}, "TQ")
    ds = ds.merge(on({"south_north": 20, "west_east_stag": 21}, "UVW"))
    with pytest.warns(UserWarning, match="Leaving out 'U', 'V', 'W'"):
        assert names(ds.sbss.fit()) == ["T", "Q"]
    with pytest.warns(UserWarning, match="Leaving out 'helper'"):
        model = cube().assign(helper=cube()["a"].expand_dims(k=2)).sbss.fit()
    assert_same_model(model, cube().sbss.fit())


def test_stack_chooses_the_variables_that_have_the_dimension():
    ds = on({"lev": 2, "y": 12, "x": 16}, "ab").merge(
        on({"z2": 3, "y": 12, "x": 16}, "de")
    )
    with pytest.warns(UserWarning, match="Leaving out 'd', 'e'"):
        assert names(ds.sbss.fit(stack="lev")) == ["a_0", "a_1", "b_0", "b_1"]


def test_stack_along_a_coordinate_that_varies_in_space():
    ds = on(
        {"siglay": 2, "node": 80},
        lon=("node", RNG.random(80)),
        lat=("node", RNG.random(80)),
    )
    layered = ds.assign_coords(siglay=(("siglay", "node"), RNG.random((2, 80))))
    model = layered.sbss.fit(stack="siglay")
    assert_same_model(model, ds.sbss.fit(stack="siglay"))
    assert_close(model.inverse_transform(model.latent)["a"], ds["a"])


def test_labels_beat_names():
    j, i = np.indices((10, 10))
    ds = cube().assign_coords(
        lat=np.arange(10),
        lon=np.arange(10),
        north=(("lat", "lon"), -78 + 0.5 * j + 0.1 * i, {"standard_name": "latitude"}),
        east=(("lat", "lon"), 70 + 2.0 * i - 0.05 * j, {"units": "degrees_east"}),
    )
    expected = ds.sbss.fit(kernels=Ring(0, 120), coords=["east", "north"])
    assert_same_model(ds.sbss.fit(kernels=Ring(0, 120)), expected)


def test_an_axis_beats_its_labelled_copy():
    ds = cube()
    copy = ds["lat"].broadcast_like(ds["a"][0]).variable.copy()
    copy.attrs["units"] = "degrees_north"
    model = ds.assign_coords(latitude=copy).sbss.fit(weights="area")
    assert_same_model(model, ds.sbss.fit(weights="area"))


def raster(**attrs):
    ds = on({"y": 18, "x": 36}, y=np.arange(85, -90, -10), x=np.arange(-175, 180, 10))
    return ds.assign_coords(spatial_ref=((), 0, attrs))


@pytest.mark.parametrize(
    "attrs",
    [{"grid_mapping_name": "latitude_longitude"}, {"crs_wkt": 'GEOGCRS["WGS 84"]'}],
)
def test_a_geographic_raster_wraps_and_has_areas_but_keeps_its_radii(attrs):
    ds, named = raster(**attrs), raster().rename(x="lon", y="lat")
    assert_same_model(ds.sbss.fit(weights="area"), named.sbss.fit(weights="area"))
    flat = named.sbss.fit(kernels=Ring(0, 15), distance="euclidean")
    with pytest.warns(UserWarning, match="radii count in their degrees"):
        assert_same_model(ds.sbss.fit(kernels=Ring(0, 15)), flat)
    assert_same_model(ds.sbss.fit(kernels=Ring(0, 15), distance="euclidean"), flat)
    round_ = ds.sbss.fit(kernels=Ring(0, 1500), distance="great_circle")
    assert_same_model(round_, named.sbss.fit(kernels=Ring(0, 1500)))


def test_a_projected_raster_does_not_wrap():
    assert "wrap:      none" in repr(
        raster(crs_wkt='PROJCS["a",GEOGCS["b"]]').sbss.fit()
    )


def stations():
    places = {"lon": ("station", RNG.random(20)), "lat": ("station", RNG.random(20))}
    return on({"station": 20, "time": 30}, time=cube()["time"][:30], **places)


@pytest.mark.parametrize("mapping", ["crs: lat lon", "crs:lat lon"])
def test_the_extended_form_of_grid_mapping(mapping):
    ds = stations()
    mapped = marked(ds, grid_mapping=mapping)
    mapped["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    model = mapped.sbss.fit()
    assert_same_model(model, ds.sbss.fit())
    assert model.latent.attrs["grid_mapping"] == mapping


def gathered(ds, kept, dims):
    fields = {n: (("time", "point"), x.values[:, kept]) for n, x in ds.items()}
    cells = "point", np.flatnonzero(kept), {"compress": dims}
    return xr.Dataset(fields, {**ds.coords, "point": cells})


def test_gathered_cells():
    ds, land = cube().assign_coords(lat=np.arange(10) * 8.0), RNG.random((10, 10)) < 0.8
    arguments = {
        "kernels": [Ring(0, 15), Lag(1)],
        "weights": "area",
        "anomalies": "month",
    }
    model = gathered(ds, land, "lat lon").sbss.fit(**arguments)
    expected = ds.where(land).sbss.fit(**arguments)
    assert_same_model(model, expected, 1e-8)
    on_grid = model.latent.set_index(point=["lat", "lon"]).unstack()
    xr.testing.assert_allclose(on_grid, expected.latent)


def test_cells_gathered_from_three_dimensions():
    ds, sea = on({"time": 9, "lev": 2, "y": 6, "x": 7}), RNG.random((2, 6, 7)) < 0.9
    ds = ds.assign_coords({dim: ds[dim] for dim in ds.dims})
    model = gathered(ds, sea, "lev y x").sbss.fit(stack="lev")
    assert_same_model(model, ds.where(sea).sbss.fit(stack="lev"))


@pytest.mark.parametrize("indexed", [False, True])
def test_ragged_arrays_with_reserved_space(indexed):
    ds = stations()
    rows = ds.stack(obs=["station", "time"]).reset_index("obs")
    ragged = rows.drop_vars(["station", "lon", "lat"]).pad(obs=(0, 7))
    ragged = ragged.assign_coords(ds[["lon", "lat"]].pad(station=(0, 2)).coords)
    if indexed:
        link = np.append(rows["station"], [np.nan] * 7)
        ragged["link"] = "obs", link, {"instance_dimension": "station"}
    else:
        ragged["count"] = (
            "station",
            [30] * 20 + [0, -2147483647],
            {"sample_dimension": "obs"},
        )
        with pytest.raises(ValueError, match="counts 570 observations"):
            ragged.isel(station=slice(1, None)).sbss.fit()
    assert_same_model(ragged.sbss.fit(), ds.sbss.fit())


def test_a_single_dummy_time_and_the_names_of_wrf():
    dims = "Time", "south_north", "west_east"
    lat, lon = np.indices((1, 20, 24))[1:] / 2
    ds = on(dict(zip(dims, (1, 20, 24), strict=True))).assign(
        XLAT_M=(dims, lat, {"units": "degrees latitude"}),
        XLONG_M=(dims, lon, {"units": "degrees longitude"}),
        CLAT=(dims, lat, {"units": "degrees latitude"}),
        Times=("Time", [b"0000-00-00_00:00:00"]),
    )
    expected = on({"n": 1, "lat": 20, "lon": 24}, lat=lat[0, :, 0], lon=lon[0, 0])
    ring = Ring(0, 80)
    assert_same_model(ds.sbss.fit(kernels=ring), expected.sbss.fit(kernels=ring))


@pytest.mark.parametrize("counter", [np.zeros(60), np.arange(60) % 12])
def test_a_clock_that_runs_beats_one_that_does_not(counter):
    ds = cube()
    nemo = ds.rename(time="time_counter").assign_coords(
        time_counter=("time_counter", counter, {"axis": "T"}),
        time_centered=("time_counter", ds["time"].values),
    )
    assert_same_model(nemo.sbss.fit(anomalies="month"), ds.sbss.fit(anomalies="month"))


@pytest.mark.parametrize("freq", ["YS", "400D"])
def test_more_than_292_years_in_nanoseconds(freq):
    ds = cube(xr.date_range("1700", "2200", freq=freq, unit="s"))
    fine = ds.assign_coords(time=ds["time"].astype("datetime64[ns]"))
    recipe = xsbss.Anomalies(trend=True)
    assert_same_model(fine.sbss.fit(anomalies=recipe), ds.sbss.fit(anomalies=recipe))


DAYS = pd.date_range("2002", "2005-12-31")
COMMON = DAYS.day_of_year - (DAYS.is_leap_year & (DAYS.month > 2))
COMPOSITES = {
    "dekads": (DAYS.day.isin([1, 11, 21]), "1/3 month"),
    "ends of dekads": (DAYS.day.isin([10, 20]) | DAYS.is_month_end, "1/3 month"),
    "pentads of months": (DAYS.day.isin([1, 6, 11, 16, 21, 26]), "1/6 month"),
    "pentads of years": (COMMON % 5 == 3, "1/73 year"),
    "half months": (DAYS.day.isin([1, 16]), "1/2 month"),
    "the 1st and the 15th": (DAYS.day.isin([1, 15]), "1/2 month"),
    "8 days": (DAYS.day_of_year % 8 == 1, "1/46 year"),
    "16 days": (DAYS.day_of_year % 16 == 1, "1/23 year"),
    "16 days from the 9th": (DAYS.day_of_year % 16 == 9, "1/23 year"),
    "52 weeks": (DAYS.day_of_year % 7 == 0, "1/52 year"),
}


@pytest.mark.parametrize("kind", COMPOSITES)
def test_composites_that_start_again_each_month_or_year(kind):
    chosen, step = COMPOSITES[kind]
    ds = cube(DAYS[chosen])
    counted = ds.assign_coords(time=np.arange(ds.sizes["time"]))
    kept = np.setdiff1d(counted["time"], [5, 22, 23, 45])
    model = ds.isel(time=kept).sbss.fit()
    assert_same_model(model, counted.isel(time=kept).sbss.fit())
    assert f"step {step}, 4 skipped" in repr(model)


def test_passes_every_few_days_are_no_composites():
    days = np.cumsum(RNG.integers(4, 12, 100)).astype("timedelta64[D]")
    with pytest.raises(ValueError, match="irregular"):
        cube(np.datetime64("2000-01-01", "s") + days).sbss.fit()


@pytest.mark.parametrize("late", ["2min", "431s"])
@pytest.mark.parametrize("anomalies", [None, "hour"])
def test_the_step_is_that_of_the_times_with_data(late, anomalies, tmp_path):
    times = pd.date_range("2022", periods=200, freq="30min")
    ds = cube(times)
    both = ds.reindex(time=times.union(times + pd.Timedelta(late)))
    for kernels in None, Lag(1):
        arguments = {"kernels": kernels, "anomalies": anomalies}
        model, expected = both.sbss.fit(**arguments), ds.sbss.fit(**arguments)
        assert_same_model(model, expected)
    assert "time: 200, step 30min" in repr(model)
    assert_close(model.latent.dropna("time"), expected.latent)
    model.save(tmp_path / "model.nc")
    results = [
        x.test_n_signals(1, "permute", n_resamples=30, rng=0)
        for x in (xsbss.load(tmp_path / "model.nc").with_data(both), expected)
    ]
    assert results[0].pvalue == results[1].pvalue


def test_a_lag_that_finds_pairs_keeps_the_step_of_the_axis():
    ds = cube()
    model = ds.where(ds["time"].dt.month % 2 == 1).sbss.fit(kernels=Lag(2))
    thinned = ds.isel(time=slice(None, None, 2)).sbss.fit(kernels=Lag(1))
    assert_close(model.eigenvalues, thinned.eigenvalues)
