"""Read times that are no dates, such as hours into a run, in the units of a fit."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.values.units import require_same_units
from xsbss._kernels.temporal import SECONDS_IN
from xsbss._typing import Array, Floats

#: Stands for the units of timedeltas, which :func:`as_numbers` counts in seconds.
_TIMEDELTA = "timedelta"
_SECONDS_IN = SECONDS_IN | {_TIMEDELTA: 1.0}


def as_numbers(times: Array) -> Floats:
    """Return numbers as floats, and timedeltas in seconds."""
    if times.dtype.kind == "m":
        return np.asarray(times / np.timedelta64(1, "s"))
    return times.astype(float)


def units_of_times(times: xr.Variable) -> str:
    """Return the units of numbers or timedeltas; "" if numbers state none."""
    return _TIMEDELTA if times.dtype.kind == "m" else attribute(times, "units")


def units_lasting(seconds: float) -> str | None:
    """Return the name of the unit that lasts this many seconds, if there is one."""
    return next((x for x, s in SECONDS_IN.items() if math.isclose(s, seconds)), None)


def in_units(name: Hashable, times: xr.Variable, units: str) -> Floats:
    """Return numbers or timedeltas as floats in ``units``, from :func:`units_of_times`.

    Fixed durations, such as minutes and hours, are converted. Numbers that state no
    units are taken to be in ``units``. Times that cannot be converted are refused.
    """
    own, values = units_of_times(times), as_numbers(times.values)
    given, wanted = (_SECONDS_IN.get(x.lower()) for x in (own, units))
    if given and wanted:
        return values if given == wanted else values * given / wanted
    if own == _TIMEDELTA:
        raise ValueError(
            f"{name!r} holds timedeltas, but the model's times are numbers "
            f"{f'in {units!r}' if units else 'without units'}. Give the same kind."
        )
    if units == _TIMEDELTA:
        raise ValueError(
            f"{name!r} holds numbers, but the model's times are timedeltas. Give "
            "timedeltas, or numbers with an attribute units such as 'hours'."
        )
    if own and units:
        require_same_units(name, (own, "these data"), (units, "the model"))
    return values
