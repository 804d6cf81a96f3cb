"""The command on everyday downloads, and the files that it writes for other tools."""

import errno
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsbss
from tests.geometries import dated, mixed, on_globe, stations
from tests.helpers import names
from tests.reference import assert_close, assert_same_model
from tests.test_cli import fails, invoke, run
from tests.test_positions import NODES, ugrid
from tests.test_targets import edges, stamped

pytestmark = pytest.mark.usefixtures("quick_covariances")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def globe():
    return dated(on_globe(range(0, 360, 30), range(40, -41, -20))).drop_attrs()


def levels():
    ds = dated(mixed((3, 5, 6))).rename(z="level")[["v1", "v2"]].drop_attrs()
    return ds.assign_coords(level=np.float32([0.1, 500, 850]))


def fitted(line):
    run(f"fit {line} -m model.nc --overwrite")
    return xsbss.load("model.nc")


@pytest.mark.parametrize("scalar", [True, False])
def test_files_may_each_hold_a_level_of_a_year(scalar):
    ds = levels()
    for i, (level, start) in enumerate(
        [(2, 12), (0, 0), (1, 12), (2, 0), (1, 0), (0, 12)]
    ):
        part = ds.isel(
            level=level if scalar else [level], time=slice(start, start + 12)
        )
        part.assign_coords(expver=start, number=level).to_netcdf(f"in{i}.nc")
    expected = ds.sbss.fit(stack="level")
    assert_same_model(fitted("in*.nc --stack level"), expected)
    assert names(xsbss.load("model.nc")) == names(expected)
    run("fill model.nc in*.nc -o filled.nc")
    xr.testing.assert_equal(xr.load_dataset("filled.nc")["v1"], ds["v1"])
    assert_same_model(fitted("in*.nc --sel level=500"), ds.sel(level=500).sbss.fit())


def test_files_of_levels_ask_for_stack_and_may_be_members():
    ds = levels().rename(level="member")
    for i in range(3):
        ds.isel(member=i).to_netcdf(f"in{i}.nc")
    fails("fit in*.nc", "--stack member", "--pool member")
    assert_same_model(fitted("in*.nc --pool member"), ds.sbss.fit(pool="member"))


@pytest.mark.parametrize("order", ["early.nc late.nc", "late.nc early.nc"])
def test_monthly_files_are_joined_whatever_their_hour(order):
    ds = globe()
    ds[["v1", "v2"]].to_netcdf("early.nc")
    ds[["v3"]].assign_coords(time=ds["time"] + pd.Timedelta("6h")).to_netcdf("late.nc")
    assert "'v3' is stamped 6h after 'v1', 'v2'" in run(
        f"fit {order} -v v1,v2,v3 -o out.nc"
    )
    xr.testing.assert_allclose(
        xr.load_dataset("out.nc")["latent"], ds.sbss.fit().latent
    )


def test_months_are_joined_by_their_bounds_and_other_offsets_are_named():
    ds = globe()
    stamped(ds[["v1", "v2"]], 1, edges()).to_netcdf(
        "ends.nc", encoding={"time": {"units": "days since 2000-01-01"}}
    )
    ds[["v3"]].to_netcdf("starts.nc")
    assert_same_model(
        fitted("ends.nc starts.nc --anomalies season"), ds.sbss.fit(anomalies="season")
    )
    days = xr.date_range("2000", periods=24)
    ds[["v1"]].assign_coords(time=days).to_netcdf("a.nc")
    ds[["v2"]].assign_coords(time=days + pd.Timedelta("12h")).to_netcdf("b.nc")
    fails("fit a.nc b.nc", "'v2' is stamped 12h after 'v1'")


@pytest.mark.parametrize(
    ("sel", "keys"),
    [
        ("lat=-20/20", {"lat": [20, 0, -20]}),
        ("lat=20/-20", {"lat": [20, 0, -20]}),
        ("lat=/0", {"lat": [0, -20, -40]}),
        ("lat=-40,40,0", {"lat": [40, 0, -40]}),
        ("lat=20", {"lat": 20}),
        ("lon=-60/30", {"lon": [0, 30, 300, 330]}),
        ("lon=300/30", {"lon": [0, 30, 300, 330]}),
        ("lon=120/60", {"lon": [60, 90, 120]}),
        ("lon=90/300", {"lon": slice(90, 300)}),
        ("time=2001", {"time": "2001"}),
        ("time=2001-02/2000-06", {"time": slice("2000-06", "2001-02")}),
        (
            "time=2000-07/ --sel lat=0/90",
            {"time": slice("2000-07", None), "lat": [40, 20, 0]},
        ),
    ],
)
def test_sel_chooses_as_xarray_would(sel, keys):
    globe().to_netcdf("in.nc")
    run(f"fit in.nc --sel {sel} -o out.nc")
    xr.testing.assert_allclose(
        xr.load_dataset("out.nc")["latent"], globe().sel(keys).sbss.fit().latent
    )


def test_sel_takes_single_precision_names_and_undecoded_dates():
    ds = levels().assign_coords(name=("x", ["a/b", "b", "c", "d", "e", "f"]))
    ds = ds.assign_coords(
        time=(
            "time",
            30.0 * np.arange(24),
            {"units": "days since 0000-01-01", "calendar": "360_day"},
        )
    )
    ds.to_netcdf("in.nc")
    expected = ds.isel(level=0, x=slice(1, 5), time=slice(12, None)).sbss.fit()
    assert_same_model(
        fitted("in.nc --sel level=0.1 --sel name=e/b --sel time=0001"), expected
    )
    expected = ds.isel(level=[1], x=[0]).sbss.fit(stack="level")
    assert_same_model(
        fitted("in.nc --sel level=500 --stack level --sel name=a/b"), expected
    )


@pytest.mark.parametrize("command", ["transform", "fill", "predict --at at.nc"])
def test_every_command_that_reads_data_takes_sel(command):
    ds = globe()
    ds.to_netcdf("in.nc")
    ds[["lat", "lon"]].to_netcdf("at.nc")
    ds.sbss.fit().save("model.nc")
    run(f"{command} model.nc in.nc --sel time=2001 -o out.nc")
    xr.testing.assert_equal(xr.load_dataset("out.nc")["time"], ds["time"][12:])


@pytest.mark.parametrize(
    ("sel", "words"),
    [
        ("lat", "Cannot read --sel 'lat'"),
        ("height=2", "--sel height=2: It takes a dimension"),
        ("lat=0,15", "Nothing matches 15. The labels are 40, 20, 0, -20, -40."),
        ("lat=north", "The labels are numbers"),
        ("lat=1/2/3", "NAME=START/END"),
        ("time=1990", "The labels are 2000-01-01 to 2001-12-01."),
        ("time=soon", "Write it as '1991'"),
    ],
)
def test_a_bad_sel_is_explained(sel, words):
    globe().to_netcdf("in.nc")
    fails(f"fit in.nc --sel {sel}", words)


def test_split_writes_each_component_with_time_first():
    ds = stamped(globe().transpose("lat", "lon", "time"), 1, edges())
    ds.to_netcdf("in.nc", encoding={"time": {"units": "days since 2000-01-01"}})
    run("fit in.nc --anomalies season --split -o fit.nc -m model.nc")
    run("transform model.nc in.nc --split -o transform.nc")
    expected = ds.sbss.fit(anomalies="season").latent.transpose(
        ..., "time", "lat", "lon"
    )
    for name in "fit.nc", "transform.nc":
        written = xr.load_dataset(name, decode_coords=False)
        assert set(written) == {"latent_1", "latent_2", "latent_3", "time_bnds"}
        assert_close([written[f"latent_{i}"] for i in (1, 2, 3)], expected)
        assert written["lon"].attrs == {
            "standard_name": "longitude",
            "units": "degrees_east",
        }
    assert "needs -o" in invoke("fit in.nc --split").output
    assert "cdo" in run("fit --help")


def test_climatological_bounds_keep_their_dates_and_their_times_units():
    ds = globe()
    for i in range(12):
        attrs = {"units": f"days since 1991-{i + 1:02}-01", "climatology": "spans"}
        part = ds.isel(time=[i]).assign_coords(time=("time", np.int32([14]), attrs))
        part.assign(spans=(("time", "nv"), [[0.0, 10623.5]])).to_netcdf(f"in{i:02}.nc")
    run("fit in*.nc -o out.nc")
    written = xr.load_dataset("out.nc", decode_times=False)
    assert_close(written["spans"] - written["time"], np.tile([-14, 10609.5], (12, 1)))


def test_files_of_one_time_keep_their_grids_variables_without_time():
    ds = stamped(globe(), 0.5, edges()).isel(time=slice(8))
    ds["lat_bnds"] = ("lat", "nv"), np.c_[ds["lat"] + 10, ds["lat"] - 10]
    ds["lat"].attrs["bounds"] = "lat_bnds"
    ds["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    ds["v1"].attrs["grid_mapping"] = "crs"
    ds["thkcello"] = 2 + ds["v2"].variable ** 2  # Of the grid, but changing.
    for i in range(8):
        ds.isel(time=i).to_netcdf(
            f"in{i}.nc", encoding={"time": {"units": "hours since 2000-01-01"}}
        )
    run("fit in*.nc -o out.nc")
    written = xr.load_dataset("out.nc")
    for name in "lat_bnds", "time_bnds", "crs":
        xr.testing.assert_equal(written[name], ds[name])


def test_a_prediction_keeps_the_bounds_of_what_its_targets_leave_alone():
    ds = stamped(globe(), 1, edges())
    ds.to_netcdf("in.nc", encoding={"time": {"units": "days since 2000-01-01"}})
    ds.sbss.fit().save("model.nc")
    xr.Dataset(coords={"lat": [5.0], "lon": [5.0]}).to_netcdf("at.nc")
    run("predict model.nc in.nc --at at.nc -o out.nc")
    xr.testing.assert_equal(xr.load_dataset("out.nc")["time_bnds"], ds["time_bnds"])


def test_a_mesh_is_kept_whole_or_not_at_all():
    ds, _ = ugrid(NODES, ["longitude", "latitude"])
    ds["mesh"].attrs.update(edge_node_connectivity="absent", edge_dimension="edge")
    ds.to_netcdf("in.nc", encoding={"faces": {"_FillValue": -1}})
    run("fit in.nc -o latent.nc -m model.nc")
    run("fill model.nc in.nc -o filled.nc")
    for path, name in ("latent.nc", "latent"), ("filled.nc", "v1_standard_error"):
        written = xr.load_dataset(path, mask_and_scale=False)
        assert (written[name].mesh, written[name].location) == ("mesh", "face")
        assert written["faces"].dtype.kind == "i"
        assert "edge" not in str(written["mesh"].attrs)
        for part in "faces", "nx", "ny":
            np.testing.assert_array_equal(written[part], ds[part])
    assert_same_model(fitted("filled.nc"), ds.sbss.fit())
    run("fit in.nc --sel face_lon=0/3 -o part.nc")
    written = xr.load_dataset("part.nc")
    assert "mesh" not in {*written.variables, *written["latent"].attrs}
    assert 0 < written["face_lon"].max() <= 3


def test_a_filled_file_refits_to_the_same_variables_whatever_their_names():
    ds = stations().rename(v1="air temp", v2="air").drop_attrs()
    ds.to_netcdf("in.nc")
    ds.sbss.fit().save("model.nc")
    run("fill model.nc in.nc -o out.nc")
    assert names(fitted("out.nc")) == ["air temp", "air", "v3"]


def test_every_variable_of_a_model_file_has_a_long_name():
    stored = globe().sbss.fit(anomalies="mean").to_dataset()
    assert [n for n, x in stored.variables.items() if "long_name" not in x.attrs] == []


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_is_named_with_the_output():
    globe().to_netcdf("in.nc")
    program = """
import resource, signal, xarray, xsbss, xsbss._cli
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
try:
    xarray.load_dataset("in.nc").sbss.fit().save("model.nc")
except OSError as error:
    print(error.errno, error.filename)
xsbss._cli.main("fit in.nc -o out.nc".split())
"""
    done = subprocess.run(
        [sys.executable, "-B", "-c", program], capture_output=True, text=True
    )
    assert done.stdout == f"{errno.EFBIG} model.nc\n"
    assert f"Error: out.nc: {os.strerror(errno.EFBIG)}" in done.stderr
    assert os.listdir() == ["in.nc"]
