"""What results and the command's files keep of the data, and which files it reads."""

import os
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xsbss
from tests.helpers import cube, marked, on
from tests.reference import assert_close, assert_same_model
from tests.test_cli import fails, invoke, run
from xsbss._cf.values.validity import Validity
from xsbss._cli import main

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def scene():
    """Three bands in UTM with a gap, as rioxarray reads them."""
    rioxarray = pytest.importorskip("rioxarray")
    ds = on({"y": 20, "x": 24}, y=4e6 - 30 * np.arange(20), x=5e5 + 30 * np.arange(24))
    bands = (
        (ds.to_dataarray("band") * 50 + 3000).astype("u2").assign_coords(band=[1, 2, 3])
    )
    bands[:, :3] = 0
    bands.rio.write_crs(32633).rio.write_nodata(0).rio.to_raster("scene.tif")
    with rioxarray.open_rasterio("scene.tif", masked=True) as read:
        return read.load()


def test_results_make_geotiffs_with_their_crs_and_gaps(scene):
    import rasterio

    model = scene.sbss.fit(stack="band")
    for result in model.latent, model.inverse_transform(1 * model.latent)["data"]:
        result.rio.to_raster("out.tif")
        with rasterio.open("out.tif") as file:
            assert (file.crs.to_epsg(), file.transform) == (
                32633,
                scene.rio.transform(),
            )
            values = file.read(masked=True)
        assert (values.mask == scene.isnull()).all()
        assert_close(values.filled(np.nan), result)


def test_a_grid_mapping_among_the_data_variables_is_kept():
    ds = marked(on({"y": 20, "x": 24}), grid_mapping="utm")
    ds["utm"] = (), 0, {"grid_mapping_name": "transverse_mercator"}
    model = ds.sbss.fit()
    for result in model.latent, model.inverse_transform(model.latent)["a"]:
        result.to_netcdf("out.nc")
        written = xr.load_dataset("out.nc")
        assert written[result.name].attrs["grid_mapping"] == "utm"
        assert written["utm"].attrs == ds["utm"].attrs


def test_no_attribute_names_what_is_not_there():
    ds = on(
        {"time": 9, "lev": 2, "y": 6, "x": 7}, time=cube()["time"][:9], lev=[0.9, 0.5]
    )
    ds = marked(ds, ancillary_variables="qc", cell_measures="area: size", units="K")
    ds["lev"].attrs = {"formula_terms": "sigma: lev ps: ps", "positive": "down"}
    ds["time"].attrs = {"bounds": "time_bnds", "axis": "T"}
    ds.coords["size"] = ("y", "x"), np.ones((6, 7))
    model = ds.sbss.fit(stack="lev", anomalies="mean")
    rebuilt = model.inverse_transform(model.latent)
    assert model.latent["time"].attrs == rebuilt["time"].attrs == {"axis": "T"}
    assert rebuilt["a"].attrs == {"cell_measures": "area: size", "units": "K"}
    assert model.climatology["a"].attrs == {"units": "K"}
    for result in rebuilt, model.mixing, model.climatology:
        assert result["lev"].attrs == {"positive": "down"}
    assert "bounds" in ds["time"].attrs


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_joined_files_keep_their_dates(dtype):
    times = [pd.date_range(year, periods=12, freq="min") for year in ("2000", "2075")]
    for t in times:
        encoding = {"units": f"minutes since {t[0]}", "dtype": dtype}
        cube(t).to_netcdf(f"{t[0].year}.nc", encoding={"time": encoding})
    run("fit 2000.nc 2075.nc -o out.nc")
    with xr.open_mfdataset(["2000.nc", "2075.nc"]) as ds:
        ds.sbss.fit().latent.to_netcdf("own.nc")
    for name in "out.nc", "own.nc":
        assert (xr.load_dataset(name)["time"].values == np.concatenate(times)).all()


def test_joined_files_are_compared_in_their_units():
    first, second = cube().isel(time=slice(30)), cube().isel(time=slice(30, None))
    marked(first, units="K").to_netcdf("K.nc")
    for units in "degC", "kelvin", "warmth":
        marked(second, units=units).to_netcdf(f"{units}.nc")
    fails("fit K.nc degC.nc", "'degC' in degC.nc", "'K' in K.nc")
    assert "Check that these are the same" in run("fit K.nc warmth.nc")
    assert "Check" not in run("fit K.nc kelvin.nc -m model.nc")
    fails("transform model.nc degC.nc -o out.nc", "'degC'")


def test_each_joined_file_is_masked_in_its_own_packing():
    parts = []
    for i, scale in enumerate([0.01, 0.02]):
        stored = (
            (cube().isel(time=slice(30 * i, 30 * i + 30)) / scale).round().astype("i2")
        )
        stored["a"][:, i] = 3001
        marked(stored, scale_factor=scale, valid_max=np.int16(3000)).to_netcdf(
            f"{i}.nc"
        )
        parts.append(stored.astype(float).where(stored <= 3000) * scale)
    run("fit 0.nc 1.nc -m model.nc")
    assert_same_model(xsbss.load("model.nc"), xr.concat(parts, "time").sbss.fit())


def test_the_feature_type_is_kept_with_its_roles():
    x, y = np.random.default_rng(0).random((2, 20))
    ds = on({"time": 9, "site": 20}, lon=("site", x), lat=("site", y))
    ds["name"] = "site", np.arange(20), {"cf_role": "timeseries_id"}
    ds.assign_attrs(featureType="timeSeries").to_netcdf("in.nc")
    run("fit in.nc -o out.nc")
    written = xr.load_dataset("out.nc")
    assert written.attrs["featureType"] == "timeSeries"
    xr.testing.assert_identical(written["name"].variable, ds["name"].variable)


def test_the_command_reads_geotiffs(scene):
    expected = scene.sbss.fit(stack="band")
    for band in 1, 2, 3:
        scene.sel(band=[band]).rio.to_raster(f"B{band}.tif")
    for line in "scene.tif --stack band", "B1.tif B2.tif B3.tif":
        run(f"fit {line} -o out.nc --overwrite")
        latent = xr.load_dataset("out.nc", decode_coords="all")["latent"]
        assert_close(latent, expected.latent, 1e-5)
        assert latent.rio.crs.to_epsg() == 32633


def test_the_command_reads_every_level_of_a_grib_file():
    pytest.importorskip("cfgrib")
    # In a process of its own, since its library and NetCDF's may clash at the exit.
    ds = cube().isel(time=0)
    np.save("in.npy", ds.to_dataarray().values)
    program = """
import eccodes, numpy
with open("in.grib", "wb") as file:
    for values, short in zip(numpy.load("in.npy"), ["2t", "10u", "msl"]):
        message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
        keys = {"shortName": short, "Ni": 10, "Nj": 10, "bitsPerValue": 24}
        for axis, first, last in ("latitude", 9, 0), ("longitude", 0, 9):
            keys[f"{axis}OfFirstGridPointInDegrees"] = first
            keys[f"{axis}OfLastGridPointInDegrees"] = last
        keys |= {f"{x}DirectionIncrementInDegrees": 1 for x in "ij"}
        eccodes.codes_set_key_vals(message, keys)
        eccodes.codes_set_values(message, values.ravel())
        eccodes.codes_write(message, file)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    line = [sys.executable, "-m", "xsbss", "fit", "in.grib", "-m", "model.nc"]
    subprocess.run(line, check=True)
    model, expected = xsbss.load("model.nc"), ds.sbss.fit()
    assert_close(
        model.unmixing.sel(variable=["t2m", "u10", "msl"]), expected.unmixing, 1e-4
    )
    assert sorted(os.listdir()) == ["in.grib", "in.npy", "model.nc"]


def test_remedies_that_lie_outside_the_command_say_so():
    Path("a.foo").write_text("Some words, which no engine reads.")
    fails("fit a.foo", "an installed engine of xarray")
    cube().isel(time=[0, 0, 1]).to_netcdf("in.nc")
    fails("fit in.nc", "ds.drop_duplicates('time')", "Here ds is the data in xarray")


def test_a_missing_engine_is_named(monkeypatch):
    monkeypatch.setattr(xr.backends, "list_engines", dict)
    Path("a.tif").write_bytes(b"II*\0")
    fails("fit a.tif", "pip install rioxarray")


@pytest.mark.parametrize("name", ["soil.csv", "it's $HOME.csv"])
def test_the_advice_for_a_table_works(name):
    table = pd.DataFrame(np.random.default_rng(0).random((99, 4)), columns=list("xyab"))
    table.to_csv(name, index=False)
    advice = invoke("fit", name).output.partition("convert it: python")[2]
    option, program = shlex.split(advice)
    assert option == "-c"
    Path("convert.py").write_text(program, encoding="utf-8")
    runpy.run_path("convert.py")
    run("fit -m model.nc", Path(name).with_suffix(".nc"))
    assert_same_model(xsbss.load("model.nc"), table.to_xarray().sbss.fit())


@pytest.mark.parametrize("encoding", ["cp437", "ascii"])
def test_a_console_without_the_times_sign(encoding):
    cube().rename(a="θ").to_netcdf("in.nc")
    result = CliRunner(charset=encoding).invoke(main, ["fit", "in.nc"])
    assert "lat: 10 x lon: 10" in result.output
    assert r"\u03b8" in result.output


def test_writing_under_a_scheduler_of_processes():
    cube().to_netcdf("in.nc")
    with dask.config.set(scheduler="processes", num_workers=1):
        run("fit in.nc -o out.nc --chunks time=30")
    assert_close(xr.load_dataarray("out.nc"), cube().sbss.fit().latent)


def test_a_map_reads_and_masks_only_what_it_shows(monkeypatch):
    pytest.importorskip("matplotlib").use("agg")
    import matplotlib.pyplot as plt

    ds = marked(cube(), nodata=-50.0)
    ds["a"][:, 0] = -50
    ds.to_netcdf("in.nc")
    model, mask, seen = ds.sbss.fit(), Validity.masked, []
    monkeypatch.setattr(
        Validity, "masked", lambda v, x: seen.append(x.size) or mask(v, x)
    )
    with xr.open_dataset("in.nc") as opened:
        figure = model.with_data(opened).plot.maps(at={"time": "2000-04-01"})
    assert seen == [100] * 3
    drawn = figure.axes[0].collections[0].get_array().filled(np.nan)
    assert np.isnan(drawn[0]).all()
    assert_close(drawn, model.latent[0, 3])
    plt.close(figure)


def test_depth_is_drawn_downwards():
    pytest.importorskip("matplotlib").use("agg")
    import matplotlib.pyplot as plt

    for attrs, down in (
        ({"positive": "down"}, True),
        ({"units": "hPa"}, True),
        ({}, False),
    ):
        ds = on({"level": 8, "x": 9}, level=("level", np.arange(8.0), attrs))
        figure = ds.sbss.fit(space=["level", "x"]).plot.maps()
        assert figure.axes[0].yaxis_inverted() == down
        plt.close(figure)
