"""Decide what each dimension of the variables means: time, space, stacked or pooled."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from xsbss._cf.inventory import Inventory
from xsbss._cf.space.find_space import find_locations, find_space
from xsbss._cf.time.find_time import find_time
from xsbss._cf.values.features import MOST_VARIABLES
from xsbss._cf.values.variables import choose_variables
from xsbss._checks import quoted
from xsbss._messages import Argument, Message, joined


@dataclass(frozen=True)
class Layout:
    """The variables to unmix, and the meaning of each of their dimensions."""

    variables: tuple[Hashable, ...]
    #: The time dimension, if any. A list of observations has only a space dimension.
    time: Hashable | None
    #: The variable that holds the times.
    time_variable: Hashable | None
    space: tuple[Hashable, ...]
    #: The dimensions whose entries are replicates, and any leftover ones of length 1.
    pool: tuple[Hashable, ...]
    #: The dimensions whose entries become separate features.
    stack: tuple[Hashable, ...]
    #: The variables that locate the sites, x or longitude first, and their roles.
    locations: tuple[Hashable, ...]
    roles: tuple[str, ...]

    @property
    def is_list(self) -> bool:
        """Whether the data are a list of observations, each with its own time."""
        return self.time is None and self.time_variable is not None

    @property
    def time_name(self) -> Hashable | None:
        """The name by which ``block=`` and the summary refer to time."""
        return self.time_variable if self.time is None else self.time

    @property
    def time_runs_along(self) -> Hashable | None:
        """The dimension along which the times change."""
        return self.space[0] if self.is_list else self.time

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of one feature: pool, time, then space."""
        return (*self.pool, *(() if self.time is None else (self.time,)), *self.space)


def find_layout(inventory: Inventory) -> Layout:
    """Detect the parts of the layout that the options leave open, and refuse ambiguity."""
    layout, named = detect_layout(inventory), inventory.options.pool or ()
    # Leftover dimensions of length 1 stay pooled, which changes nothing.
    if long := [d for d in layout.pool if d not in named and inventory.sizes[d] > 1]:
        raise ValueError(_why_unexplained(inventory, layout, long))
    if layout.time is None and not layout.space:
        raise ValueError(
            Message(
                "The data have neither a time nor a space dimension. Name one with "
                "{time=} or {space=}."
            )
        )
    return layout


def detect_layout(inventory: Inventory) -> Layout:
    """Detect time and space, and list any other dimensions as pooled, after ``pool=``."""
    options, variables = inventory.options, choose_variables(inventory)
    dims = list(dict.fromkeys(d for name in variables for d in inventory[name].dims))
    _check_dimensions(inventory, dims)
    # The clues are the coordinates that lie on the variables' own dimensions.
    clues = [
        x
        for x in inventory.coordinates
        if x.name not in variables and set(x.dims) <= set(dims)
    ]

    stack, pool = options.stack or (), options.pool or ()
    dims = [dim for dim in dims if dim not in stack + pool]
    time, times = find_time(inventory, dims, clues)
    dims = [dim for dim in dims if dim != time]
    locations = find_locations(inventory, dims, clues, variables)
    space = find_space(inventory, dims, locations)
    others = tuple(dim for dim in dims if dim not in space)
    kinds = tuple(inventory.roles.get(name, "") for name in locations)
    return Layout(variables, time, times, space, pool + others, stack, locations, kinds)


def _check_dimensions(inventory: Inventory, dims: list[Hashable]) -> None:
    """Refuse empty or reserved dimensions, and options that name one wrongly or twice."""
    if empty := [dim for dim in dims if inventory.sizes[dim] == 0]:
        raise ValueError(
            f"The dimension {empty[0]!r} is empty. If you selected a slice, check "
            "its order: a descending coordinate needs a descending slice."
        )
    if "component" in dims:
        raise ValueError(
            Message(
                "The data already have a dimension 'component', which the results "
                "need. Rename it first, as with {ds}.rename(component='band')."
            )
        )
    options = inventory.options
    named = [options.time] if options.time in dims else []
    for argument in "space", "stack", "pool":
        given = getattr(options, argument) or ()
        if absent := [dim for dim in given if dim not in dims]:
            raise ValueError(
                Message(
                    "{argument} names {absent}, but the variables have the dimensions {dims}.",
                    argument=Argument(argument),
                    absent=quoted(absent),
                    dims=quoted(dims),
                )
            )
        named += given
    if twice := [dim for dim in dims if named.count(dim) > 1]:
        raise ValueError(
            Message(
                "{twice} can be only one of {time=}, {space=}, {stack=} and {pool=}.",
                twice=quoted(twice),
            )
        )


def _why_unexplained(
    inventory: Inventory, layout: Layout, unexplained: list[Hashable]
) -> str:
    """Word the error for a leftover dimension, with only the remedies that could work."""
    options, sizes = inventory.options, inventory.sizes
    time, space, locations = layout.time, layout.space, layout.locations
    meshes = [dim for dim in unexplained if dim in inventory.mesh_dims]
    dim = (meshes or unexplained)[0]
    # A dimension that only numbers its entries could be the nodes of a mesh.
    bare = len(unexplained) == 1 and not _is_measured(inventory, dim)
    unplaced = not space and (bool(meshes) or bare)

    def added(given: tuple[Hashable, ...] | None) -> object:
        return [*given, dim] if given else dim

    remedies = []
    if unplaced:
        remedies.append(
            Message(
                "{coords=} with the longitudes and latitudes of its entries if it "
                "numbers sites or a mesh's nodes (merge them in from the mesh file)"
            )
        )
    if (space or time is not None or unexplained[1:]) and not meshes:
        if sizes[dim] <= MOST_VARIABLES:
            remedies.append(
                Message(
                    "{stack=stack} to treat its entries as variables (levels, bands)",
                    stack=added(options.stack),
                )
            )
    if space or time is not None or (unexplained[1:] and not meshes):
        remedies.append(
            Message(
                "{pool=pool} if they are independent replicates (ensemble members)",
                pool=added(options.pool),
            )
        )
    if time is None and not meshes:
        remedies.append(Message("{time=dim} if it is time", dim=dim))
    places = [inventory[name].dims for name in locations if inventory[name].dims]
    scattered = len(space) == 1 and (len(places) > 1 or space[0] in inventory.site_dims)
    if not (unplaced or meshes or scattered) and len(space) < 3:
        wider = (dim, *space) if space else tuple(unexplained[-3:])
        remedies.append(Message("{space=wider} if it is space", wider=wider))
    offers = joined(", or ", filter(None, [joined(", ", remedies[:-1]), remedies[-1]]))
    select = (
        " Or select one entry of it." * bool(space or time is not None) * (not meshes)
    )
    return (
        f"The dimension {dim!r} is neither space nor time. Pass "
        + offers
        + f".{select}"
    )


def _is_measured(inventory: Inventory, dim: Hashable) -> bool:
    """Whether a dimension's name or coordinate does more than number its entries."""
    entry = inventory.entries.get(dim)
    if dim in inventory.level_dims:
        return True
    if entry is None or entry.variable.dtype.kind not in "iuf":
        return False
    return bool(entry.units.text or (np.diff(entry.variable.values) != 1).any())
