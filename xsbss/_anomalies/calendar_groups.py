"""Reading names such as "time.season", which ``model.by`` and a plot's ``at=`` take."""

from collections.abc import Hashable

import xarray as xr

from xsbss._anomalies.date_reading import DateReading, group_labels
from xsbss._cf.layout import Layout
from xsbss._cf.time.dates import as_dates
from xsbss._checks import quoted

_PARTS = "season", "month", "year", "dayofyear", "day", "hour"


def is_calendar_group(name: object, layout: Layout) -> bool:
    """Whether a name is that of the data's times, a dot and a further word."""
    times = {str(x) for x in (layout.time, layout.time_variable) if x is not None}
    return isinstance(name, str) and name.rpartition(".")[0] in times


def calendar_group(name: Hashable, ds: xr.Dataset, layout: Layout) -> xr.Variable:
    """Return each time's label under a name such as "time.season".

    The times are read as ``anomalies=`` reads them, so a stamp at the end of its bounds
    belongs to the interval before.
    """
    time, _, part = str(name).rpartition(".")
    if part not in _PARTS:
        raise ValueError(
            f"{name!r} is no calendar group. After '{time}.', write one of {quoted(_PARTS)}."
        )
    times = ds.variables.get(layout.time_variable)
    if times is None or (stamps := as_dates(times)) is None:
        raise ValueError(
            f"{name!r} needs dates, but {time!r} holds none. Give the data a time "
            "coordinate with dates."
        )
    reading = DateReading.of(part, ds, layout.time_variable, stamps)
    dates = reading.read(ds, layout.time_variable, stamps).grouped
    return xr.Variable(times.dims, group_labels(part, dates).reshape(times.shape))
