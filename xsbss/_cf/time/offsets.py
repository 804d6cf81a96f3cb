"""Compare two records whose stamps differ, but which may stand for the same times.

ERA5, for one, stamps its monthly means of temperature at 00:00 and of rain at 06:00.
Each record is a sorted array ``(time,)`` of dates.
"""

import numpy as np

from xsbss._cf.time.dates import calendar_field, seconds_between
from xsbss._kernels.temporal import format_duration
from xsbss._typing import Array


def are_same_months(first: Array, second: Array) -> bool:
    """Whether both records have one date in each of the same several months."""
    ours, theirs = (
        12 * calendar_field(x, "year") + calendar_field(x, "month")
        for x in (first, second)
    )
    return np.array_equal(ours, theirs) and len(np.unique(ours)) == len(ours) > 1


def offset_between(first: Array, second: Array) -> str | None:
    """Say where the second record is stamped, as in "6h after"; None unless within a step."""
    if len(first) != len(second) or len(first) < 2:
        return None
    offsets = seconds_between(first, second)
    step = seconds_between(first[:-1], first[1:]).max()
    if not 0 < (size := float(np.abs(offsets).max())) <= step:
        return None
    side = "after" if offsets.mean() > 0 else "before"
    return f"{'up to ' * bool(np.ptp(offsets))}{format_duration(size)} {side}"
