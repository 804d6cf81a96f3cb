"""Reading times as dates, in any calendar."""

import contextlib
import datetime
import re
import warnings

import cftime
import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._typing import Array, Ints


def as_dates(variable: xr.Variable) -> Array | None:
    """Return the times as datetime64 or cftime dates, or None if they are not dates."""
    values = variable.values
    if values.dtype.kind in "iuf":
        units = attribute(variable, "units")
        if " since " in units.lower():
            return _from_offsets(values, units, attribute(variable, "calendar"))
        return _from_digits(values) if not units or "%Y" in units else None
    if values.dtype.kind == "M" or isinstance(values.flat[0], cftime.datetime):
        return values
    dates = [_as_datetime64(value) for value in values.flat]
    return None if None in dates else np.array(dates).reshape(values.shape)


def _as_datetime64(value: object) -> np.datetime64 | None:
    """Read a date of Python's or pandas', a period, or text as ISO 8601 or WRF has it."""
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
    """Decode times that xarray was not asked to, or could not."""
    if start := re.match(r"months? since (\d+)-(\d+)", units.lower()):
        # The 0.01 keeps a month's start from being rounded into the month before.
        months = 12 * (int(start[1]) - 1970) + int(start[2]) - 1 + (values + 0.01) // 1
        if len(np.unique(months)) < len(np.unique(values)):
            return None
        dates = np.asarray(months).astype(np.int64).astype("datetime64[M]")
        return dates.astype("datetime64[D]")
    with warnings.catch_warnings(), contextlib.suppress(ValueError, OverflowError):
        warnings.simplefilter("ignore")  # cftime warns of year 0.
        calendar = calendar or "standard"
        return np.asarray(cftime.num2date(values, units, calendar, has_year_zero=True))
    return None


def _from_digits(values: Array) -> Array | None:
    """Read numbers such as 200112 and 2001123118, in which a new year is a jump."""
    if (values >= 1e9).all() and (values % 100 < 24).all():
        values = values // 100 + values % 100 / 24
    for digits, scale in (6, 1), (8, 100):
        whole = (values // 1).astype(np.int64)
        year, month = whole // scale // 100, whole // scale % 100
        day = whole % 100 if digits == 8 else np.ones_like(whole)
        plausible = (year >= 1000) & (year < 3000) & (month >= 1) & (month <= 12)
        if (plausible & (day >= 1) & (day <= 31)).all():
            start = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
            days = start.astype("datetime64[D]") + (day - 1)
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
