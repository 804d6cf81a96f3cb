"""Choose the variables to unmix, and explain why others are left out or refused."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Mapping
from typing import TypeAlias

import xarray as xr

from xsbss._cf.inventory import TEXT, Inventory
from xsbss._cf.values.text_columns import numbers_as_text
from xsbss._checks import quoted, warn
from xsbss._messages import Message, joined

_Dims: TypeAlias = frozenset[Hashable]


def choose_variables(inventory: Inventory) -> tuple[Hashable, ...]:
    """Return the names of the variables, which share all but the stacked dimensions."""
    names, stack = inventory.options.variables, inventory.options.stack or ()
    if names is None:
        names = _largest_group(inventory)
    if not names:
        data = [name for name, x in inventory.entries.items() if not x.is_coordinate]
        raise ValueError(
            Message(
                "Separation needs at least two variables, but the data have no numeric "
                "field. Name them with {variables=}.{explained}",
                explained=f" {inventory.explained(data)}".rstrip(),
            )
        )
    require(inventory.variables, names, Message("{variables=}"))
    first = inventory[names[0]]
    for name in names:
        if set(inventory[name].dims).symmetric_difference(first.dims) - set(stack):
            raise ValueError(_why_unlike(inventory, names, name))
    return names


def _why_unlike(
    inventory: Inventory, names: tuple[Hashable, ...], odd: Hashable
) -> str:
    """Word the error for the variable ``odd``, whose dimensions differ from the first's."""
    stack = inventory.options.stack or ()
    dims = {name: frozenset(inventory[name].dims).difference(stack) for name in names}
    (usual, count), *_ = Counter(dims.values()).most_common(1)
    alike = [name for name in names if dims[name] == usual]
    remedies = [Message("pass {variables=alike}", alike=alike)] * (count > 1)
    common, every = (
        frozenset.intersection(*dims.values()),
        frozenset.union(*dims.values()),
    )
    extra = [dim for dim in inventory.sizes if dim in every - common]
    # stack= helps only if the extra dimensions are not time, and some variable has just
    # the common ones.
    level = "time" not in map(inventory.role_of_dimension, extra)
    if level and common and common in dims.values():
        remedies.append(
            Message(
                "pass {stack=stack} to make variables of the entries",
                stack=[*stack, *extra],
            )
        )
    told = joined(", or ", ["Bring them onto one grid", *remedies])
    return Message(
        "{odd!r} has dimensions {dims}, but {name!r} has {other_dims}. {told}.",
        odd=odd,
        dims=inventory[odd].dims,
        name=names[0],
        other_dims=inventory[names[0]].dims,
        told=told,
    )


def _largest_group(inventory: Inventory) -> tuple[Hashable, ...]:
    """Group the fields by their dimensions, and return the names in the best group.

    In order of importance, the best group has the dimensions that the options name, has
    several features, varies in time and along another dimension, has the most samples,
    and has the most variables. Warns if comparable groups are left out.
    """
    options = inventory.options
    groups: dict[_Dims, list[Hashable]] = defaultdict(list)
    for entry in inventory.fields:
        dims = frozenset(entry.dims).difference(options.stack or ())
        if dims and entry.name not in (*(options.coords or ()), options.time):
            groups[dims].append(entry.name)
    if not groups:
        return ()
    asked = {*(options.stack or ()), *(options.pool or ()), *(options.space or ())}

    def shape(dims: _Dims) -> list[int]:
        return sorted(inventory.sizes[dim] for dim in dims)

    def timed(dims: _Dims) -> bool:
        return len(dims) > 1 and "time" in map(inventory.role_of_dimension, dims)

    def has_asked(dims: _Dims) -> bool:
        return asked <= {dim for name in groups[dims] for dim in inventory[name].dims}

    def merit(dims: _Dims) -> tuple[bool, bool, bool, int, int]:
        names = groups[dims]
        several = len(names) > 1 or inventory[names[0]].variable.ndim > len(dims)
        # One variable that changes in time outranks any number of static ones.
        static = timed(dims) and any(x < dims and not timed(x) for x in groups)
        size = math.prod(shape(dims))
        return has_asked(dims), several or static, timed(dims), size, len(names)

    best = max(groups, key=merit)
    # Among groups of nearly the same shape, prefer the cell centres to a staggered
    # grid, which may be larger by one row or column.
    beside = [
        dims
        for dims in groups
        if merit(dims)[:3] == merit(best)[:3]
        and len(dims) == len(best)
        and all(abs(a - b) <= 1 for a, b in zip(shape(dims), shape(best), strict=True))
    ]
    best = max(beside, key=lambda x: (-len(x & inventory.staggered_dims), merit(x)))
    rivals = [
        name
        for dims, names in groups.items()
        if dims != best and (len(dims) >= len(best) or merit(dims)[3] == merit(best)[3])
        for name in names
    ]
    if rivals and len(groups[best]) > 1:
        warn(
            Message(
                "Leaving out {rivals}: the dimensions differ from those of {group!r}. "
                "Choose with {variables=} to silence this.",
                rivals=quoted(rivals),
                group=groups[best][0],
            )
        )
    _warn_of_numbers_as_text(inventory, best)
    return tuple(groups[best])


def _warn_of_numbers_as_text(inventory: Inventory, dims: _Dims) -> None:
    """Warn of variables on ``dims`` that are left out as text, but mostly hold numbers."""
    for x in inventory.entries.values():
        if x.kind == TEXT and not x.is_coordinate and set(x.dims) == dims:
            # A map whose entries are all plain numbers was made text on purpose.
            if told := numbers_as_text(x.name, x.variable, only_if_odd=len(dims) > 1):
                warn(f"{x.name!r} is left out, because it is text. " + told)


def left_out(
    inventory: Inventory, variables: Collection[Hashable], used: Collection[Hashable]
) -> str:
    """List the data variables that are neither unmixed nor ``used``, grouped by reason."""
    reasons = defaultdict(list)
    fields, chosen = {x.name for x in inventory.fields}, inventory.options.variables
    for name, entry in inventory.entries.items():
        if not (entry.is_coordinate or name in variables or name in used):
            why = "other dimensions" if chosen is None else "not chosen"
            reasons[why if name in fields else entry.kind].append(str(name))
    return "; ".join(f"{', '.join(names)} ({why})" for why, names in reasons.items())


def require(
    variables: Mapping[Hashable, xr.Variable],
    names: tuple[Hashable, ...],
    argument: str,
) -> None:
    """Raise unless all ``names`` are among ``variables`` and hold real numbers.

    ``argument`` says, for the message, what asked for these names.
    """
    if missing := [name for name in names if name not in variables]:
        raise ValueError(
            Message(
                "The data lack {missing}, which {argument} names. They have {present}.",
                missing=quoted(missing),
                argument=argument,
                present=quoted(list(variables)),
            )
        )
    for name in names:
        if variables[name].dtype.kind not in "iufb":
            remedy = (
                numbers_as_text(name, variables[name]) or "Convert it, or leave it out."
            )
            raise ValueError(
                Message(
                    "{name!r} holds {dtype} values, but {argument} needs real numbers. "
                    "{remedy}",
                    name=name,
                    dtype=variables[name].dtype,
                    argument=argument,
                    remedy=remedy,
                )
            )
