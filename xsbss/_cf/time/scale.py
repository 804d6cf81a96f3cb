"""Express any time, such as a prediction's target, in the data's time steps."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.inventory import Entry
from xsbss._cf.layout import Layout
from xsbss._cf.time.dates import as_dates, as_numbers, dates_like, seconds_between
from xsbss._cf.time.time_axis import TimeAxis
from xsbss._cf.values.units import require_same_units
from xsbss._typing import Array, Floats


@dataclass(frozen=True, eq=False)
class TimeScale:
    """A mapping from any time to a fractional number of the data's steps.

    It interpolates linearly between the data's stamps, and extrapolates by the mean
    length of a step. For irregular times, one step is the median gap.
    """

    name: Hashable | None
    #: The data's distinct times in order, decoded if they are dates, and their steps.
    stamps: Array
    steps: Floats
    #: ``(time,)``: the step of each of the data's times, in the data's order.
    own: Floats
    #: The step in words.
    label: str
    #: The data's own times as they are stored, if a variable holds them.
    variable: xr.Variable | None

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
        return cls(layout.time_name, stamps, steps, steps[places], label, variable)

    def read(self, entry: Entry) -> xr.Variable:
        """Read the targets' times in the data's form: dates, durations or numbers."""
        name, variable, like = (
            entry.name,
            entry.variable.to_base_variable(),
            self.stamps,
        )
        values, own, units = (
            variable.values,
            self.variable,
            attribute(variable, "units"),
        )
        if like.dtype.kind in "MO":
            if own is not None and own.dtype.kind in "iuf" and not units:
                variable = xr.Variable(variable.dims, values, own.attrs)
            if (dates := dates_like(variable, like.flat[0])) is None:
                raise ValueError(
                    f"{name!r} in at must hold dates that the data's calendar has, such as "
                    f"'{str(like[0])[:10]}', but has {values.flat[0]!r}."
                )
            return xr.Variable(variable.dims, dates)
        numbers = like.dtype.kind in "iuf"
        if values.dtype.kind not in ("iuf" if numbers else like.dtype.kind):
            raise ValueError(
                f"{name!r} in at holds {values.dtype} values, but the data's times are "
                f"{'numbers' if numbers else like.dtype}, such as {like[0]}. Give the "
                "same kind."
            )
        if units and own is not None and (ours := attribute(own, "units")):
            require_same_units(name, (units, "at"), (ours, "the model's data"))
        return xr.Variable(variable.dims, values, variable.attrs)

    def __call__(self, times: Array) -> Floats:
        """Convert times, in the form that :meth:`read` gives, to steps of the same shape."""
        known, wanted = (_elapsed(self.stamps[0], x) for x in (self.stamps, times))
        if len(known) == 1:
            return wanted
        beyond = wanted - np.clip(wanted, 0, known[-1])
        steps = (
            np.interp(wanted, known, self.steps) + beyond * self.steps[-1] / known[-1]
        )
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
