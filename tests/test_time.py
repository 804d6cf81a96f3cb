"""A lag counts steps of time, however the times are written."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.reference import Samples, assert_close, assert_solves
from xsbss import Lag, Shift

N = 40
LAGS = [Lag(1), Lag(2), Lag(9)]
MONTHS = pd.date_range("1999-11-01", periods=N, freq="MS")
DAYS = pd.date_range("1999-12-10", periods=N)


def series(times, **attrs):
    values = np.random.default_rng(0).normal(size=(2, len(times), 3))
    ds = xr.Dataset({"a": (("time", "x"), values[0]), "b": (("time", "x"), values[1])})
    ds = ds.assign_coords(time=times)
    ds["time"].attrs.update(attrs)
    return ds


def assert_steps(ds, steps, kernels=LAGS, **arguments):
    samples = Samples.of(ds, ["a", "b"], space="x", time="time", steps=steps)
    actual = ds.sbss.local_covariance(kernels=kernels, **arguments)
    assert_close(actual, samples.local(kernels))


def in_calendar(calendar, freq):
    return xr.date_range(
        "1999-12-01", periods=N, freq=freq, calendar=calendar, use_cftime=True
    )


def elapsed(dates):
    return np.asarray((dates - dates[0]) / pd.Timedelta(days=1))


AXES = {
    "hours": series(pd.date_range("2000-02-28", periods=N, freq="6h")),
    "days in seconds": series(DAYS.values.astype("datetime64[s]")),
    "weeks": series(pd.date_range("2000-01-02", periods=N, freq="W")),
    "month starts": series(MONTHS),
    "month ends": series(MONTHS + pd.offsets.MonthEnd()),
    "mid-months": series(MONTHS + (MONTHS.shift(1) - MONTHS) / 2),
    "quarters": series(pd.date_range("1999-12-01", periods=N, freq="QS-DEC")),
    "years": series(pd.date_range("1980-01-01", periods=N, freq="YS")),
    "summer time": series(pd.date_range("2020-03-10", periods=N, tz="Europe/Rome")),
    "periods": series(MONTHS.to_period("M")),
    "durations": series(pd.to_timedelta(3 * np.arange(N), "h")),
    "Python's dates": series(DAYS.date),
    "text": series(DAYS.strftime("%Y-%m-%d").to_numpy(str)),
    "text of months": series(MONTHS.strftime("%Y-%m").to_numpy(object)),
    "integers": series(6 * np.arange(N, dtype=np.uint8)),
    "decimal years": series((1999 + (np.arange(N) + 0.5) / 12).astype("f4")),
    "yyyymm": series(np.asarray(100 * MONTHS.year + MONTHS.month)),
    "yyyymmdd": series(DAYS.strftime("%Y%m%d").astype(int)),
    "yyyymmddhh": series(
        pd.date_range("1999-12-31", periods=N, freq="h")
        .strftime("%Y%m%d%H")
        .astype(int)
    ),
    "undecoded months": series(elapsed(MONTHS), units="days since 1999-11-01"),
    "months since": series(np.arange(N) + 0.5, units="months since 1960-01-01"),
    "year 0": series(366 + 730.485 * np.arange(N), units="hour since 0000-01-01"),
}
for calendar in "standard", "noleap", "all_leap", "360_day", "julian":
    for freq in "12h", "D", "MS", "ME", "YS":
        AXES[f"{calendar} {freq}"] = series(in_calendar(calendar, freq))

SELECTIONS = {
    "all": np.arange(N),
    "missing steps": np.delete(np.arange(N), [1, 7, 8, 20]),
    "seasons": np.flatnonzero(np.arange(N) % 12 < 4),
    "descending": np.delete(np.arange(N), 5)[::-1],
    "unsorted": np.random.default_rng(1).permutation(N)[:30],
}


@pytest.mark.parametrize("ds", AXES.values(), ids=AXES)
def test_lags_count_steps(ds):
    for steps in SELECTIONS.values():
        assert_steps(ds.isel(time=steps), steps)


def test_february_is_not_the_neighbour_of_december():
    ds = series(MONTHS)
    winters = ds.sel(time=ds.time.dt.season == "DJF")
    assert_steps(winters, np.flatnonzero(ds.time.dt.season == "DJF"), [Lag(1), Lag(10)])
    assert "step 1 month, 27 skipped" in repr(winters.sbss.fit())
    with pytest.raises(ValueError, match=r"Lag\(3\) finds no pair"):
        winters.sbss.fit(kernels=Lag(3))


def test_unsorted_lazy_times():
    steps = SELECTIONS["unsorted"]
    assert_steps(series(DAYS).isel(time=steps).chunk(time=7), steps)


def test_a_duration_is_a_number_of_steps():
    ds = AXES["hours"]
    by_duration = ds.sbss.local_covariance(kernels=Lag("1D"))
    assert_close(by_duration, ds.sbss.local_covariance(kernels=Lag(4)))
    with pytest.raises(ValueError, match="30"):
        series(MONTHS).sbss.fit(kernels=Lag("30D"))


def test_times_may_be_absent_or_beside_their_dimension():
    steps = SELECTIONS["missing steps"]
    ds = series(DAYS).isel(time=steps)
    bare = ds.drop_vars("time")
    assert_steps(bare, None)
    assert_steps(bare.assign_coords(when=("time", DAYS[steps])), steps)
    assert_steps(bare.assign(tick=("time", steps)), steps, time="tick")
    renamed = bare.assign_coords(when=("time", DAYS[steps])).rename(time="record")
    assert_close(renamed.sbss.local_covariance(), ds.sbss.local_covariance())


def test_one_time_is_a_spatial_problem():
    ds = series(np.arange(30)).rename(time="y").expand_dims(time=DAYS[:1])
    model = ds.sbss.fit()
    assert model.kernels == (Shift(1), Shift(1, m=2), Shift(2))
    assert_solves(model, Samples.of(ds, space="yx"))
    with pytest.raises(ValueError, match="no time, or one step"):
        ds.sbss.fit(kernels=Lag(1))


def test_irregular_times_allow_only_spatial_kernels():
    seconds = np.cumsum(np.random.default_rng(2).integers(3000, 90000, N))
    ds = series(DAYS[0] + pd.to_timedelta(seconds, "s"))
    for kernels in None, Lag(1), Shift(1) * Lag(1):
        with pytest.raises(ValueError, match=r"'time' are irregular.*Resample"):
            ds.sbss.fit(kernels=kernels)
    assert_steps(ds, None, [Shift(1)])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (DAYS[[0, 1, 2, 2, 3]], "duplicate times, such as 1999-12-12"),
        (DAYS.insert(3, pd.NaT), "missing times"),
        (["one", "two", "three"], "not times"),
    ],
)
def test_bad_times_are_explained(times, message):
    with pytest.raises(ValueError, match=message):
        series(times).sbss.fit()


def test_thirty_days_are_not_a_month():
    ds = series(pd.date_range("2000-01-01", periods=5, freq="30D"))
    by_duration = ds.sbss.local_covariance(kernels=Lag("60D"))
    assert_close(by_duration, ds.sbss.local_covariance(kernels=Lag(2)))
