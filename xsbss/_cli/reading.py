"""Opening files that differ by variable or by time as one Dataset."""

import contextlib
import glob
from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr

from xsbss._cf.attributes import attribute
from xsbss._cf.dates import as_dates
from xsbss._cf.find_time import find_time
from xsbss._cf.inventory import Entry, Inventory
from xsbss._cf.options import DataOptions
from xsbss._checks import quoted
from xsbss._cli.messages import concerning, failure


def find_files(patterns: Sequence[str]) -> list[Path]:
    """Expand the patterns that the shell did not, and refuse what is missing."""
    paths: list[Path] = []
    for pattern in patterns:
        found = [pattern] if Path(pattern).exists() else sorted(glob.glob(pattern))
        if not found:
            raise failure([Path(pattern)], "No such file.")
        paths += map(Path, found)
    return list(dict.fromkeys(paths))


def is_zarr(path: Path) -> bool:
    """Whether a path is a Zarr store that exists."""
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def require_zarr(path: Path) -> None:
    """Refuse a Zarr store if nothing can read or write it."""
    if find_spec("zarr") is None:
        raise failure([path], "Zarr needs another package: pip install zarr")


@contextmanager
def opened(
    paths: Sequence[Path], chunks: Mapping[str, int] | None, time: Hashable | None
) -> Iterator[xr.Dataset]:
    """Yield the files as one lazy Dataset. ``time`` is as for ``fit``."""
    with ExitStack() as files:
        parts = [files.enter_context(_open(path, chunks)) for path in paths]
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
                f"The files may differ only by variable or by time, but: {error}",
            ) from error
        yield ds


def _open(path: Path, chunks: Mapping[str, int] | None) -> xr.Dataset:
    if path.is_dir() and not is_zarr(path):
        raise failure([path], "This is a folder, but no Zarr store. Name its files.")
    if path.is_dir():
        require_zarr(path)

    def attempt(decode_times: bool) -> xr.Dataset:
        # A cluster's workers may run in another folder.
        source, engine = path.resolve(), "zarr" if path.is_dir() else "netcdf4"
        options: dict[str, Any] = {"engine": engine, "decode_times": decode_times}
        # Durations stay numbers, since they may be fields.
        options["decode_timedelta"] = False
        with contextlib.suppress(NotImplementedError):  # "auto" cannot size objects.
            wanted = dict(chunks or {}) or "auto"
            return xr.open_dataset(source, chunks=wanted, **options)
        return xr.open_dataset(source, chunks={}, **options)

    with concerning(path):
        try:
            return attempt(decode_times=True)
        except (ValueError, OverflowError):
            return attempt(decode_times=False)  # The fit reads such times itself.


def _combined(parts: list[xr.Dataset], time: Hashable | None) -> xr.Dataset:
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
    """Drop such notes as the height, which is 2 m in one file and 10 m in the next."""
    first: dict[Hashable, xr.Variable] = {}
    differing = {
        name
        for part in parts
        for name, variable in part.variables.items()
        if not variable.ndim and not first.setdefault(name, variable).equals(variable)
    }
    # A time or a place that differs is no mere note.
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
        parts.sort(key=lambda part: _start(part.variables[times]))
    if dim is None:
        raise ValueError(
            "they hold the same variables and no time. Name it with time=."
        )
    return xr.concat(
        parts,
        dim,
        data_vars="minimal",
        coords="minimal",
        compat="equals",
        join="exact",
        combine_attrs="drop_conflicts",
    )


def _with_time_dimension(ds: xr.Dataset) -> xr.Dataset:
    """Give a file of one time, which it holds as a scalar, a dimension for it."""
    times = [entry for entry in _coordinates(ds) if entry.role == "time"]
    if not times or any(entry.dims for entry in times):
        return ds
    main = max(times, key=lambda x: attribute(x.variable, "standard_name") == "time")
    others = [entry.name for entry in times if entry is not main]
    return ds.drop_vars(others).set_coords(main.name).expand_dims([main.name])


def _coordinates(ds: xr.Dataset) -> list[Entry]:
    return Inventory(ds, DataOptions()).coordinates


def _start(times: xr.Variable) -> Any:
    dates = as_dates(times)
    return (times.values if dates is None else dates).min()
