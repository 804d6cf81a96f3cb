"""Find the time that a stamp stands for: the middle of its bounds, without jitter.

A stamp is a time as the file gives it, and its cell is the interval between its CF
bounds. Jitter is the small error by which stamps miss their regular step.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.time.dates import (
    DAY,
    as_dates,
    month_so_far,
    seconds_between,
    seconds_of_day,
    shifted,
)
from xsbss._typing import Array, Floats

#: The share of a cell's length by which a stamp may lie outside it, or the cell overlap
#: the next. Beyond it, the bounds belong to other times, or to running totals.
_SLACK = 0.1


def bounds_name(ds: xr.Dataset, name: Hashable) -> str:
    """Return the name that a time variable gives for its bounds, which may be absent."""
    return attribute(ds.variables[name], "bounds")


def with_bounds_loaded(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Return the data with any lazy bounds of a time variable in memory."""
    bounds = ds.variables.get(bounds_name(ds, name))
    if bounds is None or bounds.chunks is None:
        return ds
    ds = ds.copy()
    ds.variables[bounds_name(ds, name)].load()
    return ds


def with_bounds_assumed(ds: xr.Dataset, name: Hashable) -> xr.Dataset:
    """Mark a time variable as having lost its bounds, so that a model assumes its own."""
    times = ds.variables[name].copy(deep=False)
    times.attrs["bounds"] = "__lost__"
    return ds.assign_coords({name: times})


def shifts_name(name: Hashable) -> str:
    """Name the coordinate that holds the seconds from each stamp to its cell's middle.

    It stands in for the bounds on a DataArray, which cannot carry them.
    """
    return f"{name}_to_middle"


def seconds_to_middles(ds: xr.Dataset, name: Hashable, dates: Array) -> Floats | None:
    """Return the seconds from each date to the middle of its bounds.

    ``dates`` are the decoded values of the variable ``name``, and the result has their
    shape. It is None if the bounds are absent, or do not fit the dates.
    """
    stamps = ds.variables[name]
    if (given := ds.variables.get(shifts_name(name))) is not None:
        if given.dims == stamps.dims and given.dtype.kind == "f":
            return np.asarray(given.values)
    bounds = ds.variables.get(bounds_name(ds, name))
    if bounds is None or bounds.size != 2 * stamps.size or not bounds.size:
        return None
    if (
        not set(stamps.dims) < set(bounds.dims)
        or (bounds := bounds.compute()).isnull().any()
    ):
        return None
    # Bounds that were not decoded have their coordinate's units (CF, section 7.1).
    attrs = {key: attribute(stamps, key) for key in ("units", "calendar")}
    values = bounds.transpose(*stamps.dims, ...).values.reshape(-1, 2)
    ends = as_dates(xr.Variable(("time", "end"), values, attrs))
    if ends is None or ends.dtype.kind != dates.dtype.kind:
        return None
    low, high = np.sort(seconds_between(dates.reshape(-1, 1), ends), axis=1).T
    slack = _SLACK * (high - low)
    if (low > slack).any() or (high < -slack).any():
        return None
    start = seconds_between(dates.flat[0], dates.ravel()) + low
    cells = np.unique(np.column_stack([start, high - low]), axis=0)
    overlap = cells[:-1].sum(axis=1) - cells[1:, 0] > _SLACK * cells[1:, 1]
    if overlap.any() and np.ptp(cells[:, 1]) > _SLACK * cells[:, 1].max():
        return None
    return np.asarray((low + high) / 2).reshape(dates.shape)


@dataclass(frozen=True)
class Rounding:
    """A function that removes jitter, by moving dates to the nearest regular date."""

    #: The seconds between regular dates, a divisor of a day; None if they are the
    #: starts of the months.
    unit: int | None
    #: The seconds from midnight to a regular date.
    phase: float
    #: The most seconds by which a date is moved. Dates further off stay as they are.
    tolerance: float

    @classmethod
    def to_months(cls) -> Rounding:
        """Return the rounding for stamps that lie on both sides of the months' starts."""
        return cls(None, 0.0, 4.0 * DAY)

    @classmethod
    def to_step(cls, dates: Array, step: float) -> Rounding | None:
        """Fit the rounding to dates that are about ``step`` seconds apart.

        Returns None if they have no jitter or too much, or the step is not whole
        seconds.
        """
        if step % 1:
            return None
        unit, seconds = math.gcd(int(step), DAY), seconds_of_day(dates)
        errors = _wrapped(seconds - seconds[0], unit)
        if not 0 < (spread := float(np.ptp(errors))) <= unit / 4:
            return None
        phase = seconds[0] + np.median(errors)
        # Round the phase to a whole unit, hour, minute or second, if the jitter allows.
        near = (x for x in (unit, 3600, 60, 1) if abs(_wrapped(phase, x)) <= spread)
        phase -= _wrapped(phase, next(near, 1e-6))
        return cls(unit, float(phase), 2 * spread)

    def __call__(self, dates: Array) -> Array:
        if self.unit is None:
            errors = _wrapped(*month_so_far(dates))
        else:
            errors = _wrapped(seconds_of_day(dates) - self.phase, self.unit)
        return shifted(dates, np.where(np.abs(errors) <= self.tolerance, -errors, 0))


def _wrapped(seconds: Floats, unit: Floats | float) -> Floats:
    """Return the signed distance from the nearest multiple of ``unit``."""
    return np.asarray((seconds + unit / 2) % unit - unit / 2)
