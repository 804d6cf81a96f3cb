"""Find the step of a time axis, and count each time in whole steps.

A step is a fixed duration, a number of calendar months, or a fixed part of a month or a
year, such as a dekad (a third of a month). A stamp is a time as the file gives it.
"""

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

#: The share of a step by which stamps may stray from it, as months in decimal years do.
JITTER = 0.1

#: The least share of successive times that must be one step apart. Below it, a step
#: that fits is taken for a coincidence.
_LEAST_ADJACENT = 0.1


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The data's times, counted in whole steps from the earliest."""

    #: ``(time,)``: each time's step number, in the data's order. Equal times share one.
    steps: Ints
    #: The step in words, such as "1 month", and in seconds if that is known and fixed.
    label: str
    seconds: float | None = None
    #: The error message for lags if the times have no regular step, or else "". The
    #: ``steps`` of irregular times are their ranks.
    irregular: str = ""
    #: The correction that moves jittered dates onto their regular step, if they need
    #: one.
    rounding: Rounding | None = None

    @property
    def is_gapless(self) -> bool:
        """Whether there is exactly one time at each step."""
        once = np.array_equal(np.sort(self.steps), np.arange(len(self.steps)))
        return once and not self.irregular


def read_times(ds: xr.Dataset, name: Hashable) -> TimeAxis:
    """Read a one-dimensional time variable as a ``TimeAxis``.

    If its stamps are irregular or have gaps, the middles of its bounds are used
    instead, provided that those have a regular step.
    """
    axis = read_time_axis(name, stamps := ds.variables[name])
    # Reading bounds may open every file, and cannot improve on gapless stamps.
    if axis.is_gapless or (dates := as_dates(stamps)) is None:
        return axis
    if (shifts := seconds_to_middles(ds, name, dates)) is None:
        return axis
    bounded = read_time_axis(name, xr.Variable(stamps.dims, shifted(dates, shifts)))
    return axis if bounded.irregular else bounded


def read_time_axis(name: Hashable, variable: xr.Variable) -> TimeAxis:
    """Read ``(time,)`` stamps as a ``TimeAxis``, without regard to any bounds."""
    if variable.isnull().any():
        raise ValueError(
            Message(
                "{name!r} has missing times. Drop those samples first, as with "
                "{dropping}.",
                name=name,
                dropping=dropping_missing(name, variable.dims[0]),
            )
        )
    if variable.size == 1:  # A single time may be a dummy, as in WRF's static files.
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
    """Count sorted, distinct dates in months; None unless all mark one point of a month."""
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
    """Build the time axis of increasing month numbers that start at 0.

    The step is their smallest difference if that divides them all, or else one month.
    """
    step = int(np.diff(months).min())
    if (months % step).any():
        step = 1
    count, unit = (step // 12, "year") if step % 12 == 0 else (step, "month")
    return TimeAxis(months // step, f"{count} {unit}{'s' * (count > 1)}")


def _restarting(dates: Array, period: str) -> TimeAxis | None:
    """Count multi-day composites that restart each ``period``, "month" or "year".

    Examples are dekads, and 8-day composites that restart on 1 January. ``dates`` are
    sorted and distinct. Returns None if they fit no such scheme.
    """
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
        # Stamps may be off by one day, as after a leap day. The period's last composite
        # is exempt, since its length differs.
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
    """Count increasing times in steps of a fixed length; None if no step fits.

    ``elapsed`` is the time since the first, in ``units``, and ``seconds`` is the length
    of one such unit if it is known.
    """
    lattice = find_lattice(elapsed, JITTER)
    if lattice is None or lattice.adjacent_share < _LEAST_ADJACENT:
        return None
    if seconds is None:
        return TimeAxis(lattice.positions, f"{lattice.step:g} {units}".strip())
    step = lattice.step * seconds
    # Round the step to whole days, hours, minutes or seconds, if the jitter allows.
    error = 2 * lattice.residual * seconds / lattice.positions[-1] + 1e-9 * step
    for unit in 86400, 3600, 60, 1:
        if step > unit / 2 and abs(step - round(step / unit) * unit) <= 2 * error:
            step = round(step / unit) * unit
            break
    return TimeAxis(lattice.positions, format_duration(step), step)
