"""Finding the time dimension, and the variable that holds the times."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from xsbss._cf.attributes import holds_dates
from xsbss._cf.inventory import Inventory
from xsbss._cf.options import DataOptions
from xsbss._checks import quoted


def find_time(
    inventory: Inventory, options: DataOptions, dims: list[Hashable]
) -> tuple[Hashable | None, Hashable | None]:
    """Return the time dimension and the variable of times; for a list, only that."""
    if options.time is False:
        return None, None
    times, sited = _time_variables(inventory), _dimensions_of_sites(inventory, options)
    # A list has one dimension, along which both the places and the times change.
    main = [dim for dim in dims if dim in sited or inventory.sizes[dim] > 1]
    listed = main[0] if len(main) == 1 and main[0] in sited else None
    if options.time is None:
        dim = _detected(inventory, options, dims, times, sited - {listed})
    elif options.time in dims:
        dim = options.time
    else:
        dim = _dimension_of(inventory, options.time, dims)
        times[dim] = options.time
    if dim is None:
        _refuse_times_on_several_dimensions(inventory, dims)
        _refuse_doubtful_column(inventory, options, listed)
        return None, None
    name = times.get(dim, dim if dim in inventory.entries else None)
    is_list = dim == listed and name is not None
    return None if is_list else dim, name


def _time_variables(inventory: Inventory) -> dict[Hashable, Hashable]:
    """Return the best variable of times along each dimension that has one."""

    def merit(name: Hashable) -> tuple[bool, bool, bool]:
        called_time = inventory.by_name[name] == "time"
        return (
            name in inventory.sizes,
            holds_dates(inventory[name].variable),
            called_time,
        )

    names = [
        n
        for n, role in inventory.roles.items()
        if role == "time" and inventory[n].variable.ndim == 1
    ]
    times: dict[Hashable, Hashable] = {}
    for name in sorted(names, key=merit, reverse=True):
        times.setdefault(inventory[name].dims[0], name)
    return times


def _dimensions_of_sites(inventory: Inventory, options: DataOptions) -> set[Hashable]:
    if options.space == ():
        return set()
    names = options.coords or [
        n for n, role in inventory.roles.items() if role != "time"
    ]
    along = {
        dim
        for name in names
        if name in inventory.entries
        for dim in inventory[name].dims
    }
    return along | set(options.space or ())


def _detected(
    inventory: Inventory,
    options: DataOptions,
    dims: list[Hashable],
    times: dict[Hashable, Hashable],
    sited: set[Hashable],
) -> Hashable | None:
    """Prefer a dimension that is time itself to one that merely has times along it."""
    free = [dim for dim in dims if dim not in (options.space or ())]
    own = [d for d in free if times.get(d) == d or inventory.by_name[d] == "time"]
    # Dates along the sites of a larger array, such as when each opened, are no axis.
    dated = [d for d in dims if times.get(d, d) != d and d not in sited]
    candidates = own or dated
    long = [dim for dim in candidates if inventory.sizes[dim] > 1]
    if len(long) > 1:
        raise ValueError(
            f"{quoted(long)} all look like time. Name one with time=, and give the "
            "others to pool= or stack=, or select from them."
        )
    return next(iter(long or candidates), None)


def _dimension_of(
    inventory: Inventory, name: Hashable, dims: list[Hashable]
) -> Hashable:
    along = inventory[name].dims if name in inventory.entries else ()
    if len(along) != 1 or along[0] not in dims:
        raise ValueError(
            f"time={name!r} is neither one of the dimensions {quoted(dims)} nor a "
            "variable along one of them."
        )
    return along[0]


def _refuse_times_on_several_dimensions(
    inventory: Inventory, dims: list[Hashable]
) -> None:
    """Refuse trajectories and the like, which would pass for a grid without time."""
    for name, role in inventory.roles.items():
        along = [dim for dim in inventory[name].dims if dim in dims]
        holds_times = inventory[name].is_coordinate or inventory.by_name[name] == "time"
        if role == "time" and holds_times and len(along) > 1:
            raise ValueError(
                f"The times {name!r} vary along {quoted(along)}. Make the data a list "
                f"of observations, as with ds.stack(sample={along!r}).dropna('sample', "
                f"subset=[{name!r}]), or pass time=False to ignore them."
            )


def _refuse_doubtful_column(
    inventory: Inventory, options: DataOptions, listed: Hashable | None
) -> None:
    """Refuse a list whose column t or year, with few values, may hold its times."""
    for name, entry in inventory.entries.items():
        column, chosen = entry.variable, name in (options.variables or ())
        if column.dims != (listed,) or entry.is_coordinate or chosen:
            continue
        if inventory.by_name[name] == "time":
            if 1 < len(np.unique(column.values)) <= column.size / 2:
                raise ValueError(
                    f"{name!r} could hold the times or a variable. Pass time={name!r} "
                    "or time=False."
                )
