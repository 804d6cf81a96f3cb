"""Finding which dimensions are time and space, and which variables locate the sites."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import xarray as xr

from xsbss._checks import quoted
from xsbss._field import conventions
from xsbss._field.conventions import Role
from xsbss._field.options import Options
from xsbss._field.variables import choose_variables, require

_PAIRS: dict[str, tuple[Role, Role]] = {
    "geographic": ("lon", "lat"),
    "rotated": ("rotated lon", "rotated lat"),
    "projected": ("x", "y"),
}


@dataclass(frozen=True)
class Layout:
    """What each dimension of the variables means."""

    variables: tuple[Hashable, ...]
    #: The time dimension. A list of observations has none.
    time: Hashable | None
    #: The variable that holds the times.
    clock: Hashable | None
    space: tuple[Hashable, ...]
    pool: tuple[Hashable, ...]
    stack: tuple[Hashable, ...]
    #: The variables that locate the sites, x or longitude first, and their roles.
    locations: tuple[Hashable, ...]
    roles: tuple[Role | None, ...]

    @property
    def is_list(self) -> bool:
        """Whether each sample has a time of its own."""
        return self.time is None and self.clock is not None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The dimensions of one variable, once stacked: pool, time, then space."""
        return (*self.pool, *(() if self.time is None else (self.time,)), *self.space)


def find_layout(ds: xr.Dataset, options: Options) -> Layout:
    """Detect what ``options`` leave open, and refuse what is ambiguous."""
    _check_names(ds, options)
    found = {
        name: conventions.role_of(name, variable, is_coordinate=name in ds.coords)
        for name, variable in ds.variables.items()
    }
    roles = {name: role for name, role in found.items() if role}
    variables = choose_variables(ds, options, roles)
    if not variables:
        raise ValueError(
            "Separation needs at least two variables, but the data have no numeric "
            "field. Name them with variables=."
        )
    all_dims = list(dict.fromkeys(d for name in variables for d in ds[name].dims))
    if "component" in all_dims:
        raise ValueError(
            "The data already have a dimension 'component', which the results need. "
            "Rename it first, as with ds.rename(component='band')."
        )
    for argument in "space", "stack", "pool":
        if absent := set(getattr(options, argument) or ()) - set(all_dims):
            raise ValueError(
                f"{argument}= names {quoted(absent)}, but the variables have the "
                f"dimensions {quoted(all_dims)}."
            )
    stack, pool = options.stack or (), options.pool or ()
    dims = [dim for dim in all_dims if dim not in (*stack, *pool)]
    bounds = conventions.grid_variables(ds)
    roles = {
        name: role
        for name, role in roles.items()
        if name not in (*variables, *bounds)
        and set(ds.variables[name].dims) <= set(dims)
    }

    time, clock = _find_time(ds, options, dims, roles)
    dims = [dim for dim in dims if dim != time]
    locations = _find_locations(ds, options, variables, dims, roles)
    space = _find_space(ds, options, dims, locations)
    if unknown := [dim for dim in dims if dim not in space and ds.sizes[dim] > 1]:
        raise ValueError(_neither(unknown[0], space))
    if time is None and not space:
        raise ValueError(
            "The data have neither a time nor a space dimension. Name one with time= "
            "or space=."
        )
    pool += tuple(dim for dim in dims if dim not in space)  # Each of length 1.
    kinds = tuple(found.get(name) for name in locations)
    layout = Layout(variables, time, clock, space, pool, stack, locations, kinds)
    _refuse_doubtful_z(ds, options, layout)
    return layout


def _check_names(ds: xr.Dataset, options: Options) -> None:
    if empty := [dim for dim, size in ds.sizes.items() if size == 0]:
        used = options.variables or ds.data_vars
        if all(set(empty) & set(ds[name].dims) for name in used if name in ds):
            raise ValueError(
                f"The dimension {empty[0]!r} is empty. If you selected a slice, check "
                "its order: a descending coordinate needs a descending slice."
            )
    named = [*(options.space or ()), *(options.stack or ()), *(options.pool or ())]
    if options.time in ds.dims and options.time not in (None, False):
        named.append(options.time)
    if twice := {dim for dim in named if named.count(dim) > 1}:
        raise ValueError(
            f"{quoted(twice)} can be only one of time=, space=, stack= and pool=."
        )


def _find_time(
    ds: xr.Dataset,
    options: Options,
    dims: list[Hashable],
    roles: Mapping[Hashable, Role],
) -> tuple[Hashable | None, Hashable | None]:
    """Return the time dimension and the variable that holds the times."""
    if options.time is False:
        return None, None
    clocks = [n for n, role in roles.items() if role == "time" and ds[n].ndim == 1]
    # A dimension's own coordinate comes first, then those that are called time.
    clocks.sort(
        key=lambda n: (n not in dims, conventions.role_of_dimension(n) != "time")
    )
    placed = {
        dim
        for name, role in roles.items()
        if role != "time" and options.space != ()
        for dim in ds[name].dims
    }
    placed.update(
        d for name in options.coords or () if name in ds for d in ds[name].dims
    )
    placed.update(options.space or ())

    def with_clock(
        dim: Hashable, clock: Hashable | None = None
    ) -> tuple[Hashable | None, Hashable | None]:
        if clock is None:
            along = [name for name in clocks if ds[name].dims == (dim,)]
            clock = next(iter(along), dim if dim in ds.variables else None)
        is_list = len(dims) == 1 and dim in placed and clock is not None
        return None if is_list else dim, clock

    if options.time is not None:
        if options.time in dims:
            return with_clock(options.time)
        if options.time in ds.variables and ds[options.time].ndim == 1:
            if (dim := ds[options.time].dims[0]) in dims:
                return with_clock(dim, options.time)
        raise ValueError(
            f"time={options.time!r} is neither one of the dimensions {quoted(dims)} "
            "nor a variable along one of them."
        )

    free = [dim for dim in dims if dim not in (options.space or ()) or len(dims) == 1]
    named = [
        dim
        for dim in free
        if dim not in (options.space or ())
        and (roles.get(dim) or conventions.role_of_dimension(dim)) == "time"
    ]
    dated = [dim for dim in free if any(ds[name].dims == (dim,) for name in clocks)]
    if len(dims) > 1:
        dated = [dim for dim in dated if dim not in placed]
    elif options.space and dims[0] in clocks:
        dated = []
    candidates = named or dated
    if len(long := [dim for dim in candidates if ds.sizes[dim] > 1]) > 1:
        raise ValueError(
            f"{quoted(long)} all look like time. Name one with time=, and give the "
            "others to pool= or stack=, or select from them."
        )
    return with_clock((long or candidates)[0]) if candidates else (None, None)


def _find_locations(
    ds: xr.Dataset,
    options: Options,
    variables: Collection[Hashable],
    dims: list[Hashable],
    roles: Mapping[Hashable, Role],
) -> tuple[Hashable, ...]:
    if options.coords is not None:
        require(ds, options.coords, "coords=")
        if both := [name for name in options.coords if name in variables]:
            raise ValueError(
                f"{quoted(both)} cannot be in both coords= and variables=."
            )
        return options.coords
    allowed = set(dims if options.space is None else options.space)
    declared = conventions.attribute(ds[next(iter(variables))].variable, "coordinates")

    def best(role: Role) -> Hashable | None:
        names = [n for n in roles if roles[n] == role and set(ds[n].dims) & allowed]
        names = [n for n in names if not set(ds[n].dims) & (set(dims) - allowed)]
        for preferred in declared.split(), ds.dims, ds.coords:
            names = [name for name in names if name in preferred] or names
        if len(names) > 1:
            raise ValueError(
                f"{quoted(names)} could each be the {role} coordinate. Choose with "
                "coords=, x or longitude first."
            )
        return names[0] if names else None

    order = list(_PAIRS)
    if options.distance == "euclidean":
        order.reverse()
    single: tuple[Hashable, ...] = ()
    for kind in order:
        pair = tuple(name for role in _PAIRS[kind] if (name := best(role)) is not None)
        if len(pair) == 2:
            z = best("z") if kind == "projected" else None
            return pair if z is None else (*pair, z)
        if pair and not single:
            single = pair
            # A section along one parallel keeps its latitude as a scalar.
            scalars = [n for n in roles if roles[n] == "lat" and ds[n].ndim == 0]
            if roles[pair[0]] == "lon" and scalars:
                single += (scalars[0],)
    return single


def _find_space(
    ds: xr.Dataset,
    options: Options,
    dims: list[Hashable],
    locations: tuple[Hashable, ...],
) -> tuple[Hashable, ...]:
    located = {dim for name in locations for dim in ds[name].dims}
    if options.space is None:
        space = [
            dim
            for dim in dims
            if dim in located
            or (conventions.is_grid_dimension(dim) and len(locations) < 2)
            or (conventions.is_site_dimension(dim) and not locations and len(dims) == 1)
        ]
        if "z" in dims and not locations and space:
            space = [dim for dim in dims if dim in (*space, "z")]
    else:
        space = [dim for dim in dims if dim in options.space]
    if stray := [dim for dim in located if dim in dims and dim not in space]:
        raise ValueError(
            f"coords= lie along {quoted(stray)}, which is not among space={space!r}."
        )
    if len(space) > 3:
        raise ValueError(
            f"Space can have at most three dimensions, not {quoted(space)}. Give the "
            "others to stack= or pool=."
        )
    along = [[dim for dim in ds[name].dims if dim in space] for name in locations]
    if len(along) == 2 and sorted(map(len, along)) == [1, 1] and len(space) == 2:
        if along[0] != along[1]:
            return along[1][0], along[0][0]  # Rows, then columns.
    return tuple(space)


def _neither(dim: Hashable, space: tuple[Hashable, ...]) -> str:
    return (
        f"The dimension {dim!r} is neither space nor time. Pass stack={dim!r} to treat "
        f"its entries as variables (levels, bands), pool={dim!r} if they are "
        f"independent replicates (ensemble members), or space={(dim, *space)!r} or "
        f"time={dim!r} if it is one of those. Or select one entry of it."
    )


def _refuse_doubtful_z(ds: xr.Dataset, options: Options, layout: Layout) -> None:
    """Refuse a table whose column z could be a third coordinate or a variable."""
    if (
        options.variables is None
        and options.coords is None
        and layout.roles == ("x", "y")
    ):
        x, y = layout.locations
        for name in layout.variables:
            if (
                str(name).lower() == "z"
                and x in ds.data_vars
                and ds[name].dims == ds[x].dims
            ):
                raise ValueError(
                    f"{name!r} could be a third coordinate or a variable. Pass "
                    f"coords={(x, y, name)!r} or coords={(x, y)!r}."
                )
