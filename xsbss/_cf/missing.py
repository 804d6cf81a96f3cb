"""Refuse empty or missing coordinates among the targets (``at``) of a prediction."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsbss._checks import dropping_missing
from xsbss._messages import Message

#: The magnitude beyond which a coordinate is taken for a fill value. The usual large
#: fill values start at 1e20, or just below it after rounding.
LARGEST_COORDINATE = 9e19


def refuse_missing(name: Hashable, variable: xr.Variable) -> None:
    """Raise if a coordinate in ``at`` has no values, or holds NaN, NaT or a fill value."""
    missing = variable.isnull().values
    if variable.dtype.kind in "iuf":
        missing = ~(np.abs(variable.values) < LARGEST_COORDINATE)
    if not variable.size:
        raise ValueError(f"{name!r} in at is empty. Give at least one value.")
    if missing.any():
        how = "Drop them"
        if variable.ndim == 1:
            how += Message(
                ", as with {dropping}",
                dropping=dropping_missing(name, variable.dims[0]),
            )
        raise ValueError(
            Message(
                "{name!r} in at is missing at {count:,} of {size:,} points. {how}.",
                name=name,
                count=missing.sum(),
                size=missing.size,
                how=how,
            )
        )
