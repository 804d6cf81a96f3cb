"""Values that are no plain quantities, wild values, and variables stamped apart."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.advice import followed, remedies
from tests.geometries import stations
from tests.helpers import counting_reads, cube, names, on, said
from tests.reference import assert_same_model
from xsbss._cf.values.units import same_units


def with_angles(name, attrs, spread):
    ds = cube()
    return ds.assign(
        {name: (ds["c"].dims, spread * ds["c"].values % 360, attrs)}
    ).drop_vars("c")


@pytest.mark.parametrize(
    ("name", "attrs", "warns"),
    [
        ("w", {"standard_name": "wind_from_direction", "units": "degree"}, True),
        ("mwd", {"units": "Degree true"}, True),
        ("w", {"long_name": "Current direction", "units": "degrees from north"}, True),
        ("wind_dir", {}, True),
        ("WD", {}, True),
        ("slope", {"units": "degree"}, False),
        ("direct_radiation", {"units": "W m-2"}, False),
        ("wdir_temperature", {"units": "deg C"}, False),
    ],
)
def test_compass_directions_are_pointed_out(name, attrs, warns):
    told = said(with_angles(name, attrs, 9).sbss.fit)
    assert told.startswith(f"The compass directions in {name!r}") if warns else not told


def test_directions_within_half_a_turn_are_plain_numbers():
    ds = cube()
    assert not said(ds.assign(wdir=270 + ds["c"]).drop_vars("c").sbss.fit)
    turning = (ds["c"] % (2 * np.pi)).assign_attrs(units="rad")
    assert "compass" in said(ds.assign(wdir=turning).sbss.fit)


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("lccs", {"standard_name": "land_cover_lccs", "flag_values": [10, 20, 30]}),
        ("cover", {"standard_name": "land_cover"}),
        ("LandUse", {}),
        ("soil_type", {}),
        ("cloud_class", {"units": "1"}),
    ],
)
def test_class_codes_are_left_out_by_their_labels(name, attrs):
    ds = cube()
    codes = np.random.default_rng(0).choice([10, 20, 30], ds["a"].shape)
    assert_same_model(
        ds.assign({name: (ds["a"].dims, codes, attrs)}).sbss.fit(), ds.sbss.fit()
    )


def test_a_tables_few_whole_values_are_pointed_out():
    ds = stations(90, None)
    ds["ffreq"], ds["lime"] = (
        ("site", np.arange(90) % 3 + 1),
        ("site", np.arange(90) % 2),
    )
    told = said(ds.sbss.fit)
    assert told.startswith("The few whole values of 'ffreq' look like class codes")
    (steps,) = remedies(told)
    assert names(ds.sbss.fit(**followed(steps, ds, {})[1])) == [
        "v1",
        "v2",
        "v3",
        "lime",
    ]
    ds["ffreq"].attrs["units"] = "yr-1"
    assert not said(ds.sbss.fit)


@pytest.mark.parametrize(
    ("odd", "count"), [("<0.1", 5), ("> 90", 5), ("BDL", 5), ("n.d.", 25)]
)
def test_values_beyond_a_detection_limit_are_not_to_become_gaps(odd, count):
    ds = stations(30, None)
    ds["Ag"] = "site", ["?", *[odd] * count, *["1.5"] * (29 - count)]
    told = said(ds.sbss.fit)
    assert f"{count} beyond a detection limit, such as {odd!r}" in told
    assert "coerce" not in told


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("MW", "mW", False),
        ("MW", "1000 kW", True),
        ("ML", "ml", False),
        ("GW", "gigawatt", True),
        ("MW M-2", "mW m-2", None),
        ("MV", "mV", None),
        ("mM", "mm", False),
        ("uM", "umol/L", True),
        ("ML/L", "ml/l", True),
        ("MM/DAY", "mm d-1", True),
    ],
)
def test_units_that_differ_only_in_case(first, second, same):
    assert same_units(first, second) is same
    assert same_units(second, first) is same


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("sign", "side"), [(1, "above"), (-1, "below")])
def test_wild_values_are_located_and_the_advice_masks_just_them(sign, side, lazy):
    ds = (
        cube()
        .isel(lat=slice(None, None, -1), time=slice(None, None, -1))
        .copy(deep=True)
    )
    ds = ds.assign_coords(lat=ds["lat"].round(1), lon=ds["lon"].round(1))
    ds["b"].loc["2001-03-01", 30.2, -9.5], ds["b"].loc["2004-01-01", 30.9, -10] = (
        sign * 313,
        sign * 290,
    )
    data = ds.chunk(time=25, lat=4) if lazy else ds
    told = said(data.sbss.fit)
    assert told.startswith(f"'b' has 2 wild values, far {side}")
    assert (
        f": {sign * 313} at time 2001-03-01, lon -9.5, lat 30.2; "
        f"{sign * 290} at time 2004-01-01, lon -10, lat 30.9."
    ) in told
    counts = []
    for steps in remedies(told):
        mended, arguments = followed(steps, data, {})
        counts.append(mended.sbss.fit(**arguments).n_samples)
    assert counts == [5998, 6000]


def test_extremes_that_the_other_values_lead_up_to_are_not_wild():
    ds = on({"time": 200, "y": 20, "x": 20})
    ds["a"][100, :, 7] = 8 * 1.25 ** np.arange(20)  # A storm.
    assert not said(ds.sbss.fit)


def test_a_wild_value_is_located_in_a_pool_of_stations():
    ds = xr.concat([stations(), stations() * 0.9], pd.Index(["r1", "r2"], name="run"))
    ds["v1"][1, 7, 4] = 500
    assert ": 500 at run r2, site 4, time 7, x " in said(
        lambda: ds.sbss.fit(pool="run")
    )


@pytest.mark.parametrize("kind", ["lognormal", "rain"])
def test_long_tails_are_not_wild_and_cost_no_pass(kind):
    ds, rng = on({"time": 200, "y": 20, "x": 20}), np.random.default_rng(0)
    shape = ds["a"].shape
    rain = rng.gamma(0.3, 8, shape) * (rng.random(shape) < 0.4)
    ds["a"].values = rain if kind == "rain" else rng.lognormal(0, 1.5, shape)
    lazy, reads = counting_reads(ds, {"time": 100})
    assert not said(lazy.sbss.fit)
    assert len(reads) == 6


@pytest.mark.parametrize(
    ("freq", "offset", "words"),
    [
        ("MS", "6h", "'c' is stamped 6h after 'a'.*Join each month"),
        ("MS", "14D", "'c' is stamped 14D after 'a'.*Join each month"),
        ("D", "-12h", "'c' is stamped 12h before 'a'.*Give them the same times"),
    ],
)
def test_variables_that_are_stamped_apart_name_the_offset(freq, offset, words):
    ds = cube(xr.date_range("2000", periods=60, freq=freq))
    late = ds[["c"]].assign_coords(time=ds["time"] + pd.Timedelta(offset))
    merged = xr.merge([ds[["a", "b"]], late], join="outer")
    with pytest.raises(ValueError, match=words) as refusal:
        merged.sbss.fit()
    if freq == "MS":
        assert "ds.resample(time='MS').mean()" in str(refusal.value)
        assert_same_model(merged.resample(time="MS").mean().sbss.fit(), ds.sbss.fit())
