"""From variables to latent fields and back, before and after saving."""

import dask
import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.helpers import cube
from tests.reference import assert_close, assert_same_model


def climate(calendar="standard", **extra):
    coords = {
        "time": xr.date_range("2000-01-01", periods=30, freq="MS", calendar=calendar),
        **extra,
        "lat": [60.0, 40.0, 20.0],
        "lon": 30.0 * np.arange(4),
    }
    rng = np.random.default_rng(0)
    shape = [len(values) for values in coords.values()]
    missing = np.where(rng.random((30, *[1] * len(extra), 3, 4)) < 0.05, np.nan, 0)
    variables = {
        name: (list(coords), rng.normal(i, 1 + i, shape) + missing, {"units": f"u{i}"})
        for i, name in enumerate("abc")
    }
    return xr.Dataset(variables, coords)


def listed():
    return climate().to_dataframe().dropna().reset_index().to_xarray()


def stations():
    ds = climate().stack(station=["lat", "lon"]).reset_index("station")
    return ds.assign_coords(station=np.array(list("lkjihgfedcba"), dtype=object))


CASES = {
    "plain": (climate, {}),
    "mean": (climate, {"anomalies": "mean", "weights": "area"}),
    "month": (lambda: climate("noleap"), {"anomalies": "month"}),
    "season": (lambda: climate().transpose("lon", ...), {"anomalies": "season"}),
    "stack": (
        lambda: climate(level=[850, 500], band=["p", "q"]),
        {"stack": ["level", "band"], "anomalies": "season"},
    ),
    "pool": (
        lambda: climate(member=["p", "q"]),
        {"pool": "member", "anomalies": "month"},
    ),
    "one level": (lambda: climate(level=[5]), {"anomalies": "mean"}),
    "weights": (climate, {"weights": climate()["lat"]}),
    "stations": (stations, {"anomalies": "month"}),
    "stacked sites": (
        lambda: climate().stack(site=["lat", "lon"]),
        {"anomalies": "mean"},
    ),
    "names in bytes": (
        lambda: stations().assign_coords(station=stations()["station"].astype("S4")),
        {"anomalies": "mean"},
    ),
    "list": (listed, {"anomalies": "month"}),
}


def forbid_computing():
    def scheduler(*args, **kwargs):
        raise AssertionError("dask computed")

    return dask.config.set(scheduler=scheduler)


def unevenly_chunked(ds):
    """Give each variable chunks of its own."""
    lazy = ds.copy()
    for i, name in enumerate("abc"):
        dim = ds[name].dims[-1 if i else 0]
        lazy[name] = ds[name].variable.chunk({dim: ds.sizes[dim] // 2 + i})
    return lazy


@pytest.mark.parametrize(("make", "arguments"), CASES.values(), ids=CASES)
def test_round_trips(make, arguments, tmp_path):
    ds = make()
    for variable in ds.data_vars.values():
        variable.values.flags.writeable = False
    lazy = unevenly_chunked(ds)
    in_memory, fitted = ds.sbss.fit(**arguments), lazy.sbss.fit(**arguments)
    assert_same_model(fitted, in_memory)
    fitted.save(tmp_path / "model.nc")
    loaded = xsbss.load(tmp_path / "model.nc")
    assert_same_model(loaded, fitted, 0)
    assert repr(loaded) == repr(fitted)
    xr.testing.assert_identical(loaded.mixing, fitted.mixing)
    if fitted.climatology is not None:
        xr.testing.assert_identical(loaded.climatology, fitted.climatology)
        loaded.climatology.to_netcdf(tmp_path / "climatology.nc")

    for model in in_memory, loaded.with_data(ds), fitted:
        with forbid_computing():
            latent = model.latent
            restored = model.inverse_transform(latent)
        assert (latent.chunks is not None) == (model is fitted)
        assert latent.attrs == {"long_name": "latent field"}
        latent, restored = dask.compute(latent, restored)
        for name in "abc":
            assert_close(restored[name].transpose(*ds[name].dims), ds[name])
            assert restored[name].attrs == ds[name].attrs
    assert loaded.with_data(lazy).test_n_signals(1).statistic == pytest.approx(
        in_memory.test_n_signals(1).statistic
    )

    covariances = ds.sbss.local_covariance(**arguments)
    for result in latent, restored, covariances, loaded.unmixing, loaded.eigenvalues:
        result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(ds, make())


def test_latent_fields_follow_the_definition():
    ds = climate()
    model = ds.sbss.fit(anomalies="month")
    anomalies = (ds.groupby("time.month") - model.climatology).drop_vars("month")
    expected = xr.dot(
        model.unmixing, anomalies.to_dataarray() - model.center, dim="variable"
    )
    xr.testing.assert_allclose(model.latent, expected)
    assert_close(model.latent.var(["time", "lat", "lon"]), np.ones(3))


@pytest.fixture(scope="module", params=[None, "mean", "month"])
def ensemble(request):
    """Two members, and their model with each kind of anomalies."""
    ds = climate(member=[7, 8])
    return ds, ds.sbss.fit(pool="member", anomalies=request.param)


@pytest.mark.parametrize(
    "selection",
    [
        {"time": 3},
        {"time": [17, 2]},
        {"time": slice(0)},
        {"lat": slice(0)},
        {"lat": 1},
        {"lat": slice(None, None, -1), "lon": [3, 0]},
        {"time": 0, "lat": 2, "lon": 1},
        {"member": 1},
        {"lat": xr.Variable("point", [0, 2]), "lon": xr.Variable("point", [1, 3])},
    ],
    ids=str,
)
@pytest.mark.parametrize("lazy", [False, True])
def test_part_of_the_data_gives_that_part_of_the_fields(selection, ensemble, lazy):
    ds, model = ensemble
    part = (ds.chunk(time=16, lon=3) if lazy else ds).isel(selection)
    latent = model.transform(part)
    latent, restored = dask.compute(latent, model.inverse_transform(latent))
    xr.testing.assert_allclose(latent, model.latent.isel(selection))
    xr.testing.assert_allclose(restored, ds.isel(selection))


def test_a_climatology_serves_stations_and_lists_alike():
    ds, rows = stations(), listed()
    model = ds.sbss.fit(anomalies="month")
    from_list = rows.sbss.fit(anomalies="month")
    assert_close(model.transform(rows), from_list.latent, 1e-8)
    assert_close(from_list.transform(ds), model.latent, 1e-8)


def test_a_climatology_applies_only_where_it_was_seen():
    ds = climate()
    spring = ds.isel(time=ds["time"].dt.month < 6, lon=slice(3))
    model = spring.sbss.fit(anomalies="month")
    with pytest.raises(ValueError, match="no single mean for 'month' = 6"):
        model.transform(ds.isel(lon=slice(3)))
    with pytest.raises(ValueError, match="no single mean for 'lon' = 90"):
        model.transform(ds.isel(time=0, lon=slice(1, 4)))
    with pytest.raises(ValueError, match="needs dates"):
        model.transform(spring.drop_vars("time"))


def test_variables_and_levels_are_matched_by_name():
    ds = climate(level=[850, 500, 200])
    model = ds.sel(level=[500, 850]).sbss.fit(stack="level", anomalies="mean")
    other = ds[["c", "a", "b"]].assign(b=ds["b"].T, extra=2 * ds["a"])
    xr.testing.assert_allclose(model.transform(other), model.latent)
    with pytest.raises(ValueError, match="lack 'b'"):
        model.transform(ds.drop_vars("b"))
    with pytest.raises(ValueError, match="needs 500 along the dimension 'level'"):
        model.transform(ds.sel(level=[850, 200]))


def test_components_are_matched_by_label():
    model = climate().sbss.fit()
    for labels in [3, 1], 2:
        latent = model.latent.sel(component=labels)
        chosen = {"component": np.atleast_1d(labels)}
        part = xr.dot(
            model.mixing.sel(chosen), model.latent.sel(chosen), dim="component"
        )
        restored = model.inverse_transform(latent).to_dataarray()
        xr.testing.assert_allclose(restored, part + model.center)
    with pytest.raises(ValueError, match="needs a coordinate 'component'"):
        model.inverse_transform(model.latent.drop_vars("component"))
    with pytest.raises(ValueError, match="from 1 to 3"):
        model.inverse_transform(model.latent.assign_coords(component=[0, 1, 2]))


@pytest.mark.parametrize(
    ("dtype", "expected"), [("f4", "f4"), ("f8", "f8"), ("i2", "f8")]
)
@pytest.mark.parametrize("anomalies", [None, "month"])
def test_results_have_the_float_type_of_the_data(dtype, expected, anomalies):
    ds = (30 * climate()).fillna(0).astype(dtype)
    model = ds.sbss.fit(anomalies=anomalies)
    restored = model.inverse_transform(model.latent)
    assert model.latent.dtype == restored["a"].dtype == expected
    assert_close(restored["a"], ds["a"], 1e-6)


def test_old_packing_does_not_corrupt_the_output(tmp_path):
    packing = {
        "dtype": "i2",
        "scale_factor": 1e-3,
        "add_offset": 1.0,
        "_FillValue": -32767,
    }
    ds = climate()
    ds["a"].attrs["valid_range"] = [-30000, 30000]
    ds.to_netcdf(tmp_path / "packed.nc", encoding=dict.fromkeys("abc", packing))
    packed = xr.load_dataset(tmp_path / "packed.nc")
    model = packed.sbss.fit()
    restored = model.inverse_transform(model.latent)
    restored["a"].values *= 1000
    restored.to_netcdf(tmp_path / "scaled.nc")
    written = xr.load_dataset(tmp_path / "scaled.nc")["a"]
    assert_close(written, 1000 * packed["a"])
    assert "valid_range" not in written.attrs

    raw = xr.load_dataset(tmp_path / "packed.nc", mask_and_scale=False)
    with pytest.warns(UserWarning, match="was not decoded"):
        assert_same_model(raw.sbss.fit(), model)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_results_from_zarr_can_be_written(tmp_path):
    pytest.importorskip("zarr")
    ds = climate().assign_coords(height=climate()["a"].mean("time"))
    ds.chunk(time=7, lon=2).to_zarr(tmp_path / "data.zarr")
    model = xr.open_zarr(tmp_path / "data.zarr").sbss.fit(anomalies="month")
    model.latent.to_netcdf(tmp_path / "latent.nc")
    model.latent.to_zarr(tmp_path / "latent.zarr")
    expected = ds.sbss.fit(anomalies="month").latent
    xr.testing.assert_allclose(xr.load_dataarray(tmp_path / "latent.nc"), expected)


def test_results_do_not_share_memory_with_the_model():
    ds = climate()
    model = ds.sbss.fit(anomalies="mean")
    expected = model.transform(ds)
    model.climatology["a"].values[:] = 0
    model.unmixing.values[:] = 0
    model.inverse_transform(expected)["a"].attrs["units"] = "changed"
    model.transform(ds)["lat"].attrs["units"] = "changed"
    xr.testing.assert_identical(model.transform(ds), expected)
    xr.testing.assert_identical(ds, climate())
    assert model.inverse_transform(expected)["a"].attrs == ds["a"].attrs


@pytest.mark.parametrize("lazy", [False, True])
def test_other_data_may_bring_their_own_climatology(lazy):
    ds = cube()
    model = ds.sbss.fit(
        anomalies=xsbss.Anomalies("season", trend=True), weights=ds["lat"]
    )
    run = cube(xr.date_range("2050", periods=48, freq="MS", calendar="noleap"))
    run = run.isel(lon=slice(7)).assign_coords(lat=run["lat"] + 0.03) + 40
    found = model.transform(run.chunk(time=20) if lazy else run, anomalies="own")
    own = run.sbss.fit(anomalies=xsbss.Anomalies("season", trend=True))
    anomalies = xr.dot(own.mixing, own.latent, dim="component") + own.center
    assert_close(
        found, xr.dot(model.unmixing, anomalies - model.center, dim="variable")
    )
    assert bool(found.chunks) == lazy
    assert_close(model.transform(ds, anomalies="own"), model.latent)


def test_own_climatologies_serve_an_ensemble_with_other_names():
    ds = cube()
    model = ds.sbss.fit(anomalies="month", space=["lat", "lon"])
    runs = xr.concat([ds, 2 * ds + 9], "run").rename(lat="latitude", lon="longitude")
    found = model.transform(runs, anomalies="own")
    assert_close(found.isel(run=1), 2 * model.latent)


def test_an_own_climatology_needs_a_recipe():
    ds = cube()
    with pytest.raises(ValueError, match="subtracts no baseline"):
        ds.sbss.fit().transform(ds, anomalies="own")
    with pytest.raises(ValueError, match="'own'"):
        ds.sbss.fit(anomalies="mean").transform(ds, anomalies="month")
