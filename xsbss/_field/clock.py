"""Reading a time axis as whole steps."""

from __future__ import annotations

import contextlib
import datetime
import re
import warnings
from collections.abc import Hashable
from dataclasses import dataclass

import cftime
import numpy as np
import xarray as xr

from xsbss._field.conventions import attribute
from xsbss._field.lattice import find_lattice
from xsbss._kernels.temporal import SECONDS_IN, format_duration
from xsbss._typing import Array, Floats, Ints

#: Stamps may stray by this share of a step, as months do in decimal years.
_JITTER = 0.1

#: If fewer successive times than this are one step apart, the step is an accident.
_LEAST_ADJACENT = 0.1


@dataclass(frozen=True, eq=False)
class Clock:
    """The step at which each time lies."""

    #: From 0, in the data's order. Equal times have equal steps.
    steps: Ints
    #: The step in words, and its length if that is known and fixed.
    label: str
    seconds: float | None = None
    #: If the times have no regular step, why not; ``steps`` are then ranks.
    irregular: str = ""


def read_clock(name: Hashable, variable: xr.Variable) -> Clock:
    """Find the step of a one-dimensional time variable."""
    if variable.isnull().any():
        raise ValueError(
            f"{name!r} has missing times. Drop those samples first, as with "
            f"ds.isel({{{variable.dims[0]!r}: ds[{name!r}].notnull().values}})."
        )
    dates = as_dates(variable)
    values = variable.values if dates is None else dates
    if dates is None and values.dtype.kind not in "iufm":
        raise ValueError(
            f"{name!r} holds {values.dtype} values, which are not times. Convert them "
            f"to dates or numbers, or drop them to count entries: ds.drop_vars({name!r})."
        )
    distinct, rank = np.unique(values, return_inverse=True)
    if len(distinct) == 1:
        return Clock(rank, "one time")
    found: Clock | None
    if dates is not None and (months := _months(distinct)) is not None:
        found = _in_months(months)
    elif dates is not None or values.dtype.kind == "m":
        found = _in_fixed_steps(_elapsed_seconds(distinct), 1.0, "")
    else:
        units = attribute(variable, "units").lower().split(" since ")[0].strip()
        elapsed = (distinct - distinct[0]).astype(float)
        found = _in_fixed_steps(elapsed, SECONDS_IN.get(units), units)
    if found is not None:
        return Clock(found.steps[rank], found.label, found.seconds)
    gaps = np.diff(distinct)
    shortest, longest = (_gap_in_words(gap) for gap in (gaps.min(), gaps.max()))
    why = (
        f"The times in {name!r} are irregular: they lie {shortest} to {longest} apart, "
        "with no common step, so a lag has no meaning. Resample them to a regular "
        "step, replace them by whole step numbers, pass only spatial kernels=, or, "
        "to ignore the times of a list of observations, pass time=False."
    )
    return Clock(rank, "irregular", irregular=why)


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


def _months(dates: Array) -> Ints | None:
    """Return the month of each date, if they all mark the same point of a month."""
    gaps = np.diff(_elapsed_seconds(dates)) / 86400
    if gaps.min() < 27:
        return None
    months = 12 * calendar_field(dates, "year") + calendar_field(dates, "month")
    days = calendar_field(dates, "day")
    if len(gaps) > 2 and (gaps == round(gaps[0])).all() and np.ptp(days):
        return None  # Every 30 days, say, which only drifts through the months.
    if days.min() <= 2 and days.max() >= 28:  # Stamps that straddle a month's start.
        months, days = months + (days >= 28), np.where(days >= 28, 1, days)
    if len(set(months.tolist())) == len(months) and np.ptp(days) <= 3:
        return months - int(months[0])
    return None


def _in_months(months: Ints) -> Clock:
    step = int(np.diff(months).min())
    if (months % step).any():
        step = 1
    count, unit = (step // 12, "year") if step % 12 == 0 else (step, "month")
    return Clock(months // step, f"{count} {unit}{'s' * (count > 1)}")


def _in_fixed_steps(elapsed: Floats, seconds: float | None, units: str) -> Clock | None:
    lattice = find_lattice(elapsed, _JITTER)
    if lattice is None or lattice.adjacent_share < _LEAST_ADJACENT:
        return None
    if seconds is None:
        return Clock(lattice.positions, f"{lattice.step:g} {units}".strip())
    step = lattice.step * seconds
    # Within the stamps' own jitter, the step is a round number.
    error = 2 * lattice.residual * seconds / lattice.positions[-1] + 1e-9 * step
    for unit in 86400, 3600, 60, 1:
        if step > unit / 2 and abs(step - round(step / unit) * unit) <= 2 * error:
            step = round(step / unit) * unit
            break
    return Clock(lattice.positions, format_duration(step), step)


def _elapsed_seconds(times: Array) -> Floats:
    elapsed = times - times[0]
    if times.dtype.kind == "O":
        return np.array([gap.total_seconds() for gap in elapsed])
    return np.asarray(elapsed / np.timedelta64(1, "s"))


def _gap_in_words(gap: object) -> str:
    if isinstance(gap, np.timedelta64):
        return format_duration(float(gap / np.timedelta64(1, "s")))
    if isinstance(gap, datetime.timedelta):
        return format_duration(gap.total_seconds())
    return f"{gap:.6g}"
