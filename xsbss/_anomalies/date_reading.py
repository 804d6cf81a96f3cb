"""Turning time stamps into dates, by the rules that a fit learnt from its own times.

A stamp is the value of the time coordinate. It may lie anywhere within its time bounds,
and may jitter about a regular step.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xsbss._cf.time.dates import (
    DAY,
    calendar_field,
    month_so_far,
    seconds_of_day,
    shifted,
)
from xsbss._cf.time.time_axis import read_time_axis
from xsbss._cf.time.timestamps import Rounding, bounds_name, seconds_to_middles
from xsbss._typing import Array, Floats

SEASONS = np.array(["DJF", "MAM", "JJA", "SON"])

#: The most seconds by which a shift that suits the usual month misses the middle of
#: another. Half of February is a day and a half shorter than half of January.
_MONTHS_VARY = 2 * DAY


def group_labels(by: str, dates: Array) -> Array:
    """Return the calendar group of each date."""
    if by == "season":
        return np.asarray(SEASONS[calendar_field(dates, "month") % 12 // 3])
    return np.zeros(dates.shape, int) if by == "mean" else calendar_field(dates, by)


class Dates(NamedTuple):
    """The dates that some time stamps stand for, as flat arrays."""

    #: The dates that decide the calendar group; and the middles of the time bounds, at
    #: which the harmonics, the trend and the period are evaluated.
    grouped: Array
    middles: Array
    #: The seconds from each stamp to the middle of its bounds.
    shifts: Floats


@dataclass(frozen=True)
class DateReading:
    """The rules by which a fit read its time stamps.

    A model keeps them, since other data may be too few to show their jitter, or may
    have lost their bounds.
    """

    #: The fit's time step in words, and how it rounded any jitter away.
    step: str
    rounding: Rounding | None = None
    #: The usual seconds from a stamp to the middle of its bounds.
    to_middle: float = 0.0
    #: Whether a stamp before the middle of its bounds decides the group itself. True
    #: where that groups the times as the middles do, since users expect the labels of
    #: their own stamps.
    stamps_name_groups: bool = True

    @classmethod
    def of(cls, by: str, ds: xr.Dataset, name: Hashable, stamps: Array) -> Self:
        """Learn the rules from the fit's own stamps, for the calendar grouping ``by``."""
        shifts = seconds_to_middles(ds, name, stamps)
        usual = 0.0 if shifts is None else float(np.median(shifts))
        readings = []
        for by_stamps in True, False:
            dates = cls("", None, usual, by_stamps)._grouped(stamps, shifts)
            axis = read_time_axis(name, xr.Variable("time", dates))
            reading = cls(axis.label, axis.rounding, usual, by_stamps)
            if shifts is None:
                return reading
            readings.append(reading)
        labels = [group_labels(by, x.read(ds, name, stamps).grouped) for x in readings]
        pairs = len(set(zip(*(x.tolist() for x in labels), strict=True)))
        return readings[not pairs == len(set(labels[0])) == len(set(labels[1]))]

    def read(self, ds: xr.Dataset, name: Hashable, stamps: Array) -> Dates:
        """Read the ``stamps`` of the variable ``name``, with any bounds that ``ds`` holds."""
        shifts = seconds_to_middles(ds, name, stamps)
        stamps = stamps.ravel()
        if shifts is None and self.to_middle and bounds_name(ds, name):
            shifts = self._usual_shifts(stamps)
        grouped = self._grouped(stamps, None if shifts is None else shifts.ravel())
        # A few times of many may happen to look regular, so only the fit's step counts.
        axis = read_time_axis(name, xr.Variable("time", grouped))
        if rounding := (axis.label == self.step and axis.rounding) or self.rounding:
            grouped = rounding(grouped)
        if shifts is None:
            return Dates(grouped, grouped, np.zeros(len(stamps)))
        return Dates(grouped, shifted(stamps, shifts.ravel()), shifts.ravel())

    def _grouped(self, stamps: Array, shifts: Floats | None) -> Array:
        """Return the dates that decide the calendar groups, before rounding."""
        if shifts is None:
            return stamps
        return shifted(
            stamps, np.minimum(shifts, 0) if self.stamps_name_groups else shifts
        )

    def is_usual(self, stamps: Array) -> bool:
        """Whether stamps lie at the same point of their month, day or hour as the fit's."""
        if self.step == "1 month":
            return bool((np.abs(self._off_the_middle(stamps)) <= _MONTHS_VARY).all())
        # Only stamps on the edges of intervals that divide a day can be recognised.
        length = 2 * abs(self.to_middle)
        return DAY % length == 0 and not (seconds_of_day(stamps) % length).any()

    def _usual_shifts(self, stamps: Array) -> Floats:
        """Guess the seconds from each stamp to its middle, for times without bounds."""
        shifts = np.full(len(stamps), self.to_middle)
        if self.step != "1 month":
            return shifts
        errors = self._off_the_middle(stamps)
        return np.asarray(shifts - errors * (np.abs(errors) <= _MONTHS_VARY))

    def _off_the_middle(self, stamps: Array) -> Floats:
        """Return the seconds by which the usual shift overshoots the middle of a month."""
        gone, length = month_so_far(
            shifted(stamps, np.full(len(stamps), self.to_middle))
        )
        return np.asarray(gone - length / 2)
