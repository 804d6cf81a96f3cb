"""The xsbss command."""

import inspect
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xsbss
from tests.reference import assert_close, assert_same_model
from xsbss import Anomalies, Lag, Ring, Shift
from xsbss._cli import commands, main

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def ds(tmp_path, monkeypatch):
    """Work in an empty folder that holds these data as in.nc."""
    monkeypatch.chdir(tmp_path)
    coords = {
        "time": xr.date_range("2000-01-01", periods=36, freq="MS"),
        "lat": 10.0 * np.arange(5),
        "lon": 60.0 * np.arange(6),
    }
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3, 36, 5, 6))
    values[0] = values[0].cumsum(axis=0)
    values[1] = values[1].cumsum(axis=1)
    ds = xr.Dataset({n: (list(coords), x) for n, x in zip("abc", values, strict=True)})
    ds = ds.assign_coords(coords).assign_attrs(history="made up")
    ds.to_netcdf("in.nc")
    return ds


def invoke(line, *paths):
    return CliRunner().invoke(main, [*line.split(), *map(str, paths)])


def run(line, *paths):
    result = invoke(line, *paths)
    assert result.exit_code == 0, result.output
    return result.output


def contents():
    return {p: p.read_bytes() if p.is_file() else None for p in Path().rglob("*")}


def fails(line, *words):
    """Check for one line with these words, and that no file was touched."""
    before = contents()
    result = invoke(line)
    assert result.exit_code == 1, result.output
    (message,) = result.output.splitlines()
    for word in words:
        assert word in message
    assert contents() == before


@pytest.mark.filterwarnings("ignore:The samples fill about 8 blocks")
def test_the_summary_and_the_diagnosis_are_those_of_python(ds):
    model = ds.sbss.fit()
    assert repr(model).split("Note:")[0] in run("fit in.nc")
    assert "diagnosis" not in run("fit in.nc")
    assert repr(model.diagnose()) in run("fit in.nc --diagnose")
    output = run("fit in.nc --diagnose --block time=3")
    assert repr(model.diagnose(block={"time": 3})) in output
    fails("fit in.nc --diagnose --robust winsor -m model.nc", "diagnose", "robust")


def test_demo_needs_no_extras():
    program = (
        "import runpy, sys\n"
        "for extra in 'matplotlib', 'numba', 'distributed', 'zarr':\n"
        "    sys.modules[extra] = None\n"
        "runpy.run_module('xsbss', run_name='__main__')"
    )
    result = subprocess.run(
        [sys.executable, "-c", program, "demo"], capture_output=True, encoding="utf-8"
    )
    assert (result.returncode, result.stderr) == (0, "")
    assert "Components 1, 3 and 5 hold up: crosstalk under 2%." in result.stdout
    assert "AIRT +1.16, SST -0.94" in result.stdout


def test_fit_has_an_option_for_each_argument(ds):
    arguments = set(inspect.signature(ds.sbss.fit).parameters)
    assert arguments <= {option.name for option in commands.fit.params}


def test_fit_info_and_transform(ds):
    line = "fit in.nc --anomalies month --weights area -o latent.nc --model model.nc"
    expected = ds.sbss.fit(anomalies="month", weights="area")
    advice = "anomalies=Anomalies('month', trend=True)", "--anomalies month --detrend"
    assert advice[0] in repr(expected)
    assert run(line) == run("info model.nc") == f"{expected!r}\n".replace(*advice)
    assert_same_model(xsbss.load("model.nc"), expected)
    written = xr.load_dataset("latent.nc")
    xr.testing.assert_allclose(written["latent"], expected.latent)
    assert written.attrs["Conventions"].startswith("CF-")
    assert written.attrs["history"].endswith(f"Z: xsbss {line}\nmade up")

    ds.isel(time=slice(5, 9))[["c", "b", "a"]].to_netcdf("new.nc")
    run("transform model.nc new.nc -o other.nc --chunks time=3")
    other = xr.load_dataarray("other.nc")
    xr.testing.assert_allclose(other, expected.latent.isel(time=slice(5, 9)))

    (ds + 7).assign_coords(lat=ds["lat"] + 1).to_netcdf("run.nc")
    assert "--anomalies own" in invoke("transform model.nc run.nc -o own.nc").output
    run("transform model.nc run.nc -o own.nc --anomalies own")
    assert_close(xr.load_dataarray("own.nc"), expected.latent)


@pytest.mark.parametrize(
    ("options", "arguments"),
    [
        ("-v c,a --chunks time=7,lon=4", {"variables": ["c", "a"]}),
        ("-v c -v a --method amuse", {"variables": ["c", "a"], "method": "amuse"}),
        (
            "--kernel Ring(0,3000)*Lag(1) -k Shift(1,m=2)",
            {"kernels": [Ring(0, 3000) * Lag(1), Shift(1, m=2)]},
        ),
        ("--periodic none --rank 2", {"periodic": (), "rank": 2}),
        ("--time none --pool time", {"time": False, "pool": "time"}),
        (
            "--space none --pool lat --stack lon",
            {"space": (), "pool": "lat", "stack": "lon"},
        ),
        (
            "--coords lon,lat --distance euclidean -k Ring(0,60) --scatter plain",
            {"distance": "euclidean", "kernels": Ring(0, 60), "scatter": "plain"},
        ),
        ("--robust sign --no-progress", {"robust": "sign"}),
        (
            "--method nonstationary --block time=12",
            {"method": "nonstationary", "block": {"time": 12}},
        ),
    ],
)
def test_options_are_the_arguments(ds, options, arguments):
    run(f"fit in.nc -m model.nc {options}")
    assert_same_model(xsbss.load("model.nc"), ds.sbss.fit(**arguments), 1e-7)


def test_weights_may_be_a_variable(ds):
    ds.assign(w=ds["a"] ** 2).to_netcdf("weighted.nc")
    run("fit weighted.nc --weights w -m model.nc")
    assert_same_model(xsbss.load("model.nc"), ds.sbss.fit(weights=ds["a"] ** 2))


def test_files_may_differ_by_variable_and_by_time(ds):
    for height, name in enumerate("abc"):
        for year, part in ds[[name]].groupby("time.year"):
            part.assign_coords(height=height).to_netcdf(f"part_{name}_{-year % 10}.nc")
    run("fit part_*.nc -o latent.nc")
    xr.testing.assert_allclose(xr.load_dataarray("latent.nc"), ds.sbss.fit().latent)


def test_files_of_one_time_each(ds):
    for step in 0, 1, 2, 5:
        ds.isel(time=step).to_netcdf(f"step{9 - step}.nc")
    run("fit step?.nc -o latent.nc")
    expected = ds.isel(time=[0, 1, 2, 5]).sbss.fit().latent
    xr.testing.assert_allclose(xr.load_dataarray("latent.nc"), expected)


def test_files_that_do_not_belong_together_are_refused(ds):
    ds.assign_coords(lat=ds["lat"] + 1).rename(a="d", b="e", c="f").to_netcdf(
        "north.nc"
    )
    fails("fit in.nc north.nc -o out.nc", "in.nc, north.nc", "'lat'")
    ds.isel(time=slice(30, None)).to_netcdf("again.nc")
    fails("fit in.nc again.nc -o out.nc", "duplicate times")


def test_times_that_xarray_cannot_decode(ds):
    units = {"units": "months since 2000-01-01"}
    numbered = ds.assign_coords(time=("time", np.arange(36.0), units))
    numbered.isel(time=slice(20)).to_netcdf("early.nc")
    numbered.isel(time=slice(20, None)).to_netcdf("late.nc")
    run("fit late.nc early.nc --anomalies month -o latent.nc")
    latent = xr.load_dataarray("latent.nc", decode_times=False)
    assert_close(latent, ds.sbss.fit(anomalies="month").latent)
    xr.testing.assert_identical(latent["time"], numbered["time"])

    numbered["time"].attrs["units"] = "months since 2010-01-01"
    numbered.to_netcdf("later.nc")
    fails("fit early.nc later.nc", "'time' cannot be decoded", "2010")


@pytest.mark.parametrize("output", ["latent.nc", "latent.zarr"])
@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_output_keeps_bounds_and_the_grid_mapping(ds, output, calendar):
    if output.endswith(".zarr"):
        pytest.importorskip("zarr")
    edges = xr.date_range("2000-01-01", periods=37, freq="MS", calendar=calendar)
    ds = ds.assign_coords(time=("time", edges[:-1], {"bounds": "time_bnds"}))
    ds["time"].encoding["units"] = "days since 1850-01-01"
    ds["time_bnds"] = ("time", "two"), np.c_[edges[:-1], edges[1:]]
    ds["lat"].attrs["bounds"] = "lost"
    ds["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    ds["a"].attrs["grid_mapping"] = "crs"
    ds.to_netcdf("cf.nc")
    run(f"fit cf.nc -o {output}")
    written = xr.load_dataset(output)
    xr.testing.assert_equal(written["time_bnds"], ds["time_bnds"])
    assert written["time"].encoding["units"] == "days since 1850-01-01"
    assert written[written["latent"].attrs["grid_mapping"]].attrs == ds["crs"].attrs
    assert "bounds" not in written["lat"].attrs


def test_zarr_in_and_out(ds):
    pytest.importorskip("zarr")
    ds.isel(time=slice(5)).chunk(time=2).to_zarr("early.zarr")
    ds.isel(time=slice(5, None)).chunk(time=9).to_zarr("late.zarr")
    run("fit early.zarr late.zarr -o out.zarr --chunks time=4")
    xr.testing.assert_allclose(xr.open_zarr("out.zarr")["latent"], ds.sbss.fit().latent)

    fails("fit in.nc -o out.zarr", "out.zarr", "--overwrite")
    fails("fit late.zarr -o late.zarr/a/out.nc", "input is never replaced")
    run("fit in.nc -v a,b -o out.zarr --overwrite")
    expected = ds.sbss.fit(["a", "b"]).latent
    xr.testing.assert_allclose(xr.open_zarr("out.zarr")["latent"], expected)
    assert sorted(os.listdir()) == ["early.zarr", "in.nc", "late.zarr", "out.zarr"]


@pytest.mark.parametrize("output", ["latent.nc", "latent.zarr"])
def test_a_scheduler_does_the_work(ds, output):
    distributed = pytest.importorskip("distributed")
    if output.endswith(".zarr"):
        pytest.importorskip("zarr")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        # Even without a dashboard, the scheduler would want port 8787 for itself.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        address = cluster.scheduler_address
        run(f"fit in.nc -o {output} --chunks time=12 --scheduler {address}")
        assert cluster.workers[0].state.executed_count > 0
    latent = xr.load_dataset(output)["latent"]
    xr.testing.assert_allclose(latent, ds.sbss.fit().latent)


def test_only_overwrite_replaces_a_file_and_never_an_input():
    run("fit in.nc -m model.nc")
    Path("old.nc").write_text("precious")
    os.symlink("in.nc", "link.nc")
    os.link("in.nc", "twin.nc")
    Path("notes.zarr").mkdir()
    fails("fit in.nc -o old.nc", "old.nc", "--overwrite")
    fails("fit in.nc -m old.nc", "old.nc", "--overwrite")
    for name in "in.nc", "link.nc", "twin.nc", ".":
        fails(f"fit in.nc -o {name} --overwrite", "input is never replaced")
    fails("transform model.nc in.nc -o model.nc --overwrite", "input is never replaced")
    fails("fit in.nc -o notes.zarr --overwrite", "notes.zarr")
    run("fit in.nc -o old.nc --overwrite")
    assert xr.load_dataarray("old.nc").sizes["component"] == 3


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("fit absent.nc", ["absent.nc: No such file"]),
        ("fit in.nc text.nc", ["text.nc: NetCDF"]),
        ("fit .", ["no Zarr store"]),
        ("fit in.nc -o no/out.nc", ["out.nc", "folder does not exist"]),
        ("fit in.nc -o out.nc -m out.nc", ["share a name"]),
        ("fit in.nc -o out.tif", ["out.tif", "NetCDF", "out.nc"]),
        ("fit in.nc -o out.nc -v a,q", ["in.nc", "'q'", "--variables"]),
        ("fit in.nc --space lat", ["--stack lon", "--space lon,lat"]),
        ("fit in.nc --method nonstationary", ["--block time=12 or --block 10"]),
        ("fit in.nc --weights w", ["--weights takes area or one of"]),
        ("fit in.nc --chunks day=3", ["--chunks names 'day'"]),
        ("fit in.nc --chunks 3", ["Cannot read --chunks"]),
        ("fit in.nc -k Ring(0,5)", ["in.nc", "km"]),
        ("fit in.nc -k open('made.txt','w')", ["Cannot read the kernel"]),
        ("info in.nc", ["in.nc", "not an xsbss model", "--model"]),
        ("info text.nc", ["text.nc", "not an xsbss model"]),
        ("transform absent.nc in.nc -o out.nc", ["absent.nc", "No such file"]),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(line, words):
    Path("text.nc").write_text("This is no NetCDF file.")
    fails(line, *words)


@pytest.mark.parametrize("output", ["latent.nc", "latent.zarr"])
def test_a_failure_while_writing_keeps_the_old_output(ds, output):
    if output.endswith(".zarr"):
        pytest.importorskip("zarr")
    run(f"fit in.nc -m model.nc -o {output}")
    ds["b"][20, 0, 0] = 1e20
    ds.to_netcdf("bad.nc")
    line = f"transform model.nc bad.nc -o {output} --overwrite --chunks time=2"
    fails(line, "bad.nc", "fill value")


def test_termination_leaves_no_partial_output(monkeypatch):
    write = xr.Dataset.to_netcdf

    def terminated(ds, path, **options):
        write(ds, path, **options)
        if "latent" in ds:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(xr.Dataset, "to_netcdf", terminated)
    assert invoke("fit in.nc -m model.nc -o latent.nc").exit_code == 143
    assert os.listdir() == ["in.nc"]


def test_warnings_name_options(ds):
    ds.assign(c=ds["c"].isel(time=0).broadcast_like(ds["a"])).to_netcdf("static.nc")
    (warning,) = (x for x in run("fit static.nc").splitlines() if "'c'" in x)
    assert warning.startswith("Warning: 'c' does not change in time")
    assert warning.endswith("--variables a,b.")


@pytest.mark.parametrize(
    ("pattern", "options", "components"),
    [
        ("coads_climatology.cdf", "--anomalies season --weights area", 7),
        ("eraint_uvz.nc", "--stack level", 9),
        ("?storm.cdf", "", 4),
        ("?as_rectilinear_grid_2D.nc", "--anomalies mean", 3),
        ("nc4uvt.nc", "--stack lev", 42),
        ("pop.nc", "", 3),
        ("hswm_d000000p000.g2.nc", "-v thickness,relative,divergence", 3),
        ("kola_moss.nc", "", 31),
        ("veneto_weather.nc", "", 9),
    ],
)
def test_real_files(shared, pattern, options, components):
    run(f"fit -m model.nc -o latent.nc {options}", shared / pattern)
    run("transform -o again.nc model.nc", shared / pattern)
    latent, again = (
        xr.load_dataset(name, decode_times=False)["latent"]
        for name in ("latent.nc", "again.nc")
    )
    xr.testing.assert_identical(again, latent)
    if "--weights" not in options:
        variances = np.nanvar(
            latent.values.reshape(components, -1), axis=1, dtype=float
        )
        assert_close(variances, np.ones(components), 1e-5)


@pytest.mark.parametrize(
    ("options", "recipe"),
    [
        ("--detrend", Anomalies(trend=True)),
        ("--harmonics 2", Anomalies(harmonics=2)),
        (
            "--anomalies season --period 2000-06/",
            Anomalies("season", period=slice("2000-06", None)),
        ),
        (
            "--period 2000/2001 --detrend --harmonics 1",
            Anomalies(harmonics=1, trend=True, period=slice("2000", "2001")),
        ),
    ],
)
def test_options_make_up_the_anomalies(ds, options, recipe):
    run(f"fit in.nc {options} -o latent.nc --model model.nc")
    expected = ds.sbss.fit(anomalies=recipe)
    assert_same_model(xsbss.load("model.nc"), expected)
    run("transform model.nc in.nc -o again.nc")
    for name in "latent.nc", "again.nc":
        assert_close(xr.load_dataset(name)["latent"], expected.latent)


def test_impossible_anomalies_are_explained_in_options(ds):
    fails("fit in.nc --period 2000", "Write it as 1991/2020")
    fails("fit in.nc --period then/now", "--period cannot read 'then'")
    fails("fit in.nc --harmonics -1", "--harmonics must be at least 0")
    fails(
        "fit in.nc --period /1990 --detrend",
        "mean --detrend --period /1990 holds no data",
    )
    fails(
        "fit in.nc --anomalies month --harmonics 2",
        "or --anomalies mean --harmonics 2.",
    )


@pytest.mark.filterwarnings("ignore:The kernels cannot tell apart")
def test_the_multiscale_method(ds):
    line = "fit in.nc --method multiscale --chunks time=20 --diagnose --model model.nc"
    assert "method:    multiscale" in run(line)
    assert_same_model(xsbss.load("model.nc"), ds.sbss.fit(method="multiscale"))


@pytest.mark.usefixtures("quick_covariances")
@pytest.mark.parametrize(
    ("line", "name"), [("fill", "out.nc"), ("predict --at at.nc", "out.zarr")]
)
def test_fill_and_predict_write_each_variable_with_its_error(ds, line, name):
    ds["a"][3:6, 2, 2] = np.nan
    ds["a"].attrs = {"units": "K", "standard_name": "air_temperature"}
    ds.to_netcdf("gaps.nc")
    at = xr.Dataset({"lon": ("site", [5.0, 100]), "lat": ("site", [12.0, 33])})
    at.to_netcdf("at.nc")
    run("fit gaps.nc --anomalies season --model model.nc")
    model = xsbss.load("model.nc").with_data(ds)
    expected = model.fill() if line == "fill" else model.predict(at)
    shown = run(f"{line} model.nc gaps.nc -o {name} --overwrite --chunks time=7")
    assert "nugget" in shown
    found = xr.load_dataset(name)
    for variable in "abc":
        error = found[found[variable].attrs["ancillary_variables"]]
        xr.testing.assert_allclose(found[variable], expected.mean[variable])
        xr.testing.assert_allclose(error, expected.std[variable])
    attrs = found["a_standard_error"].attrs
    assert attrs["standard_name"] == "air_temperature standard_error"
    assert attrs["units"] == "K"
    assert found.attrs["history"].endswith("--chunks time=7\nmade up")
    if line == "fill":  # The errors are not taken for fields.
        assert "3 variables" in run(f"fit {name}")


@pytest.mark.usefixtures("quick_covariances")
def test_fill_fits_its_own_model_and_takes_a_mask(ds):
    sea = (ds["lon"] < 200).astype("int8")
    gappy = ds.where(ds["lon"].isin([0, 60, 180]) & (ds["time.month"] != 2)).assign(
        sea=sea
    )
    gappy.to_netcdf("gaps.nc")
    assert "15 of the 30 sites never" in run("fill gaps.nc -v a -o all.nc")
    run("fill gaps.nc -v a --where sea --anomalies mean -o out.nc")
    found = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(
        found["a"].drop_vars("sea"),
        gappy["a"].sbss.fill(sea, anomalies="mean").mean["a"],
    )
    assert (found["a"].notnull() == sea).all()

    run("fit in.nc -m model.nc")
    run("fill model.nc gaps.nc --where sea -o other.nc")
    assert (xr.load_dataset("other.nc")["c"].notnull() == sea).all()
    fails("fill gaps.nc --where land -o no.nc", "--where land", "'sea'")
    fails("fill none.nc gaps.nc -o no.nc", "none.nc", "No such file")
    assert (
        "--rank is for fitting"
        in invoke("fill model.nc gaps.nc --rank 2 -o no.nc").output
    )
    assert "name the FILES" in invoke("fill model.nc -o no.nc").output


@pytest.mark.usefixtures("quick_covariances")
def test_predict_takes_given_variables(ds):
    at = xr.Dataset({n: ("site", [5.0, 20]) for n in ("lon", "lat", "b", "c")})
    at.to_netcdf("at.nc")
    run("fit in.nc -m model.nc")
    run("predict model.nc in.nc --at at.nc --given b -o out.nc")
    expected = ds.sbss.fit().predict(at, given=at[["b"]]).mean
    xr.testing.assert_allclose(xr.load_dataset("out.nc")["a"], expected["a"])
    fails("predict model.nc in.nc --at at.nc --given a -o no.nc", "--given names 'a'")


def test_bad_targets_fail_in_one_line(ds):
    run("fit in.nc --model model.nc")
    xr.Dataset(coords={"lon": [1.0]}).to_netcdf("at.nc")
    fails("predict model.nc in.nc --at at.nc -o out.nc", "at.nc", "lacks 'lat'")
    fails("predict model.nc in.nc --at none.nc -o out.nc", "none.nc", "No such file")
    fails("predict model.nc in.nc --at at.nc -o at.nc --overwrite", "never replaced")


def test_incomplete_samples(ds):
    lacking = ds.assign(
        {x: ds[x].where(ds["lon"] // 60 % 3 != i) for i, x in enumerate(ds)}
    )
    lacking.to_netcdf("gaps.nc")
    assert "--incomplete use" in invoke("fit gaps.nc").output
    assert "--incomplete use" in run("fit gaps.nc --incomplete use -m model.nc")
    assert_same_model(xsbss.load("model.nc"), lacking.sbss.fit(incomplete="use"))
