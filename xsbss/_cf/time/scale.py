"""Express any time, such as a prediction's target, in the data's time steps."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xsbss._cf.arrays import refuse_missing
from xsbss._cf.attributes import attribute
from xsbss._cf.layout import Layout
from xsbss._cf.time.dates import as_dates, dates_like, seconds_between
from xsbss._cf.time.durations import as_numbers, in_units, units_of_times
from xsbss._cf.time.time_axis import TimeAxis
from xsbss._cf.time.timestamps import (
    bounds_name,
    seconds_to_middles,
    shifts_name,
    with_bounds_assumed,
)
from xsbss._typing import Array, Floats


class TargetTimes(NamedTuple):
    """The times of a prediction's targets. All three parts have the targets' dimensions."""

    #: The times in the data's steps, which may be fractional.
    steps: xr.Variable
    #: The times that label the result: as they were given, but text becomes dates.
    labels: xr.Variable
    #: The times as the data would hold them, under the data's name, for the baseline.
    frame: xr.Dataset


@dataclass(frozen=True, eq=False)
class TimeScale:
    """A mapping from any time to a fractional number of the data's steps.

    It interpolates linearly between the data's stamps, and extrapolates by the mean
    length of a step. For irregular times, one step is the median gap.
    """

    #: The name that targets give their times, and the data's variable of times.
    name: Hashable | None
    variable_name: Hashable | None
    #: The data's distinct times in order, decoded if they are dates, and their steps.
    stamps: Array
    steps: Floats
    #: ``(time,)``: the step of each of the data's times, in the data's order.
    own: Floats
    #: The step in words.
    label: str
    #: The data's coordinates, with any time bounds.
    frame: xr.Dataset

    @classmethod
    def of(cls, frame: xr.Dataset, layout: Layout, axis: TimeAxis) -> TimeScale:
        """Build the scale from a field's coordinates, layout and time axis."""
        variable = frame.variables.get(layout.time_variable)
        stamps: Array = axis.steps
        if variable is not None and len(stamps) > 1:
            stamps = variable.values if (dates := as_dates(variable)) is None else dates
        # A single time may be a dummy, so it is not decoded.
        elif variable is not None:
            stamps = variable.values.ravel()
        steps, first, places = np.unique(axis.steps.astype(float), True, True)
        stamps, label = stamps[first], axis.label
        if axis.irregular:
            elapsed = _elapsed(stamps[0], stamps)
            steps, label = elapsed / np.median(np.diff(elapsed)), "the median gap"
        return cls(
            layout.time_name,
            layout.time_variable,
            stamps,
            steps,
            steps[places],
            label,
            frame,
        )

    @property
    def _variable(self) -> xr.Variable:
        """The data's times as they are stored, or their count if nothing holds them."""
        return self.frame.variables.get(
            self.variable_name, xr.Variable("time", self.stamps)
        )

    def read(self, at: xr.Dataset, name: Hashable) -> TargetTimes:
        """Read the variable ``name`` of the targets by the rules of the data's times."""
        given = at.variables[name].to_base_variable()
        refuse_missing(name, given)
        if self.stamps.dtype.kind in "MO":
            return self._read_dates(at, name, given)
        if given.dtype.kind not in "iufm":
            kind = "timedeltas" if self.stamps.dtype.kind == "m" else "numbers"
            raise ValueError(
                f"{name!r} in at holds {given.dtype} values, but the data's times are "
                f"{kind}, such as {self.stamps[0]}. Give the same kind."
            )
        units = units_of_times(self._variable)
        values, known = in_units(name, given, units), as_numbers(self.stamps)
        steps = self._in_steps(values - known[0], known - known[0])
        own = self.name if self.variable_name is None else self.variable_name
        frame = xr.Dataset(coords={own: (given.dims, values, {"units": units})})
        return TargetTimes(xr.Variable(given.dims, steps), given, frame)

    def _read_dates(
        self, at: xr.Dataset, name: Hashable, given: xr.Variable
    ) -> TargetTimes:
        """Read dates in the data's calendar.

        A target is stamped as the data are: if the data's stamps end their months, the
        target's ends its month. If the targets and the data both have time bounds, the
        middles of the bounds are compared instead.
        """
        own, start = self._variable, self.stamps[0]
        stated = given.copy(deep=False)
        # Undecoded numbers default to the data's units and calendar.
        if own.dtype.kind in "iuf":
            for key in "units", "calendar":
                stated.attrs[key] = attribute(given, key) or attribute(own, key)
        if (dates := dates_like(stated, start)) is None:
            raise ValueError(
                f"{name!r} in at must hold dates that the data's calendar has, such as "
                f"'{str(start)[:10]}', but has {given.values.flat[0]!r}."
            )
        read = xr.Variable(given.dims, dates)
        frame = xr.Dataset(coords={self.variable_name: read})
        wanted, known = _elapsed(start, dates), _elapsed(start, self.stamps)
        ours = self._to_middles()
        original = None if ours is None else as_dates(stated)
        theirs = None if original is None else seconds_to_middles(at, name, original)
        if ours is not None and theirs is not None:
            wanted, known = wanted + theirs, known + ours
            frame[shifts_name(self.variable_name)] = given.dims, theirs
        elif ours is not None or bounds_name(self.frame, self.variable_name):
            frame = with_bounds_assumed(frame, self.variable_name)
        steps = xr.Variable(given.dims, self._in_steps(wanted, known))
        same_kind = type(given.values.flat[0]) is type(dates.flat[0])
        return TargetTimes(steps, given if same_kind else read, frame)

    def _to_middles(self) -> Floats | None:
        """Return the seconds from each of ``stamps`` to the middle of its bounds, if any."""
        _, first, places = np.unique(self.own, True, True)
        shifts = seconds_to_middles(self.frame, self.variable_name, self.stamps[places])
        return None if shifts is None else shifts.ravel()[first]

    def _in_steps(self, wanted: Floats, known: Floats) -> Floats:
        """Convert times of any shape to steps, given the ``known`` time of each step."""
        if len(known) == 1:
            return np.asarray(wanted - known[0])
        beyond = wanted - np.clip(wanted, known[0], known[-1])
        steps = np.interp(wanted, known, self.steps)
        steps = steps + beyond * self.steps[-1] / (known[-1] - known[0])
        # Snap to the nearest stamp, which a target may miss by rounding if it was
        # written in other units or in single precision.
        whole = np.interp(steps, self.steps, np.arange(len(known))).round().astype(int)
        near = np.abs(steps - self.steps[whole]) < 1e-4
        return np.asarray(np.where(near, self.steps[whole], steps))


def _elapsed(start: Array, times: Array) -> Floats:
    """Return the time since ``start``: in seconds, or for plain numbers in their units."""
    if times.dtype.kind in "iuf":
        return as_numbers(times) - float(start)
    return seconds_between(start, times)
