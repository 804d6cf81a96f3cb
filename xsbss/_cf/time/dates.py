"""Decode times as dates, and do arithmetic on dates in any calendar.

Dates are arrays of datetime64 or of cftime objects. Functions of dates work element by
element, unless they say otherwise.
"""

import contextlib
import datetime
import re
import warnings
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._typing import Array, Floats, Ints

#: The length of a day in seconds.
DAY = 86400

#: The length of a year in days, for the calendars in which it is not about 365.25.
_YEARS = {
    "360_day": 360,
    "noleap": 365,
    "365_day": 365,
    "all_leap": 366,
    "366_day": 366,
}


def as_dates(variable: xr.Variable) -> Array | None:
    """Return the times as datetime64 or cftime dates, or None if they are not dates."""
    values = variable.values
    if values.dtype.kind in "iuf":
        units = attribute(variable, "units")
        if " since " in units.lower():
            return _from_offsets(
                values, units, attribute(variable, "calendar") or "standard"
            )
        return _from_digits(values) if not units or "%Y" in units else None
    if values.dtype.kind == "M" or isinstance(values.flat[0], cftime.datetime):
        return values
    dates = [_as_datetime64(value) for value in values.flat]
    return None if None in dates else np.array(dates).reshape(values.shape)


def _as_datetime64(value: object) -> np.datetime64 | None:
    """Convert a date object, a pandas period, or ISO 8601 or WRF text; otherwise None."""
    value = getattr(value, "start_time", value)
    if isinstance(value, bytes | str):
        text = (value.decode("latin-1") if isinstance(value, bytes) else value).strip()
        month = re.fullmatch(r"\d{4}-\d\d", text)
        with contextlib.suppress(ValueError):
            value = datetime.datetime.fromisoformat(f"{text}-01" if month else text)
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value, "us") if isinstance(value, datetime.date) else None


def _from_offsets(values: Array, units: str, calendar: str) -> Array | None:
    """Decode numbers in units such as "days since 2000-01-01"; None if that fails."""
    if start := re.match(r"months? since (\d+)-(\d+)", units.lower()):
        # The 0.01 keeps a month's start from being rounded into the month before.
        months = 12 * (int(start[1]) - 1970) + int(start[2]) - 1 + (values + 0.01) // 1
        if len(np.unique(months)) < len(np.unique(values)):
            return None
        dates = np.asarray(months).astype(np.int64).astype("datetime64[M]")
        return dates.astype("datetime64[D]")
    with warnings.catch_warnings(), contextlib.suppress(ValueError, OverflowError):
        # cftime warns of year 0. The filter is narrow, since threads may leave it on.
        warnings.simplefilter("ignore", cftime.CFWarning)
        return np.asarray(cftime.num2date(values, units, calendar, has_year_zero=True))
    return None


def _from_digits(values: Array) -> Array | None:
    """Decode numbers of the form YYYYMM, YYYYMMDD or YYYYMMDDHH; None if they are not."""
    if (values >= 1e9).all() and (values % 100 < 24).all():
        values = values // 100 + values % 100 / 24
    for digits, scale in (6, 1), (8, 100):
        whole = (values // 1).astype(np.int64)
        year, month = whole // scale // 100, whole // scale % 100
        day = whole % 100 if digits == 8 else np.ones_like(whole)
        plausible = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12)
        if (plausible & (day >= 1) & (day <= 31)).all():
            start = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
            days = start.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
            if (days.astype("datetime64[M]") == start).all():
                seconds = np.rint(values % 1 * 86400).astype("timedelta64[s]")
                return np.asarray(days + seconds)
    return None


def calendar_field(dates: Array, field: str) -> Ints:
    """Return the year, month, day, dayofyear or hour of each date."""
    if dates.dtype.kind == "O":
        name = "dayofyr" if field == "dayofyear" else field
        return np.array([getattr(d, name) for d in dates.flat]).reshape(dates.shape)
    unit, within, first = {
        "year": ("Y", None, 1970),
        "month": ("M", "Y", 1),
        "day": ("D", "M", 1),
        "dayofyear": ("D", "Y", 1),
        "hour": ("h", "D", 0),
    }[field]
    counted = dates.astype(f"datetime64[{unit}]")
    if within:
        counted = counted - dates.astype(f"datetime64[{within}]")
    return np.asarray(counted.astype(np.int64) + first)


def seconds_between(earlier: Array, later: Array) -> Floats:
    """Return ``later - earlier`` in seconds, for dates or durations that broadcast."""
    ends = np.asarray(earlier), np.asarray(later)
    if any(x.dtype == "datetime64[ns]" for x in ends):
        # A difference in nanoseconds wraps round after 292 years.
        whole = [x.astype("datetime64[s]") for x in ends]
        first, second = (
            (x - s) / np.timedelta64(1, "s") for x, s in zip(ends, whole, strict=True)
        )
        return np.asarray(seconds_between(*whole) + (second - first))
    elapsed = np.asarray(later - earlier)
    if elapsed.dtype.kind == "O":
        seconds = [gap.total_seconds() for gap in elapsed.flat]
        return np.array(seconds).reshape(elapsed.shape)
    return np.asarray(elapsed / np.timedelta64(1, "s"))


def shifted(dates: Array, seconds: Floats) -> Array:
    """Add ``seconds`` to dates, rounding to the microsecond."""
    if not seconds.any():
        return dates
    later = np.rint(seconds * 1e6).astype("timedelta64[us]")
    if dates.dtype.kind == "O":
        return np.asarray(dates + later.astype(object))
    # A cast alone would round a few nanoseconds before the hour down.
    if dates.dtype == "datetime64[ns]":
        dates = dates + np.timedelta64(500, "ns")
    return np.asarray(dates.astype("datetime64[us]") + later)


def seconds_of_day(dates: Array) -> Floats:
    """Return the seconds since midnight of each date."""
    if dates.dtype.kind != "O":
        return seconds_between(dates.astype("datetime64[D]"), dates)
    times = [(d.hour, d.minute, d.second, d.microsecond) for d in dates.flat]
    return np.asarray(np.dot(times, [3600, 60, 1, 1e-6]).reshape(dates.shape))


def month_so_far(dates: Array) -> tuple[Floats, Floats]:
    """Return the seconds since each date's month began, and that month's length in seconds."""
    gone = (calendar_field(dates, "day") - 1) * DAY + seconds_of_day(dates)
    if dates.dtype.kind == "O":
        return gone, np.reshape([DAY * d.daysinmonth for d in dates.flat], dates.shape)
    months = dates.astype("datetime64[M]")
    following = months + np.timedelta64(1, "M")
    return gone, seconds_between(months.astype("datetime64[D]"), following)


def share_of_year(dates: Array) -> Floats:
    """Return the elapsed share of the calendar year, for each of ``(time,)`` dates."""
    years, places = np.unique(calendar_field(dates, "year"), return_inverse=True)
    dates = dates if dates.dtype.kind == "O" else dates.astype("datetime64[us]")
    starts = np.array([_new_year(year, dates) for year in years.tolist()])
    # Find the next year from a day in its January, since some calendars have no year 0.
    later = shifted(starts, np.full(len(starts), 380.0 * DAY))
    ends = [_new_year(year, dates) for year in calendar_field(later, "year").tolist()]
    lengths = seconds_between(starts, np.array(ends))
    return seconds_between(starts[places], dates) / lengths[places]


def years_since(year: int, dates: Array) -> Floats:
    """Return the time since 1 January of ``year``, in mean years of the dates' calendar."""
    dates = dates if dates.dtype.kind == "O" else dates.astype("datetime64[us]")
    return seconds_between(_new_year(year, dates), dates) / (DAY * days_in_year(dates))


def days_in_year(dates: Array) -> float:
    """Return the mean number of days in a year of the dates' calendar."""
    return _YEARS.get(getattr(dates.flat[0], "calendar", ""), 365.25)


def _new_year(year: int, like: Array) -> Any:
    """Return the start of ``year``, in the type and calendar of the dates ``like``."""
    if like.dtype.kind != "O":
        return np.datetime64(year - 1970, "Y").astype("datetime64[D]")
    return like.flat[0].replace(
        year=year, month=1, day=1, hour=0, minute=0, second=0, microsecond=0
    )


def dates_like(variable: xr.Variable, like: Any) -> Array | None:
    """Read a variable as dates of the same kind as the date ``like``; None if that fails.

    A date of another calendar keeps its year, month, day and time of day.
    """
    calendar, values = getattr(like, "calendar", None), variable.values
    with contextlib.suppress(ValueError, TypeError):
        dates = as_dates(variable)
        if dates is None and calendar and isinstance(values.flat[0], str):
            # The text may be a day that only this calendar has, such as 30 February.
            read = [
                xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0]
                for text in values.ravel().tolist()
            ]
            dates = np.reshape(read, variable.shape)
        if dates is None or _reckoning(dates.flat[0]) == _reckoning(like):
            return dates
        days = zip(
            *(calendar_field(dates, x).flat for x in ("year", "month", "day")),
            strict=True,
        )
        same = [
            like.replace(
                year=y, month=m, day=d, hour=0, minute=0, second=0, microsecond=0
            )
            if calendar
            else np.datetime64(f"{y:04}-{m:02}-{d:02}", "us")
            for y, m, d in days
        ]
        return shifted(np.reshape(same, dates.shape), seconds_of_day(dates))
    return None


def _reckoning(date: Any) -> tuple[str | None, bool | None]:
    """Return a date's calendar and whether it has a year 0. Both must agree to subtract."""
    return getattr(date, "calendar", None), getattr(date, "has_year_zero", None)
