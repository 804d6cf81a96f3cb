"""Files as models and instruments write them, with no arguments or those that errors name."""

import warnings

import numpy as np
import pytest
import xarray as xr

from tests.advice import advised, attempt
from tests.helpers import names, said
from tests.reference import Samples, assert_close, assert_same_model, assert_solves
from xsbss import Ring

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture
def read(shared):
    def read(name):
        if name.endswith(".tif"):
            pytest.importorskip("rioxarray")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return xr.load_dataset(shared / "producers" / name)

    return read


def bare(ds, variables, dims, **coords):
    """Return only the numbers, on dimensions with these plain names."""
    return xr.Dataset({x: (dims, ds[x].values.squeeze()) for x in variables}, coords)


def assert_same_values(model, expected, tolerance=1e-8):
    assert model.n_samples == expected.n_samples
    assert_close(model.unmixing, expected.unmixing, tolerance)


def test_wrf_static_file(read):
    ds = read("geo_em_d01_polarstereo.nc")
    assert "there is only 'HGT_M'" in attempt(ds, {})
    ds = ds.isel(south_north=slice(20), west_east=slice(20))
    ds["rough"] = abs(ds["HGT_M"] - ds["HGT_M"].roll(west_east=1)) + ds["XLAT_M"] % 0.1
    model = ds.sbss.fit(kernels=Ring(0, 50))
    known = {"space": ["south_north", "west_east"], "coords": ["XLONG_M", "XLAT_M"]}
    assert_solves(
        model, Samples.of(ds.squeeze(), ["HGT_M", "rough"], sphere=True, **known)
    )


def test_wrf_output_of_a_moving_nest(read):
    ds = read("mercator_sample.nc")
    assert "stack='bottom_top'" in attempt(ds, {})
    assert "ds.isel(Time=0)" in attempt(ds, {"stack": "bottom_top"})
    model = advised(ds.isel(Time=0), stack="bottom_top")
    assert {"T_1", "QVAPOR_1", "T2", "U10"} <= set(names(model))
    assert not any(x.startswith(("U_", "V_", "MAPFAC", "F")) for x in names(model))
    # The lowest level has no cloud, so the advice drops it.
    center = model.center.sel(variable=["T_0", "T2"])
    assert_close(center, [ds["T"][0, 1].mean(), ds["T2"][0].mean()], 1e-6)


def test_fesom_needs_its_mesh(read):
    files = [read(f"{name}.fesom.1948.nc") for name in ("sst", "a_ice")]
    ds = xr.merge(files, compat="override", join="exact")
    assert "coords=" in attempt(ds, {})
    assert "space=" not in attempt(ds, {})
    with pytest.warns(UserWarning, match="taken for a line"):
        model = ds.sbss.fit(space="nod2")
    assert_same_values(model, bare(ds, ["sst", "a_ice"], "x").sbss.fit())


def test_fvcom(read):
    ds = read("tri_grid_example-FVCOM.nc")
    assert "converge" not in said(lambda: ds.sbss.fit(stack="siglay"))
    model = advised(ds)
    places = {"lon": ("site", ds["lonc"].values), "lat": ("site", ds["latc"].values)}
    layers = bare(ds, "uv", ("time", "k", "site"), **places)
    winds = bare(ds, ["uwind_speed", "vwind_speed"], ("time", "site"))
    assert_same_values(model, layers.assign(winds).sbss.fit(stack="k"))


def test_nemo(read):
    months = "20150101-20150201", "20150201-20150301"
    files = [read(f"nemo_1m_{x}_grid-T.nc") for x in months]
    ds = xr.concat(
        files,
        "time_counter",
        data_vars="minimal",
        coords="minimal",
        compat="equals",
        join="exact",
    )
    ds["next"] = ds["tos"].roll(y=5)
    model = ds.sbss.fit()
    assert "time_counter: 2, step 1 month" in repr(model)
    assert_same_values(
        model, bare(ds, ["tos", "next"], ("time", "y", "x")).sbss.fit(periodic="x")
    )


def test_copernicus_marine(read):
    # The deepest levels need the advice, and all 29 are slow to separate.
    ds = read("cmems_mod_bal_phy_anfc_P1D.nc").isel(depth=slice(-6, None))
    model = advised(ds)
    deep = ds.isel(depth=slice(-1))
    assert model.n_samples == deep["so"].notnull().all("depth").sum()
    assert_close(
        model.inverse_transform(model.latent)["so"],
        deep["so"].where(deep["so"].notnull().all("depth")),
        1e-4,
    )


def test_a_mooring(read):
    ds, waves = read("NO_TS_MO_FINO1_202209.nc"), ["VHM0", "VTM02", "VTPK", "VPED"]
    model = advised(ds)
    assert "step 30min" in repr(model)
    held = ds[waves].isel(DEPTH=0).dropna("TIME")
    steps = np.rint((held["TIME"] - held["TIME"][0]).values / np.timedelta64(30, "m"))
    assert_same_values(model, bare(held, waves, "time", time=steps).sbss.fit())


def test_oisst(read):
    ds, fields = read("reduced.nc"), ["sst", "anom", "err"]
    warning = said(ds.sbss.fit)
    assert "'ice' cost about 75%" in warning
    assert f"variables={fields}" in warning
    expected = bare(ds, fields, ("y", "x")).sbss.fit(periodic="x")
    assert_same_values(ds.sbss.fit(fields), expected)


@pytest.mark.parametrize(
    ("name", "periodic"), [("L7_ETMs.tif", ()), ("world.rgb.tif", "x")]
)
def test_geotiffs(read, name, periodic):
    ds = read(name)
    assert not said(lambda: ds.sbss.fit(stack="band"))
    model = advised(ds)
    expected = bare(ds, ["band_data"], ("k", "y", "x")).sbss.fit(
        stack="k", periodic=periodic
    )
    assert_same_values(model, expected)
    assert model.latent.rio.crs == ds.rio.crs


def test_era5(read):
    ds = read("era5_1995-07-14T12.nc")
    assert "rank=5" in attempt(ds, {})
    distinct = ds.drop_vars(["t2m_C", "d2m_C"]).sbss.fit()
    assert_close(advised(ds).eigenvalues, distinct.eigenvalues, 1e-5)


def test_arm(read):
    ds = read("sgpmetE13.b1.20190101.000000.cdf")
    model = advised(ds)
    assert {"temp_mean", "rh_mean", "wspd_vec_mean"} <= set(names(model))
    assert not any("qc_" in x or "code" in x for x in names(model))
    with pytest.warns(UserWarning, match="compass directions in 'wdir_vec_mean' are"):
        assert_same_model(model, bare(ds, names(model), "time").sbss.fit())


@pytest.mark.filterwarnings("ignore:.*missing at some cells")
def test_a_swath(read):
    ds = read("SS_AMSR2-L2B_v08_r38622-v02.0-fv01.0.nc")
    model = ds.sbss.fit()
    assert "sst_dtime (time of observation)" in repr(model)
    assert_same_model(model, bare(ds, names(model), ("y", "x")).sbss.fit())
    # This drops the packing, in whose units the valid ranges are.
    assert_same_model(ds.drop_encoding().sbss.fit(), model)
