"""Format coordinates and their values for labels and captions."""

import re
from typing import Any

import numpy as np

from xsbss._cf.space.locations import Location


def in_words(value: Any) -> str:
    """Format one coordinate value, without trailing zeros or a time of midnight."""
    value = np.asarray(value)[()] if isinstance(value, np.ndarray) else value
    if isinstance(value, np.datetime64) or hasattr(value, "isoformat"):
        text = str(value).replace("T", " ")
        return re.sub(r"(( 00:00)?:00)?(\.0*)?$", "", text)
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'h'):g} h"
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if abs(float(value)) >= 1e5 else f"{value:.6g}"
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def with_units(name: object, units: object) -> str:
    """Return an axis label in xarray's style: ``name [units]``."""
    return f"{name} [{units}]" if units else str(name)


def location_label(location: Location) -> str:
    """Return the axis label for one of the sites' coordinates."""
    direction = {"lon": "_east", "lat": "_north"}.get(location.role, "")
    units = location.units + direction * (location.units == "degrees")
    return with_units(location.name, units)


def in_degrees(value: float, role: str) -> str:
    """Format a longitude (``role="lon"``) or a latitude (``"lat"``) with its hemisphere.

    Examples
    --------
    >>> [in_degrees(x, "lon") for x in (0, 60.5, 180, 300)], in_degrees(-45, "lat")
    (['0°', '60.5°E', '180°', '60°W'], '45°S')
    """
    value = round((value + 180) % 360 - 180 if role == "lon" else value, 8)
    side = {"lon": "WE", "lat": "SN"}[role][int(value > 0)]
    return f"{abs(value):.10g}°{side if value % 180 else ''}"
