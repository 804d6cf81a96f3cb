"""Choosing the variables to unmix."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping

import xarray as xr

from xsbss._cf.inventory import Inventory
from xsbss._cf.options import DataOptions
from xsbss._checks import quoted, warn


def choose_variables(
    inventory: Inventory, options: DataOptions
) -> tuple[Hashable, ...]:
    """Return the names of the variables, which share all but the stacked dimensions."""
    names = options.variables
    if names is None:
        names = _largest_group(inventory, options)
    if not names:
        raise ValueError(
            "Separation needs at least two variables, but the data have no numeric "
            f"field. Name them with variables=. {_passed_over(inventory)}".strip()
        )
    require(inventory.variables, names, "variables=")
    for name in names:
        if _unstacked(inventory, name, options) != _unstacked(
            inventory, names[0], options
        ):
            raise ValueError(
                f"{name!r} has dimensions {inventory[name].dims}, but {names[0]!r} has "
                f"{inventory[names[0]].dims}. Leave one out of variables=, or fold a level "
                "or band into the variables with stack=."
            )
    return names


def _unstacked(
    inventory: Inventory, name: Hashable, options: DataOptions
) -> frozenset[Hashable]:
    return frozenset(inventory[name].dims) - set(options.stack or ())


def _largest_group(inventory: Inventory, options: DataOptions) -> tuple[Hashable, ...]:
    """Group the fields by their dimensions, and return the most promising group."""
    groups: dict[frozenset[Hashable], list[Hashable]] = defaultdict(list)
    for name, entry in inventory.entries.items():
        dims = _unstacked(inventory, name, options)
        named = name in (*(options.coords or ()), options.time)
        is_field = entry.role == "field" or _is_misnamed(inventory, name, options)
        if dims and is_field and not named and entry.variable.dtype.kind in "iuf":
            groups[dims].append(name)
    if not groups:
        return ()

    def size(dims: frozenset[Hashable]) -> int:
        return math.prod(inventory.sizes[dim] for dim in dims)

    def merit(dims: frozenset[Hashable]) -> tuple[bool, bool, int, int]:
        names = groups[dims]
        several = len(names) > 1 or inventory[names[0]].variable.ndim > len(dims)
        # One variable on more dimensions outranks any number of static ones.
        enough = several or any(other < dims for other in groups)
        timed = len(dims) > 1 and any(_role(inventory, dim) == "time" for dim in dims)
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


def _passed_over(inventory: Inventory) -> str:
    names = [name for name, x in inventory.entries.items() if not x.is_coordinate]
    return f"Passed over were {inventory.explained(names)}." if names else ""


def _role(inventory: Inventory, dim: Hashable) -> str | None:
    return inventory.roles.get(dim) or inventory.by_name[dim]


def _is_misnamed(inventory: Inventory, name: Hashable, options: DataOptions) -> bool:
    """Whether a variable is called x or y, yet lies on axes that are already known."""
    variable = inventory[name].variable
    if inventory[name].is_coordinate or name not in inventory.roles:
        return False
    if str(name).lower() not in ("x", "y") or "standard_name" in variable.attrs:
        return False
    if options.coords is not None or options.space == ():
        return True
    kinds = [_role(inventory, dim) for dim in variable.dims]
    if kinds == ["time"]:  # Repeated times mark a list of observations.
        index = inventory.indexes.get(variable.dims[0])
        return index is None or bool(index.is_unique)
    return len(kinds) > 1 and all(dim in inventory.roles for dim in variable.dims)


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
