"""Choosing the variables to unmix."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable

import xarray as xr

from xsbss._checks import quoted, warn
from xsbss._field.conventions import Roles, grid_variables, role_of_dimension
from xsbss._field.options import Options


def choose_variables(
    ds: xr.Dataset, options: Options, roles: Roles
) -> tuple[Hashable, ...]:
    """Return the names of the variables, which share all but the stacked dimensions."""
    names = options.variables
    if names is None:
        names = _largest_group(ds, options, roles)
    if not names:
        raise ValueError(
            "Separation needs at least two variables, but the data have no numeric "
            "field. Name them with variables=."
        )
    require(ds, names, "variables=")
    for name in names:
        if _unstacked(ds, name, options) != _unstacked(ds, names[0], options):
            raise ValueError(
                f"{name!r} has dimensions {ds[name].dims}, but {names[0]!r} has "
                f"{ds[names[0]].dims}. Leave one out of variables=, or fold a level "
                "or band into the variables with stack=."
            )
    return names


def _unstacked(ds: xr.Dataset, name: Hashable, options: Options) -> frozenset[Hashable]:
    return frozenset(ds.variables[name].dims) - set(options.stack or ())


def _largest_group(
    ds: xr.Dataset, options: Options, roles: Roles
) -> tuple[Hashable, ...]:
    """Group the fields by their dimensions, and return the most promising group."""
    skipped = {*grid_variables(ds), *(options.coords or ()), options.time}
    skipped.update(name for name in roles if not _is_misnamed(ds, name, roles, options))
    groups: dict[frozenset[Hashable], list[Hashable]] = defaultdict(list)
    for name, variable in ds.data_vars.variables.items():
        dims = _unstacked(ds, name, options)
        if dims and name not in skipped and variable.dtype.kind in "iuf":
            groups[dims].append(name)
    if not groups:
        return ()

    def size(dims: frozenset[Hashable]) -> int:
        return math.prod(ds.sizes[dim] for dim in dims)

    def merit(dims: frozenset[Hashable]) -> tuple[bool, bool, int, int]:
        names = groups[dims]
        several = len(names) > 1 or ds[names[0]].ndim > len(dims)
        # One variable on more dimensions outranks any number of static ones.
        enough = several or any(other < dims for other in groups)
        timed = len(dims) > 1 and any(_role(dim, roles) == "time" for dim in dims)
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


def _role(dim: Hashable, roles: Roles) -> str | None:
    return roles.get(dim) or role_of_dimension(dim)


def _is_misnamed(
    ds: xr.Dataset, name: Hashable, roles: Roles, options: Options
) -> bool:
    """Whether a variable is called x or y, yet lies on axes that are already known."""
    variable = ds.variables[name]
    if str(name).lower() not in ("x", "y") or "standard_name" in variable.attrs:
        return False
    if options.coords is not None or options.space == ():
        return True
    kinds = [_role(dim, roles) for dim in variable.dims]
    if kinds == ["time"]:  # Repeated times mark a list of observations.
        return bool(ds.get_index(variable.dims[0]).is_unique)
    return len(kinds) > 1 and all(dim in roles for dim in variable.dims)


def require(ds: xr.Dataset, names: tuple[Hashable, ...], argument: str) -> None:
    """Refuse names that are not numeric variables of the Dataset."""
    if missing := [name for name in names if name not in ds.variables]:
        raise ValueError(
            f"The data lack {quoted(missing)}, which {argument} names. They have "
            f"{quoted(list(ds.variables))}."
        )
    for name in names:
        if ds.variables[name].dtype.kind not in "iufb":
            raise ValueError(
                f"{name!r} holds {ds.variables[name].dtype} values, but {argument} "
                "needs real numbers. Convert it, or leave it out."
            )
