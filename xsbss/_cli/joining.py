"""Join Datasets that hold different variables, times or levels into one.

Files of the same variables make a *record*. Each record is joined along time and along
any levels, and then the records are merged.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable
from typing import Any

import xarray as xr

from xsbss._cf.attributes import attribute, holds_dates, named_in
from xsbss._cf.bookkeeping import describes_the_grid
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.labels import POINTERS, without_storage
from xsbss._cf.options import DataOptions
from xsbss._cf.time.dates import as_dates, dates_like, shifted
from xsbss._cf.time.find_time import find_time
from xsbss._cf.time.offsets import are_same_months, offset_between
from xsbss._cf.time.timestamps import bounds_name, seconds_to_middles
from xsbss._cf.ugrid import meshes_of
from xsbss._cf.values.decoding import masked, trust_in_range
from xsbss._checks import quoted, warn
from xsbss._messages import Message
from xsbss._typing import Array


def combined(parts: list[xr.Dataset], options: DataOptions) -> xr.Dataset:
    """Return the files' Datasets as one. ``options`` may name the time and the levels."""
    if len(parts) == 1:
        return parts[0]
    if not set.intersection(*(set(part.dims) for part in parts)):
        raise ValueError("they have no dimension in common.")
    records, scalars = defaultdict(list), _differing_scalars(parts)
    for part in parts:
        records[frozenset(part.data_vars) - scalars].append(part)
    joined = [_joined(record, options, scalars) for record in records.values()]
    return xr.merge(
        _with_shared_stamps(joined, options.time),
        compat="no_conflicts",
        join="exact",
        combine_attrs="drop_conflicts",
    )


def _differing_scalars(parts: list[xr.Dataset]) -> set[Hashable]:
    """Return the scalars that differ between files, such as a height of 2 m or 10 m."""
    first: dict[Hashable, xr.Variable] = {}
    differing = {
        name
        for part in parts
        for name, variable in part.variables.items()
        if not variable.ndim and not first.setdefault(name, variable).equals(variable)
    }
    # The differences of scalar times and places matter, so those are not listed.
    return differing - {name for part in parts for name in _inventory(part).roles}


def _joined(
    parts: list[xr.Dataset], options: DataOptions, scalars: set[Hashable]
) -> xr.Dataset:
    """Join one record. The differing ``scalars`` are dropped, unless they label its levels."""
    if (level := _level_between(parts, options)) is None:
        bare = [
            part.drop_vars(
                [x for x in scalars if x in part.variables and not part[x].ndim]
            )
            for part in parts
        ]
        return _along_time(bare, options.time)
    groups = defaultdict(list)
    for part in parts:
        groups[tuple(part[level].values.ravel().tolist())].append(part)
    layers = [
        _joined(groups[key], options, scalars - {level}) for key in sorted(groups)
    ]
    if level not in layers[0].dims:
        time, _ = _time_of(layers[0], options.time)
        fixed = _of_the_grid(layers)
        layers = [_with_dimension(x, level, fixed, after=time) for x in layers]
    return _concatenated(layers, level)


def _level_between(parts: list[xr.Dataset], options: DataOptions) -> Hashable | None:
    """Find a coordinate, such as a level or a member, that tells files of one time apart.

    A coordinate that ``options`` stack or pool is preferred, and then one named as a level.
    """
    first, named = parts[0], (*(options.stack or ()), *(options.pool or ()))
    if len(parts) == 1:
        return None
    inventory = _inventory(first)
    differing = [
        name
        for name, x in first.variables.items()
        if x.dims in ((), (name,)) and (name in first.coords or name in named)
        if inventory.roles.get(name, "z") == "z" and name != options.time
        if all(name in part.variables for part in parts)
        if not all(x.equals(part.variables[name]) for part in parts)
    ]
    if not differing:
        return None
    dated = [_with_time_dimension(part, ()) for part in parts]
    dim, times = _time_of(dated[0], options.time)
    if dim is not None and not {*named} & {*differing}:
        starts = [_start(x.variables[times]) for x in dated] if times else []
        if len(set(starts)) == len(starts):  # Their times tell the files apart.
            return None
    differing = [name for name in differing if name != dim]
    return min(
        differing,
        key=lambda x: (x not in named, not inventory.is_level(x)),
        default=None,
    )


def _along_time(parts: list[xr.Dataset], time: Hashable | None) -> xr.Dataset:
    """Join files of the same variables and levels, in order of time."""
    if len(parts) == 1:
        return parts[0]
    fixed = _of_the_grid(parts) if _scalar_times(parts[0]) else set()
    parts = [_with_time_dimension(part, fixed) for part in parts]
    first = parts[0]
    dim, times = _time_of(first, time)
    if times is not None:
        if len(units := {part[times].attrs.get("units") for part in parts}) > 1:
            raise ValueError(
                f"{times!r} cannot be decoded, and has units {quoted(units)}."
            )
        # Other dates break ties, for files whose main time is the same in each, as
        # NEMO's time counter can be.
        along = [
            x.name
            for x in _inventory(first).coordinates
            if x.role == "time" and x.dims == (dim,)
        ]
        dated = [times, *(x for x in along if holds_dates(first.variables[x]))]
        parts.sort(key=lambda part: [_start(part.variables[x]) for x in dated])
    if dim is None:
        raise ValueError(
            Message("they hold the same variables and no time. Name it with {time=}.")
        )
    return _concatenated(parts, dim)


def _concatenated(parts: list[xr.Dataset], dim: Hashable) -> xr.Dataset:
    """Concatenate along ``dim``. All that lacks the dimension must be equal."""
    joined = xr.concat(
        _each_masked(parts, dim),
        dim,
        data_vars="minimal",
        coords="minimal",
        compat="equals",
        join="exact",
        combine_attrs="drop_conflicts",
    )
    # ``concat`` drops units that the files spell differently. They were found to be
    # equivalent, so restore the first file's.
    for name, variable in parts[0].variables.items():
        if "units" in variable.attrs:
            joined.variables[name].attrs.setdefault("units", variable.attrs["units"])
    return joined


def _each_masked(parts: list[xr.Dataset], dim: Hashable) -> list[xr.Dataset]:
    """Mask each file's invalid values before the files are joined along ``dim``.

    Joining keeps only the first file's packing, on which the masks depend.
    """
    parts = [part.copy() for part in parts]
    for name, first in parts[0].data_vars.variables.items():
        if dim not in first.dims or first.dtype.kind not in "iuf":
            continue
        trust = trust_in_range(name, first)
        for part in parts:
            if (own := masked(name, part.variables[name], trust)) is not part.variables[
                name
            ]:
                pointers = {k: v for k, v in own.encoding.items() if k in POINTERS}
                part[name] = own.dims, own.data, without_storage(name, own), pointers
            elif trust == "none":
                own.attrs = without_storage(name, own)
    return parts


def _of_the_grid(parts: list[xr.Dataset]) -> set[Hashable]:
    """Return the bounds, grid mappings, meshes and the like that all the files share."""
    first, inventory = parts[0], _inventory(parts[0])
    names = {x for mesh in meshes_of(first) for x in mesh.parts} | {*inventory.roles}
    names |= {x.name for x in inventory.entries.values() if describes_the_grid(x.kind)}
    return {
        name
        for name in names & {*first.data_vars}
        if all(first.variables[name].equals(x.variables.get(name)) for x in parts[1:])
    }


def _scalar_times(ds: xr.Dataset) -> list[Entry]:
    """Return a file's times if all are scalars, and otherwise none."""
    times = [entry for entry in _inventory(ds).coordinates if entry.role == "time"]
    return [] if any(entry.dims for entry in times) else times


def _with_time_dimension(ds: xr.Dataset, fixed: Collection[Hashable]) -> xr.Dataset:
    """Turn a file's scalar time into a dimension, as :func:`_with_dimension` does."""
    if not (times := _scalar_times(ds)):
        return ds
    main = max(times, key=lambda x: attribute(x.variable, "standard_name") == "time")
    others = [entry.name for entry in times if entry is not main]
    return _with_dimension(ds.drop_vars(others), main.name, fixed)


def _with_dimension(
    ds: xr.Dataset, name: Hashable, fixed: Collection[Hashable], after: Hashable = None
) -> xr.Dataset:
    """Turn a scalar into a dimension of length 1, of all data variables but the ``fixed``.

    The new dimension comes first, or second in variables that start with ``after``.
    """
    scalar = ds.variables[name]
    own = [x for key in ("bounds", "climatology") for x in named_in(scalar, key)]

    def expanded(variable: xr.Variable) -> xr.Variable:
        at = int(variable.dims[:1] == (after,))
        wider: xr.Variable = variable.set_dims(
            [*variable.dims[:at], name, *variable.dims[at:]]
        )
        wider.encoding = variable.encoding
        return wider

    wanted = set(ds.data_vars).difference(fixed).union(own)
    changing = [x for x in ds.variables if x in wanted]
    fields = {x: expanded(ds.variables[x]) for x in changing if x != name}
    return ds.drop_vars([name]).assign(fields).assign_coords({name: expanded(scalar)})


def _with_shared_stamps(
    records: list[xr.Dataset], time: Hashable | None
) -> list[xr.Dataset]:
    """Give records of the same months the same stamps, and name any other small offset."""
    if len(records) == 1:
        return records
    names = [_times_if_clear(record, time) for record in records]
    dated = {
        i: dates
        for i, name in enumerate(names)
        if name is not None and (dates := _middles(records[i], name)) is not None
    }
    if not dated:
        return records
    # The stamps that are kept do not depend on the order of the files.
    main = min(
        dated, key=lambda i: (not bounds_name(records[i], names[i]), str(dated[i][0]))
    )
    records, ours, name = list(records), records[main], names[main]
    for i, own in dated.items():
        theirs = records[i]
        if names[i] != name or theirs.variables[name].equals(ours.variables[name]):
            continue
        stamps = [dates_like(x.variables[name], dated[main][0]) for x in (ours, theirs)]
        if stamps[0] is None or stamps[1] is None:
            continue
        if (offset := offset_between(stamps[0], stamps[1])) is None:
            continue
        told = f"{quoted(_fields(theirs))} is stamped {offset} {quoted(_fields(ours))}"
        if not are_same_months(dated[main], own):
            raise ValueError(
                f"{told}. Give them the same times, if they mean the same."
            )
        warn(f"{told}. They are joined month by month, with the stamps of the latter.")
        theirs = theirs.drop_vars([name, bounds_name(theirs, name)], errors="ignore")
        records[i] = theirs.assign_coords({name: ours.variables[name]})
    return records


def _middles(ds: xr.Dataset, name: Hashable) -> Array | None:
    """Return the middles of the times' bounds, or else their stamps; None if no dates."""
    if ds.variables[name].size < 2 or (dates := as_dates(ds.variables[name])) is None:
        return None
    shifts = seconds_to_middles(ds, name, dates)
    return dates if shifts is None else shifted(dates, shifts)


def _time_of(ds: xr.Dataset, time: Hashable | None) -> tuple[Hashable, Hashable]:
    """Return the times' dimension and variable; either may be None."""
    inventory = Inventory(ds, DataOptions(time=time))
    dim, times = find_time(inventory, list(ds.dims), inventory.coordinates)
    return dim if times is None else ds.variables[times].dims[0], times


def _times_if_clear(ds: xr.Dataset, time: Hashable | None) -> Hashable | None:
    """Return the name of a record's times; None if it has none, or they are ambiguous."""
    try:
        return _time_of(ds, time)[1]
    except ValueError:  # The fit says why, if that matters.
        return None


def _inventory(ds: xr.Dataset) -> Inventory:
    return Inventory(ds, DataOptions())


def _fields(ds: xr.Dataset) -> list[Hashable]:
    return [x.name for x in _inventory(ds).fields]


def _start(times: xr.Variable) -> Any:
    """Return the earliest time, as a date if the times can be read as dates."""
    dates = as_dates(times)
    return (times.values if dates is None else dates).min()
