"""Reading a time axis as whole steps."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.lattice import find_lattice
from xsbss._cf.time.dates import (
    DAY,
    as_dates,
    calendar_field,
    days_in_year,
    seconds_between,
    shifted,
)
from xsbss._cf.time.timestamps import Rounding, seconds_to_middles
from xsbss._checks import dropping_missing
from xsbss._kernels.temporal import SECONDS_IN, format_duration
from xsbss._messages import Message
from xsbss._typing import Array, Floats, Ints

#: Stamps may stray by this share of a step, as months do in decimal years.
JITTER = 0.1

#: If fewer successive times than this are one step apart, the step is an accident.
_LEAST_ADJACENT = 0.1


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The step at which each time lies."""

    #: From 0, in the data's order. Equal times have equal steps.
    steps: Ints
    #: The step in words, and its length if that is known and fixed.
    label: str
    seconds: float | None = None
    #: If the times have no regular step, why not; ``steps`` are then ranks.
    irregular: str = ""
    #: For dates that stray from their step, what puts them back.
    rounding: Rounding | None = None

    @property
    def is_gapless(self) -> bool:
        """Whether there is exactly one time at each step."""
        once = np.array_equal(np.sort(self.steps), np.arange(len(self.steps)))
        return once and not self.irregular


def read_times(ds: xr.Dataset, name: Hashable) -> TimeAxis:
    """Find the step of a one-dimensional time variable, by its bounds if it has any."""
    axis = read_time_axis(name, stamps := ds.variables[name])
    # Reading bounds may open every file, and they could add nothing to such stamps.
    if axis.is_gapless or (dates := as_dates(stamps)) is None:
        return axis
    if (shifts := seconds_to_middles(ds, name, dates)) is None:
        return axis
    bounded = read_time_axis(name, xr.Variable(stamps.dims, shifted(dates, shifts)))
    return axis if bounded.irregular else bounded


def read_time_axis(name: Hashable, variable: xr.Variable) -> TimeAxis:
    """Find the step of some times, as they stand."""
    if variable.isnull().any():
        raise ValueError(
            Message(
                "{name!r} has missing times. Drop those samples first, as with "
                "{dropping}.",
                name=name,
                dropping=dropping_missing(name, variable.dims[0]),
            )
        )
    if variable.size == 1:  # It may be a dummy, as in WRF's static files.
        return TimeAxis(np.zeros(1, dtype=np.int64), "one time")
    dates = as_dates(variable)
    values = variable.values if dates is None else dates
    if dates is None and values.dtype.kind not in "iufm":
        raise ValueError(
            Message(
                "{name!r} holds {dtype} values, which are not times. Convert them to "
                "dates or numbers, or drop them to count entries: "
                "{ds}.drop_vars({name!r}).",
                name=name,
                dtype=values.dtype,
            )
        )
    distinct, rank = np.unique(values, return_inverse=True)
    if len(distinct) == 1:
        return TimeAxis(rank, "one time")
    found: TimeAxis | None
    if dates is not None and (monthly := _monthly(distinct)) is not None:
        found = monthly
    elif dates is not None or values.dtype.kind == "m":
        found = _in_fixed_steps(seconds_between(distinct[0], distinct), 1.0, "")
        if dates is not None and found is not None and found.seconds:
            found = replace(found, rounding=Rounding.to_step(distinct, found.seconds))
        if dates is not None and found is None:
            found = _restarting(distinct, "month") or _restarting(distinct, "year")
    else:
        units = attribute(variable, "units").lower().split(" since ")[0].strip()
        elapsed = (distinct - distinct[0]).astype(float)
        found = _in_fixed_steps(elapsed, SECONDS_IN.get(units), units)
    if found is not None:
        return replace(found, steps=found.steps[rank])
    timed = values.dtype.kind not in "iuf"
    gaps = seconds_between(distinct[:-1], distinct[1:]) if timed else np.diff(distinct)
    ends = float(gaps.min()), float(gaps.max())
    shortest, longest = (format_duration(x) if timed else f"{x:.6g}" for x in ends)
    why = Message(
        "The times in {name!r} are irregular: they lie {shortest} to {longest} apart, "
        "with no common step, so a lag has no meaning. Resample them to a regular "
        "step, replace them by whole step numbers, pass only spatial {kernels=}, or, "
        "to ignore the times of a list of observations, pass {time=False}.",
        name=name,
        shortest=shortest,
        longest=longest,
    )
    return TimeAxis(rank, "irregular", irregular=why)


def _monthly(dates: Array) -> TimeAxis | None:
    """Count in months, if the dates all mark the same point of a month."""
    gaps = seconds_between(dates[:-1], dates[1:]) / 86400
    if gaps.min() < 27:  # February, less a day of jitter.
        return None
    months = 12 * calendar_field(dates, "year") + calendar_field(dates, "month")
    days = calendar_field(dates, "day")
    if len(gaps) > 2 and (gaps == round(gaps[0])).all() and np.ptp(days):
        return None  # Every 30 days, say, which only drifts through the months.
    rounding = None
    if days.min() <= 2 and days.max() >= 28:  # Stamps that straddle a month's start.
        rounding = Rounding.to_months()
        months, days = months + (days >= 28), np.where(days >= 28, 1, days)
    # The ends of months differ by three days, and their middles by less.
    if len(set(months.tolist())) == len(months) and np.ptp(days) <= 3:
        return replace(_in_months(months - int(months[0])), rounding=rounding)
    return None


def _in_months(months: Ints) -> TimeAxis:
    step = int(np.diff(months).min())
    if (months % step).any():
        step = 1
    count, unit = (step // 12, "year") if step % 12 == 0 else (step, "month")
    return TimeAxis(months // step, f"{count} {unit}{'s' * (count > 1)}")


def _restarting(dates: Array, period: str) -> TimeAxis | None:
    """Count composites of some days that start again each month or year, such as dekads."""
    lengths, counts = np.unique(
        np.rint(seconds_between(dates[:-1], dates[1:]) / DAY), return_counts=True
    )
    # Half months are 15 days long as often as 16.
    usual = lengths[counts >= counts.max() / 2]
    turns, days, size = calendar_field(dates, "year"), "dayofyear", days_in_year(dates)
    if period == "month":
        turns, days, size = 12 * turns + calendar_field(dates, "month"), "day", 30
    day = calendar_field(dates, days) - 1
    for length in map(int, usual[(usual >= 4) & (usual <= size / 2)]):
        phase = np.bincount(day % length).argmax()
        slots = np.rint((day - phase) / length).astype(np.int64)
        # The days left over at the end make a composite of their own, or join the last.
        count = int(size // length)
        count += period == "year" and (
            slots.max() == count or 2 * (size % length) >= length
        )
        steps = (turns - turns[0]) * count + slots - slots[0]
        # Only the last may be stamped otherwise, or all by a leap day.
        strays = np.abs(day - phase - length * slots)[slots < count - 1]
        placed = len(strays) > 2 and strays.max() <= 1 and strays.mean() <= 0.5
        inside = slots.min() >= 0 and slots.max() < count
        if placed and inside and np.diff(steps).min() == 1 and np.ptp(turns):
            if np.mean(np.diff(steps) == 1) >= 0.5:
                return TimeAxis(steps, f"1/{count} {period}")
    return None


def _in_fixed_steps(
    elapsed: Floats, seconds: float | None, units: str
) -> TimeAxis | None:
    lattice = find_lattice(elapsed, JITTER)
    if lattice is None or lattice.adjacent_share < _LEAST_ADJACENT:
        return None
    if seconds is None:
        return TimeAxis(lattice.positions, f"{lattice.step:g} {units}".strip())
    step = lattice.step * seconds
    # Within the stamps' own jitter, the step is a round number.
    error = 2 * lattice.residual * seconds / lattice.positions[-1] + 1e-9 * step
    for unit in 86400, 3600, 60, 1:
        if step > unit / 2 and abs(step - round(step / unit) * unit) <= 2 * error:
            step = round(step / unit) * unit
            break
    return TimeAxis(lattice.positions, format_duration(step), step)
