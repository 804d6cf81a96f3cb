"""The files, the command and the figures of modes."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import xsbss
from tests.figures import cells, line, same
from tests.planted import assert_same_modes, cosines, planted, with_holes
from xsbss import Anomalies
from xsbss._cli import main

DATA = Path(__file__).with_name("data")
RICH = {"anomalies": Anomalies("season", trend=True), "weights": "area"}


def coupled():
    """Return the data of modes_v1.nc: a variable with levels, and one on another grid."""
    levels = [with_holes(planted(48, (4, 5), seed=i)[0]) for i in (0, 1)]
    sst = xr.concat(levels, "depth").assign_coords(depth=[5, 50]).transpose("time", ...)
    slp = planted(48, (3, 3), seed=2)[0].rename(lat="latitude", lon="longitude")
    return xr.Dataset({"sst": sst, "slp": slp.assign_attrs(units="Pa")})


@pytest.fixture(scope="module")
def ds():
    return coupled()


@pytest.fixture(scope="module")
def modes(ds):
    return ds.sbss.modes(3, **RICH)


def assert_whole(loaded, modes, ds):
    assert_same_modes(loaded, modes)
    assert repr(loaded).split("- ")[0] == repr(modes).split("- ")[0]
    for name in "crosstalk", "eigenvalues", "climatology", "trend":
        xr.testing.assert_allclose(getattr(loaded, name), getattr(modes, name))
    xr.testing.assert_allclose(loaded.transform(ds), modes.latent)
    xr.testing.assert_allclose(
        *(x.inverse_transform(modes.latent) for x in (loaded, modes))
    )
    xr.testing.assert_allclose(
        *(x.diagnose(block=2).agreement for x in (loaded, modes))
    )


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["modes.nc", "modes.zarr"])
def test_saved_modes_open_whole(modes, ds, tmp_path, name):
    modes.save(tmp_path / name)
    assert_whole(loaded := xsbss.load(tmp_path / name), modes, ds)
    xr.testing.assert_identical(loaded.patterns, modes.patterns)
    xr.testing.assert_identical(loaded.latent, modes.latent)


def test_the_stored_file_of_format_1_opens(modes, ds):
    assert_whole(xsbss.load(DATA / "modes_v1.nc"), modes, ds)


def test_other_calendars_and_time_bounds_are_stored(tmp_path):
    edges = xr.date_range("2000", periods=49, freq="MS", calendar="360_day").values
    times = xr.Variable("time", edges[1:], {"bounds": "edges"})
    ds = planted(48)[0].to_dataset().assign_coords(time=times)
    ds["edges"] = ("time", "side"), np.c_[edges[:-1], edges[1:]]
    (modes := ds.sbss.modes(3, anomalies="month")).save(tmp_path / "modes.nc")
    loaded = xsbss.load(tmp_path / "modes.nc")
    xr.testing.assert_identical(loaded.latent, modes.latent)
    # The first stamp, in February, ends January.
    baseline = loaded.inverse_transform(0 * loaded.latent)["sst"]
    same(baseline[0], loaded.climatology["sst"].sel(month=1))
    same(baseline[0], ds["sst"][::12].mean("time"))


def test_damaged_and_newer_files_are_refused(modes):
    stored = modes.to_dataset()
    with pytest.raises(ValueError, match="Upgrade xsbss"):
        xsbss.load(stored.assign_attrs(xsbss_modes_format_version=2))
    stored["v0_maps2"][0, 0, 0, 1] += 1
    with pytest.raises(ValueError, match="checksum of v0_maps2"):
        xsbss.load(stored)


def test_results_are_copies(ds):
    modes = ds.sbss.modes(2)
    before = modes.patterns.copy(deep=True)
    modes.patterns["slp"].values[:] = 0
    modes.to_dataset()["v1_maps0"].values[:] = 0
    xr.testing.assert_identical(modes.patterns, before)


def run(line, code=0):
    result = CliRunner().invoke(main, line.split())
    assert result.exit_code == code, result.output
    return result.output


def test_the_commands(modes, ds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds.to_netcdf("in.nc")
    options = "-n 3 --anomalies season --detrend --weights area"
    printed = run(f"modes in.nc {options} -o out.nc -m modes.nc")
    assert printed == f"{modes!r}\n"
    out = xr.load_dataset("out.nc")
    same(out["latent_2"], modes.latent.sel(component=2))
    same(out["sst_pattern_3"], modes.patterns["sst"].sel(component=3))
    same(out["slp_correlation_1"], modes.correlation["slp"].sel(component=1))
    # cdo needs time first, at most three more dimensions, and no text.
    shown = [x for x in out.values() if x.attrs.get("cdi") != "ignore"]
    assert len(shown) == 3 * 5
    assert all(
        x.dims == ("time",) or ("time" not in x.dims and x.ndim < 4) for x in shown
    )
    for name in "out.nc", "modes.nc":
        assert run(f"info {name}") == printed
        run(f"transform {name} in.nc -o new.nc --overwrite --sel time=1901/1902")
        same(
            xr.load_dataset("new.nc")["latent"],
            modes.latent.sel(time=slice("1901", "1902")),
        )
    assert "cannot krige" in run("fill out.nc in.nc -o filled.nc", 1)
    assert "Ask for at most -n 46" in run("modes in.nc -n 50", 1)
    assert "xsbss modes" in run("fit in.nc -v slp", 1)


def test_the_summary_has_a_map_of_each_variable_and_a_series(modes, figures):
    figure = modes.plot.summary([3, 1], at={"depth": 50, "time": slice("1901", None)})
    assert len(figure.axes) == 6
    same(cells(figure, 0), modes.patterns["sst"].sel(component=3, depth=50)[::-1])
    same(cells(figure, 4), modes.patterns["slp"].sel(component=1)[::-1])
    same(line(figure, 2)[1], modes.latent.sel(component=3)[12:])
    share, crosstalk = modes.explained_variance_ratio[2], modes.crosstalk[2].sum()
    assert figure.axes[0].get_title("left") == f"Mode 3: {share:.1%} of the variance"
    assert figure.axes[2].get_title("right").endswith(f"crosstalk {crosstalk:.0%}")
    assert figure.axes[0].child_axes[0].get_ylabel() == "sst, depth = 50 [K]"


def test_maps_and_series_on_given_axes(ds, figures):
    modes = ds["sst"].sbss.modes(3, weights=cosines(ds) * ds["depth"])
    figure, axes = plt.subplots(2)
    modes.plot.maps(ax=axes, vmax=3, cmap="PuOr", at={"depth": slice(0, 100)})
    mean = modes.patterns["sst"].weighted(ds["depth"]).mean("depth")
    same(cells(figure, 1), mean.sel(component=2)[::-1])
    drawn = axes[1].collections[0]
    assert (drawn.get_clim(), drawn.cmap.name) == ((-3, 3), "PuOr")
    same(line(modes.plot.series([2, 3]), 1)[1], modes.latent.sel(component=3))
    with pytest.raises(ValueError, match="at= names 'level'; use any of 'depth'"):
        modes.plot.maps(at={"level": 1})


def test_series_without_maps(ds, figures):
    modes = (
        ds["slp"][:, 0]
        .to_dataset("longitude")
        .rename({0: "a", 60: "b", 120: "c"})
        .sbss.modes(2)
    )
    same(line(modes.plot.summary(), 1)[1], modes.latent[1])
    with pytest.raises(ValueError, match="needs several cells"):
        modes.plot.maps()


def test_a_mesh_keeps_its_cells(shared, figures):
    ds = xr.load_dataset(shared / "producers" / "tri_grid_example-FVCOM.nc")
    modes = xsbss.load(ds.sbss.modes(2, variables="u").to_dataset())
    polygons = modes.plot.maps(1).axes[0].collections[0]
    assert len(polygons.get_paths()) == ds.sizes["nele"]


def test_the_first_mode_of_real_heights_is_the_warming(shared):
    z500 = xr.load_dataset(shared / "heights_monthly.nc")["z500"]
    modes = z500.sbss.modes(10, anomalies="month", weights="area")
    assert np.corrcoef(modes.latent[0], np.arange(519))[0, 1] > 0.75
    assert (modes.patterns["z500"][0].sel(lat=slice(20, -20)) > 0).all()
