"""Stored models. The files in tests/data are never rewritten: every release opens them."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.helpers import random_dataset
from tests.reference import assert_close, assert_same_model
from xsbss import Anomalies, Custom, Lag, LagRing, Ring, Shift

DATA = Path(__file__).parent / "data"


def rich_case(coads):
    """The data and arguments behind model_v1_rich.nc."""
    ds = coads.sel(COADSY=slice(10, 30), COADSX=slice(180, 210))
    wind = ds[["UWND", "VWND"]].to_dataarray("level").assign_coords(level=[850, 500])
    ds = ds[["SST", "SLP"]].assign(
        wind=wind.assign_attrs(units="m/s", range=np.float32([0, 9]))
    )
    return ds, {
        "kernels": [Shift(1), Ring(250, 500, direction=0, tolerance=30) * Lag(1)],
        "stack": "level",
        "anomalies": "season",
        "weights": np.cos(np.radians(ds["COADSY"])),
        "scatter": "plain",
        "rank": 3,
    }


def test_the_plain_model_of_format_1(coads):
    stored, fresh = xsbss.load(DATA / "model_v1.nc"), coads.sbss.fit()
    assert_same_model(stored, fresh, 1e-8)
    assert stored.kernels == fresh.kernels
    assert "wrap:      COADSX" in repr(stored)
    assert_close(stored.transform(coads), fresh.latent, 1e-6)


def test_the_rich_model_of_format_1(coads):
    ds, arguments = rich_case(coads)
    stored, fresh = (
        xsbss.load(DATA / "model_v1_rich.nc").with_data(ds),
        ds.sbss.fit(**arguments),
    )
    assert_same_model(stored, fresh, 1e-8)
    assert stored.kernels == tuple(arguments["kernels"])
    np.testing.assert_array_equal(stored.mixing["level"], [np.nan, np.nan, 850, 500])
    xr.testing.assert_allclose(stored.climatology, fresh.climatology)
    rebuilt = stored.inverse_transform(stored.latent)
    xr.testing.assert_allclose(rebuilt, fresh.inverse_transform(fresh.latent))
    assert rebuilt["wind"].attrs["range"].dtype == np.float32
    assert stored.test_n_signals(2).statistic == pytest.approx(
        fresh.test_n_signals(2).statistic
    )


def baseline_case():
    """The data and arguments behind model_v2.nc."""
    edges = xr.date_range("2000", periods=49, freq="MS", calendar="noleap").values
    t, site = (
        xr.Variable("time", np.arange(48.0)),
        xr.Variable("station", np.arange(9.0)),
    )
    waves = {
        name: np.sin((i + 1.3) * t**1.5 + site**2 * i) for i, name in enumerate("abc")
    }
    ds = xr.Dataset(
        {name: wave + waves["a"] + t * site / 99 for name, wave in waves.items()},
        {
            "time": ("time", edges[1:], {"bounds": "bnds"}),
            "lon": 3 * site,
            "lat": site % 4,
        },
    )
    ds["bnds"] = ("time", "nb"), np.stack([edges[:-1], edges[1:]], axis=1)
    ds["b"][5:9, 2] = np.nan
    recipe = Anomalies(
        "season", harmonics=1, trend=True, period=slice("2000-03", "2003")
    )
    return ds, {"kernels": [Ring(0, 500), Lag(1)], "anomalies": recipe}


def test_the_model_of_format_2():
    ds, arguments = baseline_case()
    stored, fresh = (
        xsbss.load(DATA / "model_v2.nc").with_data(ds),
        ds.sbss.fit(**arguments),
    )
    assert_same_model(stored, fresh, 1e-8)
    lines = [line for line in repr(fresh).splitlines() if "left out" not in line]
    assert repr(stored).splitlines()[:9] == lines[:9]
    for name in "strength", "climatology", "trend", "latent":
        xr.testing.assert_allclose(getattr(stored, name), getattr(fresh, name))
    assert_close(stored.inverse_transform(stored.latent)["a"], ds["a"] + 0 * ds["b"])
    statistics = [model.test_n_signals(1).statistic for model in (stored, fresh)]
    assert statistics[0] == pytest.approx(statistics[1])


def incomplete_case():
    """The data and the arguments of model_v3.nc, in which no sample is complete."""
    ds, arguments = baseline_case()
    ds["c"] = np.sin(ds["a"] * 7) + np.cos(ds["b"] * 5)
    lacking = xr.DataArray(
        np.arange(ds["a"].size).reshape(ds["a"].shape) % 7 % 3, dims=ds["a"].dims
    )
    ds = ds.assign({x: ds[x].where(lacking != i) for i, x in enumerate("abc")})
    return ds, {"kernels": arguments["kernels"], "incomplete": "use"}


@pytest.mark.filterwarnings("ignore:The gaps hide")
def test_the_model_of_format_3():
    ds, arguments = incomplete_case()
    stored = xsbss.load(DATA / "model_v3.nc").with_data(ds)
    fresh = ds.sbss.fit(**arguments)
    assert fresh.to_dataset().attrs["xsbss_format_version"] == 3
    assert_same_model(stored, fresh, 1e-8)
    assert "incomplete='use'" in repr(stored)
    assert stored.latent.notnull().mean() > 0.99
    xr.testing.assert_allclose(stored.latent, fresh.latent)


def test_a_model_of_format_1_keeps_its_strength_in_format_2(coads, tmp_path):
    old = xsbss.load(DATA / "model_v1_rich.nc")
    old.save(tmp_path / "model.nc")
    new, (ds, _) = xsbss.load(tmp_path / "model.nc"), rich_case(coads)
    written = xr.load_dataset(DATA / "model_v1_rich.nc")["strength"]
    for model in old, new:
        assert_close(model.strength, written)
        assert model.trend is None
    assert repr(new) == repr(old)
    xr.testing.assert_identical(new.transform(ds), old.transform(ds))


def test_what_a_later_release_adds_to_the_format_is_ignored(tmp_path):
    stored = xr.load_dataset(DATA / "model_v2.nc")
    metadata = json.loads(stored.attrs["xsbss_metadata"]) | {"later": [1]}
    stored = stored.assign(later=("component", [1, 2, 3]))
    stored.assign_attrs(xsbss_metadata=json.dumps(metadata)).to_netcdf(
        tmp_path / "later.nc"
    )
    assert_same_model(
        xsbss.load(tmp_path / "later.nc"), xsbss.load(DATA / "model_v2.nc"), 0
    )


@pytest.fixture
def ds():
    return random_dataset({"time": 12, "x": 30})


@pytest.fixture
def path(ds, tmp_path):
    ds.sbss.fit().save(tmp_path / "model.nc")
    return tmp_path / "model.nc"


def test_a_loaded_model_asks_for_its_data(ds, path):
    model = xsbss.load(path)
    calls = [lambda: model.latent, lambda: model.test_n_signals(0, "permute")]
    for call in *calls, model.bootstrap:
        with pytest.raises(ValueError, match="with_data"):
            call()
    xr.testing.assert_identical(model.with_data(ds).latent, ds.sbss.fit().latent)


def test_the_file_is_to_dataset_and_holds_no_data(ds, path):
    stored = xr.load_dataset(path)
    xr.testing.assert_identical(stored, ds.sbss.fit().to_dataset())
    assert stored.attrs["xsbss_format_version"] == 2
    assert max(variable.size for variable in stored.variables.values()) < ds["v0"].size


def test_a_failed_save_leaves_the_old_file(ds, path, monkeypatch):
    before = path.read_bytes()

    def fail(self, target, **arguments):
        Path(target).write_bytes(b"half a file")
        raise OSError("disk full")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        ds.sbss.fit(kernels=Lag(1)).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_files_that_are_no_model(ds, path, tmp_path):
    ds.to_netcdf(tmp_path / "data.nc")
    (tmp_path / "text.nc").write_text("hello")
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:2000])
    for name in "data.nc", "text.nc", "cut.nc":
        with pytest.raises(ValueError, match=f"{name}' is not an xsbss model"):
            xsbss.load(tmp_path / name)
    stored = xr.load_dataset(path)
    stored.assign_attrs(xsbss_format_version=4).to_netcdf(tmp_path / "newer.nc")
    with pytest.raises(ValueError, match=r"newer model format 4.*Upgrade"):
        xsbss.load(tmp_path / "newer.nc")
    stored.drop_vars("unmixing").to_netcdf(tmp_path / "damaged.nc")
    with pytest.raises(ValueError, match="damaged"):
        xsbss.load(tmp_path / "damaged.nc")
    with pytest.raises(FileNotFoundError):
        xsbss.load(tmp_path / "absent.nc")


def test_a_custom_kernel_keeps_its_results_but_not_its_function(ds, path):
    model = ds.sbss.fit(kernels=[Custom(lambda distance, lag: distance, 2), Lag(1)])
    model.save(path)
    loaded = xsbss.load(path).with_data(ds)
    assert repr(loaded) == repr(model)
    xr.testing.assert_identical(loaded.latent, model.latent)
    with pytest.raises(ValueError, match=r"not saved with a model\. Fit again"):
        loaded.bootstrap()


HOURS = xr.date_range("2000", periods=14, freq="6h").delete([3, 8])


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"kernels": [Ring(0, 2), Ring(2, 4) * Lag(1)], "scatter": "plain", "rank": 2},
        {"kernels": [Lag(1), Lag("12h"), LagRing(2, "1D")]},
        {"weights": xr.DataArray(np.linspace(1, 2, 12), dims="time")},
    ],
)
def test_the_usual_test_needs_no_data(ds, path, arguments):
    model = ds.assign_coords(time=HOURS).sbss.fit(**arguments)
    model.save(path)
    loaded = xsbss.load(path)
    model.to_dataset().assign_attrs(xsbss_format_version=1).to_netcdf(path)
    for each in loaded, xsbss.load(path), model:
        assert each._result.record.timing == (6 * 3600, 13)
    assert vars(loaded.test_n_signals(1)) == vars(model.test_n_signals(1))
    assert repr(loaded.estimate_n_signals()) == repr(model.estimate_n_signals())


def test_the_usual_test_on_the_plain_model_of_format_1(coads):
    found = xsbss.load(DATA / "model_v1.nc").test_n_signals(6)
    assert found.statistic == pytest.approx(
        coads.sbss.fit().test_n_signals(6).statistic
    )


@pytest.mark.parametrize(
    ("prepare", "arguments"),
    [
        (None, {"anomalies": "mean"}),
        (lambda ds: ds - ds.mean("time"), {}),
        (None, {"kernels": [Ring(0, 2), Ring(1, 3)]}),
        (None, {"kernels": [Lag(2), Lag("12h")]}),
    ],
    ids=["anomalies", "the user's anomalies", "overlapping", "one lag twice"],
)
def test_a_test_that_must_read_the_data_asks_for_them(ds, path, prepare, arguments):
    ds = (prepare(ds) if prepare else ds).assign_coords(time=HOURS)
    model = ds.sbss.fit(**arguments)
    model.save(path)
    with pytest.raises(ValueError, match="with_data"):
        xsbss.load(path).test_n_signals(1)
    found = xsbss.load(path).with_data(ds).test_n_signals(1)
    assert found.statistic == pytest.approx(model.test_n_signals(1).statistic)


def test_a_time_step_that_format_1_rounded_is_read_from_the_data(ds, path):
    ds = ds.assign_coords(time=("time", np.arange(12) / 3000, {"units": "s"}))
    model = ds.sbss.fit(kernels=Lag("1ms"))
    expected = vars(model.test_n_signals(1))
    model.save(path)
    assert vars(xsbss.load(path).test_n_signals(1)) == expected
    model.to_dataset().assign_attrs(xsbss_format_version=1).to_netcdf(path)
    with pytest.raises(ValueError, match="with_data"):
        xsbss.load(path).test_n_signals(1)
    assert vars(xsbss.load(path).with_data(ds).test_n_signals(1)) == expected


def test_a_loaded_model_refuses_the_self_pair(ds, path):
    ds.sbss.fit(kernels=xsbss.Ball(1)).save(path)
    with pytest.raises(ValueError, match="pairs each sample with itself"):
        xsbss.load(path).test_n_signals(1)
