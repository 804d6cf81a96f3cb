"""Finding the variables that locate the sites, and the space dimensions."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.inventory import Inventory, Role
from xsbss._cf.options import DataOptions
from xsbss._cf.variables import require
from xsbss._checks import quoted

#: The systems of coordinates, in order of preference for great-circle distances.
_SYSTEMS: tuple[tuple[Role, Role], ...] = (
    ("lon", "lat"),
    ("rotated lon", "rotated lat"),
    ("x", "y"),
)


def find_locations(
    inventory: Inventory,
    options: DataOptions,
    dims: list[Hashable],
    variables: tuple[Hashable, ...],
) -> tuple[Hashable, ...]:
    """Return the names of the sites' coordinates, x or longitude first."""
    if options.coords is not None:
        _check_coords(inventory, options.coords, variables)
        return options.coords
    roles, space = (
        inventory.roles,
        set(dims if options.space is None else options.space),
    )
    spatial = {
        name: role
        for name, role in roles.items()
        if (along := set(inventory[name].dims) & set(dims)) and along <= space
    }
    declared = attribute(inventory[variables[0]].variable, "coordinates").split()

    partial: tuple[Hashable, ...] = ()
    for system in _SYSTEMS[::-1] if options.distance == "euclidean" else _SYSTEMS:
        x, y = (_best(inventory, spatial, role, declared) for role in system)
        if x and y and system == ("x", "y"):
            return x + y + _third(inventory, options, spatial, variables, x + y)
        if x and y:
            return x + y
        if x and system[0] != "x":
            # A section along one parallel keeps its latitude as a scalar.
            y = tuple(
                n
                for n in roles
                if roles[n] == system[1] and not inventory[n].variable.ndim
            )[:1]
        partial = partial or x + y
    return partial


def _check_coords(
    inventory: Inventory, coords: tuple[Hashable, ...], variables: tuple[Hashable, ...]
) -> None:
    require(inventory.variables, coords, "coords=")
    if both := [name for name in coords if name in variables]:
        raise ValueError(f"{quoted(both)} cannot be in both coords= and variables=.")
    dims = {dim for name in variables for dim in inventory[name].dims}
    for name in coords:
        if stray := [dim for dim in inventory[name].dims if dim not in dims]:
            raise ValueError(
                f"coords= names {name!r}, which lies along {quoted(stray)}, where the "
                "variables do not. Name the coordinates of their own grid."
            )


def _best(
    inventory: Inventory,
    roles: Mapping[Hashable, Role],
    role: Role,
    declared: list[str],
) -> tuple[Hashable, ...]:
    """Return the one variable that has a role, or none."""
    names = [name for name in roles if roles[name] == role]
    plainly_named = [n for n in names if inventory.by_name[n] == role]
    coords = [name for name in names if inventory[name].is_coordinate]
    for preferred in declared, inventory.sizes, coords, plainly_named:
        names = [name for name in names if name in preferred] or names
    if len(names) > 1:
        raise ValueError(
            f"{quoted(names)} could each be the {role} coordinate "
            f"({inventory.explained(names)}). Choose with coords=, x or longitude first."
        )
    return tuple(names)


def _third(
    inventory: Inventory,
    options: DataOptions,
    roles: Mapping[Hashable, Role],
    variables: tuple[Hashable, ...],
    plane: tuple[Hashable, ...],
) -> tuple[Hashable, ...]:
    """Return the coordinate z, if there is one that can be a length like x and y."""
    x = inventory[plane[0]].variable
    if options.variables is None and not inventory[plane[0]].is_coordinate:
        for name in variables:
            if str(name).lower() == "z" and inventory[name].dims == x.dims:
                raise ValueError(
                    f"{name!r} could be a third coordinate or a variable. Pass "
                    f"coords={(*plane, name)!r} or coords={plane!r}."
                )
    z = _best(inventory, roles, "z", [])
    return z if z and inventory[z[0]].may_be_length else ()


def find_space(
    inventory: Inventory,
    options: DataOptions,
    dims: list[Hashable],
    locations: tuple[Hashable, ...],
) -> tuple[Hashable, ...]:
    """Return the space dimensions; those of a map as rows, then columns."""
    located = {
        dim for name in locations for dim in _changes_along(inventory[name].variable)
    }
    chosen = options.space
    if chosen is None:
        chosen = (*located, *_spatial_by_name(inventory, dims, len(locations)))
    space = tuple(dim for dim in dims if dim in chosen)
    if stray := [dim for dim in dims if dim in located and dim not in space]:
        raise ValueError(
            f"coords= lie along {quoted(stray)}, which is not among space={space!r}."
        )
    if len(space) > 3:
        raise ValueError(
            f"Space can have at most three dimensions, not {quoted(space)}. Give the "
            "others to stack= or pool=."
        )
    match [[dim for dim in inventory[name].dims if dim in space] for name in locations]:
        case [[columns], [rows]] if len(space) == 2 and rows != columns:
            return rows, columns
    return space


def _changes_along(location: xr.Variable) -> list[Hashable]:
    """Return a location's dimensions, but for those along which it was only copied."""
    if location.ndim < 2:
        return list(location.dims)
    values = location.values
    return [
        dim
        for axis, dim in enumerate(location.dims)
        if values.shape[axis] == 1
        or (np.fmin.reduce(values, axis) < np.fmax.reduce(values, axis)).any()
    ]


def _spatial_by_name(
    inventory: Inventory, dims: list[Hashable], n_locations: int
) -> list[Hashable]:
    """Return the dimensions whose names make up for coordinates that are lacking."""
    grid = [dim for dim in dims if dim in inventory.grid_dims]
    if n_locations:
        return grid if n_locations == 1 else []
    if grid:
        return [*grid, "z"]
    return [dim for dim in dims if dim in inventory.site_dims][:1]
