"""Choosing the variables to unmix."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping

import xarray as xr

from xsbss._checks import quoted, warn
from xsbss._field.conventions import Role, grid_variables
from xsbss._field.options import Options


def choose_variables(
    ds: xr.Dataset, options: Options, roles: Mapping[Hashable, Role]
) -> tuple[Hashable, ...]:
    """Return the names of the variables, which share all but the stacked dimensions."""
    stack = set(options.stack or ())

    def dims(name: Hashable) -> frozenset[Hashable]:
        return frozenset(ds.variables[name].dims) - stack

    if options.variables is not None:
        require(ds, options.variables, "variables=")
        for name in options.variables:
            if dims(name) != dims(options.variables[0]):
                first = options.variables[0]
                raise ValueError(
                    f"{name!r} has dimensions {ds[name].dims}, but {first!r} has "
                    f"{ds[first].dims}. Leave one out of variables=, or fold a level "
                    "or band into the variables with stack=."
                )
        return options.variables

    skipped = {*grid_variables(ds), *(options.coords or ()), options.time}
    skipped.update(n for n in roles if not _may_be_data(ds, n, roles, options))
    groups: dict[frozenset[Hashable], list[Hashable]] = defaultdict(list)
    for name, variable in ds.data_vars.variables.items():
        if name not in skipped and variable.dtype.kind in "iuf" and dims(name):
            groups[dims(name)].append(name)
    if not groups:
        return ()

    def merit(key: frozenset[Hashable]) -> tuple[bool, int, int]:
        names = groups[key]
        enough = len(names) > 1 or bool(stack & set(ds.variables[names[0]].dims))
        # One variable on more dimensions outranks any number of static ones.
        enough |= any(other < key for other in groups)
        return enough, math.prod(ds.sizes[dim] for dim in key), len(names)

    best = max(groups, key=merit)
    rivals = [
        n
        for key in groups
        if key != best and len(key) >= len(best)
        for n in groups[key]
    ]
    if rivals and len(groups[best]) > 1:
        warn(
            f"Leaving out {quoted(rivals)}: the dimensions differ from those of "
            f"{groups[best][0]!r}. Choose with variables= to silence this."
        )
    return tuple(groups[best])


def _may_be_data(
    ds: xr.Dataset, name: Hashable, roles: Mapping[Hashable, Role], options: Options
) -> bool:
    """Whether a variable is called x or y, yet lies on axes that are already known."""
    if roles[name] not in ("x", "y") or "standard_name" in ds.variables[name].attrs:
        return False
    if options.coords is not None or options.space == ():
        return True
    dims = ds.variables[name].dims
    if len(dims) == 1 and roles.get(dims[0]) == "time":
        return bool(ds.get_index(dims[0]).is_unique) and _all_on(ds, dims)
    return False


def _all_on(ds: xr.Dataset, dims: tuple[Hashable, ...]) -> bool:
    return all(set(v.dims) <= set(dims) for v in ds.data_vars.variables.values())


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
