"""Values that are not data, and units."""

import dask
import numpy as np
import pint
import pytest
import xarray as xr

import xsbss
from tests.helpers import cube, marked, must_not_compute, on, said, tiny_chunks
from tests.reference import assert_close, assert_same_model
from xsbss._cf.values.units import same_units

BAD = np.random.default_rng(0).random((60, 10, 10)) < 0.05


def counts():
    return (cube() * 50 + 3000).astype("uint16")


@pytest.mark.parametrize(
    ("dtype", "fill", "attrs"),
    [
        ("u2", 0, {"nodata": 0}),
        ("u2", 1, {"NoData_Value": "1"}),
        ("u2", 25500, {"valid_range": [0, 10000]}),
        ("u2", 25500, {"valid_range": "0, 10000"}),
        ("u2", 65535, {"valid_range": np.int16([0, -2])}),
        ("i4", -5, {"valid_min": 0}),
        ("f4", 1e6, {"valid_max": 1e4}),
        ("f4", 25500, {"valid_range": np.int16([0, 10000])}),
        ("f8", 251, {"units": "m", "flag_values": [251, 252]}),
    ],
)
def test_declared_values_are_missing(dtype, fill, attrs, tmp_path):
    ds = counts().astype(dtype)
    expected = ds.where(ds["lat"] > 30.45).sbss.fit()
    ds = marked(ds.where(ds["lat"] > 30.45, np.array(fill, dtype)), **attrs)
    before = ds.copy(deep=True)
    lazy = ds.chunk(time=25)
    for data in ds, lazy:
        assert_same_model(model := data.sbss.fit(), expected)
    model.save(tmp_path / "model.nc")
    with dask.config.set(scheduler=must_not_compute):
        latent = xsbss.load(tmp_path / "model.nc").transform(lazy)
    xr.testing.assert_allclose(latent, expected.latent, atol=1e-5)
    assert (
        not (attrs.keys() - {"units"})
        & model.inverse_transform(latent)["a"].attrs.keys()
    )
    xr.testing.assert_identical(ds, before)


def packed(path, code, scale=0.01, offset=0.0, **attrs):
    """Write a as 16-bit integers with a code in some cells, and return what they mean."""
    ds = cube()
    stored = np.rint(ds["a"].values / scale)
    attrs |= {"scale_factor": scale, "add_offset": offset}
    variable = ds["a"].dims, np.where(BAD, code, stored).astype("i2"), attrs
    ds.assign(a=variable).to_netcdf(path)
    return ds.assign(a=(ds["a"].dims, np.where(BAD, np.nan, stored * scale + offset)))


@pytest.mark.parametrize("decoded", [True, False])
@pytest.mark.parametrize(
    ("code", "attrs"),
    [
        (3001, {"valid_max": np.int16(3000)}),
        (3001, {"valid_max": np.int16(3000), "scale": -0.01}),
        (-3001, {"valid_range": np.int16([-3000, 3000]), "offset": 280.0}),
        (3001, {"valid_range": np.float32([250, 310]), "offset": 280.0}),
        (3001, {"valid_range": np.float32([-3000, 3000])}),
        (4000, {"nodata": 4000}),
        (-30000, {"nodata": -30000.0, "scale": 2.0}),
        (-32767, {}),
    ],
)
def test_missing_values_in_packed_units(code, attrs, decoded, tmp_path):
    expected = packed(tmp_path / "a.nc", code, **attrs).sbss.fit()
    ds = xr.load_dataset(tmp_path / "a.nc", mask_and_scale=decoded)
    models = []
    assert ("not decoded" in said(lambda: models.append(ds.sbss.fit()))) != decoded
    assert_same_model(models[0], expected, 1e-8)


def test_the_ends_of_a_range_are_valid(tmp_path):
    ds = cube().astype("f4").clip(-2.1, 2.1)
    assert marked(ds, valid_range=[-2.1, 2.1]).sbss.fit().n_samples == 6000
    packed(tmp_path / "a.nc", 3000, np.float32(0.01), valid_max=np.int16(3000))
    assert xr.load_dataset(tmp_path / "a.nc").sbss.fit().n_samples == 6000


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4"])
def test_what_was_never_written_is_missing(dtype, tmp_path):
    import netCDF4

    ds = counts().astype(dtype).drop_vars(["time", "lat", "lon"])
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for dim, size in ds.sizes.items():
            file.createDimension(dim, size)
        for name, variable in ds.items():
            file.createVariable(name, dtype, variable.dims)[:50] = variable[:50]
    with xr.open_dataset(tmp_path / "a.nc") as read:
        assert_same_model(read.sbss.fit(), ds.isel(time=slice(50)).sbss.fit())


def test_a_range_that_has_lost_its_packing_masks_nothing(tmp_path):
    packed(tmp_path / "a.nc", 0, offset=280.0, valid_range=np.int16([-30000, 281]))
    ds = xr.load_dataset(tmp_path / "a.nc").drop_encoding()
    assert (ds["a"] > 281).any()
    assert_same_model(ds.sbss.fit(), ds.drop_attrs().sbss.fit())


@pytest.mark.parametrize(
    "limits", [{"valid_min": 0.0}, {"valid_range": [200.0, 330.0]}]
)
def test_a_range_that_outlived_arithmetic_is_ignored(limits, tmp_path):
    ds = cube().assign(a=cube()["a"].assign_attrs(limits))
    with pytest.warns(UserWarning, match="'a' has .* outside its valid range.*ignored"):
        model = ds.sbss.fit()
    assert_same_model(model, cube().sbss.fit())
    model.save(tmp_path / "model.nc")
    assert xsbss.load(tmp_path / "model.nc").transform(ds).notnull().all()


def test_a_range_that_masks_much_says_so():
    ds = cube()
    high = float(ds["a"].quantile(0.8))
    with pytest.warns(UserWarning, match="20% of its values outside.*count as missing"):
        assert (
            ds.assign(a=ds["a"].assign_attrs(valid_max=high)).sbss.fit().n_samples
            == 4800
        )


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [
        ("u2", 65535),
        ("i2", 32767),
        ("u1", 255),
        ("i1", -128),
        ("f4", 65535),
        ("f8", 9999),
    ],
)
def test_undeclared_fills_are_refused_in_any_chunks(dtype, fill):
    ds = (cube().isel(time=slice(20)) * 2 + 50).astype(dtype)
    ds["b"][:, :3] = fill
    for data in ds, ds.chunk(lat=3):
        with (
            tiny_chunks(),
            pytest.raises(ValueError, match=f"'b' holds the value {fill}"),
        ):
            data.sbss.fit()


def test_an_undeclared_fill_in_packed_data_is_refused(tmp_path):
    packed(tmp_path / "a.nc", 32767, offset=280.0)
    with pytest.raises(ValueError, match=r"'a' holds the value 607\.67"):
        xr.load_dataset(tmp_path / "a.nc").sbss.fit()


def test_transform_refuses_an_integer_fill():
    ds = counts()
    with pytest.raises(ValueError, match="'a' holds the value 65535"):
        ds.sbss.fit().transform(ds.assign(a=ds["a"].where(~BAD, 65535)))


def test_a_bright_image_has_no_fill_values():
    ds = (cube() * 20 + 150).clip(0, 255).astype("u1")
    ds["a"][:, :3] = 255
    with tiny_chunks():
        assert_same_model(ds.chunk(lat=3).sbss.fit(), ds.astype(float).sbss.fit())


@pytest.mark.parametrize("lazy", [False, True])
def test_a_constant_region_is_pointed_out_with_its_mask(lazy):
    ds = cube().isel(lat=slice(None, None, -1))
    sea = (ds["lat"] > 30.25).broadcast_like(ds["a"].isel(time=0, drop=True))
    ds = ds.where(sea, 0).assign(
        cloud_mask=sea & (ds["lon"] > -9.5), mask_rho=sea * 1.0
    )
    with tiny_chunks():
        text = said((ds.chunk(time=7, lat=4) if lazy else ds).sbss.fit)
    assert "about 30% of the samples every variable holds the value 0" in text
    assert "ds.where(ds['mask_rho'] != 0)" in text


def test_constant_borders_times_and_swaths_are_pointed_out():
    ds, image = cube(), on({"y": 100, "x": 100})
    assert "holds the value 0" in said(image.where(image["x"] > 4, 0).sbss.fit)
    assert "holds the value 0" in said(ds.where(ds["time"].dt.year > 2000, 0).sbss.fit)
    assert "holds the value 0" in said((ds + 280).where(~BAD, 0).sbss.fit)


def test_dry_days_and_few_values_are_no_region():
    wet = np.random.default_rng(1).random(BAD.shape) < 0.2
    assert not said(abs(cube()).where(wet, 0).sbss.fit)
    assert not said((on({"y": 100, "x": 100}) / 2).round().sbss.fit)


def test_gaps_that_cost_most_samples_are_pointed_out():
    ds = on({"time": 20, "y": 30, "x": 30}, "abcd")
    icy = ds["y"] < 6
    assert "'c' cost about 80%" in said(ds.assign(c=ds["c"].where(icy)).sbss.fit)
    assert "'c', 'd' cost" in said(ds.assign(ds[["c", "d"]].where(icy)).sbss.fit)
    assert not said(ds.where(icy).sbss.fit)
    assert not said(ds.assign(c=ds["c"].where(~icy)).sbss.fit)


def test_collinearity_is_judged_at_the_coarser_precision():
    ds = cube()
    kelvin = 293 + ds["a"] / 5
    with pytest.raises(
        ValueError, match=r"'a', 'd' depend on each other\. Pass rank=3"
    ):
        ds.assign(a=kelvin, d=kelvin.astype("f4") - np.float32(273.15)).sbss.fit()
    # A single-precision variable beside them makes no difference to precise ones.
    precise = ds.assign(a=1e9 + ds["a"], c=ds["c"].astype("f4"))
    assert_close(precise.sbss.fit().unmixing, ds.sbss.fit().unmixing, 1e-4)


SAME = [
    ["K", "kelvin", "degK", "Kelvin", "degrees_K", "deg K"],
    ["degC", "°C", "Celsius", "degree_Celsius", "Deg C", "degrees C", "C"],
    ["degF", "degree_Fahrenheit"],
    [
        "m/s",
        "m s-1",
        "m s**-1",
        "m.s^-1",
        "meter / second",
        "M/S",
        "metres per second",
        "m s⁻¹",
    ],
    ["km/h", "km hr-1"],
    ["knots", "kt"],
    ["cm/s", "centimeter second-1"],
    ["hPa", "mbar", "mb", "millibars", "MB", "100 Pa", "hectopascal"],
    ["Pa", "pascal", "N m-2", "kg/(m s2)"],
    ["W m-2", "W/m2", "W/m^2", "watt / meter ** 2", "W M-2", "Watts/m**2"],
    ["J m-2", "W s m-2"],
    ["MJ m-2", "MJ/m2"],
    ["kg m-2 s-1", "kg/m2/s"],
    ["mm/day", "mm d-1"],
    ["1", "kg kg-1", "kg/kg", "fraction", "(0 - 1)"],
    ["%", "percent"],
    ["ug/m3", "µg m-3", "micrograms/m^3"],
    ["mg/m3", "ug/l"],
    ["m", "meters", "gpm"],
    ["degree", "degrees", "degree_true"],
    ["rad", "radians"],
]


def test_spellings_of_units():
    for i, group in enumerate(SAME):
        for j, others in enumerate(SAME):
            for first in group:
                assert [same_units(first, x) for x in others] == [i == j] * len(
                    others
                ), first


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("PSU", "psu", True),
        ("g/kg", "kg/kg", False),
        ("mmol C m-3", "mol C m-3", False),
        ("psu", "1e-3", None),
        ("1", "0.001", None),
        ("mm", "kg m-2", None),
        ("m", "furlong", None),
        ("m", "m)", None),
        ("m", "1/0", None),
    ],
)
def test_units_that_are_harder_to_compare(first, second, same):
    assert same_units(first, second) is same


def test_transform_compares_units():
    ds = marked(cube(), units="K")
    model = ds.sbss.fit()
    for use in model.transform, model.with_data:
        with pytest.raises(
            ValueError, match="'a' is in 'degC' in these data, but in 'K'"
        ):
            use(marked(ds, units="degC"))
    with pytest.warns(UserWarning, match="Check that these are the same units"):
        model.transform(marked(ds, units="warmth"))
    for data in marked(ds, units="kelvin"), ds.drop_attrs():
        assert_close(model.transform(data), model.latent)


def quantified(ds, units):
    return ds.copy(data={name: pint.Quantity(x.data, units) for name, x in ds.items()})


@pytest.mark.parametrize("lazy", [False, True])
def test_pint_quantities(lazy):
    ds = cube().chunk(time=20) if lazy else cube()
    model, expected = (
        quantified(ds, "m/s").sbss.fit(),
        marked(ds, units="m s-1").sbss.fit(),
    )
    assert_same_model(model, expected)
    assert_close(expected.transform(quantified(ds, "m/s")), model.latent)
    with pytest.raises(ValueError, match="kilometer / hour"):
        model.transform(quantified(ds, "km/h"))
