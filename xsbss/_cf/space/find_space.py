"""Find the variables that locate the sites, and the space dimensions."""

from collections.abc import Hashable

from xsbss._cf.attributes import attribute
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.space.positions import are_nominal, never_vary, varies
from xsbss._cf.values.variables import require
from xsbss._checks import quoted, warn
from xsbss._messages import Message

#: The pairs of roles that can locate sites, in order of preference. The order is
#: reversed for ``distance="euclidean"``.
_SYSTEMS = ("lon", "lat"), ("rotated lon", "rotated lat"), ("x", "y")


def find_locations(
    inventory: Inventory,
    dims: list[Hashable],
    clues: list[Entry],
    variables: tuple[Hashable, ...],
) -> tuple[Hashable, ...]:
    """Return the names of the sites' coordinates, x or longitude first.

    ``dims`` are the dimensions that may be space, ``clues`` the coordinates that lie on
    the variables' dimensions, and ``variables`` the names of the variables to unmix.
    """
    options = inventory.options
    if options.coords is not None:
        _check_coords(inventory, options.coords, variables)
        return options.coords
    space = set(dims if options.space is None else options.space)
    spatial = [
        x for x in clues if (along := set(x.dims) & set(dims)) and along <= space
    ]
    declared = attribute(inventory[variables[0]].variable, "coordinates").split()

    partial: tuple[Hashable, ...] = ()
    constant: tuple[Hashable, ...] = ()
    for system in _SYSTEMS[::-1] if options.distance == "euclidean" else _SYSTEMS:
        x, y = (_best(inventory, spatial, role, declared) for role in system)
        z = _third(inventory, spatial, variables, x + y) if system[0] == "x" else ()
        if x and y and never_vary([inventory[name] for name in x + y + z]):
            # Sites may all lie in one place, but the cells of a grid cannot.
            constant = constant or (x + y + z) * (len(inventory[x[0]].dims) == 1)
            continue
        if x and y:
            return _true_positions(inventory, spatial, declared, x + y) + z
        if x and system[0] != "x":
            # A section along one parallel keeps its latitude as a scalar.
            y = tuple(c.name for c in clues if c.role == system[1] and not c.dims)[:1]
        partial = partial or x + y
    return constant or partial


def _third(
    inventory: Inventory,
    candidates: list[Entry],
    variables: tuple[Hashable, ...],
    plane: tuple[Hashable, ...],
) -> tuple[Hashable, ...]:
    """Return the coordinate z that joins x and y, as a tuple of one name or none."""
    if len(plane) < 2:
        return ()
    _refuse_doubtful_z(inventory, variables, plane)
    z = _best(inventory, candidates, "z", [])
    return z if z and inventory[z[0]].units.may_be_length else ()


def _true_positions(
    inventory: Inventory,
    candidates: list[Entry],
    declared: list[str],
    names: tuple[Hashable, ...],
) -> tuple[Hashable, ...]:
    """Return the cells' own longitudes and latitudes, if ``names`` are nominal axes.

    Otherwise return ``names``.
    """
    axes = [inventory[name] for name in names]
    plane = {dim for x in axes for dim in x.dims}
    if axes[0].role != "lon" or len(plane) != 2 or any(len(x.dims) > 1 for x in axes):
        return names
    # Other longitudes on the grid may be data, such as where a storm came from.
    cells = [
        x
        for x in candidates
        if set(x.dims) == plane
        and (x.is_coordinate or inventory.by_name[x.name] or x.name in declared)
    ]
    lons, lats = ([x for x in cells if x.role == role] for role in ("lon", "lat"))
    if not (lons and lats and are_nominal(axes, (lons[0], lats[0]))):
        return names
    try:
        lon, lat = (_best(inventory, cells, role, declared) for role in ("lon", "lat"))
    except ValueError as tie:
        # Shifts and lags need no positions, so the fit can go on.
        warn(
            f"Distances are measured along the nominal axes {quoted(names)}. "
            + tie.args[0]
        )
        return names
    return lon + lat


def _check_coords(
    inventory: Inventory, coords: tuple[Hashable, ...], variables: tuple[Hashable, ...]
) -> None:
    """Refuse ``coords=`` that are absent, not numeric, being unmixed, or on another grid."""
    require(inventory.variables, coords, Message("{coords=}"))
    if both := [name for name in coords if name in variables]:
        raise ValueError(
            Message(
                "{both} cannot be in both {coords=} and {variables=}.",
                both=quoted(both),
            )
        )
    dims = {dim for name in variables for dim in inventory[name].dims}
    for name in coords:
        if stray := [dim for dim in inventory[name].dims if dim not in dims]:
            raise ValueError(
                Message(
                    "{coords=} names {name!r}, which lies along {stray}, where the "
                    "variables do not. Name the coordinates of their own grid.",
                    name=name,
                    stray=quoted(stray),
                )
            )


def _best(
    inventory: Inventory, candidates: list[Entry], role: str, declared: list[str]
) -> tuple[Hashable, ...]:
    """Choose the best of the candidates for a role, as a tuple of one name or none.

    ``declared`` are the names in the data's attribute ``coordinates``, which come
    first. Then come dimension coordinates, other coordinates, and plain names such as
    "lon". Raises if the best candidates tie and their values differ.
    """
    names = [x.name for x in candidates if x.role == role]
    plainly_named = [n for n in names if inventory.by_name[n] == role]
    coords = [name for name in names if inventory[name].is_coordinate]
    names = [name for name in names if name in declared] or names
    labelled = [name for name in names if inventory[name].labelled]
    for preferred in inventory.sizes, coords, plainly_named:
        names = [name for name in names if name in preferred] or names
        labelled = [name for name in labelled if name in preferred] or labelled
    # A candidate with CF's labels beats one with only a name, unless their values
    # agree: a one-dimensional axis is more useful than its 2-D copy.
    if labelled and not _alike(inventory, [names[0], labelled[0]]):
        names = labelled
    if len(names) > 1 and _alike(inventory, names):
        return (names[0],)
    if len(names) > 1:
        system = next((x for x in _SYSTEMS if role in x), ("x", "y", "z"))
        firsts = {x.role: x.name for x in candidates[::-1]} | {role: names[0]}
        example = tuple(firsts[x] for x in system if x in firsts)
        raise ValueError(
            Message(
                "{names} could each be the {role} coordinate. Choose with {coords=}, x "
                "or longitude first, as in {coords=example}. {explained}",
                names=quoted(names),
                role=role,
                explained=inventory.explained(names),
                example=example,
            )
        )
    return tuple(names)


def _alike(inventory: Inventory, names: list[Hashable]) -> bool:
    """Whether the named coordinates hold the same values, to single precision."""
    first, *others = (
        inventory[name].variable.to_base_variable() for name in dict.fromkeys(names)
    )
    return not any((abs(x - first) > 1e-6 * abs(first).max()).any() for x in others)


def _refuse_doubtful_z(
    inventory: Inventory, variables: tuple[Hashable, ...], plane: tuple[Hashable, ...]
) -> None:
    """Refuse to guess whether a data variable z, beside data variables x and y, is a field."""
    x = inventory[plane[0]]
    if inventory.options.variables is None and not x.is_coordinate:
        for name in variables:
            if str(name).lower() == "z" and inventory[name].dims == x.dims:
                raise ValueError(
                    Message(
                        "{name!r} could be a third coordinate or a variable. Pass "
                        "{coords=coords} or {coords=plane}.",
                        name=name,
                        coords=(*plane, name),
                        plane=plane,
                    )
                )


def find_space(
    inventory: Inventory, dims: list[Hashable], locations: tuple[Hashable, ...]
) -> tuple[Hashable, ...]:
    """Return the space dimensions; for a rectilinear map, in the order (y, x)."""
    located = {d for name in locations for d in _changes_along(inventory[name])}
    chosen = inventory.options.space
    if chosen is None:
        chosen = (*located, *_spatial_by_name(inventory, dims, len(locations)))
    space = tuple(dim for dim in dims if dim in chosen)
    if stray := [dim for dim in dims if dim in located and dim not in space]:
        raise ValueError(
            Message(
                "{coords=} lie along {stray}, which is not among {space=space}.",
                stray=quoted(stray),
                space=space,
            )
        )
    if len(space) > 3:
        raise ValueError(
            Message(
                "Space can have at most three dimensions, not {space}. Give the others "
                "to {stack=} or {pool=}.",
                space=quoted(space),
            )
        )
    match [[dim for dim in inventory[name].dims if dim in space] for name in locations]:
        case [[columns], [rows]] if len(space) == 2 and rows != columns:
            return rows, columns
    return space


def _changes_along(location: Entry) -> list[Hashable]:
    """List a coordinate's dimensions, without any along which it was merely broadcast."""
    if len(location.dims) < 2:
        return list(location.dims)
    values = location.variable.values
    return [
        dim
        for axis, dim in enumerate(location.dims)
        if values.shape[axis] == 1 or varies(values, axis)
    ]


def _spatial_by_name(
    inventory: Inventory, dims: list[Hashable], n_locations: int
) -> list[Hashable]:
    """List the dimensions that are space by their names, where coordinates are lacking."""
    grid = [dim for dim in dims if dim in inventory.grid_dims]
    if n_locations:
        return grid if n_locations == 1 else []
    if grid:
        return [*grid, "z"]
    return [dim for dim in dims if dim in inventory.site_dims][:1]
