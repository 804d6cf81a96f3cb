"""Finding the time dimension, and the variable that holds the times."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xsbss._checks import quoted
from xsbss._field.conventions import Roles, holds_dates, role_of_dimension
from xsbss._field.options import Options


def find_time(
    ds: xr.Dataset, options: Options, dims: list[Hashable], roles: Roles
) -> tuple[Hashable | None, Hashable | None]:
    """Return the time dimension and its clock; for a list, only the clock."""
    if options.time is False:
        return None, None
    clocks, sited = _clocks(ds, roles), _dimensions_of_sites(ds, options, roles)
    # A list has one dimension, along which both the places and the times change.
    main = [dim for dim in dims if dim in sited or ds.sizes[dim] > 1]
    listed = main[0] if len(main) == 1 and main[0] in sited else None
    if options.time is None:
        dim = _detected(ds, options, dims, clocks, sited - {listed})
    elif options.time in dims:
        dim = options.time
    else:
        dim = _dimension_of(ds, options.time, dims)
        clocks[dim] = options.time
    if dim is None:
        _refuse_times_on_several_dimensions(ds, dims, roles)
        _refuse_doubtful_column(ds, options, listed)
        return None, None
    clock = clocks.get(dim, dim if dim in ds.variables else None)
    is_list = dim == listed and clock is not None
    return None if is_list else dim, clock


def _clocks(ds: xr.Dataset, roles: Roles) -> dict[Hashable, Hashable]:
    """Return the best variable of times along each dimension that has one."""

    def merit(name: Hashable) -> tuple[bool, bool, bool]:
        called_time = role_of_dimension(name) == "time"
        return name in ds.dims, holds_dates(ds.variables[name]), called_time

    names = [n for n, role in roles.items() if role == "time" and ds[n].ndim == 1]
    clocks: dict[Hashable, Hashable] = {}
    for name in sorted(names, key=merit, reverse=True):
        clocks.setdefault(ds[name].dims[0], name)
    return clocks


def _dimensions_of_sites(
    ds: xr.Dataset, options: Options, roles: Roles
) -> set[Hashable]:
    if options.space == ():
        return set()
    names = options.coords or [n for n, role in roles.items() if role != "time"]
    along = {dim for name in names if name in ds.variables for dim in ds[name].dims}
    return along | set(options.space or ())


def _detected(
    ds: xr.Dataset,
    options: Options,
    dims: list[Hashable],
    clocks: dict[Hashable, Hashable],
    sited: set[Hashable],
) -> Hashable | None:
    """Prefer a dimension that is time itself to one that merely has times along it."""
    free = [dim for dim in dims if dim not in (options.space or ())]
    own = [d for d in free if clocks.get(d) == d or role_of_dimension(d) == "time"]
    # Dates along the sites of a larger array, such as when each opened, are no axis.
    dated = [d for d in dims if clocks.get(d, d) != d and d not in sited]
    candidates = own or dated
    long = [dim for dim in candidates if ds.sizes[dim] > 1]
    if len(long) > 1:
        raise ValueError(
            f"{quoted(long)} all look like time. Name one with time=, and give the "
            "others to pool= or stack=, or select from them."
        )
    return next(iter(long or candidates), None)


def _dimension_of(ds: xr.Dataset, clock: Hashable, dims: list[Hashable]) -> Hashable:
    along = ds.variables[clock].dims if clock in ds.variables else ()
    if len(along) != 1 or along[0] not in dims:
        raise ValueError(
            f"time={clock!r} is neither one of the dimensions {quoted(dims)} nor a "
            "variable along one of them."
        )
    return along[0]


def _refuse_times_on_several_dimensions(
    ds: xr.Dataset, dims: list[Hashable], roles: Roles
) -> None:
    """Refuse trajectories and the like, which would pass for a grid without time."""
    for name, role in roles.items():
        along = [dim for dim in ds[name].dims if dim in dims]
        is_clock = name in ds.coords or role_of_dimension(name) == "time"
        if role == "time" and is_clock and len(along) > 1:
            raise ValueError(
                f"The times {name!r} vary along {quoted(along)}. Make the data a list "
                f"of observations, as with ds.stack(sample={along!r}).dropna('sample', "
                f"subset=[{name!r}]), or pass time=False to ignore them."
            )


def _refuse_doubtful_column(
    ds: xr.Dataset, options: Options, listed: Hashable | None
) -> None:
    """Refuse a list whose column t or year, with few values, may hold its times."""
    for name, column in ds.data_vars.variables.items():
        if column.dims != (listed,) or name in (options.variables or ()):
            continue
        if role_of_dimension(name) == "time":
            if 1 < len(np.unique(column.values)) <= column.size / 2:
                raise ValueError(
                    f"{name!r} could hold the times or a variable. Pass time={name!r} "
                    "or time=False."
                )
