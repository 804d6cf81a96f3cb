"""Baselines: every recipe against plain least squares, and what is refused."""

import datetime
import pickle
from unittest import mock

import cftime
import numpy as np
import pytest
import xarray as xr

import xsbss
from tests.helpers import counting_reads, random_dataset, tiny_chunks
from tests.reference import (
    Samples,
    assert_close,
    assert_same_model,
    assert_solves,
    least_squares,
)
from xsbss import Anomalies, Lag, Ring, Shift, simulate
from xsbss._anomalies import climatology
from xsbss._baseline import baseline as offset
from xsbss._engine import feed, series
from xsbss._engine.compiled import lines

KERNELS = [Shift(1), Lag(1), Shift(1) * Lag(2)]


def unaligned(array):
    """Return a copy that starts at an odd byte, as one from another worker may."""
    buffer = b"-" + array.tobytes()
    return np.frombuffer(buffer, array.dtype, offset=1).reshape(array.shape)


def record(freq="MS", periods=60, calendar="standard", missing=0.15, **sizes):
    """Variables with a trend, a cycle and a large mean at each site, gaps and land."""
    times = xr.date_range("2000-03-01", periods=periods, freq=freq, calendar=calendar)
    ds = random_dataset({**sizes, "time": periods, "y": 4, "x": 5}, missing=missing)
    ds = ds.assign_coords(time=times, y=np.arange(4.0), x=np.arange(5.0))
    rng, t = np.random.default_rng(1), xr.Variable("time", np.linspace(0, 1, periods))
    cycle = np.cos(ds["time"].dt.dayofyear / 58)

    def with_baseline(variable):
        a, b, c = (xr.Variable(["y", "x"], x) for x in rng.normal(size=(3, 4, 5)))
        return variable + 280 + 9 * a + 4 * b * t + 5 * c * cycle

    return ds.map(with_baseline).where((ds["x"] > 0) | (ds["y"] > 1))


def by_hand(ds, recipe):
    return ds.map(lambda x: x - least_squares(x, recipe))


RECIPES = {
    "trend": (Anomalies(trend=True), {}),
    "months and trend": (Anomalies("month", trend=True), {"calendar": "noleap"}),
    "period": (Anomalies("month", period=slice("2000-06", "2004")), {}),
    "seasons, all parts": (
        Anomalies("season", harmonics=1, trend=True, period=slice("2001", None)),
        {"freq": "9D", "periods": 150, "calendar": "360_day"},
    ),
    "harmonics": (Anomalies(harmonics=3), {"freq": "7D", "periods": 120}),
    "monthly harmonics": (Anomalies(harmonics=2, trend=True), {"calendar": "julian"}),
    "hours": (
        Anomalies("hour", harmonics=3, trend=True, period=slice(None, "2001-09-15")),
        {"freq": "90h", "periods": 160},
    ),
    "no gaps": (Anomalies("month", trend=True), {"missing": 0}),
}


@pytest.mark.parametrize(("recipe", "arguments"), RECIPES.values(), ids=RECIPES)
def test_each_recipe_is_a_least_squares_fit_at_each_site(recipe, arguments):
    ds, models = record(**arguments), []
    expected = by_hand(ds, recipe)
    for data in ds, ds.chunk(time=55, y=3, x=3):
        with (
            tiny_chunks(tile=4000, piece=400),
            mock.patch.object(feed, "RUN_VALUES", 100),
            mock.patch.object(series, "STRIP_VALUES", 100),
            mock.patch.object(offset, "LARGE_MAP", 6),
        ):
            models.append(model := data.sbss.fit(kernels=KERNELS, anomalies=recipe))
            latent = model.latent.compute()
            restored = model.inverse_transform(model.latent).compute()
        assert_same_model(model, models[0], 1e-9)
        centred = expected.to_dataarray() - model.center
        assert_close(latent, xr.dot(model.unmixing, centred, dim="variable"), 1e-8)
        assert_close(restored.to_dataarray(), ds.to_dataarray() + 0 * latent[0], 1e-10)
    assert_solves(models[0], Samples.of(expected, space=("y", "x"), time="time"))


FULL = Anomalies("season", trend=True, period=slice("2001", "2004"))


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "amuse"},
        {"method": "adaptive"},
        {"method": "multiscale"},
        {"method": "nonstationary", "block": {"time": 20}},
        {"robust": "winsor"},
        {"scatter": "difference"},
        {"rank": 2, "weights": xr.DataArray(np.arange(1.0, 6), dims="x")},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The kernels cannot tell apart")
def test_every_method_works_on_the_anomalies(arguments):
    ds = record()
    with tiny_chunks(tile=10**5, piece=10**4):
        model = ds.chunk(time=33, x=3).sbss.fit(anomalies=FULL, **arguments)
    expected = by_hand(ds, FULL).sbss.fit(**arguments)
    assert model.n_samples == expected.n_samples
    # The order may differ, since only ours knows what the baseline does to noise.
    gain = np.abs(model.unmixing.values @ expected.mixing.values)
    assert_close(np.sort(gain), np.sort(np.eye(len(gain))), 1e-7)


def test_the_bootstrap_resamples_the_anomalies():
    ds, options = record(), {"block": {"time": 5}, "n_resamples": 40, "rng": 0}
    found = ds.sbss.fit(anomalies=FULL).bootstrap(**options).standard_error
    expected = by_hand(ds, FULL).sbss.fit().bootstrap(**options).standard_error
    assert_close(np.sort(found["mixing"]), np.sort(expected["mixing"]), 1e-6)


def as_stations(ds):
    return ds.stack(station=["y", "x"]).reset_index("station")


FORMS = {
    "stations": (as_stations, {}),
    "list": (lambda ds: ds.to_dataframe().reset_index().to_xarray(), {}),
    "time last": (lambda ds: ds.transpose("x", "y", "time"), {}),
    "shuffled": (
        lambda ds: ds.isel(
            time=np.random.default_rng(0).permutation(60),
            x=[2, 0, 4, 1, 3],
            y=[3, 2, 1, 0],
        ),
        {},
    ),
    "curvilinear": (
        lambda ds: ds.rename(x="i", y="j").assign_coords(
            easting=(("j", "i"), np.tile(np.arange(5.0), (4, 1))),
            northing=(("j", "i"), np.tile(np.arange(4.0), (5, 1)).T),
        ),
        {},
    ),
    "bands": (
        lambda ds: ds.to_dataarray("band").to_dataset(name="v"),
        {"stack": "band"},
    ),
}


@pytest.fixture(scope="module")
def on_the_grid():
    ds = record()
    return ds, ds.sbss.fit(kernels=[Ring(0, 1), Lag(1)], anomalies=FULL)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(("form", "arguments"), FORMS.values(), ids=FORMS)
def test_every_geometry_has_the_same_anomalies(
    form, arguments, lazy, on_the_grid, tmp_path
):
    ds, expected = on_the_grid
    data = form(ds).chunk() if lazy else form(ds)
    model = data.sbss.fit(kernels=expected.kernels, anomalies=FULL, **arguments)
    for name in "unmixing", "strength":
        assert_close(getattr(model, name), getattr(expected, name), 1e-8)
    model.save(tmp_path / "model.nc")
    loaded = xsbss.load(tmp_path / "model.nc").with_data(data)
    xr.testing.assert_identical(loaded.trend, model.trend)
    assert repr(loaded) == repr(model)
    in_order = (np.sort(x.latent.values.reshape(3, -1)) for x in (loaded, expected))
    assert_close(*in_order, 1e-8)
    statistics = [x.test_n_signals(1).statistic for x in (loaded, expected)]
    assert statistics[0] == pytest.approx(statistics[1])


def test_pooled_members_have_baselines_of_their_own():
    ds = record(member=3).isel(x=slice(3)).transpose("time", ...)
    with tiny_chunks(tile=4000, piece=400):
        lazy = ds.chunk(member=2, time=31)
        model = lazy.sbss.fit(kernels=KERNELS, pool="member", anomalies=FULL)
    samples = Samples.of(by_hand(ds, FULL), space="yx", time="time", pool="member")
    assert_solves(model, samples)


@pytest.mark.parametrize(
    "lay_out",
    [
        lambda ds: ds.chunk(time=33),
        lambda ds: ds.isel(y=slice(1, 3)),
        lambda ds: ds.isel(time=slice(None, None, -1)),
        lambda ds: ds.transpose("y", "x", "time").map(
            lambda x: x.copy(data=x.values.copy())
        ),
        lambda ds: ds.map(lambda x: x.copy(data=unaligned(x.values))),
    ],
    ids=["chunks", "a view", "reversed", "time last", "unaligned"],
)
def test_the_compiled_loops_subtract_the_same(lay_out):
    ds = lay_out(record().astype("f4"))
    for recipe in FULL, "month":
        with (
            tiny_chunks(tile=4000, piece=400, compiled=True),
            mock.patch.object(feed, "RUN_VALUES", 200),
        ):
            model = ds.sbss.fit(anomalies=recipe)
        assert_same_model(model, ds.sbss.fit(anomalies=recipe), 1e-8)


@pytest.mark.parametrize("recipe", ["month", FULL], ids=repr)
def test_the_compiled_loops_take_infinite_values_for_missing(recipe):
    ds = record(missing=0)
    ds["v0"][14, 2, 3], ds["v1"][30, 3, 1] = np.inf, -np.inf
    with tiny_chunks(tile=10**5, piece=10**4, compiled=True):
        model = ds.sbss.fit(kernels=KERNELS, anomalies=recipe)
    missing = ds.where(np.isfinite(ds))
    expected = missing.sbss.fit(anomalies=recipe).climatology
    xr.testing.assert_allclose(model.climatology, expected, rtol=1e-12)
    anomalies = by_hand(missing, Anomalies(recipe) if recipe == "month" else recipe)
    assert_solves(model, Samples.of(anomalies, space=("y", "x"), time="time"))


@pytest.mark.parametrize("recipe", [None, "month", FULL])
@pytest.mark.parametrize(
    ("dtype", "chunks"), [("f4", {"time": 33, "x": 398}), ("f8", None)]
)
def test_the_compiled_loops_transform_the_same(recipe, dtype, chunks):
    # Lines that end within a vector, and that are longer than the loop's runs.
    columns = np.arange(401) % 5
    ds = record(member=2).isel(x=columns).assign_coords(x=np.arange(401.0))
    model = ds.sbss.fit(anomalies=recipe, pool="member")
    ds = ds.astype(dtype, order="C")
    ds["v1"][1, 7, 2, [3, 390]] = np.inf
    ds = ds.map(lambda x: x.copy(data=unaligned(x.values)))
    latent = model.transform(ds)
    rebuilt = model.inverse_transform(latent)
    with (
        tiny_chunks(compiled=True),
        mock.patch.object(feed, "RUN_VALUES", 20_000),
        mock.patch.object(lines, "_linear_map", wraps=lines._linear_map) as spy,
    ):
        found = model.transform(ds.chunk(chunks) if chunks else ds).compute()
        calls = spy.call_count
        back = model.inverse_transform(latent.chunk(chunks) if chunks else latent)
        back = back.compute()
    assert 0 < calls < spy.call_count
    assert found[:, 1, 7, 2, [3, 390]].isnull().all()
    rounding = 1e-6 if dtype == "f4" else 1e-12
    xr.testing.assert_allclose(found, latent, rtol=rounding, atol=rounding)
    xr.testing.assert_allclose(back, rebuilt, rtol=rounding)


def test_a_fit_reads_the_period_twice_and_the_rest_once():
    lazy, reads = counting_reads(record(), {"time": 10})
    with tiny_chunks():
        lazy.sbss.fit(anomalies=Anomalies(period=slice("2001", "2002-08")))
    counts = [reads.count(("v0", (i, 0, 0))) for i in range(6)]
    assert counts == [1, 2, 2, 1, 1, 1]


@pytest.mark.parametrize(
    ("calendar", "days"), [("standard", 365.25), ("noleap", 365), ("360_day", 360)]
)
def test_the_trend_is_per_year_and_the_means_are_those_of_the_middle(calendar, days):
    ds = record(calendar=calendar, missing=0)
    ds["v0"].attrs = {"units": "K", "standard_name": "air_temperature"}
    model = ds.sbss.fit(anomalies=Anomalies(trend=True))
    elapsed = (ds.indexes["time"] - ds.indexes["time"][0]).days
    slopes = ds["v0"].assign_coords(time=elapsed / days).polyfit("time", 1)
    assert_close(model.trend["v0"], slopes["polyfit_coefficients"].sel(degree=1))
    assert model.trend["v0"].attrs == {
        "long_name": "trend of v0 per year",
        "units": "K year-1",
    }
    xr.testing.assert_allclose(model.climatology, ds.mean("time"))
    early = ds.sbss.fit(anomalies=Anomalies(trend=True, period=slice("2002")))
    xr.testing.assert_allclose(
        early.climatology, ds.sel(time=slice("2002")).mean("time")
    )
    model.trend["v0"].values[:] = 0
    assert model.trend["v0"].any()
    assert ds.sbss.fit(anomalies="mean").trend is ds.sbss.fit().trend is None


STEPS = np.delete(np.arange(62), [7, 30])


@pytest.mark.parametrize(
    ("times", "steps"),
    [
        (None, np.arange(60)),
        (1900 + 5 * STEPS, STEPS),
        (np.float32(1990.5 + STEPS / 12), STEPS),
        (STEPS * np.timedelta64(6, "h"), STEPS),
    ],
    ids=["no coordinate", "numbers", "rounded", "durations"],
)
def test_without_dates_the_trend_is_per_step(times, steps, tmp_path):
    ds = record().drop_vars("time")
    slopes = ds["v1"].assign_coords(time=steps).polyfit("time", 1)
    ds = ds if times is None else ds.assign_coords(time=times)
    ds.sbss.fit(anomalies=Anomalies(trend=True)).save(tmp_path / "model.nc")
    model = xsbss.load(tmp_path / "model.nc").with_data(ds)
    assert_close(model.trend["v1"], slopes["polyfit_coefficients"].sel(degree=1))
    assert model.trend["v1"].attrs == {"long_name": "trend of v1 per step"}
    late = ds.isel(time=slice(40, None))
    if times is None:
        with pytest.raises(ValueError, match="need all 60 entries of 'time'"):
            model.transform(late)
    else:
        assert_close(model.transform(late), model.latent[:, 40:])
        with pytest.raises(ValueError, match="need numbers in 'time'"):
            model.transform(record())


def test_a_period_of_numbers():
    ds = record().assign_coords(time=np.arange(1961, 2021))
    for period in slice(1971, 2000), slice("1971", "2000.5"):
        model = ds.sbss.fit(anomalies=Anomalies(period=period))
        xr.testing.assert_allclose(
            model.climatology, ds.isel(time=slice(10, 40)).mean("time")
        )
    with pytest.raises(ValueError, match="cannot be found in times that hold int64"):
        ds.sbss.fit(anomalies=Anomalies(period=slice("1971-01", None)))
    with pytest.raises(ValueError, match="'time' has no coordinate"):
        ds.drop_vars("time").sbss.fit(anomalies=Anomalies(period=slice(3, 9)))


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize(
    "ends",
    [
        ("2001", "2002"),
        (2001, np.int64(2002)),
        ("2001-01", "20021201"),
        ("2000-12-01T00:00:01", "2002-12-01 00:00"),
        (datetime.date(2001, 1, 1), datetime.datetime(2002, 12, 1)),
        (np.datetime64("2001-01-01", "ns"), np.datetime64("2002-12")),
        (
            cftime.DatetimeNoLeap(2001, 1, 1),
            xr.DataArray(np.datetime64("2002-12-01", "s")),
        ),
    ],
    ids=lambda ends: type(ends[0]).__name__,
)
def test_both_ends_of_a_period_are_included(ends, calendar):
    ds = record(calendar=calendar)
    model = ds.sbss.fit(anomalies=Anomalies(period=slice(*ends)))
    expected = ds.sel(time=slice("2001", "2002")).mean("time")
    xr.testing.assert_allclose(model.climatology, expected)


@pytest.mark.parametrize(
    ("by", "freq", "calendar"),
    [("mean", "D", "standard"), ("month", "D", "360_day"), ("hour", "12h", "noleap")],
)
def test_with_harmonics_the_climatology_is_the_annual_cycle(by, freq, calendar):
    ds = record(freq, {"D": 700, "12h": 1400}[freq], calendar).isel(x=slice(2))
    recipe = Anomalies(by, harmonics=2)
    expected = least_squares(ds["v2"], recipe).sel(time="2001")
    for lazy in False, True:
        with mock.patch.object(climatology, "LARGEST_CYCLE", 0 if lazy else 10**7):
            cycle = ds.sbss.fit(anomalies=recipe).climatology["v2"]
        assert (cycle.chunks is not None) == lazy
        assert cycle.dims == ("dayofyear", *["hour"] * (by == "hour"), "y", "x")
        times = {dim: getattr(expected["time"].dt, dim) for dim in cycle.dims[:-2]}
        assert_close(cycle.sel(times), expected, 1e-10)


def test_a_baseline_reaches_other_times_and_calendars():
    ds, recipe = record("7D", 300), Anomalies(harmonics=2, trend=True)
    model = ds.sel(time=slice("2003")).sbss.fit(anomalies=recipe)
    within = Anomalies(harmonics=2, trend=True, period=slice("2003"))
    centred = by_hand(ds, within).to_dataarray() - model.center
    expected = xr.dot(model.unmixing, centred, dim="variable")
    assert_close(model.transform(ds), expected, 1e-8)
    assert_close(model.transform(ds.isel(time=-1)), expected.isel(time=-1), 1e-8)
    other = ds.convert_calendar("proleptic_gregorian", use_cftime=True)
    assert_close(model.transform(other), expected, 1e-8)


def test_a_site_with_too_few_values_becomes_missing():
    ds, recipe = record("7D", 120, missing=0), Anomalies(harmonics=1, trend=True)
    few = ds.copy(deep=True)
    few["v0"][np.delete(np.arange(120), [0, 25, 61, 99]), 3, 4] = (
        np.nan
    )  # Four columns.
    few["v1"][np.delete(np.arange(120), [0, 25, 61, 70, 99]), 3, 3] = np.nan
    with pytest.warns(
        UserWarning, match=r"'v0' has too few values.*at 1 of its 18 sites"
    ):
        model = few.sbss.fit(anomalies=recipe)
    assert model.latent[0].count("time")[3].values.tolist() == [120, 120, 120, 5, 0]
    assert model.n_samples == 16 * 120 + 5
    assert model.trend["v0"][3, 4].isnull()
    assert model.trend["v1"][3, 4].notnull()
    wide = xr.concat([few, ds.assign_coords(x=ds["x"] + 5)], "x")
    assert wide.sbss.fit(anomalies=recipe).n_samples == 34 * 120 + 5
    with pytest.raises(ValueError, match=r"'v0' has too few values.*18 of its 18"):
        ds.where(ds["time"] < ds["time"][3]).sbss.fit(anomalies=recipe)


def test_a_site_that_barely_enters_the_period_is_not_extrapolated():
    ds = record(periods=240, missing=0)
    ds["v0"][:57, 3, 4] = np.nan
    recipe = Anomalies(trend=True, period=slice("2005-02"))
    with pytest.warns(UserWarning, match="too few values"):
        model = ds.sbss.fit(anomalies=recipe)
    assert model.latent[0, :, 3, 4].count() == 0
    assert (
        ds.sbss.fit(anomalies=Anomalies(trend=True)).latent[0, :, 3, 4].count() == 183
    )


def test_sites_without_data_in_the_period_are_reported():
    ds, recipe = record(missing=0), Anomalies(period=slice("2000"))
    late = ds.where((ds["time"].dt.year > 2000) | (ds["y"] < 3))
    with pytest.warns(
        UserWarning, match="24% of the complete samples have no baseline"
    ):
        assert late.sbss.fit(anomalies=recipe).n_samples == 13 * 60
    with pytest.raises(ValueError, match="'v1' has no data in the period"):
        ds.assign(v1=ds["v1"].where(ds["time"].dt.year > 2000)).sbss.fit(
            anomalies=recipe
        )


@pytest.mark.parametrize(
    ("recipe", "arguments", "message"),
    [
        (Anomalies(period=slice("1961", "1990")), {}, "holds no data.*from 2000-03-01"),
        (Anomalies(period=slice("2003", "2001")), {}, "the earlier end first"),
        (Anomalies("month", period=slice("2000")), {}, "'month' = 1.*in its period"),
        (Anomalies("month", harmonics=1), {}, "cannot be told apart.*annual cycle"),
        (Anomalies(harmonics=6), {}, "cannot be told apart.*fewer harmonics"),
        (Anomalies(harmonics=1), {"freq": "YS"}, "cannot be told apart"),
        (
            Anomalies("dayofyear", harmonics=1),
            {"freq": "12h", "periods": 1500},
            "the means by dayofyear and the harmonics",
        ),
        (Anomalies("month", trend=True), {"periods": 13}, "fits 13 numbers.*13 times"),
        (
            Anomalies(trend=True, period=slice("2000-03")),
            {},
            "2 numbers.*longer period",
        ),
        (
            Anomalies(period=slice(2000.5, None)),
            {},
            "are dates, but the period ends at",
        ),
    ],
    ids=repr,
)
def test_impossible_recipes_are_refused(recipe, arguments, message):
    with pytest.raises(ValueError, match=message):
        record(**arguments).sbss.fit(anomalies=recipe)


@pytest.mark.parametrize(
    ("recipe", "arguments", "message"),
    [
        (
            "dayofyear",
            {"freq": "7D", "periods": 520},
            "alone in their group.*harmonics=3",
        ),
        (
            Anomalies(harmonics=3),
            {"freq": "D", "periods": 48},
            "can hardly be told apart",
        ),
        (Anomalies(trend=True, period=slice("2000-05")), {}, "too short for the times"),
    ],
    ids=repr,
)
def test_misleading_recipes_draw_a_warning_and_are_still_exact(
    recipe, arguments, message
):
    ds = record(**arguments, missing=0)
    with pytest.warns(UserWarning, match=message):
        found = ds.sbss.local_covariance(kernels=KERNELS, anomalies=recipe)
    expected = by_hand(ds, Anomalies(recipe) if isinstance(recipe, str) else recipe)
    assert_close(found, expected.sbss.local_covariance(kernels=KERNELS), 1e-7)


def test_a_leap_day_that_the_fit_never_saw_takes_the_day_before():
    ds = record("D", 1800, missing=0).sel(time=slice("2001", "2004"))
    model = ds.sbss.fit(anomalies=Anomalies("dayofyear", period=slice("2003")))
    assert model.climatology.sizes["dayofyear"] == 365
    centre = model.inverse_transform(0 * model.latent.isel(time=-1))["v0"]
    expected = model.climatology["v0"].sel(dayofyear=365) + model.center[0]
    assert_close(centre, expected)


def test_anomalies_are_values():
    recipe = Anomalies(
        "month", harmonics=np.int8(2), trend=True, period=slice("1991", None)
    )
    assert (
        repr(recipe)
        == "Anomalies('month', harmonics=2, trend=True, period=slice('1991', None))"
    )
    assert {recipe, pickle.loads(pickle.dumps(recipe))} == {recipe}
    assert Anomalies() == Anomalies("mean", period=slice(None)) != Anomalies(trend=True)
    with pytest.raises(AttributeError):
        recipe.trend = False
    with pytest.raises(TypeError):
        Anomalies("month", 3)
    assert_same_model(
        *(record().sbss.fit(anomalies=x) for x in ("month", Anomalies("month"))), 0
    )
    described = repr(record().sbss.fit(anomalies=FULL))
    assert "anomalies: season, trend, fitted from 2001 to 2004" in described


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": "week"}, "by='week' is unknown"),
        ({"harmonics": -1}, "at least 0"),
        ({"harmonics": 2.5}, "whole number"),
        ({"harmonics": 10**9}, "at most 182"),
        ({"trend": "linear"}, "True or False"),
        ({"period": ("1991", "2020")}, "takes a slice"),
        ({"period": slice(1, 9, 2)}, "takes a slice"),
        ({"period": slice("1991-13", None)}, "cannot read '1991-13'"),
        ({"period": slice(None, np.nan)}, "must be finite"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Anomalies(**arguments)


def warming(slope):
    fields = [simulate.Matern(1, 2), simulate.Matern(0.5, 1), simulate.WhiteNoise()]
    ds = simulate.fields(fields, shape=(20, 20), n_times=120, rng=0)
    ds["time"] = xr.date_range("2000", periods=120, freq="MS")
    ramp = slope * xr.Variable("time", np.linspace(-1, 1, 120))
    trends = {name: ramp * np.sin(ds["x"] / 3 + i) for i, name in enumerate(ds)}
    return ds.copy(data={name: (ds[name] + trends[name]).values for name in ds})


def test_a_trend_spoils_the_separation_until_it_is_removed():
    ds = warming(3)
    spoilt, model = (ds.sbss.fit(anomalies=Anomalies(trend=x)) for x in (False, True))
    truth = simulate.true_mixing(ds)
    assert (
        xsbss.mdi(model.unmixing, truth)
        < 0.03
        < 0.1
        < xsbss.mdi(spoilt.unmixing, truth)
    )
    assert [x.estimate_n_signals(0.001).n_signals for x in (spoilt, model)] == [3, 2]


@pytest.mark.parametrize("by", [None, "month"])
def test_the_repr_points_to_a_trend(by):
    model = warming(3).sbss.fit(anomalies=by)
    latent = model.latent.assign_coords(time=np.arange(120.0))
    lines = xr.polyval(
        latent["time"], latent.polyfit("time", 1)["polyfit_coefficients"]
    )
    shares = lines.var("time").mean(["x", "y"])
    words = " ".join(repr(model).split())
    assert (
        f"trend holds about {shares.max():.0%} of component {shares.idxmax():.0f}"
        in words
    )
    assert f"anomalies=Anomalies({by or 'mean'!r}, trend=True)" in words
    assert "linear trend" in model._repr_html_()
    assert "linear trend" not in repr(warming(0).sbss.fit(anomalies=by))
    assert "linear trend" not in repr(
        warming(3).sbss.fit(anomalies=Anomalies(trend=True))
    )


def test_a_variable_that_is_all_baseline_is_refused():
    ds = record("7D", 120)
    wave = np.cos(
        2 * np.pi * (ds["time"].dt.dayofyear - 1) / ds["time"].dt.days_in_year
    )
    ds["v1"] = (wave * (1 + ds["y"] + ds["x"])).astype(
        "f4"
    )  # Only its rounding is left.
    with pytest.raises(ValueError, match="'v1' is constant"):
        ds.sbss.fit(anomalies=Anomalies(harmonics=1))


def test_a_site_whose_times_are_too_alike_becomes_missing():
    ds = record(periods=240, calendar="noleap", missing=0)
    twice_a_year = ds["time"].dt.month.isin([2, 6]) | (ds["y"] < 3)
    with pytest.warns(UserWarning, match="too few values"):
        model = ds.where(twice_a_year).sbss.fit(anomalies=Anomalies(harmonics=1))
    assert model.n_samples == 13 * 240
