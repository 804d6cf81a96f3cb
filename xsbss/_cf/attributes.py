"""What a variable says of itself, wherever xarray has put that."""

import cftime
import xarray as xr


def attribute(variable: xr.Variable, name: str) -> str:
    """Return a text attribute, which xarray may have moved to the encoding."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def holds_dates(variable: xr.Variable) -> bool:
    """Whether the values are datetime64 or cftime dates."""
    if variable.dtype.kind != "O" or not variable.size:
        return bool(variable.dtype.kind == "M")
    return isinstance(variable[(0,) * variable.ndim].values.item(), cftime.datetime)
