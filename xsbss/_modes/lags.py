"""The kernels of ``modes``: checking the user's, and choosing the default lags."""

from collections.abc import Sequence

import numpy as np

from xsbss._cf.time.time_axis import TimeAxis
from xsbss._kernels.base import Kernel, SameSite, Timing, parts_of
from xsbss._kernels.temporal import Lag
from xsbss._messages import Message
from xsbss._typing import Ints

#: The longest default lag: a year of monthly data.
_LONGEST = 12
#: No default lag exceeds this share of the times, so that each has many pairs.
_SHARE = 1 / 4


def check_lags(kernels: Sequence[Kernel], timing: Timing) -> None:
    """Refuse a kernel that pairs places, or that has no lag within the record."""
    for kernel in kernels:
        parts = parts_of(kernel, timing)
        if any(part.spatial != SameSite() for part in parts):
            raise ValueError(
                Message(
                    "{kernel!r} pairs places, but a mode's series has none. Pass only "
                    "lags in {kernels=}, such as Lag(1) or LagRing(0, 6).",
                    kernel=kernel,
                )
            )
        if not any(lag for part in parts for lag in part.lags):
            raise ValueError(
                f"{kernel!r} pairs no two times of this record, whose longest lag is "
                f"{timing.span} steps. Use lags from 1 to well under that, or a longer "
                "record."
            )


def refuse_irregular(name: object, axis: TimeAxis) -> None:
    """Raise if the times ``name`` have no regular step."""
    if axis.irregular:
        raise ValueError(
            f"The times in {name!r} are irregular, so a lag has no meaning. Resample "
            "them to a regular step, or replace them by whole step numbers."
        )


def default_lags(steps: Ints) -> list[Kernel]:
    """Return the default lags that pair any of the ``steps``, the times that hold data."""
    longest = int(np.clip(len(steps) * _SHARE, 1, _LONGEST))
    lags = [k for k in range(1, longest + 1) if np.isin(steps + k, steps).any()]
    if not lags:
        raise ValueError(
            Message(
                "No two times with data are within {longest} steps of each other. Pass "
                "longer lags in {kernels=}, or average the data over longer steps.",
                longest=longest,
            )
        )
    return list(map(Lag, lags))
