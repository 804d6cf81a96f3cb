"""Choosing the variables to unmix."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping

import xarray as xr

from xsbss._cf.inventory import Inventory
from xsbss._checks import quoted, warn


def choose_variables(inventory: Inventory) -> tuple[Hashable, ...]:
    """Return the names of the variables, which share all but the stacked dimensions."""
    names, stack = inventory.options.variables, inventory.options.stack or ()
    if names is None:
        names = _largest_group(inventory)
    if not names:
        data = [name for name, x in inventory.entries.items() if not x.is_coordinate]
        raise ValueError(
            "Separation needs at least two variables, but the data have no numeric "
            f"field. Name them with variables=. {inventory.explained(data)}".strip()
        )
    require(inventory.variables, names, "variables=")
    first = inventory[names[0]]
    for name in names:
        if set(inventory[name].dims).symmetric_difference(first.dims) - set(stack):
            raise ValueError(
                f"{name!r} has dimensions {inventory[name].dims}, but {first.name!r} has "
                f"{first.dims}. Leave one out of variables=, or fold a level or band "
                "into the variables with stack=."
            )
    return names


def _largest_group(inventory: Inventory) -> tuple[Hashable, ...]:
    """Group the fields by their dimensions, and return the most promising group."""
    options = inventory.options
    groups: dict[frozenset[Hashable], list[Hashable]] = defaultdict(list)
    for entry in inventory.fields:
        dims = frozenset(entry.dims).difference(options.stack or ())
        if dims and entry.name not in (*(options.coords or ()), options.time):
            groups[dims].append(entry.name)
    if not groups:
        return ()

    def size(dims: frozenset[Hashable]) -> int:
        return math.prod(inventory.sizes[dim] for dim in dims)

    def merit(dims: frozenset[Hashable]) -> tuple[bool, bool, int, int]:
        names = groups[dims]
        several = len(names) > 1 or inventory[names[0]].variable.ndim > len(dims)
        # One variable on more dimensions outranks any number of static ones.
        enough = several or any(other < dims for other in groups)
        timed = len(dims) > 1 and "time" in map(inventory.role_of_dimension, dims)
        return enough, timed, size(dims), len(names)

    best = max(groups, key=merit)
    rivals = [
        name
        for dims, names in groups.items()
        if dims != best and (len(dims) >= len(best) or size(dims) == size(best))
        for name in names
    ]
    if rivals and len(groups[best]) > 1:
        warn(
            f"Leaving out {quoted(rivals)}: the dimensions differ from those of "
            f"{groups[best][0]!r}. Choose with variables= to silence this."
        )
    return tuple(groups[best])


def require(
    variables: Mapping[Hashable, xr.Variable],
    names: tuple[Hashable, ...],
    argument: str,
) -> None:
    """Refuse names that are not numeric ones among some variables."""
    if missing := [name for name in names if name not in variables]:
        raise ValueError(
            f"The data lack {quoted(missing)}, which {argument} names. They have "
            f"{quoted(list(variables))}."
        )
    for name in names:
        if variables[name].dtype.kind not in "iufb":
            raise ValueError(
                f"{name!r} holds {variables[name].dtype} values, but {argument} "
                "needs real numbers. Convert it, or leave it out."
            )
