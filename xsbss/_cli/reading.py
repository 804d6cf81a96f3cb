"""Open files that hold different variables or different times as one Dataset."""

import glob
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xsbss._cf.attributes import attribute, holds_dates
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.labels import POINTERS, without_storage
from xsbss._cf.options import DataOptions
from xsbss._cf.time.dates import as_dates
from xsbss._cf.time.find_time import find_time
from xsbss._cf.values.decoding import masked, trust_in_range
from xsbss._cf.values.units import require_same_units
from xsbss._checks import quoted
from xsbss._cli.formats import open_file
from xsbss._cli.messages import failure, message_of
from xsbss._messages import Message


def find_files(patterns: Sequence[str]) -> list[Path]:
    """Return the distinct paths that match glob patterns; refuse a pattern with no match."""
    paths: list[Path] = []
    for pattern in patterns:
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))
        if not found:
            raise failure([Path(pattern)], "No such file.")
        paths += map(Path, found)
    return list(dict.fromkeys(paths))


@contextmanager
def opened(
    paths: Sequence[Path], chunks: Mapping[str, int] | None, time: Hashable | None
) -> Iterator[xr.Dataset]:
    """Yield the files as one lazy Dataset. ``time`` is as for ``fit``."""
    with ExitStack() as files:
        opening = ((path, open_file(path, chunks, len(paths) > 1)) for path in paths)
        named = [(path, files.enter_context(x)) for path, own in opening for x in own]
        _compare_units(named)
        parts = [part for _, part in named]
        dims = list(dict.fromkeys(dim for part in parts for dim in part.dims))
        if absent := [dim for dim in chunks or () if dim not in dims]:
            raise failure(
                paths,
                f"--chunks names {quoted(absent)}, but the dimensions are {quoted(dims)}.",
            )
        try:
            ds = _combined(parts, time)
        except ValueError as error:
            raise failure(
                paths,
                "The files may differ only by variable or by time, but: "
                + message_of(error),
            ) from error
        yield ds


def _compare_units(parts: Sequence[tuple[Path, xr.Dataset]]) -> None:
    """Refuse a variable whose units differ between files."""
    first: dict[Hashable, tuple[str, str]] = {}
    for path, part in parts:
        for name, variable in part.variables.items():
            # Skip times, since each file may count them from its own reference date.
            if not (holds_dates(variable) or " since " in attribute(variable, "units")):
                found = attribute(variable, "units"), str(path)
                require_same_units(name, found, first.setdefault(name, found))


def _combined(parts: list[xr.Dataset], time: Hashable | None) -> xr.Dataset:
    """Join Datasets of the same variables along time, then merge the results."""
    if len(parts) == 1:
        return parts[0]
    if not set.intersection(*(set(part.dims) for part in parts)):
        raise ValueError("they have no dimension in common.")
    records = defaultdict(list)
    for part in _without_differing_scalars(parts):
        records[frozenset(part.data_vars)].append(part)
    return xr.merge(
        [_along_time(record, time) for record in records.values()],
        compat="no_conflicts",
        join="exact",
        combine_attrs="drop_conflicts",
    )


def _without_differing_scalars(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Drop scalars that differ between files, such as a height of 2 m or 10 m."""
    first: dict[Hashable, xr.Variable] = {}
    differing = {
        name
        for part in parts
        for name, variable in part.variables.items()
        if not variable.ndim and not first.setdefault(name, variable).equals(variable)
    }
    # Keep scalar times and places, whose differences matter.
    differing -= {entry.name for part in parts for entry in _coordinates(part)}
    return [part.drop_vars(differing, errors="ignore") for part in parts]


def _along_time(parts: list[xr.Dataset], time: Hashable | None) -> xr.Dataset:
    """Join files of the same variables, in order of time."""
    if len(parts) == 1:
        return parts[0]
    parts = [_with_time_dimension(part) for part in parts]
    first = parts[0]
    inventory = Inventory(first, DataOptions(time=time))
    dim, times = find_time(inventory, list(first.dims), inventory.coordinates)
    if times is not None:
        (dim,) = first[times].dims
        if len(units := {part[times].attrs.get("units") for part in parts}) > 1:
            raise ValueError(
                f"{times!r} cannot be decoded, and has units {quoted(units)}."
            )
        # Other dates break ties, for files whose main time is the same in each, as
        # NEMO's time counter can be.
        along = [
            x.name
            for x in inventory.coordinates
            if x.role == "time" and x.dims == (dim,)
        ]
        dated = [times, *(x for x in along if holds_dates(first.variables[x]))]
        parts.sort(key=lambda part: [_start(part.variables[x]) for x in dated])
    if dim is None:
        raise ValueError(
            Message("they hold the same variables and no time. Name it with {time=}.")
        )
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
    for name, variable in first.variables.items():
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


def _with_time_dimension(ds: xr.Dataset) -> xr.Dataset:
    """Turn a file's scalar time into a dimension of length 1, for concatenation."""
    times = [entry for entry in _coordinates(ds) if entry.role == "time"]
    if not times or any(entry.dims for entry in times):
        return ds
    main = max(times, key=lambda x: attribute(x.variable, "standard_name") == "time")
    others = [entry.name for entry in times if entry is not main]
    return ds.drop_vars(others).set_coords(main.name).expand_dims([main.name])


def _coordinates(ds: xr.Dataset) -> list[Entry]:
    """Return the variables that are recognised as times or places."""
    return Inventory(ds, DataOptions()).coordinates


def _start(times: xr.Variable) -> Any:
    """Return the earliest time, as a date if the times can be read as dates."""
    dates = as_dates(times)
    return (times.values if dates is None else dates).min()
