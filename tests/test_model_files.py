"""Saving and opening models: formats, odd names and damage."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.helpers import cube, on
from tests.reference import assert_same_model

DATA = Path(__file__).parent / "data"


@pytest.fixture(scope="module")
def model():
    ds = cube().to_dataarray("band").to_dataset(name="r").where(cube()["lat"] > 30)
    return ds.sbss.fit(stack="band", anomalies="season", weights=cube()["lat"])


def assert_same(loaded, model):
    xr.testing.assert_identical(loaded.to_dataset(), model.to_dataset())


def test_zarr_is_written_by_its_name_and_read_by_its_content(model, tmp_path):
    path = tmp_path / "model.zarr"
    model.to_dataset().to_netcdf(path, engine="netcdf4")
    assert_same(xsbss.load(path), model)
    for _ in range(2):
        model.save(path)
        assert path.is_dir()
    assert_same(xsbss.load(path.rename(tmp_path / "model.nc")), model)
    assert os.listdir(tmp_path) == ["model.nc"]


def test_a_dataset_is_loaded(model, tmp_path):
    model.save(tmp_path / "model.nc")
    for ds in model.to_dataset(), xr.load_dataset(tmp_path / "model.nc"):
        assert_same(xsbss.load(ds), model)
    with pytest.raises(ValueError, match="The Dataset is not an xsbss model"):
        xsbss.load(cube())


def test_other_names_and_other_folders_are_refused(model, tmp_path):
    with pytest.raises(ValueError, match=r"not \.tif files\. Name it 'model\.nc'"):
        model.save(tmp_path / "model.tif")
    (tmp_path / "notes.zarr").mkdir()
    with pytest.raises(IsADirectoryError):
        model.save(tmp_path / "notes.zarr")
    assert os.listdir(tmp_path) == ["notes.zarr"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has other permissions")
def test_a_file_is_flushed_first_and_keeps_its_permissions(
    model, tmp_path, monkeypatch
):
    path, synced = tmp_path / "model.nc", []
    path.write_text("old")
    path.chmod(0o640)
    monkeypatch.setattr(
        os, "fsync", lambda x: synced.append((os.fstat(x), path.stat()))
    )
    model.save(path)
    new, old = synced[0]
    assert (new.st_ino, old.st_size) == (path.stat().st_ino, 3)
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_model_is_read_by_its_labels(model, tmp_path):
    ds = model.to_dataset()
    backwards = dict.fromkeys(
        ["variable", "variable_other", "component", "kernel"], slice(None, None, -1)
    )
    ds.isel(backwards).transpose(*list(ds.dims)[::-1]).to_netcdf(tmp_path / "model.nc")
    assert_same(xsbss.load(tmp_path / "model.nc"), model)


@pytest.mark.parametrize("name", ["model_v1_rich.nc", "model_v2.nc"])
def test_files_without_checksums_are_read_by_their_labels_and_checked(name):
    ds = xr.load_dataset(DATA / name)
    turned = ds.isel(variable=slice(None, None, -1)).transpose("variable", ...)
    assert_same(xsbss.load(turned), xsbss.load(DATA / name))
    for broken in (
        ds.isel(variable=slice(1, None)),
        ds.isel(component_other=[0]),
        ds.isel(kernel=[0]),
        ds.assign(center=ds["center"] * np.nan),
    ):
        with pytest.raises(ValueError, match="damaged"):
            xsbss.load(broken)


def test_any_changed_number_or_setting_is_noticed(model):
    ds = model.to_dataset()
    changed = [
        ds.assign({name: x.copy(data=np.nextafter(x.values, np.inf))})
        for name, x in ds.items()
        if x.dtype.kind == "f"
    ]
    assert len(changed) > 10
    metadata = ds.attrs["xsbss_metadata"].replace("Lag(3)", "Lag(7)")
    changed += [ds.assign_attrs(n_samples=9), ds.assign_attrs(xsbss_metadata=metadata)]
    for broken in changed:
        with pytest.raises(ValueError, match="damaged"):
            xsbss.load(broken)


def test_a_flipped_bit_is_noticed(model, tmp_path):
    model.save(path := tmp_path / "model.nc")
    stored = bytearray(path.read_bytes())
    stored[stored.index(model.unmixing.values.tobytes()[:16]) + 6] ^= 0x10
    path.write_bytes(stored)
    with pytest.raises(ValueError, match=r"damaged.*checksum of unmixing"):
        xsbss.load(path)


def test_other_variables_are_not_read(model, tmp_path):
    import netCDF4

    model.save(path := tmp_path / "model.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("n", 2**20)
        file.createDimension("m", 2**20)
        file.createVariable("terabytes", "f8", ("n", "m"), chunksizes=(9, 9))
        file.createVariable("when", "f8", ()).units = "days since never"
    assert_same(xsbss.load(path), model)


def as_first_written(ds, change=str):
    """Return a model's Dataset without the checksums, which early files lack."""
    metadata = change(ds.attrs["xsbss_metadata"])
    attrs = {k: v for k, v in ds.attrs.items() if k != "xsbss_checksums"}
    return ds.drop_attrs(deep=False).assign_attrs(attrs, xsbss_metadata=metadata)


def test_labels_of_numpys_text_type(tmp_path):
    labels = np.array(["red", "green", "nir"], dtype=np.dtypes.StringDType())
    bands = cube().to_dataarray("band").assign_coords(band=labels)
    model = bands.sbss.fit(stack="band")
    model.save(tmp_path / "model.nc")
    noted = json.dumps(labels.dtype.str)
    early = as_first_written(model.to_dataset(), lambda x: x.replace('"<U5"', noted))
    assert noted in early.attrs["xsbss_metadata"]
    for source in tmp_path / "model.nc", early:
        xr.testing.assert_allclose(
            xsbss.load(source).transform(bands).variable, model.latent.variable
        )


def test_cftime_dates_as_labels(tmp_path):
    days = xr.date_range("2000", periods=3, use_cftime=True)
    bands = on({"y": 9, "x": 9}).to_dataarray("day").assign_coords(day=days)
    (model := bands.sbss.fit(stack="day")).save(tmp_path / "model.nc")
    xr.testing.assert_identical(
        xsbss.load(tmp_path / "model.nc").transform(bands), model.latent
    )


def test_tuples_and_numbers_as_names(tmp_path):
    ds = cube().rename(a=("t", 850), b=("t", 500), c=3)
    model = ds.sbss.fit(anomalies="month")
    model.save(tmp_path / "model.nc")
    for source in tmp_path / "model.nc", as_first_written(model.to_dataset()):
        loaded = xsbss.load(source).with_data(ds)
        xr.testing.assert_allclose(loaded.inverse_transform(loaded.latent), ds)
        assert_same_model(loaded, model)


def test_a_pickled_model_knows_that_its_weights_were_not_stored():
    ds = on({"time": 30, "x": 20})
    stored = xsbss.load(ds.sbss.fit(weights=1 + ds["time"]).to_dataset())
    with pytest.raises(ValueError, match="were not saved"):
        pickle.loads(pickle.dumps(stored)).with_data(ds).bootstrap()
