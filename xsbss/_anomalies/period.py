"""The base period of a baseline: a span of times whose ends mean the same in any calendar."""

import datetime
import re
from typing import TypeAlias

import cftime
import numpy as np
import xarray as xr

from xsbss._cf.time.dates import calendar_field, seconds_of_day
from xsbss._checks import real_number
from xsbss._typing import Array, Bools, Floats

#: One end of a period: an ISO 8601 date of any precision, a number, or None if it is
#: open.
End: TypeAlias = str | float | None

_DATE = re.compile(
    r"(-?\d{1,6})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.\d*)?)?)?)?)?)?"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")

#: The first and the last month, day, hour, minute and second.
_FIRST, _LAST = (1, 1, 0, 0, 0), (12, 31, 23, 59, 59)


def period_ends(period: object) -> tuple[End, End] | None:
    """Check the argument ``period=``; return its ends, or None if it is all times."""
    if period is None:
        return None
    if not isinstance(period, slice) or period.step is not None:
        raise TypeError(
            f"period takes a slice of two times, such as slice('1991', '2020'), not {period!r}."
        )
    ends = _end(period.start), _end(period.stop)
    return None if ends == (None, None) else ends


def _end(value: object) -> End:
    """Check one end of a period, and return it as ISO text, a number or None."""
    if isinstance(value, xr.DataArray | np.ndarray) and not value.ndim:
        value = np.asarray(value)[()]
    if isinstance(value, datetime.datetime) and value.tzinfo:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(value, datetime.date | cftime.datetime):
        value = value.isoformat()
    if not isinstance(value, str | np.datetime64):
        return None if value is None else real_number("Each end of period", value)
    text = re.sub(r"(:\d\d)\.0+$", r"\1", str(value).strip())
    if _fields(text, _FIRST) is None and not _NUMBER.fullmatch(text):
        raise ValueError(
            f"period cannot read {text!r} as a time. Write it as '1991', '1991-03' or "
            "'1991-03-15', or pass a date or a number."
        )
    return text


def _fields(end: End, fill: tuple[int, ...]) -> tuple[int, ...] | None:
    """Parse an end as (year, month, day, hour, minute, second); None if it is no date.

    Fields that the end leaves open are taken from ``fill``, which starts at the month.
    """
    found = _DATE.fullmatch(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(end)))
    if found is None:
        return None
    year, *given = (int(field) for field in found.groups() if field is not None)
    limits = zip(_FIRST, given, _LAST, strict=False)
    valid = all(first <= field <= last for first, field, last in limits)
    return (year, *given, *fill[len(given) :]) if valid else None


def dates_within(period: slice, dates: Array) -> Bools:
    """Return which dates lie in a period. A whole number stands for a year."""
    year, month, day = (calendar_field(dates, x) for x in ("year", "month", "day"))
    keys = _key(year, month, day, 0, 0, seconds_of_day(dates) // 1)
    inside = np.ones(dates.shape, dtype=bool)
    for end, fill, sign in (period.start, _FIRST, 1), (period.stop, _LAST, -1):
        if end is not None:
            if (fields := _fields(end, fill)) is None:
                raise ValueError(
                    f"The times are dates, but the period ends at {end!r}. Write it "
                    "as '1991', '1991-03' or '1991-03-15'."
                )
            inside &= sign * (keys - _key(*fields)) >= 0
    return inside


def _key(*fields: Array | int) -> Floats:
    """Return a number that sorts as dates do."""
    year, month, day, hour, minute, second = fields
    days = (np.asarray(year, float) * 13 + month) * 32 + day
    return np.asarray(((days * 24 + hour) * 60 + minute) * 60 + second)


def numbers_within(period: slice, numbers: Array) -> Bools:
    """Return which times lie in a period, for times that are plain numbers."""
    ends = period.start, period.stop
    numeric = all(end is None or _NUMBER.fullmatch(str(end)) for end in ends)
    if not numeric or numbers.dtype.kind not in "iuf":
        raise ValueError(
            f"The period {ends[0]!r} to {ends[1]!r} cannot be found in times that hold "
            f"{numbers.dtype} values. Give the data dates, or numbers and a period of those."
        )
    low, high = (np.nan if end is None else float(end) for end in ends)
    return np.asarray(~((numbers < low) | (numbers > high)))
