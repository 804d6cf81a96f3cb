"""Find the time dimension, and the variable that holds the times."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from xsbss._cf.attributes import holds_dates
from xsbss._cf.inventory import Entry, Inventory
from xsbss._checks import quoted
from xsbss._messages import Message


def find_time(
    inventory: Inventory, dims: list[Hashable], clues: list[Entry]
) -> tuple[Hashable | None, Hashable | None]:
    """Return the time dimension and the name of the time variable; either may be None.

    A list of observations has a time variable, but no time dimension. ``dims`` are the
    dimensions to choose from, and ``clues`` the coordinates that lie on the variables'
    dimensions.
    """
    chosen = inventory.options.time
    if chosen is False:
        return None, None
    timed = [x for x in clues if x.role == "time"]
    sited = _sites_along(inventory, clues)
    times = _time_variables(inventory, timed, sited)
    # A list has one dimension, along which both the places and the times change.
    main = [dim for dim in dims if dim in sited or inventory.sizes[dim] > 1]
    listed = main[0] if len(main) == 1 and main[0] in sited else None
    if chosen is None:
        dim = _detected(inventory, dims, times, sited - {listed})
    elif chosen in dims:
        dim = chosen
    else:
        along = inventory[chosen].dims if chosen in inventory.entries else ()
        if len(along) != 1 or (dim := along[0]) not in dims:
            raise ValueError(
                Message(
                    "{time=chosen} is neither one of the dimensions {dims} nor a "
                    "variable along one of them.",
                    dims=quoted(dims),
                    chosen=chosen,
                )
            )
        times[dim] = chosen
    if dim is None:
        _refuse_unseen_times(inventory, dims, timed, listed)
        return None, None
    name = times.get(dim, dim if dim in inventory.entries else None)
    is_list = dim == listed and name is not None
    return None if is_list else dim, name


def _time_variables(
    inventory: Inventory, timed: list[Entry], sited: set[Hashable]
) -> dict[Hashable, Hashable]:
    """Map each dimension that has time variables along it to the best one's name.

    ``timed`` are the coordinates whose role is time, and ``sited`` the dimensions along
    which the sites lie.
    """

    def merit(entry: Entry) -> tuple[bool, bool, bool]:
        called_time = inventory.by_name[entry.name] == "time"
        return entry.name in inventory.sizes, holds_dates(entry.variable), called_time

    along = defaultdict(list)
    for x in sorted((x for x in timed if len(x.dims) == 1), key=merit, reverse=True):
        along[x.dims[0]].append(x)
    times = {}
    for dim, entries in along.items():
        # Prefer a variable whose values advance. NEMO's time counter is constant or
        # restarts in each file, while its dates run on.
        least = 2 if dim in sited else inventory.sizes[dim]
        running = (x for x in entries if len(np.unique(x.variable.values)) >= least)
        times[dim] = (next(running, entries[0]) if entries[1:] else entries[0]).name
    return times


def _sites_along(inventory: Inventory, clues: list[Entry]) -> set[Hashable]:
    """Return the dimensions along which the sites lie, by the options or the coordinates."""
    coords, space = inventory.options.coords, inventory.options.space
    places = [x for x in clues if x.role != "time"]
    if coords:
        places = [x for x in inventory.entries.values() if x.name in coords]
    return set() if space == () else set(space or ()).union(*(x.dims for x in places))


def _detected(
    inventory: Inventory,
    dims: list[Hashable],
    times: dict[Hashable, Hashable],
    sited: set[Hashable],
) -> Hashable | None:
    """Detect the time dimension, and refuse several candidates that are longer than 1.

    A dimension that is itself time is preferred to one that only has a time variable
    along it.
    """
    free = [dim for dim in dims if dim not in (inventory.options.space or ())]
    own = [d for d in free if "time" in (inventory.roles.get(d), inventory.by_name[d])]
    # Dates along the sites of a larger array, such as the day on which each station
    # opened, do not make a time axis.
    dated = [d for d in dims if times.get(d, d) != d and d not in sited]
    candidates = own or dated
    long = [dim for dim in candidates if inventory.sizes[dim] > 1]
    if len(long) > 1:
        main, *others = sorted(long, key=inventory.sizes.__getitem__, reverse=True)
        raise ValueError(
            Message(
                "{long} all look like time. Name one, and give the others to {pool=} "
                "or {stack=}, as with {time=main} and {pool=others}; or select from "
                "them.",
                long=quoted(long),
                main=main,
                others=others,
            )
        )
    return next(iter(long or candidates), None)


def _refuse_unseen_times(
    inventory: Inventory, dims: list[Hashable], timed: list[Entry], listed: Hashable
) -> None:
    """Refuse data in which no time axis was found, but a variable seems to hold times.

    ``listed`` is the one dimension of a possible list of observations, or None.
    """
    for x in timed:  # Times on several dimensions, as of trajectories.
        name, along = x.name, [dim for dim in x.dims if dim in dims]
        if (x.is_coordinate or inventory.by_name[name] == "time") and len(along) > 1:
            raise ValueError(
                Message(
                    "The times {name!r} vary along {along}. Make the data a list of "
                    "observations, as with "
                    "{ds}.stack(sample={dims!r}).dropna('sample', subset=[{name!r}]), "
                    "or pass {time=False} to ignore them.",
                    name=name,
                    along=quoted(along),
                    dims=along,
                )
            )
    # A data variable of a list that is named like t or year, and has few distinct
    # values.
    for name, x in inventory.entries.items():
        chosen = x.is_coordinate or name in (inventory.options.variables or ())
        if x.dims == (listed,) and not chosen and inventory.by_name[name] == "time":
            if 1 < len(np.unique(x.variable.values)) <= x.variable.size / 2:
                raise ValueError(
                    Message(
                        "{name!r} could hold the times or a variable. Pass {time=name} "
                        "or {time=False}.",
                        name=name,
                    )
                )
